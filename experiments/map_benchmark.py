"""Time `jaxwdar map` as a whole process, beside bisection in OpenDSS.

    python -m experiments.map_benchmark [DATA] [--only NAME ...] [--out DIR] [--flags "..."]

Without DATA only the built-in `european-lv` is run. DATA is the folder of third-party files that
field_studies.py describes.

The map covers every bus, every daylight hour and every sample. The bisection finds one figure, the
PV size, for a few buses, on 576 hours of one sample with the taps held. Its time for the whole
feeder is extrapolated from those buses.
"""

import argparse
import json
import os
import shlex
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import opendssdirect

from experiments.records import Record, Records, table
from jaxwdar import grid, load_study
from jaxwdar.study.map.case import MapCase, prepare_map

HOURS = 576
BISECTED_BUSES = 3
ACCURACY = 0.01
FIRST_KW = 100.0


def cases(data: Path | None) -> dict[str, dict]:
    """The settings of each run, with its source among them."""
    found: dict[str, dict] = {"european-lv": {"source": "european-lv"}}
    if data is not None:
        america = {
            "pv": data / "pv/nsrdb_richland_wa_1998_2022",
            "load": data / "load/iowa240_2017",
        }
        for name in ("iowa240", "ieee8500"):
            for regulators in ("held", "acting"):
                own = {"source": data / "feeders" / name / "Master.dss", "regulators": regulators}
                found[f"{name}-{regulators}"] = own | america
    return found


def whole_process(settings: dict, out: Path, flags: list[str]) -> Record:
    """Run the command in a process of its own, with nothing compiled beforehand."""
    words = [str(settings["source"]), "--out", str(out), *flags]
    words += [f"--{key}={value}" for key, value in settings.items() if key != "source"]
    cold = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    started = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", "jaxwdar", "map", *words], env=cold, stdout=sys.stderr
    )
    _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - started
    if status:
        raise SystemExit(f"jaxwdar map {shlex.join(words)} failed.")
    size = json.loads((out / "summary.json").read_text(encoding="utf-8"))["size"]
    return {key: size[key] for key in ("buses", "hours", "samples")} | {
        "map, s": seconds,
        "map, CPU s": usage.ru_utime + usage.ru_stime,
        "map, GB": usage.ru_maxrss * 1024 / 1e9,
    }


class Bisection:
    """One connection's PV size in OpenDSS's yearly mode, as a planner's script would find it."""

    def __init__(self, case: MapCase) -> None:
        opendssdirect.Basic.AllowChangeDir(False)
        self.case, self.engine, train = case, opendssdirect.NewContext(), case.samples.train
        hours = np.linspace(0, train.eta.shape[1] - 1, HOURS).astype(int)
        self.sun, self.load = train.eta[0, hours], train.load[0, hours]

    def largest(self, site: grid.Unit) -> float:
        """The kW past which a voltage or a loading breaks its limit, and is worse than without."""
        self._open(site)
        without = np.array(list(self._extremes(0.0)))
        highest = np.maximum(without[:, 0] + 1e-4, self.case.study.v_max)
        lowest = np.minimum(without[:, 1] - 1e-4, self.case.study.v_min)
        fullest = np.maximum(without[:, 2] + 0.2, 100)
        limits = list(zip(highest, lowest, fullest, strict=True))
        low, high = 0.0, np.inf
        while high > (1 + ACCURACY) * low and high > ACCURACY:
            kw = (low + high) / 2 if np.isfinite(high) else max(2 * low, FIRST_KW)
            hours = zip(self._extremes(kw), limits, strict=True)
            holds = all(
                a <= top and b >= bottom and c <= full for (a, b, c), (top, bottom, full) in hours
            )
            low, high = (kw, high) if holds else (low, kw)
        return low

    def _open(self, site: grid.Unit) -> None:
        network, engine = replace(self.case.network, units=(site,)), self.engine
        mean = self.load.mean(axis=0)
        engine.Text.Commands(grid.operating_script(network, [0.0], [0.0], mean))
        shapes = {"generator..*": self.sun}
        for load, kw, own in zip(network.feeder.loads, mean, self.load.T, strict=True):
            if load.kind == "load" and kw:
                shapes[f"load.{load.name}"] = own / kw
        for k, (element, values) in enumerate(shapes.items()):
            engine.Text.Command(f"new loadshape.bisect{k} npts={HOURS} interval=1")
            engine.LoadShape.PMult(values)
            engine.Text.Command(f"{'edit' if k else 'batchedit'} {element} yearly=bisect{k}")
        engine.Text.Command("set mode=yearly number=1 stepsize=1h controlmode=off")
        engine.Text.Command("set miniterations=2 maxiterations=50 tolerance=1e-6")
        watched = {network.feeder.nodes[voltage.port[0]] for voltage in network.voltages}
        self.watched = np.isin(engine.Circuit.AllNodeNames(), list(watched))

    def _extremes(self, kw: float):
        """Each hour's highest and lowest voltage, and its highest loading in per cent."""
        engine = self.engine
        parts = [name for name in engine.Generators.AllNames() if name.startswith("pv1_")]
        for name in parts:
            engine.Text.Command(f"edit generator.{name} kw={kw / len(parts)} kvar=0")
        engine.Solution.DblHour(0)
        for _ in range(HOURS):
            engine.Solution.Solve()
            voltage = np.asarray(engine.Circuit.AllBusMagPu())[self.watched]
            loading = max(engine.PDElements.AllPctNorm()) if engine.Solution.Converged() else np.inf
            yield voltage.max(), voltage.min(), loading


def bisected(settings: dict, count: int) -> Record:
    case = prepare_map(load_study(**settings))
    sites = [
        case.sites[k] for k in np.linspace(0, len(case.sites) - 1, count + 2)[1:-1].astype(int)
    ]
    bisection, started = Bisection(case), time.process_time()
    sizes = {site.name: round(bisection.largest(site), 2) for site in sites}
    each = (time.process_time() - started) / count
    print(f"OpenDSS, PV in kW on one sample: {sizes}", file=sys.stderr)
    return {
        "OpenDSS, buses run": count,
        "OpenDSS, CPU s a bus": each,
        "OpenDSS, CPU s for all (extrapolated)": each * len(case.sites),
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("data", type=Path, nargs="?", metavar="DATA")
    parser.add_argument("--only", nargs="+", metavar="NAME", help=", ".join(cases(Path())))
    parser.add_argument("--out", type=Path, default=Path("map-benchmark"))
    parser.add_argument("--bisect", type=int, default=BISECTED_BUSES, help="buses; 0 for none")
    parser.add_argument("--flags", default="", help='further flags of the map, as --flags="..."')
    args = parser.parse_args()
    known = cases(args.data)
    if unknown := set(args.only or ()) - known.keys():
        parser.error(f"{', '.join(unknown)}: choose from {', '.join(known)}, or give DATA")
    records = Records(args.out / "map.json")
    for name in args.only or known:
        record = {"feeder": name} | whole_process(
            known[name], args.out / name, shlex.split(args.flags)
        )
        records.save(name, record | (bisected(known[name], args.bisect) if args.bisect else {}))
    print(table("The map, beside bisection in OpenDSS", list(records.found.values())))


if __name__ == "__main__":
    main()
