"""The outer loop: cut iterations until the residuals are small, then the polish and the audit.

The same loop runs on the host, between jitted rounds, or wholly inside a caller's `jit`.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxwdar.model.allocation import is_possible, require_allocation
from jaxwdar.model.arrays import is_traced, select
from jaxwdar.model.audit import audit
from jaxwdar.model.params import Params
from jaxwdar.model.problem import Problem
from jaxwdar.solver import devices, memory, settings, solution
from jaxwdar.solver.admm import iteration as admm
from jaxwdar.solver.admm import polish, qp, stopping
from jaxwdar.solver.admm import state as states
from jaxwdar.solver.admm.state import State
from jaxwdar.solver.admm.stopping import Limits, Monitor
from jaxwdar.solver.checkpoint import Checkpoint
from jaxwdar.solver.compiling import Compiled, is_staging
from jaxwdar.solver.data import Data, Form, cast, for_iterating, prepare, vector_multiple
from jaxwdar.solver.implicit.least_reactive import least_reactive
from jaxwdar.solver.settings import Options
from jaxwdar.solver.solution import Progress, Solution

RUNNING = -1
DATA_AXES = Data._make((0, None))


class Loop(NamedTuple):
    state: State
    monitor: Monitor


LOOP_AXES = Loop._make((states.HOUR_AXES, None))


@Compiled
def begin(problem: Problem, params: Params, warm: Solution | None, form: Form) -> tuple[Data, Loop]:
    data = for_iterating(prepare(problem, params, form), form)
    state = states.cold(data, form)
    if warm is not None:
        # The multipliers of an infeasible problem have run away, and would only mislead.
        usable = jnp.isfinite(warm.energy)
        state = select(usable, states.warm(warm.state, data, form), state)
    return data, Loop(state, stopping.start())


@partial(Compiled, donate_argnames=("loop", "workspace"))
def advance(
    data: Data, loop: Loop, workspace: qp.Woodbury, limits: Limits, form: Form
) -> tuple[Loop, qp.Woodbury]:
    """One round, on every device."""

    def one_round(data: Data, state: State, workspace: qp.Woodbury, shared: tuple) -> tuple:
        standing, aim = shared
        return admm.one_round(data, state, workspace, standing.violation <= 1, form, standing, aim)

    axes = states.HOUR_AXES
    everywhere = devices.across(one_round, (DATA_AXES, axes, 0, None), (axes, 0, None), form)
    shared = loop.monitor.standing(limits), cast(limits.aim, form.dtype)
    state, workspace, residuals = everywhere(data, loop.state, workspace, shared)
    monitor = stopping.update(loop.monitor, residuals, state.iteration, limits, form)
    return Loop(state, monitor), workspace


@Compiled
def conclude(problem: Problem, params: Params, loop: Loop, limits: Limits, form: Form) -> Solution:
    """The iterate as an audited policy. Its status is `RUNNING` if more rounds are needed."""
    state, monitor = loop
    data = prepare(problem, params, form)
    x, capacity = cast((state.z.x, state.z.yearly.capacity), jnp.float64)
    capacity = data.network.allowed(capacity)
    progress = monitor.progress
    close = (progress.primal <= 1) & (progress.dual <= 1)
    with jax.default_matmul_precision("highest"):
        x = polish.polish(x, state.z.risk.x[:, 0], capacity, data, form, limits.tolerance)
        wanted = close & limits.least_reactive
        x, state = least_reactive(x, capacity, state, data, form, limits.tolerance, wanted)
    policy = polish.as_policy(x, capacity, data, form, problem)
    report = audit(problem, params, policy, tolerance=limits.tolerance)

    solved = close & report.passed & (monitor.bound - report.energy_kwh <= monitor.slack)
    spent = (state.iteration >= limits.max_iterations) | ~jnp.isfinite(progress.energy_kwh)
    valid = params.in_range() & is_possible(problem, params)
    status = jnp.select(
        [~valid, solved, monitor.infeasible >= settings.INFEASIBLE_ROUNDS, spent],
        [solution.INVALID, solution.SOLVED, solution.INFEASIBLE, solution.NOT_CONVERGED],
        RUNNING,
    )
    void = (status == solution.INFEASIBLE) | (status == solution.INVALID)
    policy, energy, bound = jax.tree.map(
        lambda a: jnp.where(void, jnp.nan, a), (policy, report.energy_kwh, monitor.bound)
    )
    history = Progress(*monitor.history.T)
    return Solution(policy, energy, bound, status, state.iteration, report, history, state)


def run(
    problem: Problem,
    params: Params,
    warm: Solution | None,
    form: Form,
    options: Options,
    progress: Callable[[Progress], None] | None,
    checkpoint: Path | None,
    keep_checkpoint: bool,
) -> Solution:
    require_allocation(problem, params)
    if is_staging() or is_traced((problem, params, warm)):
        limits = _limits(problem, options, False)
        # Each member of a batch screens its own hours and stops in its own time.
        one_by_one = jax.custom_batching.sequential_vmap(lambda *inputs: _run_traced(*inputs, form))
        return one_by_one(problem, params, warm, limits)
    saved = None if checkpoint is None else Checkpoint(checkpoint, (problem, params), form)
    result = _run_on_host(problem, params, warm, form, options, progress, saved)
    if saved is not None and not keep_checkpoint:
        saved.remove()
    return result


def _limits(problem: Problem, options: Options, may_grow: bool) -> Limits:
    least = options.least_reactive
    if least is None:
        heavy = problem.n_hours * problem.n_units >= settings.HEAVY_UNIT_HOURS
        least = not heavy or options.tolerance < 1
    tolerance = float(options.tolerance)
    return Limits(tolerance, options.max_iterations, may_grow, least_reactive=bool(least))


@Compiled
def _run_traced(
    problem: Problem, params: Params, warm: Solution | None, limits: Limits, form: Form
) -> Solution:
    data, loop = begin(problem, params, warm, form)
    valid = params.in_range() & is_possible(problem, params)
    loop = loop._replace(monitor=loop.monitor._replace(pause=~valid))

    def attempt(carry: tuple[Loop, qp.Woodbury, Solution]) -> tuple[Loop, qp.Woodbury, Solution]:
        loop, workspace = jax.lax.while_loop(
            lambda c: ~c[0].monitor.pause, lambda c: advance(data, *c, limits, form), carry[:2]
        )
        result = conclude(problem, params, loop, limits, form)
        return loop._replace(monitor=stopping.resume(loop.monitor, True)), workspace, result

    shapes = jax.eval_shape(lambda *inputs: conclude(*inputs, form), problem, params, loop, limits)
    blank = jax.tree.map(lambda s: jnp.full(s.shape, RUNNING, s.dtype), shapes)
    start = (loop, states.workspace(data, form), blank)
    return jax.lax.while_loop(lambda c: c[2].status_code == RUNNING, attempt, start)[2]


def _run_on_host(
    problem: Problem,
    params: Params,
    warm: Solution | None,
    form: Form,
    options: Options,
    progress: Callable[[Progress], None] | None,
    saved: Checkpoint | None,
) -> Solution:
    data, loop = begin(problem, params, warm, form)
    if options.continued and warm is not None:
        loop = loop._replace(monitor=stopping.continued(loop.monitor, warm.total_capacity))
    if saved is not None:
        loop = saved.read(loop) or loop
    data = devices.spread(data, DATA_AXES, form)
    while True:
        form = form._replace(cuts=loop.state.cut_penalty.shape[1])
        larger = form._replace(cuts=vector_multiple(form.cuts * settings.GROWTH))
        most = settings.MOST_CUTS * (6 * problem.n_units + problem.n_samples + 1)
        fits = larger.cuts <= most and memory.needed(problem, larger) < memory.available()
        may_grow = options.cuts is None and fits
        limits = _limits(problem, options, may_grow)
        with ThreadPoolExecutor(1) as pool:
            conclude.ahead(pool, problem, params, loop, limits, form)
            loop = _rounds(data, loop, limits, form, progress, saved)
        crowded = may_grow and float(loop.monitor.crowded) >= settings.CROWDED_ROUNDS
        if crowded:
            loop = loop._replace(state=states.resized(loop.state, larger.cuts))
        else:
            result = conclude(problem, params, loop, limits, form)
            if int(result.status_code) != RUNNING:
                return result
        loop = loop._replace(monitor=stopping.resume(loop.monitor, not crowded))


def _rounds(
    data: Data,
    loop: Loop,
    limits: Limits,
    form: Form,
    progress: Callable[[Progress], None] | None,
    saved: Checkpoint | None,
) -> Loop:
    """Rounds until the monitor asks for a pause."""
    workspace: Any = states.workspace(data, form, devices.ones(form))
    loop = devices.spread(loop, LOOP_AXES, form)
    while not bool(loop.monitor.pause):
        loop, workspace = advance(data, loop, workspace, limits, form)
        if progress is not None:
            iteration, *figures = jax.device_get(loop.monitor.latest).tolist()
            progress(Progress._make([int(iteration), *figures]))
        if saved is not None:
            saved.write_if_due(loop)
    return devices.collect(loop, form)
