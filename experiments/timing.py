"""A stopwatch that tells compiling from running."""

import time
from collections.abc import Callable
from typing import Any

import jax

from experiments.records import Record

_compiling: list[tuple[float, float]] = []


def _note(event: str, start: float, end: float, **_: Any) -> None:
    if event.startswith("/jax/core/compile/"):
        _compiling.append((start, end))


jax.monitoring.register_event_time_span_listener(_note)


def timed(work: Callable[[], Any]) -> tuple[Any, Record]:
    """The result of `work`, and its seconds of tracing and compiling, and of everything else."""
    _compiling.clear()
    started, cpu = time.time(), time.process_time()
    result = jax.block_until_ready(work())
    seconds = time.time() - started
    # Spans nest, so take their union.
    compiling, reached = 0.0, started
    for start, end in sorted(_compiling):
        compiling += max(end - max(start, reached), 0)
        reached = max(reached, end)
    cpu = time.process_time() - cpu
    return result, {"compile_s": compiling, "run_s": seconds - compiling, "cpu_s": cpu}
