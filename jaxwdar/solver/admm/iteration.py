"""The time-decomposed ADMM of Fig. 2, one round at a time.

In a round the adversary renews each hour's cuts, the hours that have any are factorised, and the
hours and the master take `ROUND` steps in turn. Nothing in it leaves the device.
"""

from functools import partial

import jax
import jax.numpy as jnp

from jaxwdar.model.arrays import Array, block_of, divide, fill_blocks, map_in_blocks, select
from jaxwdar.solver import settings
from jaxwdar.solver.admm import cuts, duality_gap, hourly, master, penalties, qp
from jaxwdar.solver.admm.context import Context
from jaxwdar.solver.admm.duality_gap import Evidence
from jaxwdar.solver.admm.hourly import Busy
from jaxwdar.solver.admm.penalties import Standing
from jaxwdar.solver.admm.state import Iterate, State, reordered
from jaxwdar.solver.data import Data, Form, over_hours
from jaxwdar.solver.setpoints import by_hour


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
        state, found = _search(data, state, form)
        order, place, count = _screen(state)
        state = reordered(state, order)
        hours, found = jax.tree.map(lambda a: a[order], (data.hours, found))
        context = Context.build(data._replace(hours=hours), state.scale, form)
        state, busy = _factorise(state, found.fresh, count, workspace, context)
        state = _iterate(state, busy, context)
        forces = duality_gap.cut_forces(state, busy)
        measured = duality_gap.measure(state, found.risk, found.crowded, forces, context)
        state = _restart(state, forces, feasible, standing, context)
        return reordered(state, place), busy.factor, measured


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
    x, risk = hourly.update_setpoints(z.x, z.risk, gradient, context.terms, busy)

    # (46), (47): every unit, at the hours' pull on its capacity.
    moves = moves._replace(excess=jnp.maximum(moves.excess - steps.moves.excess * on_excess, 0))
    on_yearly = context.per_unit(master.yearly_forces)(*ahead, pull, context.sunshine)
    yearly = master.update_yearly(z.yearly, on_yearly, steps.yearly, network, form)
    return Iterate(x, hard, risk, moves, yearly, duals)


def _search(data: Data, state: State, form: Form) -> tuple[State, cuts.Finding]:
    """The adversary's turn, over every row of every hour."""
    (hours, network), z = data, state.z
    separate = partial(cuts.separate, network=network, form=form)
    found = map_in_blocks(
        lambda hour: separate(*hour),
        (by_hour(z.x), z.risk.x, state.cuts, z.risk.cuts, hours),
        cuts.search_block(data),
    )
    matters = found.violated | (z.risk.cuts > 0).any(1)
    rest = jnp.where(matters, 0, state.rest + 1)
    # A new cut starts with no multiplier, a sleeping hour has not been following its slacks, and
    # those of a warm start belong to another problem.
    unknown = found.fresh | (jnp.maximum(rest, state.rest) >= settings.WAKEFUL_ROUNDS)[:, None]
    unknown |= (state.iteration == 0) & (z.risk.cuts <= 0)
    z, anchor = (
        it._replace(risk=it.risk._replace(cuts=jnp.where(unknown, found.slack, it.risk.cuts)))
        for it in (z, state.anchor)
    )
    return state._replace(z=z, anchor=anchor, cuts=found.cuts, rest=rest), found


def _screen(state: State) -> tuple[Array, Array, Array]:
    """An order with the hours awake first, its inverse, and their number."""
    awake = state.rest < settings.WAKEFUL_ROUNDS
    before = jnp.cumsum(awake, dtype=jnp.int32) - awake
    count, index = awake.sum(dtype=jnp.int32), jnp.arange(len(awake), dtype=jnp.int32)
    place = jnp.where(awake, before, count + index - before)
    return jnp.zeros_like(index).at[place].set(index, unique_indices=True), place, count


def _factorise(
    state: State, fresh: Array, count: Array, workspace: qp.Woodbury, context: Context
) -> tuple[State, Busy]:
    (hours, network), z = context.data, state.z
    awake = (state.rest < settings.WAKEFUL_ROUNDS)[:, None]
    # An hour that sleeps in the last block of those awake goes through `qp` with no cuts.
    held = state.cuts._replace(row=jnp.where(awake, state.cuts.row, -1))
    # A slack cut adds nothing but inertia, so its penalty fades, but gently: a jump kicks.
    trend = jnp.where(z.risk.cuts > 0, settings.ACTIVE_GROWTH, settings.SLACK_DECAY)
    inputs = (
        held,
        jnp.where(fresh, 0, trend * state.cut_penalty),
        by_hour(context.terms.steps),
        hours,
    )
    block, prices = hourly.qp_block(workspace), state.cut_multipliers()
    factorise = jax.vmap(partial(hourly.factorise, network=network, form=context.form))
    factor = fill_blocks(
        lambda at: factorise(*block_of(inputs, at, block), prices=block_of(prices, at, block)),
        workspace,
        block,
        count,
    )

    def rescaled(it: Iterate) -> Iterate:
        """The same multipliers under the new penalties."""
        w = it.risk.cuts
        w = jnp.where(w > 0, w * state.cut_penalty / factor.penalty, w)
        w = jnp.where(awake, w, 0)
        risk = it.risk._replace(cuts=w, floor=jnp.where(awake, it.risk.floor, 0))
        # A warm start from another approach may use what this one holds at zero.
        x = jax.tree.map(lambda x, step: jnp.where(step > 0, x, 0), it.x, context.terms.steps)
        return it._replace(x=x, risk=risk)

    state = state._replace(
        z=rescaled(z),
        anchor=rescaled(state.anchor),
        cut_penalty=jnp.where(awake, factor.penalty, 0),
    )
    return state, Busy(count, factor)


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
