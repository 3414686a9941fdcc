"""Tune epsilon and beta on the IEEE 37 case, beside a grid search with the same target and years.

    python experiments/tuning.py [--max-violations X] [--steps N] [--only grid|tune] [--out DIR]
                                 [--start EPSILON BETA]

The grid is the paper's nine pairs, and the tuner is bounded by its corners. Each method prints a
line of JSON for every point, then its result, which is also kept in DIR.
"""

import argparse
import dataclasses
import json
import logging
from pathlib import Path

import jaxwdar
from jaxwdar.solver.devices import configure
from jaxwdar.study.out_of_sample import out_of_sample
from jaxwdar.study.prepare import prepare
from jaxwdar.study.search.goal import Goal
from jaxwdar.study.search.points import Point, Walk
from jaxwdar.study.search.surrogate import set_aside
from jaxwdar.study.search.sweep import neighbourly
from jaxwdar.study.search.tune import meets

GRID = {"epsilon": (0.001, 0.01, 0.1), "beta": (0.01, 0.05, 0.1)}


def figures(point: Point, years: str) -> dict:
    replay = point.judged
    return {
        **{name: point.value(name) for name in GRID},
        **{name: getattr(point, name) for name in ("status", "iterations")},
        **{name: getattr(point, name) for name in ("capacity_kw", "energy_kwh")},
        f"{years}_violation_share": replay and replay.violation_share,
        f"{years}_worst_pu": replay and replay.breaches["voltage"].worst,
    }


def result(goal: Goal, points: list[Point], gradients: int, tested: Point | None) -> dict:
    return {
        "format_version": 1,
        "target": goal.targets,
        "solves": len(points),
        "gradients": gradients,
        "iterations": sum(point.iterations for point in points),
        "chosen": tested and figures(tested, "test"),
        "points": [figures(point, "validation") for point in points],
    }


def grid_search(study: jaxwdar.Study, goal: Goal, devices: int) -> dict:
    """Every pair, warm-started as a sweep is, on the tuner's training and validation years."""
    case, validation, test, _ = set_aside(prepare(study), goal.validation_share)

    def replayed(found: jaxwdar.Assessment, years: object) -> Point:
        if found.status != "solved":
            return Point.of(found)
        params, policy = found.case.study.params, found.solution.policy
        replay = out_of_sample(found.case, params, policy, years, ac=found.correction is not None)
        return Point.of(dataclasses.replace(found, test=replay))

    walk, points, best = Walk(case, devices), [], None
    for pair in neighbourly(list(GRID.values())):
        found = walk.solve(**dict(zip(GRID, pair, strict=True)))
        points.append(replayed(found, validation))
        print(json.dumps(figures(points[-1], "validation")), flush=True)
        if meets(goal, points[-1]) and (best is None or found.energy_kwh > best.energy_kwh):
            best = found
    return result(goal, points, 0, best and replayed(best, test))


def tuner(study: jaxwdar.Study, goal: Goal, devices: int) -> dict:
    found = jaxwdar.tune(study, devices=devices, **dataclasses.asdict(goal))
    jaxwdar.save_results(found)
    tested = Point.of(found.chosen) if found.met else None
    return result(goal, list(found.history), found.gradients, tested)


def main(argv: list[str] | None = None) -> None:
    methods = {"tune": tuner, "grid": grid_search}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("source", nargs="?", default="ieee37")
    parser.add_argument("--hours", help="of the day, as for assess (default: the case's)")
    parser.add_argument("--max-violations", type=float, default=0.01)
    parser.add_argument("--steps", type=int, default=10)
    parser.add_argument("--start", type=float, nargs=2, default=(), metavar=("EPSILON", "BETA"))
    parser.add_argument("--only", choices=methods)
    parser.add_argument("--devices", type=int)
    parser.add_argument("--out", type=Path, default=Path("experiments/out/tuning"))
    args = parser.parse_args(argv)
    devices = configure(args.devices)
    args.out.mkdir(parents=True, exist_ok=True)
    start = dict(zip(GRID, args.start, strict=False))
    study = jaxwdar.load_study(args.source, hours=args.hours, out=args.out / "tune", **start)
    bounds = {name: (min(values), max(values)) for name, values in GRID.items()}
    goal = Goal(max_violations=args.max_violations, bounds=bounds, steps=args.steps)
    for name in [args.only] if args.only else methods:
        found = methods[name](study, goal, devices)
        (args.out / f"{name}.json").write_text(json.dumps(found, indent=1))
        print(json.dumps({"method": name} | found | {"points": None}), flush=True)


if __name__ == "__main__":
    logging.basicConfig(format="%(message)s")
    logging.getLogger("jaxwdar").setLevel(logging.INFO)
    main()
