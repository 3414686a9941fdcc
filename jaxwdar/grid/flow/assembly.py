"""From a network's sparse matrices to the arrays of the compiled flow."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from jaxwdar.grid.controls.equipment import Controls
from jaxwdar.grid.controls.inverter import Inverter
from jaxwdar.grid.feeder import GROUND, Port
from jaxwdar.grid.flow.curves import Law
from jaxwdar.grid.flow.iteration import (
    FORESEEN_TOLERANCE_PU,
    ROUGH_TOLERANCE_PU,
    TOLERANCE_PU,
    Response,
)
from jaxwdar.grid.flow.kernel import Fleet, Model, OutputRows, PortShares
from jaxwdar.grid.flow.sites import Connection
from jaxwdar.grid.flow.switching import Switching
from jaxwdar.grid.flow.transfer import Dense, SegmentSum, parts, real_form, solved, transfer
from jaxwdar.grid.limits import LimitRows
from jaxwdar.grid.network import Injections, Network, incidence, port_base

# Conductors whose loadings agree to this many decimals at every probe are computed once.
SAME_DECIMALS = 8
FEW_DEVICES = 10
PROBES = 4
PROBE_SEED = 0
SITES_KEPT = 256  # the latest, whose impedances need not be solved again


class Assembly:
    """The matrices of a network, and the `Model` that is made of them.

    A device's own current depends directly on its compensation current. So each of those gets an
    extra node, on 1 ohm to ground, whose voltage equals it: every output is then a sum of voltages.
    """

    def __init__(
        self,
        network: Network,
        limits: LimitRows | None,
        controls: Controls,
        inverter: Inverter | None,
        unbalance: bool,
        for_sites: bool,
    ) -> None:
        feeder, extra = network.feeder, controls.ports.shape[0]
        self._network, self._controls, self._inverter = network, controls, inverter
        each = sparse.eye_array(extra, format="csr")
        self._matrix = sparse.block_diag([feeder.admittance, each], format="csr", dtype=complex)
        self._factors = splu(sparse.csc_array(self._matrix))
        self._no_load = np.append(feeder.no_load_volts, np.zeros(extra))
        bus = np.unique([node.rpartition(".")[0] for node in feeder.nodes], return_inverse=True)[1]
        self._bus = np.append(bus, bus[controls.ports.indices])
        devices = sparse.hstack([controls.ports, each], format="csr")
        self._inputs = self._stack(network.injections.incidence, devices)

        loading = sparse.hstack([feeder.loading, -controls.loading_ports], format="csr")
        # A site may lie between any two segments, which then carry different currents.
        distinct, alike = (
            [np.arange(loading.shape[0])] * 2 if for_sites else self._distinct(loading)
        )
        limited, row_phasor, row_weight = _limit_phasors(network, limits)
        nodes, sequences = feeder.source_nodes, network.sequences
        buses = len(sequences.buses) if unbalance or (row_phasor >= len(limited)).any() else 0
        self.layout = OutputRows(len(network.voltages), len(nodes), len(limited), buses)
        self._outputs = {
            "ports": self._stack(network.injections.incidence, controls.ports),
            "outputs": self._stack(
                network.watched_pu,
                incidence([(node, GROUND) for node in nodes], len(feeder.nodes)),
                feeder.source_admittance[nodes],
                loading[limited],
                sequences.negative[:buses],
                sequences.positive[:buses],
            ),
            "loading": loading[distinct],
        }
        switching = None
        if controls.devices:
            impedance = solved(self._factors, self._stack(controls.ports), devices)
            switching = Switching.of(controls, impedance)
            self._outputs["sensors"] = self._sensors(controls, switching.used.shape[2])
        at_no_load = {name: rows @ self._no_load for name, rows in self._outputs.items()}
        source = len(network.voltages) + len(nodes) + np.arange(len(nodes))
        at_no_load["outputs"][source] -= feeder.source_current[nodes]
        responses = {
            name: Response(
                jax.device_put(parts(at_no_load[name])),
                transfer(self._matrix, self._inputs, rows, self._bus),
            )
            for name, rows in self._outputs.items()
        }

        export = None
        if limits and limits.export_scale:
            export = np.array([[limits.export_scale], [limits.rows[-1].rating]], float)
        by_load, by_unit = _shares(network, controls)
        model = Model._make(
            (
                by_load,
                by_unit,
                *(responses.get(name) for name in ("ports", "outputs", "loading", "sensors")),
                alike.astype(np.int32),
                row_phasor.astype(np.int32),
                row_weight,
                export,
                switching,
                self._units(),
                self._existing(controls),
                None if inverter is None else Law.of([inverter]),
                np.array(TOLERANCE_PU),
            )
        )
        self.model: Model = jax.device_put(model)
        rows = sum(outputs.shape[0] for outputs in self._outputs.values())
        self.site = lru_cache(SITES_KEPT)(self._site)
        self.numbers_per_point = 2 * (rows + extra**2) + len(alike) + len(row_phasor)

    @cached_property
    def rough(self) -> Model:
        """The model with a loose tolerance, and in 32 bits where that is safe.

        It is not for compensation currents, which are vast and nearly cancel, nor for outputs in
        blocks, where a current may be the small difference of two separators' voltages.
        """
        single: dict[str, Any] = {"tolerance": jax.device_put(np.array(ROUGH_TOLERANCE_PU))}
        for name in self._outputs if self.model.switching is None else ():
            at_no_load, whole, _ = getattr(self.model, name)
            if name == "ports" or isinstance(whole, Dense):
                single[name] = Response(at_no_load.astype(jnp.float32), whole.single())
        # A foreseen move may end a step away. That is the price of many devices, whose moves take
        # turns and would each need a flow; or it is nothing, if the steps are tiny.
        devices = self._controls.devices
        tiny = all(0 < device.step < FORESEEN_TOLERANCE_PU for device in devices)
        if self.model.switching is not None and (tiny or len(devices) > FEW_DEVICES):
            single["switching"] = self.model.switching._replace(foresight=self._foresight())
        return self.model._replace(**single)

    def _foresight(self) -> jax.Array:
        """What one step of each device does to the sensors, in the network without its loads."""
        switching, controls = jax.device_get(self.model.switching), self._controls
        assert switching is not None
        step = np.where(switching.held < switching.highest, 1, -1)[:, 0]
        change = switching.admittance_change(switching.held + np.diag(step))
        across = controls.ports @ self._network.feeder.no_load_volts
        system = np.eye(len(across)) + change @ switching.impedance
        currents = -np.linalg.solve(system, (change @ across)[..., None])[..., 0].T
        volts = self._factors.solve(self._inputs[-len(across) :].T @ currents)
        return jax.device_put(parts(self._outputs["sensors"] @ volts * step))

    def _site(self, bus: str, ports: tuple[Port, ...], rough: bool) -> Connection:
        """A connection across these ports."""
        dtype = np.float32 if rough else float
        rows = self._stack(incidence(ports, len(self._network.feeder.nodes)))
        injected = rows.T.toarray().astype(complex)
        volts, adjoint = (self._factors.solve(injected, trans) for trans in "NT")
        coupling = {
            name: parts((outputs @ volts).T).astype(dtype, "C")
            for name, outputs in self._outputs.items()
        }
        from_inputs = real_form((self._inputs @ adjoint).T).reshape(len(ports), 2, -1)
        per_volt = self._per_volt(bus, ports)
        return Connection(
            parts(rows @ self._no_load), from_inputs, rows @ volts, coupling, per_volt
        )

    def _stack(self, *blocks: sparse.sparray) -> sparse.csr_array:
        """Rows over the nodes, with or without the extra ones, as one matrix over them all."""
        rows = [sparse.csr_array(block) for block in blocks]
        wide = [
            sparse.csr_array((r.data, r.indices, r.indptr), (r.shape[0], len(self._no_load)))
            for r in rows
        ]
        return sparse.vstack(wide, format="csr")

    def _distinct(self, loading: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
        """Long cables are drawn as many short segments, which all carry one current."""
        amps = np.random.default_rng(PROBE_SEED).normal(size=(self._inputs.shape[0], PROBES))
        volts = self._no_load[:, None] + self._factors.solve(self._inputs.T @ amps.astype(complex))
        probed = abs(loading @ volts).round(SAME_DECIMALS)
        return np.unique(probed, axis=0, return_index=True, return_inverse=True)[1:]

    def _sensors(self, controls: Controls, width: int) -> sparse.csr_array:
        blocks = []
        for kind in zip(*(device.sensors for device in controls.devices), strict=True):
            for rows in kind:
                blocks += [rows, sparse.csr_array((width - rows.shape[0], 1))]
        return self._stack(*blocks)

    def _per_volt(self, name: str, ports: tuple[Port, ...]) -> np.ndarray:
        """What a new inverter's curves read for a volt across each port."""
        if self._inverter is None:
            return np.zeros(len(ports))
        feeder = self._network.feeder
        bases = np.array([port_base(feeder, feeder.buses[name], port) for port in ports])
        return self._inverter.per_unit(feeder.buses[name].base_volts) / bases

    def _fleet(
        self, inverters: list[Inverter], ports: list[tuple[Port, ...]], *columns: np.ndarray
    ) -> Fleet:
        index = self._network.injections.index
        rows = [[index[max(port), min(port)] for port in own] for own in ports]
        padded, share = _padded(rows, max(map(len, ports)), 0)
        placed = np.array(padded, np.int32).reshape(share.shape), share[..., None]
        return Fleet._make((Law.of(inverters), *placed, *columns))

    def _units(self) -> Fleet | None:
        units = self._network.units
        if self._inverter is None or not units:
            return None
        ports = [unit.ports for unit in units]
        each = [self._per_volt(unit.bus, unit.ports).tolist() for unit in units]
        per_volt = np.reshape(_padded(each, max(map(len, ports)), 0.0)[0], (len(units), -1, 1))
        return self._fleet([self._inverter], ports, per_volt, np.empty(0, int), np.empty((0, 1)))

    def _existing(self, controls: Controls) -> Fleet | None:
        if not controls.pv:
            return None
        load, kva, volts = map(
            np.array, zip(*((p.load, p.kva, p.port_volts) for p in controls.pv), strict=True)
        )
        ports = [self._network.feeder.loads[column].ports for column in load]
        inverters = [pv.inverter for pv in controls.pv]
        return self._fleet(inverters, ports, 1 / volts[:, None, None], load, kva[:, None])


def _padded(groups: Sequence[Sequence], width: int, filler: object) -> tuple[list, np.ndarray]:
    """The groups' members, each group filled to `width`, and each member's share of its group."""
    sizes = np.array([len(group) for group in groups])[:, None]
    members = [member for group in groups for member in (*group, *[filler] * (width - len(group)))]
    return members, (np.arange(width) < sizes) / sizes


def _shares(network: Network, controls: Controls) -> list[PortShares]:
    """The power of the loads and of the units, at the network's ports and then at the devices'."""
    feeder, count = network.feeder, 2 * len(network.units)
    # PV that follows a curve gets its power, real and reactive, from the curve alone.
    controlled = {feeder.loads[pv.load].element for pv in controls.pv}
    plain = np.array([load.element not in controlled for load in feeder.loads], float)
    loads = [
        load if kept else replace(load, kvar=0.0, steady_kvar=0.0)
        for load, kept in zip(feeder.loads, plain, strict=True)
    ]
    injections = Injections.of(network.units, loads, len(feeder.nodes))
    fixed = parts(np.append(injections.fixed, np.zeros(controls.ports.shape[0], complex)))
    by_load = sparse.csr_array(injections.per_input[:, count:] @ sparse.diags_array(plain))
    return [
        PortShares._make(
            (constant, SegmentSum.of(entries.row, len(fixed)), entries.col, parts(entries.data))
        )
        for constant, entries in [
            (fixed, by_load.tocoo()),
            (0 * fixed, injections.per_input[:, :count].tocoo()),
        ]
    ]


def _limit_phasors(
    network: Network, limits: LimitRows | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The conductors that have limit rows, and each row as a multiple of one phasor."""
    phasor, weight = limits.phasors(network) if limits else (np.empty(0, int), np.empty(0, complex))
    bus = phasor - len(network.feeder.conductors)
    limited = np.unique(phasor[bus < 0])
    return limited, np.where(bus < 0, limited.searchsorted(phasor), len(limited) + bus), weight
