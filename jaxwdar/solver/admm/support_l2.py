"""The adversary's moves in a unit's master problem, under the Euclidean norm.

The functions are those of `support_l1`. Here each sample has its own `m`, bounded by a cone:
`‖(±b − m)⁺ / h‖ ≤ λ`. The cone's multipliers are the sample's moves and a radius that covers their
length. Arrays hold the N samples' three moves in turn; `excess` has the objective's, then the
budget's.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxwdar.model import tracing
from jaxwdar.model.arrays import Array, divide
from jaxwdar.solver.admm.support_l1 import Support
from jaxwdar.solver.admm.year import MOVES, UNIT_AXIS, Year, sample_sums
from jaxwdar.solver.data import Form, over_hours
from jaxwdar.solver.setpoints import mix

NEWTON_STEPS = 5  # in the projection onto a cone


def sizes(samples: int) -> tuple[int, int, int]:
    return 6 * samples, 3 * samples, samples


def _pair(array: Array) -> Array:
    """2 × N × 3 × T."""
    return array.reshape(2, -1, 3, array.shape[-1])


def _lengths(year: Year) -> Array:
    """N × 3 × T: each sample's distance to the edge of the box, times the hour's duration."""
    deviations = jnp.stack([0 * year.sun_deviation, year.sun_deviation, year.load_deviation], 1)
    return year.duration[None, None] * (1 - mix(MOVES, year.mean[None] + deviations))


def _total(terms: Array, year: Year, form: Form) -> Array:
    """2 × N: the sum over a sample's coordinates, which the joint objective spreads over units."""
    objective = (terms[0] / year.sharers[None]).sum((1, 2))
    objective = jax.lax.psum(objective, UNIT_AXIS) if form.joint else objective
    return over_hours(jnp.stack([objective, terms[1].sum((1, 2))]), form)


def step_lengths(
    rows: Float[Array, "2 3 hours"],
    excess: Float[Array, "excesses hours"],
    price: Float[Array, "2"],
    year: Year,
    form: Form,
) -> tuple:
    count = len(year.sun_deviation)
    rows = rows / count
    # Every unit holds a copy of the joint objective's m, and the copies must stay equal.
    shared = jax.lax.pmin(excess, UNIT_AXIS) if form.joint else excess
    on_excess = jnp.stack([shared * count, excess * count**0.5])
    on_excess = jnp.broadcast_to(on_excess[:, None], (2, count, 3, excess.shape[-1]))
    moving = jnp.broadcast_to(year.half_width > 0, rows.shape).astype(rows.dtype)
    radius = divide(
        *(_total(a[:, None], year, form) for a in (rows * year.half_width[None] ** 2, moving))
    )
    radius = jnp.where(radius > 0, radius, 1 / (count * price[:, None]))
    steps = Support(on_excess.reshape(6 * count, -1), *rows)
    return steps, radius, 1 / (count * radius[:, 0])


def update(
    slopes: tuple,
    prices: Float[Array, "2"],
    support: Support,
    radii: Float[Array, "2 radii"],
    steps: tuple,
    year: Year,
    form: Form,
) -> tuple[Support, Array]:
    """Project the multipliers onto `‖y·h‖ ≤ r`, in their own metric.

    The answer is `y = ŷ / (1 + μρh²)` with `‖y·h‖ (1 − μρ_r) = r̂`. That equation is convex in `μ`
    if `r̂ > 0` and concave in `1/μ` otherwise, so Newton's method from zero rises to the root.
    """
    rho = jnp.stack([steps[0].objective, steps[0].budget])[:, None]
    held = _pair(jnp.concatenate([support.objective, support.budget]))
    y = jnp.maximum(held + rho * (jnp.stack(slopes)[:, None] - _pair(support.excess)), 0)
    radius = radii - steps[1] * prices[:, None]
    moves = y * year.half_width[None, None]
    # Over the radius's penalty, so that its powers stay within the range of 32 bits.
    stiffness = rho * year.half_width[None, None] ** 2 / steps[1][..., None, None]
    positive = radius > 0
    flat = positive[..., None, None]
    base, rate = jnp.where(flat, 1, stiffness), jnp.where(flat, stiffness, 1)

    def newton(_: int, root: Array) -> Array:
        inverse = divide(1, base + root[..., None, None] * rate)
        squares = (moves * inverse) ** 2
        square = _total(squares, year, form)
        reciprocal = divide(1, jnp.sqrt(square))
        slope = reciprocal * divide(_total(squares * (rate * inverse), year, form), square)
        sign = jnp.where(positive, -1, 1)
        better = root - (sign * (root - 1) - radius * reciprocal) / (sign - radius * slope)
        return jnp.where(square > 0, jnp.maximum(better, 0), 0)

    root = tracing.fori_loop(0, NEWTON_STEPS, newton, jnp.zeros_like(radius))[..., None, None]
    y *= divide(jnp.where(positive[..., None, None], 1, root), base + root * rate)
    length = jnp.sqrt(_total((y * year.half_width[None, None]) ** 2, year, form))
    objective, budget = y.reshape(2, -1, y.shape[-1])
    return Support(support.excess, objective, budget), jnp.maximum(length, radius)


def budget_sums(
    loss: Float[Array, "3 hours"], excess: Float[Array, "excesses hours"], year: Year
) -> Array:
    moved = (_pair(excess)[1] * _lengths(year)).sum((1, 2))
    return sample_sums(loss, year) + jnp.concatenate([moved.mean()[None], moved - moved.mean()])


def excess_gradient(
    support: Support,
    multipliers: Float[Array, " samples+1"],
    tail: Float[Array, "3 hours"],
    year: Year,
) -> Array:
    by_sample = multipliers[1:]
    count = len(by_sample)
    weights = jnp.stack(
        [0 * by_sample + 1 / count, by_sample + (multipliers[0] - by_sample.sum()) / count]
    )
    of_cuts = (weights[..., None, None] * _lengths(year)[None]).reshape(support.excess.shape)
    return of_cuts - jnp.concatenate([support.objective, support.budget])


def distances(support: Support, year: Year) -> Array:
    """Nothing by the hour: the radii hold it."""
    return jnp.zeros(2, support.budget.dtype)


def at_prices(
    slopes: tuple, prices: Float[Array, "2"], support: Support, year: Year, form: Form
) -> tuple[Array, Array]:
    both = jnp.stack(slopes)[:, None]
    priced = jnp.maximum(both - _pair(support.excess), 0) * (year.half_width > 0)[None, None]
    length = jnp.sqrt(_total(divide(priced, year.half_width[None, None]) ** 2, year, form))
    priced *= jnp.minimum(divide(prices[:, None], length), 1)[..., None, None]
    excess = jnp.maximum(both - priced, 0)
    cost = (excess[0] * _lengths(year) / year.sharers[None]).sum() / len(year.sun_deviation)
    return cost, excess.reshape(support.excess.shape)


def excess_gram(step: Float[Array, " hours"], year: Year) -> Array:
    count = len(year.sun_deviation)
    norms = (_lengths(year) ** 2 * step[None, None] * count**0.5).sum((1, 2))
    rows = jnp.concatenate([jnp.full((1, count), 1 / count), jnp.eye(count) - 1 / count])
    rows = rows.astype(norms.dtype)
    return (rows * norms[None]) @ rows.T
