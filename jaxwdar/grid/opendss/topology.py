"""Which nodes the source reaches, at what nominal voltage, and whether they are grounded."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import pairwise, permutations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU

from jaxwdar.errors import InputError
from jaxwdar.grid.feeder import GROUND, Bus, Port, Script
from jaxwdar.grid.notes import some
from jaxwdar.grid.opendss.elements import Passive, Source

PHASES = (1, 2, 3)
# A node below this share of its bus's voltage at no load is a neutral, or has only stray coupling.
ENERGISED_PU = 0.3
# Two legs of a split-phase service are further apart than this many times their own voltage.
SPLIT_PHASE_RATIO = 1.9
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
    fed = np.concatenate([source.element.nodes[source.element.closed] for source in sources])
    return np.isin(labels, labels[fed[fed != GROUND]])


def zones(bus_of: list[str], passives: list[Passive], volts: np.ndarray) -> dict[str, int]:
    """Label buses so that those whose phases are joined without a transformer share a label.

    `bus_of` and `volts` give each node's bus and its voltage at no load. Neutrals join nothing,
    since those of two voltage levels are often bonded.
    """
    index = {bus: k for k, bus in enumerate(dict.fromkeys(bus_of))}
    owner, highest = np.array([index[bus] for bus in bus_of]), np.zeros(len(index))
    np.maximum.at(highest, owner, abs(volts))
    is_phase = np.append(abs(volts) > ENERGISED_PU * highest[owner], False)
    pairs = (
        (index[element.buses[0]], index[element.buses[-1]])
        for element in passives
        if not element.windings and (element.closed & is_phase[element.nodes]).all(axis=0).any()
    )
    return dict(zip(index, components(len(index), pairs).tolist(), strict=True))


def voltage_bases(
    zone: dict[str, int],
    passives: list[Passive],
    sources: list[Source],
    numbers: np.ndarray,
    script: Script,
) -> tuple[dict[str, float], set[str]]:
    """Line-to-neutral base volts of each connected bus, and the buses whose base is inferred.

    Bases are carried from the source by nameplates. The engine instead takes the listed base
    nearest to one node's voltage to ground, however far off, which goes wrong where a level is
    not listed or the bus is not grounded.

    Raises:
        InputError: one of the user's own bases is near no level of the feeder.
    """
    nameplate = {zone[source.element.buses[0]]: source.base_volts for source in sources}
    leaving: defaultdict[int, list[tuple[int, float | None]]] = defaultdict(list)
    every = [*passives, *(source.element for source in sources)]
    # What no transformer reaches, such as a neutral's own bus, takes a neighbour's base.
    for links in (_transformer_links(passives, numbers), _other_links(every)):
        for near, far, volts in links:
            leaving[zone[near]].append((zone[far], volts))
        queue = list(nameplate)
        for here in queue:
            for there, volts in leaving[here]:
                if there not in nameplate:
                    nameplate[there] = volts or nameplate[here]
                    queue.append(there)

    bases, inferred, used = {}, set(), set()
    for bus, label in zone.items():
        if label not in nameplate:
            continue
        listed = _matching(script.listed_kv, nameplate[label])
        own = script.bus_base_volts.get(bus) or (listed and phase_volts(listed))
        chosen = _matching(script.chosen_kv, own or nameplate[label])
        bases[bus] = phase_volts(chosen) if chosen else own or nameplate[label]
        used.add(chosen)
        if not (chosen or own):
            inferred.add(bus)
    for kv in set(script.chosen_kv) - used:
        raise InputError(
            f"{script.source}: the voltage base {kv:g} kV is near none of the feeder's levels "
            f"({some(map(line_kv, bases.values()))}). Give it in kV, line to line."
        )
    return bases, inferred


def _transformer_links(
    passives: list[Passive], numbers: np.ndarray
) -> Iterator[tuple[str, str, float | None]]:
    """Each pair of a transformer's buses, with the second's volts unless they are the first's."""
    # In a four-wire delta bank, the centre-tapped unit sets the voltage to neutral.
    for element in sorted(passives, key=lambda element: -len(element.windings)):
        for near, far in permutations(range(len(element.windings)), 2):
            kv = element.windings[far].kv
            ends = element.nodes[1 if element.is_autotransformer else far]
            between_phases = all(end != GROUND and numbers[end] in PHASES for end in ends)
            volts = phase_volts(kv) if element.phases > 1 or between_phases else 1000 * kv
            same = ratio(kv, element.windings[near].kv) < SAME_LEVEL
            yield element.buses[near], element.buses[far], None if same else volts


def _other_links(passives: list[Passive]) -> Iterator[tuple[str, str, float | None]]:
    for element in passives:
        for near, far in () if element.windings else permutations(element.buses, 2):
            yield near, far, None


def _matching(levels_kv: tuple[float, ...], volts: float) -> float | None:
    """The level that stands for `volts` to neutral, if any does."""
    nearest = min(levels_kv, key=lambda kv: ratio(phase_volts(kv), volts), default=0.0)
    return nearest if ratio(phase_volts(nearest), volts) <= BASE_MATCH else None


def phase_volts(kv: float) -> float:
    """The volts to neutral of a three-phase level in kV."""
    return 1000 * kv / math.sqrt(3)


def line_kv(volts: float) -> str:
    """Volts to neutral as an engineer names the level, such as "12.47 kV"."""
    return f"{volts * math.sqrt(3) / 1000:.4g} kV"


def nominal_volts(bus: Bus, port: Port, volts: np.ndarray) -> float:
    """What a port of `bus` has across it at 1 p.u., given the node voltages at no load."""
    start, end = port
    if end in (GROUND, bus.neutral):
        return bus.node_base(start)
    apart = abs(volts[start] - volts[end]) > SPLIT_PHASE_RATIO * abs(volts[start])
    split = bus.high_leg is not None or (apart and not bus.three_wire)
    return bus.base_volts * (2 if split else math.sqrt(3))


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
    ratios = (ratio(abs(volts[high]), math.sqrt(3) * abs(volts[leg])) for leg in legs)
    return high if max(ratios) < BASE_MATCH else None


def ratio(a: float, b: float) -> float:
    """The larger of two positive numbers over the smaller."""
    return max(a / b, b / a) if a > 0 and b > 0 else math.inf
