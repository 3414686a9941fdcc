"""One hour's scenario cuts, which stand for the chance constraint (43) in its QP.

A cut is a sample `i`, a limit row `k` and a point `ξ` of the box. The risk row of (35) is tight at
an optimum, so `τ` is eliminated and a cut reads

    Z_k(ξ) − λ (‖ξ − ξ_i‖ − ε/β) − s_i + w Σ s ≤ 0,      w = min(1, 1 / βN).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxwdar.model import adversary
from jaxwdar.model.arrays import Array, divide
from jaxwdar.model.limits import by_the_sun
from jaxwdar.solver import settings
from jaxwdar.solver.data import Common, Data, Form, Hours, excess_weight, own
from jaxwdar.solver.setpoints import Setpoints

ROUNDING = 16  # a gain of fewer units in the last place is noise


class Cuts(NamedTuple):
    """A buffer of `C` slots."""

    row: Array  # C; −1 in an empty slot
    sample: Array  # C
    point: Array  # C × D, from −1 to 1 across the box


class Finding(NamedTuple):
    """What the adversary learnt of an hour."""

    cuts: Cuts
    fresh: Array  # C: the slots that it filled
    slack: Array  # C: each cut's value if it is negative, else zero
    risk: Array  # an upper bound on the worst-case CVaR
    violated: Array  # whether any cut, held or not, is violated
    crowded: Array  # whether a violated cut found no slot


def coefficients(cuts: Cuts, hour: Hours, network: Common, form: Form) -> tuple[Array, Array]:
    """The cuts as `matrix @ (set-points, λ, s) + constant ≤ 0`. An empty slot is `−1 ≤ 0`."""
    rows, k = network.rows, cuts.row
    count = hour.samples.shape[0]
    u, v = cuts.point[:, :1], own(cuts.point, network)
    p, q = rows.p[k], rows.q[k]
    moved = (cuts.point - hour.samples[cuts.sample]) * hour.half[None]
    price = network.epsilon / network.beta - adversary.length(moved, form.norm)
    excess = excess_weight(network.beta, count) - jax.nn.one_hot(cuts.sample, count, dtype=p.dtype)
    risk = jnp.concatenate([price[:, None], excess], axis=1) * float(form.approach != "robust")
    basis = jnp.stack([jnp.ones_like(v), jnp.broadcast_to(u, v.shape), v], axis=1)
    on_p, on_q = ((side[:, None] * basis).reshape(len(k), -1) for side in (p, q))
    matrix = jnp.concatenate([on_p, on_q, risk], axis=1)
    outcome = hour.centre[None] + cuts.point * hour.half[None]
    constant = rows.constant[k] + (rows.load[k] * outcome[:, 1:]).sum(1)
    if hour.offset is not None:
        constant += hour.offset[jnp.minimum(cuts.sample, hour.offset.shape[0] - 1), k]
    if hour.row_sun is not None:
        constant += hour.row_sun[k] * outcome[:, 0]
    if hour.row_bend is not None:
        constant += hour.row_bend[k] * outcome[:, 0] ** 2
    return jnp.where(k[:, None] >= 0, matrix, 0), jnp.where(k >= 0, constant, -1)


def search_block(data: Data) -> int:
    """How many hours the adversary looks at together."""
    per_hour = len(data.network.rows.constant) * sum(data.hours.samples.shape[1:])
    return settings.SEARCH_ELEMENTS // per_hour


def affine_rows(x: Setpoints, hour: Hours, network: Common) -> tuple[Array, Array]:
    """Every row's value at the centre of the box (1 or N, by K) and its slopes (K × D)."""
    rows = network.rows
    values = (rows.constant + rows.p @ x.p[0] + rows.q @ x.q[0] + rows.load @ hour.centre[1:])[None]
    by_sun = divide(rows.p @ x.p[1] + rows.q @ x.q[1], hour.half[0])
    width = own(hour.half, network)
    by_unit = rows.p * divide(x.p[2], width)[None] + rows.q * divide(x.q[2], width)[None]
    owner = jax.nn.one_hot(network.unit_load, rows.load.shape[1], dtype=by_unit.dtype)
    if hour.offset is not None:
        values = values + hour.offset
    added, tilt = by_the_sun(hour.row_sun, hour.row_bend, hour.centre[0])
    values, by_sun = values + jnp.atleast_2d(added), by_sun + tilt
    return values, jnp.concatenate([by_sun[:, None], rows.load + by_unit @ owner], axis=1)


def separate(
    x: Setpoints, risk: Array, cuts: Cuts, state: Array, hour: Hours, network: Common, form: Form
) -> Finding:
    """Put the most violated cuts in the slots whose `state` (negative when slack) is lowest.

    `risk` holds the hour's `λ` and `s`.
    """
    values, slopes = affine_rows(x, hour, network)
    outcomes = hour.samples * hour.half[None]
    count, robust = outcomes.shape[0], form.approach == "robust"
    price, bend = jnp.maximum(risk[0], 0), hour.row_bend
    losses = values + adversary.gains(slopes, outcomes, hour.half, price, form.norm, bend)
    worst = losses.max(1)
    if robust:
        bound, shift = worst.max(), jnp.zeros_like(worst)
    else:
        cost = price * network.epsilon / network.beta
        bound = cost + adversary.tail_weights(worst, network.beta) @ worst
        shift = cost + excess_weight(network.beta, count) * risk[1:].sum() - risk[1:]

    points = cuts.point * hour.half[None]
    held = values[jnp.minimum(cuts.sample, len(values) - 1), cuts.row]
    held += (slopes[cuts.row] * points).sum(1)
    if bend is not None:
        held += bend[cuts.row] * points[:, 0] ** 2
    held -= price * adversary.length(points - outcomes[cuts.sample], form.norm)
    standing = jnp.where(cuts.row < 0, -1, held + shift[cuts.sample])
    covered = jnp.zeros(len(slopes), held.dtype).at[cuts.row].max(standing)

    new = math.ceil(form.cuts * settings.NEW_CUTS_SHARE)
    sample, row, priority = _candidates(losses + shift[:, None], covered, new, robust)
    loss = losses[sample, row]
    # A candidate is worth only what it adds to the cuts already held for its sample and row.
    same = (row[:, None] == cuts.row[None]) & (robust | (sample[:, None] == cuts.sample[None]))
    gain = loss - jnp.where(same, held[None], -jnp.inf).max(1)
    noise = ROUNDING * jnp.finfo(gain.dtype).eps * jnp.abs(network.rows.constant[row])
    score = jnp.where(gain > noise, jnp.minimum(loss + shift[sample], gain) * priority, 0)

    new = min(new, len(score))
    score, chosen = jax.lax.top_k(score, new)
    vacancy, slot = jax.lax.top_k(jnp.where(cuts.row < 0, jnp.inf, -state), new)
    live = hour.duration > 0
    wanted = (score > 0) & live
    sample, row = sample[chosen], row[chosen]
    target = adversary.worst_points(
        slopes[row],
        outcomes[sample],
        hour.half[None],
        price,
        form.norm,
        adversary.bend_of(bend, row),
    )
    goes = (slot[None] == jnp.arange(form.cuts)[:, None]) & (wanted & (vacancy > 0))[None]
    fresh, source = goes.any(1), (goes * jnp.arange(new)[None]).sum(1)
    cuts = Cuts(
        jnp.where(fresh, row[source], cuts.row),
        jnp.where(fresh, sample[source], cuts.sample),
        jnp.where(fresh[:, None], divide(target, hour.half[None])[source], cuts.point),
    )
    return Finding(
        cuts=cuts,
        fresh=fresh,
        slack=jnp.where(fresh, 0, jnp.minimum(standing, 0)),
        risk=jnp.where(live, bound, -1),
        violated=live & ((worst + shift).max() > 0),
        crowded=wanted[0] & (vacancy[0] <= 0),
    )


def _candidates(
    violation: Array, covered: Array, new: int, robust: bool
) -> tuple[Array, Array, Array]:
    """The worst rows, each with its worst sample; then the worst samples, each with its worst row.

    Rows count by how far they pass what their held cuts have `covered`. They have priority, as an
    iterate that meets one side of a rating's polygon slides along it and out through the next.
    """
    _, rows = jax.lax.top_k(violation.max(0) - covered, min(new, len(covered)))
    # Under `robust` every sample goes to the same corner, so the worst one stands for them all.
    _, samples = jax.lax.top_k(violation.max(1), 1 if robust else min(new, len(violation)))
    their_samples = jax.lax.argmax(violation[:, rows], 0, jnp.int32)
    their_rows = jax.lax.argmax(violation[samples], 1, jnp.int32)
    repeats = (their_rows[:, None] == rows[None]) & (
        robust | (samples[:, None] == their_samples[None])
    )
    second = jnp.where(repeats.any(1), 0, settings.SECOND_CHOICE)
    return (
        jnp.concatenate([their_samples, samples]),
        jnp.concatenate([rows, their_rows]),
        jnp.concatenate([jnp.ones(len(rows)), second]).astype(violation.dtype),
    )
