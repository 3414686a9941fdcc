"""A solved model beside the AC power flow: how far they differ, and the offsets that mend it.

Hours do not share their offsets, so the work goes through the year a block of hours at a time.
"""

from typing import NamedTuple

import numpy as np

from jaxwdar.model.params import Params
from jaxwdar.model.problem import Problem
from jaxwdar.solver.binding import active_cuts, operating_points
from jaxwdar.solver.solution import Solution
from jaxwdar.study.ac import model_error
from jaxwdar.study.ac.model_error import Measured, Points
from jaxwdar.study.case import Case

# The corrected model agrees with the AC flow within these: p.u., and a share of the rating.
AGREEMENT = np.array([5e-4, 0.01])
# The cuts with the smallest multipliers, which together carry this share of them all, only touch
# their limits. The policy there drifts from one solve to the next, so caution at them is taken
# out after the last solve, and is no reason for another.
FAINT = 1e-3
OFFSETS = ("row_offset", "row_sun", "row_bend")


class Mismatch(NamedTuple):
    """The largest differences between the solved model and the AC flow, each like `AGREEMENT`."""

    solved: np.ndarray  # at every cut
    felt: np.ndarray  # without the caution at faint cuts
    eased: np.ndarray  # at every cut, once the rows are lowered by `Comparison.room`


class Comparison(NamedTuple):
    """What the AC flow says of one solve."""

    problem: Problem  # corrected afresh
    mismatch: Mismatch
    room: np.ndarray  # T × K: how far each row is too cautious
    binding: int  # how many points bind
    converged: bool  # whether the flow has a solution at all of them
    remembered: Points  # those, and the last points of rows that bound earlier


def compare(case: Case, params: Params, solution: Solution, earlier: Points | None) -> Comparison:
    """Run the AC flow where the solution binds, and at each hour's least, middle and most sun."""
    problem, cuts = case.problem, active_cuts(case.problem, solution)
    order, firm = np.argsort(cuts.price), np.zeros(len(cuts.price), bool)
    firm[order] = np.cumsum(cuts.price[order]) > FAINT * cuts.price.sum()
    shape = (problem.n_hours, problem.n_rows)
    offsets = {n: np.empty(shape, np.float32) for n in OFFSETS if getattr(problem, n) is not None}
    room, baseline = np.empty(shape, np.float32), model_error.baseline(case, params)
    mismatches, remembered, converged = [], [], True
    points_an_hour = model_error.SPAN + 2 * len(cuts.hour) // problem.n_hours
    for hours in case.hour_blocks(points_an_hour * problem.n_rows):
        part, here = (
            case.take_hours(hours),
            slice(*np.searchsorted(cuts.hour, hours[[0, -1]] + [0, 1])),
        )
        at = operating_points(problem, params, solution, cuts.take(here))
        kept = binding = Points(at.hour - hours[0], at.row, at.eta, at.load.astype(np.float32))
        if earlier is not None:
            # A row that lost its own correction as soon as it was slack would bind again, for ever.
            kept = binding.joined(earlier.within(hours).apart_from(binding, problem.n_rows))
        points = kept.joined(model_error.spanning_points(part.problem, params))
        policy = solution.policy.take_hours(hours)
        measured = model_error.measure(part, params, policy, points, baseline.within(hours))
        firm_here = np.flatnonzero(firm[here])
        better = model_error.corrected(part.problem, points, measured.error, firm_here)
        for name, whole in offsets.items():
            whole[hours] = getattr(better, name)
        mismatch, room[hours] = _mismatch(
            part.problem, better, params, binding, firm_here, measured
        )
        mismatches.append(mismatch)
        remembered.append(kept._replace(hour=kept.hour + hours[0]))
        converged &= bool(measured.converged[: len(binding.hour)].all())
    return Comparison(
        problem.replace(**offsets),
        Mismatch(*np.max(mismatches, axis=0)),
        room,
        len(cuts.hour),
        converged,
        Points.joined(*remembered),
    )


def _mismatch(
    problem: Problem,
    better: Problem,
    params: Params,
    binding: Points,
    firm: np.ndarray,
    measured: Measured,
) -> tuple[Mismatch, np.ndarray]:
    """The mismatches, and the room. `measured` starts with `binding` and ends with the spanning."""
    understated = measured.error[np.arange(len(binding.hour)), binding.row]
    understated = understated - model_error.offsets_at(problem, binding, own_row=True)
    scale, kind = _row_scales(problem, params)
    room = model_error.room_to_centre(problem, binding, understated, AGREEMENT[kind] * scale)
    spanning = model_error.spanning_points(problem, params)
    before, after = (model_error.offsets_at(each, spanning) for each in (problem, better))
    # A row that the model took to be slack may be broken in AC, and binds nowhere to show it.
    broken, rise = measured.linear[-len(spanning.hour) :] + after, after - before
    hidden, hidden_if_lowered = (
        np.minimum(broken, change).max(axis=0, initial=0)
        for change in (rise, rise + room[spanning.hour])
    )

    def largest(slack: np.ndarray, missed: np.ndarray, two_sided: np.ndarray | slice) -> np.ndarray:
        gap = slack.astype(float)
        np.maximum.at(gap, binding.row, missed)
        np.maximum.at(gap, binding.row[two_sided], -missed[two_sided])
        return np.array([(gap / scale)[kind == each].max(initial=0) for each in (0, 1)])

    every, lowered = slice(None), understated + room[binding.hour, binding.row]
    solved, felt = (largest(hidden, understated, which) for which in (every, firm))
    return Mismatch(solved, felt, largest(hidden_if_lowered, lowered, every)), room


def _row_scales(problem: Problem, params: Params) -> tuple[np.ndarray, np.ndarray]:
    """Each row's change for 1 p.u. or a whole rating, and which of `AGREEMENT` applies to it."""
    from jaxwdar.grid import RATING_SCALE

    counts = [problem.n_voltages] * 2 + [problem.n_rows - 2 * problem.n_voltages]
    # A change of 2 v in the squared voltage is one of 1 p.u.
    scales = [2 * params.v_max, 2 * (params.v_min or 1), RATING_SCALE]
    return np.repeat(scales, counts), np.repeat([0, 0, 1], counts)
