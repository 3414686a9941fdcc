"""The primal and dual evidence that stands in for the residuals of (50).

Small residuals can hide an iterate that is feasible but short of the optimum. So the multipliers
are turned into a bound on the energy, and the iterate is compared with that.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxwdar.model.allocation import size_range
from jaxwdar.model.arrays import Array, divide
from jaxwdar.model.audit import SMALLEST_UNIT
from jaxwdar.solver import settings
from jaxwdar.solver.admm import hourly, inverter, master
from jaxwdar.solver.admm.context import Context
from jaxwdar.solver.admm.state import State
from jaxwdar.solver.data import Form, over_hours
from jaxwdar.solver.setpoints import CORNERS, Setpoints, by_hour, mix


class Evidence(NamedTuple):
    capacity: Array  # kW
    energy: Array  # of the iterate, feasible or not
    bound: Array  # on the energy of any feasible policy near these capacities
    certificate: Array  # the same for any capacities; below zero, there is no such policy
    risk: Array  # the worst hour's CVaR, from above
    priced_risk: Array  # the energy that all violations are worth
    budget: Array  # the worst unit's budget risk, over its available energy
    crowded_risk: Array  # the worst CVaR among the hours whose buffer is too small
    capacity_scale: Array  # the size of the problem, for when its answer is about zero
    energy_scale: Array
    uncurtailed: Array  # whether curtailment, and so the polish's repair, is ruled out


class CutForces(NamedTuple):
    """The cuts' multipliers times their coefficients."""

    x: Setpoints
    risk: Array
    constant: Array


def cut_forces(state: State, busy: hourly.Busy, form: Form) -> CutForces:
    multipliers = state.cut_multipliers()

    def product(start: Array, size: int, width: int) -> tuple[Array, Array]:
        y, matrix, constant = (
            hourly.front(a, start, size, width) for a in (multipliers, *busy.factor[:2])
        )
        return jnp.einsum("tc,tcd->td", y, matrix), (y * constant).sum(1)

    empty = (jnp.zeros_like(busy.factor.steps), jnp.zeros_like(multipliers[:, 0]))
    force, constant = hourly.by_width(product, empty, busy, form)
    side = form.terms * len(state.z.yearly.capacity)
    *sides, risk = jnp.split(force, [side, 2 * side], axis=1)
    unused = [(0, 0), (0, 3 - form.terms), (0, 0)]
    x = Setpoints(*(jnp.pad(a.reshape(len(force), form.terms, -1), unused) for a in sides))
    return CutForces(by_hour(x), risk, constant.sum())


def measure(state: State, risk: Array, forces: CutForces, context: Context) -> Evidence:
    z, form = state.z, context.form
    crowded = (z.risk.cuts > 0).sum(1) > (1 - settings.ASSURED_SHARE) * form.cuts
    bound, certificate = _dual_bounds(state, forces, context)
    energy, budget = context.per_unit(master.figures)(z.x.p, z.moves, z.yearly)
    capacity = z.yearly.capacity
    available = context.sunshine[:, 0] * jnp.maximum(capacity, SMALLEST_UNIT * capacity.mean())
    priced = jnp.maximum(risk, 0) @ state.cut_multipliers().sum(1)
    priced = over_hours(priced, form)
    worst = over_hours((risk.max(), jnp.where(crowded, risk, 0).max()), form, jax.lax.pmax)
    return Evidence(
        capacity=capacity.sum(),
        energy=energy.sum(),
        bound=bound,
        certificate=certificate,
        risk=worst[0],
        priced_risk=priced + jnp.maximum(budget, 0) @ z.duals.budget[:, 0],
        budget=divide(budget, available).max(),
        crowded_risk=worst[1],
        capacity_scale=state.scale.size.sum(),
        energy_scale=state.scale.size @ context.sunshine[:, 0],
        uncurtailed=jnp.asarray(context.terms.fixed),
    )


def _dual_bounds(state: State, forces: CutForces, context: Context) -> tuple[Array, Array]:
    """Weak duality: the most that the Lagrangian can reach, near here and anywhere.

    Over the set-points the maximum is exact: what the multipliers leave unbalanced is spread over
    the corners, where the best point of the inverter's polygon is known. That leaves a linear
    function of the capacities, and small reduced costs on the risk variables.
    """
    z, terms, form, network = state.z, context.terms, context.form, context.data.network
    prices, on_excess = context.prices(z.moves, z.duals)
    hard, _ = hourly.hard_forces(z.hard, terms)
    unbalanced = Setpoints(hard.p + forces.x.p + prices, hard.q + forces.x.q)
    on_p, on_q = (
        y - mix(CORNERS, jnp.where(step > 0, rest, 0)) / len(CORNERS)
        for y, step, rest in zip(z.hard.corners[:2], terms.steps, unbalanced, strict=True)
    )
    best = inverter.best_value(on_p, on_q, terms.output, terms.room, form.inscribed, terms.fixed)
    pull = -best.sum((1, 2)) - z.hard.signs.p[:, 1] @ terms.half[0, 0]
    on_yearly = context.per_unit(master.yearly_forces)(z.moves, z.duals, pull, context.sunshine)

    # A variable whose reduced cost says "rise" may be up to twice what it is; one whose reduced
    # cost says "fall" may be zero.
    def rising(cost: Array, value: Array) -> Array:
        return (jnp.maximum(-cost, 0) * jnp.abs(value)).sum()

    yearly = [(on_yearly.prices, z.yearly.prices), (on_yearly.excess, z.yearly.excess)]
    if form.joint:
        yearly = [(cost.sum(0), value[0]) for cost, value in yearly]
    constant, doubt, pressure = over_hours(
        (
            forces.constant,
            rising(forces.risk, z.risk.x) + rising(on_excess, z.moves.excess),
            rising(forces.risk, 1.0),
        ),
        form,
    )
    doubt += sum(rising(*pair) for pair in yearly)
    doubt += jnp.abs(on_yearly.threshold * z.yearly.threshold).sum()

    def most(low: Array, high: Array) -> Array:
        gain: Array = -on_yearly.capacity
        if network.ratio is not None:
            gain, (low, high) = gain @ network.ratio, size_range(network.ratio, low, high)
        return jnp.maximum(gain * low, gain * high).sum() - constant

    capacity, trust = z.yearly.capacity, settings.TRUST * state.scale.size
    near = most(*(jnp.clip(capacity + d, network.g_min, network.g_max) for d in (-trust, trust)))
    factor, reach = settings.RISK_RANGE
    return near + doubt, most(network.g_min, network.g_max) + factor * doubt + reach * pressure
