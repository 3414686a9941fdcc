"""Which recorded day gives each sample its loads.

A policy that is trained on a year learns that year's spikes, and a test on the same year cannot
notice. So the days are split between training, validation and test, and each sample takes each of
its days from a nearby day of its own part.
"""

from collections.abc import Sequence

import numpy as np

from jaxwdar.series.calendar import DAYS
from jaxwdar.series.years import Years

FEWEST_DAYS = 14  # with fewer, the parts cannot each have a weekday and a weekend day
NEIGHBOURHOOD = 15  # days either side; beyond it the season has moved on
_OTHER_CALENDARS = 0.25  # share of the loads for which a weekday may stand for a weekend day
_DISTINCT_DAYS = 0.25  # share of the days that differ, below which a series is a repeated pattern


def held_out(count: int, share: float) -> int:
    """How many of `count` go to the test: one at least, if one can be spared."""
    return min(max(round(share * count), 1), count - 1) if share else 0


def evenly(count: int, share: float) -> np.ndarray:
    """Marks a share of `count` days, evenly spaced so that every season has some."""
    return np.diff(np.floor(np.arange(count + 1) * share + 1e-9)) > 0


def days_apart(days: np.ndarray, day: int | np.integer) -> np.ndarray:
    """The distance from `day` to each of `days`, the shorter way round the year."""
    return np.abs((days - day + DAYS // 2) % DAYS - DAYS // 2)


def is_pattern(years: Years, days: np.ndarray) -> bool:
    """Whether a few typical days make up the series, so that held-out days are nothing new."""
    by_day = years.values[-1].reshape(DAYS, 24)[days] @ np.sqrt(np.arange(2, 26))
    distinct = np.unique(np.round(by_day / (np.abs(by_day).max() or 1), 8))
    return len(distinct) < _DISTINCT_DAYS * len(by_day)


def draw_load_days(
    recorded: Sequence[Years],
    days: np.ndarray,
    sizes: tuple[int, int, int],
    shares: tuple[float, float],
    rng: np.random.Generator,
) -> np.ndarray:
    """Choose the recorded day behind each day of each sample, the same for all the series.

    Args:
        recorded: The series to draw from.
        days: Which of the 365 days they cover.
        sizes: The numbers of training, validation and test samples.
        shares: The share of the days for the test, and of the rest for validation.
        rng: The source of the draws.

    Returns:
        Samples × 365 indices `year * 365 + day`. A series with fewer years wraps round.
    """
    count = max(len(years.labels) for years in recorded)
    weekend, weight = _weekends(recorded, count)
    test_share, validation_share = shares
    free, test = np.tile(days, (count, 1)), np.zeros((count, DAYS), bool)
    last = count - 1  # the latest training year, whose weekdays the samples keep
    usual = (weight @ weekend[:, :DAYS] > 0.5).astype(int)
    if sizes[2] and count > 1 and len({years.labels for years in recorded}) == 1:
        last -= held_out(count, test_share)
        test[last + 1 :] = days
    elif sizes[2]:
        test[:] = _set_aside(days, usual, test_share)
    free &= ~test
    validation = free & _set_aside(free[0], usual, validation_share if sizes[1] else 0)
    # The test has a stream of its own, so that setting validation days aside leaves it as it was.
    parts = zip((free & ~validation, validation, test), sizes, rng.spawn(3), strict=True)
    return np.concatenate(
        [
            _deal(np.flatnonzero(pool), size, days, last, weekend, weight, stream)
            for pool, size, stream in parts
        ]
    )


def _set_aside(days: np.ndarray, kinds: np.ndarray, share: float) -> np.ndarray:
    """Evenly spaced days, leaving weekdays and weekend days on both sides."""
    aside = np.zeros(DAYS, bool)
    aside[days] = evenly(days.sum(), share)
    for kind in (0, 1) if share else ():
        alike = np.flatnonzero(days & (kinds == kind))
        if len(alike) > 1 and aside[alike].all() == aside[alike].any():
            aside[alike] ^= evenly(len(alike), max(min(share, 1 - share), 1 / len(alike)))
    return aside


def _deal(
    pool: np.ndarray,
    size: int,
    days: np.ndarray,
    year: int,
    weekend: np.ndarray,
    weight: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """For each date, deal the nearest days of its kind to the samples, without needless repeats."""
    dealt = np.zeros((size, DAYS), int)
    covered, kinds = np.flatnonzero(days), weekend[:, pool]
    for day in range(DAYS) if size else ():
        unlike = weight @ (kinds != weekend[:, year * DAYS + day, None])
        alike = pool[unlike <= max(unlike.min(), _OTHER_CALENDARS)]
        # `repeat_load` fills a date that was not metered from all the metered days in turn.
        distance = days_apart(alike, day if days[day] else covered[day % len(covered)])
        nearest = np.lexsort((rng.random(len(alike)), alike // DAYS != year, distance))[:size]
        nearest = nearest[distance[nearest] <= max(NEIGHBOURHOOD, distance.min())]
        cards = np.resize(alike[nearest], size)
        # The first sample takes the nearest day: with none held out, it is the recorded year.
        dealt[:, day] = np.r_[cards[0], rng.permutation(cards[1:])]
    return dealt


def _weekends(recorded: Sequence[Years], count: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct calendars, each marking the weekends of `count` years, and their shares."""
    dated = [years.weekend for years in recorded if years.weekend is not None]
    marks = [np.resize(it, count * DAYS) for it in dated or [_evident_weekend(recorded)]]
    calendars, uses = np.unique(marks, axis=0, return_counts=True)
    return calendars, uses / uses.sum()


def _evident_weekend(recorded: Sequence[Years]) -> np.ndarray:
    """A feeder's shapes have no dates: the weekend is the two days running that differ most."""
    weekday = np.arange(DAYS) % 7
    pairs = (weekday - np.arange(7)[:, None]) % 7 < 2
    contrast = pairs / pairs.sum(axis=1)[:, None] - ~pairs / (~pairs).sum(axis=1)[:, None]
    score = np.zeros(7)
    for years in recorded:
        by_day = years.values[-1].reshape(DAYS, 24)
        score += np.square(contrast @ by_day / (np.abs(by_day).mean() or 1)).sum(axis=1)
    return pairs[score.argmax()]
