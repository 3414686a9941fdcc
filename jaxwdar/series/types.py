"""What the series take from a feeder, and what they hand to a study."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxwdar.series.calendar import Calendar


@dataclass(frozen=True, eq=False)
class Shape:
    """A load's own profile: one value an interval from 1 January 00:00, repeated as needed."""

    values: np.ndarray
    interval_hours: float
    in_kw: bool = False  # otherwise the values multiply the nominal power


@dataclass(frozen=True, eq=False)
class Loads:
    """A feeder's loads.

    Attributes:
        names: The name of each load, which meters are matched with.
        nominal_kw: The nominal power of each load in kW. It may be zero or negative.
        shapes: The feeder's own shape of each load that has one, by name.
        buses: The bus of each load, for meters that are named after buses.
        generators: The shapes of existing generators. They are sampled on the loads' days.
    """

    names: Sequence[str]
    nominal_kw: np.ndarray
    shapes: Mapping[str, Shape] = field(default_factory=dict)
    buses: Sequence[str] = ()
    generators: Sequence[Shape] = ()


@dataclass
class Description:
    """What was understood. `dataclasses.asdict` gives JSON."""

    solar: dict[str, Any] = field(default_factory=dict)
    load: dict[str, Any] = field(default_factory=dict)
    samples: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def load_caveat(self) -> str:
        """A sentence to show beside the violation rate if the test has seen its loads, else ""."""
        return self.samples.get("load_caveat", "")

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)


@dataclass(frozen=True, eq=False)
class SampleSet:
    eta: np.ndarray  # N × T, output per installed kW
    load: np.ndarray  # N × T × L, kW
    years: tuple[str, ...]
    generators: np.ndarray | None = None  # N × T × G, the values of `Loads.generators`


@dataclass(frozen=True, eq=False)
class Samples:
    train: SampleSet
    test: SampleSet  # may hold no year
    calendar: Calendar
    load_nominal: np.ndarray  # L, kW, positive: the scale of each load in the Wasserstein distance
    synthetic: bool
    description: Description
