"""Regulators, switched capacitors and inverter curves in the flow, judged by OpenDSS's controls."""

from dataclasses import replace

import numpy as np
import pytest
from grid.circuits import node_volts, opendss, watched_pu
from pytest import approx

from experiments import flow_controls
from experiments.flow_peer import MASTERS, monitored, opened
from jaxwdar import grid
from jaxwdar.errors import InputError
from jaxwdar.grid.flow import assembly

# The settings change from case to case, but not the arrays' shapes, so one program serves them all.
SWITCHED = """
new circuit.c bus1=s basekv=12.47 pu=1 r1=.3 x1=1 r0=.3 x0=1
new transformer.gang phases=3 buses=[s r] kvs=[12.47 12.47] kvas=[5000 5000] xhl=.01 %loadloss=.001
new line.ra bus1=r bus2=a r1=1 x1=2 r0=3 x0=6 normamps=80
new transformer.one phases=1 buses=[a.2 t.2] kvs=[7.2 7.2] kvas=[900 900] xhl=.1 %loadloss=.01
new line.tb phases=1 bus1=t.2 bus2=b.2 r1=3 x1=3 r0=3 x0=3
new capacitor.bank bus1=a kv=12.47 numsteps=3 kvar=[300 300 300]
new load.a bus1=a kv=12.47 kw=1500 pf=.85
new load.b bus1=b.2 phases=1 kv=7.2 kw=400 pf=.95
new regcontrol.gang transformer=gang winding=2 vreg=122 band=2 {gang}
new regcontrol.one transformer=one winding=2 vreg=121 band=1.5 delay=30 {one}
new capcontrol.bank capacitor=bank element=line.ra ptratio=60 ctratio=1 delay=20 delayoff=20
~ type=kvar on=250 off=-250
set voltagebases=[12.47]
calcv
edit capcontrol.bank {bank}
"""
CASES = {
    "plain": {},
    "line drop": {"gang": "r=3 x=6 ctprim=150 ptphase=2", "one": "ldc_z=4 ctprim=60"},
    "extreme phases": {
        "gang": "ptphase=min r=2 x=4 ctprim=150",
        "bank": "terminal=2 on=700 off=200",
    },
    "limits": {"gang": "r=9 x=9 ctprim=100 vlimit=126 ptphase=max", "one": "maxtapchange=1"},
    "remote": {"one": "bus=b.2 vlimit=125 inversetime=yes", "gang": "inversetime=yes"},
    "other winding": {"gang": "tapwinding=1", "one": "vreg=140"},
    "reversible": {"one": "reversible=yes revvreg=118 revr=2 revx=1 revthreshold=20 revdelay=5"},
    "to neutral": {"gang": "reversible=yes revneutral=yes"},
    "cogeneration": {"gang": "cogen=yes r=2 x=4 revr=1 revx=1 revvreg=119 ctprim=150"},
    "by voltage": {"bank": "type=voltage terminal=2 ptphase=avg on=118 off=122.5 delay=5"},
    "by current": {"bank": "type=current element=transformer.gang ctphase=max on=90 off=50"},
    "by time": {"bank": "type=time on=8 off=17"},
    "overnight": {"bank": "type=time on=18 off=6"},
    "override": {"bank": "terminal=2 on=9e3 off=-9e3 voltoverride=yes vbus=a vmin=119 vmax=123"},
}
PV = """
new circuit.c bus1=s basekv=.4 pu=1.03 r1=.01 x1=.02 r0=.01 x0=.02
new line.sa bus1=s bus2=a r1=.25 x1=.15 r0=.5 x0=.3
new load.a bus1=a kv=.4 kw=6 pf=.95
new pvsystem.big bus1=a kv=.4 kva=40 pmpp=38 %cutin=0 %cutout=0 vminpu=.5 vmaxpu=1.5 {pv}
new pvsystem.small bus1=a.1 phases=1 kv=.23 kva=5 pmpp=4 %cutin=0 %cutout=0 vminpu=.5 vmaxpu=1.5
new xycurve.vars npts=4 xarray=[.92 .98 1.02 1.08] yarray=[.5 0 0 -.5]
new xycurve.watts npts=4 xarray=[.5 1.06 1.1 1.2] yarray=[1 1 .2 .2]
new invcontrol.all vvc_curve1=vars voltwatt_curve=watts {control}
set voltagebases=[.4]
calcv
"""


@pytest.fixture
def switched(read, tmp_path):
    def build(gang="", one="", bank=""):
        feeder = read(SWITCHED.format(gang=gang, one=one, bank=bank))
        network, controls = grid.place_units(feeder), grid.read_controls(feeder)
        return network, controls, grid.PowerFlow(network, controls=controls)

    return build


def draw(network, count):
    random = np.random.default_rng(0)
    size = network.feeder.load_kw
    load, p = size * random.random((count, 2)), 1.5 * size * random.random((count, 1)) ** 2
    starts = np.column_stack([*random.integers(-6, 7, (2, count)), random.integers(0, 4, count)])
    return p, load, starts


@pytest.mark.parametrize("case", CASES)
def test_controls_end_where_opendss_ends(switched, tmp_path, case):
    network, controls, flow = switched(**CASES[case])
    (p, load, starts), clock = draw(network, 12), np.arange(1, 24, 2)
    found = flow(p, 0 * p, load, positions=starts, clock=clock)
    power = load * [own.kva_per_unit for own in network.feeder.loads] - p
    assert not controls.notes
    assert (found.controls.positions != starts).any(axis=0).all(), "every device must move"
    assert found.controls.hunting.any(axis=1).sum() <= 2
    for k in np.flatnonzero(~found.controls.hunting.any(axis=1)):
        engine = opened(tmp_path / "master.dss", network.feeder)
        ends = flow_controls.settled(engine, controls, starts[k], power[k], clock[k])
        assert found.controls.positions[k] == approx(ends)
        assert found.voltage[k] == approx(monitored(engine, network), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("master", [MASTERS["ieee123"], "ieee37/ieee37.dss"])
def test_single_phase_and_open_delta_regulators_of_real_feeders(shared, master):
    for record in flow_controls.compare_taps(shared / "data" / "feeders" / master, 10):
        assert record["hours_with_a_move"] > 5
        assert record["same_share"] == 1
        assert record["error_pu"] < 1e-5


def test_given_positions_can_be_held_and_exported(switched):
    network, controls, flow = switched()
    p, load, starts = draw(network, 3)
    found = flow(p, 0 * p, load, positions=starts, acting=False)
    assert found.controls.positions == approx(starts)
    rough = flow(p, 0 * p, load, rough=True, positions=starts, acting=False)
    assert 0 < abs(rough.voltage - found.voltage).max() < 1e-5
    for k in range(3):
        there = replace(network, feeder=grid.held_at(controls, starts[k]))
        engine = opendss(grid.operating_script(there, p[k], 0 * p[k], load[k]))
        assert found.voltage[k] == approx(watched_pu(engine, there), abs=1e-7)
        engine.Circuit.SetActiveElement("transformer.gang")
        amps = np.reshape(engine.CktElement.CurrentsMagAng()[::2], (2, 4))[:, :3].ravel()
        own = [c.element == "transformer.gang" for c in network.feeder.conductors]
        rated = engine.CktElement.NormalAmps()
        assert found.loading[k, own] == approx(amps / rated, abs=1e-5)
        volts = node_volts(engine, there.feeder)[:-1]
        assert abs(there.feeder.loading @ volts)[own] == approx(amps / rated, abs=1e-5)


def test_a_step_s_sensitivities_are_differences_of_the_flow(switched):
    network, controls, _ = switched()
    load, none = network.feeder.load_kw, np.zeros(2)
    ranges = grid.Ranges(np.full(2, 4e3), 1.0, 0 * load, load)
    limits = grid.limit_rows(grid.linearise(network, load), ranges, export_kw=0, unbalance=0.01)
    assert {"transformer.one", "line.ra", "a"} <= {row.element for row in limits.rows}
    found = grid.position_sensitivities(grid.Tangent(network, load), controls)
    steps = np.diag([0.1, 0.1, -1 if controls.positions[2] == 3 else 1])
    places = controls.positions + np.vstack([np.zeros(3), steps])
    flow = grid.PowerFlow(network, limits, controls)(
        none, none, load, positions=places, acting=False
    )
    for predicted, values in [
        (found.u, flow.voltage**2),
        (limits.change(network, found), flow.rows),
    ]:
        measured = (values[1:] - values[0]).T / np.diag(steps)
        assert (
            abs(predicted - measured).max(axis=0) < [3e-3, 3e-3, 0.03] * abs(measured).max(0)
        ).all()


def test_a_rough_flow_foresees_its_way_to_positions_where_no_control_would_move(
    switched, monkeypatch
):
    monkeypatch.setattr(assembly, "FEW_DEVICES", 0)
    network, _, flow = switched()
    p, load, starts = draw(network, 32)
    rough, exact = (flow(p, 0 * p, load, rough=r, positions=starts).controls for r in (True, False))
    again = flow(p, 0 * p, load, positions=rough.positions).controls
    calm = ~(rough.hunting | exact.hunting).any(axis=1)
    assert calm.sum() >= 24 and (again.positions == rough.positions)[calm].all()
    assert abs(rough.positions - exact.positions)[calm].max() <= 1


def test_hunting_and_the_end_of_the_range_are_told(switched):
    network, _, flow = switched(one="vreg=150", bank="on=50 off=0")
    p, load, _ = draw(network, 12)
    state = flow.extremes(p, 0 * p, load).controls
    assert state.hunting[:, 2].any() and not state.hunting[:, 1].any()
    assert (state.end_of_range == [False, True, False]).all()
    assert (state.positions[:, 1] == 16).all()


def test_a_point_that_collapses_leaves_the_others_alone(switched):
    network, _, flow = switched()
    found = flow([0, 0], [0, 0], np.outer([1, 100], network.feeder.load_kw))
    assert found.converged.tolist() == [True, False]
    assert found.voltage[0] == approx(flow([0, 0], [0, 0], network.feeder.load_kw).voltage)
    assert np.isnan(found.voltage[1]).all()


def test_controls_that_are_not_modelled_are_named_and_bad_input_is_refused(switched, read):
    _, controls, _ = switched(bank="type=pf on=.9 off=-.95")
    assert [device.kind for device in controls.devices] == ["regulator"] * 2
    assert "capcontrol.bank" in controls.notes[0]
    pv = grid.read_controls(read(PV.format(pv="", control="mode=dynamicreaccurr")))
    assert not pv.pv and "dynamicreaccurr: invcontrol.all" in pv.notes[0]

    network, controls, flow = switched(**CASES["by time"])
    point = [0, 0], [0, 0], network.feeder.load_kw
    for complaint, attempt in {
        "switched by time": lambda: flow(*point),
        "cannot be at position 17": lambda: flow(*point, positions=[17, 0, 0], clock=0),
        "cannot be at position 1.5": lambda: grid.held_at(controls, [0, 0, 1.5]),
        "another feeder": lambda: grid.PowerFlow(network, controls=pv),
        "Give kva": lambda: flow(*point, kva=5, clock=0),
        "in p.u., rising": lambda: grid.Inverter(volt_watt=[(253, 1), (260, 0.2)]),
        "shares of the kVA": lambda: grid.Inverter(volt_var=[(0.9, 44), (1.1, -44)]),
        "power factor is 0": lambda: grid.Inverter(power_factor=0),
    }.items():
        with pytest.raises(InputError, match=complaint):
            attempt()


@pytest.mark.parametrize("standard", grid.STANDARD_INVERTERS)
def test_standard_curves_agree_with_invcontrol(tmp_path, standard):
    master = tmp_path / "master.dss"
    lines = [
        line for line in PV.splitlines() if not line.startswith(("new pv", "new xy", "new inv"))
    ]
    master.write_text("\n".join(lines))
    record = flow_controls.compare_inverters(master, ["bus.a", "a.2"], standard, 20, 6)
    assert record["most_absorbed"] > 0.4 and record["most_curtailed"] > 0.1
    assert max(record["kw_error"], record["kvar_error"]) < 1e-4


@pytest.mark.parametrize(
    ("pv", "control"),
    [
        ("", "mode=voltvar"),
        ("kvarmax=15 kvarmaxabs=20", "mode=voltvar refreactivepower=varmax"),
        ("wattpriority=yes", "mode=voltvar refreactivepower=varmax"),
        ("pf=-.97", "mode=voltwatt"),
        ("", "mode=voltwatt voltwattyaxis=pavailablepu"),
        ("", "combimode=vv_vw refreactivepower=varmax voltwattyaxis=kvaratingpu"),
    ],
)
def test_existing_pv_follows_its_invcontrol(read, tmp_path, pv, control):
    feeder = read(PV.format(pv=pv, control=f"{control} {flow_controls.TIGHT}"))
    network, suns = grid.place_units(feeder), np.array([0.3, 0.7, 0.97])
    load = np.column_stack([own.power_at(suns, np.zeros(3)) for own in feeder.loads])
    found = grid.PowerFlow(network, controls=grid.read_controls(feeder))([0], [0], load)
    for k, sun in enumerate(suns):
        engine = opened(tmp_path / "master.dss", feeder)
        engine.Text.Command(f"batchedit pvsystem..* irradiance={sun}")
        theirs = flow_controls.engine_output(engine)
        ours = found.controls.kw[k] + 1j * found.controls.kvar[k]
        assert ours / [40, 5] == approx(theirs / [40, 5], abs=1e-3)
        assert found.voltage[k] == approx(monitored(engine, network), abs=1e-5)


def test_a_fixed_power_factor_keeps_within_the_kva(read):
    network = grid.place_units(read(PV.format(pv="", control="enabled=no")))
    load = network.feeder.load_kw
    flow = grid.PowerFlow(network, inverter=grid.Inverter(power_factor=-0.8))
    found = flow([[4], [10], [10]], [0], load, kva=[[10], [10], [0]])
    assert found.controls.kw[:, 0] == approx([4, 8, 0])
    assert found.controls.kvar[:, 0] == approx([-3, -6, 0])
    engine = opendss(grid.operating_script(network, [8], [-6], load))
    assert found.voltage[1] == approx(watched_pu(engine, network), abs=1e-7)


def test_a_site_with_a_curve_and_acting_taps_equals_a_unit_there(switched):
    network, controls, _ = switched()
    inverter = grid.STANDARD_INVERTERS["ieee1547"]
    flow = grid.PowerFlow(network, controls=controls, inverter=inverter)
    _, load, starts = draw(network, 16)
    kva = np.array([[5000.0], [1500.0]])
    alone = flow.at_sites(network.units, 0.9 * kva, 0, load, kva=kva, positions=starts)
    sizes = np.diag(kva[:, 0])[:, None]
    among = flow.extremes(0.9 * sizes, [0, 0], load, kva=sizes, positions=starts)
    assert alone.converged.all() and (alone.controls.kvar < -1).any(axis=(1, 2)).all()
    assert alone.controls.positions == approx(among.controls.positions)
    assert alone.controls.kvar[..., 0] == approx(among.controls.kvar.sum(axis=2), abs=0.01)
    assert np.allclose([alone.v_max, alone.loading], [among.v_max, among.loading], atol=1e-6)
