import csv
import dataclasses
import json
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxwdar
from experiments import tuning as experiment
from experiments.oracles.explicit import exact
from experiments.problems import random_problem, with_every_option
from jaxwdar.model.control_law import inverter_output
from jaxwdar.results.tuning import tune_flags, verdict
from jaxwdar.study.out_of_sample import out_of_sample
from jaxwdar.study.prepare import prepare
from jaxwdar.study.search import surrogate
from jaxwdar.study.search.goal import Goal

pytestmark = pytest.mark.usefixtures("unoptimised", "as_if_large")

ONE_DEVICE = ("--devices", 1)
# A split of 12, 30 and 30 samples trains on the shape that the other tests compile.
SAMPLES, SHARE = 72, 30 / 72
SPLIT = ("--validation-share", SHARE, *ONE_DEVICE)


@pytest.fixture
def many(tmp_path):
    random_problem(samples=SAMPLES).save(tmp_path / "many.npz")
    return "many.npz"


def violations(problem, policy, samples):
    """The share of hours and the depth, from the voltages themselves."""
    eta, load = problem.eta[samples], problem.load[samples]
    p, q = inverter_output(problem.take_samples(np.arange(12)), jaxwdar.Params(), policy, eta, load)
    p, q = np.asarray(p), np.asarray(q)
    squared = problem.u0 + p @ problem.du_dp.T + q @ problem.du_dq.T + load @ problem.du_dload.T
    beyond = np.abs(np.sqrt(squared) - 1).max(axis=2) - 0.05
    return (beyond > 1e-4).mean(), beyond.max()


def test_a_target_is_met_in_validation_and_reported_from_the_test(run, many):
    done = run("tune", many, "--max-violations", 0.03, "--max-depth", 0.004, "--steps", 6, *SPLIT)
    found, problem = done.summary, random_problem(samples=SAMPLES)
    assert done.code == 0 and found["target_met"] and "12 to train on, 30 for" in done.out
    with np.load("results/policy.npz") as stored:
        names = [spec.name for spec in dataclasses.fields(jaxwdar.Policy)]
        policy = jaxwdar.Policy(*(stored[name] for name in names))
    share, depth = violations(problem, policy, slice(12, 42))
    assert share <= 0.03 and depth <= 0.004
    tested = violations(problem, policy, slice(42, None))[0]
    assert found["out_of_sample"]["linear"]["violation_share"] == pytest.approx(tested)

    with open("results/history.csv", newline="") as stream:
        rows = list(csv.DictReader(stream))
    met = [float(row["energy_kwh"]) for row in rows if row["meets_target"] == "True"]
    assert len(rows) <= 6 and found["energy_kwh"] == pytest.approx(max(met))
    # The search reached the target: it stepped past it, or one more violated hour would.
    assert len(met) < len(rows) or share + 1 / (30 * problem.n_hours) > 0.03
    truth = exact(problem.take_samples(np.arange(12)), jaxwdar.Params(**found["values"]))
    assert found["energy_kwh"] == pytest.approx(truth.energy, rel=1e-3)
    assert "<svg" in Path("results/history.svg").read_text()
    assert "The target is met" in Path("results/report.html").read_text()


def test_tuning_never_sees_the_test_samples():
    problem = random_problem(samples=SAMPLES)
    load = problem.load.copy()
    load[42:] = 0
    settings = {"max_violations": 0.03, "validation_share": SHARE, "steps": 3}
    usual, changed = (
        jaxwdar.tune(each, **settings) for each in (problem, problem.replace(load=load))
    )
    assert [p.record("") for p in usual.history] == [p.record("") for p in changed.history]
    assert changed.chosen.test.linear.violation_share > usual.chosen.test.linear.violation_share
    assert "The test years miss the target" in changed.warnings[-1]


def test_the_slopes_follow_the_policy_and_the_explicit_program():
    case = prepare(jaxwdar.load_study(random_problem(samples=SAMPLES), epsilon=0.002))
    case, years, *_ = surrogate.set_aside(case, SHARE)
    goal, params = Goal(max_violations=0.05, vary="epsilon"), case.study.params
    solution, tangent = jax.jvp(
        lambda e: jaxwdar.solve(case.problem, params.replace(epsilon=e)), (0.002,), (1.0,)
    )
    found = jaxwdar.Assessment(case, "solved", solution)
    replay = out_of_sample(case, params, solution.policy, years).linear
    near = surrogate.linearise(found, replay, goal, years, jaxwdar.Options())
    assert (near.excess[0] > 0) == (replay.violation_share > 0.05)

    # The optimal policy is not unique, so the differences follow its tangent and solve nothing.
    def stand_in(step):
        moved = jax.tree.map(lambda x, dx: x + step * dx, solution.policy, tangent.policy)
        rows = surrogate.watched_rows(case, goal)
        hours = surrogate.ranked_hours(case.problem, params, moved, years.eta, years.load, rows)
        return float(surrogate.rank_weights(10, 210) @ hours[0])

    difference = (stand_in(1e-8) - stand_in(-1e-8)) / 2e-8
    assert near.excess_slope[0, 0] == pytest.approx(difference, rel=1e-3)
    low, high = (exact(case.problem, jaxwdar.Params(epsilon=e)).energy for e in (0.0019, 0.0021))
    assert near.energy_slope[0] == pytest.approx((high - low) / 0.0002, rel=0.05)


def test_a_target_out_of_reach_or_at_a_bound_is_called_so(run, many):
    narrow = ("--vary", "epsilon", "--bounds", "epsilon=0:0.0005", "--steps", 5, *SPLIT)
    slack = run("tune", many, "--max-violations", 0.9, *narrow)
    assert slack.code == 0 and slack.summary["values"] == {"epsilon": 0}
    assert "met at a bound" in slack.out and slack.summary["at_bounds"] == {"epsilon": "lower"}
    hopeless = run("tune", many, "--max-violations", 0, *narrow)
    assert hopeless.code == 3 and "cannot be met" in hopeless.err
    assert hopeless.summary["capacity_kw"] is None and not Path("results/policy.npz").exists()
    assert 'role="alert"' in Path("results/report.html").read_text()


def test_one_parameter_reaches_a_capacity(run):
    problem = random_problem()
    target = round(exact(problem, jaxwdar.Params(v_max=1.04)).total_capacity, 1)
    found = jaxwdar.tune(problem, capacity_kw=target, vary="v_max")
    assert found.met and found.values["v_max"] == pytest.approx(1.04, abs=5e-4)
    assert target <= found.chosen.capacity_kw <= 1.003 * target and len(found.history) <= 5
    jaxwdar.save_results(found, "first")
    again = run("tune", "first/study.toml", *tune_flags(found), *ONE_DEVICE)
    assert again.summary["values"] == found.values

    beyond = jaxwdar.tune(problem, capacity_kw=1e5, vary="beta")
    assert beyond.values == {} and "cannot be met" in verdict(beyond)[0]


def test_no_solution_at_all(run, many):
    done = run("tune", many, "--v-min", 1.04, "--steps", 2, *SPLIT)
    assert done.code == 3 and "none of 2 points was solved" in done.out
    assert run("tune", many, "--max-iterations", 50, "--steps", 2, *SPLIT).code == 4


def test_a_problem_files_further_limits_count_as_violations():
    case = prepare(jaxwdar.load_study(with_every_option(random_problem())))
    case, years, *_ = surrogate.set_aside(case, 0.2)
    policy = jaxwdar.Policy(case.problem.g_max, *np.zeros((6, 7, 4)))
    replay = out_of_sample(case, jaxwdar.Params(v_max=2, v_min=0), policy, years).linear
    assert replay.breaches["voltage"].share == 0 and replay.violation_share > 0.5


def test_a_feeders_validation_years_are_training_years():
    case = prepare(jaxwdar.load_study("ieee37", hours="12"))
    trained, held, test, _ = surrogate.set_aside(case, 0.2)
    assert (*trained.site.train_years, *held.years) == case.site.train_years and test is case.test
    assert np.array_equal(np.concatenate([trained.problem.eta, held.eta]), case.problem.eta)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--bounds", "beta=0.1"), "NAME=LOW:HIGH"),
        (("--validation-share", 0.5), "needs 2 more to train on"),
        (("--max-overload", 5), "needs a rating"),
        (("--master", "joint"), "master separable"),
    ],
)
def test_bad_input(run, many, flags, words):
    done = run("tune", many, *flags, *ONE_DEVICE)
    assert done.code == 2 and words in done.err and not Path("results").exists()


def test_the_examples_of_the_manual(tmp_path, monkeypatch):
    manual = (Path(__file__).parents[2] / "docs" / "tuning.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    names = {}
    for code, samples in zip(re.findall("```python(.*?)```", manual, re.S), (12, 20), strict=True):
        random_problem(samples=samples).save("problem.npz")
        exec(code, names)
    assert names["swept"].status == "solved" and Path("tuned/history.csv").exists()


def test_the_experiment_runs(tmp_path):
    random_problem(samples=20).save(source := tmp_path / "twenty.npz")
    words = [source, "--max-violations", 0.2, "--steps", 2, "--out", tmp_path / "out", *ONE_DEVICE]
    experiment.main([str(word) for word in words])
    grid, tune = (json.loads((tmp_path / f"out/{n}.json").read_text()) for n in ("grid", "tune"))
    assert (grid["solves"], tune["solves"], tune["gradients"]) == (9, 2, 1)
    same = next(p for p in grid["points"] if (p["epsilon"], p["beta"]) == (0.01, 0.1))
    assert same["energy_kwh"] == pytest.approx(tune["points"][0]["energy_kwh"], rel=2e-3)
