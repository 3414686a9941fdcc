"""Readings as intervals of standard time, and their hourly means."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta, tzinfo
from functools import lru_cache
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from jaxwdar.errors import InputError
from jaxwdar.series.tables.dates import Dates
from jaxwdar.series.tables.table import NoReadings
from jaxwdar.series.timezones import DAYLIGHT_RULES, offset_name, standard_offset
from jaxwdar.series.types import Description

HOUR = 3600
DAY = 24 * HOUR
MAX_YEARS = 150

# Meter clocks drift. From this many seconds between readings, round stamps to that many.
_ROUNDING = ((14 * 60, 300), (55, 60))
LONGEST_STEP = 6 * HOUR
_EPOCH = datetime(1970, 1, 1)
_CHANGE_GRID = 15 * 60  # clocks change on a quarter of an hour
_STEP_WINDOW = 9  # readings over which a change of resolution is told from a gap
_MOST_CONFLICTS = 0.2
_LEAST_COVER = 0.25  # of an hour, for its mean to count as measured


@dataclass(frozen=True, eq=False)
class Intervals:
    """Readings on a clock without daylight saving, with the facts that `check` reports."""

    name: str
    start: np.ndarray  # seconds since 1970 on the standard clock, ascending
    length: np.ndarray  # seconds
    values: pd.DataFrame
    offset: float | None  # hours that this clock is ahead of UTC; None for local time
    facts: dict[str, Any]

    @property
    def middle(self) -> np.ndarray:
        return self.start + self.length / 2


def _seconds(times: pd.Series | pd.DatetimeIndex) -> np.ndarray:
    return np.round(times.to_numpy("datetime64[ms]").astype(np.int64) / 1000).astype(np.int64)


def _step(seconds: np.ndarray, name: str) -> int:
    steps = np.diff(np.sort(seconds))
    steps = steps[steps > 0]
    if len(steps) == 0:
        raise NoReadings(f"{name}: only one time, so the interval is unknown. Give more readings.")
    step = int(np.quantile(steps, 0.5, method="lower"))
    if step > LONGEST_STEP:
        raise NoReadings(
            f"{name}: readings are {step / HOUR:g} hours apart, too coarse to follow the sun. "
            "Give hourly or finer readings, with the time of day."
        )
    return step


def _rounded(wall: pd.Series, name: str) -> np.ndarray:
    seconds = _seconds(wall)
    step = _step(seconds, name)
    grid = next((grid for least, grid in _ROUNDING if step >= least), 1)
    return (seconds + grid // 2) // grid * grid


def guess_position(wall: pd.Series, name: str) -> str:
    """Where stamps lie in their intervals, from how they sit in the day."""
    seconds = _rounded(wall, name)
    step = _step(seconds, name)
    if np.mean(seconds % step != 0) > 0.5:
        return "within"
    return "end" if seconds.min() % DAY == step and seconds.max() % DAY == 0 else "start"


def make_intervals(
    name: str,
    dates: Dates,
    values: pd.DataFrame,
    zone: tzinfo | None,
    position: str,
    description: Description,
) -> Intervals:
    """Place the rows of `values`, whose index selects from `dates`."""
    wall = dates.wall.loc[values.index]
    if wall.iloc[0] > wall.iloc[-1]:  # newest first; the order tells a repeated hour's two passes
        wall, values = wall[::-1], values[::-1]
    seconds = _rounded(wall, name)
    step = _step(seconds, name)
    if position == "within":
        seconds = seconds // step * step
    if dates.offset is not None:
        ahead = dates.offset.loc[values.index].to_numpy()
        # Stamps of a summer alone do not show the standard offset, but a named zone does.
        year = pd.Timestamp(seconds[0], unit="s").year
        named = None if zone is None or zone is UTC else standard_offset(zone, year)
        standard = float(ahead.min()) if named is None else named
        offset: float | None = standard
        times = seconds - (ahead - standard) * HOUR
        clock = f"{offset_name(standard)}, from {'the stamps' if named is None else zone}"
    else:
        times, offset, clock = _standard_time(seconds, step, zone, position == "end")
    if np.isnan(times).any():
        description.warn(
            f"{name} has readings in the hour that {zone} skips in spring; they were dropped. "
            "If its clock ignores daylight saving, give the time zone as an offset such as UTC+10."
        )
    values, repeats = _merge_repeats(values.set_axis(times)[~np.isnan(times)], name, description)
    times = values.index.to_numpy()
    if times[-1] - times[0] > MAX_YEARS * 365 * DAY:
        raise InputError(f"{name}: the stamps span more than {MAX_YEARS} years. Check the dates.")
    length = _lengths(times, step, position == "end")
    start = times - {"end": 1, "middle": 0.5}.get(position, 0) * length
    facts = {"time_zone": clock, "stamps": position, "minutes": step / 60, "duplicates": repeats}
    return Intervals(name, start, length, values.reset_index(drop=True), offset, facts)


def _standard_time(
    seconds: np.ndarray, step: int, zone: tzinfo | None, ends: bool
) -> tuple[np.ndarray, float | None, str]:
    year = pd.Timestamp(seconds[0], unit="s").year
    # An interval that ends as the clocks change may be stamped by the old clock or the new.
    shifts = (0, step) if ends else (0,)
    if zone is not None:
        tries = [_without_daylight(seconds - shift, zone, year) + shift for shift in shifts]
        best = max(tries, key=lambda times: np.sum(np.diff(np.sort(times)) == step))
        return best, standard_offset(zone, year), str(zone)
    steps = np.diff(np.sort(seconds))
    if np.any(steps == step + HOUR) or 0 < np.mean(steps == 0) < _MOST_CONFLICTS:
        for rule, region in DAYLIGHT_RULES.items():
            for shift in shifts:
                times = _without_daylight(seconds - shift, ZoneInfo(rule), year) + shift
                order = np.argsort(times, kind="stable")
                changes = np.diff((times - seconds)[order]) != 0
                if not np.isnan(times).any() and np.any(np.diff(times[order])[changes] == step):
                    return times, None, f"local, with daylight saving as in {region}"
    return seconds.astype(float), None, "not stated"


def _without_daylight(seconds: np.ndarray, zone: tzinfo, year: int) -> np.ndarray:
    first, last = (int(end // (365 * DAY)) for end in (seconds.min(), seconds.max()))
    summer, winter = _daylight(zone, year, first, last)
    at = (seconds - first * 365 * DAY) // _CHANGE_GRID
    saving = summer[at]
    twice = np.flatnonzero(saving > winter[at])
    again = twice[pd.Index(seconds[twice]).duplicated()]
    saving[again] = winter[at[again]]
    return seconds - saving


@lru_cache(maxsize=16)
def _daylight(zone: tzinfo, year: int, first: int, last: int) -> np.ndarray:
    """Seconds of daylight saving through some years, in a repeated hour's first and second pass."""

    def ahead(seconds: int) -> list[float]:
        wall = _EPOCH + timedelta(seconds=seconds)
        return [
            (zone.utcoffset(wall.replace(fold=it)) or timedelta()).total_seconds() for it in (0, 1)
        ]

    days = range(first * 365 * DAY, (last + 1) * 365 * DAY + 1, DAY)
    midnights = np.array([ahead(day) for day in days])
    offsets = np.repeat(midnights[:-1, None], DAY // _CHANGE_GRID, axis=1)
    for day in np.flatnonzero((midnights[:-1] != midnights[1:]).any(axis=1)):
        offsets[day] = [ahead(days[day] + since) for since in range(0, DAY, _CHANGE_GRID)]
    offsets = offsets.reshape(-1, 2)
    offsets[offsets[:, 0] < offsets[:, 1]] = np.nan  # the hour that is skipped
    return offsets.T - standard_offset(zone, year) * HOUR


def _merge_repeats(
    values: pd.DataFrame, name: str, description: Description
) -> tuple[pd.DataFrame, int]:
    if values.index.is_monotonic_increasing and values.index.is_unique:
        return values, 0
    if values.index.is_unique:
        return values.sort_index(), 0
    shared = values.index.duplicated(keep=False)
    groups = values[shared].groupby(level=0)
    count = len(values) - shared.sum() + groups.ngroups
    conflicts = (groups.max() > groups.min()).any(axis=1)
    if conflicts.any():
        when = f"{pd.Timestamp(conflicts.idxmax(), unit='s'):%Y-%m-%d %H:%M}"
        if conflicts.sum() / count > _MOST_CONFLICTS:
            raise InputError(
                f"{name}: {conflicts.sum():,} times have several different readings, first {when}. "
                "Keep one channel a meter, and name the meters in a column headed 'meter'."
            )
        description.warn(
            f"{name}: {conflicts.sum():,} times have different readings, first {when}; "
            "their mean is used."
        )
    return pd.concat([values[~shared], groups.mean()]).sort_index(), int(len(values) - count)


def _lengths(times: np.ndarray, step: int, ends: bool) -> np.ndarray:
    """Each reading's interval. A meter may change its resolution; a gap must not stretch one."""
    steps = np.diff(times)
    steps = np.r_[step, steps] if ends else np.r_[steps, step]
    odd = steps != step
    if not np.any(odd[2:] & odd[1:-1] & odd[:-2]):  # only gaps, which is quick to see
        return np.minimum(steps, step).astype(float)
    window = pd.Series(steps).rolling(_STEP_WINDOW, center=True, min_periods=1)
    # Only a full window of equal steps proves a resolution; it then holds across that window.
    steady = window.min().where((window.min() == window.max()) & (window.max() <= max(step, HOUR)))
    before, after = steady.ffill().bfill().fillna(step), steady.bfill().ffill().fillna(step)
    usual = np.where(steps == after, after, before)
    inner = slice(1, None) if ends else slice(-1)
    usual[inner] = np.minimum(usual, steps)[inner]
    return usual


def as_power(intervals: Intervals) -> Intervals:
    """From energy per interval to mean power."""
    return replace(intervals, values=intervals.values.mul(HOUR / intervals.length, axis=0))


def hourly_means(intervals: Intervals, offset: float | None) -> pd.DataFrame:
    """Means over the hours of a clock `offset` ahead of UTC, indexed by hours since 1970."""
    return hourly_cover(intervals, offset)[0]


def hourly_cover(intervals: Intervals, offset: float | None) -> tuple[pd.DataFrame, np.ndarray]:
    """The `hourly_means`, and the share of each of their hours that was measured."""
    start = intervals.start
    if offset is not None and intervals.offset is not None:
        start = start + (offset - intervals.offset) * HOUR
    end = start + intervals.length
    hours = np.arange(start[0] // HOUR, -(-end.max() // HOUR), dtype=np.int64)
    # Cut time at every edge of an hour or an interval: each piece then lies in one of each.
    cuts = np.sort(np.r_[start, end, hours[1:] * HOUR], kind="stable")
    cuts = cuts[np.r_[True, np.diff(cuts) > 0]]
    row = np.searchsorted(start, cuts[:-1], side="right") - 1
    weight = np.where(cuts[:-1] < end[row], np.diff(cuts), 0)[:, None] / HOUR
    values = intervals.values.to_numpy()[row]
    first = np.searchsorted(cuts[:-1] // HOUR, hours)
    cover = np.add.reduceat(weight * ~np.isnan(values), first)
    total = np.add.reduceat(weight * np.where(np.isnan(values), 0, values), first)
    means = total / np.where(cover >= _LEAST_COVER, cover, np.nan)
    return pd.DataFrame(means, hours, intervals.values.columns), cover


def summarise(parts: list[Intervals]) -> dict[str, Any]:
    """What several files or meters have to say of themselves, each distinct value once."""
    keys = dict.fromkeys(key for part in parts for key in part.facts if key != "duplicates")
    facts: dict[str, Any] = {
        key: list(dict.fromkeys(part.facts[key] for part in parts if key in part.facts))
        for key in keys
    }
    return facts | {"duplicates": sum(part.facts["duplicates"] for part in parts)}


def in_words(facts: dict[str, Any]) -> str:
    """The unit, interval and clock that `summarise` found, for a summary."""
    minutes = " and ".join(f"{step:g}" for step in facts["minutes"])
    return (
        f"{' and '.join(facts['unit'])} every {minutes} minutes; "
        f"time zone {' and '.join(facts['time_zone'])}; "
        f"stamp position in the interval: {' and '.join(facts['stamps'])}"
    )
