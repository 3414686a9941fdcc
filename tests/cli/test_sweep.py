import csv
import html
import re
import shlex
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import jaxwdar
from experiments.oracles.explicit import exact
from experiments.problems import random_problem
from jaxwdar.cli.sweep import read_values
from jaxwdar.report.search_charts import tangent_lines
from jaxwdar.solver import driver

pytestmark = pytest.mark.usefixtures("unoptimised", "as_if_large")

ONE_DEVICE = ("--devices", 1)


@pytest.fixture
def small(tmp_path):
    random_problem().save(tmp_path / "small.npz")
    return "small.npz"


def test_a_grid_matches_the_explicit_program_and_goes_past_an_infeasible_point(run, small):
    done = run("sweep", small, "--gamma", "0.1,0.05", "--v-min", "1.04,0.95", *ONE_DEVICE)
    with open("results/sweep.csv", newline="") as stream:
        rows = list(csv.DictReader(stream))
    assert done.code == 0 and done.summary["format_version"] == 1
    assert [row["gamma"] for row in rows] == ["0.1", "0.1", "0.05", "0.05"]
    assert [row["status"] for row in rows] == ["infeasible", "solved"] * 2
    assert rows[0]["capacity_kw"] == "" and "hour" in rows[0]["message"]
    assert not any(name.startswith(("test_", "d_")) for name in rows[0])
    for row in rows[1::2]:
        truth = exact(random_problem(), jaxwdar.Params(gamma=float(row["gamma"])))
        assert float(row["energy_kwh"]) == pytest.approx(truth.energy, rel=1e-3)
    assert "Infeasible: 2 of 4 points" in done.out
    assert "against gamma" in "".join(ElementTree.parse("results/sweep.svg").getroot().itertext())

    command = re.search('id="command">(.*)</pre>', Path("results/report.html").read_text())[1]
    again = run(*shlex.split(html.unescape(command))[1:], *ONE_DEVICE, out="results-again")
    assert again.summary["points"] == done.summary["points"]


def test_paired_lists_have_slopes_and_start_warm(tmp_path):
    problem = random_problem()
    second = jaxwdar.Params(epsilon=0.011, v_max=1.051)
    warm = jaxwdar.solve(problem, second, warm=jaxwdar.solve(problem))
    assert warm.energy != jaxwdar.solve(problem, second).energy
    compiled = driver.advance.programs()
    values = {"epsilon": np.array([0.01, 0.011]), "v_max": [1.05, 1.051]}
    point = jaxwdar.sweep(problem, paired=True, **values).points[1]
    assert (point.iterations, point.energy_kwh) == (int(warm.iterations), float(warm.energy))
    assert driver.advance.programs() == compiled

    found = jaxwdar.sweep(problem, paired=True, sensitivities=True, **values)
    first, second = found.points
    slopes = first.sensitivities["energy_kwh"]
    truth = [exact(problem, point.params).energy for point in (first, second)]
    assert 0.001 * (slopes["epsilon"] + slopes["v_max"]) == pytest.approx(
        truth[1] - truth[0], rel=0.05
    )
    folder = jaxwdar.save_results(found, tmp_path / "out")
    assert "d_capacity_kw_d_v_max" in (folder / "sweep.csv").read_text()
    assert "tangents" in (folder / "report.html").read_text()


def test_a_sweep_with_no_answer_says_why(run, small):
    stopped = run("sweep", small, "--beta", "0.1,0.2", "--max-iterations", 50, *ONE_DEVICE)
    assert stopped.code == 4 and stopped.summary["points"][0]["capacity_kw"] is None
    assert "Not converged at some points" in Path("results/report.html").read_text()
    hopeless = run("sweep", small, "--approach", "wdar,wdar", "--v-min", 1.04, *ONE_DEVICE)
    assert hopeless.code == 3 and "lower voltage limit" in hopeless.err


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ((), "nothing to sweep"),
        (("--beta", "0.1,2"), "beta is 2.0"),
        (("--beta", "0.1,nan"), "finite"),
        (("--beta", "0.1,x"), "give numbers"),
        (("--epsilon", "0:1:3:log"), "above zero"),
        (("--approach", "wdar,rash"), "one of wdar"),
        (("--beta", "0.1,0.2", "--gamma", "0:1:3", "--paired"), "equally long"),
        (("--beta", "0.1:0.2:200", "--gamma", "0:1:200"), "40,000 points"),
        (("--beta", "0.1,0.2", "--sensitivities", "--norm", "l2"), "norm l1"),
    ],
)
def test_bad_values_are_refused_before_any_solve(run, small, flags, words):
    done = run("sweep", small, *flags, *ONE_DEVICE)
    assert done.code == 2 and words in done.err and "Point" not in done.err
    assert not Path("results").exists()


def test_lists_and_ranges():
    assert read_values("gamma", ["0:0.3:4", "0.5, 0.6"]) == [0, 0.1, 0.2, 0.3, 0.5, 0.6]
    assert read_values("epsilon", ["1e-3:0.1:3:log"]) == [0.001, 0.01, 0.1]


@pytest.mark.parametrize("logarithmic", [False, True])
def test_the_tangents_of_a_straight_curve_lie_on_it(logarithmic):
    x = np.array([0.001, 0.01, 0.1])
    curve, slope = (np.log, 1 / x) if logarithmic else (np.negative, -np.ones(3))
    along, height = tangent_lines(x, curve(x), slope, logarithmic=logarithmic)
    assert np.isfinite(along).sum() == 6 and height == pytest.approx(curve(along), nan_ok=True)
