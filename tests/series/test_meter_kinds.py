"""One house, which imports 21 kWh and exports 10 kWh a day, in the layouts that utilities use."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from series.series_files import hours, meter_hours, write

from jaxwdar.errors import InputError
from jaxwdar.series import Loads, SeriesSettings, describe

FIELD = Path(__file__).parent / "field" / "meters"
VILLAGE = Loads(["house1", "house2", "workshop"], np.array([3, 3, 15.0]), buses=["a", "b", "c"])
TIMES = hours("2024-06-13", "2024-06-16")
OUT = pd.Series(2.0 * TIMES.hour.isin(range(10, 15)), TIMES)
IN = (OUT == 0) * (1.0 + TIMES.hour.isin((18, 19)))
NET, DAY = IN - OUT, TIMES.hour.isin(range(7, 22))
OWN = OUT / 4  # what the panels supply to the house itself


def read(load, **settings):
    return describe(VILLAGE, SeriesSettings(**settings), load=load)


def csv(folder, table, name="a.csv"):
    return write(folder, table.to_csv(index_label="time"), name)


def in_rows(channels, heading="channel", value="kWh", meters=("house1",)):
    rows = [
        pd.DataFrame({"meter": meter, heading: name, value: kwh})
        for meter in meters
        for name, kwh in channels.items()
    ]
    return pd.concat(rows)


def assert_is(read, expected, meters=1):
    assert read.shape == (len(TIMES), meters)
    np.testing.assert_allclose(read.T, np.tile(expected, (meters, 1)), atol=1e-9)


@pytest.mark.parametrize(
    ("name", "meters", "mean_kw"),
    [
        ("generation-column", 1, 0.4583),
        ("channel-rows", 1, 0.4583),
        ("register-rows", 1, 0.4583),
        ("import-export-rows", 1, 0.4583),
        ("channels-a-day", 3, 1.375),
        ("identifier-columns", 1, 0.875),
        ("tariffs-and-gas", 1, 0.875),
        ("running-totals", 1, 0.4555),
        ("unit-in-preamble", 1, 0.875),
        ("unit-in-rows", 1, 0.875),
        ("hour-number", 1, 0.8837),
        ("day-blocks", 1, 0.875),
    ],
)
def test_field_files(name, meters, mean_kw):
    load = read(FIELD / f"{name}.csv").load
    assert len(load["meters"]) == meters
    assert load["mean_total_kw"] == pytest.approx(mean_kw, rel=0.01)


def test_a_missing_half_hour_is_counted():
    told = read(FIELD / "one-blank.csv")
    assert told.load["gap_hours"] == 1
    assert any("missing reading" in note for note in told.notes)


def test_summer_offsets_are_not_standard_time():
    told = read(FIELD / "summer-offset.csv", load_timezone="Europe/London")
    assert told.samples["clock"].endswith("UTC")
    start = meter_hours(FIELD / "summer-offset.csv", load_timezone="Europe/London").index[0]
    assert start == pd.Timestamp("2024-06-13 00:00")


CHANNELS = [
    {"Netzbezug": IN, "Netzeinspeisung": OUT},
    {"Bezug": IN, "Lieferung": OUT},
    {"Levering normaal": IN * DAY, "Levering dal": IN * ~DAY, "Teruglevering": OUT},
    {"Énergie soutirée": IN, "Énergie injectée": -OUT},
    {"Energia attiva prelevata": IN, "Energia attiva immessa": OUT, "Energia reattiva": IN},
    {"Consumo": IN, "Vertido": OUT},
    {"AE": IN, "AS": OUT},
    {"AI": IN, "AE": OUT},
    {"Förbrukning": IN, "Produktion": OUT},
    {"Pobór": IN, "Oddanie": OUT},
    {"A+": IN, "A-": OUT, "R+": IN},
    {"1-1:1.29.0": IN, "1-1:2.29.0": OUT, "1-1:3.29.0": IN},
    {"1.8.0": IN, "1.8.1": IN * DAY, "1.8.2": IN * ~DAY, "2.8.0": OUT},
    {"E1": IN * 0.75, "E2": IN / 4, "B1": OUT, "Q1": IN},
    {"General usage": IN * 0.75, "Controlled load": IN / 4, "Solar": OUT},
    {"Import T1": IN * DAY, "Import T2": IN * ~DAY, "Export T1": OUT, "Export T2": 0 * OUT},
    {"Import L1": IN / 2, "Import L2": IN / 4, "Import L3": IN / 4, "Export": OUT},
    {"Import": IN, "Export": OUT, "Generation": OUT + OWN, "Consumption": IN + OWN},
    {"Consumption": IN + OWN, "Production": OUT + OWN, "Feed-in": OUT, "Self-consumption": OWN},
    {"Consumption": IN, "Production": OUT + OWN, "Feed-in": OUT},
    {"Delivered": IN, "Received": OUT, "Net": NET},
    {"ActiveImport": IN, "ActiveExport": OUT, "Gas": IN},
    {"in": IN, "out": OUT},
    {"+A": IN, "-A": OUT},
    {"Κατανάλωση": IN, "Παραγωγή": OUT},
    {"HT": NET * DAY, "NT": NET * ~DAY},
]


@pytest.mark.parametrize("channels", CHANNELS, ids=lambda it: next(iter(it)))
def test_channels_as_columns_and_as_rows(channels, tmp_path):
    columns = pd.DataFrame(channels).add_suffix(" (kWh)")
    assert_is(meter_hours(csv(tmp_path, columns)), NET)
    rows = in_rows(channels, meters=("house1", "house2"))
    assert_is(meter_hours(csv(tmp_path, rows)), NET, meters=2)


@pytest.mark.parametrize("heading", ["Register", "Art", "name"])
def test_rows_that_stand_only_where_their_channel_counts(heading):
    channels = {
        "Afname Dag": IN[DAY & (OUT == 0)],
        "Afname Nacht": IN[~DAY],
        "Injectie": OUT[OUT > 0],
    }
    assert_is(meter_hours(in_rows(channels, heading).sort_index(ascending=False)), NET)


def test_what_stands_beside_import_and_export_does_not_change_them():
    beside = {"Type": "Electric usage", "Status": "W", "Rate (c/kWh)": 24.5, "Battery (kWh)": OWN}
    assert_is(meter_hours(pd.DataFrame({"Import (kWh)": IN, "Export (kWh)": OUT} | beside)), NET)


def test_a_second_column_in_an_unknown_language_is_not_added():
    with pytest.raises(InputError, match="load_channels"):
        meter_hours(pd.DataFrame({"meter": "a", "Usage (kWh)": IN, "Xyz (kWh)": OUT}))


def test_meters_and_channels_in_one_name():
    wide = pd.DataFrame(
        {f"house{n} {it}": kw for n in "12" for it, kw in (("import", IN), ("export", OUT))}
    )
    long = wide.rename_axis("time").reset_index().melt("time", None, "meter", "kWh")
    for table in (wide.assign(**{"house1 gas": IN}), long):
        assert list(meter_hours(table)) == ["house1", "house2"]
        assert_is(meter_hours(table), NET, meters=2)


def test_names_that_only_sound_like_channels_stay_meters():
    names = ["Solar Street 5", "Gas Station", "B1", "B2", "T1", "Load 1", "Load 2", "Day centre"]
    wide = pd.DataFrame(dict.fromkeys(names, IN))
    long = wide.rename_axis("time").reset_index().melt("time", None, "building", "kW")
    for table in (wide, long, long.assign(heating=np.where(long.index < 144, "gas", "electric"))):
        assert list(meter_hours(table)) == names
        assert_is(meter_hours(table), IN, meters=len(names))


def test_channels_and_months_in_files_of_their_own(tmp_path):
    csv(tmp_path, IN[:48].rename("kWh"), "house1_2024-06-13.csv")
    csv(tmp_path, IN[48:].rename("kWh"), "house1_2024-06-15.csv")
    csv(tmp_path, OUT.rename("kWh"), "house1_export.csv")
    csv(tmp_path, IN.rename("kWh"), "house1_gas.csv")
    load = read(tmp_path).load
    assert (load["meters"], load["mean_total_kw"]) == (["house1"], round(NET.mean(), 4))


def test_unknown_channels_are_refused_until_they_are_listed():
    for table in (
        in_rows({1: IN, 2: OUT}),
        in_rows({"1": IN, "2": OUT}, "code").replace({"1": "x", "2": "y"}),
    ):
        with pytest.raises(InputError, match="load_channels"):
            meter_hours(table)
        assert_is(meter_hours(table, load_channels="1,-2,X,-Y"), NET)
    assert_is(meter_hours(pd.DataFrame({"x": IN, "y": OUT}), load_channels="x,-y"), NET)


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame({"Value": [f"{kwh} kWh" for kwh in IN]}, TIMES),
        pd.DataFrame(
            {"Value": np.where(DAY, (1000 * IN).astype(str) + " Wh", IN.astype(str) + "kWh")}, TIMES
        ),
        pd.DataFrame({"Wert": np.where(DAY, 1000, 1) * IN, "Einheit": np.where(DAY, "Wh", "kWh")}),
        in_rows({"kWh": IN, "kvarh": OUT, "m3": OUT}, "UOM", "Quantity"),
        pd.DataFrame(
            {"Zählernummer": 71234567, "Kundennr": 123456789, "Verbrauch (Wh)": 1000 * IN}
        ),
        pd.DataFrame({"Energy (kWh)": IN, "Max demand (kW)": 3 * IN, "Cost": IN, "Wind": 4.0}),
    ],
)
def test_the_load_is_found_by_its_unit_wherever_that_stands(table, tmp_path):
    assert_is(meter_hours(csv(tmp_path, table)), IN)


@pytest.mark.parametrize("title", ["Unit: W", "# unit = W", "Einheit,W", "Meter,Unité\n7,W"])
def test_a_unit_in_the_title(title, tmp_path):
    text = title + "\n" + (1000 * IN).rename("value").to_csv(index_label="time")
    assert_is(meter_hours(write(tmp_path, text)), IN)


@given(st.sampled_from([0, 5000, 99_990]), st.booleans(), st.booleans())
def test_registers_that_stand_still_roll_over_or_drop_out(start, exports, dropout):
    def register(kwh):
        return (start + kwh.cumsum().shift(fill_value=0)) % 100_000

    table = pd.DataFrame({"1.8.1": IN * DAY, "1.8.2": IN * ~DAY, "2.8.0": OUT * exports})
    table = table.apply(register).add_suffix(" kWh")
    if dropout:
        table.iloc[40] = 0
    found = meter_hours(table).iloc[:, 0]
    assert found.count() >= len(TIMES) - 5
    np.testing.assert_allclose(found.dropna(), (IN - OUT * exports)[found.notna()])


def test_a_whole_kwh_register_and_an_exchanged_meter():
    times = hours("2024-06-13", "2024-06-17", "15min")
    register = pd.Series(np.floor(7000 + 0.1 * np.arange(len(times))), times, name="Index (kWh)")
    register[200:] -= 6000
    assert meter_hours(register).mean().item() == pytest.approx(0.4, rel=0.05)


@pytest.mark.parametrize(
    ("zone", "periods", "named"),
    [("Europe/Madrid", 24, False), ("Europe/London", 48, True), ("America/Chicago", 24, True)],
)
def test_numbered_hours_on_the_days_when_the_clocks_change(zone, periods, named):
    times = hours("2023-03-01", "2023-11-10", f"{1440 // periods}min", zone)
    kw = np.arange(len(times)) // (periods // 24) % 24
    table = pd.DataFrame({"Fecha": times.strftime("%d/%m/%Y"), "kW": kw})
    table["Periodo"] = table.groupby("Fecha").cumcount() + 1
    found = meter_hours(table, load_timezone=zone if named else None).iloc[:, 0]
    assert list(found) == list(found.index.hour) == list(kw[:: periods // 24])


def test_days_as_blocks_and_as_rows_of_numbered_hours(tmp_path):
    days = IN.rename("kWh").groupby(TIMES.date)
    blocks = [
        f"Date,{day:%d/%m/%Y}\n{kwh.to_csv(index_label='Time', date_format='%H:%M')}Total,21\n"
        for day, kwh in days
    ]
    assert_is(meter_hours(write(tmp_path, "\n".join(blocks))), IN)
    rows = pd.DataFrame({day: kwh.to_numpy() for day, kwh in days}, range(1, 25)).T.add_prefix("H")
    assert_is(meter_hours(csv(tmp_path, rows)), IN)


def test_a_meter_with_a_longer_interval_than_its_table():
    times = hours("2024-06-13", "2024-06-16", "30min")
    table = pd.DataFrame({"a1 (kWh)": IN.reindex(times, method="ffill") / 2, "a2 (kWh)": IN})
    assert_is(meter_hours(table), IN, meters=2)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ((1000 * IN).rename("house1"), r"house1.*load house1 is 3 kW.*load_unit"),
        (IN.mask(TIMES[5] == TIMES, 9e6).rename("house1 (kW)"), "up to 9,000,000 kW"),
        ((1e4 * IN).rename("Power (kW)"), r"Power \(kW\).*feeder's loads.*load_unit"),
        (OUT.rename("house1 (kW)"), r"house1 \(kW\).*with the sun.*load_column"),
        ((-NET).rename("Net (kW)"), "with the sun"),
        (IN.rename("Foo"), "Foo.*may not be electricity"),
    ],
)
def test_implausible_readings_stop_the_run_unless_trusted(table, message):
    with pytest.raises(InputError, match=f"{message}.*trust_load"):
        read(table)
    warnings = pd.Series(read(table, trust_load=True).warnings)
    assert warnings.str.contains(message).any()


@pytest.mark.parametrize(
    "table",
    [
        IN.rename("Gas (kWh)"),
        OUT.rename("Generation (kWh)"),
        IN.rename("Verbrauch (m³)"),
        pd.DataFrame({"Serial": 71234567, "Temperature": IN}),
        pd.DataFrame({"meter": "house1", "foo": IN}),
        pd.DataFrame({"Type": "Natural gas usage", "Usage": IN, "Units": "therms"}),
    ],
)
def test_the_column_that_is_left_is_not_the_load(table):
    with pytest.raises(InputError, match="load_column"):
        read(table)
