"""The one error that users are meant to see."""

from collections.abc import Mapping
from typing import Any


class InputError(ValueError):
    """Bad input. The message names the file, the place in it and the remedy.

    Attributes:
        remedy: Settings with which the same study would run, where such are known.
    """

    def __init__(self, *args: Any, remedy: Mapping[str, Any] | None = None) -> None:
        super().__init__(*args)
        self.remedy = dict(remedy or {})
