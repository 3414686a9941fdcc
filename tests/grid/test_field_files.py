"""Files that were once misread, and others of their kinds, judged by OpenDSS at noon."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from grid.circuits import BASES, LINE, LOAD, REGULATED, SOURCE, B, opendss, without_pv
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from jaxwdar.errors import InputError
from jaxwdar.grid import PowerFlow, operating_script, place_units, read_feeder, settle_taps
from jaxwdar.grid.crosscheck import crosscheck
from jaxwdar.grid.feeder import Command
from jaxwdar.grid.opendss.syntax import number

FIELD = Path(__file__).parent / "field"
TIE = B + LOAD + LINE.replace("line.sa", "line.tie")
NOON = np.array([12])


def columns_at_noon(feeder, sun=0.6):
    return [load.power_at([sun], NOON)[0] for load in feeder.loads]


def at_noon(feeder):
    """The flow at noon, at a sun of 0.6, without new PV."""
    return PowerFlow(place_units(feeder, [next(reversed(feeder.buses))]))(
        [0.0], [0.0], columns_at_noon(feeder)
    )


def warned(feeder, *words):
    return any(all(word in warning for word in words) for warning in feeder.warnings)


@pytest.mark.parametrize(
    ("name", "lowest_pu"),
    [
        ("opened-tie", 0.98109),
        ("fuse-action", 0.99851),
        ("timed-capacitor", 1.01479),
        ("genmult", 0.99708),
        ("generator-shape", 0.99806),
        ("load-qmult", 1.00621),
        ("load-status", 0.97953),
        ("nul-byte", 0.99806),
        ("shape-before-circuit", 0.99806),
        ("pv-oversized", 1.00937),
        ("pv-kvar", 1.0183),
    ],
)
def test_the_lowest_voltage_at_noon(name, lowest_pu):
    feeder = read_feeder(FIELD / f"{name}.dss")
    assert at_noon(feeder).voltage.min() == approx(lowest_pu, abs=1e-5)
    assert [warning for warning in feeder.warnings if "inferred" not in warning] == []


def test_a_load_whose_kv_does_not_fit_its_bus():
    feeder = read_feeder(FIELD / "load-kv.dss")
    assert len(feeder.warnings) == 1 and warned(feeder, "load.x", "12.47 kV across 7.2 kV")
    assert feeder.routine_notes == ()


def test_wire_data_without_a_rating():
    assert warned(read_feeder(FIELD / "unrated-geometry.dss"), "not limited: line.m.")


def test_a_transformers_normamps_lowers_its_rating():
    feeder = read_feeder(FIELD / "transformer-normamps.dss")
    assert [c.rating for c in feeder.conductors] == approx([50] * 6, abs=0.01)
    assert warned(feeder, "transformer.t", "normhkva")


@pytest.mark.parametrize(
    ("rating", "kva", "default"),
    [
        ("kvas=[100 100] normhkva=50", 50, False),
        ("kvas=[100 100] normhkva=110", 110, False),
        ("normhkva=50 kvas=[100 100]", 110, True),
        ("kvas=[100 100] normamps=400", 110, True),
        ("wdg=1 kva=100 normhkva=50 wdg=2 kva=100", 50, False),
    ],
)
def test_a_transformers_rating_is_a_default_unless_it_took_effect(read, rating, kva, default):
    feeder = read(SOURCE + f"new transformer.t buses=[s t] kvs=[12.47 0.4] {rating}")
    assert (feeder.conductors[0].rating, feeder.conductors[0].default_rating) == (
        approx(kva),
        default,
    )


def test_a_series_reactor_is_limited_by_a_stated_rating(read):
    feeder = read(B + "new reactor.r bus1=a bus2=b x=1 normamps=50")
    assert [c.amps for c in feeder.conductors if c.element == "reactor.r"] == [50] * 3


def test_a_doubtful_base_changes_only_by_the_setting():
    path = FIELD / "lv-base.dss"
    guessed, told = read_feeder(path), read_feeder(path, voltage_bases=[11, 0.4])
    assert without_pv(guessed)[0]["t.2"] == approx(1, abs=1e-3)
    assert warned(guessed, "0.433 kV is doubtful", "1.083", "--voltage-bases 0.4.")
    assert without_pv(told)[0]["t.2"] == approx(1.0825, abs=1e-3)
    assert told.warnings == ()
    with pytest.raises(InputError, match=r"400 kV is near none.*0\.433 kV"):
        read_feeder(path, voltage_bases=[400])


@pytest.mark.parametrize(
    "more", ["", "new line.earth phases=1 bus1=b.4 bus2=rod.1\nnew reactor.e phases=1 bus1=rod r=5"]
)
def test_a_bond_between_neutrals_joins_no_levels(read, more):
    feeder = read((FIELD / "neutral-bond.dss").read_text() + more)
    assert feeder.load_kw.sum() == 400
    assert feeder.buses["b"].base_volts == approx(480 / 3**0.5)
    assert feeder.warnings == ()


def test_a_regulated_autotransformer():
    path = FIELD / "autotransformer.dss"
    feeder, judge = read_feeder(path), opendss(path.read_text() + "set tolerance=1e-8\nsolve")
    voltage, amps = without_pv(feeder)
    judge.Circuit.SetActiveBus("c")
    assert voltage["c.1"] == approx(judge.Bus.VMagAngle()[0] * 3**0.5 / 7200, abs=1e-6)
    judge.Circuit.SetActiveElement("load.a")
    assert amps["autotrans.r", "1 of winding 2"] == approx(judge.CktElement.CurrentsMagAng()[0])
    assert feeder.taps["r"] > 1


@pytest.mark.parametrize(
    ("ending", "closed"),
    [
        ("new fuse.f line.tie 1 action=open", False),
        ("new fuse.f monitoredobj=line.tie state=[open open open]", False),
        ("new relay.f monitoredobj=line.sa switchedobj=line.tie action=trip", False),
        ("new relay.f monitoredobj=line.tie phcurve=a\nopen line.tie 2", False),
        ("new recloser.f monitoredobj=line.tie state=open\nrecloser.f.action=close", True),
        ("new fuse.f monitoredobj=line.tie\nopen line.tie\nsolve\ndisable fuse.f", False),
        ("new recloser.f monitoredobj=line.tie phasetrip=1\nedit tcc_curve.a npts=2", True),
    ],
)
def test_protection_only_sets_its_switch(read, ending, closed):
    feeder = read(TIE + ending)
    assert ("line.tie" in {branch.element for branch in feeder.branches}) == closed
    assert feeder.warnings == ()


@pytest.mark.parametrize(
    "ending",
    ["open line.tie\nnew fuse.f monitoredobj=line.tie", "new relay.f line.tie normal=open"],
)
def test_a_tie_that_is_closed_against_the_files_intent_gets_a_warning(read, ending):
    feeder = read(TIE + ending)
    assert len(feeder.branches) == 2 and warned(feeder, "closed")


@pytest.mark.parametrize(
    "freeze", ["batchedit regcontrol..* enabled=no", "regcontrol.reg.maxtapchange=0"]
)
def test_a_control_stopped_after_a_solve_keeps_its_settled_tap(read, freeze):
    text = REGULATED.format(control="")
    assert without_pv(read(f"{text}solve\n{freeze}"))[0]["r.1"] == approx(1.0375, abs=1e-4)
    assert without_pv(read(f"{text}{freeze}\nsolve"))[0]["r.1"] == approx(1, abs=1e-4)


@pytest.mark.parametrize(
    ("state", "control"),
    [
        (0, "time onsetting=7 offsetting=21"),
        (1, "follow controlsignal=day"),
        (0, "time onsetting=7 offsetting=21 voltoverride=yes vbus=a"),
    ],
)
def test_a_bank_that_is_off_at_night_is_on_at_noon(read, state, control):
    feeder = read(
        B + "new loadshape.day npts=4 interval=6 mult=[0 1 1 0]\n"
        f"new capacitor.c bus1=a kv=12.47 kvar=600 states=[{state}]\n"
        f"new capcontrol.c element=line.sa capacitor=c type={control}"
    )
    assert without_pv(feeder)[0]["a.1"] == approx(1.0078, abs=1e-4)


def test_a_generator_that_controls_its_voltage(read):
    text = B + LOAD + "new generator.g bus1=a kv=12.47 kw=1000 model=3"
    feeder = read(text)
    assert without_pv(feeder)[0]["a.1"] == approx(1, abs=1e-5)
    assert read(text + " minkvar=-100").loads[1].kvar == approx(100)
    assert len(feeder.warnings) == 1 and warned(feeder, "control their voltage", "g at -")
    assert settle_taps(feeder, [1000, -1000]).loads[1].kvar == approx(0, abs=0.1)


@pytest.mark.parametrize(
    ("opening", "kw"),
    [("open load.x", 0), ("open load.x 1 2", 200), ("open load.x\nclose load.x", 300)],
)
@pytest.mark.parametrize("kind", ["load", "generator", "pvsystem"])
def test_open_counts_for_every_device(read, kind, opening, kw):
    size = "pmpp=300" if kind == "pvsystem" else "kw=300"
    feeder = read(B + f"new {kind}.x bus1=a kv=12.47 {size} pf=1\n{opening.replace('load', kind)}")
    assert sum(abs(load.kw) for load in feeder.loads) == approx(kw)
    assert len(feeder.warnings) == (kw < 300)


def test_kvar_columns_reach_the_exported_script_and_yield_to_meters():
    feeder = read_feeder(FIELD / "load-qmult.dss")
    script = operating_script(place_units(feeder), [0.0], [0.0], columns_at_noon(feeder))
    assert opendss(script).Circuit.TotalPower()[1] == approx(1000, rel=0.03)
    sun = np.zeros((2, 1))
    assert feeder.plant_columns(sun, NOON).tolist() == [[[-2000]]] * 2
    assert not feeder.plant_columns(sun, NOON, metered=True).any()


@pytest.mark.parametrize(
    "text",
    [
        "set voltagebases=[(7.2 3 sqrt *), .48]\nnew load.x bus1=a kw=300",
        "new load.x bus1=a phases=(1 2 +) kw=300\nopen line.sa (2 1 -)\nclose line.sa",
        "var @each=100\nnew load.x bus1=a kw=(@each 3 *)",
        "new loadshape.s interval=(1 2 /) mult=[(1 1 /) 1]\nnew load.x bus1=a kw=300 daily=s",
        "new load.x\x00 bus1=a kw=300\x00\n" + "\x00" * 999,
    ],
)
def test_arithmetic_and_stray_bytes(read, text):
    feeder = read(B + text)
    assert columns_at_noon(feeder) == approx([300])
    assert feeder.warnings == ()


@given(st.lists(st.sampled_from(["2 +", "3 -", "7 *", "4 /", "sqr", "atan", "cos", "5 swap -"])))
def test_arithmetic_is_the_engines(steps):
    text = " ".join(["1.5", *steps[:5]])
    judge = opendss(f"clear\n{B}new load.x bus1=a kw=1 cvrwatts=({text})\nsolve")
    judge.Loads.First()
    assert number(text, "here") == approx(judge.Loads.CVRwatts())


@pytest.mark.parametrize(
    "line",
    [
        "new fuse.f line.sa action=maybe",
        "new load.x bus1=a kw=(1 0 /)",
        "open line.none",
        "new generator.g bus1=a pf=4",
    ],
)
def test_a_bad_line_is_named_and_the_next_file_is_read(read, line):
    with pytest.raises(InputError, match=r"master\.dss"):
        read(B + line)
    assert read(B + LOAD).load_kw == approx([300])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("new xycurve.c npts=2\n~ points=[1]", "OpenDSS"),
        (
            "new wiredata.w rac=1 gmrac=0.01 diam=0.1\nnew linespacing.s nconds=3 x=[0 1 2] h=[9]\n"
            "new line.m bus1=a bus2=b spacing=s wires=[w w w]",
            "height",
        ),
        (
            "new wiredata.w rac=1 gmrac=0.01 diam=0.1\n"
            "new linegeometry.g nconds=1 nphases=1 cond=1 wire=w h=9\n"
            "new line.m bus1=a bus2=b geometry=g\nedit linegeometry.g h=-1",
            "height",
        ),
    ],
)
def test_a_crash_of_the_engine_is_an_error_and_not_the_end(read, text, message):
    with pytest.raises(InputError, match=rf"master\.dss.*{message}"):
        read(B + text)
    assert read(B + LOAD).load_kw == approx([300])


@pytest.mark.parametrize("load", ["bus1=c conn=delta", "bus1=c.1 phases=1", "bus1=b conn=delta"])
def test_an_island_is_left_out_without_a_false_alarm(read, load):
    feeder = read(
        B + LOAD + "new line.ab bus1=a bus2=b c1=0 c0=0\nopen line.ab\n"
        f"new transformer.t buses=[b c] conns=[delta delta]\nnew load.far {load}\n"
        "new pvsystem.p bus1=b\nnew generator.g bus1=c"
    )
    assert feeder.warnings == ("Left out, having no supply across their terminals: far, p, g.",)


@pytest.mark.parametrize(
    "element", ["storage.b bus1=a state=discharging", "isource.i bus1=a amps=10"]
)
def test_what_is_left_out_gets_a_warning_unless_it_is_disabled(read, element):
    assert warned(read(B + f"new {element}"), "Left out")
    assert read(B + f"new {element}\ndisable {element.split()[0]}").warnings == ()


def test_a_shape_without_times_is_taken_as_hourly(read):
    feeder = read(B + "new loadshape.s interval=0 mult=[1 2]\n" + LOAD + "~ yearly=s")
    assert feeder.loads[0].shape.step_hours == 1
    assert len(feeder.warnings) == 1 and warned(feeder, "hourly", "loadshape.s")


def test_the_crosscheck_names_what_was_misread(read):
    spur = "new line.ab bus1=a bus2=b\nnew load.far bus1=b kw=50\n"
    feeder = read(TIE + spur + BASES)
    assert crosscheck(feeder).warnings == ()

    def misread(*commands):
        added = (*feeder.script.commands, *(Command(text, "") for text in commands))
        return " ".join(
            crosscheck(replace(feeder, script=replace(feeder.script, commands=added))).warnings
        )

    assert "load.house (300 kW and 0 kvar, against 310 kW" in misread("edit load.house kw=310 pf=1")
    assert "load.far" in misread("new loadshape.s npts=1 mult=[2]", "edit load.far yearly=s")
    assert "load.unseen" in misread("new load.unseen bus1=a")
    assert "across line.sa" in misread("open line.tie 1")
    assert "left out here: c" in misread("new line.bc bus1=b bus2=c")


def test_real_feeders_raise_no_false_alarm(shared):
    for master in (
        "ieee13/IEEE13Nodeckt.dss",
        "ieee37/ieee37.dss",
        "ieee123/IEEE123Master.dss",
        "iowa240/Master.dss",
        *(f"csiro_lv/{letter}/Master.dss" for letter in "AGLMNQ"),
    ):
        assert read_feeder(shared / "data" / "feeders" / master).warnings == (), master
