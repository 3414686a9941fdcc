"""The linear three-phase model (1): the tangent of the power flow at one operating point."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import splu

from jaxwdar.grid.feeder import Feeder
from jaxwdar.grid.network import Injections, Network, Unit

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


class NetworkSensitivities(NamedTuple):
    """How the limited quantities change, with a column for each cause."""

    u: np.ndarray
    """The squared monitored voltages, in squared p.u."""
    loading: np.ndarray
    """The complex current of each conductor, over its rating."""
    unbalance: np.ndarray
    """The complex V2/V1 of each of `Network.sequences.buses`."""
    export_kw: np.ndarray
    volts: np.ndarray
    """The complex node voltages, from which the others follow."""


class Tangent:
    """The flow at one operating point without new PV, factorised for its derivatives.

    Args:
        network: The feeder and its monitored voltages.
        load_kw: The power of each load. By default there is none.

    Attributes:
        point: The inputs (p, q, load). The loads are zero if the feeder cannot carry `load_kw`.
        volts: The complex node voltages.
        notes: A note, if the feeder could not carry `load_kw`.
    """

    def __init__(self, network: Network, load_kw: ArrayLike | None = None) -> None:
        feeder, injections, count = network.feeder, network.injections, 2 * len(network.units)
        point = np.zeros(count + len(feeder.loads))
        if load_kw is not None:
            point[count:] = feeder.checked_load(load_kw)
        power = injections.per_input @ point + injections.fixed
        volts, notes = _solve(network, power), []
        if volts is None:
            notes.append(
                f"The feeder cannot carry {point.sum():.6g} kW at constant power: the voltage "
                "collapses. It is linearised at no load instead. Check the size and unit of the "
                "loads."
            )
            point, power, volts = np.zeros_like(point), np.zeros_like(power), feeder.no_load_volts
        self.network, self.point, self.volts, self.notes = network, point, volts, tuple(notes)

        # `Y v = i + Aᵀ conj(s / A v)` gives `Y dv + K conj(dv) = di`. The conjugate makes that
        # linear over the reals only, so real and imaginary parts are stacked.
        y, ports = feeder.admittance, injections.incidence
        k = ports.T @ sparse.diags_array((power / (ports @ volts) ** 2).conj()) @ ports
        blocks = [[y.real + k.real, k.imag - y.imag], [y.imag + k.imag, y.real - k.real]]
        self._factors = splu(sparse.block_array(blocks, format="csc"))

    def response(self, currents: sparse.csc_array) -> np.ndarray:
        """The change of the node voltages for each column of injected amperes (nodes × causes)."""
        dvolts = np.empty(currents.shape, dtype=complex)
        for columns in slices(currents.shape[1], COLUMNS_PER_SOLVE):
            block = currents[:, columns].toarray()
            real, imaginary = np.split(self._factors.solve(np.vstack([block.real, block.imag])), 2)
            dvolts[:, columns] = real + 1j * imaginary
        return dvolts

    def sensitivities(self, dvolts: np.ndarray) -> NetworkSensitivities:
        """What a change of the node voltages (nodes × causes) does to the limited quantities."""
        network, volts = self.network, self.volts
        return NetworkSensitivities(
            (squared_voltage_tangent(network, volts) @ dvolts).real,
            network.feeder.loading @ dvolts,
            unbalance_tangent(network, volts)[1] @ dvolts,
            (export_tangent(network.feeder, volts)[1] @ dvolts).real[0],
            dvolts,
        )

    def at_sites(self, sites: Sequence[Unit]) -> tuple[NetworkSensitivities, NetworkSensitivities]:
        """The sensitivities to a kW, and to a kvar, injected at each site.

        They are dense in nodes × sites, so take a few hundred sites at a time.

        Args:
            sites: Any places on the feeder, such as `place_units(feeder, buses).units`.
        """
        injections = Injections.of(sites, (), len(self.volts))
        by_p, by_q = np.split(self.response(input_currents(injections, self.volts)), 2, axis=1)
        return self.sensitivities(by_p), self.sensitivities(by_q)


def linearise(network: Network, load_kw: ArrayLike | None = None) -> LinearModel:
    """The tangent of the flow, without new PV.

    Args:
        network: The feeder, its units and its monitored voltages.
        load_kw: The power of each load; by default none, as in the paper. On a user's feeder pass
            the mean load. Its taps were settled there, so its no-load voltages can be far from any
            that occur, and a violation that exists without PV is judged truly.

    Returns:
        The model. If the feeder cannot carry `load_kw`, it is that of no load, and has a note.
    """
    tangent = Tangent(network, load_kw)
    volts, point = tangent.volts, tangent.point
    dvolts = tangent.response(input_currents(network.injections, volts))
    slopes = real_product(squared_voltage_tangent(network, volts), dvolts)
    u0 = abs(network.watched_pu @ volts) ** 2 - slopes @ point
    du_dp, du_dq, du_dload = split_inputs(slopes, len(network.units))
    return LinearModel(network, u0, du_dp, du_dq, du_dload, point, volts, dvolts, tangent.notes)


def without_losses(linear: LinearModel) -> LinearModel:
    """The same model, but with `dvolts` of the units as in a network that carries no current.

    This is the model for thermal and export rows. The tangent says that a distant unit lowers the
    losses, as it does while the feeder imports; at the hosting capacity it raises them. A solver
    would chase that small, false gain with large circulating currents.
    """
    network, count = linear.network, len(linear.network.units)
    feeder = network.feeder
    banks = feeder.capacitor_admittance
    try:
        factors = splu(sparse.csc_array(feeder.admittance - (0 if banks is None else banks)))
    except RuntimeError:  # only the capacitors ground some part of the network
        return linear
    currents = input_currents(network.injections, factors.solve(feeder.source_current))
    dvolts = linear.dvolts.copy()
    for units in slices(count, COLUMNS_PER_SOLVE):
        by_p = factors.solve(currents[:, units].toarray())
        # A kvar injects the current of a kW, a quarter of a turn later.
        lossless, columns = np.hstack([by_p, -1j * by_p]), np.r_[units, count + np.r_[units]]
        tangent = dvolts[:, columns]
        change, size = (
            np.linalg.norm(feeder.conductor_admittance @ volts, axis=0)
            for volts in (lossless - tangent, tangent)
        )
        # A unit whose current returns through a capacitor keeps its tangent.
        dvolts[:, columns] = np.where(change <= LARGEST_LOSS * size, lossless, tangent)
    return replace(linear, dvolts=dvolts)


def squared_voltage_tangent(network: Network, volts: np.ndarray) -> sparse.csr_array:
    """`M` such that the squared monitored voltages change by `Re(M @ dvolts)`."""
    return sparse.diags_array(2 * (network.watched_pu @ volts).conj()) @ network.watched_pu


def unbalance_tangent(network: Network, volts: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
    """The complex V2/V1 of each three-phase bus, and `M` such that it changes by `M @ dvolts`."""
    positive, negative = network.sequences.positive, network.sequences.negative
    ratio = (negative @ volts) / (positive @ volts)
    change = negative - sparse.diags_array(ratio) @ positive
    return ratio, sparse.diags_array(1 / (positive @ volts)) @ change


def export_tangent(feeder: Feeder, volts: np.ndarray) -> tuple[float, sparse.csr_array]:
    """The kW that flow into the source, and a row `M` such that they change by `Re(M @ dvolts)`."""
    current = feeder.source_admittance @ volts - feeder.source_current
    row = current.conj() + volts.conj() @ feeder.source_admittance
    return float((volts @ current.conj()).real) / 1000, sparse.csr_array(row[None] / 1000)


def input_currents(injections: Injections, volts: np.ndarray) -> sparse.csc_array:
    """Nodes × inputs: the current that each input injects, at these node voltages."""
    across = injections.incidence @ volts
    at_ports = (sparse.diags_array(1 / across) @ injections.per_input).conj()
    return sparse.csc_array(injections.incidence.T @ at_ports)


def real_product(rows: sparse.csr_array, dvolts: np.ndarray) -> np.ndarray:
    """`Re(rows @ dvolts)`, without ever holding the complex product."""
    product = np.empty((rows.shape[0], dvolts.shape[1]))
    for block in slices(len(product), COLUMNS_PER_SOLVE**2):
        product[block] = (rows[block] @ dvolts).real
    return product


def slices(count: int, size: int) -> Iterator[slice]:
    """`count` items, `size` at a time."""
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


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
