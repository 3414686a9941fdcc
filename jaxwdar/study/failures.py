"""Why a solve gave no answer, and what to try next."""

import numpy as np

from jaxwdar.model.params import Params
from jaxwdar.solver.binding import conflicts
from jaxwdar.solver.solution import Solution
from jaxwdar.study.case import Case
from jaxwdar.study.wording import counted, hours_text
from jaxwdar.text import listed

LIMITS_SHOWN = 8


def infeasible_message(case: Case, params: Params, solution: Solution) -> str:
    found = conflicts(case.problem, params, solution)
    hours: dict[str, dict[int, None]] = {}
    for hour, row in zip(found.hour, found.row, strict=True):
        hours.setdefault(case.row_name(int(row)), {})[int(hour)] = None
    lines = [f"{case.name} is infeasible: no capacities within their bounds can meet"]
    lines += [
        f"  {name}, in {hours_text(case.hour_labels, list(when))}"
        for name, when in list(hours.items())[:LIMITS_SHOWN]
    ]
    if len(hours) > LIMITS_SHOWN:
        lines.append(f"  and {counted(len(hours) - LIMITS_SHOWN, 'further limit')}")
    remedies = [
        "wider limits (--v-min, --v-max)",
        "more risk (a larger --beta, a smaller --epsilon)",
    ]
    if len(found.budget_units):
        units = listed([case.unit_names[unit] for unit in found.budget_units])
        lines.append(f"  within the curtailment budget of {units}")
        remedies.insert(0, "a larger curtailment budget (--gamma)")
    if np.any(case.problem.g_min):
        remedies.insert(0, "smaller units (--min-kw)")
    if case.site is not None:
        remedies.append("another source voltage (--source-pu)")
        if case.study.existing_violations == "mend":
            remedies.append("--existing-violations no-worse")
    return "\n".join([*lines, f"Try {'; '.join(remedies)}."])


def unconverged_message(solution: Solution) -> str:
    return (
        f"Not converged after {counted(int(solution.iterations), 'iteration')}: these figures are "
        "the last iterate, and may break the limits. Raise --max-iterations, or loosen --tolerance."
    )
