"""Open archives, workbooks and Parquet files, under limits on what they unpack to."""

import csv
import datetime as dt
import gzip
import re
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

import pandas as pd

from jaxwdar.errors import InputError
from jaxwdar.series.tables import files
from jaxwdar.series.types import Description

# Readings pack 5 to 50 times. A small archive may unpack to the first figure whatever its ratio.
FREELY_UNPACKED_BYTES = 256 * 2**20
MAX_PACKING_RATIO = 200
MAX_DEPTH = 3  # such as a workbook in an archive in an archive
MAX_WORKBOOK_CELLS = 20_000_000
MAX_PARQUET_CELLS = 400_000_000

_COPY_BYTES = 2**20
_UNREAD = {b"\xd0\xcf\x11\xe0": "an old or locked workbook", b"%PDF": "a PDF file"}


@dataclass(frozen=True, eq=False)
class Document:
    """One table or text. What was packed is in a temporary file, until the next is asked for."""

    name: str  # for messages, such as "meters.zip/house1.csv"
    stem: str  # which may be a meter's name
    content: Path | pd.Series | pd.DataFrame
    sheet: str = ""  # its name, if the workbook has others, which may hold notes or totals


@dataclass
class _Allowance:
    """The bytes that may still be unpacked from a file, through all its layers."""

    name: str
    limit: int
    used: int = 0

    def spend(self, size: int) -> None:
        self.used += size
        if self.used > self.limit:
            raise InputError(
                f"{self.name}: it unpacks to more than its limit of {self.limit / 2**20:,.0f} MB. "
                "If it is sound, unpack it or save it as CSV yourself, and name those files."
            )


def documents(source: files.Source, label: str, description: Description) -> Iterator[Document]:
    """Every document in the user's files, folders and pandas objects, which `label` names."""
    for number, item in enumerate(files.expand(source, description), 1):
        if isinstance(item, Path):
            size = files.checked_size(item, str(item), files.MAX_FILE_BYTES)
            limit = min(max(FREELY_UNPACKED_BYTES, MAX_PACKING_RATIO * size), files.MAX_FILE_BYTES)
            yield from _open(item, str(item), _Allowance(str(item), limit), 0, description)
        else:
            yield Document(f"{label} {number}", f"{label} {number}", item)


def _open(
    path: Path, name: str, allowance: _Allowance, depth: int, description: Description
) -> Iterator[Document]:
    whole = Document(name, Path(re.sub(r"(?i)\.gz$", "", name)).stem, path)
    mark = files.first_bytes(path, name, 4)
    if mark in _UNREAD:
        raise InputError(f"{name}: {_UNREAD[mark]}, which cannot be read. Save it as .xlsx or CSV.")
    if not mark.startswith((b"PK\x03\x04", b"PK\x05\x06", b"\x1f\x8b", b"PAR1")):
        yield whole
    elif depth >= MAX_DEPTH:
        raise InputError(f"{name}: packed more than {MAX_DEPTH} deep, the limit. Unpack it.")
    elif mark == b"PAR1":
        with _damage_named(name):
            yield replace(whole, content=_parquet(path, name, allowance))
    else:
        with tempfile.TemporaryDirectory() as folder, _damage_named(name):
            # An archive's own names are never used as paths.
            scratch = Path(folder) / "unpacked"
            if not mark.startswith(b"PK"):
                with gzip.open(path) as stream:
                    _copy(stream, scratch, allowance)
                yield from _open(scratch, name, allowance, depth + 1, description)
                return
            with zipfile.ZipFile(path) as archive:
                if "xl/workbook.xml" in archive.namelist():
                    allowance.spend(sum(member.file_size for member in archive.infolist()))
                    yield from _sheets(whole, path, scratch, allowance)
                    return
                members = _members(archive, name, description)
                allowance.spend(sum(member.file_size for member in members))
                for member in members:
                    with archive.open(member) as packed:
                        _copy(packed, scratch, _Allowance(name, member.file_size))
                    inner = f"{name}/{member.filename}"
                    yield from _open(scratch, inner, allowance, depth + 1, description)


@contextmanager
def _damage_named(name: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has many of its own for a damaged file
        raise InputError(
            f"{name}: cannot unpack this workbook, archive or Parquet file ({error!s:.120}). "
            "Download it again, or save the data as CSV."
        ) from None


def _copy(stream: IO[bytes] | gzip.GzipFile, target: Path, allowance: _Allowance) -> None:
    with target.open("wb") as file:
        while block := stream.read(_COPY_BYTES):
            allowance.spend(len(block))
            file.write(block)


def _members(
    archive: zipfile.ZipFile, name: str, description: Description
) -> list[zipfile.ZipInfo]:
    entries = sorted(
        (it for it in archive.infolist() if not it.is_dir()), key=lambda it: it.filename
    )
    if len(entries) > files.MAX_FILES:
        raise InputError(f"{name}: more than {files.MAX_FILES:,} files, the limit. Pack fewer.")
    members, skipped = [], []
    for entry in entries:
        if files.holds_data(PurePosixPath(entry.filename).name, partial(archive.open, entry)):
            members.append(entry)
        else:
            skipped.append(entry.filename)
    if not members:
        raise InputError(f"{name}: no CSV file or .xlsx workbook in it. Save the data as one.")
    if skipped:
        description.note(f"Not read in {Path(name).name}: {files.some(skipped)}.")
    return members


def _sheets(
    whole: Document, path: Path, scratch: Path, allowance: _Allowance
) -> Iterator[Document]:
    """Each visible sheet as CSV, so that titles, units and footers are found as in any text."""
    import openpyxl

    with path.open("rb") as file:
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        cells, text = 0, _Allowance(whole.name, allowance.limit)
        for sheet in sheets:
            sheet.reset_dimensions()  # some writers state them wrongly
            with scratch.open("w", encoding="utf-8", newline="") as out:
                writer = csv.writer(out)
                for row in sheet.iter_rows(values_only=True):
                    cells += len(row) or 1
                    if cells > MAX_WORKBOOK_CELLS:
                        raise InputError(
                            f"{whole.name}: more than {MAX_WORKBOOK_CELLS:,} cells, the limit. "
                            "Save it as CSV."
                        )
                    text.spend(writer.writerow(map(_as_text, row)))
            name = f"{whole.name}, sheet {sheet.title}"
            yield Document(name, whole.stem, scratch, sheet.title if len(sheets) > 1 else "")


def _as_text(cell: Any) -> str:
    if isinstance(cell, dt.timedelta):  # how a workbook holds 24:00
        return "{:02d}:{:02d}".format(*divmod(round(cell.total_seconds() / 60), 60))
    if isinstance(cell, dt.datetime):  # a workbook's days are floats, a hair off the second
        return f"{cell + dt.timedelta(seconds=0.5):%Y-%m-%d %H:%M:%S}"
    return "" if cell is None else " ".join(str(cell).split())


def _parquet(path: Path, name: str, allowance: _Allowance) -> pd.DataFrame:
    import pyarrow.parquet as pq

    meta = pq.read_metadata(path)
    if meta.num_rows * meta.num_columns > MAX_PARQUET_CELLS:
        raise InputError(
            f"{name}: more than {MAX_PARQUET_CELLS:,} cells, the limit. Split it by year or meter."
        )
    allowance.spend(sum(meta.row_group(n).total_byte_size for n in range(meta.num_row_groups)))
    with pq.ParquetFile(path, read_dictionary=meta.schema.names) as file:
        return file.read().to_pandas(self_destruct=True, split_blocks=True)
