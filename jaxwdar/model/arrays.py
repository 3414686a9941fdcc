"""Small tools for arrays that may be concrete or traced."""

import math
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

    `lax.map` would compile the function a second time for the remainder.
    """
    count = jax.tree.leaves(tree)[0].shape[0]
    size = block_size(count, block)
    if size == count:
        return jax.vmap(function)(tree)
    batched = jax.jit(jax.vmap(function))
    shapes = jax.eval_shape(batched, block_of(tree, 0, size))
    empty = jax.tree.map(lambda s: jnp.zeros((count, *s.shape[1:]), s.dtype), shapes)
    return fill_blocks(lambda start: batched(block_of(tree, start, size)), empty, size, count)


def block_size(count: int, block: int) -> int:
    """The size, at most `block`, that splits `count` items most evenly."""
    return math.ceil(count / math.ceil(count / max(block, 1)))


def block_of(tree: Any, start: Array, size: int, axis: int = 0) -> Any:
    """`size` items from `start`. A block that would pass the end is moved back to fit."""
    return jax.tree.map(
        lambda a: jax.lax.dynamic_slice_in_dim(a, start, size, axis, allow_negative_indices=False),
        tree,
    )


def along(axes: Any, function: Any, *trees: Any) -> Any:
    """`function(axis, *leaves)` on every leaf, where `axes` is a prefix of the trees."""
    return jax.tree.map(
        lambda axis, *parts: jax.tree.map(lambda *leaves: function(axis, *leaves), *parts),
        axes,
        *trees,
        is_leaf=lambda axis: axis is None,
    )


def fill_blocks(compute: Any, out: Any, size: int, needed: Array, axes: Any = 0) -> Any:
    """Overwrite `out` with `compute(start)`, block by block, until `needed` items are done."""

    def fill(index: Array, out: Any) -> Any:
        def write(axis: int, whole: Array, part: Array) -> Array:
            return jax.lax.dynamic_update_slice_in_dim(
                whole, part, index * size, axis, allow_negative_indices=False
            )

        return along(axes, write, out, compute(index * size))

    return jax.lax.fori_loop(0, (needed + size - 1) // size, fill, out)
