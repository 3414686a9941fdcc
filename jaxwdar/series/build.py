"""From sun and load, real or synthetic, to the samples of a study."""

from dataclasses import dataclass

import numpy as np
import psutil

from jaxwdar.errors import InputError
from jaxwdar.series import synthetic
from jaxwdar.series.calendar import DAYS, HOURS, Calendar
from jaxwdar.series.clock import study_offset
from jaxwdar.series.draws import Sampling, SunSamples, load_samples, plan_loads, sun_samples
from jaxwdar.series.meters.plausibility import check_shapes
from jaxwdar.series.meters.reader import read_meters
from jaxwdar.series.meters.years import meter_years
from jaxwdar.series.profiles import (
    Profile,
    metered_profiles,
    one_year,
    own_profiles,
    shape_profile,
)
from jaxwdar.series.settings import SeriesSettings
from jaxwdar.series.solar.reader import read_sun, sun_years
from jaxwdar.series.tables.files import Source, as_list, some
from jaxwdar.series.timezones import offset_name
from jaxwdar.series.types import Description, Loads, Samples, SampleSet
from jaxwdar.series.years import Years

_MEMORY_SHARE = 0.5
_FALLBACK_NOMINAL_KW = 1.0
# Each use has a stream of its own, so that other sun leaves the loads as they were.
_STREAMS = ("sun", "shapes", "draws", "noise", "load days")


@dataclass(frozen=True, eq=False)
class _Plan:
    """Everything but the load samples, which can take gigabytes."""

    sun: SunSamples
    series: list[Sampling]  # the loads, then the generators
    hours: np.ndarray
    description: Description


def describe(
    loads: Loads | None,
    settings: SeriesSettings,
    *,
    pv: Source = None,
    load: Source = None,
    synthetic_load: float | None = None,
) -> Description:
    """Say what `build_samples` would understand, without building the samples.

    Args:
        loads: The feeder's loads, or None to read the files alone.
        settings: How to read the files and make the samples.
        pv: Solar files, folders or pandas objects, if any.
        load: Meter files, folders or pandas objects, if any.
        synthetic_load: As for `build_samples`.

    Returns:
        What was read, with every assumption and warning.

    Raises:
        InputError: A file cannot be read, or its readings are not plausible.
    """
    return _plan(loads, settings, pv, load, synthetic_load).description


def build_samples(
    loads: Loads,
    settings: SeriesSettings,
    *,
    pv: Source = None,
    load: Source = None,
    synthetic_load: float | None = None,
    validation_share: float = 0.0,
) -> Samples:
    """Training and test samples for a feeder's loads.

    Args:
        loads: The feeder's loads.
        settings: How to read the files and make the samples.
        pv: Solar files, folders or pandas objects. Without any, the sun is synthetic.
        load: Meter files, folders or pandas objects. Without any, the loads follow their own
            shapes, or are synthetic if `synthetic_load` is given.
        synthetic_load: The daytime mean of synthetic loads, as a share of nominal power.
        validation_share: The last `max(round(validation_share * N), 1)` of the N training samples
            are then drawn from days that neither the other training samples nor the test use.
            It has no effect if `settings.load_days` is "reused".

    Returns:
        The sun in kW per installed kW and the loads in kW, with a description of what was read.

    Raises:
        InputError: A file cannot be read, its readings are not plausible, sun and load share no
            day, or the samples would not fit in memory.
    """
    if not 0 <= validation_share < 1:
        raise InputError(f"validation_share: {validation_share!r} must be from 0 to below 1.")
    plan = _plan(loads, settings, pv, load, synthetic_load, validation_share)
    sun, hours, description = plan.sun, plan.hours, plan.description
    if len(hours) == 0:
        raise InputError(_no_hours(description))
    needed = 8 * len(sun.labels) * len(hours) * len(plan.series)
    if needed > _MEMORY_SHARE * psutil.virtual_memory().total:
        raise InputError(
            f"{len(sun.labels)} samples of {len(hours):,} hours for {len(plan.series):,} loads "
            f"need {needed / 2**30:.1f} GB, too much for this machine. "
            "Set hours, such as 10-14, or give fewer years."
        )
    kw, generated = (
        load_samples(part, len(sun.labels), hours, settings.load_noise, _random(settings, "noise"))
        for part in (plan.series[: len(loads.names)], plan.series[len(loads.names) :])
    )
    train, test = (
        SampleSet(sun.eta[part][:, hours], kw[part], sun.labels[part], generated[part])
        for part in (slice(sun.train), slice(sun.train, None))
    )
    nominal = np.abs(np.asarray(loads.nominal_kw, float))
    for index in np.flatnonzero(~(nominal > 0)):
        nominal[index] = np.abs(train.load[:, :, index]).max() or _FALLBACK_NOMINAL_KW
    is_synthetic = description.samples["synthetic"]
    return Samples(train, test, Calendar(hours), nominal, is_synthetic, description)


def _random(settings: SeriesSettings, stream: str) -> np.random.Generator:
    return np.random.default_rng([settings.seed, _STREAMS.index(stream)])


def _plan(
    loads: Loads | None,
    settings: SeriesSettings,
    pv: Source,
    load: Source,
    synthetic_load: float | None,
    validation_share: float = 0.0,
) -> _Plan:
    description = Description()
    sun = read_sun(pv, settings, description) if as_list(pv) else None
    readings = read_meters(load, settings, description) if as_list(load) else []
    offset = study_offset(sun, readings, settings.load_timezone, description)

    sun_days = load_days = np.ones(DAYS, bool)
    if sun is None:
        years = _synthetic_sun(settings, description)
        if synthetic_load is None and loads is not None:
            description.warn(
                "No solar data was given, so the sun is synthetic. Give some with --pv."
            )
    else:
        years, sun_days = sun_years(sun, offset, description)

    profiles: list[Profile] = []
    shapes = _random(settings, "shapes")
    if as_list(load):
        meters, load_days = meter_years(readings, offset, description)
        check_shapes(meters, load_days, settings.trust_load, description)
        if loads is not None:
            profiles = metered_profiles(
                loads,
                meters,
                load_days,
                settings.load_scaling,
                shapes,
                description,
                settings.trust_load,
            )
    elif loads is not None and synthetic_load is not None:
        profiles = _synthetic_loads(loads, synthetic_load, shapes, description)
    elif loads is not None:
        profiles = own_profiles(loads, description)

    aside = validation_share if settings.load_days == "drawn" else 0.0
    samples = sun_samples(years, sun_days, settings, _random(settings, "draws"), description, aside)
    generators = [shape_profile(it, "A generator") for it in (loads.generators if loads else ())]
    rng = _random(settings, "load days")
    series = plan_loads(profiles, generators, load_days, samples, settings, aside, rng, description)
    hours = _hours(samples, sun_days, load_days, settings, description)
    tests = len(samples.labels) - samples.train
    description.samples = {
        "summary": f"{samples.train} training and {tests} test samples of {len(hours):,} hours.",
        "hours": len(hours),
        "train_years": samples.train,
        "test_years": tests,
        "drawn": samples.drawn,
        "synthetic": sun is None or (not as_list(load) and synthetic_load is not None),
        "clock": "local standard time" + ("" if offset is None else f", {offset_name(offset)}"),
    } | description.samples
    if len(hours) == 0:
        description.warn(_no_hours(description))
    return _Plan(samples, series, hours, description)


def _synthetic_sun(settings: SeriesSettings, description: Description) -> Years:
    latitude = synthetic.LATITUDE if settings.latitude is None else settings.latitude
    eta = synthetic.synthetic_sun(_random(settings, "sun"), latitude)
    summary = f"{len(eta)} years of synthetic sun at latitude {latitude:g}°, seed {settings.seed}."
    description.solar = {"summary": summary, "format": ["synthetic"]}
    return Years(eta, tuple(f"synthetic {year + 1}" for year in range(len(eta))))


def _synthetic_loads(
    loads: Loads, share: float, rng: np.random.Generator, description: Description
) -> list[Profile]:
    summary = f"Synthetic household shapes, with a daytime mean of {share:.0%} of nominal power."
    description.load = {"summary": summary, "format": ["synthetic"]}
    shapes = synthetic.household_shapes(rng, len(loads.names)).T
    return [
        Profile(one_year(shape), share * nominal, recorded=False)
        for shape, nominal in zip(shapes, loads.nominal_kw, strict=True)
    ]


def _hours(
    sun: SunSamples,
    sun_days: np.ndarray,
    load_days: np.ndarray,
    settings: SeriesSettings,
    description: Description,
) -> np.ndarray:
    """The hours of the year to study."""
    days = sun_days if settings.repeat_load else sun_days & load_days
    if settings.repeat_load and not load_days.all():
        description.warn(
            f"The meters cover {load_days.sum()} day(s), which are repeated through the year."
        )
    if days.any() and not days.all():
        remedy = " Set repeat_load to fill it with the meters' days." * bool(
            (sun_days & ~days).any()
        )
        description.warn(
            f"The data covers only {days.sum()} day(s) of the year. The energy is that of those "
            f"days, and other seasons may allow less PV.{remedy}"
        )
    of_day = settings.hours_of_day()
    chosen = sun.eta.any(axis=0) if of_day is None else np.isin(np.arange(HOURS) % 24, of_day)
    return np.flatnonzero(chosen & np.repeat(days, 24))


def _no_hours(description: Description) -> str:
    sun, load = (
        some(part.get("files", [fallback]))
        for part, fallback in ((description.solar, "The sun"), (description.load, "the load"))
    )
    return (
        f"{sun} and {load} share no sunlit day of the year. "
        "Give data for the same season, or set repeat_load."
    )
