"""The optimal policy with the least reactive power.

Reactive power costs nothing in the model, so the ADMM ends at any of many equally good policies.
The objective settles the capacities and the curtailment. With those held, each hour is a small
strictly convex QP in its reactive power and its risk variables, which an interior-point method
solves while the adversary adds cuts. Neither the energy nor a budget can change, and an hour keeps
the ADMM's answer unless the new one is within its limits.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from jaxwdar.model import tracing
from jaxwdar.model.arrays import Array, Scalar, divide, map_in_blocks, on_accelerator, select
from jaxwdar.model.audit import LIMITS, SMALLEST_UNIT
from jaxwdar.model.hours import Hours, Monitored
from jaxwdar.solver.admm import cuts, inverter
from jaxwdar.solver.admm.state import State
from jaxwdar.solver.data import Common, Data, Form, cast, own, vector_multiple
from jaxwdar.solver.implicit import hourly_qp, settings
from jaxwdar.solver.implicit.hourly_qp import UNIT_ROWS, Interior, Quadratic
from jaxwdar.solver.setpoints import CORNERS, Setpoints, by_hour


class Shared(NamedTuple):
    """What every hour's QP needs."""

    capacity: Float[Array, " units"]
    power_scale: Float[Array, ""]  # the QP's unit of power: the mean capacity
    row_scale: Float[Array, ""]  # and of a limit row: the most that such powers can move one
    network: Common
    monitored: Monitored
    tolerance: Scalar


class Answer(NamedTuple):
    """An hour's reactive power, and the λ and s that go with it."""

    q: Float[Array, "*hours 3 units"]
    risk: Float[Array, "*hours samples+1"]


class Search(NamedTuple):
    """What an hour carries from one cut iteration to the next."""

    point: Interior
    cuts: cuts.Cuts
    origin: Int[Array, " cuts"]  # each cut's slot in the ADMM's pool; past the end if new
    best: Answer
    allowed: Float[Array, ""]  # the violation that the cuts aim at
    moved: Float[Array, ""]  # by the last cut iteration, over the mean capacity
    turn: Int[Array, ""]
    done: Bool[Array, ""]


def least_reactive(
    data: Data, state: State, x: Setpoints, tolerance: Scalar, form: Form
) -> tuple[Setpoints, State]:
    """Set-points with the same real power, and the least sum of squares of reactive power.

    Args:
        data: The problem, as the iteration sees it.
        state: The ADMM's, whose cuts start the search.
        x: Set-points within the hard constraints, kW and kvar.
        tolerance: Scales the accuracy, and the violation that an hour may keep.
        form: What is fixed at compile time.

    Returns:
        The set-points, and the state moved to them. It keeps its active cuts and their multipliers,
        and gains the cuts that now bind, which the derivative and a warm start need.
    """
    hours, network = data
    x, capacity = cast((x, network.allowed(state.z.yearly.capacity)), jnp.float64)
    power = jnp.where(capacity.any(), capacity.mean(), 1)
    row = power * jnp.sqrt((network.rows.q**2).sum(1)).max()
    shared = Shared(
        capacity, power, jnp.where(row > 0, row, 1), network, network.monitored(form), tolerance
    )

    # A CPU factorises one matrix at a time in any case, and then each hour stops in its own time.
    z, samples = state.z, hours.samples.shape[1]
    block = shared.monitored.block(samples, 2 * form.cuts) if on_accelerator() else 1
    solve = partial(_one_hour, shared=shared, form=form)
    inputs = (by_hour(x), z.risk.x, state.cuts, state.cut_multipliers() > 0, hours)
    with jax.default_matmul_precision("highest"):
        best, pool, origin = map_in_blocks(lambda hour: solve(*hour), inputs, block)
    take = jax.vmap(_from_slots)
    x = x._replace(q=best.q.T)
    risk = z.risk._replace(x=cast(best.risk, form.dtype), cuts=take(z.risk.cuts, origin))
    z = z._replace(x=z.x._replace(q=cast(x.q, form.dtype)), risk=risk)
    state = state.restarted(z)._replace(cuts=pool, cut_penalty=take(state.cut_penalty, origin))
    return cast(x, form.dtype), state


def _one_hour(
    x: Setpoints,
    risk: Float[Array, " samples+1"],
    pool: cuts.Cuts,
    priced: Bool[Array, " cuts"],
    hour: Hours,
    shared: Shared,
    form: Form,
) -> tuple[Answer, cuts.Cuts, Int[Array, " cuts"]]:
    """The hour's answer, its cuts and their origins. Those `priced` by the ADMM are all kept."""
    # They may fill the pool, so the search has a larger one.
    slots, form = form.cuts, form._replace(cuts=vector_multiple(settings.LARGER_POOL * form.cuts))
    origin = jnp.arange(form.cuts, dtype=jnp.int32)
    first = Answer(x.q, cast(risk, jnp.float64))
    variables = x.q[: form.terms].ravel() / shared.power_scale, first.risk / shared.row_scale
    unknown = jnp.zeros(len(UNIT_ROWS) * len(shared.capacity) + len(risk) + form.cuts)
    start = Search(
        point=Interior(jnp.concatenate(variables), unknown, unknown),
        cuts=jax.tree.map(lambda a, new: _from_slots(a, origin, new), pool, cuts.EMPTY_SLOT),
        origin=origin,
        best=first,
        allowed=jnp.float64(0),
        moved=jnp.float64(jnp.inf),
        turn=jnp.int32(0),
        done=~jnp.any(x.q),
    )
    iterate = partial(_iterate, p=x.p, priced=priced, hour=hour, shared=shared, form=form)
    last = tracing.while_loop(lambda now: ~now.done, iterate, start)
    kept = jnp.argsort(~_from_slots(priced, last.origin), stable=True)[:slots]
    return last.best, jax.tree.map(lambda a: a[kept], last.cuts), last.origin[kept]


def _from_slots(by_slot: Array, source: Array, new: int = 0) -> jax.Array:
    return jnp.asarray(by_slot).at[source].get(mode="fill", fill_value=new)


def _iterate(
    now: Search,
    p: Float[Array, "3 units"],
    priced: Bool[Array, " cuts"],
    hour: Hours,
    shared: Shared,
    form: Form,
) -> Search:
    """One hour's cut iteration. It judges the last trial, adds cuts, and makes the next trial."""
    capacity, power, row, network, monitored, tolerance = shared
    units, limit = len(capacity), LIMITS["network"] * tolerance
    (variables, slack, y), turn = now.point, now.turn
    on_q, others = form.terms * units, len(y) - form.cuts
    output = jnp.clip(divide(CORNERS @ p, capacity[None]), 0, 1)
    room = capacity[None] * inverter.reactive_room(output, form.inscribed)

    q = jnp.pad(variables[:on_q].reshape(-1, units), [(0, 3 - form.terms), (0, 0)])
    trial = Answer(_within_room(power * q, room), row * jnp.maximum(variables[on_q:], 0))
    # The ADMM's cuts count as active, which keeps them, but with no weight: they may be slack now.
    active = jnp.maximum(y - slack, 0)[others:]
    active += jnp.finfo(active.dtype).eps * _from_slots(priced, now.origin)
    x, risk, active = cast((Setpoints(p, trial.q), trial.risk, active), form.dtype)
    rows = cuts.rows_under(x, hour, monitored, form)
    # The adversary takes what the held cuts are off by for noise, so it is told of the allowance.
    rows.unloaded -= cast(now.allowed, form.dtype)
    found = cuts.separate(rows, risk, now.cuts, active, network, form)
    found = found._replace(risk=found.risk + now.allowed)

    # An hour that curtails can do no better than the ADMM did, and has no interior there.
    kept = jnp.where(priced.any(), jnp.maximum(found.risk, 0), 0)
    allowed = jnp.minimum(kept + settings.ALLOWED_RISK * limit, settings.MOST_ALLOWED_RISK * limit)
    allowed = jnp.where(turn == 0, allowed, now.allowed)
    # A vectorised maximum may drop a NaN, so the risk alone would not show one.
    safe = (found.risk <= settings.ACCEPTED_RISK * limit) & jnp.isfinite(variables.sum())
    still = now.moved <= settings.SETTLED * jnp.sqrt(tolerance)
    better = safe & (still | ((trial.q**2).sum() < (now.best.q**2).sum()))
    done = (still & safe) | (turn >= settings.MOST_CUT_ITERATIONS)

    matrix, constant = cuts.coefficients(found.cuts, hour, network, form, form.terms)
    by_p, by_q, by_risk = jnp.split(cast(matrix, jnp.float64), [on_q, 2 * on_q], axis=1)
    bounds = jnp.pad(jnp.tile(room.ravel(), 2) / power, (0, 2 * units + len(risk)))
    gains = jnp.stack([jnp.full(units, hour.half[0]), own(hour.half, network)]) > 0
    free = jnp.concatenate([jnp.ones((1, units), bool), gains & form.has_recourse])[: form.terms]
    # κ starts large, which keeps the trials well inside the cuts while many are still missing.
    kappa = settings.FIRST_HOURLY_SMOOTHING * settings.HOURLY_SMOOTHING_FALL**turn
    sizes = jnp.tile(jnp.maximum(capacity / power, SMALLEST_UNIT), len(UNIT_ROWS))
    source = jnp.concatenate([jnp.arange(others), others + found.source])
    point = Interior(variables, _from_slots(slack, source), _from_slots(y, source))
    # The method of multipliers: each cut is tightened by as much as it gave way in the last trial.
    softness = settings.CUT_SOFTNESS * tolerance
    constant = (constant + by_p @ p[: form.terms].ravel() - allowed) / row
    program = Quadratic(
        matrix=jnp.concatenate([by_q * (power / row), by_risk], axis=1),
        bounds=bounds + settings.RELAXATION,
        constant=constant + softness * point.multipliers[others:],
        free=jnp.concatenate([free.ravel(), jnp.full(len(risk), form.approach != "robust")]),
        kappa=jnp.maximum(kappa, settings.HOURLY_SMOOTHING * tolerance)
        * jnp.pad(sizes**2, (0, len(y) - len(sizes)), constant_values=1),
        softness=softness,
    )
    point = hourly_qp.centre(program, point, units, jnp.asarray(done))
    return Search(
        point=point,
        cuts=found.cuts,
        origin=_from_slots(now.origin, found.source, form.cuts),
        best=select(better, trial, now.best),
        allowed=allowed,
        moved=jnp.abs(point.x - variables)[:on_q].max(),
        turn=turn + 1,
        done=done,
    )


def _within_room(q: Array, room: Array) -> Array:
    """Clip the gains, and then the centre, so that `|q| ≤ room` holds exactly at the corners."""
    # The corners are (dark, dark, bright, bright) and (low, high, low, high) in the load.
    by_load = jnp.clip(q[2], 0, (room[0::2].min(0) + room[1::2].min(0)) / 2)
    high, low = (side * room - CORNERS[:, 2:] * by_load[None] for side in (1, -1))
    by_sun = jnp.clip(q[1], (low[2:].max(0) - high[:2].min(0)) / 2, 0)
    high, low = (bound - CORNERS[:, 1:2] * by_sun[None] for bound in (high, low))
    return jnp.stack([jnp.clip(q[0], low.max(0), high.min(0)), by_sun, by_load])
