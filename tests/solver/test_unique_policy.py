"""The policy is the optimum with the least sum of squares, and has a true gradient."""

import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from experiments.oracles.explicit import Model
from experiments.problems import random_problem
from jaxwdar import Options, Params, Problem, solve

pytestmark = pytest.mark.usefixtures("unoptimised")

TIGHT = Options(tolerance=0.1, max_iterations=30_000)
STEP = 5e-4  # p.u.


def at_corners(model):
    """Curtailment and reactive power at the four corners of each box, in units of `model.base`."""
    curtailed, reactive = [], []
    for sun_edge, load_edge in itertools.product((np.min, np.max), repeat=2):
        sun, demand = sun_edge(model.eta, 0)[:, None], load_edge(model.own, 0)
        curtailed += [model.cur + cp.multiply(sun, model.p_g) - cp.multiply(demand, model.p_d)]
        reactive += [model.q - cp.multiply(sun, model.q_g) + cp.multiply(demand, model.q_d)]
    return cp.vstack(curtailed + reactive)


def least_squares_optimum(problem, params):
    """The definition itself: the explicit program, and then a QP over its optimal face."""
    model = Model(problem, params)
    program, corners = model.program(), at_corners(model)
    best = program.solve(cp.HIGHS, canon_backend=cp.SCIPY_CANON_BACKEND)
    face = [*program.constraints, program.objective.expr <= best + 1e-7 * abs(best)]
    second = cp.Problem(cp.Minimize(cp.sum_squares(corners)), face)
    second.solve(cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND)
    return corners.value


def distance(policy, expected, problem, params):
    found = at_corners(Model(problem, params, policy=policy)).value
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize("seed", [0, 4])
def test_the_policy_is_the_least_squares_optimum_from_any_start(seed):
    problem, params = random_problem(seed), Params()
    expected = least_squares_optimum(problem, params)
    far = solve(problem, Params(v_max=1.02, gamma=0.3))
    for start in (None, far):
        assert distance(solve(problem, warm=start).policy, expected, problem, params) < 0.03


@pytest.mark.parametrize(("seed", "v_max", "epsilon"), [(43, 1.06, 0.001), (50, 1.05, 0.1)])
def test_no_hour_is_left_with_the_admms_reactive_power(seed, v_max, epsilon):
    problem, params = random_problem(seed), Params(v_max=v_max, epsilon=epsilon)
    plain = solve(problem, params, Options(least_reactive=False)).policy.q0
    moved = np.abs(solve(problem, params).policy.q0 - plain).max(axis=1)
    assert (moved > 1e-5 * np.abs(plain).max(axis=1))[np.any(plain, axis=1)].all()


def test_the_step_changes_only_reactive_power(problem, solution):
    plain = solve(problem, options=Options(least_reactive=False))
    for name in ("capacity_kw", "p_cur0", "alpha_p_g", "alpha_p_d"):
        # The polish works in 32 bits, and the last clip to the polygon sees `q`.
        own, other = (getattr(each.policy, name) for each in (plain, solution))
        np.testing.assert_allclose(own, other, rtol=0, atol=1e-6 * solution.capacity.max())
    assert (solution.policy.q0**2).sum() < (plain.policy.q0**2).sum()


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


@pytest.mark.parametrize("seed", [0, 2, 4])
def test_the_gradient_against_differences_of_tight_solves(seed):
    # The sum of `alpha_q_g` has a kink with seed 0, and with seed 4 its hours' slopes cancel.
    assert_gradient_matches_differences(random_problem(seed), slice(None if seed == 2 else -1))


@pytest.mark.slow
def test_the_gradient_on_a_real_feeder(shared):
    # At a tolerance of 0.1 the differences themselves are 3 % off here.
    problem = Problem.load(shared / "reference" / "ieee37-48h.npz")
    assert_gradient_matches_differences(problem, tight=Options(tolerance=0.02))
