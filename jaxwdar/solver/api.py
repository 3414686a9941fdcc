"""`solve`: check the inputs, run the ADMM, and attach the implicit derivative."""

import os
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from jaxwdar.errors import InputError
from jaxwdar.model.arrays import Array, is_traced
from jaxwdar.model.audit import require_norm
from jaxwdar.model.params import Params
from jaxwdar.model.problem import Problem
from jaxwdar.solver import driver, memory
from jaxwdar.solver.admm import master
from jaxwdar.solver.data import Form, choose_form
from jaxwdar.solver.implicit import derivative
from jaxwdar.solver.settings import Options
from jaxwdar.solver.solution import Progress, Solution


def solve(
    problem: Problem,
    params: Params | None = None,
    options: Options | None = None,
    *,
    warm: Solution | None = None,
    progress: Callable[[Progress], None] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    keep_checkpoint: bool = False,
) -> Solution:
    """The capacities and policy with the most worst-case expected energy.

    `warm` is a solution to start from; one of another shape is ignored. `progress` is called after
    each round, and `checkpoint` names a file that lets an interrupted solve resume. Those two need
    the host, so they do nothing under `jit` or `vmap`. The file is removed at the end, unless a
    caller with more work to do asks to keep it.
    """
    problem, params = checked(problem, Params() if params is None else params)
    options = options or Options()
    form = choose_form(problem, params, options)
    if warm is not None and _fits(warm, problem, form):
        form = form._replace(cuts=max(form.cuts, warm.state.cut_penalty.shape[1]))
    else:
        warm = None
    memory.require(memory.needed(problem, form), problem, "The problem")
    path = None if checkpoint is None else Path(checkpoint)

    def run(problem: Problem, params: Params, warm: Solution | None) -> Solution:
        return driver.run(problem, params, warm, form, options, progress, path, keep_checkpoint)

    return derivative.differentiable(run, form)(problem, params, warm)


def checked(problem: Problem, params: Params) -> tuple[Problem, Params]:
    """The inputs, validated and in 64 bits, so that every caller shares one compiled program."""
    if jnp.result_type(float) != jnp.float64:
        raise InputError(
            "JAX was switched back to 32 bits after jaxwdar was imported, and the audit needs 64. "
            "Call jax.config.update('jax_enable_x64', True)."
        )
    problem.validate()
    params.validate()
    require_norm(problem, params)
    if params.approach == "passive" and not is_traced(problem.eta) and np.max(problem.eta) > 1:
        sample, hour = np.unravel_index(np.argmax(problem.eta), problem.eta.shape)
        raise InputError(
            f"eta[{sample}, {hour}] is {np.max(problem.eta):g}, more than the inverter's rating, "
            "and a passive unit cannot curtail. Clip eta at 1, or choose another approach."
        )

    def widen(leaf: Array) -> Array:
        return jnp.asarray(leaf, jnp.float64) if is_traced(leaf) else np.asarray(leaf, np.float64)

    unit_load = problem.unit_load.astype(np.int32)
    problem, params = jax.tree.map(widen, (problem, params))
    return problem.replace(unit_load=unit_load), params


def _fits(warm: Solution, problem: Problem, form: Form) -> bool:
    samples = 1 if form.approach == "deterministic" else problem.n_samples
    z = warm.state.z
    return (
        z.x.p.shape == (problem.n_units, 3, form.hours)
        and z.risk.x.shape[1] == samples + 1
        and z.moves.excess.shape[1] == master.norm(form).sizes(samples)[0]
        and warm.state.cuts.point.shape[2] == problem.n_loads + 1
    )
