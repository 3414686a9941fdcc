"""Connecting loads and plant to the energised nodes, and whether their kV fits them."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from jaxwdar.grid.feeder import GROUND, Bus, Load, Port, Script
from jaxwdar.grid.notes import Findings
from jaxwdar.grid.opendss.loads import Device
from jaxwdar.grid.opendss.topology import (
    PHASES,
    SAME_LEVEL,
    line_kv,
    nominal_volts,
    phase_volts,
    ratio,
)

# A device whose kV is further than this ratio from its bus's was given the wrong one.
MISRATED = 1.1
# Loads rated this far from their base would stand at a voltage limit at their own rated voltage.
DOUBTFUL_BASE = 1.049

_GENERATION = {
    "pv": "Existing PV follows the study's sun within its own limits, and is never curtailed",
    "generator": "Existing generators follow their shapes, if any, and are never curtailed",
}


def connect(
    devices: list[Device],
    index: np.ndarray,
    buses: dict[str, Bus],
    volts: np.ndarray,
    script: Script,
    findings: Findings,
) -> tuple[Load, ...]:
    """The columns of the devices that have a supply, on the feeder's own nodes.

    `index` maps the engine's nodes to the feeder's, whose voltages at no load are `volts`.
    """
    columns = []
    taken = {device.columns[0].name for device in devices if device.columns[0].kind == "load"}
    fits: defaultdict[float, list[float]] = defaultdict(list)
    for device in devices:
        load = device.columns[0]
        name, bus = load.name, buses.get(load.bus)
        if load.kind != "load":
            name = f"{load.kind}.{name}" if name in taken else name
            taken.add(name)
            findings.note(_GENERATION[load.kind], name)
        closed = _closed_ports(load, script)
        ports = _live_ports(closed, index, bus) if bus else ()
        if bus is None or not ports:
            why = "having no supply across their terminals" if closed else "as the file opens them"
            findings.warn(f"Left out, {why}", name)
            continue
        share = len(ports) / len(load.ports)
        as_delta = share == 1 and _is_star(load.ports) and not _is_star(ports)
        if share < 1:
            findings.warn("Only the share on closed and energised phases is kept of", name)
        if as_delta:
            findings.note("Taken as delta, since their star point has no return path", name)
        elif bus.three_wire and any(GROUND in port for port in ports):
            reason = "Connected to ground where the supply has none"
            findings.warn(reason, name, remedy="Check their conn and bus1.")
        if load.kind == "load" and load.kw <= 0:
            findings.note("Loads of negative power" if load.kw else "Loads of zero power", name)
        nominal = nominal_volts(bus, ports[0], volts)
        rated = device.rated_volts * (3**0.5 if as_delta else 1)
        misrated = ratio(nominal, rated) > MISRATED
        if misrated:
            findings.warn(
                "These have a kV that does not fit their bus, so OpenDSS gives them another power "
                "than the full one that they have here",
                f"{load.element} (rated {rated / 1000:.4g} kV across {nominal / 1000:.4g} kV)",
                remedy="Check their kv, phases and conn.",
            )
        elif load.kind == "load":
            fits[bus.base_volts].append(nominal / rated)
        adapted = load.adapted or share < 1 or as_delta or misrated
        for column in device.columns:
            own = f"kvar.{name}" if column.kind == "kvar" else name
            columns.append(replace(_share(column, share), name=own, ports=ports, adapted=adapted))
    _check_bases(fits, script, findings)
    return tuple(sorted(columns, key=lambda column: column.kind == "kvar"))


def _share(load: Load, share: float) -> Load:
    if share == 1:
        return load
    shape, curve = load.shape, load.sun_curve
    return replace(
        load,
        kw=share * load.kw,
        kvar=share * load.kvar,
        steady_kvar=share * load.steady_kvar,
        shape=replace(shape, values=share * shape.values) if shape and shape.in_kw else shape,
        sun_curve=curve and replace(curve, values=share * curve.values),
    )


def _check_bases(fits: dict[float, list[float]], script: Script, findings: Findings) -> None:
    """`fits` has, for each base, its ratio to the rated voltage of each of its loads."""
    for base, ratios in fits.items():
        fit = float(np.median(ratios))
        if ratio(fit, 1) > DOUBTFUL_BASE and base not in map(phase_volts, script.chosen_kv):
            kv = base / fit * 3**0.5 / 1000
            # 230 V to neutral is called 400 V, not 398.
            kv = round(kv, 1) if ratio(kv, round(kv, 1)) < SAME_LEVEL else kv
            pu = base / phase_volts(kv)
            findings.warn(
                f"The voltage base of {line_kv(base)} is doubtful: its loads are rated for a "
                f"{kv:.4g} kV system, on which 1 p.u. here is {pu:.3f}",
                remedy=f"If the limits are meant for that system, give --voltage-bases {kv:.4g}.",
            )


def _closed_ports(load: Load, script: Script) -> tuple[Port, ...]:
    opened = script.opened.get(load.element)
    if not opened:
        return load.ports
    nodes = [*(start for start, _ in load.ports), load.ports[-1][1]]
    cut = {node for k, node in enumerate(nodes, start=1) if k in opened}
    return tuple(port for port in load.ports if cut.isdisjoint(port))


def _live_ports(in_engine: tuple[Port, ...], index: np.ndarray, bus: Bus) -> tuple[Port, ...]:
    live = set(bus.phases.values())
    starts = [int(index[start]) for start, _ in in_engine]
    if _is_star(in_engine) and live.issuperset(starts):
        star = in_engine[0][1]
        if bus.three_wire or (star != GROUND and index[star] == GROUND):
            return tuple(zip(starts, [*starts[1:], starts[0]], strict=True))
    ports = []
    for ends in in_engine:
        a, b = (int(index[end]) for end in ends)
        a, b = (a, b) if a in live else (b, a)
        returns = GROUND in ends or (b != GROUND and (b in live or b == bus.neutral))
        if a in live and a != b and returns:
            ports.append((a, b))
    return tuple(ports)


def _is_star(ports: tuple[Port, ...]) -> bool:
    return len(ports) == len(PHASES) and len({end for _, end in ports}) == 1
