"""Sweep and tune with the AC correction, on a resistive line: P = V (V − V0) / R."""

import dataclasses

import pytest
from cli.test_feeders import PASSIVE, resistive_line

from jaxwdar.study.search import points

pytestmark = pytest.mark.usefixtures("unoptimised", "as_if_large")


def exact_kw(v_max):
    return v_max * (v_max - 1) * 12470**2 / 2e3


def test_every_point_of_a_sweep_is_corrected_and_tested(run):
    done = run("sweep", resistive_line(), *PASSIVE, "--v-max", "1.08,1.03")
    assert done.code == 0 and "its own AC correction" in done.out
    for point in done.summary["points"]:
        assert point["capacity_kw"] == pytest.approx(exact_kw(point["v_max"]), rel=0.015)
        assert point["ac_settled"] and point["test_ac_worst_voltage_pu"] < 5e-4


def test_ceilings_that_one_point_had_to_lower_are_named_and_not_inherited(run, monkeypatch):
    solve_case, ceilings = points.solve_case, []

    def held_back(case, *arguments, **named):
        ceilings.append(case.problem.g_max.tolist())
        found = solve_case(case, *arguments, **named)
        problem = found.case.problem.replace(g_max=found.solution.capacity)
        correction = dataclasses.replace(found.correction, held_back=True)
        return found._replace(case=found.case.replace(problem=problem), correction=correction)

    monkeypatch.setattr(points, "solve_case", held_back)
    done = run("sweep", resistive_line(), *PASSIVE, "--v-max", "1.08,1.03")
    assert ceilings[0] == ceilings[1] and "At 2 points, which the table marks" in done.err
    assert all(point["ac_held_back"] for point in done.summary["points"])


def test_a_capacity_is_reached_in_ac(run):
    done = run(
        "tune", resistive_line(), *PASSIVE, "--capacity-kw", exact_kw(1.07), "--vary", "v_max"
    )
    assert done.code == 0 and done.summary["values"]["v_max"] == pytest.approx(1.07, abs=5e-4)
    assert done.summary["out_of_sample"]["ac"]["highest_pu"] == pytest.approx(1.07, abs=1e-3)
