"""Tracing quickly. On a year of a small feeder, it would take longer than the iterations.

Every function of `jax.numpy` is a `jit` of its own, which JAX traces, batches and lowers apart for
each new shape, only for the compiler to inline it. `jax.disable_jit` spares that work, but would
also unroll every loop. So the model and the solver take their loops from here.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax

Given = ParamSpec("Given")
Found = TypeVar("Found")


def _with_jit(enabled: bool, function: Callable[Given, Found]) -> Callable[Given, Found]:
    @wraps(function)
    def call(*given: Given.args, **named: Given.kwargs) -> Found:
        with jax.disable_jit(not enabled):
            return function(*given, **named)

    return call


def inlined(function: Callable[Given, Found]) -> Callable[Given, Found]:
    """The function, to be traced with every `jit` that it calls written out in place."""
    return _with_jit(False, function)


def staged(function: Callable[Given, Found]) -> Callable[Given, Found]:
    """A `jit` or a loop that stays one, even in an `inlined` function."""
    return _with_jit(True, function)


def while_loop(condition: Callable[[Any], Any], body: Callable[[Any], Any], start: Any) -> Any:
    return staged(jax.lax.while_loop)(inlined(condition), inlined(body), start)


def fori_loop(first: Any, end: Any, body: Callable[[Any, Any], Any], start: Any) -> Any:
    return staged(jax.lax.fori_loop)(first, end, inlined(body), start)


def for_each(function: Callable[[Any], Any], items: Any, batch_size: int | None = None) -> Any:
    """`jax.lax.map`."""
    return staged(jax.lax.map)(inlined(function), items, batch_size=batch_size)


def in_turn(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, which under `vmap` takes the members of the batch one after another."""
    one = jax.custom_batching.custom_vmap(lambda *given: function(*given))

    @one.def_vmap
    def batch(size: int, batched: list, *given: Any) -> tuple[Any, Any]:
        members, shared = eqx.partition(list(given), batched)
        found = for_each(lambda member: one(*eqx.combine(member, shared)), members)
        return found, jax.tree.map(lambda _: True, found)

    return one
