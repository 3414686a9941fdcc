"""Workbooks, archives, Parquet, Green Button and large files give what plain CSV does."""

import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from series.series_files import as_measured, at, bell, hours, meter_hours, write

from jaxwdar.errors import InputError
from jaxwdar.series import SeriesSettings, describe
from jaxwdar.series.tables import containers, files, large

TIMES = hours("2021-03-01", "2021-03-04").rename("time")
WIDE = pd.DataFrame({"007": np.arange(72) % 11 / 4 - 1, "Müller": 1.5 + TIMES.hour}, TIMES)
LONG = WIDE.reset_index().melt("time", None, "meter", "kW")


def save(table, path):
    if path.suffix == ".xlsx":
        with pd.ExcelWriter(path) as book:
            pd.DataFrame({"About": ["Exported readings"]}).to_excel(book, sheet_name="Notes")
            table.to_excel(book, sheet_name="Readings", startrow=2, startcol=1, index=False)
    elif path.suffix == ".parquet":
        table.to_parquet(path)
    else:
        table.to_csv(path, index=False)
    return path


def assert_read(source):
    pd.testing.assert_frame_equal(
        meter_hours(source), WIDE, check_names=False, check_freq=False, check_index_type=False
    )


@pytest.mark.parametrize("suffix", [".xlsx", ".parquet", ".csv.gz", ".zip"])
def test_each_container_alone_in_a_folder_and_for_the_sun(suffix, tmp_path):
    assert_read(save(WIDE.reset_index(), tmp_path / f"a{suffix}"))
    save(LONG, tmp_path / f"a{suffix}")
    assert_read(tmp_path)
    sun = save(bell(TIMES).reset_index(), tmp_path / f"sun{suffix}")
    assert at(as_measured(sun), "2 Mar 12:00")[0] == pytest.approx(bell(TIMES).iloc[12])


def test_an_archive_of_files_that_are_packed_themselves(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("README.txt", "Two meters.")
        archive.writestr("__MACOSX/._007.csv", b"\0\5")
        archive.writestr("../007.csv.gz", gzip.compress(WIDE["007"].rename("kW").to_csv().encode()))
        WIDE["Müller"].rename("kW").to_excel(book := io.BytesIO())
        archive.writestr("meters/Müller.xlsx", book.getvalue())
    assert_read(tmp_path / "a.zip")


def test_a_workbook_with_a_sheet_for_each_channel_and_one_of_totals(tmp_path):
    kwh = WIDE["007"].rename("kWh")
    with pd.ExcelWriter(tmp_path / "house1.xlsx") as book:
        kwh.resample("D").sum().to_excel(book, sheet_name="Summary")
        kwh.clip(0).to_excel(book, sheet_name="Import")
        (-kwh).clip(0).to_excel(book, sheet_name="Export")
    load = describe(None, SeriesSettings(), load=tmp_path).load
    assert (load["meters"], load["mean_total_kw"]) == (["house1"], round(kwh.mean(), 4))


def test_a_workbook_with_dates_and_times_in_two_columns(tmp_path):
    table = WIDE.assign(date=TIMES.normalize(), start=TIMES.time)
    assert_read(save(table, tmp_path / "a.xlsx"))


@pytest.mark.parametrize("suffix", [".xlsx", ".parquet", ".csv.gz", ".zip"])
def test_a_container_that_is_too_large_or_damaged_is_refused(suffix, tmp_path, monkeypatch):
    path = save(LONG, tmp_path / f"a{suffix}")
    with monkeypatch.context() as patch:
        patch.setattr(containers, "FREELY_UNPACKED_BYTES", 500)
        patch.setattr(containers, "MAX_PACKING_RATIO", 0)
        with pytest.raises(InputError, match="unpacks to more than its limit"):
            meter_hours(path)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(InputError, match=r"a\..*Download it again"):
        meter_hours(path)


def feed(*streams):
    """Each stream is a usage point, its service, a flow direction and watt-hours."""

    def entry(own, content, related=(), title=""):
        links = "".join(f'<link rel="related" href="{it}"/>' for it in related)
        body = content.replace(">", ' xmlns="http://naesb.org/espi">', 1)
        return f'<entry><link rel="self" href="{own}"/>{links}<title>{title}</title><content>{body}</content></entry>'  # noqa: E501

    entries = [entry("t", "<LocalTimeParameters><tzOffset>-28800</tzOffset></LocalTimeParameters>")]
    for point, service in dict.fromkeys(stream[:2] for stream in streams):
        kind = f"<UsagePoint><ServiceCategory><kind>{service}</kind></ServiceCategory></UsagePoint>"
        entries.append(entry(f"u/{point}", kind, title=point))
    for number, (point, _, flow, wh) in enumerate(streams):
        kind = f"<flowDirection>{flow}</flowDirection><powerOfTenMultiplier>-1"
        readings = "".join(
            f"<IntervalReading><timePeriod><duration>3600</duration><start>"
            f"{time.timestamp() + 28800:.0f}</start></timePeriod><value>{10 * value:.0f}</value>"
            "</IntervalReading>"
            for time, value in wh.items()
        )
        entries += [
            entry(f"u/{point}/{number}", "<MeterReading></MeterReading>", [f"r/{number}"]),
            entry(
                f"r/{number}",
                f"<ReadingType>{kind}</powerOfTenMultiplier><uom>72</uom></ReadingType>",
            ),
            entry(f"u/{point}/{number}/1", f"<IntervalBlock>{readings}</IntervalBlock>"),
        ]
    return (
        f'<?xml version="1.0"?><feed xmlns="http://www.w3.org/2005/Atom">{"".join(entries)}</feed>'
    )


def test_green_button_is_import_less_export_without_the_gas(tmp_path):
    wh = 1000 * WIDE
    streams = [("007", 0, 1, wh["007"].clip(0)), ("007", 0, 19, (-wh["007"]).clip(0))]
    write(tmp_path, feed(*streams, ("x", 1, 1, wh["007"]), ("Müller", 0, 1, wh["Müller"])), "a.xml")
    assert_read(tmp_path)


def test_xml_with_entities_or_cut_short_is_refused(tmp_path):
    with pytest.raises(InputError, match="entities"):
        meter_hours(write(tmp_path, '<!DOCTYPE feed [<!ENTITY a "b">]><feed>&a;</feed>', "a.xml"))
    with pytest.raises(InputError, match="not a whole Green Button"):
        meter_hours(write(tmp_path, feed(("a", 0, 1, WIDE["007"]))[:-99], "a.xml"))


@given(
    st.sampled_from([WIDE.reset_index(), LONG, LONG.sort_values("time", kind="stable")]),
    st.sampled_from([(",", "."), (";", ","), ("\t", ".")]),
    st.sampled_from(["utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\n\n"]),
    st.sampled_from(["", "Meter export\n\n"]),
    st.sampled_from(["", "Total,45000.5,3\n", "End of file\n"]),
)
def test_the_reader_of_large_files(tmp_path_factory, table, marks, encoding, newline, title, foot):
    body = table.to_csv(sep=marks[0], decimal=marks[1], index=False)
    text = (title + body + foot.replace(",", marks[0])).replace("\n", newline)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(large, "LARGE_BYTES", 0)
        patch.setattr(large, "_BLOCK_BYTES", 1000)
        patch.setattr(files, "MAX_TEXT_BYTES", 0)
        assert_read(write(tmp_path_factory.mktemp("t"), text, encoding=encoding))


def test_a_bad_line_of_a_large_file_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(large, "LARGE_BYTES", 0)
    lines = LONG.to_csv(index=False).split("\n")
    lines[20:20] = ["a remark", "", lines[0], "2021-03-01 08:30,007,one"]
    with pytest.raises(InputError, match="line 24, column 'kW'"):
        meter_hours(write(tmp_path, "\n".join(lines)))
