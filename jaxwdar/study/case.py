"""A study with its inputs read: the problem, and all that gives its rows and hours a meaning."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxwdar.model.problem import Problem
from jaxwdar.solver.quick import reduce_hours
from jaxwdar.study.settings import Study

if TYPE_CHECKING:
    from jaxwdar.grid import Controls, LimitRows, LinearModel, Network, PowerFlow
    from jaxwdar.series import Calendar, Description, SampleSet
    from jaxwdar.study.ac.regulation import Regulation

BLOCK_ELEMENTS = 2**22


@dataclass(frozen=True, eq=False)
class Site:
    """What a feeder has and a problem file lacks."""

    network: "Network"
    linear: "LinearModel"  # of every monitored voltage, before screening
    kept: np.ndarray  # index into `network.voltages` of each of the problem's voltages
    limits: "LimitRows"  # the problem's further rows
    calendar: "Calendar"
    train_years: tuple[str, ...]
    test: "SampleSet"  # may hold no year
    description: "Description"
    unbalance: bool = False  # whether V2/V1 is monitored
    controls: "Controls | None" = None  # those that act in this study
    regulation: "Regulation | None" = None  # the ideal regulators that `linear` includes

    @property
    def acting(self) -> bool:
        """Whether any regulator or capacitor moves."""
        return self.controls is not None and bool(self.controls.devices)

    @property
    def held_positions(self) -> np.ndarray:
        """Where the feeder holds each device that moves."""
        return np.zeros(0) if self.controls is None else self.controls.positions

    @cached_property
    def flow(self) -> "PowerFlow":
        """The AC flow with taps and capacitors held. Existing PV follows its curves."""
        from jaxwdar.grid import PowerFlow

        curves = self.controls and self.controls.held()
        return PowerFlow(self.network, self.limits, curves, unbalance=self.unbalance)

    @cached_property
    def acting_flow(self) -> "PowerFlow":
        """The AC flow with all the study's controls."""
        from jaxwdar.grid import PowerFlow

        if not self.acting:
            return self.flow
        return PowerFlow(self.network, self.limits, self.controls, unbalance=self.unbalance)

    @cached_property
    def ideal_flow(self) -> "PowerFlow":
        """The AC flow with the regulators that the linear model assumes."""
        from jaxwdar.grid import PowerFlow

        if self.regulation is None or not self.regulation.ideal.devices:
            return self.flow
        return PowerFlow(self.network, self.limits, self.regulation.ideal, unbalance=self.unbalance)

    @cached_property
    def conductors_by_name(self) -> dict[tuple[str, str], list[int]]:
        """The feeder's rated conductors, by element and phase."""
        found: dict[tuple[str, str], list[int]] = {}
        for index, conductor in enumerate(self.network.feeder.conductors):
            found.setdefault((conductor.element, conductor.phase), []).append(index)
        return found


class ControlOffsets(NamedTuple):
    """What the feeder's controls add to the model, from the AC flow in the training samples."""

    no_pv: np.ndarray  # T × K: to the linear rows, without new PV
    with_pv: np.ndarray  # T × K: on top of the AC correction
    lowest: np.ndarray  # T × monitored voltages: p.u., without new PV
    highest: np.ndarray


@dataclass(frozen=True, eq=False)
class Case:
    """A study that is ready to solve. `prepare` makes one, and `assess` takes it."""

    study: Study  # with the defaults for its kind of source filled in
    name: str
    problem: Problem
    site: Site | None = None
    synthetic: bool = False  # the sun or the load is generated: say so beside every result
    allowance: np.ndarray | None = None  # T × K: how far "no-worse" relaxes each row
    hours: np.ndarray | None = None  # in quick mode: which of the study's hours the problem holds
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    control_offsets: ControlOffsets | None = None  # where any control acts

    def replace(self, **changes: Any) -> "Case":
        return dataclasses.replace(self, **changes)

    def take_hours(self, hours: np.ndarray) -> "Case":
        """The same case on some of its problem's hours. The test years keep all theirs."""
        offsets = self.control_offsets
        return self.replace(
            control_offsets=offsets and ControlOffsets(*(part[hours] for part in offsets)),
            problem=self.problem.take_hours(hours),
            allowance=None if self.allowance is None else self.allowance[hours],
            hours=hours if self.hours is None else self.hours[hours],
        )

    def hour_blocks(self, per_hour: int) -> list[np.ndarray]:
        """The hours in runs, so that arrays of `per_hour` numbers an hour stay small."""
        count = self.problem.n_hours
        blocks = min(math.ceil(count * per_hour / BLOCK_ELEMENTS), count)
        return np.array_split(np.arange(count), blocks)

    @property
    def hour_of_year(self) -> np.ndarray:
        """On a feeder, each of the problem's hours, counted from 1 January 00:00."""
        assert self.site is not None
        return self.site.calendar.hour_of_year[slice(None) if self.hours is None else self.hours]

    def representative(self) -> "Case":
        """The case on the hours of quick mode, unless it is on them already."""
        if self.hours is not None:
            return self
        reduced, hours = reduce_hours(self.problem)
        return self.take_hours(hours).replace(problem=reduced)

    @property
    def load_caveat(self) -> str:
        """What must stand beside a violation rate whose test shares its loads with training."""
        return "" if self.site is None or self.test is None else self.site.description.load_caveat

    @property
    def test(self) -> "SampleSet | None":
        """The years held out, if there are any."""
        return self.site.test if self.site is not None and self.site.test.years else None

    @cached_property
    def unit_names(self) -> list[str]:
        if self.site is None:
            return [f"unit {index}" for index in range(self.problem.n_units)]
        return [unit.name for unit in self.site.network.units]

    @cached_property
    def hour_labels(self) -> list[str]:
        hours = range(self.problem.n_hours) if self.hours is None else self.hours
        if self.site is None:
            return [f"hour {index}" for index in hours]
        labels = self.site.calendar.labels
        return [labels[index] for index in hours]

    @cached_property
    def row_kinds(self) -> np.ndarray:
        """For each limit row: "v_max", "v_min", "thermal", "unbalance", "export" or "other"."""
        m = self.problem.n_voltages
        if self.site is None:
            further = ["other"] * (self.problem.n_rows - 2 * m)
        else:
            further = [row.kind for row in self.site.limits.rows]
        return np.array(["v_max"] * m + ["v_min"] * m + further)

    @cached_property
    def row_places(self) -> list[str]:
        """The node or branch of each limit row. The facets of one rating share theirs."""
        m = self.problem.n_voltages
        if self.site is None:
            voltages = [f"voltage {index}" for index in range(m)]
            further = [f"row {index}" for index in range(self.problem.n_rows - 2 * m)]
        else:
            voltages = [self.site.network.voltages[index].name for index in self.site.kept]
            further = [row.name for row in self.site.limits.rows]
        return [*voltages, *voltages, *further]

    def row_name(self, row: int) -> str:
        """Such as "the upper voltage limit at 675.2"."""
        return LIMIT_PHRASES[self.row_kinds[row]].format(self.row_places[row])


LIMIT_PHRASES = {
    "v_max": "the upper voltage limit at {}",
    "v_min": "the lower voltage limit at {}",
    "thermal": "the rating of {}",
    "unbalance": "the unbalance limit at {}",
    "export": "the export limit",
    "other": "the further limit in {}",
}


def problem_size(problem: Problem) -> dict[str, int]:
    names = ("units", "loads", "voltages", "rows", "hours", "samples")
    return {name: getattr(problem, f"n_{name}") for name in names}
