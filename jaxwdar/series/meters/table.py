"""The meters of one table, whether they stand in its columns or in its rows."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from pathlib import Path

import numpy as np
import pandas as pd

from jaxwdar.errors import InputError
from jaxwdar.series.intervals import LONGEST_STEP, Intervals, guess_position, make_intervals
from jaxwdar.series.meters.channels import Channel, net_load
from jaxwdar.series.meters.columns import Layout, NotElectricity, find_layout
from jaxwdar.series.meters.naming import Naming
from jaxwdar.series.settings import SeriesSettings
from jaxwdar.series.tables.cells import combinations
from jaxwdar.series.tables.files import some
from jaxwdar.series.tables.numbers import read_numbers
from jaxwdar.series.tables.stamps import Stamps, read_stamps, unfold_days
from jaxwdar.series.tables.table import Table
from jaxwdar.series.types import Description

_BATCH = 128  # meters with the same stamps that are placed in time together
_SHOWN_WARNINGS = 5
_SPARSE = 0.6  # share of the rows filled, below which a channel may have an interval of its own
_FEWEST_READINGS = 12  # that show such an interval


@dataclass(frozen=True)
class Readings:
    """Some meters of one file."""

    intervals: Intervals  # a column of kW a meter
    file: str
    channel: str = ""  # the channels of one meter add up
    stem: str | None = None  # the file's name, where that may be the meter's
    sources: dict[str, Channel] = field(default_factory=dict)  # each meter's first channel


@dataclass(frozen=True, eq=False)
class _Series:
    """One meter's channels, side by side."""

    channels: list[Channel]
    stamps: np.ndarray  # for each row, which of the table's distinct stamps it has
    values: np.ndarray  # rows × channels


def table_readings(
    table: Table, stem: str, zone: tzinfo | None, settings: SeriesSettings, description: Description
) -> Iterator[Readings]:
    """Read a table's meters as kW. `stem` names a meter that the table itself does not."""
    table = unfold_days(table, settings.decimal)
    stamps = read_stamps(table, settings.date_order, zone)
    layout = find_layout(table, stamps, settings.load_column, description, (*settings.channels(),))
    position = settings.load_stamps or stamps.position
    position = position or guess_position(stamps.dates.wall, table.name)
    naming = Naming(table, stem, layout, settings)
    seconds = stamps.dates.wall.to_numpy("datetime64[s]").astype(np.int64)
    meters = list(_meters(table, stamps, layout, naming, seconds, settings.decimal))
    if not meters:
        raise NotElectricity(
            f"{table.name}: it holds no electrical load, only {some(sorted(naming.unread))}. "
            "If that is wrong, set load_column, or list the channels to read in load_channels."
        )
    if naming.unread:
        description.note(f"Meter channels that are not read: {some(sorted(naming.unread))}.")
    alone = len(meters) == 1 and not layout.identifier
    kind = "long table" if layout.identifier else "one meter a file" if alone else "wide table"
    told = Description(notes=description.notes)
    for batch in _batches(meters, seconds, table.name, told):
        name = table.name
        if layout.identifier and len(meters) > 1:
            name += f", meter {some([series.channels[0].meter for series in batch], 1)}"
        values = pd.DataFrame(np.hstack([it.values for it in batch]), batch[0].stamps, copy=False)
        part = make_intervals(name, stamps.dates, values, zone or stamps.zone, position, told)
        yield from _netted(part, batch, kind, Path(table.name).name, stem * alone, settings, told)
    for warning in told.warnings[:_SHOWN_WARNINGS]:
        description.warn(warning)
    if more := told.warnings[_SHOWN_WARNINGS:]:
        description.warn(f"{table.name}: {len(more):,} more warnings about its meters.")


def _netted(
    part: Intervals,
    batch: list[_Series],
    kind: str,
    file: str,
    stem: str,
    settings: SeriesSettings,
    description: Description,
) -> Iterator[Readings]:
    edges = np.cumsum([len(series.channels) for series in batch])[:-1]
    blocks = np.split(np.asfortranarray(part.values.to_numpy()), edges, axis=1)
    found: dict[str, dict[Channel, np.ndarray]] = defaultdict(dict)
    for series, block in zip(batch, blocks, strict=True):
        kw, only = net_load(part, series.channels, block, bool(settings.load_channels), description)
        found[only or ""][series.channels[0]] = kw
    stated = (
        it.label.unit or f"{it.label.assumed_unit} (assumed)"
        for series in batch
        for it in series.channels
    )
    facts = {"format": kind, "unit": " and ".join(dict.fromkeys(stated))} | part.facts
    for channel, meters in found.items():
        sources = {source.meter: source for source in meters}
        values = pd.DataFrame(np.array(list(meters.values())).T, columns=list(sources), copy=False)
        yield Readings(
            replace(part, values=values, facts=facts), file, channel, stem or None, sources
        )


def _meters(
    table: Table,
    stamps: Stamps,
    layout: Layout,
    naming: Naming,
    seconds: np.ndarray,
    decimal: str | None,
) -> Iterator[_Series]:
    """Gather each meter's channels from the table's rows and columns."""
    values = read_numbers(table, layout.values, decimal).to_numpy()
    keys = [*filter(None, (layout.identifier, layout.within)), *layout.channels]
    groups, first = combinations([table.coded(name)[0] for name in keys], len(values))
    rows: list[np.ndarray] | list[slice] = [slice(None)]
    if len(first) > 1:
        # Numpy sorts small whole numbers in linear time.
        order = np.argsort(groups.astype(np.min_scalar_type(len(first))), kind="stable")
        rows = np.split(order.astype(np.int32), np.cumsum(np.bincount(groups))[:-1])
        del order
    meters: dict[str, list[tuple[Channel, int, int]]] = defaultdict(list)
    for channel, group, column in naming.channels(first):
        meters[channel.meter].append((channel, group, column))
    for found in meters.values():
        pieces = [(stamps.rows[rows[group]], values[rows[group], at]) for _, group, at in found]
        channels = [channel for channel, _, _ in found]
        if len({group for _, group, _ in found}) == 1:
            columns = [piece for _, piece in pieces]
            block = columns[0][:, None] if len(columns) == 1 else np.column_stack(columns)
            yield _Series(channels, pieces[0][0], block)
        else:
            yield _Series(channels, *_aligned(pieces, seconds))


def _aligned(
    pieces: list[tuple[np.ndarray, np.ndarray]], seconds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Channels from different rows, on their joint stamps. A repeated hour keeps both passes."""
    if all(np.array_equal(codes, pieces[0][0]) for codes, _ in pieces):
        return pieces[0][0], np.column_stack([values for _, values in pieces])
    pieces = [
        (codes[::-1], values[::-1]) if seconds[codes[0]] > seconds[codes[-1]] else (codes, values)
        for codes, values in pieces
    ]
    keys = [
        pd.Series(codes).groupby(codes).cumcount().to_numpy() * len(seconds) + codes
        for codes, _ in pieces
    ]
    where, joint = pd.factorize(np.concatenate(keys))
    block = np.full((len(joint), len(pieces)), np.nan)
    column = np.repeat(np.arange(len(pieces)), [len(key) for key in keys])
    block[where, column] = np.concatenate([values for _, values in pieces])
    order = np.lexsort((joint // len(seconds), seconds[joint % len(seconds)]))
    return (joint % len(seconds))[order], block[order]


def _batches(
    meters: list[_Series], seconds: np.ndarray, file: str, description: Description
) -> Iterator[list[_Series]]:
    """Neighbouring meters that have the same stamps."""
    batch: list[_Series] = []
    for series in meters:
        series = _at_own_interval(series, seconds, file, description)
        if len(series.stamps) < 2 < len(meters):
            name = series.channels[0].meter
            description.warn(f"{file}, meter {name} has one reading only and is left out.")
            continue
        if batch and (len(batch) == _BATCH or not np.array_equal(series.stamps, batch[0].stamps)):
            yield batch
            batch = []
        batch.append(series)
    if batch:
        yield batch


def _at_own_interval(
    series: _Series, seconds: np.ndarray, file: str, description: Description
) -> _Series:
    """Without the rows that are empty because the meter is read less often than others."""
    read = ~np.isnan(series.values)
    if read.mean(axis=0).min() > _SPARSE:
        return series
    steps = {}
    for number, column in enumerate(read.T):
        gaps = np.diff(np.unique(seconds[series.stamps[column]]))
        if len(gaps) >= _FEWEST_READINGS or (len(gaps) and gaps.min() > LONGEST_STEP):
            steps[number] = gaps.min()
    fine = {step for step in steps.values() if step <= LONGEST_STEP}
    names = [channel.label.text for channel in series.channels]
    if len(fine) > 1 and np.ptp(list(fine)) > min(fine) / 2:
        raise InputError(
            f"{file}: the channels of meter {series.channels[0].meter} ({some(names)}) are read at "
            "different intervals. Give each a file of its own, or choose in load_channels."
        )
    if not fine:
        return series
    kept = [n for n in range(len(names)) if steps.get(n, 0) <= LONGEST_STEP]
    if coarse := [name for n, name in enumerate(names) if n not in kept]:
        description.warn(f"Meter channels that are too coarse to use: {some(coarse)}.")
    rows = read[:, kept].any(axis=1)
    channels = [series.channels[n] for n in kept]
    return _Series(channels, series.stamps[rows], series.values[rows][:, kept])
