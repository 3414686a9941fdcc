"""The model of docs/model.md written out in full, multipliers and all.

Under the l1 norm it is a linear program, solved by HiGHS; under the Euclidean norm a conic one,
solved by Clarabel. Loads are fractions of their nominal power throughout.
"""

import itertools
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from experiments.oracles.terms import network_rows, ownership, polygon


class Exact(NamedTuple):
    status: str  # "solved" or "infeasible"
    energy: float
    capacity: np.ndarray

    @property
    def total_capacity(self):
        return self.capacity.sum()


def _column(vector):
    return cp.reshape(vector, (vector.size, 1), order="C")


def _row(vector):
    return cp.reshape(vector, (1, vector.size), order="C")


class Risk:
    """`bound` is the worst-case CVaR of the largest of some rows, (35), at its least."""

    def __init__(self, samples, epsilon, beta, norm, robust=False):
        self.norm, self.threshold = norm, cp.Variable()
        self.excess = cp.Variable(samples, nonneg=True)
        self.price = 0.0 if robust else cp.Variable(nonneg=True)
        self.bound = self.threshold + (self.price * epsilon + cp.mean(self.excess)) / beta
        self.constraints = []

    def add(self, values, slopes, outcomes):
        """Rows `values + slopes·ξ` (N × K and K × D) over the box around `outcomes` (N × D)."""
        low, high = outcomes.min(0, keepdims=True), outcomes.max(0, keepdims=True)
        allowed = self.threshold + _column(self.excess)
        if self.norm == "l1":
            # The best multipliers are the same for every sample.
            up, down = (cp.Variable(slopes.shape, nonneg=True) for _ in range(2))
            moved = (high - outcomes) @ up.T + (outcomes - low) @ down.T
            rest = slopes - up + down
            self.constraints += [rest <= self.price, -rest <= self.price]
        else:
            sample, row = np.indices((len(outcomes), slopes.shape[0])).reshape(2, -1)
            up, down = (cp.Variable((len(row), slopes.shape[1]), nonneg=True) for _ in range(2))
            here = outcomes[sample]
            moved = cp.sum(cp.multiply(high - here, up) + cp.multiply(here - low, down), axis=1)
            moved = cp.reshape(moved, (len(outcomes), -1), order="C")
            self.constraints.append(cp.norm(slopes[row] - up + down, 2, axis=1) <= self.price)
        self.constraints.append(values + outcomes @ slopes.T + moved <= allowed)


def worst_case_cvar(values, slopes, outcomes, epsilon, beta, norm="l1", robust=False):
    """The worst-case CVaR of rows that are plain numbers."""
    risk = Risk(len(outcomes), epsilon, beta, norm, robust)
    risk.add(np.broadcast_to(values, (len(outcomes), len(slopes))), slopes, outcomes)
    return _solve(cp.Problem(cp.Minimize(risk.bound), risk.constraints), norm).value


class Model:
    """Variables, and the rows of each worst case. Powers are in units of the mean nominal load.

    With `central`, one chance constraint covers every hour and budget, as in (37)-(40). A budget
    then counts as a share of what its unit's largest size would yield, beside squared p.u.
    With `policy`, the decisions are those numbers.
    """

    def __init__(self, problem, params, central=False, policy=None):
        self.problem, self.params, self.central = problem, params, central
        self.base = problem.load_nominal.mean() if problem.n_loads else 1.0
        self.eta, self.load = problem.eta, problem.load / problem.load_nominal[None, None]
        offset = np.zeros((problem.n_hours, 1, problem.n_rows))
        if problem.row_offset is not None:
            offset = problem.row_offset.reshape(problem.n_hours, -1, problem.n_rows)
        if params.approach == "deterministic":
            self.eta, self.load = self.eta.mean(0)[None], self.load.mean(0)[None]
            offset = offset.mean(1)[:, None]
        self.offset = np.broadcast_to(offset, (problem.n_hours, len(self.eta), problem.n_rows))
        self.owner = ownership(problem)
        self.own = self.load @ self.owner.T
        self.duration = np.ones(problem.n_hours) if problem.duration is None else problem.duration

        decisions = self._variables() if policy is None else self._constants(policy)
        self.capacity, cur0, q0, self.p_g, self.p_d, self.q_g, self.q_d = decisions
        # The policies (15), (16) where the sun and the load are zero.
        sun, demand = self.eta.mean(0)[:, None], self.own.mean(0)
        self.cur = cur0 - cp.multiply(sun, self.p_g) + cp.multiply(demand, self.p_d)
        self.q = q0 + cp.multiply(sun, self.q_g) - cp.multiply(demand, self.q_d)

    def _variables(self):
        shape, approach = (self.problem.n_hours, self.problem.n_units), self.params.approach
        zero, has_load = cp.Constant(np.zeros(shape)), self.owner.sum(1)[None]
        plan = [zero if approach == "passive" else cp.Variable(shape) for _ in range(2)]
        slopes = [
            cp.multiply(free, cp.Variable(shape, nonneg=True))
            if approach in ("wdar", "robust")
            else zero
            for free in (1, has_load, 1, has_load)
        ]
        return [cp.Variable(shape[1]), *plan, *slopes]

    def _constants(self, policy):
        nominal = (self.owner @ self.problem.load_nominal)[None]
        parts = [policy.capacity_kw, policy.p_cur0, policy.q0]
        parts += [policy.alpha_p_g, policy.alpha_p_d * nominal]
        parts += [policy.alpha_q_g, policy.alpha_q_d * nominal]
        return [cp.Constant(np.asarray(part) / self.base) for part in parts]

    def hard_constraints(self):
        """(9), (10) at the four corners of each unit's box, and the bounds (12)."""
        capacity = np.ones((self.problem.n_hours, 1)) @ _row(self.capacity)
        found = [
            self.capacity >= self.problem.g_min / self.base,
            self.capacity <= self.problem.g_max / self.base,
        ]
        if self.params.allocation != "max-energy":
            ratio = self.problem.size_ratio
            if ratio is None:
                nominal = self.owner @ self.problem.load_nominal / self.base
                ratio = nominal if self.params.allocation == "proportional" else nominal**0
            found.append(self.capacity == ratio * cp.Variable())
        cos, sin, reach = polygon(self.problem.inscribed)
        for sun_edge, load_edge in itertools.product((np.min, np.max), repeat=2):
            sun, demand = sun_edge(self.eta, 0)[:, None], load_edge(self.own, 0)
            cur = self.cur + cp.multiply(sun, self.p_g) - cp.multiply(demand, self.p_d)
            q = self.q - cp.multiply(sun, self.q_g) + cp.multiply(demand, self.q_d)
            p = cp.multiply(sun, capacity) - cur
            corner = cp.vstack([_row(part) for part in (p, q, capacity)])
            facets = np.column_stack([cos, sin, np.full_like(cos, -reach)])
            found += [cur >= 0, p >= 0, facets @ corner <= 0]
        return found

    def hour_rows(self, t):
        """The arguments of `Risk.add` for the network's limits in one hour, (43)."""
        constant, by_p, by_q, by_load = network_rows(self.problem, self.params)
        by_p, by_q = by_p * self.base, by_q * self.base
        values = _row(constant - by_p @ self.cur[t] + by_q @ self.q[t])
        sun = by_p @ (self.capacity - self.p_g[t]) - by_q @ self.q_g[t]
        if self.problem.row_sun is not None:
            sun = sun + self.problem.row_sun[t]
        response = cp.multiply(by_p, _row(self.p_d[t])) + cp.multiply(by_q, _row(self.q_d[t]))
        loads = by_load * self.problem.load_nominal[None] + response @ self.owner
        outcomes = np.column_stack([self.eta[:, t], self.load[:, t]])
        return self.offset[t] + values, cp.hstack([_column(sun), loads]), outcomes

    def year_row(self, units, share, scale=1.0):
        """The arguments of `Risk.add` for `Σ_t Δt (cur − share·η·G)`, summed over some units."""
        dt, chosen = scale * self.duration, np.isin(np.arange(self.problem.n_units), units) * 1.0
        loads = np.flatnonzero(chosen @ self.owner)
        slopes = [cp.multiply(dt, self.p_g @ chosen - share * (self.capacity @ chosen))]
        slopes += [cp.multiply(-dt, self.p_d @ (chosen * self.owner[:, k])) for k in loads]
        outcomes = np.hstack([self.eta, *(self.load[:, :, k] for k in loads)])
        value = (dt @ self.cur @ chosen) * np.ones((len(self.eta), 1))
        return value, _row(cp.hstack(slopes)), outcomes

    def risk(self, rows, beta, robust=False):
        risk = Risk(len(self.eta), self.params.epsilon, beta, self.params.norm, robust)
        for row in rows:
            risk.add(*row)
        return risk

    def risks(self):
        """The worst cases of the lost energy, of the hours and of the budgets."""
        params, units = self.params, list(range(self.problem.n_units))
        robust = params.approach == "robust"
        together = self.central or params.master == "joint"
        groups = [units] if together else [[j] for j in units]
        losses = [self.risk([self.year_row(group, 1.0)], 1.0) for group in groups]
        hours = [self.hour_rows(t) for t in range(self.problem.n_hours)]
        if self.central:
            largest = self.problem.g_max / self.base * (self.eta.mean(0) @ self.duration)
            budgets = [self.year_row([j], params.gamma, 1 / largest[j]) for j in units]
            return losses, [self.risk(hours + budgets, params.beta, robust)], []
        beta = params.beta if params.beta_curtailment is None else params.beta_curtailment
        budgets = [[self.year_row([j], params.gamma) for j in group] for group in groups]
        return (
            losses,
            [self.risk([hour], params.beta, robust) for hour in hours],
            [self.risk(rows, beta, robust) for rows in budgets],
        )

    def program(self):
        losses, hours, budgets = self.risks()
        constraints = self.hard_constraints() + [risk.bound <= 0 for risk in hours + budgets]
        constraints += [row for risk in losses + hours + budgets for row in risk.constraints]
        return cp.Problem(cp.Minimize(sum(risk.bound for risk in losses)), constraints)


def _solve(program, norm):
    program.solve(cp.HIGHS if norm == "l1" else cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND)
    return program


def exact(problem, params, central=False):
    """The optimum."""
    model = Model(problem, params, central)
    program = _solve(model.program(), params.norm)
    if program.status == cp.INFEASIBLE:
        return Exact("infeasible", np.nan, np.full(problem.n_units, np.nan))
    assert program.status == cp.OPTIMAL, program.status
    return Exact("solved", -program.value * model.base, model.capacity.value * model.base)


def best_energy_at(problem, params, low, high):
    """The most energy of any policy with a total capacity from `low` to `high` kW."""
    model = Model(problem, params)
    program, total = model.program(), cp.sum(model.capacity)
    within = [*program.constraints, total >= low / model.base, total <= high / model.base]
    return -_solve(cp.Problem(program.objective, within), params.norm).value * model.base


def evaluate(problem, params, policy):
    """A policy's energy (kWh), its risk in each hour (p.u.²) and that of each budget (kWh)."""
    model = Model(problem, params, policy=policy)
    groups = model.risks()
    every = [risk for group in groups for risk in group]
    constraints = [row for risk in every for row in risk.constraints]
    _solve(cp.Problem(cp.Minimize(sum(risk.bound for risk in every)), constraints), params.norm)
    lost, hours, budgets = (np.array([risk.bound.value for risk in group]) for group in groups)
    return -lost.sum() * model.base, hours, budgets * model.base
