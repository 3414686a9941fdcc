"""Every sensitivity of a solution's capacity and energy, from one linearisation."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxwdar.errors import InputError
from jaxwdar.model import tracing
from jaxwdar.model.arrays import Array, is_traced
from jaxwdar.model.params import Params
from jaxwdar.model.problem import Problem
from jaxwdar.solver.api import checked
from jaxwdar.solver.compiling import Compiled
from jaxwdar.solver.data import Form, choose_form
from jaxwdar.solver.implicit import centring, derivative
from jaxwdar.solver.implicit.centring import CentralPoint
from jaxwdar.solver.implicit.program import Program
from jaxwdar.solver.settings import Options
from jaxwdar.solver.solution import Solution
from jaxwdar.solver.zones.grouping import Zones, grouped_problem, slopes_by_unit

OUTPUTS = ("capacity_kw", "energy_kwh")


class Sensitivities(NamedTuple):
    """One output's gradient, in kW or kWh for each unit of the input.

    Attributes:
        params: In each number of `Params`.
        g_min: In each unit's least size.
        g_max: In each unit's greatest size.
        rows: In an amount added to one limit row in one hour, squared p.u.
        gamma_by_unit: In the γ of one unit alone.
    """

    params: Params
    g_min: Float[np.ndarray, " units"]
    g_max: Float[np.ndarray, " units"]
    rows: Float[np.ndarray, "hours rows"]
    gamma_by_unit: Float[np.ndarray, " units"]


Gradients = dict[str, Sensitivities]


def gradients(
    problem: Problem, params: Params, solution: Solution, options: Options | None = None
) -> Gradients:
    """The sensitivities of a solution that you already have, with no second solve.

    Args:
        problem: The problem that was solved.
        params: The parameters that it was solved with.
        solution: What `solve` returned.
        options: The options that it was solved with.

    Returns:
        The `Sensitivities` of the total capacity under `"capacity_kw"`, and those of the energy
        under `"energy_kwh"`. All are NaN unless the status is `solved` and these inputs give
        the solution's energy.

    Raises:
        InputError: If the solution is of another problem, the model has no derivative, or the
            derivative would not fit in memory.
    """
    if is_traced((problem, params, solution)):
        raise InputError(
            "gradients returns NumPy arrays, so it cannot be traced. Under jit or vmap, "
            "differentiate jaxwdar.solve with jax.grad."
        )
    problem, params = checked(problem, params)
    if solution.policy.q0.shape != (problem.n_hours, problem.n_units):
        raise InputError(
            f"The solution's policy has the shape {solution.policy.q0.shape}, but the problem has "
            f"{problem.n_hours} hours and {problem.n_units} units. Give the problem that was "
            "solved, and one solution at a time."
        )
    if (zones := solution.zones) is not None:
        grouped = grouped_problem(problem, params, zones)
        by_zone = gradients(grouped, params, solution.by_zone(), options)
        return {name: _by_unit(found, problem, zones) for name, found in by_zone.items()}
    options = options or Options()
    form = choose_form(problem, params, options)
    point, form = derivative.linearise(problem, params, solution, form, options.tolerance)
    found = jax.device_get(_pull_back(problem, params, point, form))
    limit = np.asarray(point.cuts.row)
    result = {}
    for name, (by_params, g_min, g_max, by_cut, gamma) in zip(OUTPUTS, found, strict=True):
        rows = np.zeros((form.hours, problem.n_rows)) + 0 * by_params.epsilon
        np.add.at(rows, (np.arange(form.hours)[:, None], limit), np.where(limit >= 0, by_cut, 0))
        result[name] = Sensitivities(
            jax.tree.map(float, by_params), g_min, g_max, rows[: problem.n_hours], gamma
        )
    return result


def _by_unit(found: Sensitivities, problem: Problem, zones: Zones) -> Sensitivities:
    by_zone = found.g_min, found.g_max, found.gamma_by_unit
    g_min, g_max, gamma = map(np.asarray, slopes_by_unit(problem, zones, *by_zone))
    return found._replace(g_min=g_min, g_max=g_max, gamma_by_unit=gamma)


@Compiled
def _pull_back(problem: Problem, params: Params, point: CentralPoint, form: Form) -> list[tuple]:
    def build(inputs: tuple) -> Program:
        params, g_min, g_max, by_cut, gamma = inputs
        built = derivative.as_program(problem, params, point, form, gamma)
        return built._replace(g_min=g_min, g_max=g_max, cut_constant=built.cut_constant + by_cut)

    def outputs(change: tuple) -> Array:
        dv, energy = centring.respond(point, build, at, change, form)
        return jnp.stack([dv.shared[:, 0].sum(), energy])

    no_shift = jnp.zeros((form.hours, form.cuts)), jnp.zeros(problem.n_units)
    at = (params, problem.g_min, problem.g_max, *no_shift)
    (both,) = tracing.for_each(jax.vjp(outputs, at)[1], jnp.eye(len(OUTPUTS)))
    both = derivative.nan_if_failed(both, point)
    return [jax.tree.map(partial(jnp.take, indices=k, axis=0), both) for k in range(len(OUTPUTS))]
