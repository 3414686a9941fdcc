"""The figures of one operating point, against bisection in OpenDSS and against closed forms."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from grid.circuits import BASES, MIXED, SOURCE, node_volts, opendss, watched_pu
from hypothesis import example, given, settings
from hypothesis import strategies as st
from pytest import approx

import jaxwdar
from jaxwdar import grid

NOON_SUN = 0.6
MESHED = MIXED + "new line.tie bus1=a bus2=c r1=2 x1=3 r0=4 x0=7 length=1 normamps=25\n"
LINE = (
    SOURCE
    + "new line.sa bus1=s bus2=a r1={r} x1={x} r0={r} x0={x} c1=0 c0=0 length=1 normamps={amps}\n"
    + "new load.house bus1=a kv=12.47 kw={kw} kvar=0\n"
    + BASES
)
MW_OHMS = 12.47**2  # at 1 p.u.


def excesses(case, site, kw, kvar=0.0):
    """By column, OpenDSS's excess of each value over its limit. It is None with no solution."""
    network, study = replace(case.network, units=(site,)), case.study
    feeder, load = network.feeder, case.samples.train.load[0, 0]
    try:
        engine = opendss(grid.operating_script(network, [kw], [kvar], load))
    except AssertionError:
        return None
    voltage, volts = watched_pu(engine, network), node_volts(engine, feeder)[:-1]
    found = {
        "voltage": np.concatenate([voltage - study.v_max, study.v_min - voltage]),
        "thermal": abs(feeder.loading @ volts) - 1,
        "change": np.concatenate([voltage, -voltage]),
        "reverse": np.array(engine.Circuit.TotalPower()[:1]),
    }
    sequences = network.sequences
    ratio = abs(sequences.negative @ volts) / abs(sequences.positive @ volts)
    return found | {"unbalance": ratio - study.max_unbalance}


def bisected(case, site, column, near, kvar_per_kw=0.0):
    """The first power that breaks a limit, or worsens a broken one, by scanning and bisection."""
    sign, before = -1 if case.is_load else 1, excesses(case, site, 0.0)[column]
    tolerance = {"voltage": 1e-4, "thermal": 2e-3}.get(column, 0)
    allowed = before + 0.03 if column == "change" else np.maximum(before + tolerance, 0)

    def holds(kw):
        found = excesses(case, site, sign * kw, kvar_per_kw * kw)
        return found is not None and (found[column] <= allowed).all()

    high = next(kw for kw in near * np.array([0.4, 0.8, 1.2, np.inf]) if not holds(kw))
    low = high - 0.4 * near
    for _ in range(9):
        low, high = (middle, high) if holds(middle := (low + high) / 2) else (low, middle)
    return (low + high) / 2


def assert_agree(found, names, **options):
    compared = 0
    for site in (site for site in found.case.sites if site.name in names):
        for column in found.limits:
            if (kw := found[site.name].kw(column)) is not None:
                theirs = bisected(found.case, site, column, kw, **options)
                assert kw == approx(theirs, rel=3e-3), (site.name, column)
                compared += 1
    assert compared >= 2 * len(names)


@pytest.mark.parametrize("kind", ["pv", "load"])
def test_every_kind_of_bus_on_a_meshed_feeder_agrees_with_opendss(snapshot, kind):
    found = snapshot(MESHED, kind=kind, v_max=1.07)
    connections = {bus.name: bus.connection for bus in found.buses}
    assert "s" not in connections and not found.existing_violations
    # Delta, split-phase, one phase, four wires, and the loop.
    expected = {"e": "e.1.2.3", "x": "x.1.2", "d": "d.2", "g": "g.1.4.2.3", "b": "b.1.2.3"}
    assert {name: connections[name] for name in expected} == expected
    assert_agree(found, expected)
    for bus in found.buses:
        assert bus.kw("firm") == min(filter(None, map(bus.kw, ("voltage", "thermal", "change"))))
        steady = min(filter(None, map(bus.kw, ("voltage", "thermal"))))
        assert np.nanmin(bus.caps_kw) == approx(steady, rel=5e-3)
        assert bus.kw("pv") == (None if kind == "load" else approx(steady / NOON_SUN, rel=3e-3))
        assert set(bus.violation_shares.values()) == {0}


def test_one_phase_of_a_bus_can_be_stopped_by_another_that_drops(snapshot):
    found = snapshot(MESHED, buses="G.1,e.1.2", v_min=1.0, v_max=1.2, watch="g,e")
    assert [bus.connection for bus in found.buses] == ["g.1.4", "e.1.2"]
    assert found["g.1"].figures["voltage"].criterion == "v_min"
    assert found["g.1"].figures["voltage"].element != "g.1"
    assert_agree(found, ["g.1", "e.1.2"])


def line_kw(r, x, voltage):
    """Both powers at which the end of a line has this voltage; they may be complex."""
    return 1000 * MW_OHMS * np.roots([r**2 + x**2, -2 * r * voltage**2, voltage**4 - voltage**2])


@settings(max_examples=6)
@given(st.floats(0.1, 0.5), st.floats(1.01, 1.1))
@example(0.25, 1.0305)  # the voltage peaks at 1.0308
@example(0.25, 1.0311)
def test_the_first_break_is_found_when_the_voltage_rises_and_falls_again(snapshot, ratio, v_max):
    r, x = 4 * ratio, 4
    found = snapshot(LINE.format(r=r, x=x, amps=900, kw=1e-3), v_max=v_max)["a"]
    peak = np.hypot(1, ratio)
    if peak > v_max + 1e-4:
        expected = ("v_max", approx(line_kw(r, x, v_max).min(), rel=5e-3))
    elif peak < v_max - 1e-4:
        expected = ("v_min", approx(line_kw(r, x, 0.95).max(), rel=2e-3))
    else:
        return
    assert (found.figures["voltage"].criterion, found.kw("voltage")) == expected


def test_a_flow_that_fails_before_any_limit_is_a_row_with_a_reason(snapshot):
    line = LINE.format(r=2, x=0, amps=9000, kw=1e-3)
    found = snapshot(line, kind="load", v_min=0.2, max_change=0.9)
    (row,) = found.records()
    assert row["firm_kw"] is None and row["note"].startswith("The flow has no solution past")
    assert 0.9 < np.nanmin(found["a"].caps_kw) / (1000 * MW_OHMS / 8) <= 1
    assert "no firm figure at a" in found.warnings[0]


def test_loads_that_have_no_solution_stop_nothing(snapshot):
    found = snapshot(LINE.format(r=2, x=0, amps=400, kw=30000))
    assert found["a"].note == "The feeder's own loads have no solution."
    assert any("no solution in 7 hours" in warning for warning in found.warnings)


def test_flow_that_reverses_already_is_no_violation(snapshot):
    (row,) = snapshot(LINE.format(r=2, x=0, amps=400, kw=-100)).records()
    assert (row["reverse_kw"], row["existing_violation"]) == (0, "")


def test_a_broken_limit_counts_only_where_it_is_made_worse(snapshot):
    line = LINE.format(r=2, x=0, amps=200, kw=5000)  # at 0.931 p.u. and 124 % of its rating
    pv, load = snapshot(line), snapshot(line, kind="load")
    assert len(pv.existing_violations) == 2 and "line.sa" in pv.existing_violations[1]
    assert pv["a"].kw("voltage") == approx(5000 + 1000 * MW_OHMS * 1.05 * 0.05 / 2, rel=1e-3)
    rated = 200 * 12.47 * 3**0.5  # kW at 1 p.u.
    assert pv["a"].kw("thermal") == approx(
        5000 + rated * (1 + 2 * rated / 1000 / MW_OHMS), rel=1e-3
    )
    assert pv.records()[0]["existing_violation"] == "not made worse"
    assert load["a"].kw("firm") < 10 and load["a"].figures["firm"].existing
    assert load.records()[0]["existing_violation"] == "sets voltage_kw thermal_kw firm_kw"
    assert not pv["a"].figures["thermal"].default_rating


@pytest.mark.slow
def test_a_fixed_power_factor_and_unbalance_agree_with_opendss(snapshot):
    found = snapshot(MESHED, buses="d,g.2", v_max=1.07, inverter="-0.9", limits="voltage,unbalance")
    # An inverter whose kVA is its kW gives 0.9 of that at full sun.
    for site in found.case.sites:
        for column in ("voltage", "unbalance"):
            if (kw := found[site.name].kw(column)) is not None:
                theirs = bisected(found.case, site, column, 0.9 * kw, -np.tan(np.arccos(0.9)))
                assert 0.9 * kw == approx(theirs, rel=3e-3)
    assert found["g.2"].kw("unbalance") and found["g.2"].kw("voltage")
    assert found["g.2"].figures["firm"].limit != "thermal"


def test_a_volt_var_curve_agrees_with_its_closed_form(snapshot):
    r, x = 2, 1
    found = snapshot(LINE.format(r=r, x=x, amps=900, kw=1e-3), inverter="ieee1547")["a"]
    # At 1.05 p.u. the curve absorbs 0.22 of the kVA.
    p, q, v = NOON_SUN, -0.22, 1.05
    terms = [(r**2 + x**2) * (p**2 + q**2), -2 * (r * p + x * q) * v**2, v**4 - v**2]
    assert found.kw("pv") == approx(1000 * MW_OHMS * np.roots(terms).min(), rel=2e-3)
    assert found.flexible_kw == approx(found.kw("pv") / 0.9, rel=0.05)


def test_acting_taps_give_room_but_the_change_is_judged_before_they_move(snapshot):
    text = (
        LINE.format(r=2, x=1, amps=900, kw=300).replace("load.house bus1=a", "load.house bus1=c")
        + "new transformer.reg buses=[a b] kvs=[12.47 12.47] kvas=[3e4 3e4] xhl=.01 %rs=[0 0]\n"
        + "new regcontrol.reg transformer=reg winding=2 vreg=120 band=2 ptratio=60\n"
        + "new line.bc bus1=b bus2=c r1=1 x1=.5 r0=1 x0=.5 c1=0 c0=0 length=1 normamps=900\n"
        + BASES
    )
    held, acting = (snapshot(text, regulators=how, buses="c", watch="c") for how in ("held", None))
    assert acting.case.study.regulators == "acting"
    assert acting["c"].kw("change") == approx(held["c"].kw("change"), rel=2e-3)
    assert acting["c"].kw("voltage") > 2 * held["c"].kw("voltage")

    def highest(kw):
        plant = f"new generator.g bus1=c kv=12.47 kw={kw} kvar=0 vmaxpu=2\n"
        engine = opendss(f"clear\n{text}batchedit load..* vmaxpu=2\nsolve\n{plant}solve")
        engine.Circuit.SetActiveBus("c")
        return engine.Bus.puVmagAngle()[0]

    # The limit is reached to within one tap.
    assert 1.05 - 0.00625 < highest(0.995 * acting["c"].kw("voltage")) <= 1.05


def regulated(r, x, volts, kw):
    return (
        LINE.format(r=r, x=x, amps=900, kw=kw).replace("load.house bus1=a", "load.house bus1=b")
        + "new transformer.reg buses=[a b] kvs=[12.47 12.47] kvas=[3e4 3e4] xhl=.01 %rs=[0 0]\n"
        + f"new regcontrol.reg transformer=reg winding=2 vreg={volts} band=2 ptratio=60\n"
        + BASES
    )


def test_with_acting_taps_a_violation_before_the_regulator_leaves_only_the_tolerance(snapshot):
    bus = snapshot(regulated(2, 0, 120, -5000), regulators="acting", buses="b")["b"]
    volts = (1 + np.sqrt(1 + 4 * 5 * 2 / MW_OHMS)) / 2
    allowed = 1e-4 * (2 * volts - 1) * 1000 * MW_OHMS / 2
    assert bus.figures["voltage"].existing and bus.kw("voltage") == approx(allowed, rel=0.15)
    assert bus.caps_kw[0, 12] == approx(allowed, rel=0.15)


def test_a_tap_that_mends_it_at_a_higher_power_hides_no_break(snapshot):
    # Behind the regulator the voltage is too high, and near the top of the band.
    found = snapshot(regulated(2, 0, 126.3, -6000), regulators="acting", buses="b", watch="b")
    tolerance_kw = 1e-4 * 1000 * MW_OHMS / 2
    assert found["b"].figures["pv"].existing
    assert found["b"].kw("pv") * NOON_SUN == approx(tolerance_kw, rel=0.25)


def test_a_tap_that_answers_a_fall_is_caught_in_hours_unlike_the_mean(snapshot):
    # Through a pure reactance PV lowers the voltage, until a step takes it over its limit.
    settings = {"regulators": "acting", "buses": "a", "watch": "b", "load_noise": 0.3}
    found = snapshot(regulated(0, 8, 127.5, 100).replace("kvar=0", "kvar=300"), **settings)
    case, load = found.case, found.case.samples.train.load
    flows, load = grid.PowerFlow(case.network, None, case.controls), load.reshape(-1, 1)
    before = flows.at_sites(case.sites, 0, 0, load)
    kw, taps = NOON_SUN * found["a"].kw("pv"), before.controls.positions[0]
    after = flows.at_sites(case.sites, kw, 0, load, positions=taps)
    assert kw > 0 and (after.v_max > np.maximum(before.v_max, 1.05) + 2e-4).mean() < 0.05
    assert max(found["a"].violation_shares.values()) <= 0.1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["csiro-l", "ieee123"])
def test_the_reference_maps(shared, name):
    folder, sun = shared / "reference" / "maps", shared / "field" / "sun" / "noon-60.csv"
    found = jaxwdar.map(folder / f"{name}.dss", pv=sun, load_noise=0).to_frame().set_index("bus")
    reference = pd.read_csv(folder / f"{name}.csv", dtype={"bus": str}).set_index("bus").stack()
    assert [found.at[place] for place in reference.index] == approx(list(reference), rel=2e-3)


@pytest.mark.slow
def test_ieee_8500_with_its_controls_acting_in_opendss_too(shared):
    master, sun = shared / "data/feeders/ieee8500/Master.dss", shared / "field/sun/noon-60.csv"
    found = jaxwdar.map(master, pv=sun, load_noise=0, buses="sx2879087a,l2673322")
    case, load = found.case, found.case.samples.train.load[0, 0]
    devices = {device.element for device in case.controls.devices}
    fixed = [each.element not in devices for each in case.network.feeder.conductors]
    for site in case.sites:
        network = replace(case.network, units=(site,))

        def settled(kw, network=network):
            engine = opendss(grid.operating_script(network, [0.0], [0.0], load))
            parts = [name for name in engine.Generators.AllNames() if name.startswith("pv1_")]
            for each in (0, kw / len(parts)):
                engine.Text.Commands([f"edit generator.{name} kw={each} kvar=0" for name in parts])
                engine.Text.Commands("set controlmode=static maxcontroliter=200\nsolve")
                voltage, volts = watched_pu(engine, network), node_volts(engine, network.feeder)
                yield {
                    "voltage": np.append(voltage - 1.05, 0.95 - voltage),
                    "thermal": abs(network.feeder.loading @ volts[:-1])[fixed] - 1,
                }

        for column, tolerance in (("voltage", 1e-4), ("thermal", 2e-3)):
            for factor in (0.95, 1.05):
                before, after = settled(factor * found[site.name].kw(column))
                broken = after[column] > np.maximum(before[column] + tolerance, 0)
                assert broken.any() == (factor > 1), (site.name, column)
