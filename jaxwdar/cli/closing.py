"""The closing table of an assessment."""

import shlex
from collections.abc import Mapping, Sequence
from typing import Any

from jaxwdar.cli.console import say, show, table
from jaxwdar.report import answer
from jaxwdar.report.saving import Found, save_in
from jaxwdar.results import tables
from jaxwdar.results.files import audit_figures, flags_of
from jaxwdar.results.folder import ResultsFolder
from jaxwdar.study.assessment import Assessment
from jaxwdar.study.volt_var.assessment import CurveAssessment
from jaxwdar.study.wording import (
    amount,
    correction_text,
    counted,
    planner_slopes,
    relief_text,
    zones_note,
)

RELIEFS_SHOWN = 5
UNITS_SHOWN = 20


def deliver(found: Found, folder: ResultsFolder, text: str) -> None:
    """End a command: write its results folder, then print its text and its warnings."""
    save_in(folder, found)
    show(text)
    show(f"\nResults are in {folder.shown}; open report.html")
    for warning in found.warnings:
        say(f"warning: {warning}")


def with_next_command(message: str, words: Sequence[str], remedy: Mapping[str, Any]) -> str:
    """A message that ends with the user's own command, changed as `remedy` says."""
    if not remedy:
        return message
    return f"{message}\nRun this next:\n  {shlex.join(['jaxwdar', *words, *flags_of(remedy)])}"


def closing_text(found: Assessment) -> str:
    """The assumptions first, so that the answer is what stays on the screen."""
    sections = [_assumptions(found), _heading(found)]
    if found.has_policy:
        parts = (_capacities, _audit, out_of_sample_lines, _reliefs, _sensitivities)
        sections += [*(part(found) for part in parts), [f"{answer.headline(found)}."]]
    return "\n\n".join("\n".join(lines) for lines in sections if lines)


def _assumptions(found: Assessment) -> list[str]:
    lines = [f"  - {line}" for line in tables.assumptions(found.case)]
    return ["Inputs and assumptions", *lines] if lines else []


def _heading(found: Assessment) -> list[str]:
    steps = (
        "" if found.case.study.follows_curves else f"{counted(found.iterations, 'iteration')} and "
    )
    return [
        f"{found.case.name}: {found.status.replace('_', ' ')}, after {steps}{found.seconds:.1f} s",
        f"  {tables.settings_text(found.case)}",
        *(f"  {label}" for label in found.labels),
        *(f"  {note}" for note in zones_note(found.case.problem.n_units, found.zone_count)),
    ]


def _capacities(found: Assessment) -> list[str]:
    assert found.capacity_kw is not None and found.energy_kwh is not None
    return [
        *table(tables.capacity_rows(found, UNITS_SHOWN)),
        *(f"  {line}" for line in [answer.spread(found)] if line),
        "",
        f"Hosting capacity: {amount(found.capacity_kw)} kW",
        f"{tables.energy_name(found.case).capitalize()}: {amount(found.energy_kwh)} kWh over the "
        "hours studied",
    ]


def _audit(found: Assessment) -> list[str]:
    audit = audit_figures(found)
    scope = " of the representative hours" if found.case.study.quick else ""
    lines = [f"Audit{scope}: {'passed' if audit['passed'] else 'FAILED'}"]
    lines += table(tables.audit_rows(found))
    return lines + ([f"  {correction_text(found.correction)}"] if found.correction else [])


def out_of_sample_lines(found: Assessment) -> list[str]:
    if (test := found.test) is None:
        return []
    caveat = [f"  {line}" for line in tables.load_caveat(found.case)]
    devices = ["", *table(tables.device_rows(test))] if test.devices else []
    return [
        tables.replay_text(test),
        *table(tables.replay_rows(found.case, test)),
        *caveat,
        *devices,
    ]


def _reliefs(found: Assessment) -> list[str]:
    if isinstance(found, CurveAssessment):
        return ["What limits the answer", f"  {found.limit}"]
    if not found.reliefs:
        return []
    lines = [f"  {relief_text(relief)}" for relief in found.reliefs[:RELIEFS_SHOWN]]
    if len(found.reliefs) > RELIEFS_SHOWN:
        lines.append(f"  and {len(found.reliefs) - RELIEFS_SHOWN} more, in limits.csv")
    return ["What limits the answer", *lines]


def _sensitivities(found: Assessment) -> list[str]:
    if found.sensitivities is None:
        return []
    return [
        "Sensitivities, per unit of each parameter",
        *table(tables.sensitivity_rows(found.sensitivities)),
        *(f"  {line}" for line in planner_slopes(found.sensitivities)),
    ]
