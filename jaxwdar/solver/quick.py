"""A first look: the same model on a few representative hours."""

import equinox as eqx
import numpy as np
from jaxtyping import Int

from jaxwdar.model.params import Params
from jaxwdar.model.problem import Problem
from jaxwdar.solver import settings
from jaxwdar.solver.api import checked, solve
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


def representative_hours(problem: Problem, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Hours, and the time that each stands for.

    The most stressed hours stand for themselves, since they alone may set the answer. The rest are
    cut into strata by sun and then by load, and each stratum sends the hour nearest its middle.
    """
    duration = problem.durations
    if problem.n_hours <= count:
        return np.arange(problem.n_hours), duration
    demand = problem.load.sum(2)
    sun, peak = problem.eta.mean(0), problem.eta.max(0)
    net = _standard(peak) - settings.QUICK_LOAD_WEIGHT * _standard(demand.min(0))
    stress = (peak, net, peak - problem.eta.min(0), demand.max(0))
    extremes = np.unique([np.argsort(-s)[: settings.QUICK_EXTREMES] for s in stress])
    rest = np.setdiff1d(np.arange(problem.n_hours), extremes)
    features = np.stack([_standard(sun), _standard(peak), _standard(demand.mean(0))], axis=1)
    features[:, 2] *= settings.QUICK_LOAD_WEIGHT
    stands_for = {int(hour): duration[hour] for hour in extremes}
    bands = max((count - len(extremes)) // settings.QUICK_LOAD_STRATA, 1)
    for band in np.array_split(rest[np.argsort(sun[rest])], bands):
        for stratum in np.array_split(
            band[np.argsort(features[band, 2])], settings.QUICK_LOAD_STRATA
        ):
            if len(stratum):
                distance = ((features[stratum] - features[stratum].mean(0)) ** 2).sum(1)
                stands_for[int(stratum[distance.argmin()])] = duration[stratum].sum()
    hours = np.array(sorted(stands_for))
    return hours, np.array([stands_for[hour] for hour in hours])


def _standard(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / (values.std() or 1)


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
