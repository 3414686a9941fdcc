"""Which columns of a table give the time, and what they say about the clock."""

import re
from dataclasses import dataclass, field, replace
from datetime import UTC, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from jaxwdar.errors import InputError
from jaxwdar.series.tables.cells import combinations, pack, sample, texts_at
from jaxwdar.series.tables.dates import CLOCK, SERIAL, STAMP, Dates, parse_dates
from jaxwdar.series.tables.numbers import cell_unit, read_numbers
from jaxwdar.series.tables.table import DATE_PARTS, Table
from jaxwdar.series.tables.units import find_unit
from jaxwdar.series.timezones import DAYLIGHT_RULES, find_zone

UNDATED_YEAR = 2001  # stands in where a typical year names none; not a leap year

_TIME_OF_DAY = re.compile(rf"(?=\d\d?(?::|\s*[ap]m)){CLOCK}(?:\s*-\s*\d\d?:\d\d.*)?", re.IGNORECASE)
_ENDS = re.compile(
    r"(?<![a-z])(?:end(?:ing|e|time|date)?|to|until|bis|he|fin|fine|fim|hasta|tot|eind\w*|slut\w*|"
    r"til+)(?![a-z])"
)
_STARTS = re.compile(
    r"(?<![a-z])(?:start(?:ing|time|date)?|begin(?:ning|n)?|from|von|van|d[eé]but|in[ií][cz]io|"
    r"desde|fra|från)(?![a-z])"
)
_COUNTER = (
    rf"(?:{DATE_PARTS['hour']}|he|time|timme|tunti|godzina|hodina|half.?hour|hh|slot|"
    r"(?:settlement|trading)?[ _]?(?:p[eé]r[ií]od[eo]?|interval+o?))"
    r"(?:[ _]?(?:ending|beginning|number|no\.?|nr\.?|of.day|\(.*\)))?"
)
_NUMBERED = re.compile(r"(?:h|hh|he|hr|v|p|hour|hora|period|interval|kwh)?[ _]?(\d{1,3})", re.I)
_MIDNIGHT = r"[ T]00:00(?::00(?:\.0+)?)?$"
_ZONE = re.compile(r"(?<![a-z])(?:UTC|GMT)(?:\s*[+-][\d:.]*\d)?|\b[A-Z][a-z]+/\w+", re.IGNORECASE)
_PERIODS_A_DAY = (24, 48, 96, 288)


@dataclass(frozen=True)
class Stamps:
    """The times of a table. A long one repeats them for every meter, so each is read once."""

    dates: Dates  # the distinct stamps, indexed from 0
    columns: list[str]  # those that hold times, and so no readings
    zone: tzinfo | None = None  # if the header or title names it
    position: str | None = None  # "start" or "end", if the header says
    rows: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # each row's stamp


def read_stamps(table: Table, order: str | None, zone: tzinfo | None = None) -> Stamps:
    """Find and read a table's times. `zone` says when the clocks change, if the user has."""
    cells = table.cells
    heads = {name: texts_at(cells[name], np.arange(min(len(cells), 9))) for name in cells}
    dated = _dated(table, heads)
    if not dated and all(table.find(DATE_PARTS[part]) for part in ("month", "day", "hour")):
        return _from_parts(table)
    if not dated:
        raise InputError(
            f"{table.name}: no column holds dates. Add one, with times such as 2024-03-01 13:30."
        )
    # A date that never changes is that of the export. Starts and UTC leave the least in doubt.
    column = max(
        dated,
        key=lambda it: (
            len(table.coded(it)[1]) > 1,
            not _says(_ENDS, it),
            "local" not in it.lower(),
        ),
    )
    clocks = [name for name in cells if _mostly(heads[name], _TIME_OF_DAY)]
    counters = [name for name in table.find(_COUNTER) if name not in dated]
    used = [*dated, *clocks, *counters, *table.find("|".join((*DATE_PARTS.values(), "weekday")))]
    label = column
    if (clocks or counters) and all(map(_is_whole_day, sample(cells[column]))):
        label = min(clocks, key=lambda name: _says(_ENDS, name)) if clocks else counters[0]
    times, rows = _distinct_rows(table, list(dict.fromkeys((column, label))))
    text = times.cells[column]
    if label != column:
        text = text.str.replace(_MIDNIGHT, "", regex=True)
    if label in clocks:
        text = text + " " + times.cells[label].str.replace(r"\s*-\s*\d\d?:\d\d.*", "", regex=True)
    dates = parse_dates(text, order, times.place)
    if label != column and label not in clocks:
        dates = replace(dates, wall=_counted(times, label, dates.wall, zone))
        return Stamps(dates, used, _zone(table, column), "start", rows)
    ends = _says(_ENDS, label) or dates.has_hour_24
    position = "end" if ends else "start" if _says(_STARTS, label) else None
    return Stamps(dates, used, _zone(table, f"{column} {label}"), position, rows)


@dataclass(frozen=True)
class _Times:
    """The distinct rows of a table's time columns."""

    cells: pd.DataFrame
    table: Table
    first: np.ndarray  # where each first stands in the table

    def place(self, row: int) -> str:
        return self.table.place(self.table.cells.index[self.first[row]])


def _distinct_rows(table: Table, columns: list[str]) -> tuple[_Times, np.ndarray]:
    coded = {name: table.coded(name) for name in columns}
    rows, first = combinations([codes for codes, _ in coded.values()], len(table.cells))
    cells = pd.DataFrame({name: texts[codes[first]] for name, (codes, texts) in coded.items()})
    return _Times(cells, table, first), rows


def _is_whole_day(cell: str) -> bool:
    cell = re.sub(_MIDNIGHT, "", cell)
    match = STAMP.fullmatch(cell)
    return match is None or match["hour"] is None


def unfold_days(table: Table, decimal: str | None = None) -> Table:
    """A table with a row a day and a column an interval, as one with a row an interval."""
    times = _interval_columns(table)
    if not times:
        return table
    count, rows = len(times), len(table.cells)
    cells = {}
    for name in table.cells:
        if name not in times and "total" not in name.lower():
            codes, texts = table.coded(name)
            cells[name] = pack(np.repeat(codes, count), texts)
    cells["time of day"] = pack(np.tile(np.arange(count), rows), np.array(list(times.values())))
    unit = cell_unit(table.cells[next(iter(times))]) or find_unit(next(iter(times)))
    values = read_numbers(table, list(times), decimal).to_numpy().ravel()
    cells["interval value" + (f" ({unit})" if unit else "")] = values
    return replace(table, cells=pd.DataFrame(cells, table.cells.index.repeat(count), copy=False))


def _interval_columns(table: Table) -> dict[str, str]:
    """The columns that are the intervals of a day, with the time of each."""
    clocks = [name for name in table.cells if _TIME_OF_DAY.fullmatch(name)]
    if len(clocks) in _PERIODS_A_DAY:
        times = {name: name.split("-")[0].strip() for name in clocks}
        if re.fullmatch(r"0?0:00(:00)?", times[clocks[-1]]):
            times[clocks[-1]] = "24:00"
        return times
    numbered = {name: int(it[1]) for name in table.cells if (it := _NUMBERED.fullmatch(name))}
    count, first = len(numbered), min(numbered.values(), default=0)
    if count not in _PERIODS_A_DAY or list(numbered.values()) != list(range(first, first + count)):
        return {}
    # Meters may be numbered like that too, but then the rows have times of day.
    others = {name: sample(table.cells[name]) for name in table.cells if name not in numbered}
    dated = [name for name, cells in others.items() if _mostly(cells, STAMP)]
    clocks = [name for name, cells in others.items() if _mostly(cells, _TIME_OF_DAY)]
    timed = {*clocks, *table.find(_COUNTER)} - {*dated}
    if first > 1 or timed or not dated or not all(map(_is_whole_day, others[dated[0]])):
        return {}
    minutes = {name: (number - first) * 1440 // count for name, number in numbered.items()}
    return {name: f"{minute // 60}:{minute % 60:02d}" for name, minute in minutes.items()}


def _says(pattern: re.Pattern[str], name: str) -> bool:
    return bool(pattern.search(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def _mostly(cells: list[str], pattern: re.Pattern[str]) -> bool:
    return 2 * sum(bool(pattern.fullmatch(" ".join(cell.split()))) for cell in cells) >= len(cells)


def _dated(table: Table, heads: dict[str, list[str]]) -> list[str]:
    dated = [name for name, cells in heads.items() if _mostly(cells, STAMP)]
    counts = table.find(r".*(?:time|date|stamp|epoch).*|ts|tstp") or table.cells.columns[:1]
    return dated or [name for name in counts if _mostly(heads[name], SERIAL)]


def _zone(table: Table, label: str) -> tzinfo | None:
    if "renewables.ninja" in table.title_text.lower() and "local" not in label.lower():
        return UTC
    stated = re.findall(r"time[ _]?(?:zone|in)\b[ :=,]*(.*)", table.title_text, re.IGNORECASE)
    for text in (label, *stated):
        for name in _ZONE.findall(text):
            if zone := find_zone(name):
                return zone
    return None


def _whole_numbers(table: _Times, column: str) -> pd.Series:
    text = table.cells[column].astype(str).str.replace(",", ".").str.strip("' ")
    values = pd.to_numeric(text, errors="coerce")
    bad = ~values.between(0, 9999)
    if bad.any():
        raise InputError(
            f"{table.place(bad.idxmax())}: {column} is not a whole number. Mend or remove the line."
        )
    return values


def _counted(table: _Times, column: str, day: pd.Series, zone: tzinfo | None) -> pd.Series:
    """The start of each interval, from hours or periods counted from 0 or from 1."""
    count = _whole_numbers(table, column)
    if count.max() > max(_PERIODS_A_DAY) + 12:  # 0030, 0100, ... 2400
        minutes = count // 100 * 60 + count % 100
        return day + pd.to_timedelta(minutes - minutes.min(), unit="min")
    periods = min(_PERIODS_A_DAY, key=lambda periods: abs(periods - count.max()))
    step = pd.Timedelta(days=1) / periods
    elapsed = (count - (count.min() == 1)) * step
    wall, length = day + elapsed, elapsed.groupby(day).transform("max") + step
    # On the days when the clocks change, the count runs to 23 or 25 hours.
    odd = (length - pd.Timedelta(days=1)).abs() == pd.Timedelta(hours=1)
    for rule in [zone, *map(ZoneInfo, DAYLIGHT_RULES)] if odd.any() else ():
        start, end = (
            it.dt.tz_localize(rule or UTC, ambiguous="NaT", nonexistent="NaT")
            for it in (day[odd], day[odd] + pd.Timedelta(days=1))
        )
        if (changes := end - start == length[odd]).any():
            wall.update((start + elapsed[odd]).dt.tz_localize(None)[changes])
            break
    return wall


def _from_parts(whole: Table) -> Stamps:
    columns = {part: found[0] for part, it in DATE_PARTS.items() if (found := whole.find(it))}
    table, rows = _distinct_rows(whole, list(columns.values()))
    parts = pd.DataFrame({part: _whole_numbers(table, name) for part, name in columns.items()})
    parts = parts.assign(year=parts.get("year", UNDATED_YEAR))
    wall = pd.to_datetime(parts, errors="coerce")
    if wall.isna().any():
        raise InputError(f"{table.place(wall.isna().idxmax())}: no such date. Mend the line.")
    position = "end" if parts["hour"].max() >= 24 else None
    return Stamps(Dates(wall), list(columns.values()), _zone(whole, ""), position, rows)
