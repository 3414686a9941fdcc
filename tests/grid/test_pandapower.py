"""pandapower networks, against the equivalent OpenDSS feeder and pandapower's own flow."""

import json
import sys

import numpy as np
import pytest
from grid.circuits import LOAD, B, opendss, watched_pu, without_pv
from pytest import approx

from jaxwdar.errors import InputError
from jaxwdar.grid import PowerFlow, operating_script, place_units, read_feeder

pp = pytest.importorskip("pandapower")

ZERO_SEQUENCE = {"r0_ohm_per_km": 3, "x0_ohm_per_km": 6, "c0_nf_per_km": 0}


def circuit_b(**line):
    net = pp.create_empty_network(f_hz=60)
    s, a = (pp.create_bus(net, 12.47, name=name, geodata=(k, 2)) for k, name in enumerate("sa"))
    pp.create_ext_grid(net, s)
    pp.create_line_from_parameters(net, s, a, 1, 1, 2, 0, 0.4, name="sa", **line)
    pp.create_load(net, a, 0.3, name="House")
    return net


def test_file_and_object_equal_the_opendss_feeder(read, tmp_path):
    net = circuit_b(**ZERO_SEQUENCE)
    pp.create_asymmetric_load(net, 1, p_c_mw=0.1, q_c_mvar=0.02, name="farm")
    pp.to_json(net, str(tmp_path / "net.json"))
    expected = without_pv(read(B + LOAD + "new load.farm bus1=a.3 phases=1 kw=100 kvar=20"))
    for feeder in (read_feeder(net), read_feeder(tmp_path / "net.json")):
        assert [load.name for load in feeder.loads] == ["house", "farm"]
        assert feeder.buses["a"].xy == (1, 2)
        assert not feeder.conductors[0].default_rating
        for ours, theirs in zip(without_pv(feeder), expected, strict=True):
            assert ours == approx(theirs, rel=1e-6)


def test_a_balanced_network_matches_pandapowers_flow_and_replays():
    net = pp.create_empty_network()
    hv, mv, far, lv, tie, cut, third = (
        pp.create_bus(net, kv) for kv in (110, 20, 20, 0.4, 0.4, 20, 10)
    )
    pp.create_ext_grid(net, hv, vm_pu=1.02, s_sc_max_mva=1000, rx_max=0.1)
    pp.create_transformer3w(net, hv, mv, third, "63/25/38 MVA 110/20/10 kV")
    pp.create_line(net, mv, far, 3, "NA2XS2Y 1x95 RM/25 12/20 kV", parallel=2)
    spur = pp.create_line(net, far, cut, 1, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_switch(net, far, spur, "l", closed=False)
    pp.create_transformer(net, far, lv, "0.4 MVA 20/0.4 kV", tap_pos=-1)
    pp.create_switch(net, lv, tie, "b")
    pp.create_load(net, tie, 0.4, 0.1, scaling=0.5)
    pp.create_load(net, third, 8, 3)
    pp.create_load(net, cut, 1)
    pp.create_load(net, far, 9, in_service=False)
    pp.create_sgen(net, far, 0.5, -0.1, type="PV")
    pp.create_sgen(net, far, 0.7, 0.1)
    pp.create_shunt(net, far, -0.3)
    # pandapower puts the magnetising branch inside the transformer, and OpenDSS at one end.
    for table in (net.trafo, net.trafo3w):
        table[["i0_percent", "pfe_kw"]] = 0.0
    pp.runpp(net, numba=False)

    network = place_units(read_feeder(net))
    load, none = [load.kw for load in network.feeder.loads], np.zeros(2)
    flow = PowerFlow(network)
    expected = net.res_bus.vm_pu[[int(watched.bus) for watched in network.voltages]].to_numpy()
    assert flow(none, none, load).voltage == approx(expected, abs=1e-5)
    replayed = watched_pu(opendss(operating_script(network, none + 100, none - 20, load)), network)
    assert flow(none + 100, none - 20, load).voltage == approx(replayed, abs=1e-6)


@pytest.mark.parametrize(
    "taps",
    [
        {},
        {"tap_changer_type": "Ideal"},
        {"tap_changer_type": "Ratio"},
        {"tap_changer_type": "Symmetrical", "tap_step_degree": 60},
        {"tap2_changer_type": "Ratio", "tap2_side": "lv", "tap2_pos": 1, "tap2_neutral": 0}
        | {"tap2_step_percent": 1, "tap2_step_degree": 0, "tap_changer_type": "Ratio"},
    ],
)
def test_each_kind_of_tap_changer_gives_pandapowers_voltage(taps):
    net = pp.create_empty_network()
    hv, lv = pp.create_bus(net, 20), pp.create_bus(net, 0.4)
    pp.create_ext_grid(net, hv)
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": -2, "tap_step_percent": 2.5} | taps
    pp.create_transformer_from_parameters(net, hv, lv, 0.4, 20, 0.4, 1, 4, 0, 0, **taps)
    pp.create_load(net, lv, 0.1)
    pp.runpp(net, numba=False)
    network = place_units(read_feeder(net))
    assert PowerFlow(network)([0], [0], [100]).voltage == approx(net.res_bus.vm_pu[lv], abs=1e-5)


def test_missing_zero_sequence_data_is_assumed_and_stated():
    feeder = read_feeder(circuit_b())
    assert any("r0_ohm_per_km" in note and "line 0 (sa)" in note for note in feeder.notes)
    assert without_pv(feeder)[0]["a.1"] == approx(0.99806, abs=1e-5)


def test_a_missing_value_names_the_element_and_field():
    net = circuit_b()
    net.line.loc[0, "r_ohm_per_km"] = np.nan
    with pytest.raises(InputError, match=r"line 0 \(sa\).*r_ohm_per_km"):
        read_feeder(net)


def test_a_file_imports_nothing(tmp_path, monkeypatch):
    (tmp_path / "planted.py").write_text("class Planted: pass")
    monkeypatch.syspath_prepend(tmp_path)
    document = json.loads(pp.to_json(circuit_b()))
    document["_object"]["extra"] = {"_module": "planted", "_class": "Planted", "_object": "{}"}
    (tmp_path / "net.json").write_text(json.dumps(document))
    assert len(read_feeder(tmp_path / "net.json").loads) == 1
    assert "planted" not in sys.modules


@pytest.mark.parametrize("text", ["", "[1]", '{"bus": 3}', '{"_object": {"bus": '])
def test_other_json_is_refused(tmp_path, text):
    (tmp_path / "net.json").write_text(text)
    with pytest.raises(InputError, match=r"net\.json.*to_json"):
        read_feeder(tmp_path / "net.json")


def village(**transformer):
    """20 kV, a 400 kVA transformer, 200 m of cable and a 50 kW load."""
    net = pp.create_empty_network()
    mv, lv, end = (pp.create_bus(net, kv) for kv in (20, 0.4, 0.4))
    pp.create_ext_grid(net, mv)
    add_transformer(net, **transformer)
    pp.create_line_from_parameters(net, lv, end, 0.2, 0.2, 0.08, 0, 0.27)
    pp.create_load(net, end, 0.05, 0.01)
    return net


def add_transformer(net, **options):
    pp.create_transformer_from_parameters(net, 0, 1, 0.4, 20, 0.4, 1.2, 4, 0, 0, **options)


def like_pandapower(net):
    """The feeder and its amperes, once its voltages are found to be pandapower's."""
    feeder = read_feeder(net)
    pp.runpp(net, numba=False, enforce_q_lims=True)
    voltage, amps = without_pv(feeder)
    expected = {node: net.res_bus.vm_pu[int(node.partition(".")[0])] for node in voltage}
    assert voltage == approx(expected, abs=1e-5)
    assert not any("differs" in warning for warning in feeder.warnings)
    return feeder, amps


def test_a_tap_without_a_neutral_position_has_no_effect():
    taps = {"tap_side": "hv", "tap_pos": -2, "tap_step_percent": 2.5, "tap_changer_type": "Ratio"}
    net = village(shift_degree=150, **taps)
    feeder, _ = like_pandapower(net)
    assert net.res_bus.vm_pu.min() == approx(0.984, abs=5e-4)
    assert "tap_neutral" in feeder.warnings[0]


def test_a_zero_sequence_impedance_of_zero_is_missing():
    net = village()
    net.line[["r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"]] = 0.0
    feeder, _ = like_pandapower(net)
    assert (feeder.admittance != read_feeder(village()).admittance).nnz == 0


def test_a_switch_has_pandapowers_reactance():
    net = village()
    beyond = pp.create_bus(net, 0.4)
    pp.create_switch(net, 2, beyond, "b", z_ohm=0.05)
    pp.create_load(net, beyond, 0, 0.08)
    like_pandapower(net)
    assert net.res_bus.vm_pu.min() == approx(0.955, abs=1e-3)


@pytest.mark.parametrize(
    ("first", "second", "shift"), [("Yyn", "YNyn", 0), ("Dyn", "Yzn", 150), ("Dzn", "YNyn", 0)]
)
def test_parallel_transformers_share_the_load(first, second, shift):
    net = village(vector_group=first, shift_degree=shift)
    add_transformer(net, vector_group=second, shift_degree=shift)
    feeder, amps = like_pandapower(net)
    loading = [amps[c.element, c.phase] / c.amps for c in feeder.conductors if c.unit == "kVA"]
    assert loading == approx([0.065] * 12, abs=5e-4)


def test_a_loop_through_different_shifts_is_refused_until_it_is_opened():
    net = village(shift_degree=150)
    add_transformer(net, shift_degree=30)
    with pytest.raises(InputError, match=r"trafo \d.*phase shifts"):
        read_feeder(net)
    pp.create_switch(net, 1, 1, "t", closed=False)
    like_pandapower(net)


@pytest.mark.parametrize(("mw", "scaling"), [(0.1, 0), (0.1, 0.3), (0, 1)])
def test_pv_that_is_turned_down_gets_a_warning(mw, scaling):
    net = village()
    pp.create_sgen(net, 2, mw, sn_mva=0.1, scaling=scaling, type="PV")
    assert [("Existing PV" in w, "sgen 0" in w) for w in read_feeder(net).warnings] == [(True,) * 2]


def test_pv_gives_its_share_of_a_weak_sun():
    net = village()
    pp.create_sgen(net, 2, 0.1, -0.02, type="PV")
    feeder = read_feeder(net)
    assert feeder.warnings == ()
    assert feeder.loads[1].drawn(feeder.loads[1].power_at(0.1, 12)) == approx(-10 + 2j)


@pytest.mark.parametrize("limits", [{}, {"min_q_mvar": -0.01, "max_q_mvar": 0.01}])
def test_a_generator_holds_its_voltage(limits):
    net = village()
    pp.create_gen(net, 2, 0.02, vm_pu=1.0, **limits)
    like_pandapower(net)
