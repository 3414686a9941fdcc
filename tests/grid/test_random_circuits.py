"""Random small circuits, against OpenDSS running the file itself at noon."""

import random

import numpy as np
import pytest
from grid.circuits import opendss, watched_pu
from pytest import approx

from jaxwdar.grid import linearise, place_units

SHAPES = """
new loadshape.day npts=4 interval=6 mult=[0.3 0.8 0.8 0.5]
new loadshape.pq npts=3 interval=8 mult=[0.2 0.6 1] qmult=[1 -0.4 0]
new loadshape.kw npts=2 interval=24 mult=[40 40] useactual=yes
new loadshape.kwq npts=1 interval=24 mult=[30] qmult=[-20] useactual=yes
new xycurve.eff npts=3 xarray=[0.1 0.5 1] yarray=[0.86 0.95 0.97]
new xycurve.heat npts=2 xarray=[25 75] yarray=[1 0.8]
"""
SHAPED = ["", "daily=day", "daily=pq", "daily=kw", "daily=kwq"]
# One of each list is drawn, in order.
DEVICES = {
    "load": [
        ["kw=90", "kva=120", "xfkva=200 allocationfactor=0.4", "kwh=20000", "kw=0 kvar=30"],
        ["", "pf=0.9", "pf=-0.95", "kvar=25"],
        SHAPED,
        ["", "", "kw=70"],
        ["", "", "status=fixed", "status=exempt"],
    ],
    "generator": [
        ["kw=150"],
        ["", "pf=1", "pf=-0.9", "kvar=40"],
        SHAPED,
        ["", "", "status=fixed"],
        ["", "", "model=4"],
    ],
    "pvsystem": [
        ["pmpp=200 kva=250", "pmpp=300 kva=200", "pmpp=200 kva=200 %pmpp=70"],
        ["", "pf=0.85", "pf=-0.9", "kvar=120", "kvar=-150"],
        ["", "wattpriority=yes", "pfpriority=yes", "kvarmax=40 kvarmaxabs=60"],
        ["", "varfollowinverter=yes", "%pminnovars=20 %pminkvarmax=60"],
        ["", "effcurve=eff", "p-tcurve=heat temperature=50", "%cutin=5 %cutout=5"],
    ],
}
CONNECTIONS = [
    "bus1={} kv=12.47",
    "bus1={} kv=12.47 conn=delta",
    "bus1={}.2 phases=1 kv=7.2",
    "bus1={}.1.3 phases=1 kv=12.47 conn=delta",
    "bus1={}.1.2 phases=2 kv=12.47",
]
SWITCHING = [
    "new fuse.f monitoredobj=line.tie state=[closed open closed]",
    "new relay.r monitoredobj=line.tie monitoredterm=2 state=open",
    "new recloser.r monitoredobj=line.tie phasetrip=1e6 groundtrip=1e6",
    "open line.tie 1",
    "open line.tie 2 3",
    "close line.tie 2",
    "disable line.tie",
]
OPTIONS = ["loadmult=0.7", "genmult=0.5", "year=4 %growth=5", "allocationfactors=0.6"]
CONSTANT_POWER = """
batchedit load..* vminpu=0 vlowpu=0 vmaxpu=9
batchedit generator..* vminpu=0 vmaxpu=9
batchedit pvsystem..* vminpu=0 vmaxpu=9 irradiance={}
set tolerance=1e-9 maxiterations=200 number=1 hour=12
solve
"""


def circuit(rng):
    # The mode comes first, since changing it would reset the switches.
    lines = ["clear", "set defaultbasefrequency=60", "new circuit.c bus1=b0 basekv=12.47"]
    lines += ["set mode=time loadshapeclass=daily controlmode=off", SHAPES]
    for k, (near, far) in enumerate([*((rng.randrange(k), k) for k in range(1, 5)), (0, 4)]):
        name = "tie" if k == 4 else k
        lines.append(f"new line.{name} bus1=b{near} bus2=b{far} r1=1 x1=2 r0=3 x0=6 length=2")
    for k, kind in enumerate(["load", *rng.choices(list(DEVICES), k=5)]):
        connection = rng.choice(CONNECTIONS).format(f"b{rng.randrange(1, 5)}")
        properties = " ".join(rng.choice(choices) for choices in DEVICES[kind])
        lines.append(f"new {kind}.d{k} {connection} {properties}")
        lines += [f"disable {kind}.d{k}"] * (k > 0 and rng.random() < 0.1)
    lines += rng.sample(SWITCHING, 2) + [f"set {option}" for option in rng.sample(OPTIONS, 2)]
    return "\n".join([*lines, "set voltagebases=[12.47]", "calcv"])


@pytest.mark.parametrize("seed", range(60))
def test_a_random_circuit_at_noon(read, seed):
    rng = random.Random(seed)
    text, sun = circuit(rng), rng.uniform(0, 1.1)
    feeder = read(text)
    assert [warning for warning in feeder.warnings if "closed again" not in warning] == []
    columns = np.array([load.power_at([sun], np.array([11]))[0] for load in feeder.loads])
    judge = opendss(text + CONSTANT_POWER.format(sun))
    for element in {load.element for load in feeder.loads}:
        pairs = zip(feeder.loads, columns, strict=True)
        ours = sum(load.drawn(value) for load, value in pairs if load.element == element)
        judge.Circuit.SetActiveElement(element)
        assert ours == approx(complex(*judge.CktElement.TotalPowers()), abs=0.1), element
    network = place_units(feeder, ["b1"])
    linear = linearise(network, columns)
    ours = np.sqrt(linear.u0 + linear.du_dload @ columns)
    assert ours == approx(watched_pu(judge, network), abs=1e-5)
