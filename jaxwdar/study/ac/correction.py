"""The AC correction: solve, measure the linear model's error where it binds, and solve again."""

import dataclasses
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxwdar import Options, Params, Solution, solve
from jaxwdar.model.arrays import Array
from jaxwdar.model.problem import Problem
from jaxwdar.solver.api import audited, checked
from jaxwdar.solver.ending.amending import amended
from jaxwdar.solver.solution import Progress
from jaxwdar.solver.zones.choice import choose_zones
from jaxwdar.solver.zones.grouping import Zones, grouped_problem, same_members
from jaxwdar.study.ac import acting
from jaxwdar.study.ac.comparison import AGREEMENT, OFFSETS, Comparison, agrees, compare
from jaxwdar.study.ac.resuming import Iteration, IterationFile
from jaxwdar.study.assessment import Correction
from jaxwdar.study.case import Case
from jaxwdar.study.limits.existing import mendable, needs_no_pv
from jaxwdar.study.limits.failures import fragility_warnings
from jaxwdar.study.wording import percent

MOST_ROUNDS = 12
# With this many rows × loads an AC iteration takes a minute, so a quick estimate makes only a few.
VERY_LARGE, QUICK_ROUNDS = 10**7, 3
# It gives up after this many AC iterations in a row that do not bring the mismatch below this
# share of its best. Loose solves are counted apart, and only for a fragile answer: any other may
# first grow, and its mismatch with it.
STALLED_ROUNDS = 3
PROGRESS = 0.9
# A solve need be no more exact than the model that it solves. The first is this loose; each later
# one expects the mismatch to shrink by the second figure, and is as loose as what will be left.
FIRST_TOLERANCE = 20.0
SHRINK = 4.0
MOST_AMENDMENTS = 3
# A solve this long is slow. One of a model that may have no solution is given up then, unless those
# before took longer; one of a fragile answer, at the full tolerance, is the last.
DOUBTFUL_ITERATIONS = 5000
RETREAT = 0.7  # of the sizes, which halves the error of a tangent

_log = logging.getLogger("jaxwdar")


class Solved(NamedTuple):
    """A case and its solution."""

    case: Case  # with the problem that `solution` solves
    solution: Solution
    iterations: int  # of the ADMM, over all solves
    correction: Correction | None = None


class _Solver(NamedTuple):
    """Solves one model after another, with the same zones."""

    params: Params
    options: Options
    zones: Zones | None
    given: dict[str, Any]  # further arguments of `solve`

    def solve(self, problem: Problem, warm: Solution | None, **changes: Any) -> Solution:
        options = dataclasses.replace(self.options, **changes)
        warm = warm.by_zone() if warm and same_members(warm.zones, self.zones) else None
        found = solve(self._grouped(problem), self.params, options, warm=warm, **self.given)
        return self._by_unit(found)

    def amend(self, problem: Problem, solution: Solution, *shift: np.ndarray) -> Solution | None:
        found = amended(*checked(self._grouped(problem), self.params), solution.by_zone(), *shift)
        return found and self._by_unit(found)

    def _grouped(self, problem: Problem) -> Problem:
        return problem if self.zones is None else grouped_problem(problem, self.params, self.zones)

    def _by_unit(self, found: Solution) -> Solution:
        return found if self.zones is None else found.by_unit(self.zones)


class _Trend(NamedTuple):
    """The mismatch so far, as a multiple of `AGREEMENT`."""

    latest: float = np.inf
    best: float = np.inf
    stalled: int = 0  # AC iterations since the last real gain
    overshot: bool = False  # the last one made no progress
    exact: bool = False  # its solve was at the full tolerance

    def after(self, mismatch: np.ndarray, exact: bool) -> "_Trend":
        excess = float((mismatch / AGREEMENT).max())
        best = self.best if exact == self.exact else np.inf
        stalled = 0 if excess < PROGRESS * best else self.stalled + 1
        return _Trend(excess, min(best, excess), stalled, excess > PROGRESS * self.latest, exact)


def solve_case(
    case: Case,
    params: Params,
    options: Options,
    *,
    warm: Solution | None = None,
    progress: Callable[[Progress], None] | None = None,
    checkpoint: Path | None = None,
    regroup: bool = False,
) -> Solved:
    """Solve a case, with the zones and the AC correction that its study asks for.

    Args:
        case: The case. A correction that its problem already holds is the starting point.
        params: The parameters to solve for.
        options: As in `solve`.
        warm: A solution to start from. Its zones are kept.
        progress: As in `solve`.
        checkpoint: As in `solve`. It outlives the solve, since what follows can take minutes;
            `resuming.forget` removes it.
        regroup: Choose the zones afresh, although `warm` has some.

    Returns:
        The last solution, the case with the model that it solves, and how the correction ended.
    """
    request = case.study.zones if warm is None or regroup else warm.zones or case.study.zones
    zones = choose_zones(*checked(case.problem, params), request)
    given: dict[str, Any] = {
        "progress": progress,
        "checkpoint": checkpoint,
        "keep_checkpoint": True,
    }
    if not case.study.ac_correction:
        solution = solve(case.problem, params, options, warm=warm, zones=zones, **given)
        return Solved(case, solution, int(solution.iterations))

    solver = _Solver(params, dataclasses.replace(options, draft=True), zones, given)
    stored = IterationFile(checkpoint, case.problem, params, options.tolerance)
    found = _corrected(case, solver, warm, stored)
    # The audit is costly, and only the last model needs it.
    problem, last = found.case.problem, found.solution
    whole = audited(*checked(problem, params), last.by_zone(), zones, float(last.audit.tolerance))
    if whole.status == last.status:
        return found._replace(solution=whole)
    whole = solve(problem, params, options, warm=last, progress=progress, zones=zones)
    return found._replace(solution=whole, iterations=found.iterations + int(whole.iterations))


def _corrected(case: Case, solver: _Solver, warm: Solution | None, stored: IterationFile) -> Solved:
    params, tolerance = solver.params, solver.options.tolerance
    solvable, ceilings = _first(case.problem, params), case.problem.g_max
    this, trend, remembered = stored.read() or solvable, _Trend(), None
    hurried = case.study.quick and case.problem.n_rows * case.problem.n_loads > VERY_LARGE
    while True:
        last = this.last or this.number >= (QUICK_ROUNDS if hurried else MOST_ROUNDS)
        loosened = tolerance if last else max(this.tolerance, tolerance)
        model = {name: getattr(this, name) for name in OFFSETS}
        model["g_max"] = ceilings if this.g_max is None else this.g_max
        case = case.replace(problem=case.problem.replace(**model))
        # The correction of a gross error may leave next to no solution, which is slow to prove.
        gross = needs_no_pv(case) and FIRST_TOLERANCE < trend.latest < np.inf
        doubtful = (gross or this.g_max is not None) and this is not solvable and not this.last
        most = solver.options.max_iterations
        patience = min(max(this.iterations, DOUBTFUL_ITERATIONS), most) if doubtful else most
        solution = solver.solve(
            case.problem,
            warm,
            tolerance=loosened,
            continued=remembered is not None,
            max_iterations=patience,
        )
        count = this.iterations + int(solution.iterations)
        failed = solution.status == "infeasible" or (
            solution.status != "solved" and patience < most
        )
        if failed and needs_no_pv(case) and this is not solvable:
            # The fault is the correction's. A gross error is that of units which were too large;
            # after any other, the last model that had a solution stands.
            if warm is None or last or not gross:
                this = solvable._replace(
                    number=this.number + 1, first_mismatch=this.first_mismatch, last=True
                )
            else:
                warm = dataclasses.replace(warm, policy=jax.tree.map(_retreated, warm.policy))
                this, trend = _smaller(case, params, warm, this), _Trend()
            stored.write(this := this._replace(iterations=count))
            solvable = this if this.last else solvable
            continue
        if solution.status != "solved":
            return Solved(case, solution, count)

        warm, solvable, exact = solution, this, loosened == tolerance
        # The controls cost a flow for every sample. They are looked at after the first two solves,
        # which change the policy most, and then only before the correction would settle.
        early = this.number <= 2 and not exact
        if remembered is None or early:
            raised = _following(case, params, warm, first=remembered is None)
            # A mismatch that new offsets cause is no overshoot.
            case, trend = raised, trend if raised is case else _Trend()
        found = compare(case, params, warm, remembered)
        if exact and agrees(found.mismatch.shifted) and remembered is not None:
            raised = _following(case, params, warm, first=False)
            if raised is not case:
                case, trend = raised, _Trend()
                found = compare(case, params, warm, remembered)
        remembered, mismatch = found.remembered, found.mismatch.solved.max(axis=0)
        first = mismatch if this.number == 1 else this.first_mismatch
        fragile = fragility_warnings(case, params, warm)
        _tell(this.number, warm, mismatch, fragile)
        trend = trend.after(found.mismatch.felt.max(axis=0), exact)
        if exact and found.converged and (closed := _closed(case, solver, warm, found)):
            case, warm, mismatch = closed
        settled = exact and found.converged and agrees(mismatch)
        slow = bool(fragile) and int(solution.iterations) > DOUBTFUL_ITERATIONS
        if settled or last or (exact and (slow or trend.stalled == STALLED_ROUNDS)):
            figures = (*mismatch.tolist(), *first.tolist(), this.g_max is not None)
            return Solved(
                case, warm, count, Correction(settled, this.number, found.binding, *figures)
            )

        this = _next(this, _refitted(case, params, warm, found), trend, bool(fragile))
        del found
        stored.write(this := this._replace(iterations=count, first_mismatch=first))


def _refitted(case: Case, params: Params, solution: Solution, found: Comparison) -> Problem:
    better = case.replace(problem=case.problem.replace(**found.offsets))
    return mendable(better, params, np.asarray(solution.capacity))


def _retreated(power: Array) -> np.ndarray:
    return RETREAT * np.asarray(power)


def _smaller(case: Case, params: Params, solution: Solution, this: Iteration) -> Iteration:
    """The next AC iteration, with the error of this policy, and no unit larger than it has."""
    _log.info(
        "No solution of the corrected model was found; trying at most %.1f kW",
        solution.total_capacity,
    )
    better = _refitted(case, params, solution, compare(case, params, solution, None))
    offsets = {name: getattr(better, name) for name in OFFSETS}
    return this._replace(number=this.number + 1, g_max=solution.capacity, **offsets)


def _following(case: Case, params: Params, solution: Solution, first: bool) -> Case:
    acts = case.site is not None and case.site.acting
    return acting.following(case, params, solution.policy, first) if acts else case


def _first(problem: Problem, params: Params) -> Iteration:
    """Zeros take the place of absent offsets, so that every solve is the same compiled program."""
    zeros = np.zeros((problem.n_hours, problem.n_rows), np.float32)
    parts = {name: getattr(problem, name) for name in OFFSETS[: 3 if params.norm == "l1" else 2]}
    offsets: Any = {name: zeros if part is None else part for name, part in parts.items()}
    return Iteration(1, FIRST_TOLERANCE, 0, np.zeros_like(AGREEMENT), **offsets)


def _next(this: Iteration, better: Problem, trend: _Trend, fragile: bool) -> Iteration:
    """Take the better offsets; or half the step to them, which damps an overshoot."""
    offsets = {name: getattr(better, name) for name in OFFSETS}
    if trend.overshot:
        old = {name: getattr(this, name) for name in OFFSETS}
        offsets = jax.tree.map(lambda a, b: ((a + b) / 2).astype(b.dtype), old, offsets)
    # A solve that is only a little looser saves less than the further one that it needs.
    tolerance = min(trend.latest / SHRINK, this.tolerance) if trend.latest > 2 * SHRINK else 0.0
    # But a fragile answer moves by far more than any solve's error, and its exact solve is slow.
    if fragile and trend.latest > 1:
        tolerance = this.tolerance
    last = fragile and trend.stalled >= STALLED_ROUNDS
    return this._replace(number=this.number + 1, tolerance=tolerance, last=last, **offsets)


def _tell(number: int, found: Solution, mismatch: np.ndarray, warnings: list[str]) -> None:
    _log.info(
        "AC iteration %d: %.1f kW; the model is off by %.1e p.u. and %s of rating",
        *(number, found.total_capacity, mismatch[0], percent(mismatch[1])),
    )
    if number == 1:
        # The solves to come may take hours, so this cannot wait for the results.
        for warning in warnings:
            _log.info("%s", warning)


def _closed(
    case: Case, solver: _Solver, solution: Solution, found: Comparison
) -> tuple[Case, Solution, np.ndarray] | None:
    """The model that agrees everywhere, its solution and its mismatch, if no solve is needed.

    Only the rows that disagree move. An hour whose policy must then change is compared again.
    """
    mismatch, shift = found.mismatch.shifted, found.shift
    for _ in range(MOST_AMENDMENTS):
        if not (shift["row_offset"].any() and agrees(mismatch)):
            break
        moved = {name: getattr(case.problem, name) + part for name, part in shift.items()}
        case = case.replace(problem=case.problem.replace(**moved))
        if (mended := solver.amend(case.problem, solution, *shift.values())) is None:
            break
        changed = (~np.isclose(mended.policy.p_cur0, solution.policy.p_cur0)).sum(axis=1) > 0
        solution = mended
        if changed.any():
            again = compare(
                case, solver.params, solution, found.remembered, np.flatnonzero(changed)
            )
            mismatch, shift = (
                np.where(changed[:, None], again.mismatch.shifted, mismatch),
                again.shift,
            )
            if not again.converged:
                break
        if not (changed.any() and shift["row_offset"].any()) and agrees(mismatch):
            _log.info("The few limits that still disagreed were corrected, with no further solve")
            return case, solution, mismatch.max(axis=0)
    return None
