"""Strict JSON, and CSV in which a name from a user's file stays text."""

import csv
import io
import json
import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

# A spreadsheet runs a cell that begins with one of these.
FORMULA_STARTS = ("=", "+", "-", "@")
CSV_DIGITS = 10


def plain(value: Any) -> Any:
    """Arrays as lists, paths as text, and NaN or infinity as `None`."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if hasattr(value, "dtype"):
        value = np.asarray(value).tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def json_text(document: Mapping[str, Any]) -> str:
    return json.dumps(plain(document), indent=2, allow_nan=False) + "\n"


def write_json(path: Path, document: Mapping[str, Any]) -> None:
    path.write_text(json_text(document), encoding="utf-8")


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """`None` and NaN become empty cells."""
    with path.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream)
        writer.writerow(map(_cell, header))
        writer.writerows(map(_cell, row) for row in rows)


def write_tables(
    path: Path,
    header: Sequence[str],
    labels: Sequence[str],
    tables: Iterable[tuple[str, np.ndarray]],
) -> None:
    """Named tables of numbers, one below another: each row is a name, a label and its numbers.

    The file is as `write_csv` would write it, but millions of rows take seconds.
    """
    write_csv(path, header, ())
    heads, numbers = list(map(_text, labels)), ",".join([f"%.{CSV_DIGITS}g"] * (len(header) - 2))
    with path.open("a", newline="", encoding="utf-8") as stream:
        for name, table in tables:
            lines = [numbers % tuple(row) for row in (table + 0.0).tolist()]
            if not np.isfinite(table).all():
                lines = [re.sub("nan|-?inf", "", line) for line in lines]
            first = _text(name)
            stream.writelines(
                f"{first},{head},{line}\r\n" for head, line in zip(heads, lines, strict=True)
            )


def _text(value: str) -> str:
    """One cell as it stands in the file."""
    stream = io.StringIO()
    csv.writer(stream).writerow([_cell(value)])
    return stream.getvalue().removesuffix("\r\n")


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return f"{value + 0.0:.{CSV_DIGITS}g}" if math.isfinite(value) else ""
    if isinstance(value, str):
        risky = value.lstrip().startswith(FORMULA_STARTS) or value.startswith(("\t", "\r"))
        return f"'{value}" if risky else value
    return _cell(value.item()) if hasattr(value, "item") else value
