"""Dropping the rows that cannot bind, or that another row always exceeds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxwdar.grid.linear import LinearModel

# The paper's inverter polygon reaches this far outside the circle of the unit's capacity.
POLYGON_REACH = 1.02
# In squared p.u. Rows this close to a limit are kept, since the AC correction may move them.
VOLTAGE_MARGIN = 0.02
# In squared p.u.: a tenth of what the audit allows.
SAME_VOLTAGE = 2e-5
# A node is stiff if all units at their ceilings move it by less than this, in squared p.u., and by
# less than this share of what they do to the weakest.
STIFF_VOLTAGE, STIFF_SHARE = 1e-3, 0.01
PROBES = 48
PROBE_SEED = 0
# Only the rows nearest to a row are tried as its dominators, to keep the screen quick.
DOMINATORS_TRIED = 16
ROWS_PER_BLOCK = 512


@dataclass(frozen=True, eq=False)
class Ranges:
    """Everything that the units and loads might do. Inputs are ordered p, q, load."""

    g_max: np.ndarray
    eta_max: float
    load_min: np.ndarray
    load_max: np.ndarray

    @cached_property
    def _kva(self) -> np.ndarray:
        return POLYGON_REACH * np.asarray(self.g_max, dtype=float)

    @cached_property
    def _kw(self) -> np.ndarray:
        return min(self.eta_max / POLYGON_REACH, 1) * self._kva

    @cached_property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """The centre and half-width of a box around the inputs."""
        low = np.concatenate([0 * self._kw, -self._kva, self.load_min])
        high = np.concatenate([self._kw, self._kva, self.load_max])
        return (high + low) / 2, (high - low) / 2

    @cached_property
    def probes(self) -> np.ndarray:
        """Inputs × PROBES: feasible points, for ruling things out cheaply."""
        random = np.random.default_rng(PROBE_SEED)
        centre, half = self.box
        points = centre[:, None] + half[:, None] * random.choice([-1, 1], (len(half), PROBES))
        n = len(self._kva)
        # Each probe switches on a different share of the units, from few to nearly all.
        points[:n] = self._kw[:, None] * (random.random((n, PROBES)) < np.linspace(0, 1, PROBES))
        room = np.sqrt(np.maximum(self._kva[:, None] ** 2 - points[:n] ** 2, 0))
        points[n : 2 * n] = room * np.sign(points[n : 2 * n]) * random.integers(0, 2, PROBES)
        return points

    def highest(self, slopes: np.ndarray) -> np.ndarray:
        """The exact maximum of `slopes @ inputs`, row by row."""
        n = len(self._kva)
        centre, half = (part[2 * n :] for part in self.box)
        highest = np.empty(len(slopes))
        for start in range(0, len(slopes), ROWS_PER_BLOCK):
            rows = slice(start, start + ROWS_PER_BLOCK)
            a, b, c = np.split(slopes[rows], [n, 2 * n], axis=1)
            length = np.maximum(np.hypot(a, b), np.finfo(float).tiny)
            p = np.clip(self._kva * (a / length), 0, self._kw)
            q = np.sqrt(np.maximum(self._kva**2 - p**2, 0))
            highest[rows] = (a * p + abs(b) * q).sum(axis=1) + c @ centre + abs(c) @ half
        return highest


def needed_rows(
    offset: np.ndarray, slopes: np.ndarray, ranges: Ranges, margin: float, tolerance: float
) -> np.ndarray:
    """Which rows come within `margin` of zero, and somewhere top each other row by `tolerance`."""
    peak = offset + ranges.highest(slopes)
    probed = offset[:, None] + slopes @ ranges.probes
    kept = np.empty(len(offset), dtype=int)
    kept_probed = np.empty_like(probed)
    count = 0
    # A row can only be dominated by one that peaks at least as high.
    for row in np.argsort(-peak, kind="stable"):
        if peak[row] < -margin:
            break
        gaps = kept_probed[:count] - probed[row]
        above = np.flatnonzero(gaps.min(axis=1) >= -tolerance)
        rivals = kept[above[np.argsort(gaps[above].sum(axis=1))[:DOMINATORS_TRIED]]]
        excess = offset[row] - offset[rivals] + ranges.highest(slopes[row] - slopes[rivals])
        if not (excess <= tolerance).any():
            kept[count], kept_probed[count] = row, probed[row]
            count += 1
    return np.isin(np.arange(len(offset)), kept[:count])


def screen_voltages(
    linear: LinearModel,
    ranges: Ranges,
    v_min: float,
    v_max: float,
    exempt: np.ndarray | None = None,
) -> np.ndarray:
    """Which watched voltages the problem needs, for these limits or wider ones. Never none."""
    every = np.arange(len(linear.u0))
    limited = every if exempt is None else every[~exempt]
    u0 = linear.u0[limited]
    slopes = np.hstack([linear.du_dp, linear.du_dq, linear.du_dload])[limited]
    needed = needed_rows(u0 - v_max**2, slopes, ranges, VOLTAGE_MARGIN, SAME_VOLTAGE)
    needed |= needed_rows(v_min**2 - u0, -slopes, ranges, VOLTAGE_MARGIN, SAME_VOLTAGE)
    if not needed.any():
        needed[np.argmax(u0 + ranges.highest(slopes))] = True
    return np.isin(every, limited[needed])


def held_by_source(
    linear: LinearModel, ranges: Ranges, v_min: float, v_max: float, slack: float
) -> np.ndarray:
    """The voltages that the units cannot move, and that the loads bring near a limit.

    Those that the loads take more than `slack` past it, in squared p.u., are not among them. All
    rows share one maximum, so one that always rests at its limit would take the whole allowed risk
    from the others.
    """
    moved = np.hypot(linear.du_dp, linear.du_dq) @ ranges.g_max
    centre, half = (part[2 * len(ranges.g_max) :] for part in ranges.box)
    level, swing = linear.u0 + linear.du_dload @ centre, abs(linear.du_dload) @ half
    excess = np.maximum(level - v_max**2, v_min**2 - level) + swing
    stiff = moved < min(STIFF_VOLTAGE, STIFF_SHARE * moved.max())
    return stiff & (excess > -VOLTAGE_MARGIN) & (excess <= slack)
