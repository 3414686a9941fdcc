"""What each publisher of solar data says in its header, and what it leaves unsaid."""

import csv
import io
import math
import re
from dataclasses import dataclass, field
from datetime import UTC, tzinfo

import pandas as pd

from jaxwdar.errors import InputError
from jaxwdar.series.solar.irradiance import Site
from jaxwdar.series.tables.stamps import UNDATED_YEAR
from jaxwdar.series.tables.table import Table, from_pandas, from_text, split
from jaxwdar.series.timezones import LARGEST_OFFSET, find_zone, fixed_zone, standard_offset

_WEATHER = ["ghi", "dni", "dhi", "temp_air"]
_HEAD_CHARACTERS = 6000
# From a typical year's first line, with any separator and quotes that a spreadsheet gave it.
_TYPICAL = {
    "EPW": re.compile(r'(?im)^"?location"? *(?P<separator>[,;\t]).*\n\W*design conditions'),
    "TMY3": re.compile(r'(?im)^"?\d+"? *(?P<separator>[,;\t]).*\n\W*.*date \(mm/dd/yyyy\)'),
}


@dataclass(frozen=True)
class SolarFile:
    format: str
    table: Table
    site: Site = field(default_factory=Site)
    zone: tzinfo | None = None
    position: str | None = None
    unit: str | None = None  # of the output column


def open_solar(text: str, name: str) -> SolarFile:
    head = text[:_HEAD_CHARACTERS]
    try:
        if head.lstrip().startswith("{"):
            return _pvgis_json(text, name)
        for kind, opening in _TYPICAL.items():
            if found := opening.search(head):
                plain = _as_published(text[found.start() :], found["separator"])
                return _typical_year(plain, name, kind)
    except (ValueError, KeyError, IndexError, TypeError, AttributeError) as error:
        raise InputError(
            f"{name}: not a whole PVGIS JSON, EPW or TMY3 file ({error!r:.80}). "
            "Download it again, or give a CSV file of times and values."
        ) from None
    return recognise(from_text(text, name))


def recognise(table: Table) -> SolarFile:
    title = table.title_text
    latitude, longitude = (_stated(table, key) for key in ("lat(?:itude)?", "lon(?:g|gitude)?"))
    if "renewables.ninja" in title.lower():
        named = re.search(r"local.time in ([\w/+-]+)", title, re.IGNORECASE)
        zone = find_zone(named[1]) if named else None
        local = standard_offset(zone) if zone else None
        site = Site(latitude, longitude, local, _stated(table, "capacity"))
        return SolarFile("Renewables.ninja", table, site, position="start", unit="kW")
    if "pvgis" in title.lower() or table.find(r"h_sun|G[bd]?\([ih]\)"):
        site = Site(latitude, longitude, None, _stated(table, "nominal power"))
        return SolarFile("PVGIS", table, site, UTC, unit="W")
    if table.find("minute") and table.find("ghi"):
        offset, local = _stated(table, "time zone"), _stated(table, "local time zone")
        zone = None if offset is None or abs(offset) > LARGEST_OFFSET else fixed_zone(offset)
        site = Site(latitude, longitude, (offset or None) if local is None else local)
        # Each value is for the instant of its stamp.
        return SolarFile("NSRDB", table, site, zone, "middle")
    return SolarFile(
        "table", table, Site(latitude, longitude, None, _stated(table, "dc system size"))
    )


def _stated(table: Table, key: str) -> float | None:
    """A number in the title: beneath its name, as NSRDB has it, or after its name."""
    number = r"[-+]?\d+(?:[.,]\d+)?"
    for names, values in zip(table.title, table.title[1:], strict=False):
        for name, value in zip(names, values, strict=False):
            if re.fullmatch(key, name, re.IGNORECASE) and re.fullmatch(number, value):
                return float(value.replace(",", "."))
    pattern = rf"\b{key}\b(?:[^:\n,\d]*:|[^:\n,\d]*(?=,))[\s,\"]*({number})"
    match = re.search(pattern, table.title_text, re.IGNORECASE)
    return float(match[1].replace(",", ".")) if match else None


def _finite(value: str | float) -> float:
    if not math.isfinite(number := float(value)):
        raise ValueError(f"{value} stands for a number")
    return number


def _as_published(text: str, separator: str) -> str:
    """A table with commas, decimal points and no padding, which is all that pvlib reads."""
    rows = (split(line, separator) for line in text.split("\n"))
    plain = io.StringIO()
    for row in filter(any, rows):
        while not row[-1]:
            row.pop()
        if separator != ",":
            row = [re.sub(r"^(-?\d+),(\d+)$", r"\1.\2", cell) for cell in row]
        csv.writer(plain, lineterminator="\n").writerow(row)
    return plain.getvalue()


def _pvgis_json(text: str, name: str) -> SolarFile:
    from pvlib.iotools import read_pvgis_hourly

    data, meta = read_pvgis_hourly(io.StringIO(text), pvgis_format="json", map_variables=False)
    inputs = meta["inputs"]
    where, capacity = inputs["location"], inputs.get("pv_module", {}).get("peak_power")
    site = Site(
        _finite(where["latitude"]),
        _finite(where["longitude"]),
        None,
        capacity and _finite(capacity),
    )
    return SolarFile("PVGIS", from_pandas(data, name), site, unit="W")


def _typical_year(text: str, name: str, kind: str) -> SolarFile:
    from pvlib.iotools import read_epw, read_tmy3

    read, position = (read_epw, "start") if kind == "EPW" else (read_tmy3, "end")
    data, meta = read(io.StringIO(text), coerce_year=UNDATED_YEAR)
    site = Site(meta["latitude"], meta["longitude"], meta["TZ"])
    weather = pd.DataFrame(data[_WEATHER]).mask(lambda values: values >= 9999)
    return SolarFile(kind, from_pandas(weather, name), site, position=position)
