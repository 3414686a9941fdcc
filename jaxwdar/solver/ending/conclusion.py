"""The end of a solve: the polish, the least reactive power, the audit and the status."""

import dataclasses
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxwdar.model.allocation import is_possible
from jaxwdar.model.arrays import Array, is_traced, on_accelerator
from jaxwdar.model.audit import ACCURACY, LIMITS, audit, hours_at_once, on_host, risk_in_hours
from jaxwdar.model.box import as_planned
from jaxwdar.model.params import Params
from jaxwdar.model.policy import Policy
from jaxwdar.model.problem import Problem
from jaxwdar.solver import devices, settings, solution
from jaxwdar.solver.admm import state as states
from jaxwdar.solver.admm.state import State
from jaxwdar.solver.admm.stopping import Limits, Loop, Monitor
from jaxwdar.solver.compiling import Compiled
from jaxwdar.solver.data import DATA_AXES, Data, Form, cast, prepare
from jaxwdar.solver.ending import polish
from jaxwdar.solver.implicit.least_reactive import least_reactive
from jaxwdar.solver.setpoints import Setpoints
from jaxwdar.solver.solution import Progress, Solution

RUNNING = -1


def conclude(
    problem: Problem,
    params: Params,
    data: Data,
    loop: Loop,
    limits: Limits,
    form: Form,
    draft: bool = False,
) -> Solution:
    """The iterate as an audited policy. Its status is `RUNNING` if more rounds are needed.

    A `draft` takes the hours' risks from the polish, in place of the audit's.
    """
    state, monitor = loop
    x, risk = polished(data, state, limits, form)
    if form.approach != "passive":
        unique = partial(made_unique, data, state, x, limits, form)
        if is_traced(wanted := jax.device_get(monitor).close & limits.least_reactive):
            x, state = jax.lax.cond(wanted, unique, lambda: (x, state))
        elif wanted:
            x, state = unique()
    axes = (2, 0, states.HOUR_AXES, None)
    x, risk, state, monitor = devices.collect((x, risk, state, monitor), form, axes)
    policy = written_out(problem, params, x, state.z.yearly.capacity, form)
    if draft:
        risk = np.asarray(risk, float)[: problem.n_hours]
    else:
        accuracy = ACCURACY * LIMITS["network"] * limits.tolerance
        risk = risk_in_hours(problem, params, policy, accuracy)
    result = judged(problem, params, (policy, risk), monitor, limits, form)
    return dataclasses.replace(result, state=state)


def programs(
    problem: Problem,
    params: Params,
    shapes: tuple[Data, Loop],
    limits: Limits,
    form: Form,
    draft: bool,
) -> Iterator[jax.stages.Lowered]:
    """All that `conclude` will call on the host, given the `shapes` of its arguments.

    The first is a short one, which the driver compiles while it traces the round.
    """
    data, (state, monitor) = shapes
    yield polished.lower(data, state, limits, form)
    if form.approach != "passive" and limits.least_reactive:
        yield made_unique.lower(data, state, state.z.x, limits, form)
    x, capacity, monitor = jax.tree.map(
        lambda a: a.update(sharding=None), (state.z.x, state.z.yearly.capacity, monitor)
    )
    yield (written := written_out.lower(problem, params, x, capacity, form))
    policy = written.out_info
    if not (draft or on_accelerator()):
        hours = np.zeros(hours_at_once(problem), int)
        some = jax.tree.map(lambda a: np.zeros(a.shape), policy).take_hours(hours)
        there = as_planned(problem, params).take_hours(hours)
        yield on_host().lower(there, params, some, 0.0, form.terms)
    found = policy, np.zeros(problem.n_hours)
    yield judged.lower(problem, params, found, monitor, limits, form)


@Compiled
def polished(data: Data, state: State, limits: Limits, form: Form) -> tuple[Setpoints, Array]:
    """The polish, on every device."""
    axes = (DATA_AXES, states.HOUR_AXES, None)
    everywhere = devices.across(partial(polish.polish, form=form), axes, (2, 0), form)
    return everywhere(data, state, cast(limits.aim, form.dtype))


@Compiled
def made_unique(
    data: Data, state: State, x: Setpoints, limits: Limits, form: Form
) -> tuple[Setpoints, State]:
    """The least reactive power, on every device."""
    axes = (DATA_AXES, states.HOUR_AXES, 2, None), (2, states.HOUR_AXES)
    everywhere = devices.across(partial(least_reactive, form=form), *axes, form)
    return everywhere(data, state, x, limits.tolerance)


@partial(Compiled, brief=True)
def written_out(
    problem: Problem, params: Params, x: Setpoints, capacity: Array, form: Form
) -> Policy:
    """The set-points as a policy, with the hard constraints exact in 64 bits."""
    data = prepare(problem, params, form)
    x, capacity = cast((x, capacity), jnp.float64)
    capacity = data.network.allowed(capacity)
    x = polish.within_hard(x, capacity, data, form)
    return polish.as_policy(x, capacity, data, form, problem)


@partial(Compiled, brief=True)
def judged(
    problem: Problem,
    params: Params,
    found: tuple[Policy, Array],
    monitor: Monitor,
    limits: Limits,
    form: Form,
) -> Solution:
    """A policy and its hours' risks as a solution with no state; `RUNNING` if it needs more."""
    policy, risk = found
    report = audit(problem, params, policy, tolerance=limits.tolerance, network_by_hour=risk)
    progress = monitor.progress
    iterations = jnp.nan_to_num(progress.iteration).astype(jnp.int32)
    solved = monitor.close & report.passed & (monitor.bound - report.energy_kwh <= monitor.slack)
    spent = (iterations >= limits.max_iterations) | ~jnp.isfinite(progress.energy_kwh)
    valid = params.in_range() & is_possible(problem, params)
    status = jnp.select(
        [~valid, solved, monitor.infeasible >= settings.CONFIRMING_ROUNDS, spent],
        [solution.INVALID, solution.SOLVED, solution.INFEASIBLE, solution.NOT_CONVERGED],
        RUNNING,
    )
    void = (status == solution.INFEASIBLE) | (status == solution.INVALID)
    policy, energy, bound = jax.tree.map(
        lambda a: jnp.where(void, jnp.nan, a), (policy, report.energy_kwh, monitor.bound)
    )
    no_state: Any = None
    history = Progress(*monitor.history.T)
    return Solution(policy, energy, bound, status, iterations, report, history, no_state)
