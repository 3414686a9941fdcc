"""The audit, on policies that no solver made."""

import dataclasses

import numpy as np
import pytest

from experiments.oracles.explicit import evaluate
from experiments.problems import random_problem, with_awkward_parts, with_every_option
from jaxwdar import Params, Policy, audit

PROBLEM = with_awkward_parts(random_problem())
PARAMS = Params()


def idle(capacity):
    return Policy(capacity, *np.zeros((6, PROBLEM.n_hours, PROBLEM.n_units)))


def spoiled(policy, name, place, value):
    array = getattr(policy, name).copy()
    array[place] = value
    return dataclasses.replace(policy, **{name: array})


SAFE = idle(2 * PROBLEM.g_min)


@pytest.mark.parametrize(
    "params",
    [
        Params(epsilon=0.02, beta=0.3, beta_curtailment=0.6),
        Params(epsilon=0.05, beta=0.3, master="joint"),
        Params(epsilon=0.02, beta=0.3, norm="l2"),
        Params(approach="robust"),
    ],
    ids=["separable", "joint", "l2", "robust"],
)
def test_the_figures_match_the_explicit_programs(params):
    problem = with_every_option(PROBLEM.take_samples(np.arange(5)))
    rng = np.random.default_rng(0)
    capacity, own = 0.3 * problem.g_max, problem.unit_load >= 0
    scales = [0.1 * capacity, -0.2 * capacity, 0.4 * capacity, 3 * own, 0.3 * capacity, own]
    policy = Policy(capacity, *(scale * rng.random((problem.n_hours, 4)) for scale in scales))
    energy, hours, budgets = evaluate(problem, params, policy)
    available = capacity * (problem.eta.mean(0) @ problem.duration)
    available = available.mean() if params.master == "joint" else available

    found = audit(problem, params, policy)
    assert found.energy_kwh == pytest.approx(energy, rel=1e-6)
    np.testing.assert_allclose(found.network_by_hour, hours, atol=1e-6)
    np.testing.assert_allclose(found.budget_by_unit[: len(budgets)], budgets / available, atol=1e-6)


def test_an_idle_policy_passes_and_loses_epsilon_times_its_capacity():
    found = audit(PROBLEM, PARAMS, SAFE)
    assert found.passed
    expected = SAFE.capacity_kw.sum() * (PROBLEM.eta.mean(0).sum() - PARAMS.epsilon)
    assert found.energy_kwh == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "place", "share"),
    [
        ("p_cur0", (3, 1), -1e-5),  # more output than the sun gives
        ("p_cur0", (0, 1), 1e-5),  # curtailment in the dark
        ("q0", (0, 1), 1.0001),  # beyond the inverter
        ("alpha_q_g", (4, 0), -1e-5),  # a slope of the wrong sign
        ("alpha_q_d", (4, 2), 1e-5),  # a response to a load that the unit does not have
        ("capacity_kw", 1, 0.49),  # under g_min
    ],
)
def test_a_broken_hard_constraint_fails(name, place, share):
    size = SAFE.capacity_kw[np.atleast_1d(place)[-1]]
    found = audit(PROBLEM, PARAMS, spoiled(SAFE, name, place, share * size))
    assert found.hard > 1e-6 and not found.passed


def test_too_much_capacity_fails_on_voltage_alone():
    found = audit(PROBLEM, PARAMS, idle(PROBLEM.g_max))
    assert found.network > 2e-4 and found.hard == 0 and found.budget < 0 and not found.passed
    assert found.network_by_hour[0] < 0  # the dark hour


def test_too_much_curtailment_fails_on_that_units_budget_alone():
    curtailed = 0.5 * PROBLEM.eta.min(0) * SAFE.capacity_kw[2]
    found = audit(PROBLEM, PARAMS, spoiled(SAFE, "p_cur0", np.s_[:, 2], curtailed))
    assert (found.budget_by_unit > 5e-4).tolist() == [False, False, True, False]
    assert found.hard == 0 and found.network < 0 and not found.passed


@pytest.mark.parametrize("field", dataclasses.fields(Policy), ids=lambda field: field.name)
def test_a_nan_fails(field):
    place = 1 if field.name == "capacity_kw" else (3, 1)
    assert not audit(PROBLEM, PARAMS, spoiled(SAFE, field.name, place, np.nan)).passed


def test_misreported_totals_fail():
    energy, capacity = float(audit(PROBLEM, PARAMS, SAFE).energy_kwh), float(SAFE.capacity_kw.sum())
    assert audit(PROBLEM, PARAMS, SAFE, energy, capacity).passed
    assert not audit(PROBLEM, PARAMS, SAFE, 1.0002 * energy, capacity).passed
    assert not audit(PROBLEM, PARAMS, SAFE, energy, 1.0002 * capacity).passed
