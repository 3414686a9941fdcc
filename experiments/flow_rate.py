"""Flows for each processor second, beside OpenDSS's yearly mode on the same synthetic loads.

    python -m experiments.flow_rate FEEDERS [--only NAME ...]

FEEDERS is a folder of third-party feeders, which this project does not ship (see `MASTERS`). Every
load is constant power and changes at every step, taps are held, and both solve to 1e-8 p.u.
OpenDSS records nothing. Ours finds every voltage and current, and returns either their extremes or
all of them; `rough` returns the voltages, in 32 bits. Building and compiling are timed apart.
"""

import argparse
import json
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from experiments.flow_peer import MASTERS, monitored, opened, synthetic_loads
from jaxwdar import grid

# Nodes × steps, so that each feeder takes a second or two. Ours repeats the steps.
PEER_WORK = 1_500_000
REPEATS = 8


def seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def compare(master: Path) -> dict[str, float]:
    feeder = grid.read_feeder(master)
    network = replace(grid.place_units(feeder), units=())
    steps = PEER_WORK // len(feeder.nodes)
    load = synthetic_loads(feeder, steps, np.random.default_rng(0))

    engine = opened(master, feeder)
    for own, kw in zip(feeder.loads, load.T, strict=True):
        shape = " ".join(map(repr, (kw / (own.kw or 1)).tolist()))
        engine.Text.Command(f"new loadshape.of_{own.name} npts={steps} interval=1 mult=[{shape}]")
        engine.Text.Command(f"edit load.{own.name} yearly=of_{own.name} status=variable")
    engine.Text.Commands(["batchedit monitor..* enabled=no", "batchedit energymeter..* enabled=no"])
    engine.Text.Commands(["solve", f"set mode=yearly stepsize=1h number={steps} controlmode=off"])
    peer = steps / seconds(engine.Solution.Solve)
    assert engine.Solution.Converged()

    flow, none = grid.PowerFlow(network), np.zeros(0)
    many = np.broadcast_to(load, (REPEATS, *load.shape))
    record = {"nodes": len(feeder.nodes), "opendss": round(peer)}
    record["setup_seconds"] = round(seconds(lambda: flow.extremes(none, none, load)), 1)
    calls = {
        "extremes": flow.extremes,
        "all": flow,
        "rough": partial(flow, loading=False, rough=True),
    }
    for name, call in calls.items():
        assert call(none, none, load).converged.all()
        rate = REPEATS * steps / seconds(partial(call, none, none, many))
        record |= {name: round(rate), f"{name}_ratio": round(rate / peer, 1)}
    last = flow(none, none, load).voltage[-1]
    return record | {"error_pu": float(f"{abs(last - monitored(engine, network)).max():.1g}")}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("feeders", type=Path)
    parser.add_argument("--only", nargs="+", choices=MASTERS, default=list(MASTERS))
    arguments = parser.parse_args()
    for name in arguments.only:
        print(json.dumps({"feeder": name} | compare(arguments.feeders / MASTERS[name])), flush=True)


if __name__ == "__main__":
    main()
