"""Thermal, unbalance and export limits as further linear rows of the hourly chance constraint."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from jaxwdar.errors import InputError
from jaxwdar.grid.linear import (
    LinearModel,
    NetworkSensitivities,
    export_tangent,
    real_product,
    split_inputs,
    unbalance_tangent,
)
from jaxwdar.grid.network import Network
from jaxwdar.grid.polygons import APOTHEM, LOADING_MARGIN, SAME_LOADING, LimitedPhasors
from jaxwdar.grid.screening import Ranges, immovable, needed_rows, outermost

# A whole rating counts as much as the squared voltage between 1 and 1.05 p.u.
RATING_SCALE = 0.1
# An export limit near zero is scaled by this share of the feeder's size instead of by itself.
EXPORT_SCALE_SHARE = 0.1
LARGEST_UNBALANCE = 0.2


@dataclass(frozen=True)
class Limit:
    """What a row limits: a conductor's current, a bus's V2/V1, or the export."""

    kind: Literal["thermal", "export", "unbalance"]
    element: str
    """The branch; for unbalance, the bus."""
    phase: str
    rating: float
    unit: Literal["A", "kVA", "kW", "%"]
    default_rating: bool = False
    merged: tuple[str, ...] = ()
    """Other elements that carry the same current at the same rating: relax them together."""

    @property
    def name(self) -> str:
        """Such as `line.650632 phase 1`."""
        return f"{self.element} phase {self.phase}" if self.phase else self.element


@dataclass(frozen=True, eq=False)
class LimitRows:
    """`z = z0 + dz_dp @ p + dz_dq @ q + dz_dload @ load <= 0`, in kW and kvar.

    Thermal rows come first, then those of unbalance, then the export row.
    """

    z0: np.ndarray
    dz_dp: np.ndarray
    dz_dq: np.ndarray
    dz_dload: np.ndarray
    rows: tuple[Limit, ...]
    facets: sparse.csr_array
    """All rows but the export's × nodes. A thermal row is exactly `Re(facets @ volts) -
    RATING_SCALE`; for unbalance, `facets @ volts` is first divided by the bus's V1."""
    export_scale: float
    """The export row per kW."""
    exempt: tuple[Limit, ...] = ()
    """Limits that the loads come near and the units cannot move, which were given no rows."""

    def dz_drating(self, z: ArrayLike = 0.0) -> np.ndarray:
        """The derivative of each row by its own rating, where the row's value is `z`."""
        circle = np.array([row.kind != "export" for row in self.rows], dtype=bool)
        rating = np.where(circle, [row.rating for row in self.rows], 1.0)
        return np.where(circle, -(np.asarray(z) + RATING_SCALE) / rating, -self.export_scale)

    def phasors(self, network: Network) -> tuple[np.ndarray, np.ndarray]:
        """Each row but the export's, as `Re(weight × phasor) - RATING_SCALE`.

        Returns:
            The index of its phasor, among the conductors' loadings and then the buses' V2/V1; and
            its weight.
        """
        feeder, sequences = network.feeder, network.sequences
        names = [(c.element, c.phase) for c in feeder.conductors]
        index = {name: k for k, name in enumerate(names + [(bus, "") for bus in sequences.buses])}
        phasor = np.array([index[r.element, r.phase] for r in self.rows if r.kind != "export"], int)
        own = sparse.vstack([feeder.loading, sequences.negative], format="csr")[phasor]
        return phasor, self.facets.multiply(own.conj()).sum(axis=1) / abs(own).power(2).sum(axis=1)

    def change(self, network: Network, causes: NetworkSensitivities) -> np.ndarray:
        """Rows × causes: how each row changes with, say, a tap or a kW at a site."""
        phasor, weight = self.phasors(network)
        rows = (weight[:, None] * np.vstack([causes.loading, causes.unbalance])[phasor]).real
        return np.vstack([rows, self.export_scale * causes.export_kw])[: len(self.rows)]


class _Rows(NamedTuple):
    """Rows that are `value + Re(tangent @ dvolts)`."""

    value: np.ndarray
    tangent: sparse.csr_array
    facets: sparse.csr_array
    limits: list[Limit]
    exempt: list[Limit]


def limit_rows(
    linear: LinearModel,
    ranges: Ranges,
    *,
    thermal: bool = True,
    export_kw: float | None = None,
    unbalance: float | None = None,
    lean: bool = False,
    slack: float | None = None,
) -> LimitRows:
    """The thermal, unbalance and export rows that can bind.

    Args:
        linear: The linear model, usually `without_losses`.
        ranges: What the units and loads might do.
        thermal: Whether to hold the rating of each of the feeder's conductors.
        export_kw: The most real power that may flow back into the source.
        unbalance: The most V2/V1 at each monitored three-phase bus, such as 0.02.
        lean: Also drop the sides of a polygon that the current never faces, and let a transformer's
            windings share one polygon. That relies on the voltage limits being held too.
        slack: If given, limits that the units cannot move get no rows, unless the loads take
            them further past the limit than this. It is in the scale of the rows, and may be
            infinite.

    Returns:
        The rows.

    Raises:
        InputError: The export or unbalance limit is out of range.
    """
    feeder, none = linear.network.feeder, sparse.csr_array((0, len(linear.volts)), dtype=complex)
    parts, scale = [_Rows(np.empty(0), none, none, [], [])], 0.0
    if thermal:
        parts.append(_thermal(linear, ranges, lean, slack))
    if unbalance is not None:
        parts.append(_unbalance(linear, ranges, unbalance, lean, slack))
    if export_kw is not None:
        if not 0 <= export_kw < math.inf:
            raise InputError(f"The export limit is {export_kw}. Give it in kW, zero or more.")
        size = feeder.load_nominal.sum() or np.sum(ranges.g_max) or 1.0
        scale = RATING_SCALE / max(export_kw, EXPORT_SCALE_SHARE * float(size))
        export, tangent = export_tangent(feeder, linear.volts)
        limit = Limit("export", f"export at {feeder.source_bus}", "", export_kw, "kW")
        parts.append(
            _Rows(scale * np.array([export - export_kw]), scale * tangent, none, [limit], [])
        )

    values, tangents, facets, limits, exempt = zip(*parts, strict=True)
    slopes = real_product(sparse.vstack(tangents, format="csr"), linear.dvolts)
    dz_dp, dz_dq, dz_dload = split_inputs(slopes, len(linear.network.units))
    return LimitRows(
        np.concatenate(values) - slopes @ linear.point,
        dz_dp,
        dz_dq,
        dz_dload,
        tuple(limit for part in limits for limit in part),
        sparse.vstack(facets, format="csr"),
        scale,
        tuple(limit for part in exempt for limit in part),
    )


def _thermal(linear: LinearModel, ranges: Ranges, lean: bool, slack: float | None) -> _Rows:
    loading, conductors = linear.network.feeder.loading, linear.network.feeder.conductors
    nodes = np.array([conductor.node for conductor in conductors], dtype=int)
    phasors = LimitedPhasors(linear, ranges, loading @ linear.volts, loading, nodes)
    limits = [
        Limit("thermal", c.element, c.phase, c.rating, c.unit, c.default_rating) for c in conductors
    ]
    return _polygon_rows(phasors, loading, limits, lean, slack)


def _unbalance(
    linear: LinearModel, ranges: Ranges, most: float, lean: bool, slack: float | None
) -> _Rows:
    if not 0 < most <= LARGEST_UNBALANCE:
        raise InputError(
            f"The unbalance limit is {most}. Give it as a share, such as 0.02 for 2 %, and at "
            f"most {LARGEST_UNBALANCE}."
        )
    sequences, (ratio, tangent) = (
        linear.network.sequences,
        unbalance_tangent(linear.network, linear.volts),
    )
    phasors = LimitedPhasors(linear, ranges, ratio / most, sparse.csr_array(tangent / most))
    near = np.flatnonzero(phasors.threatened)
    slopes = phasors.tangent[near] @ linear.dvolts
    offset = phasors.value[near] - slopes @ linear.point
    phasors.threatened[near] = outermost(offset, slopes, ranges, SAME_LOADING)
    limits = [Limit("unbalance", bus, "", 100 * most, "%") for bus in sequences.buses]
    return _polygon_rows(phasors, sequences.negative / most, limits, lean, slack)


def _polygon_rows(
    phasors: LimitedPhasors,
    exact: sparse.csr_array,
    limits: Sequence[Limit],
    lean: bool,
    slack: float | None,
) -> _Rows:
    """The sides that can bind. `exact` maps the node voltages to the phasors' numerators."""
    linear, margin = phasors.linear, RATING_SCALE * LOADING_MARGIN
    exempt = np.zeros(len(limits), bool)
    if slack is not None:
        excess = RATING_SCALE * (phasors.by_loads / APOTHEM - 1)
        exempt = immovable(RATING_SCALE * phasors.by_units, excess, margin, slack)
    sides = list(phasors.sides(np.flatnonzero(phasors.threatened & ~exempt), lean))
    index = np.array([side.phasor for side in sides], int)
    weights = sparse.diags_array(RATING_SCALE * np.array([side.weight for side in sides], complex))
    value = (weights @ phasors.value[index]).real - RATING_SCALE
    tangent = sparse.csr_array(weights @ phasors.tangent[index])
    slopes = real_product(tangent, linear.dvolts)
    offset, tolerance = value - slopes @ linear.point, RATING_SCALE * SAME_LOADING
    kept = np.flatnonzero(needed_rows(offset, slopes, phasors.ranges, margin, tolerance))

    rows = []
    for phasor, _, alike in (sides[k] for k in kept):
        others = dict.fromkeys(limits[k].element for k in alike)
        merged = tuple(element for element in others if element != limits[phasor].element)
        rows.append(replace(limits[phasor], merged=merged))
    facets = sparse.csr_array(weights @ exact[index])[kept]
    return _Rows(value[kept], tangent[kept], facets, rows, list(compress(limits, exempt)))
