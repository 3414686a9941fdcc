"""Whose each series of a table is, what it measures, and in which unit."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxwdar.errors import InputError
from jaxwdar.series.meters.channels import Channel
from jaxwdar.series.meters.columns import UNIT_HEADING, Layout
from jaxwdar.series.meters.labels import (
    BILLED,
    DIRECTIONS,
    EXPORT,
    IMPORT,
    OUTWARD,
    USE,
    Label,
    folded,
    read_label,
    read_labels,
)
from jaxwdar.series.settings import POWER_UNITS, SeriesSettings
from jaxwdar.series.tables.files import some
from jaxwdar.series.tables.numbers import cell_unit
from jaxwdar.series.tables.table import Table
from jaxwdar.series.tables.units import find_unit, without_unit

_METER_NAME = re.compile(
    r"(?i)\d|^.?.$|meter|house|home|customer|site|feeder|resid|commerc|profile"
)


class Naming:
    """Reads the names in a table's header, rows, title and file name together."""

    def __init__(
        self,
        table: Table,
        stem: str,
        layout: Layout,
        settings: SeriesSettings,
    ) -> None:
        self.table, self.stem, self.layout, self.settings = table, stem, layout, settings
        self.listed = settings.channels()
        self.unread: set[str] = set()
        self.title = _title_label(table, stem)
        self.headings = read_labels(layout.values)
        self.cell_units = {name: cell_unit(table.cells[name]) for name in layout.values}

    def channels(self, first: np.ndarray) -> Iterator[tuple[Channel, int, int]]:
        """Each series to read, with its group of rows and its column. `first` is a row of each."""
        layout = self.layout
        owners = [re.sub(r"^(\d+)\.0$", r"\1", it) for it in self._cells(layout.identifier, first)]
        if layout.identifier and "" in owners:
            line = self.table.cells.index[first[owners.index("")]]
            raise InputError(f"{self.table.place(line)}: no meter is named. Name it.")
        if layout.within:
            parts = zip(owners, self._cells(layout.within, first), strict=True)
            owners = [f"{owner} {part}".strip() for owner, part in parts]
        by_owner = _meter_names(read_labels(list(dict.fromkeys(owners))), in_rows=True)
        by_heading = _meter_names(self.headings, in_rows=False)
        if all(it.text.casefold() in self.listed for it in self.headings):
            by_heading = {it.text: ("", it) for it in self.headings}
        said = [self._row_labels(name, first) for name in layout.channels]
        aliases = self._cells(layout.alias, first)
        for group, owner in enumerate(owners):
            for column, heading in enumerate(self.headings):
                if layout.identifier:
                    meter, own = by_owner[owner]
                    labels = [heading, *filter(None, [own])]
                else:
                    meter, own = by_heading[heading.text]
                    labels = [own or replace(heading, kinds=heading.kinds & {"electric", "load"})]
                label = self._joined(labels, [it[group] for it in said])
                if label is not None:
                    vouched = label.is_electrical or self.settings.load_column or not meter
                    in_doubt = not vouched and not _METER_NAME.search(meter)
                    alias = aliases[group] or None
                    channel = Channel(meter or self.stem, label, heading.text, alias, in_doubt)
                    yield channel, group, column

    def _cells(self, column: str | None, rows: np.ndarray) -> list[str]:
        if column is None:
            return [""] * len(rows)
        codes, texts = self.table.coded(column)
        return list(texts[codes[rows]])

    def _row_labels(self, column: str, rows: np.ndarray) -> list[Label]:
        texts = list(self.table.coded(column)[1])
        labels = dict(zip(texts, read_labels(texts, codes=True), strict=True))
        unknown = [text for text, label in labels.items() if text and not label.is_known]
        if unknown and not self.listed:
            raise InputError(
                f"{self.table.name}: column {column!r} has channels that are not known to be "
                f"import or export: {some(unknown)}. List those to read in load_channels, with a "
                "minus before any export, or head the column 'meter' if it names meters."
            )
        return [labels[text] for text in self._cells(column, rows)]

    def _joined(self, own: list[Label], rows: list[Label]) -> Label | None:
        """One label from all that is said of a series, or None if it is not to be read."""
        labels, column = [*rows, *own], own[0].text
        text = ", ".join(dict.fromkeys(it.text for it in labels if it.text))
        # "Consumption" heads many a column of exports, and "usage" many a row of them.
        said = sorted(filter(None, (it.direction for it in labels)), key=lambda it: it == USE)
        direction = said[0] if said else self.title.direction
        kinds = frozenset().union(*(it.kinds for it in labels)) - DIRECTIONS | {direction or ""}
        if self.listed:
            signs = [
                self.listed[key] for it in labels if (key := it.text.casefold()) in self.listed
            ]
            kinds = kinds - DIRECTIONS | {EXPORT if -1 in signs else IMPORT}
            wanted = bool(signs)
        else:
            foreign = own[0].is_other or (self.title.is_other and not _says_electricity(labels))
            wanted = not any(it.is_other for it in labels if it is not own[0])
            wanted = wanted and (not foreign or bool(self.settings.load_column))
        if not wanted:
            self.unread.add(self.title.text if self.title.is_other else text)
            return None
        stated = next((it.unit for it in (*own, *rows) if it.unit), self.title.unit)
        unit = self.cell_units.get(column) or self.settings.load_unit or stated
        if unit is None and any(it.direction for it in rows) and "load" not in kinds:
            kinds |= {BILLED}
        return Label(text, own[0].name, kinds, unit)


def _says_electricity(labels: list[Label]) -> bool:
    return any(re.search(r"(?i)ele[ck]tr|stro+m", label.text) for label in labels)


def _meter_names(labels: list[Label], in_rows: bool) -> dict[str, tuple[str, Label | None]]:
    """For each heading or identifier, its meter, and its label if that names a channel.

    "house1 import" and "house1 export" are the channels of house1, but "Solar Street" is a name.
    """
    bare = {it.text: it.text if in_rows else without_unit(it.text) for it in labels}
    telling = {it.name for it in labels if it.direction or it.kinds & {"tariff", "other"}}
    count = Counter(it.name for it in labels)
    names: dict[str, tuple[str, Label | None]] = {}
    for it in labels:
        shared = count[it.name] > 1 and it.name in telling
        lone = it.direction in (IMPORT, EXPORT) and re.search(r"\d", it.name)
        is_channel = shared or lone or not (it.name or in_rows)
        names[it.text] = (
            (it.name or bare[it.text] * in_rows, it) if is_channel else (bare[it.text], None)
        )
    if in_rows:
        return names
    # Beside a single consumer, export and generation are its own, whatever else their headings say.
    outward = [it for it in labels if it.direction in OUTWARD and not re.search(r"\d", it.name)]
    inward = {names[it.text][0] for it in labels if it not in outward}
    alike = all(it.direction for it in labels) or not any(it.name for it in outward)
    if len(inward) == 1 and outward and alike:
        owner = inward.pop()
        return {it.text: (owner, it) for it in labels}
    if len(labels) == 1 and re.fullmatch(r"column \d+", labels[0].text):
        return {labels[0].text: ("", labels[0])}
    if len(labels) == 1 and labels[0].direction in (IMPORT, EXPORT):
        return {labels[0].text: (names[labels[0].text][0], labels[0])}
    return names


def _title_label(table: Table, stem: str) -> Label:
    """The unit, direction and commodity in the rows above the header, or in the file's name."""
    stated = []
    for row, below in zip(table.title, [*table.title[1:], []], strict=False):
        for at, cell in enumerate(row):
            key, _, after = re.sub(r"^[#\s]+", "", cell).replace("=", ":").partition(":")
            if UNIT_HEADING.fullmatch(folded(key.strip())):
                stated += [after.strip(), *row[at + 1 : at + 2], *below[at : at + 1]]
    # "Peak 7 kW" or "5kW" is a quantity, not the unit of the table.
    bare = (re.sub(r"(?i)\d\s*[km]?wh?", "", text) for text in (table.title_text, stem))
    unit = next((it for it in map(find_unit, (*stated, *bare)) if it in POWER_UNITS), None)
    # Only a field's whole value counts: "Meter export" is the title of many a file.
    fields = [cell.rpartition(":")[2].strip() for row in table.title for cell in row]
    single = [read_label(it) for it in fields if re.fullmatch(r"\S+", it) and len(fields) > 1]
    single = [it for it in single if not it.name]
    directions = {it.direction for it in single if it.direction}
    if directions == {EXPORT} and any(it.text.lower().startswith("export") for it in single):
        directions = set()
    foreign = [it for it in (*single, read_label(stem)) if it.is_other and "fuel" in it.kinds]
    foreign += [it for it in map(read_label, stated) if it.is_other and not it.name and not unit]
    if foreign and not _says_electricity([*single, read_label(stem)]):
        return Label(foreign[0].text, "", frozenset({"other"}), unit)
    return Label("", "", frozenset(directions if len(directions) == 1 else ()), unit)
