"""`solve`: check the inputs, group the units, run the ADMM, and attach the implicit derivative."""

import dataclasses
import os
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from jaxwdar.errors import InputError
from jaxwdar.model.allocation import require_allocation
from jaxwdar.model.arrays import Array, is_traced, select
from jaxwdar.model.audit import ACCURACY, LIMITS, audit, require_norm, risk_in_hours
from jaxwdar.model.params import Params
from jaxwdar.model.problem import Problem
from jaxwdar.solver import driver, memory
from jaxwdar.solver.admm import master
from jaxwdar.solver.data import Form, choose_form
from jaxwdar.solver.implicit import derivative
from jaxwdar.solver.settings import Options
from jaxwdar.solver.solution import NOT_CONVERGED, SOLVED, Progress, Solution
from jaxwdar.solver.zones.choice import Request, choose_zones
from jaxwdar.solver.zones.grouping import Zones, grouped_problem, same_members

# A zone's audit is a little kinder to its smallest members than their own. Where that matters, the
# zones are solved on to these shares of the tolerance.
TIGHTER = (0.5, 0.2)


def solve(
    problem: Problem,
    params: Params | None = None,
    options: Options | None = None,
    *,
    warm: Solution | None = None,
    progress: Callable[[Progress], None] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    keep_checkpoint: bool = False,
    zones: Request = None,
) -> Solution:
    """Find the capacities and the policy with the most worst-case expected energy.

    It works under `jit` and `vmap`, and has first derivatives in the parameters, the size bounds
    and the network's arrays. `progress` and `checkpoint` need the host, so they do nothing under
    `jit` or `vmap`.

    Args:
        problem: The linear network, the samples of sun and load, and the size bounds.
        params: The risk parameters, voltage limits, approach and allocation; `Params()` if absent.
        options: The tolerance, the iteration limit and the devices; `Options()` if absent.
        warm: A solution to start from. One of another shape, or with other zones, is ignored.
        progress: Called with the figures of each cut iteration.
        checkpoint: A file that lets an interrupted solve resume.
        keep_checkpoint: Leave that file in place at the end, for a caller with more work to do.
        zones: Lets alike units share one policy per kW, which is much faster for many units and
            may cost a few per cent of the energy. Give a number of zones; `"auto"`, which groups
            more than 64 units; or an earlier solution's `zones`, to keep them. By default, and
            with `"none"`, no units are grouped. Derivatives hold the zones fixed.

    Returns:
        The solution, with one entry for each unit whether or not they were grouped. Look at its
        `status` before you use it.

    Raises:
        InputError: An input is malformed or out of range, or the solve would not fit in memory.
    """
    problem, params = checked(problem, Params() if params is None else params)
    options = Options() if options is None else options
    _require_type("options", options, Options)
    if warm is not None:
        _require_type("warm", warm, Solution)
    require_allocation(problem, params)
    chosen = choose_zones(problem, params, zones)
    grouped = problem if chosen is None else grouped_problem(problem, params, chosen)
    path = None if checkpoint is None else Path(checkpoint)
    # With zones, the audit that counts is the one of every unit.
    options = options if chosen is None else dataclasses.replace(options, draft=True)

    def solved(options: Options, warm: Solution | None) -> Solution:
        form = choose_form(grouped, params, options)
        if warm is not None and _fits(warm, grouped, form):
            form = form._replace(cuts=max(form.cuts, warm.state.cut_penalty.shape[1]))
        else:
            warm = None
        memory.require(memory.needed(grouped, form), grouped, "The problem")

        def run(problem: Problem, params: Params, warm: Solution | None) -> Solution:
            return driver.run(problem, params, warm, form, options, progress, path, keep_checkpoint)

        return derivative.differentiable(run, form, options.tolerance)(grouped, params, warm)

    found = solved(options, warm.by_zone() if warm and same_members(warm.zones, chosen) else None)
    if chosen is None:
        return found
    whole = audited(problem, params, found, chosen, options.tolerance)
    for share in TIGHTER:
        if is_traced(whole.status_code) or whole.status_code == found.status_code:
            break
        if path is not None:
            path.unlink(missing_ok=True)
        found = solved(dataclasses.replace(options, tolerance=share * options.tolerance), found)
        found = dataclasses.replace(found, iterations=found.iterations + whole.iterations)
        whole = audited(problem, params, found, chosen, options.tolerance)
    return whole


def with_derivative(
    problem: Problem, params: Params, solution: Solution, options: Options | None = None
) -> Solution:
    """A solution in hand, with the derivative that `solve` would attach to it.

    Args:
        problem: The problem that was solved; its arrays may be traced.
        params: The parameters that it was solved for; they may be traced.
        solution: What `solve` returned for them, with or without zones.
        options: Those of that solve.

    Returns:
        The same solution, whose policy and energy now depend on the traced inputs.
    """
    problem, params = checked(problem, params)
    zones = solution.zones
    grouped = problem if zones is None else grouped_problem(problem, params, zones)
    options = options or Options()
    form = choose_form(grouped, params, options)
    known = derivative.differentiable(lambda *given: given[-1], form, options.tolerance)
    found = known(grouped, params, solution.by_zone())
    return found if zones is None else found.by_unit(zones)


def audited(
    problem: Problem, params: Params, found: Solution, zones: Zones | None, tolerance: float
) -> Solution:
    """A draft, or the zones' solution, unit by unit and with the audit of the whole problem."""
    whole = found if zones is None else found.by_unit(zones)
    claims = (problem, params, whole.policy, found.energy, found.total_capacity)
    claims = jax.lax.stop_gradient(claims) if is_traced(claims) else claims
    risk = risk_in_hours(*claims[:3], ACCURACY * LIMITS["network"] * tolerance)
    report = audit(*claims, tolerance, risk)
    # An infeasible solve has no policy, and its last iterate's audit names the hours at fault.
    report = select(jnp.isnan(found.energy), whole.audit, report)
    failed = (found.status_code == SOLVED) & ~report.passed
    status = jnp.where(failed, NOT_CONVERGED, found.status_code)
    return dataclasses.replace(whole, audit=report, status_code=status)


def checked(problem: Problem, params: Params) -> tuple[Problem, Params]:
    """The inputs, validated and in 64 bits, so that every caller shares one compiled program."""
    if jnp.result_type(float) != jnp.float64:
        raise InputError(
            "JAX was switched back to 32 bits after jaxwdar was imported, and the audit needs 64. "
            "Call jax.config.update('jax_enable_x64', True)."
        )
    _require_type("problem", problem, Problem)
    _require_type("params", params, Params)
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
    # The offsets are the largest arrays of a large study, and 32 bits are ample for them.
    offsets = {name: getattr(problem, name) for name in ("row_offset", "row_sun", "row_bend")}
    narrow = {
        k: a for k, a in offsets.items() if isinstance(a, np.ndarray) and a.dtype == np.float32
    }
    problem, params = jax.tree.map(widen, (problem.replace(**dict.fromkeys(narrow)), params))
    return problem.replace(unit_load=unit_load, **narrow), params


def _require_type(name: str, value: object, kind: type) -> None:
    if not isinstance(value, kind):
        hint = " Read a file with Problem.load(path)." if kind is Problem else ""
        raise InputError(
            f"{name} is a {type(value).__name__}: give a jaxwdar.{kind.__name__}.{hint}"
        )


def _fits(warm: Solution, problem: Problem, form: Form) -> bool:
    samples = 1 if form.approach == "deterministic" else problem.n_samples
    z = warm.state.z
    return (
        z.x.p.shape == (problem.n_units, 3, form.hours)
        and z.risk.x.shape[1] == samples + 1
        and z.support.excess.shape[1] == master.norm(form).sizes(samples)[0]
        and warm.state.cuts.moves.shape[2] == problem.n_loads
        and (warm.state.cuts.moves.dtype == np.int8) == (form.norm == "l1")
    )
