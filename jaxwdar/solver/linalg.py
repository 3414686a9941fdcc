"""Dense linear algebra that is safe to batch.

jaxlib spreads a batched LAPACK call over its thread pool and blocks until it is done. Two such
calls at once, on two cores, wait for each other for ever. So on a CPU the matrices of a batch are
factorised one after another, and everything else is a matrix product.
"""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from jaxwdar.model.arrays import Array

SQUARINGS = 6


def _inverse_root(matrix: Float[Array, "size size"]) -> Array:
    lower = jnp.linalg.cholesky(matrix, symmetrize_input=False)
    return solve_triangular(lower, jnp.eye(len(matrix), dtype=matrix.dtype), lower=True)


def inverse_root(matrix: Float[Array, "size size"]) -> Array:
    """`R` with `RᵀR` the inverse of a positive definite matrix."""
    one_by_one = jax.custom_batching.sequential_vmap(_inverse_root)
    return jax.lax.platform_dependent(matrix, cpu=one_by_one, default=_inverse_root)


def largest_eigenvalue(matrix: Float[Array, "size size"]) -> Array:
    """A close upper bound for a positive semidefinite matrix: `tr(M⁶⁴)^(1/64)`."""

    def square(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        power, bound, exponent = carry
        power = power @ power
        trace = jnp.trace(power)
        return power / trace, bound * trace**exponent, exponent / 2

    trace = jnp.trace(matrix)
    return jax.lax.fori_loop(0, SQUARINGS, square, (matrix / trace, trace, 0 * trace + 0.5))[1]
