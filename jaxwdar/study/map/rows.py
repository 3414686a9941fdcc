"""The few rows that can limit one site, each as a curve in its power plus the loads' effect.

This surrogate only chooses where to look. The AC flow then checks every row at those points.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.interpolate import make_interp_spline

from jaxwdar.study.map.criteria import Criterion
from jaxwdar.study.map.ladder import Ladder, to_circle
from jaxwdar.study.map.survey import Key, LoadEffect, Survey

STEPS_PER_RUNG = 4
# A value may peak between two rungs, by up to this ratio over what they show.
HIDDEN_PEAK = 1.1
# Rows are added until, at every probe, one of them breaks within this ratio of the first.
COVERED = 1.005
MOST_ROWS = 8  # of one criterion
# A phasor counts along one of these many directions, so that neighbouring sites share their rows.
DIRECTIONS = 32
USUAL_STEP = 0.00625  # p.u.; stands in for a regulator's where only capacitors switch


class SiteRow(NamedTuple):
    """One limited value: it is past its bound by `excess + effect + rise(kw)`."""

    number: int
    """Of its criterion."""
    criterion: Criterion
    key: Key
    excess: float
    kw: Float[np.ndarray, " steps"]
    rise: Float[np.ndarray, " steps"]
    """The most that it has risen up to each power, so that only a first break is found."""
    effect: LoadEffect
    spare: bool = False
    """It only proposes hours for its own column."""

    def rise_at(self, kw: np.ndarray) -> np.ndarray:
        return np.interp(kw, self.kw, self.rise)

    def kw_at(self, effect: np.ndarray, slack: float = 0.0) -> np.ndarray:
        """The power at which it breaks by `slack`, or infinity if that is beyond the search."""
        room = self.criterion.room(self.excess + effect) + slack
        return np.interp(room, self.rise, self.kw, right=np.inf)


def site_rows(survey: Survey, ladders: Sequence[Ladder]) -> list[list[SiteRow]]:
    """The rows of each site. Every site gets at least one that is among the joint limits."""
    chosen = [_choose(survey, ladder) for ladder in ladders]
    effects = survey.effects(key for rows in chosen for _, _, key, *_ in rows)
    return [[SiteRow._make((*row[:6], effects[row[2]], row[6])) for row in rows] for rows in chosen]


def _choose(survey: Survey, ladder: Ladder) -> list[tuple]:
    rungs = np.arange(len(ladder.kw))
    kw = np.interp(np.arange(rungs[-1] * STEPS_PER_RUNG + 1) / STEPS_PER_RUNG, rungs, ladder.kw)
    straight, smooth = (
        make_interp_spline(ladder.kw, np.eye(len(rungs)), min(degree, rungs[-1]))(kw).astype("f")
        for degree in (1, 1 if survey.case.acting else 3)
    )
    rows = []
    for number, criterion in enumerate(survey.criteria):
        between = straight if criterion.phasor else smooth
        for index, direction, excess, rise in _leading(survey, ladder, criterion, kw, between):
            if not criterion.relative:
                rows.append((number, criterion, (index, direction), excess, kw, rise, False))
                continue
            # A kW is more current at a lower voltage, so the change is mostly greatest at heavy
            # load. Where reactance rules it is the other way, and the spare row looks there.
            for sign in (-1, 1):
                key = (index, complex(sign * criterion.bound))
                rows.append((number, criterion, key, excess, kw, rise, sign > 0))
    if not any(survey.joint >> row[0] & 1 for row in rows):
        first = survey.criteria[0]
        rows.append((0, first, (first.part.start, 1 + 0j), -1.0, kw, 0 * kw, False))
    return rows


def _leading(
    survey: Survey, ladder: Ladder, criterion: Criterion, kw: np.ndarray, between: np.ndarray
) -> list[tuple[int, complex, float, np.ndarray]]:
    """The rows of one criterion that break first at some probe: index, direction, excess, rise."""
    index, direction, values, effects = _candidates(survey, ladder, criterion)
    excess = criterion.excess(values[0])
    rise = criterion.sign * (values - values[0])
    room = criterion.room(excess[:, None] + effects)
    # Past the rung at which one row is broken at every probe, no other can come first.
    certain = np.append((rise >= room.max(axis=1)).any(axis=1), True).argmax()
    near = np.flatnonzero(HIDDEN_PEAK * rise[: certain + 1].max(axis=0) >= room[:, 0])
    rise, room = np.maximum.accumulate(between @ rise[:, near]), room[near]
    if not (breaks := np.flatnonzero(rise[-1] >= room[:, 0])).size:
        return []
    near, rise, room = near[breaks], rise[:, breaks], room[breaks]

    step, each = (rise >= room[:, 0]).argmax(axis=0), np.arange(len(near))
    below = rise[step - 1, each]
    kw_per_rise = (kw[step] - kw[step - 1]) / (rise[step, each] - below)
    first = kw[step - 1, None] + (room - below[:, None]) * kw_per_rise[:, None]
    first[room > rise[-1, :, None]] = 2 * first.max()
    best, chosen = first.min(axis=0), [int(first[:, 0].argmin())]
    while len(chosen) < MOST_ROWS and (gap := first[chosen].min(axis=0) / best).max() > COVERED:
        chosen.append(int(first[:, gap.argmax()].argmin()))
    return [
        (int(index[k]), complex(direction[k]), float(excess[k]), rise[:, own].astype(float))
        for own, k in zip(chosen, near[chosen], strict=True)
    ]


def _candidates(
    survey: Survey, ladder: Ladder, criterion: Criterion
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The rows that might break: index, direction, values by rung, and the loads' effects.

    The effects are those at the probes, after a first column with the worst that is known.
    """
    part, sign = criterion.part, criterion.sign
    values = ladder.readings[:, part]
    if survey.case.acting and criterion.column == "voltage":
        # In other hours the taps move at other powers. Until they do, nothing stops the rise.
        held = ladder.readings[:, survey.reader.parts.held_voltage]
        step = max(abs(device.step) for device in survey.case.controls.devices) or USUAL_STEP
        early = np.minimum(sign * (held - held[0]), step)
        values = values[0] + sign * np.maximum(sign * (values - values[0]), early)
    peak = 0 * values[0] if criterion.relative else survey.peaks[sign][part] - sign * values[0]
    rise = (values.max(axis=0) if sign > 0 else -values.min(axis=0)) - sign * values[0]
    swing = np.maximum(peak, survey.swing[part]) if criterion.phasor else peak
    room = criterion.room(criterion.excess(values[0]) + swing)
    own = np.flatnonzero(HIDDEN_PEAK * rise >= room)
    index, values, peak = part.start + own, values[:, own], peak[own]
    direction = np.full(len(own), sign, np.complex64)
    if criterion.relative:
        return index, direction, values, peak[:, None]
    if criterion.phasor:
        start, per_kw = survey.phasors[index], ladder.per_kw[index]
        end = start + per_kw * np.minimum(to_circle(start, per_kw, criterion.bound), ladder.kw[-1])
        turn = math.tau / DIRECTIONS
        direction = np.exp(1j * turn * (np.round(np.angle(end) / turn) % DIRECTIONS)).astype("F")
        # A current that the connection reverses counts as negative until it has turned.
        turned = ((start + ladder.kw[:, None] * per_kw) * direction.conj()).real >= 0
        values, peak = np.where(turned, values, -values), np.where(turned[0], peak, 0)
    effects = (survey.probes[index] * direction.conj()[:, None]).real
    worst = np.maximum(peak, effects.max(axis=1))
    return index, direction, values, np.column_stack([worst, effects])
