"""Why a solve gave no answer, or a fragile one, and what to try next."""

import numpy as np

from jaxwdar.model.audit import LIMITS
from jaxwdar.model.params import Params
from jaxwdar.solver.binding import active_cuts, conflicts
from jaxwdar.solver.solution import Solution
from jaxwdar.study.case import Case
from jaxwdar.study.wording import counted, hours_text
from jaxwdar.text import listed

LIMITS_SHOWN = 8
# An answer is fragile if the room that the audit allows on every limit is worth this share of it.
FRAGILE = 0.03


def infeasible_message(case: Case, params: Params, solution: Solution) -> str:
    """The limits, hours and budgets in conflict, and what to try."""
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
    if solution.zones is not None:
        lines.append(f"  with the units of each of {counted(solution.zones.count, 'zone')} alike")
        remedies.insert(0, "more zones, or none (--zones)")
    return "\n".join([*lines, f"Try {'; '.join(remedies)}."])


def fragility_warnings(case: Case, params: Params, solution: Solution) -> list[str]:
    """Say so when the answer hangs on limits that leave PV next to no room."""
    cuts, energy = active_cuts(case.problem, solution), float(solution.energy)
    worth = LIMITS["network"] * np.bincount(cuts.row, cuts.price, case.problem.n_rows)
    if not worth.sum() > FRAGILE * energy > 0:
        return []
    dearest = np.argsort(-worth)[: np.count_nonzero(worth > FRAGILE * worth.max())]
    names = listed(list(dict.fromkeys(case.row_name(int(row)) for row in dearest)))
    source = ", another --source-pu" * (case.site is not None)
    return [
        f"The answer is fragile: PV has next to no room at {names}. A further 0.0001 p.u., and "
        f"0.2 % of any rating, would bring {worth.sum() / energy:.0%} more energy, and such a "
        f"solve is slow. Give those limits room: a wider --v-min or --v-max{source}, or higher "
        "ratings."
    ]


def unconverged_message(solution: Solution) -> str:
    """What the figures of an unconverged solve are, and what to try."""
    return (
        f"Not converged after {counted(int(solution.iterations), 'iteration')}: these figures are "
        "the last iterate, and may break the limits. Raise --max-iterations, or loosen --tolerance."
    )
