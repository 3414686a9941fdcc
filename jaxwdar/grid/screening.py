"""Dropping the rows that cannot bind, or that other rows always exceed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxwdar.grid.linear import LinearModel, slices

# The paper's inverter polygon reaches this far outside the circle of the unit's capacity.
POLYGON_REACH = 1.02
# In squared p.u. Rows this close to a limit are kept, since the AC correction may move them.
VOLTAGE_MARGIN = 0.02
# In squared p.u.: a tenth of what the audit allows.
SAME_VOLTAGE = 2e-5
# For a voltage between two others: what the audit allows, and a fifth of the AC correction's error.
BETWEEN_VOLTAGE = 2e-4
# A row is stiff if all units at their ceilings move it by less than this, in squared p.u., and by
# less than this share of what they do to the row that they move most.
STIFF_VOLTAGE, STIFF_SHARE = 1e-3, 0.01
PROBES = 48
PROBE_SEED = 0
# Only the rows nearest to a row are tried as its dominators, to keep the screen quick.
DOMINATORS_TRIED = 16
NEIGHBOURS_TRIED = 3
FIRST_PROBES = 8  # these few rule out most rivals
ROWS_PER_BLOCK = 32


@dataclass(frozen=True, eq=False)
class Ranges:
    """Everything that the units and loads might do. Inputs are ordered p, q, load.

    Args:
        g_max: Each unit's largest size, in kW.
        eta_max: The brightest sun, as output per installed kW.
        load_min: Each load's least power, in kW.
        load_max: And its greatest.
    """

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
    def inner_box(self) -> tuple[np.ndarray, np.ndarray]:
        """The centre and half-width of a box that lies within the ranges."""
        kvar = self._kva / np.sqrt(2)
        kw, (centre, half) = np.minimum(self._kw, kvar), self.box
        loads = slice(2 * len(kw), None)
        return np.r_[kw / 2, 0 * kvar, centre[loads]], np.r_[kw / 2, kvar, half[loads]]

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
        for rows in slices(len(slopes), ROWS_PER_BLOCK):
            a, b, c = slopes[rows, :n], slopes[rows, n : 2 * n], slopes[rows, 2 * n :]
            length = np.sqrt(a * a + b * b + np.finfo(float).tiny)
            p = np.minimum(self._kva * (np.maximum(a, 0) / length), self._kw)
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
    kept_probed = np.empty(probed.shape[::-1])
    centre, half = ranges.inner_box
    at_centre, count = offset + slopes @ centre, 0
    # A row can only be dominated by one that peaks at least as high.
    for row in np.argsort(-peak, kind="stable"):
        if peak[row] < -margin:
            break
        floor = probed[row] - tolerance
        first = (kept_probed[:FIRST_PROBES, :count] >= floor[:FIRST_PROBES, None]).all(axis=0)
        rivals = kept[:count][first]
        gaps = probed[rivals] - floor
        above = gaps.min(axis=1) >= 0
        rivals = rivals[above][np.argsort(gaps[above].sum(axis=1))[:DOMINATORS_TRIED]]
        # The inner box is far cheaper to search, and settles nearly every rival that fails.
        rise = slopes[row] - slopes[rivals]
        close = at_centre[row] - at_centre[rivals] + abs(rise) @ half <= tolerance
        excess = offset[row] - offset[rivals[close]] + ranges.highest(rise[close])
        if not (excess <= tolerance).any():
            kept[count], kept_probed[:, count] = row, probed[row]
            count += 1
    return np.isin(np.arange(len(offset)), kept[:count])


def outermost(
    offset: np.ndarray, slopes: np.ndarray, ranges: Ranges, tolerance: float
) -> np.ndarray:
    """Which quantities are not a weighted mean of two others, to within `tolerance`.

    The quantities are real or complex, and each is limited to a size of 1. Along a line with
    nothing connected to it, each voltage is a mean of its neighbours', and keeps the limit if they
    do. The tolerance need hold only while they do. Of two like quantities, the higher is kept.
    """
    if len(offset) <= NEIGHBOURS_TRIED:
        return np.ones(len(offset), bool)
    centre, half = ranges.box
    at_centre = offset + slopes @ centre
    probed = (offset[:, None] + slopes @ ranges.probes).view(float)
    probed = probed - probed.mean(axis=0)
    size, kept = (probed**2).sum(axis=1), np.ones(len(offset), bool)
    # The error already made in dropping others in favour of each one.
    owed = np.zeros(len(offset))

    def error_between(row: int, pair: np.ndarray) -> float:
        own, others = slopes[row] * half, slopes[pair] * half
        weights = np.linalg.lstsq((others.conj() @ others.T).real, (others.conj() @ own).real)[0]
        mean = np.clip((1 + weights - weights[::-1]) / 2, 0, 1)
        shift = abs(at_centre[row] - weights @ at_centre[pair])
        return shift + abs(weights - mean).sum() + abs(own - weights @ others).sum()

    for row in np.argsort(offset.real, kind="stable"):
        kept[row] = False
        distance = np.where(kept, size + size[row] - 2 * (probed @ probed[row]), np.inf)
        length = np.sqrt(np.maximum(distance, np.finfo(float).eps))
        for first in np.argpartition(distance, NEIGHBOURS_TRIED)[:NEIGHBOURS_TRIED]:
            # The best second is the one that lies most nearly straight opposite the first.
            towards = probed[first] - probed[row]
            pair = np.array([first, np.argmin((probed @ towards - probed[row] @ towards) / length)])
            error = owed[row] + error_between(row, pair) if kept[pair].all() else np.inf
            if error <= tolerance:
                owed[pair] = np.maximum(owed[pair], error)
                break
        else:
            kept[row] = True
    return kept


def immovable(moved: np.ndarray, excess: np.ndarray, margin: float, slack: float) -> np.ndarray:
    """The rows that the units can hardly move, and that the loads bring near their limit.

    All rows share one maximum, so one that always rests at its limit would take the whole allowed
    risk from the others.

    Args:
        moved: How far all the units together can move each row.
        excess: The highest that the loads alone can take it.
        margin: How near its limit it must come.
        slack: A row that the loads take further past its limit is not among them.
    """
    stiff = moved < min(STIFF_VOLTAGE, STIFF_SHARE * moved.max(initial=0))
    return stiff & (excess > -margin) & (excess <= slack)


def screen_voltages(
    linear: LinearModel,
    ranges: Ranges,
    v_min: float,
    v_max: float,
    exempt: np.ndarray | None = None,
    lean: bool = False,
) -> np.ndarray:
    """Which monitored voltages the problem needs, for these limits or wider ones.

    Args:
        linear: The model of every monitored voltage.
        ranges: What the units and loads might do.
        v_min: The lower limit, in p.u.
        v_max: The upper limit.
        exempt: A flag for each voltage that is to be left out in any case.
        lean: Also drop each voltage that lies between two others, to within 1e-4 p.u.

    Returns:
        A flag for each voltage. At least one is set.
    """
    every = np.arange(len(linear.u0))
    limited = every if exempt is None else every[~exempt]
    u0 = linear.u0[limited]
    slopes = np.hstack([part[limited] for part in (linear.du_dp, linear.du_dq, linear.du_dload)])
    needed = needed_rows(u0 - v_max**2, slopes, ranges, VOLTAGE_MARGIN, SAME_VOLTAGE)
    needed |= needed_rows(v_min**2 - u0, -slopes, ranges, VOLTAGE_MARGIN, SAME_VOLTAGE)
    if not needed.any():
        needed[np.argmax(u0 + ranges.highest(slopes))] = True
    if lean:
        middle, half = (v_max**2 + v_min**2) / 2, (v_max**2 - v_min**2) / 2
        scaled = (u0[needed] - middle) / half, slopes[needed] / half
        needed[needed] = outermost(*scaled, ranges, BETWEEN_VOLTAGE / half)
    return np.isin(every, limited[needed])


def held_by_source(
    linear: LinearModel, ranges: Ranges, v_min: float, v_max: float, slack: float
) -> np.ndarray:
    """The voltages that the units cannot move, and that the loads bring near a limit.

    Args:
        linear: The model of every monitored voltage.
        ranges: What the units and loads might do.
        v_min: The lower limit, in p.u.
        v_max: The upper limit.
        slack: Voltages that the loads take further past a limit, in squared p.u., are not flagged.

    Returns:
        A flag for each voltage.
    """
    moved = np.hypot(linear.du_dp, linear.du_dq) @ ranges.g_max
    centre, half = (part[2 * len(ranges.g_max) :] for part in ranges.box)
    level, swing = linear.u0 + linear.du_dload @ centre, abs(linear.du_dload) @ half
    excess = np.maximum(level - v_max**2, v_min**2 - level) + swing
    return immovable(moved, excess, VOLTAGE_MARGIN, slack)
