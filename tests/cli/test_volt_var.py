"""The approach volt-var, judged by OpenDSS's own InvControl and by the solver."""

import csv
from pathlib import Path

import numpy as np
import pytest
from grid.circuits import opendss, watched_pu
from pytest import approx

import jaxwdar
from experiments import flow_controls
from experiments.flow_peer import monitored, opened

CURVES = {"approach": "volt-var", "allocation": "equal", "hours": "12"}
FLAGS = ["--approach", "volt-var", "--allocation", "equal", "--hours", "12"]


def tail_mean(losses, beta):
    """The CVaR, from its definition as a minimum."""
    return min(level + np.maximum(losses - level, 0).mean() / beta for level in losses)


def test_the_size_is_where_opendss_s_inverters_reach_the_voltage_limit(village, run):
    found = jaxwdar.assess(village, limits="voltage", **CURVES)
    (size,), case = set(found.capacities.values()), found.case
    assert found.status == "solved" and found.limit.startswith("The upper voltage limit")
    hour = case.hour_labels.index(found.limit.partition(", on ")[2].rstrip("."))
    network, risks = case.site.network, []
    for kva in (size, 1.01 * size):
        engine, excess = opened(village.with_name("Master.dss").resolve(), network.feeder), []
        engine.Text.Commands(flow_controls.inverter_commands(network, found.units.inverter, kva))
        for sun, load in zip(case.problem.eta[:, hour], case.problem.load[:, hour], strict=True):
            for own, kw in zip(network.feeder.loads, load, strict=True):
                engine.Text.Command(f"edit load.{own.name} kw={kw} kvar={kw * own.kvar_per_kw}")
            engine.Text.Command(f"batchedit pvsystem..* irradiance={sun}")
            flow_controls.engine_output(engine)
            excess.append(monitored(engine, network).max() ** 2 - 1.05**2)
        risks.append(tail_mean(np.array(excess), 0.1))
    assert risks[0] <= 2e-4 < risks[1]
    assert found.test.linear is None and found.test.ac.violation_share < 0.1


def test_a_budget_that_binds_is_spent_exactly(village, run):
    found = jaxwdar.assess(village, limits="voltage", v_max=1.12, gamma=0.02, **CURVES)
    assert found.limit.startswith(f"The curtailment budget of {found.limiting_units[0]}")
    problem, units = found.case.problem, found.units
    exported = units.flow(problem.eta, problem.load).controls.kw.sum(axis=1)
    available = np.outer(problem.eta.sum(axis=1), units.capacity_kw)
    beyond = (0.98 * available - exported) / available.mean(axis=0)
    assert max(tail_mean(own, 0.1) for own in beyond.T) == approx(0, abs=5e-4)
    assert found.energy_kwh == approx(exported.sum(axis=1).mean(), rel=1e-4)


@pytest.mark.slow
def test_a_sweep_compares_and_unity_power_factor_is_passive(village, run):
    words = ["--approach", "passive,volt-var", "--inverter", "1", "--epsilon", "0", *FLAGS[2:]]
    ended = run("sweep", village, *words)
    with open("results/sweep.csv", encoding="utf-8") as stream:
        passive, curves = csv.DictReader(stream)
    assert ended.code == 0 and curves["approach"] == "volt-var"
    assert float(curves["capacity_kw"]) == approx(float(passive["capacity_kw"]), rel=0.01)
    assert float(curves["test_worst_curtailed_share"]) < 1e-3
    assert "worst unit's curtailment" in ended.out and "epsilon plays no part" in ended.out
    assert "Worst unit&#39;s curtailment" in Path("results/report.html").read_text("utf-8")


def test_the_results_hold_curves_and_export_an_hour(village, run):
    ended = run("assess", village, *FLAGS, "--inverter", "as4777", "--limits", "voltage")
    assert ended.code == 0 and ended.summary["audit"]["passed"]
    files = {path.name for path in Path("results").iterdir()}
    assert {"inverter.toml", "highest_voltage.dss"} <= files and "policy.csv" not in files
    page = Path("results/report.html").read_text("utf-8")
    for text in (ended.out, page):
        assert "epsilon plays no part" in text and "orst-case" not in text

    exported = run("export", "results", "--hour", "21 Jun 12:00")
    assert exported.code == 0 and "kvar=-" in exported.out
    network = jaxwdar.study.prepare.prepare(jaxwdar.load_study(village, hours="12")).site.network
    assert f"to {watched_pu(opendss(exported.out), network).max():.5f} p.u." in exported.out


@pytest.mark.parametrize(
    ("words", "code", "complaint"),
    [
        (["assess", "--allocation", "max-energy"], 2, "equal or proportional"),
        (["assess", "--sensitivities"], 2, "no sensitivities"),
        (["assess", "--inverter", "steep"], 2, "give ieee1547"),
        (["tune", "--max-violations", "0.01"], 2, "volt-var has none"),
        (["assess", "--limits", "voltage", "--min-kw", "40"], 3, "no common size"),
    ],
)
def test_what_cannot_be_done_is_said(village, run, words, code, complaint):
    ended = run(words[0], village, *FLAGS, *words[1:])
    assert ended.code == code and complaint in ended.err


def test_the_solver_and_a_problem_file_refuse_it(problem, run):
    assert "Give the feeder itself" in run("assess", problem, *FLAGS[:4]).err
    with pytest.raises(jaxwdar.InputError, match="choose one of"):
        jaxwdar.solve(jaxwdar.Problem.load(problem), jaxwdar.Params(approach="volt-var"))
