"""What a study will take: its memory, from its sizes alone; and its time, from its first steps."""

import logging
from collections.abc import Callable
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from jaxwdar import Options
from jaxwdar.model.problem import Problem
from jaxwdar.solver import memory, settings
from jaxwdar.solver.data import choose_form
from jaxwdar.solver.solution import Progress
from jaxwdar.solver.zones.choice import zone_count
from jaxwdar.study.case import Case
from jaxwdar.study.settings import Study
from jaxwdar.study.wording import counted

# On a large feeder, screening keeps about this many rows for each voltage and rated conductor.
ROWS_PER_VOLTAGE, ROWS_PER_CONDUCTOR = 1.2, 1.7
# Bytes held for each entry of an array of this shape, beside what the solver holds.
BYTES_BY_HOUR_AND_ROW = 60  # the offsets of three AC iterations, and the solver's copies
BYTES_BY_SAMPLE_AND_LOAD = 12
BYTES_BY_ROW_AND_INPUT = 32
READERS = 400e6  # bytes of pandas, OpenDSS and the series as read
USUAL_ITERATIONS = (1500, 4000)  # of a whole study, over all its solves
AC_COST = 1.7  # the whole study over its iterations, with the AC flows between the solves
TIMED_ITERATIONS = (2, 4)  # the cut iterations between which it is timed; the first compiles
LONG_SECONDS = 60.0

_log = logging.getLogger("jaxwdar")


class Sizes(NamedTuple):
    """The sizes of a feeder's study, all known before its problem is built."""

    units: int
    loads: int
    voltages: int  # monitored
    conductors: int  # rated
    hours: int
    samples: int  # for training
    test_years: int


class Shortfall(NamedTuple):
    """Why a study cannot fit, and settings with which it would; none, if no setting suffices."""

    message: str
    remedy: dict[str, Any]


def needed_bytes(study: Study, sizes: Sizes) -> int:
    """An estimate of a feeder study's peak memory. Its defaults must have been filled in."""
    thermal = "thermal" in (study.limits or ())
    rows = round(
        ROWS_PER_VOLTAGE * sizes.voltages + thermal * ROWS_PER_CONDUCTOR * sizes.conductors
    )
    hours = min(sizes.hours, settings.QUICK_HOURS) if study.quick else sizes.hours
    columns = zone_count(study.zones, sizes.units, study.master) or sizes.units
    shapes = {
        **dict.fromkeys(("du_dp", "du_dq"), (rows // 2, columns)),
        **dict.fromkeys(("unit_load", "g_min", "g_max"), (columns,)),
        "du_dload": (rows // 2, sizes.loads),
        "u0": (rows // 2,),
        "eta": (sizes.samples, hours),
        "load": (sizes.samples, hours, sizes.loads),
        "load_nominal": (sizes.loads,),
    }
    # These arrays have shapes, and take no memory.
    arrays: dict[str, Any] = {name: np.broadcast_to(0.0, shape) for name, shape in shapes.items()}
    problem, options = Problem(**arrays), Options(tolerance=study.tolerance)
    solver = memory.needed(problem, choose_form(problem, study.params, options))
    by_row = BYTES_BY_HOUR_AND_ROW * hours if study.ac_correction else 0
    by_row += BYTES_BY_ROW_AND_INPUT * (2 * sizes.units + sizes.loads)
    by_row += 8 * sizes.hours * (study.existing_violations == "no-worse")
    years = sizes.samples + sizes.test_years
    return int(
        READERS
        + solver
        + rows * by_row
        + BYTES_BY_SAMPLE_AND_LOAD * years * sizes.hours * sizes.loads
    )


def shortfall(study: Study, sizes: Sizes) -> Shortfall | None:
    """Whether a feeder's study would exhaust the memory, and the least change that avoids it.

    Args:
        study: The study, with its defaults filled in.
        sizes: Its sizes.

    Returns:
        `None` if it fits. Otherwise the message for an `InputError`, and the settings to change.
    """
    room, needed = memory.available(), needed_bytes(study, sizes)
    if needed <= room:
        return None
    message = (
        f"This study needs about {needed / 1e9:,.1f} GB of memory for "
        f"{counted(sizes.units, 'unit')}, {counted(sizes.loads, 'load')} and "
        f"{counted(sizes.hours, 'hour')}, and {room / 1e9:,.1f} GB is free."
    )
    zoned = {} if study.zones == "auto" or study.master == "joint" else {"zones": "auto"}
    noon = sizes._replace(hours=min(sizes.hours, 365))
    for remedy, smaller, words in (
        (zoned, sizes, "With zones"),
        (zoned | {"quick": True}, sizes, "As a quick estimate"),
        (zoned | {"hours": "12"}, noon, "At noon alone"),
        (zoned | {"hours": "12", "quick": True}, noon, "As a quick estimate at noon"),
    ):
        if (less := needed_bytes(study.replace(**remedy), smaller)) <= room:
            return Shortfall(f"{message} {words} it needs about {less / 1e9:,.1f} GB.", remedy)
    advice = "Name fewer --candidates and fewer buses to --watch, or use a larger machine."
    return Shortfall(f"{message} {advice}", {})


def with_forecast(
    case: Case, progress: Callable[[Progress], None] | None
) -> Callable[[Progress], None]:
    """`progress`, which also logs how long a long study will take, once its first steps tell."""
    seen: list[tuple[float, int]] = []

    def report(figures: Progress) -> None:
        if progress is not None:
            progress(figures)
        seen.append((perf_counter(), int(figures.iteration)))
        if len(seen) != TIMED_ITERATIONS[1]:
            return
        seconds, steps = np.subtract(seen[-1], seen[TIMED_ITERATIONS[0] - 1])
        least, most = seconds / max(steps, 1) * np.array(USUAL_ITERATIONS)
        least, most = np.array([least, most]) * (AC_COST if case.study.ac_correction else 1)
        if steps > 0 and most > 2 * LONG_SECONDS:
            _log.info(
                "At this pace, %s over %s will take about %d to %d minutes.%s",
                *(counted(case.problem.n_units, "unit"), counted(case.problem.n_hours, "hour")),
                *(max(round(least / 60), 1), round(most / 60)),
                "" if case.study.quick else " --quick gives an estimate much sooner.",
            )

    return report
