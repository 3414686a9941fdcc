"""Limits that are broken before any PV: naming them, and the allowance that lets them stand."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxwdar.model import validation
from jaxwdar.model.audit import ACCURACY, LIMITS, network_risk
from jaxwdar.model.box import Box, as_planned
from jaxwdar.model.limits import by_the_sun, limit_rows
from jaxwdar.model.params import Params
from jaxwdar.model.policy import Policy
from jaxwdar.model.problem import Problem
from jaxwdar.study.case import BLOCK_ELEMENTS, Case
from jaxwdar.study.limits.rows import UNITS, beyond_limit
from jaxwdar.study.wording import amount, counted, hours_text
from jaxwdar.text import listed

HEADINGS = {
    "v_max": "Above the upper voltage limit",
    "v_min": "Below the lower voltage limit",
    "thermal": "Overloaded",
    "unbalance": "Above the unbalance limit",
    "export": "Above the export limit",
}
PLACES_SHOWN = 6
NEARLY_ALL = 0.9  # of the hours; the mean of the samples keeps a little of their noise
MENDING = 0.5  # the share of the units' whole rating that a correction may claim for one row


def with_allowance(case: Case, params: Params) -> Case:
    """Under "no-worse", relax each row, hour by hour, to the worst that it is without PV.

    The worst is taken over the hour's box of loads, so that no PV at all is feasible for every
    approach. A correction that the problem already holds is kept.
    """
    if case.study.existing_violations != "no-worse":
        return case
    problem, allowance = case.problem, worst_as_controlled(case, params, above=0)
    np.maximum(allowance, 0, out=allowance)
    if case.allowance is None and not allowance.any():
        return case.replace(allowance=allowance)
    offset = -allowance if case.allowance is None else case.allowance - allowance
    if (held := problem.row_offset) is not None:
        offset = held + (offset[:, None] if held.ndim == 3 else offset)
    return case.replace(problem=problem.replace(row_offset=offset), allowance=allowance)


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
    highest = MENDING * np.hypot(rows.p, rows.q) @ capacity
    highest = np.subtract(highest, worst_without_pv(problem, params), dtype=np.float32)
    for hours in case.hour_blocks(3 * problem.n_rows):
        part = problem.take_hours(hours)
        suns = np.stack([sun.low, sun.centre, sun.high], dtype=np.float32)[:, hours, None]
        highest[hours] -= by_the_sun(part.row_sun, part.row_bend, suns)[0].max(axis=0)
    return problem.replace(row_offset=np.minimum(problem.row_offset, highest))


def allowance_warning(case: Case, params: Params) -> list[str]:
    """What "no-worse" has relaxed, if anything."""
    if case.allowance is None:
        return []
    lines = _by_kind(case, params, case.allowance, np.arange(case.problem.n_hours))
    if case.site is not None and (exempt := case.site.limits.exempt):
        places = listed(list(dict.fromkeys(limit.element for limit in exempt)))
        lines.append(
            f"  No candidate's current flows in {places}, so they do not limit PV. The AC test "
            "still monitors them."
        )
    opening = (
        "Where the loads alone can break a limit, it is relaxed to the worst that they reach in "
        "that hour, and violations are counted beyond that."
    )
    return ["\n".join([opening, *lines])] if lines else []


class Existing(NamedTuple):
    """Limits that are broken before any PV."""

    message: str  # where, when and why, and the remedies
    only_default_ratings: bool  # every broken limit is a rating that the feeder does not state


def existing_violations(case: Case, params: Params) -> str:
    """The nodes and hours in which the hourly constraint fails with no PV; empty if none does."""
    found = find_existing(case, params)
    return "" if found is None else found.message


def find_existing(case: Case, params: Params) -> Existing | None:
    """The limits at which the hourly constraint fails with no PV, if there are any."""
    offset = None if case.control_offsets is None else case.control_offsets.no_pv
    problem = as_planned(_bare(case.problem).replace(row_offset=offset), params)
    case, limit = case.replace(problem=problem), LIMITS["network"]
    in_box = worst_as_controlled(case, params, above=0)
    hours = np.flatnonzero(in_box.max(axis=1) > limit)
    if not len(hours):
        return None
    no_pv = Policy(np.zeros(1), *[np.zeros((len(hours), 1))] * 6)
    risk = network_risk(problem.take_hours(hours), params, no_pv, ACCURACY * limit)
    hours = hours[np.asarray(risk) > limit]
    if not len(hours):
        return None
    # Quote what the samples reach; only where none breaks a limit is it the adversary's doing.
    there = problem.take_hours(hours)
    values = in_box[hours]
    rows = np.flatnonzero(values.max(axis=0) > 0)
    constant, by_load = (part[..., rows] for part in rows_without_pv(there, params))
    constant = constant if offset is None else constant + offset[np.ix_(hours, rows)]

    def reached(load: np.ndarray) -> np.ndarray:
        return constant + functools.reduce(np.maximum, (year @ by_load for year in load))

    sampled = reached(there.load)
    if offset is not None and not (sampled > limit).any():
        # Those are the AC flow's values; how controls would meet the adversary is a guess.
        return None
    if (sampled > 0).any():
        values[:, rows] = sampled
    peak = values.max(axis=0)
    opening = (
        f"{case.name} breaks its limits before any PV is added, in {len(hours):,} of "
        f"{counted(problem.n_hours, 'hour')}."
    )

    def mended_by(load: np.ndarray, share: float = 1.0) -> np.ndarray:
        # The sides of one rating share a name, and all of them must hold.
        names = np.array([case.row_name(row) for row in rows.tolist()])
        still = names[np.quantile(reached(load), share, axis=0) > 0]
        return rows[(sampled.max(axis=0) > 0) & ~np.isin(names, still)]

    broken = np.flatnonzero(peak > 0)
    lines = [
        opening,
        *_by_kind(case, params, values, hours),
        *_causes(case, there.load, broken, mended_by),
        "Remedies:",
        *_remedies(case, params, broken),
    ]
    return Existing("\n".join(lines), len(_default_rated(case, broken)) == len(broken))


def _bare(problem: Problem) -> Problem:
    """The problem with no offsets, and with one unit, since none is to be built."""
    columns = {
        name: array[..., :1]
        for name, array in problem.arrays().items()
        if validation.SHAPES[name][-1] == "units"
    }
    return problem.replace(row_offset=None, row_sun=None, row_bend=None, **columns)


def rows_without_pv(problem: Problem, params: Params) -> tuple[np.ndarray, np.ndarray]:
    """The rows' constants (K), and their slopes in the loads (L × K)."""
    rows = limit_rows(_bare(problem), params)
    return np.asarray(rows.constant), np.asarray(rows.load).T


def worst_as_controlled(case: Case, params: Params, above: float) -> np.ndarray:
    """`worst_without_pv`, with what the feeder's controls add."""
    if case.control_offsets is None:
        return worst_without_pv(case.problem, params, above)
    offset = case.control_offsets.no_pv
    return offset + worst_without_pv(case.problem, params, above - offset.max(axis=0))


def worst_without_pv(
    problem: Problem, params: Params, above: np.ndarray | float = -np.inf
) -> np.ndarray:
    """Each row's largest value (T × K) over the hour's box of loads, with no PV.

    A row that stays below `above` all year is spared the work, and holds a bound for the year.
    """
    constant, by_load = rows_without_pv(problem, params)
    low, high = np.min(problem.load, axis=0), np.max(problem.load, axis=0)

    def peak(low: np.ndarray, high: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        return ((high + low) @ slopes + (high - low) @ np.abs(slopes)) / 2

    bound = constant + peak(low.min(axis=0), high.max(axis=0), by_load)
    worst = np.tile(bound.astype(np.float32), (problem.n_hours, 1))
    rows = np.flatnonzero(bound > above)
    for some in np.array_split(rows, 1 + len(rows) * problem.n_hours // BLOCK_ELEMENTS):
        worst[:, some] = constant[some] + peak(low, high, by_load[:, some])
    return worst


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
        depth = float(beyond_limit(case, params, rows, peak[rows])[0])
        figure = f"{depth:.4f}" if UNITS[kind] == "p.u." else amount(depth)
        lines.append(
            f"  {heading}, by up to {figure} {UNITS[kind]}: {_places(case, rows)}; in "
            f"{hours_text(case.hour_labels, when.tolist())}."
        )
    return lines


def _places(case: Case, rows: np.ndarray) -> str:
    return listed(list(dict.fromkeys(case.row_places[row] for row in rows)), PLACES_SHOWN)


def _default_rated(case: Case, rows: np.ndarray) -> np.ndarray:
    """Those of the rows whose rating is only the engine's default."""
    assert case.site is not None
    further = [limit.default_rating for limit in case.site.limits.rows]
    return rows[np.array([False] * 2 * case.problem.n_voltages + further)[rows]]


def _causes(
    case: Case, load: np.ndarray, broken: np.ndarray, mended_by: Callable[..., np.ndarray]
) -> list[str]:
    """What is to blame, other than the demand. `mended_by` gives the rows that other loads mend."""
    assert case.site is not None
    causes, columns = [], case.site.network.feeder.loads
    plants = np.array([column.kind in ("pv", "generator") for column in columns], bool)
    if plants.any() and len(rows := mended_by(load * ~plants)):
        found = [column for column, plant in zip(columns, plants, strict=True) if plant]
        what = "PV" if all(plant.kind == "pv" for plant in found) else "generation"
        causes.append(
            f"The feeder's existing {what} ({listed([plant.name for plant in found])}) is the "
            f"cause at {_places(case, rows)}: without it, the limit holds there."
        )
    if len(rows := _default_rated(case, broken)):
        causes.append(
            f"A default rating is the cause at {_places(case, rows)}: the feeder states none, so "
            "the limit is the engine's guess."
        )
    noisy = any("(load_noise)" in note for note in case.site.description.notes)
    if noisy and len(rows := mended_by(load.mean(axis=0, keepdims=True), NEARLY_ALL)):
        causes.append(
            f"At the mean load the limit nearly always holds at {_places(case, rows)}. The likely "
            f"cause is the {case.study.series.load_noise:.0%} noise that jaxwdar adds to loads "
            "which repeat: --load-noise sets it, and meter readings (--load) replace it."
        )
    return causes


def _remedies(case: Case, params: Params, broken: np.ndarray) -> list[str]:
    assert case.site is not None
    kinds, feeder, remedies = set(case.row_kinds[broken]), case.site.network.feeder, []
    if kinds & {"v_max", "v_min"}:
        if feeder.taps and not case.site.acting:
            remedies.append("let the regulators move from hour to hour: --regulators acting")
        held = "; the regulators will move their taps in reply" if feeder.taps else ""
        remedies += [
            f"another source voltage: --source-pu (now {feeder.source_pu:g}{held})",
            f"other limits: --v-min, --v-max (now {params.v_min:g} to {params.v_max:g} p.u.)",
        ]
    if len(_default_rated(case, broken)):
        remedies.append("leave out the ratings that are only defaults: --no-default-ratings")
    if "thermal" in kinds:
        remedies.append("other ratings in the feeder file, or none: --limits voltage")
    if "unbalance" in kinds:
        remedies.append("a higher unbalance limit: --max-unbalance")
    if "export" in kinds:
        remedies.append("a higher export limit: --export-kw")
    remedies += [
        "only forbid PV to make these worse: --existing-violations no-worse",
        "require that the new inverters mend them: --existing-violations mend",
    ]
    return [f"  - {remedy}" for remedy in remedies]
