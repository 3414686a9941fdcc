"""Time and memory of jaxwdar, beside its peers: `python -m experiments.benchmark [PART ...]`.

Every measurement is a fresh process, on whatever device JAX finds, so `process_s` and `peak_gb`
(the host's memory) are those of the whole process. A part that is run again replaces its earlier
results and keeps the other parts'. Run it on a quiet machine.
"""

import argparse
import functools
import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from experiments.records import Record, Records, machine, percent_above, table
from jaxwdar.model.params import PARAMETERS

ROOT = Path(__file__).resolve().parents[1]
RSS_UNIT = 1 if sys.platform == "darwin" else 1024  # of `ru_maxrss`, in bytes


class Sizes(NamedTuple):
    highs_hours: Sequence[int] = (48, 100, 200)
    hours: Sequence[int] = (365, 3285, 32850)
    samples: Sequence[int] = (25, 80, 250)
    units: Sequence[int] = (6, 20, 55)
    voltages: Sequence[int] = (30, 114, 456)
    qps: int = 256
    study: Sequence[str] = ()
    fixed_hours: int = 365  # while something else grows
    corners: Sequence[Record] = (
        {"epsilon": 0.1, "beta": 0.01},
        {"epsilon": 0},
        {"beta": 1},
        {"v_max": 1.02},
        *({"gamma": gamma} for gamma in (0, 1e-6, 1e-4, 0.5)),
    )


SHORT = Sizes((24,), (48,), (30,), (6,), (150,), 4, ("--hours", "12-12"), 24, [{"gamma": 0}])
SHORT_PROBLEM = {"hours": 24, "units": 6}


class Benchmark:
    """Each public method is a part, and yields the rows of its table."""

    def __init__(self, args: argparse.Namespace, scratch: Path) -> None:
        self.args, self.scratch = args, scratch
        self.sizes = SHORT if args.short else Sizes()
        self._file = functools.cache(self._find_file)
        self._cold = functools.cache(self._run_cold)

    def _find_file(self, case: str, span: str = "year") -> str:
        """A problem file from the folder, or else one made from the built-in case."""
        folder, name = self.args.problems, f"{case}-{span}.npz"
        source = case if folder is None else str((folder / name).resolve())
        if folder is not None and not self.args.short:
            return source
        sizes = SHORT_PROBLEM if self.args.short else {"hours": 8} if span == "8h" else {}
        self._run("write", source=source, path=str(self.scratch / name), **sizes)
        return str(self.scratch / name)

    def _run(self, kind: str, cache: str | None = None, root: Path = ROOT, **job: Any) -> Record:
        """One measurement. Its compilation cache is empty, unless a named one is used again."""
        folder = Path(tempfile.mkdtemp(dir=self.scratch))
        home = folder if cache is None else self.scratch / cache
        environment = os.environ | {"XDG_CACHE_HOME": str(home)}
        if not self.args.short:
            environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        job_text, result = json.dumps({"kind": kind, **job}), folder / "result.json"
        command = [sys.executable, "-m", "experiments.measure", job_text, str(result)]
        started = time.perf_counter()
        with open(folder / "log", "w") as log:
            child = subprocess.Popen(command, cwd=root, env=environment, stdout=log, stderr=log)
        alarm = threading.Timer(self.args.patience, child.kill)
        alarm.start()
        try:
            _, _, usage = os.wait4(child.pid, 0)
        finally:
            alarm.cancel()
            child.kill()
        seconds = time.perf_counter() - started
        whole = {"process_s": seconds, "peak_gb": usage.ru_maxrss * RSS_UNIT / 1e9}
        if result.exists():
            return json.loads(result.read_text(encoding="utf-8")) | whole
        print((folder / "log").read_text(errors="replace"), file=sys.stderr)
        return {"status": "failed" if seconds < self.args.patience else "out of time"} | whole

    def _run_cold(self, kind: str, source: str) -> Record:
        """A measurement that several parts compare with."""
        if kind == "command":
            return self._run(kind, f"cache-{Path(source).name}", arguments=[source])
        return self._run(kind, source=source)

    def years(self) -> Iterator[Record]:
        """`jaxwdar assess` on a year: with nothing compiled, and a second time"""
        for case in self.args.cases:
            path = self._file(case)
            cold = self._cold("command", path)
            yield {"problem": case, "cache": "empty"} | cold
            if self.args.beside is not None:
                other = self._run("command", root=self.args.beside.resolve(), arguments=[path])
                share = {"ours_over_this": cold["process_s"] / other["process_s"]}
                yield {"problem": f"{case}, other checkout", "cache": "empty"} | other | share
            if case == "ieee37":  # the other spends too little of its time compiling to tell
                again = self._run("command", f"cache-{Path(path).name}", arguments=[path])
                yield {"problem": case, "cache": "warm"} | again

    def quick(self) -> Iterator[Record]:
        """The quick mode, and its error against the solved year"""
        for case in self.args.cases:
            full = self._cold("command", self._file(case))
            found = self._run("command", arguments=[self._file(case), "--quick"])
            yield {"problem": case} | found | _errors(found, full)

    def corners(self) -> Iterator[Record]:
        """The IEEE 37 year with extreme parameters, against the defaults"""
        usual = self._cold("plain", self._file("ieee37"))
        yield {"parameters": "defaults"} | usual
        for params in self.sizes.corners:
            found = self._run("plain", source=self._file("ieee37"), params=params)
            named = ", ".join(f"{name}={value}" for name, value in params.items())
            yield {"parameters": named} | found | _ratios(found, usual, ("process_s",))

    def gradient(self) -> Iterator[Record]:
        """The value and all its gradients, against a plain solve"""
        for case, span in (("ieee37", "year"), ("european-lv", "8h")):
            plain, both = (self._cold(k, self._file(case, span)) for k in ("plain", "gradient"))
            yield {"problem": f"{case}-{span}", "work": "solve"} | plain
            found = {key: value for key, value in both.items() if key != "slopes"}
            yield {"problem": f"{case}-{span}", "work": "gradients"} | found | _ratios(both, plain)

    def differences(self) -> Iterator[Record]:
        """The IEEE 37 year's gradients, against central differences of tight solves"""
        path = self._file("ieee37")
        implicit = self._cold("gradient", path)
        central = self._run(
            "differences", source=path, tolerance=self.args.tight, names=self.args.parameters
        )
        if "slopes" not in implicit or "slopes" not in central:
            yield central if "slopes" in implicit else implicit
            return
        for output, row in central["slopes"].items():
            for name, expected in row.items():
                slope = implicit["slopes"][output][name]
                yield {
                    "output": output,
                    "parameter": name,
                    "implicit": slope,
                    "differences": expected,
                    "error_%": percent_above(slope, expected),
                    "from_below": central["sides"][output][name][0],
                    "from_above": central["sides"][output][name][1],
                    "tolerance": self.args.tight,
                    "status": central["status"],
                }

    def highs(self) -> Iterator[Record]:
        """HiGHS with constraint generation, on some hours of the IEEE 37 year"""
        for hours in self.sizes.highs_hours:
            job = {"source": self._file("ieee37"), "hours": hours}
            ours = self._run("plain", **job)
            theirs = self._run("highs", time_limit=self.args.time_limit, **job)
            yield {"hours": hours, "solver": "jaxwdar"} | ours | _errors(ours, theirs)
            yield {"hours": hours, "solver": "HiGHS"} | theirs | _ratios(theirs, ours)

    def inner(self) -> Iterator[Record]:
        """The inner QP solver beside vmapped BoxOSQP, on random QPs of an hour's size"""
        ours = None
        for solver in ("jaxwdar", "BoxOSQP cg", "BoxOSQP lu"):
            found = self._run("inner", solver=solver, count=self.sizes.qps)
            ours = ours or found
            ratio = _ratios(found, ours, ("run_s",))
            yield {"solver": solver, "qps": self.sizes.qps} | found | ratio

    def _growth(self, case: str, name: str, **fixed: int) -> Iterator[Record]:
        for size in getattr(self.sizes, name):
            sizes = fixed | {name: size}
            yield sizes | self._run("plain", source=self._file(case), **sizes)

    def hours(self) -> Iterator[Record]:
        """Growth in hours, IEEE 37"""
        return self._growth("ieee37", "hours")

    def samples(self) -> Iterator[Record]:
        """Growth in samples, IEEE 37"""
        return self._growth("ieee37", "samples", hours=self.sizes.fixed_hours)

    def voltages(self) -> Iterator[Record]:
        """Growth in monitored voltages, IEEE 37"""
        return self._growth("ieee37", "voltages", hours=self.sizes.fixed_hours)

    def units(self) -> Iterator[Record]:
        """Growth in units, European LV"""
        return self._growth("european-lv", "units", hours=self.sizes.fixed_hours)

    def study(self) -> Iterator[Record]:
        """The built-in `ieee37` (synthetic): the paper's setting, and with ratings and AC rounds"""
        arguments = ["ieee37", *self.sizes.study]
        paper = self._run("command", arguments=arguments)
        yield {"setting": "paper"} | paper
        full = self._run("command", arguments=[*arguments, "--limits", "voltage,thermal"])
        yield {"setting": "full"} | full | _ratios(full, paper)


PARTS = [name for name in vars(Benchmark) if not name.startswith("_")]


def _errors(found: Record, exact: Record) -> Record:
    return {
        f"{key.split('_')[0]}_error_%": percent_above(found.get(key), exact.get(key))
        for key in ("capacity_kw", "energy_kwh")
    }


def _ratios(found: Record, base: Record, keys: Sequence[str] = ("run_s", "process_s")) -> Record:
    shared = [key for key in keys if key in found and key in base]
    return {key.replace("_s", "_ratio"): found[key] / base[key] for key in shared}


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)} (default: all)")
    add(
        "--problems",
        type=Path,
        help="a folder with ieee37-year.npz, european-lv-year.npz and european-lv-8h.npz "
        "(default: make them from the built-in cases, whose sun and load are synthetic)",
    )
    cases = ["ieee37", "european-lv"]
    add("--cases", nargs="+", choices=cases, default=cases, help="for years and quick")
    add("--beside", type=Path, help="for years: another checkout of jaxwdar to time as well")
    add("--out", type=Path, default=ROOT / "experiments/out", help="folder for the results")
    add("--time-limit", type=float, default=300, help="seconds for each solve by HiGHS")
    add("--patience", type=float, default=3600, help="seconds for any one measurement")
    add("--tight", type=float, default=0.1, help="tolerance of the differenced solves")
    add("--parameters", nargs="+", choices=PARAMETERS, default=PARAMETERS, help="to difference")
    add("--short", action="store_true", help="tiny sizes, only to see that every part runs")
    args = parser.parse_args(argv)
    for part in set(args.parts) - set(PARTS):
        parser.error(f"{part} is not a part: choose from {', '.join(PARTS)}")

    stem = "benchmark-short" if args.short else "benchmark"
    records = Records(args.out / f"{stem}.json")
    origin = "the built-in cases (synthetic)" if args.problems is None else "the given files"
    failed = False
    with tempfile.TemporaryDirectory() as scratch:
        benchmark = Benchmark(args, Path(scratch))
        for part in args.parts or PARTS:
            measure, rows = getattr(benchmark, part), []
            for row in measure():
                rows.append(row)
                records.save(part, {"title": measure.__doc__, "problems": origin, "rows": rows})
                failed |= row.get("status") == "failed"
            print(table(measure.__doc__, rows), flush=True)
            tables = [
                f"{table(found['title'], found['rows'])}\nProblems: {found['problems']}.\n"
                for found in records.found.values()
            ]
            text = "\n".join([f"# Benchmark\n\n{machine()}\n", *tables])
            (args.out / f"{stem}.md").write_text(text, encoding="utf-8")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
