"""Which columns of a meter table name the meters, name their channels, and hold their readings."""

import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from jaxwdar.errors import InputError
from jaxwdar.series.meters.labels import (
    GENERATION,
    OUTWARD,
    Label,
    folded,
    read_label,
    read_labels,
)
from jaxwdar.series.tables.cells import sample, texts_at
from jaxwdar.series.tables.files import some
from jaxwdar.series.tables.numbers import cell_unit, holds_numbers
from jaxwdar.series.tables.stamps import Stamps
from jaxwdar.series.tables.table import Table
from jaxwdar.series.tables.units import find_unit, is_unit
from jaxwdar.series.types import Description

UNIT_HEADING = re.compile(
    r"units?|uom|unit.of.measure(?:ment)?|unite|unidade?|unita(?: di misura)?|"
    r"(?:mass|mess)?einheit|eenheid|enhe[dt]|yksikko|jednostka|jednotka",
    re.IGNORECASE,
)
_IDENTIFIER = re.compile(
    r"(?:.*[ _.-]|lcl|data|meter|customer|load|bus|site|house(?:hold)?|device)?(?:id|name|ref)|"
    r"(?:.*[ _-])?(?:nmi|mpan|mprn|mpxn|ean|cups|pod|pdl|prm|cpe|icp|esiid|gsrn|malo|ppe|serial|"
    r"identifi\w+)(?:[ _-].*)?|.*(?:number|nummer|numero|[ _-]n[or]\.?)|n(?:umero|o|°)[ .].*|"
    r"meter(?:ing)?(?:.?point)?|customer|consumer|account|house(?:hold)?|site|bus|node|zahler|"
    r"zahlpunkt|messlokation|kunde|compteur|contador|contatore|cliente?|klant|malepunkt\w*",
    re.IGNORECASE,
)
# Unlike a site or an account, these are never shared: what varies within one is its channel.
_ONE_METER = re.compile(r"(?i)meter|zahl|serial|\b(?:nmi|mpan|mprn|ean|cups|pod|prm)\b")
_CHANNEL = re.compile(
    r".*(?:channel|regist|obis|direction|suffix|kanal|canal|richtung|richting|commodity|medium|"
    r"telwerk|zahlwerk).*|flow|sens|fuel|tarif+",
    re.IGNORECASE,
)
_REPEATED = 1.2  # rows for each time, above which a table holds several meters or channels
_PROBED_STAMPS, _PROBED_ROWS = 50, 100_000
_MOST_CHANNELS = 60
_SERIAL_DIGITS = 6


class NotElectricity(InputError):
    """A table says that it holds something else, such as gas."""


@dataclass(frozen=True)
class Layout:
    """The parts that the columns of a meter table play."""

    identifier: str | None  # the column that names each row's meter
    values: list[str]
    channels: list[str] = field(default_factory=list)  # these say what each row measures
    within: str | None = None  # names a row's meter among those of one `identifier`
    alias: str | None = None  # gives each meter a second name


def is_generic(column: str) -> bool:
    """Whether a heading says only what is measured, and not where."""
    return not read_label(column).name


def find_layout(
    table: Table,
    stamps: Stamps,
    wanted: str | None,
    description: Description,
    listed: tuple[str, ...] = (),
) -> Layout:
    """Sort out a table's columns. `wanted` is `load_column`, and `listed` the `load_channels`."""
    cells = table.cells
    rest = [name for name in cells if name not in stamps.columns]
    chosen = [table.column(wanted, "load_column")] if wanted else []
    chosen = chosen or [name for name in rest if name.casefold() in listed]
    numeric = {name for name in rest if holds_numbers(cells[name])}
    # A heading with a unit is one of readings, even if they are spoiled: that error is the clearer.
    numeric |= {name for name in rest if find_unit(name) and not UNIT_HEADING.match(folded(name))}
    keys = [
        it for it in rest if it not in chosen and (it not in numeric or _is_key(table, it, rest))
    ]
    layout = _row_names(_probe(table, stamps, keys), numeric)
    candidates = [name for name in rest if name in numeric and name not in keys]
    values = chosen or _value_columns(table, candidates, layout)
    used = {*values, *layout.channels, layout.identifier, layout.within, layout.alias}
    if unread := [name for name in rest if name not in used]:
        description.note(f"Meter columns that are not read: {some(unread)}.")
    meters = {read_label(name).name for name in values}
    lost = [name for name in unread if name in candidates and read_label(name).name not in meters]
    if len(meters) > 1 and not chosen and (lost := [it for it in lost if read_label(it).name]):
        description.warn(
            f"Columns that do not look like load are left out: {some(lost)}. Rename any that is."
        )
    if not values:
        foreign = candidates and all(read_label(name).is_other for name in candidates)
        raise (NotElectricity if foreign else InputError)(
            f"{table.name}: cannot tell which column holds the load: none shows electrical power "
            "or energy, as plain numbers. Set load_column to one of: "
            f"{some(candidates or rest, 20)}."
        )
    return Layout(layout.identifier, values, layout.channels, layout.within, layout.alias)


def _is_key(table: Table, name: str, rest: list[str]) -> bool:
    """Whether a column of numbers names meters or channels. Such numbers are whole, and recur."""
    if len(rest) == 1 or read_label(name).unit or re.search(r"\d", name):
        return False
    plain = folded(name)
    if _CHANNEL.fullmatch(plain) and "value" not in read_label(name).kinds:
        return len(set(sample(table.cells[name]))) <= _MOST_CHANNELS / 4
    if not (_IDENTIFIER.fullmatch(plain) or plain.lower() == "load"):
        return False
    whole = not any(re.fullmatch(r"-?\d*[.,]\d*[1-9]0*", it) for it in sample(table.cells[name]))
    # "Load" or "House" heads readings too, unless another column shows that it holds them.
    others = (read_label(it) for it in rest if it != name)
    return whole and any(
        it.is_electrical or "value" in it.kinds for it in others if not it.is_other
    )


def _probe(table: Table, stamps: Stamps, keys: list[str]) -> pd.DataFrame:
    """The key columns in all the rows of a few stamps, which show how a stamp's rows differ."""
    count = len(stamps.dates.wall)
    probed = np.zeros(count, bool)
    size = int(np.clip(_PROBED_ROWS * count // len(stamps.rows), 2, _PROBED_STAMPS))
    probed[np.random.default_rng(0).permutation(count)[:size]] = True
    rows = np.flatnonzero(probed[stamps.rows]) if keys else np.arange(1)
    return pd.DataFrame({it: texts_at(table.cells[it], rows) for it in keys}, stamps.rows[rows])


def _row_names(probe: pd.DataFrame, numeric: set[str]) -> Layout:
    """The columns that say whose each row is, and of which channel."""

    def count(*names: str) -> int:
        return len(set(zip(probe.index, *(probe[name] for name in names), strict=True)))

    def splits(name: str, known: list[str]) -> bool:
        return count(*known, name) > _REPEATED * count(*known)

    keys = [name for name in probe if (probe[name] != "").any()]
    named = [it for it in keys if _IDENTIFIER.fullmatch(folded(it)) or it.lower() == "load"]
    named = [name for name in named if not _CHANNEL.fullmatch(folded(name))]
    labels = {name: _labels(name, probe[name]) for name in keys}
    channels = [name for name in keys if _names_channels(name, labels[name], name in named)]
    # A number that changes from row to row counts the rows.
    most = 2 * len(probe) / count()
    free = [it for it in keys if it not in channels]
    free = [it for it in free if it not in numeric or probe[it].nunique() <= most]
    owners = [
        name
        for name in free
        if not _CHANNEL.fullmatch(folded(name))
        and (name in named or not labels[name] or any(it.name for it in labels[name]))
    ]
    # Of a supply point and a serial number, the first outlasts the exchange of a meter.
    identifier = max(
        (name for name in owners if name in named or splits(name, channels)),
        key=lambda it: (
            splits(it, channels) or (it in named and bool(_ONE_METER.search(folded(it)))),
            it in named,
            count(*channels, it),
            -probe[it].nunique(),
        ),
        default=None,
    )
    known, within = [*channels, *filter(None, [identifier])], None
    for name in free:
        if (
            name not in known
            and count(*known, name) > count(*known)
            and _is_split(probe, known, name)
        ):
            if name in named and within is None:
                within = name
            else:
                channels.append(name)
            known.append(name)
    alias = next((name for name in free if name in named and name not in known), None)
    return Layout(identifier, [], channels, within, alias)


def _is_split(probe: pd.DataFrame, known: list[str], name: str) -> bool:
    """Whether a column tells rows apart at many times, and not only where one was sent twice."""
    groups = probe.groupby([probe.index, *known])[name].nunique()
    return groups[groups > 1].index.get_level_values(0).nunique() > probe.index.nunique() / 5


def _labels(name: str, cells: pd.Series) -> list[Label]:
    texts = [text for text in cells.unique() if text]
    few = len(texts) <= _MOST_CHANNELS
    return read_labels(texts, bool(_CHANNEL.fullmatch(folded(name)))) if few else []


def _names_channels(name: str, labels: list[Label], is_identifier: bool) -> bool:
    if [it.text for it in labels if it.unit] == ["W"] and not UNIT_HEADING.fullmatch(folded(name)):
        return False  # as likely a status, or a phase
    if UNIT_HEADING.fullmatch(folded(name)) or (labels and all(is_unit(it.text) for it in labels)):
        return any(it.unit or it.is_other for it in labels)
    # "Solar" or "gas" alone may describe a customer. Import, export and units describe readings.
    telling = [it for it in labels if it.unit or it.direction not in (None, GENERATION)]
    if is_identifier:
        return bool(telling) and not any(it.name for it in labels)
    if _CHANNEL.fullmatch(folded(name)):
        known = [it.is_known for it in labels]
        return bool(telling) or (bool(known) and all(known))
    kind = re.search(r"(?i)typ|tipo|categor|descri|quantity|grandeur", name)
    alone = kind and len(labels) == 1 and labels[0].is_known and not labels[0].name
    nameless = len({it.name for it in labels}) == 1 or not any(it.name for it in telling)
    return bool(alone or (telling and nameless))


def _value_columns(table: Table, candidates: list[str], layout: Layout) -> list[str]:
    """The columns that show themselves to be load, or are headed by the names of meters."""
    labels = [
        label
        for label in read_labels(candidates)
        if not label.is_other and not _is_idle(table, label)
    ]
    stated = {it for it in labels if it.unit or cell_unit(table.cells[it.text])}
    electrical = [it for it in labels if it in stated or it.is_electrical]
    named = [it for it in labels if it.name]
    own = [it for it in electrical if not it.name and it.direction not in OUTWARD]
    own = [it for it in own if len(named) < 2 or "total" not in it.kinds]
    own = [it for it in own if len(named) < 2 or it in stated or it.direction]
    if layout.identifier or layout.channels or own or not named:
        plain = [it for it in labels if it.kinds & {"value", "register"} or _is_unheaded(it)]
        parts = [it for it in labels if not it.name and "tariff" in it.kinds]
        found = [it for it in electrical if it in stated or it.direction or not stated]
        found = found or plain or (parts if len(parts) > 1 else [])
        if found or layout.identifier or own or not named:
            return [it.text for it in found]
    if len(named) > 1:
        return [it.text for it in named]
    return [it.text for it in labels if it.name or it.direction in OUTWARD]


def _is_unheaded(label: Label) -> bool:
    return bool(re.fullmatch(r"column \d+", label.text))


def _is_idle(table: Table, label: Label) -> bool:
    """Whether a column is empty, counts the rows, or repeats a long number such as a meter's."""
    cells = table.cells[label.text]
    seen = set(sample(cells, 20))
    if seen == {""}:
        return not any(table.coded(label.text)[1])
    if label.unit:
        return False
    if re.fullmatch(r"(?i)index|id|row|no\.?|nr\.?|#", label.text) and len(cells) > 1:
        first = texts_at(cells, np.arange(2))
        return all(map(str.isdecimal, first)) and int(first[1]) - int(first[0]) == 1
    serial = all(re.fullmatch(rf"\d{{{_SERIAL_DIGITS},}}", cell) for cell in seen)
    return serial and len(seen) <= 2 and not label.is_electrical
