"""Sun and load: their readers, the calendar, the synthetic generator and the samples."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxwdar.series.calendar import Calendar
from jaxwdar.series.settings import SeriesSettings
from jaxwdar.series.types import Description, Loads, Samples, SampleSet, Shape

if TYPE_CHECKING:
    from jaxwdar.series.build import build_samples, describe
    from jaxwdar.series.tables.files import Source

# These need pandas, which a run on a problem file should not wait for.
_ON_FIRST_USE = {"build_samples": "build", "describe": "build", "Source": "tables.files"}

__all__ = [
    "Calendar",
    "Description",
    "Loads",
    "SampleSet",
    "Samples",
    "SeriesSettings",
    "Shape",
    "Source",
    "build_samples",
    "describe",
]


def __getattr__(name: str) -> Any:
    if name not in _ON_FIRST_USE:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_ON_FIRST_USE[name]}"), name)
