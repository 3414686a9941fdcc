"""Interior-point steps on one hour's QP for the least reactive power.

Its variables are `q`, term by term, and then the hour's λ and s. Its rows are each unit's
`UNIT_ROWS`, the signs of λ and s, and then the cuts.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve
from jaxtyping import Bool, Float

from jaxwdar.model import tracing
from jaxwdar.model.arrays import Scalar, one_by_one, select
from jaxwdar.solver.implicit import settings
from jaxwdar.solver.implicit.newton import kept_positive
from jaxwdar.solver.setpoints import CORNERS

# Both sides of the inverter's polygon at each corner of the box, and the signs of the two gains.
UNIT_ROWS = np.concatenate([CORNERS, -CORNERS, [[0, 1, 0], [0, 0, -1]]]).astype(float)


class Quadratic(NamedTuple):
    """The least `½‖q‖²` with `matrix @ x + constant ≤ 0`, and the other rows within `bounds`."""

    matrix: Float[Array, "cuts variables"]
    constant: Float[Array, " cuts"]
    bounds: Float[Array, " rows-cuts"]
    free: Bool[Array, " variables"]  # the others stay where they are
    kappa: Float[Array, " rows"]  # the aim for each `slack × multiplier`
    softness: Scalar  # the dual regularisation: a cut gives way by this times its multiplier


class Interior(NamedTuple):
    """A primal and dual point. A slack of zero marks a row that is new."""

    x: Float[Array, " variables"]
    slack: Float[Array, " rows"]
    multipliers: Float[Array, " rows"]


def centre(program: Quadratic, point: Interior, units: int, skip: Bool[Array, ""]) -> Interior:
    """Full Newton steps, as in `newton`, until one stays inside or enough have been taken."""
    matrix, _, bounds, free, kappa, softness = program
    constant, by_units = jnp.concatenate([-bounds, program.constant]), len(UNIT_ROWS) * units
    risks = len(bounds) - by_units
    on_q = len(free) - risks
    own_rows = UNIT_ROWS[:, : on_q // units]
    dual = jnp.where(
        np.arange(len(kappa)) < len(bounds), settings.HOURLY_DUAL_REGULARISATION, softness
    )

    def rows(x: Array) -> Array:
        own = own_rows @ x[:on_q].reshape(-1, units)
        return jnp.concatenate([own.ravel(), -x[on_q:], matrix @ x])

    def step(carry: tuple[Interior, Array, Array]) -> tuple[Interior, Array, Array]:
        (x, slack, y), _, steps = carry
        weights = 1 / (slack / y + dual)
        on_units, on_risk, on_cuts = jnp.split(weights, [by_units, len(bounds)])
        blocks = jnp.einsum("ra,rb,rj->ajb", own_rows, own_rows, on_units.reshape(-1, units))
        blocks = (blocks[..., None] * jnp.eye(units)[None, :, None]).reshape(on_q, on_q)
        hessian = (matrix.T * on_cuts[None]) @ matrix + jnp.pad(blocks, (0, risks))
        diagonal = jnp.concatenate(
            [jnp.ones(on_q), settings.HOURLY_PRIMAL_REGULARISATION + on_risk]
        )
        diagonal += settings.PIVOT_FLOOR * jnp.diagonal(hessian)
        hessian = jnp.where(free[:, None] & free[None], hessian, 0) + jnp.diag(diagonal)

        aim = rows(x) + constant - dual * y + kappa / y
        gradient = x.at[on_q:].set(0) + jax.linear_transpose(rows, x)(y + weights * aim)[0]
        dx = one_by_one(_solve_positive)(hessian, jnp.where(free, -gradient, 0))
        dy = weights * (aim + rows(dx))
        ds = (kappa - slack * dy) / y - slack
        inside = jnp.maximum(-ds / slack, -dy / y).max() <= settings.LARGEST_FALL
        return Interior(x + dx, kept_positive(slack, ds), kept_positive(y, dy)), inside, steps + 1

    def unfinished(carry: tuple[Interior, Array, Array]) -> Array:
        return ~carry[1] & (carry[2] < settings.HOURLY_STEPS)

    slack = jnp.maximum(-rows(point.x) - constant, jnp.sqrt(kappa))
    first = select(point.slack > 0, point[1:], (slack, kappa / slack))
    return tracing.while_loop(unfinished, step, (Interior(point.x, *first), skip, jnp.int32(0)))[0]


def _solve_positive(matrix: Array, right: Array) -> Array:
    return cho_solve((jnp.linalg.cholesky(matrix, symmetrize_input=False), True), right)
