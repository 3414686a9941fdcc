"""`jaxwdar.map`: the capacity of each bus alone."""

import logging
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxwdar.model.threads import in_threads, single_blas
from jaxwdar.study.map.block import Mapper, without_figures
from jaxwdar.study.map.capacities import ALWAYS, BusCapacity, CapacityMap, Figure, buses_text
from jaxwdar.study.map.case import MapCase, prepare_map
from jaxwdar.study.map.criteria import place_of
from jaxwdar.study.map.survey import Survey, Violation
from jaxwdar.study.study_file import load_study
from jaxwdar.study.wording import amount, hours_text, hunting_text
from jaxwdar.text import listed

# Sites in a block. Its last few flows take as long as a full batch, so a large map has large ones.
BLOCK_SITES = (32, 64)
BLOCKS = 64
TIMED_BLOCKS = 4
LONG_SECONDS = 300.0

_log = logging.getLogger("jaxwdar")


def map(
    source: Any, *, progress: Callable[[int, int], None] | None = None, **settings: Any
) -> CapacityMap:
    """Find how much PV or load each bus of a feeder can take, alone.

    Args:
        source: A built-in case, a study file, a feeder's file, a pandapower network or a `Study`.
        progress: Called with the number of buses done, and the number in all.
        **settings: Any keys of a study file, such as `buses`, `kind`, `pv`, `load` and `beta`.

    Returns:
        Each bus's figures in kW and its schedule of caps. Nothing is written.

    Raises:
        InputError: An input cannot be read, or a setting is wrong. A limit that is already broken,
            or a flow with no solution, raises nothing: the buses say so.
    """
    started = time.perf_counter()
    case = prepare_map(load_study(source, **settings))
    _log.info("Running the feeder without any connection")
    survey = Survey(case, in_threads)
    unusable = "The feeder's own loads have no solution."
    found = {
        site.name: without_figures(
            site, unusable if site.ports else "It has one phase and no ground."
        )
        for site in case.sites
    }
    if len(survey.hours):
        rank, done = {name: k for k, name in enumerate(case.buses_from_source)}, 0
        sites = sorted((site for site in case.sites if site.ports), key=lambda site: rank[site.bus])
        size = int(np.clip(len(sites) // BLOCKS, *BLOCK_SITES))
        blocks = [sites[start : start + size] for start in range(0, len(sites), size)]
        begun = time.perf_counter()
        with single_blas():
            for block in in_threads(Mapper(survey), blocks):
                found |= {bus.name: bus for bus in block}
                done += len(block)
                if done == TIMED_BLOCKS * size:
                    _forecast(case, (time.perf_counter() - begun) * len(sites) / done)
                if progress is not None:
                    progress(done, len(sites))
    buses = tuple(found.values())
    existing = tuple(
        _violation_text(case, each) for each in survey.violations if _is_limit(survey, each)
    )
    warnings = (*_warnings(survey, buses, existing), *case.warnings)
    limits = tuple(dict.fromkeys([*ALWAYS, *survey.criteria.columns]))
    return CapacityMap(case, buses, limits, existing, warnings, time.perf_counter() - started)


def _forecast(case: MapCase, seconds: float) -> None:
    if seconds > LONG_SECONDS:
        quicker = " With --regulators held it is several times quicker." * case.acting
        _log.info("At this pace the map will take about %d minutes.%s", seconds / 60, quicker)


def _is_limit(survey: Survey, violation: Violation) -> bool:
    """Whether it is a violation at all: reverse flow is only a figure."""
    return bool(survey.joint & survey.criteria.bits([violation.criterion.column]))


def _violation_text(case: MapCase, violation: Violation) -> str:
    criterion = violation.criterion
    element, phase, default = place_of(case, criterion, violation.value)
    cause = Figure(0, criterion.column, criterion.name, element, phase).cause
    depth = {
        "voltage": f"{violation.excess:.4f} p.u.",
        "export": f"{amount(violation.excess)} kW",
    }.get(criterion.column, f"{amount(100 * violation.excess / (criterion.bound or 1))} % of it")
    others = f", and so are {violation.places - 1:,} more of its kind" * (violation.places > 1)
    return (
        f"{cause[0].upper()}{cause[1:]}{' (a default rating)' * default} is broken by up to "
        f"{depth}, on {case.samples.calendar.labels[violation.hour]}{others}."
    )


def _warnings(
    survey: Survey, buses: tuple[BusCapacity, ...], existing: tuple[str, ...]
) -> list[str]:
    case, found = survey.case, []
    calendar, beta = case.samples.calendar, case.study.beta

    def having(flag: str) -> list[str]:
        return [
            bus.name
            for bus in buses
            if any(getattr(bus.figures.get(name), flag, False) for name in ("firm", "pv"))
        ]

    if len(unsolved := np.setdiff1d(np.arange(len(calendar)), survey.hours)):
        found.append(
            f"Without any connection, the flow has no solution in "
            f"{hours_text(calendar.labels, unsolved.tolist())}. No figure covers them. Check the "
            "size and unit of the loads."
        )
    if survey.hunting.any():
        devices = [case.controls.devices[k].element for k in np.flatnonzero(survey.hunting)]
        found.append(hunting_text(devices, survey.hunting.max() / survey.samples))
    if existing:
        stopped = having("existing")
        opening = (
            "Some training samples break a limit without any connection. Such a limit counts only "
            "where the connection makes it worse, and then sets the firm or PV figure at "
            f"{len(stopped):,} of {buses_text(len(buses))}."
        )
        found.append("\n".join([opening, *(f"  {line}" for line in existing)]))
    if rated := having("default_rating"):
        found.append(
            f"A rating that is only the engine's default sets the firm or PV figure at "
            f"{buses_text(len(rated))} ({listed(rated)}). State the "
            "ratings in the feeder's file, or leave such branches out with --no-default-ratings."
        )
    if risky := [b.name for b in buses if max(b.violation_shares.values(), default=0) > beta]:
        found.append(
            f"More than β = {beta:g} of the held-out hours break a limit at "
            f"{buses_text(len(risky))} ({listed(risky)}). Do not rely on their figures: read their "
            "violation shares, and map them alone, or with more years of sun and load."
        )
    if len(survey.hours) and (failed := [bus.name for bus in buses if "firm" not in bus.figures]):
        found.append(f"There is no firm figure at {listed(failed)}. The column `note` says why.")
    return found
