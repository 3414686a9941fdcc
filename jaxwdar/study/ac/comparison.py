"""A solved model beside the AC power flow: how far they differ, and the offsets that mend it.

Hours do not share their offsets, so the work goes through the year a block of hours at a time.
"""

from typing import NamedTuple

import numpy as np

from jaxwdar.model.params import Params
from jaxwdar.model.problem import Problem
from jaxwdar.model.threads import in_threads, single_blas
from jaxwdar.solver.binding import active_cuts, operating_points
from jaxwdar.solver.solution import Solution
from jaxwdar.study.ac import model_error
from jaxwdar.study.ac.model_error import Measured, Points
from jaxwdar.study.case import BLOCK_ELEMENTS, Case

# The corrected model agrees with the AC flow within these: p.u., and a share of the rating.
AGREEMENT = np.array([5e-4, 0.01])
# The cuts with the smallest multipliers, which together carry this share of them all, only touch
# their limits. The policy there drifts from one solve to the next, so caution at them is taken
# out after the last solve, and is no reason for another.
FAINT = 1e-3
RAISED_TO = 0.8  # of `AGREEMENT`
OFFSETS = ("row_offset", "row_sun", "row_bend")


class Mismatch(NamedTuple):
    """Each hour's largest differences (T × 2) between the model and AC, like `AGREEMENT`."""

    solved: np.ndarray  # at every cut
    felt: np.ndarray  # without the caution at faint cuts
    shifted: np.ndarray  # at every cut, once the rows are moved by `Comparison.shift`


class Comparison(NamedTuple):
    """What the AC flow says of one solve, in the hours that were compared."""

    offsets: dict[str, np.ndarray]  # T × K: the correction, fitted afresh
    mismatch: Mismatch
    shift: dict[str, np.ndarray]  # likewise: a smaller change, of only the rows that disagree
    binding: int  # how many points bind
    converged: bool  # whether the flow has a solution at all of them
    remembered: Points  # those, and the last points of rows that bound earlier


def compare(
    case: Case,
    params: Params,
    solution: Solution,
    earlier: Points | None,
    only: np.ndarray | None = None,
) -> Comparison:
    """Run the AC flow where the solution binds, and at each hour's least, middle and most sun."""
    problem, cuts = case.problem, active_cuts(case.problem, solution)
    order, firm = np.argsort(cuts.price), np.zeros(len(cuts.price), bool)
    firm[order] = np.cumsum(cuts.price[order]) > FAINT * cuts.price.sum()
    shape = (problem.n_hours, problem.n_rows)
    offsets = {n: np.zeros(shape, np.float32) for n in OFFSETS if getattr(problem, n) is not None}
    shift = {name: np.zeros(shape, np.float32) for name in offsets}
    mismatch = Mismatch(*np.zeros((3, problem.n_hours, 2)))
    baseline = model_error.baseline(case, params)

    def block(hours: np.ndarray) -> tuple[Points, bool]:
        part, here = case.take_hours(hours), np.isin(cuts.hour, hours)
        at = operating_points(problem, params, solution, cuts.take(here))
        kept = binding = Points(at.hour, at.row, at.eta, at.load.astype(np.float32)).within(hours)
        if earlier is not None:
            # A row that lost its own correction as soon as it was slack would bind again, for ever.
            kept = binding.joined(earlier.within(hours).apart_from(binding, problem.n_rows))
        points = kept.joined(model_error.spanning_points(part.problem, params))
        policy = solution.policy.take_hours(hours)
        measured = model_error.measure(part, params, policy, points, baseline.within(hours))
        firm_here = np.flatnonzero(firm[here])
        better = model_error.corrected(part.problem, points, measured.error, firm_here)
        own, moved, refit = _mismatch(part.problem, better, params, binding, firm_here, measured)
        for name, whole in offsets.items():
            whole[hours] = getattr(better, name)
            fresh = getattr(better, name) - getattr(part.problem, name)
            # Untouched pages of these large arrays take no memory.
            change = np.where(refit, fresh, moved if name == "row_offset" else 0)
            shift[name][hours[change.any(axis=1)]] = change[change.any(axis=1)]
        for whole, some in zip(mismatch, own, strict=True):
            whole[hours] = some
        converged = bool(measured.converged[: len(binding.hour)].all())
        return kept._replace(hour=hours[kept.hour]), converged

    only = np.arange(problem.n_hours) if only is None else only
    points = model_error.SPAN + 2 * np.bincount(cuts.hour, minlength=problem.n_hours)[only]
    ends = np.flatnonzero(np.diff(np.cumsum(points) * problem.n_rows // BLOCK_ELEMENTS)) + 1
    with single_blas():
        remembered, converged = zip(*in_threads(block, np.split(only, ends)), strict=True)
    return Comparison(
        offsets, mismatch, shift, len(cuts.hour), all(converged), Points.joined(*remembered)
    )


def agrees(mismatch: np.ndarray) -> bool:
    """Whether every hour is within `AGREEMENT`."""
    return bool((mismatch <= AGREEMENT).all())


def _mismatch(
    problem: Problem,
    better: Problem,
    params: Params,
    binding: Points,
    firm: np.ndarray,
    measured: Measured,
) -> tuple[Mismatch, np.ndarray, np.ndarray]:
    """The mismatches; how far to move each row; and where only the `better` curve will do.

    `measured` starts with `binding`, and ends with the spanning points.
    """
    error = measured.error[np.arange(len(binding.hour)), binding.row]
    understated, left = (
        error - model_error.offsets_at(each, binding, own_row=True) for each in (problem, better)
    )
    scale, kind = _row_scales(problem, params)
    allowed, spanning = AGREEMENT[kind] * scale, model_error.spanning_points(problem, params)
    before, after = (model_error.offsets_at(each, spanning) for each in (problem, better))
    # A row that the model took to be slack may be broken in AC, and binds nowhere to show it.
    broken, rise = (
        part.reshape(model_error.SPAN, problem.n_hours, -1)
        for part in (measured.linear[-len(spanning.hour) :] + after, after - before)
    )

    def gaps(shift: np.ndarray, two_sided: np.ndarray | slice) -> np.ndarray:
        gap = np.minimum(broken, rise - shift).max(axis=0, initial=0).astype(float)
        missed = understated - shift[binding[:2]]
        np.maximum.at(gap, binding[:2], missed)
        np.maximum.at(gap, (binding.hour[two_sided], binding.row[two_sided]), -missed[two_sided])
        return gap

    def largest(gap: np.ndarray) -> np.ndarray:
        return np.column_stack([(gap / scale)[:, kind == k].max(axis=1, initial=0) for k in (0, 1)])

    none, every = np.zeros_like(rise[0]), slice(None)
    most = np.where(broken > allowed, rise, 0).max(axis=0).astype(float)
    np.maximum.at(most, binding[:2], understated)
    # Raising a row costs energy, so it goes no further than it must.
    shift = np.where(most > allowed, most - RAISED_TO * allowed, 0)
    shift -= model_error.room_to_centre(problem, binding, understated, allowed)
    shifted, refitted = gaps(shift, every), np.zeros(shift.shape)
    np.maximum.at(refitted, binding[:2], abs(left))
    refit = shifted > allowed
    found = (gaps(none, every), gaps(none, firm), np.where(refit, refitted, shifted))
    return Mismatch(*map(largest, found)), shift, refit


def _row_scales(problem: Problem, params: Params) -> tuple[np.ndarray, np.ndarray]:
    """Each row's change for 1 p.u. or a whole rating, and which of `AGREEMENT` applies to it."""
    from jaxwdar.grid import RATING_SCALE

    counts = [problem.n_voltages] * 2 + [problem.n_rows - 2 * problem.n_voltages]
    # A change of 2 v in the squared voltage is one of 1 p.u.
    scales = [2 * params.v_max, 2 * (params.v_min or 1), RATING_SCALE]
    return np.repeat(scales, counts), np.repeat([0, 0, 1], counts)
