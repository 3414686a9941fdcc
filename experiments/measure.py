"""One measurement of the benchmark, in a process of its own: `measure.py JOB_JSON RESULT_FILE`."""

import dataclasses
import json
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from experiments.records import Record, percent_above
from experiments.timing import timed
from jaxwdar import Options, Params, Problem, Solution, solve
from jaxwdar.model.params import PARAMETERS
from jaxwdar.solver.devices import configure
from jaxwdar.solver.memory import estimate_bytes

STEPS = {"epsilon": 1e-3, "beta": 1e-2, "gamma": 1e-3, "v_min": 1e-3, "v_max": 2e-4}
JITTER = 0.03  # keeps repeated hours and samples from being exact copies


def resized(source: str, **sizes: int) -> Problem:
    """A problem file, or a built-in case, with other numbers of hours, samples, units or voltages.

    Fewer are a seeded choice. More hours or samples are repeats with noise, and more voltages lie
    between neighbouring ones, as the nodes along a line do.
    """
    if source.endswith(".npz"):
        problem = Problem.load(source)
    else:
        from jaxwdar.study.prepare import prepare
        from jaxwdar.study.settings import Study

        problem = prepare(Study(source)).problem
    rng = np.random.default_rng(0)

    def choose(name: str) -> np.ndarray:
        has = getattr(problem, f"n_{name}")
        return np.sort(np.resize(rng.permutation(has), sizes.get(name, has)))

    before = problem.eta.shape
    problem = problem.take_hours(choose("hours")).take_samples(choose("samples"))
    if np.greater(problem.eta.shape, before).any():
        eta, load = (
            array * rng.uniform(1 - JITTER, 1, array.shape) for array in (problem.eta, problem.load)
        )
        problem = problem.replace(eta=eta, load=load)
    units, rows = choose("units"), choose("voltages")
    share = np.where(np.diff(rows, prepend=-1) == 0, rng.random(len(rows)), 0)
    own = np.eye(problem.n_voltages)
    mix = (1 - share)[:, None] * own[rows] + share[:, None] * own[rows - 1]
    return problem.replace(
        du_dp=mix @ problem.du_dp[:, units],
        du_dq=mix @ problem.du_dq[:, units],
        du_dload=mix @ problem.du_dload,
        u0=mix @ problem.u0,
        **{name: getattr(problem, name)[units] for name in ("unit_load", "g_min", "g_max")},
    )


def figures(solution: Solution) -> Record:
    return {
        "status": solution.status,
        "capacity_kw": float(solution.total_capacity),
        "energy_kwh": float(solution.energy),
        "iterations": int(solution.iterations),
    }


def command(arguments: list[str]) -> Record:
    """`jaxwdar assess`, with all that it writes."""
    from jaxwdar.cli import main

    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder) / "results"
        code, times = timed(lambda: main(["assess", *arguments, "--out", str(out)]))
        if not out.exists():
            raise SystemExit(code)
        summary = json.loads((out / "summary.json").read_text(encoding="utf-8"))
    told = {key: summary[key] for key in ("status", "capacity_kw", "energy_kwh", "iterations")}
    told["bound_above_%"] = percent_above(summary["energy_bound_kwh"], told["energy_kwh"])
    return told | {"audit_passed": summary["audit"]["passed"]} | times


def write(source: str, path: str, **sizes: int) -> Record:
    resized(source, **sizes).save(path)
    return {}


def plain(source: str, params: Record | None = None, **sizes: int) -> Record:
    options, problem = Options(devices=configure()), resized(source, **sizes)
    solution, times = timed(lambda: solve(problem, Params(**params or {}), options))
    return figures(solution) | {
        "bound_above_%": percent_above(float(solution.energy_bound), float(solution.energy)),
        **times,
        "ms_per_iteration": 1e3 * times["run_s"] / int(solution.iterations),
        "estimate_gb": estimate_bytes(problem, options) / 1e9,
    }


def highs(source: str, time_limit: float, **sizes: int) -> Record:
    from experiments.highs_cuts import solve_with_cuts

    return solve_with_cuts(resized(source, **sizes), Params(), time_limit)


def gradient(source: str) -> Record:
    """The energy and the total capacity, and the slopes of both in all five parameters."""
    options, problem = Options(devices=configure()), resized(source)

    def both(params: Params) -> tuple[Any, Solution]:
        found = solve(problem, params, options)
        return {"capacity_kw": found.total_capacity, "energy_kwh": found.energy}, found

    (slopes, solution), times = timed(lambda: jax.jacrev(both, has_aux=True)(Params()))
    named = {k: {name: float(getattr(slopes[k], name)) for name in PARAMETERS} for k in slopes}
    return figures(solution) | times | {"slopes": named}


def differences(source: str, tolerance: float, names: list[str]) -> Record:
    """Central differences of tight solves, each started from the one at the default parameters."""
    options, problem, params = Options(devices=configure()), resized(source), Params()
    tight = partial(solve, problem, options=dataclasses.replace(options, tolerance=tolerance))
    middle = tight(params)
    slopes: Record = {"capacity_kw": {}, "energy_kwh": {}}
    sides: Record = {"capacity_kw": {}, "energy_kwh": {}}
    statuses = {middle.status}
    for name in names:
        step = STEPS[name]
        low, high = (
            figures(tight(params.replace(**{name: getattr(params, name) + shift}), warm=middle))
            for shift in (-step, step)
        )
        statuses |= {low["status"], high["status"]}
        for output, row in slopes.items():
            row[name] = (high[output] - low[output]) / (2 * step)
            centre = figures(middle)[output]
            sides[output][name] = [(centre - low[output]) / step, (high[output] - centre) / step]
    found = {"status": ", ".join(sorted(statuses)), "slopes": slopes, "sides": sides}
    return figures(middle) | found


def inner(solver: str, count: int) -> Record:
    from experiments import inner_solver

    return inner_solver.measure(solver, count)


KINDS: dict[str, Any] = {
    kind.__name__: kind for kind in (command, write, plain, highs, gradient, differences, inner)
}

if __name__ == "__main__":
    job = json.loads(sys.argv[1])
    record = KINDS[job.pop("kind")](**job)
    record["device"] = f"{jax.device_count()} × {jax.devices()[0].device_kind}"
    Path(sys.argv[2]).write_text(json.dumps(record), encoding="utf-8")
