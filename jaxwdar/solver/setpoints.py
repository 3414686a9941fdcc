"""A policy written across its box: `p[0] + p[1]·u + p[2]·v`, with `u, v` from −1 to 1.

`u` follows the sun and `v` the unit's own load. The map to the four corners is then orthogonal,
and the scaling is the same in every hour.

Over a year the arrays are n × 3 × T. The hour comes last so that elementwise work vectorises
however few units there are. For one hour, as its cuts see it, they are 3 × n.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxwdar.model.arrays import Array, divide

CORNERS = np.array([[1, -1, -1], [1, -1, 1], [1, 1, -1], [1, 1, 1]])  # rows of (1, u, v)


class Setpoints(NamedTuple):
    """Real and reactive output at the centre of the box, and their change to its edges."""

    p: Float[Array, "*units 3 last"]
    q: Float[Array, "*units 3 last"]


def mix(
    matrix: Int[np.ndarray, "new old"], array: Float[Array, "*lead old hours"]
) -> Float[Array, "*lead new hours"]:
    """A small constant matrix applied along the axis before the hours, as elementwise work."""
    lead = (1,) * (array.ndim - 2)
    first, *others = (
        column.astype(array.dtype).reshape(*lead, -1, 1) * array[..., k : k + 1, :]
        for k, column in enumerate(matrix.T)
        if column.any()
    )
    return sum(others, first)


def over_corners(gradient: Float[Array, "units 3 hours"]) -> Float[Array, "units 4 hours"]:
    """Weights on the corners that add up to a gradient on a set-point.

    None is negative if the gradient is that of an expectation over the box.
    """
    twist = divide(gradient[:, 1:2] * gradient[:, 2:], gradient[:, :1])
    signs = (CORNERS[:, 1] * CORNERS[:, 2]).astype(gradient.dtype)[None, :, None]
    return (mix(CORNERS, gradient) + signs * twist) / len(CORNERS)


def by_hour(x: Setpoints) -> Setpoints:
    """From n × 3 × T to T × 3 × n, or back."""
    return jax.tree.map(jnp.transpose, x)
