"""Every slope of a solution's capacity and energy, from one linearisation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwdar.model.arrays import Array
from jaxwdar.model.params import Params
from jaxwdar.model.problem import Problem
from jaxwdar.solver.admm.state import State
from jaxwdar.solver.api import checked
from jaxwdar.solver.compiling import Compiled
from jaxwdar.solver.data import Form, choose_form
from jaxwdar.solver.implicit import centring, derivative
from jaxwdar.solver.implicit.centring import Smoothed
from jaxwdar.solver.settings import Options
from jaxwdar.solver.solution import Solution


class Slopes(NamedTuple):
    """One output's slopes. All are NaN unless the solve succeeded."""

    params: Params
    g_min: np.ndarray  # n
    g_max: np.ndarray  # n
    rows: np.ndarray  # T × K: for each unit added to a limit row in an hour
    gamma_by_unit: np.ndarray  # n


Gradients = dict[str, Slopes]


def gradients(
    problem: Problem, params: Params, solution: Solution, options: Options | None = None
) -> Gradients:
    """The slopes of `capacity_kw` and `energy_kwh` at a solution of this problem."""
    problem, params = checked(problem, params)
    hours, cuts = solution.state.cut_penalty.shape
    form = choose_form(problem, params, options or Options())._replace(
        hours=hours, cuts=cuts, devices=1
    )
    derivative.require_support(problem, form)
    point = derivative.linearise(problem, params, solution, form)
    found = jax.device_get(_pull_back(problem, params, solution.state, point, form))
    held = np.asarray(solution.state.cuts.row)
    result = {}
    for name, (by_params, g_min, g_max, by_cut, gamma) in zip(
        ("capacity_kw", "energy_kwh"), found, strict=True
    ):
        rows = np.zeros((hours, problem.n_rows)) + 0 * by_params.epsilon
        np.add.at(rows, (np.arange(hours)[:, None], held), np.where(held >= 0, by_cut, 0))
        result[name] = Slopes(
            jax.tree.map(float, by_params), g_min, g_max, rows[: problem.n_hours], gamma
        )
    return result


@Compiled
def _pull_back(problem: Problem, params: Params, state: State, point: Smoothed, form: Form) -> list:
    def build(params: Params, g_min: Array, g_max: Array, by_cut: Array, gamma: Array) -> tuple:
        built = derivative.as_program(problem, params, state, form, gamma)
        return built._replace(g_min=g_min, g_max=g_max, cut_constant=built.cut_constant + by_cut)

    at = (
        params,
        problem.g_min,
        problem.g_max,
        jnp.zeros(state.cut_penalty.shape),
        0 * problem.g_min,
    )
    coefficients, move = jax.linearize(build, *at)

    def outputs(*change: Array) -> Array:
        dv, energy = centring.respond(point, coefficients, move(*change), form)
        return jnp.stack([dv.shared[:, 0].sum(), energy])

    both = jax.lax.map(jax.linear_transpose(outputs, *at), jnp.eye(2))
    return [jax.tree.map(lambda a, k=k: derivative.poison(point) * a[k], both) for k in range(2)]
