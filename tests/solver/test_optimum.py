"""`solve` against the explicit program, at the default settings."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles.compare import ENERGY, misses
from oracles.explicit import evaluate
from problems import random_problem, with_awkward_parts, with_every_option

from jaxwdar import Options, Params, solve
from jaxwdar.model.params import APPROACHES


def check(problem, params):
    solution = solve(problem, params)
    assert solution.status == "solved"
    assert misses(solution, problem, params) == []
    return solution


@pytest.mark.parametrize("approach", APPROACHES)
def test_each_approach(approach):
    check(random_problem(0), Params(approach=approach))
    check(with_awkward_parts(random_problem(1)), Params(approach=approach))


def test_the_policy_is_feasible_by_the_explicit_program_and_both_risks_bind(problem, solution):
    energy, hours, budgets = evaluate(problem, Params(), solution.policy)
    assert solution.energy == pytest.approx(energy, rel=1e-4)
    assert hours.max() == pytest.approx(0, abs=2e-4)
    shares = budgets / (problem.eta.mean(0).sum() * np.asarray(solution.capacity))
    assert shares.max() == pytest.approx(0, abs=5e-4)


@pytest.mark.parametrize(
    "change",
    [{"epsilon": 0}, {"epsilon": 1}, {"beta": 0.01}, {"beta": 1}, {"gamma": 0}, {"gamma": 0.02}],
    ids=str,
)
def test_extreme_parameters(change):
    check(random_problem(2), Params(**change))


@pytest.mark.parametrize("size_kw", [2, 5000, (2, 5000, 2, 300)], ids=str)
def test_houses_and_plants(size_kw):
    check(random_problem(3, size_kw=size_kw), Params())


def test_bounds_that_are_far_away_or_equal():
    problem = random_problem(4)
    fixed = np.array([True, False, False, False])
    g_min, g_max = np.where(fixed, 50.0, 0), np.where(fixed, 50, 1000 * problem.g_max)
    assert check(problem.replace(g_min=g_min, g_max=g_max), Params()).capacity[0] == 50


def test_where_nothing_binds_every_unit_is_largest_and_idle(problem):
    solution = solve(problem.replace(g_max=2 * problem.g_min))
    np.testing.assert_allclose(solution.capacity, 2 * problem.g_min, rtol=1e-6)
    for response in (solution.policy.p_cur0, solution.policy.q0):
        assert np.abs(response).max() < 1e-3 * problem.g_min.min()


def test_further_limits_offsets_durations_and_a_separate_curtailment_risk(problem):
    problem = with_every_option(problem)
    energies = [check(problem, Params(beta_curtailment=level)).energy for level in (0.02, 0.9)]
    assert energies[1] > (1 + 2 * ENERGY) * energies[0]


def test_the_joint_master(problem, solution):
    assert check(problem, Params(master="joint")).energy < (1 + ENERGY) * solution.energy
    check(with_awkward_parts(problem), Params(master="joint", epsilon=0.05, beta=0.4))


def test_the_euclidean_norm(problem, solution):
    # Its ball holds the l1 ball of the same radius.
    assert check(problem, Params(norm="l2")).energy < (1 - ENERGY) * solution.energy


@pytest.mark.slow
def test_the_euclidean_norm_with_the_joint_master(problem):
    check(with_awkward_parts(problem), Params(norm="l2", master="joint", beta=0.3))


@pytest.mark.slow
def test_a_feeder_with_no_loads():
    check(random_problem(loads=0), Params())


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("beta", (0.01, 0.1, 0.4, 1)),
        ("gamma", (0, 0.02, 0.1, 0.5)),
        ("epsilon", (1, 0.1, 0.01, 0)),
    ],
)
@settings(max_examples=3)
@given(seed=st.integers(0, 1000))
def test_energy_never_falls_as_a_limit_is_relaxed(name, values, seed):
    problem = random_problem(seed)
    energies = np.array([solve(problem, Params(**{name: value})).energy for value in values])
    assert (np.diff(energies) > -ENERGY * energies[1:]).all()
    assert energies[-1] > energies[0]


def test_a_warm_start_reaches_the_same_optimum(problem, solution):
    params = Params(beta=0.2, gamma=0.12)
    assert misses(solve(problem, params, warm=solution), problem, params) == []


def test_a_tighter_tolerance_is_met(problem):
    tight = solve(problem, options=Options(tolerance=0.1))
    assert tight.status == "solved"
    assert tight.audit.network <= 2e-5 and tight.audit.budget <= 5e-5
    assert tight.energy == pytest.approx(float(tight.energy_bound), rel=0.1 * ENERGY)
