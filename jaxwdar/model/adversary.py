"""The adversary of the Wasserstein ball: where it moves each sample, and the worst-case CVaR.

Outcomes `ξ` are measured from the centre of a box of half-widths `half`, with loads as fractions of
their nominal power. A row with slopes `H` changes by `H·ξ`. The `price` is λ of (35), the
multiplier of the radius ε. At that price for distance, the adversary gains `max H·ξ' − λ‖ξ' − ξ‖`
over the points `ξ'` of the box.

Under l1 a row may also have a `bend`, which multiplies the square of coordinate 0, the sun.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from jaxwdar.model import tracing
from jaxwdar.model.arrays import Array, Scalar, divide, select

# The water-filling of the Euclidean move fixes at least one more coordinate in each pass.
MOST_FILLING_PASSES = 50
MOST_PRICE_TRIALS = 60
MANY_ROWS = 256  # more than these are written out in batches of half as many …
LEADING_ROWS = 96  # … and this many are kept, beside each sample's worst


class Losses(NamedTuple):
    """Rows `values + slopes·ξ + bend·ξ_0²`."""

    values: Float[Array, "#samples rows"]
    slopes: Float[Array, "rows coordinates"]
    bend: Float[Array, " rows"] | None


def length(vector: Float[Array, "*batch coordinates"], norm: str) -> Float[Array, "*batch"]:
    """The norm along the last axis."""
    return jnp.abs(vector).sum(-1) if norm == "l1" else jnp.sqrt((vector**2).sum(-1))


def largest(values: Float[Array, " all"], count: int) -> Int[Array, " count"]:
    """Where the largest values are, in falling order. Only 32 bits have a fast partial sort."""
    return jax.lax.top_k(values.astype(jnp.float32), min(count, len(values)))[1]


def place_of_largest(values: Float[Array, "first second"], axis: int) -> Int[Array, " other"]:
    """`argmax`, as two plain reductions: XLA's own does not vectorise on a CPU."""
    index = jax.lax.broadcasted_iota(jnp.float32, values.shape, axis)
    at_top = values == values.max(axis, keepdims=True)
    return (-jnp.where(at_top, -index, 1 - values.shape[axis]).max(axis)).astype(jnp.int32)


def highest_price(
    slopes: Float[Array, "rows coordinates"],
    half: Float[Array, " coordinates"],
    norm: str,
    bend: Float[Array, " rows"] | None = None,
) -> Float[Array, ""]:
    """The λ above which no sample moves: the largest dual norm of a row."""
    if bend is not None:
        slopes = jnp.abs(slopes).at[:, 0].add(2 * jnp.abs(bend) * half[0])
    movable = jnp.where(half[None] > 0, slopes, 0)
    return jnp.abs(movable).max() if norm == "l1" else length(movable, norm).max()


def _bent_move(
    slope: Array, bend: Array, start: Array | float, half: Array, price: Scalar
) -> tuple[Array, Array]:
    """Where the sun goes under `slope·x + bend·x²`, and the gain. All the arguments broadcast."""

    def gain(x: Array | float) -> Array:
        return (slope + bend * x) * x - price * jnp.abs(x - start)

    # Along a concave row the sun moves until the slope falls to the price.
    concave = bend < 0
    rate = 1 / jnp.where(concave, 2 * bend, -1)
    up = jnp.clip(jnp.where(concave, (price - slope) * rate, half), start, half)
    down = jnp.clip(jnp.where(concave, (-price - slope) * rate, -half), -half, start)
    moved = jnp.maximum(gain(up), gain(down))
    point = jnp.where(moved > gain(start), jnp.where(gain(up) > gain(down), up, down), start)
    return point, jnp.maximum(moved, gain(start))


def worst_points(
    slopes: Float[Array, "*#batch coordinates"],
    outcomes: Float[Array, "*#batch coordinates"],
    half: Float[Array, "*#batch coordinates"],
    price: Scalar,
    norm: str,
    bend: Float[Array, "*#batch"] | None = None,
) -> Float[Array, "*batch coordinates"]:
    """Where each outcome goes under its own row of `slopes`; the two broadcast."""
    edge = jnp.sign(slopes) * half
    if norm == "l1":
        points = jnp.where(jnp.abs(slopes) > price, edge, outcomes)
        if bend is None:
            return points
        sun, _ = _bent_move(slopes[..., 0], bend, outcomes[..., 0], half[..., 0], price)
        return points.at[..., 0].set(sun)
    # The move is min(t·|H|, room) along each slope, with t such that its length is t·λ. In
    # s = 1/t², Σ min(H², s·room²) = λ² is concave and piecewise linear, so Newton's method rises
    # to the root and stops there.
    room = jnp.where(slopes == 0, 0, jnp.abs(edge - outcomes))
    squares = jnp.where(room > 0, slopes**2, 0)

    def refine(carry: tuple) -> tuple:
        s, _, passes = carry
        at_edge = s * room**2 < squares
        rest = price**2 - jnp.where(at_edge, 0, squares).sum(-1, keepdims=True)
        better = divide(rest, jnp.where(at_edge, room**2, 0).sum(-1, keepdims=True))
        return jnp.maximum(s, better), (better > s).any(), passes + 1

    start = (jnp.zeros((*room.shape[:-1], 1), room.dtype), jnp.array(True), jnp.int32(0))
    s, _, _ = tracing.while_loop(lambda c: c[1] & (c[2] < MOST_FILLING_PASSES), refine, start)
    step = jnp.where(s * room**2 < squares, room, jnp.sqrt(divide(squares, s)))
    moves = squares.sum(-1, keepdims=True) > price**2
    return outcomes + jnp.where(moves, jnp.sign(slopes) * step, 0)


def gains(
    slopes: Float[Array, "rows coordinates"],
    outcomes: Float[Array, "samples coordinates"],
    half: Float[Array, " coordinates"],
    price: Scalar,
    norm: str,
    bend: Float[Array, " rows"] | None = None,
) -> Float[Array, "samples rows"]:
    """The adversary's gain for every outcome and every row of `slopes`."""
    if bend is not None:
        _, by_sun = _bent_move(slopes[None, :, 0], bend[None], outcomes[:, :1], half[0], price)
        if len(half) == 1:
            # With no loads the product below is empty, and jaxlib 0.10.1 then fails to compile.
            return by_sun
        return by_sun + gains(slopes[:, 1:], outcomes[:, 1:], half[1:], price, norm)
    if norm == "l1":
        # A slope counts up to ±λ at the sample; the rest of it counts at the edge of the box.
        beyond = jnp.maximum(jnp.abs(slopes) - price, 0)
        return outcomes @ jnp.clip(slopes, -price, price).T + (beyond @ half)[None]

    def one_outcome(outcome: Array) -> Array:
        points = worst_points(slopes, outcome[None], half[None], price, norm)
        return (slopes * points).sum(-1) - price * length(points - outcome[None], norm)

    return tracing.for_each(one_outcome, outcomes)


def ahead(losses: Float[Array, " samples"]) -> Bool[Array, "samples samples"]:
    """For each loss, which others rank above it. Comparing pairs vectorises; a sort does not."""
    index = jnp.arange(len(losses))
    return (losses[None] > losses[:, None]) | (
        (losses[None] == losses[:, None]) & (index[None] < index[:, None])
    )


def tail_weights(losses: Float[Array, " samples"], beta: Scalar) -> Float[Array, " samples"]:
    """The weights that make `weights·losses` the CVaR of equally likely losses."""
    rank, tail = ahead(losses).sum(1).astype(losses.dtype), beta * len(losses)
    return jnp.clip(tail - rank, 0, 1) / tail


def priced_tail(
    worst: Float[Array, " samples"], price: Scalar, risk: tuple[Scalar, Scalar]
) -> Float[Array, ""]:
    """The left side of (35), from each sample's worst loss at this λ. `risk` is `(ε, β)`."""
    epsilon, beta = risk
    return price * epsilon / beta + tail_weights(worst, beta) @ worst


def priced_cvar(
    values: Float[Array, "#samples rows"],
    slopes: Float[Array, "rows coordinates"],
    outcomes: Float[Array, "samples coordinates"],
    half: Float[Array, " coordinates"],
    price: Scalar,
    risk: tuple[Scalar, Scalar],
    norm: str,
    bend: Float[Array, " rows"] | None = None,
) -> tuple[Array, Array]:
    """The left side of (35) at one price, which bounds the worst-case CVaR from above.

    `values` are the rows at the centre of the box, and `risk` is `(ε, β)`.
    Also returns the bound's slope in the price.
    """
    epsilon, beta = risk
    losses = values + gains(slopes, outcomes, half, price, norm, bend)
    worst = losses.max(1)
    weights = tail_weights(worst, beta)
    row = place_of_largest(losses, 1)
    bent = None if bend is None else bend[row]
    points = worst_points(slopes[row], outcomes, half[None], price, norm, bent)
    slope = epsilon / beta - weights @ length(points - outcomes, norm)
    return price * epsilon / beta + weights @ worst, slope


def minimise_over_price(
    bound: Callable[[Array], tuple[Array, Array]],
    highest: Float[Array, ""],
    accuracy: Scalar,
) -> tuple[Array, Array]:
    """The least value of a convex `bound` on `[0, highest]`, and the price that gives it.

    Each trial is where the tangents on the two sides cross, which also bounds the least value
    from below. The value returned was attained, so stopping early never understates a risk.
    """

    def crossing(left: tuple[Array, ...], right: tuple[Array, ...]) -> tuple[Array, Array]:
        (a, fa, ga), (b, fb, gb) = left, right
        price = jnp.clip(a + divide(fa - fb + gb * (b - a), gb - ga), a, b)
        return price, fa + ga * (price - a)

    def unfinished(carry: tuple) -> Array:
        left, right, trials = carry
        gap = jnp.minimum(left[1], right[1]) - crossing(left, right)[1]
        bracketed = (left[2] < 0) & (right[2] > 0) & (gap > accuracy)
        return (trials < 2) | (bracketed & (trials < MOST_PRICE_TRIALS))

    def trial(carry: tuple) -> tuple:
        left, right, trials = carry
        # The ends are tried inside the loop too, so that `bound` is compiled once.
        price = jnp.where(trials < 2, highest * (trials == 1), crossing(left, right)[0])
        found = (price, *bound(price))
        on_left = jnp.where(trials < 2, trials == 0, found[2] < 0)
        return select(on_left, found, left), select(on_left, right, found), trials + 1

    blank = (jnp.zeros_like(highest),) * 3
    left, right, _ = tracing.while_loop(unfinished, trial, (blank, blank, 0))
    return jnp.minimum(left[1], right[1]), jnp.where(left[1] < right[1], left[0], right[0])


def worst_case_cvar(
    values: Float[Array, "#samples rows"],
    slopes: Float[Array, "rows coordinates"],
    outcomes: Float[Array, "samples coordinates"],
    half: Float[Array, " coordinates"],
    risk: tuple[Scalar, Scalar],
    norm: str,
    accuracy: Scalar,
    bend: Float[Array, " rows"] | None = None,
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """`sup_P CVaR_β[max_k Z_k]` over the Wasserstein ball.

    Args:
        values: The rows at the centre of the box, for all samples or for each.
        slopes: Their slopes in the outcome.
        outcomes: The samples, measured from the centre of the box.
        half: The box's half-widths.
        risk: `(ε, β)`.
        norm: `"l1"` or `"l2"`.
        accuracy: How far above the true value the answer may be, in the rows' units.
        bend: Each row's coefficient on the square of the sun.

    Returns:
        The worst-case CVaR, and the λ that gives it.
    """
    values, slopes, bend = jax.tree.map(jnp.asarray, (values, slopes, bend))
    return minimise_over_price(
        lambda price: priced_cvar(values, slopes, outcomes, half, price, risk, norm, bend),
        highest_price(slopes, half, norm, bend),
        accuracy,
    )


def box_maximum(
    values: Float[Array, "#samples rows"],
    slopes: Float[Array, "rows coordinates"],
    half: Float[Array, " coordinates"],
    bend: Float[Array, " rows"] | None = None,
) -> Float[Array, " rows"]:
    """Each row's largest value over the whole box, which is what `robust` limits."""
    swing = jnp.abs(slopes) * half[None]
    if bend is None:
        return values.max(0) + swing.sum(1)
    _, by_sun = _bent_move(slopes[:, 0], bend, 0.0, half[0], 0.0)
    return values.max(0) + by_sun + swing[:, 1:].sum(1)


def leading_rows(
    ceiling: Float[Array, " rows"],
    losses: Callable[[Array], Float[Array, "samples some"]],
    samples: int,
    beta: Scalar,
) -> tuple[Int[Array, " leading"], Float[Array, "samples leading"]]:
    """The rows with the highest losses, and those losses, given an upper bound on every row's.

    Rows are tried from the highest `ceiling` down, until none that is left could reach the tail.
    So the CVaR of the samples' worst losses is that of all the rows.
    """
    count = samples + LEADING_ROWS

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        left, _, kept = carry
        worst = kept.max(1)
        return left.max() > jnp.where(tail_weights(worst, beta) > 0, worst, jnp.inf).min()

    def try_more(carry: tuple[jax.Array, Array, Array]) -> tuple[jax.Array, Array, Array]:
        left, index, kept = carry
        batch = largest(left, MANY_ROWS // 2)
        found = jnp.where(left[batch][None] > -jnp.inf, losses(batch), -jnp.inf)
        index, kept = jnp.concatenate([index, batch]), jnp.concatenate([kept, found], axis=1)
        best = largest(kept.max(0).at[place_of_largest(kept, 1)].set(jnp.inf), count)
        return left.at[batch].set(-jnp.inf), index[best], kept[:, best]

    nothing = jnp.full((samples, count), -jnp.inf, ceiling.dtype)
    start = (jnp.asarray(ceiling), jnp.zeros(count, jnp.int32), nothing)
    return tracing.while_loop(unfinished, try_more, start)[1:]


def by_row_generation(
    ceiling: Float[Array, " rows"],
    least: Callable[[Array], tuple[Array, Array]],
    leading: Callable[[Array], tuple[Array, Array]],
    samples: int,
    risk: tuple[Scalar, Scalar],
    accuracy: Scalar,
) -> Float[Array, ""]:
    """The worst-case CVaR of many rows, from above.

    `least` gives that of a few rows, which is a lower bound, and its λ. `leading` gives the losses
    of all rows at that λ, an upper bound. Each sample's worst row joins the few until the two meet.
    """

    def unfinished(carry: tuple[Array, ...]) -> Array:
        _, low, high, trials = carry
        return (high - low > accuracy) & (trials < MOST_PRICE_TRIALS)

    def generate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        few, low, high, trials = carry
        value, price = least(few)
        index, losses = leading(price)
        worst = index[place_of_largest(losses, 1)]
        # The oldest rows make way, and only for rows that are new.
        both = jnp.concatenate([worst, few])
        repeated = jnp.tril(both[:, None] == both[None], -1).any(1)
        few = both[largest(-repeated.astype(jnp.float32), len(few))]
        high = jnp.minimum(high, priced_tail(losses.max(1), price, risk))
        return few, jnp.maximum(low, value), high, trials + 1

    infinity = jnp.full((), jnp.inf, ceiling.dtype)
    start = (largest(ceiling, samples + LEADING_ROWS), -infinity, infinity, jnp.int32(0))
    return tracing.while_loop(unfinished, generate, start)[2]
