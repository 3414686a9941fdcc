"""Each series holds the number of its day, so a sample shows where it was drawn from."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from series.series_files import hours, warned

from jaxwdar.series import Loads, SeriesSettings, Shape, build_samples

TWO = Loads(["a", "b"], np.array([900.0, 900.0]))
NUMBERED = Shape(np.repeat(np.arange(1.0, 366), 24), 1, in_kw=True)


def meters(start, end):
    times = hours(start, end)
    number = (times - times[0]).days + 1.0
    return pd.DataFrame({"a (kW)": number + times.hour % 2 / 2, "b (kW)": -number}, times)


def at_noon(load, loads=TWO, pv=None, validation_share=0.0, **changes):
    chosen = SeriesSettings(hours="12", **changes)
    return build_samples(loads, chosen, pv=pv, load=load, validation_share=validation_share)


def days(load):
    return set(np.round(load[..., 0]).ravel())


@settings(max_examples=8)
@given(
    st.integers(0, 2**32),
    st.sampled_from([0.1, 1 / 7, 0.2, 0.5]),
    st.sampled_from([("2021-01-01", "2022-01-01"), ("2020-07-01", "2021-07-01")]),
)
def test_loads_come_from_nearby_days_of_one_kind_and_the_test_has_its_own(seed, share, span):
    samples = at_noon(meters(*span), seed=seed, test_share=share)
    assert not days(samples.train.load) & days(samples.test.load)
    load = np.concatenate([samples.train.load, samples.test.load])
    assert np.array_equal(load[..., 0], -load[..., 1])
    dates = pd.date_range(*span, inclusive="left")
    source = load[..., 0].astype(int) - 1
    own = np.argsort(dates.strftime("%m%d"))
    assert np.all((dates.dayofweek >= 5)[source] == (dates.dayofweek >= 5)[own])
    assert np.abs((source - own + 182) % 365 - 182)[: len(samples.train.years)].max() <= 15
    assert min(len(set(column)) for column in samples.train.load[..., 0].T) >= 3
    assert samples.description.load_caveat == ""


def test_validation_has_days_of_its_own_and_leaves_the_test_alone():
    load = meters("2021-01-01", "2022-01-01")
    sun = (load.index.hour == 12) * -load["b (kW)"].rename("eta") / 400
    plain, split = (at_noon(load, pv=sun, validation_share=share) for share in (0, 0.2))
    assert np.array_equal(plain.test.load, split.test.load)
    assert np.array_equal(plain.test.eta, split.test.eta)
    for train, test in (
        (split.train.load, split.test.load),
        (400 * split.train.eta[..., None], 400 * split.test.eta[..., None]),
    ):
        parts = days(train[:16]), days(train[16:]), days(test)
        assert sum(map(len, parts)) == len(set.union(*parts)) == 365


def test_a_feeders_yearly_shapes_are_drawn_and_its_daily_ones_are_named():
    closed = np.repeat(np.isin(np.arange(365) % 7, (2, 3)), 24)
    shop = Shape(NUMBERED.values + 1000 * ~closed, 1, in_kw=True)
    shapes = {"a": NUMBERED, "b": shop, "c": Shape(np.arange(24.0), 1)}
    samples = at_noon(None, Loads(list("abc"), np.ones(3), shapes, generators=[NUMBERED]))
    assert not days(samples.train.load) & days(samples.test.load)
    assert np.all((samples.train.load[..., 1] < 1000) == closed[::24])
    assert np.array_equal(samples.test.generators[..., 0], samples.test.load[..., 0])
    assert samples.description.load_caveat.startswith("1 of the 3 loads could not be held out")
    assert np.std(samples.train.load[..., 2] / 12) == pytest.approx(0.1, rel=0.05)


def test_meters_of_different_years_are_held_out_together():
    load = [
        meters("2021-01-01", "2023-01-01")["a (kW)"],
        meters("2022-01-01", "2023-01-01")["b (kW)"],
    ]
    samples = at_noon(load)
    train, test = samples.train.load, samples.test.load
    assert not days(train) & days(test)
    assert not days(train[..., 1:]) & days(test[..., 1:])
    assert np.all((train[..., 0] + train[..., 1]) % 365 == 0)


def test_a_repeated_month_is_split_before_it_is_repeated():
    samples = at_noon(meters("2021-06-01", "2021-07-01"), repeat_load=True)
    train, test = days(samples.train.load), days(samples.test.load)
    assert (len(train), len(test), len(train | test)) == (24, 6, 30)


@pytest.mark.parametrize(
    ("load", "loads", "reason"),
    [
        (meters("2021-06-01", "2021-06-04"), TWO, "fewer than 14 days"),
        (None, TWO, "nominal value"),
        (None, Loads(["a"], np.ones(1), {"a": Shape(np.arange(8760.0) % 24, 1)}), "typical days"),
    ],
)
def test_loads_that_cannot_be_held_out_say_why(load, loads, reason):
    assert reason in at_noon(load, loads).description.load_caveat


def test_a_reused_year_is_that_year_times_noise_and_is_called_optimistic():
    samples = at_noon(meters("2021-01-01", "2022-01-01"), load_days="reused", seed=7)
    noise = np.random.default_rng([7, 3]).normal(1, 0.1, (32, 365))
    assert np.array_equal(samples.test.load[..., 0], (np.arange(1.0, 366) * noise)[26:])
    assert warned(samples, "optimistic")
    assert "reused" in samples.description.load_caveat
