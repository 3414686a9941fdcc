"""The polish, from the last iterate to a policy: hard constraints made exact, hours still violated
repaired, and no reactive power spent where nothing needs it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxwdar.model import tracing
from jaxwdar.model.arrays import Array, Scalar, divide, map_in_blocks, map_where, per_block, select
from jaxwdar.model.box import own_load
from jaxwdar.model.hours import Hours
from jaxwdar.model.policy import Policy
from jaxwdar.model.problem import Problem
from jaxwdar.solver import settings
from jaxwdar.solver.admm import cuts, inverter, penalties
from jaxwdar.solver.admm.state import State
from jaxwdar.solver.data import Data, Form, has_width, own
from jaxwdar.solver.setpoints import CORNERS, Setpoints, by_hour, mix


def polish(data: Data, state: State, aim: Scalar, form: Form) -> tuple[Setpoints, Array]:
    """The iterate's set-points within the hard constraints, and a bound on each hour's risk.

    An hour whose risk is over `aim` moves toward the safest policy until it is within it; any
    other moves toward the idle one for as long as it breaks no limit. The constraints are convex,
    so every blend keeps the hard ones.
    """
    capacity = data.network.allowed(state.z.yearly.capacity)
    full, safe = _ends(capacity, data, form)
    x, idle = (within_hard(y, capacity, data, form) for y in (state.z.x, full))
    ends = tuple(map(by_hour, (x, safe, idle)))
    priced = jnp.any(state.cut_multipliers() > 0, 1)
    with jax.default_matmul_precision("highest"):
        over, found = _walk(ends, state.z.risk.x[:, 0], priced, data, aim, form)
    share, over = found.share[None, None], over[None, None]
    return jax.tree.map(lambda *ends: _blend(ends, over, share), x, safe, idle), found.risk


def within_hard(
    x: Setpoints, capacity: Float[Array, " units"], data: Data, form: Form
) -> Setpoints:
    """Set-points near these that meet the hard constraints, in the precision of the `data`."""
    full, safe = _ends(capacity, data, form)
    if form.approach == "passive":
        return full
    x = x._replace(p=jnp.where(data.network.uncurtailed, full.p, x.p))
    return _inside_polygon(_within_sun(x, full, data, form), safe, capacity, form)


def _ends(capacity: Float[Array, " units"], data: Data, form: Form) -> tuple[Setpoints, Setpoints]:
    """The set-points that export the most, and the least, with no reactive power."""
    sun = jnp.stack([data.hours.centre[:, 0], data.hours.half[:, 0], 0 * data.hours.duration])
    full = capacity[:, None, None] * sun[None]
    # Without recourse, curtailment cannot exceed the darkest sample's output.
    floor = 0 * full if form.has_recourse else mix(np.array([[0, 1], [0, 1], [0, 0]]), full[:, :2])
    safe = jnp.where(data.network.uncurtailed, full, floor)
    return Setpoints(full, 0 * full), Setpoints(safe, 0 * full)


def _blend(ends: tuple[Array, ...], over: Array, share: Array) -> Array:
    own, safe, idle = ends
    return own + share * (jnp.where(over, safe, idle) - own)


def _within_sun(x: Setpoints, full: Setpoints, data: Data, form: Form) -> Setpoints:
    """Clip to (9) and the slopes' signs."""
    centre, half = full.p[:, 0], full.p[:, 1]
    by_sun, by_load = (wide.T & form.has_recourse for wide in has_width(data, form))
    # The least curtailment is at the darkest sun and the highest load.
    least = jnp.clip(centre - half - (x.p[:, 0] - x.p[:, 1] + x.p[:, 2]), 0, jnp.abs(centre - half))
    dark = centre - half - least
    p_sun = jnp.where(by_sun, jnp.clip(x.p[:, 1], -dark / 2, half), half)
    p_load = jnp.where(
        by_load, jnp.clip(x.p[:, 2], 0, jnp.abs(dark / 2 + jnp.minimum(p_sun, 0))), 0
    )
    q_sun = jnp.where(by_sun, jnp.minimum(x.q[:, 1], 0), 0)
    q_load = jnp.where(by_load, jnp.maximum(x.q[:, 2], 0), 0)
    return Setpoints(
        jnp.stack([dark + p_sun - p_load, p_sun, p_load], 1),
        jnp.stack([x.q[:, 0], q_sun, q_load], 1),
    )


def _inside_polygon(
    x: Setpoints, safe: Setpoints, capacity: Float[Array, " units"], form: Form
) -> Setpoints:
    """Move each unit toward `safe` until (10) holds at all four corners."""
    needed, least = (
        inverter.rating_needed(mix(CORNERS, y.p), mix(CORNERS, y.q), form.inscribed)
        for y in (x, safe)
    )
    excess = jnp.maximum(needed - capacity[:, None, None], 0)
    share = jnp.clip(divide(excess, needed - least), 0, 1).max(1, keepdims=True)
    return jax.tree.map(lambda x, safe: x + share * (safe - x), x, safe)


class Blend(NamedTuple):
    share: Float[Array, "*hours"]  # of the way to `safe` or `idle`
    price: Float[Array, "*hours"]  # λ
    risk: Float[Array, "*hours"]  # the bound on the worst-case CVaR at that price


def _walk(
    ends: tuple[Setpoints, ...],
    prices: Float[Array, " hours"],
    priced: Bool[Array, " hours"],
    data: Data,
    aim: Scalar,
    form: Form,
) -> tuple[Bool[Array, " hours"], Blend]:
    """Whether each hour's risk is over `aim`, and how far it goes toward `safe` or else `idle`.

    The bound on the risk is convex in the set-points and λ together. So the secant between a trial
    that meets a target and one that does not crosses the target at a point that meets it.
    """
    hours, network = data
    monitored, samples = network.monitored(form), hours.samples.shape[1]
    levels = (network.epsilon, 1 / samples if form.approach == "robust" else network.beta)

    def attempt(inputs: tuple) -> Blend:
        ends, hour, over, share, price = inputs
        x = jax.tree.map(lambda *ends: _blend(ends, over, share), *ends)
        rows = cuts.rows_under(x, hour, monitored, form)
        price = jnp.clip(price, 0, rows.highest_price() * (form.approach != "robust"))
        return Blend(share, price, jnp.asarray(rows.bound(price, levels)))

    def secant(over: Array, near: Blend, far: Blend) -> Blend:
        target = jnp.where(over, aim, 0)
        crossing = divide(target - near.risk, far.risk - near.risk)
        repair = jnp.where(far.risk < target, crossing, 0)
        relax = jnp.where(far.risk <= target, 1, jnp.where(near.risk < target, crossing, 0))
        part = jnp.where(over, repair, relax)
        return jax.tree.map(lambda near, far: near + part * (far - near), near, far)

    def step(k: Int[Array, ""], carry: tuple[Array, Array, Blend, Blend]) -> tuple:
        """Try the iterate at its own λ and at zero, since that of an idle hour is stale; then the
        far end, at the lowest and the highest λ; then secants."""
        busy, over, near, far = carry
        share, price, _ = secant(over, near, far)
        # Another row may rest at its limit in the safe policy, which makes the secant far too long.
        short = (near.risk - aim) / penalties.headroom(network).min()
        share, price = select(
            (k == 4) & over & (short < share), (short, near.price), (share, price)
        )
        opening = (k > 1) + 0 * prices, jnp.where(k == 0, prices, jnp.where(k == 3, jnp.inf, 0))
        inputs = (ends, hours, over, *select(k < 4, opening, (share, price)))
        found = map_where(attempt, inputs, busy, near, monitored.block(samples))

        nearer = busy & ((k == 0) | ((k == 1) & (found.risk < near.risk)))
        over = jnp.where(nearer, found.risk > aim, over)
        beyond = jnp.where(over, found.risk < aim, found.risk > 0)
        near = select(nearer | (busy & (k > 3) & ~beyond), found, near)
        is_far = (k < 3) | jnp.where(k == 3, found.risk < far.risk, beyond)
        far = select(busy & is_far, select(k < 2, near, found), far)
        # An hour that binds and is at its limit stays, and one that may be idle is.
        done = ~over & ((priced & (near.risk >= -aim)) | ((k > 1) & (far.risk <= 0)))
        return busy & ~done, over, near, far

    def when_idle(inputs: tuple[Setpoints, Hours]) -> Scalar:
        return cuts.quick_bound(cuts.rows_under(*inputs, monitored, form), 0 * aim, network)

    risk = map_in_blocks(when_idle, (ends[2], hours), per_block(8 * len(monitored.steepest)))
    idle = Blend(1 + 0 * risk, 0 * risk, risk)
    trials = jnp.int32(4 + settings.SECANT_STEPS)
    start = (risk > 0, jnp.zeros_like(priced), idle, idle)
    _, over, near, far = tracing.fori_loop(jnp.int32(0), trials, step, start)
    return over, secant(over, near, far)


def as_policy(
    x: Setpoints, capacity: Float[Array, " units"], data: Data, form: Form, problem: Problem
) -> Policy:
    """The set-points as (15), (16) write them: about the forecast, per unit of sun and per kW."""
    hours, network = data
    p, q = by_hour(x)
    sun = hours.centre[:, :1] * capacity[None], hours.half[:, :1] * capacity[None]
    mean = hours.samples.mean(1)
    u, v = mean[:, :1], own(mean, network)
    by_sun = divide(1, hours.half[:, :1]) * form.has_recourse
    by_load = divide(
        1, own(hours.half, network) * own_load(problem.load_nominal, network.unit_load)[None]
    )
    padded = Policy(
        capacity_kw=capacity,
        p_cur0=sun[0] - p[:, 0] + u * (sun[1] - p[:, 1]) - v * p[:, 2],
        q0=q[:, 0] + u * q[:, 1] + v * q[:, 2],
        alpha_p_g=(sun[1] - p[:, 1]) * by_sun,
        alpha_p_d=p[:, 2] * by_load,
        alpha_q_g=-q[:, 1] * by_sun,
        alpha_q_d=q[:, 2] * by_load,
    )
    return jax.tree.map(lambda a: a[: problem.n_hours] if a.ndim == 2 else a, padded)
