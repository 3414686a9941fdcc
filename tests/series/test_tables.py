import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from series.series_files import as_measured, at, bell, hours, meter_hours, write

from jaxwdar.errors import InputError
from jaxwdar.series import SeriesSettings, describe
from jaxwdar.series.tables import files

TIMES = hours("2021-03-01", "2021-03-04")
CLEAN = pd.DataFrame({"Müller": np.arange(72) % 11 / 4 - 1, "b": 1200.5 + TIMES.hour}, TIMES)
SPELLINGS = [
    "%Y-%m-%d %H:%M:%S",
    "%Y-%m-%dT%H:%M",
    "%d/%m/%Y %H:%M",
    "%m/%d/%y %I:%M %p",
    "%d.%m.%Y %H:%M",
    "%d-%b-%Y %H:%M",
    "%a %B %d, %Y %H:%M",
    "%Y%m%d%H%M",
    "%Y/%m/%d %H:%M",
]


def assert_clean(read):
    assert list(read.index) == list(TIMES)
    assert list(read.columns) == list(CLEAN.columns)
    np.testing.assert_allclose(read, CLEAN)


@given(
    st.sampled_from(SPELLINGS),
    st.sampled_from([",", ";", "\t", "|"]),
    st.sampled_from([".", ","]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.sampled_from(["", "Meter export\n\n", "From,2021-03-01\nTo,2021-03-03\n"]),
    st.sampled_from(["", "Total,45000.5,3\n"]),
)
def test_dress_does_not_matter(tmp_path_factory, dates, sep, mark, encoding, newline, title, foot):
    body = CLEAN.to_csv(sep=sep, decimal=mark, date_format=dates, index_label="Time")
    text = (title + body + foot.replace(",", sep)).replace("\n", newline)
    assert_clean(meter_hours(write(tmp_path_factory.mktemp("t"), text, encoding=encoding)))


@pytest.mark.parametrize(
    "time",
    [
        {"date": TIMES.strftime("%d/%m/%Y"), "time": TIMES.strftime("%H:%M")},
        {"date": TIMES.strftime("%Y-%m-%d"), "time": [f"{h + 1}:00" for h in TIMES.hour]},
        {"Date": TIMES.strftime("%Y-%m-%d"), "Hour Ending": TIMES.hour + 1},
        {"Year": TIMES.year, "Month": TIMES.month, "Day": TIMES.day, "Hour": TIMES.hour},
        {"end": TIMES + pd.Timedelta(hours=1), "start": TIMES},
        {"interval_end": TIMES + pd.Timedelta(hours=1)},
        {"time": (TIMES - pd.Timestamp(0)) // pd.Timedelta(seconds=1)},
        {"time": (TIMES - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)},
    ],
)
def test_ways_of_giving_the_time(time, tmp_path):
    table = pd.DataFrame(time).join(CLEAN.reset_index(drop=True))
    assert_clean(meter_hours(write(tmp_path, table.to_csv(index=False))))


def test_long_table_with_other_quantities(tmp_path):
    long = CLEAN.rename_axis("time").reset_index().melt("time", None, "Customer", "kW")
    long = long.assign(kvar=3.0, quality="A").sort_values("time", kind="stable")
    assert_clean(meter_hours(write(tmp_path, long.to_csv())))
    assert_clean(meter_hours(long))


def test_one_file_a_meter_beside_a_readme(tmp_path):
    write(tmp_path, "Two meters.", "README.txt")
    for name, kw in CLEAN.items():
        write(tmp_path, (1000 * kw).rename("Power (W)").to_csv(), f"{name}.csv")
    assert_clean(meter_hours(tmp_path))


def test_a_row_a_day(tmp_path):
    rows = ["meter,date," + ",".join(f"{(hour + 1) % 24}:00" for hour in range(24))]
    for name, kw in CLEAN.items():
        for day, values in kw.groupby(TIMES.date):
            rows.append(f"{name},{day}," + ",".join(map(str, values)))
    assert_clean(meter_hours(write(tmp_path, "\n".join(rows))))


def test_import_less_export_and_a_running_total():
    both = pd.DataFrame({"Import kWh": 1.0, "Export kWh": CLEAN["b"]})
    np.testing.assert_allclose(meter_hours(both).iloc[:, 0], 1 - CLEAN["b"])
    register = CLEAN["b"].cumsum().shift(fill_value=0).rename("b kWh")
    np.testing.assert_allclose(meter_hours(register)["b"][:-1], CLEAN["b"][:-1])


@pytest.mark.parametrize(
    ("rows", "message", "setting", "first"),
    [
        (("01/02/2021 00:00,1", "01/02/2021 01:00,2"), "date_order", {"date_order": "dmy"}, 1),
        (
            ('2021-02-01 00:00,"1,234"', "2021-02-01 01:00,2"),
            "decimal",
            {"decimal": "point"},
            1234,
        ),
    ],
)
def test_true_ambiguity_names_the_setting_that_settles_it(rows, message, setting, first, tmp_path):
    path = write(tmp_path, "\n".join(("time,a", *rows)))
    with pytest.raises(InputError, match=rf"a\.csv, line 2.*{message}"):
        meter_hours(path)
    assert meter_hours(path, **setting)["a"]["2021-02-01 00:00"] == first


@pytest.mark.parametrize(
    ("line", "spoiled", "message"),
    [
        (2, "yesterday,1,2", "line 3: cannot read the time"),
        (9, "2021-02-30 08:00:00,1,2", "line 10: cannot read the time"),
        (9, "2021-03-01 08:00:00,one,2", "line 10, column 'Müller'"),
        (9, "2021-03-01 08:00:00,inf,2", "line 10, column 'Müller'"),
        (9, "2021-03-01 08:00:00,1,5,2", "line 10: more cells"),
        (9, '2021-03-01 08:00:00,"1,2', "line 10: a quote"),
        (0, "time,b,b", "two columns"),
    ],
)
def test_a_bad_line_is_named(line, spoiled, message, tmp_path):
    lines = CLEAN.to_csv(index_label="time").split("\n")
    lines[line] = spoiled
    with pytest.raises(InputError, match=message):
        meter_hours(write(tmp_path, "\n".join(lines)))


def test_files_that_hold_no_table(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="no CSV file"):
        meter_hours(tmp_path)
    with pytest.raises(InputError, match="no such file"):
        meter_hours(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="workbook"):
        meter_hours(write(tmp_path, "PK\x03\x04"))
    with pytest.raises(InputError, match="no rows"):
        meter_hours(write(tmp_path, ""))
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 100)
    with pytest.raises(InputError, match="limit"):
        meter_hours(write(tmp_path, CLEAN.to_csv()))


@given(st.integers(0, 900), st.integers(0, 900), st.text(',;"\n:-.09e ', max_size=4))
def test_a_damaged_file_is_read_or_refused_without_a_crash(tmp_path_factory, start, cut, junk):
    text = CLEAN[:30].to_csv(index_label="time")
    path = write(tmp_path_factory.mktemp("t"), text[:start] + junk + text[start + cut :])
    try:
        assert describe(None, SeriesSettings(), load=path).load["meters"]
    except InputError as error:
        assert "a.csv" in str(error)


def nem12(values=48):
    def stream(channel, unit, value, quality="A"):
        days = (f"300,2021060{day},{f'{value},' * values}{quality},,,," for day in (1, 2))
        return [f"200,A,E1B1Q1,1,{channel},N1,S1,{unit},30,", *days]

    records = [*stream("E1", "KWH", 1.5, "V"), "400,25,26,N,,", *stream("B1", "WH", 250)]
    return "\n".join(["100,NEM12,202107010000,X,Y", *records, *stream("Q1", "kvarh", 9), "900"])


def test_nem12_is_import_less_export(tmp_path):
    samples = as_measured(bell(hours("2021-06-01", "2021-06-03")), write(tmp_path, nem12()))
    assert np.all(samples.train.load == 2.5)
    assert samples.description.load["gap_hours"] == 1
    assert at(samples, "1 Jun 12:00")[0] > 0.75
    with pytest.raises(InputError, match=r"line 3.*48 values"):
        meter_hours(write(tmp_path, nem12(47)))


def test_meters_named_by_numbers(tmp_path):
    wide = CLEAN.set_axis(["30011", "30012"], axis=1)
    long = wide.rename_axis("time").reset_index().melt("time", None, "load", "kW").assign(notes="")
    for text in (wide.to_csv(), long.to_csv(index=False)):
        read = meter_hours(write(tmp_path, text))
        assert list(read.columns) == ["30011", "30012"]
        np.testing.assert_allclose(read, wide)
