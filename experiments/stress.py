"""Does the solver always end, and rightly? `python -m experiments.stress [FAMILY ...]`.

Seeded problems, with parameters over their whole ranges. The problems of a family have one shape,
so that they share a compiled solver. Those on random networks are compared with the explicit
program. Those on the built-in feeders, with synthetic sun and load, are too large for that: they
are made feasible, so each must end `solved`, with a passed audit and a closed duality gap.
"""

import argparse
import functools
import sys
import time
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments.oracles.compare import misses
from experiments.oracles.terms import network_rows
from experiments.problems import (
    random_problem,
    with_awkward_parts,
    with_every_option,
    with_weak_row,
)
from experiments.records import Record, Records, machine, table
from jaxwdar import Options, Params, Problem, solve

ROOT = Path(__file__).resolve().parents[1]
ALLOWANCE = 1e-4  # squared p.u., beyond the worst that the loads alone reach


class Family(NamedTuple):
    count: int
    choices: tuple[tuple[str, str], ...] = ()  # of `Params`
    feeder: str | None = None
    ratings: bool = False
    hours: int = 0  # drawn from the feeder's year
    loads: int = 4  # of a random network
    weak_row: bool = False  # which the units hardly move, and which rests at its limit


FAMILIES = {
    "wdar": Family(60),
    "ratings": Family(30, ratings=True),
    "equal": Family(15, (("allocation", "equal"),)),
    "proportional": Family(15, (("allocation", "proportional"),)),
    **{
        approach: Family(12, (("approach", approach),))
        for approach in ("robust", "static", "passive", "deterministic")
    },
    "many-loads": Family(8, (("approach", "passive"),), loads=120),
    "weak-row": Family(12, weak_row=True),
    "l2": Family(8, (("norm", "l2"),)),
    "joint": Family(8, (("master", "joint"),)),
    "ieee37": Family(20, feeder="ieee37", hours=48),
    "ieee37-ratings": Family(8, feeder="ieee37", ratings=True, hours=24),
    "european-lv": Family(6, feeder="european-lv", hours=8),
    "european-lv-ratings": Family(4, feeder="european-lv", ratings=True, hours=8),
}


def draw_params(rng: np.random.Generator) -> Params:
    """Each parameter is at an end of its range, or anywhere in it on a log scale."""

    def one(ends: Sequence[float], low: float, high: float) -> float:
        return rng.choice(ends) if rng.random() < 0.25 else low * (high / low) ** rng.random()

    return Params(
        epsilon=one((0, 1), 1e-4, 1),
        beta=one((0.01, 1), 0.01, 1),
        gamma=one((0, 1), 2e-3, 0.6),
        v_min=1 - one((0.1,), 0.02, 0.1),
        v_max=1 + one((0.1,), 0.01, 0.1),
    )


def no_worse(problem: Problem, params: Params) -> Problem:
    """The problem with no smallest size, and each row relaxed to the worst that the loads reach."""
    constant, _, _, by_load = network_rows(problem, params)
    low, high = problem.load.min(0), problem.load.max(0)
    worst = constant[None] + high @ np.maximum(by_load, 0).T + low @ np.minimum(by_load, 0).T
    return problem.replace(g_min=0 * problem.g_min, row_offset=-np.maximum(worst + ALLOWANCE, 0))


@functools.cache
def feeder_year(name: str, ratings: bool) -> Problem:
    from jaxwdar.study.prepare import prepare
    from jaxwdar.study.settings import Study

    limits = ("voltage", "thermal") if ratings else ("voltage",)
    return prepare(Study(name, limits=limits, ac_correction=False)).problem


def draw(name: str, index: int) -> tuple[Problem, Params]:
    """One problem of a family."""
    family, rng = FAMILIES[name], np.random.default_rng([zlib.crc32(name.encode()), index])
    params = draw_params(rng).replace(**dict(family.choices))
    generous = rng.choice([1, 1, 10, 1000])
    if family.feeder is not None:
        year = feeder_year(family.feeder, family.ratings)
        problem = year.take_hours(np.sort(rng.permutation(year.n_hours)[: family.hours]))
        return no_worse(problem.replace(g_max=generous * problem.g_max), params), params

    # From a house to a plant, alike or mixed on one feeder.
    sizes = 2 * 2500 ** rng.random(rng.choice([1, 4]) if params.allocation != "equal" else 1)
    problem = random_problem(rng.integers(2**31), size_kw=sizes, loads=family.loads)
    if params.allocation != "proportional" and rng.random() < 0.25:
        problem = with_awkward_parts(problem)
    problem = problem.replace(g_max=generous * problem.g_max)
    if family.ratings:
        ceilings = problem.g_max
        problem = with_every_option(problem.replace(g_max=ceilings / generous), index)
        return problem.replace(g_max=ceilings), params
    if family.weak_row:
        return with_weak_row(problem, params.v_max, 10 * 30 ** rng.random()), params
    if rng.random() < 0.2:  # the source holds the feeder at its upper limit
        return no_worse(problem.replace(u0=problem.u0 * params.v_max**2), params), params
    forced = rng.choice([1, 1, 1, 8])  # which may well be infeasible
    offset = np.zeros((problem.n_hours, problem.n_rows))
    return problem.replace(g_min=forced * problem.g_min, row_offset=offset), params


def trial(name: str, index: int, options: Options) -> Record:
    problem, params = draw(name, index)
    started = time.process_time()
    solution = solve(problem, params, options)
    found = {"status": solution.status, "iterations": int(solution.iterations)}
    found["cpu_s"] = time.process_time() - started
    if FAMILIES[name].feeder is None:
        faults = misses(solution, problem, params)
    else:
        faults = [] if solution.status == "solved" else [f"{solution.status}, but it is feasible"]
    levels = {key: float(getattr(params, key)) for key in ("epsilon", "beta", "gamma", "v_max")}
    return {"family": name, "index": index, **levels, **found, "fault": "; ".join(faults)}


def summary(name: str, rows: Sequence[Record]) -> Record:
    iterations = [row["iterations"] for row in rows]
    right = [row["status"] for row in rows if not row["fault"]]
    return {
        "family": name,
        "problems": len(rows),
        "solved": right.count("solved"),
        "infeasible": right.count("infeasible"),
        "faults": len(rows) - len(right),
        "median_iterations": int(np.median(iterations)),
        "most_iterations": max(iterations),
    }


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("families", nargs="*", metavar="FAMILY", help=f"any of {', '.join(FAMILIES)}")
    add("--most", type=int, default=sys.maxsize, help="problems of each family (default: all)")
    add("--first", type=int, default=0, help="the index to start from; others are other problems")
    add("--max-iterations", type=int, default=Options().max_iterations)
    add("--tolerance", type=float, default=1.0)
    add("--out", type=Path, default=ROOT / "experiments/out", help="folder for the results")
    args = parser.parse_args(argv)
    for name in set(args.families) - set(FAMILIES):
        parser.error(f"{name} is not a family: choose from {', '.join(FAMILIES)}")

    options = Options(tolerance=args.tolerance, max_iterations=args.max_iterations)
    records = Records(args.out / "stress.json")
    for name in args.families or FAMILIES:
        indices = range(args.first, args.first + min(FAMILIES[name].count, args.most))
        records.save(name, [trial(name, index, options) for index in indices])
        print(summary(name, records.found[name]), file=sys.stderr, flush=True)
    faulty = [row for rows in records.found.values() for row in rows if row["fault"]]
    text = table("Stress", [summary(*item) for item in records.found.items()])
    text += f"\n{table('Faults', faulty)}" if faulty else ""
    (args.out / "stress.md").write_text(f"{text}\n{machine()}\n", encoding="utf-8")
    print(text)
    return int(bool(faulty))


if __name__ == "__main__":
    sys.exit(main())
