"""The linear model, the AC flow and the exported script, judged by OpenDSS.

With `-s`, these print the errors that docs/network.md quotes.
"""

import numpy as np
import pytest
from grid.circuits import LOAD, MIXED, B, opendss, watched_pu
from pytest import approx

from jaxwdar.grid import (
    BUILTIN_CASES,
    PowerFlow,
    builtin_case,
    linearise,
    operating_script,
    place_units,
    read_feeder,
)

REAL = [
    "ieee13/IEEE13Nodeckt.dss",
    "ieee37/ieee37.dss",
    "ieee123/IEEE123Master.dss",
    "ieee8500/Master.dss",
    "european_lv/Master.dss",
    "iowa240/Master.dss",
    "enwl_rf2/Master.dss",
    *(f"csiro_lv/{letter}/Master.dss" for letter in "AGHLMNQTW"),
]
# At its own loads and constant power this feeder has no solution.
LOAD_SHARE = {"csiro_lv/Q/Master.dss": 0.5}
CONSTANT_POWER = "batchedit load..* model=1 vminpu=0 vlowpu=0 vmaxpu=9"
SOLVE = "set controlmode=off tolerance=1e-8 maxiterations=500\nsolve"


def compare(network, load, label):
    """Check a small and a large injection, at every unit, against the replayed script."""
    feeder, random = network.feeder, np.random.default_rng(0)
    size = feeder.load_nominal[network.unit_load]
    p, q = size * random.uniform(0.5, 1.5, len(size)), size * random.uniform(-0.4, 0.2, len(size))
    linear = linearise(network, load)

    def replay(share, load):
        return watched_pu(opendss(operating_script(network, share * p, share * q, load)), network)

    # Central differences, in the units and the loads at once.
    step, shift = 0.02, feeder.load_nominal * random.uniform(-0.5, 0.5, len(load))
    measured = (
        replay(step, load + step * shift) ** 2 - replay(-step, load - step * shift) ** 2
    ) / 2
    predicted = step * (linear.du_dp @ p + linear.du_dq @ q + linear.du_dload @ shift)
    slope_error = abs(predicted - measured).max() / abs(measured).max()
    assert linear.u0 + linear.du_dload @ load == approx(replay(0, load) ** 2, abs=2e-5)

    exact = replay(1, load)
    ac_error = abs(PowerFlow(network)(p, q, load, loading=False).voltage - exact).max()
    squared = linear.u0 + linear.du_dp @ p + linear.du_dq @ q + linear.du_dload @ load
    far_error = abs(np.sqrt(squared) - exact).max()
    print(f"\n| {label} | {slope_error:.0e} | {far_error:.0e} | {ac_error:.0e} |")
    assert slope_error < 1e-3
    assert ac_error < 1e-5


@pytest.mark.parametrize("name", BUILTIN_CASES)
def test_built_in_feeders(name):
    network = builtin_case(name).network
    compare(network, 0 * network.feeder.load_kw, name)


def test_every_kind_of_connection(mixed):
    compare(place_units(mixed), np.array([load.kw for load in mixed.loads]), "mixed")


@pytest.mark.parametrize("master", REAL)
def test_real_feeders(shared, master):
    path = shared / "data" / "feeders" / master
    feeder, share = read_feeder(path), LOAD_SHARE.get(master, 1)
    names = [load.name for load in feeder.loads]
    network = place_units(feeder, names[:: max(len(names) // 10, 1)][:10])
    compare(network, share * feeder.load_kw, master)

    # The original files too, so that a fault in the reader cannot cancel itself in the replay.
    start = ["clear", "set defaultbasefrequency=60", f'redirect "{path}"']
    engine = opendss(
        "\n".join([*start, *feeder.held, CONSTANT_POWER, f"set loadmult={share}", SOLVE])
    )
    linear = linearise(network, share * feeder.load_kw)
    ours = np.sqrt(linear.u0 + linear.du_dload @ (share * feeder.load_kw))
    assert ours == approx(watched_pu(engine, network), abs=1e-5)


def test_currents_and_export_match_the_original_file(mixed):
    generation = "batchedit generator..* vmaxpu=9\nbatchedit pvsystem..* vmaxpu=9"
    script = [
        "clear",
        "set defaultbasefrequency=60",
        MIXED,
        *mixed.held,
        CONSTANT_POWER,
        generation,
    ]
    engine = opendss("\n".join([*script, "set voltagebases=[12.47 .48 .4 .208]\ncalcv", SOLVE]))
    network = place_units(mixed, ["a"])
    flow = PowerFlow(network)([0.0], [0.0], [load.kw for load in mixed.loads])
    assert flow.voltage == approx(watched_pu(engine, network), abs=1e-6)
    assert flow.export_kw == approx(engine.Circuit.TotalPower()[0], abs=1e-2)
    for element in ("line.bc", "line.street"):
        engine.Circuit.SetActiveElement(element)
        ours = [
            share
            for c, share in zip(mixed.conductors, flow.loading, strict=True)
            if c.element == element
        ]
        amps = np.array(engine.CktElement.CurrentsMagAng()[::2][: len(ours)])
        assert ours == approx(amps / engine.CktElement.NormalAmps(), abs=1e-5)
    engine.Circuit.SetActiveElement("transformer.lv")
    first = [c.element for c in mixed.conductors].index("transformer.lv")
    amps = engine.CktElement.CurrentsMagAng()[0]
    assert flow.loading[first] == approx(amps / engine.CktElement.NormalAmps(), abs=1e-5)


def test_names_stay_text_in_the_script(read):
    network = place_units(read(B + LOAD.replace("load.house", '"load.x] kw 9 ! y"')))
    script = operating_script(network, [100.0], [0.0], [100.0], title="noon\nclear")
    assert script.splitlines()[0].endswith("noon clear")
    assert watched_pu(opendss(script), network) == approx(1, abs=1e-7)


@pytest.mark.parametrize(
    ("name", "file"), [("ieee37", "ieee37-48h.npz"), ("european-lv", "european-lv-8h.npz")]
)
def test_built_in_feeders_match_the_reference(shared, name, file):
    case, reference = builtin_case(name), np.load(shared / "reference" / file)
    for key in ("u0", "du_dp", "du_dq", "du_dload"):
        error = abs(getattr(case.linear, key) - reference[key]).max()
        assert error < 1e-7 * abs(reference[key]).max()
    assert np.array_equal([case.g_min, case.g_max], [reference["g_min"], reference["g_max"]])
    assert np.array_equal(case.network.unit_load, reference["unit_load"])
    assert np.array_equal(case.network.feeder.load_nominal, reference["load_nominal"])
