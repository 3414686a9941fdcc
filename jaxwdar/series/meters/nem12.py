"""NEM12, the Australian market's file of interval meter data."""

import re
from collections import defaultdict

import numpy as np
import pandas as pd

from jaxwdar.errors import InputError
from jaxwdar.series.settings import SeriesSettings
from jaxwdar.series.tables.dates import Dates, parse_dates
from jaxwdar.series.tables.numbers import read_numbers
from jaxwdar.series.tables.table import Table, split
from jaxwdar.series.tables.units import find_unit, is_energy
from jaxwdar.series.timezones import fixed_zone

MARKET_TIME = fixed_zone(10)

_CHANNEL = re.compile(r"^[ \"]*200[ \"]*([,;\t|]).*\n\s*\"?300[ \"]*\1", re.MULTILINE)
_SIGNS = {"E": 1.0, "B": -1.0}  # import and export; other channels are reactive or apparent
_RECORDS = ("100", "200", "300", "400", "500", "550", "900")
_HEAD = 20_000


def find_separator(text: str) -> str | None:
    """The separator, if this is NEM12. Retailers often leave out the 100 record."""
    match = _CHANNEL.search(text[:_HEAD])
    return match[1] if match else None


def read_channels(
    text: str, name: str, separator: str, settings: SeriesSettings
) -> list[tuple[str, str, Dates, pd.Series]]:
    """The channel, unit, interval starts and signed energy (named by NMI) of each data stream."""
    streams: dict[tuple[str, str, str, int], dict[int, list[str]]] = defaultdict(dict)
    key, day = None, None
    for line, row in enumerate((split(line, separator) for line in text.split("\n")), 1):
        record, place = row[0] if row else "", f"{name}, line {line}"
        if record == "200":
            key, day = _stream(row, place), None
        elif record == "300" and key:
            count = 1440 // key[3]
            quality = row[2 + count] if len(row) > 2 + count else ""
            if len(row) < 2 + count or quality[:1].isdigit() or row[1 + count][:1].isalpha():
                raise InputError(
                    f"{place}: a day of {key[3]}-minute readings needs {count} values. "
                    "Export the file again."
                )
            day = streams[key][line] = row[1 : 2 + count]
            if quality.upper().startswith("N"):
                day[1:] = [""] * count
        elif record not in _RECORDS and any(map(str.isdecimal, row[1:2])):
            raise InputError(f"{place}: {record[:40]!r} is not a NEM12 record. Mend or remove it.")
        elif record == "400" and day and _is_null_event(row):
            for interval in range(max(int(row[1]), 1), min(int(row[2]) + 1, len(day))):
                day[interval] = ""
    channels = [
        (channel, unit, *_readings(name, separator, nmi, channel, minutes, days, settings))
        for (nmi, channel, unit, minutes), days in streams.items()
    ]
    if not channels:
        raise InputError(f"{name}: no import (E) or export (B) channel. Export those channels.")
    return channels


def _is_null_event(row: list[str]) -> bool:
    return len(row) > 3 and row[3].upper() == "N" and row[1].isdecimal() and row[2].isdecimal()


def _stream(row: list[str], place: str) -> tuple[str, str, str, int] | None:
    if len(row) < 9 or not row[8].isdecimal() or not int(row[8]) or 1440 % int(row[8]):
        raise InputError(f"{place}: the 200 record gives no interval length. Export it again.")
    channel, unit = row[4].upper(), find_unit(row[7])
    if channel[:1] not in _SIGNS:
        return None
    if unit is None or not is_energy(unit):
        raise InputError(f"{place}: channel {channel} is in {row[7]!r}. Export it in kWh.")
    return row[1], channel, unit, int(row[8])


def _readings(
    name: str,
    separator: str,
    nmi: str,
    channel: str,
    minutes: int,
    days: dict[int, list[str]],
    settings: SeriesSettings,
) -> tuple[Dates, pd.Series]:
    cells = pd.DataFrame.from_dict(days, orient="index").rename(columns=str)
    table = Table(name, cells, separator=separator)
    midnights = parse_dates(cells["0"], settings.date_order, table.place).wall.to_numpy()
    energy = read_numbers(table, list(cells.columns[1:]), settings.decimal).to_numpy()
    starts = midnights[:, None] + np.arange(energy.shape[1]) * np.timedelta64(minutes, "m")
    return Dates(pd.Series(starts.ravel())), pd.Series(
        _SIGNS[channel[0]] * energy.ravel(), name=nmi
    )
