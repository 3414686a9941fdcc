"""The linear algebra of the operator-splitting QP step: a diagonal metric plus a few dense rows.

For `min ½‖x − target‖²_D` subject to `A x + b ≤ 0`, the splitting keeps one number `w` per row:
its slack where negative, and its multiplier over its penalty `ρ` where positive.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Float

from jaxwdar.model.arrays import Array
from jaxwdar.solver.linalg import inverse_root


class Woodbury(NamedTuple):
    """A QP's rows and metric, with the inverse that Woodbury's identity needs."""

    matrix: Any  # A, rows × variables: an array, or anything that multiplies like one
    constant: Float[Array, "*hours rows"]  # b
    steps: Float[Array, "*hours variables"]  # the diagonal of D⁻¹; zero holds a variable still
    penalty: Float[Array, "*hours rows"]  # ρ
    # (1/ρ + A D⁻¹ Aᵀ)⁻¹, stored because a product is far cheaper than a solve
    inverse: Float[Array, "*hours rows rows"]


def factorise(
    matrix: Float[Array, "rows variables"],
    constant: Float[Array, " rows"],
    steps: Float[Array, " variables"],
    penalty: Float[Array, " rows"],
) -> Woodbury:
    """Invert the rows' Gram matrix, once for all the steps that follow."""
    gram = (matrix * steps[None]) @ matrix.T + jnp.diag(1 / penalty)
    root = inverse_root(gram)
    return Woodbury(matrix, constant, steps, penalty, root.T @ root)


def step(
    factor: Woodbury, target: Float[Array, " variables"], state: Float[Array, " rows"]
) -> tuple[Array, Array]:
    """The x-update by Woodbury's identity, and the rows' next state."""
    multipliers = (factor.matrix @ target + factor.constant + jnp.abs(state)) @ factor.inverse
    x = target - factor.steps * (multipliers @ factor.matrix)
    return x, multipliers / factor.penalty + jnp.minimum(state, 0)
