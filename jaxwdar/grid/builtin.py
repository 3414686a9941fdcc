"""The built-in feeders, written out as OpenDSS scripts from the tables under `data/`."""

import csv
import tomllib
from dataclasses import dataclass, replace
from importlib import resources
from typing import Any

import numpy as np

from jaxwdar.errors import InputError
from jaxwdar.grid.linear import LinearModel, linearise
from jaxwdar.grid.network import Network, place_units
from jaxwdar.grid.opendss.reader import vet_statements
from jaxwdar.grid.reading import build_feeder

BUILTIN_CASES = ("ieee37", "european-lv")
FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False)
class BuiltinCase:
    """One of the paper's two feeders, with each unit's smallest and largest size in kW."""

    network: Network
    g_min: np.ndarray
    g_max: np.ndarray
    linear: LinearModel
    """Linearised at no load, as in the paper."""


def builtin_case(name: str, *, source_pu: float | None = None) -> BuiltinCase:
    """Build one of the paper's feeders.

    Args:
        name: "ieee37" or "european-lv".
        source_pu: the source's voltage, in p.u. (default: 1).

    Returns:
        The network with the paper's candidates, their size bounds and the linear model.

    Raises:
        InputError: there is no such case, or `source_pu` is implausible.
    """
    if name not in BUILTIN_CASES:
        raise InputError(f"{name!r} is not a built-in case. Use {' or '.join(BUILTIN_CASES)}.")
    case = tomllib.loads(_text(name, "feeder.toml"))
    if case["format_version"] != FORMAT_VERSION:
        raise InputError(f"The data of {name} is from another version. Install jaxwdar again.")
    script = vet_statements(((name, command) for command in _commands(name, case)), name)
    feeder = build_feeder(replace(script, notes=tuple(case["notes"])), source_pu)
    study = case["study"]
    houses = sorted(feeder.nodes[load.ports[0][0]] for load in feeder.loads)
    watch = houses if study["watch"] == "loads" else None
    network = place_units(
        feeder, study.get("candidates"), watch=watch, line_to_line=study["line_to_line"]
    )
    nominal = feeder.load_nominal[network.unit_load]
    smallest, largest = study["size_per_nominal_load"]
    return BuiltinCase(network, smallest * nominal, largest * nominal, linearise(network))


def _text(name: str, file: str) -> str:
    return (resources.files("jaxwdar.data") / name / file).read_text(encoding="utf-8")


def _rows(name: str, file: str) -> list[dict[str, str]]:
    return list(csv.DictReader(_text(name, file).splitlines()))


def _properties(values: dict[str, Any]) -> str:
    return " ".join(
        f"{key}=[{' '.join(map(str, value))}]" if isinstance(value, list) else f"{key}={value}"
        for key, value in values.items()
    )


def _elements(tables: dict[str, Any], kind: str) -> list[str]:
    named = tables.get(kind, {})
    return [f"new {kind}.{name} {_properties(values)}" for name, values in named.items()]


def _commands(name: str, case: dict[str, Any]) -> list[str]:
    commands = [
        f"set defaultbasefrequency={case['frequency_hz']}",
        f"new circuit.{name} {_properties(case['source'])}",
        f"set {_properties({'voltagebases': case['levels_kv']})}",
    ]
    commands += _elements(case, "linecode") + _elements(case, "transformer")
    for row in _rows(name, "buses.csv"):
        bus, parent = row["bus"], row["fed_from"]
        commands.append(f"setbusxy {bus} {row['x']} {row['y']}")
        if row["cable"]:
            commands.append(
                f"new line.{parent}-{bus} bus1={parent} bus2={bus} linecode={row['cable']} "
                f"length={row['length']} units={case['length_unit']}"
            )
    commands += _elements(case.get("regulator", {}), "transformer")
    commands += _elements(case.get("regulator", {}), "line")
    for row in _rows(name, "loads.csv"):
        nodes = ".".join(str("abc".index(phase) + 1) for phase in row["phases"])
        commands.append(
            f"new load.{row['load']} bus1={row['bus']}.{nodes} phases=1 kv={case['load_kv']} "
            f"kw={row['kw']} kvar=0"
        )
    return commands
