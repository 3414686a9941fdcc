"""A rough model of every unit's size and policy, from which the zones are chosen.

It is the deterministic skeleton of the problem. Hours are pooled into a few bands by their sun.
In each band the limits hold at the brightest sun and the most adverse sample of the loads, and a
unit's budget limits its curtailment in a sunny year. That is small enough to solve for thousands
of units, by the method of multipliers. It only proposes zones: the solver then sizes each of them.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxwdar.model.arrays import Array
from jaxwdar.model.box import Box, as_planned
from jaxwdar.model.limits import by_the_sun
from jaxwdar.model.params import Params
from jaxwdar.model.problem import Problem

BANDS = 24
HOURS_READ = 192
ROW_RANGE = 0.1  # a row rises by about this much between no power and its limit
FULL_OUTPUT = 0.999  # of the rating: at 1 the room for reactive power has no gradient
# A small cost on the squares of size and reactive power shares both among units that could serve
# equally well. Without it, alike units would be given unlike policies.
SMOOTHING = 0.01
ROW_PENALTY = 40.0
BUDGET_PENALTY = 30.0
MULTIPLIER_STEPS = 12
INNER_STEPS = 50
LEAST_SCALE = 0.3  # of a unit's share of the capacity, were it split by each unit's size alone
NEAR = 0.15 * ROW_RANGE  # a row this near its limit is in the working set


class Skeleton(NamedTuple):
    """Maximise the energy, with `p · by_p + q · by_q ≤ headroom` in each band."""

    by_p: Float[np.ndarray, "rows units"]
    by_q: Float[np.ndarray, "rows units"]
    headroom: Float[np.ndarray, "bands rows"]
    sun: Float[np.ndarray, " bands"]  # the brightest
    least: Float[np.ndarray, " bands"]  # the least output per kW that the approach can reach
    loss: Float[np.ndarray, " bands"]  # the share of the energy lost per unit of curtailment
    spending: Float[np.ndarray, " bands"]  # the same in the years that decide the budget
    gamma: float
    reactive: bool
    g_min: Float[np.ndarray, " units"]
    g_max: Float[np.ndarray, " units"]
    ratio: Float[np.ndarray, " units"] | None  # of the sizes, where the allocation fixes them


class Sizing(NamedTuple):
    """The skeleton's optimum. Outputs are per kW, and prices are multipliers."""

    size: Float[np.ndarray, " units"]
    p: Float[np.ndarray, "bands units"]
    q: Float[np.ndarray, "bands units"]
    prices: Float[np.ndarray, "bands rows"]
    budget_prices: Float[np.ndarray, " units"]


def skeleton(problem: Problem, params: Params, ratio: np.ndarray | None) -> Skeleton:
    """The skeleton of a problem whose arrays are NumPy's."""
    surplus, problem = _surplus(problem, params), as_planned(_thinned(problem), params)

    def stacked(voltages: np.ndarray, further: np.ndarray | None) -> np.ndarray:
        parts = [voltages, -voltages, *([] if further is None else [further])]
        return np.concatenate(parts, dtype=np.float32)

    by_load, sun = stacked(problem.du_dload, problem.dz_dload).T, Box.around(problem.eta)
    worst = np.stack([(hour @ by_load).max(0) for hour in problem.load.astype("f4").swapaxes(0, 1)])
    worst += stacked(problem.u0, problem.z0)[None]
    worst[:, : 2 * problem.n_voltages] += np.repeat(
        [-(params.v_max**2), params.v_min**2], problem.n_voltages
    )[None]
    if (offset := problem.row_offset) is not None:
        worst += offset.max(axis=1) if offset.ndim == 3 else offset
    worst += by_the_sun(problem.row_sun, problem.row_bend, sun.high[:, None])[0]

    bands = np.array_split(np.arange(problem.n_hours), min(BANDS, problem.n_hours))

    def pooled(values: Array, worst_counts: bool) -> np.ndarray:
        return np.stack([(np.max if worst_counts else np.mean)(values[b], axis=0) for b in bands])

    # With nothing to curtail, a band's worst hour sets the sizes.
    firm = params.approach == "passive" or params.gamma == 0
    width, duration = sun.high - sun.low, problem.durations

    def losses(year: Array) -> np.ndarray:
        """With recourse nothing is curtailed in the darkest sample; without, alike in all."""
        spared = params.has_recourse * (sun.high - year) / np.where(width > 0, width, np.inf)
        share = duration * (1 - spared) / max(duration @ year, np.finfo(float).tiny)
        return np.array([share[band].sum() for band in bands])

    # The budget binds in the sunniest years, made sunnier by the adversary.
    sunniest = sun.forecast + surplus * width
    bright = pooled(sun.high, firm)
    least = bright if firm else pooled(0 * width if params.has_recourse else width, False)
    return Skeleton(
        by_p=stacked(problem.du_dp, problem.dz_dp),
        by_q=stacked(problem.du_dq, problem.dz_dq),
        headroom=np.maximum(-pooled(worst, firm), 0),
        sun=bright,
        least=least,
        loss=losses(sun.forecast),
        spending=losses(np.minimum(sunniest, sun.high)),
        gamma=float(params.gamma),
        reactive=params.approach != "passive",
        g_min=problem.g_min,
        g_max=problem.g_max,
        ratio=ratio,
    )


def _thinned(problem: Problem) -> Problem:
    """Some of the hours, from the brightest down. The bright ones, which bind, are read closest."""
    order = np.argsort(-problem.eta.max(axis=0), kind="stable")
    rank = np.arange(min(len(order), HOURS_READ))
    rank += (len(order) - len(rank)) * rank**2 // len(rank) ** 2
    duration = np.add.reduceat(problem.durations[order], rank)
    return problem.take_hours(order[rank]).replace(duration=duration)


def _surplus(problem: Problem, params: Params) -> float:
    """How far above the forecast the budget's worst years lie, in widths of the box.

    Hours count by the square of their sun, since it is the bright ones that are curtailed.
    """
    if params.approach == "robust":
        return 1.0
    sun = Box.around(problem.eta)
    weight = problem.durations * (sun.high / (sun.high.max() or 1)) ** 2
    years = np.sort((problem.eta - sun.forecast) @ weight)
    tail = years[-math.ceil(params.budget_beta * len(years)) :].mean()
    moved = params.epsilon / params.budget_beta * weight.max()
    return float((tail + moved) / (weight @ (sun.high - sun.low) or 1))


def first_guess(model: Skeleton) -> Sizing:
    """Idle inverters, each as large as it could be alone, or all alike if the ratios are fixed."""
    rise = np.maximum(model.by_p, 0) / np.maximum(model.headroom.mean(axis=0), NEAR)[:, None]
    ceiling = np.where(model.g_max > 0, model.g_max, model.g_max.mean() or 1)
    size = 1 / np.maximum(rise.max(axis=0), 1 / ceiling)
    if model.ratio is not None:
        size = model.ratio * (size / model.ratio).min()
    p = np.minimum(model.sun, FULL_OUTPUT)[:, None] + np.zeros((1, len(size)))
    return Sizing(size, p, 0 * p, np.zeros(model.headroom.shape), 0 * size)


def size_units(model: Skeleton, zone: Int[np.ndarray, " units"], start: Sizing) -> Sizing:
    """Solve the skeleton with one policy per kW in each `zone`, and each unit's size free."""
    alone, found, steps = first_guess(model).size, start, 0
    near, strongest = start.prices.any(axis=0), np.hypot(model.by_p, model.by_q).max(axis=1)
    while steps < MULTIPLIER_STEPS:
        # A unit that has shrunk to nothing must be able to grow again.
        scale = np.maximum(found.size, LEAST_SCALE * alone * found.size.sum() / alone.sum())
        scale = scale if scale.any() else alone
        # A row's multiplier is of the order of the kW that it takes to reach the limit.
        kw = ROW_RANGE / np.maximum(strongest, ROW_RANGE / scale.sum())
        penalties = (
            ROW_PENALTY * kw / (len(model.sun) * ROW_RANGE**2),
            BUDGET_PENALTY * (1 + found.budget_prices) / scale,
        )
        some = model._replace(
            by_p=model.by_p[near], by_q=model.by_q[near], headroom=model.headroom[:, near]
        )
        at = found._replace(prices=found.prices[:, near])
        tried = _minimise(some, zone, at, scale, alone, (penalties[0][near], penalties[1]))
        over, spent = _excess(model, tried)
        # A step that runs far through a row outside the working set is taken again with that row.
        missed = (over[:, ~near] > NEAR).any()
        near |= (over > -NEAR).any(axis=0)
        if not missed:
            found = _priced(tried._replace(prices=found.prices), over, spent, penalties)
            near, steps = (over > -NEAR).any(axis=0) | found.prices.any(axis=0), steps + 1
    return found._replace(size=np.clip(found.size, model.g_min, model.g_max))


def _excess(model: Skeleton, at: Sizing) -> tuple[np.ndarray, np.ndarray]:
    """How far each row is over its limit in each band, and each unit over its budget."""
    p, q = ((part * at.size).T.astype(np.float32) for part in (at.p, at.q))
    spent = model.spending @ (model.sun[:, None] - at.p)
    return (model.by_p @ p + model.by_q @ q).T - model.headroom, spent - model.gamma


def _priced(at: Sizing, over: np.ndarray, spent: np.ndarray, penalties: tuple) -> Sizing:
    """One step of the multipliers."""
    return at._replace(
        prices=np.maximum(at.prices + penalties[0] * over, 0),
        budget_prices=np.maximum(at.budget_prices + penalties[1] * at.size * spent, 0),
    )


def _minimise(
    model: Skeleton,
    zone: np.ndarray,
    start: Sizing,
    scale: np.ndarray,
    alone: np.ndarray,
    penalties: tuple,
) -> Sizing:
    """Minimise the augmented Lagrangian, in variables whose only constraints are bounds.

    They are the sizes over `scale`, and for each zone and band the output per kW and the share
    used of the room that this leaves for reactive power.
    """
    from scipy import optimize, sparse

    units, bands = len(zone), len(model.sun)
    members = sparse.csr_array((np.ones(units), (np.arange(units), zone)))
    owner = np.arange(units) if model.ratio is None else np.zeros(units, int)
    sizes = owner.max() + 1
    lowest, highest = np.zeros(sizes), np.full(sizes, np.inf)
    np.maximum.at(lowest, owner, model.g_min / scale)
    np.minimum.at(highest, owner, model.g_max / scale)
    top = np.minimum(model.sun, FULL_OUTPUT)[:, None] + np.zeros((1, members.shape[1]))
    swing = model.reactive + 0 * top
    low = np.concatenate([lowest, np.minimum(model.least[:, None], top).ravel(), -swing.ravel()])
    high = np.concatenate([np.maximum(highest, lowest), top.ravel(), swing.ravel()])
    # Stretched by this, every variable has about the same curvature.
    by_zone = np.tile(scale @ members / bands, 2 * bands)
    metric = np.sqrt(np.append(np.bincount(owner, scale), by_zone))

    def unpacked(x: np.ndarray) -> Sizing:
        x = x / metric
        p, used = x[sizes:].reshape(2, bands, -1)[:, :, zone]
        return start._replace(size=x[owner] * scale, p=p, q=used * np.sqrt(1 - p**2))

    def lagrangian(x: np.ndarray) -> tuple[float, np.ndarray]:
        at = unpacked(x)
        over, spent = _excess(model, at)
        size, p, q, prices, budget_prices = _priced(at, over, spent, penalties)
        per_kw = model.loss @ (model.sun[:, None] - p) - 1 + SMOOTHING * (q**2).mean(axis=0)
        value = size @ (per_kw + SMOOTHING * size / alone / 2)
        value += ((prices**2 / penalties[0]).sum() + (budget_prices**2 / penalties[1]).sum()) / 2
        fee_p, fee_q = (prices.astype(np.float32) @ by for by in (model.by_p, model.by_q))
        on_size = per_kw + SMOOTHING * size / alone + (fee_p * p + fee_q * q).sum(axis=0)
        on_size += budget_prices * spent
        on_q, room = size * (fee_q + 2 * SMOOTHING * q / bands), np.sqrt(1 - p**2)
        on_p = size * (fee_p - model.loss[:, None] - np.outer(model.spending, budget_prices))
        on_p -= on_q * q * p / room**2
        by_zone = np.vstack([on_p, on_q * room]) @ members
        return value, np.append(np.bincount(owner, on_size * scale), by_zone) / metric

    policy = np.vstack([start.p, start.q / np.sqrt(1 - start.p**2)])
    multiple = np.bincount(owner, start.size) / np.bincount(owner, scale)
    x = np.clip(np.append(multiple, (policy * scale) @ members / (scale @ members)), low, high)
    bounds, options = optimize.Bounds(low * metric, high * metric), {"maxiter": INNER_STEPS}
    found = optimize.minimize(
        lagrangian, x * metric, method="L-BFGS-B", jac=True, bounds=bounds, options=options
    )
    return unpacked(found.x)
