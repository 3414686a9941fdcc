"""Compiling the solver's programs quickly: on a CPU that takes as long as a year's iterations."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax

from jaxwdar.model import tracing
from jaxwdar.model.arrays import (
    CPU_OPTIONS,
    SKIPPED_PASSES,
    accepted_options,
    in_this_layout,
    is_staging,
    is_traced,
)

LEVEL = "xla_backend_optimization_level"
# Where each core is a device of its own, sharing a loop among threads only costs time to compile.
ONE_THREAD = {SKIPPED_PASSES: f"{CPU_OPTIONS[SKIPPED_PASSES]},cpu-parallel-task-assigner"}
# With no more cuts than this in all its hours, a solve takes less time than optimising its code.
FEW_CUTS = 2048
COMPILING_THREADS = 3


def shapes_of(tree: Any) -> Any:
    """What a compiled program knows of these arrays."""

    def shape(a: jax.Array) -> jax.ShapeDtypeStruct:
        sharding = a.sharding if a.committed else None
        return jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding, weak_type=a.weak_type)

    return jax.tree.map(shape, tree)


def compile_all(programs: Iterable[jax.stages.Lowered]) -> None:
    """Compile each program while the next is traced. Tracing holds the GIL, and compiling does not.

    A later call with arguments of the same shapes finds its program ready.
    """
    with ThreadPoolExecutor(COMPILING_THREADS) as pool:
        for job in [pool.submit(in_this_layout(program.compile)) for program in programs]:
            job.result()


class Compiled:
    """`jax.jit` of a function whose last argument is the static `Form`.

    It takes the quicker `CPU_OPTIONS` unless it is part of another program, whose options are
    its caller's to choose. A `brief` one passes over the data only a few times, and is not worth
    optimising at all.
    """

    def __init__(self, function: Callable[..., Any], brief: bool = False, **settings: Any) -> None:
        self.brief = brief
        self._jit = partial(jax.jit, tracing.inlined(function), static_argnames="form", **settings)
        self._by_options: dict[tuple, Any] = {}

    @tracing.staged
    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self._chosen(arguments, named)(*arguments, **named)

    def _chosen(self, arguments: tuple, named: dict[str, Any]) -> Any:
        form = named["form"] if "form" in named else arguments[-1]
        options: dict[str, Any] = {}
        if not (is_staging() or is_traced(arguments)):
            # A pass over the data of a heavy problem is not brief.
            level = form.heavy or (not self.brief and form.hours * form.cuts > FEW_CUTS)
            options |= CPU_OPTIONS | {LEVEL: int(level)}
            if form.devices > 1 and not self.brief:
                options |= ONE_THREAD
        if (key := tuple(options.items())) not in self._by_options:
            self._by_options[key] = self._jit(compiler_options=accepted_options(*key) or None)
        return self._by_options[key]

    def lower(self, *arguments: Any) -> Any:
        """Trace it for arguments of these shapes."""
        return self._chosen(arguments, {}).lower(*arguments)

    def programs(self) -> int:
        """How many times it has been compiled on its own."""
        return sum(jitted._cache_size() for jitted in self._by_options.values())
