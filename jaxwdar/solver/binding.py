"""What the multipliers say: what binds, at what price, and why a problem is infeasible."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jaxwdar.model.audit import ACCURACY, LIMITS, network_risk
from jaxwdar.model.box import Box, as_planned
from jaxwdar.model.limits import limit_rows
from jaxwdar.model.params import Params
from jaxwdar.model.policy import output_at
from jaxwdar.model.problem import Problem
from jaxwdar.solver import settings
from jaxwdar.solver.solution import Solution

NEGLIGIBLE_PRICE = 1e-6  # of the largest multiplier
PART_OF_CERTIFICATE = 0.01  # of the largest share


class OperatingPoints(NamedTuple):
    """The `B` cuts with a positive multiplier. Each is a state of the feeder that a limit stops."""

    hour: np.ndarray
    row: np.ndarray
    sample: np.ndarray
    eta: np.ndarray
    load: np.ndarray  # B × L, kW
    p: np.ndarray  # B × n, kW
    q: np.ndarray  # B × n, kvar
    price: np.ndarray  # kWh gained for each unit by which the row is relaxed at this point


class UnitPrices(NamedTuple):
    """The slopes of the energy (n) that the multipliers give."""

    gamma: np.ndarray  # in the unit's own γ
    size: np.ndarray  # in the bound that holds its capacity


class Conflicts(NamedTuple):
    """The hours and rows that no policy can satisfy together, worst first."""

    hour: np.ndarray
    row: np.ndarray
    excess: np.ndarray  # the hour's worst-case CVaR at the last iterate, in the rows' units
    budget_units: np.ndarray  # the units whose curtailment budget is part of the conflict


def _multipliers(problem: Problem, solution: Solution) -> np.ndarray:
    state = jax.device_get(solution.state)
    multipliers = np.maximum(state.z.risk.cuts, 0) * state.cut_penalty * (state.cuts.row >= 0)
    return multipliers[: problem.n_hours].astype(np.float64)


def operating_points(problem: Problem, params: Params, solution: Solution) -> OperatingPoints:
    problem = jax.device_get(as_planned(problem, params))
    multipliers = _multipliers(problem, solution)
    hour, slot = np.nonzero(multipliers > NEGLIGIBLE_PRICE * multipliers.max())
    row, sample, point = (np.asarray(a)[hour, slot] for a in solution.state.cuts)
    sun, demand = Box.around(problem.eta), Box.around(problem.load)
    eta = sun.centre[hour] + point[:, 0] * sun.half_width[hour]
    load = demand.centre[hour] + point[:, 1:] * demand.half_width[hour]
    p, q = output_at(problem, solution.policy, hour, eta, load)
    return OperatingPoints(hour, row, sample, eta, load, p, q, multipliers[hour, slot])


def unit_prices(problem: Problem, params: Params, solution: Solution) -> UnitPrices:
    points = operating_points(problem, params, solution)
    problem, policy = jax.device_get((as_planned(problem, params), solution.policy))
    duration = problem.durations
    sunshine, capacity = problem.eta @ duration, policy.capacity_kw
    # The budget's rows are its mean over the samples, then each sample's deviation from that.
    rows = np.append(sunshine.mean(), sunshine - sunshine.mean())
    gamma = capacity * (np.asarray(solution.state.z.duals.budget, np.float64) @ rows)
    # A unit's own constraints scale with it, so its size is worth its energy less its network fees.
    limits = jax.device_get(limit_rows(problem, params))
    fees = points.price @ (limits.p[points.row] * points.p + limits.q[points.row] * points.q)
    energy = (sunshine.mean() - params.epsilon) * capacity - duration @ policy.p_cur0
    return UnitPrices(gamma, (energy - fees) / np.where(capacity > 0, capacity, np.inf))


def eased(
    problem: Problem, params: Params, solution: Solution, room: np.ndarray
) -> Solution | None:
    """The solution for `problem`, whose rows lie `room` (T × K, ≥ 0) below those that were solved.

    The policy stays feasible, and the same multipliers bound what the room could gain. If that
    takes the bound beyond the tolerance, it is no longer the solution, and this is `None`.
    """
    rows = np.asarray(solution.state.cuts.row)[: problem.n_hours]
    gain = (_multipliers(problem, solution) * np.take_along_axis(room, rows, axis=1)).sum()
    report, bound = solution.audit, solution.energy_bound + gain
    if bound - solution.energy > settings.ENERGY_GAP * report.tolerance * solution.energy:
        return None
    hours, risk = np.flatnonzero(room.any(axis=1)), np.array(report.network_by_hour)
    accuracy = ACCURACY * LIMITS["network"] * report.tolerance
    there = as_planned(problem.take_hours(hours), params)
    risk[hours] = network_risk(there, params, solution.policy.take_hours(hours), accuracy)
    report = dataclasses.replace(report, network=risk.max(), network_by_hour=risk)
    return dataclasses.replace(solution, energy_bound=bound, audit=report)


def conflicts(problem: Problem, params: Params, solution: Solution) -> Conflicts:
    """Read the certificate of infeasibility: the multipliers that have run away."""
    multipliers = _multipliers(problem, solution)
    by_row = np.zeros((problem.n_hours, problem.n_rows))
    rows = np.asarray(solution.state.cuts.row)[: problem.n_hours]
    np.add.at(by_row, (np.arange(problem.n_hours)[:, None], rows), multipliers)
    excess = np.asarray(solution.audit.network_by_hour)
    weight = by_row.sum(1)
    involved = weight > PART_OF_CERTIFICATE * weight.max()
    hour, row = np.nonzero(
        involved[:, None] & (by_row > PART_OF_CERTIFICATE * by_row.max(1, keepdims=True))
    )
    order = np.lexsort((-by_row[hour, row], -excess[hour]))
    # A budget takes part if its multiplier's force on output compares with the limits' force.
    slopes = [np.abs(a) for a in (problem.du_dp, problem.du_dp, problem.dz_dp) if a is not None]
    force = (by_row @ np.concatenate(slopes)).max()
    prices = np.asarray(solution.state.z.duals.budget)[:, 0]
    units = np.flatnonzero(prices > PART_OF_CERTIFICATE * force)
    return Conflicts(hour[order], row[order], excess[hour[order]], units)
