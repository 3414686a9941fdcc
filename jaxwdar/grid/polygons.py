"""Phasors that must stay within a circle, as the sides of polygons that can bind.

A conductor's current over its rating is such a phasor, and so is V2/V1 over its limit.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxwdar.grid.linear import LinearModel, slices
from jaxwdar.grid.screening import DOMINATORS_TRIED, ROWS_PER_BLOCK, Ranges

# The fewest sides, in fours, for which the inscribed polygon is within 2 % of its circle.
FACETS = 16
APOTHEM = math.cos(math.pi / FACETS)
# As shares of the rating: how near it a row must come to be kept, and what counts as no difference.
LOADING_MARGIN = 0.1
SAME_LOADING = 2e-3
# Currents are compared in full only if their probes are at least this parallel.
PARALLEL = 0.999
# A segment loaded to within this share of the worst in its chain is named with it.
LIKE_SEGMENT = 0.98
# While voltages keep their limits, no voltage phasor strays further than this share of itself.
VOLTAGE_SWING = 0.3

_VERTICES = np.exp(1j * math.tau * np.arange(FACETS + 1) / FACETS)
_NORMALS = _VERTICES[:-1] * np.exp(1j * math.pi / FACETS)


class Side(NamedTuple):
    """The limit `Re(weight × phasor) ≤ 1`."""

    phasor: int
    weight: complex
    alike: list[int]
    """The phasors that are about as large in series with it, itself included."""


class _Follower(NamedTuple):
    """A phasor that is about `ratio × leader + shift`."""

    phasor: int
    ratio: complex
    shift: complex
    can_lead: bool


class LimitedPhasors:
    """Complex affine functions of the inputs, `value + tangent @ dvolts`, each limited to size 1.

    Args:
        linear: The model whose `dvolts` they follow.
        ranges: What the units and loads might do.
        value: Each phasor at the model's own point.
        tangent: Phasors × nodes.
        nodes: For currents, the node of each. Its voltage sets the direction of the first vertex,
            which puts vertices at unity power factor.
    """

    def __init__(
        self,
        linear: LinearModel,
        ranges: Ranges,
        value: np.ndarray,
        tangent: sparse.csr_array,
        nodes: np.ndarray | None = None,
    ) -> None:
        self.linear, self.ranges, self.value, self.tangent = linear, ranges, value, tangent
        self._nodes = nodes
        centre, half = ranges.box
        self._at_centre = value + tangent @ (linear.dvolts @ (centre - linear.point))
        count, swing = 2 * len(ranges.g_max), np.empty((len(value), 2))
        widths = half[:, None] * ((np.arange(len(half)) < count)[:, None] == [True, False])
        for block in slices(len(value), 8 * ROWS_PER_BLOCK):
            swing[block] = abs(tangent[block] @ linear.dvolts) @ widths
        self.by_units = swing[:, 0]
        """How far the units can move each phasor from the middle of its range."""
        without_pv = self._at_centre - tangent @ (linear.dvolts[:, :count] @ centre[:count])
        self.by_loads = abs(without_pv) + swing[:, 1]
        """The largest that the loads alone can make it."""
        self.threatened = abs(self._at_centre) + swing.sum(axis=1) >= (1 - LOADING_MARGIN) * APOTHEM
        """Whether it can come near its polygon."""

    def slopes(self, phasor: int) -> np.ndarray:
        """One phasor's derivative by the inputs."""
        own = slice(*self.tangent.indptr[phasor : phasor + 2])
        return self.tangent.data[own] @ self.linear.dvolts[self.tangent.indices[own]]

    def sides(self, among: np.ndarray, lean: bool) -> Iterator[Side]:
        """The sides that keep all of `among` within their circles. See `limit_rows` for `lean`."""
        for leader, followers in self._chains(among, lean).items():
            normals = _NORMALS * self._first_vertex(leader)
            members = [_Follower(leader, 1, 0, True), *followers]
            alike = [m.phasor for m in members if abs(m.ratio) >= LIKE_SEGMENT]
            rivals = [m for m in members if m.can_lead]
            ratio, shift = np.array([m[1:3] for m in rivals], complex).T
            # Each rival's sides are turned to lie along the leader's. The innermost one is kept.
            weights = (normals[:, None] * ratio / abs(ratio)).conj() / APOTHEM
            innermost = ((1 - (weights * shift).real) / abs(ratio)).argmin(axis=1)
            for side in np.flatnonzero(self._faced(leader)) if lean else range(FACETS):
                yield Side(rivals[innermost[side]].phasor, weights[side, innermost[side]], alike)

    def _first_vertex(self, phasor: int) -> complex:
        if self._nodes is None:
            return 1
        return np.exp(1j * np.angle(self.linear.volts[self._nodes[phasor]]))

    def _faced(self, phasor: int) -> np.ndarray:
        """The sides that can be the nearest one while the phasor is near or beyond its polygon.

        Units cannot draw real power, so against their output only the loads move a current.
        """
        slopes, (centre, _) = self.slopes(phasor), self.ranges.box
        output = slopes[: len(self.ranges.g_max)] @ self.ranges.g_max
        against = -np.exp(-1j * np.angle(output))
        furthest = (against * (self._at_centre[phasor] - slopes @ centre)).real
        furthest += self.ranges.highest((against * slopes).real[None])[0]
        vertices = (1 - LOADING_MARGIN) * (against * self._first_vertex(phasor) * _VERTICES).real
        return np.minimum(vertices[:-1], vertices[1:]) <= max(furthest, 0)

    @cached_property
    def _probed(self) -> np.ndarray:
        moves = self.linear.dvolts @ (self.ranges.probes - self.linear.point[:, None])
        return self.value[:, None] + self.tangent @ moves

    def _chains(self, among: np.ndarray, lean: bool) -> dict[int, list[_Follower]]:
        """The largest phasor of each set in series, with the others."""
        probed, size = self._probed, np.linalg.norm(self._probed, axis=1)
        chains: dict[int, list[_Follower]] = {}
        leaders, directions = np.empty(len(among), int), np.empty_like(probed[among])
        for k in among[np.argsort(-size[among], kind="stable")].tolist():
            along = directions[: len(chains)] @ probed[k]
            near = np.flatnonzero(abs(along) >= PARALLEL * size[k])
            ratios = along[near] / size[leaders[near]]
            rest = abs(probed[k] - ratios[:, None] * probed[leaders[near]]).max(axis=1)
            tried = np.argsort(rest, kind="stable")[:DOMINATORS_TRIED]
            for leader, ratio in zip(leaders[near[tried]].tolist(), ratios[tried], strict=True):
                if follower := self._following(k, leader, ratio, lean):
                    chains[leader].append(follower)
                    break
            else:
                leaders[len(chains)], directions[len(chains)] = k, probed[k].conj() / size[k]
                chains[k] = []
        return chains

    def _following(self, k: int, leader: int, ratio: complex, lean: bool) -> _Follower | None:
        """How phasor `k` follows `leader`, if closely enough to need no polygon of its own."""
        half, own, leading = self.ranges.box[1], self.slopes(k), self.slopes(leader)
        shift = self._at_centre[k] - ratio * self._at_centre[leader]
        # While the leader is within its rating, this bounds the size of k.
        if abs(ratio) + abs(shift) + abs(own - ratio * leading) @ half <= 1 + SAME_LOADING:
            return _Follower(k, ratio, shift, False)
        if not lean or self._nodes is None:
            return None
        # A transformer's windings differ by its magnetising current, which follows the voltage.
        # The ranges alone would let that voltage swing absurdly far.
        node = self._nodes[k]
        causes = np.stack([leading, self.linear.dvolts[node]], axis=1)
        ratio, shunt = np.linalg.lstsq(causes * half[:, None], own * half)[0]
        error = abs(own - causes @ [ratio, shunt]) @ half
        error += VOLTAGE_SWING * abs(shunt * self.linear.volts[node])
        shift = self.value[k] - ratio * self.value[leader]
        if abs(ratio) + abs(shift) + error <= 1 + SAME_LOADING:
            return _Follower(k, ratio, shift, False)
        close = error <= SAME_LOADING and abs(shift) <= 1 - LIKE_SEGMENT
        return _Follower(k, ratio, shift, True) if close else None
