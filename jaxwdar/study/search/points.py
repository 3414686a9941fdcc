"""One case solved at one set of parameters after another: what a sweep and a tuning share."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxwdar import Solution
from jaxwdar.errors import InputError
from jaxwdar.model.params import PARAMETERS, Params
from jaxwdar.solver.solution import Progress
from jaxwdar.solver.zones.choice import rounded
from jaxwdar.study.ac.correction import solve_case
from jaxwdar.study.assess import existing_stop, solver_options
from jaxwdar.study.assessment import Assessment, Correction, OutOfSample, Replay
from jaxwdar.study.case import Case
from jaxwdar.study.limits.existing import allowance_warning, with_allowance
from jaxwdar.study.limits.failures import infeasible_message, unconverged_message
from jaxwdar.study.limits.shadow_prices import sensitivity_table
from jaxwdar.study.settings import CURVES, MODEL_KEYS, Study
from jaxwdar.study.volt_var.assessment import assess_curves
from jaxwdar.study.volt_var.curves import curves_note
from jaxwdar.study.wording import HELD_BACK, counted, zones_note
from jaxwdar.study.writing import write_csv

DEPTH_UNITS = {
    "voltage": "_pu",
    "thermal": "_percent",
    "unbalance": "_percent",
    "export": "_kw",
    "other": "",
}


@dataclass(frozen=True, eq=False)
class Point:
    """The figures at one set of parameters, without the policy and the solver's large state."""

    params: Params
    status: str  # "solved", "infeasible" or "not_converged"
    message: str
    capacity_kw: float | None  # None unless solved: a last iterate is no point of a curve
    energy_kwh: float | None
    iterations: int
    correction: Correction | None
    sensitivities: dict[str, dict[str, float]] | None
    replay: OutOfSample | None  # in a sweep the test years; in a tuning the validation years
    zone_count: int | None = None
    remedy: dict[str, Any] = dataclasses.field(default_factory=dict)

    @staticmethod
    def of(found: Assessment) -> "Point":
        solved = found.status == "solved"
        return Point(
            Params(**{name: getattr(found.case.study, name) for name in MODEL_KEYS}),
            found.status,
            found.message,
            found.capacity_kw if solved else None,
            found.energy_kwh if solved else None,
            found.iterations,
            found.correction,
            found.sensitivities,
            found.test,
            found.zone_count,
            found.remedy,
        )

    @property
    def judged(self) -> Replay | None:
        """The replay that counts: in the model if the answer holds only there, else in AC."""
        if self.replay is None:
            return None
        in_model = self.replay.linear if self.correction is None else None
        return in_model or self.replay.ac

    def value(self, name: str) -> Any:
        return getattr(self.params, name)

    def record(self, years: str) -> dict[str, Any]:
        """A row of a table. `years` names the replay; what the point lacks has no column."""
        row = {name: self.value(name) for name in ("approach", *PARAMETERS)}
        figures = ("status", "capacity_kw", "energy_kwh", "iterations")
        row |= {name: getattr(self, name) for name in figures}
        for output, slopes in (self.sensitivities or {}).items():
            row |= {f"d_{output}_d_{name}": slope for name, slope in slopes.items()}
        if self.zone_count is not None:
            row["zones"] = self.zone_count
        if self.correction is not None:
            row |= {"ac_rounds": self.correction.rounds, "ac_settled": self.correction.settled}
            row |= {"ac_held_back": True} if self.correction.held_back else {}
        if self.replay is not None:
            row[f"{years}_energy_kwh"] = float(self.replay.energy_kwh.mean())
            row[f"{years}_curtailed_share"] = self.replay.curtailed_share
            row[f"{years}_worst_curtailed_share"] = self.replay.worst_curtailed_share
            for model, replay in self.replay.models.items():
                prefix = f"{years}_{model.lower()}"
                row[f"{prefix}_violation_share"] = replay.violation_share
                for kind, breach in replay.breaches.items():
                    row[f"{prefix}_worst_{kind}{DEPTH_UNITS[kind]}"] = breach.worst
        return row | {"message": " ".join(self.message.split())}


class Walk:
    """Solves a case again and again, from the last solution and its AC correction.

    With `regroup`, each point has the zones that it would get alone. Otherwise the first point's
    are kept, so that the answers lie on one smooth curve.
    """

    def __init__(
        self,
        case: Case,
        devices: int = 1,
        progress: Callable[[Progress], None] | None = None,
        regroup: bool = False,
    ) -> None:
        self.options = solver_options(case.study, devices)
        self._case, self._progress, self._regroup = case, progress, regroup
        self._warm: Solution | None = None

    def solve(self, **values: Any) -> Assessment:
        """The case with these parameters changed. Only under `volt-var` is it tested too."""
        study = self._case.study.replace(**values)
        params = study.params
        case = with_allowance(self._case.replace(study=study), params)
        if stopped := existing_stop(case):
            return stopped
        if study.follows_curves:
            return assess_curves(case)
        moved = rounded(params) != rounded(self._case.study.params)
        case, solution, iterations, correction = solve_case(
            case,
            params,
            self.options,
            warm=self._warm,
            progress=self._progress,
            regroup=self._regroup and bool(moved),
        )
        status, message = str(solution.status), ""
        if status == "solved":
            # Ceilings that this point's correction had to lower may suit the next.
            problem = case.problem.replace(g_max=self._case.problem.g_max)
            self._case, self._warm = case.replace(problem=problem), solution
        elif status == "infeasible":
            message = infeasible_message(case, params, solution)
        else:
            message = unconverged_message(solution)
        return Assessment(case, status, solution, iterations, 0.0, message, correction=correction)

    def with_slopes(self, found: Assessment) -> Assessment:
        from jaxwdar.solver.sensitivities import gradients

        assert found.solution is not None
        case, params = found.case, found.case.study.params
        slopes = gradients(case.problem, params, found.solution, self.options)
        return dataclasses.replace(found, sensitivities=sensitivity_table(case, params, slopes))


def require_full(study: Study, command: str, *, derivatives: bool) -> None:
    """Refuse the settings that a sweep or a tuning cannot honour."""
    if study.quick:
        raise InputError(f"{command} solves every hour. Leave quick out, or give fewer hours.")
    if derivatives and study.follows_curves:
        raise InputError(
            f"{command} needs derivatives here, and the approach volt-var has none. Sweep it "
            "without --sensitivities instead."
        )
    if derivatives and (study.norm, study.master) != ("l1", "separable"):
        raise InputError(
            f"{command} needs derivatives here, and they need norm l1 and master separable. "
            "Leave those two settings out."
        )


def write_points(path: Path, case: Case, records: Sequence[dict[str, Any]]) -> None:
    """A tidy table: one row a point, with empty cells for what a point lacks."""
    header = list(dict.fromkeys(name for record in records for name in record if name != "message"))
    data = "synthetic" if case.synthetic else "supplied"
    rows = ([*map(record.get, header), data, record["message"]] for record in records)
    write_csv(path, [*header, "data", "message"], rows)


def values_text(point: Point, names: tuple[str, ...]) -> str:
    """Such as "epsilon 0.01, beta 0.1"."""
    return ", ".join(
        f"{name} {point.value(name):g}" if name in PARAMETERS else point.value(name)
        for name in names
    )


def correction_note(case: Case) -> list[str]:
    """What is done about the AC correction when one case is solved many times."""
    if case.site is None:
        return []
    if not case.study.ac_correction:
        return [
            "Every policy holds in the linear model, and violations are judged there; the AC "
            "figures stand beside them (--ac-correction)."
        ]
    return [
        "Every point with a policy has its own AC correction, started from that of the point "
        "before, and violations are judged in AC. Sensitivities hold the correction fixed."
    ]


def walk_notes(case: Case, points: Sequence[Point]) -> list[str]:
    """What qualifies every point of a sweep or a tuning."""
    count = max((point.zone_count or 0 for point in points), default=0)
    by_curves = [point.value("approach") == CURVES for point in points]
    notes = [] if all(by_curves) else correction_note(case)
    # A case that itself follows curves has that note among its labels.
    notes += [curves_note(case.study)] * (any(by_curves) and not case.study.follows_curves)
    return [*notes, *zones_note(case.problem.n_units, count)]


def walk_warnings(case: Case, points: list[Point]) -> list[str]:
    warnings = [*case.warnings, *allowance_warning(case, case.study.params)]
    unsettled = sum(p.correction is not None and not p.correction.settled for p in points)
    if unsettled:
        warnings.append(
            f"The AC correction did not settle at {counted(unsettled, 'point')}: judge those by "
            "their AC figures."
        )
    if held := sum(p.correction is not None and p.correction.held_back for p in points):
        warnings.append(f"At {counted(held, 'point')}, which the table marks: {HELD_BACK}")
    if stuck := sum(point.status == "not_converged" for point in points):
        warnings.append(
            f"The solver did not converge at {counted(stuck, 'point')}. Raise --max-iterations, "
            "or loosen --tolerance."
        )
    return warnings
