"""A feeder as arrays: what every reader produces and every network model consumes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from jaxwdar.errors import InputError

GROUND = -1
# Stands in as the nominal power when no load of the feeder has any.
FALLBACK_NOMINAL_KW = 1.0

Port = tuple[int, int]
"""Two node indices with something connected between them. The second may be GROUND."""


@dataclass(frozen=True)
class Bus:
    name: str
    base_volts: float
    """Line to neutral."""
    phases: dict[int, int]
    """Index into `Feeder.nodes` of each energised phase, by its number at the bus."""
    neutral: int
    """Index of an explicit neutral node, or GROUND."""
    three_wire: bool
    """The supply has no ground here, so only line-to-line voltages mean anything."""
    high_leg: int | None
    """On a four-wire delta, the node that stands √3 times further from the centre tap."""
    xy: tuple[float, float] | None

    def node_base(self, node: int) -> float:
        return self.base_volts * (3**0.5 if node == self.high_leg else 1)


@dataclass(frozen=True, eq=False)
class LoadShape:
    name: str
    step_hours: float
    values: np.ndarray
    in_kw: bool
    """The values are kW; otherwise they multiply the load's own kW."""


@dataclass(frozen=True)
class Load:
    """Anything that draws constant power, shared equally by its ports. Generation is negative."""

    name: str
    kind: Literal["load", "pv", "generator"]
    bus: str
    ports: tuple[Port, ...]
    kw: float
    """For existing PV, minus its output in full sun."""
    kvar: float
    shape: LoadShape | None = None

    @property
    def kvar_per_kw(self) -> float:
        return self.kvar / self.kw if self.kw else 0.0

    @property
    def fixed_kvar(self) -> float:
        """Reactive power that cannot follow a power factor, because the load has no kW."""
        return 0.0 if self.kw else self.kvar

    @property
    def shape_kw(self) -> np.ndarray | None:
        """The load's own shape as kW consumed, one value per `shape.step_hours`."""
        if self.shape is None:
            return None
        if not self.shape.in_kw:
            return self.shape.values * self.kw
        return self.shape.values if self.kind == "load" else -self.shape.values


@dataclass(frozen=True)
class Conductor:
    """One rated phase of a line, or of a transformer's winding."""

    element: str
    phase: str
    node: int
    amps: float
    """The current that is 100 % of the rating."""
    rating: float
    """As an engineer would quote it: a line's amperes, or a whole winding's kVA."""
    unit: Literal["A", "kVA"]
    default_rating: bool
    """The file gave no rating, so this is the engine's default."""


@dataclass(frozen=True)
class Branch:
    """An energised connection between two buses."""

    element: str
    from_bus: str
    to_bus: str


@dataclass(frozen=True)
class Command:
    """One vetted OpenDSS command, and where it came from."""

    text: str
    origin: str


@dataclass(frozen=True)
class Script:
    """A circuit in OpenDSS commands that touch no file, and what was learnt while vetting them."""

    source: str
    commands: tuple[Command, ...]
    frequency: float
    coordinates: dict[str, tuple[float, float]]
    listed_kv: tuple[float, ...]
    """The line-to-line voltage bases that the file lists."""
    bus_base_volts: dict[str, float]
    """Line-to-neutral bases that the file sets bus by bus."""
    rated: frozenset[str]
    """The elements and codes whose rating the file states."""
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Feeder:
    """A network with its taps held: `admittance @ volts = source_current + injected current`."""

    name: str
    nodes: tuple[str, ...]
    base_volts: np.ndarray
    admittance: sparse.csc_array
    """Siemens: lines, transformers, shunts and the source impedance, but no load."""
    source_current: np.ndarray
    source_admittance: sparse.csr_array
    """The part of `admittance` that is the source's own impedance."""
    source_bus: str
    source_pu: float
    no_load_volts: np.ndarray
    buses: dict[str, Bus]
    branches: tuple[Branch, ...]
    loads: tuple[Load, ...]
    """The columns of every load array: loads first, then existing PV and generators."""
    conductors: tuple[Conductor, ...]
    conductor_admittance: sparse.csr_array
    """Maps node voltages to the current in each of `conductors`."""
    taps: dict[str, float]
    """The held ratio of each regulated transformer."""
    held: tuple[str, ...]
    """Commands that put taps and switched capacitors where they are held."""
    script: Script
    notes: tuple[str, ...]
    """Everything that was skipped, approximated or assumed."""
    capacitor_admittance: sparse.csr_array | None = None
    """The part of `admittance` that is shunt capacitors."""

    @cached_property
    def load_kw(self) -> np.ndarray:
        """The file's own power of each load, signed, with existing PV in the dark."""
        return np.array([0.0 if load.kind == "pv" else load.kw for load in self.loads])

    @cached_property
    def load_nominal(self) -> np.ndarray:
        """A positive size for each load. One of zero power counts as the median of the others."""
        size = np.array([abs(load.kw) for load in self.loads])
        typical = np.median(size[size > 0]) if size.any() else FALLBACK_NOMINAL_KW
        return np.where(size > 0, size, typical)

    @cached_property
    def loading(self) -> sparse.csr_array:
        """Maps node voltages to each conductor's current, as a share of its rating."""
        amps = np.array([conductor.amps for conductor in self.conductors], dtype=float)
        return sparse.csr_array(self.conductor_admittance.multiply(1 / amps[:, None]))

    @cached_property
    def source_nodes(self) -> np.ndarray:
        return np.unique(self.source_admittance.nonzero()[0])

    def checked_load(self, load_kw: ArrayLike) -> np.ndarray:
        values = np.asarray(load_kw, dtype=float)
        if values.shape != (len(self.loads),) or not np.isfinite(values).all():
            raise InputError(
                f"{self.name}: give one finite kW for each of {len(self.loads)} loads."
            )
        return values
