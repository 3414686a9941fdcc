"""A sweep as files, as a table and as the command that repeats it."""

from pathlib import Path

from jaxwdar.results.files import summary_head, write_study
from jaxwdar.results.tables import Rows, depth_text, load_caveat
from jaxwdar.study.search.points import Point, values_text, walk_notes, write_points
from jaxwdar.study.search.sweep import Sweep
from jaxwdar.study.wording import amount, counted, percent
from jaxwdar.study.writing import write_json


def write_sweep(found: Sweep, draft: Path, final: Path) -> None:
    """Write the files in `draft`, a folder that is about to become `final`."""
    records = [point.record("test") for point in found.points]
    document = summary_head(found.case, found.status) | {
        "command": "sweep",
        "values": found.values,
        "paired": found.paired,
        "points": records,
        "iterations": sum(point.iterations for point in found.points),
        "seconds": found.seconds,
        "warnings": found.warnings,
        "notes": [*walk_notes(found.case, found.points), *found.case.notes],
    }
    write_json(draft / "summary.json", document)
    write_study(found.case, draft, final)
    write_points(draft / "sweep.csv", found.case, records)


def sweep_flags(found: Sweep) -> list[str]:
    flags = ["--paired"] if found.paired else []
    for name, values in found.values.items():
        flags += [f"--{name.replace('_', '-')}", ",".join(map(str, values))]
    return flags


def sweep_answer(found: Sweep) -> list[str]:
    """The range of the answers, and how many points have none."""
    names, count = tuple(found.values), len(found.points)
    solved = sorted(
        (point for point in found.points if point.status == "solved"),
        key=lambda point: point.capacity_kw or 0,
    )
    ends = [f"{amount(p.capacity_kw or 0)} kW ({values_text(p, names)})" for p in solved]
    lines = [f"The hosting capacity runs from {ends[0]} to {ends[-1]}."] if len(ends) > 1 else []
    lines += [f"One point has an answer: {ends[0]}."] if len(ends) == 1 else []
    for status, words in (("infeasible", "infeasible"), ("not_converged", "not converged")):
        if failed := sum(point.status == status for point in found.points):
            lines.append(f"{words.capitalize()}: {failed} of {counted(count, 'point')}.")
    return lines + load_caveat(found.case)


def sweep_rows(found: Sweep) -> Rows:
    tested = any(point.judged is not None for point in found.points)
    heading = [*found.values, "status", "capacity, kW", "energy, kWh"]
    compared = tested and "approach" in found.values
    heading += ["test energy, kWh", "worst unit's curtailment"] if compared else []
    heading += ["test hours violated", "worst voltage violation"] if tested else []
    rows = []
    for point in found.points:
        row = point_cells(point, tuple(found.values))
        if compared and point.replay is not None:
            energy = float(point.replay.energy_kwh.mean())
            row += [amount(energy), percent(point.replay.worst_curtailed_share)]
        if point.judged is not None:
            voltage = point.judged.breaches["voltage"]
            row += [percent(point.judged.violation_share), depth_text(voltage)]
        rows.append(row + ["-"] * (len(heading) - len(row)))
    return [heading, *rows]


def point_cells(point: Point, names: tuple[str, ...]) -> list[str]:
    """The named values, the status, the capacity and the energy."""
    values = [point.value(name) for name in names]
    return [
        *(value if isinstance(value, str) else f"{value:g}" for value in values),
        point.status.replace("_", " "),
        *("-" if x is None else amount(x) for x in (point.capacity_kw, point.energy_kwh)),
    ]
