"""The time-decomposed ADMM of Fig. 2, one cut iteration (a "round") at a time.

In each, the adversary renews the hours' cuts, the hours that have any are factorised, and the hours
and the master take `ROUND` steps in turn.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxwdar.model import tracing
from jaxwdar.model.arrays import (
    Array,
    Scalar,
    divide,
    map_in_blocks,
    map_where,
    per_block,
    select,
    stored,
)
from jaxwdar.solver import qp, settings
from jaxwdar.solver.admm import cuts, duality_gap, hourly, master, penalties, restart
from jaxwdar.solver.admm.context import Context
from jaxwdar.solver.admm.duality_gap import Residuals
from jaxwdar.solver.admm.hourly import Factorised
from jaxwdar.solver.admm.state import Iterate, State
from jaxwdar.solver.admm.support_l1 import Support
from jaxwdar.solver.admm.year import each_unit
from jaxwdar.solver.data import Data, Form, Hours, over_hours
from jaxwdar.solver.setpoints import Setpoints, by_hour, over_corners


def one_round(
    data: Data,
    state: State,
    workspace: qp.Woodbury,
    feasible: Array,
    form: Form,
    aim: Scalar = 0.0,
) -> tuple[State, qp.Woodbury, Residuals]:
    """`feasible` says whether the last round's violations were within the tolerance.

    `aim` is the risk that an hour may keep.
    """
    # Left to itself a GPU multiplies 32-bit matrices with 10 bits of precision.
    with jax.default_matmul_precision("highest"):
        state, risk = _separate(data, state, form)
        counted = state.screened_in | (_brightest(data.hours) > 1)
        context = Context.build(data, state.scale, counted, form)
        state = _at_rest(state, False, context)
        state, factorised = _factorise(state, _screen(data, state, workspace, form), context)
        state = _iterate(state, factorised, context)
        of_cuts = duality_gap.cut_gradient(state, factorised, form)
        measured = duality_gap.measure(state, risk, of_cuts, aim, context)
        stubborn = penalties.stubbornness(risk, state.cut_multipliers().sum(1), aim, form)
        state = restart.restart(state, of_cuts, feasible, stubborn, context)
        return _at_rest(state, True, context), factorised.factor, measured


def step(z: Iterate, factorised: Factorised, context: Context) -> Iterate:
    """One ADMM iteration: the multipliers move, then the hours and the master answer them."""
    network, form, steps = context.data.network, context.form, context.steps

    # (48), (49): the multipliers follow the residuals of the hours' rows and of the master's.
    def follow() -> tuple[hourly.Hard, Support, Array]:
        hard = hourly.update_hard(z.x, z.yearly.capacity, z.hard, context.terms, form)
        support, radii = context.per_unit(master.update_support)(
            z.x.p, z.support, z.yearly, z.duals.radii, steps
        )
        return hard, support, radii

    before = (z.hard, z.support, z.duals.radii)
    hard, support, radii = stored(follow, before, context.terms.penalty[0, 0, 0])
    ahead_hard, ahead_support = _reflected((hard, support), (z.hard, z.support))
    on_capacity = hourly.hard_gradient(ahead_hard, context.terms)[1]
    # All that crosses between the devices in a step, at once.
    losses, sums = over_hours(
        (
            context.per_unit(master.budget_sums)(z.x.p, z.support, z.yearly),
            context.per_unit(master.yearly_sums)(ahead_support, on_capacity),
        ),
        form,
    )
    budget = context.per_unit(master.update_duals)(losses, z.yearly, z.duals.budget, steps)
    duals = master.Duals(budget, radii)
    ahead = _reflected(duals, z.duals)

    # (41)-(43): every hour, at the master's multipliers.
    def gradient() -> Setpoints:
        # Reflected again: those above would have to be written to memory to enter `stored`.
        on_hard, on_support = _reflected((hard, support), (z.hard, z.support))
        own = hourly.hard_gradient(on_hard, context.terms)[0]
        return own._replace(p=own.p + context.master_gradient(on_support, ahead)[0])

    on_excess = context.master_gradient(ahead_support, ahead)[1]
    x, risk = hourly.update_setpoints(z.x, z.risk, gradient, context.terms, factorised, form)

    # (46), (47): every unit, at the hours' gradient on its capacity.
    support = support._replace(
        excess=jnp.maximum(support.excess - steps.support.excess * on_excess, 0)
    )
    on_yearly = context.per_unit(master.yearly_gradient)(sums, ahead, context.sunshine)
    yearly = master.update_yearly(z.yearly, on_yearly, steps.yearly, network, form)
    return Iterate(x, hard, risk, support, yearly, duals)


def _reflected(new: Any, old: Any) -> Any:
    return jax.tree.map(lambda new, old: 2 * new - old, new, old)


def _separate(data: Data, state: State, form: Form) -> tuple[State, Float[Array, " hours"]]:
    """The adversary's turn: new cuts wherever a limit may be broken, and a bound on every risk."""
    (hours, network), z = data, state.z
    monitored, active = network.monitored(form), state.cut_multipliers() > 0
    counts = hours.duration > 0
    in_use = (active.any(1) | _curtailing(state, hours)) & counts

    def bound(inputs: tuple) -> Scalar:
        x, risk, hour = inputs
        rows = cuts.rows_under(x, hour, monitored, form)
        return cuts.quick_bound(rows, jnp.maximum(risk[0], 0), network)

    def separate(inputs: tuple) -> cuts.Finding:
        x, risk, hour, pool, multipliers = inputs
        rows = cuts.rows_under(x, hour, monitored, form)
        return cuts.separate(rows, risk, pool, multipliers, network, form)

    inputs = (by_hour(z.x), z.risk.x, hours)
    quick = map_in_blocks(bound, inputs, per_block(8 * len(monitored.steepest)))
    slots = jnp.broadcast_to(jnp.arange(form.cuts, dtype=jnp.int32)[None], active.shape)
    found = map_where(
        separate,
        (*inputs, state.cuts, state.cut_multipliers()),
        # Every hour that will be in the QP must know its cuts' slacks.
        ((quick > 0) & counts) | in_use | state.screened_in,
        cuts.Finding(state.cuts, slots, jnp.minimum(z.risk.cuts, 0), quick),
        monitored.block(hours.samples.shape[1], form.cuts),
    )
    risk = jnp.where(counts, jnp.minimum(found.risk, quick), -1)

    def moved(array: Array) -> Array:
        return jnp.take_along_axis(array, found.source, 1, mode="fill", fill_value=0)

    # A cut that was not in the QP has no multiplier, and has not been following its slack. The
    # slacks of a warm start belong to another problem.
    penalty = moved(state.cut_penalty)
    unknown = (penalty == 0) | ((state.iteration == 0) & (moved(z.risk.cuts) <= 0))
    z, anchor = (
        it.with_cut_state(jnp.where(unknown, found.slack, moved(it.risk.cuts)))
        for it in (z, state.anchor)
    )
    idle_for = jnp.where((risk > 0) | in_use, 0, state.idle_for + 1)
    return state._replace(
        z=z, anchor=anchor, cuts=found.cuts, cut_penalty=penalty, idle_for=idle_for
    ), risk


def _screen(data: Data, state: State, workspace: qp.Woodbury, form: Form) -> Factorised:
    """The hours by how many cuts they need, with room for their factors."""
    widths = np.array(hourly.widths(form))
    # No cut can become active until the QP has one for every sample in the CVaR's tail.
    tail = (form.approach != "robust") * data.network.beta * data.hours.samples.shape[1]
    active = jnp.maximum((state.z.risk.cuts > 0).sum(1), tail)
    needed = settings.SLACK_ROOM * (active + settings.ASSURED_SHARE * form.cuts)
    level = (needed[:, None] > widths[None, :-1]).sum(1)
    level = jnp.where(state.screened_in, level, -1)
    ends = (level[:, None] >= np.arange(len(widths))[None]).sum(0)
    order = jnp.argsort(-level)
    return Factorised(ends, workspace, order, jnp.argsort(order))


def _curtailing(state: State, hours: Hours) -> Bool[Array, " hours"]:
    """The hours in which a unit curtails.

    Where the worst case puts no weight on a corner, only the budget would end that. The test is
    coarse at first, since hours that keep entering and leaving the budget upset the iteration.
    """
    # Curtailment is greatest at the brightest sun and the lowest load.
    p, capacity = state.z.x.p, state.z.yearly.capacity
    most = capacity[:, None] * _brightest(hours)[None] - (p[:, 0] + p[:, 1] - p[:, 2])
    least = settings.LEAST_SCALE / state.patience**2
    return (most > least * state.scale.size[:, None]).any(0)


def _brightest(hours: Hours) -> Float[Array, " hours"]:
    return hours.centre[:, 0] + hours.half[:, 0]


def _at_rest(state: State, with_budget: bool, context: Context) -> State:
    """Give the hours that the budget leaves out their exact solution, which curtails nothing.

    The multipliers of `cur ≥ 0` then balance the objective's gradient, and the budget's too if
    `with_budget`. Between cut iterations they are those of the whole model, so an hour that enters
    or leaves the budget gets no kick.
    """
    year, resting = context.year, context.year.counted[None, None] == 0

    def exact(it: Iterate) -> Iterate:
        gain = each_unit(master.output_gain, year)(it.support)
        if with_budget:
            gain += each_unit(master.curtailment_cost, year)(it.support, it.duals)
        on_p = over_corners(gain)
        hard = jax.tree.map(jnp.zeros_like, it.hard)
        hard = hard._replace(corners=(on_p, hard.corners[1], -context.terms.output * on_p))
        p = it.yearly.capacity[:, None, None] * year.sun[None]
        p, hard = select(resting, (p, hard), (it.x.p, it.hard))
        return it._replace(x=it.x._replace(p=p), hard=hard)

    return state._replace(z=exact(state.z), anchor=exact(state.anchor))


def _factorise(state: State, factorised: Factorised, context: Context) -> tuple[State, Factorised]:
    """Factorise the hours with cuts."""
    (hours, network), form, z = context.data, context.form, state.z
    # A slack cut adds nothing but inertia, so its penalty fades, but gently: a jump kicks.
    wanted = state.cut_penalty * jnp.where(
        z.risk.cuts > 0, settings.STIFFENING, 1 / settings.STIFFENING
    )
    wanted = jnp.where(z.risk.cuts < 0, wanted + jnp.finfo(wanted.dtype).eps, wanted)
    multipliers, steps = state.cut_multipliers(), by_hour(context.terms.steps)
    strongest = (network.rows.p**2).max(0)

    def one_hour(held: cuts.Cuts, hour: Hours, wanted: Array, y: Array, steps: Setpoints) -> Any:
        return hourly.factorise(held, wanted, steps, hour, network, form, y, strongest)

    def factorise(start: Int[Array, ""], size: int, width: int) -> tuple[qp.Woodbury, Array]:
        by_cut = factorised.hours((state.cuts, wanted, multipliers), start, size)
        held, rho, y = jax.tree.map(lambda a: a[:, :width], by_cut)
        hour, step = factorised.hours((hours, steps), start, size)
        factor = hourly.packed(jax.vmap(one_hour)(held, hour, rho, y, step))
        return factor, jnp.where(held.row >= 0, factor.penalty, 0)

    none = jnp.zeros_like(wanted)
    factor, penalty = hourly.by_width(factorise, (factorised.factor, none), factorised, form)
    penalty = factorised.in_time(penalty, none)

    # With no cuts, λ and s have next to no metric, and their multipliers are on another scale.
    continuing = state.screened_in[:, None] & (state.cut_penalty > 0).any(1, keepdims=True)

    def rescaled(it: Iterate) -> Iterate:
        """The same multipliers under the new penalties."""
        w = it.risk.cuts
        w = jnp.where(w > 0, w * divide(state.cut_penalty, penalty), w)
        risk = it.risk._replace(cuts=w, floor=jnp.where(continuing, it.risk.floor, 0))
        # A warm start from another approach may use what this one holds at zero.
        x = jax.tree.map(lambda x, step: jnp.where(step > 0, x, 0), it.x, context.terms.steps)
        return it._replace(x=x, risk=risk)

    state = state._replace(z=rescaled(z), anchor=rescaled(state.anchor), cut_penalty=penalty)
    return state, factorised._replace(factor=factor)


def _iterate(state: State, factorised: Factorised, context: Context) -> State:
    """Reflected steps, each pulled toward the anchor (Halpern), which stops them circling."""
    weight = jnp.minimum(settings.ANCHOR_WEIGHT * state.patience ** (1 - state.lead), 1)

    def advance(k: Int[Array, ""], z: Iterate) -> Iterate:
        # The last step is a plain one, so that bounds and signs hold exactly after a round.
        last, dtype = k == settings.ROUND - 1, context.form.dtype
        anchored = jnp.where(last, 0, weight / (state.epoch + k + 2).astype(dtype))
        reflection = jnp.where(last, 1, settings.REFLECTION).astype(dtype)
        on_new, on_old = (1 - anchored) * reflection, (1 - anchored) * (1 - reflection)
        return jax.tree.map(
            lambda new, old, start: on_new * new + on_old * old + anchored * start,
            step(z, factorised, context),
            z,
            state.anchor,
        )

    steps = jnp.int32(settings.ROUND)
    z = tracing.fori_loop(jnp.int32(0), steps, advance, state.z)
    return state._replace(z=z, iteration=state.iteration + steps, epoch=state.epoch + steps)
