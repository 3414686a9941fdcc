"""The inner QP step beside jaxopt's BoxOSQP, both vmapped, on the same QPs to the same error.

The QPs are seeded and random, of the size of an hour of the IEEE 37 study. Both solvers start cold
and factorise inside the timed call.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxopt import BoxOSQP

from experiments.records import Record
from experiments.timing import timed
from jaxwdar.solver import qp

VARIABLES, CUTS = 62, 40
PENALTY = 3.0  # for rows of about unit norm
ERROR = 1e-4  # the largest in any variable of any QP
BUDGETS = [round(10 * 2 ** (k / 2)) for k in range(17)]  # iterations, tried in turn


def _ours(iterations: Any, matrix: Any, constant: Any, weights: Any, target: Any) -> Any:
    factor = qp.factorise(matrix, constant, 1 / weights, jnp.full(CUTS, PENALTY))
    start = (target, jnp.zeros(CUTS))
    return jax.lax.fori_loop(0, iterations, lambda _, c: qp.step(factor, target, c[1]), start)[0]


def _theirs(
    method: str, iterations: Any, matrix: Any, constant: Any, weights: Any, target: Any
) -> Any:
    solver = BoxOSQP(eq_qp_solve=method, check_primal_dual_infeasability=False)
    problem = (
        (jnp.diag(weights), -weights * target),
        matrix,
        (jnp.full(CUTS, -jnp.inf), -constant),
    )
    first = solver.init_params(None, *problem)
    start = (first, solver.init_state(first, *problem))
    found, _ = jax.lax.fori_loop(0, iterations, lambda _, c: (*solver.update(*c, *problem),), start)
    return found.primal[0]


def _batched(one: Any) -> Any:
    return jax.jit(jax.vmap(one, in_axes=(None, 0, 0, 0, 0)))


def measure(solver: str, count: int) -> Record:
    """The time of the fewest iterations that reach `ERROR`."""
    rng = np.random.default_rng(0)
    problems = (
        rng.standard_normal((count, CUTS, VARIABLES)) / np.sqrt(VARIABLES),
        -rng.random((count, CUTS)),
        rng.uniform(0.5, 2, (count, VARIABLES)),
        rng.standard_normal((count, VARIABLES)),
    )
    problems = jax.device_put(problems)
    # BoxOSQP reaching this answer too is the check on it.
    answer = _batched(_ours)(BUDGETS[-1], *problems).block_until_ready()
    run = _batched(partial(_ours) if solver == "jaxwdar" else partial(_theirs, solver.split()[1]))
    _, first = timed(partial(run, 1, *problems))
    for iterations in BUDGETS:
        found, times = timed(partial(run, iterations, *problems))
        error = float(jnp.abs(found - answer).max())
        if error <= ERROR:
            break
    times |= {"compile_s": first["compile_s"]}
    return {"iterations": iterations, "error": error, "reached": error <= ERROR, **times}
