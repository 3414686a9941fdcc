"""AC flows at rising power, at the mean load: how each value answers one connection."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxwdar.grid import Unit
from jaxwdar.grid.flow.power_flow import RUN_POINTS
from jaxwdar.study.map.survey import Survey

RUNGS = RUN_POINTS[0]  # in one set
# The search ends at this many times the thermal figure.
CEILING = 2.1
# The linear model sets the first rungs, from the power that fills a rating and the power that moves
# a voltage by `TYPICAL_RISE`: from a share of the lesser, to a multiple of either.
TYPICAL_RISE = 0.05
LOWEST_SHARE, THERMAL_MULTIPLE, VOLTAGE_MULTIPLE = 0.25, 1.3, 4.0
# Where nothing is rated, this many times the power of a typical rise stands for the thermal figure.
UNRATED_MULTIPLE = 10.0
LARGEST_KW = 1e7
MOST_GROWTH = 3.0  # in one further set of rungs
MOST_SETS = 6
# The power at which the flow fails is found within this ratio, if a limit may come just before it.
FAILURE_RATIO = 1.1


class Ladder(NamedTuple):
    """One site's readings, from no power up to the end of its search."""

    kw: Float[np.ndarray, " rungs"]
    readings: Float[np.ndarray, "rungs values"]
    per_kw: Complex[np.ndarray, " values"]
    """The tangent at no power."""
    fails_at: float = np.inf
    """The least power tried at which the flow has no solution."""


def climb(survey: Survey, sites: Sequence[Unit]) -> list[Ladder]:
    """The ladder of each site, to twice its thermal figure or to where the flow fails."""
    ladders = [Ladder(np.zeros(1), survey.mean.readings, own) for own in survey.per_kw(sites)]
    climbing = list(range(len(sites)))
    for _ in range(MOST_SETS):
        rungs = {k: kw for k in climbing if (kw := _next_rungs(survey, ladders[k])) is not None}
        if not (climbing := list(rungs)):
            break
        site, kw = np.repeat(climbing, RUNGS), np.concatenate(list(rungs.values()))
        batches = survey.reader.after(sites, site, kw, survey.mean, 0 * site, site >= 0)
        readings = np.empty((len(kw), survey.reader.size), np.float32)
        for which, values in batches:
            readings[which] = values
        for k, own in zip(climbing, np.split(readings, len(climbing)), strict=True):
            ladder, solved = ladders[k], int(np.cumprod(np.isfinite(own.sum(axis=1))).sum())
            ladders[k] = ladder._replace(
                kw=np.append(ladder.kw, rungs[k][:solved]),
                readings=np.vstack([ladder.readings, own[:solved]]),
                fails_at=np.append(rungs[k], ladder.fails_at)[solved],
            )
    return ladders


def to_circle(start: np.ndarray, per_kw: np.ndarray, radius: float) -> np.ndarray:
    """The kW at which phasors leave a circle, but no less than they would need from its centre."""
    speed = np.maximum(abs(per_kw), radius / LARGEST_KW)
    along = start * per_kw.conj() / speed
    return (
        np.maximum(np.sqrt(np.maximum(radius**2 - along.imag**2, 0)) - along.real, radius) / speed
    )


def _next_rungs(survey: Survey, ladder: Ladder) -> np.ndarray | None:
    parts, top = survey.reader.parts, ladder.kw[-1]
    rise = TYPICAL_RISE / max(abs(ladder.per_kw[parts.voltage]).max(), TYPICAL_RISE / LARGEST_KW)
    full = to_circle(survey.phasors[parts.loading], ladder.per_kw[parts.loading], 1.0)
    thermal = float(full.min(initial=LARGEST_KW))
    if unrated := thermal > LARGEST_KW / 2:
        thermal = min(UNRATED_MULTIPLE * rise, LARGEST_KW)
    if top == 0 and np.isinf(ladder.fails_at):
        highest = min(THERMAL_MULTIPLE * thermal, VOLTAGE_MULTIPLE * rise)
        return np.geomspace(LOWEST_SHARE * min(thermal, rise), highest, RUNGS)

    reached = _first_breaks(survey, ladder)
    if np.isfinite(ladder.fails_at):
        # So near a collapse, more power at the site sends no more to the source.
        unseen = any(
            np.isinf(kw) for name, kw in reached.items() if name not in ("reverse", "export")
        )
        if not unseen or ladder.fails_at <= FAILURE_RATIO * top:
            return None
        return np.linspace(top, ladder.fails_at, RUNGS + 2)[1:-1]
    ceiling = CEILING * (thermal if unrated else max(thermal, min(reached["thermal"], top)))
    # The caps of easy hours lie above the figures at the mean load, so the ladder must too.
    if top >= min(ceiling / FAILURE_RATIO**0.5, CEILING * max(reached.values())):
        return None
    return np.geomspace(top, min(ceiling, MOST_GROWTH * top), RUNGS + 1)[1:]


def _first_breaks(survey: Survey, ladder: Ladder) -> dict[str, float]:
    """Roughly the power at which each column's limit breaks at the mean load; else infinity."""
    found = dict.fromkeys(survey.criteria.columns, np.inf)
    for criterion in survey.criteria:
        values = ladder.readings[:, criterion.part]
        room = criterion.room(criterion.excess(values[0]))
        used = np.maximum.accumulate(((values - values[0]) * (criterion.sign / room)).max(axis=1))
        kw = float(np.interp(1, used, ladder.kw, right=np.inf))
        found[criterion.column] = min(found[criterion.column], kw)
    return found
