import csv
import json
import os
import shlex
import sys
from pathlib import Path

import numpy as np
import opendssdirect
import pandas as pd
import pytest

import jaxwdar
from jaxwdar.model.audit import audit
from jaxwdar.model.params import APPROACHES
from jaxwdar.study import effort
from jaxwdar.study.ac import correction, model_error
from jaxwdar.study.limits.existing import mendable
from jaxwdar.study.prepare import prepare

pytestmark = pytest.mark.usefixtures("unoptimised", "as_if_large")

NOON = ("--hours", "12")
LINE = """new circuit.line bus1=s basekv=12.47 pu={pu} r1=0 x1=1e-6 r0=0 x0=1e-6
new line.l bus1=s bus2=a r1=2 r0=2 x1=0 x0=0 c1=0 c0=0 length=1 {rating}
new load.{load} bus1=a phases=3 kv=12.47 kw=0.001 kvar=0
"""
PASSIVE = ("--pv", "sun.csv", "--approach", "passive", "--max-kw", 10000, *NOON)


def full_sun():
    stamps = pd.date_range("2023-01-01", periods=8760, freq="h", name="time")
    sun = np.clip(1.2 * np.sin(np.pi * (stamps.hour.to_numpy() - 6) / 12), 0, 1)
    return pd.Series(sun, stamps, name="capacity_factor")


def resistive_line(pu=1.0, rating="", load="a"):
    full_sun().to_csv("sun.csv")
    Path("line.dss").write_text(LINE.format(pu=pu, rating=rating, load=load))
    return "line.dss"


def rows(path):
    with open(path, newline="") as stream:
        return list(csv.DictReader(stream))


def test_the_correction_reaches_the_exact_ac_answer(run):
    done = run("assess", resistive_line(load="@a"), *PASSIVE)
    assert done.code == 0 and done.summary["ac_correction"]["settled"]
    # P = V (V − V0) / R; the linear model alone gives 2.4 % less.
    assert done.summary["capacity_kw"] == pytest.approx(1.05 * 0.05 * 12470**2 / 2e3, rel=0.01)
    assert rows("results/capacities.csv")[0]["unit"] == "'@a"
    assert rows("results/policy.csv")[0]["unit"] == "'@a"

    found = jaxwdar.assess("line.dss", pv=full_sun(), approach="passive", max_kw=1e4, hours="12")
    assert found.capacity_kw == pytest.approx(done.summary["capacity_kw"])
    jaxwdar.save_results(found, "python")
    again = run("assess", "python/study.toml", "--out", "again", out="again")
    assert again.summary["capacity_kw"] == pytest.approx(found.capacity_kw)


def test_a_rating_sets_the_answer_and_its_worth_is_stated(run):
    done = run("assess", resistive_line(rating="normamps=10"), *PASSIVE)
    assert 0.97 * 216.59 <= done.summary["capacity_kw"] <= 1.01 * 216.59
    (limit,) = done.summary["binding_limits"]
    assert (limit["action"], limit["default_rating"]) == ("1 A more on line.l", False)
    assert limit["capacity_kw"] == pytest.approx(np.sqrt(3) * 12.47, rel=0.02)


def test_an_interrupted_correction_resumes(run, monkeypatch):
    whole = run("assess", resistive_line(), *PASSIVE)
    solve, calls = correction.solve, []

    def interrupted(*args, **kwargs):
        calls.append(None)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return solve(*args, **kwargs)

    monkeypatch.setattr(correction, "solve", interrupted)
    stopped = run("assess", "line.dss", *PASSIVE)
    assert (stopped.code, stopped.summary) == (130, whole.summary)
    (checkpoint,) = Path().glob(".results.*")
    saved = checkpoint.read_bytes()
    resumed = run("assess", "line.dss", *PASSIVE)
    assert "Resuming at AC round 2" in resumed.err
    assert resumed.summary["capacity_kw"] == pytest.approx(whole.summary["capacity_kw"], rel=0.01)
    assert not checkpoint.exists()
    for contents, words in ((saved[:200], ()), (saved, ("--beta", 0.2))):
        checkpoint.write_bytes(contents)
        assert "damaged or from another study" in run("assess", "line.dss", *PASSIVE, *words).err


def test_a_correction_that_does_not_settle_says_so(run, monkeypatch):
    monkeypatch.setattr(correction, "MOST_ROUNDS", 1)
    done = run("assess", resistive_line(), *PASSIVE)
    assert not done.summary["ac_correction"]["settled"]
    assert "warning: The AC correction did not settle" in done.err and "by the AC test" in done.err
    quick = run("assess", "line.dss", *PASSIVE, "--quick")
    assert "No AC test was run" in quick.err and "by the AC test" not in quick.err


@pytest.mark.parametrize(
    ("pu", "left", "felt", "loose"),
    [(1.0, 0.01, True, 11), (1.049, 0.001, True, 4), (1.049, 0.001, False, 1)],
    ids=["far off", "fragile", "fragile and slow"],
)
def test_a_correction_in_vain_makes_one_exact_solve(run, monkeypatch, pu, left, felt, loose):
    compare, solve, tolerances = correction.compare, correction.solve, []

    def stuck(*args):
        found = compare(*args)
        off = np.zeros_like(found.mismatch.solved) + np.array([[left, 0]])
        return found._replace(mismatch=found.mismatch._make([off, felt * off, off]))

    def watched(problem, params, options, **given):
        tolerances.append(options.tolerance)
        return solve(problem, params, options, **given)

    monkeypatch.setattr(correction, "compare", stuck)
    monkeypatch.setattr(correction, "solve", watched)
    monkeypatch.setattr(correction, "DOUBTFUL_ITERATIONS", 10**6 if felt else 0)
    done = run("assess", resistive_line(pu), *PASSIVE)
    assert done.code == 0 and "did not settle" in done.err
    assert [tolerance > 1 for tolerance in tolerances] == [True] * loose + [False]


def test_an_existing_violation_is_named_with_its_remedies(run):
    done = run("assess", resistive_line(pu=1.06), *PASSIVE)
    assert (done.code, done.summary["status"]) == (3, "infeasible")
    for part in ("0.0100 p.u.: a.", "in 365 hours (", "--source-pu", "--v-max", "no-worse"):
        assert part in done.err
    program, *words = shlex.split(done.err.splitlines()[-1])
    assert program == "jaxwdar" and "before any PV" not in run(*words).err
    checked = run("check", "line.dss", *PASSIVE)
    assert checked.code == 0 and "before any PV" in checked.err
    assert run("assess", "line.dss", *PASSIVE, "--source-pu", 1).summary["capacity_kw"] > 4000


@pytest.mark.parametrize("approach", APPROACHES[:2])
def test_no_pv_is_feasible_under_no_worse(run, village, approach):
    study = jaxwdar.load_study(
        village, v_min=1.0, v_max=1.005, hours="12", existing_violations="no-worse"
    )
    problem, params = prepare(study).problem, study.params.replace(approach=approach)
    nothing = np.zeros((problem.n_hours, problem.n_units))
    no_pv = jaxwdar.Policy(nothing[0], *[nothing] * 6)
    assert audit(problem, params, no_pv).network < 1e-6
    assert audit(problem.replace(row_offset=0 * problem.row_offset), params, no_pv).network > 1e-3


def test_an_overload_that_no_unit_can_reach_does_not_limit_pv_and_is_still_tested(run):
    """PV raises the current in an overloaded capacitor's cable, but only through the voltage."""
    bank = "new line.c bus1=a bus2=b length=0.01 normamps=4\nnew capacitor.c bus1=b kvar=100\n"
    resistive_line()
    Path("line.dss").write_text(LINE.format(pu=1, rating="", load="a") + bank)
    done = run("assess", "line.dss", *PASSIVE, "--existing-violations", "no-worse")
    assert done.code == 0 and done.summary["capacity_kw"] == pytest.approx(4081.9, rel=0.01)
    assert "No candidate's current flows in line.c" in done.err and "more than beta" in done.err
    assert "only making it worse counts" in Path("results/report.html").read_text()


def test_a_correction_cannot_make_no_worse_infeasible(run, monkeypatch):
    fit = model_error.corrected

    def absurd(*args):
        problem = fit(*args)
        return problem.replace(row_offset=problem.row_offset + 1)

    monkeypatch.setattr(model_error, "corrected", absurd)
    done = run("assess", resistive_line(), *PASSIVE, "--existing-violations", "no-worse")
    assert done.code == 0 and "warning: The AC correction did not settle" in done.err
    # The uncorrected model stands: a rise of 2 R P in the squared voltage.
    linear = (1.05**2 - 1) * 12470**2 / 4e3
    assert done.summary["capacity_kw"] == pytest.approx(linear, rel=0.003)


def test_a_gross_error_that_leaves_no_solution_lowers_the_ceilings(run, monkeypatch):
    fit, calls = model_error.corrected, []

    def absurd_at_first(*args):
        problem = fit(*args)
        calls.append(None)
        return problem.replace(row_offset=problem.row_offset + (len(calls) == 1))

    monkeypatch.setattr(model_error, "corrected", absurd_at_first)
    done = run("assess", resistive_line(), *PASSIVE, "--existing-violations", "no-worse")
    assert done.summary["ac_correction"]["settled"] and "may host more" in done.err
    linear = (1.05**2 - 1) * 12470**2 / 4e3
    assert done.summary["capacity_kw"] == pytest.approx(correction.RETREAT * linear, rel=0.03)
    assert done.summary["out_of_sample"]["ac"]["violation_share"] == 0


def test_a_correction_claims_nothing_of_units_that_are_not_built(run, village):
    study = jaxwdar.load_study(village, v_max=1.005, hours="12", existing_violations="no-worse")
    case = prepare(study)
    raised = case.problem.replace(row_offset=case.problem.row_offset + 0.01)
    nothing = np.zeros((raised.n_hours, raised.n_units))
    no_pv, params = jaxwdar.Policy(nothing[0], *[nothing] * 6), study.params
    assert audit(raised, params, no_pv).network > 1e-3
    capped = mendable(case.replace(problem=raised), params, nothing[0])
    assert audit(capped, params, no_pv).network < 1e-6


def test_an_answer_that_hangs_on_a_limit_with_no_room_is_called_fragile(run):
    assert "fragile" not in run("assess", resistive_line(), *PASSIVE).err
    done = run("assess", resistive_line(pu=1.049), *PASSIVE)
    # The capacity is proportional to the room: 0.0001 p.u. adds a tenth to 0.001.
    assert "warning: The answer is fragile" in done.err and "10% more energy" in done.err


def test_the_example_holds_in_ac_and_in_opendss(run, village):
    inputs = sorted(os.listdir("village"))
    done = run("assess", village, *NOON)
    assert done.code == 0 and "synthetic" in done.out and done.summary["synthetic"]
    assert sorted(os.listdir("village")) == inputs
    agreement, test = done.summary["ac_correction"], done.summary["out_of_sample"]
    assert agreement["settled"] and agreement["first_voltage_pu"] > 5e-4
    assert test["ac"]["violation_share"] <= 0.1
    assert "v_max" in {limit["kind"] for limit in done.summary["binding_limits"]}

    opendssdirect.Basic.AllowChangeDir(False)  # or a new context leaves the test's folder
    engine = opendssdirect.NewContext()
    engine.Commands(Path("results/highest_voltage.dss").read_text())
    assert max(engine.Circuit.AllBusMagPu()) == pytest.approx(test["ac"]["highest_pu"], abs=1e-5)

    # A controller that follows the table gives what the script holds.
    assert run("export", "results", "--hour", "21 jun 12:00", "--out", "noon.dss").code == 0
    engine.Commands(Path("noon.dss").read_text())
    table = pd.read_csv("results/policy.csv").query("hour == '21 Jun 12:00'")
    planned = (table.eta_forecast * table.capacity_kw - table.p_cur0).sum()
    assert sum(unit.kW() for unit in engine.Generators) == pytest.approx(planned, rel=1e-6)

    assert "File exists" in run("export", "results", "--hour", 0, "--out", "noon.dss").err
    assert "'21 Jun 12:00'" in run("export", "results", "--hour", "21 Jun 13:00").err
    master = Path("village/Master.dss")
    master.write_text(master.read_text().replace("length=0.25", "length=0.3"))
    assert "inputs have changed" in run("export", "results", "--hour", 0).err


def test_an_export_limit_binds_and_holds_in_ac(run):
    done = run("assess", resistive_line(), *PASSIVE, "--export-kw", 2000)
    # The line loses I²R on the way, with the current set by the export at 12.47 kV.
    assert done.summary["capacity_kw"] == pytest.approx(2000 + 2e-3 * (2000 / 12.47) ** 2, rel=0.01)
    assert [limit["kind"] for limit in done.summary["binding_limits"]] == ["export"]
    assert done.summary["ac_correction"]["settled"]
    assert done.summary["out_of_sample"]["ac"]["violation_share"] <= 0.1


def test_the_correction_follows_the_losses_under_an_export_limit(run, village):
    done = run("assess", village, *NOON, "--export-kw", 60)
    agreement, test = done.summary["ac_correction"], done.summary["out_of_sample"]["ac"]
    assert agreement["settled"] and agreement["first_rating_share"] > 0.05
    assert done.summary["binding_limits"][0]["kind"] == "export"
    assert test["violation_share"] <= 0.1


@pytest.mark.parametrize("cheap", [0, 10**6], ids=["multipliers", "derivative"])
def test_the_worth_of_a_rating_with_and_without_the_derivative(run, monkeypatch, cheap):
    monkeypatch.setattr(sys.modules["jaxwdar.study.assess"], "CHEAP_DERIVATIVE", cheap)
    before = run("assess", resistive_line(rating="normamps=10"), *PASSIVE).summary
    after = run("assess", resistive_line(rating="normamps=11"), *PASSIVE).summary
    (limit,) = before["binding_limits"]
    for key in ("capacity_kw", "energy_kwh"):
        assert limit[key] == pytest.approx(after[key] - before[key], rel=0.02)


def test_an_overloaded_default_rating_is_named_and_can_be_left_out(run):
    resistive_line()
    text = LINE.format(pu=1, rating="", load="a").replace("kw=0.001", "kw=9000")
    Path("line.dss").write_text(text.replace("length=1", "length=0.2"))
    stopped = run("assess", "line.dss", *PASSIVE, "--load-noise", 0)
    assert stopped.code == 3 and stopped.err.rstrip().endswith("--no-default-ratings")
    done = run(*shlex.split(stopped.err.splitlines()[-1])[1:])
    assert done.code == 0 and done.summary["capacity_kw"] == pytest.approx(10000, rel=1e-3)


def test_a_study_that_cannot_fit_is_refused_with_a_command_that_would(run, monkeypatch):
    def needed(study, sizes):
        return 1e9 if study.quick else 1e15

    monkeypatch.setattr(effort, "needed_bytes", needed)
    refused = run("assess", resistive_line(), *PASSIVE)
    assert refused.code == 2 and "GB of memory" in refused.err
    assert shlex.split(refused.err.splitlines()[-1])[1:] == [
        *("assess", "line.dss", *map(str, PASSIVE), "--quick")
    ]


def test_check_says_what_was_understood_and_writes_nothing(run, village):
    done = run("check", village, "--json")
    found = json.loads(done.out)
    assert (done.code, found["format_version"], found["feeder"]["loads"]) == (0, 1, 7)
    assert (found["problem"]["units"], found["problem"]["hours"]) == (4, 4 * 365)
    assert 0.95 < found["without_pv"]["at_nominal_load"]["lowest_pu"] < 1.0
    assert os.listdir() == ["village"]
    assert "Without PV" in run("check", village).out


@pytest.mark.parametrize(("pu", "setting"), [(1.05, "stop"), (1.06, "no-worse")])
def test_a_node_that_the_source_holds_at_the_limit_does_not_limit_pv(run, pu, setting):
    text = LINE.format(pu=pu, rating="", load="a").replace("bus1=s bus2=a", "bus1=r bus2=a")
    Path("line.dss").write_text(text + "new line.switch bus1=s bus2=r switch=yes r1=1e-3 x1=0\n")
    study = jaxwdar.Study("line.dss", max_kw=1e4, existing_violations=setting)
    case = prepare(study.replace(hours="12"))
    assert {place[0] for place in case.row_places[: case.problem.n_voltages]} == {"a"}
    assert any("holds r.1, r.2, r.3 near a voltage limit" in note for note in case.notes)
    # One that it holds beyond the limit is an existing violation.
    case = prepare(study.replace(hours="12", source_pu=1.06, existing_violations="stop"))
    assert not any("holds r.1" in note for note in case.notes)


def test_a_feeder_with_no_loads_is_read_and_asks_for_candidates(run):
    Path("bare.dss").write_text(LINE.format(pu=1, rating="", load="a").rpartition("new load")[0])
    checked = run("check", "bare.dss")
    assert checked.code == 0 and "Candidates: 0" in checked.out and "--candidates" in checked.err
    refused = run("assess", "bare.dss")
    assert refused.code == 2 and "Name buses as candidates" in refused.err


@pytest.mark.parametrize(("name", "units"), [("ieee37", 6), ("european-lv", 55)])
def test_the_built_in_cases_keep_the_papers_setting(name, units):
    case = prepare(jaxwdar.Study(name))
    problem = case.problem
    assert (problem.n_units, problem.n_hours, problem.n_samples) == (units, 3285, 26)
    assert case.synthetic and len(case.test.years) == 6
    assert problem.z0 is None and not problem.inscribed and not case.study.ac_correction


def test_an_unbalance_limit_against_opendss(run):
    resistive_line()
    words = ("--candidates", "a.1", "--limits", "voltage,unbalance", "--max-unbalance", 0.005)
    done = run("assess", "line.dss", *PASSIVE, *words)
    assert done.code == 0 and done.summary["ac_correction"]["settled"]
    assert [limit["kind"] for limit in done.summary["binding_limits"]] == ["unbalance"]
    assert done.summary["out_of_sample"]["ac"]["unbalance"]["share"] == 0
    opendssdirect.Basic.AllowChangeDir(False)
    engine = opendssdirect.NewContext()
    engine.Commands(Path("results/highest_voltage.dss").read_text())
    engine.Circuit.SetActiveBus("a")
    _, positive, negative = engine.Bus.SeqVoltages()
    # The rows are a polygon inside the circle, which gives up at most 2 %.
    assert 0.975 * 0.005 <= negative / positive <= 1.002 * 0.005
    assert "among the limits" in run("assess", "line.dss", *PASSIVE, *words[-2:]).err
