"""The array types, and the layout in which hours go through a device.

Shapes are written with jaxtyping, as in `Float[Array, "units hours"]`.
"""

import math
import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from jaxwdar.errors import InputError
from jaxwdar.model import tracing

Array: TypeAlias = jax.Array | np.ndarray  # a tracer counts as a `jax.Array`
Scalar: TypeAlias = Float[Array, ""] | float

LAYOUTS = ("auto", "cpu", "accelerator")
CACHE_ELEMENTS = 2**19  # numbers that a block of hours may hold on a CPU
BYTES_PER_ELEMENT = 64  # on an accelerator: 64 bits, and room for the temporaries
ASSUMED_MEMORY = 16e9  # bytes, of a device that does not report its own
SKIPPED_PASSES = "xla_disable_hlo_passes"
# Measured: these nearly halve the time to compile, and an iteration takes at most a tenth longer.
CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    # This pass makes three kernels of each long sum. Without it, one over a year in 32 bits is
    # still right to about a millionth.
    SKIPPED_PASSES: "tree_reduction_rewriter",
}

# JAX keys its compiled programs by this, so a change of layout compiles anew.
_layout = jax.make_user_context(os.environ.get("JAXWDAR_LAYOUT", "auto"))


def layout(name: str) -> AbstractContextManager[Any]:
    """Choose how hours are batched, inside a `with` block. The answers do not depend on it.

    Args:
        name: `"cpu"` works through blocks of hours that fit the cache. `"accelerator"` advances
            all hours in one `vmap`, or in a few static blocks if memory is short. `"auto"` follows
            the device, and is the default unless the variable `JAXWDAR_LAYOUT` names another.

    Returns:
        A context manager.
    """
    return _layout(name)


def in_this_layout(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function for another thread, which would not otherwise see this one's `layout`."""
    name = _layout.value

    def call(*arguments: Any) -> Any:
        with _layout(name):
            return function(*arguments)

    return call


def on_accelerator() -> bool:
    """Whether the accelerator's layout is in force."""
    name = _layout.value
    if name not in LAYOUTS:
        raise InputError(
            f"The layout (JAXWDAR_LAYOUT) is {name!r}: choose one of {', '.join(LAYOUTS)}."
        )
    return jax.default_backend() != "cpu" if name == "auto" else name == "accelerator"


def block_elements() -> int:
    """How many numbers a block of hours may hold in this layout."""
    if not on_accelerator():
        return CACHE_ELEMENTS
    stats = jax.local_devices()[0].memory_stats() or {}
    return int(stats.get("bytes_limit", ASSUMED_MEMORY) // BYTES_PER_ELEMENT)


def per_block(elements: int) -> int:
    """How many items of `elements` numbers each go into one block in this layout."""
    return max(block_elements() // max(elements, 1), 1)


@cache
def accepted_options(*options: tuple[str, Any]) -> dict[str, Any]:
    """Those of the compiler's options for a CPU that this release of XLA knows."""
    known = {}
    for name, value in options if jax.default_backend() == "cpu" else ():
        try:
            jax.jit(lambda: 0).lower().compile({name: value})
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is a tracer, so that its value cannot be looked at."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staging() -> bool:
    """Whether a caller's `jit` is recording, so that even constant inputs give traced results."""
    return is_traced(jnp.add(0, 0))


def with_numbers(module: PyTree) -> str:
    """A module's `repr`, with its scalars as numbers and not as shapes."""

    def plain(leaf: Any) -> Any:
        known = isinstance(leaf, Array) and leaf.ndim == 0 and not is_traced(leaf)
        return leaf.item() if known else leaf

    return eqx.tree_pformat(jax.tree.map(plain, module))


def divide(top: Array | float, bottom: Array | float) -> jax.Array:
    """`top / bottom`, and zero where `bottom` is zero, with no NaN in the derivative either."""
    usable = bottom != 0
    return jnp.where(usable, top / jnp.where(usable, bottom, 1), 0)


def select(condition: Bool[Array, "..."] | bool, yes: PyTree, no: PyTree) -> PyTree:
    """One of two trees of the same structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def one_by_one(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that calls LAPACK, made safe under `vmap`.

    jaxlib spreads a batched LAPACK call over its thread pool and blocks until it is done. Two such
    calls at once, on two cores, wait for each other for ever. So a CPU takes the matrices of a
    batch one after another.
    """
    in_turn = tracing.in_turn(function)
    return lambda *given: jax.lax.platform_dependent(*given, cpu=in_turn, default=function)


def stored(compute: Callable[[], PyTree], like: PyTree, positive: Array) -> PyTree:
    """`compute()`, written to memory once. XLA would repeat it in every term that uses it.

    A CPU's compiler ignores a barrier, but not a branch. This one asks whether `positive` is so,
    and otherwise gives NaN in the shape of `like`. On a GPU a branch would wait for the host.
    """
    if on_accelerator():
        return jax.lax.optimization_barrier(compute())
    return jax.lax.cond(positive > 0, compute, lambda: jax.tree.map(lambda a: a * jnp.nan, like))


def map_in_blocks(function: Callable[[Any], Any], tree: PyTree, block: int) -> PyTree:
    """`vmap(function)` over the first axis, at most `block` items at a time (see `per_block`).

    `lax.map` would compile the function a second time for the remainder.
    """
    count = jax.tree.leaves(tree)[0].shape[0]
    size = block_size(count, block)
    if size == count:
        return jax.vmap(function)(tree)
    if size == 1:
        return tracing.for_each(function, tree)
    batched = tracing.staged(jax.jit(tracing.inlined(jax.vmap(function))))
    shapes = jax.eval_shape(batched, block_of(tree, 0, size))
    empty = jax.tree.map(lambda s: jnp.zeros((count, *s.shape[1:]), s.dtype), shapes)
    return fill_blocks(lambda start: batched(block_of(tree, start, size)), empty, size, count)


def block_size(count: int, block: int) -> int:
    """The size, at most `block`, that splits `count` items most evenly."""
    return math.ceil(count / math.ceil(count / max(block, 1)))


def block_of(tree: PyTree, start: Int[Array, ""] | int, size: int, axis: int = 0) -> PyTree:
    """`size` items from `start`. A block that would pass the end is moved back to fit."""
    return jax.tree.map(
        lambda a: jax.lax.dynamic_slice_in_dim(a, start, size, axis, allow_negative_indices=False),
        tree,
    )


def along(axes: PyTree, function: Callable[..., Any], *trees: PyTree) -> PyTree:
    """`function(axis, *leaves)` on every leaf, where `axes` is a prefix of the trees."""
    return jax.tree.map(
        lambda axis, *parts: jax.tree.map(lambda *leaves: function(axis, *leaves), *parts),
        axes,
        *trees,
        is_leaf=lambda axis: axis is None,
    )


def fill_blocks(
    compute: Callable[[Any], PyTree],
    out: PyTree,
    size: int,
    needed: Int[Array, ""] | int,
    axes: PyTree = 0,
    first: Int[Array, ""] | int = 0,
) -> PyTree:
    """Overwrite `out` with `compute(start)`, block by block, from item `first` up to `needed`.

    An accelerator does every item, needed or not: a loop whose length is not known at compile time
    would wait for the host on every trip.
    """
    count = jax.tree.leaves(along(axes, lambda axis, a: a.shape[axis], out))[0]
    if on_accelerator():
        first, needed = 0, count

    def fill(index: Any, out: PyTree) -> PyTree:
        start = first + index * size

        def write(axis: int, whole: Array, part: Array) -> Array:
            return jax.lax.dynamic_update_slice_in_dim(
                whole, part, start, axis, allow_negative_indices=False
            )

        return along(axes, write, out, compute(start))

    trips = (needed - first + size - 1) // size
    if on_accelerator() and trips == 1:
        return fill(0, out)
    return tracing.fori_loop(0, trips, fill, out)


def take(tree: PyTree, index: Int[Array, " some"], axis: int = 0) -> PyTree:
    """The items at `index`."""
    return jax.tree.map(lambda a: jnp.take(a, index, axis, mode="clip"), tree)


def map_where(
    function: Callable[[Any], Any],
    tree: PyTree,
    chosen: Bool[Array, " items"],
    otherwise: PyTree,
    block: int,
) -> PyTree:
    """`vmap(function)` where an item is `chosen`. A CPU does no work for the others."""
    if on_accelerator():
        found = map_in_blocks(function, tree, block)
    else:
        order, size = jnp.argsort(~chosen), block_size(len(chosen), block)
        found = fill_blocks(
            lambda start: jax.vmap(function)(take(tree, block_of(order, start, size))),
            jax.tree.map(jnp.zeros_like, otherwise),
            size,
            chosen.sum(),
        )
        found = take(found, jnp.cumsum(chosen) - 1)
    return where_chosen(chosen, found, otherwise)


def where_chosen(chosen: Bool[Array, " items"], found: PyTree, otherwise: PyTree) -> PyTree:
    """`select`, item by item along the first axis."""
    return jax.tree.map(
        lambda a, b: jnp.where(jnp.expand_dims(chosen, range(1, a.ndim)), a, b), found, otherwise
    )
