import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxwdar.model.control_law import inverter_output
from jaxwdar.model.params import Params
from jaxwdar.model.policy import Policy
from jaxwdar.model.problem import Problem
from jaxwdar.series import SampleSet
from jaxwdar.study.case import Case
from jaxwdar.study.out_of_sample import out_of_sample
from jaxwdar.study.settings import Study

# One unit in one hour. The sun's box is 0.4 to 0.8, and the load's 1 to 3 kW.
PROBLEM = Problem(
    du_dp=[[2e-3]],
    du_dq=[[1e-3]],
    du_dload=[[-2e-3]],
    u0=[1.0],
    eta=[[0.4], [0.8]],
    load=[[[1.0]], [[3.0]]],
    load_nominal=[2.0],
    unit_load=[0],
    g_min=[0.0],
    g_max=[100.0],
)
POLICY = Policy(np.array([100.0]), *np.array([5, -20, 10, 1, 30, 2.0]).reshape(6, 1, 1))


def output(eta, load, approach="wdar", policy=POLICY):
    weather = (np.full((1, 1), eta), np.full((1, 1, 1), load))
    p, q = inverter_output(PROBLEM, Params(approach=approach), policy, *weather)
    return p[0, 0, 0], q[0, 0, 0]


@pytest.mark.parametrize(
    ("eta", "load", "approach", "expected"),
    [
        (0.7, 2.5, "wdar", (70 - 5 - 1 + 0.5, -20 - 3 + 1)),
        (1.0, 9.0, "wdar", (80 - 5 - 2 + 1, -20 - 6 + 2)),
        (0.1, 2.0, "wdar", ((40 - 5 + 2) / 4, (-20 + 6) / 4)),
        (0.0, 0.0, "robust", (0, 0)),
        (0.95, 2.0, "passive", (95, 0)),
        (0.7, 2.0, "deterministic", (65, -20)),
        (0.03, 2.0, "deterministic", (0, -20)),
        (1.2, 2.0, "deterministic", (100, -100 * np.tan(np.pi / 16))),
    ],
)
def test_the_law_by_hand(eta, load, approach, expected):
    assert output(eta, load, approach) == pytest.approx(expected)


@given(st.floats(0, 1.2), st.floats(-5, 10))
def test_no_unit_exports_more_than_the_sun_gives(eta, load):
    assert 0 <= output(eta, load)[0] <= 100 * eta + 1e-9


def test_the_law_is_differentiable_in_the_dark():
    slopes = jax.grad(lambda policy: output(0.1, 2.0, policy=policy)[0])(POLICY)
    assert slopes.capacity_kw == pytest.approx([0.1])
    assert slopes.p_cur0[0] == pytest.approx([-0.25])


def test_the_figures_of_the_test_years():
    years = SampleSet(np.array([[0.5], [0.9]]), np.full((2, 1, 1), 2.0), ("dull", "bright"))
    case = Case(Study(PROBLEM), "hand", PROBLEM)
    found = out_of_sample(case, Params(), POLICY, years)
    assert found.energy_kwh == pytest.approx([46, 73])
    assert found.curtailed_share == pytest.approx(1 - 119 / 140)
    assert found.linear.violation_share == 0.5
    breach = found.linear.breaches["voltage"]
    assert breach.worst == pytest.approx(np.sqrt(1 + 0.146 - 0.026 - 0.004) - 1.05)
    assert (breach.where, breach.when) == ("voltage 0", "hour 0, year bright")
