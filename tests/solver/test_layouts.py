"""The accelerator's layout: the same answers as the CPU's, and no loop over hours in a step."""

import re

import jax
import numpy as np
import pytest

from experiments import device
from experiments.oracles.compare import misses
from experiments.problems import random_problem
from jaxwdar import InputError, Options, Params, Problem, solve
from jaxwdar.model import arrays
from jaxwdar.model.audit import network_risk
from jaxwdar.solver import settings

pytestmark = pytest.mark.usefixtures("unoptimised", "as_if_large")


def test_both_layouts_give_the_same_answers(problem, solution):
    with arrays.layout("accelerator"):
        found = solve(problem)
    assert found.status == "solved" and misses(found, problem, Params()) == []
    assert found.energy == pytest.approx(float(solution.energy), rel=5e-4)
    audited = network_risk(problem, Params(), found.policy, 1e-7)
    np.testing.assert_allclose(found.audit.network_by_hour, audited, atol=1e-6)


@pytest.mark.slow
def test_blocks_and_widths_on_a_cpu_give_the_optimum(monkeypatch):
    monkeypatch.setattr(arrays, "CACHE_ELEMENTS", 2**13)
    monkeypatch.setattr(settings, "SEVERAL_WIDTHS_FROM", 0)
    problem = random_problem(hours=11)
    assert misses(solve(problem), problem, Params()) == []


@pytest.mark.slow
def test_an_hour_has_room_for_every_sample_in_the_tail(shared):
    """With fewer slots than samples no cut becomes active, and the hour never asks for more."""
    year = Problem.load(shared / "reference/ieee37-year.npz")
    problem = year.take_hours(np.arange(0, year.n_hours, 3))
    assert solve(problem, Params(beta=1), Options(max_iterations=1500)).status == "solved"


@pytest.mark.parametrize("name", arrays.LAYOUTS[1:])
def test_blocks_cover_the_chosen_items(name):
    items, chosen = np.arange(11.0), np.arange(11) % 3 > 0
    with arrays.layout(name):
        found = arrays.map_where(lambda item: item**2, items, chosen, -items, 3)
    np.testing.assert_array_equal(found, np.where(chosen, items**2, -items))


def test_a_step_lowered_for_cuda_has_no_loop_and_no_branch():
    year = random_problem(units=20, loads=20, voltages=20, hours=3285, samples=4)

    def control_flow(name):
        with arrays.layout(name):
            step, shapes = device.one_step(year)
            module = jax.jit(step).trace(*shapes).lower(lowering_platforms=("cuda",)).as_text()
        return re.findall(r"stablehlo\.(while|case|if)\b", module)

    assert control_flow("accelerator") == []
    assert "while" in control_flow("cpu")


def test_an_unknown_layout_is_refused():
    with arrays.layout("gpu"), pytest.raises(InputError, match="cpu, accelerator"):
        arrays.per_block(1)
