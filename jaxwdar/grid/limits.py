"""Thermal and export limits as further linear rows of the hourly chance constraint."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from jaxwdar.errors import InputError
from jaxwdar.grid.linear import LinearModel, split_inputs
from jaxwdar.grid.screening import ROWS_PER_BLOCK, Ranges, needed_rows

# A whole rating counts as much as the squared voltage between 1 and 1.05 p.u.
RATING_SCALE = 0.1
# The fewest sides, in fours, for which the inscribed polygon is within 2 % of its circle.
FACETS = 16
# As shares of the rating: how near it a row must come to be kept, and what counts as no difference.
LOADING_MARGIN = 0.1
SAME_LOADING = 2e-3
# Currents are compared in full only if their probes are at least this parallel.
PARALLEL = 0.999
# A segment loaded to within this share of the worst in its chain is named with it.
LIKE_SEGMENT = 0.98
# An export limit near zero is scaled by this share of the feeder's size instead of by itself.
EXPORT_SCALE_SHARE = 0.1


@dataclass(frozen=True)
class Limit:
    kind: Literal["thermal", "export"]
    element: str
    phase: str
    rating: float
    unit: Literal["A", "kVA", "kW"]
    default_rating: bool = False
    merged: tuple[str, ...] = ()
    """Other elements that carry the same current at the same rating: relieve them together."""

    @property
    def name(self) -> str:
        return f"{self.element} phase {self.phase}" if self.phase else self.element


@dataclass(frozen=True, eq=False)
class LimitRows:
    """`z = z0 + dz_dp @ p + dz_dq @ q + dz_dload @ load <= 0`. An export row comes last."""

    z0: np.ndarray
    dz_dp: np.ndarray
    dz_dq: np.ndarray
    dz_dload: np.ndarray
    rows: tuple[Limit, ...]
    facets: sparse.csr_array
    """Thermal rows × nodes: a row's exact value is `Re(facets @ volts) - RATING_SCALE`."""
    export_scale: float
    """The export row per kW."""

    def dz_drating(self, z: ArrayLike = 0.0) -> np.ndarray:
        """The derivative of each row by its own rating, where the row's value is `z`."""
        thermal = np.array([row.kind == "thermal" for row in self.rows], dtype=bool)
        rating = np.where(thermal, [row.rating for row in self.rows], 1.0)
        return np.where(thermal, -(np.asarray(z) + RATING_SCALE) / rating, -self.export_scale)


def limit_rows(
    linear: LinearModel, ranges: Ranges, *, thermal: bool = True, export_kw: float | None = None
) -> LimitRows:
    """The rows that can bind within `ranges`."""
    feeder = linear.network.feeder
    facets = sparse.csr_array((0, len(feeder.nodes)), dtype=complex)
    rows: list[Limit] = []
    if thermal:
        facets, rows = _polygons(linear, ranges)
    slopes = np.empty((len(rows), len(linear.point)))
    for start in range(0, len(rows), ROWS_PER_BLOCK):
        block = slice(start, start + ROWS_PER_BLOCK)
        slopes[block] = (facets[block] @ linear.dvolts).real
    offset = (facets @ linear.volts).real - RATING_SCALE - slopes @ linear.point
    margin, tolerance = RATING_SCALE * LOADING_MARGIN, RATING_SCALE * SAME_LOADING
    keep = np.flatnonzero(needed_rows(offset, slopes, ranges, margin, tolerance))
    offset, slopes, facets, rows = offset[keep], slopes[keep], facets[keep], [rows[k] for k in keep]

    scale = 0.0
    if export_kw is not None:
        if not 0 <= export_kw < math.inf:
            raise InputError(f"The export limit is {export_kw}. Give it in kW, zero or more.")
        size = feeder.load_nominal.sum() or np.sum(ranges.g_max) or 1.0
        scale = RATING_SCALE / max(export_kw, EXPORT_SCALE_SHARE * float(size))
        export, gradient = _export(linear)
        offset = np.append(offset, scale * (export - gradient @ linear.point - export_kw))
        slopes = np.vstack([slopes, scale * gradient])
        rows.append(Limit("export", f"export at {feeder.source_bus}", "", export_kw, "kW"))
    dz_dp, dz_dq, dz_dload = split_inputs(slopes, len(linear.network.units))
    return LimitRows(offset, dz_dp, dz_dq, dz_dload, tuple(rows), facets, scale)


def _polygons(linear: LinearModel, ranges: Ranges) -> tuple[sparse.csr_array, list[Limit]]:
    """Every facet of every conductor that leads a chain."""
    feeder = linear.network.feeder
    chains = _chains(linear, ranges)
    leaders = np.array(list(chains), dtype=int)
    # Angles run from the conductor's own voltage, which puts vertices at unity power factor.
    voltage_angle = np.angle(linear.volts[[feeder.conductors[k].node for k in leaders]])
    normals = voltage_angle[:, None] + (np.arange(FACETS) + 0.5) * math.tau / FACETS
    weights = np.exp(-1j * normals).ravel() * RATING_SCALE / math.cos(math.pi / FACETS)
    facets = sparse.csr_array(feeder.loading[np.repeat(leaders, FACETS)].multiply(weights[:, None]))
    rows = []
    for leader, followers in chains.items():
        c = feeder.conductors[leader]
        others = dict.fromkeys(feeder.conductors[k].element for k in followers)
        merged = tuple(element for element in others if element != c.element)
        limit = Limit("thermal", c.element, c.phase, c.rating, c.unit, c.default_rating, merged)
        rows += [limit] * FACETS
    return facets, rows


def _chains(linear: LinearModel, ranges: Ranges) -> dict[int, list[int]]:
    """The worst-loaded conductor of each set in series, with those that are loaded alike."""
    loading = linear.network.feeder.loading
    centre, half = ranges.box
    at_centre = loading @ (linear.volts + linear.dvolts @ (centre - linear.point))
    reach = abs(at_centre)
    for start in range(0, len(reach), ROWS_PER_BLOCK):
        block = slice(start, start + ROWS_PER_BLOCK)
        reach[block] += abs(loading[block] @ linear.dvolts) @ half
    probed = at_centre[:, None] + loading @ (linear.dvolts @ (ranges.probes - centre[:, None]))
    size = np.linalg.norm(probed, axis=1)
    threatened = np.flatnonzero(reach >= (1 - LOADING_MARGIN) * math.cos(math.pi / FACETS))

    chains: dict[int, list[int]] = {}
    leaders = np.empty(0, dtype=int)
    for k in threatened[np.argsort(-size[threatened], kind="stable")].tolist():
        ratios = probed[leaders].conj() @ probed[k] / size[leaders] ** 2
        parallel = abs(ratios) * size[leaders] >= PARALLEL * size[k]
        for leader, ratio in zip(leaders[parallel].tolist(), ratios[parallel], strict=True):
            slopes = loading[[k, leader]] @ linear.dvolts
            rest = abs(at_centre[k] - ratio * at_centre[leader])
            rest += abs(slopes[0] - ratio * slopes[1]) @ half
            # While the leader is within its rating, this bounds the loading of k.
            if abs(ratio) + rest <= 1 + SAME_LOADING:
                chains[leader] += [k] * bool(abs(ratio) >= LIKE_SEGMENT)
                break
        else:
            chains[k] = []
            leaders = np.append(leaders, k)
    return chains


def _export(linear: LinearModel) -> tuple[float, np.ndarray]:
    """The kW that flow back into the source, and their gradient by the inputs."""
    feeder = linear.network.feeder
    nodes = feeder.source_nodes
    volts, dvolts = linear.volts[nodes], linear.dvolts[nodes]
    current = feeder.source_admittance[nodes] @ linear.volts - feeder.source_current[nodes]
    dcurrent = feeder.source_admittance[nodes] @ linear.dvolts
    gradient = current.conj() @ dvolts + volts @ dcurrent.conj()
    return float((volts @ current.conj()).real) / 1000, gradient.real / 1000
