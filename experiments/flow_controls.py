"""The flow's regulators, capacitors and inverter curves, against OpenDSS's own controls.

    python -m experiments.flow_controls FEEDERS [--hours 200] [--only NAME ...]

FEEDERS is a folder of third-party feeders, which this project does not ship (see `MASTERS`). The
hours are synthetic. Both programs start each from where OpenDSS ended the last, with every tap
moved by up to two steps at random.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np

from experiments.flow_peer import MASTERS, monitored, opened, synthetic_loads
from jaxwdar import grid

REGULATED = ("ieee13", "ieee123", "iowa240", "ieee8500")
INVERTER_HOURS = 12
# OpenDSS's defaults leave errors of 1 % of the rating.
TIGHT = (
    "varchangetolerance=1e-6 voltagechangetolerance=1e-7 activepchangetolerance=1e-6 "
    "deltaq_factor=0.2 deltap_factor=0.2"
)


def engine_positions(engine: Any, controls: grid.Controls) -> list[float]:
    found = []
    for device in controls.devices:
        name = device.element.partition(".")[2]
        if device.kind == "regulator":
            engine.Transformers.Name(name)
            engine.Transformers.Wdg(device.winding)
            found.append((engine.Transformers.Tap() - 1) / device.step)
        else:
            engine.Capacitors.Name(name)
            found.append(sum(engine.Capacitors.States()))
    return np.round(found, 6).tolist()


def settled(
    engine: Any, controls: grid.Controls, start: np.ndarray, power: np.ndarray, hour: int
) -> list[float]:
    """Where OpenDSS's static control ends, with each load drawing its complex `power`."""
    for load, kva in zip(controls.feeder.loads, power.tolist(), strict=True):
        engine.Loads.Name(load.name)
        engine.Loads.kW(kva.real)
        engine.Loads.kvar(kva.imag)
    for device, position in zip(controls.devices, start, strict=True):
        engine.Text.Commands(device.commands(position))
    engine.Text.Commands([f"set controlmode=static hour={hour} tolerance=1e-7", "solve"])
    assert engine.Solution.Converged()
    return engine_positions(engine, controls)


def compare_taps(master: Path, hours: int) -> list[dict[str, Any]]:
    """Without PV, and with up to each load's own size of it."""
    feeder = grid.read_feeder(master)
    network, controls = grid.place_units(feeder), grid.read_controls(feeder)
    flow, engine = grid.PowerFlow(network, controls=controls), opened(master, feeder)
    random, records = np.random.default_rng(0), []
    is_regulator, lowest, highest = np.array(
        [(d.kind == "regulator", d.lowest, d.highest) for d in controls.devices]
    ).T
    for with_pv in (False, True):
        load = synthetic_loads(feeder, hours, random)
        p = with_pv * feeder.load_kw * random.random((hours, 1))
        power = load * np.array([own.kva_per_unit for own in feeder.loads]) - p
        starts, ends, voltage = [], [controls.positions], []
        for hour in range(hours):
            shift = is_regulator * random.integers(-2, 3, len(is_regulator))
            starts.append(np.clip(ends[-1] + shift, lowest, highest))
            # A day later each time, so that no capacitor is still discharging.
            clock = 24 * (hour + with_pv * hours)
            ends.append(settled(engine, controls, starts[-1], power[hour], clock))
            voltage.append(monitored(engine, network))
        found = flow(p, 0 * p, load, loading=False, positions=starts)
        apart = abs(found.controls.positions - ends[1:]).max(axis=1)
        same = apart < 1e-6
        records.append(
            {
                "pv": with_pv,
                "devices": len(controls.devices),
                "hours_with_a_move": int(np.not_equal(starts, ends[1:]).any(axis=1).sum()),
                "same_share": float(same.mean()),
                "most_steps_apart": round(apart.max()),
                "error_pu": float(abs(found.voltage - voltage)[same].max()),
            }
        )
    return records


def inverter_commands(network: grid.Network, inverter: grid.Inverter, kva: float) -> list[str]:
    """A PVSystem for each of the network's units, all to ground, and their InvControl."""
    least, most = inverter.var_range
    base = network.feeder.buses[network.units[0].bus].base_volts
    commands = [
        f"new pvsystem.u{k} bus1={unit.connection} phases={len(unit.ports)} kva={kva} pmpp={kva} "
        f"kv={base / inverter.per_unit(base) * len(unit.ports) ** 0.5 / 1000!r} %cutin=0 %cutout=0 "
        f"vminpu=0.5 vmaxpu=1.5 kvarmax={most * kva} kvarmaxabs={-least * kva} "
        f"%pminnovars={100 * inverter.vars_from} %pminkvarmax={100 * inverter.full_vars_from}"
        for k, unit in enumerate(network.units)
    ]
    volt_var = [(v, q / (most if q > 0 else -least)) for v, q in inverter.volt_var]
    for name, points in (("vars", volt_var), ("watts", inverter.volt_watt)):
        x, y = zip((0.5, points[0][1]), *points, (1.5, points[-1][1]), strict=True)
        commands.append(f"new xycurve.{name} npts={len(x)} xarray={list(x)} yarray={list(y)}")
    curves = "combimode=vv_vw refreactivepower=varmax vvc_curve1=vars voltwatt_curve=watts"
    return [*commands, f"new invcontrol.all {curves} {TIGHT}"]


def engine_output(engine: Any) -> np.ndarray:
    """The kW + j kvar at the terminals of each PVSystem, once its control has settled."""
    engine.Text.Commands(["set controlmode=static maxcontroliter=5000", "solve"])
    return np.array([-complex(*engine.CktElement.TotalPowers()) for _ in engine.PVsystems])


def compare_inverters(
    master: Path, candidates: list[str] | None, standard: str, kva: float, hours: int
) -> dict[str, Any]:
    """From a dull sky to full sun, at the file's own loads."""
    feeder, inverter = grid.read_feeder(master), grid.STANDARD_INVERTERS[standard]
    network, sun = grid.place_units(feeder, candidates), np.linspace(0.1, 1, hours)
    p = kva * np.outer(sun, np.ones(len(network.units)))
    found = grid.PowerFlow(network, inverter=inverter)(p, 0 * p, feeder.load_kw, kva=kva)
    engine, theirs = opened(master, feeder), []
    engine.Text.Commands(inverter_commands(network, inverter, kva))
    for level in sun:
        engine.Text.Command(f"batchedit pvsystem..* irradiance={level}")
        theirs.append(engine_output(engine))
    ours = found.controls.kw + 1j * found.controls.kvar
    return {
        "inverters": len(network.units),
        "curve": standard,
        "highest_pu": float(found.voltage.max()),
        "most_absorbed": float(-ours.imag.min() / kva),
        "most_curtailed": float((p - ours.real).max() / kva),
        "kw_error": float(abs((ours - theirs).real).max() / kva),
        "kvar_error": float(abs((ours - theirs).imag).max() / kva),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("feeders", type=Path)
    parser.add_argument("--hours", type=int, default=200)
    parser.add_argument("--only", nargs="+", choices=MASTERS, default=list(MASTERS))
    arguments = parser.parse_args()
    for name in arguments.only:
        master = arguments.feeders / MASTERS[name]
        if name in REGULATED:
            records = compare_taps(master, arguments.hours)
        else:
            records = [
                compare_inverters(master, candidates, standard, kva, INVERTER_HOURS)
                for standard in grid.STANDARD_INVERTERS
                for candidates, kva in ((["load53"], 30), (None, 10))
            ]
        for record in records:
            print(json.dumps({"feeder": name} | record), flush=True)


if __name__ == "__main__":
    main()
