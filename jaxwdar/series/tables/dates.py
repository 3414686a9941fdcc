"""Dates and times in the spellings that exports use."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
import pandas as pd

from jaxwdar.errors import InputError

# English, then German, French, Spanish, Italian and Dutch where they differ.
_MONTHS = (
    "jan|jän|ene|gen",
    "feb|fév|fev",
    "mar|mär|mrz|maa|mrt",
    "apr|avr|abr",
    "may|mai|mag|mei",
    "jun|juin|giu",
    "jul|juil|lug",
    "aug|aoû|aou|ago",
    "sep|set",
    "oct|okt|ott",
    "nov",
    "dec|dez|déc|dic",
)
_ZONES = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1,
    "mesz": 2, "eet": 2, "eest": 3, "awst": 8, "acst": 9.5, "acdt": 10.5, "aest": 10, "aedt": 11,
    "nzst": 12, "nzdt": 13, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6,
    "pst": -8, "pdt": -7,
}  # fmt: skip
_NAME = rf"(?:{'|'.join(_MONTHS)})[^\W\d]*"
MONTH_NAME = rf"(?:{'|'.join(_MONTHS)})(?:uar[yi]?|ruar[yi]?|ch|il|e|y|ust|t|tember|ober|ember)?"
_GAP = r"(?:st|nd|rd|th)?[-/., 年月]+"
CLOCK = (
    r"(?P<hour>\d{1,2})(?:[:.h]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d(?:[.,]\d+)?))?)?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?"
)
OBIS = r"\d\d?\.\d\d?\.\d"  # a register's code, such as 1.8.0, is neither a date nor a number
STAMP = re.compile(
    rf"(?!{OBIS}$)"
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[,. ]+)?"
    r"(?:(?P<packed>(?:19|20)\d\d(?:0[1-9]|1[012])[0-3]\d)|"
    rf"(?P<a>\d{{4}}|\d\d?|{_NAME}){_GAP}(?P<b>\d\d?|{_NAME}){_GAP}(?P<c>\d{{4}}|\d\d?)(?!\d)[.日]?)"
    rf"(?:(?:[t:_, ]*|\s+(?:at|-)\s+){CLOCK})?"
    rf"\s*(?P<zone>{'|'.join(_ZONES)})?(?:(?P<sign>[+-])(?P<ahead>\d\d?):?(?P<part>\d\d)?)?"
    r"(?:\s+(?:-|to)\s+.*\d:\d\d.*)?",  # a span is stamped by its start
    re.IGNORECASE,
)
# Unix seconds or milliseconds, or a spreadsheet's count of days.
SERIAL = re.compile(
    r"(?P<unix>[89]\d{8}|[12]\d{9})(?:\d{3}|\.0+)?|(?P<days>[3-5]\d{4}(?:[.,]\d+)?)"
)
_SPREADSHEET_EPOCH = "1899-12-30"
_ISO = r"\d{4}-\d\d-\d\d[ T](?:[01]\d|2[0-3]):\d\d(?::\d\d(?:\.\d+)?)?"
_CENTURY_PIVOT = 70
_YEARS = (1900, 2200)


@dataclass(frozen=True)
class Dates:
    """Times as a file gives them."""

    wall: pd.Series  # as the clock showed it
    offset: pd.Series | None = None  # hours ahead of UTC, where the stamps say
    has_hour_24: bool = False


def parse_dates(cells: pd.Series, order: str | None, place: Callable[[int], str]) -> Dates:
    """Read stamps. `place` names the line of a cell's index."""
    dates = _read(_Texts(tuple(cells), order, lambda row: place(cells.index[row])))
    offset = None if dates.offset is None else dates.offset.set_axis(cells.index)
    return Dates(dates.wall.set_axis(cells.index), offset, dates.has_hour_24)


@dataclass(frozen=True)
class _Texts:
    cells: tuple[str, ...]
    order: str | None
    place: Callable[[int], str] = field(compare=False)


@lru_cache(maxsize=1)  # the files of a folder often have the same stamps
def _read(texts: _Texts) -> Dates:
    cells, place = (
        pd.Series([" ".join(cell.split()).strip("'") for cell in texts.cells]),
        texts.place,
    )
    dates = _parse(cells, texts.order, place)
    bad = ~dates.wall.dt.year.between(*_YEARS)
    if dates.offset is not None:
        bad |= dates.offset.isna()
    if bad.any():
        line = bad.idxmax()
        raise InputError(
            f"{place(line)}: cannot read the time {cells[line][:40]!r}. "
            "Write it like the others, as in 2024-03-01 13:30, or remove the line."
        )
    return dates


def _parse(cells: pd.Series, order: str | None, place: Callable[[int], str]) -> Dates:
    if cells.str.fullmatch(_ISO).all():
        return Dates(pd.to_datetime(cells, format="ISO8601", errors="coerce"))
    if not STAMP.fullmatch(cells.iloc[0]) and SERIAL.fullmatch(cells.iloc[0]):
        return _serial(cells)
    parts = cells.str.lower().str.extract(rf"^(?:{STAMP.pattern})$").astype(object)
    hour, minute, second = (_number(parts[name]).fillna(0) for name in ("hour", "minute", "second"))
    hour = hour.where(parts["half"].isna(), hour % 12 + 12 * (parts["half"] == "p"))
    seconds = (3600 * hour + 60 * minute + second).where((hour <= 24) & (minute < 60))
    wall = _days(parts, cells, order, place) + pd.to_timedelta(seconds, unit="s")
    ahead = _number(parts["ahead"]) + _number(parts["part"]).fillna(0) / 60
    offset = ahead.where(parts["sign"] != "-", -ahead).fillna(parts["zone"].map(_ZONES))
    return Dates(wall, offset if offset.notna().any() else None, bool((hour == 24).any()))


def _number(cells: pd.Series) -> pd.Series:
    return pd.to_numeric(cells.astype(str).str.replace(",", "."), errors="coerce").astype(float)


def _serial(cells: pd.Series) -> Dates:
    parts = cells.str.extract(rf"^(?:{SERIAL.pattern})$")
    if parts["unix"].notna().iloc[0]:
        wall = pd.to_datetime(_number(parts["unix"]), unit="s")
        return Dates(wall, pd.Series(0.0, cells.index))
    since = pd.to_timedelta(_number(parts["days"]), unit="D").dt.round("s")
    return Dates(pd.Timestamp(_SPREADSHEET_EPOCH) + since)


def _days(
    parts: pd.DataFrame, cells: pd.Series, order: str | None, place: Callable[[int], str]
) -> pd.Series:
    """The date of each stamp, in the one order of day, month and year that fits the file."""
    readings = {name: _days_in_order(parts, name) for name in ("dmy", "mdy", "ymd")}
    most = max(days.count() for days in readings.values())
    valid = {name: days for name, days in readings.items() if days.count() == most}
    if order in valid:
        return valid[order]
    # Readings come day after day, so the wrong order leaves holes of a month or a year.
    runs = {
        name: int((days.drop_duplicates().sort_values().diff() == pd.Timedelta(days=1)).sum())
        for name, days in valid.items()
    }
    best, *others = (days for name, days in valid.items() if runs[name] == max(runs.values()))
    for other in others:
        differs = (best != other) & best.notna()
        if differs.any():
            line = differs.idxmax()
            raise InputError(
                f"{place(line)}: {cells[line]!r} could be {best[line]:%d %B %Y} or "
                f"{other[line]:%d %B %Y}. Set date_order to dmy, mdy or ymd."
            )
    return best


def _days_in_order(parts: pd.DataFrame, order: str) -> pd.Series:
    keys = parts[["packed", "a", "b", "c"]].fillna("").astype(str)
    codes, distinct = pd.MultiIndex.from_frame(keys).factorize()
    days = np.array([_day(*key, order=order) for key in distinct], dtype="datetime64[s]")
    return pd.Series(days[codes], parts.index)


def _day(packed: str, a: str, b: str, c: str, *, order: str) -> np.datetime64:
    if packed:
        year, month, day = packed[:4], packed[4:6], packed[6:]
    elif a.isalpha() or (order == "mdy" and len(a) < 4 and not b.isalpha()):
        month, day, year = a, b, c
    elif len(a) == 4 or (order == "ymd" and len(c) < 4):
        year, month, day = a, b, c
    else:
        day, month, year = a, b, c
    for number, names in enumerate(_MONTHS, 1):
        if re.match(names, month):
            month = str(number)
    if len(year) == 2 and year.isdecimal():
        year = ("20" if int(year) < _CENTURY_PIVOT else "19") + year
    try:
        return np.datetime64(f"{year}-{month:0>2}-{day:0>2}" if len(year) == 4 else "NaT")
    except ValueError:
        return np.datetime64("NaT")
