"""Small files and readings for the tests of the series."""

import numpy as np
import pandas as pd

from jaxwdar.series import Description, Loads, SeriesSettings, build_samples
from jaxwdar.series.intervals import hourly_means
from jaxwdar.series.meters.reader import read_meters

ONE_LOAD = Loads(["a"], np.array([5.0]))


def write(folder, text, name="a.csv", encoding="utf-8"):
    (folder / name).write_bytes(text.encode(encoding))
    return folder / name


def hours(start, end, step="h", zone=None):
    return pd.date_range(start, end, freq=step, tz=zone, inclusive="left")


def bell(times):
    """Sun from 06:00 to 18:00 on the stamps' own clock."""
    return pd.Series(
        0.8 * np.maximum(np.sin(np.pi * (times.hour - 5.5) / 12), 0), times, name="eta"
    )


def meter_hours(source, **settings):
    """Hourly kW by meter, indexed by standard time."""
    readings = read_meters(source, SeriesSettings(**settings), Description())
    frame = pd.concat([hourly_means(it.intervals, None) for it in readings], axis=1)
    return frame.set_axis(pd.to_datetime(frame.index * 3600, unit="s"))


def as_measured(pv, load=None, loads=ONE_LOAD, **settings):
    """Samples with no noise and no draws."""
    exact = SeriesSettings(**{"min_years": 1, "load_noise": 0, "test_share": 0} | settings)
    return build_samples(loads, exact, pv=pv, load=load)


def at(samples, label):
    """The sun and the first load in the first sample."""
    hour = samples.calendar.labels.index(label)
    return samples.train.eta[0, hour], samples.train.load[0, hour, 0]


def warned(samples, words):
    return any(words in warning for warning in samples.description.warnings)
