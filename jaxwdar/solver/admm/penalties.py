"""The penalties: the master's step lengths, and how all of them adapt at a restart.

The master's rows are linearised, so the iteration is non-expansive only if the metric on each
variable covers them. Each group of rows therefore owns a share of that metric, and its penalty is
the inverse of its squared norm in its share.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool, Float

from jaxwdar.model.arrays import Array, Scalar, divide
from jaxwdar.solver import settings
from jaxwdar.solver.admm import master
from jaxwdar.solver.admm.master import Duals, Steps, Yearly
from jaxwdar.solver.admm.year import Year, pooled
from jaxwdar.solver.data import Common, Data, Form, excess_weight, over_hours
from jaxwdar.solver.linalg import largest_eigenvalue

WEIGHTLESS = 1e-6  # an hour with no duration must not hold the capacities back


class Scale(NamedTuple):
    """The factors of the penalty on each unit in each hour."""

    overall: Float[Array, ""]
    size: Float[Array, " units"]  # kW
    hour: Float[Array, " hours"]  # per unit of duration

    def penalty(self, duration: Float[Array, " hours"]) -> Float[Array, "units hours"]:
        weight = jnp.where(duration > 0, duration, WEIGHTLESS)
        return (self.overall / self.size)[:, None] * (self.hour * weight)[None]


def headroom(network: Common) -> Float[Array, " rows"]:
    """Each row's. One with little or none relies on the load, an offset or reactive power."""
    return jnp.maximum(-network.rows.constant, settings.LEAST_HEADROOM)


def size_alone(network: Common) -> Float[Array, " units"]:
    """How large each unit could be at full output, were it the only one."""
    rise = network.rows.p
    alone = jnp.where(rise > 0, headroom(network)[:, None] / rise, jnp.inf).min(0)
    return jnp.clip(alone, network.g_min, network.g_max)


def sizes(capacity: Float[Array, " units"], network: Common) -> Float[Array, " units"]:
    """Each unit's scale. One that has shrunk to nothing must still be able to grow again."""
    alone = size_alone(network) if network.ratio is None else network.ratio
    alone = jnp.where(alone > 0, alone, alone.mean())
    return jnp.maximum(
        capacity, settings.SMALLEST_SIZE * alone * divide(capacity.sum(), alone.sum())
    )


class Shares(NamedTuple):
    """Parts of the metric on real power, against the penalty on the corners of the box.

    The signs of the gains and the budget's rows each have as much as the corners do.
    """

    budget_support: Float[Array, ""]
    objective_support: Float[Array, ""]
    resting: Float[Array, ""]  # the factor on the penalty in the hours that the budget leaves out

    @property
    def coupling(self) -> Array:
        """The master's whole share: σ of (41), relative to the penalty."""
        return 1 + self.budget_support + self.objective_support


def shares(data: Data, counted: Bool[Array, " hours"], form: Form) -> Shares:
    """The duals of the bounds on `m` are as dense as the part of the year that can be moved.

    The hours that the budget leaves out weigh no more, all together, than those that it counts.
    Otherwise they would hold back the capacities when a few hours set the answer.
    """
    network, sizes = data.network, jnp.stack([data.hours.half[:, 0], data.hours.duration])
    (width, time), (counted_width, counted_time) = over_hours(
        (sizes.sum(1), jnp.where(counted[None], sizes, 0).sum(1)), form
    )

    def density(distance: Scalar, width: Array) -> Array:
        distance = jnp.maximum(distance, settings.LEAST_SCALE)
        return jnp.sqrt(distance / jnp.maximum(width, distance))

    reach = width if form.approach == "robust" else network.epsilon / network.budget_beta
    return Shares(
        budget_support=density(reach, counted_width),
        objective_support=density(network.epsilon, width),
        resting=jnp.maximum(counted_time / time, 1 / form.hours),
    )


def master_steps(
    penalty: Float[Array, " hours"],
    sunshine: Float[Array, " samples+1"],
    year: Year,
    share: Shares,
    network: Common,
    form: Form,
) -> Steps:
    """One unit's step lengths."""
    weight, norm = settings.CAPACITY_WEIGHT, master.norm(form)
    # The two moves of the sun share a slope and the capacity; each move has its m and λ.
    on_budget = share.budget_support * penalty / (4 + 2 * year.sun[1] ** 2 / weight)
    # Half of the norm of the objective's rows goes to the step of its λ.
    alone = 4 / (share.objective_support * penalty)
    on_objective = 1 / pooled(jnp.broadcast_to(alone, year.half_width.shape), year, form)
    rows = jnp.stack(jnp.broadcast_arrays(on_objective, on_budget[None]))
    # The budget's m mostly rests at zero, and the sparser its moves are, the shorter its step.
    in_budget = penalty / (share.budget_support * jnp.where(year.counted > 0, 1, share.resting**2))
    on_excess = 1 / (in_budget + share.budget_support * penalty)
    squares = year.half_width**2 + settings.LEAST_SCALE**2
    objective = 2 * (on_objective * squares / year.sharers).sum()
    budget = share.budget_support * (penalty[None] * squares).sum()
    total, inertia = over_hours((penalty.sum(), jnp.stack([objective, budget])), form)
    price = 1 / inertia
    support, radii, price = norm.step_lengths(rows, on_excess[None], price, year, form)

    count = len(year.sun_deviation)
    is_risk = (jnp.arange(count + 1) == 0).astype(penalty.dtype)
    gram = over_hours(
        _power_gram(penalty, year, is_risk) + norm.excess_gram(1 / in_budget, year), form
    )
    gram += sunshine[:, None] * sunshine[None] / (weight * total)
    spread = jnp.maximum(jnp.diagonal(gram)[1:].mean(), settings.LEAST_SCALE * gram[0, 0])
    threshold_step = spread / count
    excess_step = settings.RISK_STEP * spread
    price_room = settings.RISK_STEP * gram[0, 0]
    top = jnp.full((1, count), excess_weight(network.budget_beta, count))
    excess = jnp.concatenate([top, -jnp.eye(count, dtype=top.dtype)])
    gram += threshold_step * jnp.outer(2 * is_risk - 1, 2 * is_risk - 1)
    gram += excess_step * excess @ excess.T + price_room * jnp.outer(is_risk, is_risk)
    scale = 1 / jnp.sqrt(jnp.diagonal(gram))
    largest = largest_eigenvalue(gram * scale[:, None] * scale[None])
    in_risk_row = (network.epsilon / network.budget_beta) ** 2 / price_room
    budget_price = float(form.approach != "robust") * price[1] / (1 + price[1] * in_risk_row)
    yearly = Yearly(
        capacity=1 / (weight * total * (2 + share.coupling)),
        prices=jnp.stack([price[0], budget_price]),
        threshold=threshold_step,
        excess=jnp.full(count, excess_step),
    )
    return Steps(support, yearly, Duals(scale**2 / largest, radii))


def _power_gram(penalty: Array, year: Year, is_risk: Array) -> Array:
    """The budget rows' Gram matrix in their share of the metric on real power."""
    step = year.counted * year.duration**2 / penalty
    u = jnp.concatenate([year.mean[1:2], year.sun_deviation])
    v = jnp.concatenate([year.mean[2:3], year.load_deviation])
    on_risk = step.sum() * is_risk[:, None] * is_risk[None]
    return (u * step[None]) @ u.T + (v * step[None]) @ v.T + on_risk


def rebalance(balance: Array, feasible: Array) -> Array:
    """The factor on all penalties. `balance` is the multipliers' movement over the variables'."""
    change = (settings.BALANCE * balance) ** settings.ADAPTATION
    # Once the iterate is feasible, a larger penalty only turns its rounding errors into movement of
    # the multipliers, which would ask for a larger penalty still.
    most = jnp.where(feasible, 1, settings.LARGEST_CHANGE).astype(change.dtype)
    return jnp.where(balance > 0, jnp.clip(change, 1 / settings.LARGEST_CHANGE, most), 1)


def stubbornness(
    risk: Float[Array, " hours"], price: Float[Array, " hours"], aim: Scalar, form: Form
) -> Float[Array, " hours"]:
    """How far each hour's violation stands out from the others', as a factor on its penalty.

    An hour can swing for ever between two sets of cuts that do not fit its pool together. A larger
    penalty shortens the swing.
    """
    usual = divide(*over_hours((jnp.maximum(risk, 0) @ price, price.sum()), form))
    excess = divide(risk, settings.REPAIRABLE * jnp.maximum(usual, aim))
    return jnp.clip(excess, 1, settings.LARGEST_CHANGE)


def adapt(
    scale: Scale,
    network: Common,
    capacity: Float[Array, " units"],
    on_budget: Float[Array, " units"],
    squares: Float[Array, "units hours"],
    change: Scalar,
    stubborn: Float[Array, " hours"],
) -> Scale:
    """The scale for the next epoch.

    `on_budget` is each budget's multiplier, and `squares` the square of the cuts' gradient term per
    unit of duration.
    """
    size = sizes(capacity, network)
    felt = jnp.sqrt(scale.size @ squares / scale.size.sum()) / (1 + on_budget.mean())
    return Scale(
        overall=jnp.clip(scale.overall * change, *settings.PENALTY_RANGE),
        size=jnp.where(size > 0, jnp.sqrt(scale.size * size), scale.size),
        hour=jnp.sqrt(stubborn * scale.hour * jnp.sqrt(1 + felt)),
    )
