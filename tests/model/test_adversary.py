"""The worst-case CVaR, against its dual program and against closed forms."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from experiments.oracles import explicit
from jaxwdar.model import adversary

worst_case_cvar = jax.jit(adversary.worst_case_cvar, static_argnames="norm")
seeds = st.integers(0, 10**6)
norms = pytest.mark.parametrize("norm", ["l1", "l2"])


def rows(seed):
    """Three rows and five samples in four coordinates, one of them with a box of zero width."""
    rng = np.random.default_rng(seed)
    outcomes = rng.uniform(-1, 1, (5, 4)) * [1, 0.1, 0.5, 0]
    outcomes -= (outcomes.min(0) + outcomes.max(0)) / 2
    return 0.3 * rng.standard_normal((1, 3)), rng.standard_normal((3, 4)), outcomes


def worst(values, slopes, outcomes, epsilon, beta, norm):
    risk = (float(epsilon), float(beta))
    return float(worst_case_cvar(values, slopes, outcomes, outcomes.max(0), risk, norm, 1e-9)[0])


@norms
@given(seed=seeds, epsilon=st.sampled_from([1e-3, 0.03, 0.3]), beta=st.floats(0.05, 1))
def test_against_the_dual_program(norm, seed, epsilon, beta):
    expected = explicit.worst_case_cvar(*rows(seed), epsilon, beta, norm)
    assert worst(*rows(seed), epsilon, beta, norm) == pytest.approx(expected, abs=1e-6)


@norms
@given(seed=seeds)
def test_a_huge_ball_gives_the_worst_corner(norm, seed):
    values, slopes, outcomes = rows(seed)
    expected = (values + np.abs(slopes) @ outcomes.max(0)).max()
    assert worst(*rows(seed), 10, 0.5, norm) == pytest.approx(expected, abs=1e-7)


@given(seed=seeds, price=st.floats(0, 4))
def test_bent_rows_against_a_fine_grid_of_suns(seed, price):
    _, slopes, outcomes = rows(seed)
    half, bend = outcomes.max(0), np.array([-3, 0, 2]) * np.random.default_rng(seed).random(3)
    suns = np.append(np.linspace(-half[0], half[0], 4001), outcomes[:, 0])
    curves = slopes[:, :1] * suns[None] + bend[:, None] * suns[None] ** 2
    by_sun = (curves[None] - price * abs(suns[None] - outcomes[:, :1])[:, None]).max(2)
    expected = by_sun + adversary.gains(slopes[:, 1:], outcomes[:, 1:], half[1:], price, "l1")
    found = adversary.gains(slopes, outcomes, half, price, "l1", bend)
    np.testing.assert_allclose(found, expected, atol=1e-6)

    start = outcomes[:3]
    points = np.asarray(adversary.worst_points(slopes, start, half[None], price, "l1", bend))
    reached = (slopes * points).sum(1) + bend * points[:, 0] ** 2
    reached -= price * abs(points - start).sum(1)
    np.testing.assert_allclose(reached, np.diagonal(expected), atol=1e-6)

    highest = adversary.highest_price(slopes, half, "l1", bend) + 1e-9
    resting = adversary.worst_points(slopes, start, half[None], highest, "l1", bend)
    np.testing.assert_allclose(resting, start, atol=1e-12)
    peak = adversary.box_maximum(np.zeros((1, 3)), slopes, half, bend)
    np.testing.assert_allclose(peak, curves.max(1) + abs(slopes[:, 1:]) @ half[1:], atol=1e-6)
