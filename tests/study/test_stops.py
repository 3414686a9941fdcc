"""A study that cannot go on says why, and which settings let it."""

import logging

import numpy as np
import pytest

import jaxwdar
from experiments.problems import random_problem
from jaxwdar.solver import memory
from jaxwdar.solver.solution import Progress
from jaxwdar.study import effort
from jaxwdar.study.ac import resuming
from jaxwdar.study.assess import existing_stop
from jaxwdar.study.feeders import with_defaults
from jaxwdar.study.out_of_sample import out_of_sample
from jaxwdar.study.prepare import prepare

SOURCE = "new circuit.c bus1=s basekv=12.47 pu={pu} r1=0 x1=1e-6 r0=0 x0=1e-6\n"
LINE = "new line.{name} bus1={a} bus2={b} r1={r} r0={r} x1=0 x0=0 c1=0 c0=0 length=1 {rating}\n"
LOAD = "new load.{bus} bus1={bus} phases=3 kv=12.47 kw={kw} kvar=0 daily=flat\n"
FLAT = "new loadshape.flat npts=24 interval=1 mult=(" + " 1" * 24 + ")\n"
NO_WORSE = {"existing_violations": "no-worse"}
AMPERE_KW = np.sqrt(3) * 12.47


def line(name="l", a="s", b="a", r=0.1, rating="normamps=1000"):
    return LINE.format(name=name, a=a, b=b, r=r, rating=rating)


@pytest.fixture
def study(tmp_path):
    def of(*parts, pu=1.0, **settings):
        (tmp_path / "feeder.dss").write_text("".join([SOURCE.format(pu=pu), FLAT, *parts]))
        return jaxwdar.Study.of(tmp_path / "feeder.dss", hours="12", **settings)

    return of


def stop(study):
    """The stop, once its remedy has been seen to get past it."""
    found = existing_stop(prepare(study))
    assert found.status == "infeasible"
    assert existing_stop(prepare(study.replace(**found.remedy))) is None
    return found


def test_a_default_rating_is_named_and_can_be_left_out(study):
    load = LOAD.format(bus="a", kw=500 * AMPERE_KW)
    found = stop(study(line(rating=""), load, load_noise=0))
    assert "A default rating is the cause at line.l" in found.message
    assert found.remedy == {"default_ratings": False}


def test_a_stated_rating_behind_a_default_one_needs_the_other_remedy(study):
    lines = line(rating=""), line("m", "a", "b", rating="normamps=450")
    found = stop(study(*lines, LOAD.format(bus="b", kw=500 * AMPERE_KW), load_noise=0))
    assert found.remedy == NO_WORSE


def test_existing_pv_is_named(study):
    plant = "new pvsystem.farm bus1=a phases=3 kv=12.47 pmpp=8000 kva=8000 irradiance=1\n"
    found = stop(study(line(r=2), LOAD.format(bus="a", kw=10), plant))
    assert "existing PV (" in found.message and "farm" in found.message
    assert found.remedy == NO_WORSE and "noise" not in found.message


@pytest.mark.parametrize(("amperes", "blamed"), [(95, True), (130, False)])
def test_our_own_noise_is_named_only_where_the_load_itself_fits(study, amperes, blamed):
    found = stop(study(line(rating="normamps=100"), LOAD.format(bus="a", kw=amperes * AMPERE_KW)))
    assert ("10% noise" in found.message) == blamed


def test_a_branch_with_no_row_has_its_allowance_in_the_test(study):
    """Absorbing at one bus lowers the voltage, and so raises the current of an overload beyond."""
    lines = line(r=1).replace("x1=0 x0=0", "x1=1 x0=1"), line("m", "a", "b", rating="normamps=20")
    loads = LOAD.format(bus="a", kw=10), LOAD.format(bus="b", kw=40 * AMPERE_KW)
    case = prepare(study(*lines, *loads, candidates="load.a", max_kw=2000, **NO_WORSE))
    assert "line.m" not in {row.element for row in case.site.limits.rows}
    nothing = np.zeros((case.problem.n_hours, 1))
    policy = jaxwdar.Policy(np.array([2000.0]), nothing, nothing - 3000, *[nothing] * 4)
    test = out_of_sample(case, case.study.params, policy, case.test).ac
    # Only the test hours beyond the training box, about one in 27, have nothing to spare.
    assert 0 < test.breaches["thermal"].share < 0.1


@pytest.mark.parametrize("prepared", [False, True])
@pytest.mark.parametrize("checkpoint", [True, False, None, "saved/here.npz"])
def test_every_kind_of_checkpoint(tmp_path, monkeypatch, prepared, checkpoint):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxwdar.solver.settings.CHECKPOINT_SECONDS", 0)
    source, seen = prepare(jaxwdar.Study(random_problem())) if prepared else random_problem(), set()
    found = jaxwdar.assess(
        source, checkpoint=checkpoint, progress=lambda _: seen.update(tmp_path.rglob("*.npz"))
    )
    assert found.status == "solved" and len(seen) == bool(checkpoint)
    assert not any(path.exists() for path in seen)


def test_the_default_checkpoint_is_the_command_lines(tmp_path):
    from jaxwdar.results.folder import ResultsFolder

    study = jaxwdar.Study("ieee37", out=tmp_path / "out")
    assert resuming.checkpoint_path(study, True) == ResultsFolder(study.out).checkpoint()
    for wrong in (tmp_path, 3):
        with pytest.raises(jaxwdar.InputError, match="path of a file"):
            jaxwdar.assess(random_problem(), checkpoint=wrong)


@pytest.mark.parametrize("gigabytes", [0.1, 6, 12, 200, 10**5])
def test_a_study_that_cannot_fit_is_offered_one_that_can(monkeypatch, gigabytes):
    monkeypatch.setattr(memory, "available", lambda: gigabytes * 1e9)
    study = with_defaults(jaxwdar.Study("Master.dss", zones="none"))
    sizes = effort.Sizes(1000, 1000, 4000, 5000, 4800, 20, 5)
    found = effort.shortfall(study, sizes)
    assert (found is None) == (gigabytes == 10**5)
    if found is not None:
        assert bool(found.remedy) == (gigabytes > 1)
        smaller = sizes._replace(hours=365) if "hours" in found.remedy else sizes
        assert (effort.shortfall(study.replace(**found.remedy), smaller) is None) == (gigabytes > 1)


@pytest.mark.parametrize(("seconds", "said"), [(0.1, 0), (6, 1)])
def test_only_a_long_run_says_what_it_will_take(monkeypatch, caplog, seconds, said):
    clock = iter(np.arange(9) * seconds)
    monkeypatch.setattr(effort, "perf_counter", lambda: next(clock))
    report = effort.with_forecast(prepare(jaxwdar.Study(random_problem())), None)
    with caplog.at_level(logging.INFO, "jaxwdar"):
        for step in range(1, 9):
            report(Progress(50 * step, 1, 1, 1, 1))
    assert caplog.text.count("about 3 to 8 minutes") == len(caplog.records) == said
