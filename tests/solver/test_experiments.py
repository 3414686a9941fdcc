"""The experiments' short forms. They sit here to share the solver's compiled programs."""

import json

import pytest

from experiments import benchmark, paper, stress
from experiments.highs_cuts import solve_with_cuts
from experiments.oracles.explicit import exact
from experiments.paper_runs import RUNS, Run
from experiments.problems import random_problem, with_awkward_parts
from jaxwdar import Params

pytestmark = pytest.mark.usefixtures("unoptimised", "as_if_large")


def test_constraint_generation_finds_the_explicit_optimum():
    problem, params = with_awkward_parts(random_problem(1)), Params(beta=0.3)
    found = solve_with_cuts(problem, params, time_limit=600)
    assert found["energy_kwh"] == pytest.approx(exact(problem, params).energy, rel=1e-3)


def test_the_papers_experiments_resume_and_make_every_figure_and_table(tmp_path, capsys):
    def run(*more):
        paper.main(["ieee37", "--short", "--out", str(tmp_path), *more])
        return json.loads((tmp_path / "ieee37.json").read_text())["records"]

    first = run("--models", "robust")
    assert list(first) == ["inputs", Run("robust").name]
    run("--models", "euclidean")
    found = run()
    assert found[Run("robust").name] == first[Run("robust").name]  # with the same times
    assert {found[run.name]["status"] for run in RUNS["ieee37"]} == {"solved"}
    energy = [found[Run(model).name]["energy_kwh"] for model in ("passive", "static", "wdar")]
    assert energy == sorted(energy)
    assert found["central 2"]["energy_kwh"] <= 1.001 * found["central 2"]["separable_energy_kwh"]
    page = (tmp_path / "ieee37.md").read_text(encoding="utf-8")
    assert all(words in page for words in ("synthetic", "Table II:", "Table III:", "Table IV:"))
    assert sorted(path.name for path in tmp_path.glob("*.png")) == [f"fig{k}.png" for k in "34567"]

    with pytest.raises(SystemExit):
        paper.main(["ieee37", "--out", str(tmp_path)])
    assert "other inputs" in capsys.readouterr().err


def test_the_stress_benchmark_is_large_and_judges_its_problems(tmp_path, capsys):
    assert sum(family.count for family in stress.FAMILIES.values()) >= 200
    arguments = ["ratings", "--most", "2", "--out", str(tmp_path)]
    assert stress.main(arguments) == 0
    assert stress.main([*arguments, "--max-iterations", "50"]) == 1
    assert "not_converged" in capsys.readouterr().out


@pytest.mark.slow
def test_every_part_of_the_benchmark_runs(tmp_path):
    assert benchmark.main(["--short", "--out", str(tmp_path)]) == 0
    found = json.loads((tmp_path / "benchmark-short.json").read_text())["records"]
    assert list(found) == benchmark.PARTS
    assert abs(found["highs"]["rows"][0]["energy_error_%"]) < 0.2
