"""The audit: what "solved" means, recomputed from a policy alone, in 64 bits.

It sees every row, sample and hour, and nothing of the solver's state.
"""

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxwdar.errors import InputError
from jaxwdar.model import adversary
from jaxwdar.model.allocation import size_ratio
from jaxwdar.model.arrays import Array, divide, map_in_blocks, per_block
from jaxwdar.model.box import Box, as_planned, own_load
from jaxwdar.model.limits import by_the_sun, inverter_polygon, limit_rows
from jaxwdar.model.params import Params
from jaxwdar.model.policy import Policy
from jaxwdar.model.problem import Problem

# The limits at tolerance 1. The network's is in squared p.u.: 1e-4 p.u.
LIMITS = {"hard": 1e-6, "network": 2e-4, "budget": 5e-4, "energy": 1e-4, "capacity": 1e-4}
SMALLEST_UNIT = 0.01  # in the ratios, a unit counts as at least this share of the mean capacity
ACCURACY = 1e-3  # of each worst case, as a share of its limit


class Audit(eqx.Module):
    """The worst figure of each kind; `LIMITS`, times `tolerance`, says how large each may be."""

    hard: Array  # hard constraints, bounds and slope signs, per unit of capacity
    network: Array  # worst-case CVaR of the voltage and further limits, squared p.u.
    budget: Array  # worst-case CVaR of the curtailment budget, per unit of available energy
    energy: Array  # the reported energy against the policy's, relative
    capacity: Array  # the reported capacity against the policy's, relative
    network_by_hour: Array  # T
    budget_by_unit: Array  # n
    energy_kwh: Array  # the policy's worst-case expected energy
    tolerance: Array

    @property
    def passed(self) -> Array:
        """Whether every figure is within its limit. A NaN is not."""
        within = [getattr(self, name) <= limit * self.tolerance for name, limit in LIMITS.items()]
        return jnp.stack(within).all(axis=0)


@jax.jit
def audit(
    problem: Problem,
    params: Params,
    policy: Policy,
    energy_kwh: Array | None = None,
    capacity_kw: Array | None = None,
    tolerance: Array = 1.0,
) -> Audit:
    """Audit a policy, and the energy and total capacity reported for it, if given."""
    require_norm(problem, params)
    problem = as_planned(problem, params)
    size = jnp.maximum(policy.capacity_kw, SMALLEST_UNIT * policy.capacity_kw.mean())
    network = network_risk(problem, params, policy, ACCURACY * LIMITS["network"] * tolerance)
    energy, budget = _yearly_figures(problem, params, policy, size, ACCURACY * tolerance)

    def mismatch(reported: Array | None, actual: Array) -> Array:
        reported = actual if reported is None else reported
        return _ratio(jnp.abs(reported - actual), jnp.abs(actual))

    return Audit(
        hard=_ratio(_hard_violation(problem, params, policy), size).max(),
        network=network.max(),
        budget=budget.max(),
        energy=mismatch(energy_kwh, energy),
        capacity=mismatch(capacity_kw, policy.capacity_kw.sum()),
        network_by_hour=network,
        budget_by_unit=budget,
        energy_kwh=energy,
        tolerance=jnp.asarray(tolerance),
    )


def require_norm(problem: Problem, params: Params) -> None:
    """The worst case of a bent row is known only under l1."""
    if problem.row_bend is not None and params.norm != "l1":
        raise InputError(
            "The problem has 'row_bend', which needs the norm l1. Choose that, or assess the "
            "feeder itself with this norm."
        )


def _ratio(excess: Array, scale: Array) -> Array:
    """With no scale to compare with, only an excess of exactly nothing passes."""
    return jnp.where(excess == 0, 0, excess / scale)


def _hard_violation(problem: Problem, params: Params, policy: Policy) -> Array:
    """Each unit's largest breach of (9), (10), its bounds, allocation and approach, in kW."""
    capacity = policy.capacity_kw[None]
    sun = Box.around(problem.eta[..., None])
    load = Box.around(own_load(problem.load, problem.unit_load))
    cos, sin, reach = inverter_polygon(problem.inscribed)
    nominal = own_load(problem.load_nominal, problem.unit_load)[None]
    breaches = []
    for eta in (sun.low, sun.high):
        for demand in (load.low, load.high):
            deviations = (eta - sun.forecast, demand - load.forecast)
            curtailed = policy.curtailment(*deviations)
            p, q = eta * capacity - curtailed, policy.reactive(*deviations)
            breaches += [-curtailed, -p]
            breaches += [c * p + s * q - reach * capacity for c, s in zip(cos, sin, strict=True)]
    by_load = [policy.alpha_p_d, policy.alpha_q_d]
    slopes = [policy.alpha_p_g, policy.alpha_q_g, *(s * nominal for s in by_load)]
    breaches += [-slope if params.has_recourse else jnp.abs(slope) for slope in slopes]
    breaches += [jnp.where(nominal == 0, jnp.abs(slope), 0) for slope in by_load]
    if params.approach == "passive":
        breaches += [jnp.abs(policy.p_cur0), jnp.abs(policy.q0)]
    worst = jnp.maximum(problem.g_min - policy.capacity_kw, policy.capacity_kw - problem.g_max)
    if (ratio := size_ratio(problem, params)) is not None:
        shared = ratio * policy.capacity_kw.sum() / ratio.sum()
        worst = jnp.maximum(worst, jnp.abs(policy.capacity_kw - shared))
    hourly = breaches[0]
    for breach in breaches[1:]:
        hourly = jnp.maximum(hourly, breach)
    # A vectorised maximum may drop a NaN; a sum cannot.
    return jnp.maximum(jnp.maximum(worst, hourly.max(0)), 0) + 0 * hourly.sum(0)


@jax.jit
def network_risk(problem: Problem, params: Params, policy: Policy, accuracy: Array) -> Array:
    """The worst-case CVaR of (43) in each hour."""
    rows = limit_rows(problem, params)
    nominal, capacity = problem.load_nominal, policy.capacity_kw
    owner = jax.nn.one_hot(problem.unit_load.astype(int), problem.n_loads)  # n × L
    own = problem.unit_load.astype(int)

    def one_hour(hour: tuple) -> Array:
        eta, load, response, offset, row_sun, bend = hour
        rule = Policy(capacity, *response)
        sun, demand = Box.around(eta), Box.around(load)
        shift = (sun.centre - sun.forecast, own_load(demand.centre - demand.forecast, own))
        p = sun.centre * capacity - rule.curtailment(*shift)
        values = rows.constant + rows.p @ p + rows.q @ rule.reactive(*shift)
        values = (values + rows.load @ demand.centre)[None]
        by_sun = rows.p @ (capacity - rule.alpha_p_g) - rows.q @ rule.alpha_q_g
        by_unit = rows.p * rule.alpha_p_d[None] + rows.q * rule.alpha_q_d[None]
        by_load = (rows.load + by_unit @ owner) * nominal[None]
        if offset is not None:
            values = values + jnp.atleast_2d(offset)
        added, tilt = by_the_sun(row_sun, bend, sun.centre)
        values, by_sun = values + jnp.atleast_2d(added), by_sun + tilt
        slopes = jnp.concatenate([by_sun[:, None], by_load], axis=1)
        outcomes = jnp.concatenate([eta[:, None], load / nominal[None]], axis=1)
        box = Box.around(outcomes)
        poison = 0 * (values.sum() + slopes.sum())
        if params.approach == "robust":
            return adversary.box_maximum(values, slopes, box.half_width, bend).max() + poison
        centred, risk = outcomes - box.centre[None], (params.epsilon, params.beta)
        worst, _ = adversary.worst_case_cvar(
            values, slopes, centred, box.half_width, risk, params.norm, accuracy, bend
        )
        return worst + poison

    response = tuple(jax.tree.leaves(policy)[1:])
    by_hour = (problem.eta.T, problem.load.swapaxes(0, 1), response)
    block = per_block(problem.n_rows * (problem.n_loads + problem.n_samples))
    offsets = (problem.row_offset, problem.row_sun, problem.row_bend)
    return map_in_blocks(one_hour, (*by_hour, *offsets), block)


def _yearly_figures(
    problem: Problem, params: Params, policy: Policy, size: Array, accuracy: Array
) -> tuple[Array, Array]:
    """The objective of (46), and each unit's budget risk (47) over its available energy."""
    duration = jnp.asarray(problem.durations)
    dt, capacity = duration[:, None], policy.capacity_kw[None]
    demand = own_load(problem.load, problem.unit_load)
    nominal = own_load(problem.load_nominal, problem.unit_load)[None]
    sun, load = Box.around(problem.eta[..., None]), Box.around(demand)
    curtailed = policy.curtailment(sun.centre - sun.forecast, load.centre - load.forecast)
    available = (dt * sun.forecast).sum() * size

    def loss(share: Array) -> tuple[Array, Array, Array]:
        """`Σ_t (cur − share·η·G)` at the centre of the box, and its slopes in sun and load."""
        centre = (dt * (curtailed - share * sun.centre * capacity)).sum(0)
        return centre, dt * (policy.alpha_p_g - share * capacity), -dt * policy.alpha_p_d * nominal

    def worst(row: tuple, coordinates: Array, beta: Array, scale: Array, robust: bool) -> Array:
        """The worst case of rows (K) in the sun (K × T) and in load coordinates (K × …)."""
        centre, by_sun, by_load = row
        slopes = jnp.concatenate([by_sun, by_load.reshape(len(centre), -1)], axis=1)
        outcomes = jnp.concatenate([problem.eta, coordinates.reshape(problem.n_samples, -1)], 1)
        box = Box.around(outcomes)
        if robust:
            return adversary.box_maximum(centre[None], slopes, box.half_width).max()
        centred, risk = outcomes - box.centre[None], (params.epsilon, beta)
        return adversary.worst_case_cvar(
            centre[None], slopes, centred, box.half_width, risk, params.norm, scale * accuracy
        )[0]

    robust = params.approach == "robust"
    lost, over = loss(1.0), loss(params.gamma)
    fine = LIMITS["energy"] * available
    if params.master == "joint":
        owner = jax.nn.one_hot(problem.unit_load.astype(int), problem.n_loads)
        relative = problem.load / problem.load_nominal[None, None]
        summed = (lost[0].sum()[None], lost[1].sum(1)[None], (lost[2] @ owner)[None])
        energy = -worst(summed, relative, 1.0, fine.sum(), False)
        each = (over[0], over[1].T, over[2].T[:, :, None] * owner[:, None, :])
        joint = worst(each, relative, params.budget_beta, fine.mean(), robust)
        return energy, jnp.broadcast_to(_ratio(joint, available.mean()), available.shape)

    def one_unit(unit: tuple) -> tuple[Array, Array]:
        lost, over, relative, scale = unit
        lost, over = jax.tree.map(lambda a: a[None], (lost, over))
        energy = -worst(lost, relative, 1.0, scale, False)
        return energy, worst(over, relative, params.budget_beta, scale, robust)

    lost, over = jax.tree.map(jnp.transpose, (lost, over))
    relative = jnp.moveaxis(divide(demand, nominal[None]), 2, 0)
    energy, budget = jax.lax.map(one_unit, (lost, over, relative, fine))
    return energy.sum(), _ratio(budget, available)
