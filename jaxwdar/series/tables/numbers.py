"""Numbers with either decimal mark, and the ways of saying "no reading"."""

import numpy as np
import pandas as pd

from jaxwdar.errors import InputError
from jaxwdar.series.tables.table import NUMBER, Table

_MISSING = ("", "-", "--", "–", "—", "?", ".", "na", "n/a", "#n/a", "nan", "null", "none", "<na>")
_SENTINELS = (-999, -999.9, -9999, -9999.9, -99999, -9900)
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:[{0}]\d{{3}})+(?:[{1}]\d*)?"
_LARGEST = 1e12
_SAMPLE_CELLS = 200


def holds_numbers(cells: pd.Series) -> bool:
    """Whether most of what a column holds is numbers. An empty column counts."""
    if pd.api.types.is_numeric_dtype(cells):
        return True
    spread = cells.iloc[:: 1 + len(cells) // _SAMPLE_CELLS]
    given = [
        cell for cell in (c.strip().strip("'") for c in spread) if cell.lower() not in _MISSING
    ]
    return 2 * sum(bool(NUMBER.fullmatch(cell)) for cell in given) >= len(given)


def read_numbers(table: Table, columns: list[str], decimal: str | None) -> pd.DataFrame:
    """The columns as floats, with NaN where there is no reading."""
    cells = table.cells[columns]
    values = _plain(cells)
    # Where commas do not separate cells, 1.234 may be a thousand and more.
    if values is None or (table.separator in (";", "\t") and np.nanmax(values, initial=0) >= 100):
        values = _spelled(table, cells, decimal)
    absurd = np.abs(values) > _LARGEST
    if absurd.any():
        raise _unreadable(table, cells, int(absurd.argmax()))
    return pd.DataFrame(np.where(np.isin(values, _SENTINELS), np.nan, values), cells.index, columns)


def _plain(cells: pd.DataFrame) -> np.ndarray | None:
    try:
        return cells.to_numpy(dtype=float)
    except (ValueError, TypeError):
        return None


def _spelled(table: Table, cells: pd.DataFrame, decimal: str | None) -> np.ndarray:
    codes, distinct = pd.factorize(cells.astype(str).to_numpy().ravel())
    text = pd.Series(distinct).str.replace(r"[\s'’]", "", regex=True).str.replace("−", "-")
    text = text.str.replace(r"^\(([\d.,]+)\)$|^([\d.,]+)-$", r"-\1\2", regex=True)  # ledger style
    missing = text.str.lower().isin(_MISSING)
    text = text.mask(missing, "")
    mark = _decimal_mark(text, table.separator, decimal)
    if mark is None:
        first = int(text.str.contains("[.,]").to_numpy()[codes].argmax())
        raise InputError(
            f"{_cell(table, cells, first)} could hold decimals or thousands. "
            "Set decimal to point or comma."
        )
    group = "," if mark == "." else "."
    grouped = text.str.fullmatch(_GROUPED.format(group, mark))
    stray = text.str.contains(group, regex=False) & ~grouped
    text = text.str.replace(group, "", regex=False).str.replace(mark, ".", regex=False)
    values = pd.to_numeric(text, errors="coerce").to_numpy(dtype=float)
    bad = (stray | (np.isnan(values) & ~missing)).to_numpy()[codes]
    if bad.any():
        raise _unreadable(table, cells, int(bad.argmax()))
    return values[codes].reshape(cells.shape)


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


def _cell(table: Table, cells: pd.DataFrame, position: int) -> str:
    row, column = divmod(position, cells.shape[1])
    value = str(cells.iat[row, column])[:40]
    return f"{table.place(cells.index[row])}, column {cells.columns[column]!r}: {value!r}"


def _unreadable(table: Table, cells: pd.DataFrame, position: int) -> InputError:
    return InputError(
        f"{_cell(table, cells, position)} is not a usable number. "
        "Write it like the others, or leave the cell empty to have the gap filled."
    )
