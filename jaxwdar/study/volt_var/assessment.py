"""An assessment under `volt-var`, which has curves in place of a policy and a solver."""

import dataclasses
import logging
from dataclasses import dataclass

import numpy as np

from jaxwdar.errors import InputError
from jaxwdar.model.allocation import ROUNDING
from jaxwdar.model.limits import limit_rows
from jaxwdar.study.assessment import Assessment
from jaxwdar.study.case import Case
from jaxwdar.study.out_of_sample import out_of_sample
from jaxwdar.study.settings import Study
from jaxwdar.study.sources import is_problem
from jaxwdar.study.volt_var.curves import DEFAULT_INVERTER, CurveFollowers
from jaxwdar.study.volt_var.search import CommonSize, largest_size
from jaxwdar.study.wording import counted

# Units whose kW moves the binding limit by at least this share of the most are named as limiting.
NEARLY_AS_MUCH = 0.9

_log = logging.getLogger("jaxwdar")


@dataclass(frozen=True, eq=False)
class CurveAssessment(Assessment):
    """What `assess` returns under the approach `volt-var`. It has no `solution`.

    Attributes:
        units: The units' sizes and their inverter; `None` if the study is infeasible.
        mean_energy_kwh: The mean over the training samples. `energy_kwh` gives it too.
        audit: The `network` and `budget` risks, from the AC flow of every training sample.
        limit: A sentence that says what stops a larger size.
    """

    units: CurveFollowers | None = None
    mean_energy_kwh: float | None = None
    audit: dict[str, float] = dataclasses.field(default_factory=dict)
    limit: str = ""

    @property
    def capacities(self) -> dict[str, float]:
        """Each unit's capacity in kW, by name; empty if the study is infeasible."""
        if self.units is None:
            return {}
        return dict(zip(self.case.unit_names, self.units.capacity_kw.tolist(), strict=True))

    @property
    def energy_kwh(self) -> float | None:
        """The mean energy of the training samples in kWh; `None` if the study is infeasible."""
        return self.mean_energy_kwh


def require_curves(study: Study) -> None:
    """Refuse what the approach cannot do, before any input is read.

    Raises:
        InputError: The source is a problem file, the allocation is `max-energy`, sensitivities are
            asked for, or the inverter cannot be read.
    """
    if is_problem(study.source):
        raise InputError(
            "The approach volt-var runs in the AC power flow, and a problem file has none. Give "
            "the feeder itself."
        )
    if study.allocation == "max-energy":
        raise InputError(
            "The approach volt-var finds one size that all units share. Give --allocation equal "
            "or proportional.",
            remedy={"allocation": "equal"},
        )
    if study.sensitivities:
        raise InputError(
            "The approach volt-var has no sensitivities. Leave them out, and sweep a parameter to "
            "see its effect."
        )
    from jaxwdar.grid.controls.naming import inverter_of

    inverter_of(study.inverter or DEFAULT_INVERTER)


def assess_curves(case: Case) -> CurveAssessment:
    """The largest common size for units that follow the study's inverter, and its test."""
    found, study = largest_size(case), case.study
    limit, limiting = _limit(case, found)
    if not found.holds:
        relax = "" if case.allowance is not None else "--existing-violations no-worse, "
        message = (
            f"With this inverter no common size was found that meets the limits in AC. {limit} "
            f"Try {relax}wider limits, a smaller --min-kw or another --inverter."
        )
        remedy = {"existing_violations": "no-worse"} if relax and not study.min_kw else {}
        return CurveAssessment(case, "infeasible", message=message, remedy=remedy)
    test = None
    if case.test is not None and not study.quick:
        _log.info("Testing %s in AC", counted(len(case.test.years), "held-out year"))
        test = out_of_sample(case, study.params, found.units, case.test)
    full = bool(_at_ceiling(case, found.units.capacity_kw).any())
    warnings = [f"{limit} Raise --max-kw to find what the network allows."] * full
    return CurveAssessment(
        case,
        "estimate" if study.quick else "solved",
        test=test,
        warnings=tuple(warnings),
        limiting_units=tuple(case.unit_names[unit] for unit in limiting),
        units=found.units,
        mean_energy_kwh=found.run.energy_kwh,
        audit={"network": float(found.run.risk.max()), "budget": float(found.run.budget.max())},
        limit=limit,
    )


def _limit(case: Case, found: CommonSize) -> tuple[str, list[int]]:
    """What stops a larger size, or fails at the smallest; and the units that it is down to."""
    capacity, verb = found.units.capacity_kw, "binds" if found.holds else "fails"
    if found.holds and (full := _at_ceiling(case, capacity)).any():
        weight, text = 1.0 * full, f"The size ceiling of {case.unit_names[full.argmax()]} binds."
    elif found.failure is None:
        weight = found.run.budget + case.study.gamma
        text = f"The curtailment budget of {case.unit_names[weight.argmax()]} {verb}."
    else:
        hour, row = found.failure
        if row is None:
            return f"The AC power flow ceases to have a solution on {case.hour_labels[hour]}.", []
        weight = abs(np.asarray(limit_rows(case.problem, case.study.params).p[row]))
        name = case.row_name(row)
        text = f"{name[0].upper()}{name[1:]} {verb}, on {case.hour_labels[hour]}."
    near = np.flatnonzero(weight >= NEARLY_AS_MUCH * weight.max())
    return text, [] if len(near) == len(weight) else near[np.argsort(-weight[near])].tolist()


def _at_ceiling(case: Case, capacity: np.ndarray) -> np.ndarray:
    return capacity >= (1 - ROUNDING) * np.asarray(case.problem.g_max)
