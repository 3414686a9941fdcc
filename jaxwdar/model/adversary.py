"""The adversary of the Wasserstein ball: where it moves each sample, and the worst-case CVaR.

Outcomes `ξ` (N × D) are measured from the centre of a box of half-widths `half` (D), with loads as
fractions of their nominal power. A row with slopes `H` (D) changes by `H·ξ`. At the price `λ` for
distance, the adversary gains `max H·ξ' − λ‖ξ' − ξ‖` over the points `ξ'` of the box.

Under l1 a row may also have a `bend`, which multiplies the square of coordinate 0, the sun.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxwdar.model.arrays import Array, divide, select

# The water-filling of the Euclidean move fixes at least one more coordinate in each pass.
MOST_FILLING_PASSES = 50
MOST_PRICE_TRIALS = 60
# With this many rows, the price is sought on a few leading ones, and then tried on them all.
MANY_ROWS = 256
LEADING_ROWS = 16  # at each end of the range of prices


def length(vector: Array, norm: str) -> Array:
    """The norm along the last axis."""
    return jnp.abs(vector).sum(-1) if norm == "l1" else jnp.sqrt((vector**2).sum(-1))


def highest_price(slopes: Array, half: Array, norm: str, bend: Array | None = None) -> Array:
    """The price of distance above which no sample moves: the largest dual norm of a row."""
    if bend is not None:
        slopes = jnp.abs(slopes).at[:, 0].add(2 * jnp.abs(bend) * half[0])
    movable = jnp.where(half > 0, slopes, 0)
    return jnp.abs(movable).max() if norm == "l1" else length(movable, norm).max()


def _bent_move(
    slope: Array, bend: Array, start: Array, half: Array, price: Array
) -> tuple[Array, Array]:
    """Where the sun goes under `slope·x + bend·x²`, and the gain. All the arguments broadcast."""

    def gain(x: Array) -> Array:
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
    slopes: Array, outcomes: Array, half: Array, price: Array, norm: str, bend: Array | None = None
) -> Array:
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
    pull = jnp.where(room > 0, slopes**2, 0)

    def refine(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        s, _, passes = carry
        at_edge = s * room**2 < pull
        rest = price**2 - jnp.where(at_edge, 0, pull).sum(-1, keepdims=True)
        better = divide(rest, jnp.where(at_edge, room**2, 0).sum(-1, keepdims=True))
        return jnp.maximum(s, better), (better > s).any(), passes + 1

    start = (jnp.zeros((*room.shape[:-1], 1), room.dtype), jnp.array(True), 0)
    s, _, _ = jax.lax.while_loop(lambda c: c[1] & (c[2] < MOST_FILLING_PASSES), refine, start)
    step = jnp.where(s * room**2 < pull, room, jnp.sqrt(divide(pull, s)))
    moves = pull.sum(-1, keepdims=True) > price**2
    return outcomes + jnp.where(moves, jnp.sign(slopes) * step, 0)


def gains(
    slopes: Array, outcomes: Array, half: Array, price: Array, norm: str, bend: Array | None = None
) -> Array:
    """The adversary's gain (N × K) for every outcome and every row of `slopes` (K × D)."""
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

    return jax.lax.map(one_outcome, outcomes)


def bend_of(bend: Array | None, rows: Array) -> Array | None:
    return None if bend is None else bend[rows]


def tail_weights(losses: Array, beta: Array) -> Array:
    """The weights that make `weights·losses` the CVaR of equally likely losses."""
    count = losses.shape[0]
    index = jnp.arange(count)
    # Comparing all pairs vectorises; a sort does not.
    ahead = (losses[None] > losses[:, None]) | (
        (losses[None] == losses[:, None]) & (index[None] < index[:, None])
    )
    rank = ahead.sum(1).astype(losses.dtype)
    return jnp.clip(beta * count - rank, 0, 1) / (beta * count)


def priced_cvar(
    values: Array,
    slopes: Array,
    outcomes: Array,
    half: Array,
    price: Array,
    risk: tuple[Array, Array],
    norm: str,
    bend: Array | None = None,
) -> tuple[Array, Array]:
    """The left side of (35) at one price, which bounds the worst-case CVaR from above.

    `values` (N or 1, by K) are the rows at the centre of the box, and `risk` is `(ε, β)`.
    Also returns the bound's slope in the price.
    """
    epsilon, beta = risk
    losses = values + gains(slopes, outcomes, half, price, norm, bend)
    worst = losses.max(1)
    weights = tail_weights(worst, beta)
    row = losses.argmax(1)
    points = worst_points(slopes[row], outcomes, half[None], price, norm, bend_of(bend, row))
    slope = epsilon / beta - weights @ length(points - outcomes, norm)
    return price * epsilon / beta + weights @ worst, slope


def minimise_over_price(
    bound: Callable[[Array], tuple[Array, Array]],
    highest: Array,
    accuracy: Array,
    needed: Array = True,
) -> tuple[Array, Array]:
    """The least value of a convex `bound` on `[0, highest]`, and the price that gives it.

    Each trial is where the tangents on the two sides cross, which also bounds the least value
    from below. The value returned was attained, so stopping early never understates a risk.
    Unless it is `needed`, nothing is tried, and the result means nothing.
    """

    def crossing(left: tuple[Array, ...], right: tuple[Array, ...]) -> tuple[Array, Array]:
        (a, fa, ga), (b, fb, gb) = left, right
        price = jnp.clip(a + divide(fa - fb + gb * (b - a), gb - ga), a, b)
        return price, fa + ga * (price - a)

    def unfinished(carry: tuple) -> Array:
        left, right, trials = carry
        gap = jnp.minimum(left[1], right[1]) - crossing(left, right)[1]
        bracketed = (left[2] < 0) & (right[2] > 0) & (gap > accuracy)
        return needed & ((trials < 2) | (bracketed & (trials < MOST_PRICE_TRIALS)))

    def trial(carry: tuple) -> tuple:
        left, right, trials = carry
        # The ends are tried inside the loop too, so that `bound` is compiled once.
        price = jnp.where(trials < 2, highest * (trials == 1), crossing(left, right)[0])
        found = (price, *bound(price))
        on_left = jnp.where(trials < 2, trials == 0, found[2] < 0)
        return select(on_left, found, left), select(on_left, right, found), trials + 1

    blank = (jnp.zeros_like(highest),) * 3
    left, right, _ = jax.lax.while_loop(unfinished, trial, (blank, blank, 0))
    return jnp.minimum(left[1], right[1]), jnp.where(left[1] < right[1], left[0], right[0])


def worst_case_cvar(
    values: Array,
    slopes: Array,
    outcomes: Array,
    half: Array,
    risk: tuple[Array, Array],
    norm: str,
    accuracy: Array,
    bend: Array | None = None,
) -> tuple[Array, Array]:
    """`sup_P CVaR_β[max_k Z_k]` over the ball, to within `accuracy` from above, and its price."""

    def bound(rows: Array) -> Callable[[Array], tuple[Array, Array]]:
        some, bent = (values[:, rows], slopes[rows]), bend_of(bend, rows)
        return lambda price: priced_cvar(*some, outcomes, half, price, risk, norm, bent)

    every, highest = slice(None), highest_price(slopes, half, norm, bend)
    if len(slopes) < MANY_ROWS:
        return minimise_over_price(bound(every), highest, accuracy)
    values, slopes, bend = jax.tree.map(jnp.asarray, (values, slopes, bend))
    # Fewer rows bound the least value from below, and any one price bounds it from above.
    at_samples = values + outcomes @ slopes.T
    if bend is not None:
        at_samples += outcomes[:, :1] ** 2 * bend[None]
    peaks = (box_maximum(values, slopes, half, bend), at_samples.max(0))
    leading = [jax.lax.top_k(peak.astype(jnp.float32), LEADING_ROWS)[1] for peak in peaks]
    low, price = minimise_over_price(bound(jnp.concatenate(leading)), highest, accuracy / 2)
    high = bound(every)(price)[0]
    missed = high - low > accuracy / 2
    return select(
        missed, minimise_over_price(bound(every), highest, accuracy, missed), (high, price)
    )


def box_maximum(values: Array, slopes: Array, half: Array, bend: Array | None = None) -> Array:
    """Each row's largest value over the whole box (K), which is what `robust` limits."""
    return values.max(0) + gains(slopes, 0 * half[None], half, 0.0, "l1", bend)[0]
