"""The report of an assessment, a sweep or a tuning: one HTML file that needs no other."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2

from jaxwdar import __version__
from jaxwdar.report import answer, search_charts, solution_charts
from jaxwdar.report.charts import Chart, writable
from jaxwdar.report.feeder_map import feeder_map
from jaxwdar.report.out_of_sample_charts import replay_charts
from jaxwdar.results import tables
from jaxwdar.results.files import audit_figures
from jaxwdar.results.sweep import sweep_answer, sweep_rows
from jaxwdar.results.tuning import history_rows, verdict
from jaxwdar.study import wording
from jaxwdar.study.assessment import Assessment, labels_of
from jaxwdar.study.search.points import values_text, walk_notes
from jaxwdar.study.search.sweep import Sweep
from jaxwdar.study.search.tune import Tuning
from jaxwdar.study.settings import Study, as_list, is_path

RELIEFS_SHOWN = 12
FAILURES_SHOWN = 10

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("jaxwdar.report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.globals.update(tables=tables, wording=wording)


def assessment_page(found: Assessment, command: str) -> str:
    solution, case = found.solution, found.case
    ran = solution is not None and int(solution.iterations) > 0
    return _render(
        "assessment.html",
        found,
        command,
        title=answer.headline(found),
        answer=answer.plain_answer(found),
        place_charts=_place_charts(found),
        test_charts=replay_charts(case, found.test) if found.test else [],
        policy_charts=solution_charts.operation(case, solution)
        if solution and found.has_policy
        else [],
        solver_charts=solution_charts.convergence(solution) if solution and ran else [],
        reliefs=_relief_rows(found),
        audit_passed=audit_figures(found)["passed"],
    )


def sweep_page(found: Sweep, command: str) -> str:
    names = tuple(found.values)
    failed = [point for point in found.points if point.message][:FAILURES_SHOWN]
    return _render(
        "sweep.html",
        found,
        command,
        varied=names,
        notes=walk_notes(found.case, found.points),
        title=f"{found.case.name}: a sweep of {', '.join(names)}",
        answer=sweep_answer(found),
        curves=search_charts.curves(found),
        rows=sweep_rows(found),
        failures=[(values_text(point, names), point.message) for point in failed],
    )


def tuning_page(found: Tuning, command: str) -> str:
    chosen, names = found.chosen if found.met else None, found.space.names
    outcome = "the target is not met"
    if found.met and found.best is not None:
        outcome = f"choose {values_text(found.history[found.best], names)}"
    return _render(
        "tuning.html",
        found,
        command,
        varied=names,
        notes=[*found.notes, *walk_notes(found.case, found.history)],
        title=f"{found.case.name}: {outcome}",
        answer=verdict(found),
        history=search_charts.history(found),
        rows=history_rows(found),
        chosen=chosen,
        place_charts=_place_charts(chosen) if chosen else [],
        test_charts=replay_charts(chosen.case, chosen.test) if chosen and chosen.test else [],
    )


def _render(
    template: str,
    found: Assessment | Sweep | Tuning,
    command: str,
    varied: Sequence[str] = (),
    notes: Sequence[str] = (),
    **parts: Any,
) -> str:
    return framed(
        template,
        found,
        command,
        labels=labels_of(found.case),
        notes=[*notes, *tables.assumptions(found.case)],
        settings=setting_rows(found.case.study, varied, found.case.site is not None),
        **parts,
    )


def framed(template: str, found: Any, command: str, **parts: Any) -> str:
    """A page that extends `page.html`, which needs a title, labels, notes and settings."""
    page = _TEMPLATES.get_template(template)
    return writable(page.render(found=found, command=command, version=__version__, **parts))


def _place_charts(found: Assessment) -> list[Chart]:
    drawn = [feeder_map(found)] if found.case.site is not None else []
    return drawn + ([solution_charts.capacities(found)] if found.has_policy else [])


def _relief_rows(found: Assessment) -> tables.Rows:
    """The most valuable, without the columns in which none has a figure."""
    rows = [["relieving it by", "capacity, kW", "energy, kWh", "hours it binds"]]
    for relief in found.reliefs[:RELIEFS_SHOWN]:
        worth = (relief.capacity_kw, relief.energy_kwh)
        rows.append(
            [
                relief.action + " (a default rating)" * relief.default_rating,
                *("-" if value is None else wording.amount(value, "+") for value in worth),
                f"{len(relief.hours):,}" if relief.hours else "-",
            ]
        )
    columns = [column for column in zip(*rows, strict=True) if set(column[1:]) != {"-"}]
    return [list(row) for row in zip(*columns, strict=True)]


def setting_rows(study: Study, varied: Sequence[str] = (), of_feeder: bool = True) -> tables.Rows:
    """The settings in force. A problem file has none for a feeder or for its sun and load."""
    settings = {"source": study.source, **study.settings(), "out": None}
    rows = [["setting", "value"]]
    for key, value in settings.items():
        if not of_feeder and hasattr(study.series, key):
            continue
        items = as_list(value)
        if key in ("source", "pv", "load"):
            # The page is for sending on, and a file's folder is the sender's own business.
            items = [Path(item).name if is_path(item) else "given in Python" for item in items]
        if items:
            rows.append([key, "varied" if key in varied else ", ".join(map(str, items))])
    return rows
