"""An assessment's tables as text, the same on the console and in the report. Headings first."""

from collections.abc import Mapping

from jaxwdar.results.files import audit_figures
from jaxwdar.study.assessment import Assessment, Breach, OutOfSample, Replay
from jaxwdar.study.case import Case
from jaxwdar.study.wording import amount, counted, percent

Rows = list[list[str]]

EXTREMES_SHOWN = 5
# The reported energy and capacity are the audit's own, so they have no row to be checked in.
AUDIT_ROWS = {
    "hard": "hard constraints, share of a unit's capacity",
    "network": "worst-case CVaR of the limits, squared p.u.",
    "budget": "worst-case CVaR of curtailment, share of energy",
}


def assumptions(case: Case) -> list[str]:
    if case.site is None:
        return []
    told = case.site.description
    return [
        *(part["summary"] for part in (told.solar, told.load, told.samples) if part),
        *case.notes,
    ]


def settings_text(case: Case) -> str:
    study, problem = case.study, case.problem
    own_beta = f" ({study.beta_curtailment:g} for curtailment)" if study.beta_curtailment else ""
    radius = "" if study.follows_curves else f", epsilon {study.epsilon:g}"
    shared = f", {study.allocation} allocation" * (study.allocation != "max-energy")
    return (
        f"{study.approach}{shared}{radius}, beta {study.beta:g}{own_beta}, "
        f"gamma {study.gamma:g}, {study.v_min:g} to {study.v_max:g} p.u.; "
        f"{counted(problem.n_hours, 'hour')}, {counted(problem.n_samples, 'training sample')}"
    )


def energy_name(case: Case) -> str:
    """What a study's `energy_kwh` is."""
    return "mean energy" if case.study.follows_curves else "worst-case expected energy"


def capacity_rows(found: Assessment, most: int | None = None) -> Rows:
    """Every unit; or, of more than `most`, only the largest and the smallest."""
    assert found.capacity_kw is not None
    sizes, ceilings = list(found.capacities.values()), found.case.problem.g_max
    rows = [
        [name, amount(size), amount(float(ceiling))]
        for name, size, ceiling in zip(found.case.unit_names, sizes, ceilings, strict=True)
    ]
    if most is not None and len(rows) > most:
        rows = [rows[unit] for unit in sorted(range(len(rows)), key=lambda unit: -sizes[unit])]
        between = [f"{len(rows) - 2 * EXTREMES_SHOWN:,} more, in capacities.csv", "", ""]
        rows = [*rows[:EXTREMES_SHOWN], between, *rows[-EXTREMES_SHOWN:]]
    return [
        ["unit", "capacity, kW", "ceiling, kW"],
        *rows,
        ["total", amount(found.capacity_kw), ""],
    ]


def audit_rows(found: Assessment) -> Rows:
    audit, drop = audit_figures(found), "worst-case " * found.case.study.follows_curves
    rows = [
        [text.removeprefix(drop), f"{audit[name]:.1e}", f"{audit['limits'][name]:.0e}"]
        for name, text in AUDIT_ROWS.items()
        if name in audit
    ]
    return [["", "found", "limit"], *rows]


def replay_text(test: OutOfSample) -> str:
    return (
        f"Out of sample, in {counted(len(test.years), 'test year')}: "
        f"{amount(float(test.energy_kwh.mean()))} kWh a year, "
        f"{percent(test.curtailed_share)} curtailed"
    )


def load_caveat(case: Case) -> list[str]:
    """The case's caveat, if it has one, as lines to put beside a violation rate."""
    return [case.load_caveat] if case.load_caveat else []


def replay_rows(case: Case, test: OutOfSample) -> Rows:
    models = test.models
    rows = [["", *models]]
    title = f"hours with a violation (beta is {100 * case.study.beta:g} %)"
    rows.append([title, *(percent(replay.violation_share) for replay in models.values())])
    for kind in test.truest.breaches:
        breaches = [replay.breaches.get(kind) for replay in models.values()]
        free = kind == "thermal" and "thermal" not in (case.study.limits or ())
        name = f"{kind} (not limited)" if free else kind
        rows.append([f"{name}: hours", *(percent(b.share) if b else "-" for b in breaches)])
        rows.append([f"{name}: worst violation", *map(depth_text, breaches)])
    rows.append(["voltage range, p.u.", *map(_span, models.values())])
    if test.ac and (loading := test.ac.extremes["highest_loading"]) is not None:
        rows.append(
            ["highest loading", *"-" * (len(models) - 1), f"{100 * loading:.1f} % of rating"]
        )
    return rows


def device_rows(test: OutOfSample) -> Rows:
    """What each regulator and switched capacitor does in a test year, without PV and with it."""
    rows = [
        [
            device.element,
            f"{device.operations_without_pv:,.0f} to {device.operations:,.0f}",
            f"{device.hours_at_end_without_pv:,.0f} to {device.hours_at_end:,.0f}",
        ]
        for device in test.devices
    ]
    return [["from no new PV to all", "operations a year", "hours at the end of the range"], *rows]


def sensitivity_rows(sensitivities: Mapping[str, Mapping[str, float]]) -> Rows:
    capacity, energy = sensitivities["capacity_kw"], sensitivities["energy_kwh"]
    rows = [[name, amount(capacity[name], "+"), amount(energy[name], "+")] for name in capacity]
    return [["", "capacity, kW", "energy, kWh"], *rows]


def depth_text(breach: Breach | None) -> str:
    if breach is None or not breach.worst:
        return "none" if breach else "-"
    return f"{breach.worst:.{1 if breach.unit in ('% of rating', 'kW') else 4}f} {breach.unit}"


def _span(replay: Replay) -> str:
    extremes = replay.extremes
    return f"{extremes['lowest_pu']:.4f} to {extremes['highest_pu']:.4f}"
