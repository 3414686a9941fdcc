"""Small circuits, and OpenDSS itself as the judge of them."""

from functools import cache

import numpy as np
import opendssdirect

from jaxwdar.grid import PowerFlow, place_units

SOURCE = "new circuit.b bus1=s basekv=12.47 pu=1 r1=0 x1=1e-6 r0=0 x0=1e-6\n"
LINE = "new line.sa bus1=s bus2=a r1=1 x1=2 r0=3 x0=6 c1=0 c0=0 length=1\n"
BASES = "set voltagebases=[12.47]\ncalcv\n"
B = SOURCE + LINE + BASES
LOAD = "new load.house bus1=a kv=12.47 kw=300 kvar=0\n"
RESISTIVE = (
    SOURCE
    + "new line.sa bus1=s bus2=a r1=2 x1=0 r0=2 x0=0 c1=0 c0=0 length=1 {rating}\n"
    + "new load.house bus1=a kv=12.47 kw=0.001 kvar=0\n"
)
REGULATED = (
    SOURCE
    + "new transformer.reg phases=3 buses=[s r] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.01\n"
    + "~ %loadloss=0.001\n"
    + "new regcontrol.reg transformer=reg winding=2 vreg=125 band=2 ptratio=60 {control}\n"
    + LINE.replace("bus1=s", "bus1=r")
    + LOAD
)
# One of nearly everything: a regulator, a capacitor, a delta secondary, a split-phase service, a
# four-wire line, existing generation, and loads of every connection and sign.
MIXED = (
    REGULATED.format(control="")
    + """
new line.ab bus1=a bus2=b r1=0.5 x1=0.4 r0=1 x0=1.2 length=1 normamps=60
new line.bc bus1=b bus2=c r1=0.5 x1=0.4 r0=1 x0=1.2 length=1 normamps=60
new line.lateral phases=1 bus1=c.2 bus2=d.2 r1=1 x1=0.5 r0=1 x0=0.5 length=1 normamps=30
new capacitor.bank bus1=a kv=12.47 kvar=150
new transformer.delta buses=[c e] conns=[delta delta] kvs=[12.47 0.48] kvas=[300 300] xhl=3
new transformer.tap phases=1 windings=3 buses=[d.2 x.1.0 x.0.2] kvs=[7.2 .12 .12] kvas=[25 25 25]
~ %rs=[.6 1.2 1.2] xhl=2.04 xht=2.04 xlt=1.36
new transformer.lv buses=[a f.1.2.3.4] conns=[delta wye] kvs=[12.47 0.4] kvas=[200 200] xhl=4
new reactor.earth phases=1 bus1=f.4 r=0.5 x=0
new line.street phases=4 bus1=f.1.2.3.4 bus2=g.1.2.3.4 length=1 normamps=150
~ rmatrix=[.05|.01 .05|.01 .01 .05|.01 .01 .01 .05]
~ xmatrix=[.03|.01 .03|.01 .01 .03|.01 .01 .01 .03]
new load.motor bus1=e conn=delta kv=0.48 kw=90 pf=0.9 model=2
new load.welder bus1=e.1.2 phases=1 conn=delta kv=0.48 kw=20 pf=0.8
new load.cottage bus1=x.1.2 phases=2 kv=0.208 kw=6 pf=0.95
new load.shop bus1=g.1.4 phases=1 kv=0.23 kw=12 pf=0.95
new load.empty bus1=c.3 phases=1 kv=7.2 kw=0 kvar=5
new load.exporter bus1=c.1 phases=1 kv=7.2 kw=-15 kvar=0
new pvsystem.roof bus1=g.2.4 phases=1 kv=0.23 pmpp=5 kva=5
new generator.hydro bus1=c kv=12.47 kw=40
"""
)


@cache
def _engine():
    opendssdirect.Basic.AllowChangeDir(False)
    return opendssdirect.NewContext()


def opendss(script):
    """A separate engine, after it has run and solved `script`."""
    engine = _engine()
    engine.Text.Commands(script)
    assert engine.Solution.Converged()
    return engine


def node_volts(engine, feeder):
    """The engine's voltages in the order of the feeder's nodes, with ground last."""
    names = [name.lower() for name in engine.Circuit.YNodeOrder()]
    volts = dict(zip(names, np.array(engine.Circuit.YNodeVArray()).view(complex), strict=True))
    return np.array([volts[node] for node in feeder.nodes] + [0])


def watched_pu(engine, network):
    volts = node_volts(engine, network.feeder)
    return np.array(
        [abs(volts[w.port[0]] - volts[w.port[1]]) / w.base_volts for w in network.voltages]
    )


def without_pv(feeder):
    """Voltages by name, and amperes by element and phase, at the file's own loads."""
    network = place_units(feeder, [next(reversed(feeder.buses))])
    flow = PowerFlow(network)([0.0], [0.0], feeder.load_kw)
    voltage = {w.name: v for w, v in zip(network.voltages, flow.voltage, strict=True)}
    pairs = zip(feeder.conductors, flow.loading, strict=True)
    return voltage, {(c.element, c.phase): c.amps * share for c, share in pairs}


def town(seed, buses=110, loops=6):
    """A synthetic meshed feeder with a load on every phase, large enough to be cut into blocks."""
    random = np.random.default_rng(seed)
    ends = [(max(k - random.integers(1, 4), 0), k) for k in range(1, buses)]
    ends += [random.choice(buses, 2, replace=False) for _ in range(loops)]
    lines = [
        f"new line.l{k} bus1=b{a} bus2=b{b} r1=.05 x1=.08 r0=.15 x0=.25 length={km}"
        for k, ((a, b), km) in enumerate(zip(ends, 0.1 + random.random(len(ends)), strict=True))
    ]
    loads = [
        f"new load.h{k}_{phase} bus1=b{k}.{phase} phases=1 kv=7.2 kw={random.uniform(2, 20)} pf=.95"
        for k in range(1, buses)
        for phase in "123"
    ]
    return "\n".join([SOURCE.replace("bus1=s", "bus1=b0"), *lines, *loads, BASES])
