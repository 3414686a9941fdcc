"""Wording shared by the notes and messages about a feeder."""

from collections.abc import Iterable

from jaxwdar.text import listed

NAMES_SHOWN = 5


def some(names: Iterable[str]) -> str:
    """The first few distinct names, and how many more there are."""
    return listed(list(dict.fromkeys(names)), NAMES_SHOWN)
