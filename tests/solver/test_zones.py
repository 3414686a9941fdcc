"""Zones: the grouped problem against the explicit LP, and the answer against the whole problem."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.cluster import hierarchy

from experiments.oracles.compare import misses
from experiments.oracles.explicit import evaluate, exact
from experiments.problems import random_problem
from jaxwdar import InputError, Params, Problem, solve
from jaxwdar.model.params import APPROACHES
from jaxwdar.solver import api
from jaxwdar.solver.binding import limiting_units, unit_prices
from jaxwdar.solver.zones.choice import choose_zones, ward_clusters, zone_count
from jaxwdar.solver.zones.grouping import Zones, grouped_problem

pytestmark = pytest.mark.usefixtures("unoptimised", "as_if_large")

# With four zones the grouped problem has the shape of the other tests, and shares their programs.
ZONES = 4


def many(seed=0):
    """Nine units, five of them with no load."""
    return random_problem(seed, units=9)


def exact_energy(problem, params, zones):
    return exact(grouped_problem(problem, params, zones), params).energy


def test_the_answer_is_feasible_unit_by_unit_and_near_the_ungrouped_optimum():
    problem, params = many(), Params()
    found = solve(problem, params, zones=ZONES)
    assert found.status == "solved" and found.policy.q0.shape == (7, 9)
    assert found.audit.budget_by_unit.shape == (9,) and "status='solved'" in repr(found)
    energy, network, budget = evaluate(problem, params, found.policy)
    assert energy == pytest.approx(float(found.energy), rel=1e-4)
    assert network.max() <= 2e-4
    assert (budget <= 5e-4 * problem.eta.mean(0).sum() * np.asarray(found.capacity) + 1e-6).all()
    assert 0.96 <= energy / exact(problem, params).energy <= 1.001
    assert misses(found.by_zone(), grouped_problem(problem, params, found.zones), params) == []


@settings(max_examples=10)
@given(seed=st.integers(0, 1000), approach=st.sampled_from(APPROACHES), count=st.integers(1, 8))
def test_any_size_of_a_zone_keeps_its_members_within_their_bounds(seed, approach, count):
    problem, params = many(seed), Params(approach=approach)
    chance = np.random.default_rng(seed).random((3, 9)) < 0.25
    g_max = np.where(chance[0], problem.g_min, problem.g_max) * ~chance[1]
    problem = problem.replace(g_min=np.minimum(problem.g_min * ~chance[2], g_max), g_max=g_max)
    zones = choose_zones(problem, params, count)
    assert set(zones.zone) == set(range(count))
    grouped = grouped_problem(problem, params, zones)
    for size in (grouped.g_min, grouped.g_max):
        assert (problem.g_min - 1e-9 <= zones.split(size)).all()
        assert (zones.split(size) <= problem.g_max + 1e-9).all()


@pytest.mark.parametrize("approach", ["static", "passive", "deterministic"])
def test_zones_keep_most_of_the_energy_in_each_approach(approach):
    problem, params = many(1), Params(approach=approach)
    kept = exact_energy(problem, params, choose_zones(problem, params, ZONES))
    assert kept >= 0.96 * exact(problem, params).energy


def test_an_equal_allocation_with_zones_and_the_unit_that_limits_it():
    problem, params = many(), Params(allocation="equal")
    found = solve(problem, params, zones=ZONES)
    assert found.status == "solved" and np.ptp(found.capacity) < 1e-6
    best = exact(problem, params).total_capacity
    assert 0.97 * best <= found.total_capacity <= 1.003 * best

    def size_without(unit):
        ratio = np.where(np.arange(9) == unit, 0.9, 1)
        return exact(problem.replace(size_ratio=ratio), params).total_capacity / ratio.sum()

    assert size_without(limiting_units(problem, params, found)[0]) > 1.02 * best / 9


def test_the_slopes_are_those_of_the_grouped_problem():
    problem = many().replace(g_max=np.where(np.arange(9) < 3, 60.0, many().g_max))
    found = solve(problem, zones=ZONES)

    def scaled(v_max, ceiling):
        return problem.replace(g_max=ceiling * problem.g_max), Params(v_max=v_max)

    slopes = jax.grad(lambda *x: solve(*scaled(*x), zones=ZONES).energy, (0, 1))(1.05, 1.0)
    for slope, step in zip(slopes, np.diag([2e-4, 5e-3]), strict=True):
        up, down = (
            exact_energy(*scaled(*np.add((1.05, 1), s)), found.zones) for s in (step, -step)
        )
        assert float(slope) == pytest.approx((up - down) / (2 * step.sum()), rel=0.05)
    full = np.asarray(found.capacity) > 0.998 * problem.g_max
    by_unit = unit_prices(problem, Params(), found).size
    assert by_unit[full] @ problem.g_max[full] == pytest.approx(float(slopes[1]), rel=0.05)

    def in_hand(v_max):
        return api.with_derivative(problem, Params(v_max=v_max), found).energy

    assert float(jax.grad(in_hand)(1.05)) == pytest.approx(float(slopes[0]), rel=1e-3)


def test_traced_parameters_and_nearby_ones_give_the_same_zones():
    problem = many()
    known = choose_zones(problem, Params(gamma=0.2), ZONES)
    traced = jax.jit(lambda g: choose_zones(problem, Params(gamma=g), ZONES))(0.2)
    nearby = choose_zones(problem, Params(gamma=0.202, v_max=1.051, beta=0.11), ZONES)
    for zones in (traced, nearby):
        np.testing.assert_array_equal(zones.zone, known.zone)
        np.testing.assert_array_equal(zones.weight, known.weight)


@pytest.mark.slow
def test_a_solve_with_zones_under_jit_and_vmap():
    problem = many()
    found = jax.jit(jax.vmap(lambda g: solve(problem, Params(gamma=g), zones=ZONES)))(
        np.array([0.1, np.nan])
    )
    assert found.status.tolist() == ["solved", "invalid"]
    assert float(found.energy[0]) == pytest.approx(
        float(solve(problem, zones=ZONES).energy), rel=1e-3
    )


def test_a_warm_start_with_the_same_zones_is_used():
    first = solve(many(), zones=ZONES)
    again = solve(many(), Params(beta=0.101), warm=first, zones=first.zones)
    assert again.status == "solved" and again.iterations < first.iterations


def test_a_policy_that_fails_the_whole_audit_is_not_called_solved(monkeypatch):
    def too_kind(*inputs):
        grouped = grouped_problem(*inputs)
        return grouped.replace(du_dp=0.9 * grouped.du_dp)

    monkeypatch.setattr(api, "grouped_problem", too_kind)
    monkeypatch.setattr(api, "TIGHTER", (0.5,))
    found = solve(many(), zones=ZONES)
    assert found.status == "not_converged" and found.audit.network > 1e-3


def test_an_infeasible_problem_stays_so():
    problem = many()
    assert solve(problem.replace(g_min=problem.g_max), zones=ZONES).status == "infeasible"


def test_arguments_of_the_wrong_kind_are_named():
    for name, wrong in (("problem", "p.npz"), ("params", {}), ("options", {}), ("warm", 1)):
        with pytest.raises(InputError, match=f"{name} is a .*: give a jaxwdar"):
            solve(**{"problem": many(), name: wrong})


def test_what_a_request_makes():
    assert [zone_count("auto", units) for units in (64, 65)] == [None, 24]
    assert [zone_count(request, 9) for request in (None, "none", 9, 8)] == [None, None, None, 8]
    assert zone_count("auto", 100, "joint") is None


@pytest.mark.parametrize(
    ("zones", "params", "words"),
    [
        (0, {}, "whole number"),
        (2.5, {}, "whole number"),
        (True, {}, "whole number"),
        ("many", {}, "whole number"),
        (3, {"master": "joint"}, "joint master"),
        (Zones([0, 1], [1.0, 1.0], 2), {}, "of 2 units"),
        (Zones([0] * 9, [1.0] * 9, 2), {}, "positive weight"),
        (Zones([0] * 9, [1.0] + [1e-3] * 8, 1), {}, "g_min"),
    ],
)
def test_a_bad_request_is_refused(zones, params, words):
    with pytest.raises(InputError, match=words):
        solve(many(), Params(**params), zones=zones)


@given(seed=st.integers(0, 1000), count=st.integers(1, 11))
def test_a_weighted_point_clusters_like_so_many_copies(seed, count):
    rng = np.random.default_rng(seed)
    points, copies = rng.normal(size=(12, 3)), rng.integers(1, 4, 12)
    tree = hierarchy.ward(np.repeat(points, copies, axis=0))
    theirs = hierarchy.fcluster(tree, count, "maxclust")[np.cumsum(copies) - 1]
    ours = ward_clusters(points, copies.astype(float), count)
    np.testing.assert_array_equal(ours[:, None] == ours, theirs[:, None] == theirs)
    # Equal points are the usual case on a feeder.
    again = ward_clusters(np.repeat(points, copies, axis=0), np.ones(copies.sum()), count)
    np.testing.assert_array_equal(again, np.repeat(ours, copies))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "count", "ungrouped", "share"),
    [("european-lv-year", 12, 958_558, 0.96), ("iowa240-25h", 24, 144_867, 0.95)],
)
def test_the_energy_kept_on_the_reference_feeders(shared, name, count, ungrouped, share):
    found = solve(Problem.load(shared / "reference" / f"{name}.npz"), zones=count)
    assert found.status == "solved" and found.energy >= share * ungrouped
