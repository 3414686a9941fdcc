"""How much memory a solve will take, known before it starts."""

import contextlib
import ctypes

import jax
import numpy as np
import psutil

from jaxwdar.errors import InputError
from jaxwdar.model.params import Params
from jaxwdar.model.problem import Problem
from jaxwdar.solver.data import Form, choose_form
from jaxwdar.solver.settings import Options

RUNTIME = 700e6  # bytes that JAX and its compiler hold
# How many copies of each kind of array are alive at the peak, from the growth benchmark.
SAMPLE_COPIES = 9  # in 64 bits
ITERATE_COPIES = 9
POINT_COPIES = 3
PEAK_COPIES = 6
FACTOR_COPIES = 1.1
CUT_COPIES = 3  # the derivative's, in 64 bits
NUMBERS_PER_UNIT_ROWS = 900
BORDER_NUMBERS = 10
NUMBERS_PER_UNIT = 33  # in an `Iterate`, for each hour


def estimate_bytes(problem: Problem, options: Options | None = None) -> int:
    """The peak memory of a solve, in bytes: of this process, or of the fullest accelerator."""
    return needed(problem, choose_form(problem, Params(), options or Options()))


def needed(problem: Problem, form: Form) -> int:
    """The same for a given form.

    Only the factorisations are shared out: the start and the audit run whole in every process.
    """
    units, samples, coordinates = problem.n_units, problem.n_samples, problem.n_loads + 1
    sharers = jax.process_count() if _device_limit() is None else form.devices
    per_unit = NUMBERS_PER_UNIT + (15 * samples if form.norm == "l2" else 0)
    working = (
        FACTOR_COPIES * form.cuts * (form.terms * units + form.cuts) / sharers
        + POINT_COPIES * form.cuts * coordinates * (1 if form.norm == "l2" else 1 / 4)
        + ITERATE_COPIES * per_unit * units
        + PEAK_COPIES * problem.n_rows
    )
    by_row = (problem.row_offset, problem.row_sun, problem.row_bend)
    offsets = sum(a[0].size for a in by_row if a is not None)
    inputs = SAMPLE_COPIES * (samples * (coordinates + units) + offsets / 2)
    return int(RUNTIME + form.hours * (8 * inputs + np.dtype(form.dtype).itemsize * working))


def needed_for_derivative(problem: Problem, form: Form) -> int:
    units, samples = problem.n_units, problem.n_samples
    by_cut = CUT_COPIES * form.cuts * (6 * units + samples)
    by_cut += (3 * samples + form.cuts // 2) * problem.n_loads
    by_unit = units * (NUMBERS_PER_UNIT_ROWS + BORDER_NUMBERS * samples)
    return int(RUNTIME + 8 * (form.hours * (by_cut + by_unit) + 6 * (units * (samples + 4)) ** 2))


def _device_limit() -> int | None:
    """The memory of one accelerator, if that is where the work runs."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")


def available() -> int:
    """What this process can still use, counting what it holds: one accelerator's, or the host's."""
    if (limit := _device_limit()) is not None:
        return limit
    free = psutil.virtual_memory().available + psutil.Process().memory_info().rss
    try:
        with open("/sys/fs/cgroup/memory.max") as group:
            return min(free, int(group.read()))
    except (OSError, ValueError):
        return free


def release() -> None:
    """Hand freed memory back to the system. glibc keeps what other threads have freed."""
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def require(size: float, problem: Problem, what: str) -> None:
    """Refuse work that cannot fit."""
    room = available()
    if size > room:
        raise InputError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory for {problem.n_units} units, "
            f"{problem.n_hours} hours and {problem.n_samples} samples, and {room / 1e9:,.1f} GB is "
            "free. Use fewer candidates or hours, the quick mode, or a larger machine."
        )
