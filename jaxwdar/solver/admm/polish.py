"""The polish, from the last iterate to a policy: hard constraints made exact, hours still violated
repaired, and no reactive power spent where nothing needs it."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxwdar.model.arrays import Array, Scalar, divide, map_in_blocks, select
from jaxwdar.model.audit import LIMITS
from jaxwdar.model.box import own_load
from jaxwdar.model.hours import Hours, Monitored
from jaxwdar.model.policy import Policy
from jaxwdar.model.problem import Problem
from jaxwdar.solver import settings
from jaxwdar.solver.admm import cuts, inverter
from jaxwdar.solver.data import Data, Form, cast, for_iterating, has_width, own
from jaxwdar.solver.setpoints import CORNERS, Setpoints, by_hour, mix


def polish(
    x: Setpoints,
    prices: Float[Array, " hours"],
    capacity: Float[Array, " units"],
    data: Data,
    form: Form,
    tolerance: Scalar,
) -> Setpoints:
    """Set-points that meet the hard constraints exactly. `prices` are the hours' λ.

    An hour over the network's limit moves toward the safest policy until it is within it; any
    other moves toward the idle one for as long as it breaks no limit. The constraints are convex,
    so every blend keeps the hard ones.
    """
    sun = jnp.stack([data.hours.centre[:, 0], data.hours.half[:, 0], 0 * data.hours.duration])
    full = Setpoints(capacity[:, None, None] * sun[None], jnp.zeros_like(x.q))
    if form.approach == "passive":
        return full
    # Without recourse, curtailment cannot exceed the darkest sample's output.
    floor = (
        0 * full.p if form.has_recourse else mix(np.array([[0, 1], [0, 1], [0, 0]]), full.p[:, :2])
    )
    safe = select(data.network.uncurtailed, full, Setpoints(floor, full.q))
    x = x._replace(p=jnp.where(data.network.uncurtailed, full.p, x.p))
    x, idle = (
        _inside_polygon(y, safe, capacity, form) for y in (_within_sun(x, full, data, form), full)
    )

    aim = settings.REPAIR_MARGIN * LIMITS["network"] * tolerance
    ends, aim = cast((tuple(map(by_hour, (x, safe, idle))), aim), form.dtype)
    hours, network = for_iterating(data, form)
    monitored, samples = network.monitored(form), hours.samples.shape[1]
    levels = (network.epsilon, 1 / samples if form.approach == "robust" else network.beta)
    walk = partial(_walk, monitored=monitored, levels=levels, form=form, aim=aim)
    over, share = map_in_blocks(
        lambda hour: walk(*hour), (ends, prices, hours), monitored.block(samples)
    )
    return jax.tree.map(
        lambda x, safe, idle: x + share[None, None] * (jnp.where(over[None, None], safe, idle) - x),
        x,
        safe,
        idle,
    )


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
    share: Float[Array, ""]  # of the way to `safe` or `idle`
    price: Float[Array, ""]  # λ
    risk: Scalar  # the bound on the worst-case CVaR at that price


def _walk(
    ends: tuple[Setpoints, ...],
    price: Float[Array, ""],
    hour: Hours,
    monitored: Monitored,
    levels: tuple[Scalar, Scalar],
    form: Form,
    aim: Float[Array, ""],
) -> tuple[Array, Array]:
    """Whether the hour's risk is over `aim`, and how far it goes toward `safe` or else `idle`.

    The bound on the risk is convex in the set-points and λ together. So the secant between a trial
    that meets a target and one that does not crosses the target at a point that meets it.
    """

    def attempt(over: Bool[Array, ""], share: Float[Array, ""], price: Float[Array, ""]) -> Blend:
        x = jax.tree.map(lambda x, a, b: x + share * (jnp.where(over, a, b) - x), *ends)
        rows = cuts.rows_under(x, hour, monitored, form)
        price = jnp.clip(price, 0, rows.highest_price() * (form.approach != "robust"))
        return Blend(share, price, rows.bound(price, levels))

    def secant(over: Bool[Array, ""], near: Blend, far: Blend) -> tuple[Array, Array]:
        target = jnp.where(over, aim, 0)
        crossing = divide(target - near.risk, far.risk - near.risk)
        repair = jnp.where(far.risk < target, crossing, 0)
        relax = jnp.where(far.risk <= target, 1, jnp.where(near.risk < target, crossing, 0))
        part = jnp.where(over, repair, relax)
        return near.share + part * (far.share - near.share), near.price + part * (
            far.price - near.price
        )

    def step(k: Int[Array, ""], carry: tuple[Array, Blend, Blend]) -> tuple[Array, Blend, Blend]:
        """Try the iterate at its own λ and at zero, since that of an idle hour is stale; then the
        far end, at the lowest and the highest λ; then secants."""
        over, near, far = carry
        opening = (
            (k > 1).astype(aim.dtype),
            jnp.where(k == 0, price, jnp.where(k == 3, jnp.inf, 0)),
        )
        found = attempt(over, *select(k < 4, opening, secant(over, near, far)))
        nearer = (k == 0) | ((k == 1) & (found.risk < near.risk))
        over = jnp.where(nearer, found.risk > aim, over)
        is_near = nearer | ((k > 3) & ~over & (found.share < far.share))
        is_far = (
            (k == 2) | ((k == 3) & (found.risk < far.risk)) | ((k > 3) & over & (found.risk < aim))
        )
        return over, select(is_near, found, near), select(is_far, found, far)

    blank = Blend(*[jnp.zeros_like(aim)] * 3)
    trials = jnp.int32(4 + settings.SECANT_STEPS)
    over, near, far = jax.lax.fori_loop(
        jnp.int32(0), trials, step, (jnp.array(False), blank, blank)
    )
    return over, secant(over, near, far)[0]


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
