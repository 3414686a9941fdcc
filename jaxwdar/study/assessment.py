"""All that an assessment found. The closing table, the files and the report are drawn from it."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxwdar.study.case import Case
from jaxwdar.study.volt_var.curves import curves_note

if TYPE_CHECKING:
    from jaxwdar.solver.solution import Solution

SYNTHETIC = "The sun or the load is synthetic: these figures show the method, not a real site."
ESTIMATE = "This is an estimate from representative hours, not a solved and audited year."


@dataclass(frozen=True)
class Breach:
    """How one kind of limit fared in the test years."""

    share: float  # of the hours, with a violation
    worst: float  # beyond the limit, in `unit`; 0 if there was none
    unit: str  # "p.u.", "% of rating", "% V2/V1" or "kW"
    where: str  # empty if there was none
    when: str


@dataclass(frozen=True, eq=False)
class Replay:
    """The out-of-sample test in one model of the network. Arrays are years × hours."""

    violation_share: float  # of the hours, with any of the study's limits broken
    breaches: dict[str, Breach]  # "voltage"; "thermal", "unbalance" and "export" if known
    v_min: np.ndarray  # p.u., the lowest of the monitored voltages
    v_max: np.ndarray
    loading: np.ndarray | None = None  # AC only: the most loaded conductor, 1 at its rating
    unconverged: int = 0  # AC only: hours without a solution; NaN above, and violations

    @property
    def extremes(self) -> dict[str, float | None]:
        """The lowest and highest voltage and the highest loading of all hours with a solution."""
        loading = None if self.loading is None else float(np.fmax.reduce(self.loading, axis=None))
        return {
            "lowest_pu": float(np.fmin.reduce(self.v_min, axis=None)),
            "highest_pu": float(np.fmax.reduce(self.v_max, axis=None)),
            "highest_loading": loading,
        }


@dataclass(frozen=True)
class DeviceOperation:
    """What a regulator or a switched capacitor does in a test year, in the hours studied."""

    element: str
    kind: str  # "regulator" or "capacitor"
    operations: float  # steps moved, with the new PV
    operations_without_pv: float
    hours_at_end: float  # in which it would go further, but has no tap left
    hours_at_end_without_pv: float
    hunting_hours: float


@dataclass(frozen=True, eq=False)
class OutOfSample:
    """The control law in the test years."""

    years: tuple[str, ...]
    energy_kwh: np.ndarray  # Y, exported by all units
    curtailed_share: float
    linear: Replay | None  # in the model that was solved; the approach volt-var has none
    ac: Replay | None
    devices: tuple[DeviceOperation, ...] = ()  # where regulators act
    worst_curtailed_share: float = 0.0  # of the unit that loses the most of its own energy

    @property
    def models(self) -> dict[str, Replay]:
        """The test in each model, by its name."""
        return {name: test for name, test in (("linear", self.linear), ("AC", self.ac)) if test}

    @property
    def truest(self) -> Replay:
        """The test in AC, or in the linear model if there was none."""
        return [*self.models.values()][-1]


@dataclass(frozen=True)
class Correction:
    """How the AC correction ended: the largest mismatches at the points that bind."""

    settled: bool
    rounds: int  # solves
    points: int
    voltage_pu: float
    rating_share: float
    first_voltage_pu: float  # the same before any correction
    first_rating_share: float
    held_back: bool = False  # the ceilings were lowered, to where the model can follow the AC flow


@dataclass(frozen=True)
class Relief:
    """A limit that binds, and its shadow price: what relaxing it by a step would gain."""

    kind: str  # "v_max", "v_min", a further kind of row, "budget", "ceiling" or "floor"
    place: str  # a node, an element or a unit
    action: str  # such as "10 A more on line.l1"
    step: float
    unit: str
    energy_kwh: float | None
    capacity_kw: float | None  # None where it needs a derivative that was not computed
    hours: tuple[int, ...] = ()  # indices of the hours in which it binds, the dearest first
    default_rating: bool = False


@dataclass(frozen=True, eq=False)
class Assessment:
    """What `assess` returns.

    Attributes:
        case: The study's inputs. Its problem is the one that was solved last: corrected to the AC
            flow, or reduced to representative hours in quick mode.
        status: `"solved"`, `"infeasible"`, `"not_converged"` or, in quick mode, `"estimate"`.
        solution: The policy and its audit; `None` if an existing violation stopped the study.
        iterations: ADMM iterations, over all solves.
        seconds: The time that it took.
        message: Why it is infeasible or not converged, and what to try.
        test: The out-of-sample test, if any years were held out.
        correction: How the AC correction ended, if there was one.
        reliefs: The limits that bind, with their shadow prices, the most valuable first.
        sensitivities: The slope of `capacity_kw` and of `energy_kwh` in each parameter, if asked.
        warnings: The case's, and the run's own.
        remedy: Settings that get a stopped study past its stop, as keywords for `assess`.
        limiting_units: Under the allocations `equal` and `proportional`, the units that hold back
            the common size, the worst first. It is empty if all meet one limit alike.
    """

    case: Case
    status: str
    solution: "Solution | None" = None
    iterations: int = 0
    seconds: float = 0.0
    message: str = ""
    test: OutOfSample | None = None
    correction: Correction | None = None
    reliefs: tuple[Relief, ...] = ()
    sensitivities: dict[str, dict[str, float]] | None = None
    warnings: tuple[str, ...] = ()
    remedy: dict[str, Any] = field(default_factory=dict)
    limiting_units: tuple[str, ...] = ()

    @property
    def zone_count(self) -> int | None:
        """The number of zones, or `None` if the units were not grouped."""
        return max(self.unit_zones.values(), default=None)

    @property
    def unit_zones(self) -> dict[str, int]:
        """Each unit's zone, from 1, by name; empty if the units were not grouped."""
        if self.solution is None or self.solution.zones is None:
            return {}
        numbers = (np.asarray(self.solution.zones.zone) + 1).tolist()
        return dict(zip(self.case.unit_names, numbers, strict=True))

    @property
    def has_policy(self) -> bool:
        """Whether there are capacities and a policy to show."""
        return self.status != "infeasible"

    @property
    def capacities(self) -> dict[str, float]:
        """Each unit's capacity in kW, by name; empty if the study is infeasible."""
        if self.solution is None or not self.has_policy:
            return {}
        sizes = np.asarray(self.solution.capacity).tolist()
        return dict(zip(self.case.unit_names, sizes, strict=True))

    @property
    def capacity_kw(self) -> float | None:
        """The hosting capacity in kW; `None` if the study is infeasible."""
        return sum(self.capacities.values()) if self.has_policy else None

    @property
    def energy_kwh(self) -> float | None:
        """The worst-case expected energy in kWh; `None` if the study is infeasible."""
        if self.solution is None or not self.has_policy:
            return None
        return float(self.solution.energy)

    @property
    def labels(self) -> list[str]:
        """The sentences that must stand beside the figures."""
        return labels_of(self.case)


def labels_of(case: Case) -> list[str]:
    """What must stand beside a case's figures wherever they are shown."""
    study = case.study
    flags = (
        (SYNTHETIC, case.synthetic),
        (ESTIMATE, study.quick),
        (curves_note(study), study.follows_curves),
    )
    return [label for label, applies in flags if applies]
