"""Limits that are broken before any PV: naming them, and the allowance that lets them stand."""

import numpy as np

from jaxwdar.model.audit import ACCURACY, LIMITS, network_risk
from jaxwdar.model.box import Box, as_planned
from jaxwdar.model.limits import by_the_sun, limit_rows
from jaxwdar.model.params import Params
from jaxwdar.model.policy import Policy
from jaxwdar.model.problem import Problem
from jaxwdar.study.case import Case
from jaxwdar.study.limits.rows import UNITS, beyond_limit
from jaxwdar.study.wording import amount, counted, hours_text
from jaxwdar.text import listed

HEADINGS = {
    "v_max": "Above the upper voltage limit",
    "v_min": "Below the lower voltage limit",
    "thermal": "Overloaded",
    "export": "Above the export limit",
}
PLACES_SHOWN = 6
OUT_OF_THE_WAY = 0.1  # a whole rating
MENDING = 0.5  # the share of the units' whole rating that a correction may claim for one row


def with_allowance(case: Case, params: Params) -> Case:
    """Under "no-worse", relax each row, hour by hour, to the worst that it is without PV.

    The worst is taken over the hour's box of loads, so that no PV at all is feasible for every
    approach. A correction that the problem already holds is kept.
    """
    if case.study.existing_violations != "no-worse":
        return case
    problem, allowance = case.problem, np.maximum(worst_without_pv(case.problem, params), 0)
    if case.allowance is None and not allowance.any():
        return case.replace(allowance=allowance)
    before = 0 if case.allowance is None else relaxation(case)
    change = before - relaxation(case.replace(allowance=allowance))
    offset = np.zeros_like(change) if problem.row_offset is None else problem.row_offset
    offset = offset + (change[:, None] if offset.ndim == 3 else change)
    return case.replace(problem=problem.replace(row_offset=offset), allowance=allowance)


def out_of_reach(case: Case) -> np.ndarray:
    """The rows (K) of overloaded branches that carry no unit's current, under "no-worse"."""
    problem, found = case.problem, np.zeros(case.problem.n_rows, bool)
    if case.allowance is None or problem.dz_dp is None or problem.dz_dq is None:
        return found
    moved = np.hypot(problem.dz_dp, problem.dz_dq) @ problem.g_max
    found[2 * problem.n_voltages :] = moved < LIMITS["network"]
    return found & case.allowance.any(axis=0)


def relaxation(case: Case) -> np.ndarray:
    """What "no-worse" takes off each row (T × K): its allowance, and more if it is out of reach.

    All rows share one maximum. One that rests at its limit whatever the units do would take the
    whole risk from the others, and leave the solver no interior to approach from.
    """
    return case.allowance + OUT_OF_THE_WAY * out_of_reach(case)


def needs_no_pv(case: Case) -> bool:
    """Whether building nothing is always allowed, so that the study cannot be infeasible."""
    return case.allowance is not None and not np.any(case.problem.g_min)


def mendable(case: Case, params: Params, capacity: np.ndarray) -> Problem:
    """Under "no-worse", the corrected problem with no row higher than these units can bring back.

    A correction is fitted to one policy. On a row with no room it may be the doing of distant
    units, which the row's slopes do not know; then no policy at all would meet it.
    """
    problem = case.problem
    if case.allowance is None:
        return problem
    assert problem.row_offset is not None
    rows, sun = limit_rows(problem, params), Box.around(problem.eta)
    reach = MENDING * np.hypot(rows.p, rows.q) @ capacity
    suns = np.stack([sun.low, sun.centre, sun.high])[..., None]
    added = by_the_sun(problem.row_sun, problem.row_bend, suns)[0].max(axis=0)
    highest = reach - worst_without_pv(problem, params) - added
    return problem.replace(row_offset=np.minimum(problem.row_offset, highest))


def allowance_warning(case: Case, params: Params) -> list[str]:
    """What "no-worse" has relaxed, if anything."""
    if case.allowance is None or not case.allowance.any():
        return []
    lines = _by_kind(case, params, case.allowance, np.arange(case.problem.n_hours))
    opening = (
        "Where the loads alone can break a limit, it is relaxed to the worst that they reach in "
        "that hour, and violations are counted beyond that."
    )
    if (rows := np.flatnonzero(out_of_reach(case))).size:
        places = listed(list(dict.fromkeys(case.row_places[row] for row in rows)))
        lines.append(
            f"  No candidate's current flows in {places}, so they do not limit PV. The AC test "
            "still watches them."
        )
    return ["\n".join([opening, *lines])]


def existing_violations(case: Case, params: Params) -> str:
    """The nodes and hours in which the hourly constraint fails with no PV; empty if none does."""
    bare = case.problem.replace(row_offset=None, row_sun=None, row_bend=None)
    problem = as_planned(bare, params)
    in_box = worst_without_pv(problem, params)
    hours = np.flatnonzero(in_box.max(axis=1) > LIMITS["network"])
    if not len(hours):
        return ""
    nothing = np.zeros((len(hours), problem.n_units))
    no_pv, limit = Policy(nothing[0], *[nothing] * 6), LIMITS["network"]
    risk = network_risk(problem.take_hours(hours), params, no_pv, ACCURACY * limit)
    hours = hours[np.asarray(risk) > limit]
    if not len(hours):
        return ""
    # Quote what the samples reach; only where none breaks a limit is it the adversary's doing.
    constant, by_load = _without_pv(problem, params)
    worst = np.full((len(hours), problem.n_rows), -np.inf)
    for year in problem.load:
        worst = np.maximum(worst, constant + year[hours] @ by_load)
    values = worst if (worst > 0).any() else in_box[hours]
    opening = (
        f"{case.name} breaks its limits before any PV is added, in {len(hours):,} of "
        f"{counted(problem.n_hours, 'hour')}."
    )
    lines = _by_kind(case, params, values, hours)
    return "\n".join([opening, *lines, "Remedies:", *_remedies(case, params, values.max(axis=0))])


def _without_pv(problem: Problem, params: Params) -> tuple[np.ndarray, np.ndarray]:
    rows = limit_rows(problem, params)
    return np.asarray(rows.constant), np.asarray(rows.load).T


def worst_without_pv(problem: Problem, params: Params) -> np.ndarray:
    """Each row's largest value (T × K) over the hour's box of loads, with no PV."""
    constant, by_load = _without_pv(problem, params)
    box = Box.around(np.asarray(problem.load))
    return constant + box.centre @ by_load + box.half_width @ np.abs(by_load)


def _by_kind(case: Case, params: Params, values: np.ndarray, hours: np.ndarray) -> list[str]:
    """A line for each kind of limit that is positive in `values` (hours × K), the worst first."""
    lines, peak = [], values.max(axis=0)
    for kind, heading in HEADINGS.items():
        rows = np.flatnonzero((case.row_kinds == kind) & (peak > 0))
        if not len(rows):
            continue
        rows = rows[np.argsort(-peak[rows], kind="stable")]
        by_hour = values[:, rows].max(axis=1)
        when = hours[np.argsort(-by_hour, kind="stable")[: (by_hour > 0).sum()]]
        depth = beyond_limit(case, params, rows, peak[rows])[0]
        places = listed(list(dict.fromkeys(case.row_places[row] for row in rows)), PLACES_SHOWN)
        figure = f"{depth:.4f}" if UNITS[kind] == "p.u." else amount(depth)
        lines.append(
            f"  {heading}, by up to {figure} {UNITS[kind]}: {places}; in "
            f"{hours_text(case.hour_labels, when.tolist())}."
        )
    return lines


def _remedies(case: Case, params: Params, peak: np.ndarray) -> list[str]:
    assert case.site is not None
    broken = set(case.row_kinds[peak > 0])
    feeder, further = case.site.network.feeder, case.site.limits.rows
    remedies = []
    if broken & {"v_max", "v_min"}:
        held = "; the regulators will move their taps in reply" if feeder.taps else ""
        remedies += [
            f"another source voltage: --source-pu (now {feeder.source_pu:g}{held})",
            f"other limits: --v-min, --v-max (now {params.v_min:g} to {params.v_max:g} p.u.)",
        ]
    if "thermal" in broken:
        overloaded = np.flatnonzero(peak[2 * case.problem.n_voltages :] > 0)
        default = any(further[row].default_rating for row in overloaded)
        why = " (it gives none for some of these, so they are the engine's defaults)" * default
        remedies.append(f"other ratings in the feeder file{why}, or none: --limits voltage")
    if "export" in broken:
        remedies.append("a higher export limit: --export-kw")
    remedies += [
        "only forbid PV to make these worse: --existing-violations no-worse",
        "require that the new inverters mend them: --existing-violations mend",
    ]
    return [f"  - {remedy}" for remedy in remedies]
