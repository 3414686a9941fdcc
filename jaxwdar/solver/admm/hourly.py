"""The hourly subproblems (41)-(43), and the operator-splitting step that advances them.

The hard constraints are met by projection, one corner of the box at a time, which leaves the
x-update diagonal but for the cuts. Those go to `qp`, under `vmap`, in the hours that have any.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwdar.model.arrays import Array, block_of, block_size, divide, fill_blocks
from jaxwdar.solver import settings
from jaxwdar.solver.admm import cuts, inverter, qp
from jaxwdar.solver.data import Common, Data, Form, Hours, has_width
from jaxwdar.solver.setpoints import CORNERS, Setpoints, by_hour, mix

# Output may rise with the sun no faster than the panels' does, and never falls as the load rises.
SIGNS = np.array([0, 1, -1])[None, :, None]
IS_SUN = SIGNS > 0


class Hard(NamedTuple):
    """Multipliers of the hard constraints."""

    corners: tuple[Array, Array, Array]  # on p, q and G; n × 4 × T
    signs: Setpoints


class Risk(NamedTuple):
    """The variables and multipliers of the chance constraints; the hour comes first."""

    x: Array  # λ, then s_1 … s_N
    floor: Array  # multipliers of x ≥ 0
    cuts: Array  # each cut's state in `qp`


class Terms(NamedTuple):
    """What the step needs of the hours."""

    half: Array  # of the sun's box; 1 × 1 × T
    output: Array  # the most p / G at each corner; 1 × 4 × T
    room: Array  # the most |q| / G there
    penalty: Array  # n × 1 × T
    steps: Setpoints  # the inverse metric; zero for what the approach or the box holds at zero


class Busy(NamedTuple):
    """The factorised cuts. Hours are sorted so that only the first `count` have any that matter."""

    count: Array
    factor: qp.Woodbury


def terms(data: Data, form: Form, penalty: Array, coupling: Array) -> Terms:
    """`coupling` is the master's σ on real power, as a share of `penalty` (n × T)."""
    hours, penalty = data.hours, penalty[:, None]
    centre, half = hours.centre[None, None, :, 0], hours.half[None, None, :, 0]
    output = jnp.clip(centre + CORNERS[None, :, 1:2].astype(half.dtype) * half, 0, 1)
    by_sun, by_load = (wide.T[:, None] for wide in has_width(data, form))
    free = (SIGNS == 0) | jnp.where(IS_SUN, by_sun, by_load)
    reactive = np.where(SIGNS == 0, form.approach != "passive", form.has_recourse)
    own_share = (1 + settings.SIGN_SHARE * (SIGNS != 0)).astype(half.dtype)
    steps = Setpoints(
        p=jnp.where(free, 1 / (penalty * (own_share + coupling)), 0),
        q=jnp.where(free & reactive, 1 / (penalty * own_share), 0),
    )
    return Terms(
        half,
        output,
        inverter.reactive_room(output, form.inscribed),
        penalty,
        steps,
    )


def factorise(
    held: cuts.Cuts,
    wanted: Array,
    steps: Setpoints,
    hour: Hours,
    network: Common,
    form: Form,
    prices: Array | None = None,
) -> qp.Woodbury:
    """Scale one hour's cuts and risk variables to its set-points' metric, and factorise.

    `wanted` is each cut's penalty, which is kept in range here, or zero for a new cut. `prices`
    are their multipliers.
    """
    matrix, constant = cuts.coefficients(held, hour, network, form)
    flat = jnp.concatenate([steps.p.ravel(), steps.q.ravel()])
    count = jnp.maximum((held.row >= 0).sum(), 1).astype(flat.dtype)
    norms = matrix[:, : len(flat)] ** 2 @ flat
    strongest = (network.rows.p**2).max(0) @ steps.p[0]
    typical = norms.sum() / count
    if prices is not None:
        # A weak row that binds sets the scale of λ and s. On that of the strong rows, they would
        # take up all of its violation, and its multiplier would hardly grow.
        priced = settings.WEAK_CUTS * divide(prices @ jnp.sqrt(norms), prices.sum()) ** 2
        typical = jnp.where(priced > 0, jnp.minimum(typical, priced), typical)
    typical = jnp.maximum(typical, settings.LEAST_CUT_NORM * strongest)
    typical = jnp.where(typical > 0, typical, 1)
    distance = (matrix[:, len(flat)] ** 2).sum() / count + settings.LEAST_DISTANCE**2
    risk_steps = typical / jnp.where(jnp.arange(len(hour.samples) + 1) == 0, distance, 1)
    norms += matrix[:, len(flat) :] ** 2 @ risk_steps
    norms = jnp.where(norms > 0, norms, typical)
    stiffness = jnp.where(wanted > 0, wanted * norms, settings.NEW_STIFFNESS)
    penalty = jnp.clip(stiffness, settings.SLACK_STIFFNESS, settings.CUT_STIFFNESS) / norms
    return qp.factorise(matrix, constant, jnp.concatenate([flat, risk_steps]), penalty)


def update_hard(x: Setpoints, capacity: Array, hard: Hard, terms: Terms, form: Form) -> Hard:
    """The dual update of (42): project onto the constraints, and keep what was cut off."""
    weight, capacity = settings.CAPACITY_WEIGHT, capacity[:, None, None]
    rho = terms.penalty / len(CORNERS)
    y_p, y_q, y_g = hard.corners

    def cut_off() -> tuple[Array, Array, Array]:
        # The cone is scale-free, so the projection can work on multipliers, with no division.
        point = (
            y_p + rho * mix(CORNERS, x.p),
            y_q + rho * mix(CORNERS, x.q),
            y_g * (1 / weight) + rho * capacity,
        )
        passive = form.approach == "passive"
        near = inverter.project(point, terms.output, terms.room, weight, form.inscribed, passive)
        return point[0] - near[0], point[1] - near[1], weight * (point[2] - near[2])

    # The condition always holds. It makes XLA store the result, where it would otherwise repeat the
    # whole projection in each of the twelve terms that use it.
    corners = jax.lax.cond(
        rho[0, 0, 0] > 0, cut_off, lambda: tuple(y * jnp.nan for y in hard.corners)
    )

    rho, direction = settings.SIGN_SHARE * terms.penalty, SIGNS.astype(x.p.dtype)
    half = jnp.where(IS_SUN, terms.half, 0)
    on_p = hard.signs.p + rho / (1 + half**2 / weight) * (direction * x.p - half * capacity)
    on_q = hard.signs.q + rho * direction * x.q
    # Without recourse, output follows the sun exactly: an equality, whose multiplier has no sign.
    on_p = jnp.maximum(on_p, 0) if form.has_recourse else on_p
    return Hard(corners, Setpoints(on_p, jnp.maximum(on_q, 0)))


def hard_forces(hard: Hard, terms: Terms) -> tuple[Setpoints, Array]:
    """The multipliers' gradients on the set-points, and on the capacities (n)."""
    direction = SIGNS.astype(terms.half.dtype)
    on_setpoints = Setpoints(
        mix(CORNERS.T, hard.corners[0]) + direction * hard.signs.p,
        mix(CORNERS.T, hard.corners[1]) + direction * hard.signs.q,
    )
    on_capacity = mix(CORNERS.T[:1], hard.corners[2])[:, 0] - hard.signs.p[:, 1] * terms.half[0]
    # XLA's product with ones is several times faster than its sum.
    return on_setpoints, on_capacity @ jnp.ones_like(terms.half[0, 0])


def update_setpoints(
    x: Setpoints, risk: Risk, gradient: Setpoints, terms: Terms, busy: Busy
) -> tuple[Setpoints, Risk]:
    """The x-update of (41), and the dual update of (43)."""
    target = jax.tree.map(lambda x, s, g: x - s * g, x, terms.steps, gradient)
    size, block = 3 * len(x.p), qp_block(busy.factor)

    def one_hour(target: Setpoints, risk: Risk, factor: qp.Woodbury) -> tuple[Setpoints, Risk]:
        risk_steps = factor.steps[2 * size :]
        floor = jnp.minimum(risk.floor + risk.x / risk_steps, 0)
        risk_target = risk.x - risk_steps * (2 * floor - risk.floor)
        flat = jnp.concatenate([target.p.ravel(), target.q.ravel(), risk_target])
        flat, state = qp.step(factor, flat, risk.cuts)
        p, q, risk_x = jnp.split(flat, [size, 2 * size])
        return Setpoints(p.reshape(3, -1), q.reshape(3, -1)), Risk(risk_x, floor, state)

    def advance(start: Array) -> tuple[Setpoints, Risk]:
        hours = by_hour(block_of(target, start, block, axis=2))
        x, answer = jax.vmap(one_hour)(hours, *block_of((risk, busy.factor), start, block))
        return by_hour(x), answer

    return fill_blocks(advance, (target, risk), block, busy.count, axes=(2, 0))


def qp_block(factor: qp.Woodbury) -> int:
    """How many hours go through `qp` together, so that their matrices stay in the cache."""
    return block_size(len(factor.matrix), settings.QP_ELEMENTS // factor.matrix[0].size)
