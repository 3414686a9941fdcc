"""Turning the circuit in the engine into a Feeder."""

from collections import defaultdict
from pathlib import PurePath
from typing import Literal, cast

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from jaxwdar.errors import InputError
from jaxwdar.grid.feeder import GROUND, Branch, Bus, Feeder, Load, Port, Script
from jaxwdar.grid.notes import some
from jaxwdar.grid.opendss import topology
from jaxwdar.grid.opendss.elements import Device, Passive, read_devices, read_passives, read_sources
from jaxwdar.grid.opendss.engine import Engine
from jaxwdar.grid.opendss.ratings import rated_conductors
from jaxwdar.grid.opendss.topology import PHASES

WHOLE_MATRIX = 2
# A dead conductor without capacitance floats freely; this share of its admittance anchors it.
FLOATING_LEAK = 1e-10
# A node below this voltage at no load is a neutral, or is fed only through stray coupling.
ENERGISED_PU = 0.3
# Outside this range at no load, the fault is in the file's data and not in its loading.
# Regulators in cascade, set for a heavy load, reach 1.3.
PLAUSIBLE_PU = (0.8, 1.4)

_GENERATION = {
    "pv": "Existing PV keeps its power factor and is never curtailed",
    "generator": "Existing generators keep their power factor and are never curtailed",
}


def assemble(engine: Engine, script: Script) -> Feeder:
    """The feeder with its taps and switches as they now stand in the engine."""
    engine.Text.Command("makebuslist")
    engine.Solution.BuildYMatrix(WHOLE_MATRIX, True)
    names = [name.lower() for name in engine.Circuit.YNodeOrder()]
    bus_of = [name.rpartition(".")[0] for name in names]
    numbers = np.array([int(name.rpartition(".")[2]) for name in names])
    passives, sources = read_passives(engine, script), read_sources(engine, script)

    # The engine's own matrix holds the loads too, so it is summed here from the elements' parts.
    source_part = _stamp(len(names), [source.element for source in sources])
    admittance = _stamp(len(names), passives) + source_part
    current = np.zeros(len(names) + 1, dtype=complex)
    for source in sources:
        element = source.element
        np.add.at(
            current, element.nodes.ravel(), element.admittance[:, : element.phases] @ source.volts
        )

    supplied = topology.supplied(len(names), passives, sources)
    zone = topology.zones(list(dict.fromkeys(bus_of)), passives)
    bases, notes = topology.voltage_bases(zone, passives, sources, numbers, script)
    supplied &= np.array([bus in bases for bus in bus_of])
    # A dead conductor beside live ones stays in the matrix: dropping it would ground it.
    coupled = topology.components(len(names), zip(*admittance.nonzero(), strict=True))
    kept = np.flatnonzero(
        np.isin(coupled, coupled[supplied]) & np.array([bus in bases for bus in bus_of])
    )
    # The extra last entry sends the engine's ground to GROUND.
    index = np.full(len(names) + 1, GROUND)
    index[kept] = np.arange(len(kept))
    leak = np.where(supplied, 0, FLOATING_LEAK * admittance.diagonal())
    matrix = sparse.csc_array((admittance + sparse.diags_array(leak))[kept][:, kept])
    try:
        factors = splu(matrix)
    except RuntimeError:
        raise InputError(
            f"{script.source}: the network's equations are singular. Look for an element of zero "
            "impedance, or a winding with no path to ground and ppm_antifloat=0."
        ) from None
    volts = factors.solve(current[kept])

    nodes = tuple(names[k] for k in kept)
    buses = _buses(nodes, supplied[kept], volts, bases, zone, factors, script)
    if not supplied.all():
        dead = [name for name, live in zip(names, supplied, strict=True) if not live]
        notes.append(
            f"{len(dead)} nodes have no path to the source and are left out: {some(dead)}."
        )
    notes += _implausible(buses, volts, passives)
    loads = _loads(read_devices(engine), index, buses, notes)
    conductors, currents = rated_conductors(passives, index, numbers)
    banks = [e for e in passives if e.name.startswith("capacitor.") and len(set(e.buses)) == 1]
    return Feeder(
        name=PurePath(script.source).name,
        nodes=nodes,
        base_volts=np.array([bases[bus_of[k]] for k in kept]),
        admittance=matrix,
        source_current=current[kept],
        source_admittance=source_part[kept][:, kept],
        source_bus=sources[0].element.buses[0],
        source_pu=sources[0].pu,
        no_load_volts=volts,
        buses=buses,
        branches=_branches(passives, buses),
        loads=loads,
        conductors=conductors,
        conductor_admittance=currents,
        taps={},
        held=(),
        script=script,
        notes=(*script.notes, *notes),
        capacitor_admittance=_stamp(len(names), banks)[kept][:, kept],
    )


def _stamp(size: int, elements: list[Passive]) -> sparse.csr_array:
    if not elements:
        return sparse.csr_array((size, size), dtype=complex)
    rows = np.concatenate([np.repeat(e.nodes.ravel(), e.nodes.size) for e in elements])
    columns = np.concatenate([np.tile(e.nodes.ravel(), e.nodes.size) for e in elements])
    values = np.concatenate([e.admittance.ravel() for e in elements])
    real = (rows != GROUND) & (columns != GROUND)
    return sparse.csr_array((values[real], (rows[real], columns[real])), shape=(size, size))


def _buses(
    nodes: tuple[str, ...],
    supplied: np.ndarray,
    volts: np.ndarray,
    bases: dict[str, float],
    zone: dict[str, int],
    factors: SuperLU,
    script: Script,
) -> dict[str, Bus]:
    at_bus: defaultdict[str, dict[int, int]] = defaultdict(dict)
    for node in np.flatnonzero(supplied).tolist():
        bus, _, number = nodes[node].rpartition(".")
        at_bus[bus][int(number)] = node
    ungrounded: dict[int, bool] = {}
    for bus, found in at_bus.items():
        phases = [found[number] for number in PHASES if number in found]
        if len(phases) > 1 and zone[bus] not in ungrounded:
            ungrounded[zone[bus]] = topology.is_ungrounded(factors, *phases[:2])
    buses = {}
    for bus, found in at_bus.items():
        three_wire = ungrounded.get(zone[bus], False)
        # Without a ground, one phase may well sit at zero volts.
        live = {
            number: node
            for number, node in sorted(found.items())
            if abs(volts[node]) > ENERGISED_PU * bases[bus] or (three_wire and number in PHASES)
        }
        neutral = next((n for k, n in found.items() if k not in live and k not in PHASES), GROUND)
        three_wire &= neutral == GROUND
        high_leg = None if three_wire else topology.high_leg(list(live.values()), volts)
        xy = script.coordinates.get(bus)
        buses[bus] = Bus(bus, bases[bus], live, neutral, three_wire, high_leg, xy)
    return buses


def _implausible(buses: dict[str, Bus], volts: np.ndarray, passives: list[Passive]) -> list[str]:
    odd = {}
    for bus in buses.values():
        for node in () if bus.three_wire else bus.phases.values():
            pu = abs(volts[node]) / bus.node_base(node)
            if not PLAUSIBLE_PU[0] <= pu <= PLAUSIBLE_PU[1]:
                odd[bus.name] = pu
    if not odd:
        return []
    feeding = [
        f"{element.name} (phases={element.phases}, {element.windings[0].kv:g} kV)"
        for element in passives
        if element.windings and element.buses[0] not in odd and odd.keys() & element.buses
    ]
    return [
        f"Even at no load, {some(f'{bus} is at {pu:.2f} p.u.' for bus, pu in odd.items())}: check "
        f"the phases, connection and kV of {some(feeding) or 'the source and the voltage bases'}."
    ]


def _loads(
    devices: list[Device], index: np.ndarray, buses: dict[str, Bus], notes: list[str]
) -> tuple[Load, ...]:
    loads = []
    remarks = defaultdict(list)
    taken = {device.name for device in devices if device.kind == "load"}
    for device in devices:
        name = device.name
        if device.kind != "load":
            name = f"{device.kind}.{name}" if name in taken else name
            taken.add(name)
            remarks[_GENERATION[device.kind]].append(name)
        bus = buses.get(device.bus)
        ports = _live_ports(device, index, bus) if bus else ()
        if not ports:
            remarks["Left out, having no supply across their terminals"].append(name)
            continue
        share = len(ports) / len(device.ports)
        if share < 1:
            remarks["Only the share on energised phases is kept of"].append(name)
        if len(ports) == len(PHASES) and ports[0][1] != index[device.ports[0][1]]:
            remarks["Taken as delta, since their star point has no return path"].append(name)
        elif bus and bus.three_wire and any(GROUND in port for port in ports):
            remarks["Connected to ground where the supply has none; check conn and bus1"].append(
                name
            )
        if not device.constant_power:
            remarks["Taken as constant power, whatever their model"].append(name)
        if device.kind == "load" and device.kw <= 0:
            remarks["Loads of negative power" if device.kw else "Loads of zero power"].append(name)
        kind = cast(Literal["load", "pv", "generator"], device.kind)
        kw, kvar = share * device.kw, share * device.kvar
        loads.append(Load(name, kind, device.bus, ports, kw, kvar, device.shape))
    notes += [f"{remark}: {some(names)}." for remark, names in remarks.items()]
    return tuple(loads)


def _live_ports(device: Device, index: np.ndarray, bus: Bus) -> tuple[Port, ...]:
    live = set(bus.phases.values())
    starts = [int(index[start]) for start, _ in device.ports]
    ends = {end for _, end in device.ports}
    if len(starts) == len(PHASES) and len(ends) == 1 and live.issuperset(starts):
        star = ends.pop()
        if bus.three_wire or (star != GROUND and index[star] == GROUND):
            return tuple(zip(starts, [*starts[1:], starts[0]], strict=True))
    ports = []
    for ends_in_engine in device.ports:
        a, b = (int(index[end]) for end in ends_in_engine)
        a, b = (a, b) if a in live else (b, a)
        returns = GROUND in ends_in_engine or (b != GROUND and (b in live or b == bus.neutral))
        if a in live and a != b and returns:
            ports.append((a, b))
    return tuple(ports)


def _branches(passives: list[Passive], buses: dict[str, Bus]) -> tuple[Branch, ...]:
    return tuple(
        Branch(element.name, element.buses[0], far)
        for element in passives
        for far in dict.fromkeys(element.buses[1:])
        if far != element.buses[0]
        and {far, element.buses[0]} <= buses.keys()
        and element.closed.all(axis=0).any()
    )
