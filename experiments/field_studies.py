"""Run jaxwdar on real feeders, sun and meters as a user would, and check the answers.

    python -m experiments.field_studies DATA [--out DIR] [--only NAME ...]

DATA holds third-party files, which this project does not ship:

    feeders/   ieee13, ieee123 and others from dss-extensions/electricdss-tst; csiro_lv/*; iowa240
    pv/        ninja_cambridge_uk_2000_2023, nsrdb_richland_wa_1998_2022, formats
    load/      iowa240_2017, low_carbon_london, nem12

Each result is printed as a line of JSON, and kept in DIR/NAME.json.
"""

import argparse
import json
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import opendssdirect
import pandas as pd

from experiments.benchmark import RSS_UNIT
from experiments.measure import figures
from experiments.timing import timed
from jaxwdar import Options, Problem, solve
from jaxwdar.model.params import PARAMETERS
from jaxwdar.results.export import hour_script, stored_policy
from jaxwdar.solver.devices import configure
from jaxwdar.solver.sensitivities import gradients
from jaxwdar.study.ac.acting import through_the_days

MASTERS = ("Master*.dss", "*Master.dss", "IEEE13Nodeckt.dss", "ieee37.dss")
NO_WORSE = ("--existing-violations", "no-worse")
FULL = ("--limits", "voltage,thermal")
REPLAYED_HOURS = 20
RATING_CHANGE = 0.02
RESISTIVE_LINE = """new circuit.line bus1=s basekv=12.47 pu=1 r1=0 x1=1e-6 r0=0 x0=1e-6
new line.l bus1=s bus2=a r1=2 r0=2 x1=0 x0=0 c1=0 c0=0 length=1 {rating}
new load.a bus1=a phases=3 kv=12.47 kw=0.001 kvar=0
"""


def jaxwdar(*words: object) -> tuple[dict, str]:
    """Run one command in a process of its own; returns its record and its standard output."""
    command, started = [str(word) for word in words], time.perf_counter()
    with tempfile.TemporaryDirectory() as cache:  # so that nothing is compiled already
        child = subprocess.Popen(
            [sys.executable, "-m", "jaxwdar", *command],
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | {"XDG_CACHE_HOME": cache},
        )
        printed = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    record = {
        "command": shlex.join(["jaxwdar", *command]),
        "exit": os.waitstatus_to_exitcode(status),
        "wall_seconds": round(time.perf_counter() - started, 1),
        "processor_seconds": round(usage.ru_utime + usage.ru_stime, 1),
        "peak_gb": round(usage.ru_maxrss * RSS_UNIT / 1e9, 1),
    }
    return record, printed


def assess(out: Path, *words: object) -> dict:
    record, printed = jaxwdar("assess", *words, "--out", out)
    print(printed, file=sys.stderr)
    if record["exit"] in (0, 3, 4):
        summary = json.loads((out / "summary.json").read_text())
        kept = ("status", "message", "capacity_kw", "energy_kwh", "iterations", "size", "zones")
        record |= {key: summary[key] for key in (*kept, "ac_correction")}
        record["ac_test"] = (summary["out_of_sample"] or {}).get("ac")
    return record


def check_everything(data: Path) -> Iterator[dict]:
    feeders = sorted({path for name in MASTERS for path in (data / "feeders").rglob(name)})
    solar = [path for path in (data / "pv").iterdir() if path.name != "formats"]
    solar += (data / "pv" / "formats").iterdir()
    runs = [(feeder,) for feeder in feeders]
    runs += [("european-lv", "--pv", path) for path in sorted(solar)]
    runs += [("european-lv", "--load", path) for path in sorted((data / "load").iterdir())]
    for words in runs:
        yield jaxwdar("check", *words, "--json")[0]


def resistive_line(out: Path) -> Iterator[dict]:
    """The exact answers are 4,081.90 kW at 1.05 p.u., and 216.59 kW at 10 A."""
    stamps = pd.date_range("2023-01-01", periods=8760, freq="h", name="time")
    sun = np.clip(1.2 * np.sin(np.pi * (stamps.hour.to_numpy() - 6) / 12), 0, 1)
    pd.Series(sun, stamps, name="capacity_factor").to_csv(out / "sun.csv")
    for name, rating, exact in (("voltage", "", 4081.90), ("rated", "normamps=10", 216.59)):
        feeder = out / f"line-{name}.dss"
        feeder.write_text(RESISTIVE_LINE.format(rating=rating))
        flags = ("--pv", out / "sun.csv", "--approach", "passive", "--max-kw", 10000)
        record = assess(out / f"line-{name}", feeder, *flags)
        yield record | {"error": record["capacity_kw"] / exact - 1}


def study(out: Path, *words: object) -> Iterator[dict]:
    """Assess; take the remedy if a limit is broken before any PV; replay some hours in OpenDSS."""
    record = assess(out, *words)
    if record["exit"] == 3:
        yield record
        record = assess(out, *words, *NO_WORSE)
    tested = record.get("ac_test") is not None
    yield record | ({"against_opendss": replay(out)} if tested else {})


def replay(results: Path) -> dict:
    """The largest difference between our AC flow and OpenDSS running the exported script."""
    case, policy = stored_policy(results)
    network, test = case.site.network, case.test
    opendssdirect.Basic.AllowChangeDir(False)
    random, engine, worst = np.random.default_rng(0), opendssdirect.NewContext(), 0.0
    for _ in range(REPLAYED_HOURS):
        year, hour = (int(random.integers(size)) for size in test.eta.shape)
        engine.Commands(hour_script(case, policy, hour, test.years[year]))
        phasors = np.array(engine.Circuit.AllBusVolts()).view(complex)
        volts = dict(zip(engine.Circuit.AllNodeNames(), phasors, strict=True))
        theirs = abs(network.watched_pu @ np.array([volts[n] for n in network.feeder.nodes]))
        day = np.flatnonzero(case.hour_of_year // 24 == case.hour_of_year[hour] // 24)
        until = day[day <= hour]
        so_far = case.take_hours(until), case.study.params, policy.take_hours(until)
        *_, last = through_the_days(
            *so_far, test.eta[None, year, until], test.load[None, year, until]
        )
        ours = last.flow.voltage[0, -1]
        worst = max(worst, float(abs(ours - theirs).max()))
    return {"hours": REPLAYED_HOURS, "largest_difference_pu": worst}


def worth(out: Path) -> Iterator[dict]:
    """The stated worth of each kind of limit, against assessing again with a fresh correction."""
    example = Path(__file__).parents[1] / "data" / "example"
    study, tight = example / "study.toml", ("--tolerance", 0.1)
    base = assess(out / "worth", study, *tight)
    yield base
    again = assess(out / "worth-voltage", study, *tight, "--v-max", 1.051)
    yield compared(base, again, binding(out / "worth", "v_max"), 0.001)

    line = next(x for x in binding(out / "worth", "thermal") if x["place"].startswith("line."))
    case, _ = stored_policy(out / "worth")
    rating = next(r.rating for r in case.site.limits.rows if r.element == line["place"])
    for change in (RATING_CHANGE, -RATING_CHANGE):
        edited = shutil.copytree(example, out / "worth-inputs", dirs_exist_ok=True)
        with (edited / "Master.dss").open("a") as master:
            master.write(f"edit {line['place']} normamps={rating * (1 + change)}\n")
        again = assess(out / "worth-rating", edited / "study.toml", *tight)
        yield compared(base, again, [line], rating * change)

    base = assess(out / "worth-export", study, *tight, "--export-kw", 60)
    again = assess(out / "worth-more-export", study, *tight, "--export-kw", 62)
    yield compared(base, again, binding(out / "worth-export", "export"), 2)


def slopes(results: Path) -> Iterator[dict]:
    """All the sensitivities of a finished study's corrected model, against one cold solve of it."""
    options = Options(devices=configure())
    problem = Problem.load(results / "problem.npz")
    params = stored_policy(results)[0].study.params
    solution, solving = timed(lambda: solve(problem, params, options, zones="auto"))
    found, deriving = timed(lambda: gradients(problem, params, solution, options))
    seconds = [each["compile_s"] + each["run_s"] for each in (solving, deriving)]
    yield figures(solution) | {
        "solve_seconds": seconds[0],
        "slopes_seconds": seconds[1],
        "kw_by": {name: getattr(found["capacity_kw"].params, name) for name in PARAMETERS},
    }


def binding(results: Path, kind: str) -> list[dict]:
    limits = json.loads((results / "summary.json").read_text())["binding_limits"]
    return [limit for limit in limits if limit["kind"] == kind]


def compared(base: dict, again: dict, relieved: list[dict], change: float) -> dict:
    figures = {
        key: {
            "stated": sum(limit[key] * change / limit["step"] for limit in relieved),
            "found": again[key] - base[key],
        }
        for key in ("energy_kwh", "capacity_kw")
    }
    return again | {"relieved": [limit["place"] for limit in relieved], "gain": figures}


def experiments(data: Path, out: Path) -> dict[str, Iterator[dict]]:
    feeders, pv, load = data / "feeders", data / "pv", data / "load"
    britain = ("--pv", pv / "ninja_cambridge_uk_2000_2023", "--load", load / "low_carbon_london")
    america = ("--pv", pv / "nsrdb_richland_wa_1998_2022", "--load", load / "iowa240_2017")
    studies = {
        "ieee37-paper": ("ieee37",),
        "ieee37": ("ieee37", *FULL),
        "european-lv": ("european-lv", *FULL),
        "ieee13": (feeders / "ieee13/IEEE13Nodeckt.dss", *america),
        "csiro-l": (feeders / "csiro_lv/L/Master.dss", *britain),
    }
    for name, master, more in (
        ("ieee123", "ieee123/IEEE123Master.dss", ()),
        ("iowa240", "iowa240/Master.dss", ()),
        ("ieee8500", "ieee8500/Master.dss", ("--quick",)),
    ):
        studies[name] = (feeders / master, *america, *NO_WORSE, *more)
        studies[f"{name}-held"] = (*studies[name], "--regulators", "held")
    return {
        "check": check_everything(data),
        "line": resistive_line(out),
        "worth": worth(out),
        **{name: study(out / name, *words) for name, words in studies.items()},
        **{f"{name}-slopes": slopes(out / name) for name in ("ieee13", "ieee123-held")},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "out" / "field")
    parser.add_argument("--only", nargs="+", choices=list(experiments(Path(), Path())))
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    known = experiments(args.data, args.out)
    # The slopes come last: they read a study, and a child's peak memory is at least its parent's.
    for name in (name for name in known if name in (args.only or known)):
        records = []
        for record in known[name]:
            print(json.dumps(record), flush=True)
            records.append(record)
        document = {"format_version": 1, "records": records}
        (args.out / f"{name}.json").write_text(json.dumps(document, indent=1))


if __name__ == "__main__":
    main()
