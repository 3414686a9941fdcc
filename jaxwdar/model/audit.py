"""The audit: what "solved" means, recomputed from a policy alone, in 64 bits.

It sees every row, sample and hour, and nothing of the solver's state.
"""

from functools import cache, partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxwdar.errors import InputError
from jaxwdar.model import adversary, tracing
from jaxwdar.model.allocation import size_ratio
from jaxwdar.model.arrays import (
    CPU_OPTIONS,
    Array,
    Scalar,
    accepted_options,
    block_size,
    divide,
    is_staging,
    is_traced,
    map_in_blocks,
    on_accelerator,
    with_numbers,
)
from jaxwdar.model.box import Box, as_planned, own_load
from jaxwdar.model.hours import (
    HourlyRows,
    Hours,
    Monitored,
    hours_of,
    rows_per_nominal,
    with_load_peaks,
)
from jaxwdar.model.limits import inverter_polygon
from jaxwdar.model.params import Params
from jaxwdar.model.policy import Policy
from jaxwdar.model.problem import Problem
from jaxwdar.model.threads import in_threads, thread_count

# The limits at tolerance 1. The network's is in squared p.u.: 1e-4 p.u.
LIMITS = {"hard": 1e-6, "network": 2e-4, "budget": 5e-4, "energy": 1e-4, "capacity": 1e-4}
SMALLEST_UNIT = 0.01  # in the ratios, a unit counts as at least this share of the mean capacity
ACCURACY = 1e-3  # of each worst case, as a share of its limit
HOURS_AT_ONCE = 256


class Audit(eqx.Module):
    """The worst figure of each kind; `LIMITS`, times `tolerance`, says how large each may be.

    Attributes:
        hard: The largest breach of a hard constraint, a bound, the allocation or a gain's sign,
            per unit of capacity.
        network: The largest worst-case CVaR of the voltage and further limits, in squared p.u.
        budget: That of a curtailment budget, per unit of available energy.
        energy: The reported energy against the policy's, relative; zero if none was given.
        capacity: The same for the reported total capacity.
        network_by_hour: Each hour's worst-case CVaR.
        budget_by_unit: Each unit's.
        energy_kwh: The policy's worst-case expected energy.
        tolerance: The factor on the limits.
    """

    hard: Float[Array, ""]
    network: Float[Array, ""]
    budget: Float[Array, ""]
    energy: Float[Array, ""]
    capacity: Float[Array, ""]
    network_by_hour: Float[Array, " hours"]
    budget_by_unit: Float[Array, " units"]
    energy_kwh: Float[Array, ""]
    tolerance: Float[Array, ""]

    def __repr__(self) -> str:
        return with_numbers(self)

    @property
    def passed(self) -> Bool[Array, ""]:
        """Whether every figure is within its limit. A NaN is not."""
        within = [getattr(self, name) <= limit * self.tolerance for name, limit in LIMITS.items()]
        return jnp.stack(within).all(axis=0)


@jax.jit
@tracing.inlined
def audit(
    problem: Problem,
    params: Params,
    policy: Policy,
    energy_kwh: Scalar | None = None,
    capacity_kw: Scalar | None = None,
    tolerance: Scalar = 1.0,
    network_by_hour: Float[Array, " hours"] | None = None,
) -> Audit:
    """Check a policy against every constraint of the model, whoever made it.

    Args:
        problem: The problem that the policy is for.
        params: The risk parameters, limits, approach and allocation that it must meet.
        policy: The capacities and hourly responses, such as `solution.policy`.
        energy_kwh: An energy that was reported for the policy, to compare with its own.
        capacity_kw: A total capacity that was reported for it.
        tolerance: A factor on all the limits.
        network_by_hour: The hours' risks, if they are known already. They are most of the work.

    Returns:
        The figures; `passed` says whether all are within their limits.

    Raises:
        InputError: The policy has another shape than the problem, or the norm does not suit it.
    """
    if not isinstance(policy, Policy) or policy.q0.shape != (problem.n_hours, problem.n_units):
        raise InputError(
            f"The audit needs a Policy, such as solution.policy, with the problem's "
            f"{problem.n_hours} hours and {problem.n_units} units."
        )
    require_norm(problem, params)
    problem = as_planned(problem, params)
    size = jnp.maximum(policy.capacity_kw, SMALLEST_UNIT * policy.capacity_kw.mean())
    network = network_by_hour
    if network is None:
        network = network_risk(problem, params, policy, ACCURACY * LIMITS["network"] * tolerance)
    energy, budget = _yearly_figures(problem, params, policy, size, ACCURACY * tolerance)

    def mismatch(reported: Scalar | None, actual: Array) -> Array:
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
    cos, sin, apothem = inverter_polygon(problem.inscribed)
    nominal = own_load(problem.load_nominal, problem.unit_load)[None]
    breaches = []
    for eta in (sun.low, sun.high):
        for demand in (load.low, load.high):
            deviations = (eta - sun.forecast, demand - load.forecast)
            curtailed = policy.curtailment(*deviations)
            p, q = eta * capacity - curtailed, policy.reactive(*deviations)
            breaches += [-curtailed, -p]
            breaches += [c * p + s * q - apothem * capacity for c, s in zip(cos, sin, strict=True)]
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


@partial(jax.jit, static_argnames="terms")
@tracing.inlined
def network_risk(
    problem: Problem, params: Params, policy: Policy, accuracy: Scalar, terms: int = 3
) -> Float[Array, " hours"]:
    """The worst-case CVaR of (43) in each hour, in squared p.u., within `accuracy` from above.

    A policy whose gains in the loads are all zero has two `terms`, and is much quicker.
    """
    own = problem.unit_load.astype(jnp.int32)
    monitored = Monitored.of(rows_per_nominal(problem, params), own, params.norm)
    nominal, capacity = own_load(problem.load_nominal, own), policy.capacity_kw

    def one_hour(inputs: tuple[Hours, tuple]) -> Scalar:
        hour, rule = inputs[0], Policy(capacity, *inputs[1])
        from_forecast = -hour.samples.mean(0) * hour.half
        shift = (from_forecast[0], own_load(from_forecast[1:], own) * nominal)
        output = hour.centre[0] * capacity - rule.curtailment(*shift)
        p = jnp.stack([output, capacity - rule.alpha_p_g, rule.alpha_p_d * nominal])
        q = jnp.stack([rule.reactive(*shift), -rule.alpha_q_g, rule.alpha_q_d * nominal])
        rows = HourlyRows(
            p[:terms], q[:terms], with_load_peaks(hour, monitored), monitored, params.norm
        )
        # A maximum may drop a NaN; a sum cannot.
        given = (rows.unloaded, rows.by_sun, rows.by_load, rows.outcomes, monitored.steepest)
        poison = 0 * sum(part.sum() for part in jax.tree.leaves(given))
        if params.approach == "robust":
            return rows.bound(0.0, (0.0, 1 / problem.n_samples)) + poison
        return rows.worst_case_cvar((params.epsilon, params.beta), accuracy) + poison

    response = tuple(jax.tree.leaves(policy)[1:])
    block = monitored.wide_block(problem.n_samples)
    return map_in_blocks(one_hour, (hours_of(problem), response), block)


def risk_in_hours(
    problem: Problem,
    params: Params,
    policy: Policy,
    accuracy: Scalar,
    hours: Int[np.ndarray, " chosen"] | None = None,
) -> Float[Array, " chosen"]:
    """`network_risk` in some hours, by default all, on every core unless the inputs are traced."""
    problem = as_planned(problem, params)
    if hours is None and (on_accelerator() or is_staging() or is_traced((problem, params, policy))):
        return network_risk(problem, params, policy, accuracy)
    hours = np.arange(problem.n_hours) if hours is None else hours
    if not len(hours):
        return np.zeros(0)
    size, policy = hours_at_once(problem), jax.device_get(policy)
    terms = 3 if policy.alpha_p_d.any() or policy.alpha_q_d.any() else 2
    rows = {name: a for name, a in problem.arrays().items() if name.startswith(("du_", "dz_"))}
    problem = jax.device_get(problem).replace(**jax.device_put(rows))

    def risks(some: np.ndarray) -> np.ndarray:
        there = problem.take_hours(some), params, policy.take_hours(some)
        return np.asarray(on_host()(*there, float(accuracy), terms))

    blocks = np.pad(hours, (0, -len(hours) % size), "edge").reshape(-1, size)
    return np.concatenate(list(in_threads(risks, blocks)))[: len(hours)]


@cache
def on_host() -> Any:
    """`network_risk` as a program of its own, which may choose the compiler's quicker options."""
    options = accepted_options(*CPU_OPTIONS.items())
    return jax.jit(network_risk, static_argnames="terms", compiler_options=options)


def hours_at_once(problem: Problem) -> int:
    """How many hours `risk_in_hours` gives to a thread. Each number of them is compiled."""
    return block_size(problem.n_hours, min(-(-problem.n_hours // thread_count()), HOURS_AT_ONCE))


def _yearly_figures(
    problem: Problem, params: Params, policy: Policy, size: Array, accuracy: Scalar
) -> tuple[Array, Array]:
    """The objective of (46), and each unit's budget risk (47) over its available energy."""
    duration = jnp.asarray(problem.durations)
    dt, capacity = duration[:, None], policy.capacity_kw[None]
    demand = own_load(problem.load, problem.unit_load)
    nominal = own_load(problem.load_nominal, problem.unit_load)[None]
    sun, load = Box.around(problem.eta[..., None]), Box.around(demand)
    curtailed = policy.curtailment(sun.centre - sun.forecast, load.centre - load.forecast)
    available = (dt * sun.forecast).sum() * size

    def loss(share: Scalar) -> tuple[Array, Array, Array]:
        """`Σ_t (cur − share·η·G)` at the centre of the box, and its slopes in sun and load."""
        centre = (dt * (curtailed - share * sun.centre * capacity)).sum(0)
        return centre, dt * (policy.alpha_p_g - share * capacity), -dt * policy.alpha_p_d * nominal

    def worst(row: tuple, coordinates: Array, beta: Scalar, scale: Array, robust: bool) -> Array:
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
    energy, budget = tracing.for_each(one_unit, (lost, over, relative, fine))
    return energy.sum(), _ratio(budget, available)
