"""Time zones as users and file headers spell them."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, available_timezones

from jaxwdar.errors import InputError

_OFFSET = re.compile(r"(?:UTC|GMT)?\s*([+-])(\d{1,2}(?:\.\d+)?)(?::?(\d\d))?", re.IGNORECASE)
LARGEST_OFFSET = 14
# One zone for each common rule of when the clocks change.
DAYLIGHT_RULES = {
    "Europe/London": "Britain",
    "Europe/Berlin": "central Europe",
    "Europe/Athens": "eastern Europe",
    "America/New_York": "North America",
    "Australia/Sydney": "Australia",
    "Pacific/Auckland": "New Zealand",
}
_RECENT_YEAR = 2024


def fixed_zone(hours: float) -> tzinfo:
    """The clock that is always `hours` ahead of UTC."""
    return timezone(timedelta(hours=hours))


def find_zone(text: str) -> tzinfo | None:
    """The zone that "UTC", "UTC-8", "+09:30" or "Australia/Sydney" names, if any."""
    text = text.strip()
    if text.upper() in ("UTC", "GMT", "Z"):
        return UTC
    if match := _OFFSET.fullmatch(text):
        hours = float(match[2]) + int(match[3] or 0) / 60
        sign = -1 if match[1] == "-" else 1
        return fixed_zone(sign * hours) if hours <= LARGEST_OFFSET else None
    names = {name.lower(): name for name in available_timezones()}
    return ZoneInfo(names[text.lower()]) if text.lower() in names else None


def parse_zone(text: str, setting: str) -> tzinfo:
    """As `find_zone`, but an unknown zone is an `InputError` that names the `setting`."""
    zone = find_zone(str(text))
    if zone is None:
        raise InputError(
            f"{setting}: {text!r} is not a time zone. Give a name such as Australia/Sydney for a "
            "clock with daylight saving, or an offset such as UTC+10 for one without."
        )
    return zone


def standard_offset(zone: tzinfo, year: int = _RECENT_YEAR) -> float:
    """Hours ahead of UTC outside daylight saving, in either hemisphere."""
    offsets = [
        datetime(year, month, 1, tzinfo=UTC).astimezone(zone).utcoffset() for month in (1, 7)
    ]
    return min(offset or timedelta() for offset in offsets) / timedelta(hours=1)


def offset_name(hours: float) -> str:
    """Such as "UTC+9.5"."""
    return f"UTC{hours:+g}" if hours else "UTC"
