"""A feeder as arrays: what every reader produces and every network model consumes."""

from dataclasses import dataclass, field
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
    """An energised bus: its voltage base, its phases and how it is grounded."""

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
        """The base volts to neutral of one of the bus's nodes."""
        return self.base_volts * (3**0.5 if node == self.high_leg else 1)


@dataclass(frozen=True, eq=False)
class LoadShape:
    """One value for each `step_hours` from 1 January 00:00, repeated as often as needed."""

    name: str
    step_hours: float
    values: np.ndarray
    in_kw: bool
    """The values are kW; otherwise they multiply the load's own kW."""

    def hourly(self, hour_of_year: np.ndarray) -> np.ndarray:
        """The mean of the values over each hour that starts at `hour_of_year`."""
        edges = np.arange(len(self.values) + 1) * self.step_hours
        energy = np.r_[0, np.cumsum(self.values)] * self.step_hours
        repeats, rest = np.divmod([hour_of_year, hour_of_year + 1], edges[-1])
        before, after = repeats * energy[-1] + np.interp(rest, edges, energy)
        return after - before


@dataclass(frozen=True, eq=False)
class SunCurve:
    """A column's value against the sun (output per installed kW), linear between its points."""

    sun: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class Load:
    """Anything that draws constant power, shared equally by its ports. Generation is negative.

    Each is one column of every load array. A column is in kW and brings `kvar_per_kw` with it.
    Where a device's kvar cannot be told from its kW, as with a shape's `qmult`, a further column
    of the kind "kvar" holds the difference, in kvar.
    """

    name: str
    kind: Literal["load", "pv", "generator", "kvar"]
    bus: str
    ports: tuple[Port, ...]
    kw: float
    """For existing PV, minus its output in full sun. Zero for a kvar column."""
    kvar: float
    """At that kW. For a kvar column, the size that its shape multiplies."""
    shape: LoadShape | None = None
    steady_kvar: float = 0.0
    """The part of `kvar` that stays when the kW changes."""
    sun_curve: SunCurve | None = None
    """How existing PV follows the sun, within its inverter's limits."""
    element: str = ""
    """The device's name in the engine, such as `pvsystem.roof`."""
    adapted: bool = False
    """It differs on purpose from the engine's device, in a way that a note states."""

    @property
    def size(self) -> float:
        """The signed power that a shape multiplies, in the unit of the column."""
        return self.kvar if self.kind == "kvar" else self.kw

    @property
    def kvar_per_kw(self) -> float:
        """The reactive power that comes with each kW."""
        return (self.kvar - self.steady_kvar) / self.kw if self.kw else 0.0

    @property
    def kva_per_unit(self) -> complex:
        """The kW + j kvar drawn for each unit of the column, on top of `fixed_kvar`."""
        return 1j if self.kind == "kvar" else complex(1, self.kvar_per_kw)

    @property
    def fixed_kvar(self) -> float:
        """The reactive power drawn when the column is zero."""
        return self.steady_kvar if self.size else self.kvar

    def drawn(self, value: float) -> complex:
        """The kW + j kvar drawn when the column has `value`."""
        return value * self.kva_per_unit + 1j * self.fixed_kvar

    @property
    def shape_kw(self) -> np.ndarray | None:
        """The load's own shape as power consumed, one value per `shape.step_hours`."""
        return None if self.shape is None else self.shape.values * self._shape_scale

    @property
    def _shape_scale(self) -> float:
        if self.shape is None or not self.shape.in_kw:
            return self.size
        return -1.0 if self.kind == "generator" else 1.0

    def power_at(self, sun: ArrayLike, hour_of_year: ArrayLike) -> np.ndarray:
        """The column's value when the device follows the sun, its own shape, or neither.

        Args:
            sun: PV output per installed kW, of shape (..., hours).
            hour_of_year: the start of each hour, from 0 on 1 January, of shape (hours,).

        Returns:
            The kW consumed (kvar for a kvar column), in the shape of `sun`.
        """
        sun = np.asarray(sun, dtype=float)
        if self.sun_curve is not None:
            return np.interp(sun, self.sun_curve.sun, self.sun_curve.values)
        if self.shape is not None:
            hourly = self._shape_scale * self.shape.hourly(np.asarray(hour_of_year))
            return np.broadcast_to(hourly, sun.shape)
        return self.kw * (sun if self.kind == "pv" else np.ones_like(sun))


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
    warnings: tuple[str, ...] = ()
    """The serious ones among `notes`."""
    opened: dict[str, frozenset[int]] = field(default_factory=dict)
    """The open conductors, from 1, of loads and plant. The engine cannot solve with them open."""
    transformer_amps: dict[str, float] = field(default_factory=dict)
    """The `normamps` of transformers, which the engine accepts and then ignores."""
    chosen_kv: tuple[float, ...] = ()
    """Line-to-line voltage bases that the user sets, in place of the file's."""
    left_out: dict[str, dict[str, str]] = field(default_factory=dict)
    """The properties of the enabled elements that never reach the engine, such as InvControl."""
    by_power_factor: frozenset[str] = frozenset()
    """The elements that are given a power factor, and no kvar after it."""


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
    """The columns of every load array: loads, then existing PV and generators, then kvar."""
    conductors: tuple[Conductor, ...]
    conductor_admittance: sparse.csr_array
    """Maps node voltages to the current in each of `conductors`."""
    taps: dict[str, float]
    """The held ratio of each regulated transformer."""
    held: tuple[str, ...]
    """Commands that put taps and switched capacitors where they are held."""
    script: Script
    notes: tuple[str, ...]
    """Everything that was skipped, approximated or assumed, `warnings` included."""
    capacitor_admittance: sparse.csr_array | None = None
    """The part of `admittance` that is shunt capacitors."""
    warnings: tuple[str, ...] = ()
    """The findings that can change the answer, such as dropped loads or a doubtful base."""

    @property
    def routine_notes(self) -> tuple[str, ...]:
        """The notes that are not warnings."""
        return tuple(note for note in self.notes if note not in self.warnings)

    @cached_property
    def load_kw(self) -> np.ndarray:
        """The file's own power of each load, signed, with existing PV in the dark."""
        return np.array([0.0 if load.kind == "pv" else load.kw for load in self.loads])

    @cached_property
    def load_nominal(self) -> np.ndarray:
        """A positive size for each load. One of zero power counts as the median of the others."""
        size = np.array([abs(load.size) for load in self.loads])
        typical = np.median(size[size > 0]) if size.any() else FALLBACK_NOMINAL_KW
        return np.where(size > 0, size, typical)

    @cached_property
    def loading(self) -> sparse.csr_array:
        """Maps node voltages to each conductor's current, as a share of its rating."""
        amps = np.array([conductor.amps for conductor in self.conductors], dtype=float)
        return sparse.csr_array(self.conductor_admittance.multiply(1 / amps[:, None]))

    @cached_property
    def source_nodes(self) -> np.ndarray:
        """The indices of the nodes that a source connects to."""
        return np.unique(self.source_admittance.nonzero()[0])

    def plant_columns(
        self, sun: np.ndarray, hour_of_year: np.ndarray, metered: bool = False
    ) -> np.ndarray:
        """The columns that follow the loads' own: existing PV, generators and kvar.

        Args:
            sun: PV output per installed kW, of shape (samples, hours).
            hour_of_year: the start of each hour, from 0 on 1 January.
            metered: the loads follow meters and not their shapes, so they keep their power factor.

        Returns:
            The power consumed, in kW or kvar, of shape (samples, hours, columns).
        """
        plant = [load for load in self.loads if load.kind != "load"]
        columns = np.zeros((*sun.shape, len(plant)))
        for k, load in enumerate(plant):
            if not (metered and load.element.startswith("load.")):
                columns[..., k] = load.power_at(sun, hour_of_year)
        return columns

    def checked_load(self, load_kw: ArrayLike) -> np.ndarray:
        """`load_kw` as an array. Raises `InputError` unless it has a finite value per load."""
        values = np.asarray(load_kw, dtype=float)
        if values.shape != (len(self.loads),) or not np.isfinite(values).all():
            raise InputError(
                f"{self.name}: give one finite kW for each of {len(self.loads)} loads."
            )
        return values
