"""The end of an epoch: the next anchor, and penalties that balance the primal and the dual."""

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxwdar.model.arrays import Array, divide, select
from jaxwdar.solver import settings
from jaxwdar.solver.admm import penalties
from jaxwdar.solver.admm.context import Context
from jaxwdar.solver.admm.duality_gap import CutGradient
from jaxwdar.solver.admm.state import Iterate, State
from jaxwdar.solver.data import over_hours


def restart(
    state: State,
    of_cuts: CutGradient,
    feasible: Array,
    stubborn: Float[Array, " hours"],
    context: Context,
) -> State:
    """When the epoch is long enough, anchor anew and rebalance the penalties.

    An iterate that keeps its heading from one epoch to the next is drifting along a direction in
    which the problem is nearly flat. The anchor then goes ahead of it by up to the epoch's whole
    move, so that the speed builds up from epoch to epoch, as with Nesterov's momentum.
    """
    z = state.z
    moved = jax.tree.map(jnp.subtract, z, state.anchor)
    heading = jax.tree.map(lambda own, last: own + state.lead * last, moved, state.heading)
    # The cuts change slots, and their multipliers follow the set-points within a few steps.
    heading = heading.with_cut_state(state.heading.risk.cuts)
    cosine = _cosine(heading, state.heading, context)

    longest = jnp.where(
        cosine > settings.DRIFT_COSINE,
        settings.DRIFT_EPOCH * jnp.sqrt(state.patience),
        settings.LONGEST_EPOCH * state.patience,
    )
    due = state.epoch >= jnp.minimum(settings.RESTART_SHARE * state.iteration, longest)
    gradient = (of_cuts.x.p[:, :2] ** 2 + of_cuts.x.q[:, :2] ** 2).sum(1)
    scale = penalties.adapt(
        state.scale,
        context.data.network,
        z.yearly.capacity,
        z.duals.budget[:, 0],
        divide(gradient, context.year.duration[None] ** 2),
        penalties.rebalance(_balance(state, moved, context), feasible),
        stubborn,
    )
    state = state._replace(scale=select(due, scale, state.scale))
    lead = due * jnp.maximum(cosine, 0) ** 4
    anchor = jax.tree.map(lambda here, ahead: here + lead * ahead, z, heading)
    # Once the iterate is feasible, much of the duality gap is the anchor's own pull.
    due |= feasible & (state.patience == 1)
    old = (state.anchor, state.heading, state.lead, state.epoch)
    anchor, heading, lead, epoch = select(due, (anchor, heading, lead, 0 * state.epoch), old)
    return state._replace(anchor=anchor, heading=heading, lead=lead, epoch=epoch)


def _cosine(first: Iterate, second: Iterate, context: Context) -> Array:
    """Between two moves of the real power, the capacities and the budgets' multipliers.

    Reactive power costs nothing, so its wandering says nothing of the way to the optimum.
    """
    penalty = context.terms.penalty
    on_power = jnp.stack([first.x.p * second.x.p, first.x.p**2, second.x.p**2])
    on_power, total = over_hours(
        ((on_power * penalty[None]).sum((1, 2, 3)), penalty.sum((1, 2))), context.form
    )
    weights = (settings.CAPACITY_WEIGHT * total, 1 / context.steps.duals.budget.ravel())
    yearly = jnp.stack([jnp.append(it.yearly.capacity, it.duals.budget) for it in (first, second)])
    gram = (yearly * jnp.concatenate(weights)[None]) @ yearly.T
    lengths = jnp.sqrt(on_power[1:] + jnp.diagonal(gram))
    return divide(on_power[0] + gram[0, 1], lengths.prod())


def _balance(state: State, moved: Iterate, context: Context) -> Array:
    """How far the multipliers have `moved` from the anchor, over how far the variables have."""
    penalty, weight = context.terms.penalty, settings.CAPACITY_WEIGHT
    capacity = moved.yearly.capacity[:, None, None]
    primal = ((moved.x.p**2 + moved.x.q**2 + weight / 3 * capacity**2) * penalty).sum()
    on_p, on_q, on_g = moved.hard.corners
    dual = (4 * (on_p**2 + on_q**2 + on_g**2 / weight) / penalty).sum()
    dual += (sum(y**2 for y in moved.hard.signs) / penalty).sum()
    on_cuts = jnp.maximum(state.z.risk.cuts, 0) - jnp.maximum(state.anchor.risk.cuts, 0)
    primal, dual = over_hours((primal, dual + (on_cuts**2 * state.cut_penalty).sum()), context.form)
    dual += (moved.duals.budget**2 / context.steps.duals.budget).sum()
    primal += divide(moved.yearly.prices**2, context.steps.yearly.prices).sum()
    return jnp.sqrt(dual / primal)
