"""Columns of text. A large table keeps each as Arrow dictionaries, at four bytes a cell."""

import unicodedata

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

_SAMPLE_CELLS = 200
_UNTIDY = r"^[ '=]|[ ']$|[^ -~]"


def pack(codes: np.ndarray, texts: np.ndarray) -> pd.arrays.ArrowExtensionArray:
    """The column `texts[codes]`. Every text must be used."""
    column = pa.DictionaryArray.from_arrays(codes.astype(np.int32), pa.array(texts, pa.string()))
    return pd.arrays.ArrowExtensionArray(column)


def chunks(cells: pd.Series) -> list[pa.DictionaryArray]:
    """The pieces of a packed column, and none for any other."""
    if not isinstance(cells.dtype, pd.ArrowDtype):
        return []
    return [chunk for chunk in cells.array.__arrow_array__().chunks if len(chunk)]


def tidy(cell: object) -> str:
    """A cell without its padding, or the marks that keep it as text in a spreadsheet."""
    text = unicodedata.normalize("NFKC", str(cell)).strip().strip("'")
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text


def distinct(cells: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """A code for each cell, and the text of each code."""
    if pieces := chunks(cells):
        pieces = pa.chunked_array(pieces).unify_dictionaries().chunks
        codes = np.concatenate([piece.indices.to_numpy() for piece in pieces])
        values = pieces[0].dictionary
        if not pc.any(pc.match_substring_regex(values, _UNTIDY)).as_py():
            return codes, values.to_numpy(zero_copy_only=False)
        values = values.to_pylist()
    else:
        codes, values = pd.factorize(cells, use_na_sentinel=False)
    merged, texts = pd.factorize(np.array([tidy(value) for value in values], object))
    return merged.astype(np.int32)[codes], texts


def combinations(columns: list[np.ndarray], rows: int) -> tuple[np.ndarray, np.ndarray]:
    """A code for each row's combination of codes, and the first row that has each."""
    codes = columns[0] if columns else np.zeros(rows, np.int32)
    for column in columns[1:]:
        codes = pd.factorize(codes * np.int64(column.max() + 1) + column)[0].astype(np.int32)
    first = np.empty(codes.max() + 1, np.int32)
    first[codes[::-1]] = np.arange(rows - 1, -1, -1, dtype=np.int32)
    return codes, first


def texts_at(cells: pd.Series, rows: np.ndarray) -> list[str]:
    """The cells at ascending positions."""
    pieces = chunks(cells)
    if not pieces:
        return [tidy(cell) for cell in cells.to_numpy()[rows]]
    found, start = [], 0
    for piece in pieces:
        inside = rows[slice(*np.searchsorted(rows, (start, start + len(piece))))] - start
        if len(inside):
            found += piece.dictionary.take(piece.indices.to_numpy()[inside]).to_pylist()
        start += len(piece)
    return [tidy(cell) for cell in found]


def sample(cells: pd.Series, count: int = _SAMPLE_CELLS) -> list[str]:
    """Some cells from all along a column."""
    return texts_at(cells, np.arange(0, len(cells), 1 + len(cells) // count))
