"""With many rows the adversary writes out only a few, and must still find the worst case."""

import jax
import numpy as np
import pytest

from experiments.problems import random_problem
from jaxwdar import Params, Policy
from jaxwdar.model import adversary, hours
from jaxwdar.model.audit import network_risk


@pytest.mark.parametrize(
    "params", [Params(), Params(norm="l2"), Params(approach="robust")], ids=["l1", "l2", "robust"]
)
def test_the_shortlist_gives_the_risk_of_all_rows(params, monkeypatch):
    rng = np.random.default_rng(0)
    problem = random_problem(units=6, loads=9, voltages=60, hours=12, samples=6)
    shape = (problem.n_hours, problem.n_rows)
    problem = problem.replace(
        unit_load=np.array([0, 0, -1, 3, 8, 5]),
        row_offset=rng.uniform(-0.01, 0.01, (shape[0], problem.n_samples, shape[1])),
        row_sun=rng.uniform(-0.05, 0.05, shape),
        row_bend=rng.uniform(-0.1, 0.1, shape) if params.norm == "l1" else None,
    )
    capacity, own = 0.3 * problem.g_max, problem.unit_load >= 0
    scales = [0.1 * capacity, -0.2 * capacity, capacity, 3 * own, 0.3 * capacity, own]
    policy = Policy(capacity, *(scale * rng.random((problem.n_hours, 6)) for scale in scales))
    levels = [params.replace(epsilon=e, beta=b) for e, b in ((0.01, 0.1), (0.3, 0.5), (0.0, 1.0))]

    def risks():
        risk = jax.jit(lambda level: network_risk.__wrapped__(problem, level, policy, 1e-9))
        return np.array([risk(level) for level in levels])

    every_row = risks()
    monkeypatch.setattr(adversary, "MANY_ROWS", 16)
    monkeypatch.setattr(adversary, "LEADING_ROWS", 8)
    monkeypatch.setattr(hours, "FEW_UNITS", 0)
    np.testing.assert_allclose(risks(), every_row, atol=1e-8)
