"""The optimum by interior-point steps, as a state of the ADMM and with a dual bound."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from jaxwdar.model import tracing
from jaxwdar.model.arrays import Array
from jaxwdar.model.params import Params
from jaxwdar.model.problem import Problem
from jaxwdar.solver import memory
from jaxwdar.solver.admm import duality_gap
from jaxwdar.solver.admm import state as states
from jaxwdar.solver.admm.context import Context
from jaxwdar.solver.admm.duality_gap import CutGradient
from jaxwdar.solver.admm.state import State
from jaxwdar.solver.compiling import Compiled
from jaxwdar.solver.data import Form, cast, for_iterating, prepare, vector_multiple, vertex_cuts
from jaxwdar.solver.implicit import centring, settings, start
from jaxwdar.solver.implicit import program as lp
from jaxwdar.solver.implicit.centring import CentralPoint, StoppingRule


def exact_form(problem: Problem, form: Form) -> Form:
    """The form of the exact way: one device, 64 bits, and room for the cuts of any vertex."""
    cuts = vector_multiple(settings.LARGER_POOL * vertex_cuts(problem, form.approach, form.terms))
    return form._replace(cuts=max(form.cuts, cuts), devices=1, dtype="float64")


def variables(problem: Problem) -> int:
    """Those that an hour's cuts join."""
    return 6 * problem.n_units + problem.n_samples + 1


def is_possible(problem: Problem, form: Form) -> bool:
    """Whether the exact way covers this model, and fits in memory."""
    needed = memory.needed_for_derivative(problem, exact_form(problem, form))
    return lp.can_be_written(form) and needed < memory.available()


def is_affordable(problem: Problem, form: Form, tolerance: float) -> bool:
    """Whether it is also brief. Whoever asks for a tighter `tolerance` will wait longer."""
    form = exact_form(problem, form)
    work = form.hours * form.cuts * variables(problem) ** 2
    brief = work * min(tolerance, 1) ** 2 <= settings.SMALL_WORK
    return brief and is_possible(problem, form)


def _centre(
    problem: Problem, params: Params, state: State, rule: StoppingRule, form: Form, exact: bool
) -> CentralPoint:
    @tracing.in_turn
    def one(problem: Problem, params: Params, state: State, rule: StoppingRule) -> CentralPoint:
        data = prepare(problem, params, form)
        data = for_iterating(data, form) if exact else data
        return centring.centre(data, states.resized(state, form.cuts), rule, form, exact)

    return one(problem, params, state, rule)


@Compiled
def exactly(
    problem: Problem, params: Params, state: State, rule: StoppingRule, form: Form
) -> CentralPoint:
    """The central point, by the exact way if that arrives. `form` is an `exact_form`."""
    return _centre(problem, params, state, rule, form, True)


@Compiled
def locally(
    problem: Problem, params: Params, state: State, rule: StoppingRule, form: Form
) -> CentralPoint:
    """The central point, by the local way."""
    return _centre(problem, params, state, rule, form, False)


class Optimum(NamedTuple):
    """The optimum with the least sum of squares of curtailment and reactive power."""

    state: State
    capacity: Float[Array, ""]
    energy: Float[Array, ""]
    bound: Float[Array, ""]  # on the energy of any feasible policy with capacities near these
    cuts: Int[Array, ""]  # the slots that an hour needs to hold all its multipliers


def finished(
    problem: Problem, params: Params, state: State, risk: float, form: Form, room: int = 1
) -> Optimum | None:
    """The optimum, unless the steps do not arrive.

    No hour has more than this `risk` there. `room` multiplies the size of the pool of cuts.
    """
    form = exact_form(problem, form)
    form = form._replace(cuts=room * form.cuts)
    point = exactly(problem, params, state, _rule(risk), form)
    if not point.converged:
        return None
    found = _optimum(problem, params, point, state, form)
    if found.cuts > state.cut_penalty.shape[1]:
        return _optimum(problem, params, point, states.resized(state, form.cuts), form)
    return found


def programs(
    problem: Problem, params: Params, state: State, form: Form
) -> Iterator[jax.stages.Lowered]:
    """What `finished` will call, given the shapes of a `state` on one device."""
    form = exact_form(problem, form)
    yield (centred := exactly.lower(problem, params, state, _rule(0.0), form))
    yield _optimum.lower(problem, params, centred.out_info, state, form)


def _rule(risk: float) -> StoppingRule:
    return StoppingRule.of(settings.FINAL_SMOOTHING, risk, settings.EXACT_STEPS)


@partial(Compiled, brief=True)
def _optimum(
    problem: Problem, params: Params, point: CentralPoint, state: State, form: Form
) -> Optimum:
    """The point as a `state` like this one, with the ADMM's own dual bound."""
    data, at = prepare(problem, params, form), point.at
    exact = start.to_admm(at, point.cuts, point.scales, state, data, form)
    program, y = lp.build(data, point.cuts, form), at.multipliers.cuts * (point.cuts.row >= 0)
    only_cuts = jax.tree.map(jnp.zeros_like, at.multipliers)._replace(cuts=y)
    by_cuts = lp.transposed(only_cuts, at.v, program, form)
    of_cuts = CutGradient(by_cuts.setpoints, by_cuts.risk, (y * program.cut_constant).sum())
    context = Context.build(data, exact.scale, jnp.ones(form.hours, bool), form)
    bound = duality_gap.dual_bounds(exact, of_cuts, context)[0]

    # A limit that holds back only the tie-break has no price in the model.
    priced = y * point.scales.slack.cuts / point.scales.energy.cuts > settings.LEAST_PRICE
    z = exact.z.with_cut_state(jnp.where(priced, exact.z.risk.cuts, -at.slack.cuts))
    idle_for = jnp.where(priced.any(1), 0, state.idle_for)
    exact = exact.restarted(z)._replace(cut_penalty=priced * exact.cut_penalty, idle_for=idle_for)
    like = state.cut_penalty
    needed = jnp.where(priced, jnp.arange(form.cuts)[None], 0).max() + 1
    state = cast(states.with_pool(exact, like.shape[1]), like.dtype)
    return Optimum(state, at.v.shared[:, 0].sum(), point.energy, bound, needed)
