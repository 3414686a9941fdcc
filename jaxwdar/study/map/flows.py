"""The AC flow as the map reads it: without any connection, and with one site at a time."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxwdar.grid import Flow, PowerFlow, Unit
from jaxwdar.grid.flow.power_flow import CHUNK_POINTS
from jaxwdar.grid.flow.sites import RUN_POINTS, by_power
from jaxwdar.study.map.case import MapCase
from jaxwdar.study.map.criteria import Parts

# The numbers in one batch of readings.
BATCH_NUMBERS = 2**22
# A call with fewer points than this would be compiled apart.
FEWEST_POINTS = CHUNK_POINTS[0] + 1


class Before(NamedTuple):
    """Some operating points, and their flows without the connection."""

    load: Float[np.ndarray, "points loads"]
    clock: Float[np.ndarray, " points"]
    positions: Float[np.ndarray, "points devices"]
    """Where the taps and capacitors settled."""
    readings: Float[np.ndarray, "points values"]
    """NaN where the flow has no solution."""
    hunting: Bool[np.ndarray, "points devices"]
    iterate: Float[np.ndarray, "points numbers"]


class Reader:
    """Runs the flows of one map, and returns each as a vector laid out as `Parts` says."""

    def __init__(self, case: MapCase) -> None:
        self.case, self.parts = case, Parts.of(case)
        self.size = max(part.stop for part in self.parts)
        self.batch = max(BATCH_NUMBERS // self.size, FEWEST_POINTS)
        unbalance = self.parts.unbalance.stop > self.parts.unbalance.start
        self._flow = PowerFlow(case.network, None, case.controls, case.inverter, unbalance)

    def before(
        self, load: np.ndarray, clock: np.ndarray, positions: np.ndarray | None = None
    ) -> Before:
        """The flows at `load` (points × loads), at the hours of the day in `clock`.

        `positions` are where the devices settle, if that is known.
        """
        count, nothing, padded = len(load), np.zeros(0), _padded(np.arange(len(load)))
        positions = None if positions is None or not self.case.acting else positions[padded]
        flow = self._flow.with_iterate(
            nothing,
            nothing,
            load[padded],
            clock=clock[padded],
            kva=None if self.case.inverter is None else nothing,
            positions=positions,
            acting=positions is None,
        )
        readings = self._joined(*_values(flow))[:count]
        settled, hunting = np.zeros((count, 0)), np.zeros((count, 0), bool)
        if self.case.acting:
            assert flow.controls is not None and flow.controls.positions is not None
            settled, hunting = (
                flow.controls.positions[:count],
                np.array(flow.controls.hunting)[:count],
            )
        assert flow.iterate is not None
        return Before(load, clock, settled, readings, hunting, flow.iterate[:count])

    def after(
        self,
        sites: Sequence[Unit],
        site: Int[np.ndarray, " flows"],
        kw: Float[np.ndarray, " flows"],
        before: Before,
        point: Int[np.ndarray, " flows"],
        held: Bool[np.ndarray, " flows"],
        kva: np.ndarray | float = 0.0,
        only_held: np.ndarray | bool = False,
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Flows with `kw` at `sites[site]`, in batches: which they are, and their readings.

        The held voltages are read only where `held` asks for them, and where `only_held` the taps
        need not act at all. An inverter has `kva`, or `kw` if that is more.
        """
        kva, ports = np.maximum(kva, kw), np.array([len(each.ports) for each in sites])
        # Many flows are repeats, since recorded hours are, and PV behind caps that it never meets.
        key = [site, point, kw, kva * (self.case.inverter is not None)]
        twin = np.unique(np.stack(key), axis=1, return_inverse=True)[1].ravel()

        def batches(wanted: np.ndarray, acting: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
            alone = wanted[np.unique(twin[wanted], return_index=True)[1]]
            runs = [alone[run] for run in by_power(site[alone], ports, kw[alone])]
            step = self.batch // RUN_POINTS
            for some in (runs[start : start + step] for start in range(0, len(runs), step)):
                real = (np.arange(RUN_POINTS) < [[len(run)] for run in some]).ravel()
                which = np.concatenate(some)
                flows = which[real.cumsum() - 1, None]
                values = self._flow.at_sites(
                    [sites[k] for k in site[flows[:, 0]]],
                    -kw[flows] if self.case.is_load else kw[flows],
                    0.0,
                    before.load,
                    point[flows],
                    summary=_values,
                    rough=True,
                    kva=None if self.case.inverter is None else kva[flows],
                    positions=before.positions if self.case.acting else None,
                    clock=before.clock,
                    acting=acting,
                    start=before.iterate,
                )
                readings = self._joined(*(part[:, 0] for part in values))
                row = np.full(len(twin), -1)
                row[twin[which]] = np.flatnonzero(real)
                served = wanted[row[twin[wanted]] >= 0]
                yield served, readings[row[twin[served]]]

        held = held & self.case.acting
        only_held = held & only_held
        voltages: dict[int, np.ndarray] = {}
        for which, readings in batches(np.flatnonzero(held), acting=False):
            done = only_held[which]
            voltages |= dict(zip(which[~done], readings[~done, self.parts.voltage], strict=True))
            if done.any():
                yield which[done], readings[done]
        for which, readings in batches(np.flatnonzero(~only_held), acting=True):
            for k in np.flatnonzero(held[which]):
                readings[k, self.parts.held_voltage] = voltages.pop(which[k])
            yield which, readings

    def _joined(self, *values: np.ndarray) -> np.ndarray:
        *wide, export_kw = values
        parts = [*wide, export_kw[:, None], *wide[:1] * self.case.acting]
        return np.concatenate(parts, axis=1, dtype=np.float32)


def _padded(index: np.ndarray) -> np.ndarray:
    return np.pad(index, (0, max(FEWEST_POINTS - len(index), 0)), "edge")


def _values(flow: Flow, hour: Any = None, data: Any = None) -> list[Any]:
    values = (flow.voltage, flow.loading, flow.unbalance, flow.export_kw)
    return [part.astype(np.float32, copy=False) for part in values if part is not None]
