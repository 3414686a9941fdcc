"""Meter files as years of hourly kW."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import tzinfo
from pathlib import Path

import numpy as np
import pandas as pd

from jaxwdar.errors import InputError
from jaxwdar.series.intervals import (
    Intervals,
    as_power,
    guess_position,
    hourly_means,
    in_words,
    make_intervals,
    summarise,
)
from jaxwdar.series.meters import nem12
from jaxwdar.series.meters.columns import find_layout, is_generic
from jaxwdar.series.settings import POWER_UNITS, SeriesSettings
from jaxwdar.series.tables import files, units
from jaxwdar.series.tables.numbers import read_numbers
from jaxwdar.series.tables.stamps import read_stamps, unfold_days
from jaxwdar.series.tables.table import Table, from_pandas, from_text
from jaxwdar.series.timezones import parse_zone
from jaxwdar.series.types import Description
from jaxwdar.series.years import Years, fill_gaps, to_years

_LEAST_COVER = 0.5  # of the days that the meters cover, for one meter to be used
_MANY_GAPS = 0.05
_REGISTER_READINGS = 24  # that never fall, before a column is taken for a running total
_SHARED_HOURS = 0.5


@dataclass(frozen=True)
class Readings:
    intervals: Intervals  # a column of kW a meter
    file: str
    channel: str = ""  # the channels of one meter add up
    stem: str | None = None  # the file's name, where that may be the meter's


@dataclass(frozen=True, eq=False)
class Meter:
    name: str
    years: Years
    alias: str | None = None


def read_meters(
    source: files.Source, settings: SeriesSettings, description: Description
) -> list[Readings]:
    zone = parse_zone(settings.load_timezone, "load_timezone") if settings.load_timezone else None
    readings: list[Readings] = []
    for number, item in enumerate(files.expand(source, description), 1):
        if isinstance(item, Path):
            text = files.read_text(item, settings.encoding, description)
            if separator := nem12.find_separator(text):
                readings += _from_nem12(text, item, separator, zone, settings, description)
                continue
            table = from_text(text, str(item))
        else:
            table = from_pandas(item, f"load data {number}")
        readings += _from_table(unfold_days(table), zone, settings, description)
    return readings


def _from_nem12(
    text: str,
    path: Path,
    separator: str,
    zone: tzinfo | None,
    settings: SeriesSettings,
    description: Description,
) -> Iterator[Readings]:
    description.note("NEM12: the load is import (E channels) less export (B channels).")
    if zone is not None:
        description.note(
            "NEM12 is always in market time, UTC+10: load_timezone is not used for it."
        )
    for channel, unit, dates, energy in nem12.read_channels(text, str(path), separator, settings):
        values = energy.to_frame() * units.kilo(unit)
        part = make_intervals(str(path), dates, values, nem12.MARKET_TIME, "start", description)
        part = replace(as_power(part), facts={"format": "NEM12", "unit": unit} | part.facts)
        yield Readings(part, path.name, channel)


def _from_table(
    table: Table, zone: tzinfo | None, settings: SeriesSettings, description: Description
) -> Iterator[Readings]:
    path = Path(table.name)
    stamps = read_stamps(table, settings.date_order)
    layout = find_layout(table, stamps, settings.load_column, description)
    columns = [*layout.values, *([layout.export] if layout.export else [])]
    values = read_numbers(table, columns, settings.decimal)
    position = settings.load_stamps or stamps.position
    position = position or guess_position(stamps.dates.wall, table.name)
    stated = {name: settings.load_unit or _unit(table, name) for name in columns}

    groups: list[tuple[str | None, pd.DataFrame]] = [(None, values)]
    if layout.identifier:
        meters = table.cells[layout.identifier].astype(str).str.strip().str.strip("'")
        if (meters == "").any():
            raise InputError(f"{table.place((meters == '').idxmax())}: no meter is named. Name it.")
        groups = list(values.groupby(meters, sort=False))
    for meter, rows in groups:
        name = table.name if len(groups) == 1 else f"{table.name}, meter {meter}"
        if len(rows) < 2 < len(groups):
            description.warn(f"{name} has one reading only and is left out.")
            continue
        part = make_intervals(name, stamps.dates, rows, zone or stamps.zone, position, description)
        kw = pd.DataFrame({it: _kw(part, it, stated[it], description) for it in columns})
        if layout.export:
            kw = kw[layout.values].sub(kw[layout.export].abs().fillna(0), axis=0)
        stem = path.stem if len(layout.values) == 1 and meter is None else None
        names = [meter] if meter else [units.without_unit(it) for it in layout.values]
        if stem and (is_generic(names[0]) or table.find(r"column \d+")):
            names = [stem]
        if len(set(names)) < len(names):
            raise InputError(f"{name}: a meter has two columns, in different units. Keep one.")
        kind = "long table" if meter else "one meter a file" if stem else "wide table"
        unit = " and ".join(dict.fromkeys(it or "kW (assumed)" for it in stated.values()))
        facts = {"format": kind, "unit": unit} | part.facts
        yield Readings(
            replace(part, values=kw.set_axis(names, axis=1), facts=facts), path.name, "", stem
        )


def _unit(table: Table, column: str) -> str | None:
    """From the column's own name, a column of units, the title or the file's name."""
    if (own := units.find_unit(column)) in POWER_UNITS:
        return own
    for name in table.find(r"units?|uom|unit.of.measure(?:ment)?"):
        found = {units.find_unit(str(cell)) for cell in table.cells[name].unique() if cell}
        if len(found) > 1:
            raise InputError(f"{table.name}: column {name!r} mixes units. Keep the rows of one.")
        if found <= set(POWER_UNITS):
            return found.pop() if found else None
    texts = (table.title_text, Path(table.name).stem)
    # "Peak 7 kW" or "5kW" is a quantity, not the unit of the table.
    bare = (re.sub(r"\d\s*[km]?wh?", "", text, flags=re.IGNORECASE) for text in texts)
    return next((unit for unit in map(units.find_unit, bare) if unit in POWER_UNITS), None)


def _kw(part: Intervals, column: str, unit: str | None, description: Description) -> pd.Series:
    values = part.values[column]
    if unit is None and part.facts["minutes"] != 60:
        description.warn(
            f"Meter readings every {part.facts['minutes']:g} minutes name no unit and are read as "
            "kW. If they are energy per interval, set load_unit to kWh."
        )
    rises = values.dropna().diff().dropna()
    if len(rises) >= _REGISTER_READINGS and rises.min() >= 0 and rises.median() > 0:
        if unit is not None and units.is_energy(unit):
            description.warn(
                f"{part.name}: column {column!r} never falls, so it is read as a running total."
            )
            # A register is read at an instant: the energy lies between one stamp and the next.
            ends = part.facts["stamps"] == "end"
            times = pd.Series(part.start + ends * part.length)
            power = values.diff() / times.diff() * 3600 * units.kilo(unit)
            return power if ends else power.shift(-1)
        description.warn(
            f"{part.name}: column {column!r} never falls. If it is a running total of energy, "
            "set load_unit to kWh."
        )
    if unit is not None and units.is_energy(unit):
        values = as_power(replace(part, values=values.to_frame())).values[column]
    return values * units.kilo(unit or "kW")


def _total(channels: dict[str, pd.Series]) -> pd.Series:
    """A gap in any channel is a gap in the total, but a side channel may start late."""
    table = pd.concat(channels, axis=1).sort_index()
    outside = table.ffill().isna() | table.bfill().isna()
    outside[min(channels, key=lambda name: (not name.startswith("E"), name))] = False
    return table.mask(outside, 0).sum(axis=1, skipna=False)


def _hourly(
    readings: list[Readings], offset: float | None
) -> Iterator[tuple[str, str | None, pd.Series]]:
    """Each meter's name, alias and hourly kW, joined across files and channels."""
    pieces: dict[str, list[tuple[Readings, pd.Series]]] = defaultdict(list)
    for reading in readings:
        for name, series in hourly_means(reading.intervals, offset).items():
            pieces[name].append((reading, series.dropna()))
    for name, found in pieces.items():
        channels = {}
        for channel in dict.fromkeys(reading.channel for reading, _ in found):
            groups = pd.concat([it for r, it in found if r.channel == channel]).groupby(level=0)
            if (groups.max() > groups.min()).mean() > _SHARED_HOURS:
                break
            channels[channel] = groups.mean()
        else:
            yield name, found[0][0].stem, _total(channels)
            continue
        # The same heading over different readings: the files are different meters.
        stems = [reading.stem for reading, _ in found]
        if None in stems or len(set(stems)) < len(stems):
            raise InputError(
                f"{found[0][0].intervals.name} and {found[-1][0].intervals.name} give different "
                f"readings for meter {name!r} at the same times. Rename one, or leave it out."
            )
        yield from ((str(reading.stem), None, series) for reading, series in found)


def meter_years(
    readings: list[Readings], offset: float | None, description: Description
) -> tuple[list[Meter], np.ndarray]:
    """The meters on the study's clock, gaps filled, and the days that they cover."""
    found = [Meter(name, to_years(kw), alias) for name, alias, kw in _hourly(readings, offset)]
    days = np.any([meter.years.days for meter in found], axis=0)
    gaps = {meter.name: meter.years.gaps(days) for meter in found}
    missing = {m.name: gaps[m.name] / max(24 * days.sum() * len(m.years.labels), 1) for m in found}
    most = max(1 - _LEAST_COVER, min(missing.values(), default=0))
    meters = [m for m in found if missing[m.name] <= most and m.years.days.any()]
    if not meters:
        name = readings[0].intervals.name if readings else "The meter data"
        raise InputError(f"{name}: no meter has readings. Check the file and load_column.")
    if short := [meter.name for meter in found if meter not in meters]:
        description.warn(
            f"Meters with under half of their readings are left out: {files.some(short)}."
        )
    if holed := [
        f"{m.name} ({missing[m.name]:.0%})" for m in meters if missing[m.name] > _MANY_GAPS
    ]:
        description.warn(f"Meters with long gaps, filled from other days: {files.some(holed)}.")
    gap_hours = sum(gaps[meter.name] for meter in meters)
    if gap_hours:
        description.note(
            f"Load: {gap_hours:,} missing meter-hours are filled from nearby hours or days."
        )
    leap_days = sorted({day for meter in meters for day in meter.years.leap_days})
    if leap_days:
        description.note(f"Load: leap days are dropped ({files.some(leap_days)}).")
    if partial := sorted({year for meter in meters for year in meter.years.partial}):
        description.warn(f"Load: incomplete years are left out ({files.some(partial)}).")

    meters = [replace(meter, years=fill_gaps(meter.years)) for meter in meters]
    facts = summarise([reading.intervals for reading in readings])
    labels = sorted({label for meter in meters for label in meter.years.labels})
    span = files.some(labels) if days.all() else f"{days.sum()} day(s) of {files.some(labels)}"
    mean = sum(meter.years.values[:, np.repeat(days, 24)].mean() for meter in meters)
    description.load = {
        "summary": f"{len(meters)} meter(s) for {span} ({' and '.join(facts['format'])}): "
        f"{in_words(facts)}.",
        "files": list(dict.fromkeys(reading.file for reading in readings)),
        **facts,
        "meters": [meter.name for meter in meters],
        "years": labels,
        "days": int(days.sum()),
        "gap_hours": gap_hours,
        "dropped_days": leap_days,
        "mean_total_kw": round(float(mean), 4),
    }
    return meters, days
