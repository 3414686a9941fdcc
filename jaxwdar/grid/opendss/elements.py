"""Copying the elements of a circuit out of the engine."""

import math
from dataclasses import dataclass

import numpy as np

from jaxwdar.errors import InputError
from jaxwdar.grid.feeder import LoadShape, Script
from jaxwdar.grid.opendss.engine import Engine, each
from jaxwdar.grid.opendss.syntax import fields

DEFAULT_LINE_AMPS = 400.0
CONSTANT_POWER = 1
# An unevenly spaced load shape is resampled to this step.
SHAPE_STEP_HOURS = 0.25
MAX_SHAPE_HOURS = 100 * 8784


@dataclass(frozen=True)
class Winding:
    kv: float
    kva: float
    """The normal rating."""
    delta: bool


@dataclass(frozen=True, eq=False)
class Passive:
    """A line, transformer, shunt or source. Nodes are the engine's, from 0, and ground is -1."""

    name: str
    phases: int
    buses: tuple[str, ...]
    nodes: np.ndarray
    """Terminals × conductors."""
    closed: np.ndarray
    admittance: np.ndarray
    amps: float = 0.0
    windings: tuple[Winding, ...] = ()
    default_rating: bool = False


@dataclass(frozen=True, eq=False)
class Source:
    element: Passive
    base_volts: float
    pu: float
    volts: np.ndarray


@dataclass(frozen=True, eq=False)
class Device:
    """A load, generator or PV system, as the file connects it. Consumption is positive."""

    kind: str
    name: str
    bus: str
    ports: tuple[tuple[int, int], ...]
    kw: float
    kvar: float
    constant_power: bool
    shape: LoadShape | None


def read_passives(engine: Engine, script: Script) -> list[Passive]:
    passives = []
    for name in each(engine.PDElements):
        kind, rated = name.lower().partition(".")[0], name.lower() in script.rated
        if kind == "line":
            amps = engine.CktElement.NormalAmps()
            default = amps == DEFAULT_LINE_AMPS and not rated
            passives.append(_passive(engine, script, amps=amps, default_rating=default))
        elif kind in ("transformer", "autotrans"):
            windings = _windings(engine)
            passives.append(_passive(engine, script, windings=windings, default_rating=not rated))
        else:
            passives.append(_passive(engine, script))
    return passives


def read_sources(engine: Engine, script: Script) -> list[Source]:
    sources = []
    for _ in each(engine.Vsources):
        element, pu = _passive(engine, script), engine.Vsources.PU()
        phases = element.phases
        base = 1000 * engine.Vsources.BasekV()
        base /= 2 * math.sin(math.pi / phases) if phases > 1 else 1
        turn = {"p": -1, "n": 1, "z": 0}[engine.Properties.Value("sequence")[0].lower()]
        angles = (
            math.radians(engine.Vsources.AngleDeg()) + turn * math.tau * np.arange(phases) / phases
        )
        sources.append(Source(element, base, pu, pu * base * np.exp(1j * angles)))
    if not sources or not sources[0].pu * sources[0].base_volts > 0:
        raise InputError(f"{script.source}: the source has no voltage. Set its basekv and pu.")
    return sources


def read_devices(engine: Engine) -> list[Device]:
    shapes = {name: _shape(engine, name) for name in each(engine.LoadShape)}
    devices = []
    for name in each(engine.Loads):
        fixed = engine.Properties.Value("status").lower().startswith("f")
        scale = 1.0 if fixed else engine.Solution.LoadMult()
        power = scale * complex(engine.Loads.kW(), engine.Loads.kvar())
        devices.append(_device(engine, "load", name, power, shapes))
    for name in each(engine.PVsystems):
        pv = engine.PVsystems
        kw = min(pv.Pmpp() * float(engine.Properties.Value("%pmpp")) / 100, pv.kVARated())
        pf = pv.pf() or 1.0
        power = complex(kw, kw * math.copysign(math.sqrt(max(pf**-2 - 1, 0)), pf))
        devices.append(_device(engine, "pv", name, -power, shapes))
    for name in each(engine.Generators):
        power = engine.Solution.GenMult() * complex(
            engine.Generators.kW(), engine.Generators.kvar()
        )
        devices.append(_device(engine, "generator", name, -power, shapes))
    return devices


def _nodes(engine: Engine) -> np.ndarray:
    element = engine.CktElement
    return np.array(element.NodeRef(), dtype=int).reshape(element.NumTerminals(), -1) - 1


def _buses(engine: Engine) -> tuple[str, ...]:
    return tuple(bus.partition(".")[0].lower() for bus in engine.CktElement.BusNames())


def _passive(
    engine: Engine,
    script: Script,
    amps: float = 0.0,
    windings: tuple[Winding, ...] = (),
    default_rating: bool = False,
) -> Passive:
    element, nodes = engine.CktElement, _nodes(engine)
    name = element.Name().lower()
    admittance = np.array(element.YPrim(), dtype=float).view(complex)
    if admittance.size != nodes.size**2 or not np.isfinite(admittance).all():
        raise InputError(f"{script.source}: {name} has no valid impedance. Check its data.")
    closed = np.ones(nodes.shape, dtype=bool)
    for terminal, conductors in enumerate(closed):
        if element.IsOpen(terminal + 1, 0):
            conductors[:] = [
                not element.IsOpen(terminal + 1, k + 1) for k in range(len(conductors))
            ]
    matrix = admittance.reshape(nodes.size, nodes.size, order="F")
    return Passive(
        name,
        element.NumPhases(),
        _buses(engine),
        nodes,
        closed,
        matrix,
        amps,
        windings,
        default_rating,
    )


def _windings(engine: Engine) -> tuple[Winding, ...]:
    kvs, kvas, conns = (
        fields(engine.Properties.Value(key).strip("[] ")) for key in ("kvs", "kvas", "conns")
    )
    overload = float(engine.Properties.Value("normhkva")) / float(kvas[0])
    return tuple(
        Winding(float(kv), float(kva) * overload, conn.lower().startswith("d"))
        for kv, kva, conn in zip(kvs, kvas, conns, strict=True)
    )


def _device(
    engine: Engine, kind: str, name: str, power: complex, shapes: dict[str, LoadShape | None]
) -> Device:
    value = engine.Properties.Value
    nodes = _nodes(engine)[0].tolist()
    delta = value("conn").lower().startswith("d")
    ports = tuple(
        (nodes[k], nodes[(k + 1) % len(nodes)] if delta else nodes[-1])
        for k in range(engine.CktElement.NumPhases())
    )
    own = (shapes.get(value(key).lower()) for key in ("yearly", "daily", "duty"))
    shape = next((shape for shape in own if shape is not None), None)
    constant = value("model") == str(CONSTANT_POWER)
    return Device(kind, name, _buses(engine)[0], ports, power.real, power.imag, constant, shape)


def _shape(engine: Engine, name: str) -> LoadShape | None:
    shape = engine.LoadShape
    values, step = np.array(shape.PMult(), dtype=float), shape.HrInterval()
    if not shape.Npts() or len(values) != shape.Npts():
        return None
    if step <= 0:
        hours = np.array(shape.TimeArray(), dtype=float)
        if len(hours) != len(values) or not 0 < hours[-1] <= MAX_SHAPE_HOURS:
            return None
        step = SHAPE_STEP_HOURS
        values = np.interp(np.arange(step, hours[-1] + step / 2, step), hours, values)
    return LoadShape(name, step, values, bool(shape.UseActual()))
