"""Solar files as years of hourly output per installed kW."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from jaxwdar.errors import InputError
from jaxwdar.series.calendar import HOURS
from jaxwdar.series.intervals import (
    Intervals,
    as_power,
    guess_position,
    hourly_means,
    in_words,
    make_intervals,
    summarise,
)
from jaxwdar.series.settings import SeriesSettings
from jaxwdar.series.solar.irradiance import SolarSite, noon, panel_output
from jaxwdar.series.solar.publishers import SolarFile, open_solar, recognise
from jaxwdar.series.tables import files, units
from jaxwdar.series.tables.containers import documents
from jaxwdar.series.tables.numbers import cell_unit, holds_numbers, read_numbers
from jaxwdar.series.tables.stamps import read_stamps
from jaxwdar.series.tables.table import NoReadings, Table, from_pandas
from jaxwdar.series.timezones import parse_zone
from jaxwdar.series.types import Description
from jaxwdar.series.years import Years, fill_gaps, gap_edges, to_years

_OUTPUT = r"p|eta|ac\b.*|.*(?:electricity|generation|output|power|yield|production|energy|pv).*"
_WEATHER = {
    "poa": r"g\(i\)|(?:poa|gti|plane of array|global.tilted)(?!.*(?:direct|diffuse)).*",
    "ghi": r"g\(h\)|allsky.sfc.sw.dwn|(?:ghi|global.(?:horizontal|(?:ir)?radia)|globalstrahlung|"
    r"shortwave.radiation|(?:solar.)?(?:irradiance|radiation)(?![ _]di)).*",
    "dni": r"gb\(n\)|allsky.sfc.sw.dni|(?:dni|direct.normal).*",
    "dhi": r"gd\(h\)|allsky.sfc.sw.diff|(?:dhi|diffuse.(?:horizontal|radiation)).*",
    "zenith": r"sza|(?:solar.)?zenith.*",
    "air": r"t2m|temp_air|(?:air.|ambient.)?temperature(?:.2m)?(?:\W*(?:deg)?\W*[cf]\W*)?",
}
_FAHRENHEIT = re.compile(r"(?:\W|deg)f\W*$", re.IGNORECASE)
_ABOUT_A_READING = r".*(?:source|uncert|flag|quality|clear.?sky)"
_PLANE_PARTS = r"G[bdr]\(i\)"  # PVGIS's beam, diffuse and reflected parts
_PER_KW = {"fraction": 1.0, "percent": 0.01, "W/kW": 0.001}
_HIGHEST_OUTPUT = 1.3  # per installed kW: cloud edges and cold cells pass 1, but not by more
_LOWEST_OUTPUT = -0.05  # inverters draw a little at night
_USUAL_MEAN = (0.05, 0.35)
_SAME_SITE = 1.0  # degrees
_LONGEST_NIGHT, _TWILIGHT = 20, 0.2
_MIDNIGHT_SUN = 0.05  # share of the output between 22:00 and 03:00 that no real site reaches
_NOON_SLACK = 3.0  # hours
_MANY_GAPS = 0.05


@dataclass(frozen=True)
class Sun:
    """The solar files of one site, as they were read."""

    parts: list[Intervals]  # one column: output per installed kW
    site: SolarSite
    files: list[str]

    @property
    def offset(self) -> float | None:
        return next((part.offset for part in self.parts if part.offset is not None), None)


def read_sun(source: files.Source, settings: SeriesSettings, description: Description) -> Sun:
    """Read solar files, folders or pandas objects as output per installed kW."""
    parts, sites = [], []
    for file in _solar_files(source, settings.encoding, description):
        given = {
            "latitude": settings.latitude,
            "longitude": settings.longitude,
            "capacity_kw": settings.pv_capacity_kw,
        }
        site = replace(file.site, **{key: it for key, it in given.items() if it is not None})
        parts.append(_read(replace(file, site=site), settings, description))
        if site.latitude is not None and site.longitude is not None:
            sites.append((site, file.table.name))
            if not np.allclose(_place(site), _place(sites[0][0]), atol=_SAME_SITE):
                raise InputError(
                    f"{file.table.name}: its site differs from that of {sites[0][1]}. "
                    "Give the files of one site."
                )
    return Sun(parts, sites[0][0] if sites else site, [Path(part.name).name for part in parts])


def _solar_files(
    source: files.Source, encoding: str | None, description: Description
) -> Iterator[SolarFile]:
    empty, found = [], False
    for document in documents(source, "solar data", description):
        name, content = document.name, document.content
        try:
            if isinstance(content, Path):
                yield open_solar(files.read_text(content, encoding, description, name), name)
            else:
                yield recognise(from_pandas(content, name))
            found = True
        except NoReadings as error:
            if not document.sheet:
                raise
            empty.append(error)
            description.note(f"{Path(name).name} holds no hourly readings and is left out.")
    if not found:
        raise empty[0] if empty else InputError("The solar files are empty. Give others.")


def _place(site: SolarSite) -> np.ndarray:
    return np.array([site.latitude, site.longitude], float)


def _read(file: SolarFile, settings: SeriesSettings, description: Description) -> Intervals:
    table = file.table
    stamps = read_stamps(table, settings.date_order)
    columns = _choose_columns(table, stamps.columns, settings)
    values = read_numbers(table, list(columns), settings.decimal).set_axis(stamps.rows)
    for name, role in columns.items():
        if role == "air" and _FAHRENHEIT.search(name):
            values[name] = (values[name] - 32) / 1.8
        elif role in ("poa", "ghi", "dni", "dhi"):
            values[name] *= file.watts
    values, column = values.rename(columns=columns), next(iter(columns))
    if list(columns.values()).count("poa") > 1:
        values = values.drop(columns="poa").assign(poa=values["poa"].sum(axis=1, skipna=False))
    zone = stamps.zone or file.zone
    if settings.pv_timezone:
        zone = parse_zone(settings.pv_timezone, "pv_timezone")
    instant = "middle" if "_instant" in column else None
    position = settings.pv_stamps or instant or file.position or stamps.position
    position = position or guess_position(stamps.dates.wall, table.name)
    delay = pd.Timedelta(hours=0 if settings.pv_stamps else file.delay)
    dates = replace(stamps.dates, wall=stamps.dates.wall + delay)
    part = make_intervals(table.name, dates, values, zone, position, description)

    if "output" in values:
        unit = settings.pv_unit or units.find_unit(column) or file.unit
        unit = cell_unit(table.cells[column]) or unit
        output, unit = _per_kw(part, unit, file.site.capacity_kw, description)
        if settings.tilt is not None or settings.azimuth is not None:
            description.warn("tilt and azimuth are not used: the solar files hold output already.")
    else:
        output, unit = panel_output(part, file.site, settings, description), "W/m2"
    if np.isnan(output).all():
        raise InputError(f"{table.name}: column {column!r} holds no readings. Set pv_column.")
    low, high = np.nanquantile(output, [0.001, 0.999])
    if low < _LOWEST_OUTPUT or high > _HIGHEST_OUTPUT:
        raise InputError(
            f"{table.name}: column {column!r}, read as {unit}, gives {low:.3g} to {high:.3g} kW "
            "per installed kW, where 0 to 1 is expected. Set pv_capacity_kw to the size of the "
            "system, or set pv_unit or pv_column."
        )
    facts = {"format": file.format, "column": column, "unit": unit} | part.facts
    return replace(part, values=pd.DataFrame({"eta": np.clip(output, 0, 1)}), facts=facts)


def _choose_columns(table: Table, times: list[str], settings: SeriesSettings) -> dict[str, str]:
    """The columns to read and their roles. The main one comes first."""
    weather = {
        found[0]: role
        for role, name in _WEATHER.items()
        if (found := table.find(f"(?!{_ABOUT_A_READING})(?:{name})"))
    }
    if "poa" not in weather.values():
        weather = dict.fromkeys(table.find(_PLANE_PARTS), "poa") | weather
    lit = bool({"poa", "ghi"} & set(weather.values()))
    numeric = [
        name
        for name in table.cells
        if name not in times and not name.lower().startswith("unnamed")
        if holds_numbers(table.cells[name])
    ]
    rest = [name for name in numeric if name not in weather]
    named = [name for name in rest if re.fullmatch(_OUTPUT, name, re.IGNORECASE)]
    named = named or [
        name for name in rest if units.find_unit(name) not in (None, "W/m2", "percent")
    ]
    chosen = [name for name in named if name.lower().startswith("ac")] or named
    if settings.pv_column:
        chosen = [table.column(settings.pv_column, "pv_column")]
    elif lit and (not chosen or settings.pv_unit == "W/m2"):
        return weather
    chosen = chosen or rest
    if len(chosen) != 1:
        raise InputError(
            f"{table.name}: cannot tell which column is the solar output or irradiance. "
            f"Set pv_column to one of: {files.some(numeric or list(table.cells), 20)}."
        )
    column = chosen[0]
    unit = settings.pv_unit or units.find_unit(column)
    if unit == "W/m2" or (unit is None and weather.get(column) in ("poa", "ghi")):
        role = "poa" if weather.get(column) == "poa" else "ghi"
        return {column: role} | {
            name: it for name, it in weather.items() if it not in ("poa", "ghi") and name != column
        }
    return {column: "output"}


def _per_kw(
    part: Intervals, unit: str | None, capacity: float | None, description: Description
) -> tuple[np.ndarray, str]:
    if unit is None:
        unit = "fraction" if capacity is None else "kW"
    if unit in _PER_KW:
        energy = unit != "percent" and part.facts["minutes"] != 60
        if energy and part.values["output"].max() * _PER_KW[unit] < part.facts["minutes"] / 60:
            description.warn(
                "The solar values are low enough to be energy per interval, but are read as "
                "power. If they are energy, set pv_unit to kWh or Wh."
            )
        return part.values["output"].to_numpy() * _PER_KW[unit], unit
    if not capacity:
        description.warn(
            f"The solar files give {unit} but no system size, so 1 kW is assumed. "
            "Set pv_capacity_kw if it is another."
        )
    power = (as_power(part) if units.is_energy(unit) else part).values["output"].to_numpy()
    return power * units.kilo(unit) / (capacity or 1), f"{unit} of a {capacity or 1:g} kW system"


def sun_years(sun: Sun, offset: float | None, description: Description) -> tuple[Years, np.ndarray]:
    """The years on the study's clock, gaps filled, and the days that they cover."""
    pieces = [hourly_means(part, offset)["eta"].dropna() for part in sun.parts]
    groups = pd.concat(pieces).groupby(level=0)
    clashes = int((groups.max() - groups.min() > 1e-3).sum())
    if clashes > 2 * len(pieces):  # neighbouring files may share the hour at their edge
        raise InputError(
            f"{sun.parts[0].name} and the other solar files give different values for "
            f"{clashes:,} hours. Give one file for each period, all of one system."
        )
    hourly = groups.mean()
    if not (hourly > 0).any():
        raise InputError(f"{sun.parts[0].name}: the sun never shines in it. Check pv_column.")
    midday = noon(hourly.index.to_numpy() % 24 + 0.5, hourly.to_numpy())
    years = to_years(_dark_nights(hourly, midday))
    days = years.days
    if not days.any():
        raise InputError(f"{sun.parts[0].name}: it holds only 29 February. Give other days.")
    gaps, filled = years.gaps(days), fill_gaps(years)
    mean = float(filled.values[:, np.repeat(days, 24)].mean())

    night = hourly[np.isin(hourly.index % 24, (22, 23, 0, 1, 2))].sum() / hourly.sum()
    if abs(midday - 12) > _NOON_SLACK or night > _MIDNIGHT_SUN:
        description.warn(
            f"The sun shines at night: its output is centred on {round(midday) % 24:02d}:00. "
            "The solar stamps are probably on another clock; set pv_timezone and load_timezone."
        )
    if days.all() and not _USUAL_MEAN[0] <= mean <= _USUAL_MEAN[1]:
        description.warn(
            f"The panels yield {mean * HOURS:,.0f} kWh per kW a year, which is unusual. "
            "Check pv_unit and pv_capacity_kw."
        )
    if gaps:
        tell = description.warn if gaps > _MANY_GAPS * years.values.size else description.note
        tell(f"Sun: {gaps:,} missing hours are filled from the hours or days beside them.")
    if years.leap_days:
        description.note(f"Sun: leap days are dropped ({files.some(years.leap_days)}).")
    if years.partial:
        description.warn(f"Sun: incomplete years are left out ({files.some(years.partial)}).")
    facts = summarise(sun.parts)
    span = f"{len(years.labels)} year(s)" if days.all() else f"{days.sum()} day(s)"
    description.solar = {
        "summary": f"{span} of sun ({' and '.join(facts['format'])}): {in_words(facts)}.",
        "files": sun.files,
        **facts,
        "years": list(years.labels),
        "days": int(days.sum()),
        "gap_hours": gaps,
        "dropped_days": list(years.leap_days),
        "mean_output": round(mean, 4),
        "peak_output": round(float(hourly.max()), 4),
        "noon": round(midday, 2),
    }
    return filled, days


def _dark_nights(hourly: pd.Series, midday: float) -> pd.Series:
    """Inverters log nothing at night: a gap from one twilight to the next is darkness."""
    hours = np.arange(hourly.index[0], hourly.index[-1] + 1)
    values = hourly.reindex(hours).to_numpy()
    before, after = gap_edges(values)
    to_midnight = (midday + 12 - hours[before] - 0.5) % 24
    dark = (after - before <= _LONGEST_NIGHT) & (to_midnight < after - before)
    dark &= np.maximum(values[before], values[after]) < _TWILIGHT
    return pd.Series(np.where(dark & np.isnan(values), 0.0, values), hours)
