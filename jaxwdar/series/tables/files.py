"""From what the user names to text: folders, size limits and encodings."""

import codecs
import os
import re
import unicodedata
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import IO, Any, TypeAlias

import pandas as pd

from jaxwdar.errors import InputError
from jaxwdar.series.types import Description
from jaxwdar.text import evident_encoding, listed

Item: TypeAlias = str | os.PathLike[str] | pd.Series | pd.DataFrame
Source: TypeAlias = Item | Sequence[Item] | None

MAX_FILE_BYTES = 4 * 2**30
MAX_TEXT_BYTES = 256 * 2**20  # of a file that is no regular table, and so is held as text
MAX_FILES = 20_000

_DATA_SUFFIXES = ("", ".csv", ".tsv", ".txt", ".dat", ".epw", ".nem12", ".json", ".xml")
_PACKED_SUFFIXES = (".gz", ".zip", ".xlsx", ".xlsm", ".parquet", ".pq")
# What tells these from a note that came with the data: PVGIS, Open-Meteo and Green Button.
_SIGNS = {".json": re.compile(rb'"inputs"|"utc_offset_seconds"'), ".xml": re.compile(rb"espi")}
_NOT_DATA = re.compile(r"[.~]|readme|licen[cs]e|copying|notice|sources?\b", re.IGNORECASE)
_SIGN_BYTES = 4096
_HEAD_BYTES = 2**16
_HEAD_LINES = 60
_LONGEST_HEAD = 2**23
_MOST_PADDING = 0.01  # share of NUL characters that a fixed-width export may leave


def as_list(source: Source) -> list[Item]:
    """None, one item or several, as a list."""
    if source is None:
        return []
    if isinstance(source, str | os.PathLike | pd.Series | pd.DataFrame):
        return [source]
    return list(source)


def expand(source: Source, description: Description) -> list[Path | pd.Series | pd.DataFrame]:
    """Each file or pandas object once, with folders opened."""
    items: dict[object, Path | pd.Series | pd.DataFrame] = {}
    for item in as_list(source):
        if isinstance(item, pd.Series | pd.DataFrame):
            items[id(item)] = item
            continue
        path = Path(item)
        try:
            files = _folder(path, description) if path.is_dir() else [path]
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}. Check the path.") from None
        items |= {file.resolve(): file for file in files}
    return list(items.values())


def _folder(folder: Path, description: Description) -> list[Path]:
    entries = sorted(folder.iterdir())
    if len(entries) > MAX_FILES:
        raise InputError(f"{folder}: more than {MAX_FILES:,} files. Name those that are needed.")
    files = [
        entry
        for entry in entries
        if entry.is_file() and holds_data(entry.name, partial(entry.open, "rb"))
    ]
    if not files:
        raise InputError(f"{folder}: no CSV file here. Name the folder that holds the files.")
    if skipped := sorted(entry.name for entry in set(entries) - set(files)):
        description.note(f"Not read in {folder.name}: {some(skipped)}.")
    return files


def holds_data(name: str, opened: Callable[[], IO[Any]]) -> bool:
    """Whether a file in a folder or an archive is one to read."""
    suffix = Path(name).suffix.lower()
    if suffix not in (*_DATA_SUFFIXES, *_PACKED_SUFFIXES) or _NOT_DATA.match(name):
        return False
    if suffix not in _SIGNS:
        return True
    with opened() as file:
        return bool(_SIGNS[suffix].search(file.read(_SIGN_BYTES).replace(b"\0", b"")))


def some(names: Sequence[str], most: int = 5) -> str:
    """The first few of a list, for a message."""
    return listed(names, most)


def checked_size(path: Path, name: str, limit: int) -> int:
    """The size of a file in bytes. It must exist, and be within the limit."""
    first_bytes(path, name, 0)
    if (size := path.stat().st_size) > limit:
        raise InputError(
            f"{name}: larger than the limit of {limit // 2**20:,} MB. "
            "Split it by year or by meter, and name the folder."
        )
    return size


def first_bytes(path: Path, name: str, count: int) -> bytes:
    """The start of a file, or all of it if `count` is -1."""
    try:
        if not path.is_file():
            raise InputError(f"{name}: no such file or folder. Check the path.")
        with path.open("rb") as file:
            return file.read(count)
    except OSError as error:
        raise InputError(f"{name}: {error.strerror}. Check that it can be read.") from None


def read_text(
    path: Path, encoding: str | None, description: Description, name: str | None = None
) -> str:
    """The file's text with plain newlines. Messages call it `name`, or by its path."""
    name = name or str(path)
    checked_size(path, name, MAX_TEXT_BYTES)
    return _decode(first_bytes(path, name, -1), True, name, encoding, description)[0]


def read_head(
    path: Path, name: str, encoding: str | None, description: Description
) -> tuple[str, str]:
    """The first lines of a file, and its encoding as far as they show."""
    raw = first_bytes(path, name, _HEAD_BYTES)
    while max(raw.count(b"\n"), raw.count(b"\r")) < _HEAD_LINES and len(raw) < _LONGEST_HEAD:
        if len(more := first_bytes(path, name, 4 * len(raw))) == len(raw):
            break
        raw = more
    return _decode(raw, False, name, encoding, description)


def code_page(name: str, encoding: str | None, description: Description) -> str:
    """The encoding of a file that is not Unicode."""
    if encoding is None:
        description.warn(
            f"{Path(name).name} is not Unicode and was read as Windows-1252. "
            "If names look wrong, set encoding."
        )
    return encoding or "cp1252"


def _decode(
    raw: bytes, whole: bool, name: str, encoding: str | None, description: Description
) -> tuple[str, str]:
    found = evident_encoding(raw)
    try:
        try:
            text = codecs.getincrementaldecoder(found or "utf-8")().decode(raw, whole)
        except UnicodeDecodeError:
            found = found or code_page(name, encoding, description)
            text = codecs.getincrementaldecoder(found)().decode(raw, whole)
    except (UnicodeError, LookupError):
        raise InputError(
            f"{name}: cannot decode the text. Set encoding to its code page, or save it as UTF-8."
        ) from None
    text = text.rstrip("\x00\x1a")
    if text.count("\x00") > _MOST_PADDING * len(text) or (raw and not raw.strip(b"\0")):
        raise InputError(f"{name}: not a text file. Save the data as CSV.")
    # Full-width digits, unbreakable spaces and split accents become their plain forms.
    text = unicodedata.normalize("NFKC", re.sub("[\x00\ufeff\u200b]", "", text))
    return re.sub(r"\r+\n|\r", "\n", text), (found or "utf-8").removesuffix("-sig")
