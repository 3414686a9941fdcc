"""Which columns of a table give the time, and what they say about the clock."""

import re
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo

import pandas as pd

from jaxwdar.errors import InputError
from jaxwdar.series.tables.dates import CLOCK, SERIAL, STAMP, Dates, parse_dates
from jaxwdar.series.tables.table import Table
from jaxwdar.series.timezones import find_zone

UNDATED_YEAR = 2001  # stands in where a typical year names none; not a leap year

_PARTS = ("year", "month", "day", "hour", "minute")
_TIME_OF_DAY = re.compile(rf"(?=\d\d?(?::|\s*[ap]m)){CLOCK}(?:\s*-\s*\d\d?:\d\d.*)?", re.IGNORECASE)
_ENDS = re.compile(r"(?<![a-z])(?:end(?:ing|e|time|date)?|to|until|bis|he)(?![a-z])")
_STARTS = re.compile(r"(?<![a-z])(?:start(?:ing|time|date)?|begin(?:ning)?|from|von)(?![a-z])")
_COUNTER = r"(?:hour|hr|he|time|(?:settlement|trading)?[ _]?(?:period|interval))(?:[ _]?ending)?"
_ZONE = re.compile(r"(?<![a-z])(?:UTC|GMT)(?:\s*[+-][\d:.]*\d)?|\b[A-Z][a-z]+/\w+", re.IGNORECASE)
_PERIODS_A_DAY = (24, 48, 96, 288)


@dataclass(frozen=True)
class Stamps:
    dates: Dates
    columns: list[str]  # those that hold times, and so no readings
    zone: tzinfo | None = None  # if the header or title names it
    position: str | None = None  # "start" or "end", if the header says


def read_stamps(table: Table, order: str | None) -> Stamps:
    cells = table.cells
    dated = _dated(table)
    if not dated and all(table.find(part) for part in _PARTS[1:4]):
        return _from_parts(table)
    if not dated:
        raise InputError(
            f"{table.name}: no column holds dates. Add one, with times such as 2024-03-01 13:30."
        )
    # A date that never changes is that of the export. Starts and UTC leave the least in doubt.
    column = max(
        dated,
        key=lambda it: (cells[it].nunique() > 1, not _says(_ENDS, it), "local" not in it.lower()),
    )
    text, label = cells[column].astype(str), column
    clocks = [name for name in cells if _mostly(cells[name], _TIME_OF_DAY)]
    used = [*dated, *clocks, *table.find("|".join((*_PARTS, "weekday", _COUNTER)))]
    match = STAMP.fullmatch(text.iloc[0].strip())
    if match and match["hour"] is None:
        if clocks:
            label = min(clocks, key=lambda name: _says(_ENDS, name))
            text = text + " " + cells[label].str.replace(r"\s*-\s*\d\d?:\d\d.*", "", regex=True)
        elif counters := [name for name in table.find(_COUNTER) if name != column]:
            dates = parse_dates(text, order, table.place)
            wall = dates.wall + _since_midnight(table, counters[0])
            return Stamps(replace(dates, wall=wall), used, _zone(table, column), "start")
    dates = parse_dates(text, order, table.place)
    ends = _says(_ENDS, label) or dates.has_hour_24
    position = "end" if ends else "start" if _says(_STARTS, label) else None
    return Stamps(dates, used, _zone(table, f"{column} {label}"), position)


def unfold_days(table: Table) -> Table:
    """A table with a row a day and a column an interval, as one with a row an interval."""
    clocks = [name for name in table.cells if _TIME_OF_DAY.fullmatch(name)]
    if len(clocks) not in _PERIODS_A_DAY:
        return table
    times = {name: name.split("-")[0].strip() for name in clocks}
    if re.fullmatch(r"0?0:00(:00)?", times[clocks[-1]]):
        times[clocks[-1]] = "24:00"
    rest = [name for name in table.cells if name not in clocks and "total" not in name.lower()]
    cells = table.cells.melt(rest, clocks, "time of day", "interval value", ignore_index=False)
    cells["time of day"] = cells["time of day"].map(times)
    cells = cells.sort_index(kind="stable")
    # Rows need labels of their own; the whole part stays the line number.
    cells.index = cells.index + cells.groupby(level=0).cumcount().to_numpy() / len(clocks)
    return replace(table, cells=cells)


def _says(pattern: re.Pattern[str], name: str) -> bool:
    return bool(pattern.search(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def _mostly(cells: pd.Series, pattern: re.Pattern[str]) -> bool:
    head = [str(cell).strip().strip("'") for cell in cells.iloc[:9]]
    return 2 * sum(bool(pattern.fullmatch(" ".join(cell.split()))) for cell in head) >= len(head)


def _dated(table: Table) -> list[str]:
    cells = table.cells
    dated = [name for name in cells if _mostly(cells[name], STAMP)]
    counts = table.find(r".*(?:time|date|stamp|epoch).*|ts|tstp") or cells.columns[:1]
    return dated or [name for name in counts if _mostly(cells[name], SERIAL)]


def _zone(table: Table, label: str) -> tzinfo | None:
    if "renewables.ninja" in table.title_text.lower() and "local" not in label.lower():
        return UTC
    stated = re.findall(r"time[ _]?(?:zone|in)\b[ :=,]*(.*)", table.title_text, re.IGNORECASE)
    for text in (label, *stated):
        for name in _ZONE.findall(text):
            if zone := find_zone(name):
                return zone
    return None


def _whole_numbers(table: Table, column: str) -> pd.Series:
    text = table.cells[column].astype(str).str.replace(",", ".").str.strip("' ")
    values = pd.to_numeric(text, errors="coerce")
    bad = ~values.between(0, 9999)
    if bad.any():
        raise InputError(
            f"{table.place(bad.idxmax())}: {column} is not a whole number. Mend or remove the line."
        )
    return values


def _since_midnight(table: Table, column: str) -> pd.Series:
    """The start of each interval, from hours or periods counted from 0 or from 1."""
    count = _whole_numbers(table, column)
    if count.max() > max(_PERIODS_A_DAY) + 12:  # 0030, 0100, ... 2400
        minutes = count // 100 * 60 + count % 100
        return pd.to_timedelta(minutes - minutes.min(), unit="min")
    periods = min(_PERIODS_A_DAY, key=lambda periods: abs(periods - count.max()))
    return pd.to_timedelta((count - (count.min() == 1)) * 1440 / periods, unit="min")


def _from_parts(table: Table) -> Stamps:
    columns = {part: table.find(part)[0] for part in _PARTS if table.find(part)}
    parts = pd.DataFrame({part: _whole_numbers(table, name) for part, name in columns.items()})
    parts = parts.assign(year=parts.get("year", UNDATED_YEAR))
    wall = pd.to_datetime(parts, errors="coerce")
    if wall.isna().any():
        raise InputError(f"{table.place(wall.isna().idxmax())}: no such date. Mend the line.")
    position = "end" if parts["hour"].max() == 24 else None
    return Stamps(Dates(wall), list(columns.values()), _zone(table, ""), position)
