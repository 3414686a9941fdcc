"""Which hours represent a year, and which of them is most like each of the others."""

import numpy as np
from jaxtyping import Int

from jaxwdar.model.arrays import per_block
from jaxwdar.model.problem import Problem
from jaxwdar.solver import settings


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


def most_alike(problem: Problem, among: Int[np.ndarray, " some"]) -> Int[np.ndarray, " hours"]:
    """For every hour, the one `among` these whose sun and load are nearest to its own."""
    eta, demand = problem.eta, problem.load.sum(2).mean(0)
    # The limits bind in the brightest samples, so those count most.
    features = np.stack([eta.max(0), eta.mean(0) / 2, eta.min(0) / 4], axis=1)
    by_load = settings.QUICK_LOAD_WEIGHT * features[:, 0].std() * _standard(demand)
    features = np.column_stack([features, by_load / 2])
    known = features[among]
    blocks = np.array_split(features, -(-len(features) // per_block(len(known))))
    nearest = [((known**2).sum(1)[None] - 2 * some @ known.T).argmin(1) for some in blocks]
    return among[np.concatenate(nearest)]


def _standard(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / (values.std() or 1)
