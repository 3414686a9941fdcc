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
    """A feeder's loads. Nominal powers may be zero or negative."""

    names: Sequence[str]
    nominal_kw: np.ndarray
    shapes: Mapping[str, Shape] = field(default_factory=dict)
    buses: Sequence[str] = ()


@dataclass
class Description:
    """What was understood. `dataclasses.asdict` gives JSON."""

    solar: dict[str, Any] = field(default_factory=dict)
    load: dict[str, Any] = field(default_factory=dict)
    samples: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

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


@dataclass(frozen=True, eq=False)
class Samples:
    train: SampleSet
    test: SampleSet  # may hold no year
    calendar: Calendar
    load_nominal: np.ndarray  # L, kW, positive: the scale of each load in the Wasserstein distance
    synthetic: bool
    description: Description
