"""The time-decomposed ADMM of Fig. 2, one round at a time.

In a round the adversary renews each hour's cuts, the hours that have any are factorised, and the
hours and the master take `ROUND` steps in turn. Nothing in it leaves the device.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxwdar.model.arrays import (
    Array,
    Scalar,
    block_of,
    divide,
    map_in_blocks,
    map_where,
    per_block,
    select,
    take,
)
from jaxwdar.solver import settings
from jaxwdar.solver.admm import cuts, duality_gap, hourly, master, penalties, qp
from jaxwdar.solver.admm.context import Context
from jaxwdar.solver.admm.duality_gap import Evidence
from jaxwdar.solver.admm.hourly import Busy
from jaxwdar.solver.admm.penalties import Standing
from jaxwdar.solver.admm.state import Iterate, State, reordered
from jaxwdar.solver.data import Data, Form, Hours, over_hours
from jaxwdar.solver.setpoints import Setpoints, by_hour


def one_round(
    data: Data,
    state: State,
    workspace: qp.Woodbury,
    feasible: Array,
    form: Form,
    standing: Standing | None = None,
) -> tuple[State, qp.Woodbury, Evidence]:
    """`feasible` says whether the last round's violations were within the tolerance.

    With that round's `standing`, the penalties also follow `metric.pace`.
    """
    # Left to itself a GPU multiplies 32-bit matrices with 10 bits of precision.
    with jax.default_matmul_precision("highest"):
        state, risk = _separate(data, state, form)
        order, ends = _screen(state, form)
        pool, state = state.cuts, reordered(state, order)
        context = Context.build(data._replace(hours=take(data.hours, order)), state.scale, form)
        state, busy = _factorise(state, (pool, data.hours), order, Busy(ends, workspace), context)
        state = _iterate(state, busy, context)
        forces = duality_gap.cut_forces(state, busy, form)
        measured = duality_gap.measure(state, risk[order], forces, context)
        state = _restart(state, forces, feasible, standing, context)
        return reordered(state, jnp.argsort(order))._replace(cuts=pool), busy.factor, measured


def step(z: Iterate, busy: Busy, context: Context) -> Iterate:
    """One ADMM iteration: the multipliers move, then the hours and the master answer them."""
    network, form, steps = context.data.network, context.form, context.steps

    # (48), (49): the multipliers follow the residuals of the hours' rows and of the master's.
    hard = hourly.update_hard(z.x, z.yearly.capacity, z.hard, context.terms, form)
    moves, duals = context.per_unit(master.update_duals)(z.x.p, z.moves, z.yearly, z.duals, steps)
    ahead_hard, *ahead = jax.tree.map(
        lambda new, old: 2 * new - old, (hard, moves, duals), (z.hard, z.moves, z.duals)
    )

    # (41)-(43): every hour, at the master's prices.
    prices, on_excess = context.prices(*ahead)
    gradient, pull = hourly.hard_forces(ahead_hard, context.terms)
    gradient = gradient._replace(p=gradient.p + prices)
    x, risk = hourly.update_setpoints(z.x, z.risk, gradient, context.terms, busy, form)

    # (46), (47): every unit, at the hours' pull on its capacity.
    moves = moves._replace(excess=jnp.maximum(moves.excess - steps.moves.excess * on_excess, 0))
    on_yearly = context.per_unit(master.yearly_forces)(*ahead, pull, context.sunshine)
    yearly = master.update_yearly(z.yearly, on_yearly, steps.yearly, network, form)
    return Iterate(x, hard, risk, moves, yearly, duals)


def _separate(data: Data, state: State, form: Form) -> tuple[State, Float[Array, " hours"]]:
    """The adversary's turn: new cuts wherever a limit may be broken, and a bound on every risk."""
    (hours, network), z = data, state.z
    monitored, active = network.monitored(form), state.cut_multipliers() > 0

    def bound(inputs: tuple) -> Scalar:
        x, risk, hour = inputs
        rows = cuts.rows_under(x, hour, monitored, form)
        return cuts.quick_bound(rows, jnp.maximum(risk[0], 0), network)

    def separate(inputs: tuple) -> cuts.Finding:
        x, risk, hour, *pool = inputs
        return cuts.separate(cuts.rows_under(x, hour, monitored, form), risk, *pool, network, form)

    inputs = (by_hour(z.x), z.risk.x, hours)
    quick = map_in_blocks(bound, inputs, per_block(8 * len(monitored.steepest)))
    slots = jnp.broadcast_to(jnp.arange(form.cuts, dtype=jnp.int32)[None], active.shape)
    found = map_where(
        separate,
        (*inputs, state.cuts, state.cut_multipliers()),
        (quick > 0) | active.any(1),
        cuts.Finding(state.cuts, slots, jnp.minimum(z.risk.cuts, 0), quick),
        monitored.block(hours.samples.shape[1], form.cuts),
    )
    risk = jnp.where(hours.duration > 0, jnp.minimum(found.risk, quick), -1)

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
    rest = jnp.where((risk > 0) | active.any(1), 0, state.rest + 1)
    return state._replace(z=z, anchor=anchor, cuts=found.cuts, cut_penalty=penalty, rest=rest), risk


def _screen(state: State, form: Form) -> tuple[Int[Array, " hours"], Int[Array, " widths"]]:
    """The hours by how many cuts they need, and how many need at least each width."""
    widths = np.array(hourly.widths(form))
    needed = settings.SLACK_ROOM * (
        (state.z.risk.cuts > 0).sum(1) + settings.ASSURED_SHARE * form.cuts
    )
    level = (needed[:, None] > widths[None, :-1]).sum(1)
    level = jnp.where(state.rest < settings.IDLE_ROUNDS, level, -1)
    return jnp.argsort(-level), (level[:, None] >= np.arange(len(widths))[None]).sum(0)


def _factorise(
    state: State,
    unsorted: tuple[cuts.Cuts, Hours],
    order: Int[Array, " hours"],
    busy: Busy,
    context: Context,
) -> tuple[State, Busy]:
    """Factorise the busy hours. Their cuts and rows are large, and are fetched as needed."""
    network, form, z = context.data.network, context.form, state.z
    awake = (state.rest < settings.IDLE_ROUNDS)[:, None]
    # A slack cut adds nothing but inertia, so its penalty fades, but gently: a jump kicks.
    wanted = state.cut_penalty * jnp.where(
        z.risk.cuts > 0, settings.ACTIVE_GROWTH, settings.SLACK_DECAY
    )
    wanted = jnp.where(z.risk.cuts < 0, wanted + jnp.finfo(wanted.dtype).eps, wanted)
    multipliers, steps = state.cut_multipliers(), by_hour(context.terms.steps)
    strongest = (network.rows.p**2).max(0)

    def one_hour(held: cuts.Cuts, hour: Hours, wanted: Array, y: Array, steps: Setpoints) -> Any:
        return hourly.factorise(held, wanted, steps, hour, network, form, y, strongest)

    def factorise(start: Array, size: int, width: int) -> tuple[qp.Woodbury, Array]:
        held, hours = take(unsorted, block_of(order, start, size))
        held = jax.tree.map(lambda a: a[:, :width], held)
        # An hour that is screened out, but lies in a busy block, goes through `qp` with no cuts.
        held = held._replace(row=jnp.where(block_of(awake, start, size), held.row, -1))
        by_cut = (hourly.front(a, start, size, width) for a in (wanted, multipliers))
        factor = jax.vmap(one_hour)(held, hours, *by_cut, block_of(steps, start, size))
        return factor, jnp.where(held.row >= 0, factor.penalty, 0)

    factor, penalty = hourly.by_width(factorise, (busy.factor, 0 * wanted), busy, form)

    def rescaled(it: Iterate) -> Iterate:
        """The same multipliers under the new penalties."""
        w = it.risk.cuts
        w = jnp.where(w > 0, w * divide(state.cut_penalty, penalty), w)
        risk = it.risk._replace(cuts=w, floor=jnp.where(awake, it.risk.floor, 0))
        # A warm start from another approach may use what this one holds at zero.
        x = jax.tree.map(lambda x, step: jnp.where(step > 0, x, 0), it.x, context.terms.steps)
        return it._replace(x=x, risk=risk)

    state = state._replace(z=rescaled(z), anchor=rescaled(state.anchor), cut_penalty=penalty)
    return state, busy._replace(factor=factor)


def _iterate(state: State, busy: Busy, context: Context) -> State:
    """Reflected steps, each pulled toward the anchor (Halpern), which stops them circling."""

    def advance(k: Array, z: Iterate) -> Iterate:
        # The last step is a plain one, so that bounds and signs hold exactly after a round.
        last, dtype = k == settings.ROUND - 1, context.form.dtype
        pull = jnp.where(last, 0, settings.ANCHOR_PULL / (state.epoch + k + 2).astype(dtype))
        reflection = jnp.where(last, 1, settings.REFLECTION).astype(dtype)
        on_new, on_old = (1 - pull) * reflection, (1 - pull) * (1 - reflection)
        return jax.tree.map(
            lambda new, old, start: on_new * new + on_old * old + pull * start,
            step(z, busy, context),
            z,
            state.anchor,
        )

    steps = jnp.int32(settings.ROUND)
    z = jax.lax.fori_loop(jnp.int32(0), steps, advance, state.z)
    return state._replace(z=z, iteration=state.iteration + steps, epoch=state.epoch + steps)


def _restart(
    state: State,
    forces: duality_gap.CutForces,
    feasible: Array,
    standing: Standing | None,
    context: Context,
) -> State:
    """When the epoch is long enough, anchor here and rebalance the penalties."""
    z, anchor, penalty = state.z, state.anchor, context.terms.penalty
    moved = jax.tree.map(jnp.subtract, z, anchor)
    weight = settings.CAPACITY_WEIGHT
    capacity = moved.yearly.capacity[:, None, None]
    primal = ((moved.x.p**2 + moved.x.q**2 + weight / 3 * capacity**2) * penalty).sum()
    on_p, on_q, on_g = moved.hard.corners
    dual = (4 * (on_p**2 + on_q**2 + on_g**2 / weight) / penalty).sum()
    dual += (sum(y**2 for y in moved.hard.signs) / (settings.SIGN_SHARE * penalty)).sum()
    on_cuts = jnp.maximum(z.risk.cuts, 0) - jnp.maximum(anchor.risk.cuts, 0)
    primal, dual = over_hours((primal, dual + (on_cuts**2 * state.cut_penalty).sum()), context.form)
    dual += (moved.duals.budget**2 / context.steps.duals.budget).sum()
    primal += divide(moved.yearly.prices**2, context.steps.yearly.prices).sum()
    change = penalties.rebalance(jnp.sqrt(dual / primal), state.iteration, feasible)
    longest: Array = settings.LONGEST_EPOCH
    if standing is not None:
        change, longest = penalties.pace(change, state.iteration, standing)

    force = (forces.x.p[:, :2] ** 2 + forces.x.q[:, :2] ** 2).sum(1)
    force = divide(force, context.year.duration[None] ** 2)
    scale = penalties.adapt(
        state.scale, context.data.network, z.yearly.capacity, z.duals.budget[:, 0], force, change
    )
    due = state.epoch >= jnp.minimum(settings.RESTART_SHARE * state.iteration, longest)
    anchor, scale, epoch = select(
        due, (z, scale, 0 * state.epoch), (anchor, state.scale, state.epoch)
    )
    return state._replace(anchor=anchor, scale=scale, epoch=epoch)
