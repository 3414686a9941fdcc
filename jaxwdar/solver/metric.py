"""The penalties: the master's step lengths, and how all of them adapt at a restart.

The master's rows are linearised, so the iteration is non-expansive only if the metric on each
variable covers them. Each group of rows therefore owns a share of that metric, and its penalty is
the inverse of its squared norm in its share.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxwdar.model.arrays import Array, divide
from jaxwdar.solver import master, settings
from jaxwdar.solver.data import Data, Form, Network, excess_weight, over_hours
from jaxwdar.solver.linalg import largest_eigenvalue
from jaxwdar.solver.master import Moves, Year, Yearly


class Scale(NamedTuple):
    """The factors of the penalty on each unit in each hour."""

    overall: Array
    size: Array  # n, kW
    price: Array  # n, from the budget's multiplier
    hour: Array  # T, per unit of duration

    def penalty(self, duration: Array) -> Array:
        weight = jnp.where(duration > 0, duration, 1)
        return (self.overall * self.price / self.size)[:, None] * (self.hour * weight)[None]


class Shares(NamedTuple):
    """The master's shares of the metric on real power, and the inertia of the budget's `m`."""

    budget_moves: Array
    objective_moves: Array
    inertia: Array

    @property
    def coupling(self) -> Array:
        """The master's whole share: σ of (41), relative to the penalty."""
        return settings.BUDGET_SHARE + self.budget_moves + self.objective_moves


def shares(data: Data, form: Form) -> Shares:
    """The moves' multipliers are as dense as the part of the year that the adversary can move."""
    network = data.network
    width = over_hours(data.hours.half[:, 0].sum(), form)

    def density(distance: Array) -> Array:
        distance = jnp.maximum(distance, settings.LEAST_MOVE)
        return jnp.sqrt(distance / jnp.maximum(width, distance))

    budget = density(width if form.approach == "robust" else network.epsilon / network.budget_beta)
    return Shares(
        budget_moves=settings.MOVE_SHARE * budget,
        objective_moves=settings.MOVE_SHARE * density(network.epsilon),
        inertia=settings.MOVE_INERTIA / (1 + settings.MOVE_INERTIA * budget),
    )


def master_steps(
    penalty: Array, year: Year, sunshine: Array, share: Shares, network: Network, form: Form
) -> tuple[Moves, Yearly]:
    """One unit's step lengths: the inverse metric of each variable, and each row's penalty."""
    move, weight = share.budget_moves, settings.CAPACITY_WEIGHT
    total, reach = over_hours((penalty.sum(), (penalty[None] * year.reach**2).sum()), form)
    price_step = divide(1, move * reach)
    # The two moves of the sun share a slope and the capacity; each move has its m and the price.
    on_budget = move * penalty / (4 + 2 * year.sun[1] ** 2 / weight)
    alone = jnp.broadcast_to(3 / (share.objective_moves * penalty), year.reach.shape)
    on_excess = 1 / ((share.inertia * settings.BUDGET_SHARE + move) * penalty)
    moves = Moves(on_excess[None], on_budget[None], 1 / master.pooled(alone, year, form))

    count = len(year.sun_deviation)
    is_risk = (jnp.arange(count + 1) == 0).astype(penalty.dtype)
    gram = over_hours(_hourly_gram(penalty, year, is_risk, share.inertia), form)
    sunshine = (1 - network.gamma) * sunshine
    gram += jnp.outer(sunshine, sunshine) / (settings.BUDGET_SHARE * weight * total)
    spread = jnp.maximum(jnp.diagonal(gram)[1:].mean(), settings.LEAST_SPREAD * gram[0, 0])
    threshold_step = settings.THRESHOLD_STEP * spread / count
    excess_step = settings.EXCESS_STEP * spread
    price_room = settings.PRICE_STEP * gram[0, 0]
    top = jnp.full((1, count), excess_weight(network.budget_beta, count))
    excess = jnp.concatenate([top, -jnp.eye(count, dtype=top.dtype)])
    gram += threshold_step * jnp.outer(2 * is_risk - 1, 2 * is_risk - 1)
    gram += excess_step * excess @ excess.T + price_room * jnp.outer(is_risk, is_risk)
    scale = jnp.where(is_risk > 0, 1, settings.SAMPLE_ROW_WEIGHT) / jnp.sqrt(jnp.diagonal(gram))
    largest = largest_eigenvalue(gram * jnp.outer(scale, scale))
    in_risk_row = (network.epsilon / network.budget_beta) ** 2 / price_room
    return moves, Yearly(
        capacity=1 / (weight * total * (1 + settings.SIGN_SHARE + share.coupling)),
        objective_price=divide(1, share.objective_moves * reach),
        budget_price=float(form.approach != "robust") * price_step / (1 + price_step * in_risk_row),
        threshold=threshold_step,
        excess=jnp.full(count, excess_step),
        multipliers=scale**2 / largest,
    )


def _hourly_gram(penalty: Array, year: Year, is_risk: Array, inertia: Array) -> Array:
    """The budget rows' Gram matrix in their share of the metric on real power and on `m`."""
    step = year.duration**2 / (settings.BUDGET_SHARE * penalty)
    u = jnp.concatenate([year.mean[1:2], year.sun_deviation])
    v = jnp.concatenate([year.mean[2:3], year.load_deviation])
    k = 1 / inertia
    cross = jnp.outer(is_risk, k * v @ step)
    return (
        (1 + 2 * k) * (u * step[None]) @ u.T
        + (1 + k) * (v * step[None]) @ v.T
        + (1 + 3 * k) * step.sum() * jnp.outer(is_risk, is_risk)
        + cross
        + cross.T
    )


def adapt(scale: Scale, yearly: Yearly, force: Array, balance: Array, iteration: Array) -> Scale:
    """The scale for the next epoch.

    `force` (n × T) is the square of the limits' force on each unit, per unit of duration, and `balance` the distance that
    the multipliers moved in the last epoch over the distance that the variables did.
    """
    ratio = settings.BALANCE * balance
    change = ratio**settings.ADAPTATION * jnp.maximum(ratio / settings.RUNAWAY, 1)
    change = jnp.clip(change, 1 / settings.LARGEST_CHANGE, settings.LARGEST_CHANGE)
    change = jnp.where((iteration > settings.WARM_UP) & (ratio > 0), change, 1)
    capacity, price = yearly.capacity, yearly.multipliers[:, 0]
    size = jnp.maximum(capacity, settings.SMALLEST_SIZE * capacity.mean())
    felt = jnp.sqrt(scale.size @ force / scale.size.sum()) / (1 + price.mean())
    return Scale(
        overall=jnp.clip(scale.overall * change, *settings.PENALTY_RANGE),
        size=jnp.where(size > 0, jnp.sqrt(scale.size * size), scale.size),
        price=(1 + (price + price.mean()) / 2) ** settings.PRICE_POWER,
        hour=jnp.sqrt(scale.hour * (settings.QUIET_HOUR + felt) ** settings.HOUR_POWER),
    )
