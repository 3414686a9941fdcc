import base64
import dataclasses
import functools
import html
import re
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from report import browser, made_up

from experiments.problems import random_problem, with_awkward_parts
from jaxwdar import load_study
from jaxwdar.cli.closing import closing_text
from jaxwdar.grid.feeder import Branch
from jaxwdar.report import solution_charts
from jaxwdar.report.answer import headline
from jaxwdar.report.feeder_map import feeder_map
from jaxwdar.report.layout import bus_places
from jaxwdar.report.pages import assessment_page
from jaxwdar.study.assessment import ESTIMATE, SYNTHETIC, Assessment, Breach
from jaxwdar.study.prepare import prepare
from jaxwdar.study.wording import amount

ODD_NAMES = ("<script>x</script>", r"$\frac{$", "变压器 & \x07", "_" + "long" * 40)
DESKTOP, PHONE = 1280, 360


def figures(page):
    """The text in each figure. Parsing shows that each is well-formed."""
    found = re.findall('src="data:image/svg\\+xml;base64,([^"]*)"', page)
    return ["|".join(ElementTree.fromstring(base64.b64decode(x)).itertext()) for x in found]


def drawn(chart):
    axes = Figure().add_subplot()
    chart.draw(axes)
    return axes


def from_file(**settings):
    return made_up.assessment(prepare(load_study(with_awkward_parts(random_problem()), **settings)))


@functools.cache
def builtin_page(name):
    return assessment_page(made_up.builtin(name), "jaxwdar assess results/study.toml")


@functools.cache
def odd_page():
    case = made_up.builtin("ieee37").case
    units = case.site.network.units
    named = [dataclasses.replace(u, name=name) for u, name in zip(units, ODD_NAMES, strict=False)]
    network = dataclasses.replace(case.site.network, units=(*named, *units[len(named) :]))
    site = dataclasses.replace(case.site, network=network)
    case = case.replace(site=site, name=ODD_NAMES[0], notes=ODD_NAMES)
    return assessment_page(made_up.assessment(case), ODD_NAMES[0])


def test_the_answer_comes_first_and_every_part_follows():
    found, page = made_up.builtin("ieee37"), builtin_page("ieee37")
    assert f"<h1>ieee37 can host {amount(found.capacity_kw)} kW" in page
    parts = ("answer", "warnings", "where", "limits", "test", "policy", "sensitivities", "audit")
    places = [page.index(f'id="{name}"') for name in (*parts, "inputs", "command")]
    assert places == sorted(places) and page.index(SYNTHETIC) < places[0]
    answer = page[places[0] : places[1]]
    assert max(found.capacities, key=found.capacities.get) in answer
    assert "1.23 %" in answer and found.reliefs[0].place in answer
    chart_text = figures(page)
    assert len(chart_text) == 11
    assert "voltage binds" in chart_text[0] and "rating binds" in chart_text[0]
    assert not re.search('(src|href)="(?!data:)|url\\(|@import', page)


def test_names_stay_text():
    page = odd_page()
    assert "<script" not in page and html.escape(ODD_NAMES[0]) in page
    bars = figures(page)[1]
    assert ODD_NAMES[0] in bars and ODD_NAMES[1] in bars and "变压器 & ?" in bars


def test_a_problem_file_gets_its_capacities_policy_and_convergence():
    with matplotlib.rc_context({"text.usetex": True}):
        page = assessment_page(from_file(), "")
        assert matplotlib.rcParams["text.usetex"]
    assert len(figures(page)) == 7 and "No test years" in page
    assert 'id="test"' not in page and SYNTHETIC not in page


@pytest.mark.parametrize("status", ["infeasible", "not_converged"])
def test_a_failure_stands_above_the_headline_and_promises_nothing(status):
    found = from_file()
    solution = dataclasses.replace(
        found.solution,
        energy=np.nan,
        policy=dataclasses.replace(found.solution.policy, capacity_kw=np.full(4, np.nan)),
    )
    page = assessment_page(Assessment(found.case, status, solution, message="hour 3 <fails>"), "")
    assert page.index('role="alert"') < page.index("hour 3 &lt;fails&gt;") < page.index("<h1>")
    assert "can host" not in page and "At what risk" not in page and figures(page)


def test_a_study_stopped_before_solving_still_has_its_map():
    page = assessment_page(Assessment(made_up.builtin("ieee37").case, "infeasible"), "")
    (only,) = figures(page)
    assert "candidate" in only and "Infeasible" in page


def test_an_estimate_says_so():
    case, hours = made_up.builtin("ieee37").case, np.array([4, 500, 501, 900])
    study, problem = case.study.replace(quick=True), case.problem.take_hours(hours)
    found = made_up.assessment(case.replace(study=study, problem=problem, hours=hours))
    page = assessment_page(dataclasses.replace(found, status="estimate", test=None), "")
    assert "can host about" in page and ESTIMATE in page and "chance of breaking" not in page


def test_the_figures_show_the_policy():
    found = made_up.builtin("ieee37")
    policy, calendar = found.solution.policy, found.case.site.calendar
    curtailment, _, output, _ = map(drawn, solution_charts.operation(found.case, found.solution))
    june_noon = (calendar.month == 6) & (calendar.hour == 12)
    cell = curtailment.collections[0].get_array()[1, 5]
    assert cell == pytest.approx(policy.p_cur0[june_noon].sum(axis=1).mean())
    by_day = found.case.problem.eta.mean(axis=0).reshape(365, 3) * policy.capacity_kw.max()
    assert output.lines[1].get_ydata() == pytest.approx(0.9 * by_day[by_day.sum(axis=1).argmax()])


def test_the_map_of_five_thousand_buses_stays_small():
    found, rng = made_up.builtin("ieee37"), np.random.default_rng(0)
    site = found.case.site
    feeder = site.network.feeder
    names = [*feeder.buses, *map("b{}".format, range(5000))]
    added = [
        Branch(f"line.{i}", names[rng.integers(i)], names[i])
        for i in range(len(feeder.buses), len(names))
    ]
    feeder = dataclasses.replace(feeder, branches=(*feeder.branches, *added))
    site = dataclasses.replace(site, network=dataclasses.replace(site.network, feeder=feeder))
    chart = feeder_map(dataclasses.replace(found, case=found.case.replace(site=site)))
    assert "topology" in chart.caption and len(chart.image()) < 400_000


@given(st.lists(st.integers(0, 10**6), max_size=40), st.booleans())
def test_the_layout_gives_each_bus_its_own_place(picks, meshed):
    links = [(str(pick % (bus + 1)), str(bus + 1)) for bus, pick in enumerate(picks)]
    links += [("0", str(len(picks)))] * meshed + [("island", "other")]
    places, to_scale = bus_places("0", links, {"0": (0.0, 0.0), "1": (0.0, 0.0)})
    assert not to_scale and len(set(places.values())) == len(places) == len(picks) + 1


def test_a_bus_without_coordinates_stands_with_its_parent():
    places, to_scale = bus_places("s", ["sa", "ab", "bc"], {"a": (1, 2), "b": (3, 4), "c": None})
    assert to_scale and places == {"s": (1, 2), "a": (1, 2), "b": (3, 4), "c": (3, 4)}


@pytest.mark.skipif(browser.CHROMIUM is None, reason="Chromium is not installed")
def test_the_pages_fit_a_desktop_and_a_phone(tmp_path):
    pages = [builtin_page("ieee37"), builtin_page("european-lv"), odd_page()]
    views = [(page, width) for page in pages for width in (DESKTOP, PHONE)]
    measured = browser.measure(tmp_path, views)
    for (_, width), seen in zip(views, measured, strict=True):
        assert seen["width"] <= width and seen["headline"] < 100 and not seen["scripts"]
        assert len(seen["images"]) == 11 and min(seen["images"]) > 300
    assert all(name in measured[3]["text"] for name in made_up.builtin("european-lv").capacities)
    assert ODD_NAMES[0] in measured[-1]["text"]


def with_ac(found, **changes):
    ac = dataclasses.replace(found.test.ac, **changes)
    return dataclasses.replace(found, test=dataclasses.replace(found.test, ac=ac))


def test_the_headline_says_when_the_ac_test_fails():
    found = made_up.builtin("ieee37")
    assert "fails the AC test, which breaks a limit in 31.00 %" in headline(
        with_ac(found, violation_share=0.31)
    )
    overload = {**found.test.ac.breaches, "thermal": Breach(0.6, 307, "% of rating", "l", "")}
    overloaded = headline(with_ac(found, breaches=overload, loading=np.array([[4.07]])))
    assert "can host" not in overloaded and "loads a branch to 407 %" in overloaded


def test_an_equal_share_leads_the_answer():
    found = made_up.builtin("european-lv")
    policy = dataclasses.replace(found.solution.policy, capacity_kw=np.full(55, 7.25))
    equal = dataclasses.replace(
        found,
        case=found.case.replace(study=found.case.study.replace(allocation="equal")),
        solution=dataclasses.replace(found.solution, policy=policy),
    )
    assert "can host 7.250 kW at each of 55 candidates: 398.8 kW" in headline(equal)
    assert "--allocation" not in closing_text(equal)


def test_the_closing_table_of_many_units_shows_the_spread_and_the_extremes():
    found = made_up.builtin("european-lv")
    text, sizes = closing_text(found), found.capacities
    shown = [name for name in sizes if re.search(f"^  {name} ", text, re.MULTILINE)]
    assert len(shown) == 10 and min(sizes, key=sizes.get) in shown
    assert "45 more, in capacities.csv" in text and "--allocation equal" in text
    assert f"Sizes run from {amount(min(sizes.values()))} to 20.00 kW" in text
