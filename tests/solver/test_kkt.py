"""The derivative's structured solve, against the plain product with its matrix."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params
from jax.flatten_util import ravel_pytree

from jaxwdar import Options, Params
from jaxwdar.model import arrays
from jaxwdar.solver.api import checked
from jaxwdar.solver.data import choose_form, prepare
from jaxwdar.solver.implicit import derivative, kkt, settings, start

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.fixture
def solving(problem, solution):
    """A function that solves a seeded system, and returns the right side less its product."""
    problem, params = checked(problem, Params())
    form = derivative.form_at(solution.state, choose_form(problem, params, Options()))

    def residual(state):
        rng = np.random.default_rng(0)

        def positive(like):
            return jax.tree.map(lambda a: jnp.asarray(rng.uniform(0.1, 10, a.shape)), like)

        program = derivative.as_program(problem, params, state, form)
        v, y, _ = start.from_admm(state, prepare(problem, params, form), program, form)
        system = kkt.System(program, positive(y), positive(v), jax.tree.map(jnp.ones_like, v))
        right = positive(v)
        x = kkt.substitute(system, kkt.factorise(system, kkt.workspace(program), form), right)
        return ravel_pytree(right)[0] - ravel_pytree(system.apply(x, form))[0]

    return jax.jit(residual)


@pytest.mark.parametrize("layout", ["cpu", "accelerator"])
def test_each_layout_solves_the_system(solving, solution, layout, monkeypatch):
    # On a CPU, seven hours then go in blocks of three, of which the last overlaps.
    monkeypatch.setattr(arrays, "CACHE_ELEMENTS", 1)
    monkeypatch.setattr(settings, "LEAST_BLOCK", 3)
    with arrays.layout(layout):
        assert abs(solving(solution.state)).max() < 1e-6


def trips(jaxpr):
    """The length of each loop that a GPU would run."""
    for equation in jaxpr.eqns:
        if equation.primitive.name in ("scan", "while"):
            yield equation.params.get("length", np.inf)
        platforms = equation.params.get("branches_platforms") or itertools.repeat(None)
        for inner, platform in zip(jaxprs_in_params(equation.params), platforms, strict=False):
            if platform != ("cpu",):
                yield from trips(inner)


@pytest.mark.parametrize(("layout", "longest"), [("cpu", 7), ("accelerator", 1)])
def test_an_accelerator_has_no_loop_over_hours(solving, solution, layout, longest, monkeypatch):
    monkeypatch.setattr(arrays, "CACHE_ELEMENTS", 1)
    with arrays.layout(layout):
        assert max(trips(solving.trace(solution.state).jaxpr.jaxpr), default=1) == longest
