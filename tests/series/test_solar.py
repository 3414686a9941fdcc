import json
from pathlib import Path

import numpy as np
import pandas as pd
import pvlib
import pytest
from series.series_files import as_measured, at, bell, hours, warned, write

from jaxwdar.errors import InputError
from jaxwdar.series import SeriesSettings, describe

TIMES = hours("2021-03-20", "2021-03-23")
SUN = bell(TIMES)
NOON = SUN.iloc[12]


def test_ninja_gives_its_capacity_and_local_time(tmp_path):
    title = (
        "# Renewables.ninja Solar PV\n# Units: time in UTC, local_time in Europe/Berlin\n"
        '# {"params": {"lat": "52.4", "lon": "13.2", "capacity": "4"}}\n'
    )
    table = pd.DataFrame({"local_time": TIMES + pd.Timedelta(hours=1), "electricity": 4 * SUN})
    samples = as_measured(write(tmp_path, title + table.to_csv(index_label="time")))
    assert at(samples, "21 Mar 13:00")[0] == pytest.approx(NOON)


def test_pvgis_as_csv_and_as_json(tmp_path):
    table = pd.DataFrame(
        {"time": TIMES.strftime("%Y%m%d:%H10"), "P": 2000 * SUN, "G(i)": 1.0, "Int": 0}
    )
    title = "Latitude (decimal degrees):\t45.7\nLongitude (decimal degrees):\t4.9\n"
    title += "Nominal power of the PV system (c-Si) (kWp):\t2.0\n"
    text = title + table.to_csv(index=False) + "\nP: PV system power (W)\n"
    inputs = {"location": {"latitude": 45.7, "longitude": 4.9}, "pv_module": {"peak_power": 2}}
    tree = {
        "inputs": inputs,
        "outputs": {"hourly": table.to_dict("records")},
        "meta": {"inputs": {}, "outputs": {"hourly": {"variables": {}}}},
    }
    for path in (write(tmp_path, text), write(tmp_path, json.dumps(tree), "a.json")):
        assert at(as_measured(path), "21 Mar 12:00")[0] == pytest.approx(NOON)


@pytest.mark.parametrize("latitude", [40, -34])
@pytest.mark.parametrize("metadata", [True, False])
def test_nsrdb_beam_on_a_panel_at_the_equinox(latitude, metadata, tmp_path):
    """Tilted at the latitude, a panel sees the beam at the cosine of the hour angle."""
    times = TIMES + pd.Timedelta(minutes=30)
    sun = pvlib.solarposition.get_solarposition(times.tz_localize("Etc/GMT+7"), latitude, -105)
    zenith = sun["zenith"].to_numpy()
    beam = 900.0 * (zenith < 90)
    table = pd.DataFrame(
        {it: getattr(times, it.lower()) for it in ("Year", "Month", "Day", "Hour", "Minute")}
    )
    table = table.assign(GHI=beam * np.cos(np.radians(zenith)), DNI=beam, DHI=0)
    table["Solar Zenith Angle"] = zenith
    title = f"Source,Latitude,Longitude,Time Zone\nNSRDB,{latitude},-105,-7\n" * metadata
    path = write(tmp_path, title + table.to_csv(index=False))
    hour_angle = np.radians(15 * (9.5 - 12 - 7.3 / 60))  # the sun is 7.3 minutes late in March
    ground = 0.25 * table["GHI"][33] * (1 - np.cos(np.radians(latitude))) / 2
    expected = 0.9 * (900 * np.cos(hour_angle) + ground) / 1000
    assert at(as_measured(path), "21 Mar 09:00")[0] == pytest.approx(expected, rel=0.01)
    flat = at(as_measured(path, tilt=0), "21 Mar 09:00")[0]
    assert flat == pytest.approx(0.9 * table["GHI"][33] / 1000, rel=0.01)


def test_a_typical_year_is_one_year():
    samples = as_measured(Path(pvlib.__file__).parent / "data" / "723170TYA.CSV")
    assert samples.description.solar["days"] == 365
    assert 1300 < samples.train.eta.sum() < 1600


@pytest.mark.parametrize(
    ("column", "scale", "settings"),
    [
        ("cf", 1, {}),
        ("output [%]", 100, {}),
        ("solar generation [W/kW]", 1000, {}),
        ("AC power (W)", 5000, {"pv_capacity_kw": 5}),
        ("x", 5, {"pv_capacity_kw": 5}),
        ("GHI", 1000 / 0.9, {}),
    ],
)
def test_units(column, scale, settings):
    samples = as_measured((scale * SUN).rename(column), **settings)
    assert at(samples, "21 Mar 12:00")[0] == pytest.approx(NOON)


def test_doubt_names_the_setting(tmp_path):
    with pytest.raises(InputError, match="pv_capacity_kw"):
        as_measured((5 * SUN).rename("kW"))
    with pytest.raises(InputError, match="pv_column"):
        as_measured(pd.DataFrame({"east": SUN, "west": SUN}))
    with pytest.raises(InputError, match="latitude"):
        as_measured((1000 * SUN).rename("GHI"), tilt=30)
    with pytest.raises(InputError, match="different values"):
        as_measured([SUN, SUN / 2])


def test_an_inverter_that_logs_nothing_at_night():
    sun = bell(hours("2020-01-01", "2022-01-01"))
    samples = as_measured(sun[sun > 0])
    assert samples.train.years == ("2020", "2021")
    assert set(samples.calendar.hour) == set(range(6, 18))
    assert not warned(samples, "missing")


def test_years_may_start_in_july_and_a_part_year_is_left_out():
    samples = as_measured(bell(hours("2017-07-01", "2019-09-01")))
    assert samples.train.years == ("2017/2018", "2018/2019")
    assert warned(samples, "incomplete years")


def test_epw_hours_count_from_one(tmp_path):
    title = ["LOCATION,Town,-,-,made up,0,40,-105,-7,0", "DESIGN CONDITIONS,0", *["-,0"] * 6]
    rows = [
        f"1999,{t.month},{t.day},{t.hour + 1},0,-,25,0,0,0,0,0,0,{sun:.0f},0,{sun:.0f}" + ",0" * 19
        for t, sun in (100 * SUN).items()
    ]
    published = "\n".join(title + rows)
    for text in (published, "Exported\n" + published.replace(",", ";").replace("\n", ";\n")):
        samples = as_measured(write(tmp_path, text, "a.epw"), tilt=0, pv_losses=0)
        assert at(samples, "21 Mar 08:00")[0] == pytest.approx(SUN.iloc[8] / 10, rel=0.02)


def test_a_tmy3_file_reads_the_same_after_a_spreadsheet_has_saved_it(tmp_path):
    stamps = TIMES.strftime("%m/%d/%Y,") + (TIMES.hour + 1).astype(str).str.zfill(2) + ":00"
    published = (
        '700000,"MADE UP",NC,-5.0,36.5,-79.5,273\n'
        "Date (MM/DD/YYYY),Time (HH:MM),ETR (W/m^2),GHI uncert (%),GHI (W/m^2),DNI (W/m^2),"
        "DHI (W/m^2),Dry-bulb (C)\n"
    ) + "".join(f"{t},0,8,{s:.0f},0,{s:.0f},25.0\n" for t, s in zip(stamps, 100 * SUN, strict=True))
    for text in (published, published.replace(",", ";").replace(".", ",")):
        samples = as_measured(write(tmp_path, text), tilt=0, pv_losses=0)
        assert at(samples, "21 Mar 08:00")[0] == pytest.approx(SUN.iloc[8] / 10, rel=0.02)
        assert samples.description.solar["format"] == ["TMY3"]


def test_a_column_about_the_irradiance_is_not_taken_for_it(tmp_path):
    table = pd.DataFrame({"time": TIMES, "GHI uncert (%)": 8, "GHI": 1000 * SUN})
    table["Zenith lum (cd/m^2)"] = 5000 * SUN
    samples = as_measured(write(tmp_path, table.to_csv(index=False)), pv_losses=0)
    assert at(samples, "21 Mar 12:00")[0] == pytest.approx(NOON, rel=0.02)


FIELD = Path(__file__).parent / "field" / "sun"


def told(path, **settings):
    return describe(None, SeriesSettings(**settings), pv=path).solar


@pytest.mark.parametrize(
    "name", ["open-meteo.csv", "open-meteo-temperature.csv", "pvgis-clock.epw", "nasa-power.csv"]
)
def test_a_publishers_clock_puts_noon_at_noon(name):
    """Each file is a clear sky in mid-June on its zone's meridian."""
    assert told(FIELD / name)["noon"] == pytest.approx(12, abs=0.05)


def test_open_meteo_in_summer_time_as_json_and_by_a_typed_heading(tmp_path):
    table = pd.read_csv(FIELD / "open-meteo.csv", skiprows=3, parse_dates=["time"])
    times = (table["time"] + pd.Timedelta(hours=1)).dt.strftime("%Y-%m-%dT%H:%M")
    hourly = {"time": list(times), "shortwave_radiation": list(table.iloc[:, 1])}
    site = {"latitude": 52.5, "longitude": 15, "timezone": "Europe/Berlin"}
    tree = site | {"utc_offset_seconds": 7200, "hourly": hourly}
    typed = told(FIELD / "open-meteo.csv", pv_column="shortwave_radiation (W/m²)")
    found = told(write(tmp_path, json.dumps(tree), "a.json"))
    assert (found["noon"], found["peak_output"]) == pytest.approx(
        (12.01, typed["peak_output"]), rel=1e-3
    )


def test_an_epw_with_a_leap_day_or_without_temperatures():
    assert told(FIELD / "leap-day.epw")["dropped_days"] == ["2020-02-29"]
    assert told(FIELD / "missing-temperature.epw")["peak_output"] == pytest.approx(0.8, abs=0.01)


def test_a_typical_year_of_pvgis_as_csv_and_as_json(tmp_path):
    times = hours("2011-06-12", "2011-06-15").append(hours("2018-06-15", "2018-06-18"))
    seen = (times + pd.Timedelta(minutes=30)).tz_localize("UTC")
    ghi = pvlib.location.Location(45, 15, altitude=0).get_clearsky(seen, "haurwitz")["ghi"]
    table = pd.DataFrame({"time(UTC)": times.strftime("%Y%m%d:%H%M"), "G(h)": ghi.to_numpy()})
    title = "Latitude (decimal degrees): 45.0\nLongitude (decimal degrees): 15.0\n"
    text = (
        title + "Irradiance Time Offset (h): 0.5\nmonth,year\n6,2011\n" + table.to_csv(index=False)
    )
    site = {"latitude": 45, "longitude": 15, "irradiance_time_offset": 0.5}
    tree = {"inputs": {"location": site}, "outputs": {"tmy_hourly": table.to_dict("records")}}
    for path in (write(tmp_path, text), write(tmp_path, json.dumps(tree), "a.json")):
        assert (told(path)["days"], told(path)["noon"]) == (6, pytest.approx(12, abs=0.05))
