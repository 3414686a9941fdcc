"""Sun and load: their readers, the calendar, the synthetic generator and the samples."""

from jaxwdar.series.build import build_samples
from jaxwdar.series.calendar import Calendar
from jaxwdar.series.settings import SeriesSettings
from jaxwdar.series.types import Description, Loads, Samples, SampleSet, Shape

__all__ = [
    "Calendar",
    "Description",
    "Loads",
    "SampleSet",
    "Samples",
    "SeriesSettings",
    "Shape",
    "build_samples",
]
