import csv
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxwdar

pytestmark = pytest.mark.usefixtures("unoptimised")


def snapshot(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def test_the_results_are_those_of_the_library(run, problem):
    done = run("assess", problem, "--beta", 0.3)
    solution = jaxwdar.solve(jaxwdar.Problem.load(problem), jaxwdar.Params(beta=0.3))
    assert (done.code, done.summary["status"], done.summary["format_version"]) == (0, "solved", 1)
    assert done.summary["capacity_kw"] == pytest.approx(float(solution.total_capacity))
    assert done.summary["energy_kwh"] == pytest.approx(float(solution.energy))
    assert done.summary["audit"]["passed"] and done.summary["params"]["beta"] == 0.3
    assert "Hosting capacity" in done.out and "residuals" in done.err
    policy = np.load("results/policy.npz")
    with open("results/capacities.csv") as stream:
        sizes = [float(row["capacity_kw"]) for row in csv.DictReader(stream)]
    assert sizes == pytest.approx(policy["capacity_kw"])
    assert policy["alpha_q_d"].shape == (3, 2)
    assert sorted(os.listdir()) == ["line.npz", "results"]

    again = run("assess", "results/study.toml", "--out", "again", out="again")
    assert again.summary["capacity_kw"] == done.summary["capacity_kw"]


def test_slopes_and_the_worth_of_a_ceiling_agree_with_solving_again(run, problem, arrays):
    tight = ("--tolerance", 0.1)
    done = run("assess", problem, "--sensitivities", *tight)
    assert "+0.01 p.u. on the upper limit: +" in done.out
    moved = run("assess", problem, "--v-max", 1.052, *tight).summary["energy_kwh"]
    slope = (moved - done.summary["energy_kwh"]) / 0.002
    assert done.summary["sensitivities"]["energy_kwh"]["v_max"] == pytest.approx(slope, rel=0.03)

    (ceiling,) = [r for r in done.summary["binding_limits"] if r["kind"] == "ceiling"]
    np.savez(problem, **arrays | {"g_max": arrays["g_max"] + [5 * ceiling["step"], 0]})
    gain = run("assess", problem, *tight).summary["energy_kwh"] - done.summary["energy_kwh"]
    assert 5 * ceiling["energy_kwh"] == pytest.approx(gain, rel=0.03)


def test_an_infeasible_problem_names_its_hour_and_limit(run, problem, arrays):
    run("assess", problem)
    arrays["load"][:, 1] = 400
    np.savez(problem, **arrays)
    done = run("assess", problem, "--max-kw", 10)
    assert (done.code, done.summary["status"]) == (3, "infeasible")
    assert "the lower voltage limit at voltage 1, in 1 hour (hour 1)" in done.err
    assert done.summary["capacity_kw"] is None
    assert not Path("results/policy.npz").exists()


def test_the_last_iterate_is_written_and_marked(run, problem):
    done = run("assess", problem, "--max-iterations", 1, "--tolerance", 0.1)
    assert (done.code, done.summary["status"]) == (4, "not_converged")
    assert np.load("results/policy.npz")["status"] == "not_converged"
    assert "--max-iterations" in done.err


def test_quick_mode_is_never_called_solved(run, problem):
    done = run("assess", problem, "--quick")
    assert (done.code, done.summary["status"]) == (0, "estimate")
    assert "an estimate from representative hours" in done.out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["absent.npz"], "absent.npz: there is no such file"),
        (["cut.npz"], "cut.npz"),
        (["ieee38"], "ieee37"),
        (["line.npz", "--beta", "0"], "beta"),
        (["line.npz", "--beta", "much"], "--beta"),
        (["line.npz", "--epsilon", "-1"], "epsilon"),
        (["line.npz", "--v-min", "1.1"], "v_min"),
        (["line.npz", "--tolerance", "nan"], "tolerance"),
        (["line.npz", "--zones", "0"], "whole number from 1 up"),
        (["line.npz", "--zones", "n"], "auto, none"),
        (["line.npz", "--allocation", "fair"], "equal, proportional"),
        (["line.npz", "--min-kw", "100"], "above its largest"),
        (["line.npz", "--pv", "sun.csv"], "pv does not apply to a problem file"),
        (["line.npz", "--norm", "l2", "--sensitivities"], "norm l1"),
        (["line.npz", "--out", "line.npz"], "holds the input"),
        (["line.npz", "--out", "."], "working directory"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_the_results(run, problem, words, message):
    run("assess", problem)
    before = snapshot("results")
    Path("cut.npz").write_bytes(Path(problem).read_bytes()[:500])
    done = run("assess", *words)
    assert (done.code, done.out) == (2, "")
    assert message in done.err and done.err.count("\n") == 1
    assert snapshot("results") == before


def test_a_problem_file_imports_no_reader(run, problem):
    script = (
        "import sys; from jaxwdar.cli import main; assert main(['check', 'line.npz']) == 0; "
        "assert not {'pandas', 'pvlib', 'opendssdirect', 'pandapower'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "2 units" in done.stdout


def test_a_device_that_runs_out_of_memory_gets_a_message(run, problem, monkeypatch):
    def exhausted(*args, **kwargs):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: failed to allocate 40 GiB")

    monkeypatch.setattr(jaxwdar.cli.assess, "assess", exhausted)
    done = run("assess", problem)
    assert done.code == 2 and "does not fit in memory" in done.err and "--quick" in done.err
