"""The interior-point steps that finish a solve, against the explicit program."""

import numpy as np
import pytest

from experiments import stress
from experiments.oracles.compare import misses
from experiments.oracles.explicit import exact
from experiments.problems import random_problem, with_awkward_parts, with_weak_row
from jaxwdar import Options, Params, solve
from jaxwdar.model import arrays
from jaxwdar.model.params import APPROACHES
from jaxwdar.solver.implicit import finishing

pytestmark = pytest.mark.usefixtures("unoptimised")


def assert_exact(problem, params):
    """Ten times nearer than "solved" asks, and with a bound that is one."""
    found, best = solve(problem, params), exact(problem, params)
    assert found.status == "solved" and found.audit.passed
    assert float(found.energy) == pytest.approx(best.energy, rel=1e-4)
    assert float(found.total_capacity) == pytest.approx(best.total_capacity, rel=3e-4)
    assert found.energy_bound >= best.energy * (1 - 1e-6)


@pytest.mark.parametrize(
    "change",
    [{}, {"epsilon": 0}, {"epsilon": 1}, {"beta": 0.01}, {"beta": 1}],
    ids=str,
)
def test_a_small_problem_ends_at_the_optimum(change):
    assert_exact(random_problem(2), Params(**change))
    mixed = with_awkward_parts(random_problem(3, size_kw=(2, 5000, 2, 300)))
    assert misses(solve(mixed, Params(**change)), mixed, Params(**change)) == []


@pytest.mark.slow
@pytest.mark.parametrize("approach", APPROACHES)
def test_each_approach(approach):
    assert_exact(random_problem(0), Params(approach=approach))


@pytest.mark.parametrize(
    ("family", "index"),
    [
        ("wdar", 32),  # a tiny unit that should take over from its neighbour
        pytest.param("equal", 101, marks=pytest.mark.slow),
        pytest.param("ratings", 9, marks=pytest.mark.slow),  # the energy is flat in the capacity
    ],
)
def test_a_problem_on_which_the_admm_lingers(family, index):
    problem, params = stress.draw(family, index)
    assert misses(solve(problem, params, Options(max_iterations=3000)), problem, params) == []


@pytest.mark.parametrize("seed", range(4))
def test_a_weak_row_that_rests_at_its_limit(seed):
    problem = with_weak_row(random_problem(seed), Params().v_max, 100)
    assert misses(solve(problem, options=Options(max_iterations=6000)), problem, Params()) == []


def test_twins_share_alike_from_any_start(problem):
    """Any split between them is optimal, and the even one has the least squares."""
    first_twice = [3, 3, 0, 1]
    twins = problem.replace(
        **{name: getattr(problem, name)[..., first_twice] for name in ("du_dp", "du_dq", "g_min")},
        g_max=problem.g_max[first_twice],
        unit_load=problem.unit_load[first_twice],
    )
    lopsided = solve(twins.replace(g_max=np.where([0, 1, 0, 0], twins.g_min, twins.g_max)))
    assert lopsided.capacity[0] > 10 * lopsided.capacity[1]
    for start, share in ((None, 0.001), (lopsided, 0.1)):
        policy = solve(twins, warm=start).policy
        for part in (policy.capacity_kw[None], policy.p_cur0, policy.q0):
            np.testing.assert_allclose(part[:, 0], part[:, 1], atol=share * np.abs(part).max())


def test_steps_that_do_not_arrive_leave_the_answer_to_the_admm(problem, monkeypatch):
    tries = []
    monkeypatch.setattr(finishing, "finished", lambda *arguments: tries.append(arguments))
    assert misses(solve(problem), problem, Params()) == [] and tries


def test_a_point_that_is_not_the_optimum_is_not_returned(problem, monkeypatch):
    """Here it is the optimum under a tighter budget, which passes the audit but not the bound."""
    real = finishing.exactly
    monkeypatch.setattr(finishing, "programs", lambda *_: ())
    monkeypatch.setattr(
        finishing,
        "exactly",
        lambda one, params, *rest: real(one, params.replace(gamma=0.08), *rest),
    )
    assert misses(solve(problem), problem, Params()) == []


@pytest.mark.slow
def test_the_accelerators_layout(problem):
    with arrays.layout("accelerator"):
        assert_exact(problem, Params())


def test_an_infeasible_problem_stays_infeasible(problem):
    assert solve(problem.replace(g_min=problem.g_max)).status == "infeasible"
