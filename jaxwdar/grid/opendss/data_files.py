"""The data files that OpenDSS scripts refer to, read here so that the engine opens none."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from jaxwdar.errors import InputError
from jaxwdar.grid.files import Files, find
from jaxwdar.grid.opendss.syntax import Word, fields, number, split

_BINARY = {"sngfile": "<f4", "dblfile": "<f8"}
FILE_PROPERTIES = ("csvfile", "pqcsvfile", *_BINARY)


def array_from_file(value: str, folder: Path, files: Files, origin: str) -> str:
    """The numbers that `(file=name column=2 header=yes)` stands for. Other values are unchanged."""
    first, *options = split(value) or [Word("", "")]
    kind = next((kind for kind in ("file", *_BINARY) if kind.startswith(first.name)), None)
    if not first.name or kind is None:
        return value
    path = find(first.value, folder, origin)
    if kind in _BINARY:
        return _join(_binary(path, kind, files, origin))
    settings = {word.name[:1]: word.value.lower() for word in options}
    column = int(number(settings.get("c", "1"), origin))
    header = settings.get("h", "no").startswith(("y", "t"))
    return _join(_table(path, [column - 1], files, origin, header)[:, 0])


def curve_from_file(
    word: Word, columns: list[str], folder: Path, files: Files, origin: str
) -> list[Word]:
    """The array properties `columns` that a property such as `csvfile=name` fills."""
    path = find(word.value, folder, origin)
    if word.name in _BINARY:
        flat = _binary(path, word.name, files, origin)
        table = flat[: len(flat) - len(flat) % len(columns)].reshape(-1, len(columns))
    else:
        table = _table(path, list(range(len(columns))), files, origin, header=False)
    return [Word(name, _join(column)) for name, column in zip(columns, table.T, strict=True)]


def read_coordinates(path: Path, files: Files, origin: str) -> dict[str, tuple[float, float]]:
    """Rows of bus, x and y. They only draw the map, so other rows are passed over."""
    coordinates = {}
    for line in files.read_text(path, origin).split("\n"):
        try:
            bus, x, y = _cells(line)[:3]
            coordinates[bus.lower()] = (number(x, origin), number(y, origin))
        except ValueError:
            continue
    return coordinates


def _cells(line: str) -> list[str]:
    if ";" in line:
        line = line.replace(",", ".").replace(";", " ")
    return fields(re.split("!|//", line)[0])


def _table(path: Path, columns: list[int], files: Files, origin: str, header: bool) -> np.ndarray:
    lines = files.read_text(path, origin).rstrip().split("\n")
    # Yearly shapes run to millions of lines in all, nearly always of one plain number.
    with suppress(ValueError):
        values = np.array(lines, dtype=float)
        if columns == [0] and not header and np.isfinite(values).all():
            return values[:, None]
    rows = []
    for index, line in enumerate(lines):
        cells = _cells(line)
        if not cells or (header and index == 0):
            continue
        place = f"{path}, line {index + 1}"
        if not all(0 <= column < len(cells) for column in columns):
            raise InputError(f"{place}: there is no column {columns[-1] + 1}. Complete the row.")
        rows.append([number(cells[column], place) for column in columns])
    if not rows:
        raise InputError(f"{origin}: {path.name} holds no numbers. Fill it or remove the line.")
    return np.array(rows)


def _binary(path: Path, kind: str, files: Files, origin: str) -> np.ndarray:
    data = files.read_bytes(path, origin)
    dtype = np.dtype(_BINARY[kind])
    values = np.frombuffer(data, dtype, len(data) // dtype.itemsize)
    if not len(values) or not np.isfinite(values).all():
        raise InputError(f"{origin}: {path.name} is not a {kind} of numbers. Export it again.")
    return values


def _join(values: np.ndarray) -> str:
    return " ".join(map(repr, values.tolist()))
