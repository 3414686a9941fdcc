"""The compiled flow of one chunk: from kW at the inputs to a summary of the outputs."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int, PyTree

from jaxwdar.grid.flow.curves import Inverters, Law
from jaxwdar.grid.flow.iteration import (
    Equations,
    Response,
    iterate,
    settle,
)
from jaxwdar.grid.flow.results import ControlState, Extremes, Flow
from jaxwdar.grid.flow.switching import Switching
from jaxwdar.grid.flow.transfer import Coupling, Phasors, SegmentSum, as_complex, rows_of, squared
from jaxwdar.grid.limits import RATING_SCALE
from jaxwdar.model.arrays import accepted_options

Summary = Callable[[Flow, Any, PyTree], PyTree]
"""Takes a chunk's flow with its points on the last axis, their hours, and the caller's data."""


class PortShares(NamedTuple):
    """The VA at each port, as a sparse map of the inputs."""

    fixed: Float[Array, "ports 2"]
    by_port: SegmentSum
    input: Int[Array, " entries"]
    value: Float[Array, "entries 2"]

    def __call__(self, inputs: Float[Array, "inputs points"]) -> Phasors:
        entries = self.value[..., None] * rows_of(inputs, self.input)[:, None]
        return self.fixed[..., None] + self.by_port(entries)


class Fleet(NamedTuple):
    """Inverters in fixed places. Existing PV also has its column among the loads, and its size."""

    law: Law
    ports: Int[Array, "inverters width"]
    share: Float[Array, "inverters width 1"]
    per_volt: Float[Array, "inverters width 1"]
    load: Int[Array, " inverters"]
    kva: Float[Array, "inverters 1"]

    def at(self, available_kw: Array, kva: Array) -> Inverters:
        return Inverters(*self[:4], jnp.maximum(available_kw, 0), kva)


class OutputRows(NamedTuple):
    """Where each quantity is among the rows of `Model.outputs`."""

    voltages: int
    sources: int
    """Their volts, then their currents."""
    limited: int
    buses: int
    """Their negative sequences, then their positive ones."""


class Model(NamedTuple):
    """A network on the device."""

    by_load: PortShares
    by_unit: PortShares
    ports: Response
    outputs: Response
    loading: Response
    """Of the conductors that carry distinct currents."""
    sensors: Response | None
    alike: Int[Array, " conductors"]
    row_phasor: Int[Array, " rows"]
    """The limited current, or after those the ratio of sequences, that each limit row is of."""
    row_weight: Complex[Array, " rows"]
    export_row: Float[Array, "2 1"] | None
    """Its scale, and the limit."""
    switching: Switching | None
    units: Fleet | None
    existing: Fleet | None
    law: Law | None
    """That of new units, wherever they are."""
    tolerance: Float[Array, ""]

    @property
    def iterate_size(self) -> int:
        """The numbers in one point's `Flow.iterate`."""
        devices = 0 if self.switching is None else len(self.switching.impedance)
        return 2 * (len(self.ports.at_no_load) + devices)


class RunSites(NamedTuple):
    """Further connections, of which each point in a run has one."""

    volts: Response
    coupling: dict[str, Coupling]
    """What their currents add to each of the model's responses."""
    share: Float[Array, "site_ports points"]
    """Each port's share of the point's power."""
    per_volt: Float[Array, "site_ports 1"]


class Chunk(NamedTuple):
    """Operating points. With a site, `p`, `q` and `kva` are the site's, and the units are off."""

    p: Float[Array, "points units"]
    q: Float[Array, "points units"]
    load: Float[Array, "points loads"]
    kva: Float[Array, "points units"] | None = None
    positions: Float[Array, "points devices"] | None = None
    clock: Float[Array, "points 1"] | None = None
    hour: Int[Array, "points 1"] | None = None
    start: Float[Array, "points numbers"] | None = None


@cache
def compiled(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`run` or `run_sites`, compiled with the options that this release of XLA knows."""
    # Measured: the older emitters compile the flow in two thirds of the time, and it is no slower.
    options = accepted_options(("xla_cpu_use_fusion_emitters", False))
    return jax.jit(function, static_argnames=("layout", "summary"), compiler_options=options)


def run(
    model: Model,
    chunk: Chunk,
    site: RunSites | None,
    acting: Bool[Array, ""],
    data: PyTree,
    layout: OutputRows,
    summary: Summary,
) -> PyTree:
    """The summary of the chunk's flow, with the points on the last axis."""
    dtype = model.ports.at_no_load.dtype
    equations, controls = _equations(model, chunk, site), ControlState()
    cast = jax.tree.map(lambda a: a.astype(dtype) if a.dtype == float else a, equations[1:])
    equations = Equations(model.ports, *cast)
    tolerance = model.tolerance.astype(dtype)
    points = len(chunk.load)
    near = None if chunk.start is None else chunk.start.T.reshape(-1, 2, points).astype(dtype)
    start = equations.start(model.switching, near)
    if model.switching is None:
        solved = iterate(equations, start, tolerance)
    else:
        assert model.sensors is not None and chunk.positions is not None and chunk.clock is not None
        solved, setting, end_of_range = settle(
            equations,
            start,
            model.switching,
            model.sensors,
            chunk.positions.T,
            chunk.clock[:, 0],
            acting,
            tolerance,
        )
        hunting = model.switching.hunting(setting)
        controls = ControlState._make((setting.position, hunting, end_of_range, None, None))
    if equations.inverters:
        output = jnp.concatenate(
            [jnp.stack([lag.kw, lag.kvar]) for lag in solved.state.lags], axis=1
        )
        kw, kvar = jnp.where(solved.converged[None, None], output, jnp.nan)
        controls = ControlState._make((*controls[:3], kw, kvar))
    flow = _outputs(model, layout, solved.currents, solved.converged)
    if model.switching is not None or equations.inverters:
        flow = flow._replace(controls=controls)
    flow = flow._replace(iterate=solved.state.ended.reshape(-1, points))
    return summary(flow, None if chunk.hour is None else chunk.hour[:, 0], data)


def run_sites(
    model: Model,
    chunk: Chunk,
    sites: RunSites,
    acting: Bool[Array, ""],
    data: PyTree,
    layout: OutputRows,
    summary: Summary,
) -> PyTree:
    """`run` for a chunk whose points are in equal runs, each with its own stacked `sites`."""

    def at_site(points: Chunk, site: RunSites) -> PyTree:
        coupled = {
            name: getattr(model, name)._replace(from_site=coupling)
            for name, coupling in site.coupling.items()
        }
        return run(model._replace(**coupled), points, site, acting, data, layout, summary)

    count = len(sites.share)
    if count == 1:  # a loop under `vmap` copies its whole state at each trip
        return at_site(chunk, jax.tree.map(lambda a: a[0], sites))
    runs = jax.tree.map(lambda a: a.reshape(count, len(a) // count, a.shape[1]), chunk)
    return jax.tree.map(
        lambda a: jax.lax.collapse(a, -2), jax.vmap(at_site, out_axes=-2)(runs, sites)
    )


def _equations(model: Model, chunk: Chunk, site: RunSites | None) -> Equations:
    p, q, load = chunk.p.T, chunk.q.T, chunk.load.T
    power, groups = model.by_load(load), []
    if site is None:
        if model.units is not None:
            assert chunk.kva is not None
            groups.append(model.units.at(p, chunk.kva.T))
        else:
            power += model.by_unit(jnp.concatenate([p, q]))
    else:
        own = 1000 * site.share[:, None] * jnp.stack([p, q], axis=1)
        if model.law is not None:
            assert chunk.kva is not None
            ports = len(power) + jnp.arange(len(own))[None]
            placed = (model.law, ports, site.share[None], site.per_volt[None])
            groups.append(Inverters(*placed, jnp.maximum(p, 0), chunk.kva.T))
            own = jnp.zeros_like(own)
        power = jnp.concatenate([power, own])
    if model.existing is not None:
        groups.append(model.existing.at(-rows_of(load, model.existing.load), model.existing.kva))
    return Equations(model.ports, None if site is None else site.volts, power, tuple(groups))


def _outputs(model: Model, layout: OutputRows, currents: Phasors, converged: Array) -> Flow:
    sizes = [layout.voltages, layout.sources, layout.sources, layout.limited, *[layout.buses] * 2]
    voltage, volts, amps, limited, negative, positive = jax.lax.split(
        model.outputs(currents), sizes
    )
    export_kw = (volts * amps).sum(axis=(0, 1)) / 1000
    ratio = as_complex(negative) / as_complex(positive)
    phasors = jnp.concatenate([limited, jnp.stack([ratio.real, ratio.imag], axis=1)])
    own, weight = rows_of(phasors, model.row_phasor), model.row_weight[:, None]
    rows = weight.real * own[:, 0] - weight.imag * own[:, 1] - RATING_SCALE
    if model.export_row is not None:
        scale, limit = model.export_row
        rows = jnp.concatenate([rows, (scale * (export_kw - limit))[None]])
    loading = rows_of(jnp.sqrt(squared(model.loading(currents))), model.alike)
    values = [jnp.sqrt(squared(voltage)), loading, rows, export_kw, abs(ratio)]
    *values, unbalance = (value.astype(currents.dtype) for value in values)
    return Flow._make((*values, converged, unbalance if layout.buses else None, None))


def with_iterate(flow: Flow, hour: Any = None, data: PyTree = None) -> Flow:
    """The summary that keeps all, with the widest output in 32 bits."""
    assert flow.loading is not None
    return flow._replace(loading=flow.loading.astype(jnp.float32))


def everything(flow: Flow, hour: Any = None, data: PyTree = None) -> Flow:
    """The same without `Flow.iterate`."""
    return with_iterate(flow)._replace(iterate=None)


def without_loading(flow: Flow, hour: Any = None, data: PyTree = None) -> Flow:
    """The same without the widest output too."""
    return flow._replace(loading=None, iterate=None)


def extremes(flow: Flow, hour: Any = None, data: PyTree = None) -> Extremes:
    """The summary that keeps the worst values of each point."""
    low, low_at = largest(-flow.voltage)
    unbalance = (None, None) if flow.unbalance is None else largest(flow.unbalance)
    worst = (-low, low_at, *largest(flow.voltage), *largest(flow.loading))
    return Extremes._make((*worst, flow.export_kw, flow.converged, *unbalance, flow.controls))


def largest(values: Any) -> tuple[Array, Array]:
    """The maximum over the first axis, and its first index; 0 and -1 if that axis is empty.

    This is several times quicker on a CPU than `argmax`. A point that did not converge gives NaN.
    """
    count = len(values)
    if not count:
        return jnp.zeros(values.shape[1:]), jnp.full(values.shape[1:], -1)
    most = values.max(axis=0) + 0 * values[0]
    index = jax.lax.broadcasted_iota(jnp.float32, values.shape, 0)
    return most, jnp.where(values == most[None], index, count).min(axis=0).astype(int) % count
