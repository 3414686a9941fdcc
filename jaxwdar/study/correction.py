"""The AC correction: solve, measure the linear model's error where it binds, and solve again."""

import dataclasses
import logging
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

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
MOST_ROUNDS = 12
# It gives up after this many rounds in a row at the full tolerance that do not bring the mismatch
# below this share of its best.
STALLED_ROUNDS = 3
PROGRESS = 0.9
# A solve need be no more exact than the model that it solves. The first is this loose; each later
# one expects the mismatch to shrink by the second figure, and is as loose as what will be left.
FIRST_TOLERANCE = 20.0
SHRINK = 4.0

_log = logging.getLogger("jaxwdar")


class Solved(NamedTuple):
    case: Case  # with the problem that `solution` solves
    solution: Solution
    iterations: int  # over all rounds
    correction: Correction | None = None


class _Comparison(NamedTuple):
    problem: Problem  # corrected afresh
    mismatch: np.ndarray  # of the problem that was solved, like `AGREEMENT`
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

    def solved(problem: Problem, tolerance: float, warm: Solution | None) -> Solution:
        loosened = dataclasses.replace(options, tolerance=tolerance)
        return solve(
            problem,
            params,
            loosened,
            warm=warm,
            progress=progress,
            checkpoint=checkpoint,
            keep_checkpoint=True,
        )

    if not case.study.ac_correction:
        solution = solved(case.problem, options.tolerance, warm)
        return Solved(case, solution, int(solution.iterations))

    stored = RoundFile(checkpoint, case.problem, params, options.tolerance)
    this = stored.read() or _first_round(case.problem)
    remembered, best, stalled = None, np.inf, 0
    while True:
        last = this.number == MOST_ROUNDS
        tolerance = options.tolerance if last else max(this.tolerance, options.tolerance)
        problem = case.problem.replace(row_offset=this.row_offset, row_sun=this.row_sun)
        case = case.replace(problem=problem)
        warm = solved(problem, tolerance, warm)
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
            figures = (*found.mismatch.tolist(), *first.tolist())
            report = Correction(settled, this.number, found.binding, *figures)
            return Solved(case, warm, iterations, report)
        tolerance = min(excess / SHRINK, tolerance) if excess > SHRINK else 0.0
        offsets = (found.problem.row_offset, found.problem.row_sun)
        this = Round(this.number + 1, tolerance, iterations, first, *offsets)
        stored.write(this)


def _first_round(problem: Problem) -> Round:
    """Zeros stand in for the offsets, so that every round is the same compiled program."""
    zeros = np.zeros((problem.n_hours, problem.n_rows))
    offsets = (zeros if part is None else part for part in (problem.row_offset, problem.row_sun))
    return Round(1, FIRST_TOLERANCE, 0, np.zeros_like(AGREEMENT), *offsets)


def _compare(
    case: Case, params: Params, solution: Solution, earlier: model_error.Points | None
) -> _Comparison:
    from jaxwdar.grid import RATING_SCALE

    problem = case.problem
    cuts = operating_points(problem, params, solution)
    binding = model_error.Points(cuts.hour, cuts.row, cuts.eta, cuts.load)
    # A row that lost its own correction as soon as it was slack would bind again, for ever.
    remembered = binding
    if earlier is not None:
        remembered = binding.joined(earlier.apart_from(binding, problem.n_rows))
    points = remembered.joined(model_error.spanning_points(problem, params))
    measured = model_error.measure(case, params, solution.policy, points)
    better = model_error.corrected(problem, points, measured.error)
    before, after = (model_error.offsets_at(each, points) for each in (problem, better))

    count, own = len(binding.hour), (np.arange(len(binding.hour)), binding.row)
    gap = np.zeros(problem.n_rows)
    np.maximum.at(gap, binding.row, np.abs(measured.error - before)[own])
    # A row that the model took to be slack may be broken in AC, and binds nowhere to show it.
    hidden = np.minimum(measured.linear + after, after - before)[count:]
    gap = np.maximum(gap, hidden.max(axis=0))

    upper, lower, further = np.split(gap, [problem.n_voltages, 2 * problem.n_voltages])
    # A change of 2 v in the squared voltage is one of 1 p.u.
    voltage = max(upper.max() / (2 * params.v_max), lower.max() / (2 * (params.v_min or 1)))
    mismatch = np.array([voltage, further.max(initial=0) / RATING_SCALE])
    return _Comparison(better, mismatch, count, bool(measured.converged[:count].all()), remembered)
