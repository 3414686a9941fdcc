"""AC flows at rising power, at the mean load: how each value answers one connection."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxwdar.grid import Unit
from jaxwdar.study.map.criteria import joint_columns
from jaxwdar.study.map.survey import Survey

FIRST_RUNGS = 8
# The most in a further set, by whether taps act: their steps leave nothing fine to resolve.
RUNGS = {False: 8, True: 4}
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
MOST_SETS = 8
# Once every limit is broken, the ladder goes on this much further, and until the caps are broken
# even with this many times the greatest relief that the loads were seen to give.
PAST_THE_LAST, RELIEF = 1.1, 2.0
# With acting taps the held voltages take flows of their own, up to this multiple of their limit.
CHANGE_MULTIPLE = 1.3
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
    """The ladder of each site, past all its limits, or else to twice its thermal figure or to
    where the flow fails."""
    ladders = [Ladder(np.zeros(1), survey.mean.readings, own) for own in survey.per_kw(sites)]
    climbing = list(range(len(sites)))
    for _ in range(MOST_SETS):
        rungs = {k: kw for k in climbing if (kw := _next_rungs(survey, ladders[k])) is not None}
        if not (climbing := list(rungs)):
            break
        counts = [len(kw) for kw in rungs.values()]
        held = [_change_is_ahead(survey, ladders[k]) for k in climbing]
        site, kw = np.repeat(climbing, counts), np.concatenate(list(rungs.values()))
        readings = np.empty((len(kw), survey.reader.size), np.float32)
        flows = (sites, site, kw, survey.mean, 0 * site, np.repeat(held, counts))
        for which, values in survey.reader.after(*flows):
            readings[which] = values
        each = zip(climbing, held, np.split(readings, np.cumsum(counts)[:-1]), strict=True)
        for k, is_held, own in each:
            ladder, solved = ladders[k], int(np.cumprod(np.isfinite(own.sum(axis=1))).sum())
            if not is_held:
                part = survey.reader.parts.held_voltage
                first, last = ladder.readings[[0, -1], part]
                own[:, part] = first + np.outer(rungs[k] / ladder.kw[-1], last - first)
            ladders[k] = ladder._replace(
                kw=np.append(ladder.kw, rungs[k][:solved]),
                readings=np.vstack([ladder.readings, own[:solved]]),
                fails_at=np.append(rungs[k], ladder.fails_at)[solved],
            )
    return ladders


def _change_is_ahead(survey: Survey, ladder: Ladder) -> bool:
    """Whether the held voltages still matter."""
    if not survey.case.acting:
        return True
    first, last = ladder.readings[[0, -1], survey.reader.parts.held_voltage]
    return bool(abs(last - first).max() < CHANGE_MULTIPLE * (survey.case.study.max_change or 0))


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
        return np.geomspace(LOWEST_SHARE * min(thermal, rise), highest, FIRST_RUNGS)

    reached, count = _first_breaks(survey, ladder), RUNGS[survey.case.acting]
    if np.isfinite(ladder.fails_at):
        # So near a collapse, more power at the site sends no more to the source.
        unseen = any(
            np.isinf(kw) for name, kw in reached.items() if name not in ("reverse", "export")
        )
        if not unseen or ladder.fails_at <= FAILURE_RATIO * top:
            return None
        return np.linspace(top, ladder.fails_at, count + 2)[1:-1]
    ceiling = CEILING * (thermal if unrated else max(thermal, min(reached["thermal"], top)))
    # The caps of easy hours lie above the figures at the mean load, so the ladder must too.
    relieved = _first_breaks(survey, ladder, RELIEF)
    caps = min(relieved.get(column, np.inf) for column in joint_columns(survey.case))
    if top >= min(ceiling / FAILURE_RATIO**0.5, max(PAST_THE_LAST * max(reached.values()), caps)):
        return None
    # Flows are slow near a collapse, so the search does not run far past the thermal figure.
    end = min(ceiling, MOST_GROWTH * top, THERMAL_MULTIPLE * max(thermal, top))
    count = math.ceil(count * math.log(end / top, MOST_GROWTH) - 1e-9)
    return np.geomspace(top, end, count + 1)[1:]


def _first_breaks(survey: Survey, ladder: Ladder, relief: float = 0) -> dict[str, float]:
    """Roughly the power at which each column's limit breaks; else infinity.

    That is at the mean load, or with `relief` times each value's swing as further room.
    """
    found = dict.fromkeys(survey.criteria.columns, np.inf)
    for criterion in survey.criteria:
        values = ladder.readings[:, criterion.part]
        swing = relief * (not criterion.relative) * survey.swing[criterion.part]
        room = criterion.room(criterion.excess(values[0]) - swing)
        used = np.maximum.accumulate(((values - values[0]) * (criterion.sign / room)).max(axis=1))
        kw = float(np.interp(1, used, ladder.kw, right=np.inf))
        found[criterion.column] = min(found[criterion.column], kw)
    return found
