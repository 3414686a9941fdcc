"""Table IV: the central model (37)-(40) as far as HiGHS gets, and the sizes of the two masters."""

import time
import warnings

import cvxpy as cp
import numpy as np

from experiments.highs_cuts import solve_with_cuts
from experiments.oracles.explicit import Model
from experiments.records import Record
from jaxwdar import Params, Problem

BACKEND = cp.SCIPY_CANON_BACKEND


def _size(program: cp.Problem) -> Record:
    matrix = program.get_problem_data(cp.HIGHS, canon_backend=BACKEND)[0]["A"]
    counts = (matrix.shape[1], matrix.shape[0], np.count_nonzero(matrix.data))
    return dict(zip(("variables", "constraints", "non_zeros"), map(int, counts), strict=True))


def central(problem: Problem, hours: int, time_limit: float) -> Record:
    """The central model on a seeded choice of hours, and the separable one on the same hours."""
    problem = problem.take_hours(np.random.default_rng(0).permutation(problem.n_hours)[:hours])
    model = Model(problem, Params(), central=True)
    program = model.program()
    found = {"hours": hours} | _size(program)
    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # on the time limit
        program.solve(cp.HIGHS, canon_backend=BACKEND, time_limit=time_limit)
    found["seconds"] = time.perf_counter() - started
    if program.status != cp.OPTIMAL:
        return found | {"status": program.status.replace(cp.USER_LIMIT, "out of time")}
    return found | {
        "status": "solved",
        "energy_kwh": float(-program.value * model.base),
        "separable_energy_kwh": solve_with_cuts(problem, Params(), time_limit).get("energy_kwh"),
    }


def master_size(problem: Problem, joint: bool) -> Record:
    """The size of the joint master (44), (45), or of one unit's master (46), (47), written out."""
    if not joint:
        first = {name: getattr(problem, name)[:1] for name in ("unit_load", "g_min", "g_max")}
        problem = problem.replace(du_dp=problem.du_dp[:, :1], du_dq=problem.du_dq[:, :1], **first)
    params, units = Params(), list(range(problem.n_units))
    model = Model(problem, params)
    loss = model.risk([model.year_row(units, 1.0)], 1.0)
    budget = model.risk([model.year_row([unit], params.gamma) for unit in units], params.beta)
    constraints = [*loss.constraints, *budget.constraints, budget.bound <= 0]
    return _size(cp.Problem(cp.Minimize(loss.bound), constraints))
