"""The master problem (46), (47) of one unit: its capacity, its objective and its yearly budget.

Most functions are for one unit, and run under `vmap`. What depends on the norm is in `support_l1`
and `support_l2`. Pairs are (objective, budget).
"""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxwdar.model import adversary
from jaxwdar.model.arrays import Array, divide
from jaxwdar.solver.admm import support_l1, support_l2
from jaxwdar.solver.admm.support_l1 import Support
from jaxwdar.solver.admm.year import MOVES, UNIT_AXIS, Year, pooled
from jaxwdar.solver.data import Common, Form, excess_weight, over_hours
from jaxwdar.solver.setpoints import mix


class Yearly(NamedTuple):
    """The variables that a unit has once."""

    capacity: Float[Array, "*units"]
    prices: Float[Array, "*units 2"]  # the pair of λ, of (28) and (35)
    threshold: Float[Array, "*units"]  # the budget's τ, measured from the mean over the samples
    excess: Float[Array, "*units samples"]  # its s


class Duals(NamedTuple):
    """The multipliers that a unit has once."""

    budget: Float[Array, "*units samples+1"]  # of the risk row, then of the samples' rows
    radii: Float[Array, "*units 2 radii"]  # one for each sample, under the Euclidean norm only


class Steps(NamedTuple):
    """The inverse metric of each variable, and the penalty of each row."""

    support: Support
    yearly: Yearly
    duals: Duals


def norm(form: Form) -> ModuleType:
    return support_l1 if form.norm == "l1" else support_l2


def _losses(
    p: Float[Array, "3 hours"], capacity: Float[Array, ""], year: Year, network: Common, form: Form
) -> tuple[Array, tuple]:
    """The budget's loss `cur − γηG`, written across the box; and the pair's slopes by move."""
    loss = year.counted[None] * (capacity * year.sun - p) - network.gamma * capacity * year.sun
    return loss, (pooled(-mix(MOVES, p), year, form), mix(MOVES, loss))


def update_support(
    p: Float[Array, "3 hours"],
    support: Support,
    yearly: Yearly,
    radii: Float[Array, "2 radii"],
    steps: Steps,
    year: Year,
    network: Common,
    form: Form,
) -> tuple[Support, Array]:
    """The dual update (49) of the bounds on `m`, and of the radii."""
    slopes = _losses(p, yearly.capacity, year, network, form)[1]
    return norm(form).update(
        slopes, yearly.prices, support, radii, (steps.support, steps.duals.radii), year, form
    )


def budget_sums(
    p: Float[Array, "3 hours"],
    support: Support,
    yearly: Yearly,
    year: Year,
    network: Common,
    form: Form,
) -> Float[Array, " samples+1"]:
    """These hours' part of the budget's rows."""
    loss = _losses(p, yearly.capacity, year, network, form)[0]
    return norm(form).budget_sums(loss, support.excess, year)


def update_duals(
    sums: Float[Array, " samples+1"],
    yearly: Yearly,
    multipliers: Float[Array, " samples+1"],
    steps: Steps,
    year: Year,
    network: Common,
    form: Form,
) -> Float[Array, " samples+1"]:
    """The dual update (49) of the budget's rows, from the year's `budget_sums`.

    The rows are the risk row of (35), then the samples'. Moving the samples' mean into the risk row
    leaves them nearly orthogonal, so that a diagonal penalty serves.
    """
    weight = excess_weight(network.budget_beta, len(yearly.excess))
    cost = yearly.prices[1] * network.epsilon / network.budget_beta
    risk = yearly.threshold + cost + weight * yearly.excess.sum()
    rows = sums + jnp.concatenate([risk[None], -yearly.threshold - yearly.excess])
    return jnp.maximum(multipliers + steps.duals.budget * rows, 0)


def _all_samples(by_move: Float[Array, "moves hours"]) -> Array:
    return (
        by_move
        if len(by_move) == len(MOVES)
        else by_move.reshape(-1, len(MOVES), by_move.shape[1]).sum(0)
    )


def budget_sun(year: Year, network: Common) -> Float[Array, "3 hours"]:
    """The coefficients of the budget's loss on the capacity."""
    return (year.counted - network.gamma)[None] * year.sun


def _tail(duals: Duals, year: Year) -> Float[Array, "3 hours"]:
    """The samples' (1, u, v), weighted by the multipliers of the budget's rows."""
    total, by_sample = duals.budget[0], duals.budget[1:]
    index = np.arange(3)[:, None]
    sun, load = (by_sample @ year.sun_deviation)[None], (by_sample @ year.load_deviation)[None]
    return total * year.mean + jnp.where(index == 1, sun, jnp.where(index == 2, load, 0))


def output_gain(support: Support, year: Year) -> Float[Array, "3 hours"]:
    """The objective's gradient on real power, written across the box."""
    return year.duration[None] * year.mean + mix(MOVES.T, _all_samples(support.objective))


def curtailment_cost(support: Support, duals: Duals, year: Year) -> Float[Array, "3 hours"]:
    """The budget's gradient on curtailment, written across the box."""
    return year.duration[None] * _tail(duals, year) + mix(MOVES.T, _all_samples(support.budget))


def hourly_gradient(support: Support, duals: Duals, year: Year, form: Form) -> tuple[Array, Array]:
    """The master's gradient on real power, which the hours see, and that on `m`."""
    cost = year.counted[None] * curtailment_cost(support, duals, year)
    on_output = -output_gain(support, year) - cost
    return on_output, norm(form).excess_gradient(support, duals.budget, _tail(duals, year), year)


def yearly_sums(
    support: Support, on_capacity: Float[Array, ""], year: Year, network: Common, form: Form
) -> Float[Array, "3"]:
    """These hours' part of the pair's distances, and of the gradient on the capacity."""
    on_capacity += (_all_samples(support.budget) * mix(MOVES, budget_sun(year, network))).sum()
    return jnp.append(norm(form).distances(support, year), on_capacity)


def yearly_gradient(
    summed: Float[Array, "3"],
    duals: Duals,
    sunshine: Float[Array, " samples+1"],
    year: Year,
    network: Common,
    form: Form,
) -> Yearly:
    """The gradients on the yearly variables, from the year's `yearly_sums`."""
    total, by_sample = duals.budget[0], duals.budget[1:]
    radii, sharers = duals.radii.sum(1), year.sharers[0, 0]
    allowed = jnp.stack(
        [
            (network.epsilon - radii[0]) / sharers,
            total * network.epsilon / network.budget_beta - radii[1],
        ]
    )
    return Yearly(
        capacity=summed[2] + duals.budget @ sunshine,
        prices=allowed - summed[:2],
        threshold=total - by_sample.sum(),
        excess=total * excess_weight(network.budget_beta, len(by_sample)) - by_sample,
    )


def update_yearly(
    yearly: Yearly, gradient: Yearly, steps: Yearly, network: Common, form: Form
) -> Yearly:
    """The primal update of (46), for all units: an allocation ties their capacities together.

    The joint master (45) is the same with one `λ` and `s` for all.
    """
    moved = jax.tree.map(lambda x, s, g: x - s * g, yearly, steps, gradient)

    def settle(value: Array, step: Array) -> Array:
        if form.joint:
            weight = divide(1, step)
            value = jnp.broadcast_to(divide((weight * value).sum(0), weight.sum(0)), value.shape)
        return jnp.maximum(value, 0)

    return Yearly(
        capacity=network.allowed(moved.capacity, 1 / steps.capacity),
        prices=settle(moved.prices, steps.prices),
        threshold=moved.threshold,
        excess=settle(moved.excess, steps.excess),
    )


def figures(
    p: Float[Array, "3 hours"],
    support: Support,
    yearly: Yearly,
    year: Year,
    network: Common,
    form: Form,
) -> tuple[Array, Array]:
    """The unit's energy from below and its budget's risk from above, at its current λ."""
    year = year._replace(counted=jnp.ones_like(year.counted))
    loss, slopes = _losses(p, yearly.capacity, year, network, form)
    cost, excess = norm(form).at_prices(slopes, yearly.prices, support, year, form)
    energy = (year.duration[None] * year.mean * p).sum() - cost
    energy, sums = over_hours((energy, norm(form).budget_sums(loss, excess, year)), form)
    losses = sums[0] + sums[1:]
    if form.joint:
        losses = jax.lax.pmax(losses, UNIT_AXIS)
    risk = adversary.tail_weights(losses, network.budget_beta) @ losses
    return (
        energy - network.epsilon * yearly.prices[0] / year.sharers[0, 0],
        risk + yearly.prices[1] * network.epsilon / network.budget_beta,
    )
