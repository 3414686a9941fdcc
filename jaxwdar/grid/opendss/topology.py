"""Which nodes the source reaches, at what nominal voltage, and whether they are grounded."""

import math
from collections import defaultdict
from collections.abc import Iterable
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU

from jaxwdar.grid.feeder import GROUND, Script
from jaxwdar.grid.notes import some
from jaxwdar.grid.opendss.elements import Passive, Source

PHASES = (1, 2, 3)
# A listed base stands for a nameplate voltage within this ratio, as 0.4 kV does for 0.433.
# It stops short of 2/√3, so that a listed 0.24 kV is not taken for a 120 V winding's base.
BASE_MATCH = 1.12
# A regulator's windings are alike to within this ratio.
SAME_LEVEL = 1.01
# Where a ground fault meets this many times the impedance of a phase fault, there is no ground.
UNGROUNDED_RATIO = 20.0
# Beside a stiff source any ground passes that ratio, so it must also be capacitive or this weak.
UNGROUNDED_OHMS = 100.0


def components(size: int, pairs: Iterable[tuple[int, int]]) -> np.ndarray:
    """A label for each of `size` items, shared by those that `pairs` join."""
    ends = np.array([pair for pair in pairs if GROUND not in pair], dtype=int).reshape(-1, 2)
    graph = sparse.coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(size, size))
    return connected_components(graph, directed=False)[1]


def supplied(size: int, passives: list[Passive], sources: list[Source]) -> np.ndarray:
    """The nodes with a path to a source through closed conductors and windings."""
    pairs: list[tuple[int, int]] = []
    for element in passives:
        nodes = np.where(element.closed, element.nodes, GROUND)
        if element.windings:
            pairs += pairwise(nodes[nodes != GROUND].tolist())
        elif len(nodes) > 1:
            pairs += zip(nodes[0].tolist(), nodes[1].tolist(), strict=True)
    labels = components(size, pairs)
    fed = np.concatenate([source.element.nodes.ravel() for source in sources])
    return np.isin(labels, labels[fed[fed != GROUND]])


def zones(buses: list[str], passives: list[Passive]) -> dict[str, int]:
    """Label buses so that those joined without a transformer share a label."""
    index = {bus: k for k, bus in enumerate(buses)}
    pairs = (
        (index[element.buses[0]], index[element.buses[-1]])
        for element in passives
        if not element.windings and element.closed.all(axis=0).any()
    )
    return dict(zip(buses, components(len(buses), pairs).tolist(), strict=True))


def voltage_bases(
    zone: dict[str, int],
    passives: list[Passive],
    sources: list[Source],
    numbers: np.ndarray,
    script: Script,
) -> tuple[dict[str, float], list[str]]:
    """Line-to-neutral base volts of each supplied bus, carried from the source by nameplates.

    The engine instead takes the listed base nearest to one node's voltage to ground, however far
    off, which goes wrong where a level is not listed or the bus is not grounded.
    """
    leaving = defaultdict(list)
    # In a four-wire delta bank, the centre-tapped unit sets the voltage to neutral.
    for element in sorted(passives, key=lambda element: -len(element.windings)):
        for terminal in range(len(element.windings)):
            leaving[zone[element.buses[terminal]]].append((element, terminal))
    nameplate = {zone[source.element.buses[0]]: source.base_volts for source in sources}
    queue = list(nameplate)
    for here in queue:
        for element, terminal in leaving[here]:
            for other, winding in enumerate(element.windings):
                there = zone[element.buses[other]]
                if there in nameplate:
                    continue
                queue.append(there)
                ends = element.nodes[other]
                between_phases = all(end != GROUND and numbers[end] in PHASES for end in ends)
                line_to_line = element.phases > 1 or between_phases
                nameplate[there] = 1000 * winding.kv / (math.sqrt(3) if line_to_line else 1)
                if _ratio(winding.kv, element.windings[terminal].kv) < SAME_LEVEL:
                    nameplate[there] = nameplate[here]

    listed = [1000 * kv / math.sqrt(3) for kv in script.listed_kv if kv > 0]
    bases, inferred = {}, []
    for bus, label in zone.items():
        if label not in nameplate:
            continue
        volts = nameplate[label]
        nearest = min(listed, key=lambda base: _ratio(base, volts), default=math.inf)
        if bus in script.bus_base_volts:
            bases[bus] = script.bus_base_volts[bus]
        elif _ratio(nearest, volts) <= BASE_MATCH:
            bases[bus] = nearest
        else:
            bases[bus] = volts
            inferred.append(f"{volts * math.sqrt(3) / 1000:.4g} kV")
        for kv in script.chosen_kv:
            if _ratio(1000 * kv / math.sqrt(3), bases[bus]) <= BASE_MATCH:
                bases[bus] = 1000 * kv / math.sqrt(3)
    note = f"Voltage bases were inferred from the source and the transformers: {some(inferred)}."
    return bases, [note] if inferred else []


def is_ungrounded(factors: SuperLU, first: int, second: int) -> bool:
    """Whether current between two phases of a bus returns far more easily than through ground."""
    injected = np.zeros((factors.shape[0], 2), dtype=complex)
    injected[first] = 1
    injected[second, 1] = -1
    volts = factors.solve(injected)
    to_ground, across = volts[first, 0], volts[first, 1] - volts[second, 1]
    stray = -to_ground.imag > to_ground.real or abs(to_ground) > UNGROUNDED_OHMS
    return bool(stray and abs(to_ground) > UNGROUNDED_RATIO * abs(across))


def high_leg(nodes: list[int], volts: np.ndarray) -> int | None:
    """Of three phases, the one whose voltage is √3 times that of the other two, if any."""
    if len(nodes) != len(PHASES):
        return None
    *legs, high = sorted(nodes, key=lambda node: abs(volts[node]))
    ratios = (_ratio(abs(volts[high]), math.sqrt(3) * abs(volts[leg])) for leg in legs)
    return high if max(ratios) < BASE_MATCH else None


def _ratio(a: float, b: float) -> float:
    return max(a / b, b / a) if a > 0 and b > 0 else math.inf
