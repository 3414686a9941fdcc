"""Of all optimal policies, the one with the least squares of curtailment and reactive power."""

import itertools

import cvxpy as cp
import numpy as np

from experiments.oracles.explicit import Model


def at_corners(model):
    """Curtailment and reactive power at the four corners of each box, in units of `model.base`."""
    curtailed, reactive = [], []
    for sun_edge, load_edge in itertools.product((np.min, np.max), repeat=2):
        sun, demand = sun_edge(model.eta, 0)[:, None], load_edge(model.own, 0)
        curtailed += [model.cur + cp.multiply(sun, model.p_g) - cp.multiply(demand, model.p_d)]
        reactive += [model.q - cp.multiply(sun, model.q_g) + cp.multiply(demand, model.q_d)]
    return cp.vstack(curtailed + reactive)


def least_squares_optimum(problem, params):
    """The definition itself: the explicit program, and then a QP over its optimal face."""
    model = Model(problem, params)
    program, corners = model.program(), at_corners(model)
    best = program.solve(cp.HIGHS, canon_backend=cp.SCIPY_CANON_BACKEND)
    face = [*program.constraints, program.objective.expr <= best + 1e-7 * abs(best)]
    second = cp.Problem(cp.Minimize(cp.sum_squares(corners)), face)
    second.solve(cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND)
    return corners.value


def distance(policy, expected, problem, params):
    found = at_corners(Model(problem, params, policy=policy)).value
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)
