"""Lay an hourly series on whole years of 365 days, and fill its gaps."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxwdar.series.calendar import DAYS, HOURS, MONTH_STARTS

_WHOLE_YEAR = 0.9  # share of its hours that a year needs to be a sample
_SHORT_GAP = 3  # hours; longer gaps would lose the shape of the day if bridged by a line
_MEASURED_DAY = 12  # hours


@dataclass(frozen=True, eq=False)
class Years:
    """An hourly series, one row a year. NaN marks a gap."""

    values: np.ndarray  # years × 8760
    labels: tuple[str, ...]
    leap_days: tuple[str, ...] = ()
    partial: tuple[str, ...] = ()  # years left out
    weekend: np.ndarray | None = None  # years × 365, where the series has dates

    @property
    def days(self) -> np.ndarray:
        """Which of the 365 days were measured: all, unless the series is short."""
        measured = ~np.isnan(self.values)
        if measured.mean() >= _WHOLE_YEAR:
            return np.ones(DAYS, bool)
        hours = measured.any(axis=0).reshape(DAYS, 24).sum(axis=1)
        return hours >= min(_MEASURED_DAY, max(hours.max(), 1))

    def gaps(self, days: np.ndarray) -> int:
        return int(np.isnan(self.values[:, np.repeat(days, 24)]).sum())


def to_years(hourly: pd.Series) -> Years:
    """`hourly` is indexed by hours since 1970. A year may start on any date, such as 1 July."""
    measured = hourly.notna().to_numpy()
    hours, values = hourly.index.to_numpy(np.int64)[measured], hourly.to_numpy()[measured]
    if len(hours) == 0:
        return Years(np.full((1, HOURS), np.nan), ("none",))
    dates = np.arange(hours.min() // 24, hours.max() // 24 + 1).astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    year, month = np.divmod(months.astype(np.int64) + 12 * 1970, 12)
    day = (dates - months).astype(np.int64)
    date = hours // 24 - hours.min() // 24
    leap = ((month == 1) & (day == 28))[date]
    # A file without leap days spills a few hours into them when its clock is changed.
    leap_years, spilled = np.unique(year[date[leap]], return_counts=True)
    leap_days = tuple(f"{year}-02-29" for year in leap_years[spilled >= _MEASURED_DAY])
    if leap.all():
        return Years(np.full((1, HOURS), np.nan), ("none",), leap_days)
    count = ((year * DAYS + MONTH_STARTS[month] + day)[date] * 24 + hours % 24)[~leap]
    values = values[~leap]

    def hours_in_whole_years(origin: int) -> int:
        sizes = np.bincount((count - origin) // HOURS)
        return int(sizes[sizes >= _WHOLE_YEAR * HOURS].sum())

    origin = max((count[0] // HOURS * HOURS, count[0]), key=hours_in_whole_years)
    window = (count - origin) // HOURS
    if hours_in_whole_years(origin) == 0:  # a short series, or a typical year made of many
        window[:] = 0
    grid = np.full((window[-1] + 1, HOURS), np.nan)
    grid[window, count % HOURS] = values
    sizes = np.bincount(window)
    kept = sizes >= min(_WHOLE_YEAR * HOURS, sizes.max())
    labels = {n: _label(count[window == n] // HOURS) for n in np.flatnonzero(sizes)}
    partial = tuple(labels[n] for n in labels if not kept[n] and sizes[n] >= 24)
    rows = np.flatnonzero(kept)
    weekend = np.array([_weekend(count[window == n]) for n in rows])
    return Years(grid[kept], tuple(labels[n] for n in rows), leap_days, partial, weekend)


def _weekend(count: np.ndarray) -> np.ndarray:
    """Which of the 365 days are Saturdays or Sundays, in the year of the nearest reading."""
    year, day = np.divmod(count[np.r_[True, np.diff(count // 24) != 0]] // 24, DAYS)
    order = np.argsort(day, kind="stable")
    year = np.round(np.interp(np.arange(DAYS), day[order], year[order])).astype(int)
    month = np.searchsorted(MONTH_STARTS, np.arange(DAYS), side="right") - 1
    first = ((year - 1970) * 12 + month).astype("datetime64[M]").astype("datetime64[D]")
    return ~np.is_busday(first + (np.arange(DAYS) - MONTH_STARTS[month]))


def _label(year_of_hour: np.ndarray) -> str:
    """A change of time zone spills a few hours into the next year; they do not name it."""
    years, hours = np.unique(year_of_hour, return_counts=True)
    years = years[hours >= min(24, hours.max())]
    return str(years[0]) if len(years) == 1 else f"{years[0]}/{years[-1]}"


def gap_edges(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each position, the nearest reading at or before it and at or after it (-1 or len)."""
    index, known = np.arange(len(values)), ~np.isnan(values)
    before = np.maximum.accumulate(np.where(known, index, -1))
    return before, np.minimum.accumulate(np.where(known, index, len(values))[::-1])[::-1]


def fill_gaps(years: Years) -> Years:
    """Bridge gaps of up to three hours by a line, and fill longer ones from the days beside."""
    return replace(years, values=np.array([_fill_year(year) for year in years.values]))


def _fill_year(values: np.ndarray) -> np.ndarray:
    missing = np.isnan(values)
    if not missing.any():
        return values
    line = np.interp(np.arange(HOURS), np.flatnonzero(~missing), values[~missing])
    before, after = gap_edges(values)
    short = (after - before <= _SHORT_GAP + 1) & (before >= 0) & (after < HOURS)
    by_hour = np.where(short, line, values).reshape(DAYS, 24).T
    filled = np.array([_mirror(days) for days in by_hour]).T.ravel()
    return np.where(np.isnan(filled), line, filled)


def _mirror(days: np.ndarray) -> np.ndarray:
    """Fill from the days beside a gap, walking away from it, so that no one day is repeated."""
    known = np.flatnonzero(~np.isnan(days))
    if len(known) in (0, len(days)):
        return days
    missing = np.flatnonzero(np.isnan(days))
    away = (known[None, :] - missing[:, None] + DAYS // 2) % DAYS - DAYS // 2
    nearest = np.abs(away).argmin(axis=1)
    distance = away[np.arange(len(missing)), nearest]
    filled = days.copy()
    filled[missing] = days[known[(nearest + distance - np.sign(distance)) % len(known)]]
    return filled
