"""A tuning as files, in plain words, as a table and as the command that repeats it."""

import dataclasses
from pathlib import Path

from jaxwdar.results.files import (
    audit_figures,
    replay_figures,
    summary_head,
    write_policy,
    write_study,
)
from jaxwdar.results.sweep import point_cells
from jaxwdar.results.tables import Rows
from jaxwdar.study.search.goal import Goal, figures_text
from jaxwdar.study.search.points import Point, values_text, walk_notes, write_points
from jaxwdar.study.search.tune import CAPACITY_WINDOW, Tuning, meets, outcome_text
from jaxwdar.study.wording import amount, counted
from jaxwdar.study.writing import write_json

# Each target's heading, and the factor and format of its figures.
TARGET_COLUMNS = {
    "max_violations": ("hours violated, %", 100, ".2f"),
    "max_depth": ("worst violation, p.u.", 1, ".4f"),
    "max_overload": ("worst overload, %", 1, ".1f"),
}


def write_tuning(found: Tuning, draft: Path, final: Path) -> None:
    """Write the files in `draft`, a folder that is about to become `final`."""
    records = [
        {"step": index + 1, "meets_target": meets(found.goal, point), **point.record("validation")}
        for index, point in enumerate(found.history)
    ]
    chosen = found.chosen if found.met else None
    document = summary_head(chosen.case if chosen else found.case, found.status) | {
        "command": "tune",
        "message": " ".join(verdict(found)),
        "goal": dataclasses.asdict(found.goal) | {"bounds": found.space.bounds},
        "target_met": found.met,
        "values": found.values,
        "at_bounds": found.at_bounds,
        "best_step": None if found.best is None else found.best + 1,
        "capacity_kw": chosen and chosen.capacity_kw,
        "energy_kwh": chosen and chosen.energy_kwh,
        "audit": chosen and audit_figures(chosen),
        "out_of_sample": chosen and chosen.test and replay_figures(chosen.test),
        "history": records,
        "gradients": found.gradients,
        "iterations": sum(point.iterations for point in found.history),
        "seconds": found.seconds,
        "warnings": found.warnings,
        "notes": [*found.notes, *walk_notes(found.case, found.history), *found.case.notes],
    }
    write_json(draft / "summary.json", document)
    write_study(found.case, draft, final)
    write_points(draft / "history.csv", found.case, records)
    if chosen is not None:
        write_policy(chosen, draft)


def tune_flags(found: Tuning) -> list[str]:
    flags = ["--vary", ",".join(found.goal.vary)]
    for spec in dataclasses.fields(Goal):
        value = getattr(found.goal, spec.name)
        if spec.name not in ("vary", "bounds") and value != spec.default:
            flags += [f"--{spec.name.replace('_', '-')}", str(value)]
    for name, (low, high) in found.goal.bounds.items():
        flags += ["--bounds", f"{name}={low}:{high}"]
    return flags


def verdict(found: Tuning) -> list[str]:
    """Whether the target is met, then by what, then what qualifies that."""
    goal, names = found.goal, found.space.names
    if found.best is None:
        last = found.history[-1]
        return [
            f"The target is not met: none of {counted(len(found.history), 'point')} was solved.",
            f"At {values_text(last, names)}: {last.message}",
        ]
    point = found.history[found.best]
    seen = " in the validation years" if goal.targets else ""
    outcome = f"{values_text(point, names)}, which gives {outcome_text(goal, point)}{seen}"
    if not found.met:
        return [*_missed(found), f"The nearest is {outcome}."]
    lines = [f"The target is met{' at a bound' if found.at_bounds else ''}: {goal}."]
    lines.append(f"Choose {outcome}.")
    lines += [
        f"{name} is at its {side} bound, so the bound sets it, and not the target (--bounds)."
        for name, side in found.at_bounds.items()
    ]
    assert found.chosen is not None and point.capacity_kw is not None
    beyond = goal.capacity_kw and point.capacity_kw > goal.capacity_kw * (1 + CAPACITY_WINDOW)
    if beyond and found.at_rest and not found.at_bounds:
        lines.append(
            f"The capacity jumps there: no value gives just {amount(goal.capacity_kw or 0)} kW."
        )
    if not found.at_rest:
        lines.append(
            "The search ended before it came to rest, so a better value may exist (--steps)."
        )
    if goal.targets and (test := Point.of(found.chosen).judged) is not None:
        lines.append(
            f"The test years, which tuning never saw, have {figures_text(goal.measured(test))}."
        )
    return lines


def _missed(found: Tuning) -> list[str]:
    goal = found.goal
    if found.status == "not_converged":
        return [f"The target is not met, and some solves did not converge: {goal}."]
    corner = found.space.corner(bold=not goal.targets)
    if not any(
        point.status == "solved" and all(point.value(name) == x for name, x in corner.items())
        for point in found.history
    ):
        return [
            f"The target is not met in {counted(len(found.history), 'step')} (--steps): {goal}."
        ]
    return [
        f"The target cannot be met within the bounds: {goal}.",
        f"Even the {'most cautious' if goal.targets else 'boldest'} values miss it. Relax the "
        "target, widen --bounds, or choose other parameters with --vary.",
    ]


def history_rows(found: Tuning) -> Rows:
    goal, names = found.goal, found.space.names
    heading = ["step", *names, "status", "capacity, kW", "energy, kWh"]
    heading += [TARGET_COLUMNS[name][0] for name in goal.targets]
    rows = []
    for index, point in enumerate(found.history):
        row = [str(index + 1), *point_cells(point, names)]
        for name, value in (goal.measured(point.judged) if point.judged else {}).items():
            _, factor, form = TARGET_COLUMNS[name]
            row.append(format(factor * value, form))
        mark = "chosen" if index == found.best else "met"
        rows.append(
            [*row, *["-"] * (len(heading) - len(row)), mark if meets(goal, point) else "missed"]
        )
    return [[*heading, "target"], *rows]
