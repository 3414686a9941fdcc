"""Writing constant-power devices as OpenDSS commands, and reading back the voltages."""

import math

import numpy as np

from jaxwdar.grid.feeder import GROUND, Feeder, Load, Port
from jaxwdar.grid.opendss.engine import Engine
from jaxwdar.grid.opendss.syntax import quote

# Left alone, the engine turns a device into an impedance a few per cent from its rated voltage.
CONSTANT_POWER = "model=1 vminpu=0 vmaxpu=100"
ENGINE_CLASS = {"load": "load", "pv": "pvsystem", "generator": "generator"}


def terminal(feeder: Feeder, nodes: list[int]) -> str:
    """Nodes of one bus as OpenDSS writes them: `671.1.2`."""
    numbers = ("0" if node == GROUND else feeder.nodes[node].rpartition(".")[2] for node in nodes)
    return ".".join([feeder.nodes[nodes[0]].rpartition(".")[0], *numbers])


def definitions(feeder: Feeder, ports: tuple[Port, ...], kw: float, kvar: float) -> list[str]:
    """The properties of one three-phase device on `ports`, or else of one device a port."""
    starts, ends = [port[0] for port in ports], [port[1] for port in ports]
    volts = [feeder.no_load_volts[a] - (b != GROUND) * feeder.no_load_volts[b] for a, b in ports]
    kv = abs(volts[0]) / 1000
    if len(ports) == 3 and len(set(ends)) == 1:
        parts = [(3, "wye", [*starts, ends[0]], kv * math.sqrt(3))]
    elif len(ports) == 3 and ends == [*starts[1:], starts[0]]:
        parts = [(3, "delta", starts, kv)]
    else:
        parts = [
            (1, "wye", list(port), abs(v) / 1000) for port, v in zip(ports, volts, strict=True)
        ]
    return [
        f"phases={phases} conn={conn} bus1={quote(terminal(feeder, nodes), feeder.name)} "
        f"kv={kv:.6g} kw={kw / len(parts):.12g} kvar={kvar / len(parts):.12g} {CONSTANT_POWER}"
        for phases, conn, nodes, kv in parts
    ]


def load_commands(feeder: Feeder, load_kw: list[float]) -> list[str]:
    """Commands that make the engine's loads exactly those of the model, at `load_kw`."""
    commands = [f"batchedit {kind}..* enabled=no" for kind in ENGINE_CLASS.values()]
    commands.append("set loadmult=1 genmult=1 year=0")
    for column, (load, kw) in enumerate(zip(feeder.loads, load_kw, strict=True)):
        power = load.drawn(kw)
        parts = definitions(feeder, load.ports, power.real, power.imag)
        for part, properties in enumerate(parts):
            commands.append(f"{_load_element(feeder, load, column, part)} {properties} vlowpu=0")
    return commands


def _load_element(feeder: Feeder, load: Load, column: int, part: int) -> str:
    if load.kind == "load" and part == 0:
        return f"edit {quote(f'load.{load.name}', feeder.name)} enabled=yes"
    return f"new {quote(f'load.jaxwdar_{column}_{part}_{load.name}', feeder.name)}"


def solved_volts(engine: Engine) -> dict[str, complex]:
    """The engine's last solution, by the name of each node."""
    names = (name.lower() for name in engine.Circuit.YNodeOrder())
    volts = np.array(engine.Circuit.YNodeVArray(), dtype=float).view(complex)
    return dict(zip(names, volts.tolist(), strict=True))
