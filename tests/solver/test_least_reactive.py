"""The least reactive power, hour by hour, which is how a large problem gets its unique policy."""

import numpy as np
import pytest

from experiments.oracles.least_squares import distance, least_squares_optimum
from experiments.problems import random_problem
from jaxwdar import Options, Params, solve

pytestmark = pytest.mark.usefixtures("unoptimised", "as_if_large")


@pytest.mark.parametrize("seed", [0, 4])
def test_the_policy_is_the_least_squares_optimum(seed):
    problem = random_problem(seed)
    best = least_squares_optimum(problem, Params())
    for start in (None, solve(problem, Params(v_max=1.02, gamma=0.3))):
        assert distance(solve(problem, warm=start).policy, best, problem, Params()) < 0.03


@pytest.mark.parametrize(("seed", "v_max", "epsilon"), [(43, 1.06, 0.001), (50, 1.05, 0.1)])
def test_no_hour_is_left_with_the_admms_reactive_power(seed, v_max, epsilon):
    problem, params = random_problem(seed), Params(v_max=v_max, epsilon=epsilon)
    plain = solve(problem, params, Options(least_reactive=False)).policy.q0
    moved = np.abs(solve(problem, params).policy.q0 - plain).max(axis=1)
    assert (moved > 1e-5 * np.abs(plain).max(axis=1))[np.any(plain, axis=1)].all()


def test_the_hourly_step_changes_only_reactive_power(problem, solution):
    plain = solve(problem, options=Options(least_reactive=False))
    for name in ("capacity_kw", "p_cur0", "alpha_p_g", "alpha_p_d"):
        # The polish works in 32 bits, and the last clip to the polygon sees `q`.
        own, other = (getattr(each.policy, name) for each in (plain, solution))
        np.testing.assert_allclose(own, other, rtol=0, atol=1e-6 * solution.capacity.max())
    assert (solution.policy.q0**2).sum() < (plain.policy.q0**2).sum()
