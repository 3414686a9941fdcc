"""From a site's rows to the operating points at which the AC flow must settle its figures.

A trial stands for one hour's worst-case CVaR. It is the sample that is nearest to that risk from
below, and a margin on the leading row that makes up the rest.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxwdar.model import adversary
from jaxwdar.study.map.rows import SiteRow
from jaxwdar.study.map.survey import Survey

# Hours that are settled for each figure. Acting taps make the surrogate a poorer guide to voltages.
HOURS, HOURS_ACTING = 3, 8
# They also get 2/β points at random, up to this many. Where none breaks, about one in as many may.
MOST_SPOT_CHECKS, SPOT_SEED = 16, 0
FIRST_SUNNY_HOURS = 128
PRICES = np.linspace(0, 1, 9)  # λ, as a share of a row's slope in the sun
# The adversary is consulted again while the size moves by more than this share.
SIZE_ACCURACY = 0.02
MOST_CONSULTATIONS = 4
RISK_ACCURACY = 1e-5  # squared p.u.
ADVERSARY_ROWS = 4  # the leading ones of the hour
ADVERSARY_BATCH = {False: 64, True: 4}  # hours in one call, by whether the sun varies
OUT_OF_THE_WAY = -10.0  # the loss of a row that takes no part


class Trials(NamedTuple):
    """Operating points, and what must hold at each."""

    hour: Int[np.ndarray, " trials"]
    """Among `Survey.hours`."""
    sample: Int[np.ndarray, " trials"]
    sun: Float[np.ndarray, " trials"]
    """The power for each kW of size."""
    criteria: Int[np.ndarray, " trials"]
    """As bits."""
    number: Int[np.ndarray, " trials"]
    """The leading row's criterion."""
    value: Int[np.ndarray, " trials"]
    """The leading row's index in a reading."""
    margin: Float[np.ndarray, " trials"]
    turned: Bool[np.ndarray, " trials"]
    """The leading row is a current that the connection reverses."""
    existing: Bool[np.ndarray, " trials"]
    """In the surrogate, the leading row has no room even without the connection."""
    kw: Float[np.ndarray, " trials"]
    """The surrogate's estimate of the most power."""
    by_chance: Bool[np.ndarray, " trials"]
    """It was drawn at random, and has no leading row."""

    @classmethod
    def joined(cls, parts: Sequence["Trials"]) -> "Trials":
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))

    def take(self, which: np.ndarray) -> "Trials":
        return Trials._make(part[which] for part in self)


def joint_rows(survey: Survey, rows: Sequence[SiteRow]) -> list[SiteRow]:
    """Those that `pv_kw` and the caps obey."""
    return [row for row in rows if survey.joint >> row.number & 1 and not row.spare]


def site_trials(
    survey: Survey, rows: Sequence[SiteRow], cell: Int[np.ndarray, " hours"]
) -> tuple[Trials, np.ndarray]:
    """A site's trials, and the name of what each is for: a column, "cap" or "pv".

    There is one cap for each distinct `cell`, in rising order.
    """
    many, top = HOURS_ACTING if survey.case.acting else HOURS, rows[0].kw[-1]
    hourly = np.array([row.kw_at(row.effect.tail) for row in rows])
    joint = np.array([bool(joint_rows(survey, [row])) for row in rows])
    together = np.minimum(hourly[joint].min(axis=0), top)
    order = np.lexsort((together, cell))
    caps = order[np.unique(cell[order], return_index=True)[1]]
    groups = [("cap", caps, joint, survey.joint)]
    for column in survey.criteria.columns:
        own = np.array([row.criterion.column == column for row in rows])
        if own.any():
            least = hourly[own].min(axis=0)
            hours = np.union1d(
                hourly[own].argmin(axis=1), _least(least, many if column == "voltage" else HOURS)
            )
            # Of a spare row, only the hours are used.
            own &= [not row.spare for row in rows]
            groups.append(
                (column, hours[np.isfinite(least[hours])], own, survey.criteria.bits([column]))
            )

    sizes = [len(hours) for _, hours, _, _ in groups]
    names, _, taking, bits = (list(part) for part in zip(*groups, strict=True))
    hours, wanted = np.concatenate([group[1] for group in groups]), np.repeat(taking, sizes, axis=0)
    size = np.where(wanted, hourly.T[hours], np.inf).min(axis=1).clip(max=top)
    found = [_design(survey, rows, hours, wanted, np.repeat(bits, sizes), size, sunny=False)]
    if not survey.case.is_load:
        hours, size = _sunny_hours(survey, joint_rows(survey, rows), together, many)
        wanted, criteria = np.tile(joint, (len(hours), 1)), np.full(len(hours), survey.joint)
        found.append(_design(survey, rows, hours, wanted, criteria, size, sunny=True))
        names, sizes = [*names, "pv"], [*sizes, len(hours)]
    for name, sun in (("voltage", np.ones_like(survey.sun)), ("pv", survey.sun)):
        if survey.case.acting and sun.any() and not (name == "pv" and survey.case.is_load):
            found.append(_spot_checks(survey, sun, top))
            names, sizes = [*names, name], [*sizes, len(found[-1].kw)]
    return Trials.joined(found), np.repeat(names, sizes)


def _spot_checks(survey: Survey, sun: Float[np.ndarray, "hours samples"], top: float) -> Trials:
    """Training points, drawn in proportion to their `sun`, for the taps' steps that no row shows.

    Where the taps end depends on where they began, and they may answer a fall with a rise.
    """
    count = min(math.ceil(2 / survey.case.study.beta), MOST_SPOT_CHECKS)
    chance = sun.ravel().astype(float)
    chosen = np.random.default_rng(SPOT_SEED).choice(sun.size, count, p=chance / chance.sum())
    (hour, sample), zero = np.divmod(chosen, survey.samples), np.zeros(count, int)
    bits, no = survey.criteria.bits(["voltage"]) + zero, zero > 0
    return Trials(
        hour, sample, sun[hour, sample], bits, zero, zero, 0.0 * no, no, no, top + zero, ~no
    )


def _least(values: np.ndarray, count: int) -> np.ndarray:
    return np.argpartition(values, min(count, len(values)) - 1)[:count]


def _sunny_hours(
    survey: Survey, rows: Sequence[SiteRow], hourly_kw: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The hours that allow the least PV, and about how much."""
    study, weights, brightest = survey.case.study, survey.tail_weights, survey.brightest
    lit = np.flatnonzero(brightest > 0)
    # No hour allows less than if its worst loads met its brightest sun.
    at_least = hourly_kw[lit] / brightest[lit]

    def sizes(hours: np.ndarray) -> np.ndarray:
        kw = np.min([row.kw_at(row.effect.train[hours]) for row in rows], axis=0)
        kw = np.minimum(kw, rows[0].kw[-1])
        # By (35) each price of distance gives a size that is safe, and the best is the true one.
        # An even share of the distance for each sample would miss a dull one with little load.
        top, price = brightest[hours, None], PRICES[:, None, None]
        sun = top - price * (top - survey.sun[hours] - study.epsilon / study.beta)
        tail = np.argsort(-sun / kw)[..., : len(weights)]
        kw, sun = (np.take_along_axis(each, tail, 2) @ weights for each in (kw[None], sun))
        return (kw / sun).max(axis=0)

    first = _least(at_least, FIRST_SUNNY_HOURS)
    hours = lit[np.union1d(first, np.flatnonzero(at_least < sizes(lit[first]).min()))]
    size = sizes(hours)
    chosen = _least(size, count)
    return hours[chosen], size[chosen]


def _design(
    survey: Survey,
    rows: Sequence[SiteRow],
    hours: Int[np.ndarray, " trials"],
    wanted: Bool[np.ndarray, "trials rows"],
    criteria: Int[np.ndarray, " trials"],
    size: Float[np.ndarray, " trials"],
    sunny: bool,
    consultations: int = MOST_CONSULTATIONS,
) -> Trials:
    """The trial of each hour, from an estimate of its size."""
    each, scale = np.arange(len(hours)), np.array([row.criterion.scale for row in rows])
    effect = np.stack([row.effect.train[hours] for row in rows], axis=-1)
    excess = effect + np.array([row.excess for row in rows])
    sun = survey.sun[hours] if sunny else np.ones((len(hours), 1))
    brightest = sun.max(axis=1, keepdims=True)

    def rise(sun: np.ndarray) -> np.ndarray:
        return np.stack([row.rise_at(size[:, None] * sun) for row in rows], axis=-1)

    # A limit counts only if the connection makes it worse. Any other that rests at its bound would
    # take the whole risk from the rest.
    highest = rise(brightest)
    worse = wanted & (highest[:, 0] >= [0.99 * row.criterion.tolerance for row in rows])
    counts = np.where(worse.any(axis=1, keepdims=True), worse, wanted)[:, None]

    def losses(sun: np.ndarray) -> np.ndarray:
        return np.where(counts, scale * (excess + rise(sun)), OUT_OF_THE_WAY)

    by_sun = np.zeros(wanted.shape)
    if sunny:
        step = SIZE_ACCURACY * brightest
        by_sun = scale * (highest - rise(brightest - step))[:, 0] / step
    by_load = np.array([row.criterion.scale * row.effect.slopes for row in rows], np.float32)
    risk, leading, tail_sun = _worst_case(survey, hours, losses(sun), sun, by_sun, by_load, sunny)
    tail_sun = np.where(tail_sun > 0, tail_sun, brightest[:, 0])

    at_tail = losses(tail_sun[:, None])
    own, worst = at_tail[each, :, leading], at_tail.max(axis=2)
    within = worst <= np.maximum(risk + RISK_ACCURACY, worst.min(axis=1))[:, None]
    sample = np.where(within, own, -np.inf).argmax(axis=1)
    margin = (risk - own[each, sample]) / scale[leading]
    moved = effect[each, sample, leading] + margin
    kw = np.array([row.kw_at(moved) for row in rows])[leading, each].clip(max=rows[0].kw[-1])
    number, value = np.array([(row.number, row.key[0]) for row in rows])[leading].T
    zero = np.array([-row.criterion.bound if row.criterion.phasor else -np.inf for row in rows])
    turned = excess[each, sample, leading] < zero[leading]
    tolerance = np.array([row.criterion.tolerance for row in rows])[leading]
    existing = excess[each, sample, leading] + margin > -tolerance
    found = Trials(
        hours, sample, tail_sun, criteria, number, value, margin, turned, existing, kw, each < 0
    )

    # With one row and constant power, the margin is the same at every size.
    again = (abs(kw / tail_sun / size - 1) > SIZE_ACCURACY) & (sunny | (wanted.sum(axis=1) > 1))
    if consultations > 1 and again.any():
        some = (part[again] for part in (hours, wanted, criteria, kw / tail_sun))
        better = _design(survey, rows, *some, sunny, consultations - 1)  # type: ignore[call-arg]
        found = found.take(each)
        for whole, part in zip(found, better, strict=True):
            whole[again] = part
    return found


def _worst_case(
    survey: Survey,
    hours: Int[np.ndarray, " trials"],
    losses: Float[np.ndarray, "trials samples rows"],
    sun: Float[np.ndarray, "trials samples_or_1"],
    by_sun: Float[np.ndarray, "trials rows"],
    by_load: Float[np.ndarray, "rows loads"],
    sunny: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each hour's worst-case CVaR, the row that weighs most in it, and the sun in its tail."""
    study, each = survey.case.study, np.arange(len(hours))[:, None]
    rows = np.argsort(-losses.max(axis=1))
    rows = rows[:, np.minimum(np.arange(ADVERSARY_ROWS), rows.shape[1] - 1)]
    # The adversary can make a dull sample the worst, but at constant power it moves them all alike.
    kept = survey.samples if sunny else len(survey.tail_weights)
    samples = np.argsort(-losses.max(axis=2))[:, :kept]
    losses = losses[each[..., None], samples[..., None], rows[:, None]]

    low, high = sun.min(axis=1, keepdims=True), sun.max(axis=1, keepdims=True)
    centre = np.hstack([(high + low) / 2, survey.centre[hours]], dtype=np.float32)
    half = np.hstack([(high - low) / 2, survey.half_width[hours]], dtype=np.float32)
    suns = np.broadcast_to(sun, (len(hours), survey.samples))[each, samples, None]
    loads = survey.causes[hours[:, None], samples, : by_load.shape[1]]
    outcomes = np.concatenate([suns, loads], axis=2, dtype=np.float32) - centre[:, None]
    slopes = np.concatenate([by_sun[each, rows, None], by_load[rows]], axis=2, dtype=np.float32)
    slopes[losses[:, 0] == OUT_OF_THE_WAY] = 0

    # Fewer samples carry the same tail, and the same distance for the adversary to spend.
    share = kept / survey.samples
    risk = np.array([study.epsilon / share, min(study.beta / share, 1)], np.float32)
    batch, found = ADVERSARY_BATCH[sunny], []
    for start in range(0, len(hours), batch):
        some = np.minimum(np.arange(start, start + batch), len(hours) - 1)
        given = (losses[some].astype(np.float32), slopes[some], outcomes[some], half[some])
        found.append(_adversary(*given, risk, study.norm))
    value, row, tail_sun = np.concatenate(found, dtype=float)[: len(hours)].T
    return value, rows[each[:, 0], row.astype(int)], centre[:, 0] + tail_sun


@partial(jax.jit, static_argnames="norm")
def _adversary(
    losses: Array, slopes: Array, outcomes: Array, half: Array, risk: Array, norm: str
) -> Float[Array, "trials 3"]:
    def one_hour(losses: Array, slopes: Array, outcomes: Array, half: Array) -> Array:
        values, both = losses - outcomes @ slopes.T, (risk[0], risk[1])
        value, price = adversary.worst_case_cvar(
            values, slopes, outcomes, half, both, norm, RISK_ACCURACY
        )
        moved = values + adversary.gains(slopes, outcomes, half, price, norm)
        weights, row = adversary.tail_weights(moved.max(axis=1), risk[1]), moved.argmax(axis=1)
        points = adversary.worst_points(slopes[row], outcomes, half[None], price, norm)
        leading = (weights @ jax.nn.one_hot(row, len(slopes), dtype=weights.dtype)).argmax()
        return jnp.stack([value, leading.astype(value.dtype), weights @ points[:, 0]])

    return jax.vmap(one_hour)(losses, slopes, outcomes, half)
