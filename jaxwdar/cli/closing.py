"""The closing table of an assessment."""

from jaxwdar.cli.console import table
from jaxwdar.study.assessment import Assessment, Breach, Replay
from jaxwdar.study.results import audit_figures
from jaxwdar.study.wording import (
    amount,
    correction_text,
    counted,
    percent,
    planner_slopes,
    relief_text,
)

RELIEFS_SHOWN = 5
AUDIT_ROWS = {
    "hard": "hard constraints, share of a unit's capacity",
    "network": "worst-case CVaR of the limits, squared p.u.",
    "budget": "worst-case CVaR of curtailment, share of energy",
    "energy": "reported energy against the policy's",
    "capacity": "reported capacity against the policy's",
}


def closing_text(found: Assessment) -> str:
    """The assumptions first, so that the answer is what stays on the screen."""
    sections = [_assumptions(found), _heading(found)]
    if found.has_policy:
        parts = (_capacities, _audit, _test, _reliefs, _sensitivities)
        sections += [part(found) for part in parts]
    return "\n\n".join("\n".join(lines) for lines in sections if lines)


def _assumptions(found: Assessment) -> list[str]:
    case = found.case
    if case.site is None:
        return []
    told = case.site.description
    inputs = [part["summary"] for part in (told.solar, told.load, told.samples) if part]
    return ["Inputs and assumptions", *(f"  - {line}" for line in (*inputs, *case.notes))]


def _heading(found: Assessment) -> list[str]:
    study, problem = found.case.study, found.case.problem
    own_beta = f" ({study.beta_curtailment:g} for curtailment)" if study.beta_curtailment else ""
    return [
        f"{found.case.name}: {found.status.replace('_', ' ')}, after "
        f"{counted(found.iterations, 'iteration')} and {found.seconds:.1f} s",
        f"  {study.approach}, epsilon {study.epsilon:g}, beta {study.beta:g}{own_beta}, gamma "
        f"{study.gamma:g}, {study.v_min:g} to {study.v_max:g} p.u.; "
        f"{counted(problem.n_hours, 'hour')}, {counted(problem.n_samples, 'training sample')}",
        *(f"  {label}" for label in found.labels),
    ]


def _capacities(found: Assessment) -> list[str]:
    assert found.capacity_kw is not None and found.energy_kwh is not None
    ceilings = found.case.problem.g_max
    rows = [
        [name, amount(size), amount(float(ceiling))]
        for (name, size), ceiling in zip(found.capacities.items(), ceilings, strict=True)
    ]
    total = ["total", amount(found.capacity_kw), ""]
    return [
        *table([["unit", "capacity, kW", "ceiling, kW"], *rows, total]),
        "",
        f"Hosting capacity: {amount(found.capacity_kw)} kW",
        f"Worst-case expected energy: {amount(found.energy_kwh)} kWh over the hours studied",
    ]


def _audit(found: Assessment) -> list[str]:
    audit = audit_figures(found)
    rows = [
        [text, f"{audit[name]:.1e}", f"{audit['limits'][name]:.0e}"]
        for name, text in AUDIT_ROWS.items()
    ]
    scope = " of the representative hours" if found.case.study.quick else ""
    lines = [f"Audit{scope}: {'passed' if audit['passed'] else 'FAILED'}"]
    lines += table([["", "found", "limit"], *rows])
    return lines + ([f"  {correction_text(found.correction)}"] if found.correction else [])


def _test(found: Assessment) -> list[str]:
    if (test := found.test) is None:
        return []
    models = {"linear": test.linear} | ({"AC": test.ac} if test.ac else {})
    rows = [["", *models]]
    title = f"hours with a violation (beta is {100 * found.case.study.beta:g} %)"
    rows.append([title, *(percent(replay.violation_share) for replay in models.values())])
    for kind in (test.ac or test.linear).breaches:
        breaches = [replay.breaches.get(kind) for replay in models.values()]
        free = kind == "thermal" and "thermal" not in (found.case.study.limits or ())
        name = f"{kind} (not limited)" if free else kind
        rows.append([f"{name}: hours", *(percent(b.share) if b else "-" for b in breaches)])
        rows.append([f"{name}: worst violation", *map(_depth, breaches)])
    rows.append(["voltage range, p.u.", *map(_span, models.values())])
    if test.ac and (loading := test.ac.extremes["highest_loading"]) is not None:
        rows.append(["highest loading", "-", f"{100 * loading:.1f} % of rating"])
    return [
        f"Out of sample, in {counted(len(test.years), 'test year')}: "
        f"{amount(float(test.energy_kwh.mean()))} kWh a year, "
        f"{percent(test.curtailed_share)} curtailed",
        *table(rows),
    ]


def _depth(breach: Breach | None) -> str:
    if breach is None or not breach.worst:
        return "none" if breach else "-"
    return f"{breach.worst:.{4 if breach.unit == 'p.u.' else 1}f} {breach.unit}"


def _span(replay: Replay) -> str:
    return "{lowest_pu:.4f} to {highest_pu:.4f}".format(**replay.extremes)


def _reliefs(found: Assessment) -> list[str]:
    if not found.reliefs:
        return []
    lines = [f"  {relief_text(relief)}" for relief in found.reliefs[:RELIEFS_SHOWN]]
    if len(found.reliefs) > RELIEFS_SHOWN:
        lines.append(f"  and {len(found.reliefs) - RELIEFS_SHOWN} more, in limits.csv")
    return ["What limits the answer", *lines]


def _sensitivities(found: Assessment) -> list[str]:
    if found.sensitivities is None:
        return []
    capacity, energy = found.sensitivities["capacity_kw"], found.sensitivities["energy_kwh"]
    rows = [[name, amount(capacity[name], "+"), amount(energy[name], "+")] for name in capacity]
    return [
        "Sensitivities, per unit of each parameter",
        *table([["", "capacity, kW", "energy, kWh"], *rows]),
        *(f"  {line}" for line in planner_slopes(found.sensitivities)),
    ]
