"""Where the PV units connect to a feeder, and which voltages are monitored."""

import difflib
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from jaxwdar.errors import InputError
from jaxwdar.grid.feeder import GROUND, Bus, Feeder, Load, Port
from jaxwdar.grid.notes import some
from jaxwdar.grid.opendss.injections import terminal
from jaxwdar.grid.opendss.topology import PHASES

NO_LOAD = -1
# Two legs of a split-phase service are further apart than this many times their base voltage.
SPLIT_PHASE_RATIO = 1.9
# Three phases have a rotation if one sequence is at least this many times the other at no load.
ROTATING_RATIO = 2.0


@dataclass(frozen=True)
class Unit:
    """A candidate PV unit. Its power is shared equally by its ports."""

    name: str
    bus: str
    connection: str
    ports: tuple[Port, ...]
    load: int
    """The column of its own load, or -1."""


@dataclass(frozen=True)
class Watched:
    """A monitored voltage: the magnitude across `port`, over `base_volts`."""

    name: str
    bus: str
    port: Port
    base_volts: float


@dataclass(frozen=True, eq=False)
class Injections:
    """The distinct ports that carry power, and the complex VA that each takes from each input."""

    incidence: sparse.csr_array
    """Ports × nodes."""
    per_input: sparse.csr_array
    """Ports × inputs. The inputs are p, then q, then the loads, in kW and kvar."""
    fixed: np.ndarray
    index: dict[Port, int] = field(default_factory=dict)
    """The row of each port, whose higher node comes first."""

    @classmethod
    def of(cls, units: Sequence[Unit], loads: Sequence[Load], nodes: int) -> "Injections":
        """Those of some units and loads, on a feeder with so many nodes."""
        inputs = [(unit.ports, kva) for kva in (1, 1j) for unit in units]
        inputs += [(load.ports, -load.kva_per_unit) for load in loads]
        inputs += [(load.ports, -1j * load.fixed_kvar) for load in loads]
        index: dict[Port, int] = {}
        rows, columns, values = [], [], []
        for column, (ports, kva) in enumerate(inputs):
            for port in ports:
                rows.append(index.setdefault((max(port), min(port)), len(index)))
                columns.append(column)
                values.append(1000 * kva / len(ports))
        shares = sparse.csr_array((values, (rows, columns)), (len(index), len(inputs)), complex)
        varying = len(inputs) - len(loads)
        ports_matrix = incidence(list(index), nodes)
        fixed = shares[:, varying:].sum(axis=1)
        return cls(ports_matrix, shares[:, :varying], fixed, index)


@dataclass(frozen=True, eq=False)
class Sequences:
    """The monitored three-phase buses, with maps (buses × nodes) to their sequence voltages."""

    buses: tuple[str, ...]
    positive: sparse.csr_array
    negative: sparse.csr_array


@dataclass(frozen=True, eq=False)
class Network:
    """A feeder with its candidate units and its monitored voltages. `place_units` makes one."""

    feeder: Feeder
    units: tuple[Unit, ...]
    voltages: tuple[Watched, ...]

    @property
    def unit_load(self) -> np.ndarray:
        """The column of each unit's own load, or -1."""
        return np.array([unit.load for unit in self.units], dtype=int)

    @cached_property
    def watched_pu(self) -> sparse.csr_array:
        """Maps node voltages to the monitored phasors, in p.u."""
        ports = incidence([watched.port for watched in self.voltages], len(self.feeder.nodes))
        return sparse.diags_array([1 / watched.base_volts for watched in self.voltages]) @ ports

    @cached_property
    def sequences(self) -> Sequences:
        """Where unbalance is judged. The positive sequence is the bus's own rotation."""
        feeder, turns = self.feeder, np.exp(1j * math.tau / 3 * np.arange(3))
        monitored = (feeder.buses[name] for name in dict.fromkeys(v.bus for v in self.voltages))
        buses = [bus for bus in monitored if bus.phases.keys() >= set(PHASES)]
        nodes = np.array([[bus.phases[k] for k in PHASES] for bus in buses], int).reshape(-1, 3)
        abc, acb = (abs(feeder.no_load_volts[nodes] @ order) for order in (turns, turns.conj()))
        kept = np.flatnonzero(np.maximum(abc, acb) > ROTATING_RATIO * np.minimum(abc, acb))
        weights = np.where((abc > acb)[kept, None], turns, turns.conj()).ravel() / 3
        places = (np.repeat(np.arange(len(kept)), 3), nodes[kept].ravel())
        positive = sparse.csr_array((weights, places), (len(kept), len(feeder.nodes)))
        return Sequences(tuple(buses[k].name for k in kept), positive, positive.conj())

    @cached_property
    def injections(self) -> Injections:
        """The ports of the units and loads."""
        return Injections.of(self.units, self.feeder.loads, len(self.feeder.nodes))


def incidence(ports: Sequence[Port], size: int) -> sparse.csr_array:
    """Maps node voltages to the voltage across each port."""
    ends = np.array(ports, dtype=int).reshape(-1, 2)
    rows, sides = np.nonzero(ends != GROUND)
    return sparse.csr_array((1.0 - 2 * sides, (rows, ends[rows, sides])), (len(ports), size))


def place_units(
    feeder: Feeder,
    candidates: Sequence[str] | None = None,
    *,
    watch: Sequence[str] | None = None,
    line_to_line: bool | None = None,
    default_ratings: bool = True,
) -> Network:
    """Connect the candidate units to a feeder, and choose the voltages to monitor.

    Args:
        feeder: The feeder, with its taps settled.
        candidates: Each a load's name, or a bus with optional phases such as `671.1.2`. By
            default, every load.
        watch: The places to monitor, named in the same way. By default, every energised node past
            the source.
        line_to_line: Whether voltages are judged between phases. By default they are where the
            supply has no ground.
        default_ratings: Whether to keep the ratings that the file does not state, for which the
            engine has filled in its default. If not, the network's feeder lacks those conductors,
            so that no limit row, flow or message knows of them.

    Returns:
        The network.

    Raises:
        InputError: A name is unknown, repeated or not energised, or there is no candidate.
    """
    if not default_ratings:
        rated = [k for k, conductor in enumerate(feeder.conductors) if not conductor.default_rating]
        feeder = replace(
            feeder,
            conductors=tuple(feeder.conductors[k] for k in rated),
            conductor_admittance=feeder.conductor_admittance[rated],
        )
    columns = {load.name: k for k, load in enumerate(feeder.loads)}
    if candidates is None:
        candidates = [f"load.{load.name}" for load in feeder.loads if load.kind == "load"]
        names = [name.removeprefix("load.") for name in candidates]
    else:
        names = [name.strip() for name in candidates]
    if not names:
        raise InputError(
            f"{feeder.name}: there is no candidate, and by default only energised loads are. "
            f"Name buses as candidates, such as {some(reversed(feeder.buses))}."
        )
    if len({name.lower() for name in names}) < len(names):
        twice = [name for name in names if [n.lower() for n in names].count(name.lower()) > 1]
        raise InputError(f"{feeder.name}: the candidate {some(twice)} is named twice. Keep one.")
    own = {
        _key(load.ports): k
        for k, load in reversed(list(enumerate(feeder.loads)))
        if load.kind == "load"
    }
    units = []
    for name, candidate in zip(names, candidates, strict=True):
        bus, ports, column = _locate(feeder, columns, candidate, line_to_line)
        nodes = list(dict.fromkeys(node for port in ports for node in port if node != GROUND))
        column = own.get(_key(ports), NO_LOAD) if column == NO_LOAD else column
        units.append(Unit(name, bus.name, terminal(feeder, nodes), ports, column))

    if watch is None:
        past_source = [bus for bus in feeder.buses.values() if bus.name != feeder.source_bus]
        places = [(bus, set(bus.phases.values())) for bus in past_source or feeder.buses.values()]
    else:
        located = (_locate(feeder, columns, name, line_to_line) for name in watch)
        places = [(bus, {node for port in ports for node in port}) for bus, ports, _ in located]
    voltages = dict.fromkeys(
        watched for bus, nodes in places for watched in _watched(feeder, bus, nodes, line_to_line)
    )
    if not voltages:
        raise InputError(f"{feeder.name}: no energised voltage is monitored. Name a bus to watch.")
    return Network(feeder, tuple(units), tuple(voltages))


def port_base(feeder: Feeder, bus: Bus, port: Port) -> float:
    """The nominal volts across a port of `bus`."""
    first, second = port if port[0] in bus.phases.values() else port[::-1]
    if second not in bus.phases.values():
        return bus.node_base(first)
    volts = feeder.no_load_volts
    apart = abs(volts[first] - volts[second])
    split = not bus.three_wire and apart > SPLIT_PHASE_RATIO * abs(volts[first])
    return bus.base_volts * (2 if split or bus.high_leg is not None else math.sqrt(3))


def _key(ports: Iterable[Port]) -> frozenset[frozenset[int]]:
    return frozenset(map(frozenset, ports))


def _between_phases(nodes: list[int]) -> tuple[Port, ...]:
    pairs = tuple(zip(nodes, [*nodes[1:], nodes[0]], strict=True))
    return pairs[:1] if len(nodes) == 2 else pairs


def _is_delta(bus: Bus, line_to_line: bool | None) -> bool:
    return bus.three_wire if line_to_line is None else line_to_line


def _watched(feeder: Feeder, bus: Bus, nodes: set[int], line_to_line: bool | None) -> list[Watched]:
    live = [node for node in bus.phases.values() if node in nodes]
    phases = [node for number, node in bus.phases.items() if node in nodes and number in PHASES]
    if _is_delta(bus, line_to_line) and len(phases) > 1:
        return [
            Watched(terminal(feeder, list(port)), bus.name, port, port_base(feeder, bus, port))
            for port in _between_phases(phases)
        ]
    if bus.three_wire and line_to_line is None:
        return []
    return [Watched(feeder.nodes[n], bus.name, (n, bus.neutral), bus.node_base(n)) for n in live]


def _locate(
    feeder: Feeder, columns: dict[str, int], text: str, line_to_line: bool | None
) -> tuple[Bus, tuple[Port, ...], int]:
    """The bus, ports and load column that a name stands for. A load goes before a bus."""
    name = text.strip().lower()
    for load_name in (name.removeprefix("load."), name):
        if load_name in columns:
            load = feeder.loads[columns[load_name]]
            return feeder.buses[load.bus], load.ports, columns[load_name]
    if name.partition(".")[0] not in feeder.buses or name.removeprefix("bus.") in feeder.buses:
        name = name.removeprefix("bus.")
    bus_name, *numbers = name.split(".")
    bus = feeder.buses.get(bus_name)
    if bus is None or not bus.phases:
        nearest = difflib.get_close_matches(name, [*columns, *feeder.buses])
        raise InputError(
            f"{feeder.name}: {text!r} is not an energised load or bus. "
            f"Use a name such as {some(nearest or [*columns, *feeder.buses])}."
        )
    grounded = numbers[-1:] == ["0"]
    numbers = numbers[:-1] if grounded else numbers
    available = {str(number): node for number, node in bus.phases.items()}
    if len(set(numbers)) < len(numbers) or not available.keys() >= set(numbers):
        raise InputError(
            f"{feeder.name}: {text!r} does not name distinct energised phases. "
            f"Bus {bus.name} has {', '.join(available)}."
        )
    usual = [node for number, node in bus.phases.items() if number in PHASES]
    nodes = [available[number] for number in numbers] or usual or list(bus.phases.values())
    # Two phases mean one unit across them, as they do for a single-phase load in OpenDSS.
    delta = bus.high_leg is not None or _is_delta(bus, line_to_line)
    if len(nodes) > 1 and not grounded and (len(nodes) == 2 or delta):
        return bus, _between_phases(nodes), NO_LOAD
    if bus.three_wire:
        raise InputError(
            f"{feeder.name}: {text!r} connects to ground, but the bus is three-wire delta. "
            f"Name two phases, such as {bus.name}.1.2."
        )
    return bus, tuple((node, bus.neutral) for node in nodes), NO_LOAD
