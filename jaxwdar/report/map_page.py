"""The page of a map: one HTML file, whose script draws the feeder from the data beside it."""

import base64
import hashlib
import math
from importlib import resources
from typing import Any

import numpy as np
from jinja2.utils import htmlsafe_json_dumps

from jaxwdar.report.layout import bus_places
from jaxwdar.report.pages import framed, setting_rows
from jaxwdar.results import map as results
from jaxwdar.study.map.capacities import BusCapacity, CapacityMap, Figure
from jaxwdar.study.map.geography import coordinates, on_earth
from jaxwdar.study.settings import ASSESS_ONLY

DIGITS = 4
# Places are whole numbers on a grid this wide, and no coordinate of the feeder's is on the page.
GRID = 1_000_000


def map_page(found: CapacityMap, command: str) -> str:
    """The page, with `command` as the way to repeat the run."""
    script = (resources.files("jaxwdar.report") / "templates" / "map.js").read_text("utf-8")
    data = _data(found)
    return framed(
        "map.html",
        found,
        command,
        title=results.headline(found),
        labels=found.case.labels,
        notes=found.case.notes,
        settings=[row for row in setting_rows(found.case.study) if row[0] not in ASSESS_ONLY],
        results=results,
        to_scale=data["toScale"],
        data=htmlsafe_json_dumps(data, separators=(",", ":"), allow_nan=False),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _data(found: CapacityMap) -> dict[str, Any]:
    feeder, crs = found.case.network.feeder, found.case.study.crs
    links = list(dict.fromkeys((branch.from_bus, branch.to_bus) for branch in feeder.branches))
    given = coordinates(feeder)
    if crs is not None:
        given = on_earth(crs, feeder)
        narrow = math.cos(math.radians(np.mean([north for _, north in given.values()])))
        given = {bus: (east * narrow, north) for bus, (east, north) in given.items()}
    places, to_scale = bus_places(feeder.source_bus, links, given)
    names = found.case.buses_from_source
    xy = np.array([places.get(name) or places[feeder.source_bus] for name in names], float)
    xy -= xy.min(axis=0)
    extent = np.maximum(xy.max() if to_scale else xy.max(axis=0), np.finfo(float).tiny)
    index = {name: k for k, name in enumerate(names)}
    caps = [bus.caps_kw.ravel() for bus in found.buses if bus.caps_kw is not None]
    cells = np.flatnonzero(np.isfinite(caps).any(axis=0)) if caps else np.zeros(0, int)
    return {
        "isLoad": found.case.is_load,
        "toScale": to_scale,
        "titles": [[name, results.TITLES[name]] for name in results.columns(found)],
        "places": np.round(xy / extent * GRID).astype(int).tolist(),
        "links": [sorted((index[a], index[b])) for a, b in links if a in index and b in index],
        "cells": cells.tolist(),
        "buses": [
            _bus(bus, cells)
            | {"at": index[bus.bus], "volts": float(f"{feeder.buses[bus.bus].base_volts:.3g}")}
            for bus in found.buses
        ],
    }


def _bus(bus: BusCapacity, cells: np.ndarray) -> dict[str, Any]:
    figures = {name: _figure(figure) for name, figure in bus.figures.items()}
    if bus.flexible_kw is not None:
        figures["flexible"] = [_rounded(bus.flexible_kw)]
    caps = [] if bus.caps_kw is None else bus.caps_kw.ravel()[cells].tolist()
    return {
        "name": bus.name,
        "connection": bus.connection,
        "figures": figures,
        "caps": [_rounded(kw) for kw in caps],
        "violated": {name: _rounded(share) for name, share in bus.violation_shares.items()},
        "lost": [_rounded(bus.curtailed_share), _rounded(bus.curtailed_kwh)],
        "note": bus.note,
    }


def _figure(figure: Figure) -> list[Any]:
    remark = "a default rating" * figure.default_rating
    if figure.existing:
        remark = f"already broken{', and ' * bool(remark)}{remark}"
    return [_rounded(figure.kw), figure.cause, figure.hour, remark]


def _rounded(value: float | None) -> float | None:
    return None if value is None or not math.isfinite(value) else float(f"{value:.{DIGITS}g}")
