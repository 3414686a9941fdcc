"""Compiling the solver's programs quickly: on a CPU that takes as long as a year's iterations."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax

from jaxwdar.model.arrays import is_traced

# Measured: these halve the time to compile, and the programs run as fast.
CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}


@cache
def _accepted() -> dict[str, Any]:
    """The options that this release of XLA still knows."""
    known = {}
    for name, value in CPU_OPTIONS.items() if jax.default_backend() == "cpu" else ():
        try:
            jax.jit(lambda: 0).lower().compile({name: value})
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known


def is_staging() -> bool:
    """Whether a caller's `jit` is recording, so that even constant inputs give traced results."""
    return is_traced(jax.numpy.add(0, 0))


class Compiled:
    """`jax.jit` with a static `form`, and the options above if it is the outermost program."""

    def __init__(self, function: Callable[..., Any], **settings: Any) -> None:
        jit = partial(jax.jit, function, static_argnames="form", **settings)
        self.nested = jit()
        self.outermost = cache(lambda: jit(compiler_options=_accepted()))

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        inside = is_staging() or is_traced(arguments)
        return (self.nested if inside else self.outermost())(*arguments, **named)

    def programs(self) -> int:
        """How many times it has been compiled on its own."""
        return self.outermost()._cache_size()
