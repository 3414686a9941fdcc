"""Under uncertain sun and load: against the AC flow in every hour, and against `assess`."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import jaxwdar
from jaxwdar import Params, grid
from jaxwdar.study.map import schedule
from jaxwdar.study.map.anchors import CapGroups


def excess(found, name, kw, load):
    """The worst excess over any limit in each sample and hour, in the scale of `assess`."""
    site = next(site for site in found.case.sites if site.name == name)
    power = np.broadcast_to(-kw if found.case.is_load else kw, load.shape[:2]).reshape(1, -1)
    flows = grid.PowerFlow(found.case.network)
    worst = flows.at_sites([site], power, 0, load.reshape(-1, load.shape[-1]))
    each = [worst.v_max**2 - 1.05**2, 0.95**2 - worst.v_min**2, 0.1 * (worst.loading - 1)]
    return np.max(each, axis=0).reshape(load.shape[:2])


def cvar(losses, beta):
    """By its definition as a minimum, which is attained at a sample."""
    return np.min([tau + np.maximum(losses - tau, 0).mean(axis=0) / beta for tau in losses], axis=0)


@pytest.mark.parametrize(("kind", "beta"), [("pv", 0.1), ("pv", 0.37), ("load", 0.1)])
def test_every_hour_holds_and_one_in_each_cell_is_at_its_limit(village, kind, beta):
    settings = {"kind": kind, "beta": beta, "epsilon": 0, "buses": "green,farm.2"}
    found = jaxwdar.map(village, **settings, source_pu=1.02 if kind == "load" else None)
    train, test = found.case.samples.train, found.case.samples.test
    cell = schedule.cells(found.case.samples.calendar)
    assert not found.existing_violations
    for bus in found.buses:
        cap = bus.caps_kw.ravel()[cell]
        under, over = (
            cvar(excess(found, bus.name, f * cap, train.load), beta) for f in (0.99, 1.02)
        )
        assert under.max() < 0 and set(cell[over > 0]) == set(cell)
        sun, later = (
            np.ones_like(part.eta) if kind == "load" else part.eta for part in (train, test)
        )
        if kind == "pv":
            for factor in (0.995, 1.005):
                risk = cvar(excess(found, bus.name, factor * bus.kw("pv") * sun, train.load), beta)
                assert (risk.max() > 0) == (factor > 1)

        available = bus.flexible_kw * sun
        beyond_budget = (np.maximum(available - cap, 0) - 0.1 * available).sum(axis=1)
        assert cvar(beyond_budget, beta) / available.sum(axis=1).mean() == approx(0, abs=1e-4)
        output = np.minimum(bus.flexible_kw * later, cap)
        assert bus.curtailed_share == approx(1 - output.sum() / (bus.flexible_kw * later.sum()))
        for name, share in bus.violation_shares.items():
            kw = output if name == "flexible" else bus.kw(name) * later
            least, most = (
                (excess(found, bus.name, f * kw, test.load) > 2e-4).mean() for f in (0.995, 1.005)
            )
            assert least <= share <= most


@pytest.mark.slow
@pytest.mark.parametrize("epsilon", [0.01, 0.2])
def test_pv_is_that_of_a_passive_assessment(village, epsilon):
    settings = {"epsilon": epsilon, "hours": "12"}
    for bus in jaxwdar.map(village, buses="busbar,farm.2", **settings).buses:
        alone = {"approach": "passive", "candidates": [f"bus.{bus.name}"], "max_kw": 300}
        assessed = jaxwdar.assess(village, **settings, **alone)
        assert bus.kw("pv") == approx(assessed.capacity_kw, rel=0.02)


def test_the_radius_the_change_and_fewer_values_each_cost_capacity(village, village_map):
    usual = village_map["farm"]
    wider, changed, fewer = (
        jaxwdar.map(village, buses="farm", **settings)["farm"]
        for settings in ({"epsilon": 1e3}, {"limit_change": True}, {"schedule": "hour", "gamma": 0})
    )
    # So wide a ball holds the whole box, whose worst corner has every load at its least.
    found, train = village_map, village_map.case.samples.train
    corner = train.load.min(axis=0, keepdims=True)
    assert wider.kw("pv") < usual.kw("pv")
    highest = excess(found, "farm", wider.kw("pv") * train.eta.max(axis=0), corner).max()
    assert -0.01 < highest < 5e-4
    assert changed.figures["pv"].limit == "change"
    assert np.nanmin(changed.caps_kw) == approx(usual.kw("change"), rel=0.01)
    assert fewer.flexible_kw == approx(usual.kw("pv"), rel=2e-3) and fewer.curtailed_share < 1e-3


@pytest.mark.parametrize("name", ["hour", "quarter-block", "month-evening"])
def test_californias_schedules_have_24_values_and_raise_no_cap(name):
    caps = np.random.default_rng(0).uniform(100, 900, 288)
    grouped = schedule.grouped(caps, name).reshape(12, 24)
    assert len(np.unique(schedule.GROUPS[name])) == 24 and (grouped.ravel() <= caps).all()
    block = {"hour": np.s_[:, 9], "quarter-block": np.s_[3:6, 9:13], "month-evening": np.s_[4, :18]}
    assert grouped[block[name]] == approx(caps.reshape(12, 24)[block[name]].min(), abs=0.1)


@given(st.floats(0, 0.9), st.floats(0.1, 1), st.floats(1, 1e4))
def test_a_steady_sun_loses_just_its_budget(gamma, sun, cap):
    budget = schedule.Budget(np.full((3, 5), sun), Params(gamma=gamma))
    assert budget.largest(np.full(5, cap)) == approx(cap / sun / (1 - gamma), rel=1e-4)
    assert budget.largest(np.zeros(5)) == 0


def test_caps_follow_their_anchors_only_if_a_line_fits():
    kw = np.linspace(100, 200, 80)
    caps = CapGroups(kw, np.arange(80) % 2)
    anchors, usual = caps.anchors(), np.zeros(80, bool)
    true = np.where(caps.group, 0.97 * kw + 1, kw + 4 * np.sin(kw))
    settled = np.where(anchors, true, np.nan)
    found = caps.corrected(settled, usual, 1.0, stepped=False)
    assert found[1::2] == approx(true[1::2]) and anchors.sum() < 30
    assert np.array_equal(found[::2], settled[::2], equal_nan=True)
    assert (caps.corrected(settled, usual, 1.0, stepped=True) <= true + 1e-9)[anchors].all()
