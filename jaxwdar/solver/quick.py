"""A first look: the same model on a few representative hours."""

import equinox as eqx
import numpy as np
from jaxtyping import Int

from jaxwdar.model.params import Params
from jaxwdar.model.problem import Problem
from jaxwdar.solver import settings
from jaxwdar.solver.api import checked, solve
from jaxwdar.solver.coarse.hours import representative_hours
from jaxwdar.solver.settings import Options
from jaxwdar.solver.solution import ESTIMATE, Solution
from jaxwdar.solver.zones.choice import Request


def estimate(
    problem: Problem, params: Params, options: Options | None = None, zones: Request = None
) -> tuple[Solution, Problem, Int[np.ndarray, " hours"]]:
    """Solve on about a hundred representative hours.

    The energy stands for the whole year, but the policy and the audit cover those hours only, so
    the status is `estimate` where `solve` would say `solved`.

    Args:
        problem: The whole problem.
        params: As in `solve`.
        options: As in `solve`.
        zones: As in `solve`.

    Returns:
        The estimate, the reduced problem that it solves, and that problem's hours in the whole.
    """
    problem, params = checked(problem, params)
    reduced, hours = reduce_hours(problem)
    return as_estimate(solve(reduced, params, options, zones=zones)), reduced, hours


def reduce_hours(problem: Problem) -> tuple[Problem, Int[np.ndarray, " hours"]]:
    """The problem on its representative hours, and which those are."""
    hours, duration = representative_hours(problem, settings.QUICK_HOURS)
    reduced = problem.take_hours(hours).replace(duration=duration)
    return _balanced(reduced, problem) if len(hours) < problem.n_hours else reduced, hours


def as_estimate(solution: Solution) -> Solution:
    """The solution of a reduced problem, marked as such."""
    if solution.status != "solved":
        return solution
    return eqx.tree_at(lambda s: s.status_code, solution, np.int64(ESTIMATE))


def _balanced(reduced: Problem, whole: Problem) -> Problem:
    """Deal each hour's samples out again, so that the yearly sums spread as little as a year's do.

    An hour that stands for thirty would count its luck thirty times, and the budget's CVaR would
    see a far wilder year than any sample. An hour's own constraint ignores the samples' order.
    """
    assert reduced.duration is not None
    surplus = -(whole.eta - whole.eta.mean(0)) @ whole.durations
    order = np.empty(reduced.eta.shape, int)
    swing = reduced.duration * reduced.eta.std(0)
    for hour in np.argsort(-swing):
        sun = reduced.eta[:, hour]
        order[np.argsort(-surplus), hour] = np.argsort(sun)
        surplus += reduced.duration[hour] * (sun[order[:, hour]] - sun.mean())
    hours = np.arange(reduced.n_hours)[None]
    offset = reduced.row_offset
    if offset is not None and offset.ndim == 3:
        offset = offset[hours.T, order.T]
    return reduced.replace(
        eta=reduced.eta[order, hours], load=reduced.load[order, hours], row_offset=offset
    )
