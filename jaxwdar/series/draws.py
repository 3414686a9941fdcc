"""Training and test samples from the years at hand."""

from dataclasses import dataclass

import numpy as np

from jaxwdar.series.calendar import DAYS, HOURS
from jaxwdar.series.profiles import Profile
from jaxwdar.series.settings import SeriesSettings
from jaxwdar.series.types import Description
from jaxwdar.series.years import Years

_NEIGHBOURHOOD = 15  # days either side; beyond it the season has moved on


@dataclass(frozen=True, eq=False)
class SunSamples:
    eta: np.ndarray  # samples × 8760, the training ones first
    labels: tuple[str, ...]
    train: int
    drawn: bool


def held_out(count: int, share: float) -> int:
    """How many of `count` go to the test: one at least, if one can be spared."""
    return min(max(round(share * count), 1), count - 1) if share else 0


def sun_samples(
    years: Years,
    days: np.ndarray,
    settings: SeriesSettings,
    rng: np.random.Generator,
    description: Description,
) -> SunSamples:
    count = len(years.labels)
    if count >= settings.min_years:
        cut = count - held_out(count, settings.test_share)
        return SunSamples(years.values, years.labels, cut, drawn=False)

    pool = years.values.reshape(count, DAYS, 24)[:, days].reshape(-1, 24)
    dates = np.tile(np.flatnonzero(days), count)
    # Evenly spaced days are set aside, so that the test has some in every season.
    is_test = np.diff(np.floor(np.arange(len(pool) + 1) * settings.test_share + 1e-9)) > 0
    tests = held_out(settings.drawn_years, settings.test_share)
    sizes = (min(settings.drawn_years - tests, (~is_test).sum()), min(tests, is_test.sum()))
    train, test = (
        _draw(pool[chosen], dates[chosen], days, size, rng)
        for chosen, size in zip((~is_test, is_test), sizes, strict=True)
    )
    span = f"{count} year(s)" if days.all() else f"{days.sum()} day(s)"
    description.warn(
        f"With only {span} of sun, {len(train)} training and {len(test)} test samples are drawn "
        "from neighbouring days; no day serves both. They miss how whole years differ: "
        f"{settings.min_years} years or more are used as they are."
    )
    labels = tuple(f"draw {number + 1}" for number in range(len(train) + len(test)))
    return SunSamples(np.concatenate([train, test]), labels, len(train), drawn=True)


def _draw(
    pool: np.ndarray, dates: np.ndarray, days: np.ndarray, size: int, rng: np.random.Generator
) -> np.ndarray:
    """For each date, deal the nearest days of the pool to the samples, without needless repeats."""
    samples = np.zeros((size, DAYS, 24))
    for day in np.flatnonzero(days) if size else ():
        distance = np.abs((dates - day + DAYS // 2) % DAYS - DAYS // 2)
        nearest = np.lexsort((rng.random(len(dates)), distance))[:size]
        nearest = nearest[distance[nearest] <= max(_NEIGHBOURHOOD, distance.min())]
        samples[:, day] = pool[rng.permutation(np.resize(nearest, size))]
    return samples.reshape(size, HOURS)


def load_samples(
    profiles: list[Profile],
    sun: SunSamples,
    hours: np.ndarray,
    settings: SeriesSettings,
    rng: np.random.Generator,
) -> np.ndarray:
    """kW, samples × hours × loads."""
    load = np.empty((len(sun.labels), len(hours), len(profiles)))
    for index, profile in enumerate(profiles):
        rows, noisy = pair_years(profile.years.labels, sun, settings.test_share)
        kw = profile.scale * profile.years.values[:, hours][rows]
        # A factor that stays positive: an export stays an export, and nothing stays nothing.
        kw[noisy] *= np.maximum(rng.normal(1, settings.load_noise, kw[noisy].shape), 0)
        load[:, :, index] = kw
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
