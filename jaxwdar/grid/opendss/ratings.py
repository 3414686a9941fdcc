"""The conductors that have a rating, and the current in each."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from jaxwdar.grid.feeder import GROUND, Conductor
from jaxwdar.grid.opendss.elements import Passive


def rated_conductors(
    passives: list[Passive], index: np.ndarray, numbers: np.ndarray
) -> tuple[tuple[Conductor, ...], sparse.csr_array]:
    """The rated conductors, and the matrix that maps node voltages to their currents.

    `index` maps the engine's nodes to the feeder's, and `numbers` to their number at the bus.
    """
    conductors: list[Conductor] = []
    rows: list[int] = []
    columns: list[int] = []
    values: list[complex] = []
    for element in passives:
        nodes = index[element.nodes.ravel()]
        real = nodes != GROUND
        for position, conductor in _rated(element, index, numbers):
            currents = element.admittance[position]
            if element.is_autotransformer:
                # Its series and common windings meet at a terminal, and both feed the line there.
                currents = element.admittance[nodes == conductor.node].sum(axis=0)
            rows += [len(conductors)] * int(real.sum())
            columns += nodes[real].tolist()
            values += currents[real].tolist()
            conductors.append(conductor)
    shape = (len(conductors), int(index.max()) + 1)
    return tuple(conductors), sparse.csr_array(
        (values, (rows, columns)), shape=shape, dtype=complex
    )


def _rated(
    element: Passive, index: np.ndarray, numbers: np.ndarray
) -> Iterator[tuple[int, Conductor]]:
    """Each rated conductor, with its row in the element's admittance matrix."""
    name, default = element.name, element.default_rating
    if element.amps > 0:
        for position, node in enumerate(element.nodes[0]):
            if index[node] != GROUND and element.closed[:, position].all():
                phase, amps = str(numbers[node]), element.amps
                yield position, Conductor(name, phase, int(index[node]), amps, amps, "A", default)
    for terminal, winding in enumerate(element.windings):
        # Heating follows current, so a winding is full at its kVA over its rated voltage.
        phase_kv = winding.kv / (math.sqrt(3) if element.phases > 1 else 1)
        amps = winding.kva / element.phases / phase_kv
        nodes = element.nodes[terminal]
        # The second half of a centre-tapped winding starts at ground.
        grounded_start = element.phases == 1 and nodes[0] == GROUND
        for position in [1] if grounded_start else range(element.phases):
            node = int(index[nodes[position]])
            if node != GROUND and amps > 0:
                phase = f"{numbers[nodes[position]]} of winding {terminal + 1}"
                conductor = Conductor(name, phase, node, amps, winding.kva, "kVA", default)
                yield terminal * len(nodes) + position, conductor
