"""The batched three-phase AC power flow.

The admittance matrix is factorised once, to reduce the network to the ports that carry power.
A flow is then the fixed point `w = w0 + Z conj(s / w)` on the port voltages `w`, and everything
else is linear in the port currents.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import splu

from jaxwdar.grid.limits import RATING_SCALE, LimitRows
from jaxwdar.grid.linear import COLUMNS_PER_SOLVE, MAX_ITERATIONS
from jaxwdar.grid.network import Network

TOLERANCE_PU = 1e-8
ROUGH_TOLERANCE_PU = 1e-5  # of the last step, in 32 bits
# Points × outputs in one chunk. Each size of chunk is compiled, so there are only two.
CHUNK_ENTRIES = 2**19
CHUNK_POINTS = (32, 1024)
# Conductors whose loadings agree to this many decimals at every probe are computed once.
SAME_DECIMALS = 8
PROBES = 4
PROBE_SEED = 0

Result = TypeVar("Result", "Flow", "Extremes")


class Flow(NamedTuple):
    """Values are NaN where the flow did not converge."""

    voltage: np.ndarray
    """The magnitude of each watched voltage, in p.u."""
    loading: np.ndarray | None
    """Current over rating, for each of the feeder's conductors."""
    rows: np.ndarray
    """The AC value of each limit row, in the scale of the linear one."""
    export_kw: np.ndarray
    converged: np.ndarray


class Extremes(NamedTuple):
    """The worst of each point, with the index of its watched voltage or conductor."""

    v_min: np.ndarray
    v_min_at: np.ndarray
    v_max: np.ndarray
    v_max_at: np.ndarray
    loading: np.ndarray
    loading_at: np.ndarray
    export_kw: np.ndarray
    converged: np.ndarray


class _Response(NamedTuple):
    """Phasors as an affine function of the port currents."""

    at_no_load: Array
    per_amp: Array

    def at(self, currents: Array) -> Array:
        return self.at_no_load[None] + jnp.matmul(currents, self.per_amp, precision="highest")


class _Reduced(NamedTuple):
    ports: _Response
    watched: _Response
    loading: _Response
    facets: _Response
    source_volts: _Response
    source_current: _Response


class PowerFlow:
    """Solves any number of operating points of one network, with constant-power devices.

    `p` and `q` are (..., units) and `load` is (..., loads), in kW and kvar.
    Their leading shapes broadcast.
    """

    def __init__(self, network: Network, limits: LimitRows | None = None) -> None:
        feeder, ports = network.feeder, network.injections.incidence
        self._network, self._limits = network, limits
        factors = splu(feeder.admittance)
        impedance = np.empty(ports.shape[::-1], dtype=complex)
        for start in range(0, ports.shape[0], COLUMNS_PER_SOLVE):
            block = slice(start, start + COLUMNS_PER_SOLVE)
            impedance[:, block] = factors.solve(ports[block].T.toarray().astype(complex))

        def response(outputs: sparse.csr_array, less: ArrayLike = 0) -> _Response:
            at_no_load = outputs @ feeder.no_load_volts - less
            return _Response(jnp.asarray(at_no_load), jnp.asarray((outputs @ impedance).T))

        # Long cables are drawn as many short segments, which all carry one current.
        amps = np.random.default_rng(PROBE_SEED).normal(size=(ports.shape[0], PROBES))
        probed = abs(feeder.loading @ (feeder.no_load_volts[:, None] + impedance @ amps))
        _, self._distinct, self._alike = np.unique(
            probed.round(SAME_DECIMALS), axis=0, return_index=True, return_inverse=True
        )
        nodes = feeder.source_nodes
        self._reduced = _Reduced(
            response(ports),
            response(network.watched_pu),
            response(feeder.loading[self._distinct]),
            response(limits.facets if limits else feeder.loading[:0]),
            response(sparse.eye_array(len(feeder.nodes), format="csr")[nodes]),
            response(feeder.source_admittance[nodes], feeder.source_current[nodes]),
        )
        width = sum(len(part.at_no_load) for part in self._reduced)
        self._chunk = int(np.clip(CHUNK_ENTRIES // width, *CHUNK_POINTS))

    @cached_property
    def _rough(self) -> _Reduced:
        return jax.tree.map(lambda a: a.astype(jnp.complex64), self._reduced)

    def __call__(
        self, p: ArrayLike, q: ArrayLike, load: ArrayLike, loading: bool = True, rough: bool = False
    ) -> Flow:
        """Every output. Pass `loading=False` to save the widest of them.

        A `rough` flow is good to about 1e-5 p.u., and several times quicker on a large feeder.
        """
        reduced = self._rough if rough else self._reduced
        flow = self._map(lambda power: _flow(reduced, power, loading), p, q, load)
        rows, limits = flow.rows, self._limits
        if limits and limits.export_scale:
            export = limits.export_scale * (flow.export_kw - limits.rows[-1].rating)
            rows = np.concatenate([rows, export[..., None]], axis=-1)
        spread = None if flow.loading is None else flow.loading[..., self._alike]
        return flow._replace(rows=rows, loading=spread)

    def extremes(self, p: ArrayLike, q: ArrayLike, load: ArrayLike) -> Extremes:
        """Only the worst values, so that whole years take little memory. No conductor is -1."""
        worst = self._map(lambda power: _extremes(self._reduced, power), p, q, load)
        return worst._replace(loading_at=np.append(self._distinct, -1)[worst.loading_at])

    def _map(
        self, solve: Callable[[np.ndarray], Result], p: ArrayLike, q: ArrayLike, load: ArrayLike
    ) -> Result:
        network, injections = self._network, self._network.injections
        parts = [np.asarray(part) for part in (p, q, load)]
        widths = [len(network.units), len(network.units), len(network.feeder.loads)]
        if [part.shape[-1:] for part in parts] != [(width,) for width in widths]:
            raise ValueError(f"The last axes of p, q and load must have lengths {widths}.")
        shape: tuple[int, ...] = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        count = int(np.prod(shape))
        parts = [
            np.broadcast_to(part, (*shape, width)).reshape(count, width)
            for part, width in zip(parts, widths, strict=True)
        ]
        chunk = CHUNK_POINTS[0] if count <= CHUNK_POINTS[0] else self._chunk
        results = None
        for start in range(0, max(count, 1), chunk):
            inputs = np.hstack([part[start : start + chunk] for part in parts])
            power = np.zeros((chunk, len(injections.fixed)), dtype=complex)
            power[: len(inputs)] = (injections.per_input @ inputs.T).T + injections.fixed[None]
            solved = solve(power)
            if results is None:
                results = jax.tree.map(lambda x: np.empty((count, *x.shape[1:]), x.dtype), solved)
            for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(solved), strict=True):
                whole[start : start + chunk] = np.asarray(part)[: len(inputs)]
        return jax.tree.map(lambda x: x.reshape((*shape, *x.shape[1:])), results)


def _squared(phasors: Array) -> Array:
    return phasors.real**2 + phasors.imag**2


def _currents(ports: _Response, power: Array) -> tuple[Array, Array]:
    """The current injected at each port, and whether each point converged."""
    power = power.astype(ports.per_amp.dtype)
    tolerance = ROUGH_TOLERANCE_PU if power.dtype == jnp.complex64 else TOLERANCE_PU
    allowed = tolerance**2 * _squared(ports.at_no_load)[None]

    def injected(volts: Array) -> Array:
        # conj(s / w), without the slow complex division.
        return power.conj() * volts * (1 / _squared(volts)).astype(volts.dtype)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        volts, _, iteration = state
        new = ports.at(injected(volts))
        return new, (_squared(new - volts) / allowed).max(axis=1, initial=0), iteration + 1

    def unsettled(state: tuple[Array, Array, Array]) -> Array:
        return (state[1] > 1).any() & (state[2] < MAX_ITERATIONS)

    flat = jnp.broadcast_to(ports.at_no_load, power.shape)
    start = (flat, jnp.full(len(power), jnp.inf, allowed.dtype), jnp.array(0))
    volts, change, _ = jax.lax.while_loop(unsettled, step, start)
    converged = change <= 1
    return jnp.where(converged[:, None], injected(volts), jnp.nan), converged


def _export_kw(reduced: _Reduced, currents: Array) -> Array:
    power = reduced.source_volts.at(currents) * reduced.source_current.at(currents).conj()
    return power.real.sum(axis=1) / 1000


@partial(jax.jit, static_argnums=2)
def _flow(reduced: _Reduced, power: Array, with_loading: bool) -> Flow:
    currents, converged = _currents(reduced.ports, power)
    loading = jnp.sqrt(_squared(reduced.loading.at(currents))).astype(jnp.float32)
    return Flow._make(
        (
            jnp.sqrt(_squared(reduced.watched.at(currents))),
            loading if with_loading else None,
            reduced.facets.at(currents).real - RATING_SCALE,
            _export_kw(reduced, currents),
            converged,
        )
    )


@jax.jit
def _extremes(reduced: _Reduced, power: Array) -> Extremes:
    currents, converged = _currents(reduced.ports, power)
    voltage = _squared(reduced.watched.at(currents))
    # The extra zero serves a feeder with no rated conductor.
    loading = jnp.pad(_squared(reduced.loading.at(currents)), ((0, 0), (0, 1)))
    return Extremes._make(
        (
            jnp.sqrt(voltage.min(axis=1)),
            voltage.argmin(axis=1),
            jnp.sqrt(voltage.max(axis=1)),
            voltage.argmax(axis=1),
            jnp.sqrt(loading.max(axis=1)),
            loading.argmax(axis=1),
            _export_kw(reduced, currents),
            converged,
        )
    )
