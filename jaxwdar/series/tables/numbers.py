"""Numbers with either decimal mark, and the ways of saying "no reading"."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxwdar.errors import InputError
from jaxwdar.series.tables.cells import chunks, distinct, sample, texts_at
from jaxwdar.series.tables.dates import OBIS
from jaxwdar.series.tables.table import NUMBER, Table
from jaxwdar.series.tables.units import CELL_UNIT

_MISSING = ("", "-", "--", "–", "—", "?", ".", "na", "n/a", "#n/a", "nan", "null", "none", "<na>")
_SENTINELS = (-999, -999.9, -9999, -9999.9, -99999, -9900)
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:[{0}]\d{{3}})+(?:[{1}]\d*)?"
_LARGEST = 1e12
_PREFIXES = {"w": 1e-3, "k": 1.0, "m": 1e3}
_MARK_COLUMNS = 50  # that are searched for the decimal mark of a large table


def holds_numbers(cells: pd.Series) -> bool:
    """Whether most of what a column holds is numbers. An empty column counts."""
    if pd.api.types.is_numeric_dtype(cells):
        return True
    given = [CELL_UNIT.sub("", cell) for cell in sample(cells) if cell.lower() not in _MISSING]
    return 2 * sum(
        bool(NUMBER.fullmatch(it)) and not re.fullmatch(OBIS, it) for it in given
    ) >= len(given)


def cell_unit(cells: pd.Series) -> str | None:
    """The unit, kW or kWh, in which `read_numbers` gives cells that carry their own."""
    found = next(filter(None, map(CELL_UNIT.search, sample(cells, 20))), None)
    return found and ("kWh" if found[1][-1] in "hH" else "kW")


def read_numbers(table: Table, columns: list[str], decimal: str | None) -> pd.DataFrame:
    """The columns as floats, with NaN where there is no reading."""
    values = np.empty((len(table.cells), len(columns)), order="F")
    some = columns[:: 1 + len(columns) // _MARK_COLUMNS]
    seen = pd.Series(list({cell for name in some for cell in sample(table.cells[name])}))
    seen = seen[seen.str.fullmatch(r"-?[\d.,]+")]
    mark = _decimal_mark(seen, table.separator, None) if seen.str.contains("[.,]").any() else None
    # Where commas do not separate cells, 1.234 may be a thousand and more.
    usual = "" if table.separator in (";", "\t") else "."
    odd = [
        number
        for number, name in enumerate(columns)
        if not _plain(table.cells[name], mark or usual, values[:, number])
    ]
    if odd:
        shown = {".": "point", ",": "comma"}.get(mark or "") if len(odd) < len(columns) else None
        values[:, odd] = _spelled(table, [columns[number] for number in odd], shown or decimal)
    for name, column in zip(columns, values.T, strict=True):
        if (absurd := (column > _LARGEST) | (column < -_LARGEST)).any():
            raise _unreadable(table, name, int(absurd.argmax()))
        low = np.flatnonzero(column <= max(_SENTINELS))
        column[low[np.isin(column[low], _SENTINELS)]] = np.nan
    return pd.DataFrame(values, table.cells.index, columns, copy=False)


def _plain(cells: pd.Series, mark: str, out: np.ndarray) -> bool:
    """Fill `out`, if every cell is empty or a number with no other mark than this one."""
    if pd.api.types.is_numeric_dtype(cells):
        out[:] = cells.to_numpy(float)
        return True
    start = 0
    for chunk in chunks(cells) or [pa.array(cells.to_numpy(), pa.string()).dictionary_encode()]:
        text = pc.utf8_trim_whitespace(chunk.dictionary)
        if mark != "." and pc.any(pc.match_substring(text, ".")).as_py():
            return False
        text = pc.if_else(pc.is_in(pc.utf8_lower(text), pa.array(_MISSING)), None, text)
        try:
            numbers = (pc.replace_substring(text, ",", ".") if mark == "," else text).cast(
                "float64"
            )
        except pa.ArrowInvalid:
            return False
        out[start : start + len(chunk)] = numbers.take(chunk.indices).to_numpy(zero_copy_only=False)
        start += len(chunk)
    return True


def _spelled(table: Table, columns: list[str], decimal: str | None) -> np.ndarray:
    coded = [distinct(table.cells[name]) for name in columns]
    merged, spellings = pd.factorize(np.concatenate([texts for _, texts in coded]))
    starts = np.cumsum([0, *(len(texts) for _, texts in coded)])
    codes = np.column_stack([merged[at:][it] for at, (it, _) in zip(starts, coded, strict=False)])

    def first(marked: pd.Series) -> tuple[str, int]:
        row, column = divmod(int(marked.to_numpy()[codes].argmax()), len(columns))
        return columns[column], row

    unit = pd.Series(spellings).str.extract(CELL_UNIT)[0].fillna("").astype(str).str.lower()
    text = pd.Series(spellings).str.replace(CELL_UNIT, "", regex=True)
    text = text.str.replace(r"[\s'’]", "", regex=True).str.replace("−", "-")
    text = text.str.replace(r"^\(([\d.,]+)\)$|^([\d.,]+)-$", r"-\1\2", regex=True)  # ledger style
    missing = text.str.lower().isin(_MISSING)
    text = text.mask(missing, "")
    mark = "." if _small_and_plain(text) else _decimal_mark(text, table.separator, decimal)
    if mark is None:
        raise InputError(
            f"{_cell(table, *first(text.str.contains('[.,]')))} could hold decimals or thousands. "
            "Set decimal to point or comma."
        )
    group = "," if mark == "." else "."
    grouped = text.str.fullmatch(_GROUPED.format(group, mark))
    stray = text.str.contains(group, regex=False) & ~grouped
    text = text.str.replace(group, "", regex=False).str.replace(mark, ".", regex=False)
    values = pd.to_numeric(text, errors="coerce").to_numpy(dtype=float)
    bad = stray | (np.isnan(values) & ~missing)
    if bad.any():
        raise _unreadable(table, *first(bad))
    if (unit != "").any():
        energy, power = unit.str.endswith("h").to_numpy(), unit.str.endswith("w").to_numpy()
        if (mixed := energy[codes].any(axis=0) & power[codes].any(axis=0)).any():
            raise InputError(
                f"{table.name}: column {columns[mixed.argmax()]!r} mixes power and energy. "
                "Keep the rows of one."
            )
        values = values * unit.str[:1].map(_PREFIXES).fillna(1).to_numpy()
    return values[codes]


def _small_and_plain(text: pd.Series) -> bool:
    """Readings in the thousands would have some in the hundreds among them."""
    return bool((pd.to_numeric(text[text != ""], errors="coerce") < 100).all())


def _decimal_mark(text: pd.Series, separator: str, decimal: str | None) -> str | None:
    """The mark that the numbers show, else the one that is set, else None if it matters."""
    commas, points = text.str.contains(","), text.str.contains(".", regex=False)
    only_decimal = {
        ",": (commas & ~text.str.fullmatch(_GROUPED.format(",", "."))).sum(),
        ".": (points & ~text.str.fullmatch(_GROUPED.format(".", ","))).sum(),
    }
    if any(only_decimal.values()):
        return max(only_decimal, key=only_decimal.__getitem__)
    if decimal is not None:
        return "." if decimal == "point" else ","
    in_doubt = commas.any() or (points.any() and separator in (";", "\t"))
    return None if in_doubt else "."


def _cell(table: Table, column: str, row: int) -> str:
    (value,) = texts_at(table.cells[column], np.array([row]))
    return f"{table.place(table.cells.index[row])}, column {column!r}: {value[:40]!r}"


def _unreadable(table: Table, column: str, row: int) -> InputError:
    return InputError(
        f"{_cell(table, column, row)} is not a usable number. "
        "Write it like the others, or leave the cell empty to have the gap filled."
    )
