"""Capacities that are tied to one common size."""

import dataclasses

import numpy as np
import pytest

from experiments.oracles.compare import misses
from experiments.oracles.explicit import exact
from experiments.problems import random_problem, with_awkward_parts
from jaxwdar import InputError, Params, Problem, audit, solve

pytestmark = pytest.mark.usefixtures("unoptimised")

EQUAL, PROPORTIONAL = Params(allocation="equal"), Params(allocation="proportional")


@pytest.mark.parametrize("ceiling", [1, 0.15], ids=["free", "at a ceiling"])
def test_equal_sizes_against_the_explicit_program(ceiling):
    problem = with_awkward_parts(random_problem(5))
    problem = problem.replace(g_max=problem.g_max * np.array([1, ceiling, 1, 1]))
    found = solve(problem, EQUAL)
    assert found.status == "solved" and misses(found, problem, EQUAL) == []
    np.testing.assert_allclose(found.capacity, found.capacity[0], rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("more", [{}, {"norm": "l2"}, {"master": "joint"}, {"approach": "static"}])
def test_proportional_sizes_against_the_explicit_program(problem, more):
    params = PROPORTIONAL.replace(**more)
    found = solve(problem, params)
    assert found.status == "solved" and misses(found, problem, params) == []
    sizes = found.capacity / problem.load_nominal
    np.testing.assert_allclose(sizes, sizes[0], rtol=1e-12)


def test_one_large_minimum_makes_equal_sizes_infeasible(problem):
    forced = problem.replace(g_min=problem.g_max.min() * np.array([1.0, 0, 0, 0]))
    assert solve(forced, EQUAL).status == exact(forced, EQUAL).status == "infeasible"


def test_the_audit_checks_the_ratio(problem):
    policy = solve(problem, EQUAL).policy
    assert audit(problem, EQUAL, policy).passed
    uneven = dataclasses.replace(
        policy, capacity_kw=policy.capacity_kw * np.array([1.001, 1, 1, 1])
    )
    assert audit(problem, EQUAL, uneven).hard > 5e-4


def test_allocations_that_nothing_meets_are_refused(problem):
    apart = problem.replace(g_min=np.array([50.0, 0, 0, 0]), g_max=np.array([90.0, 90, 40, 90]))
    with pytest.raises(InputError, match=r"unit 0 must have at least 50 kW.*unit 2.*40 kW"):
        solve(apart, EQUAL)
    with pytest.raises(InputError, match="unit 2 has none"):
        solve(with_awkward_parts(problem), PROPORTIONAL)


def test_a_problems_own_ratios_survive_its_file(problem, tmp_path):
    problem.replace(size_ratio=np.arange(1.0, 5)).save(tmp_path / "problem.npz")
    assert Problem.load(tmp_path / "problem.npz").size_ratio.tolist() == [1, 2, 3, 4]
