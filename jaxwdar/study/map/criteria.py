"""What a map limits. A flow is read as one vector, and each criterion bounds a part of it."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxwdar.grid import RATING_SCALE
from jaxwdar.grid.limits import EXPORT_SCALE_SHARE
from jaxwdar.study.map.case import MapCase

# A change this small is no change: it neither breaks a limit nor worsens one that is broken.
VOLTAGE_TOLERANCE = 1e-4  # p.u.
RATING_TOLERANCE = 2e-3  # of a rating, or of the limit on unbalance
POWER_TOLERANCE = 1e-4  # of the feeder's load


class Parts(NamedTuple):
    """Where each quantity is in a reading."""

    voltage: slice
    loading: slice
    unbalance: slice
    export: slice
    held_voltage: slice
    """Before the taps answer the connection. With taps held it is `voltage` itself."""

    @classmethod
    def of(cls, case: MapCase) -> "Parts":
        network = case.network
        buses = len(network.sequences.buses) * ("unbalance" in (case.study.limits or ()))
        sizes = [len(network.voltages), len(network.feeder.conductors), buses, 1]
        ends = np.cumsum([0, *sizes, sizes[0]]).tolist()
        *parts, held = map(slice, ends, ends[1:])
        return cls._make((*parts, held if case.acting else parts[0]))


@dataclass(frozen=True, eq=False)
class Criterion:
    """`sign × value ≤ bound`, for each value in one part of a reading."""

    name: str
    column: str
    """The figure that it sets: `voltage` for `voltage_kw`."""
    part: slice
    sign: int
    bound: float
    tolerance: float
    scale: float
    """Brings it to squared p.u., in which `assess` takes one risk over all limits."""
    phasor: bool = False
    """The values are the magnitudes of complex numbers."""
    relative: bool = False
    """It bounds the difference from the value without the connection."""

    def excess(self, before: np.ndarray) -> np.ndarray:
        """How far values without the connection are past the bound. Within it, this is negative."""
        return (
            np.full_like(before, -self.bound) if self.relative else self.sign * before - self.bound
        )

    def room(self, excess: np.ndarray) -> np.ndarray:
        """How far the connection may move a value: to its bound, and no further if it is past."""
        return np.maximum(-excess, self.tolerance)


class Criteria(tuple[Criterion, ...]):
    """A map's criteria. A set of them is a number, with a bit for each."""

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(criterion.column for criterion in self))

    def bits(self, columns: Collection[str]) -> int:
        return sum(1 << k for k, criterion in enumerate(self) if criterion.column in columns)


def criteria_of(case: MapCase) -> Criteria:
    """Every criterion that has something to bound."""
    study, parts = case.study, Parts.of(case)
    assert study.max_change is not None and study.max_unbalance is not None
    size = float(case.samples.load_nominal.sum()) or 1.0

    def voltage(name: str, sign: int, limit: float) -> Criterion:
        scale = 2 * (limit or 1)
        return Criterion(
            name, "voltage", parts.voltage, sign, sign * limit, VOLTAGE_TOLERANCE, scale
        )

    def change(name: str, sign: int, limit: float) -> Criterion:
        own = replace(voltage(name, sign, 1), column="change", part=parts.held_voltage)
        return replace(own, bound=limit, relative=True)

    def circle(name: str, part: slice, radius: float) -> Criterion:
        tolerance, scale = RATING_TOLERANCE * radius, RATING_SCALE / radius
        return Criterion(name, name, part, 1, radius, tolerance, scale, phasor=True)

    def power(name: str, kw: float) -> Criterion:
        scale = RATING_SCALE / max(kw, EXPORT_SCALE_SHARE * size)
        return Criterion(name, name, parts.export, 1, kw, POWER_TOLERANCE * size, scale)

    found = [
        voltage("v_max", 1, study.v_max),
        voltage("v_min", -1, study.v_min),
        circle("thermal", parts.loading, 1.0),
        change("rise", 1, study.max_change),
        change("fall", -1, study.max_change),
        circle("unbalance", parts.unbalance, study.max_unbalance),
    ]
    if not case.is_load:
        found += [power("reverse", 0.0)]
        found += [] if study.export_kw is None else [power("export", study.export_kw)]
    return Criteria(one for one in found if one.part.stop > one.part.start)


def joint_columns(case: MapCase) -> list[str]:
    """The limits that `pv_kw` and the caps obey together."""
    return [*(case.study.limits or ()), "export", *["change"] * bool(case.study.limit_change)]


def place_of(case: MapCase, criterion: Criterion, index: int) -> tuple[str, str, bool]:
    """The element and phase of a reading's value, and whether its rating is only a default."""
    network, own = case.network, index - criterion.part.start
    if criterion.column == "thermal":
        conductor = network.feeder.conductors[own]
        return conductor.element, conductor.phase, conductor.default_rating
    if criterion.column == "unbalance":
        return network.sequences.buses[own], "", False
    if criterion.column in ("voltage", "change"):
        return network.voltages[own].name, "", False
    return network.feeder.source_bus, "", False
