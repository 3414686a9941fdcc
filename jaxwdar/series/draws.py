"""Training and test samples from the years at hand."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxwdar.series.calendar import DAYS, HOURS
from jaxwdar.series.load_days import (
    FEWEST_DAYS,
    NEIGHBOURHOOD,
    days_apart,
    draw_load_days,
    evenly,
    held_out,
    is_pattern,
)
from jaxwdar.series.profiles import Profile
from jaxwdar.series.settings import SeriesSettings
from jaxwdar.series.types import Description
from jaxwdar.series.years import Years

_BLOCK = 16  # loads written together, since one alone touches a cache line for each value


@dataclass(frozen=True, eq=False)
class SunSamples:
    """The sun of each sample, in kW per installed kW."""

    eta: np.ndarray  # samples × 8760, the training ones first
    labels: tuple[str, ...]
    train: int
    drawn: bool
    validation: int = 0  # the last of the training samples, whose days the others do not use


@dataclass(frozen=True, eq=False)
class Sampling:
    """How a profile becomes samples."""

    profile: Profile
    days: np.ndarray  # samples × 365, as `year * 365 + day` of the profile
    noisy: np.ndarray  # for each sample, whether it gets noise


def sun_samples(
    years: Years,
    days: np.ndarray,
    settings: SeriesSettings,
    rng: np.random.Generator,
    description: Description,
    validation_share: float = 0.0,
) -> SunSamples:
    """The years as they are if there are enough, else samples drawn from their `days`."""

    def validating(train: int) -> int:
        return held_out(train, validation_share)

    count = len(years.labels)
    if count >= settings.min_years:
        cut = count - held_out(count, settings.test_share)
        return SunSamples(years.values, years.labels, cut, False, validating(cut))

    pool = years.values.reshape(count, DAYS, 24)[:, days].reshape(-1, 24)
    dates = np.tile(np.flatnonzero(days), count)
    is_test = evenly(len(pool), settings.test_share)
    tests = held_out(settings.drawn_years, settings.test_share)
    sizes = (min(settings.drawn_years - tests, (~is_test).sum()), min(tests, is_test.sum()))
    train, test = (
        _draw(pool[chosen], dates[chosen], days, size, rng)
        for chosen, size in zip((~is_test, is_test), sizes, strict=True)
    )
    if aside := validating(len(train)):
        rest = np.flatnonzero(~is_test)
        marked = evenly(len(rest), max(validation_share, 1 / len(rest)))
        parts = ((rest[~marked], len(train) - aside), (rest[marked], aside))
        train = np.concatenate([_draw(pool[it], dates[it], days, n, rng) for it, n in parts])
    span = f"{count} year(s)" if days.all() else f"{days.sum()} day(s)"
    description.warn(
        f"With only {span} of sun, {len(train)} training and {len(test)} test samples are drawn "
        "from neighbouring days; no day serves both. They miss how whole years differ: "
        f"{settings.min_years} years or more are used as they are."
    )
    labels = tuple(f"draw {number + 1}" for number in range(len(train) + len(test)))
    return SunSamples(np.concatenate([train, test]), labels, len(train), True, aside)


def _draw(
    pool: np.ndarray, dates: np.ndarray, days: np.ndarray, size: int, rng: np.random.Generator
) -> np.ndarray:
    """For each date, deal the nearest days of the pool to the samples, without needless repeats."""
    samples = np.zeros((size, DAYS, 24))
    for day in np.flatnonzero(days) if size else ():
        distance = days_apart(dates, day)
        nearest = np.lexsort((rng.random(len(dates)), distance))[:size]
        nearest = nearest[distance[nearest] <= max(NEIGHBOURHOOD, distance.min())]
        samples[:, day] = pool[rng.permutation(np.resize(nearest, size))]
    return samples.reshape(size, HOURS)


def plan_loads(
    loads: Sequence[Profile],
    generators: Sequence[Profile],
    days: np.ndarray,
    sun: SunSamples,
    settings: SeriesSettings,
    validation_share: float,
    rng: np.random.Generator,
    description: Description,
) -> list[Sampling]:
    """Decide the days and the noise of each load, then of each generator, and describe that."""
    plans = _whole_years([*loads, *generators], sun, settings.test_share)
    reused = [index for index, plan in enumerate(plans) if plan.noisy.any()]
    recorded = [index for index in reused if plans[index].profile.recorded]
    drawable = recorded if days.sum() >= FEWEST_DAYS else []
    drawn = drawable if settings.load_days == "drawn" else []
    quiet = np.zeros(len(sun.labels), bool)
    if drawn:
        sizes = (sun.train - sun.validation, sun.validation, len(sun.labels) - sun.train)
        series = [plans[index].profile.years for index in drawn]
        shares = (settings.test_share, validation_share)
        chosen = draw_load_days(series, days, sizes, shares, rng)
        for index, years in zip(drawn, series, strict=True):
            noisy = plans[index].noisy if is_pattern(years, days) else quiet
            plans[index] = Sampling(plans[index].profile, chosen, noisy)
        description.note(
            "Each sample takes each day's loads from a recorded day nearby: the same day for all "
            "loads, and weekdays for weekdays. No day serves both training and test (load_days)."
        )
    elif drawable:
        description.warn(
            'The test is optimistic: with load_days = "reused", the default of study files of '
            "format_version 1, samples repeat the recorded load and differ only by noise. "
            'Set load_days = "drawn" to test on days that training has not seen.'
        )
    plans[len(loads) :] = [replace(plan, noisy=quiet) for plan in plans[len(loads) :]]
    if settings.load_noise and any(plan.noisy.any() for plan in plans):
        description.note(
            f"Loads that are the same in several samples get {settings.load_noise:.0%} Gaussian "
            "noise (load_noise)."
        )
    if not recorded:
        reason = "a typical shape or a nominal value has no other days"
    elif not drawable:
        reason = f"the meters cover fewer than {FEWEST_DAYS} days"
    else:
        reason = "they repeat a few typical days" if drawn else 'load_days is "reused"'
    description.samples |= {
        "drawn_loads": sum(index < len(loads) for index in drawn),
        "load_caveat": _caveat(plans[: len(loads)], sun, reason),
    }
    return plans


def _whole_years(profiles: Sequence[Profile], sun: SunSamples, share: float) -> list[Sampling]:
    paired = {}
    for labels in {profile.years.labels for profile in profiles}:
        rows, noisy = pair_years(labels, sun, share)
        paired[labels] = rows[:, None] * DAYS + np.arange(DAYS), noisy
    return [Sampling(profile, *paired[profile.years.labels]) for profile in profiles]


def _caveat(plans: Sequence[Sampling], sun: SunSamples, reason: str) -> str:
    """Says how many loads the test shares with training. One that draws nothing cannot matter."""
    live = [plan for plan in plans if plan.profile.scale and plan.profile.years.values.any()]
    seen = sum(
        plan.noisy[sun.train :].any() and len(plan.profile.years.labels) == 1 for plan in live
    )
    if not seen:
        return ""
    which = "The loads" if seen == len(live) else f"{seen:,} of the {len(plans):,} loads"
    return f"{which} could not be held out of training ({reason}), so the test may be optimistic."


def load_samples(
    plans: Sequence[Sampling],
    samples: int,
    hours: np.ndarray,
    noise: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """kW, samples × hours × loads."""
    load = np.empty((samples, len(hours), len(plans)))
    block = np.empty((_BLOCK, samples, len(hours)))
    where = {id(plan.days): plan.days for plan in plans}
    where = {key: days[:, hours // 24] * 24 + hours % 24 for key, days in where.items()}
    for first in range(0, len(plans), _BLOCK):
        batch = plans[first : first + _BLOCK]
        for kw, plan in zip(block, batch, strict=False):
            values = plan.profile.scale * plan.profile.years.values
            np.take(values, where[id(plan.days)], out=kw, mode="wrap")
            if noise and plan.noisy.any():
                # A factor that stays positive: an export stays an export, and zero stays zero.
                factor = rng.normal(1, noise, (plan.noisy.sum(), len(hours)))
                kw[plan.noisy] *= np.maximum(factor, 0)
        load[:, :, first : first + len(batch)] = np.moveaxis(block[: len(batch)], 0, -1)
    return load


def pair_years(
    labels: tuple[str, ...], sun: SunSamples, share: float
) -> tuple[np.ndarray, np.ndarray]:
    """The load year of each sample, and whether it gets noise because it is used again."""
    count = len(sun.labels)
    if set(sun.labels) <= set(labels):  # the same weather drove both
        return np.array([labels.index(label) for label in sun.labels]), np.zeros(count, bool)
    if len(labels) == 1:
        return np.zeros(count, int), np.ones(count, bool)
    cut = len(labels) - (held_out(len(labels), share) if count > sun.train else 0)
    train = np.resize(np.arange(cut)[::-1], sun.train)
    rows = np.r_[train, np.resize(np.arange(cut, len(labels)), count - sun.train)]
    return rows, ~np.isin(np.arange(count), np.unique(rows, return_index=True)[1])
