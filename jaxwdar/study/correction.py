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
from jaxwdar.solver.binding import operating_points
from jaxwdar.solver.solution import Progress
from jaxwdar.study import model_error
from jaxwdar.study.assessment import Correction
from jaxwdar.study.case import Case
from jaxwdar.study.rounds import Round, RoundFile
from jaxwdar.study.wording import percent

# The corrected model agrees with the AC flow within these: p.u., and a share of the rating.
AGREEMENT = np.array([5e-4, 0.01])
# The cuts with the smallest multipliers, which together carry this share of them all, only touch
# their limits. Caution there costs no capacity, so it is reported and not chased.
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
    mismatch: np.ndarray  # of the problem that was solved, like `AGREEMENT`
    caution: np.ndarray  # the same on the safe side, with the faint cuts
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
    this = stored.read() or _first_round(case.problem, params)
    remembered, best, previous, stalled = None, np.inf, np.inf, 0
    while True:
        last = this.number == MOST_ROUNDS
        tolerance = options.tolerance if last else max(this.tolerance, options.tolerance)
        problem = case.problem.replace(**{name: getattr(this, name) for name in OFFSETS})
        case = case.replace(problem=problem)
        warm = solved(problem, warm, tolerance=tolerance, continued=remembered is not None)
        iterations = this.iterations + int(warm.iterations)
        if warm.status != "solved":
            return Solved(case, warm, iterations)
        found = _compare(case, params, warm, remembered)
        remembered = found.remembered
        first = found.mismatch if this.number == 1 else this.first_mismatch
        _log.info(
            "AC round %d: %.1f kW; the model is off by %.1e p.u. and %s of rating",
            *(this.number, warm.total_capacity, found.mismatch[0], percent(found.mismatch[1])),
        )
        excess = float((found.mismatch / AGREEMENT).max())
        settled = excess <= 1 and found.converged and tolerance == options.tolerance
        if tolerance == options.tolerance:
            stalled = 0 if excess < PROGRESS * best else stalled + 1
            best = min(best, excess)
        if settled or last or stalled == STALLED_ROUNDS:
            figures = (*found.mismatch.tolist(), *first.tolist(), *found.caution.tolist())
            report = Correction(settled, this.number, found.binding, *figures)
            return Solved(case, warm, iterations, report)
        tolerance = min(excess / SHRINK, tolerance) if excess > SHRINK else 0.0
        # A round that made no progress has overshot, and half a step damps that.
        step, previous = 0.5 if excess > PROGRESS * previous else 1.0, excess
        old, new = ([getattr(each, name) for name in OFFSETS] for each in (problem, found.problem))
        offsets = jax.tree.map(partial(_between, step), old, new)
        this = Round(this.number + 1, tolerance, iterations, first, *offsets)
        stored.write(this)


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
    # A row that the model took to be slack may be broken in AC, and binds nowhere to show it.
    before, after = (model_error.offsets_at(each, spanning) for each in (problem, better))
    gap = np.minimum(measured.linear[rest] + after, after - before).max(axis=0, initial=0)
    np.maximum.at(gap, binding.row, understated)
    np.maximum.at(gap, binding.row[firm], -understated[firm])
    caution = np.zeros_like(gap)
    np.maximum.at(caution, binding.row, -understated)
    mismatch, caution = (_by_kind(problem, params, rows) for rows in (gap, caution))
    converged = bool(measured.converged[:count].all())
    return _Comparison(better, mismatch, caution, count, converged, remembered)


def _by_kind(problem: Problem, params: Params, gap: np.ndarray) -> np.ndarray:
    """The largest of the rows' mismatches, like `AGREEMENT`."""
    from jaxwdar.grid import RATING_SCALE

    upper, lower, further = np.split(gap, [problem.n_voltages, 2 * problem.n_voltages])
    # A change of 2 v in the squared voltage is one of 1 p.u.
    voltage = max(upper.max() / (2 * params.v_max), lower.max() / (2 * (params.v_min or 1)))
    return np.array([voltage, further.max(initial=0) / RATING_SCALE])
