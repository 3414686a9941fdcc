"""The linear model's error against the AC power flow, and the offsets that take it out."""

from typing import NamedTuple

import jax
import numpy as np

from jaxwdar.model.box import Box, as_planned
from jaxwdar.model.limits import limit_rows
from jaxwdar.model.params import Params
from jaxwdar.model.policy import Policy
from jaxwdar.model.problem import Problem
from jaxwdar.study.case import Case
from jaxwdar.study.existing import worst_without_pv
from jaxwdar.study.rows import ac_rows

# In the fit of an hour, the points that bind count most, and so does the hour's brightest sun,
# where a row that does not bind yet is likeliest to.
BINDING_WEIGHT = 10.0
FLAT_SUN = 1e-8  # a variance of the sun below which no slope is fitted
# Where the flow has no solution, the error is measured at these shares of the units' output.
RETREATS = (0.7, 0.5, 0.25)


class Points(NamedTuple):
    """B outcomes inside the box. One that binds has its row; any other has −1."""

    hour: np.ndarray
    row: np.ndarray
    eta: np.ndarray
    load: np.ndarray  # B × L

    def joined(self, other: "Points") -> "Points":
        return Points(*map(np.concatenate, zip(self, other, strict=True)))

    def apart_from(self, other: "Points", rows: int) -> "Points":
        """Those whose row, in their hour, is not one of `other`'s."""
        kept = ~np.isin(self.hour * rows + self.row, other.hour * rows + other.row)
        return Points(*(part[kept] for part in self))


class Measured(NamedTuple):
    """Every row (B × K) at some points: its value with no offset, and what AC adds to that."""

    linear: np.ndarray
    error: np.ndarray
    converged: np.ndarray  # B


def spanning_points(problem: Problem, params: Params) -> Points:
    """Every hour at its least, mean and most sun, with the mean load."""
    sun = Box.around(as_planned(problem.replace(row_offset=None), params).eta)
    eta = np.concatenate([sun.low, sun.forecast, sun.high])
    hour = np.arange(len(eta)) % problem.n_hours
    return Points(hour, np.full(len(eta), -1), eta, problem.load.mean(axis=0)[hour])


def measure(case: Case, params: Params, policy: Policy, points: Points) -> Measured:
    """Run the AC flow at the points, with the units following `policy`."""
    assert case.site is not None
    flow, load = case.site.flow, points.load
    p, q = _output(case.problem, policy, points)
    rows = jax.tree.map(np.asarray, limit_rows(case.problem, params))
    without_pv, by_pv = rows.constant + load @ rows.load.T, p @ rows.p.T + q @ rows.q.T

    def error_at(share: float, which: np.ndarray | slice) -> np.ndarray:
        true = flow(share * p[which], share * q[which], load[which], loading=False)
        return ac_rows(case, params, true) - without_pv[which] - share * by_pv[which]

    error = error_at(1.0, slice(None))
    converged = np.isfinite(error).all(axis=1)
    for share in RETREATS:
        if (lost := np.isnan(error).any(axis=1)).any():
            # The error of a tangent grows with the square of the distance.
            error[lost] = error_at(share, lost) / share**2
    error = np.nan_to_num(error, copy=False)
    if case.allowance is not None:
        # Under "no-worse" the error that is there without PV must not break a limit by itself.
        room = np.maximum(-worst_without_pv(case.problem, params), 0)[points.hour]
        error -= np.fmax(error_at(0.0, slice(None)) - room, 0) + case.allowance[points.hour]
    return Measured(without_pv + by_pv, error, converged)


def offsets_at(problem: Problem, points: Points) -> np.ndarray:
    """What the problem's offsets add to every row (B × K) at the points."""
    assert problem.row_offset is not None and problem.row_sun is not None
    by_sun = problem.row_sun[points.hour] * points.eta[:, None]
    return problem.row_offset[points.hour] + by_sun


def corrected(problem: Problem, points: Points, error: np.ndarray) -> Problem:
    """The problem with each row's error fitted, hour by hour, as a line in the sun."""
    from scipy import sparse

    hour, count = points.hour, problem.n_hours
    brightest = points.eta >= problem.eta.max(axis=0)[hour]
    weight = np.where((points.row >= 0) | brightest, BINDING_WEIGHT, 1.0)
    weight /= np.bincount(hour, weight, count)[hour]
    mean_sun = np.bincount(hour, weight * points.eta, count)
    spread = points.eta - mean_sun[hour]
    variance = np.bincount(hour, weight * spread**2, count)

    def summed(factor: np.ndarray) -> np.ndarray:
        return sparse.csr_array((factor, (hour, np.arange(len(hour)))), (count, len(hour))) @ error

    slope = summed(weight * spread) / (variance + FLAT_SUN)[:, None]
    shift = summed(weight) - slope * mean_sun[:, None]

    # Where a row binds, centre it between its own points: the largest mismatch is what counts.
    own = np.flatnonzero(points.row >= 0)
    place = (hour[own], points.row[own])
    wanted = error[own, points.row[own]] - slope[place] * points.eta[own]
    most, least = np.full(shift.shape, -np.inf), np.full(shift.shape, np.inf)
    np.maximum.at(most, place, wanted)
    np.minimum.at(least, place, wanted)
    shift[place] = (most[place] + least[place]) / 2
    return problem.replace(row_offset=shift, row_sun=slope)


def _output(problem: Problem, policy: Policy, points: Points) -> tuple[np.ndarray, np.ndarray]:
    """The affine policy's `p` and `q` (B × n)."""
    rule = jax.tree.map(lambda a: np.asarray(a)[points.hour if a.ndim == 2 else ...], policy)
    sun = (points.eta - problem.eta.mean(axis=0)[points.hour])[:, None]
    loads = points.load - problem.load.mean(axis=0)[points.hour]
    own = np.pad(loads, ((0, 0), (0, 1)))[:, problem.unit_load]
    p = points.eta[:, None] * rule.capacity_kw - rule.curtailment(sun, own)
    return p, rule.reactive(sun, own)
