"""The feeder with its devices elsewhere, and what one step of each device does."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import splu

from jaxwdar.grid.controls.equipment import Controls, SwitchedDevice, term_weights
from jaxwdar.grid.feeder import Feeder
from jaxwdar.grid.linear import NetworkSensitivities, Tangent


def held_at(controls: Controls, positions: ArrayLike) -> Feeder:
    """The controls' feeder with its taps and capacitors held at other positions.

    Use it to linearise there, or to write an OpenDSS script of one of the flow's points.

    Args:
        controls: From `read_controls`.
        positions: One for each of `controls.devices`.

    Raises:
        InputError: A device cannot be at its position.
    """
    feeder, ports = controls.feeder, controls.ports
    moves = list(zip(controls.devices, controls.checked(np.ravel(positions)).tolist(), strict=True))
    if not moves:
        return feeder
    terms, owner = controls.terms
    weights = np.concatenate(
        [_weights(device, to) - _weights(device, device.position) for device, to in moves]
    )
    is_bank = np.array([device.kind == "capacitor" for device in controls.devices])[owner]
    change, banks = (
        sparse.csr_array(np.tensordot(w, terms, 1)) @ ports for w in (weights, weights * is_bank)
    )
    admittance = sparse.csc_array(feeder.admittance + ports.T @ change)
    before = feeder.capacitor_admittance
    taps = {
        d.element.partition(".")[2]: 1 + d.step * to for d, to in moves if d.kind == "regulator"
    }
    return replace(
        feeder,
        admittance=admittance,
        no_load_volts=splu(admittance).solve(feeder.source_current),
        conductor_admittance=feeder.conductor_admittance + controls.conductor_ports @ change,
        capacitor_admittance=None if before is None else before + ports.T @ banks,
        taps=feeder.taps | taps,
        held=(*feeder.held, *(text for device, to in moves for text in device.commands(to))),
    )


def position_sensitivities(tangent: Tangent, controls: Controls) -> NetworkSensitivities:
    """What one step up of each device does, to first order, with a column for each device.

    Args:
        tangent: The operating point, on the feeder that `controls` were read from.
        controls: From `read_controls`.

    Raises:
        InputError: The controls are of another feeder.
    """
    controls = controls.of(tangent.network.feeder)
    (terms, owner), ports = controls.terms, controls.ports
    # The current that each device draws in addition, at its own ports.
    drawn = np.zeros((ports.shape[0], len(controls.devices)), complex)
    for k, device in enumerate(controls.devices):
        orders = np.arange(1, len(device.terms) + 1)
        if device.kind == "regulator":
            ratio = 1 + device.step * device.position
            rate = -orders * device.step * _weights(device, device.position) / ratio
        else:  # the next step, or else the last
            rate = 1.0 * (orders == min(device.position + 1, device.highest))
        drawn[:, k] = np.tensordot(rate, terms[owner == k], 1) @ (ports @ tangent.volts)
    found = tangent.sensitivities(tangent.response(sparse.csc_array(ports.T @ -drawn)))
    return found._replace(loading=found.loading + controls.loading_ports @ drawn)


def _weights(device: SwitchedDevice, position: float) -> np.ndarray:
    return term_weights(np.array(position), device.step, np.arange(1, len(device.terms) + 1))
