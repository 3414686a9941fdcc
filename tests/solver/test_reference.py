"""The reference problems with known optima. Each shape and approach compiles anew."""

import json

import pytest

from experiments.oracles.compare import CAPACITY, ENERGY
from jaxwdar import Params, Problem, solve
from jaxwdar.model.params import PARAMETERS
from jaxwdar.solver.sensitivities import gradients

QUICK = {("ieee37-48h.npz", "wdar", "max-energy"), ("european-lv-8h.npz", "wdar", "max-energy")}


@pytest.fixture
def cases(shared):
    folder = shared / "reference"
    return [
        (Problem.load(folder / case["file"]), Params(**case["params"]), case)
        for name in ("values", "allocations", "corners")
        for case in json.loads((folder / f"{name}.json").read_text())
    ]


@pytest.mark.parametrize("quick", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_the_optima(cases, quick):
    found, expected = {}, {}
    for problem, params, case in cases:
        if ((case["file"], params.approach, params.allocation) in QUICK) != quick:
            continue
        solution, name = solve(problem, params), f"{case['file']} {case['params']}"
        found[name], expected[name] = [solution.status], [case.get("status", "solved")]
        if expected[name] == ["solved"]:
            found[name] += [float(solution.energy), float(solution.total_capacity)]
            expected[name] += [
                pytest.approx(case["energy_kwh"], rel=ENERGY),
                pytest.approx(case["capacity_kw"], rel=CAPACITY),
            ]
    assert found and found == expected


@pytest.mark.slow
def test_the_sensitivities(cases):
    problem, params, case = next(entry for entry in cases if "sensitivities" in entry[2])
    slopes = gradients(problem, params, solve(problem, params))
    for name in PARAMETERS:
        energy, capacity = (getattr(slopes[k].params, name) for k in ("energy_kwh", "capacity_kw"))
        assert energy == pytest.approx(case["sensitivities"]["energy_kwh"][name], rel=0.03), name
        low, high = case["capacity_slope_span"][name]
        assert low - 0.05 * abs(low) <= capacity <= high + 0.05 * abs(high), name
