"""The adversary's moves in a unit's master problem, under the l1 norm.

For a loss with slope `b` along a coordinate `u ∈ [−1, 1]` of half-width `h`, (35) makes a sample's
loss `b·u_i + m⁺ (1 − u_i) + m⁻ (1 + u_i)`, with `m± ≥ ±b − λh` and `m± ≥ 0`. The `m` are the same
for every sample, and the objective's can be eliminated.

Pairs are (objective, budget), and `slopes` are their `±b`. `support_l2` has the same functions.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxwdar.model.arrays import Array
from jaxwdar.solver.admm.year import MOVES, Year, sample_sums
from jaxwdar.solver.data import Form
from jaxwdar.solver.setpoints import mix


class Support(NamedTuple):
    """The support multipliers `m` (the paper's μ) of a unit, for each move, and their own duals."""

    excess: Float[Array, "*units excesses hours"]  # m; three rows under this norm
    objective: Float[Array, "*units moves hours"]  # of the bounds on m: how far the adversary goes
    budget: Float[Array, "*units moves hours"]


def sizes(samples: int) -> tuple[int, int, int]:
    """The rows of `excess`, of each multiplier, and the number of each pair's radii."""
    return 3, 3, 0


def lengths(year: Year) -> Array:
    """Each move's mean length, times the hour's duration."""
    return year.duration[None] * (1 - mix(MOVES, year.mean))


def step_lengths(
    rows: Float[Array, "2 3 hours"],
    excess: Float[Array, "excesses hours"],
    price: Float[Array, "2"],
    year: Year,
    form: Form,
) -> tuple:
    """The steps of the moves, of the radii and of the two prices, from those of one sample."""
    return Support(excess, *rows), jnp.zeros((2, 0), price.dtype), price


def update(
    slopes: tuple,
    prices: Float[Array, "2"],
    support: Support,
    radii: Float[Array, "2 radii"],
    steps: tuple,
    year: Year,
    form: Form,
) -> tuple[Support, Array]:
    """The dual update (49) of the bounds on `m`."""
    step = steps[0]
    objective = support.objective + step.objective * (slopes[0] - prices[0] * year.half_width)
    budget = support.budget + step.budget * (
        slopes[1] - prices[1] * year.half_width - support.excess
    )
    return Support(
        support.excess, jnp.clip(objective, 0, lengths(year)), jnp.maximum(budget, 0)
    ), radii


def budget_sums(
    loss: Float[Array, "3 hours"], excess: Float[Array, "excesses hours"], year: Year
) -> Array:
    """`sample_sums` of the budget's loss after the moves."""
    return sample_sums(loss + mix(np.eye(3)[:, :1] - MOVES.T, excess), year)


def excess_gradient(
    support: Support,
    multipliers: Float[Array, " samples+1"],
    tail: Float[Array, "3 hours"],
    year: Year,
) -> Array:
    """The gradient on `m`. `tail` is the samples' (1, u, v), weighted by the budget's rows."""
    return year.duration[None] * (multipliers[0] - mix(MOVES, tail)) - support.budget


def distances(support: Support, year: Year) -> Array:
    """These hours' part of how far the adversary moves, for the pair."""
    objective = (support.objective * year.half_width / year.sharers).sum()
    return jnp.stack([objective, (support.budget * year.half_width).sum()])


def at_prices(
    slopes: tuple, prices: Float[Array, "2"], support: Support, year: Year, form: Form
) -> tuple[Array, Array]:
    """With `m` that meet their bounds: the objective's cost in these hours, and `excess`."""
    lost, excess = (jnp.maximum(slopes[k] - prices[k] * year.half_width, 0) for k in range(2))
    return (lengths(year) * lost / year.sharers).sum(), excess


def excess_gram(step: Float[Array, " hours"], year: Year) -> Array:
    """The budget rows' Gram matrix in the inverse metric `step` of `m`."""
    step = year.duration**2 * step
    is_risk = (jnp.arange(len(year.sun_deviation) + 1) == 0).astype(step.dtype)[:, None]
    u = jnp.concatenate([year.mean[1:2], year.sun_deviation])
    load = is_risk + jnp.concatenate([year.mean[2:3], year.load_deviation])
    on_sun = (u * step[None]) @ u.T + step.sum() * is_risk * is_risk.T
    return 2 * on_sun + (load * step[None]) @ load.T
