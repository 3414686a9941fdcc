"""Which columns of a meter table name the meters, and which hold their readings."""

import re
from dataclasses import dataclass

from jaxwdar.errors import InputError
from jaxwdar.series.settings import POWER_UNITS
from jaxwdar.series.tables.files import some
from jaxwdar.series.tables.numbers import holds_numbers
from jaxwdar.series.tables.stamps import Stamps
from jaxwdar.series.tables.table import Table
from jaxwdar.series.tables.units import find_unit, without_unit
from jaxwdar.series.types import Description

_IDENTIFIER = re.compile(
    r"(?:.*[ _]|lcl|data|meter|customer|load|bus|site|house(?:hold)?)?(?:id|name)|nmi|mpan|ean|"
    r"(?:meter|customer|consumer|account|house(?:hold)?|site|bus|node|serial)"
    r"[ _]?(?:no\.?|number)?",
    re.IGNORECASE,
)
_OTHER_QUANTITY = re.compile(
    r"^unnamed|^index$|[(\[](?:v|kv|a|hz|%|°?c)[)\]]|[$€£]|"
    r"(?<![a-z])(?:[km]?var?h?|reactive|apparent|"
    r"volt(?:s|age)|current|amps|frequency|temp(?:erature)?|pf|power.factor|cost|price|tariff|"
    r"quality|flag|status|estimated|postcode|duration|capacity)(?![a-z])",
    re.IGNORECASE,
)
_TOTAL = re.compile(r"(?:grand )?total|sum", re.IGNORECASE)
_EXPORT = re.compile(r"export|feed.?in|received|einspeis", re.IGNORECASE)
# Words that say what is measured, not where.
_GENERIC = re.compile(
    r"(?:load|power|energy|value|demand|consumption|usage|use|reading|active|real|import(?:ed)?|"
    r"export(?:ed)?|feed.?in|received|delivered|net|total|grid|interval|meter|electricity|general|"
    r"supply|average|avg|mean|quantity|cumulative|register|per|half|hour|hh|in|p|[\W_])*+",
    re.IGNORECASE,
)

_REPEATED = 1.2  # rows for each time, above which a table holds several meters


@dataclass(frozen=True)
class Layout:
    identifier: str | None  # the column that names each row's meter
    values: list[str]
    export: str | None = None  # to be subtracted from the one column of `values`


def is_generic(column: str) -> bool:
    return bool(_GENERIC.fullmatch(without_unit(column)))


def find_layout(
    table: Table, stamps: Stamps, wanted: str | None, description: Description
) -> Layout:
    cells = table.cells
    rest = [name for name in cells if name not in stamps.columns]
    numeric = [name for name in rest if holds_numbers(cells[name]) or find_unit(name)]
    identifier = _identifier(table, stamps, rest, numeric)
    if wanted:
        return Layout(identifier, [table.column(wanted, "load_column")])
    values = [name for name in numeric if name != identifier and not _OTHER_QUANTITY.search(name)]
    values = [name for name in values if (cells[name] != "").any()]
    if len(values) > 2:
        values = [name for name in values if not _TOTAL.fullmatch(without_unit(name))]
    with_unit = [name for name in values if find_unit(name) in POWER_UNITS]
    one_meter = identifier is not None or all(map(is_generic, with_unit or values))
    if one_meter:
        values = with_unit or values
    if unread := [name for name in rest if name not in (*values, identifier)]:
        description.note(f"Meter columns that are not read: {some(unread)}.")
    exports = [name for name in values if _EXPORT.search(name)]
    if one_meter and len(values) == 2 and len(exports) == 1:
        description.note("A meter's export is subtracted from its import.")
        return Layout(identifier, [name for name in values if name not in exports], exports[0])
    if not values or (one_meter and len(values) > 1):
        raise InputError(
            f"{table.name}: cannot tell which column holds the load, as plain numbers. "
            f"Set load_column to one of: {some(values or rest, 20)}."
        )
    return Layout(identifier, values)


def _identifier(table: Table, stamps: Stamps, rest: list[str], numeric: list[str]) -> str | None:
    cells, times = table.cells, stamps.dates.wall.nunique()
    meters = len(cells) / times
    # "Load" heads names only where the times repeat; elsewhere it heads readings.
    loads = table.find("load") if meters > _REPEATED else []
    named = [it for it in rest if (_IDENTIFIER.fullmatch(it) or it in loads) and len(rest) > 1]
    # A numeric column is a name only if it keeps its value from one reading to the next.
    named = [
        name
        for name in named
        if name not in numeric or (cells[name].nunique() <= 2 * meters and _whole(table, name))
    ]
    text = [name for name in rest if name not in numeric and name not in named]

    def distinct(name: str) -> int:
        return len(cells[[name]].assign(**{"\0": stamps.dates.wall}).drop_duplicates())

    splitting = [name for name in named + text if distinct(name) > _REPEATED * times]
    if splitting:
        best = max(splitting, key=lambda name: (name in named, distinct(name)))
        if best not in named and cells[best].astype(str).str.contains(_EXPORT).any():
            raise InputError(
                f"{table.name}: column {best!r} mixes import and export rows. "
                "Give them a column each, or keep the net load only."
            )
        return best
    return named[0] if named else None


def _whole(table: Table, name: str) -> bool:
    return bool(table.cells[name].astype(str).str.fullmatch(r"\s*\d+\s*").all())
