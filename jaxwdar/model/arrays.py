"""Small tools for arrays that may be concrete or traced."""

from typing import Any

import jax
import jax.numpy as jnp

# A NumPy array, a JAX array or a tracer; the modules that hold one state its shape.
Array = Any


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a tracer, so that its value cannot be looked at."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def divide(top: Array, bottom: Array) -> Array:
    """`top / bottom`, and zero where `bottom` is zero, with no NaN in the derivative either."""
    usable = bottom != 0
    return jnp.where(usable, top / jnp.where(usable, bottom, 1), 0)


def select(condition: Array, yes: Any, no: Any) -> Any:
    """One of two trees of the same structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def map_in_blocks(function: Any, tree: Any, block: int) -> Any:
    """`vmap(function)` over the first axis, about `block` items at a time, to bound memory.

    `lax.map` would compile the function a second time for the remainder; here the last block
    overlaps the one before it.
    """
    count = jax.tree.leaves(tree)[0].shape[0]
    blocks = -(-count // max(block, 1))
    if blocks == 1:
        return jax.vmap(function)(tree)
    size = -(-count // blocks)
    batched = jax.jit(jax.vmap(function))

    def piece(start: Array) -> Any:
        return jax.tree.map(lambda a: jax.lax.dynamic_slice_in_dim(a, start, size), tree)

    def fill(index: Array, out: Any) -> Any:
        start = jnp.minimum(index * size, count - size)
        return jax.tree.map(
            lambda whole, part: jax.lax.dynamic_update_slice_in_dim(whole, part, start, 0),
            out,
            batched(piece(start)),
        )

    shapes = jax.eval_shape(batched, piece(0))
    empty = jax.tree.map(lambda s: jnp.zeros((count, *s.shape[1:]), s.dtype), shapes)
    return jax.lax.fori_loop(0, blocks, fill, empty)
