"""The linear algebra of the operator-splitting QP step: a diagonal metric plus a few dense rows.

For `min ½‖x − target‖²_D` subject to `A x + b ≤ 0`, the splitting keeps one number `w` per row:
its slack where negative, and its multiplier over its penalty `ρ` where positive.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxwdar.model.arrays import Array
from jaxwdar.solver.linalg import inverse_root


class Woodbury(NamedTuple):
    matrix: Array  # A, rows × variables
    constant: Array  # b
    steps: Array  # the diagonal of D⁻¹; zero holds a variable still
    penalty: Array  # ρ
    inverse: Array  # (1/ρ + A D⁻¹ Aᵀ)⁻¹, stored because a product is far cheaper than a solve


def factorise(matrix: Array, constant: Array, steps: Array, penalty: Array) -> Woodbury:
    gram = (matrix * steps[None]) @ matrix.T + jnp.diag(1 / penalty)
    root = inverse_root(gram)
    return Woodbury(matrix, constant, steps, penalty, root.T @ root)


def step(factor: Woodbury, target: Array, state: Array) -> tuple[Array, Array]:
    """The x-update by Woodbury's identity, and the rows' next state."""
    force = (factor.matrix @ target + factor.constant + jnp.abs(state)) @ factor.inverse
    x = target - factor.steps * (force @ factor.matrix)
    return x, force / factor.penalty + jnp.minimum(state, 0)
