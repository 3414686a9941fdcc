import dataclasses
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from series.series_files import ONE_LOAD, as_measured, bell, hours, warned

from jaxwdar.errors import InputError
from jaxwdar.series import Calendar, Loads, SeriesSettings, Shape, build_samples, describe
from jaxwdar.series.years import Years, fill_gaps

YEAR = hours("2021-01-01", "2022-01-01")
DAYS = hours("2021-06-01", "2021-06-04")


def test_the_synthetic_study():
    loads, settings = Loads(["a", "b"], np.array([2.0, 350.0])), SeriesSettings(hours="8-16")
    samples, again, other = (
        build_samples(loads, dataclasses.replace(settings, seed=seed), synthetic_load=0.45)
        for seed in (0, 0, 1)
    )
    eta, load = samples.train.eta, samples.train.load
    assert samples.synthetic
    assert (load.shape, samples.test.eta.shape) == ((26, 3285, 2), (6, 3285))
    assert np.array_equal(load, again.train.load)
    assert not np.array_equal(eta, other.train.eta)
    np.testing.assert_allclose(load.mean(axis=(0, 1)), [0.9, 157.5], rtol=0.01)
    assert np.std(load / load.mean(axis=0)) == pytest.approx(0.1, rel=0.05)
    month = samples.calendar.month
    assert eta[:, month == 6].mean() > 2 * eta[:, month == 12].mean() > 0
    weather = (eta / eta.mean(axis=0)).reshape(26, 365, 9).mean(axis=2)
    assert np.corrcoef(weather[:, 1:].ravel(), weather[:, :-1].ravel())[0, 1] > 0.4


def test_heavy_libraries_wait_until_they_are_needed():
    script = (
        "import sys, jaxwdar.series as s; assert 'pandas' not in sys.modules;"
        "s.describe(None, s.SeriesSettings()); assert 'pvlib' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_the_calendar_is_that_of_a_common_year():
    assert Calendar(np.arange(8760)).labels == [f"{t.day} {t:%b %H:%M}" for t in YEAR]


def test_each_year_is_a_sample_and_meets_its_own_load():
    times = hours("2010-01-01", "2020-01-01")
    load = pd.Series(times.year - 2000.0, times, name="a")
    samples = build_samples(ONE_LOAD, SeriesSettings(), pv=bell(times) * load / 20, load=load)
    assert samples.test.years == ("2018", "2019")
    assert not samples.synthetic
    assert np.all(np.arange(10, 18) == samples.train.load[:, :, 0].T)
    np.testing.assert_allclose(samples.test.eta[1] / samples.test.eta[0], 19 / 18)


@given(st.integers(0, 2**32), st.sampled_from([0.1, 0.2, 0.5]))
def test_drawn_samples_keep_training_and_test_days_apart(seed, share):
    times = YEAR[: 24 * 90]
    sun = pd.Series((times.hour == 12) * times.dayofyear / 400, times)
    samples = build_samples(ONE_LOAD, SeriesSettings(seed=seed, test_share=share), pv=sun)
    train, test = (np.round(400 * part.eta) for part in (samples.train, samples.test))
    assert test.size
    assert not set(train.ravel()) & set(test.ravel())
    assert np.abs(np.r_[train, test] - np.arange(1, 91)).max() <= 15
    assert warned(samples, "neighbouring days")


def test_noise_keeps_the_sign_of_a_load():
    loads = Loads(["a", "b", "c"], np.array([3.0, -4.0, 0.0]))
    samples = build_samples(loads, SeriesSettings(load_noise=1, hours="12"))
    load = samples.train.load
    assert load[..., 0].min() >= 0 >= load[..., 1].max()
    assert not load[..., 2].any()
    assert list(samples.load_nominal) == [3, 4, 1]


def test_held_out_load_years_never_train():
    times = hours("2001-01-01", "2004-01-01")
    load = pd.Series(times.year - 2000.0, times, name="a")
    samples = build_samples(ONE_LOAD, SeriesSettings(load_noise=0), load=load)
    assert (set(samples.train.load.ravel()), set(samples.test.load.ravel())) == ({1, 2}, {3})


def test_names_match_and_the_rest_borrow_a_scaled_shape():
    names = ["Load_1003", "LOAD7", "671a", "671b", "other", "existing_pv"]
    buses = ["x", "y", "671.1", "671.2", "z", "w"]
    loads = Loads(names, np.array([1, 1, 10, 30, 8, -2.0]), buses=buses)
    meters = pd.DataFrame({"Bus 1003": 15.0, "load 07 (kW)": 3.0, "671": 20.0}, DAYS)
    samples = as_measured(bell(DAYS), meters, loads)
    assert np.allclose(samples.train.load, [15, 3, 5, 15, 8, -2])
    assert list(samples.description.load["borrowed"]) == ["other", "existing_pv"]
    assert warned(samples, "match no meter")


@given(st.sampled_from([1 / 60, 0.25, 0.7, 1, 3, 24]), st.integers(1, 50))
def test_own_shapes_of_any_interval_and_length(interval, length):
    values = np.random.default_rng(length).random(length)
    loads = Loads(["a", "b"], np.array([5.0, 2.0]), {"a": Shape(values, interval)})
    load = as_measured(None, loads=loads, hours="0-23").train.load[0]
    minutes = np.resize(np.repeat(values, round(60 * interval)), 60 * 8760)
    np.testing.assert_allclose(load[:, 0], 5 * minutes.reshape(-1, 60).mean(axis=1), atol=1e-7)
    assert np.all(load[:, 1] == 2)


def test_short_load_limits_the_study_unless_repeated():
    load = pd.Series(DAYS.hour + 1.0, DAYS, name="a")
    short, repeated = (as_measured(bell(YEAR), load, repeat_load=it) for it in (False, True))
    assert len(short.calendar) == 3 * 12
    assert warned(short, "only 3 day(s)")
    assert len(repeated.calendar) == 365 * 12
    assert np.all(repeated.train.load[0, :, 0] == repeated.calendar.hour + 1)
    with pytest.raises(InputError, match="share no sunlit day"):
        as_measured(bell(YEAR[:48]), load)


@given(st.integers(24, 8000), st.integers(4, 700))
def test_a_long_gap_keeps_the_shape_of_the_day(start, length):
    whole = np.arange(8760.0) % 24
    holed = whole.copy()
    holed[start : start + length] = np.nan
    assert np.array_equal(fill_gaps(Years(holed[None], ("x",))).values[0], whole)


def test_either_input_can_be_described_alone_as_json():
    sun = describe(None, SeriesSettings(), pv=bell(DAYS))
    load = describe(None, SeriesSettings(), load=pd.Series(2.0, DAYS, name="a"))
    assert json.loads(json.dumps(dataclasses.asdict(sun)))["solar"]["days"] == 3
    assert json.loads(json.dumps(dataclasses.asdict(load)))["load"]["mean_total_kw"] == 2


@pytest.mark.parametrize(
    "setting",
    [{"hours": "16-8"}, {"tilt": 100}, {"load_unit": "kVA"}, {"pv_timezone": "Mars"}, {"seed": -1}],
)
def test_a_bad_setting_is_named(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        SeriesSettings(**setting)
