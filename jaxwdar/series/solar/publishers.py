"""What each publisher of solar data says in its header, and what it leaves unsaid."""

import csv
import io
import json
import math
import re
from dataclasses import dataclass, field, replace
from datetime import UTC, tzinfo
from typing import Any

import pandas as pd

from jaxwdar.errors import InputError
from jaxwdar.series.solar.irradiance import SolarSite
from jaxwdar.series.tables.stamps import UNDATED_YEAR
from jaxwdar.series.tables.table import Table, from_pandas, from_text, split
from jaxwdar.series.timezones import LARGEST_OFFSET, find_zone, fixed_zone, standard_offset

_WEATHER = ["ghi", "dni", "dhi", "temp_air"]
_HEAD_CHARACTERS = 6000
_LEAP_DAY = re.compile(r"(?m)^(\d{4}),0?2,29,|^0?2/29/(\d{4})")
_TIME_OFFSET = re.compile(r"(?i)irradiance time offset[^-\d\n]*(-?\d+(?:[.,]\d+)?)")
_WATTS_IN_MJ_AN_HOUR = 1e6 / 3600
# From a typical year's first line, with any separator and quotes that a spreadsheet gave it.
_TYPICAL = {
    "EPW": re.compile(r'(?im)^"?location"? *(?P<separator>[,;\t]).*\n\W*design conditions'),
    "TMY3": re.compile(r'(?im)^"?\d+"? *(?P<separator>[,;\t]).*\n\W*.*date \(mm/dd/yyyy\)'),
}


@dataclass(frozen=True)
class SolarFile:
    """A solar table, with what its publisher says or is known to mean."""

    format: str
    table: Table
    site: SolarSite = field(default_factory=SolarSite)
    zone: tzinfo | None = None
    position: str | None = None
    unit: str | None = None  # of the output column
    delay: float = 0.0  # hours from each stamp to the instant of its value
    watts: float = 1.0  # W/m² in one unit of the irradiance columns


def open_solar(text: str, name: str) -> SolarFile:
    """Read the text of a solar file in any of the known formats."""
    head = text[:_HEAD_CHARACTERS]
    try:
        if head.lstrip().startswith("{"):
            tree = json.loads(text)
            return _open_meteo_json(tree, name) if "hourly" in tree else _pvgis_json(tree, name)
        for kind, opening in _TYPICAL.items():
            if found := opening.search(head):
                plain = _as_published(text[found.start() :], found["separator"])
                return _typical_year(plain, name, kind)
    except (ValueError, KeyError, IndexError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{name}: not a whole PVGIS or Open-Meteo JSON, EPW or TMY3 file ({error!r:.80}). "
            "Download it again, or give a CSV file of times and values."
        ) from None
    return recognise(from_text(text, name))


def recognise(table: Table) -> SolarFile:
    """Tell the publisher of a table from its title and columns."""
    title = table.title_text
    latitude, longitude = (_stated(table, key) for key in ("lat(?:itude)?", "lon(?:g|gitude)?"))
    if "renewables.ninja" in title.lower():
        named = re.search(r"local.time in ([\w/+-]+)", title, re.IGNORECASE)
        zone = find_zone(named[1]) if named else None
        local = standard_offset(zone) if zone else None
        site = SolarSite(latitude, longitude, local, _stated(table, "capacity"))
        return SolarFile("Renewables.ninja", table, site, position="start", unit="kW")
    if "pvgis" in title.lower() or table.find(r"h_sun|G[bd]?\([ih]\)"):
        site = SolarSite(latitude, longitude, None, _stated(table, "nominal power"))
        return _pvgis(table, site, _time_offset(title))
    if re.search("(?i)utc.?offset.?seconds", title):
        seconds = _stated(table, "utc.?offset.?seconds")
        named = re.search(r"\b[A-Z][a-z]+/[\w/-]+", title)
        return _open_meteo(table, latitude, longitude, seconds, named[0] if named else "")
    if table.find("(?:all|clr)sky_sfc.*") or "nasa/power" in title.lower():
        # Its local solar time is that of the nearest meridian of 15 degrees.
        meridian = None if longitude is None else fixed_zone(round(longitude / 15))
        zone = UTC if re.search(r"\bin UTC\b", title) else meridian
        watts = _WATTS_IN_MJ_AN_HOUR if "MJ/" in title else 1.0
        site = SolarSite(latitude, longitude)
        return SolarFile("NASA POWER", table, site, zone, "start", watts=watts)
    if table.find("minute") and table.find("ghi"):
        offset, local = _stated(table, "time zone"), _stated(table, "local time zone")
        zone = None if offset is None or abs(offset) > LARGEST_OFFSET else fixed_zone(offset)
        site = SolarSite(latitude, longitude, (offset or None) if local is None else local)
        # Each value is for the instant of its stamp.
        return SolarFile("NSRDB", table, site, zone, "middle")
    return SolarFile(
        "table", table, SolarSite(latitude, longitude, None, _stated(table, "dc system size"))
    )


def _pvgis(table: Table, site: SolarSite, delay: float | None) -> SolarFile:
    """A typical year is stamped on the hour, and states how much later its values were seen."""
    position = None if delay is None else "middle"
    return SolarFile("PVGIS", table, site, UTC, position, "W", delay or 0.0)


def _time_offset(text: str) -> float | None:
    found = _TIME_OFFSET.search(text)
    hours = float(found[1].replace(",", ".")) if found else None
    return hours if hours is not None and abs(hours) <= 1 else None


def _open_meteo(
    table: Table, latitude: float | None, longitude: float | None, seconds: float | None, place: str
) -> SolarFile:
    """One offset holds for the whole file, and a value is the mean of the interval before."""
    if seconds is None or seconds % 900 or abs(seconds) > 3600 * LARGEST_OFFSET:
        raise InputError(f"{table.name}: utc_offset_seconds is no time zone's. Download it again.")
    zone = find_zone(place)
    site = SolarSite(latitude, longitude, standard_offset(zone) if zone else None)
    return SolarFile("Open-Meteo", table, site, fixed_zone(seconds / 3600), "end")


def _open_meteo_json(tree: dict[str, Any], name: str) -> SolarFile:
    units = tree.get("hourly_units", {})
    data = pd.DataFrame({f"{key} ({units.get(key, '')})": it for key, it in tree["hourly"].items()})
    figures = (_finite(tree[key]) for key in ("latitude", "longitude", "utc_offset_seconds"))
    latitude, longitude, seconds = figures
    place = tree.get("timezone", "")
    return _open_meteo(
        from_pandas(data, name), latitude, longitude, seconds, place * ("/" in place)
    )


def _stated(table: Table, key: str) -> float | None:
    """A number in the title: beneath its name, as NSRDB has it, or after its name."""
    number = r"[-+]?\d+(?:[.,]\d+)?"
    for names, values in zip(table.title, table.title[1:], strict=False):
        for name, value in zip(names, values, strict=False):
            if re.fullmatch(key, name, re.IGNORECASE) and re.fullmatch(number, value):
                return float(value.replace(",", "."))
    pattern = rf"\b{key}\b(?:[^:\n,\d]*:|[^:\n,\d]*(?=,)|(?= +[-+]?\d))[\s,\"]*({number})"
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


def _pvgis_json(tree: dict[str, Any], name: str) -> SolarFile:
    inputs, outputs = tree["inputs"], tree["outputs"]
    data = pd.DataFrame(outputs["tmy_hourly" if "tmy_hourly" in outputs else "hourly"])
    where, capacity = inputs["location"], inputs.get("pv_module", {}).get("peak_power")
    site = SolarSite(
        _finite(where["latitude"]),
        _finite(where["longitude"]),
        None,
        capacity and _finite(capacity),
    )
    delay = where.get("irradiance_time_offset")
    return _pvgis(from_pandas(data, name), site, None if delay is None else _finite(delay))


def _typical_year(text: str, name: str, kind: str) -> SolarFile:
    from pvlib.iotools import read_epw, read_tmy3

    read, position = (read_epw, "start") if kind == "EPW" else (read_tmy3, "end")
    leap = _LEAP_DAY.search(text)
    year = int(leap[1] or leap[2]) if leap else UNDATED_YEAR
    data, meta = read(io.StringIO(text), coerce_year=year)
    if kind == "EPW" and data["minute"].nunique() > 1:  # several rows an hour, named by their ends
        data.index += pd.to_timedelta((data["minute"] - data["minute"].min()).to_numpy(), "min")
    site = SolarSite(meta["latitude"], meta["longitude"], meta["TZ"])
    weather = pd.DataFrame(data[_WEATHER]).mask(lambda values: values >= 9999)
    if (delay := _time_offset(text[:_HEAD_CHARACTERS])) is not None:
        # PVGIS writes UTC whatever zone its first line names, and counts from the hour's end.
        table = from_pandas(weather.tz_localize(None), name)
        return replace(_pvgis(table, site, 1 + delay), format="PVGIS EPW")
    return SolarFile(kind, from_pandas(weather, name), site, position=position)
