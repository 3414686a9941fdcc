"""New connections, each alone, in runs of points that share one set of impedances.

A run has room for a few sites' ports. Each of its points draws power at the ports of one site, and
leaves the others open.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int
from scipy.linalg import block_diag

from jaxwdar.grid.flow.iteration import Response
from jaxwdar.grid.flow.kernel import RunSites
from jaxwdar.grid.flow.transfer import Coupling, Dense, parts

RUN_POINTS = 32
RUN_PORTS = 12


class Connection(NamedTuple):
    """One site's impedances. Every array has its ports first."""

    at_no_load: Float[np.ndarray, "ports 2"]
    from_inputs: Float[np.ndarray, "ports 2 2*inputs"]
    own: Complex[np.ndarray, "ports ports"]
    coupling: dict[str, Float[np.ndarray, "ports 2 rows"]]
    """What its currents add to each of the model's responses."""
    per_volt: Float[np.ndarray, " ports"]


def joined(
    connections: Sequence[Connection], member: Int[np.ndarray, " points"], room: int
) -> RunSites:
    """The sites of one run, with `room` ports in all. `member` is the site of each point."""
    ports = np.array([len(each.own) for each in connections])
    spare = room - ports.sum()

    def stacked(arrays: Sequence[np.ndarray], filler: float = 0) -> np.ndarray:
        rest = np.full((spare, *arrays[0].shape[1:]), filler, arrays[0].dtype)
        return np.concatenate([*arrays, rest])

    at_no_load, from_inputs, own, coupling, per_volt = zip(*connections, strict=True)
    volts = Response._make(
        (
            # A spare port carries no power, and may have any voltage but zero.
            stacked(at_no_load, 1),
            Dense._make([stacked(from_inputs).reshape(2 * room, -1)]),
            Coupling._make([parts(block_diag(*own, np.zeros((spare, spare))).T)]),
        )
    )
    owner = stacked([np.repeat(np.arange(len(ports)), ports)], -1)
    return RunSites._make(
        (
            volts,
            {name: Coupling._make([stacked([c[name] for c in coupling])]) for name in coupling[0]},
            (owner[:, None] == member) / ports[member],
            stacked(per_volt)[:, None],
        )
    )


def in_runs(
    site: Int[np.ndarray, " points"], ports: Int[np.ndarray, " sites"]
) -> Int[np.ndarray, "runs 32"]:
    """The points in their own order. A run that is out of ports repeats its last point."""
    runs, start = [], 0
    while start < len(site):
        count = int(_fitting(site[start : start + RUN_POINTS], ports).cumprod().sum())
        runs.append(start + np.arange(RUN_POINTS).clip(max=count - 1))
        start += count
    return np.array(runs)


def by_power(
    site: Int[np.ndarray, " points"], ports: Int[np.ndarray, " sites"], kw: np.ndarray
) -> list[Int[np.ndarray, " some"]]:
    """The points in runs, the most powerful together: a run waits for its slowest flow."""
    runs, left = [], np.argsort(-kw, kind="stable")
    while len(left):
        taken = np.flatnonzero(_fitting(site[left], ports))[:RUN_POINTS]
        runs.append(left[taken])
        left = np.delete(left, taken)
    return runs


def room_for(ports: Int[np.ndarray, " sites"]) -> int:
    """The ports of a run."""
    return max(RUN_PORTS, int(ports.max()))


def _fitting(site: Int[np.ndarray, " points"], ports: Int[np.ndarray, " sites"]) -> np.ndarray:
    """Which points have a site that fits in one run, if the sites enter as they come."""
    distinct, first = np.unique(site, return_index=True)
    distinct, fits = distinct[first.argsort()], np.zeros(len(ports), bool)
    fits[distinct] = ports[distinct].cumsum() <= room_for(ports)
    return fits[site]
