"""Meter files of any format, as kW."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import tzinfo
from pathlib import Path

from jaxwdar.errors import InputError
from jaxwdar.series.intervals import as_power, make_intervals
from jaxwdar.series.meters import green_button, nem12
from jaxwdar.series.meters.columns import NotElectricity
from jaxwdar.series.meters.table import Readings, table_readings
from jaxwdar.series.meters.years import Meter, file_meter, meter_years
from jaxwdar.series.settings import SeriesSettings
from jaxwdar.series.tables import files, units
from jaxwdar.series.tables.containers import Document, documents
from jaxwdar.series.tables.large import read_table
from jaxwdar.series.tables.table import NoReadings, from_pandas
from jaxwdar.series.timezones import parse_zone
from jaxwdar.series.types import Description

__all__ = ["Meter", "Readings", "meter_years", "read_meters"]


def read_meters(
    source: files.Source, settings: SeriesSettings, description: Description
) -> list[Readings]:
    """Read meter data as net load.

    Args:
        source: Files, folders or pandas objects.
        settings: Whatever the files leave unsaid, such as their unit or time zone.
        description: Receives the assumptions and warnings.

    Returns:
        The meters in kW, import less export, each at its own interval.

    Raises:
        InputError: A file cannot be read, or none holds an electrical load.
    """
    zone = parse_zone(settings.load_timezone, "load_timezone") if settings.load_timezone else None
    readings: list[Readings] = []
    passed: list[InputError] = []
    for document in documents(source, "load data", description):
        try:
            readings += _read(document, zone, settings, description)
        except NotElectricity as error:
            passed.append(error)
            description.warn(
                f"{Path(document.name).name} holds no electrical load and is left out."
            )
        except NoReadings as error:
            if not document.sheet:
                raise
            passed.append(error)
            description.note(
                f"{Path(document.name).name} holds no hourly readings and is left out."
            )
    if passed and not readings:
        raise passed[0]
    return readings


def _read(
    document: Document, zone: tzinfo | None, settings: SeriesSettings, description: Description
) -> list[Readings]:
    name, content = document.name, document.content
    stem = file_meter(document.stem, document.sheet)
    if not isinstance(content, Path):
        return list(table_readings(from_pandas(content, name), stem, zone, settings, description))
    head, _ = files.read_head(content, name, settings.encoding, description)
    if separator := nem12.find_separator(head):
        text = files.read_text(content, settings.encoding, description, name)
        return list(_from_nem12(text, name, separator, zone, settings, description))
    if green_button.is_xml(head):
        table = from_pandas(green_button.read_green_button(content, name, stem), name)
        stated = replace(settings, load_column=None, load_unit=None, load_channels=None)
        return [
            replace(
                it,
                intervals=replace(
                    it.intervals, facts=it.intervals.facts | {"format": "Green Button"}
                ),
                stem=stem,
            )
            for it in table_readings(table, stem, zone, stated, description)
        ]
    table = read_table(content, name, settings.encoding, description)
    return list(table_readings(table, stem, zone, settings, description))


def _from_nem12(
    text: str,
    name: str,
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
    for channel, unit, dates, energy in nem12.read_channels(text, name, separator, settings):
        values = energy.to_frame() * units.kilo(unit)
        part = make_intervals(name, dates, values, nem12.MARKET_TIME, "start", description)
        part = replace(as_power(part), facts={"format": "NEM12", "unit": unit} | part.facts)
        yield Readings(part, Path(name).name, channel)
