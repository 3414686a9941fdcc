"""Real exports, with no settings, against their publishers' figures and a plain reading."""

import numpy as np
import pandas as pd
import pytest
from series.series_files import as_measured, at

from jaxwdar.series import Loads, SeriesSettings, describe


@pytest.mark.parametrize(
    ("pattern", "years", "low", "high"),
    [
        ("ninja_cambridge*", 24, 0.1355, 0.1365),
        ("nsrdb_richland*", 25, 0.16, 0.19),
        ("formats/ninja*", 1, 0.12, 0.14),
        ("formats/Timeseries*", 3, 0.14, 0.16),
        ("formats/*psm3*", 1, 0.17, 0.21),
    ],
)
def test_solar(shared, pattern, years, low, high):
    solar = describe(None, SeriesSettings(), pv=next((shared / "data/pv").glob(pattern))).solar
    assert (len(solar["years"]), solar["days"], solar["gap_hours"]) == (years, 365, 0)
    assert low < solar["mean_output"] < high
    assert solar["noon"] == pytest.approx(12, abs=0.25)


def test_level_panels_at_richland_yield_the_measured_irradiance(shared):
    path = next((shared / "data/pv").glob("nsrdb_richland*/*1998.csv"))
    samples = as_measured(path, tilt=0, pv_losses=0)
    # Warm cells lose a few per cent.
    assert 0.9 < samples.train.eta.sum() / (pd.read_csv(path)["GHI"].sum() / 1000) < 1


def test_iowa_is_hour_ending_and_matches_by_number(shared):
    folder = shared / "data/load/iowa240_2017"
    loads = Loads(["Load_1003", "Load_3086", "Load_3139"], np.array([15.0, 3.0, 4.0]))
    samples = as_measured(None, folder, loads, hours="0-23")
    assert np.allclose(
        samples.train.load[0, :, 0], pd.read_csv(folder / "FeederA_P.csv")["Bus 1003"]
    )
    assert list(samples.description.load["borrowed"]) == ["Load_3139"]


def test_low_carbon_london(shared):
    loads = Loads(["MAC000002"], np.array([1.0]))
    samples = as_measured(None, shared / "data/load/low_carbon_london", loads, hours="0-23")
    assert len(samples.description.load["meters"]) == 12
    assert at(samples, "1 Jan 00:00")[1] == pytest.approx(0.219 + 0.241)
    assert at(samples, "31 Dec 23:00")[1] == pytest.approx(0.491 + 0.452)


def test_a_month_of_nem12(shared):
    path = next((shared / "data/load/nem12").iterdir())
    rows = [line.split(",") for line in path.read_text().split()]
    days = [sum(map(float, row[2:290])) for row in rows if row[0] == "300"]
    load = describe(None, SeriesSettings(), load=path).load
    assert load["days"] == 31
    net = (sum(days[31:]) - sum(days[:31])) / (31 * 24)
    assert load["mean_total_kw"] == pytest.approx(net, abs=1e-4)
