"""Copying a circuit's lines, transformers, shunts and sources out of the engine."""

import math
from dataclasses import dataclass

import numpy as np

from jaxwdar.errors import InputError
from jaxwdar.grid.feeder import Script
from jaxwdar.grid.notes import Findings
from jaxwdar.grid.opendss.engine import Engine, each, real
from jaxwdar.grid.opendss.syntax import fields

DEFAULT_LINE_AMPS = 400.0
# A transformer's normal rating, unless the file gives one, is this many times its kVA.
DEFAULT_OVERLOAD = 1.1
# Two ratings within this share are one, rounded.
SAME_RATING = 0.01


@dataclass(frozen=True)
class Winding:
    """One winding of a transformer."""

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

    @property
    def is_autotransformer(self) -> bool:
        """Its first terminal then ends on the nodes of its second."""
        return self.name.startswith("autotrans.")


@dataclass(frozen=True, eq=False)
class Source:
    """A voltage source: its impedance, and the volts behind it."""

    element: Passive
    base_volts: float
    pu: float
    volts: np.ndarray


def read_passives(
    engine: Engine, script: Script, findings: Findings | None = None
) -> list[Passive]:
    """Every enabled line, transformer, capacitor and reactor, with its rating."""
    passives = []
    for name in each(engine.PDElements):
        kind, rated = name.lower().partition(".")[0], name.lower() in script.rated
        if kind == "line":
            amps = engine.CktElement.NormalAmps()
            default = amps == DEFAULT_LINE_AMPS and not rated
            passives.append(_passive(engine, script, amps=amps, default_rating=default))
        elif kind in ("transformer", "autotrans"):
            passives.append(_transformer(engine, script, findings or Findings()))
        elif rated and len(set(terminal_buses(engine))) > 1:
            passives.append(_passive(engine, script, amps=engine.CktElement.NormalAmps()))
        else:
            passives.append(_passive(engine, script))
    return passives


def read_sources(engine: Engine, script: Script) -> list[Source]:
    """Every enabled source, the circuit's own first. Raises `InputError` if it has no voltage."""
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


def terminal_nodes(engine: Engine) -> np.ndarray:
    """The active element's nodes, as terminals × conductors."""
    element = engine.CktElement
    return np.array(element.NodeRef(), dtype=int).reshape(element.NumTerminals(), -1) - 1


def terminal_buses(engine: Engine) -> tuple[str, ...]:
    """The bus of each of the active element's terminals."""
    return tuple(bus.partition(".")[0].lower() for bus in engine.CktElement.BusNames())


def _passive(
    engine: Engine,
    script: Script,
    amps: float = 0.0,
    windings: tuple[Winding, ...] = (),
    default_rating: bool = False,
) -> Passive:
    element, nodes = engine.CktElement, terminal_nodes(engine)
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
        terminal_buses(engine),
        nodes,
        closed,
        matrix,
        amps,
        windings,
        default_rating,
    )


def _transformer(engine: Engine, script: Script, findings: Findings) -> Passive:
    name, value = engine.CktElement.Name().lower(), engine.Properties.Value
    kvs, kvas, conns = (fields(value(key).strip("[] ")) for key in ("kvs", "kvas", "conns"))
    if not all(0 < float(each) < math.inf for each in (*kvs, *kvas)):
        raise InputError(f"{script.source}: {name} needs a positive kV and kVA on each winding.")
    normal = real(engine, "normhkva")
    default = name not in script.rated and math.isclose(normal, DEFAULT_OVERLOAD * float(kvas[0]))
    if name in script.transformer_amps:
        phases = engine.CktElement.NumPhases()
        stated = script.transformer_amps[name] * float(kvs[0])
        stated *= phases / math.sqrt(3) if phases > 1 else 1
        if not math.isclose(stated, normal, rel_tol=SAME_RATING):
            findings.warn(
                "OpenDSS ignores a transformer's normamps. Here it counts, on the first winding, "
                "only where it lowers the rating",
                name,
                remedy="Give the rating in kVA, as normhkva.",
            )
            if 0 < stated < normal:
                normal, default = stated, False
    windings = tuple(
        Winding(float(kv), float(kva) * normal / float(kvas[0]), conn.lower().startswith("d"))
        for kv, kva, conn in zip(kvs, kvas, conns, strict=True)
    )
    return _passive(engine, script, windings=windings, default_rating=default)
