"""Every setting of the sun, the load and the samples. Field names are study-file keys and flags."""

import codecs
import math
import unicodedata
from dataclasses import dataclass, field, fields
from typing import Any

from jaxwdar.errors import InputError
from jaxwdar.series.timezones import parse_zone

STAMPS = ("start", "middle", "end")
POWER_UNITS = ("W", "kW", "MW", "Wh", "kWh", "MWh")
SOLAR_UNITS = ("fraction", "percent", "W/kW", "W/m2", *POWER_UNITS)


def _setting(
    default: Any,
    help: str,
    choices: tuple[str, ...] | None = None,
    span: tuple[float, float] | None = None,
) -> Any:
    return field(default=default, metadata={"help": help, "choices": choices, "span": span})


@dataclass(frozen=True)
class SeriesSettings:
    """How to read the sun and the load, and how to make samples of them.

    None means "work it out from the files". Each field's `help` says what it does.

    Raises:
        InputError: A setting is not one of its choices, or is out of its range.
    """

    pv_column: str | None = _setting(None, "column of the solar files to read")
    pv_unit: str | None = _setting(None, "unit of that column", SOLAR_UNITS)
    pv_capacity_kw: float | None = _setting(
        None, "size of the system whose output the solar files hold", span=(1e-6, math.inf)
    )
    pv_timezone: str | None = _setting(None, "clock of the solar stamps, e.g. UTC or UTC-8")
    pv_stamps: str | None = _setting(None, "where a solar stamp lies in its interval", STAMPS)
    latitude: float | None = _setting(None, "site, degrees north", span=(-90, 90))
    longitude: float | None = _setting(None, "site, degrees east", span=(-180, 180))
    tilt: float | None = _setting(
        None, "panel tilt in degrees, for irradiance files (default: the latitude)", span=(0, 90)
    )
    azimuth: float | None = _setting(
        None, "panel bearing, 180 is south (default: towards the equator)", span=(0, 360)
    )
    pv_losses: float = _setting(0.1, "system losses, for irradiance files", span=(0, 0.99))

    load_column: str | None = _setting(None, "column of the meter files that holds the readings")
    load_unit: str | None = _setting(None, "unit of the meter readings", POWER_UNITS)
    load_timezone: str | None = _setting(None, "clock of the meter stamps, e.g. Australia/Sydney")
    load_stamps: str | None = _setting(None, "where a meter stamp lies in its interval", STAMPS)
    load_scaling: str = _setting(
        "peak",
        "what is set to a load's nominal power when it borrows a meter's shape",
        ("peak", "mean", "none"),
    )
    repeat_load: bool = _setting(False, "repeat meter data shorter than a year to fill the year")

    date_order: str | None = _setting(None, "how to read 01/02/03", ("dmy", "mdy", "ymd"))
    decimal: str | None = _setting(None, "how to read 1,234", ("point", "comma"))
    encoding: str | None = _setting(None, "code page of files that are not Unicode, e.g. cp1250")

    hours: str | None = _setting(
        None, "hours of each day to study, e.g. 8-16 (default: all in which any year has sun)"
    )
    test_share: float = _setting(0.2, "share of the years held out for the test", span=(0, 0.9))
    load_noise: float = _setting(
        0.1, "relative noise on loads that every sample repeats, such as a daily shape", span=(0, 1)
    )
    min_years: int = _setting(
        10, "with fewer years of sun, samples are drawn from neighbouring days", span=(1, 1000)
    )
    drawn_years: int = _setting(25, "how many samples are then drawn", span=(1, 1000))
    seed: int = _setting(0, "seed of the noise, the draws and the synthetic data", span=(0, 2**63))

    # Released programs may pass the fields above by position, so later ones follow them.
    load_days: str = _setting(
        "drawn",
        "draw each sample's loads from nearby days, or reuse the recorded year with noise",
        ("drawn", "reused"),
    )
    load_channels: str | None = _setting(
        None, "the channels that make up a meter, with a minus for export, e.g. 'Day,Night,-Sold'"
    )
    trust_load: bool = _setting(False, "warn of meter readings that are not plausible, and go on")

    def __post_init__(self) -> None:
        for spec in fields(self):
            value, choices = getattr(self, spec.name), spec.metadata["choices"]
            if value is not None and choices:
                object.__setattr__(self, spec.name, _choose(spec.name, value, choices))
            if value is not None and spec.metadata["span"]:
                _check_span(spec.name, value, spec.metadata["span"], whole=spec.type is int)
        for name in ("pv_timezone", "load_timezone"):
            if getattr(self, name) is not None:
                parse_zone(getattr(self, name), name)
        if self.encoding is not None:
            try:
                codecs.lookup(self.encoding)
            except LookupError:
                raise InputError(
                    f"encoding: {self.encoding!r} is not known. Give a name such as cp1252."
                ) from None
        self.hours_of_day()

    def channels(self) -> dict[str, int]:
        """The sign of each channel that `load_channels` lists, by its name in lower case."""
        listed = unicodedata.normalize("NFKC", self.load_channels or "").casefold().split(",")
        names = [" ".join(name.split()) for name in listed if name.strip()]
        return {name.removeprefix("-").strip(): -1 if name[0] == "-" else 1 for name in names}

    def hours_of_day(self) -> range | None:
        """The clock hours that `hours` names, both ends included."""
        if self.hours is None:
            return None
        ends = [end.strip().removesuffix(":00") for end in str(self.hours).split("-")]
        if len(ends) <= 2 and all(end.isdecimal() for end in ends):
            first, last = int(ends[0]), int(ends[-1])
            if first <= last <= 23:
                return range(first, last + 1)
        raise InputError(
            f"hours: cannot read {self.hours!r}. Give the first and last hour, from 0 to 23, "
            "as in 8-16."
        )


def _choose(name: str, value: object, choices: tuple[str, ...]) -> str:
    for choice in choices:
        if str(value).lower() == choice.lower():
            return choice
    raise InputError(f"{name}: {value!r} is not known. Choose from {', '.join(choices)}.")


def _check_span(name: str, value: Any, span: tuple[float, float], whole: bool) -> None:
    low, high = span
    if not isinstance(value, int if whole else int | float) or not low <= value <= high:
        kind = "whole number" if whole else "number"
        raise InputError(f"{name}: {value!r} is out of range. Give a {kind} from {low} to {high}.")
