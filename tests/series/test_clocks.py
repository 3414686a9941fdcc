import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from series.series_files import as_measured, at, bell, hours, meter_hours, warned, write

from jaxwdar.errors import InputError


def sydney():
    utc = hours("2020-12-31 14:00", "2021-12-31 14:00")
    sun = pd.Series(bell(utc + pd.Timedelta(hours=10)).to_numpy(), utc, name="eta")
    sun["2021-01-15 02:00"] = 0.987
    wall = hours("2021-01-01", "2022-01-01", zone="Australia/Sydney").tz_localize(None)
    return sun, pd.Series(wall.hour.astype(float), wall, name="a")


@pytest.mark.parametrize("zone", ["Australia/Sydney", None])
def test_two_utc_in_january_meets_one_in_the_afternoon_in_sydney(zone, tmp_path):
    sun, load = sydney()
    paths = write(tmp_path, sun.to_csv(), "sun.csv"), write(tmp_path, load.to_csv())
    samples = as_measured(*paths, pv_timezone="UTC", load_timezone=zone)
    assert at(samples, "15 Jan 12:00") == (0.987, 13)
    assert at(samples, "15 Jul 12:00")[1] == 12
    assert not warned(samples, "at night")


def test_sun_at_night_raises_a_warning():
    assert warned(as_measured(*sydney(), load_timezone="Australia/Sydney"), "at night")


def test_meters_stamped_in_utc_are_shown_in_local_time():
    sun, _ = sydney()
    load = pd.Series(sun.index.hour.astype(float), sun.index, name="a")
    samples = as_measured(sun.tz_localize("UTC"), load.tz_localize("UTC"))
    assert at(samples, "15 Jan 12:00") == (0.987, 2)


@pytest.mark.parametrize("minute", [10, 30])
def test_stamps_inside_the_hour_are_aligned_by_interval(minute, tmp_path):
    times = hours("2021-06-01", "2021-06-04")
    late = bell(times).set_axis(times + pd.Timedelta(minutes=minute))
    load = pd.Series(times.hour * 1.0, times, name="a")
    samples = as_measured(write(tmp_path, late.to_csv()), load)
    assert len(samples.calendar) == 36
    assert at(samples, "2 Jun 09:00") == pytest.approx((bell(times).iloc[9], 9))


def test_first_of_march_meets_first_of_march(tmp_path):
    sun, leap = bell(hours("2021-01-01", "2022-01-01")), hours("2020-01-01", "2021-01-01")
    sun["2021-03-01 12:00"] = 0.123
    load = pd.Series(100.0 * leap.month + leap.day, leap, name="a")
    samples = as_measured(sun, write(tmp_path, load.to_csv()))
    assert at(samples, "1 Mar 12:00") == (0.123, 301)
    assert samples.description.load["dropped_days"] == ["2020-02-29"]
    assert any("2020-02-29" in note for note in samples.description.notes)


def test_half_a_kwh_per_half_hour_is_one_kw(tmp_path):
    load = pd.Series(0.5, hours("2021-06-01", "2021-06-03", "30min"), name="a (kWh)")
    samples = as_measured(bell(load.index[::2]), write(tmp_path, load.to_csv()))
    assert np.all(samples.train.load == 1)
    assert "kWh every 30 minutes" in samples.description.load["summary"]


def test_drifting_hour_ending_stamps():
    ends = hours("2021-06-01 01:00", "2021-06-03 01:00")
    drift = pd.to_timedelta(np.linspace(0, 44, 48), unit="s")
    read = meter_hours(pd.Series(np.arange(48.0) % 24, ends + drift, name="a"))
    assert read.index[0] == pd.Timestamp("2021-06-01")
    assert list(read["a"]) == list(read.index.hour)


@pytest.mark.parametrize("zone", ["Europe/London", "America/Chicago", "Australia/Adelaide"])
@pytest.mark.parametrize("stamps", ["start", "end"])
@pytest.mark.parametrize("named", [True, False])
def test_daylight_saving_is_undone(zone, stamps, named):
    starts = hours("2021-03-01", "2021-11-20", "30min", zone)
    shown = starts + pd.Timedelta(minutes=30 * (stamps == "end"))
    load = pd.Series(np.arange(len(starts)) // 2 % 24.0, shown.tz_localize(None), name="a")
    read = meter_hours(load, load_stamps=stamps, load_timezone=zone if named else None)
    assert list(read["a"]) == list(load.iloc[::2])


def test_a_meter_that_changes_its_resolution_and_has_a_gap():
    coarse = pd.Series(1.0, hours("2021-06-01", "2021-06-02", "30min"))
    fine = pd.Series(0.5, hours("2021-06-02", "2021-06-04", "15min"))
    energy = pd.concat([coarse, fine.drop(fine.index[40:60])]).rename("a kWh")
    read = meter_hours(energy)["a"]
    assert read.isna().sum() == 5
    assert set(read.dropna()) == {2.0}


def test_duplicates_are_merged_and_mixed_series_refused():
    load = pd.Series(np.arange(48.0) % 7, hours("2021-06-01", "2021-06-03"), name="a")
    assert list(meter_hours(pd.concat([load, load[5:20]]))["a"]) == list(load)
    with pytest.raises(InputError, match="several different readings"):
        meter_hours(pd.concat([load, load + 1]))


@given(st.sampled_from([1, 5, 10, 15, 20, 30, 60, 120]), st.booleans(), st.integers(0, 99))
def test_energy_is_conserved_at_any_resolution_in_any_order(minutes, shuffle, seed):
    rng = np.random.default_rng(seed)
    times = hours("2021-06-01", "2021-06-03", f"{minutes}min")
    energy = pd.Series(rng.normal(1, 1, len(times)), times, name="a [Wh]")
    read = meter_hours(energy.sample(frac=1, random_state=seed) if shuffle else energy)["a"]
    assert len(read) == 48
    assert read[:24].sum() == pytest.approx(energy[: len(times) // 2].sum() / 1000)
