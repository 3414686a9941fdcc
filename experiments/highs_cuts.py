"""The strongest peer: HiGHS on the linear program, adding violated rows as it needs them.

It solves the `wdar` approach under the l1 norm with the separable master, for problems without
offsets or durations. Each round starts from the basis of the last. Powers are in units of the mean
`g_max`, and loads are fractions of their nominal power.
"""

import time
from typing import Any

import highspy
import numpy as np
from scipy.sparse import csr_array

from experiments.oracles.terms import network_rows, ownership, polygon
from experiments.records import Record
from jaxwdar import Params, Problem

# Half the audit's limit on voltage: at the limit itself the energy is over 0.1 % too high.
VOLTAGE_TOLERANCE = 1e-4
HARD_TOLERANCE = 1e-6
ROUNDING = 1e-7  # what HiGHS itself allows a row
CUTS_PER_HOUR = 10  # in a round

Term = tuple[Any, Any]  # columns, and coefficients that broadcast against them


class _Program:
    def __init__(self, problem: Problem, params: Params) -> None:
        self.highs = highspy.Highs()
        self.highs.setOptionValue("output_flag", False)
        self.params, self.base = params, problem.g_max.mean()
        self.owner, self.polygon = ownership(problem), polygon(problem.inscribed)
        self.constant, by_p, by_q, by_load = network_rows(problem, params)
        self.by_p, self.by_q = by_p * self.base, by_q * self.base
        self.by_load = by_load * problem.load_nominal[None]
        load = problem.load / problem.load_nominal[None, None]
        self.outcomes = np.concatenate([problem.eta[..., None], load], axis=2)  # N × T × D
        self.low, self.high = self.outcomes.min(0), self.outcomes.max(0)
        self.mean = self.outcomes.mean(0)

        samples, hours, units = problem.n_samples, problem.n_hours, problem.n_units
        self.capacity = self.columns(units, problem.g_min / self.base, problem.g_max / self.base)
        self.cur0, self.q0 = (self.columns((hours, units), -np.inf) for _ in range(2))
        self.p_g, self.q_g = (self.columns((hours, units)) for _ in range(2))
        free = np.where(problem.unit_load >= 0, np.inf, 0)[None]
        self.p_d, self.q_d = (self.columns((hours, units), 0, free) for _ in range(2))
        self.tau, self.price, self.excess = self.risk(hours, samples, params.beta)
        for unit in range(units):
            self.year(unit, 1.0, None)
            self.year(unit, params.gamma, params.budget_beta)
        every = np.indices((hours, units)).reshape(2, -1)
        self.corners = [
            (sun[:, :1] + np.zeros((1, units)), (demand - self.mean)[:, 1:] @ self.owner.T)
            for sun in (self.low, self.high)
            for demand in (self.low, self.high)
        ]
        for sun, demand in self.corners:
            point = (*every, sun.ravel(), demand.ravel())
            self.rows(self.output(*point, -1, 0), 0)
            self.rows([*self.output(*point, 1, 0), (self.capacity[every[1]], -sun.ravel())], 0)

    def columns(self, shape: Any, low: Any = 0, high: Any = np.inf) -> np.ndarray:
        index = self.highs.getNumCol() + np.arange(np.prod(shape)).reshape(shape)
        low, high = (np.broadcast_to(bound, index.shape).ravel() for bound in (low, high))
        self.highs.addVars(index.size, low.astype(float), high.astype(float))
        return index

    def rows(self, terms: list[Term], upper: Any) -> None:
        """Rows `Σ terms ≤ upper`. The first axis of each term is the row."""
        parts = [np.broadcast_arrays(*term) for term in terms]
        count = len(parts[0][0])
        if count == 0:
            return
        index, value = (np.hstack([part[k].reshape(count, -1) for part in parts]) for k in (0, 1))
        place = (np.arange(count).repeat(index.shape[1]), index.ravel())
        matrix = csr_array((value.ravel().astype(float), place))
        matrix.eliminate_zeros()
        bounds = (np.full(count, -np.inf), np.broadcast_to(upper, count).astype(float))
        self.highs.addRows(
            count, *bounds, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        )

    def risk(self, count: int, samples: int, beta: float | None) -> tuple[np.ndarray, ...]:
        """`τ`, `λ` and `s` of (35), with its risk rows; with no `beta`, a part of the objective."""
        tau, price = self.columns(count, -np.inf), self.columns(count)
        excess, level = self.columns((count, samples)), beta or 1.0
        terms = [(tau, 1.0), (price, self.params.epsilon / level), (excess, 1 / (level * samples))]
        if beta is not None:
            self.rows(terms, 0)
        else:
            for index, cost in terms:
                self.highs.changeColsCost(index.size, index.ravel(), np.full(index.size, cost))
        return tau, price, excess

    def year(self, unit: int, share: float, beta: float | None) -> None:
        """The worst case of `Σ_t (cur − share·η·G)`, with the multipliers of the box."""
        samples, hours, _ = self.outcomes.shape
        tau, price, excess = self.risk(1, samples, beta)
        sun, demand = self.outcomes[..., 0], self.outcomes[..., 1:] @ self.owner[unit]
        capacity = np.full(hours, self.capacity[unit])
        loss = [
            (excess[0], -1),
            (tau.repeat(samples), -1),
            (capacity[:1].repeat(samples), -share * sun.sum(1)),
            (np.tile(self.cur0[:, unit], (samples, 1)), 1),
            (self.p_g[None, :, unit], sun - sun.mean(0)[None]),
            (self.p_d[None, :, unit], demand.mean(0)[None] - demand),
        ]
        by_sun, by_load = [(self.p_g[:, unit], 1), (capacity, -share)], [(self.p_d[:, unit], -1)]
        for slope, seen in ((by_sun, sun), (by_load, demand)):
            for sign, edge in ((1, seen.max(0)), (-1, seen.min(0))):
                beyond = self.columns(hours)
                signed = [(index, sign * value) for index, value in slope]
                self.rows([*signed, (beyond, -1), (price.repeat(hours), -1)], 0)
                loss.append((beyond[None], np.abs(edge[None] - seen)))
        self.rows(loss, 0)

    def output(self, t: Any, j: Any, sun: Any, demand: Any, on_p: Any, on_q: Any) -> list[Term]:
        """`on_p·p + on_q·q` of unit `j` in hour `t`, at this sun and this deviation of its load."""
        change = sun - self.mean[t, 0]
        return [
            (self.capacity[j], on_p * sun),
            (self.cur0[t, j], -on_p),
            (self.p_g[t, j], -on_p * change),
            (self.p_d[t, j], on_p * demand),
            (self.q0[t, j], on_q),
            (self.q_g[t, j], -on_q * change),
            (self.q_d[t, j], on_q * demand),
        ]

    def add_facets(self, x: np.ndarray) -> int:
        """The most violated facet of (10) at each corner."""
        cos, sin, reach = self.polygon
        t, j = np.indices(self.cur0.shape)
        added = 0
        for sun, demand in self.corners:
            p, q = (
                sum(x[index] * value for index, value in self.output(t, j, sun, demand, *axis))
                for axis in ((1, 0), (0, 1))
            )
            needed = (np.multiply.outer(p, cos) + np.multiply.outer(q, sin)) / reach
            at = needed.max(2) > x[self.capacity][None] * (1 + HARD_TOLERANCE) + ROUNDING
            facet = needed.argmax(2)[at]
            terms = self.output(t[at], j[at], sun[at], demand[at], cos[facet], sin[facet])
            self.rows([*terms, (self.capacity[j[at]], -reach)], 0)
            added += at.sum()
        return added

    def add_cuts(self, x: np.ndarray, t: int) -> int:
        """The worst row and point of the most violated samples of one hour."""
        capacity, price, outcomes = x[self.capacity], x[self.price[t]], self.outcomes[:, t]
        by_sun = self.by_p @ (capacity - x[self.p_g[t]]) - self.by_q @ x[self.q_g[t]]
        response = self.by_p * x[self.p_d[t]][None] + self.by_q * x[self.q_d[t]][None]
        slopes = np.column_stack([by_sun, self.by_load + response @ self.owner])
        forecast = self.constant + self.by_load @ self.mean[t, 1:] + self.by_q @ x[self.q0[t]]
        forecast += self.by_p @ (self.mean[t, 0] * capacity - x[self.cur0[t]])
        edge = np.where(slopes > 0, self.high[t], self.low[t])
        held = np.clip(slopes, -price, price)
        losses = (forecast + ((slopes - held) * (edge - self.mean[t])).sum(1))[None]
        losses = losses + (outcomes - self.mean[t]) @ held.T
        over = losses.max(1) - x[self.tau[t]] - x[self.excess[t]]
        i = np.argsort(-over)[:CUTS_PER_HOUR]
        i = i[over[i] > VOLTAGE_TOLERANCE]
        k = losses.argmax(1)[i]
        point = np.where(np.abs(slopes[k]) > price, edge[k], outcomes[i])
        hour, unit = np.full((len(i), 1), t), np.arange(len(capacity))[None]
        demand = (point - self.mean[t])[:, 1:] @ self.owner.T
        terms = self.output(hour, unit, point[:, :1], demand, self.by_p[k], self.by_q[k])
        distance = np.abs(point - outcomes[i]).sum(1)
        terms += [
            (self.price[hour[:, 0]], -distance),
            (self.tau[hour], -1),
            (self.excess[t, i], -1),
        ]
        self.rows(terms, -self.constant[k] - (self.by_load[k] * point[:, 1:]).sum(1))
        return len(i)


def solve_with_cuts(problem: Problem, params: Params, time_limit: float) -> Record:
    started = time.perf_counter()
    program = _Program(problem, params)
    highs, rounds = program.highs, 0
    while True:
        left = time_limit - (time.perf_counter() - started)
        # HiGHS counts its limit over all its runs.
        highs.setOptionValue("time_limit", highs.getRunTime() + max(left, 0))
        highs.run()
        rounds += 1
        found: Record = {"status": highs.modelStatusToString(highs.getModelStatus()).lower()}
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            break
        x, energy = np.array(highs.getSolution().col_value), -highs.getObjectiveValue()
        if not program.add_facets(x) + sum(program.add_cuts(x, t) for t in range(problem.n_hours)):
            found = {
                "status": "solved",
                "capacity_kw": float(x[program.capacity].sum() * program.base),
                "energy_kwh": float(energy * program.base),
            }
            break
    return found | {"iterations": rounds, "run_s": time.perf_counter() - started}
