"""Green Button, the XML in which North American utilities hand out meter data (NAESB ESPI)."""

from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element

import pandas as pd
from defusedxml import DefusedXmlException, ElementTree

from jaxwdar.errors import InputError
from jaxwdar.series.intervals import HOUR, LONGEST_STEP
from jaxwdar.series.meters.columns import NotElectricity
from jaxwdar.series.tables import files
from jaxwdar.series.timezones import fixed_zone

_WATT_HOURS, _WATTS = "72", "38"
_FLOWS = {"1": "import", "19": "export", "4": "net", "0": "import"}
_RUNNING_TOTALS = ("1", "2", "3", "9")  # kinds of accumulation; 4 is the energy of an interval
_ELECTRICITY = ("0", "1", "2")  # commodities: not stated, metered low and high


@dataclass(frozen=True)
class _Entry:
    links: dict[str, list[str]]  # by relation
    title: str
    fields: dict[str, str]
    readings: list[tuple[float, float, float]]  # start, duration and value

    def owns(self, other: "_Entry") -> bool:
        """ESPI links an entry to its parts, and their addresses usually continue its own."""
        theirs = [*other.links["self"], *other.links["up"]]
        below = any(it.startswith(f"{own}/") for own in self.links["self"] for it in theirs)
        return below or bool(set(self.links["related"]) & set(theirs))


def is_xml(head: str) -> bool:
    """Whether a file's first lines are those of XML."""
    return head.lstrip().startswith("<")


def read_green_button(path: Path, name: str, stem: str) -> pd.DataFrame:
    """The electricity readings of a feed, as a long table of meter, start, channel and value."""
    files.checked_size(path, name, files.MAX_TEXT_BYTES)
    try:
        return _table(_entries(path), name, stem)
    except DefusedXmlException:
        raise InputError(
            f"{name}: the XML declares entities, which are not safe to read. Download it again."
        ) from None
    except InputError:
        raise
    except (SyntaxError, ValueError, OverflowError, LookupError) as error:
        raise InputError(
            f"{name}: not a whole Green Button file ({error!s:.80}). Download it again."
        ) from None


def _tag(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def _entries(path: Path) -> dict[str, list[_Entry]]:
    entries: dict[str, list[_Entry]] = defaultdict(list)
    readings = []
    with path.open("rb") as file:
        for _, element in ElementTree.iterparse(file):
            if _tag(element) == "IntervalReading":
                given = {_tag(it): (it.text or "").strip() for it in element.iter()}
                value = float(given.get("value") or "nan")
                readings.append((float(given["start"]), float(given.get("duration") or 0), value))
                element.clear()
            elif _tag(element) == "entry":
                links = defaultdict(list)
                for link in element.findall("{*}link"):
                    links[link.get("rel", "")].append(link.get("href", "").rstrip("/"))
                fields = {
                    _tag(it): (it.text or "").strip() for it in element.iterfind("{*}content//*")
                }
                entry = _Entry(
                    links, (element.findtext("{*}title") or "").strip(), fields, readings
                )
                entries[next(iter(fields), "")].append(entry)
                readings = []
                element.clear()
    return entries


def _only(found: list[_Entry], among: list[_Entry]) -> _Entry | None:
    return found[0] if found else among[0] if len(among) == 1 else None


def _table(entries: dict[str, list[_Entry]], name: str, stem: str) -> pd.DataFrame:
    points, streams, types = (entries[it] for it in ("UsagePoint", "MeterReading", "ReadingType"))
    if not any(block.readings for block in entries["IntervalBlock"]):
        raise InputError(f"{name}: XML without Green Button's interval readings. Give a CSV file.")
    titles = [point.title for point in points]
    rows = []
    for block in entries["IntervalBlock"]:
        stream = _only([it for it in streams if it.owns(block)], streams)
        kind = _only([it for it in types if stream and stream.owns(it)], types)
        point = _only([it for it in points if it.owns(stream or block)], points)
        if kind is None or (points and point is None):
            raise InputError(
                f"{name}: some readings are linked to no unit or meter. Download it again."
            )
        unit, flow = kind.fields.get("uom"), kind.fields.get("flowDirection") or "0"
        if (
            unit not in (_WATT_HOURS, _WATTS)
            or flow not in _FLOWS
            or kind.fields.get("commodity", "0") not in _ELECTRICITY
            or (point and point.fields.get("kind", "0") != "0")
        ):
            continue
        meter = point.title if point else ""
        if point and len(points) > 1 and (not meter or titles.count(meter) > 1):
            meter = f"{meter or stem} {points.index(point) + 1}"
        kilo = 10.0 ** (int(kind.fields.get("powerOfTenMultiplier") or 0) - 3)
        counts = kind.fields.get("accumulationBehaviour") in _RUNNING_TOTALS
        channel = f"{_FLOWS[flow]} ({'kW' if unit == _WATTS else 'kWh'})"
        rows += [
            (meter, channel, counts, *reading[:2], reading[2] * kilo) for reading in block.readings
        ]
    if not rows:
        raise NotElectricity(f"{name}: it holds no electricity in W or Wh. Download that service.")
    table = pd.DataFrame(rows, columns=["meter", "channel", "counts", "start", "seconds", "value"])
    # A feed may give the same energy again by the day or the month, or as a running total.
    rank = table["seconds"].where(table["seconds"] > LONGEST_STEP, table["counts"].astype(float))
    table = table[rank == rank.groupby([table["meter"], table["channel"]]).transform("min")]
    clocks = [it.fields["tzOffset"] for it in entries["LocalTimeParameters"]]
    zone = fixed_zone(int(clocks[0]) / HOUR if clocks else 0)
    start = pd.to_datetime(table["start"], unit="s", utc=True).dt.tz_convert(zone)
    table = table.assign(start=start).drop(columns=["counts", "seconds"])
    return (
        table
        if table["meter"].nunique() > 1
        else table.assign(meter=table["meter"].iloc[0] or stem)
    )
