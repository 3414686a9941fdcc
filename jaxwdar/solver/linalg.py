"""Dense linear algebra that is safe to batch: see `one_by_one`."""

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from jaxwdar.model import tracing
from jaxwdar.model.arrays import Array, one_by_one

SQUARINGS = 6


def _inverse_root(matrix: Float[Array, "size size"]) -> Array:
    lower = jnp.linalg.cholesky(matrix, symmetrize_input=False)
    return solve_triangular(lower, jnp.eye(len(matrix), dtype=matrix.dtype), lower=True)


def inverse_root(matrix: Float[Array, "size size"]) -> Array:
    """`R` with `RᵀR` the inverse of a positive definite matrix."""
    return one_by_one(_inverse_root)(matrix)


def largest_eigenvalue(matrix: Float[Array, "size size"]) -> Array:
    """A close upper bound for a positive semidefinite matrix: `tr(M⁶⁴)^(1/64)`."""

    def square(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        power, bound, exponent = carry
        power = power @ power
        trace = jnp.trace(power)
        return power / trace, bound * trace**exponent, exponent / 2

    trace = jnp.trace(matrix)
    return tracing.fori_loop(0, SQUARINGS, square, (matrix / trace, trace, 0 * trace + 0.5))[1]
