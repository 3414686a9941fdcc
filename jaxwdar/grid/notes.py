"""The notes and warnings about a feeder, and the wording that they share."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TypeVar

from jaxwdar.grid.feeder import Feeder, Script
from jaxwdar.text import listed

NAMES_SHOWN = 5

Noted = TypeVar("Noted", Feeder, Script)


def some(names: Iterable[str]) -> str:
    """The first few distinct names, and how many more there are."""
    return listed(list(dict.fromkeys(names)), NAMES_SHOWN)


class Findings:
    """Collects what was found while reading, as one sentence for all the names of one reason."""

    def __init__(self) -> None:
        self._names: dict[tuple[str, str, bool], list[str]] = {}

    def note(self, reason: str, *names: str) -> None:
        """Record a routine assumption."""
        self._names.setdefault((reason, "", False), []).extend(names)

    def warn(self, reason: str, *names: str, remedy: str = "") -> None:
        """Record something that can change the answer."""
        self._names.setdefault((reason, remedy, True), []).extend(names)

    @property
    def notes(self) -> tuple[str, ...]:
        """Every finding, warnings included."""
        return tuple(map(self._sentence, self._names))

    @property
    def warnings(self) -> tuple[str, ...]:
        """The serious findings alone."""
        return tuple(self._sentence(key) for key in self._names if key[-1])

    def added_to(self, noted: Noted) -> Noted:
        """A feeder or script, with these findings after its own."""
        notes, warnings = (*noted.notes, *self.notes), (*noted.warnings, *self.warnings)
        return replace(noted, notes=notes, warnings=warnings)

    def _sentence(self, key: tuple[str, str, bool]) -> str:
        reason, remedy, _ = key
        names = self._names[key]
        return f"{reason}{f': {some(names)}' if names else ''}. {remedy}".strip()
