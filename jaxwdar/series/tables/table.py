"""Find the table in a text file: its separator, title, header, body and footer."""

import csv
import io
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice, zip_longest

import numpy as np
import pandas as pd

from jaxwdar.errors import InputError
from jaxwdar.series.tables.cells import distinct, pack, tidy
from jaxwdar.series.tables.dates import SERIAL, STAMP
from jaxwdar.series.tables.units import CELL_UNIT, is_unit

SEPARATORS = ("\t", ";", "|", ",", " ")
NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,'’\s]*(?:e[-+]?\d+)?", re.IGNORECASE)
FOOTER_LINES = 60
DATE_PARTS = {
    "year": "year|yr|yyyy|jahr|année|año|anno|jaar",
    "month": "month|mo|monat|mois|mes|mese|maand",
    "day": "day|dy|tag|jour|d[ií]a|giorno|dag",
    "hour": "hour|hr|stunde|heure|hora|ora|uur",
    "minute": "minute|min|minuto|minuut",
}

_HEAD_LINES = 300
_CLOCK_FIRST = re.compile(r'"?\d\d?:\d\d[^,;\t|]*([,;\t|])')
_LONGEST_CELL = 2**17


class NoReadings(InputError):
    """A document holds no table of readings that are fine enough to follow the sun."""


@dataclass(frozen=True)
class Table:
    """The cells of a table, as text or as numbers, with what stood above them."""

    name: str
    cells: pd.DataFrame  # indexed by line number
    title: list[list[str]] = field(default_factory=list)  # the rows above the header
    separator: str = ""
    _coded: dict[str, tuple[np.ndarray, np.ndarray]] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )

    def coded(self, column: str) -> tuple[np.ndarray, np.ndarray]:
        """A code for each cell of a column, and the text of each code."""
        if column not in self._coded:
            self._coded[column] = distinct(self.cells[column])
        return self._coded[column]

    def place(self, line: int) -> str:
        return f"{self.name}, {'line' if self.separator else 'row'} {int(line)}"

    def find(self, pattern: str) -> list[str]:
        """The columns whose whole name fits a pattern, in any letter case."""
        return [name for name in self.cells if re.fullmatch(pattern, name, re.IGNORECASE)]

    def column(self, wanted: str, setting: str) -> str:
        """The column that a setting names."""
        if found := self.find(re.escape(" ".join(tidy(wanted).split()))):
            return found[0]
        raise InputError(
            f"{self.name}: no column {wanted!r}. Set {setting} to one of: "
            f"{', '.join(self.cells.columns[:20])}."
        )

    @property
    def title_text(self) -> str:
        return "\n".join(",".join(row) for row in self.title)


@dataclass(frozen=True)
class Heading:
    """How a text's table begins."""

    separator: str
    title: list[list[str]]
    header: list[str]
    start: int  # the line of the first reading, from 0
    stamped: bool  # whether its time is written out, rather than counted

    def is_reading(self, row: list[str]) -> bool:
        if _names_date_parts(self.header):
            return sum(map(bool, row)) > 3 and bool(NUMBER.fullmatch(row[0] or "0"))
        return _is_reading(row) and _has_stamp(row) == self.stamped


def from_pandas(data: pd.Series | pd.DataFrame, name: str) -> Table:
    """A pandas object as a table. Its index becomes a column, unless it only counts rows."""
    frame = data.to_frame(data.name or "value") if isinstance(data, pd.Series) else data
    if frame.empty:
        raise InputError(f"{name}: it is empty. Give readings with a DatetimeIndex.")
    if isinstance(frame.index, pd.PeriodIndex):
        frame = frame.to_timestamp()
    if not pd.api.types.is_integer_dtype(frame.index):
        names = [level or "time" for level in frame.index.names]
        frame = frame.reset_index(names=names, allow_duplicates=True)
    names = _distinct([tidy(column) for column in frame.columns], name)
    cells = {title: _column(frame.iloc[:, number]) for number, title in enumerate(names)}
    return Table(name, pd.DataFrame(cells, pd.RangeIndex(1, len(frame) + 1), copy=False))


def _column(cells: pd.Series) -> np.ndarray | pd.arrays.ArrowExtensionArray:
    if cells.dtype.kind not in "iuf":
        return pack(*distinct(cells))
    return cells.to_numpy(float, na_value=np.nan) if cells.hasnans else cells.to_numpy()


def split(line: str, separator: str) -> list[str]:
    """The cells of one line."""
    try:
        row = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return [line[:_LONGEST_CELL]]
    return [cell.strip().strip("'") for cell in row]


def from_text(text: str, name: str) -> Table:
    """The table in a text, which messages call `name`."""
    lines = _with_block_dates(text.split("\n"))
    heading = find_heading(lines)
    if heading is None:
        raise NoReadings(
            f"{name}: found no rows with a date and a number. Give a CSV file with a header and "
            "a column of times, such as 2024-03-01 13:30."
        )
    _blank_block_titles(lines, heading)
    separator = heading.separator
    cells = _body(lines, heading.start, _end(lines, heading), separator, heading.header, name)
    return Table(name, cells, heading.title, separator)


def find_heading(lines: list[str]) -> Heading | None:
    """The separator, title and header that a text's first lines show, if they hold readings."""
    filled = (number for number, line in enumerate(lines) if line.strip(' \t,;|"\xa0'))
    numbers = list(islice(filled, _HEAD_LINES))
    for separator in SEPARATORS:
        if not any(separator in lines[number] for number in numbers):
            continue
        rows = [split(lines[number], separator) for number in numbers]
        if (first := _first_reading(rows)) is not None:
            title, header = _header(rows, first, separator)
            return Heading(separator, title, header, numbers[first], _has_stamp(rows[first]))
    return None


def _with_block_dates(lines: list[str]) -> list[str]:
    """Where each day's date stands above its block and the rows have only times, join them."""
    timed = [line for line in lines[:_HEAD_LINES] if _CLOCK_FIRST.match(line)]
    if len(timed) < 3 or any(_date_in(line) for line in timed[:3]):
        return lines
    date, joined = None, []
    for line in lines:
        if not _CLOCK_FIRST.match(line):
            date = _date_in(line) or date
        elif date:
            line = re.sub(r'^"?', rf"\g<0>{date} ", line)
        joined.append(line)
    return joined


def _date_in(line: str) -> str | None:
    found = re.search(r"\d{1,4}([-/.])(?:\d\d?|[^\W\d]{3,9})\1\d{2,4}", line)
    return found[0] if found and STAMP.fullmatch(found[0]) else None


def _blank_block_titles(lines: list[str], heading: Heading) -> None:
    """Empty what stands between the last reading of a block and a repeat of the header."""
    opening, separator = heading.header[0].lower(), heading.separator
    for number in range(heading.start + 1, len(lines)) if opening else ():
        if opening in (line := lines[number].lower()) and split(line, separator)[0] == opening:
            lines[number] = ""
            for above in range(number - 1, max(number - FOOTER_LINES, heading.start), -1):
                if heading.is_reading(split(lines[above], separator)):
                    break
                lines[above] = ""


def _names_date_parts(row: list[str]) -> bool:
    words = [cell.lower() for cell in row if cell.isalpha()]
    patterns = (DATE_PARTS[part] for part in ("month", "day", "hour"))
    return len(words) > 2 and all(any(re.fullmatch(it, word) for word in words) for it in patterns)


def _has_stamp(row: list[str]) -> bool:
    return any(map(STAMP.fullmatch, row))


def _is_dated(row: list[str]) -> bool:
    return len(row) > 1 and (_has_stamp(row) or any(map(SERIAL.fullmatch, row[:2])))


def _is_reading(row: list[str]) -> bool:
    bare = (CELL_UNIT.sub("", cell) for cell in row)
    values = (cell for cell in bare if NUMBER.fullmatch(cell) and not STAMP.fullmatch(cell))
    return _is_dated(row) and len(list(islice(values, 2))) > (not _has_stamp(row))


def _first_reading(rows: list[list[str]]) -> int | None:
    for index, row in enumerate(rows[:-2]):
        if _names_date_parts(row):
            return index + 1 + (not any(map(NUMBER.fullmatch, rows[index + 1])))  # past any units
    for index, row in enumerate(rows):
        after = rows[index + 1 : index + 3]
        # A title may hold a date and a number too, but then the header follows it.
        under_header = index > 0 and len(rows[index - 1]) == len(row) and all(rows[index - 1][1:])
        if len(after) == 2 and _is_reading(after[1]) and len(after[0]) == len(after[1]):
            under_header &= _is_dated(after[0]) or any(map(NUMBER.fullmatch, after[0]))
        if (
            _is_reading(row)
            and not _is_header(row)
            and (not after or _is_dated(after[0]) or under_header)
        ):
            while index > 0 and _is_dated(rows[index - 1]) and not _is_header(rows[index - 1]):
                index -= 1
            return index
    return None


def _is_header(row: list[str]) -> bool:
    """Meter numbers in a header can look like packed dates."""
    return bool(re.search("time|date", row[0], re.IGNORECASE)) or not (row[0] or _has_stamp(row))


def _header(rows: list[list[str]], first: int, separator: str) -> tuple[list[list[str]], list[str]]:
    width = len(rows[first])
    above = rows[:first]
    while above and (len(above[-1]) < 2 or set("".join(above[-1])) <= set("-=: ")):
        above = above[:-1]  # a remark or a rule between the header and the readings
    if not above:
        return rows[:first], [f"column {number + 1}" for number in range(width)]
    *title, header = above
    if title and _names_date_parts(title[-1]):
        header = title.pop()
    elif title and len(title[-1]) == len(header) and all(title[-1][1:]) and _is_units(header):
        header = [f"{a} [{b}]" if b else a for a, b in zip_longest(title.pop(), header)]
    if separator == " " and len(header) == width - 1:
        header = ["date", *header]  # the space inside each stamp split it in two
    return title, [header[0].lstrip("# "), *header[1:]]


def _is_units(row: list[str]) -> bool:
    named = re.search("time|date|stamp", row[0], re.IGNORECASE)
    return not named and any(map(is_unit, row[1:])) and all(len(cell) < 8 for cell in row[1:])


def _end(lines: list[str], heading: Heading) -> int:
    """One past the last reading: totals and legends may follow it."""
    filled = (n for n in range(len(lines) - 1, heading.start - 1, -1) if lines[n].strip(" \t,;|"))
    for number in islice(filled, FOOTER_LINES):
        if heading.is_reading(split(lines[number], heading.separator)):
            return number + 1
    return len(lines)


def _body(
    lines: list[str], start: int, end: int, separator: str, header: list[str], name: str
) -> pd.DataFrame:
    body = ["" if line.startswith("#") else line.strip(" ") for line in lines[start:end]]
    width = max(len(header), 1 + max(line.count(separator) for line in body))
    if width * len(body) > 4 * sum(map(len, body)) + _LONGEST_CELL:
        line = start + 1 + max(range(len(body)), key=lambda row: body[row].count(separator))
        raise InputError(f"{name}, line {line}: rows differ greatly in length. Mend the table.")
    try:
        with warnings.catch_warnings(action="ignore"):
            cells = pd.read_csv(
                io.StringIO("\n".join(body)),
                sep=separator,
                names=range(width),
                dtype=str,
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=True,
            )
    except pd.errors.ParserError:
        line = start + 1 + next((n for n, row in enumerate(body) if row.count('"') % 2), 0)
        raise InputError(f"{name}, line {line}: a quote is never closed. Close it.") from None
    cells.index += start + 1
    filled = cells != ""
    beyond = filled.iloc[:, len(header) :].any(axis=1)
    if beyond.any():
        raise InputError(
            f"{name}, line {beyond.idxmax()}: more cells than the header's {len(header)}. "
            "Name every column, and quote numbers that hold the separator."
        )
    repeated_header = (cells[0] == header[0]) & (cells[1] == header[1])
    blank = ~filled.iloc[:, 1:].any(axis=1) & (cells[0].str.strip() == "")
    names = column_names(header, filled.any().tolist(), name)
    if (blank | repeated_header).all():
        raise InputError(f"{name}: no readings under the header. Export the file again.")
    return cells.loc[~blank & ~repeated_header, list(names)].rename(columns=names)


def column_names(header: list[str], filled: Sequence[bool], file: str) -> dict[int, str]:
    """The name of each column that has a heading or any cell, by its position."""
    kept = [n for n, title in enumerate(header) if title or filled[n]]
    names = _distinct([header[n] or f"unnamed {n + 1}" for n in kept], file)
    return dict(zip(kept, names, strict=True))


def _distinct(names: list[str], file: str) -> list[str]:
    names = [" ".join(name.split()) for name in names]
    twice = pd.Index(names).duplicated()
    if twice.any():
        raise InputError(f"{file}: two columns are named {names[twice.argmax()]!r}. Rename one.")
    return names
