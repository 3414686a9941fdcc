"""Kinds of fault in real feeders, each with the value that OpenDSS gives."""

import numpy as np
import pytest
from grid.circuits import BASES, LINE, LOAD, REGULATED, RESISTIVE, SOURCE, B, without_pv
from pytest import approx
from scipy.optimize import brentq

from jaxwdar.errors import InputError
from jaxwdar.grid import PowerFlow, Ranges, limit_rows, linearise, place_units, settle_taps

DELTA = SOURCE + (
    "new transformer.t buses=[s d] conns=[delta delta] kvs=[12.47 4.8] kvas=[2000 2000] xhl=2\n"
    "new line.de bus1=d bus2=e r1=0.2 x1=0.1 r0=0.5 x0=0.3 length=1\n"
    "new load.ab bus1=e.1.2 phases=1 conn=delta kv=4.8 kw=100 kvar=0\n"
)


def noted(feeder, *words):
    return any(all(word in note for word in words) for note in feeder.notes)


def test_the_admittance_holds_no_load(read):
    feeder = read(B + LOAD)
    node = feeder.nodes.index("a.1")
    assert feeder.admittance[node, node] == approx(0.155556 - 0.311111j, abs=1e-6)
    assert list(without_pv(feeder)[0].values()) == approx([0.99806] * 3, abs=1e-5)


@pytest.mark.parametrize("conn", ["conn=delta", ""])
def test_a_load_across_two_phases(read, conn):
    voltage, amps = without_pv(
        read(B + f"new load.l bus1=a.1.2 phases=1 kv=12.47 kw=300 kvar=0 {conn}")
    )
    assert list(voltage.values()) == approx([1.00042, 0.99372, 1.0], abs=1e-5)
    assert amps["line.sa", "1"] == approx(24.152, abs=1e-3)


def test_voltage_limits_a_resistive_line(read):
    flow = PowerFlow(place_units(read(RESISTIVE.format(rating=""))))
    kw = brentq(lambda p: flow([p], [0.0], [0.001]).voltage.max() - 1.05, 0, 1e4)
    assert kw == approx(4081.90, abs=0.01)


def test_a_rating_limits_a_resistive_line(read):
    network = place_units(read(RESISTIVE.format(rating="normamps=10")))
    load = network.feeder.load_kw
    limits = limit_rows(linearise(network, load), Ranges(np.array([1e4]), 1.0, load, load))
    flow = PowerFlow(network, limits)
    assert brentq(lambda p: flow([p], [0.0], load).rows.max(), 0, 1e4) == approx(216.59, abs=0.01)


def test_the_order_of_definitions_does_not_matter(read):
    load = "new load.l bus1=a.3 phases=1 kv=7.2 kw=300 kvar=0\n"
    first, last = (
        without_pv(read(SOURCE + text + BASES))[0] for text in (load + LINE, LINE + load)
    )
    assert first == approx(last, abs=1e-12)
    assert first["a.3"] < 0.995


def test_a_centre_tapped_transformer(read):
    feeder = read(
        SOURCE
        + "new transformer.t phases=1 windings=3 buses=[s.1 x.1.0 x.0.2] kvs=[7.2 .12 .12]\n"
        + "~ kvas=[25 25 25] %rs=[.6 1.2 1.2] xhl=2.04 xht=2.04 xlt=1.36\n"
        + "new load.l bus1=x.1.2 phases=1 kv=.24 kw=10 kvar=0\n"
        + "set voltagebases=[12.47 .208]"
    )
    voltage, amps = without_pv(feeder)
    assert voltage == approx({"x.1": 0.99436, "x.2": 0.99436}, abs=1e-5)
    assert amps["transformer.t", "1 of winding 2"] == approx(41.872, abs=1e-3)
    assert amps["transformer.t", "2 of winding 3"] == approx(41.872, abs=1e-3)
    legs = feeder.no_load_volts[list(feeder.buses["x"].phases.values())]
    assert legs[0] / legs[1] == approx(-1)


def test_three_wire_delta_is_line_to_line(read):
    feeder = read(DELTA)
    network = place_units(feeder, ["ab", "e", "e.2.3"])
    assert [w.name for w in network.voltages if w.bus == "e"] == ["e.1.2", "e.2.3", "e.3.1"]
    assert [len(unit.ports) for unit in network.units] == [1, 3, 1]
    assert min(node for unit in network.units for port in unit.ports for node in port) >= 0
    assert linearise(network).u0 == approx(1, abs=1e-4)
    with pytest.raises(InputError, match=r"three-wire.*e\.1\.2"):
        place_units(feeder, ["e.1"])


def test_a_four_wire_delta_has_a_high_leg(read):
    feeder = read(
        SOURCE + "new transformer.power phases=1 buses=[s.2 x.2.3] kvs=[7.2 .24] kvas=[25 25]\n"
        "new transformer.light phases=1 windings=3 buses=[s.1 x.1.0 x.0.2] kvs=[7.2 .12 .12]"
    )
    assert without_pv(feeder)[0] == approx({"x.1": 1, "x.2": 1, "x.3": 1}, abs=1e-3)
    assert all(min(port) >= 0 for port in place_units(feeder, ["x"]).units[0].ports)


def test_a_wye_load_without_a_return_path_is_taken_as_delta(read):
    wye, delta = (
        read(DELTA + f"new load.m bus1=e kv=4.8 kw=90 conn={c}") for c in ("wye", "delta")
    )
    assert without_pv(wye)[0] == approx(without_pv(delta)[0])
    assert noted(wye, "Taken as delta", "m")


def test_taps_settle_without_a_solve_and_are_held(read):
    feeder = read(REGULATED.format(control=""))
    assert feeder.taps == approx({"reg": 1.0375})
    assert without_pv(feeder)[0]["r.1"] == approx(1.0375, abs=1e-4)
    assert noted(feeder, "held", "reg at 1.0375")


def test_taps_follow_the_mean_load(read):
    feeder = read(REGULATED.format(control="bus=a.1"))
    heavy = settle_taps(feeder, [3000.0])
    assert heavy.taps["reg"] > feeder.taps["reg"]
    assert heavy.loads[0].kw == 300
    assert settle_taps(heavy, [300.0]).taps == feeder.taps
    assert sum("held" in note for note in heavy.notes) == 1


@pytest.mark.parametrize(
    ("ending", "tap", "words"),
    [
        ("solve\nset controlmode=off", 1.0375, "settled"),
        ("set controlmode=off\nsolve", 1, "the file sets"),
        ("solve\ntransformer.reg.taps=[1 1.05]\nset controlmode=off", 1.05, "the file sets"),
    ],
)
def test_controls_that_the_file_turns_off(read, ending, tap, words):
    feeder = read(REGULATED.format(control="") + ending)
    assert feeder.taps == approx({"reg": tap})
    assert noted(feeder, "held", words)


def test_a_stiff_grounded_source_is_not_three_wire(read):
    assert not read(B.replace("x0=1e-6", "x0=2")).buses["a"].three_wire


def test_a_capacitor_control_is_settled_and_held(read):
    feeder = read(
        B + LOAD + "new capacitor.c bus1=a kv=12.47 kvar=600\n"
        "new capcontrol.c element=line.sa capacitor=c type=current ctratio=1 on=50 off=40"
    )
    assert abs(feeder.no_load_volts / feeder.base_volts).max() == approx(1)
    heavy = settle_taps(feeder, [3000.0])
    assert abs(heavy.no_load_volts / heavy.base_volts).max() > 1.005


@pytest.mark.parametrize("bases", ["", "set voltagebases=[115]"])
def test_missing_bases_are_inferred_and_stated(read, bases):
    feeder = read(DELTA + bases)
    assert feeder.buses["e"].base_volts == approx(4800 / 3**0.5)
    assert noted(feeder, "inferred", "12.47 kV, 4.8 kV")


def test_a_source_at_50_hz_is_mended_and_forgotten(read):
    feeder = read(B.replace("pu=1", "pu=1 frequency=50") + LOAD)
    assert without_pv(feeder)[0]["a.1"] == approx(0.99806, abs=1e-5)
    assert noted(feeder, "50 Hz")
    assert read(B + LOAD).script.frequency == 60


def test_the_source_can_be_overridden(read):
    feeder = read(B, source_pu=1.03, frequency=50)
    assert without_pv(feeder)[0]["a.1"] == approx(1.03)
    assert feeder.script.frequency == 50
    with pytest.raises(InputError, match=r"p\.u\."):
        read(B, source_pu=230)


@pytest.mark.parametrize(
    ("code", "line", "amps", "default"),
    [
        ("", "normamps=10 linecode=c", 400, True),
        ("", "linecode=c normamps=10", 10, False),
        ("", "linecode=c normamps=400", 400, False),
        ("norma=400", "linecode=c", 400, False),
    ],
)
def test_default_ratings_are_told_from_stated_ones(read, code, line, amps, default):
    feeder = read(SOURCE + f"new linecode.c r1=1 x1=1 {code}\nnew line.l bus1=s bus2=a {line}")
    assert {(c.rating, c.default_rating) for c in feeder.conductors} == {(amps, default)}


@pytest.mark.parametrize(
    "cut", ["open line.ab 1", "disable line.ab", "new swtcontrol.w switchedobj=line.ab state=open"]
)
def test_dead_nodes_and_their_loads_are_left_out(read, cut):
    feeder = read(B + LOAD + f"new line.ab bus1=a bus2=b\nnew load.far bus1=b kw=50\n{cut}")
    assert [load.name for load in feeder.loads] == ["house"]
    assert list(without_pv(feeder)[0]) == ["a.1", "a.2", "a.3"]
    assert noted(feeder, "no path", "b.1")
    assert noted(feeder, "no supply", "far")


def test_a_dead_phase_beside_live_ones(read):
    feeder = read(B + "open line.sa 1 2\n" + LOAD)
    assert list(without_pv(feeder)[0]) == ["a.1", "a.3"]
    assert feeder.loads[0].kw == approx(200)


def test_an_unfed_conductor_floats(read):
    feeder = read(
        SOURCE + "new line.one phases=1 bus1=s.1 bus2=m.1 length=0.001\n"
        + LINE.replace("bus1=s", "bus1=m") + "new load.l bus1=a.1 phases=1 kv=7.2 kw=100 kvar=0"
    )  # fmt: skip
    # Only the conductor's own resistance, (2 r1 + r0) / 3, carries the current.
    assert without_pv(feeder)[0] == approx({"m.1": 1, "a.1": 1 - 1e5 * 5 / 3 / 7200**2}, abs=1e-4)


def test_every_kind_of_load_is_a_valid_column(mixed):
    loads = {load.name: load for load in mixed.loads}
    assert (mixed.load_nominal > 0).all()
    assert (loads["empty"].kw, loads["empty"].fixed_kvar) == (0, 5)
    assert (loads["roof"].kind, loads["roof"].kw) == ("pv", -5)
    assert (loads["hydro"].kind, loads["hydro"].kw) == ("generator", -40)
    assert noted(mixed, "constant power", "motor")


def test_the_load_multiplier_counts(read):
    assert read(B + LOAD + "set loadmult=0.5").load_kw == approx([150])


def test_a_neutral_is_the_return_and_is_not_watched(mixed):
    network = place_units(mixed, ["g.2"])
    neutral = mixed.nodes.index("g.4")
    assert [w.port[1] for w in network.voltages if w.bus == "g"] == [neutral] * 3
    assert network.units[0].connection == "g.2.4"


def test_candidates_by_load_or_bus(mixed):
    network = place_units(mixed, ["House", "a", "b.1.2", "e.2.1", "d"])
    assert [unit.connection for unit in network.units] == ["a.1.2.3"] * 2 + [
        "b.1.2",
        "e.2.1",
        "d.2",
    ]
    assert network.unit_load.tolist() == [0, 0, -1, 2, -1]
    assert [unit.name for unit in place_units(mixed).units][-2:] == ["empty", "exporter"]


@pytest.mark.parametrize(
    ("names", "message"),
    [(["hous"], "house"), (["d.1"], "Bus d has 2"), (["a", "A"], "twice"), ([], "no candidate")],
)
def test_bad_candidates(mixed, names, message):
    with pytest.raises(InputError, match=message):
        place_units(mixed, names)


def test_a_collapsing_feeder_is_named_and_linearised_at_no_load(read):
    linear = linearise(place_units(read(B + LOAD)), [1e6])
    assert "collapses" in linear.notes[0]
    assert linear.u0 == approx(1)
