"""What the multipliers say: what binds, at what price, and why a problem is infeasible."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxwdar.model.box import Box, as_planned
from jaxwdar.model.limits import limit_rows
from jaxwdar.model.params import Params
from jaxwdar.model.policy import output_at
from jaxwdar.model.problem import Problem
from jaxwdar.solver.solution import Solution

NEGLIGIBLE_PRICE = 1e-6  # of the largest multiplier
PART_OF_CERTIFICATE = 0.01  # of the largest share
AT_BOUND = 2e-3  # a unit this near to a bound, as a share of it, is held there
# A unit limits a common size if what it costs the others passes its own energy by this share.
LIMITING = 0.05
POINT_ELEMENTS = 2**21  # operating points × (units + loads) built together


class ActiveCuts(NamedTuple):
    """The cuts with a positive multiplier, in the order of their hours."""

    hour: Int[np.ndarray, " points"]
    slot: Int[np.ndarray, " points"]  # in the hour's buffer
    row: Int[np.ndarray, " points"]
    price: Float[np.ndarray, " points"]  # kWh gained for each unit by which the row is relaxed

    def take(self, which: np.ndarray | slice) -> "ActiveCuts":
        """Some of them."""
        return ActiveCuts(*(part[which] for part in self))


class OperatingPoints(NamedTuple):
    """Active cuts in full. Each is a state of the feeder that a limit stops."""

    hour: Int[np.ndarray, " points"]
    row: Int[np.ndarray, " points"]
    sample: Int[np.ndarray, " points"]
    eta: Float[np.ndarray, " points"]
    load: Float[np.ndarray, "points loads"]  # kW
    p: Float[np.ndarray, "points units"]  # kW
    q: Float[np.ndarray, "points units"]  # kvar
    price: Float[np.ndarray, " points"]  # as in `ActiveCuts`


class UnitPrices(NamedTuple):
    """The slopes of the energy that the multipliers give."""

    gamma: Float[np.ndarray, " units"]  # in the unit's own γ
    size: Float[np.ndarray, " units"]  # in the bound that holds its capacity


class Conflicts(NamedTuple):
    """The hours and rows that no policy can satisfy together, worst first."""

    hour: Int[np.ndarray, " pairs"]
    row: Int[np.ndarray, " pairs"]
    excess: Float[np.ndarray, " pairs"]  # the hour's worst-case CVaR at the last iterate
    budget_units: Int[np.ndarray, " some"]  # whose curtailment budget is part of the conflict


def cut_multipliers(problem: Problem, solution: Solution) -> Float[np.ndarray, "hours cuts"]:
    """The kWh gained for each unit by which a cut is relaxed."""
    state = solution.state
    excess, penalty, rows = map(np.asarray, (state.z.risk.cuts, state.cut_penalty, state.cuts.row))
    return (np.maximum(excess, 0) * penalty * (rows >= 0))[: problem.n_hours].astype(np.float64)


def _budget_multipliers(solution: Solution) -> Float[np.ndarray, "units budget_rows"]:
    multipliers = np.asarray(solution.state.z.duals.budget, np.float64)
    return multipliers if solution.zones is None else multipliers[solution.zones.zone]


def active_cuts(problem: Problem, solution: Solution) -> ActiveCuts:
    """Which rows bind in which hours, and their shadow prices."""
    multipliers = cut_multipliers(problem, solution)
    hour, slot = np.nonzero(multipliers > NEGLIGIBLE_PRICE * multipliers.max())
    row = np.asarray(solution.state.cuts.row)[hour, slot]
    return ActiveCuts(hour, slot, row, multipliers[hour, slot])


def operating_points(
    problem: Problem, params: Params, solution: Solution, cuts: ActiveCuts | None = None
) -> OperatingPoints:
    """The states of the feeder at which a limit binds.

    Args:
        problem: The problem that was solved.
        params: The parameters that it was solved for.
        solution: Its solution.
        cuts: Some of the `active_cuts`; all of them by default. A year of a large feeder has
            too many points to hold at once.

    Returns:
        For each cut, the sun, the loads and every unit's output there, and its shadow price.
    """
    cuts = active_cuts(problem, solution) if cuts is None else cuts
    hours, place = np.unique(cuts.hour, return_inverse=True)
    bare = problem.replace(row_offset=None, row_sun=None, row_bend=None)
    there = jax.device_get(as_planned(bare.take_hours(hours), params))
    held = jax.tree.map(lambda a: np.asarray(a)[cuts.hour, cuts.slot], solution.state.cuts)
    sun, demand = Box.around(there.eta), Box.around(there.load)
    eta = sun.centre[place] + held.sun * sun.half_width[place]
    load = there.load[held.sample, place] * (1 - abs(held.moves))
    load += abs(held.moves) * demand.centre[place] + held.moves * demand.half_width[place]
    p, q = output_at(there, solution.policy.take_hours(hours), place, eta, load)
    return OperatingPoints(cuts.hour, cuts.row, held.sample, eta, load, p, q, cuts.price)


def unit_prices(problem: Problem, params: Params, solution: Solution) -> UnitPrices:
    """The shadow prices of each unit's curtailment budget and size bound.

    Units whose sizes are tied, in a zone or by an allocation, share one price for their size: it
    holds when all those at the bound are relaxed together.

    Args:
        problem: The problem that was solved.
        params: The parameters that it was solved for.
        solution: Its solution.

    Returns:
        The energy's slope in each unit's γ (kWh), and in its bound (kWh per kW). At γ = 0 the
        budget is presolved and has no multiplier, so its slope is NaN; `gradients` gives it.
    """
    capacity = np.asarray(solution.capacity)
    sunshine = np.asarray(as_planned(problem, params).eta) @ problem.durations
    # The budget's rows are its mean over the samples, then each sample's deviation from that.
    rows = np.append(sunshine.mean(), sunshine - sunshine.mean())
    gamma = capacity * (_budget_multipliers(solution) @ rows)
    if params.gamma == 0 and params.approach != "passive":
        gamma = np.full_like(gamma, np.nan)

    tied = np.arange(len(capacity)) if solution.zones is None else np.asarray(solution.zones.zone)
    tied = tied if params.allocation == "max-energy" else 0 * tied
    energy, fees = _energy_and_fees(problem, params, solution)
    value = np.bincount(tied, energy - fees)[tied]
    bound = np.where(value > 0, problem.g_max, problem.g_min)
    held = np.bincount(tied, capacity * (abs(capacity - bound) <= AT_BOUND * bound))[tied]
    held = np.where(held > 0, held, np.bincount(tied, capacity)[tied])
    return UnitPrices(gamma, value / np.where(held > 0, held, np.inf))


def limiting_units(
    problem: Problem, params: Params, solution: Solution
) -> Int[np.ndarray, " some"]:
    """The units that hold back the common size of the allocation `equal` or `proportional`.

    Args:
        problem: The problem that was solved.
        params: The parameters that it was solved for.
        solution: Its solution.

    Returns:
        The units at their ceiling, if there are any. Otherwise those whose size costs the others
        more energy than it yields, the dearest first; none, if all meet one limit alike.
    """
    capacity = np.asarray(solution.capacity)
    if (full := capacity >= (1 - AT_BOUND) * np.asarray(problem.g_max)).any():
        return np.flatnonzero(full)
    energy, fees = _energy_and_fees(problem, params, solution)
    # The others' gains pay for these losses, so their share of the fees is what sets them apart.
    loss = fees - energy * fees.sum() / (energy.sum() or 1)
    return np.argsort(-loss, kind="stable")[: np.count_nonzero(loss > LIMITING * energy)]


def _energy_and_fees(
    problem: Problem, params: Params, solution: Solution
) -> tuple[Float[np.ndarray, " units"], Float[np.ndarray, " units"]]:
    """Each unit's energy, and its use of the limits at their shadow prices, in kWh.

    A unit's own constraints scale with it, so its size is worth the one less the other.
    """
    cuts, rows = active_cuts(problem, solution), jax.device_get(limit_rows(problem, params))
    fees, block = np.zeros(problem.n_units), POINT_ELEMENTS // (problem.n_units + problem.n_loads)
    for start in range(0, len(cuts.hour), block):
        at = operating_points(problem, params, solution, cuts.take(slice(start, start + block)))
        fees += at.price @ (rows.p[at.row] * at.p + rows.q[at.row] * at.q)
    policy, duration = jax.device_get((solution.policy, problem.durations))
    sunshine = np.mean(problem.eta, axis=0) @ duration
    return (sunshine - params.epsilon) * policy.capacity_kw - duration @ policy.p_cur0, fees


def conflicts(problem: Problem, params: Params, solution: Solution) -> Conflicts:
    """Read the certificate of infeasibility: the multipliers that have run away.

    Args:
        problem: The problem that was found infeasible.
        params: The parameters that it was solved for.
        solution: What `solve` returned.

    Returns:
        The hours, rows and budgets in conflict.
    """
    multipliers = cut_multipliers(problem, solution)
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
    # A budget takes part if its multiplier's gradient term in the output compares with the limits'.
    slopes = [np.abs(a) for a in (problem.du_dp, problem.du_dp, problem.dz_dp) if a is not None]
    by_limits = (by_row @ np.concatenate(slopes)).max()
    prices = _budget_multipliers(solution)[:, 0]
    units = np.flatnonzero(prices > PART_OF_CERTIFICATE * by_limits)
    return Conflicts(hour[order], row[order], excess[hour[order]], units)
