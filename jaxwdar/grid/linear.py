"""The linear three-phase model (1): the tangent of the power flow at one operating point."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import splu

from jaxwdar.grid.network import Network

TOLERANCE_PU = 1e-9
MAX_ITERATIONS = 300
# Wider blocks leave the cache and start threads, and are slower for it.
COLUMNS_PER_SOLVE = 16
# Losses change a unit's currents by less than this share of them.
LARGEST_LOSS = 0.5


@dataclass(frozen=True, eq=False)
class LinearModel:
    """`U = u0 + du_dp @ p + du_dq @ q + du_dload @ load`, in squared p.u., kW and kvar."""

    network: Network
    u0: np.ndarray
    du_dp: np.ndarray
    du_dq: np.ndarray
    du_dload: np.ndarray
    point: np.ndarray
    """The inputs (p, q, load) at which the model is exact."""
    volts: np.ndarray
    """The node voltages there."""
    dvolts: np.ndarray
    """Their derivatives: nodes × inputs."""
    notes: tuple[str, ...]


def linearise(network: Network, load_kw: ArrayLike | None = None) -> LinearModel:
    """Linearise at `load_kw` without new PV, or at no load, as the paper does.

    On a user's feeder pass the mean load. Its taps were settled there, so its no-load voltages
    can be far from any that occur, and a violation that exists without PV is judged truly.
    """
    feeder, n = network.feeder, len(network.units)
    point = np.zeros(2 * n + len(feeder.loads))
    if load_kw is not None:
        point[2 * n :] = feeder.checked_load(load_kw)
    power = network.injections.per_input @ point + network.injections.fixed
    volts, notes = _solve(network, power), []
    if volts is None:
        notes.append(
            f"The feeder cannot carry {point.sum():.6g} kW at constant power: the voltage "
            "collapses. It is linearised at no load instead. Check the size and unit of the loads."
        )
        point, power, volts = np.zeros_like(point), np.zeros_like(power), feeder.no_load_volts
    dvolts = _derivatives(network, volts, power)
    watched = network.watched_pu @ volts
    slopes = (sparse.diags_array(2 * watched.conj()) @ network.watched_pu @ dvolts).real
    du_dp, du_dq, du_dload = split_inputs(slopes, n)
    u0 = abs(watched) ** 2 - slopes @ point
    return LinearModel(network, u0, du_dp, du_dq, du_dload, point, volts, dvolts, tuple(notes))


def without_losses(linear: LinearModel) -> LinearModel:
    """The same model, but with `dvolts` of the units as in a network that carries no current.

    This is the model for thermal and export rows. The tangent says that a distant unit lowers the
    losses, as it does while the feeder imports; at the hosting capacity it raises them. A solver
    would chase that small, false gain with large circulating currents.
    """
    network, count = linear.network, 2 * len(linear.network.units)
    feeder, ports = network.feeder, network.injections.incidence
    banks = feeder.capacitor_admittance
    try:
        factors = splu(sparse.csc_array(feeder.admittance - (0 if banks is None else banks)))
    except RuntimeError:  # only the capacitors ground some part of the network
        return linear
    across = ports @ factors.solve(feeder.source_current)
    currents, dvolts = _input_currents(network, across), linear.dvolts.copy()
    for start in range(0, count, COLUMNS_PER_SOLVE):
        columns = slice(start, min(start + COLUMNS_PER_SOLVE, count))
        lossless, tangent = factors.solve(currents[:, columns].toarray()), dvolts[:, columns]
        change, size = (
            np.linalg.norm(feeder.conductor_admittance @ volts, axis=0)
            for volts in (lossless - tangent, tangent)
        )
        # A unit whose current returns through a capacitor keeps its tangent.
        dvolts[:, columns] = np.where(change <= LARGEST_LOSS * size, lossless, tangent)
    return replace(linear, dvolts=dvolts)


def split_inputs(slopes: np.ndarray, units: int) -> list[np.ndarray]:
    """The columns for p, for q and for the loads."""
    return [part.copy() for part in np.split(slopes, [units, 2 * units], axis=1)]


def _solve(network: Network, power: np.ndarray) -> np.ndarray | None:
    """One sparse power flow, with `power` VA injected at the ports."""
    feeder, ports = network.feeder, network.injections.incidence
    factors, volts = splu(feeder.admittance), feeder.no_load_volts
    scale = abs(ports @ volts)
    for _ in range(MAX_ITERATIONS):
        across = ports @ volts
        volts = feeder.no_load_volts + factors.solve(ports.T @ (power / across).conj())
        if np.all(abs(ports @ volts - across) <= TOLERANCE_PU * scale):
            return volts
    return None


def _input_currents(network: Network, across: np.ndarray) -> sparse.csc_array:
    """Nodes × inputs: the current that each input injects, with `across` volts at the ports."""
    injections = network.injections
    at_ports = (sparse.diags_array(1 / across) @ injections.per_input).conj()
    return sparse.csc_array(injections.incidence.T @ at_ports)


def _derivatives(network: Network, volts: np.ndarray, power: np.ndarray) -> np.ndarray:
    """`Y v = i + Aᵀ conj(s / A v)` gives `Y dv + K conj(dv) = Aᵀ conj(ds / A v)`.

    The conjugate makes it linear over the reals only, so real and imaginary parts are stacked.
    """
    y, ports = network.feeder.admittance, network.injections.incidence
    across = ports @ volts
    k = ports.T @ sparse.diags_array((power / across**2).conj()) @ ports
    blocks = [[y.real + k.real, k.imag - y.imag], [y.imag + k.imag, y.real - k.real]]
    factors = splu(sparse.block_array(blocks, format="csc"))
    currents = _input_currents(network, across)
    dvolts = np.empty(currents.shape, dtype=complex)
    for start in range(0, currents.shape[1], COLUMNS_PER_SOLVE):
        columns = slice(start, start + COLUMNS_PER_SOLVE)
        block = currents[:, columns].toarray()
        real, imaginary = np.split(factors.solve(np.vstack([block.real, block.imag])), 2)
        dvolts[:, columns] = real + 1j * imaginary
    return dvolts
