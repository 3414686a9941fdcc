"""The year of 365 days on which every series is laid, so that 1 March always meets 1 March."""

from dataclasses import dataclass

import numpy as np

DAYS = 365
HOURS = 24 * DAYS
MONTH_NAMES = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
MONTH_STARTS = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30])


@dataclass(frozen=True, eq=False)
class Calendar:
    """The hours of a study. Each is named by its start, in standard time.

    Attributes:
        hour_of_year: For each hour, the hours since 1 January 00:00 in a year of 365 days.
    """

    hour_of_year: np.ndarray

    def __len__(self) -> int:
        return len(self.hour_of_year)

    @property
    def month(self) -> np.ndarray:
        """From 1 to 12."""
        return np.searchsorted(MONTH_STARTS, self.hour_of_year // 24, side="right")

    @property
    def day(self) -> np.ndarray:
        """The day of the month, from 1."""
        return self.hour_of_year // 24 - MONTH_STARTS[self.month - 1] + 1

    @property
    def hour(self) -> np.ndarray:
        """The hour of the day, from 0 to 23."""
        return self.hour_of_year % 24

    @property
    def labels(self) -> list[str]:
        """Such as "21 Jun 12:00"."""
        return [
            f"{day} {MONTH_NAMES[month - 1]} {hour:02d}:00"
            for month, day, hour in zip(self.month, self.day, self.hour, strict=True)
        ]
