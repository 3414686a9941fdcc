"""What goes into a results folder."""

import dataclasses
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxwdar import __version__
from jaxwdar.model.audit import LIMITS
from jaxwdar.model.policy import Policy
from jaxwdar.model.problem import Problem
from jaxwdar.model.problem_file import write_arrays
from jaxwdar.results.curves import write_curves
from jaxwdar.results.export import POLICY_ARRAYS, POLICY_VERSION, hour_script, write_policy_table
from jaxwdar.study.assessment import Assessment, OutOfSample, Replay, labels_of
from jaxwdar.study.case import Case, problem_size
from jaxwdar.study.settings import MODEL_KEYS, as_list, is_path
from jaxwdar.study.study_file import study_text
from jaxwdar.study.volt_var.assessment import CurveAssessment
from jaxwdar.study.volt_var.curves import CurveFollowers
from jaxwdar.study.wording import planner_slopes, zones_note
from jaxwdar.study.writing import write_csv, write_json

if TYPE_CHECKING:
    from jaxwdar.study.map.case import MapCase

FORMAT_VERSION = 1


def write_results(assessment: Assessment, draft: Path, final: Path) -> None:
    """Write the files in `draft`, a folder that is about to become `final`."""
    write_json(draft / "summary.json", summary(assessment))
    write_study(assessment.case, draft, final)
    write_policy(assessment, draft)
    if assessment.solution is not None and assessment.has_policy:
        _write_reliefs(draft / "limits.csv", assessment)


def write_policy(assessment: Assessment, draft: Path) -> None:
    """Write the problem that was solved, the capacities, and the policy if there is one."""
    case, solution = assessment.case, assessment.solution
    if case.site is not None or case.study.quick:
        case.problem.save(draft / "problem.npz")
    _write_capacities(draft / "capacities.csv", assessment)
    if isinstance(assessment, CurveAssessment) and assessment.units is not None:
        write_curves(draft, assessment.units, assessment.status)
        _write_highest_voltage(draft, assessment, assessment.units)
    if solution is None or not assessment.has_policy:
        return
    arrays = {name: getattr(solution.policy, name) for name in POLICY_ARRAYS}
    marks: dict[str, Any] = {"format_version": POLICY_VERSION, "status": assessment.status}
    marks |= {} if case.hours is None else {"hours": case.hours}
    write_arrays(draft / "policy.npz", arrays | marks)
    write_policy_table(draft / "policy.csv", case, solution.policy)
    _write_highest_voltage(draft, assessment, solution.policy)


def _write_highest_voltage(
    draft: Path, assessment: Assessment, policy: Policy | CurveFollowers
) -> None:
    if assessment.test is not None and assessment.test.ac is not None:
        highest = np.nan_to_num(assessment.test.ac.v_max)
        year, hour = np.unravel_index(highest.argmax(), highest.shape)
        script = hour_script(assessment.case, policy, int(hour), assessment.test.years[year])
        (draft / "highest_voltage.dss").write_text(script, encoding="utf-8")


def write_study(case: "Case | MapCase", draft: Path, final: Path) -> None:
    """Write the resolved study, and any input that was no file."""
    study = case.study
    files: dict[str, Any] = {}
    if isinstance(study.source, Problem):
        files["source"] = final / "source.npz"
        study.source.save(draft / "source.npz")
    elif not is_path(study.source):
        import pandapower

        files["source"] = final / "source.json"
        pandapower.to_json(study.source, str(draft / "source.json"))
    for key in ("pv", "load"):
        files[key] = [
            item if is_path(item) else final / _write_frame(draft / f"{key}-{index}.csv", item)
            for index, item in enumerate(as_list(getattr(study, key)), 1)
        ]
    text = study_text(study.replace(**files), final)
    (draft / "study.toml").write_text(text, encoding="utf-8")


def repeat_command(final: Path, verb: str, flags: Sequence[str] = ()) -> str:
    """The command that repeats a run, from the folder that holds its results folder."""
    folder = final.name if not final.name.startswith("-") else f"./{final.name}"
    return shlex.join(["jaxwdar", verb, f"{folder}/study.toml", *flags, "--out", f"{folder}-again"])


def flags_of(settings: Mapping[str, Any]) -> list[str]:
    """The command-line words that give these settings."""
    words = []
    for key, value in settings.items():
        flag = f"--{'no-' * (value is False)}{key.replace('_', '-')}"
        words += [flag] if isinstance(value, bool) else [flag, str(value)]
    return words


def summary(assessment: Assessment) -> dict[str, Any]:
    """The contents of `summary.json`."""
    case = assessment.case
    document = {
        **summary_head(case, assessment.status),
        "message": assessment.message,
        "capacity_kw": assessment.capacity_kw,
        "energy_kwh": assessment.energy_kwh,
        "energy_bound_kwh": assessment.solution and assessment.solution.energy_bound,
        "iterations": assessment.iterations,
        "seconds": assessment.seconds,
        "audit": audit_figures(assessment),
        "out_of_sample": assessment.test and replay_figures(assessment.test),
        "ac_correction": assessment.correction and dataclasses.asdict(assessment.correction),
        "binding_limits": [
            dataclasses.asdict(relief) | {"hours": len(relief.hours)}
            for relief in assessment.reliefs
        ],
        "zones": assessment.zone_count,
        "limiting_units": assessment.limiting_units,
        "remedy": assessment.remedy,
        "warnings": assessment.warnings,
        "notes": [*zones_note(case.problem.n_units, assessment.zone_count), *case.notes],
    }
    if isinstance(assessment, CurveAssessment):
        document["limit"] = assessment.limit
    if assessment.sensitivities is not None:
        document["sensitivities"] = assessment.sensitivities
        document["sensitivities_in_words"] = planner_slopes(assessment.sensitivities)
    return document


def summary_head(case: Case, status: str) -> dict[str, Any]:
    """What the `summary.json` of every command begins with."""
    chosen = (*MODEL_KEYS, "zones", "tolerance")
    return {
        "format_version": FORMAT_VERSION,
        "jaxwdar_version": __version__,
        "source": case.name,
        "status": status,
        "synthetic": case.synthetic,
        "labels": labels_of(case),
        "params": {name: getattr(case.study, name) for name in chosen},
        "size": problem_size(case.problem),
        "load_caveat": case.load_caveat,
    }


def audit_figures(assessment: Assessment) -> dict[str, Any]:
    """Each figure of the audit and its limit, at the study's tolerance."""
    if isinstance(assessment, CurveAssessment) and assessment.has_policy:
        figures = assessment.audit
    elif assessment.solution is not None and assessment.has_policy:
        figures = {name: float(getattr(assessment.solution.audit, name)) for name in LIMITS}
    else:
        return {"passed": False}
    limits = {name: LIMITS[name] * assessment.case.study.tolerance for name in figures}
    passed = all(figures[name] <= limits[name] for name in figures)
    return {"passed": passed, **figures, "limits": limits}


def replay_figures(test: OutOfSample) -> dict[str, Any]:
    def figures(replay: Replay) -> dict[str, Any]:
        return {
            "violation_share": replay.violation_share,
            **{kind: dataclasses.asdict(breach) for kind, breach in replay.breaches.items()},
            **replay.extremes,
            "unconverged_hours": replay.unconverged,
        }

    return {
        "years": test.years,
        "energy_kwh": test.energy_kwh.mean(),
        "energy_kwh_by_year": test.energy_kwh,
        "curtailed_share": test.curtailed_share,
        "worst_curtailed_share": test.worst_curtailed_share,
        "linear": test.linear and figures(test.linear),
        "ac": test.ac and figures(test.ac),
        "devices": [dataclasses.asdict(device) for device in test.devices],
    }


def _write_capacities(path: Path, assessment: Assessment) -> None:
    case, sizes, count = assessment.case, assessment.capacities, assessment.case.problem.n_units
    places = [unit.connection for unit in case.site.network.units] if case.site else [""] * count
    columns = {
        "unit": case.unit_names,
        "capacity_kw": [sizes.get(name) for name in case.unit_names],
        "min_kw": case.problem.g_min,
        "max_kw": case.problem.g_max,
        "connection": places,
        "status": [assessment.status] * count,
        "data": ["synthetic" if case.synthetic else "supplied"] * count,
    }
    if zones := assessment.unit_zones:
        columns["zone"] = list(zones.values())
    write_csv(path, list(columns), zip(*columns.values(), strict=True))


def _write_reliefs(path: Path, assessment: Assessment) -> None:
    names = ["kind", "place", "action", "step", "unit", "capacity_kw", "energy_kwh"]
    labels = assessment.case.hour_labels
    rows = [
        [getattr(relief, name) for name in names]
        + [relief.default_rating, len(relief.hours), "; ".join(labels[h] for h in relief.hours)]
        for relief in assessment.reliefs
    ]
    write_csv(path, [*names, "default_rating", "hour_count", "hours"], rows)


def _write_frame(path: Path, data: Any) -> str:
    """A pandas object as a file that reads back the same; returns the file's name."""
    frame = data.to_frame(data.name or "value") if data.ndim == 1 else data
    if hasattr(frame.index, "tz"):
        frame = frame.rename_axis("time").reset_index()
    rows = (
        [cell.isoformat() if hasattr(cell, "isoformat") else cell for cell in row]
        for row in frame.itertuples(index=False)
    )
    write_csv(path, [str(name) for name in frame.columns], rows)
    return path.name
