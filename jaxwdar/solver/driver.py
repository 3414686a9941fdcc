"""The outer loop: cut iterations until the residuals are small, then the polish and the audit.

The same loop runs on the host, between jitted rounds, or wholly inside a caller's `jit`.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxwdar.model import tracing
from jaxwdar.model.allocation import is_possible, require_allocation
from jaxwdar.model.arrays import is_staging, is_traced, select
from jaxwdar.model.box import as_planned
from jaxwdar.model.params import Params
from jaxwdar.model.problem import Problem
from jaxwdar.solver import devices, memory, qp, settings
from jaxwdar.solver.admm import iteration as admm
from jaxwdar.solver.admm import state as states
from jaxwdar.solver.admm import stopping
from jaxwdar.solver.admm.state import State
from jaxwdar.solver.admm.stopping import Limits, Loop
from jaxwdar.solver.checkpoint import Checkpoint
from jaxwdar.solver.coarse import head_start
from jaxwdar.solver.compiling import Compiled, compile_all, shapes_of
from jaxwdar.solver.data import DATA_AXES, Data, Form, cast, for_iterating, prepare, vector_multiple
from jaxwdar.solver.ending.conclusion import RUNNING, conclude, programs
from jaxwdar.solver.ending.finisher import Finisher
from jaxwdar.solver.settings import Options
from jaxwdar.solver.solution import Progress, Solution

LOOP_AXES = Loop._make((states.HOUR_AXES, None))


@partial(Compiled, brief=True)
def begin(problem: Problem, params: Params, warm: Solution | None, form: Form) -> tuple[Data, Loop]:
    data = for_iterating(prepare(problem, params, form), form)
    state = states.cold(data, form)
    if warm is not None:
        # The multipliers of an infeasible problem have run away, and would only mislead.
        usable = jnp.isfinite(warm.energy)
        state = select(usable, states.warm(warm.state, data, form), state)
    return data, Loop(state, stopping.start())


@partial(Compiled, brief=True)
def _workspace(data: Data, form: Form) -> qp.Woodbury:
    """Room for the factorisations, of which each device makes its own part."""
    return devices.across(partial(states.workspace, form=form), (DATA_AXES,), 0, form)(data)


# The loop is not donated. XLA would keep its temporaries there, and tells LLVM nothing of what a
# donated buffer may overlap, so most kernels would be compiled twice and some would not vectorise.
@partial(Compiled, donate_argnames="workspace")
def advance(
    data: Data, loop: Loop, workspace: qp.Woodbury, limits: Limits, form: Form
) -> tuple[Loop, qp.Woodbury]:
    """One round, on every device."""

    def one_round(data: Data, state: State, workspace: qp.Woodbury, shared: tuple) -> tuple:
        feasible, aim = shared
        return admm.one_round(data, state, workspace, feasible, form, aim)

    axes = states.HOUR_AXES
    everywhere = devices.across(one_round, (DATA_AXES, axes, 0, None), (axes, 0, None), form)
    shared = loop.monitor.progress.primal <= 1, cast(limits.aim, form.dtype)
    state, workspace, residuals = everywhere(data, loop.state, workspace, shared)
    monitor = stopping.update(loop.monitor, residuals, state.iteration, limits, form)
    return Loop(state, monitor), workspace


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
        one_by_one = tracing.in_turn(lambda *inputs: _run_traced(*inputs, form))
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
        loop, workspace = tracing.while_loop(
            lambda c: ~c[0].monitor.pause, lambda c: advance(data, *c, limits, form), carry[:2]
        )
        result = conclude(problem, params, data, loop, limits, form)
        return loop._replace(monitor=stopping.resume(loop.monitor, True)), workspace, result

    shapes = jax.eval_shape(partial(conclude, form=form), problem, params, data, loop, limits)
    blank = jax.tree.map(lambda s: jnp.full(s.shape, RUNNING, s.dtype), shapes)
    start = (loop, states.workspace(data, form), blank)
    return tracing.while_loop(lambda c: c[2].status_code == RUNNING, attempt, start)[2]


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
    resumed = None if saved is None else saved.read(loop)
    cold = warm is None and resumed is None and head_start.is_worthwhile(problem)
    loop, data = resumed or loop, devices.spread(data, DATA_AXES, form)
    finisher = Finisher(problem, params, form, options)
    while True:
        held = loop.state.cut_penalty
        if held.dtype != form.dtype:
            form = form._replace(dtype=held.dtype.name)
            data = devices.spread(begin(problem, params, None, form)[0], DATA_AXES, form)
        form = form._replace(cuts=held.shape[1])
        larger, until = _larger_pool(problem, form, options), _widening_iteration(problem, form)
        limits = _limits(problem, options, larger is not None)
        loop = devices.spread(loop, LOOP_AXES, form)
        memory.release()
        workspace = _workspace(data, form)
        shapes = shapes_of((data, loop))
        # The interior-point steps leave nothing to the search for the least reactive power.
        likely = limits._replace(least_reactive=limits.least_reactive and not finisher.at_the_end)
        closing = programs(problem, params, shapes, likely, form, options.draft)
        closing = chain(closing, finisher.programs(shapes[1].state, form))
        compile_all(_in_order(closing, data, loop, workspace, limits, form))
        if cold:
            planned, cold = as_planned(problem, params), False
            loop, workspace = _with_head_start(planned, data, loop, workspace, limits, form)
        pause = min(until, finisher.due)
        loop = _rounds(data, loop, workspace, limits, form, pause, progress, saved)[0]
        if finisher.is_due(loop, limits):
            if isinstance(outcome := finisher.finish(data, loop, limits, form), Solution):
                return outcome
            loop = outcome
        larger = larger if float(loop.monitor.crowded) >= settings.CROWDED_ROUNDS else None
        if ending := bool(loop.monitor.pause) and larger is None:
            result = conclude(problem, params, data, loop, limits, form, options.draft)
            if int(result.status_code) != RUNNING:
                return result
            del result
        state, monitor = devices.collect(loop, form, LOOP_AXES)
        if larger is not None:
            state = states.resized(state, larger)
        if int(state.iteration) >= until:
            state = cast(state, jnp.float64)
        loop = Loop(state, stopping.resume(monitor, ending))


def _in_order(
    closing: Iterator[jax.stages.Lowered], *of_a_round: Any
) -> Iterator[jax.stages.Lowered]:
    """A solve's programs. A short one keeps the compiler busy while the longest is traced."""
    yield next(closing)
    yield advance.lower(*of_a_round)
    yield from closing


def _larger_pool(problem: Problem, form: Form, options: Options) -> int | None:
    """The size that a crowded pool may grow to next, if any."""
    larger = form._replace(cuts=vector_multiple(form.cuts * settings.GROWTH))
    most = settings.MOST_CUTS * (6 * problem.n_units + problem.n_samples + 1)
    fits = larger.cuts <= most and memory.needed(problem, larger) < memory.available()
    return larger.cuts if options.cuts is None and fits else None


def _widening_iteration(problem: Problem, form: Form) -> float:
    """When to go on in 64 bits: a solve that lingers may be held up by rounding."""
    wider = form._replace(dtype="float64")
    possible = form != wider and memory.needed(problem, wider) < memory.available()
    return settings.WIDEN_FROM if possible else math.inf


def _with_head_start(
    problem: Problem, data: Data, loop: Loop, workspace: qp.Woodbury, limits: Limits, form: Form
) -> tuple[Loop, qp.Woodbury]:
    """A cold loop, with its state taken from the representative hours."""
    steps = min(settings.COARSE_ITERATIONS, int(limits.max_iterations))

    def iterate(duration: np.ndarray) -> State | None:
        nonlocal workspace
        hours = data.hours._replace(duration=devices.spread(jax.device_put(duration), 0, form))
        found, workspace = _rounds(Data(hours, data.network), loop, workspace, limits, form, steps)
        state, monitor = jax.device_get(devices.collect(found, form, LOOP_AXES))
        return None if monitor.infeasible or not np.isfinite(monitor.latest).all() else state

    if (state := head_start.head_start(problem, form, iterate)) is not None:
        loop = loop._replace(state=devices.spread(jax.device_put(state), states.HOUR_AXES, form))
    return loop, workspace


def _rounds(
    data: Data,
    loop: Loop,
    workspace: qp.Woodbury,
    limits: Limits,
    form: Form,
    until: float,
    progress: Callable[[Progress], None] | None = None,
    saved: Checkpoint | None = None,
) -> tuple[Loop, qp.Woodbury]:
    """Rounds until the monitor asks for a pause, or else `until` that iteration."""
    while not bool(loop.monitor.pause) and int(loop.state.iteration) < until:
        loop, workspace = advance(data, loop, workspace, limits, form)
        if progress is not None:
            iteration, *figures = jax.device_get(loop.monitor.latest).tolist()
            progress(Progress._make([int(iteration), *figures]))
        if saved is not None:
            saved.write_if_due(loop, LOOP_AXES)
    return loop, workspace
