"""The AC correction: solve, measure the linear model's error where it binds, and solve again."""

import dataclasses
import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxwdar import Options, Params, Solution, solve
from jaxwdar.model.problem import Problem
from jaxwdar.solver.binding import eased, operating_points
from jaxwdar.solver.solution import Progress
from jaxwdar.study.ac import model_error
from jaxwdar.study.ac.resuming import Round, RoundFile
from jaxwdar.study.assessment import Correction
from jaxwdar.study.case import Case
from jaxwdar.study.limits.existing import mendable, needs_no_pv
from jaxwdar.study.limits.failures import fragility_warnings
from jaxwdar.study.wording import percent

# The corrected model agrees with the AC flow within these: p.u., and a share of the rating.
AGREEMENT = np.array([5e-4, 0.01])
# The cuts with the smallest multipliers, which together carry this share of them all, only touch
# their limits. The policy there drifts from one solve to the next, so caution at them is taken
# out after the last solve, and is no reason for another.
FAINT = 1e-3
MOST_ROUNDS = 12
# It gives up after this many rounds in a row at the full tolerance that do not bring the mismatch
# below this share of its best.
STALLED_ROUNDS = 3
PROGRESS = 0.9
# A solve need be no more exact than the model that it solves. The first is this loose; each later
# one expects the mismatch to shrink by the second figure, and is as loose as what will be left.
FIRST_TOLERANCE = 20.0
SHRINK = 4.0
OFFSETS = ("row_offset", "row_sun", "row_bend")

_log = logging.getLogger("jaxwdar")


class Solved(NamedTuple):
    case: Case  # with the problem that `solution` solves
    solution: Solution
    iterations: int  # over all rounds
    correction: Correction | None = None


class _Comparison(NamedTuple):
    problem: Problem  # corrected afresh
    # Mismatches, like `AGREEMENT`, of the problem that was solved:
    felt: np.ndarray  # without the caution at faint cuts
    mismatch: np.ndarray  # at every cut
    eased: np.ndarray  # at every cut, once its rows are lowered by `room`
    room: np.ndarray  # T × K
    binding: int  # how many points bind
    converged: bool
    remembered: model_error.Points  # those, and the last points of rows that bound earlier


def solve_case(
    case: Case,
    params: Params,
    options: Options,
    *,
    warm: Solution | None = None,
    progress: Callable[[Progress], None] | None = None,
    checkpoint: Path | None = None,
) -> Solved:
    """Solve a case, with the AC correction if its study asks for it.

    The checkpoint outlives the solve, as what follows can take minutes; see `rounds.forget`.
    """

    def solved(problem: Problem, warm: Solution | None, **changes: Any) -> Solution:
        return solve(
            problem,
            params,
            dataclasses.replace(options, **changes),
            warm=warm,
            progress=progress,
            checkpoint=checkpoint,
            keep_checkpoint=True,
        )

    if not case.study.ac_correction:
        solution = solved(case.problem, warm)
        return Solved(case, solution, int(solution.iterations))

    stored = RoundFile(checkpoint, case.problem, params, options.tolerance)
    solvable = _first_round(case.problem, params)
    this, last = stored.read() or solvable, False
    remembered, best, previous, stalled = None, np.inf, np.inf, 0
    while True:
        last |= this.number == MOST_ROUNDS
        tolerance = options.tolerance if last else max(this.tolerance, options.tolerance)
        problem = case.problem.replace(**{name: getattr(this, name) for name in OFFSETS})
        case = case.replace(problem=problem)
        solution = solved(problem, warm, tolerance=tolerance, continued=remembered is not None)
        iterations = this.iterations + int(solution.iterations)
        if solution.status == "infeasible" and needs_no_pv(case) and this is not solvable:
            # The fault is the correction's, so the last model that had a solution stands.
            this = solvable = solvable._replace(
                number=this.number + 1, iterations=iterations, first_mismatch=this.first_mismatch
            )
            last = True
            stored.write(this)
            continue
        if solution.status != "solved":
            return Solved(case, solution, iterations)
        warm, solvable = solution, this
        found = _compare(case, params, warm, remembered)
        remembered = found.remembered
        first = found.mismatch if this.number == 1 else this.first_mismatch
        _log.info(
            "AC round %d: %.1f kW; the model is off by %.1e p.u. and %s of rating",
            *(this.number, warm.total_capacity, found.mismatch[0], percent(found.mismatch[1])),
        )
        if this.number == 1:
            # The solves to come may take hours, so this cannot wait for the results.
            for warning in fragility_warnings(case, params, warm):
                _log.info("%s", warning)
        excess, mismatch = float((found.felt / AGREEMENT).max()), found.mismatch
        if tolerance == options.tolerance:
            case, warm, mismatch = _without_caution(case, params, warm, found)
            stalled = 0 if excess < PROGRESS * best else stalled + 1
            best = min(best, excess)
        agreed = bool((mismatch <= AGREEMENT).all()) and found.converged
        settled = agreed and tolerance == options.tolerance
        if settled or last or stalled == STALLED_ROUNDS:
            figures = (*mismatch.tolist(), *first.tolist())
            report = Correction(settled, this.number, found.binding, *figures)
            return Solved(case, warm, iterations, report)
        tolerance = min(excess / SHRINK, tolerance) if excess > SHRINK else 0.0
        # A round that made no progress has overshot, and half a step damps that.
        step, previous = 0.5 if excess > PROGRESS * previous else 1.0, excess
        better = mendable(case.replace(problem=found.problem), params, np.asarray(warm.capacity))
        old, new = ([getattr(each, name) for name in OFFSETS] for each in (problem, better))
        offsets = jax.tree.map(partial(_between, step), old, new)
        this = Round(this.number + 1, tolerance, iterations, first, *offsets)
        stored.write(this)


def _without_caution(
    case: Case, params: Params, solution: Solution, found: _Comparison
) -> tuple[Case, Solution, np.ndarray]:
    """The model that agrees at every cut, if the policy solves that one too; and the mismatch."""
    if found.room.any() and (found.eased <= AGREEMENT).all():
        lower = case.problem.replace(row_offset=case.problem.row_offset - found.room)
        if (still := eased(lower, params, solution, found.room)) is not None:
            _log.info("The model was too cautious where that costs nothing, and now agrees")
            return case.replace(problem=lower), still, found.eased
    return case, solution, found.mismatch


def _between(step: float, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    return old + step * (new - old)


def _first_round(problem: Problem, params: Params) -> Round:
    """Zeros stand in for the offsets, so that every round is the same compiled program."""
    zeros = np.zeros((problem.n_hours, problem.n_rows))
    parts = (getattr(problem, name) for name in OFFSETS[: 3 if params.norm == "l1" else 2])
    offsets = (zeros if part is None else part for part in parts)
    return Round(1, FIRST_TOLERANCE, 0, np.zeros_like(AGREEMENT), *offsets)


def _compare(
    case: Case, params: Params, solution: Solution, earlier: model_error.Points | None
) -> _Comparison:
    problem = case.problem
    cuts = operating_points(problem, params, solution)
    binding = model_error.Points(cuts.hour, cuts.row, cuts.eta, cuts.load)
    order = np.argsort(cuts.price)
    firm = order[np.cumsum(cuts.price[order]) > FAINT * cuts.price.sum()]
    # A row that lost its own correction as soon as it was slack would bind again, for ever.
    remembered = binding
    if earlier is not None:
        remembered = binding.joined(earlier.apart_from(binding, problem.n_rows))
    spanning = model_error.spanning_points(problem, params)
    points = remembered.joined(spanning)
    measured = model_error.measure(case, params, solution.policy, points)
    better = model_error.corrected(problem, points, measured.error, firm)

    count, rest = len(binding.hour), slice(len(remembered.hour), None)
    understated = measured.error[np.arange(count), binding.row]
    understated = understated - model_error.offsets_at(problem, binding, own_row=True)
    scale, kind = _row_scales(problem, params)
    room = model_error.room_to_centre(problem, binding, understated, AGREEMENT[kind] * scale)
    before, after = (model_error.offsets_at(each, spanning) for each in (problem, better))
    # A row that the model took to be slack may be broken in AC, and binds nowhere to show it.
    broken, rise = measured.linear[rest] + after, after - before
    hidden, hidden_if_lowered = (
        np.minimum(broken, change).max(axis=0, initial=0)
        for change in (rise, rise + room[spanning.hour])
    )

    def mismatch(
        slack: np.ndarray, missed: np.ndarray, two_sided: np.ndarray | slice
    ) -> np.ndarray:
        gap = slack.copy()
        np.maximum.at(gap, binding.row, missed)
        np.maximum.at(gap, binding.row[two_sided], -missed[two_sided])
        return np.array([(gap / scale)[kind == each].max(initial=0) for each in (0, 1)])

    felt, solved = (mismatch(hidden, understated, which) for which in (firm, slice(None)))
    lowered = mismatch(
        hidden_if_lowered, understated + room[binding.hour, binding.row], slice(None)
    )
    converged = bool(measured.converged[:count].all())
    return _Comparison(better, felt, solved, lowered, room, count, converged, remembered)


def _row_scales(problem: Problem, params: Params) -> tuple[np.ndarray, np.ndarray]:
    """Each row's change for 1 p.u. or a whole rating, and which of `AGREEMENT` applies to it."""
    from jaxwdar.grid import RATING_SCALE

    counts = [problem.n_voltages] * 2 + [problem.n_rows - 2 * problem.n_voltages]
    # A change of 2 v in the squared voltage is one of 1 p.u.
    scales = [2 * params.v_max, 2 * (params.v_min or 1), RATING_SCALE]
    return np.repeat(scales, counts), np.repeat([0, 0, 1], counts)
