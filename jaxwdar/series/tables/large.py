"""Read a text file as a table: by Arrow if it is large and regular, else line by line."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaxwdar.errors import InputError
from jaxwdar.series.tables import files
from jaxwdar.series.tables.dates import SERIAL, STAMP
from jaxwdar.series.tables.table import (
    FOOTER_LINES,
    Heading,
    Table,
    column_names,
    find_heading,
    from_text,
    split,
)
from jaxwdar.series.types import Description

LARGE_BYTES = 2**18
_BLOCK_BYTES = 2**25
_MOST_ODD_LINES = 100_000


class _Irregular(Exception):
    """The file needs the line-by-line reader, for the reason given."""


def read_table(path: Path, name: str, encoding: str | None, description: Description) -> Table:
    """The table in a text file, which messages call `name`."""
    size = path.stat().st_size
    if size > LARGE_BYTES:
        try:
            return _read_large(path, name, encoding, description)
        except _Irregular as reason:
            if size > files.MAX_TEXT_BYTES:
                raise InputError(
                    f"{name}{reason}. Above the limit of {files.MAX_TEXT_BYTES // 2**20} MB a file "
                    "must be one regular table. Mend it, or split it and name the folder."
                ) from None
    return from_text(files.read_text(path, encoding, description, name), name)


def _read_large(path: Path, name: str, encoding: str | None, description: Description) -> Table:
    head, found = files.read_head(path, name, encoding, description)
    lines = head.split("\n")
    heading = find_heading(lines)
    if heading is None:
        raise _Irregular(": its first lines have no rows with a date and a number")
    if heading.separator == " " or f'{heading.separator} "' in head:
        raise _Irregular(": spaces stand between its cells")
    first = split(lines[heading.start], heading.separator)
    try:
        body, skipped = _parse(path, found, heading, len(first))
    except (pa.ArrowInvalid, UnicodeError) as error:
        if found != "utf-8" or "utf8" not in str(error).lower().replace("-", ""):
            raise _Irregular(f": {error!s:.120}") from None
        body, skipped = _parse(
            path, files.code_page(name, encoding, description), heading, len(first)
        )
    index = pd.RangeIndex(heading.start + 1, heading.start + 1 + len(body) + len(skipped))
    if skipped:
        index = index.drop(skipped, errors="ignore")[: len(body)]
    wanted = _readings(body, heading, first)
    if not wanted.any():
        raise _Irregular(": no readings under the header")
    columns = [_keep(column, wanted) for column in body.columns]
    filled = [
        any(pc.any(pc.not_equal(it.dictionary, "")).as_py() for it in c.chunks) for c in columns
    ]
    if any(filled[len(heading.header) :]):
        raise _Irregular(": its rows have more cells than its header")
    names = column_names(heading.header[: len(columns)], filled, name)
    cells = {title: pd.arrays.ArrowExtensionArray(columns[n]) for n, title in names.items()}
    frame = pd.DataFrame(cells, index if wanted.all() else index[wanted], copy=False)
    return Table(name, frame, heading.title, heading.separator)


def _parse(path: Path, encoding: str, heading: Heading, width: int) -> tuple[pa.Table, list[int]]:
    """The rows of the usual width, and the line numbers of the remarks among them."""
    skipped: list[int] = []
    ragged: list[int] = []

    def odd(row: pyarrow.csv.InvalidRow) -> str:
        if heading.is_reading(split(row.text, heading.separator)) or len(skipped) > _MOST_ODD_LINES:
            ragged.append(row.number)
            return "error"
        skipped.append(row.number)
        return "skip"

    names = [str(number) for number in range(width)]
    try:
        with path.open("rb") as file:
            body = pyarrow.csv.read_csv(
                file,
                # One thread, since Arrow then knows the number of each line.
                pyarrow.csv.ReadOptions(
                    use_threads=False,
                    block_size=min(_BLOCK_BYTES, 2 * path.stat().st_size),
                    skip_rows=heading.start,
                    column_names=names,
                    encoding=encoding,
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=heading.separator, ignore_empty_lines=False, invalid_row_handler=odd
                ),
                pyarrow.csv.ConvertOptions(
                    column_types=dict.fromkeys(names, pa.dictionary(pa.int32(), pa.string()))
                ),
            )
    except pa.ArrowInvalid:
        if ragged:
            raise _Irregular(f", line {ragged[0]}: not {width} cells, as above") from None
        raise
    return body, skipped


def _readings(body: pa.Table, heading: Heading, first: list[str]) -> np.ndarray:
    """Which rows are not blank lines, remarks, repeated headers or the footer."""
    dated = (n for kind in (STAMP, SERIAL) for n, cell in enumerate(first) if kind.fullmatch(cell))
    time = next(dated, 0)
    repeated = _fits(body[time], rf"^\W*{re.escape(''.join(heading.header[time : time + 1]))}\s*$")
    blank = _fits(body[time], r"^\s*$")
    if heading.title and (repeated & ~blank).any():
        raise _Irregular(": its title and header are repeated")
    unwanted = (repeated & ~blank) | _fits(body[0], "^#")
    for column in body.columns:
        if blank.any():
            blank &= _fits(column, r"^\s*$")
    wanted = ~(unwanted | blank)
    for row in range(len(body) - 1, max(len(body) - FOOTER_LINES, 0), -1):
        if heading.is_reading([column[row].as_py().strip(" '") for column in body.columns]):
            wanted[row + 1 :] = False
            break
    return wanted


def _fits(column: pa.ChunkedArray, pattern: str) -> np.ndarray:
    fits = (
        pc.match_substring_regex(it.dictionary, pattern).take(it.indices) for it in column.chunks
    )
    return np.concatenate([it.to_numpy(zero_copy_only=False) for it in fits])


def _keep(column: pa.ChunkedArray, wanted: np.ndarray) -> pa.ChunkedArray:
    """The wanted rows, with dictionaries that hold nothing of the others."""
    masks = np.split(wanted, np.cumsum([len(chunk) for chunk in column.chunks]))
    return pa.chunked_array(
        chunk
        if mask.all()
        else chunk.filter(pa.array(mask)).dictionary_decode().dictionary_encode()
        for chunk, mask in zip(column.chunks, masks, strict=False)
    )
