"""The searches and the parameter space, on closed forms: nothing is solved."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxwdar import InputError, Study
from jaxwdar.study.search import trust_region
from jaxwdar.study.search.goal import RANGES, Goal, Space
from jaxwdar.study.search.sweep import neighbourly

ENERGY = np.array([1.0, 0.6])


def climbed(radius, start=(0.5, 0.5), steps=12, solvable=lambda place: True):
    """The places tried for the most `ENERGY · place` within a circle, and those inside it."""
    tried, met = [], []

    def attempt(place):
        tried.append(place)
        if not solvable(place):
            return None
        excess = np.sum((place + 0.1) ** 2) - radius**2
        met.extend([place] * bool(excess <= 0))
        slopes = trust_region.FirstOrder(ENERGY, np.array([excess]), 2 * (place[None] + 0.1))
        return trust_region.Trial(excess <= 0, lambda: slopes)

    trust_region.climb(attempt, np.array(start, float), steps)
    return np.array(tried), np.array(met)


@given(st.floats(0.4, 1.2), st.floats(0, 1), st.floats(0, 1))
def test_the_climb_finds_the_optimum_from_anywhere(radius, x, y):
    tried, met = climbed(radius, (x, y))
    assert len(tried) <= 12 and tried.min() >= 0 and tried.max() <= 1
    best = radius * np.linalg.norm(ENERGY) - 0.1 * ENERGY.sum()
    assert (met @ ENERGY).max() == pytest.approx(best, abs=3 * trust_region.MARGIN)


def test_the_climb_ends_at_a_corner_if_the_target_is_slack_or_out_of_reach():
    assert climbed(5)[0][-1].tolist() == [1, 1] and len(climbed(5)[0]) < 6
    assert climbed(5, (0, 0), steps=5)[0][-1].tolist() == [1, 1]
    for steps in (2, 12):
        tried, met = climbed(0.1, steps=steps)
        assert tried[-1].tolist() == [0, 0] and not len(met)


def test_the_climb_leaves_places_with_no_solution():
    _, met = climbed(0.9, (0.1, 0.1), solvable=lambda place: place.sum() > 0.5)
    assert (met @ ENERGY).max() > 0.85


def reached(curve, slope, target, start=0.5):
    tried = []

    def attempt(place):
        tried.append(place)
        return trust_region.Capacity(curve(place), lambda: slope(place))

    assert trust_region.reach_capacity(attempt, start, (target, 1.003 * target), 14)
    return tried


@given(st.floats(101, 198), st.floats(0, 1), st.sampled_from([1, 0, -1]))
def test_the_capacity_is_reached_even_with_a_useless_slope(target, start, trust):
    tried = reached(lambda x: 100 + 100 * x**2, lambda x: trust * 200 * x, target, start)
    assert target <= 100 + 100 * tried[-1] ** 2 <= 1.003 * target


def test_the_capacity_search_stops_at_a_bound_or_a_jump():
    assert reached(lambda x: 100 + x, lambda x: 1, 500) == [0.5, 1]
    assert reached(lambda x: 100 + x, lambda x: 1, 50) == [0.5, 0]
    edge = reached(lambda x: 100 if x > 0.3 else np.nan, lambda x: 0, 50)[-1]
    assert edge == pytest.approx(0.3, abs=trust_region.NARROWEST_BRACKET)


@given(st.sampled_from(list(RANGES)), st.floats(0.05, 0.95))
def test_a_place_and_its_values_agree(name, share):
    study = Study("ieee37")
    space, place = Space(Goal(capacity_kw=1, vary=name), study), np.array([share])
    assert space.place(study.replace(**space.values(place))) == pytest.approx(place, abs=1e-3)
    rise = space.values(place + 0.02)[name] - space.values(place - 0.02)[name]
    assert space.rates(place)[0] == pytest.approx(rise / 0.04, rel=0.02)
    assert (rise > 0) == RANGES[name].rises
    assert space.at_bounds(study.replace(**space.corner(bold=True)))


@given(st.lists(st.integers(1, 4), min_size=1, max_size=4))
def test_a_grid_is_walked_from_neighbour_to_neighbour(sizes):
    order = neighbourly([range(size) for size in sizes])
    assert sorted(order) == list(itertools.product(*map(range, sizes)))
    assert (np.abs(np.diff(order, axis=0)).sum(axis=1) == 1).all()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"max_violations": 5}, "share of the hours"),
        ({"max_depth": float("nan")}, "p.u."),
        ({"steps": 2.5}, "whole number"),
        ({"vary": "epsilom"}, "Did you mean 'epsilon'"),
        ({"vary": "v_max"}, "choose among"),
        ({"capacity_kw": 10}, "one parameter"),
        ({"capacity_kw": 10, "vary": "beta", "max_depth": 0.1}, "not both"),
        ({"bounds": {"gamma": (0, 1)}}, "not varied"),
        ({"bounds": {"beta": (0.2, 0.1)}}, "a low and a higher"),
        ({"bounds": {"beta": (0, 0.1)}}, "bounds of beta: beta is 0"),
    ],
)
def test_a_bad_goal_is_refused(settings, words):
    with pytest.raises(InputError, match=words):
        Space(Goal(**settings), Study("ieee37"))
