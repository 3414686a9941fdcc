"""Derivatives of `solve`, and `solve` under JAX's transformations."""

import logging
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxwdar
from experiments.oracles.compare import CAPACITY, ENERGY
from experiments.oracles.explicit import exact
from experiments.problems import random_problem
from jaxwdar import InputError, Options, Params, Problem, solve
from jaxwdar.model.params import PARAMETERS
from jaxwdar.solver.sensitivities import gradients

pytestmark = pytest.mark.usefixtures("unoptimised")

STEPS = {"epsilon": 5e-4, "beta": 5e-3, "gamma": 2e-3, "v_min": 5e-4, "v_max": 5e-4}
# Scaling one of these arrays by 1 + x gives a derivative that two exact solves can check.
SCALED = ("g_min", "g_max", "du_dp", "du_dq", "du_dload")
SCALE_STEP = 5e-3
ROUNDING = 1e-5  # of the differences and of the smoothing, where the true slope is zero
NAMES = (*PARAMETERS, *SCALED)
PROBLEM = random_problem(2)
PROBLEM = PROBLEM.replace(g_min=PROBLEM.g_min * np.array([5, 1, 1, 1]))
START = np.array([0.01, 0.15, 0.1, 0.95, 1.05, 1, 1, 1, 1, 1])


def inputs(x):
    scaled = {name: getattr(PROBLEM, name) * x[5 + k] for k, name in enumerate(SCALED)}
    return PROBLEM.replace(**scaled), Params(*x[:5])


def outputs(found):
    return jnp.concatenate([jnp.stack([found.energy, found.total_capacity]), found.capacity])


def answer(x):
    return outputs(solve(*inputs(x)))


@pytest.fixture(scope="module")
def jacobian():
    with jax.numpy_rank_promotion("raise"):
        return np.asarray(jax.jacrev(answer)(START))


@pytest.fixture(scope="module")
def middle():
    return np.asarray(outputs(exact(*inputs(START))))


@pytest.mark.parametrize("name", NAMES)
def test_against_differences_of_the_explicit_program(jacobian, middle, name):
    column = NAMES.index(name)
    step = STEPS.get(name, SCALE_STEP)
    shift = step * np.eye(len(START))[column]
    low, high = (np.asarray(outputs(exact(*inputs(START + k * shift)))) for k in (-1, 1))
    slope = (high - low)[0] / (2 * step)
    assert jacobian[0, column] == pytest.approx(slope, rel=0.03, abs=1e-6 * jacobian[0].max())
    # Capacities have kinks: any slope between the two one-sided ones is right.
    least, most = np.sort([(middle - low) / step, (high - middle) / step], axis=0)[:, 1:]
    margin = 0.05 * np.maximum(np.abs(least), np.abs(most)).max() + ROUNDING
    np.testing.assert_array_less(least - margin, jacobian[1:, column])
    np.testing.assert_array_less(jacobian[1:, column], most + margin)


@pytest.mark.parametrize(("name", "end", "step"), [("epsilon", 0, 2e-5), ("beta", 1, -2e-3)])
def test_the_slope_at_the_end_of_a_range_is_that_of_the_inner_side(problem, name, end, step):
    params = Params(**{name: end})
    at, inside = (exact(problem, params.replace(**{name: end + d})).energy for d in (0, step))
    slopes = jax.grad(lambda p: solve(problem, p).energy)(params)
    assert getattr(slopes, name) == pytest.approx((inside - at) / step, rel=0.1)


def test_forward_mode_agrees_with_reverse_mode(jacobian):
    direction = np.random.default_rng(0).standard_normal(len(START)) * START
    np.testing.assert_allclose(
        jax.jvp(answer, (START,), (direction,))[1], jacobian @ direction, 1e-4
    )


def test_one_unit_with_one_sample_has_a_closed_form():
    """With no reactance, the unit grows for the dim hour until the bright one spends its budget."""
    r, bright, dim, load, one = 1e-3, 0.8, 0.3, 20.0, np.ones((1, 1))
    problem = Problem(
        du_dp=r * one,
        du_dq=0 * one,
        du_dload=-r * one,
        u0=[1.0],
        eta=[[bright, dim]],
        load=np.full((1, 2, 1), load),
        load_nominal=[30.0],
        unit_load=[0],
        g_min=[0.0],
        g_max=[1000.0],
    )

    def closed_form(params):
        most = (params.v_max**2 - 1) / r + load
        capacity = most / (bright - params.gamma * (bright + dim))
        return jnp.stack([most + dim * capacity, capacity])

    found, pull_back = jax.vjp(lambda p: outputs(solve(problem, p))[:2], Params())
    (energy, capacity), expected = jax.vjp(closed_form, Params())
    assert found.tolist() == [
        pytest.approx(float(energy), ENERGY),
        pytest.approx(float(capacity), CAPACITY),
    ]
    for cotangent in jnp.eye(2):
        slopes = (jax.tree.leaves(f(cotangent)) for f in (pull_back, expected))
        np.testing.assert_allclose(*slopes, rtol=0.01, atol=0.5)


def test_the_documented_example(tmp_path):
    PROBLEM.save(tmp_path / "problem.npz")
    problem = jaxwdar.Problem.load(tmp_path / "problem.npz")
    params = jaxwdar.Params(epsilon=0.01, beta=0.1, gamma=0.1, v_min=0.95, v_max=1.05)
    solution = jaxwdar.solve(problem, params)
    slopes = jax.grad(lambda p: jaxwdar.solve(problem, p).total_capacity)(params)
    assert solution.status == "solved"
    assert slopes.epsilon < 0 < slopes.beta and slopes.v_max > 0


@pytest.mark.slow
def test_jit_of_vmap_agrees_with_an_eager_loop():
    def energy(gamma):
        found = solve(PROBLEM, Params(gamma=gamma))
        return found.energy, found.status == "solved"

    both = jax.value_and_grad(energy, has_aux=True)
    (values, solved), slopes = jax.jit(jax.vmap(both))(jnp.array([0.05, 0.2, -1.0]))
    # A traced value cannot be refused in time, so it gives NaN.
    assert solved.tolist() == [True, True, False] and np.isnan([values[2], slopes[2]]).all()
    for k, gamma in enumerate([0.05, 0.2]):
        (value, _), slope = both(gamma)
        np.testing.assert_allclose(values[k], value, ENERGY)
        np.testing.assert_allclose(slopes[k], slope, 0.01)


@pytest.mark.slow
def test_the_two_risk_levels_share_the_slope_of_one(jacobian):
    params = Params(*START[:5], beta_curtailment=START[1])
    slopes = jax.grad(lambda p: solve(PROBLEM, p).energy)(params)
    assert slopes.beta + slopes.beta_curtailment == pytest.approx(jacobian[0, 1], rel=0.01)
    step = STEPS["beta"]
    low, high = (
        exact(PROBLEM, params.replace(beta_curtailment=START[1] + d)).energy for d in (-step, step)
    )
    assert slopes.beta_curtailment == pytest.approx((high - low) / (2 * step), rel=0.03)


@pytest.mark.parametrize("name", ["eta", "load", "load_nominal"])
def test_an_input_that_is_not_differentiated_raises(name):
    with pytest.raises(InputError, match=name):
        jax.grad(lambda a: solve(PROBLEM.replace(**{name: a})).energy)(getattr(PROBLEM, name))


@pytest.mark.parametrize("setting", [{"norm": "l2"}, {"master": "joint"}], ids=str)
def test_a_model_that_is_not_differentiated_raises(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        jax.grad(lambda p: solve(PROBLEM, p).energy)(Params(**setting))


@pytest.mark.parametrize(
    ("params", "options"),
    [(Params(v_min=1.04), Options()), (Params(), Options(max_iterations=50))],
    ids=["infeasible", "not converged"],
)
def test_an_unsolved_problem_has_no_ordinary_gradient(params, options):
    assert solve(PROBLEM, params, options).status != "solved"
    slopes = jax.grad(lambda p: solve(PROBLEM, p, options).total_capacity)(params)
    assert all(math.isnan(getattr(slopes, name)) for name in PARAMETERS)


def test_new_values_recompile_nothing(caplog):
    def value_and_slopes(problem, params, options):
        solve(problem, params, options)
        return jax.grad(lambda p: solve(problem, p, options).energy)(params)

    value_and_slopes(PROBLEM, Params(), Options())
    with jax.log_compiles(), caplog.at_level(logging.WARNING, "jax"):
        jax.jit(lambda a: a + 1)(0)
        assert any("Compiling" in message for message in caplog.messages)
        caplog.clear()
        params = Params(epsilon=0, beta=1, gamma=0.2, v_min=0.94, v_max=np.float32(1.04))
        value_and_slopes(random_problem(5), params, Options(tolerance=2))
    assert [message for message in caplog.messages if "Compiling" in message] == []


def test_the_slope_from_an_hour_that_the_admm_left_over_its_limits(problem, solution):
    reactive = np.array(solution.state.z.x.q)
    reactive[:, 0, 3] *= 0.9
    rough = eqx.tree_at(lambda s: s.state.z.x.q, solution, reactive)
    found, expected = (
        gradients(problem, Params(), each)["capacity_kw"].params.v_max for each in (rough, solution)
    )
    assert found == pytest.approx(expected, rel=0.01)
