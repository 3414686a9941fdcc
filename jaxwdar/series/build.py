"""Turn sun and load into training and test samples."""

import numpy as np

from jaxwdar.series import synthetic
from jaxwdar.series.calendar import HOURS, Calendar
from jaxwdar.series.settings import SeriesSettings
from jaxwdar.series.types import Description, Loads, Samples, SampleSet


def build_samples(loads: Loads, settings: SeriesSettings, *, synthetic_load: float) -> Samples:
    rng = np.random.default_rng(settings.seed)
    hours = np.flatnonzero(np.isin(np.arange(HOURS) % 24, settings.hours_of_day() or range(24)))
    eta = synthetic.synthetic_sun(rng, synthetic.LATITUDE)[:, hours]
    load = synthetic.household_shapes(rng, len(loads.names))[hours] * loads.nominal_kw
    load = synthetic_load * load * rng.normal(1, settings.load_noise, (len(eta), *load.shape))
    years = tuple(f"synthetic {year + 1}" for year in range(len(eta)))
    cut = len(eta) - round(settings.test_share * len(eta))
    train, test = (SampleSet(eta[s], load[s], years[s]) for s in (slice(cut), slice(cut, None)))
    return Samples(train, test, Calendar(hours), loads.nominal_kw, True, Description())
