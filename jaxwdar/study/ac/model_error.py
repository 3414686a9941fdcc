"""The linear model's error against the AC power flow, and the offsets that take it out."""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxwdar.model.box import Box, as_planned
from jaxwdar.model.limits import by_the_sun, limit_rows
from jaxwdar.model.params import Params
from jaxwdar.model.policy import Policy, output_at
from jaxwdar.model.problem import Problem
from jaxwdar.solver.binding import active_cuts, operating_points
from jaxwdar.solver.solution import Solution
from jaxwdar.study.case import BLOCK_ELEMENTS, Case
from jaxwdar.study.limits.existing import worst_as_controlled
from jaxwdar.study.limits.rows import modelled_rows

# In the fit of an hour, the points that bind count most, and so does the hour's brightest sun,
# where a row that does not bind yet is likeliest to.
BINDING_WEIGHT = 10.0
FLAT_SUN = 1e-8  # a variance of the sun below which no slope is fitted
NARROW_SUN = 0.02  # in a box whose half-width is under this share of its top, no bend is
SPAN = 3  # spanning points in an hour
# Where the flow has no solution, the error is measured at these shares of the units' output.
RETREATS = (0.7, 0.5, 0.25)
AMPLE_ROOM = (
    0.02  # squared p.u.; in an hour with this much on every row, the loads' error is let be
)
POINTS_SAMPLED = 4096
STEP = 0.01  # of the output, for a central difference


class Points(NamedTuple):
    """B outcomes inside the box. One that binds has its row; any other has −1."""

    hour: np.ndarray
    row: np.ndarray
    eta: np.ndarray
    load: np.ndarray  # B × L

    def joined(self, other: "Points | None" = None, *more: "Points") -> "Points":
        """These, and then the others."""
        parts = (self,) if other is None else (self, other, *more)
        return Points(*map(np.concatenate, zip(*parts, strict=True)))

    def within(self, hours: np.ndarray) -> "Points":
        """Those in some rising hours, which are then counted from the first."""
        inside = np.isin(self.hour, hours)
        hour, *rest = (part[inside] for part in self)
        return Points(np.searchsorted(hours, hour), *rest)

    def apart_from(self, other: "Points", rows: int) -> "Points":
        """Those whose row, in their hour, is not one of `other`'s."""
        kept = ~np.isin(self.hour * rows + self.row, other.hour * rows + other.row)
        return Points(*(part[kept] for part in self))


class Measured(NamedTuple):
    """Every row (B × K) at some points: its value with no offset, and what AC adds to that."""

    linear: np.ndarray
    error: np.ndarray
    converged: np.ndarray  # B


class Baseline(NamedTuple):
    """The linear rows in 32 bits; and under "no-worse", how they stand without PV."""

    constant: np.ndarray  # K
    slopes: np.ndarray  # (p, q and loads) × K
    worst: np.ndarray | None = None  # T × K

    def within(self, hours: np.ndarray) -> "Baseline":
        """The same in some of the hours."""
        return self if self.worst is None else self._replace(worst=self.worst[hours])


def spanning_points(problem: Problem, params: Params) -> Points:
    """Every hour at its least, middle and most sun, with the mean load."""
    sun = Box.around(as_planned(problem.replace(row_offset=None), params).eta)
    eta = np.concatenate([sun.low, sun.centre, sun.high])
    hour = np.arange(len(eta)) % problem.n_hours
    return Points(hour, np.full(len(eta), -1), eta, problem.load.mean(axis=0)[hour])


def baseline(case: Case, params: Params) -> Baseline:
    """What `measure` needs of a case, whatever the policy."""
    rows = limit_rows(case.problem, params)
    slopes = np.concatenate([rows.p, rows.q, rows.load], axis=1, dtype=np.float32).T
    found = Baseline(np.asarray(rows.constant, np.float32), slopes)
    if case.allowance is None:
        return found
    worst = worst_as_controlled(case, params, above=-AMPLE_ROOM)
    if worst.max() > -AMPLE_ROOM:
        worst = worst_as_controlled(case, params, above=-np.inf)
    return found._replace(worst=worst)


def measure(
    case: Case, params: Params, policy: Policy, points: Points, known: Baseline | None = None
) -> Measured:
    """Run the AC flow at the points, with the units following `policy`."""
    constant, slopes, worst = known or baseline(case, params)
    p, q = output_at(case.problem, policy, points.hour, points.eta, points.load)

    def compared(share: float, which: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
        inputs = (share * p[which], share * q[which], points.load[which])
        used = slice(None if share else 2 * p.shape[1], None)
        linear = np.hstack(inputs, dtype=np.float32)[:, used] @ slopes[used] + constant
        true = modelled_rows(case, params, *inputs)
        return linear, np.subtract(true, linear, dtype=np.float32)

    linear, error = compared(1.0, slice(None))
    converged = np.isfinite(error.sum(axis=1))
    lost = np.flatnonzero(~converged)
    for share in RETREATS:
        if len(lost):
            # The error of a tangent grows with the square of the distance.
            error[lost] = compared(share, lost)[1] / share**2
            lost = lost[np.isnan(error[lost].sum(axis=1))]
    error[lost] = 0
    offsets = case.control_offsets if case.site is not None and case.site.acting else None
    by_controls = 0 if offsets is None else offsets.with_pv - offsets.no_pv
    if case.allowance is not None and worst is not None:
        # Under "no-worse" the error that is there without PV must not break a limit by itself.
        near = np.flatnonzero(worst.max(axis=1)[points.hour] > -AMPLE_ROOM)
        room = np.maximum(case.allowance - worst - by_controls, 0)[points.hour[near]]
        error[near] -= np.fmax(compared(0.0, near)[1] - room, 0)
        error -= case.allowance[points.hour]
    if offsets is not None:
        error += offsets.with_pv[points.hour]
    return Measured(linear, error, converged)


def rise_with_output(case: Case, params: Params, solution: Solution) -> np.ndarray:
    """2 × K: how each thermal or export row rises with all real output, linearly and in AC.

    Both are sums over a sample of the row's cuts, weighted by shadow price. They are zero without
    the AC correction.
    """
    problem, rises = case.problem, np.zeros((2, case.problem.n_rows))
    active = active_cuts(problem, solution)
    further = np.flatnonzero(active.row >= 2 * problem.n_voltages)
    if case.site is None or not case.study.ac_correction or not len(further):
        return rises
    assert problem.dz_dp is not None
    some = further[:: math.ceil(len(further) / POINTS_SAMPLED)]
    blocks = math.ceil(len(some) * problem.n_rows / BLOCK_ELEMENTS)
    for block in np.array_split(some, blocks):
        at = operating_points(problem, params, solution, active.take(block))
        own = (np.arange(len(block)), at.row - 2 * problem.n_voltages)
        low, high = (
            case.site.flow((1 + step) * at.p, at.q, at.load, loading=False).rows[own]
            for step in (-STEP, STEP)
        )
        both = np.stack([(problem.dz_dp[own[1]] * at.p).sum(axis=1), (high - low) / (2 * STEP)])
        np.add.at(rises.T, at.row, np.where(np.isfinite(both[1]), both * at.price, 0).T)
    return rises


def offsets_at(problem: Problem, points: Points, own_row: bool = False) -> np.ndarray:
    """What the problem's offsets add at the points: to every row (B × K), or to each one's own."""
    assert problem.row_offset is not None and problem.row_sun is not None
    at, eta = (points[:2], points.eta) if own_row else (points.hour, points.eta[:, None])
    line, bend = jax.tree.map(lambda a: a[at], (problem.row_sun, problem.row_bend))
    return problem.row_offset[at] + by_the_sun(line, bend, eta)[0]


def corrected(
    problem: Problem, points: Points, error: np.ndarray, firm: np.ndarray | None = None
) -> Problem:
    """The problem with each row's error fitted, hour by hour, as a curve in the sun.

    It is a parabola if the problem has a `row_bend`, and a line if not. The `spanning_points` come
    last. `firm` indexes the points where the curve should be near the error; at any other that
    has a row, it need only be no lower.
    """
    from scipy import sparse

    hour, count = points.hour, problem.n_hours
    own = np.flatnonzero(points.row >= 0)
    firm = own if firm is None else firm
    bend = np.zeros((count, problem.n_rows))
    if problem.row_bend is not None:
        bend = _bend(points.eta[-SPAN * count :], error[-SPAN * count :])
    brightest = points.eta >= problem.eta.max(axis=0)[hour]
    weight = np.where((points.row >= 0) | brightest, BINDING_WEIGHT, 1.0)
    weight /= np.bincount(hour, weight, count)[hour]
    mean_sun = np.bincount(hour, weight * points.eta, count)
    spread = points.eta - mean_sun[hour]
    variance = np.bincount(hour, weight * spread**2, count)

    def summed(factor: np.ndarray) -> np.ndarray:
        """Each hour's weighted sum of the error that the bend leaves."""
        by_hour = sparse.csr_array((factor, (hour, np.arange(len(hour)))), (count, len(hour)))
        return by_hour.astype(error.dtype) @ error - (by_hour @ points.eta**2)[:, None] * bend

    slope = summed(weight * spread) / (variance + FLAT_SUN)[:, None]
    shift = summed(weight) - slope * mean_sun[:, None]

    # Where a row binds, centre it between its own points: the largest mismatch is what counts.
    def extreme(ufunc: np.ufunc, which: np.ndarray) -> np.ndarray:
        place, found = (hour[which], points.row[which]), np.full(shift.shape, np.nan)
        curve = by_the_sun(slope[place], bend[place], points.eta[which])[0]
        ufunc.at(found, place, error[which, place[1]] - curve)
        return found

    most, least = extreme(np.fmax, own), extreme(np.fmin, firm)
    shift = np.where(np.isnan(most), shift, (most + np.fmin(most, least)) / 2)
    kept = None if problem.row_bend is None else bend
    return problem.replace(row_offset=shift, row_sun=slope, row_bend=kept)


def room_to_centre(
    problem: Problem, cuts: Points, understated: np.ndarray, allowed: np.ndarray
) -> np.ndarray:
    """How far (T × K) to lower each row that is too cautious by more than `allowed` (K) at a cut.

    That centres it between the hour's cuts, at which it is `understated` by so much.
    """
    most, least = np.full((2, problem.n_hours, problem.n_rows), np.nan)
    np.fmax.at(most, cuts[:2], understated)
    np.fmin.at(least, cuts[:2], understated)
    return np.where(-least > allowed, np.maximum(-(most + least) / 2, 0), 0)


def _bend(eta: np.ndarray, error: np.ndarray) -> np.ndarray:
    """The second difference (T × K) of the error at the spanning points."""
    low, _, high = eta.reshape(SPAN, -1)
    dark, middle, bright = error.reshape(SPAN, len(low), -1)
    half = (high - low) / 2
    wide = half > NARROW_SUN * np.maximum(high, NARROW_SUN)
    return (dark - 2 * middle + bright) * (wide / (2 * np.where(wide, half, 1) ** 2))[:, None]
