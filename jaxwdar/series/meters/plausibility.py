"""Stop at readings that cannot be the load that they are taken for."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxwdar.errors import InputError
from jaxwdar.series.calendar import DAYS
from jaxwdar.series.meters.years import Meter
from jaxwdar.series.tables.files import some
from jaxwdar.series.types import Description, Loads

# Feeder models often give every house 1 kW, so the bounds are wide. A wrong unit is 1,000 out.
_MEAN_OVER_LOAD = 50
_MEAN_OVER_SCALE = 200  # where no feeder is known, and a nominal power may be no more than a scale
_PEAK_OVER_LOAD = 1000
_MEAN_OVER_FEEDER = 20
_SMALLEST_LOAD_KW, _SMALLEST_FEEDER_KW = 1.0, 20.0
_DARK_HOURS = [22, 23, 0, 1, 2, 3]
_MIDDAY = range(9, 16)
_DARK_SHARE = 0.01  # of the highest hour: every building draws more than this on standby
_WORKING_WEEK = 0.6  # weekend use over weekday use, below which it is no sun that drives it


def _object(text: str, trusted: bool, description: Description) -> None:
    if not trusted:
        raise InputError(f"{text} If the readings are right as they are, set trust_load.")
    description.warn(text)


def check_shapes(
    meters: Sequence[Meter], days: np.ndarray, trusted: bool, description: Description
) -> None:
    """Object to a "load" that is nothing by night and highest at midday, all through the week."""
    if outward := [meter for meter in meters if meter.outward]:
        if len(outward) == len(meters):
            _object(
                f"{outward[0].place} holds export or generation, and no load. Give the consumption "
                "too, or name it in load_column or load_channels.",
                trusted,
                description,
            )
        description.warn(
            "Meters with only export or generation are read as negative load: "
            f"{some([meter.name for meter in outward])}."
        )
    if sunny := [meter for meter in meters if _follows_the_sun(meter, days)]:
        others = f", as do {len(sunny) - 1:,} other meter(s)" * (len(sunny) > 1)
        _object(
            f"{sunny[0].place} rises and falls with the sun{others}, so it looks like generation "
            "and not load. Set load_column to the load, or list the channels in load_channels with "
            "a minus before this one.",
            trusted,
            description,
        )


def _follows_the_sun(meter: Meter, days: np.ndarray) -> bool:
    by_day = meter.years.values[-1].reshape(DAYS, 24)[days]
    hourly = by_day.mean(axis=0)
    if hourly.argmax() not in _MIDDAY or hourly[_DARK_HOURS].max() >= _DARK_SHARE * hourly.max():
        return False
    if hourly.max() <= 0 or hourly[6:19].clip(0).sum() < 0.9 * hourly.clip(0).sum():
        return False
    weekend = np.zeros(0, bool) if meter.years.weekend is None else meter.years.weekend[-1][days]
    if min(weekend.sum(), len(weekend) - weekend.sum()) < 2:
        return True
    midday = by_day[:, _MIDDAY].sum(axis=1)
    return midday[weekend].mean() > _WORKING_WEEK * midday[~weekend].mean()


def check_sizes(
    loads: Loads,
    matched: Mapping[int, tuple[Meter, float]],
    lent: Sequence[Meter],
    days: np.ndarray,
    trusted: bool,
    description: Description,
) -> None:
    """Object to meters far beyond their loads, or beyond the feeder that borrows their shapes."""
    nominal, hours = np.abs(np.asarray(loads.nominal_kw, float)), np.repeat(days, 24)
    if not nominal.any():
        return
    feeder = max(nominal.sum(), _SMALLEST_FEEDER_KW)
    whole = f"all the feeder's loads together are {nominal.sum():,.4g} kW"
    bounds = [(meter, _MEAN_OVER_FEEDER * feeder, np.inf, whole) for meter in dict.fromkeys(lent)]
    for index, (meter, share) in matched.items():
        size = max(nominal[index] or feeder, _SMALLEST_LOAD_KW) / (share or 1)
        mean = _MEAN_OVER_SCALE * size
        if len(loads.buses):
            mean = min(_MEAN_OVER_LOAD * size, _MEAN_OVER_FEEDER * feeder)
        own = f"load {loads.names[index]} is {nominal[index]:,.4g} kW"
        bounds.append((meter, mean, _PEAK_OVER_LOAD * size, own))
    for meter, mean, peak, beside in bounds:
        kw = np.abs(meter.years.values[:, hours])
        if kw.mean() > mean or kw.max() > peak:
            return _object(
                f"{meter.place} reads {kw.mean():,.0f} kW on average and up to {kw.max():,.0f} kW, "
                f"but {beside}. Set load_unit to its true unit, or load_column to the load.",
                trusted,
                description,
            )


def check_evidence(lent: Sequence[Meter], trusted: bool, description: Description) -> None:
    """Object to a lone column that nothing shows to be a load: no unit, word or load's name."""
    for meter in lent:
        if meter.in_doubt:
            return _object(
                f"{meter.place} has no unit and names no load, so it may not be electricity. "
                "Set load_column or load_unit to confirm it.",
                trusted,
                description,
            )
