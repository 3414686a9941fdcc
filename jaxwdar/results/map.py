"""A map as files, as tables and in words."""

import json
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from jaxwdar import __version__
from jaxwdar.results.files import FORMAT_VERSION, write_study
from jaxwdar.results.tables import Rows
from jaxwdar.series.calendar import MONTH_NAMES
from jaxwdar.study.map.capacities import BusCapacity, CapacityMap, buses_text
from jaxwdar.study.map.geography import coordinates, on_earth
from jaxwdar.study.map.schedule import HOURS
from jaxwdar.study.wording import amount, counted, percent
from jaxwdar.study.writing import plain, write_csv, write_json, write_tables

SETTINGS = (
    *("kind", "epsilon", "beta", "beta_curtailment", "gamma", "v_min", "v_max", "norm", "limits"),
    *("max_change", "limit_change", "max_unbalance", "export_kw", "schedule", "regulators", "crs"),
)
TITLES = {
    "firm": "Firm",
    "pv": "PV, never curtailed",
    "flexible": "Flexible, behind a schedule",
    "voltage": "Voltage",
    "thermal": "Thermal",
    "change": "Voltage change",
    "reverse": "Reverse flow",
    "unbalance": "Unbalance",
    "export": "Export limit",
}
# GeoJSON means longitude and latitude unless it says otherwise, and GDAL and QGIS read this.
LOCAL_SYSTEM = 'LOCAL_CS["Local coordinates of the feeder, not longitude and latitude"]'
ELEMENTS_SHOWN = 8


def write_map(found: CapacityMap, draft: Path, final: Path) -> None:
    """Write the files in `draft`, a folder that is about to become `final`."""
    records, case = found.records(), found.case
    write_json(draft / "summary.json", _summary(found))
    write_study(case, draft, final)
    write_csv(draft / "map.csv", list(records[0]), [list(row.values()) for row in records])
    write_tables(
        draft / "schedules.csv",
        ["bus", "month", *(f"{hour:02d}:00" for hour in range(HOURS))],
        MONTH_NAMES,
        ((bus.name, bus.caps_kw) for bus in found.buses if bus.caps_kw is not None),
    )
    if coordinates(case.network.feeder):
        text = json.dumps(plain(_geojson(found, records)), allow_nan=False, separators=(",", ":"))
        (draft / "map.geojson").write_text(text + "\n", encoding="utf-8")


def columns(found: CapacityMap) -> dict[str, np.ndarray]:
    """The kW of the buses that have each figure, for the figures that any bus has."""
    every = {name: [bus.kw(name) for bus in found.buses] for name in TITLES}
    known = {name: np.array([x for x in kw if x is not None]) for name, kw in every.items()}
    return {name: kw for name, kw in known.items() if len(kw)}


def headline(found: CapacityMap) -> str:
    case, kw = found.case, columns(found)
    name = "firm" if case.is_load else "pv"
    if name not in kw:
        return f"{case.name}: no bus has a figure"
    least, most = amount(kw[name].min()), amount(kw[name].max())
    span = least if least == most else f"{least} to {most}"
    where = f"bus {found.buses[0].name}" if len(found.buses) == 1 else "each bus alone"
    return f"{case.name}: {where} can take {span} kW of {'new load' if case.is_load else 'PV'}"


def map_answer(found: CapacityMap) -> list[str]:
    """What the figures say as a whole, in a few sentences."""
    case, lines = found.case, []
    steady = "firm" if case.is_load else "pv"
    pairs = [(bus.kw(steady), bus.flexible_kw) for bus in found.buses]
    if both := [(own, flexible) for own, flexible in pairs if own and flexible]:
        own, flexible = np.median(both, axis=0)
        lines.append(
            f"The median of {buses_text(len(both))} is {amount(own)} kW with no curtailment, and "
            f"{amount(flexible)} kW behind a schedule of caps that may cost "
            f"{100 * case.study.gamma:g} % of the energy."
        )
    lines.append("Each figure is for one connection with no other, so they cannot be added up.")
    return lines


def held_out_text(found: CapacityMap) -> str:
    """The worst share of violated hours in the held-out years, and how it was found."""
    shares = [share for bus in found.buses for share in bus.violation_shares.values()]
    if not shares:
        return "No year was held out, so the figures are not tested."
    samples = found.case.samples
    how = "a sample of the hours of " * found.case.acting
    return (
        f"In {how}{counted(len(samples.test.years), 'held-out year')}, no bus breaks a limit in "
        f"more than {percent(max(shares))} of the hours. {samples.description.load_caveat}"
    ).strip()


def spread_rows(found: CapacityMap) -> Rows:
    rows = [["figure", "column", "buses", "least, kW", "median, kW", "most, kW"]]
    for name, kw in columns(found).items():
        spread = map(amount, (kw.min(), float(np.median(kw)), kw.max()))
        rows.append([TITLES[name], f"{name}_kw", f"{len(kw):,}", *spread])
    return rows


def limiting_rows(found: CapacityMap) -> Rows:
    """The limits that set the firm figure of the most buses."""
    firm = [bus.figures["firm"] for bus in found.buses if "firm" in bus.figures]
    causes = [figure.cause + " (a default rating)" * figure.default_rating for figure in firm]
    rows = [["what sets the firm figure", "buses", "least, kW"]]
    for cause, count in Counter(causes).most_common(ELEMENTS_SHOWN):
        least = min(figure.kw for figure, own in zip(firm, causes, strict=True) if own == cause)
        rows.append([cause, f"{count:,}", amount(least)])
    return rows


def _summary(found: CapacityMap) -> dict[str, Any]:
    case = found.case
    firm = Counter(bus.figures["firm"].limit for bus in found.buses if "firm" in bus.figures)
    return {
        "format_version": FORMAT_VERSION,
        "jaxwdar_version": __version__,
        "command": "map",
        "source": case.name,
        "status": "solved",
        "synthetic": case.synthetic,
        "labels": case.labels,
        "params": {name: getattr(case.study, name) for name in (*SETTINGS, "inverter")},
        "size": {
            "buses": len(found.buses),
            "loads": len(case.network.feeder.loads),
            "voltages": len(case.network.voltages),
            "hours": len(case.samples.calendar),
            "samples": len(case.samples.train.years),
            "test_samples": len(case.samples.test.years),
        },
        "load_caveat": case.samples.description.load_caveat,
        "seconds": found.seconds,
        "columns": {
            f"{name}_kw": {
                "buses": len(kw),
                "least": kw.min(),
                "median": np.median(kw),
                "most": kw.max(),
            }
            for name, kw in columns(found).items()
        },
        "firm_limits": dict(firm),
        "existing_violations": found.existing_violations,
        "warnings": found.warnings,
        "notes": case.notes,
    }


def _geojson(found: CapacityMap, records: list[dict[str, Any]]) -> dict[str, Any]:
    """A point for each row of `map.csv`, and a line for each branch."""
    feeder, crs = found.case.network.feeder, found.case.study.crs
    places = coordinates(feeder) if crs is None else on_earth(crs, feeder)

    def feature(kind: str, where: Any, properties: dict[str, Any]) -> dict[str, Any]:
        geometry = where and {"type": kind, "coordinates": where}
        return {"type": "Feature", "geometry": geometry, "properties": properties}

    def figures(bus: BusCapacity | None) -> dict[str, Any]:
        return {f"{name}_kw": bus and bus.kw(name) for name in ("firm", "pv", "flexible")}

    features = [feature("Point", places.get(row["bus"]), row) for row in records]
    by_bus = {bus.bus: bus for bus in found.buses}
    depth = {name: k for k, name in enumerate(found.case.buses_from_source)}
    for branch in feeder.branches:
        ends = sorted((branch.from_bus, branch.to_bus), key=lambda bus: depth.get(bus, 0))
        if len(line := list(dict.fromkeys(map(places.get, ends)))) == 2 and None not in line:
            names = {"branch": branch.element, "from_bus": ends[0], "to_bus": ends[1]}
            features.append(feature("LineString", line, names | figures(by_bus.get(ends[1]))))
    local = {"crs": {"type": "name", "properties": {"name": LOCAL_SYSTEM}}} if crs is None else {}
    head = {
        "type": "FeatureCollection",
        "format_version": FORMAT_VERSION,
        "labels": found.case.labels,
    }
    return head | local | {"features": features}
