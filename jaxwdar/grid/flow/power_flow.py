"""The batched three-phase AC power flow."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jaxwdar.errors import InputError
from jaxwdar.grid.controls.equipment import BY_TIME, CapacitorRule, Controls
from jaxwdar.grid.controls.inverter import Inverter
from jaxwdar.grid.flow import kernel
from jaxwdar.grid.flow.assembly import Assembly
from jaxwdar.grid.flow.kernel import Chunk, Summary
from jaxwdar.grid.flow.results import Extremes, Flow
from jaxwdar.grid.flow.sites import RUN_POINTS, in_runs, joined, room_for
from jaxwdar.grid.limits import LimitRows
from jaxwdar.grid.network import Network, Unit
from jaxwdar.model.arrays import on_accelerator, per_block
from jaxwdar.model.threads import in_threads

# The fewest points in a chunk, and the most on a CPU. Each size of chunk is compiled.
CHUNK_POINTS = (32, 1024)


class PowerFlow:
    """Solves any number of operating points of one network, with constant-power loads.

    Args:
        network: The feeder, its units and its monitored voltages.
        limits: Limit rows, whose AC values are then returned.
        controls: The feeder's controls, from `read_controls`. Without them, taps and capacitors
            are held, and existing PV keeps its power factor.
        inverter: The curves that the new units follow. Without them, `p` and `q` are injected as
            they are given.
        unbalance: Whether to return V2/V1. It is also returned if `limits` has rows for it.

    Raises:
        InputError: The controls were read from another feeder.
    """

    def __init__(
        self,
        network: Network,
        limits: LimitRows | None = None,
        controls: Controls | None = None,
        inverter: Inverter | None = None,
        unbalance: bool = False,
    ) -> None:
        self._controls = (
            Controls(network.feeder) if controls is None else controls.of(network.feeder)
        )
        self._network, self._inverter = network, inverter
        self._arguments = (network, limits, self._controls, inverter, unbalance)
        self._assembly = cache(partial(Assembly, *self._arguments))

    def __reduce__(self) -> tuple[type, tuple]:
        return PowerFlow, self._arguments

    def __call__(
        self,
        p: ArrayLike,
        q: ArrayLike,
        load: ArrayLike,
        loading: bool = True,
        rough: bool = False,
        **controls: Any,
    ) -> Flow:
        """Every output. The leading axes of all the arguments broadcast.

        Args:
            p: (..., units) in kW. With an `inverter`, it is the power that the sun makes available.
            q: (..., units) in kvar. With an `inverter`, it must be zero.
            load: (..., loads) in kW.
            loading: Whether to return the loading, which is the widest output.
            rough: Solve only to about 1e-5 p.u., in 32 bits where that is safe, which is quicker.
            **controls: `kva` (..., units) is the size of each inverter, and is needed with an
                `inverter`. `positions` (..., devices) is where the devices start, by default where
                the feeder holds them. `acting=False` keeps them there. `clock` (...) is the hour of
                the day, and is needed if a capacitor is switched by time.

        Returns:
            The flow, with the leading axes of the arguments.

        Raises:
            ValueError: A last axis has the wrong length.
            InputError: One of `controls` is missing, out of range, or has nothing to act on.
        """
        summary = kernel.everything if loading else kernel.without_loading
        return self._at_units(summary, rough, p, q, load, **controls)

    def with_iterate(self, p: ArrayLike, q: ArrayLike, load: ArrayLike, **controls: Any) -> Flow:
        """A rough call that also returns `Flow.iterate`, which `at_sites` can start from."""
        return self._at_units(kernel.with_iterate, True, p, q, load, **controls)

    def extremes(self, p: ArrayLike, q: ArrayLike, load: ArrayLike, **controls: Any) -> Extremes:
        """Only the worst values of each point, so that whole years take little memory.

        The arguments are those of a call.
        """
        return self._at_units(kernel.extremes, False, p, q, load, **controls)

    def at_sites(
        self,
        sites: Sequence[Unit],
        p: ArrayLike,
        q: ArrayLike,
        load: ArrayLike,
        hour: ArrayLike | None = None,
        *,
        summary: Summary = kernel.extremes,
        data: PyTree = None,
        rough: bool = False,
        kva: ArrayLike | None = None,
        positions: ArrayLike | None = None,
        clock: ArrayLike | None = None,
        acting: bool = True,
        start: np.ndarray | None = None,
    ) -> Any:
        """Flows in which each site in turn is the only new connection. The network's units are off.

        Args:
            sites: Any places on the feeder, such as `place_units(feeder, buses).units`. One may
                be listed several times.
            p: kW at the site, broadcast to (sites, points). New load is negative.
            q: kvar, likewise.
            load: (hours, loads) in kW.
            hour: Each point's row of `load`, broadcast to (sites, points). By default, every row.
            summary: A JAX function `(flow, hour, data)` that says what to keep. It gets a `Flow`
                with a chunk's points on the last axis, and must return arrays with the points last.
                It is compiled once, so pass the same function each time.
            data: Arrays for `summary`, such as each hour's voltages without the connection.
            rough: As in a call.
            kva: The inverter's size, broadcast to (sites, points).
            positions: (hours, devices), as in a call.
            clock: (hours), as in a call.
            acting: As in a call.
            start: The `iterate` of each hour's flow without a site, which saves iterations.

        Returns:
            What `summary` returns, by default `Extremes`, with (sites, points) as leading axes.
        """
        load = np.asarray(load, float)
        if load.ndim != 2 or load.shape[1] != len(self._network.feeder.loads):
            raise ValueError(f"load must be hours × {len(self._network.feeder.loads)} loads.")
        hour = np.arange(len(load)) if hour is None else np.asarray(hour)
        given = self._checked(p, q, load, kva, positions, clock, acting)
        own = Chunk._make((given.p, given.q, None, given.kva, None, None, hour, None))
        shape = np.broadcast_shapes((len(sites), 1), *(a.shape for a in jax.tree.leaves(own)))
        if len(shape) != 2 or not math.prod(shape):
            raise ValueError("p, q, kva and hour must broadcast to sites × points, not empty.")
        own = jax.tree.map(lambda a: np.broadcast_to(a, shape), own)
        assembly, data = self._assembly(for_sites=True), jax.device_put(data)
        model = assembly.rough if rough else assembly.model
        if start is not None and start.shape[-1:] != (model.iterate_size,):
            raise ValueError("start must be the `iterate` of `with_iterate`, on this network.")
        hourly = (given.load, given.positions, given.clock, start)
        hourly = jax.tree.map(lambda a: np.broadcast_to(a, (len(load), a.shape[-1])), hourly)
        places = {site.ports: site for site in sites}
        number, distinct = {ports: k for k, ports in enumerate(places)}, list(places.values())
        place, ports = np.array([number[s.ports] for s in sites]), np.array([*map(len, places)])

        def in_run(site: np.ndarray) -> kernel.RunSites:
            own, member = np.unique(place[site], return_inverse=True)
            each = [assembly.site(distinct[k].bus, distinct[k].ports, rough) for k in own]
            return joined(each, member, room_for(ports))

        def solve(index: np.ndarray) -> PyTree:
            site, point = np.unravel_index(index, shape)
            chunk = jax.tree.map(lambda a: a[site, point, None], own)
            load, positions, clock, start = jax.tree.map(lambda a: a[chunk.hour[:, 0]], hourly)
            chunk = chunk._replace(load=load, positions=positions, clock=clock, start=start)
            runs = map(in_run, site.reshape(-1, RUN_POINTS))
            stacked = jax.tree.map(lambda *a: np.stack(a) if a[1:] else a[0][None], *runs)
            arguments = (model, chunk, stacked, acting, data, assembly.layout, summary)
            return kernel.compiled(kernel.run_sites)(*arguments)

        order = in_runs(place.repeat(shape[1]), ports).ravel()
        # Calls of every length share one program, but on an accelerator.
        size = _chunk_points(max(len(order), CHUNK_POINTS[0] + 1), assembly.numbers_per_point)
        return _in_chunks(solve, order, shape, size)

    def _at_units(
        self,
        summary: Summary,
        rough: bool,
        p: ArrayLike,
        q: ArrayLike,
        load: ArrayLike,
        kva: ArrayLike | None = None,
        positions: ArrayLike | None = None,
        clock: ArrayLike | None = None,
        acting: bool = True,
    ) -> Any:
        given, units = self._checked(p, q, load, kva, positions, clock, acting), self._network.units
        widths = [len(units), len(units), len(self._network.feeder.loads)]
        if [part.shape[-1:] for part in (given.p, given.q, given.load)] != [(w,) for w in widths]:
            raise ValueError(f"The last axes of p, q and load must have lengths {widths}.")
        if given.kva is not None:
            given = given._replace(kva=given.kva + np.zeros(len(units)))
        shape = np.broadcast_shapes(*(part.shape[:-1] for part in jax.tree.leaves(given)))
        # One point at least is solved, to learn the shapes of the results.
        solved = shape if shape and math.prod(shape) else (1,)
        given = jax.tree.map(
            lambda a: np.broadcast_to(a if math.prod(shape) else 0.0, (*solved, a.shape[-1])), given
        )
        assembly = self._assembly(for_sites=False)
        model = assembly.rough if rough else assembly.model

        def solve(index: np.ndarray) -> PyTree:
            points = np.unravel_index(index, solved)
            chunk = jax.tree.map(lambda a: a[points], given)
            arguments = (model, chunk, None, acting, None, assembly.layout, summary)
            return kernel.compiled(kernel.run)(*arguments)

        order = np.arange(math.prod(solved))
        found = _in_chunks(
            solve, order, solved, _chunk_points(len(order), assembly.numbers_per_point)
        )
        if solved == shape:
            return found
        return jax.tree.map(lambda a: a[: math.prod(shape)].reshape(shape + a.shape[1:]), found)

    def _checked(
        self,
        p: ArrayLike,
        q: ArrayLike,
        load: ArrayLike,
        kva: ArrayLike | None,
        positions: ArrayLike | None,
        clock: ArrayLike | None,
        acting: bool,
    ) -> Any:
        """The arguments as a `Chunk` of arrays that are not yet broadcast."""
        controls, chunk = self._controls, Chunk._make((p, q, load, kva, *[None] * 4))
        chunk = Chunk._make(None if part is None else np.asarray(part, float) for part in chunk)
        if (self._inverter is None) != (kva is None):
            raise InputError("Give kva, the inverters' sizes, exactly if the flow has an inverter.")
        if chunk.kva is not None and (
            np.any(chunk.q) or (chunk.kva < 0).any() or (chunk.p < 0).any()
        ):
            raise InputError("An inverter sets its own kvar: give q = 0, and no negative p or kva.")
        positions = controls.checked(controls.positions if positions is None else positions)
        if not controls.devices:
            return chunk
        rules = [(device.element, device.rule) for device in controls.devices]
        timed = [name for name, r in rules if isinstance(r, CapacitorRule) and r.kind == BY_TIME]
        if timed and acting and clock is None:
            raise InputError(f"{timed[0]} is switched by time. Give clock, the hour of the day.")
        hours = np.asarray(0.0 if clock is None else clock, float)[..., None] % 24
        return Chunk._make((*chunk[:4], positions, hours, None, None))


def _chunk_points(count: int, numbers: int) -> int:
    """The size of a chunk, for `count` points of `numbers` each."""
    (fewest, most), room = CHUNK_POINTS, per_block(numbers)
    if on_accelerator():
        # Powers of two bound the number of sizes that are compiled.
        return max(min(2 ** (count - 1).bit_length(), 2 ** (room.bit_length() - 1)), fewest)
    return fewest if count <= fewest else min(max(room // fewest, 1) * fewest, most)


def _in_chunks(
    solve: Callable[[np.ndarray], PyTree], order: np.ndarray, shape: tuple[int, ...], size: int
) -> PyTree:
    """Solve the flat indices in `order` chunk by chunk, and gather the results in `shape`."""
    results, count = None, math.prod(shape)
    chunks = np.pad(order, (0, -len(order) % size), "edge").reshape(-1, size)

    def points_first(index: np.ndarray) -> PyTree:
        # Left to XLA, this turn would be fused into the summary, which it can slow threefold.
        return jax.tree.map(lambda a: np.moveaxis(np.asarray(a), -1, 0), solve(index))

    # The first chunk goes alone, since it may have to be compiled.
    each = itertools.chain([points_first(chunks[0])], in_threads(points_first, chunks[1:]))
    for index, solved in zip(chunks, each, strict=True):
        if results is None:
            results = jax.tree.map(lambda a: np.empty((count, *a.shape[1:]), a.dtype), solved)
        for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(solved), strict=True):
            whole[index] = part
    return jax.tree.map(lambda a: a.reshape(shape + a.shape[1:]), results)
