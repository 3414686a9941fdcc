"""The derivative in each input alone, on a problem that has every optional array."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from experiments.oracles.explicit import exact
from experiments.problems import random_problem, with_every_option
from jaxwdar import InputError, Params, solve
from jaxwdar.model.params import PARAMETERS
from jaxwdar.solver.implicit.derivative import NOT_DIFFERENTIATED
from jaxwdar.solver.sensitivities import gradients

pytestmark = pytest.mark.usefixtures("unoptimised", "as_if_large")

SMALL = random_problem(2, units=3, loads=3, voltages=3, hours=4, samples=8)
PROBLEM = with_every_option(SMALL)
PARAMS = Params(beta=0.15, beta_curtailment=0.2)
# The explicit program has no bent rows, so only the tracing has them.
BENT = PROBLEM.replace(row_bend=0 * PROBLEM.row_sun)
ARRAYS = [name for name in BENT.arrays() if name not in (*NOT_DIFFERENTIATED, "unit_load")]
OUTPUTS = {
    "capacity": lambda found: found.total_capacity,
    "energy": lambda found: found.energy,
    "policy": lambda found: found.policy.q0.sum(),
}


@pytest.mark.parametrize("name", [*PARAMETERS, "beta_curtailment", *ARRAYS])
def test_one_input_alone_can_be_traced(name):
    """Each input leaves other parts of the linear system constant. Nothing is compiled."""

    def found(value):
        if name in ARRAYS:
            return solve(BENT.replace(**{name: value}), PARAMS)
        return solve(BENT, PARAMS.replace(**{name: value}))

    def every_mode(value):
        each = [jax.grad(lambda x, f=f: f(found(x)))(value) for f in OUTPUTS.values()]
        return each, jax.jvp(lambda x: [f(found(x)) for f in OUTPUTS.values()], (value,), (value,))

    value = getattr(BENT if name in ARRAYS else PARAMS, name)
    backward, (_, forward) = jax.eval_shape(every_mode, value)
    assert [part.shape for part in backward] == [np.shape(value)] * len(OUTPUTS)
    assert [part.shape for part in forward] == [()] * len(OUTPUTS)


def totals(found):
    return jnp.stack([found.energy, found.total_capacity])


def assert_matches_differences(slope, moved):
    """`slope` of the energy and the capacity, against the exact optimum at `moved(±1)`."""
    low, middle, high = (np.asarray(totals(exact(*moved(k)))) for k in (-1, 0, 1))
    assert abs(high - low)[0] > 1e-6 * middle[0], "the step should matter"
    # So short a year has sharp kinks: any slope between the two one-sided ones is right.
    least, most = np.sort([middle - low, high - middle], axis=0)
    margin = np.array([0.02, 0.05]) * np.maximum(abs(least), abs(most)) + 1e-6
    np.testing.assert_array_less(least - margin, slope)
    np.testing.assert_array_less(slope, most + margin)


CHECKED = ("u0", "z0", "dz_dp", "dz_dq", "dz_dload", "row_offset", "row_sun")


@pytest.fixture(scope="module")
def by_array():
    def answer(arrays):
        return totals(solve(BENT.replace(**arrays), PARAMS))

    with jax.numpy_rank_promotion("raise"):
        return jax.jacrev(answer)({name: getattr(BENT, name) for name in (*CHECKED, "row_bend")})


@pytest.mark.parametrize("name", CHECKED)
def test_an_array_against_differences_of_the_explicit_program(by_array, name):
    array = getattr(PROBLEM, name)
    size = 2e-3 * array if name.startswith("dz") else 2e-4
    step = size * np.random.default_rng(0).uniform(0.2, 1, array.shape)
    assert_matches_differences(
        np.tensordot(by_array[name], step, step.ndim),
        lambda k: (PROBLEM.replace(**{name: array + k * step}), PARAMS),
    )


def test_a_bend_against_differences_of_solves(by_array):
    step = np.full(BENT.row_bend.shape, 4e-3)
    low, high = (solve(BENT.replace(row_bend=k * step), PARAMS).energy for k in (-1, 1))
    np.testing.assert_allclose((by_array["row_bend"][0] * step).sum(), (high - low) / 2, 0.05)


@pytest.mark.parametrize("ceiling", [1, 0.15], ids=["limits bind", "a ceiling binds"])
@pytest.mark.parametrize(
    "allocation", ["proportional", pytest.param("equal", marks=pytest.mark.slow)]
)
def test_an_allocation_against_differences_of_the_explicit_program(allocation, ceiling):
    problem = SMALL.replace(g_max=SMALL.g_max * np.array([1, ceiling, 1]))
    params = Params(beta=0.15, allocation=allocation)
    found = gradients(problem, params, solve(problem, params))
    energy, capacity = found["energy_kwh"], found["capacity_kw"]
    if ceiling < 1:
        step = 2e-3 * problem.g_max
        assert_matches_differences(
            (energy.g_max @ step, capacity.g_max @ step),
            lambda k: (problem.replace(g_max=problem.g_max + k * step), params),
        )
        return
    for name, step in {"epsilon": 1e-4, "beta": 1e-3, "gamma": 1e-3, "v_max": 2e-4}.items():
        assert_matches_differences(
            [getattr(output.params, name) * step for output in (energy, capacity)],
            lambda k, name=name, step=step: (
                problem,
                params.replace(**{name: getattr(params, name) + k * step}),
            ),
        )


def test_the_solution_of_another_problem_is_refused(problem, solution):
    with pytest.raises(InputError, match="the problem that was solved"):
        gradients(problem.take_hours(np.arange(3)), Params(), solution)


def test_the_solution_of_other_parameters_gives_no_numbers(problem, solution):
    found = gradients(problem, Params(v_max=1.08), solution)
    assert np.isnan(np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(found)])).all()
