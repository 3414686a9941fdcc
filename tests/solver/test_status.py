"""Solves that do not end in "solved", and what they say."""

import numpy as np
import pytest

from experiments.oracles.explicit import exact
from experiments.problems import random_problem
from jaxwdar import Options, Params, solve
from jaxwdar.solver.binding import conflicts, operating_points, unit_prices
from jaxwdar.solver.quick import estimate

pytestmark = pytest.mark.usefixtures("unoptimised")


def test_infeasibility_names_the_hour_and_the_limit(problem):
    load = problem.load.copy()
    load[:, 4, 0] *= 1000
    heavy = problem.replace(load=load)
    found = solve(heavy)
    assert found.status == exact(heavy, Params()).status == "infeasible"
    assert np.isnan(found.energy) and np.isnan(found.capacity).all()
    named = conflicts(heavy, Params(), found)
    assert named.hour[0] == 4 and named.excess[0] > 0
    assert named.row[0] == problem.n_voltages + problem.du_dload[:, 0].argmin()


def test_units_that_must_be_too_large_conflict_with_their_budgets(problem):
    forced = problem.replace(g_min=problem.g_max)
    found = solve(forced)
    assert found.status == exact(forced, Params()).status == "infeasible"
    assert len(conflicts(forced, Params(), found).budget_units) > 0
    # With no budget to speak of, they could curtail it all.
    assert solve(forced, Params(gamma=1)).status == "solved"


def test_running_out_of_iterations_returns_the_last_iterate(problem):
    found = solve(problem, options=Options(max_iterations=50))
    assert found.status == "not_converged" and found.iterations == 50
    assert np.isfinite(found.capacity).all()


def test_the_binding_points_are_on_a_limit(problem, solution):
    points = operating_points(problem, Params(), solution)
    squared = problem.u0[None] + points.p @ problem.du_dp.T + points.q @ problem.du_dq.T
    squared = squared + points.load @ problem.du_dload.T
    rows = np.hstack([squared - 1.05**2, 0.95**2 - squared])[np.arange(len(squared)), points.row]
    # A CVaR of zero is a weighted mean of zero over the tail.
    assert len(rows) > 0 and abs(np.average(rows, weights=points.price)) < 5e-4


def test_quick_mode_is_an_estimate_on_fewer_hours():
    year = random_problem(hours=1000)
    found, reduced, hours = estimate(year, Params(), Options())
    assert found.status == "estimate"
    assert reduced.n_hours == len(hours) == len(found.policy.q0) < year.n_hours
    available = reduced.eta.mean(0) @ reduced.duration
    np.testing.assert_allclose(available, year.eta.mean(0).sum(), rtol=0.03)


def test_a_presolved_budget_has_no_price_rather_than_a_price_of_zero(problem):
    params = Params(gamma=0)
    assert np.isnan(unit_prices(problem, params, solve(problem, params)).gamma).all()
