"""The tables of a pandapower network, as plain rows.

pandapower's own loader imports and calls whatever classes a file names. Here the file is only
ever parsed as JSON, so pandapower need not even be installed.
"""

import json
import math
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from jaxwdar.errors import InputError
from jaxwdar.grid.files import Files

_REMEDY = "Save the network with pandapower.to_json."


@dataclass(frozen=True)
class Row:
    """One element. Its getters treat NaN and None as missing, and name it in their errors."""

    source: str
    table: str
    index: Any
    name: str
    """Unique in its table, and a valid OpenDSS name."""
    values: Mapping[str, Any]

    @property
    def label(self) -> str:
        return f"{self.table} {self.index}" + f" ({self.name})" * (self.name != str(self.index))

    def has(self, field: str) -> bool:
        value = self.values.get(field)
        return value is not None and value is not pd.NA and value == value

    def text(self, field: str) -> str:
        return str(self.values[field]) if self.has(field) else ""

    def flag(self, field: str, default: bool = True) -> bool:
        return bool(self.values[field]) if self.has(field) else default

    def number(self, field: str, default: float | None = None, positive: bool = False) -> float:
        if not self.has(field) and default is not None:
            return default
        try:
            value = float(self.values[field])
        except (KeyError, TypeError, ValueError):
            value = math.nan
        if not math.isfinite(value) or (positive and value <= 0):
            raise self.error(f"needs a {'positive ' * positive}number for {field}. Fill it in")
        return value

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.source}: {self.label} {problem}.")


@dataclass(frozen=True)
class Tables:
    """A network's rows, by the name of their table."""

    source: str
    frequency: Any
    rows: dict[str, list[Row]]

    def in_service(self, table: str) -> list[Row]:
        return [row for row in self.rows.get(table, []) if row.flag("in_service")]


def read_tables(network: Any) -> Tables:
    """From the path of a `.json` file, or from a network object.

    Raises:
        InputError: it is not a pandapower network.
    """
    if isinstance(network, str | os.PathLike):
        source = str(network)
        network = _parse(Files().read_text(Path(source), source), source)
    elif isinstance(network, Mapping):
        source = str(network.get("name") or "pandapower network")
    else:
        raise InputError(
            f"A {type(network).__name__} is no feeder. Give a path or a pandapower network."
        )
    frames = {
        table: frame
        for table, frame in network.items()
        if isinstance(frame, pd.DataFrame) and not table.startswith(("res_", "_"))
    }
    if "bus" not in frames:
        raise InputError(f"{source}: there is no pandapower bus table. {_REMEDY}")
    rows = {table: _rows(source, table, frame) for table, frame in frames.items()}
    return Tables(source, network.get("f_hz"), rows)


def _parse(text: str, source: str) -> dict[str, Any]:
    try:
        network = _unwrap(json.loads(text))
        for table, entry in network.items():
            if isinstance(entry, dict) and entry.get("_class") == "DataFrame":
                frame = _unwrap(entry)
                if entry.get("orient", "split") == "split":
                    frame = {
                        "index": frame["index"],
                        "columns": frame["columns"],
                        "data": frame["data"],
                    }
                    network[table] = pd.DataFrame(**frame, dtype=object)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{source}, line {error.lineno}: bad JSON ({error.msg}). {_REMEDY}"
        ) from None
    except (AttributeError, KeyError, RecursionError, TypeError, ValueError):
        raise InputError(f"{source}: this is not a pandapower network. {_REMEDY}") from None
    return network


def _unwrap(entry: Any) -> Any:
    inner = entry.get("_object", entry)
    return json.loads(inner) if isinstance(inner, str) else inner


def _rows(source: str, table: str, frame: pd.DataFrame) -> list[Row]:
    records = frame.to_dict("records") or [{}] * len(frame)
    rows = [
        Row(source, table, k, "", values) for k, values in zip(frame.index, records, strict=True)
    ]
    names = [_plain(row.text("name")) for row in rows]
    # Names are optional in pandapower and may repeat; the index always serves.
    if not all(names) or len(set(names)) < len(names):
        prefix = "" if table == "bus" else f"{table}_"
        names = [_plain(f"{prefix}{row.index}") for row in rows]
    return [replace(row, name=name) for row, name in zip(rows, names, strict=True)]


def _plain(name: str) -> str:
    return re.sub(r"[^\w+-]+", "_", name.strip().lower())
