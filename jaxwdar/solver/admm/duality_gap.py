"""The violations and the duality gap, which stand in for the residuals of (50).

Small residuals can hide an iterate that is feasible but short of the optimum. So the multipliers
are turned into a bound on the energy, and the iterate is compared with that.
"""

import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from jaxwdar.model.allocation import size_range
from jaxwdar.model.arrays import Array, Scalar, divide
from jaxwdar.model.audit import SMALLEST_UNIT
from jaxwdar.solver import settings
from jaxwdar.solver.admm import hourly, inverter, master, penalties
from jaxwdar.solver.admm.context import Context
from jaxwdar.solver.admm.state import State
from jaxwdar.solver.data import Form, over_hours
from jaxwdar.solver.setpoints import CORNERS, Setpoints, mix


class Residuals(NamedTuple):
    capacity: Float[Array, ""]  # kW
    energy: Float[Array, ""]  # of the iterate, feasible or not
    bound: Float[Array, ""]  # on the energy of any feasible policy with capacities near these
    certificate: Float[Array, ""]  # the same for any capacities; below zero, there is no policy
    risk: Float[Array, ""]  # the worst hour's CVaR, from above
    priced_risk: Float[Array, ""]  # the energy that all violations gain, at their multipliers
    repair: Float[Array, ""]  # the energy that the polish will give up to mend the worst hours
    budget: Float[Array, ""]  # the worst unit's budget risk, over its available energy
    crowded_risk: Float[Array, ""]  # the worst CVaR among the hours whose pool is too small
    capacity_scale: Float[Array, ""]  # the size of the problem, for when its answer is about zero
    energy_scale: Float[Array, ""]
    uncurtailed: Bool[Array, ""]  # whether curtailment, and so the polish's repair, is ruled out


class CutGradient(NamedTuple):
    """The cuts' multipliers times their coefficients."""

    x: Setpoints
    risk: Float[Array, "hours samples+1"]
    constant: Float[Array, ""]


def cut_gradient(state: State, factorised: hourly.Factorised, form: Form) -> CutGradient:
    multipliers = state.cut_multipliers()

    def product(start: Int[Array, ""], size: int, width: int) -> tuple[Array, Array]:
        y = factorised.hours(multipliers, start, size)[:, :width]
        factor = factorised.block(start, size, width)
        return jax.vmap(operator.matmul)(y, factor.matrix), (y * factor.constant).sum(1)

    empty = (jnp.zeros_like(factorised.factor.steps), jnp.zeros_like(multipliers[:, 0]))
    gradient, constant = factorised.in_time(
        hourly.by_width(product, empty, factorised, form), empty
    )
    on_x, risk = jnp.split(gradient, [2 * form.terms * len(state.z.yearly.capacity)], axis=1)
    return CutGradient(hourly.unflattened(on_x, form), risk, constant.sum())


def measure(
    state: State, risk: Float[Array, " hours"], of_cuts: CutGradient, aim: Scalar, context: Context
) -> Residuals:
    """`risk` is each hour's, and `aim` is what the polish brings it down to."""
    z, form = state.z, context.form
    crowded = (z.risk.cuts > 0).sum(1) > (1 - settings.ASSURED_SHARE) * form.cuts
    bound, certificate = dual_bounds(state, of_cuts, context)
    energy, budget = context.per_unit(master.figures)(z.x.p, z.support, z.yearly)
    capacity = z.yearly.capacity
    sunshine = over_hours(
        context.year.duration @ (context.year.sun * context.year.mean[0]).sum(0), form
    )
    available = sunshine * jnp.maximum(capacity, SMALLEST_UNIT * capacity.mean())

    # An hour's risk falls by about the rows' headroom when all its output is curtailed.
    lost = jnp.clip((risk - aim) / penalties.headroom(context.data.network).min(), 0, 1)
    lost = (lost * context.year.duration) @ z.x.p[:, 0].sum(0)
    priced = jnp.maximum(risk, 0) @ state.cut_multipliers().sum(1)
    priced, repair = over_hours((priced, lost), form)
    priced += jnp.maximum(budget, 0) @ z.duals.budget[:, 0]
    worst = over_hours((risk.max(), jnp.where(crowded, risk, 0).max()), form, jax.lax.pmax)
    return Residuals(
        capacity=capacity.sum(),
        energy=energy.sum(),
        bound=bound,
        certificate=certificate,
        risk=worst[0],
        priced_risk=priced,
        repair=repair,
        budget=divide(budget, available).max(),
        crowded_risk=worst[1],
        capacity_scale=state.scale.size.sum(),
        energy_scale=state.scale.size.sum() * sunshine,
        uncurtailed=jnp.asarray(context.terms.fixed),
    )


def dual_bounds(state: State, of_cuts: CutGradient, context: Context) -> tuple[Array, Array]:
    """Weak duality: the most that the Lagrangian can reach, near here and anywhere.

    Over the set-points the maximum is exact: what the multipliers leave unbalanced is spread over
    the corners, where the best point of the inverter's polygon is known. That leaves a linear
    function of the capacities, and small reduced costs on the risk variables.
    """
    z, terms, form, network = state.z, context.terms, context.form, context.data.network
    on_output, on_excess = context.master_gradient(z.support, z.duals)
    hard, _ = hourly.hard_gradient(z.hard, terms)
    unbalanced = Setpoints(hard.p + of_cuts.x.p + on_output, hard.q + of_cuts.x.q)
    on_p, on_q = (
        y - mix(CORNERS, jnp.where(step > 0, rest, 0)) / len(CORNERS)
        for y, step, rest in zip(z.hard.corners[:2], terms.steps, unbalanced, strict=True)
    )
    best = inverter.best_value(on_p, on_q, terms.output, terms.room, form.inscribed, terms.fixed)
    on_capacity = -best.sum((1, 2)) - z.hard.signs.p[:, 1] @ terms.half[0, 0]
    sums = over_hours(context.per_unit(master.yearly_sums)(z.support, on_capacity), form)
    on_yearly = context.per_unit(master.yearly_gradient)(sums, z.duals, context.sunshine)

    # A variable whose reduced cost says "rise" may be up to twice what it is; one whose reduced
    # cost says "fall" may be zero.
    def rising(cost: Array, value: Array | float) -> Array:
        return (jnp.maximum(-cost, 0) * jnp.abs(value)).sum()

    # An hour's λ may be far too small, but at most as large as its cuts' slope in the sun.
    by_sun = sum((on[:, 0] * x[:, 1]).sum(0) for on, x in zip(of_cuts.x, z.x, strict=True))
    by_sun = divide(jnp.abs(by_sun), terms.half[0, 0] * state.cut_multipliers().sum(1))
    reach = jnp.asarray(z.risk.x).at[:, 0].max(by_sun)
    yearly = [(on_yearly.prices, z.yearly.prices), (on_yearly.excess, z.yearly.excess)]
    if form.joint:
        yearly = [(cost.sum(0), value[0]) for cost, value in yearly]
    constant, allowance, per_unit = over_hours(
        (
            of_cuts.constant,
            rising(of_cuts.risk, reach) + rising(on_excess, z.support.excess),
            rising(of_cuts.risk, 1.0),
        ),
        form,
    )
    allowance += sum(rising(*pair) for pair in yearly)
    allowance += jnp.abs(on_yearly.threshold * z.yearly.threshold).sum()

    def most(low: Float[Array, " units"], high: Float[Array, " units"]) -> Array:
        gain: Array = -on_yearly.capacity
        if network.ratio is not None:
            gain = gain @ network.ratio
            low, high = map(jnp.asarray, size_range(network.ratio, low, high))
        return jnp.maximum(gain * low, gain * high).sum() - constant

    capacity, trust = z.yearly.capacity, jnp.maximum(state.scale.size, z.yearly.capacity)
    low, high = (jnp.clip(capacity + d, network.g_min, network.g_max) for d in (-trust, trust))
    near = most(low, high)
    if network.ratio is None:
        # Two neighbours may trade their room almost for nothing, however small one of them is.
        further = jnp.maximum(penalties.size_alone(network) - high, 0)
        near += jnp.maximum(-on_yearly.capacity * further, 0).max()
    factor, beyond = settings.RISK_RANGE
    return near + allowance, most(
        network.g_min, network.g_max
    ) + factor * allowance + beyond * per_unit
