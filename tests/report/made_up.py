"""Assessments with a made-up policy: a page needs every kind of figure, but no solve."""

import dataclasses
import functools

import numpy as np

from jaxwdar import Audit, Policy, Solution, load_study
from jaxwdar.model.params import PARAMETERS
from jaxwdar.solver.solution import Progress
from jaxwdar.study.assessment import Assessment, Breach, Correction, OutOfSample, Relief, Replay
from jaxwdar.study.prepare import prepare


@functools.cache
def builtin(name):
    return assessment(prepare(load_study(name, hours="11-13", limits="voltage,thermal")))


def assessment(case):
    rng, problem = np.random.default_rng(0), case.problem
    size = np.minimum(problem.g_max * rng.uniform(0.1, 1.1, problem.n_units), problem.g_max)
    output = problem.eta.mean(axis=0)[:, None] * size[None]
    slope, none = np.broadcast_to(0.1 * size, output.shape), np.zeros_like(output)
    policy = Policy(size, 0.1 * output, -0.2 * output, slope, none, slope, none)
    steps = np.append(50.0 * np.arange(1, 30), np.nan)
    history = Progress(steps, size.sum() * (1 + 9 / steps), steps, 2e6 / steps**2, 1e3 / steps)
    audit = Audit(*[1e-7] * 5, np.zeros(problem.n_hours), np.zeros(problem.n_units), 1.0, 1.0)
    solution = Solution(policy, 0.9 * output.sum(), output.sum(), 0, 1450, audit, history, None)
    first, place = case.unit_names[0], case.row_places[problem.n_voltages - 1]
    reliefs = [
        Relief("v_max", place, f"0.01 p.u. more room at {place}", 0.01, "p.u.", 9e4, 55.0, (0, 1)),
        Relief("budget", first, f"1 point more for {first}", 0.01, "share", None, None),
    ]
    slopes = {name: 1e3 * (index + 1) for index, name in enumerate(PARAMETERS)}
    table = {"capacity_kw": slopes, "energy_kwh": slopes}
    found = Assessment(case, "solved", solution, 1450, 1.0, sensitivities=table)
    if case.site is None:
        return dataclasses.replace(found, reliefs=tuple(reliefs))
    for limit in case.site.limits.rows[:1]:
        action = f"10 A more on {limit.element}"
        reliefs.append(Relief("thermal", limit.element, action, 10, "A", 5e3, 3.0, (2,), True))
    sun, breach = case.test.eta, Breach(0.0123, 0.0042, "p.u.", place, "21 Jun 12:00, year 1")
    replay = Replay(0.0123, {"voltage": breach}, 0.98 - 0.02 * sun, 1 + 0.06 * sun, 1.1 * sun)
    return dataclasses.replace(
        found,
        reliefs=tuple(reliefs),
        test=OutOfSample(case.test.years, sun.sum(axis=1) * size.sum(), 0.08, replay, replay),
        correction=Correction(True, 3, 120, 2e-4, 0.004, 0.01, 0.05),
        warnings=(f"The size ceiling sets the answer for {first}.",),
    )
