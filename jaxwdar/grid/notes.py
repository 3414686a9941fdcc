"""Wording shared by the notes and messages about a feeder."""

from collections.abc import Iterable

NAMES_SHOWN = 5


def some(names: Iterable[str]) -> str:
    """The first few distinct names, and how many more there are."""
    distinct = list(dict.fromkeys(names))
    shown = ", ".join(distinct[:NAMES_SHOWN])
    more = len(distinct) - NAMES_SHOWN
    return f"{shown} and {more} more" if more > 0 else shown
