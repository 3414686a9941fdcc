"""From what the user names to text: folders, size limits and encodings."""

import os
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from jaxwdar.errors import InputError
from jaxwdar.series.types import Description
from jaxwdar.text import evident_encoding, listed

Item: TypeAlias = str | os.PathLike[str] | pd.Series | pd.DataFrame
Source: TypeAlias = Item | Sequence[Item] | None

MAX_FILE_BYTES = 256 * 2**20
MAX_FILES = 20_000

_DATA_SUFFIXES = ("", ".csv", ".tsv", ".txt", ".dat", ".epw", ".nem12", ".json")
_NOT_DATA = re.compile(r"[.~]|readme|licen[cs]e|copying|notice|sources?\b", re.IGNORECASE)
_ARCHIVES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"PAR1", b"%PDF")
_HEAD_BYTES = 4096
_MOST_PADDING = 0.01  # share of NUL characters that a fixed-width export may leave


def as_list(source: Source) -> list[Item]:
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
    files = [entry for entry in entries if _holds_data(entry)]
    if not files:
        raise InputError(f"{folder}: no CSV file here. Name the folder that holds the files.")
    if skipped := sorted(entry.name for entry in set(entries) - set(files)):
        description.note(f"Not read in {folder.name}: {some(skipped)}.")
    return files


def _holds_data(path: Path) -> bool:
    suffix = path.suffix.lower()
    if not path.is_file() or suffix not in _DATA_SUFFIXES or _NOT_DATA.match(path.name):
        return False
    if suffix != ".json":
        return True
    with path.open("rb") as file:  # PVGIS's JSON, rather than a note that came with the data
        return b'"inputs"' in file.read(_HEAD_BYTES)


def some(names: Sequence[str], most: int = 5) -> str:
    """The first few of a list, for a message."""
    return listed(names, most)


def read_text(path: Path, encoding: str | None, description: Description) -> str:
    """The file's text with plain newlines."""
    try:
        if not path.is_file():
            raise InputError(f"{path}: no such file or folder. Check the path.")
        if path.stat().st_size > MAX_FILE_BYTES:
            raise InputError(
                f"{path}: larger than the limit of {MAX_FILE_BYTES // 2**20} MB. "
                "Split it by year or by meter, and name the folder."
            )
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check that it can be read.") from None
    if raw.startswith(_ARCHIVES):
        raise InputError(f"{path}: a workbook or an archive, not text. Unpack it or save as CSV.")
    try:
        text = _decode(raw, encoding, path, description)
    except (UnicodeError, LookupError):
        raise InputError(
            f"{path}: cannot decode the text. Set encoding to its code page, or save it as UTF-8."
        ) from None
    text = text.rstrip("\x00\x1a")
    if text.count("\x00") > _MOST_PADDING * len(text):
        raise InputError(f"{path}: not a text file. Save the data as CSV.")
    # Full-width digits, unbreakable spaces and split accents become their plain forms.
    text = unicodedata.normalize("NFKC", re.sub("[\x00\ufeff\u200b]", "", text))
    return re.sub(r"\r+\n|\r", "\n", text)


def _decode(raw: bytes, encoding: str | None, path: Path, description: Description) -> str:
    if evident := evident_encoding(raw):
        return raw.decode(evident)
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        if encoding is None:
            description.warn(
                f"{path.name} is not Unicode and was read as Windows-1252. "
                "If names look wrong, set encoding."
            )
        return raw.decode(encoding or "cp1252")
