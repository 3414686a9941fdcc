"""A solution carried over to slightly different limits, without solving again.

Many policies are equally good, and another solve would wander among them. Here the policy stays
where it is, but for a little more curtailment in the hours whose limits have become stricter. The
same multipliers bound the optimum of the new problem, so the result is as certain as a solve's.
"""

import dataclasses

import jax
import numpy as np
from jaxtyping import Float

from jaxwdar.model.audit import ACCURACY, LIMITS, audit, risk_in_hours
from jaxwdar.model.box import Box, as_planned
from jaxwdar.model.params import Params
from jaxwdar.model.policy import Policy
from jaxwdar.model.problem import Problem
from jaxwdar.solver import settings
from jaxwdar.solver.binding import cut_multipliers
from jaxwdar.solver.solution import Solution
from jaxwdar.solver.zones.sizing import ROW_RANGE

MOST_STEPS = 4  # of the secant method, which aims at half the audit's limit


def amended(
    problem: Problem,
    params: Params,
    solution: Solution,
    *shift: Float[np.ndarray, "hours rows"],
) -> Solution | None:
    """The solution for a problem whose rows lie a little above or below those that were solved.

    Args:
        problem: The problem with its rows moved.
        params: The parameters that were solved for.
        solution: The solution before that, of a problem with the same units.
        *shift: What was added to `row_offset`; then to `row_sun` and `row_bend`, if anything.

    Returns:
        The solution with its new policy, bound and audit, or `None` if it fails that audit or is
        further from the bound than the tolerance allows.
    """
    rows = np.asarray(solution.state.cuts.row)[: problem.n_hours]
    sun = Box.around(np.asarray(as_planned(problem, params).eta))
    across = np.asarray(solution.state.cuts.sun)[: problem.n_hours]
    eta = sun.centre[:, None] + across * sun.half_width[:, None]
    raised = sum(np.take_along_axis(part, rows, axis=1) * eta**k for k, part in enumerate(shift))
    cost = (cut_multipliers(problem, solution) * raised).sum()
    tolerance, bound = float(solution.audit.tolerance), solution.energy_bound - cost
    least = bound / (1 + settings.ENERGY_GAP * tolerance)
    if solution.energy < least:
        return None
    limit = LIMITS["network"] * tolerance
    hours = np.flatnonzero(sum(part.any(axis=1) for part in shift))
    policy, risk = jax.device_get(solution.policy), np.array(solution.audit.network_by_hour)
    share, slope = np.zeros(problem.n_hours), np.full(problem.n_hours, ROW_RANGE)
    risk[hours] = risk_in_hours(problem, params, policy, ACCURACY * limit, hours)
    for _ in range(MOST_STEPS):
        if not len(hours := np.flatnonzero(risk > limit)):
            break
        before, step = risk[hours], (risk[hours] - limit / 2) / slope[hours]
        share[hours] = np.minimum(share[hours] + step, 1)
        policy = _curtailed(jax.device_get(solution.policy), params, sun, share)
        risk[hours] = risk_in_hours(problem, params, policy, ACCURACY * limit, hours)
        slope[hours] = np.maximum((before - risk[hours]) / step, limit)
    report = audit(problem, params, policy, tolerance=tolerance, network_by_hour=risk)
    if not (report.passed and report.energy_kwh >= least):
        return None
    energy = report.energy_kwh
    return dataclasses.replace(
        solution, policy=policy, energy=energy, energy_bound=bound, audit=report
    )


def eased(
    problem: Problem, params: Params, solution: Solution, room: Float[np.ndarray, "hours rows"]
) -> Solution | None:
    """`amended`, for rows that were lowered by `room`."""
    return amended(problem, params, solution, -room)


def _curtailed(
    policy: Policy, params: Params, sun: Box, share: Float[np.ndarray, " hours"]
) -> Policy:
    """The policy moved by each hour's `share` toward the one that exports least."""
    capacity, share = policy.capacity_kw, share[:, None]
    # Without recourse, curtailment cannot exceed the darkest sample's output.
    most = (sun.forecast if params.has_recourse else sun.low)[:, None] * capacity[None]
    safe = (most, 0, capacity[None] * params.has_recourse, 0, 0, 0)
    parts = zip(jax.tree.leaves(policy)[1:], safe, strict=True)
    return Policy(capacity, *(own + share * (end - own) for own, end in parts))
