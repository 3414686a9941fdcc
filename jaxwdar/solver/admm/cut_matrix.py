"""One hour's cuts as a matrix that a step need not write out.

A step reads every hour's cuts from memory, and that takes longer than multiplying them. Each is
therefore kept as its limit row and its point, which is a third to a half as many numbers.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Float, Int

from jaxwdar.model.arrays import Array


class CutMatrix(eqx.Module):
    """The coefficients on `(p, q, λ, s)`. `p` and `q` have each term for all units in turn.

    The cuts are the last axis of every array, so that the products vectorise with few units.
    """

    row: Float[Array, "2*units cuts"]  # the limit row's slopes in p, then in q
    sun: Float[Array, "1 cuts"]  # the point, from −1 to 1 across the box
    load: Float[Array, "units cuts"] | None  # absent if no unit has a gain in its own load
    price: Float[Array, "1 cuts"]  # the coefficient on λ …
    weight: Float[Array, "1 cuts"]  # … and on every s, …
    sample: Int[Array, "1 cuts"]  # … less 1 on this one; past the end if on none
    samples: int = eqx.field(static=True)

    def dense(self) -> Float[Array, "cuts variables"]:
        """The matrix written out."""
        terms = [self.row, self.row * self.sun, *self._by_load()]
        return _in_order(terms, self.price, self._by_excess()).T

    def __matmul__(self, x: Float[Array, " variables"]) -> Float[Array, " cuts"]:
        setpoints, price, excess = jnp.split(x, [len(x) - self.samples - 1, len(x) - self.samples])
        by_term = setpoints.reshape(2, -1, len(self.row) // 2)
        centre, by_sun, *by_load = (by_term[:, k].ravel() for k in range(by_term.shape[1]))
        value = centre @ self.row + self.sun[0] * (by_sun @ self.row)
        value += sum(gain @ slopes for gain, slopes in zip(by_load, self._by_load(), strict=True))
        own = excess.at[self.sample[0]].get(mode="fill", fill_value=0, wrap_negative_indices=False)
        return value + self.price[0] * price + self.weight[0] * excess.sum() - own

    def __rmatmul__(self, y: Float[Array, " cuts"]) -> Float[Array, " variables"]:
        terms = [self.row @ y, self.row @ (y * self.sun[0]), *(a @ y for a in self._by_load())]
        return _in_order(terms, self.price @ y, self._by_excess() @ y)

    def _by_load(self) -> list[Float[Array, "2*units cuts"]]:
        if self.load is None:
            return []
        return [(self.row.reshape(2, *self.load.shape) * self.load[None]).reshape(self.row.shape)]

    def _by_excess(self) -> Float[Array, "samples cuts"]:
        return self.weight - (jnp.arange(self.samples, dtype=jnp.int32)[:, None] == self.sample)


def _in_order(terms: list[Array], price: Array, excess: Array) -> Array:
    """One item for each variable, from each term's for p and q together."""
    sides = jnp.stack([term.reshape(2, -1, *term.shape[1:]) for term in terms], 1)
    return jnp.concatenate([sides.reshape(-1, *price.shape[1:]), price, excess])
