"""The regulators, switched capacitors and controlled PV of a feeder."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from jaxwdar.errors import InputError
from jaxwdar.grid.controls.inverter import Inverter
from jaxwdar.grid.feeder import GROUND, Feeder
from jaxwdar.grid.network import incidence
from jaxwdar.grid.opendss.syntax import quote

# How a control turns several phases into one reading.
LOWEST, MEAN, HIGHEST = -1, 0, 1
# What a capacitor's control goes by.
BY_CURRENT, BY_VOLTAGE, BY_KVAR, BY_TIME = range(4)
POSITION_ROUNDING = 1e-6


class NotModelled(Exception):
    """Why a control is left out. It never leaves the readers, which turn it into a note."""


def term_weights(position: Any, step: Any, order: Any) -> Any:
    """A regulator's terms go with 1/ratio and 1/ratio², and a capacitor's with its steps.

    `order` counts a device's terms from 1. The arrays may be NumPy's or JAX's.
    """
    return (step > 0) / (1 + step * position) ** order + (step == 0) * (position >= order)


class RegulatorRule(NamedTuple):
    """A regulator's settings, in its control's volts. Pairs are for forward and reverse flow."""

    target: tuple[float, ...]
    band: tuple[float, ...]
    line_drop: tuple[complex, ...]
    """Volts of line-drop compensation at the CT's rated current."""
    line_drop_magnitude: tuple[float, ...]
    """The same, for a control that takes no account of angles."""
    voltage_phases: int
    voltage_limit: float
    """The most at the regulator's own terminal."""
    steps_per_volt: float
    """Negative if the taps are on another winding than the one that is measured."""
    most_steps: int
    delay: float
    inverse_time: bool
    reverse_watts: float
    """The backward flow at which it reverses; infinite if it never does."""
    reverse_delay: float
    cogeneration: bool
    """In reverse flow it takes its reverse settings, but still regulates the same side."""
    reverse_neutral: bool
    neutral_delay: float


class CapacitorRule(NamedTuple):
    """A capacitor control's settings. Volts and amperes are those past its PT and CT."""

    kind: int
    on: float
    off: float
    voltage_phases: int
    current_phases: int
    override: tuple[float, float]
    """The bank comes on below the first voltage and goes off above the second, whatever else."""
    on_delay: float
    off_delay: float
    dead_time: float


class Sensors(NamedTuple):
    """The phasors that a control reads: a row for each phase or conductor.

    The columns are the feeder's nodes, and then the compensation currents of `Controls.ports`.
    """

    voltage: sparse.csr_array
    local_voltage: sparse.csr_array
    current: sparse.csr_array
    terminal_volts: sparse.csr_array
    terminal_amps: sparse.csr_array


@dataclass(frozen=True, eq=False)
class SwitchedDevice:
    """A regulator or a switched capacitor.

    Its position is a tap number, counted from the ratio 1, or the number of steps in service.
    """

    element: str
    kind: Literal["regulator", "capacitor"]
    position: float
    """Where the feeder holds it."""
    lowest: float
    highest: float
    step: float
    """A regulator's change of ratio for each tap."""
    winding: int
    """The winding that a regulator's taps are on."""
    nodes: np.ndarray
    """Terminals × conductors."""
    terms: np.ndarray
    """Its admittance is a constant plus these matrices, each times its `term_weights`."""
    rule: RegulatorRule | CapacitorRule
    sensors: Sensors

    def commands(self, position: float) -> list[str]:
        """The OpenDSS commands that put it at `position`."""
        element = quote(self.element, self.element)
        if self.kind == "regulator":
            return [f"edit {element} wdg={self.winding} tap={float(1 + self.step * position)!r}"]
        states = " ".join(str(int(k < position)) for k in range(int(self.highest)))
        verb = "close" if position else "open"
        return [f"edit {element} states=[{states}]", f"{verb} {element} 1"]


@dataclass(frozen=True)
class ControlledPV:
    """Existing PV that follows a curve."""

    load: int
    """Its column among the feeder's loads, which holds minus its available kW."""
    kva: float
    port_volts: float
    """The voltage across each of its ports that is 1 p.u. to its curves."""
    inverter: Inverter


@dataclass(frozen=True, eq=False)
class Controls:
    """The controls of one feeder, as `read_controls` finds them."""

    feeder: Feeder
    devices: tuple[SwitchedDevice, ...] = ()
    """The columns of every array of positions."""
    pv: tuple[ControlledPV, ...] = ()
    enabled: bool = True
    """Whether the file leaves its controls on."""
    notes: tuple[str, ...] = ()
    """Each control that is not modelled, and why."""

    def held(self) -> "Controls":
        """Only the inverters: taps and capacitors stay as the feeder holds them."""
        return replace(self, devices=())

    def of(self, feeder: Feeder) -> "Controls":
        """These controls on `feeder`, which may lack some ratings of the one they were read from.

        Raises:
            InputError: It is another feeder, or its taps are held elsewhere.
        """
        if (feeder.nodes, feeder.held) != (self.feeder.nodes, self.feeder.held):
            raise InputError(
                f"{feeder.name}: these controls are of another feeder, or of other held taps. "
                "Read them again with read_controls."
            )
        return replace(self, feeder=feeder)

    @property
    def positions(self) -> np.ndarray:
        """Where the feeder holds each device."""
        return np.array([device.position for device in self.devices], float)

    @cached_property
    def ports(self) -> sparse.csr_array:
        """Maps node voltages to those of the devices' conductors, leaving out grounded ones."""
        nodes = [node for device in self.devices for node in device.nodes.ravel() if node != GROUND]
        return incidence([(node, GROUND) for node in nodes], len(self.feeder.nodes))

    @cached_property
    def port_slices(self) -> dict[str, slice]:
        """Each device's rows of `ports`."""
        ends = np.cumsum([0, *((device.nodes != GROUND).sum() for device in self.devices)])
        return {device.element: slice(*ends[k : k + 2]) for k, device in enumerate(self.devices)}

    @cached_property
    def terms(self) -> tuple[np.ndarray, np.ndarray]:
        """The terms of all the devices (terms × ports × ports), and the device of each."""
        size, counts = self.ports.shape[0], [len(device.terms) for device in self.devices]
        owner = np.repeat(np.arange(len(counts)), counts)
        terms = np.zeros((len(owner), size, size), complex)
        for index, device in enumerate(self.devices):
            live, own = device.nodes.ravel() != GROUND, self.port_slices[device.element]
            terms[owner == index, own, own] = device.terms[:, live][:, :, live]
        return terms, owner

    @cached_property
    def conductor_ports(self) -> sparse.csr_array:
        """Conductors × ports: 1 where a rated conductor is that of a device."""
        ports = (
            (device.element, f"winding {terminal + 1}", node)
            for device in self.devices
            for terminal, nodes in enumerate(device.nodes.tolist())
            for node in nodes
            if node != GROUND
        )
        index = {port: k for k, port in enumerate(ports)}
        found = sparse.dok_array((len(self.feeder.conductors), self.ports.shape[0]))
        for row, conductor in enumerate(self.feeder.conductors):
            key = (conductor.element, conductor.phase.partition(" of ")[2], conductor.node)
            if key in index:
                found[row, index[key]] = 1
        return found.tocsr()

    @property
    def loading_ports(self) -> sparse.csr_array:
        """`conductor_ports`, as shares of each conductor's rating."""
        amps = np.array([conductor.amps for conductor in self.feeder.conductors], float)
        return sparse.diags_array(1 / amps) @ self.conductor_ports

    def checked(self, positions: ArrayLike) -> np.ndarray:
        """`positions` (..., devices) as an array.

        Raises:
            InputError: Its shape is wrong, or a device cannot be there.
        """
        values = np.asarray(positions, float)
        if values.shape[-1:] != (len(self.devices),):
            raise InputError(f"Give a position for each of {len(self.devices)} devices.")
        for device, own in zip(self.devices, np.moveaxis(values, -1, 0), strict=True):
            low, high = min(device.lowest, device.position), max(device.highest, device.position)
            wrong = ~((own >= low - POSITION_ROUNDING) & (own <= high + POSITION_ROUNDING))
            if device.kind == "capacitor":
                wrong |= own != np.round(own)
            if wrong.any():
                raise InputError(
                    f"{device.element} cannot be at position {np.extract(wrong, own)[0]:g}. "
                    f"Give a step from {device.lowest:g} to {device.highest:g}."
                )
        return values
