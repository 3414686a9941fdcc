"""The power at which each trial first breaks a limit in the AC flow."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxwdar.grid import Unit
from jaxwdar.study.map.flows import Before
from jaxwdar.study.map.ladder import Ladder
from jaxwdar.study.map.survey import Survey
from jaxwdar.study.map.trials import Trials

# A Newton step is taken without another flow if it is under this share of the power. It leaves an
# error of about a tenth of itself. The first is for a figure, and the second for a cap.
FINE_STEP, COARSE_STEP = 0.003, 0.02
RIVAL_RATIO = 1.05
MOST_GROWTH = 1.5
MOST_FLOWS = 24
# Taps move in steps, so after this many flows every other step halves the bracket.
NEWTON_FLOWS = 4
# The flow is exact to about this share of a criterion's tolerance.
NOISE = 0.1
NO_SOLUTION, NO_LIMIT = -1, -2
# Flows are judged in batches of this many numbers, which stay in the cache.
CACHED_NUMBERS = 2**17


class Breaks(NamedTuple):
    """What stops each trial."""

    kw: Float[np.ndarray, " trials"]
    number: Int[np.ndarray, " trials"]
    """Of the criterion; or `NO_SOLUTION`; or `NO_LIMIT` if `kw` is the end of the search."""
    value: Int[np.ndarray, " trials"]
    existing: Bool[np.ndarray, " trials"]
    """The limit is broken, at the study's risk, without the connection."""


def most_used(
    survey: Survey, readings: np.ndarray, before: np.ndarray, criteria: np.ndarray, slack: float = 0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The largest share of its room that any row has used, with its criterion and its index.

    `before` are the readings without the connection, and `criteria` the bits of those that count
    in each flow. Every room is widened by `slack` tolerances. A failed flow has the share NaN.
    """
    used, (number, value) = np.full(len(readings), -np.inf), np.zeros((2, len(readings)), int)
    for k, criterion in enumerate(survey.criteria):
        wanted, part = np.flatnonzero(criteria >> k & 1), criterion.part
        step = max(CACHED_NUMBERS // (part.stop - part.start), 1)
        for some in (wanted[start : start + step] for start in range(0, len(wanted), step)):
            start, share = before[some, part], readings[some, part]
            room = criterion.room(criterion.excess(start))
            if slack:
                room += slack * criterion.tolerance
            share -= start
            share /= room
            at = share.argmax(axis=1) if criterion.sign > 0 else share.argmin(axis=1)
            most = criterion.sign * share[np.arange(len(some)), at]
            more = ~(most <= used[some])
            used[some[more]], number[some[more]] = most[more], k
            value[some[more]] = part.start + at[more]
    return used, number, value


def settle(
    survey: Survey,
    sites: Sequence[Unit],
    ladders: Sequence[Ladder],
    site: Int[np.ndarray, " trials"],
    trials: Trials,
    figure: Int[np.ndarray, " trials"],
    kva: Float[np.ndarray, " trials"],
) -> Breaks:
    """Newton's method, kept within a bracket, on all the trials at once.

    Args:
        survey: The feeder without any connection.
        sites: The connections.
        ladders: Their ladders, which give the first slopes and the end of the search.
        site: Each trial's site, sorted.
        trials: The operating points.
        figure: A number for each set of trials of which only the least size matters. It is
            negative for a trial that stands alone, as most caps do.
        kva: The least size of an inverter.
    """
    points = survey.point[survey.hours[trials.hour], trials.sample]
    points, point = np.unique(points, return_inverse=True)
    before = survey.at(points)
    sign, tolerance = np.array([(each.sign, each.tolerance) for each in survey.criteria]).T
    count, ceiling = len(site), np.array([ladder.kw[-1] for ladder in ladders])[site]
    kw, low, high = trials.kw.copy(), np.zeros(count), np.full(count, np.inf)
    found = Breaks(low.copy(), np.full(count, NO_SOLUTION), 0 * site, np.zeros(count, bool))
    last_kw, last_rise, last_row = low.copy(), np.zeros((2, count)), np.full((2, count), -1)
    contest, tries = _Contest(figure, trials), np.zeros(count, int)

    def unbeaten(which: np.ndarray) -> np.ndarray:
        """Those that may yet set their figure. None is tried at more power than would."""
        kw[which] = np.minimum(kw[which], contest.kw_to_beat(which))
        beaten = which[kw[which] <= low[which]]
        found.kw[beaten], found.number[beaten] = np.inf, trials.number[beaten]
        return np.setdiff1d(which, beaten)

    live = contest.leaders()
    while live.size:
        tries[live] += 1
        own, now, each = trials.take(live), kw[live], np.arange(len(live))
        inverters = np.maximum(kva[live], now / own.sun)
        number, value, change, room = _two_rows(
            survey, sites, site[live], own, now, inverters, before, point[live]
        )
        rise, row = sign[number] * change, value * len(sign) + number
        slope = sign[number] * _ladder_slopes(ladders, site[live], now, value)
        known = (row == last_row[:, live]) & (now != last_kw[live])
        np.divide(rise - last_rise[:, live], now - last_kw[live], out=slope, where=known)
        slope = np.where(slope > 0, slope, rise / now)
        step = np.divide(room - rise, slope, out=np.full_like(slope, np.inf), where=slope > 0)
        step[abs(room - rise) < NOISE * tolerance[number]] = 0
        first = (step.argmin(axis=0), each)
        step, estimate = step[first], now + step[first]
        last_kw[live], last_rise[:, live], last_row[:, live] = now, rise, row

        failed = np.isnan(rise).any(axis=0)
        broken = failed | (step < 0)
        low[live], high[live] = np.where(broken, low[live], now), np.where(broken, now, high[live])
        fine, flows = figure[live] >= 0, tries[live]
        accuracy = np.where(fine, FINE_STEP, COARSE_STEP)
        # The ladder's slope may be far off near a peak, so a figure needs a second flow.
        close = ~failed & (abs(step) <= np.where(fine & ~known[first], 0, accuracy) * now)
        narrow = high[live] <= (1 + accuracy / 3) * low[live]
        open_ended = ~broken & ~close & (now >= ceiling[live])

        named = close | broken
        found.number[live[named]] = np.where(failed, NO_SOLUTION, number[first])[named]
        found.value[live[named]] = value[first][named]
        found.existing[live[named]] = (room[first] == tolerance[number[first]])[named]
        found.number[live[open_ended]] = NO_LIMIT
        found.kw[live] = np.where(close, np.clip(estimate, low[live], high[live]), low[live])

        estimate = np.minimum(estimate, np.minimum(MOST_GROWTH * now, ceiling[live]))
        inside = (estimate > low[live]) & (estimate < high[live]) & ~failed
        halve = np.isfinite(high[live]) & (~inside | (flows > NEWTON_FLOWS) & (flows % 2 == 1))
        kw[live] = np.where(halve, (low + high)[live] / 2, estimate)
        done = close | narrow | open_ended | (flows >= MOST_FLOWS)
        contest.record(live, np.where(done, found.kw[live], high[live]))
        deferred = contest.defer(live[halve & fine & ~done], high)
        kw[deferred], live = ceiling[deferred], unbeaten(np.setdiff1d(live[~done], deferred))
        waited = contest.admitted(live)
        # One that is expected to break much sooner is tried there: a tap may mend it further on.
        later = waited[RIVAL_RATIO * kw[waited] > contest.kw_to_beat(waited)]
        kw[later] = ceiling[later]
        live = np.union1d(live, unbeaten(waited))
    return found


class _Contest:
    """Of a figure's trials only the least size matters.

    The one with the least estimate is settled first. The others are then tried at its size, and
    most need no further flow. Of those that need a long bisection, again only one goes on.
    """

    def __init__(self, figure: Int[np.ndarray, " trials"], trials: Trials) -> None:
        self._figure, self._sun, self._waiting = figure, trials.sun, np.zeros(len(figure), bool)
        self._least = np.full(figure.max() + 2, np.inf)  # the last is for those that stand alone
        self.defer(np.flatnonzero(figure >= 0), trials.kw)

    def defer(self, which: np.ndarray, kw: Float[np.ndarray, " trials"]) -> np.ndarray:
        """Those of these trials that must wait, since another has the least size of the figure."""
        order = which[np.argsort(kw[which] / self._sun[which], kind="stable")]
        others = np.delete(order, np.unique(self._figure[order], return_index=True)[1])
        self._waiting[others] = True
        return others

    def leaders(self) -> np.ndarray:
        """The trials that start at once."""
        return np.flatnonzero(~self._waiting)

    def record(self, which: np.ndarray, most_kw: np.ndarray) -> None:
        """These trials allow no more than this."""
        np.minimum.at(self._least, self._figure[which], most_kw / self._sun[which])
        self._least[-1] = np.inf

    def admitted(self, live: np.ndarray) -> np.ndarray:
        """The trials whose turn has come, now that their leader is not among the `live`."""
        ready = np.flatnonzero(self._waiting & ~np.isin(self._figure, self._figure[live]))
        self._waiting[ready] = False
        return ready

    def kw_to_beat(self, which: np.ndarray) -> np.ndarray:
        """A trial that holds at this power sets no figure."""
        return self._least[self._figure[which]] * self._sun[which]


def _two_rows(
    survey: Survey,
    sites: Sequence[Unit],
    site: np.ndarray,
    trials: Trials,
    kw: np.ndarray,
    kva: np.ndarray,
    before: Before,
    point: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Criterion, index, change and room (2 × trials) of the leading row and the most used one."""
    number, value = np.tile(trials.number, (2, 1)), np.tile(trials.value, (2, 1))
    change, room = np.empty((2, *number.shape))
    bits = survey.criteria.bits(["change"])
    flows = (sites, site, kw, before, point, trials.criteria & bits > 0, kva)
    for some, readings in survey.reader.after(*flows, only_held=trials.criteria == bits):
        start = before.readings[point[some]]
        _, number[1, some], value[1, some] = most_used(
            survey, readings, start, trials.criteria[some]
        )
        at = (np.arange(len(some)), value[:, some])
        change[:, some] = readings[at] - start[at]
    start = before.readings[point, value].astype(float)
    leading = (number == number[0]) & (value == value[0])
    for k, criterion in enumerate(survey.criteria):
        excess = criterion.excess(start) + leading * trials.margin
        # An overload in one direction excuses none in the other.
        own = np.where(leading & trials.turned, -excess, criterion.room(excess))
        room[number == k] = own[number == k]
    return number, value, change, room


def _ladder_slopes(
    ladders: Sequence[Ladder], site: np.ndarray, kw: np.ndarray, value: np.ndarray
) -> np.ndarray:
    """The slope of some values (2 × trials) between the rungs on each side of `kw`."""
    slopes = np.empty(value.shape)
    for k in np.unique(site):
        own, (rungs, readings, *_) = np.flatnonzero(site == k), ladders[k]
        above = np.clip(np.searchsorted(rungs, kw[own]), 1, len(rungs) - 1)
        change = readings[above, value[:, own]] - readings[above - 1, value[:, own]]
        slopes[:, own] = change / (rungs[above] - rungs[above - 1])
    return slopes
