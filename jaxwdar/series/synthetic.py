"""Seeded synthetic sun and load. They are plausible, and describe no real place."""

import numpy as np

from jaxwdar.series.calendar import DAYS, HOURS

YEARS = 32
LATITUDE = 40.0

_OBLIQUITY = np.radians(23.44)
_SPRING_EQUINOX = 79
_CLEAR_PEAK = 0.92  # output per installed kW with the sun overhead
_AIR_MASS_POWER = 1.15  # a low sun loses more than its cosine
_OVERCAST = 0.12  # share of the clear-sky output left under the thickest cloud
_DAILY_MEMORY = 0.6  # correlation of one day's weather with the next
_HOURLY_MEMORY = 0.7
_CLEARNESS_MEAN, _CLEARNESS_SEASON, _CLEARNESS_DAILY, _CLEARNESS_HOURLY = 1.4, 0.7, 1.6, 0.6

_BASE = 0.55
# Morning, midday and evening use: clock hour, width in hours, height.
_PEAKS = np.array([[7.5, 1.3, 0.45], [13.0, 2.5, 0.25], [19.0, 2.2, 0.9]])
_HABIT_HOURS, _HABIT_HEIGHT = 0.7, 0.25  # how households differ in each peak
_WEEKEND_MIDDAY = 1.8
_HEATING, _COOLING = 0.35, 0.3  # the most that a household adds at the height of a season
_COLDEST_DAY = 15
_DAY_TO_DAY = 0.08


def _persistent(rng: np.random.Generator, memory: float, steps: int, width: int) -> np.ndarray:
    """`width` first-order autoregressive series of unit variance, steps × width."""
    series = rng.standard_normal((steps, width))
    for step in range(1, steps):
        series[step] = memory * series[step - 1] + np.sqrt(1 - memory**2) * series[step]
    return series


def synthetic_sun(rng: np.random.Generator, latitude: float) -> np.ndarray:
    """Output of a level panel per installed kW, YEARS × 8760, in solar time."""
    season = np.sin(2 * np.pi * (np.arange(DAYS) - _SPRING_EQUINOX) / DAYS)[:, None]
    declination, site = _OBLIQUITY * season, np.radians(latitude)
    hour_angle = np.radians(15 * (np.arange(24) + 0.5 - 12))
    height = np.sin(site) * np.sin(declination)
    height = height + np.cos(site) * np.cos(declination) * np.cos(hour_angle)
    clear = _CLEAR_PEAK * np.maximum(height, 0) ** _AIR_MASS_POWER

    daily = _persistent(rng, _DAILY_MEMORY, DAYS, YEARS).T[:, :, None]
    hourly = _persistent(rng, _HOURLY_MEMORY, 24, YEARS * DAYS).T.reshape(YEARS, DAYS, 24)
    weather = _CLEARNESS_MEAN + _CLEARNESS_SEASON * np.sign(latitude) * season
    weather = weather + _CLEARNESS_DAILY * daily + _CLEARNESS_HOURLY * hourly
    clearness = _OVERCAST + (1 - _OVERCAST) / (1 + np.exp(-weather))
    return (clear * clearness).reshape(YEARS, HOURS)


def household_shapes(rng: np.random.Generator, count: int) -> np.ndarray:
    """One year of household-like use, 8760 × count, with a mean of 1 from 08:00 to 16:00."""
    centre, width, height = (column[:, None] for column in _PEAKS.T)
    centre = centre + _HABIT_HOURS * rng.standard_normal((len(_PEAKS), count))
    height = height * rng.lognormal(0, _HABIT_HEIGHT, (len(_PEAKS), count))
    clock = (np.arange(24) + 0.5)[:, None, None]
    peaks = height * np.exp(-0.5 * ((clock - centre) / width) ** 2)

    days = np.arange(DAYS)
    weights = np.ones((DAYS, len(_PEAKS)))
    weights[days % 7 >= 5, 1] = _WEEKEND_MIDDAY
    winter = np.cos(2 * np.pi * (days - _COLDEST_DAY) / DAYS)[:, None]
    level = 1 + rng.uniform(0, _HEATING, count) * np.maximum(winter, 0)
    level += rng.uniform(0, _COOLING, count) * np.maximum(-winter, 0)
    level *= np.exp(_DAY_TO_DAY * _persistent(rng, _DAILY_MEMORY, DAYS, count))

    use = (_BASE + np.einsum("dp,hpl->dhl", weights, peaks)) * level[:, None, :]
    return (use / use[:, 8:17].mean(axis=(0, 1))).reshape(HOURS, count)
