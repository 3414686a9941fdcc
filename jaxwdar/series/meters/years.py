"""Join each meter's readings across files and channels, and lay them on whole years."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from jaxwdar.errors import InputError
from jaxwdar.series.intervals import DAY, hourly_cover, in_words, summarise
from jaxwdar.series.meters.labels import EXPORT, GENERATION, OUTWARD, read_label
from jaxwdar.series.meters.table import Readings
from jaxwdar.series.tables import files
from jaxwdar.series.tables.dates import MONTH_NAME
from jaxwdar.series.types import Description
from jaxwdar.series.years import Years, fill_gaps, to_years

_LEAST_COVER = 0.5  # of the days that the meters cover, for one meter to be used
_MANY_GAPS = 0.05
_SHARED_HOURS = 0.5
_UNNAMED_SHEET = re.compile(r"(?i)(?:sheet|tabelle|feuil|hoja|foglio|blad|ark|arkusz|data) ?1?")
_PERIOD = re.compile(
    rf"(?<![^\W_])(?:(?:19|20)\d\d(?:[-_.]?\d\d){{0,2}}|q[1-4]|{MONTH_NAME})(?![^\W_])",
    re.IGNORECASE,
)


@dataclass(frozen=True, eq=False)
class Meter:
    """One meter's net load in kW."""

    name: str
    years: Years
    alias: str | None = None
    place: str = ""  # its file and column, for messages
    in_doubt: bool = False  # nothing in its file shows it to be a load
    outward: bool = False  # it has export or generation, and nothing else
    part_hours: int = 0  # hours that lack some of their readings, but not all


def file_meter(stem: str, sheet: str) -> str:
    """What names a document's meter if its table does not: its sheet, else its file."""
    label = read_label(_PERIOD.sub("", sheet))
    if label.name and not _UNNAMED_SHEET.fullmatch(sheet):
        return sheet
    is_part = label.text != sheet or label.direction in OUTWARD or label.is_other
    return f"{stem} {sheet}" if is_part else stem


def _files_joined(readings: list[Readings]) -> list[Readings]:
    """Give one name to files such as house1_2023 and house1_2024, or house1 and house1_export."""
    alike: dict[str, list[int]] = defaultdict(list)
    for index, reading in enumerate(readings):
        if reading.stem and list(reading.intervals.values) == [reading.stem]:
            alike[read_label(_PERIOD.sub("", reading.stem)).name].append(index)
    joined = list(readings)
    for name, indices in alike.items():
        parts = [readings[index] for index in indices]
        said = [read_label(str(part.stem)).direction for part in parts]
        # "Export" in every name means no more than that the data was downloaded.
        named = [it if it in OUTWARD and len(set(said)) > 1 else "" for it in said]
        channels = [part.channel or it or "" for part, it in zip(parts, named, strict=True)]
        spans = sorted(
            (channel, part.intervals.start[0], part.intervals.start[-1])
            for channel, part in zip(channels, parts, strict=True)
        )
        # Downloads of two periods may share the day between them.
        shared = (
            a[2] - b[1] > min(DAY, (b[2] - b[1]) / 2) for a, b in pairwise(spans) if a[0] == b[0]
        )
        if len(parts) == 1 or any(shared):
            continue
        name = name or str(parts[0].stem)
        for index, part, channel in zip(indices, parts, channels, strict=True):
            values = part.intervals.values.set_axis([name], axis=1)
            intervals = replace(part.intervals, values=-values.abs() if channel else values)
            sources = dict.fromkeys([name], *part.sources.values())
            joined[index] = Readings(intervals, part.file, channel, name, sources)
    return joined


def _total(channels: dict[str, pd.Series]) -> pd.Series:
    """A gap in any channel is a gap in the total, but a side channel may start late."""
    if EXPORT in channels:  # what was generated and not used is in the export already
        channels.pop(GENERATION, None)
    if len(channels) == 1:
        return next(iter(channels.values()))
    table = pd.concat(channels, axis=1).sort_index()
    outside = table.ffill().isna() | table.bfill().isna()
    outside[min(channels, key=lambda name: (not name.startswith("E"), name))] = False
    return table.mask(outside, 0).sum(axis=1, skipna=False)


def _meters(readings: list[Readings], offset: float | None) -> Iterator[Meter]:
    pieces: dict[str, list[tuple[Readings, pd.Series]]] = defaultdict(list)
    part_hours: dict[tuple[int, str], int] = {}
    for reading in _files_joined(readings):
        means, cover = hourly_cover(reading.intervals, offset)
        partial = ((cover < 1 - 1e-6) & means.notna().to_numpy())[1:-1].sum(axis=0)
        for name, kw, count in zip(means, means.to_numpy().T, partial, strict=True):
            known = ~np.isnan(kw)
            pieces[name].append((reading, pd.Series(kw[known], means.index[known])))
            part_hours[id(reading), name] = int(count)

    def meter(name: str, heading: str, kw: pd.Series, parts: list[Readings]) -> Meter:
        first = parts[0]
        source = first.sources.get(heading)
        place = f"{first.file}: meter {name}" + (f" (column {source.column!r})" if source else "")
        alias = first.stem or (source.alias if source else None)
        in_doubt = bool(source and first.stem and source.in_doubt)
        partial = sum(part_hours[id(it), heading] for it in parts)
        outward = all(it.channel in OUTWARD for it in parts)
        return Meter(name, to_years(kw), alias, place, in_doubt, outward, partial)

    while pieces:
        found = pieces.pop(name := next(iter(pieces)))
        channels = {
            channel: _merged([it for reading, it in found if reading.channel == channel])
            for channel in dict.fromkeys(reading.channel for reading, _ in found)
        }
        if all(kw is not None for kw in channels.values()):
            yield meter(name, name, _total(channels), [reading for reading, _ in found])
            continue
        # The same heading over different readings: the files are different meters.
        stems = [reading.stem for reading, _ in found]
        if None in stems or len(set(stems)) < len(stems):
            raise InputError(
                f"{found[0][0].intervals.name} and {found[-1][0].intervals.name} give different "
                f"readings for meter {name!r} at the same times. Rename one, or leave it out."
            )
        yield from (meter(str(reading.stem), name, kw, [reading]) for reading, kw in found)


def _merged(pieces: list[pd.Series]) -> pd.Series | None:
    """One series from several files, or None if they disagree at most times."""
    kw = pieces[0] if len(pieces) == 1 else pd.concat(pieces)
    if kw.index.is_unique:
        return kw.sort_index()
    groups = kw.groupby(level=0)
    return None if (groups.max() > groups.min()).mean() > _SHARED_HOURS else groups.mean()


def meter_years(
    readings: list[Readings], offset: float | None, description: Description
) -> tuple[list[Meter], np.ndarray]:
    """The meters on the study's clock, gaps filled, and the days that they cover."""
    found = list(_meters(readings, offset))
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
    if part_hours := sum(meter.part_hours for meter in meters):
        description.note(
            f"Load: {part_hours:,} meter-hour(s) with a missing reading take the mean of the rest."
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
        "gap_hours": gap_hours + part_hours,
        "dropped_days": leap_days,
        "mean_total_kw": round(float(mean), 4),
    }
    return meters, days
