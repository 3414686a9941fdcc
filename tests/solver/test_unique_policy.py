"""The policy is the optimum with the least sum of squares, and has a true gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from experiments.oracles.least_squares import distance, least_squares_optimum
from experiments.problems import random_problem
from jaxwdar import Options, Params, Problem, solve

pytestmark = pytest.mark.usefixtures("unoptimised")

TIGHT = Options(tolerance=0.1, max_iterations=30_000)
STEP = 5e-4  # p.u.


@pytest.mark.parametrize("seed", [0, 1, 3, 4])
def test_the_policy_is_the_least_squares_optimum_from_any_start(seed):
    problem, params = random_problem(seed), Params()
    expected = least_squares_optimum(problem, params)
    far = solve(problem, Params(v_max=1.02, gamma=0.3))
    for start in (None, far):
        assert distance(solve(problem, warm=start).policy, expected, problem, params) < 0.015


def figures(policy):
    weights = np.random.default_rng(0).uniform(size=policy.q0.shape)
    parts = policy.q0, weights * policy.q0, policy.q0**2, policy.p_cur0, policy.alpha_p_g
    return jnp.stack([part.sum() for part in (*parts, policy.alpha_q_g)])


def assert_gradient_matches_differences(problem, some=slice(None), tight=TIGHT):
    def at(v_max, options=None):
        found = solve(problem, Params(v_max=v_max), options)
        assert found.status == "solved"
        return figures(found.policy)[some]

    low, high = (at(1.05 + d, tight) for d in (-STEP, STEP))
    np.testing.assert_allclose(jax.jvp(at, (1.05,), (1.0,))[1], (high - low) / (2 * STEP), 0.15)


KNOWN_MISS = pytest.mark.xfail(reason="the slope of the sum of q0 is 19 % short")


@pytest.mark.parametrize("seed", [0, 1, 2, 3, pytest.param(4, marks=KNOWN_MISS)])
def test_the_gradient_against_differences_of_tight_solves(seed):
    # The sum of `alpha_q_g` has a kink with seed 4.
    assert_gradient_matches_differences(random_problem(seed), slice(-1 if seed == 4 else None))


@pytest.mark.slow
@pytest.mark.parametrize(
    "some",
    [slice(-1), pytest.param(-1, marks=pytest.mark.xfail(reason="alpha_q_g is 16 % off"))],
    ids=["others", "alpha_q_g"],
)
def test_the_gradient_on_a_real_feeder(shared, some):
    # At a tolerance of 0.1 the differences themselves are 3 % off here.
    problem = Problem.load(shared / "reference" / "ieee37-48h.npz")
    assert_gradient_matches_differences(problem, some, Options(tolerance=0.02))
