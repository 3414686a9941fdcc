"""Choosing zones: size every unit roughly, and cluster those that would follow like policies."""

import numbers
from typing import Any, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from jaxwdar.errors import InputError
from jaxwdar.model.allocation import size_ratio
from jaxwdar.model.arrays import is_traced
from jaxwdar.model.params import Params
from jaxwdar.model.problem import Problem
from jaxwdar.model.threads import single_blas
from jaxwdar.solver.zones import sizing
from jaxwdar.solver.zones.grouping import Zones, allocated, require_fit

Request: TypeAlias = str | int | Zones | None

MOST_UNGROUPED = 64  # "auto" leaves this many units as they are …
AUTO_ZONES = 24  # … and groups more into this many zones
# Zones are chosen for rounded parameters, so that a small change in one leaves them as they are.
VOLTAGE_GRID = np.arange(1000) / 200  # p.u.
SHARE_GRID = np.array([0, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.5, 1])
# In the distance between two units, against a difference in their output per kW:
REACTIVE_WEIGHT = 0.3
CEILING_WEIGHT = 0.1  # of being at the ceiling, which holds the whole zone there
FLOOR_WEIGHT = 0.3
BOUND_RANGE = 0.1  # being at a bound fades over this share of the unit's size
LEAST_WEIGHT = 1e-3  # of the mean size, for a unit that gets nothing


def zone_count(request: Request, units: int, master: str = "separable") -> int | None:
    """How many zones a request makes of so many units.

    Args:
        request: `"auto"`, `"none"`, `None`, a number of zones, or `Zones`.
        units: The number of units.
        master: As in `Params`. The joint master is never grouped by `"auto"`.

    Returns:
        The number, or `None` if the units stay as they are.

    Raises:
        InputError: The request is none of those, or asks for zones under the joint master.
    """
    if isinstance(request, Zones):
        count = request.count
    elif request is None or (isinstance(request, str) and request in ("auto", "none")):
        wanted = request == "auto" and units > MOST_UNGROUPED and master != "joint"
        return AUTO_ZONES if wanted else None
    elif isinstance(request, numbers.Integral) and not isinstance(request, bool) and request > 0:
        count = int(request)
        if count >= units:
            return None
    else:
        raise InputError(f'zones is {request!r}: give "auto", "none" or a whole number from 1 up.')
    if master == "joint":
        raise InputError(
            "The joint master weighs each unit's budget by the unit's size, which a zone does not "
            "keep. Choose the master separable, or zones none."
        )
    return count


def choose_zones(problem: Problem, params: Params, request: Request = "auto") -> Zones | None:
    """The zones that `solve` would use. They depend on the problem and on `rounded(params)` alone.

    Args:
        problem: A valid problem. Its arrays may be traced; the zones have no derivative.
        params: Valid parameters.
        request: As in `zone_count`. Given `Zones` are checked against the problem, and kept.

    Returns:
        The zones, or `None` if the units stay as they are.

    Raises:
        InputError: The request is not valid, or its zones do not fit the problem.
    """
    count = zone_count(request, problem.n_units, params.master)
    if count is None:
        return None
    if isinstance(request, Zones):
        return require_fit(allocated(request, problem, params), problem)
    traced, known = eqx.partition((problem, params), is_traced)

    def choose(traced: tuple) -> tuple[np.ndarray, np.ndarray]:
        problem, params = jax.tree.map(np.asarray, eqx.combine(traced, known))
        import scipy.optimize  # noqa: F401  (its BLAS must be loaded, to be limited)

        with single_blas():
            zone, weight = _choose(problem, params, count)
        return zone.astype(np.int32), weight

    if not is_traced(traced):
        return Zones(*choose(traced), count)
    shapes = tuple(jax.ShapeDtypeStruct((problem.n_units,), kind) for kind in ("int32", "float64"))
    zone, weight = jax.pure_callback(
        choose, shapes, jax.lax.stop_gradient(traced), vmap_method="sequential"
    )
    return allocated(Zones(zone, weight, count), problem, params)


def rounded(params: Params) -> Params:
    """All that the choice of zones knows of concrete parameters: equal results, equal zones."""

    def nearest(value: Any, grid: np.ndarray) -> float:
        return float(grid[np.abs(grid - float(value)).argmin()])

    return params.replace(
        epsilon=nearest(params.epsilon, SHARE_GRID),
        beta=nearest(params.budget_beta, SHARE_GRID[1:]),
        beta_curtailment=None,
        gamma=nearest(params.gamma, SHARE_GRID),
        v_min=nearest(params.v_min, VOLTAGE_GRID),
        v_max=nearest(params.v_max, VOLTAGE_GRID),
    )


def _choose(problem: Problem, params: Params, count: int) -> tuple[np.ndarray, np.ndarray]:
    params = rounded(params)
    ratio = size_ratio(problem, params)
    model = sizing.skeleton(problem, params, None if ratio is None else np.asarray(ratio))
    alone = sizing.first_guess(model)
    free = sizing.size_units(model, np.arange(problem.n_units), alone)
    zone = ward_clusters(*_features(model, free), count)
    if model.ratio is not None:
        return zone, model.ratio
    weight = sizing.size_units(model, zone, free).size
    # A zone that the skeleton leaves empty may yet find room in the full model.
    empty = np.bincount(zone, weight, count)[zone] == 0
    return zone, np.where(empty, alone.size, weight)


def _features(
    model: sizing.Skeleton, found: sizing.Sizing
) -> tuple[Float[np.ndarray, "units features"], Float[np.ndarray, " units"]]:
    """Each unit's policy per kW and how near it is to its bounds; and how much it counts."""
    policy = np.vstack([found.p, REACTIVE_WEIGHT * found.q]) / np.sqrt(len(model.sun))
    typical = found.size.mean() or 1
    size = found.size + LEAST_WEIGHT * typical
    if model.ratio is not None:
        return policy.T, size
    ceiling = np.exp((found.size - model.g_max) / (BOUND_RANGE * size))
    floor = np.exp((model.g_min - found.size) / (BOUND_RANGE * size)) * (model.g_min > 0)
    # However small, a unit at its floor keeps its whole zone from shrinking to fit.
    features = np.vstack([policy, CEILING_WEIGHT * ceiling, FLOOR_WEIGHT * floor])
    return features.T, np.maximum(size, floor * typical)


def ward_clusters(
    points: Float[np.ndarray, "units features"], weight: Float[np.ndarray, " units"], count: int
) -> Int[np.ndarray, " units"]:
    """Ward's clustering of weighted points, which SciPy's does not take.

    Each step merges the two clusters that add least to the weighted sum of squares.
    """
    from scipy.spatial import distance

    weight, cluster = weight.copy(), np.arange(len(weight))
    cost = np.nan_to_num(distance.squareform(distance.pdist(points, "sqeuclidean")))
    cost *= weight[:, None] * weight[None] / (weight[:, None] + weight[None])
    np.fill_diagonal(cost, np.inf)
    nearest = cost.argmin(axis=1)
    for _ in range(len(weight) - count):
        a = int(cost[np.arange(len(cost)), nearest].argmin())
        b = int(nearest[a])
        merged = (weight[a] + weight) * cost[a] + (weight[b] + weight) * cost[b]
        cost[a] = cost[:, a] = (merged - weight * cost[a, b]) / (weight[a] + weight[b] + weight)
        cost[b] = cost[:, b] = np.inf
        weight[a] += weight[b]
        cluster[cluster == b] = a
        # No other cluster's nearest changes: a merger is never nearer than both its parts.
        stale = (nearest == a) | (nearest == b)
        nearest[stale] = cost[stale].argmin(axis=1)
    return np.unique(cluster, return_inverse=True)[1]
