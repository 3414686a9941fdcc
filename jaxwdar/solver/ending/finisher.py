"""When a solve on the host turns to interior-point steps, and what it does with their answer.

A small problem takes them once the ADMM has converged, because they also settle what the ADMM
leaves open: a capacity on a flat optimum, and which of two alike units curtails. Any problem takes
them if the ADMM lingers, and again whenever its iterations have doubled. Their policy must pass the
same audit, and come as near to a dual bound.
"""

import math
from collections.abc import Iterator

import jax

from jaxwdar.model.params import Params
from jaxwdar.model.problem import Problem
from jaxwdar.solver import devices, settings
from jaxwdar.solver.admm import stopping
from jaxwdar.solver.admm.state import HOUR_AXES, State
from jaxwdar.solver.admm.stopping import Limits, Loop
from jaxwdar.solver.data import Data, Form
from jaxwdar.solver.ending.conclusion import conclude
from jaxwdar.solver.implicit import finishing
from jaxwdar.solver.implicit.settings import EXACT_STEPS, ROOMS
from jaxwdar.solver.settings import Options
from jaxwdar.solver.solution import SOLVED, Solution


class Finisher:
    """The schedule of one solve's interior-point steps."""

    def __init__(self, problem: Problem, params: Params, form: Form, options: Options) -> None:
        self.problem, self.params, self.draft = problem, params, options.draft
        self.rooms = ROOMS if finishing.is_affordable(problem, form, 1.0) else ROOMS[:1]
        # At γ = 0 the budget has no interior, and there is no curtailment to share out.
        wanted = not options.draft and options.least_reactive is not False and params.gamma > 0
        self.at_the_end = bool(wanted) and finishing.is_affordable(problem, form, options.tolerance)
        self.due: float = settings.PATIENT_FROM if self.at_the_end else math.inf
        if not self.at_the_end and finishing.is_possible(problem, form):
            # A step costs about as much as one iteration for each of an hour's variables.
            self.due = max(settings.WIDEN_FROM, EXACT_STEPS * finishing.variables(problem))

    def programs(self, state: State, form: Form) -> Iterator[jax.stages.Lowered]:
        """What it is sure to call, given the shapes of the `state`."""
        if self.at_the_end:
            whole = jax.tree.map(lambda a: a.update(sharding=None), state)
            yield from finishing.programs(self.problem, self.params, whole, form)

    def is_due(self, loop: Loop, limits: Limits) -> bool:
        """Whether to take the steps now."""
        monitor, iteration = jax.device_get((loop.monitor, loop.state.iteration))
        if self.at_the_end and monitor.close:
            return True
        return self.due <= iteration < limits.max_iterations and not monitor.infeasible

    def finish(self, data: Data, loop: Loop, limits: Limits, form: Form) -> Solution | Loop:
        """The solution; or else the loop to go on with, moved to the optimum if that was found."""
        self.due = 2 * max(self.due, int(loop.state.iteration))
        self.at_the_end &= not loop.monitor.close
        if (found := self._optimum(loop.state, limits, form)) is None:
            return loop
        state = devices.spread(found.state, HOUR_AXES, form)
        capacity, energy, bound = map(float, (found.capacity, found.energy, found.bound))
        monitor = stopping.at_optimum(loop.monitor, capacity, energy, bound, limits)
        there = Loop(state, devices.spread(monitor, None, form))
        limits = limits._replace(least_reactive=False)
        result = conclude(self.problem, self.params, data, there, limits, form, self.draft)
        if result.status_code == SOLVED:
            return result
        # At a tight tolerance the steps' own bound may not do, where the ADMM's from there will.
        return loop if loop.monitor.close else Loop(state, loop.monitor)

    def _optimum(self, state: State, limits: Limits, form: Form) -> finishing.Optimum | None:
        """Steps that do not arrive have mostly dropped cuts that they needed again."""
        inputs = self.problem, self.params, devices.collect(state, form, HOUR_AXES)
        tries = (finishing.finished(*inputs, float(limits.aim), form, room) for room in self.rooms)
        return next(filter(None, tries), None)
