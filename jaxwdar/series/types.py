"""What the series take from a feeder, and what they hand to a study."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxwdar.series.calendar import Calendar


@dataclass(frozen=True, eq=False)
class Shape:
    """A load's own profile, from 1 January 00:00 and repeated as needed.

    Attributes:
        values: One value for each interval.
        interval_hours: The length of an interval, in hours.
        in_kw: Whether the values are kW. Otherwise they multiply the nominal power.
    """

    values: np.ndarray
    interval_hours: float
    in_kw: bool = False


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
    """What was understood of the inputs. `dataclasses.asdict` gives JSON.

    Attributes:
        solar: The format, unit, clock, years and gaps of the sun, with a `summary`.
        load: The same of the load, and which meter went to which load.
        samples: How many samples and hours there are, and how they were made.
        notes: Routine assumptions.
        warnings: Findings that may change the answer.
    """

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
    """N samples, each of the T hours that are studied.

    Attributes:
        eta: N × T, the output of PV in kW per installed kW.
        load: N × T × L, the loads in kW.
        years: The name of each sample, such as "2019" or "draw 3".
        generators: N × T × G, the values of the shapes in `Loads.generators`.
    """

    eta: np.ndarray
    load: np.ndarray
    years: tuple[str, ...]
    generators: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Samples:
    """The sun and the loads of a study.

    Attributes:
        train: The samples that the design is fitted to.
        test: The held-out samples, of which there may be none.
        calendar: The T hours.
        load_nominal: For each load, a positive kW that scales it in the Wasserstein distance.
        synthetic: Whether the sun or the loads are synthetic.
        description: What was read and assumed.
    """

    train: SampleSet
    test: SampleSet
    calendar: Calendar
    load_nominal: np.ndarray
    synthetic: bool
    description: Description
