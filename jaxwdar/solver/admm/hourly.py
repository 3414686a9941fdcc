"""The hourly subproblems (41)-(43), and the operator-splitting step that advances them.

The hard constraints are met by projection, one corner of the box at a time, which leaves the
x-update diagonal but for the cuts. Those go to `qp`, under `vmap`, in the hours that have any.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxwdar.model.arrays import (
    Array,
    block_of,
    block_size,
    divide,
    fill_blocks,
    on_accelerator,
    per_block,
    select,
    stored,
    take,
    where_chosen,
)
from jaxwdar.solver import qp, settings
from jaxwdar.solver.admm import cuts, inverter
from jaxwdar.solver.data import Common, Data, Form, Hours, has_width, vector_multiple
from jaxwdar.solver.setpoints import CORNERS, Setpoints, by_hour, mix

# Output may rise with the sun no faster than the panels' does, and never falls as the load rises.
SIGNS = np.array([0, 1, -1])[None, :, None]
IS_SUN = SIGNS > 0
Corners: TypeAlias = Float[Array, "units 4 hours"]


class Hard(NamedTuple):
    """Multipliers of the hard constraints."""

    corners: tuple[Corners, Corners, Corners]  # on p, q and G
    signs: Setpoints


class Risk(NamedTuple):
    """The variables and multipliers of the chance constraints; the hour comes first."""

    x: Float[Array, "hours samples+1"]  # λ, then s_1 … s_N
    floor: Float[Array, "hours samples+1"]  # multipliers of x ≥ 0
    cuts: Float[Array, "hours cuts"]  # each cut's state in `qp`


class Terms(NamedTuple):
    """What the step needs of the hours."""

    half: Float[Array, "1 1 hours"]  # of the sun's box
    output: Float[Array, "1 4 hours"]  # the most p / G at each corner
    room: Float[Array, "1 4 hours"]  # the most |q| / G there
    penalty: Float[Array, "units 1 hours"]
    steps: Setpoints  # the inverse metric; zero for what the approach or the box holds at zero
    fixed: Bool[Array, ""] | bool  # whether p is all that the sun gives


class Factorised(NamedTuple):
    """The factorised cuts. The hours are sorted by how many cuts they need, the most first."""

    ends: Int[Array, " widths"]  # how many hours need at least each of `widths`
    factor: qp.Woodbury  # `packed`
    order: Int[Array, " hours"]  # the hour in each place
    place: Int[Array, " hours"]  # and the place of each hour

    @property
    def has_cuts(self) -> Bool[Array, " hours"]:
        return self.place < self.ends[0]

    def hours(self, tree: Any, start: Int[Array, ""], size: int) -> Any:
        """The hours of `tree` that are in a block of places."""
        return take(tree, block_of(self.order, start, size))

    def block(self, start: Int[Array, ""], size: int, width: int) -> qp.Woodbury:
        """The factors in a block of places, which were made with this many cuts."""
        matrix, constant, steps, penalty, inverse = self.factor

        def front(array: Array, *shape: int) -> Array:
            flat = jax.lax.dynamic_slice(
                array, (start, 0 * start), (size, math.prod(shape)), allow_negative_indices=False
            )
            return flat.reshape(size, *shape)

        return qp.Woodbury(
            jax.tree.map(lambda a: front(a, a.shape[1] // penalty.shape[1], width), matrix),
            front(constant, width),
            block_of(steps, start, size),
            front(penalty, width),
            front(inverse, width, width),
        )

    def in_time(self, found: Any, otherwise: Any) -> Any:
        """What was `found` by place, back in the order of time; `otherwise` if there is no cut."""
        return where_chosen(self.has_cuts, take(found, self.place), otherwise)


def widths(form: Form) -> list[int]:
    """The numbers of cuts that an hour's QP may have, rising. Each is compiled on its own."""
    if on_accelerator() or form.hours * form.cuts**2 < settings.SEVERAL_WIDTHS_FROM:
        return [form.cuts]
    steps = range(1, settings.WIDTHS + 1) if form.heavy else (1, settings.WIDTHS)
    return sorted({min(vector_multiple(form.cuts * k / settings.WIDTHS), form.cuts) for k in steps})


def by_width(compute: Callable[..., Any], out: Any, factorised: Factorised, form: Form) -> Any:
    """Fill `out` with `compute(start, size, width)`, block by block, for the hours with cuts.

    A block may run over into hours of another width. The widest comes last, and so prevails.
    """
    count, variables = factorised.factor.steps.shape
    for k, width in enumerate(known := widths(form)):
        # The matrices are read twice, and should stay in the cache in between.
        size = block_size(count, per_block(2 * width * (variables + width)))
        first = factorised.ends[k + 1] if k + 1 < len(known) else 0
        out = fill_blocks(
            partial(compute, size=size, width=width), out, size, factorised.ends[k], first=first
        )
    return out


def packed(factor: qp.Woodbury) -> qp.Woodbury:
    """Hours' factors with each array flat, so that a narrow one lies in one piece of memory."""
    return jax.tree.map(lambda a: a.reshape(len(a), -1), factor)


def terms(
    data: Data, form: Form, penalty: Float[Array, "units hours"], coupling: Float[Array, ""]
) -> Terms:
    """`coupling` is the master's σ on real power, as a share of `penalty`."""
    hours, penalty = data.hours, penalty[:, None]
    centre, half = hours.centre[None, None, :, 0], hours.half[None, None, :, 0]
    output = jnp.clip(centre + CORNERS[None, :, 1:2].astype(half.dtype) * half, 0, 1)
    by_sun, by_load = (wide.T[:, None] for wide in has_width(data, form))
    free = (SIGNS == 0) | jnp.where(IS_SUN, by_sun, by_load)
    reactive = np.where(SIGNS == 0, form.approach != "passive", form.has_recourse)
    own_share = (1 + (SIGNS != 0)).astype(half.dtype)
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
        data.network.uncurtailed,
    )


def factorise(
    held: cuts.Cuts,
    wanted: Float[Array, " cuts"],
    steps: Setpoints,
    hour: Hours,
    network: Common,
    form: Form,
    multipliers: Float[Array, " cuts"],
    strongest: Float[Array, " units"],
) -> qp.Woodbury:
    """Scale one hour's cuts and risk variables to its set-points' metric, and factorise.

    `wanted` is each cut's penalty, which is kept in range here, or zero for a new cut. `strongest`
    is the square of each unit's largest coefficient in any row.
    """
    rows, constant = cuts.as_rows(held, hour, network, form, form.terms)
    matrix, flat = rows.dense(), flattened(steps, form)
    count = jnp.maximum((held.row >= 0).sum(), 1).astype(flat.dtype)

    def usual(squares: Float[Array, " cuts"]) -> Array:
        """Their mean; or that of the cuts which bind, if those are smaller."""
        binding = divide(multipliers @ jnp.sqrt(squares), multipliers.sum()) ** 2
        mean = squares.sum() / count
        return jnp.where(multipliers.any(), jnp.minimum(mean, binding), mean)

    # A weak row that binds sets the scale of λ and s. On that of the strong rows, they would take
    # up all of its violation, and its multiplier would hardly grow. Likewise, cuts that moved every
    # load while λ was small would keep it from ever rising.
    norms = matrix[:, : len(flat)] ** 2 @ flat
    typical = jnp.maximum(usual(norms), settings.LEAST_CUT_NORM * strongest @ steps.p[0])
    typical = jnp.where(typical > 0, typical, 1)
    distance = usual(matrix[:, len(flat)] ** 2) + settings.LEAST_SCALE
    risk_steps = typical / jnp.where(jnp.arange(len(hour.samples) + 1) == 0, distance, 1)
    norms += matrix[:, len(flat) :] ** 2 @ risk_steps
    norms = jnp.where(norms > 0, norms, typical)
    least, most = settings.STIFFNESS
    stiffness = jnp.where(wanted > 0, wanted * norms, (least * most) ** 0.5)
    penalty = jnp.clip(stiffness, least, most) / norms
    factor = qp.factorise(matrix, constant, jnp.concatenate([flat, risk_steps]), penalty)
    return factor._replace(matrix=rows)


def update_hard(
    x: Setpoints, capacity: Float[Array, " units"], hard: Hard, terms: Terms, form: Form
) -> Hard:
    """The dual update of (42): project onto the constraints, and keep what was cut off."""
    weight, capacity = settings.CAPACITY_WEIGHT, capacity[:, None, None]
    rho = terms.penalty / len(CORNERS)
    y_p, y_q, y_g = hard.corners

    # The cone is scale-free, so the projection can work on multipliers, with no division.
    point = (
        y_p + rho * mix(CORNERS, x.p),
        y_q + rho * mix(CORNERS, x.q),
        y_g * (1 / weight) + rho * capacity,
    )
    near = inverter.project(point, terms.output, terms.room, weight, form.inscribed, terms.fixed)
    corners = point[0] - near[0], point[1] - near[1], weight * (point[2] - near[2])

    rho, direction = terms.penalty, SIGNS.astype(x.p.dtype)
    half = jnp.where(IS_SUN, terms.half, 0)
    on_p = hard.signs.p + rho / (1 + half**2 / weight) * (direction * x.p - half * capacity)
    on_q = hard.signs.q + rho * direction * x.q
    # Without recourse, output follows the sun exactly: an equality, whose multiplier has no sign.
    on_p = jnp.maximum(on_p, 0) if form.has_recourse else on_p
    return Hard(corners, Setpoints(on_p, jnp.maximum(on_q, 0)))


def hard_gradient(hard: Hard, terms: Terms) -> tuple[Setpoints, Array]:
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
    x: Setpoints,
    risk: Risk,
    gradient: Callable[[], Setpoints],
    terms: Terms,
    factorised: Factorised,
    form: Form,
) -> tuple[Setpoints, Risk]:
    """The x-update of (41), and the dual update of (43)."""

    def descend() -> Setpoints:
        return jax.tree.map(lambda x, s, g: x - s * g, x, terms.steps, gradient())

    target = stored(descend, x, terms.penalty[0, 0, 0])
    aims, side = by_hour(target), form.terms * len(x.p)

    def one_hour(aim: Setpoints, risk: Risk, factor: qp.Woodbury) -> tuple[Array, Risk]:
        risk_steps = factor.steps[2 * side :]
        floor = jnp.minimum(risk.floor + risk.x / risk_steps, 0)
        risk_target = risk.x - risk_steps * (2 * floor - risk.floor)
        whole = jnp.concatenate([flattened(aim, form), risk_target])
        flat, state = qp.step(factor, whole, risk.cuts)
        return flat[: 2 * side], Risk(flat[2 * side :], floor, state)

    def advance(start: Int[Array, ""], size: int, width: int) -> tuple[Array, Risk]:
        factor = factorised.block(start, size, width)
        aim, some = factorised.hours((aims, risk), start, size)
        return jax.vmap(one_hour)(aim, some._replace(cuts=some.cuts[:, :width]), factor)

    # The cuts past the width of an hour's QP stay at zero.
    empty = (
        jnp.zeros_like(factorised.factor.steps[:, : 2 * side]),
        jax.tree.map(jnp.zeros_like, risk),
    )
    flat, answer = by_width(advance, empty, factorised, form)
    x = unflattened(take(flat, factorised.place), form)
    return select(factorised.has_cuts[None, None], x, target), factorised.in_time(answer, risk)


def flattened(x: Setpoints, form: Form) -> Float[Array, " 2*terms*units"]:
    """One hour's set-points in the order of the cuts' columns."""
    return jnp.concatenate([side[: form.terms].ravel() for side in x])


def unflattened(flat: Float[Array, "hours 2*terms*units"], form: Form) -> Setpoints:
    """The year's set-points, from each hour's `flattened`. The terms not in use are zero."""
    unused = [(0, 0), (0, 3 - form.terms), (0, 0)]
    sides = (a.reshape(len(flat), form.terms, -1) for a in jnp.split(flat, 2, axis=1))
    return by_hour(Setpoints(*(jnp.pad(side, unused) for side in sides)))
