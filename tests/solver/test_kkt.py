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
from jaxwdar.solver.admm.state import with_pool
from jaxwdar.solver.api import checked
from jaxwdar.solver.data import choose_form, prepare
from jaxwdar.solver.implicit import kkt, settings, start
from jaxwdar.solver.implicit import program as lp

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.fixture
def solving(problem):
    """A function that solves a seeded system, and returns the right side less its product."""
    problem, params = checked(problem, Params())
    form = choose_form(problem, params, Options())._replace(dtype="float64")

    def residual(state):
        rng = np.random.default_rng(0)

        def positive(like):
            return jax.tree.map(lambda a: jnp.asarray(rng.uniform(0.1, 10, a.shape)), like)

        data = prepare(problem, params, form)
        program = lp.build(data, state.cuts, form._replace(cuts=state.cuts.row.shape[1]))
        program = program._replace(tie_break=positive(program.tie_break))
        v, y = start.from_admm(state, state.scale.size, data, program, form)
        system = kkt.System(program, positive(y), positive(v), jax.tree.map(jnp.ones_like, v))
        right = positive(v)
        x = kkt.substitute(system, kkt.factorise(system, kkt.workspace(program), form), right)
        return ravel_pytree(right)[0] - ravel_pytree(system.apply(x, form))[0]

    return jax.jit(residual)


@pytest.mark.parametrize(("layout", "cuts"), [("cpu", 8), ("cpu", 48), ("accelerator", 8)])
def test_each_layout_solves_the_system(solving, solution, layout, cuts, monkeypatch):
    """With fewer cuts than an hour has variables, and with more."""
    # On a CPU, seven hours then go in blocks of three, of which the last overlaps.
    monkeypatch.setattr(arrays, "CACHE_ELEMENTS", 1)
    monkeypatch.setattr(settings, "LEAST_BLOCK", 3)
    with arrays.layout(layout):
        assert abs(solving(with_pool(solution.state, cuts))).max() < 1e-6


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
