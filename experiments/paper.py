"""The paper's Fig. 3 to 7 and Tables II to VI: `python -m experiments.paper [CASE ...]`.

Every finished run is kept, so the same command carries on where it stopped. The sun and the load
are synthetic unless `--pv` and `--load` give real ones; give those a folder of their own (`--out`).
"""

import argparse
import dataclasses
import hashlib
import itertools
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from experiments import paper_report
from experiments.central import central, master_size
from experiments.measure import figures
from experiments.paper_runs import RUNS
from experiments.records import Records
from experiments.timing import timed
from jaxwdar import InputError, Options, solve
from jaxwdar.series import SampleSet
from jaxwdar.solver.devices import configure
from jaxwdar.study.case import Case
from jaxwdar.study.out_of_sample import out_of_sample
from jaxwdar.study.prepare import prepare
from jaxwdar.study.settings import Study

CENTRAL_HOURS = (2, 4, 8, 16, 32, 64, 128)
# The short form has the shape of the tests' problems, so that it shares their compiled solver.
SHORT_UNITS, SHORT_VOLTAGES, SHORT_HOURS, SHORT_YEARS = 4, 5, 7, 12


def miniature(case: Case, test: SampleSet) -> tuple[Case, SampleSet]:
    """A few units, voltages, hours and years of a case; the other loads stay at their mean."""
    problem, units = case.problem, slice(SHORT_UNITS)
    loads = problem.unit_load[units]
    rows = np.argsort(-problem.du_dp[:, units].max(1))[:SHORT_VOLTAGES]
    hours = np.argsort(-problem.eta.mean(0))[:SHORT_HOURS]
    rest = problem.load.mean(axis=(0, 1))
    rest[loads] = 0
    problem = problem.take_hours(hours).take_samples(np.arange(SHORT_YEARS))
    problem = problem.replace(
        du_dp=problem.du_dp[rows, units],
        du_dq=problem.du_dq[rows, units],
        du_dload=problem.du_dload[np.ix_(rows, loads)],
        u0=(problem.u0 + problem.du_dload @ rest)[rows],
        load=problem.load[:, :, loads],
        load_nominal=problem.load_nominal[loads],
        unit_load=np.arange(SHORT_UNITS),
        g_min=problem.g_min[units],
        g_max=problem.g_max[units],
    )
    test = dataclasses.replace(test, eta=test.eta[:, hours], load=test.load[:, hours][:, :, loads])
    return case.replace(problem=problem, site=None, hours=hours), test


def open_records(case: Case, test: SampleSet, folder: Path) -> Records:
    """The case's earlier runs, if they are of the same inputs."""
    records = Records(folder / f"{case.name}.json")
    digest = hashlib.sha256()
    for array in (*case.problem.arrays().values(), test.eta, test.load):
        # In single precision, so that the last bits of another machine's linear model do not count.
        digest.update(np.ascontiguousarray(array, np.float32).tobytes())
    inputs = {
        "fingerprint": digest.hexdigest(),
        "synthetic": case.synthetic,
        "units": case.problem.n_units,
        "hours": case.problem.n_hours,
        "training_years": case.problem.n_samples,
        "test_years": len(test.years),
        "kwh_per_kw": float(case.problem.eta.mean(0).sum()),
    }
    if records.found.get("inputs", inputs)["fingerprint"] != inputs["fingerprint"]:
        raise InputError(f"{records.path} is from other inputs. Remove it, or give another --out.")
    records.save("inputs", inputs)
    return records


def solve_runs(
    case: Case, test: SampleSet, records: Records, options: Options, models: Sequence[str]
) -> None:
    """Each model compiles once; its first run starts cold and the others from a neighbour."""
    for model, group in itertools.groupby(RUNS[case.name], lambda run: run.model):
        solved: list = []
        for run in group:
            if model not in models or run.name in records.found:
                continue
            params = run.params
            near = min(solved, key=lambda done: run.distance(done[0]), default=(None, None))[1]
            checkpoint = records.path.with_suffix(".checkpoint.npz")
            solution, times = timed(
                partial(solve, case.problem, params, options, warm=near, checkpoint=checkpoint)
            )
            found = figures(solution) | times | {"start": "cold" if near is None else "warm"}
            if solution.status == "solved":
                solved.append((run, solution))
                replay = out_of_sample(case, params, solution.policy, test, ac=False)
                found |= {
                    "capacities_kw": np.asarray(solution.capacity).tolist(),
                    "test_energy_kwh": replay.energy_kwh.tolist(),
                    "violation_share": replay.linear.violation_share,
                    "worst_violation_pu": replay.linear.breaches["voltage"].worst,
                }
            records.save(run.name, found)
            print(f"{case.name}, {run.name}: {solution.status}", file=sys.stderr, flush=True)


def central_runs(case: Case, records: Records, sizes: Sequence[int], time_limit: float) -> None:
    """The central model on ever more hours, until one does not finish."""
    for master in ("joint", "separable"):
        if f"{master} master" not in records.found:
            records.save(f"{master} master", master_size(case.problem, master == "joint"))
    for hours in sizes:
        name = f"central {hours}"
        if name not in records.found:
            records.save(name, central(case.problem, hours, time_limit))
        if records.found[name]["status"] == "out of time":
            break


def run_case(name: str, args: argparse.Namespace, options: Options) -> None:
    case = prepare(Study(name, pv=args.pv, load=args.load))
    test = case.test
    if test is None:
        raise InputError("There are no test years. Give more years of sun with --pv.")
    whole = case
    if args.short:
        case, test = miniature(case, test)
    records = open_records(case, test, args.out)
    try:
        solve_runs(case, test, records, options, args.models)
        if name == "ieee37" and "central" in args.models:
            central_runs(case, records, CENTRAL_HOURS[: 1 if args.short else None], args.time_limit)
    finally:
        print(paper_report.write(whole, records.found, args.out))


def main(argv: Sequence[str] | None = None) -> None:
    models = [*dict.fromkeys(run.model for run in RUNS["ieee37"]), "central"]
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("cases", nargs="*", metavar="CASE", help=f"{' or '.join(RUNS)} (default: both)")
    add("--pv", nargs="+", type=Path, help="solar files, or folders of them")
    add("--load", nargs="+", type=Path, help="meter files, or folders of them")
    add("--out", type=Path, help="folder for the results (default: experiments/out/paper)")
    usual = [model for model in models if model != "euclidean"]  # slow, and not in the paper
    add("--models", nargs="+", choices=models, default=usual, help="default: all but euclidean")
    add("--time-limit", type=float, default=60, help="seconds for each size of the central model")
    add("--devices", type=int, help="split the CPU into this many (default: one for each core)")
    add("--short", action="store_true", help="a miniature of each case, only to see that it runs")
    args = parser.parse_args(argv)
    args.out = args.out or Path(__file__).parent / "out" / ("paper" + "-short" * args.short)
    for name in set(args.cases) - set(RUNS):
        parser.error(f"{name} is not a case: choose {' or '.join(RUNS)}")
    try:
        options = Options() if args.short else Options(devices=configure(args.devices))
        for name in args.cases or RUNS:
            run_case(name, args, options)
    except InputError as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
