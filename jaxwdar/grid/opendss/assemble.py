"""Turning the circuit in the engine into a Feeder."""

from collections import defaultdict
from pathlib import PurePath

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from jaxwdar.errors import InputError
from jaxwdar.grid.feeder import GROUND, Branch, Bus, Feeder, Script
from jaxwdar.grid.notes import Findings, some
from jaxwdar.grid.opendss import topology
from jaxwdar.grid.opendss.connections import connect
from jaxwdar.grid.opendss.elements import Passive, read_passives, read_sources
from jaxwdar.grid.opendss.engine import Engine
from jaxwdar.grid.opendss.loads import read_devices
from jaxwdar.grid.opendss.ratings import rated_conductors
from jaxwdar.grid.opendss.topology import ENERGISED_PU, PHASES, line_kv

WHOLE_MATRIX = 2
# A dead conductor without capacitance floats freely; this share of its admittance anchors it.
FLOATING_LEAK = 1e-10
# Outside this range at no load, the fault is in the file's data and not in its loading.
# Regulators in cascade, set for a heavy load, reach 1.3.
PLAUSIBLE_PU = (0.8, 1.4)


def assemble(engine: Engine, script: Script) -> Feeder:
    """The feeder with its taps and switches as they now stand in the engine.

    Raises:
        InputError: an element has no valid data, or the network's equations are singular.
    """
    findings = Findings()
    engine.Text.Command("makebuslist")
    engine.Solution.BuildYMatrix(WHOLE_MATRIX, True)
    names = [name.lower() for name in engine.Circuit.YNodeOrder()]
    bus_of = [name.rpartition(".")[0] for name in names]
    numbers = np.array([int(name.rpartition(".")[2]) for name in names])
    passives, sources = read_passives(engine, script, findings), read_sources(engine, script)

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
    # A dead conductor beside live ones stays in the matrix: dropping it would ground it.
    coupled = topology.components(len(names), zip(*admittance.nonzero(), strict=True))
    kept = np.flatnonzero(np.isin(coupled, coupled[supplied]))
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

    everywhere = np.append(volts, 0)[index[:-1]]
    if not abs(everywhere).max() > 0:
        raise InputError(f"{script.source}: nothing is energised. Close or enable the source.")
    zone = topology.zones(bus_of, passives, everywhere)
    bases, inferred = topology.voltage_bases(zone, passives, sources, numbers, script)
    nodes = tuple(names[k] for k in kept)
    buses = _buses(nodes, supplied[kept], volts, bases, zone, factors, script)
    for bus in buses.values():
        if bus.phases and bus.name in inferred:
            findings.warn(
                "Voltage bases were inferred from the source and the transformers",
                line_kv(bus.base_volts),
                remedy="Confirm or change them with --voltage-bases.",
            )
    if dead := [name for name, live in zip(names, supplied, strict=True) if not live]:
        findings.note(f"{len(dead)} nodes have no path to the source and are left out", *dead)
    _check_no_load(buses, volts, passives, findings)
    devices = read_devices(engine, script, findings)
    loads = connect(devices, index, buses, volts, script, findings)
    conductors, currents = rated_conductors(passives, index, numbers)
    branches = _branches(passives, buses)
    rated = {conductor.element for conductor in conductors}
    for name in (branch.element for branch in branches if branch.element not in rated):
        if not name.startswith(("reactor.", "capacitor.")):
            findings.warn(
                "These branches have no rating and are not limited",
                name,
                remedy="Give them normamps or normhkva, or in pandapower max_i_ka or in_ka.",
            )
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
        branches=branches,
        loads=loads,
        conductors=conductors,
        conductor_admittance=currents,
        taps={},
        held=(),
        script=script,
        notes=(*script.notes, *findings.notes),
        capacitor_admittance=_stamp(len(names), banks)[kept][:, kept],
        warnings=(*script.warnings, *findings.warnings),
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


def _check_no_load(
    buses: dict[str, Bus], volts: np.ndarray, passives: list[Passive], findings: Findings
) -> None:
    odd = {}
    for bus in buses.values():
        for node in () if bus.three_wire else bus.phases.values():
            pu = abs(volts[node]) / bus.node_base(node)
            if not PLAUSIBLE_PU[0] <= pu <= PLAUSIBLE_PU[1]:
                odd[bus.name] = pu
    if not odd:
        return
    feeding = [
        f"{element.name} (phases={element.phases}, {element.windings[0].kv:g} kV)"
        for element in passives
        if element.windings and element.buses[0] not in odd and odd.keys() & element.buses
    ]
    findings.warn(
        f"Even at no load, {some(f'{bus} is at {pu:.2f} p.u.' for bus, pu in odd.items())}: check "
        f"the phases, connection and kV of {some(feeding) or 'the source and the voltage bases'}"
    )


def _branches(passives: list[Passive], buses: dict[str, Bus]) -> tuple[Branch, ...]:
    return tuple(
        Branch(element.name, element.buses[0], far)
        for element in passives
        for far in dict.fromkeys(element.buses[1:])
        if far != element.buses[0]
        and {far, element.buses[0]} <= buses.keys()
        and element.closed.all(axis=0).any()
    )
