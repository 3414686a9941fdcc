"""One hour's scenario cuts, which stand for the chance constraint (43) in its QP.

A cut is a sample `i`, a limit row `k` and a point `ξ` of the box. The risk row of (35) is tight at
an optimum, so `τ` is eliminated and a cut reads

    Z_k(ξ) − λ (‖ξ − ξ_i‖ − ε/β) − s_i + w Σ s ≤ 0,      w = min(1, 1 / βN).

An hour keeps a pool of them in order of need: active, then violated, then the least slack. Its QP
takes as many from the front as it needs.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int, Num

from jaxwdar.model import adversary
from jaxwdar.model.arrays import Array, Scalar, divide
from jaxwdar.model.hours import HourlyRows, Hours, Monitored
from jaxwdar.model.limits import by_the_sun
from jaxwdar.solver import settings
from jaxwdar.solver.admm.cut_matrix import CutMatrix
from jaxwdar.solver.data import Common, Form, excess_weight, own
from jaxwdar.solver.setpoints import Setpoints

ROUNDING = 16  # a violation of fewer units in the last place is noise
EMPTY = -1e30  # the place of an empty slot in the order of need


class Cuts(NamedTuple):
    """A pool of slots, for one hour or for each."""

    row: Int[Array, "*hours cuts"]  # −1 in an empty slot
    sample: Int[Array, "*hours cuts"]
    sun: Float[Array, "*hours cuts"]  # from −1 to 1 across the box
    # The share of the way from the sample to the top of the box, or to its bottom if negative.
    # Under l1 that is all or nothing, and takes one byte: a year's pools are its largest array.
    moves: Num[Array, "*hours cuts loads"]

    @staticmethod
    def empty(shape: tuple[int, ...], loads: int, form: Form) -> "Cuts":
        slots = jnp.zeros(shape, jnp.int32)
        moves = jnp.zeros((*shape, loads), jnp.int8 if form.norm == "l1" else form.dtype)
        return Cuts(slots - 1, slots, jnp.zeros(shape, form.dtype), moves)

    def points(self, hour: Hours) -> Float[Array, "cuts coordinates"]:
        """One hour's cuts, from −1 to 1 across its box."""
        moves = self.moves.astype(hour.samples.dtype)
        loads = hour.samples[self.sample, 1:] * (1 - jnp.abs(moves)) + moves
        return jnp.concatenate([self.sun[:, None], loads], axis=1)


EMPTY_SLOT = Cuts._make((-1, 0, 0, 0))


class Finding(NamedTuple):
    """What the adversary learnt of an hour."""

    cuts: Cuts
    source: Int[Array, "*hours cuts"]  # the slot that each cut came from; past the end if it is new
    slack: Float[Array, "*hours cuts"]  # each cut's value if it is negative, else zero
    risk: Float[Array, "*hours"]  # an upper bound on the worst-case CVaR


def coefficients(
    cuts: Cuts, hour: Hours, network: Common, form: Form, terms: int = 3
) -> tuple[Float[Array, "cuts variables"], Float[Array, " cuts"]]:
    """`as_rows`, with the matrix written out."""
    matrix, constant = as_rows(cuts, hour, network, form, terms)
    return matrix.dense(), constant


def as_rows(
    cuts: Cuts, hour: Hours, network: Common, form: Form, terms: int
) -> tuple[CutMatrix, Float[Array, " cuts"]]:
    """The cuts as `matrix @ (p, q, λ, s) + constant ≤ 0`. An empty slot is `−1 ≤ 0`.

    `p` and `q` are the first `terms` of the set-points.
    """
    rows, k = network.rows, cuts.row
    count = hour.samples.shape[0]
    point = cuts.points(hour)
    moved = (point - hour.samples[cuts.sample]) * hour.half[None]
    on_price = network.epsilon / network.beta - adversary.length(moved, form.norm)
    at_risk = (k >= 0) & (form.approach != "robust")
    matrix = CutMatrix(
        row=jnp.where(k[None] >= 0, jnp.hstack([rows.p, rows.q])[k].T, 0),
        sun=cuts.sun[None],
        load=own(point, network).T if terms == 3 else None,
        price=jnp.where(at_risk, on_price, 0)[None],
        weight=jnp.where(at_risk, excess_weight(network.beta, count), 0)[None],
        sample=jnp.where(at_risk, cuts.sample, count)[None],
        samples=count,
    )
    outcome = hour.centre[None] + point * hour.half[None]
    constant = rows.constant[k] + (rows.load[k] * outcome[:, 1:]).sum(1)
    if hour.offset is not None:
        constant += hour.offset[jnp.minimum(cuts.sample, hour.offset.shape[0] - 1), k]
    line, bend = jax.tree.map(lambda a: a[k], (hour.row_sun, hour.row_bend))
    constant += by_the_sun(line, bend, outcome[:, 0])[0]
    return matrix, jnp.where(k >= 0, constant, -1)


def rows_under(x: Setpoints, hour: Hours, monitored: Monitored, form: Form) -> HourlyRows:
    """The hour's limit rows at these set-points."""
    width = own(hour.half, monitored)
    per_edge = jnp.stack([jnp.ones_like(width), jnp.broadcast_to(hour.half[0], width.shape), width])
    p, q = (divide(side, per_edge)[: form.terms] for side in x)
    return HourlyRows(p, q, hour, monitored, form.norm)


def quick_bound(rows: HourlyRows, price: Scalar, network: Common) -> Scalar:
    """An upper bound on the hour's worst-case CVaR that writes out no row."""
    priced = rows.ceiling(price).max() + price * network.epsilon / network.beta
    return jnp.minimum(priced, rows.ceiling(0 * price).max())


def separate(
    rows: HourlyRows,
    risk: Float[Array, " samples+1"],
    cuts: Cuts,
    multipliers: Float[Array, " cuts"],
    network: Common,
    form: Form,
) -> Finding:
    """The pool with the most violated cuts in place of its slackest. `risk` holds `λ` and `s`."""
    half, outcomes, robust = rows.hour.half, rows.outcomes, form.approach == "robust"
    price, count = jnp.maximum(risk[0], 0), len(outcomes)
    beta = 1 / count if robust else network.beta
    index, losses = rows.leading(price, beta)
    bound = adversary.priced_tail(losses.max(1), price, (network.epsilon, beta))
    shift = price * network.epsilon / beta + excess_weight(beta, count) * risk[1:].sum() - risk[1:]

    values, slopes, bend = rows.take(cuts.row)
    points, start = cuts.points(rows.hour) * half[None], outcomes[cuts.sample]
    held = values[jnp.minimum(cuts.sample, len(values) - 1), jnp.arange(form.cuts)]
    held += (slopes * points).sum(1) + by_the_sun(None, bend, points[:, 0])[0]
    held += shift[cuts.sample] - price * adversary.length(points - start, form.norm)
    held = jnp.where(cuts.row < 0, EMPTY, held)

    # A row counts by how far it passes its held cuts. So the samples that the adversary moves to
    # one point, as it does when ε/β is large, share a cut instead of filling the pool with copies.
    noise = ROUNDING * jnp.finfo(held.dtype).eps * jnp.abs(network.rows.constant)
    # Nor is a cut worth a slot if it says less than the QP's own error on those that it has.
    noise += divide(multipliers @ jnp.abs(held.clip(-1)), multipliers.sum())

    def covered(some: Int[Array, " some"]) -> Float[Array, " some"]:
        most = jnp.where(some[:, None] == cuts.row[None], held[None], 0).max(1, initial=0)
        return most + noise[some]

    new = math.ceil(form.cuts * settings.NEW_CUTS_SHARE)
    violation = losses + shift[:, None] - covered(index)[None]
    sample, place, score = _candidates(violation, rows.monitored.nearest[index], new, beta * count)
    row = index[place]
    _, their_slopes, their_bend = rows.take(row)
    target = adversary.worst_points(
        their_slopes, outcomes[sample], half[None], price, form.norm, their_bend
    )
    moved = target - outcomes[sample]
    moves = divide(moved, half[None] - jnp.sign(moved) * outcomes[sample])[:, 1:]
    moves = jnp.round(moves).astype(jnp.int8) if form.norm == "l1" else moves
    found = Cuts(row, sample, divide(target[:, 0], half[0]), moves)
    if form.terms == 3 and form.norm == "l1":
        slack = held - covered(cuts.row)
        more = _neighbours(cuts, slack, slopes, price, rows.hour, network)
        found, score = jax.tree.map(lambda *a: jnp.concatenate(a), (found, score), more)

    best = adversary.largest(score, min(new + count, form.cuts // 2))
    enters = (score[best] > 0) & (jnp.arange(len(best)) < new + beta * count - 1)
    wanted = jnp.where(enters & (rows.hour.duration > 0), score[best], -jnp.inf)
    # The best few always enter: twins can share a multiplier for ever, and fill the pool.
    assured = (wanted > 0) & (jnp.arange(len(best)) < settings.ASSURED_SHARE * form.cuts)
    active = 2 + divide(multipliers, multipliers.max())
    need = jnp.concatenate(
        [
            jnp.where(multipliers > 0, active, jnp.minimum(held, 1)),
            jnp.where(assured, 4, jnp.minimum(wanted, 1)),
        ]
    )
    source = adversary.largest(need, form.cuts)
    cuts = jax.tree.map(lambda old, more: jnp.concatenate([old, more[best]])[source], cuts, found)
    slack = jnp.minimum(jnp.concatenate([held, wanted])[source], 0)
    return Finding(cuts, source, jnp.maximum(slack, -1), bound)


def _candidates(
    violation: Float[Array, "samples rows"], nearest: Int[Array, " rows"], new: int, tail: Scalar
) -> tuple[Int[Array, " found"], Int[Array, " found"], Float[Array, " found"]]:
    """The worst rows, each with its worst sample; then each sample, with its worst row; and scores.

    The samples in the CVaR's `tail` come first: while one of them has no cut, the `s` of the others
    absorb any violation. Cuts that would say much the same count for less and less: rows with one
    `nearest` unit, and a row's samples beyond the tail.
    """
    by_row, by_sample = violation.max(0), violation.max(1)
    rows, samples = adversary.largest(by_row, 3 * new), jnp.arange(len(violation), dtype=jnp.int32)
    first = by_row[rows] * settings.REPEAT_CHOICE ** _rank(by_row[rows], nearest[rows])
    their_samples = adversary.place_of_largest(violation[:, rows], 0)
    their_rows = adversary.place_of_largest(violation, 1)
    second = by_sample * settings.REPEAT_CHOICE ** jnp.maximum(
        _rank(by_sample, their_rows) + 1 - tail, 0
    )
    second *= jnp.where(adversary.ahead(by_sample).sum(1) < tail, settings.FIRST_CHOICE, 1)
    same = (their_rows[:, None] == rows[None]) & (samples[:, None] == their_samples[None])
    return (
        jnp.concatenate([their_samples, samples]),
        jnp.concatenate([rows, their_rows]),
        jnp.concatenate([jnp.where(same.any(0), 0, first), second]),
    )


def _rank(values: Float[Array, " items"], group: Int[Array, " items"]) -> Float[Array, " items"]:
    """How many of its own group are larger than each item."""
    return (adversary.ahead(values) & (group[:, None] == group[None])).sum(1, dtype=values.dtype)


def _neighbours(
    cuts: Cuts,
    slack: Float[Array, " cuts"],
    slopes: Float[Array, "cuts coordinates"],
    price: Scalar,
    hour: Hours,
    network: Common,
) -> tuple[Cuts, Float[Array, " units"]]:
    """For each unit, the most violated cut that differs from a held one in that unit's load alone.

    The adversary's own point moves every load whose slope exceeds λ. Its one cut lets the units
    trade those slopes against each other, and pinning them all that way takes very many cuts.
    """
    slope, now = own(slopes, network), own(cuts.points(hour), network)
    start = own(hour.samples, network)[cuts.sample]
    move = jnp.where(jnp.abs(slope) > price, jnp.sign(slope), 0)
    best = jnp.where(move == 0, start, move)
    gain = slope * (best - now) - price * (jnp.abs(best - start) - jnp.abs(now - start))
    violation = gain * own(hour.half, network)[None] + slack[:, None]
    parent = adversary.place_of_largest(violation, 0)
    is_own = network.unit_load[:, None] == jnp.arange(cuts.moves.shape[1])[None]
    moved = move[parent, jnp.arange(len(parent))][:, None].astype(cuts.moves.dtype)
    found = jax.tree.map(lambda part: part[parent], cuts)
    found = found._replace(moves=jnp.where(is_own, moved, found.moves))
    return found, settings.FIRST_CHOICE * violation.max(0)
