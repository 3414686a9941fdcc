"""Results on disk, as versioned JSON and as Markdown tables."""

import json
import os
import platform
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import psutil

FORMAT_VERSION = 1

Record = dict[str, Any]


class Records:
    """Named records in one file, saved after each so that an interrupted run loses only one."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.found: dict[str, Any] = {}
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.exists():
            try:
                stored = json.loads(path.read_text(encoding="utf-8"))
                self.found = {FORMAT_VERSION: stored["records"]}[stored["format_version"]]
            except (ValueError, KeyError, TypeError):
                raise SystemExit(
                    f"{path} is damaged or of another version. Remove it, or give another --out."
                ) from None

    def save(self, name: str, record: Any) -> None:
        self.found[name] = record
        document = {"format_version": FORMAT_VERSION, "machine": machine(), "records": self.found}
        draft = self.path.with_suffix(".draft")
        draft.write_text(json.dumps(document, indent=1), encoding="utf-8")
        os.replace(draft, self.path)


def machine() -> str:
    return (
        f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores, "
        f"{psutil.virtual_memory().total / 1e9:.0f} GB, Python {platform.python_version()}, "
        f"JAX {version('jax')}"
    )


def table(title: str, rows: Sequence[Record]) -> str:
    """A titled Markdown table with a column for every key."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = [columns, ["---"] * len(columns)]
    lines += [[_cell(row.get(column)) for column in columns] for row in rows]
    return f"## {title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
    return "" if value is None else f"{value:,}" if type(value) is int else str(value)


def percent_above(value: float | None, base: float | None) -> float | None:
    return 100 * (value / base - 1) if value is not None and base else None
