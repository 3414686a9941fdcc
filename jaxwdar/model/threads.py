"""Independent blocks of work on all the processor's cores. NumPy and XLA both release the GIL."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import psutil
from threadpoolctl import threadpool_limits

from jaxwdar.model.arrays import in_this_layout

# Each thread holds a block's arrays, and they take turns in Python.
MOST_THREADS = 4
NAME = "jaxwdar-block"


def cores() -> int:
    """How many this process may use."""
    process = psutil.Process()
    return len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else os.cpu_count() or 1


def thread_count() -> int:
    """How many blocks `in_threads` works on at once. Inside one of them, that is one."""
    return 1 if threading.current_thread().name.startswith(NAME) else min(cores(), MOST_THREADS)


def single_blas() -> threadpool_limits:
    """Within this `with` block, BLAS starts no threads of its own.

    They would compete with those of `in_threads`. And NumPy and SciPy each have a pool that spins
    while it waits, which makes work that alternates between them several times slower.
    """
    return threadpool_limits(1, "blas")


def in_threads(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    """Like `map`: the results in order, with few of them waiting in memory."""
    if (threads := thread_count()) == 1:
        yield from map(function, items)
        return
    waiting: deque[Future] = deque()
    pool, function = ThreadPoolExecutor(threads, NAME), in_this_layout(function)
    try:
        for item in items:
            waiting.append(pool.submit(function, item))
            if len(waiting) > 2 * threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
