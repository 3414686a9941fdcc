"""The one clock on which sun and load meet: standard time at the site."""

import numpy as np

from jaxwdar.series.intervals import DAY, HOUR
from jaxwdar.series.meters.reader import Readings
from jaxwdar.series.solar.irradiance import noon
from jaxwdar.series.solar.reader import Sun
from jaxwdar.series.timezones import offset_name, parse_zone, standard_offset
from jaxwdar.series.types import Description

_NEAR_GREENWICH = 1  # hours; further away, stamps in UTC are not local time


def study_offset(
    sun: Sun | None, load: list[Readings], zone: str | None, description: Description
) -> float | None:
    """Hours ahead of UTC, or None if no input says. Series without a zone are taken as local."""
    offsets = [reading.intervals.offset for reading in load]
    stated = next((offset for offset in offsets if offset is not None), None)
    if stated is not None and stated - 1 in offsets:  # the first file was of the summer alone
        stated -= 1
    if stated is None and zone is not None:  # the feeder's own shapes are on the loads' clock too
        stated = standard_offset(parse_zone(zone, "load_timezone"))
    if sun is None or sun.offset is None:
        if stated is not None and (sun is not None or stated == 0):
            description.warn(
                f"The sun has no time zone and is taken to share the loads' clock, "
                f"{offset_name(stated)}, all year. If it does not, set pv_timezone."
            )
        offset = stated
    else:
        site, guessed = _site_offset(sun, sun.offset)
        local_load = stated is not None and (stated != 0 or abs(site) <= _NEAR_GREENWICH)
        offset = stated if stated is not None and local_load else site
        if guessed and stated is None:
            description.warn(
                f"The sun is stamped in UTC, and local time is guessed to be {offset_name(offset)} "
                "from where the sun stands. Set load_timezone to be sure."
            )
    if None in offsets:
        description.note(
            "Meters without a time zone are taken to be in local time"
            f"{'' if offset is None else ', ' + offset_name(offset)}; see load_timezone."
        )
    return offset


def _site_offset(sun: Sun, file_offset: float) -> tuple[float, bool]:
    """The site's standard time, and whether it is only a guess."""
    if sun.site.local_offset is not None:
        return sun.site.local_offset, False
    if file_offset != 0:
        return file_offset, False
    if sun.site.longitude is not None:
        return round(sun.site.longitude / 15), True
    hours = np.concatenate([part.middle % DAY / HOUR for part in sun.parts])
    output = np.concatenate([part.values["eta"] for part in sun.parts])
    return round(12 - noon(hours, output)), True
