"""The linear model of a feeder whose regulators act.

An ideal regulator has no steps and no dead band, and keeps its reading where it was at the mean
load. The voltages are then linear again, with other slopes: PV can no longer raise the voltage at
a regulator's output through the line before it, and line-drop compensation can even reverse a
sign. What real controls add to that is measured hour by hour, in `acting.py`.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxwdar import grid
from jaxwdar.grid.controls.equipment import MEAN, RegulatorRule, SwitchedDevice, term_weights

NUDGE = 1e-3  # of a step, or of a kW, for the slopes of a control's reading
WEAK_CONTROL = 0.05  # a tap that moves the readings by less than this share of a step is no control
FINER = 50  # an ideal regulator has this many steps for each real one …
FINE_BAND = 4  # … and a band of this many


class Regulation(NamedTuple):
    """What the feeder's devices do to the monitored voltages."""

    by_step: np.ndarray  # voltages × devices, squared p.u.
    steps: np.ndarray  # devices × inputs: how the ideal regulators answer p, q and the loads
    play: np.ndarray  # 2 × devices: how many steps below and above that each may be
    ideal: "grid.Controls"  # those regulators, for the AC flow
    first_positions: np.ndarray  # of them, by the inputs: the linear model's guess


def regulation(linear: "grid.LinearModel", controls: "grid.Controls") -> Regulation:
    """The regulators' answer at the point where `linear` is exact."""
    tangent = grid.Tangent(linear.network, linear.point[2 * len(linear.network.units) :])
    by_step = grid.position_sensitivities(tangent, controls)
    devices, state = controls.devices, linear.volts[:, None]
    by_device = np.vstack([by_step.volts, _compensation(controls, linear.volts)])
    # A bank switches by jumps, a reversible regulator may turn round, and one at its end is stuck.
    ideal = {
        k: (d, d.rule)
        for k, d in enumerate(devices)
        if isinstance(d.rule, RegulatorRule) and d.rule.most_steps > 0
        if math.isinf(d.rule.reverse_watts) and d.lowest < d.position < d.highest
    }
    steps = np.zeros((len(devices), len(linear.point)))
    play = np.array([[d.lowest - d.position, d.highest - d.position] for d in devices]).T
    if ideal:
        own, by_input = (
            np.stack([_reading_slopes(*each, state, change) for each in ideal.values()])
            for change in (by_device[:, list(ideal)], linear.dvolts)
        )
        steps[list(ideal)] = -np.linalg.pinv(own, WEAK_CONTROL) @ by_input
        for k, (_, rule) in ideal.items():
            play[:, k] = np.array([-1, 1]) * (rule.band[0] * abs(rule.steps_per_volt) + 1)
    fine = tuple(_idealised(*each, state) for each in ideal.values())
    ideally = dataclasses.replace(controls, devices=fine)
    return Regulation(by_step.u, steps, play, ideally, FINER * steps[list(ideal)])


def _idealised(device: SwitchedDevice, rule: RegulatorRule, state: np.ndarray) -> SwitchedDevice:
    """The regulator with tiny steps, set to keep the reading that it has in this `state`."""
    per_volt = FINER * rule.steps_per_volt
    rule = rule._replace(
        target=(float(_reading(device, rule, state, state)[0]),) * 2,
        band=(FINE_BAND / abs(per_volt),) * 2,
        steps_per_volt=per_volt,
        most_steps=round(FINER * (device.highest - device.lowest)),
        inverse_time=False,
    )
    ends = {name: FINER * getattr(device, name) for name in ("position", "lowest", "highest")}
    return dataclasses.replace(device, step=device.step / FINER, rule=rule, **ends)


def regulated(linear: "grid.LinearModel", answer: Regulation) -> "grid.LinearModel":
    """The model with the ideal regulators in its voltages. Currents keep their slopes."""
    change, units = answer.by_step @ answer.steps, len(linear.network.units)
    by_p, by_q, by_load = np.split(change, [units, 2 * units], axis=1)
    return dataclasses.replace(
        linear,
        u0=linear.u0 - change @ linear.point,
        du_dp=linear.du_dp + by_p,
        du_dq=linear.du_dq + by_q,
        du_dload=linear.du_dload + by_load,
    )


def with_play(
    linear: "grid.LinearModel", ranges: "grid.Ranges", answer: Regulation
) -> tuple["grid.LinearModel", "grid.Ranges"]:
    """For screening the voltages: each device's play, as if it were one more load."""
    low, high = (
        np.append(ranges.load_min, answer.play[0]),
        np.append(ranges.load_max, answer.play[1]),
    )
    return (
        dataclasses.replace(linear, du_dload=np.hstack([linear.du_dload, answer.by_step])),
        dataclasses.replace(ranges, load_min=low, load_max=high),
    )


def _compensation(controls: "grid.Controls", volts: np.ndarray) -> np.ndarray:
    """Ports × devices: the currents that stand for one step of each regulator, to first order."""
    (terms, owner), across = controls.terms, controls.ports @ volts
    columns = []
    for k, device in enumerate(controls.devices):
        orders = np.arange(1, len(device.terms) + 1)
        held, moved = (term_weights(device.position + by, device.step, orders) for by in (0, NUDGE))
        columns.append(np.tensordot((held - moved) / NUDGE, terms[owner == k], 1) @ across)
    return np.stack(columns, axis=1)


def _reading_slopes(
    device: SwitchedDevice, rule: RegulatorRule, state: np.ndarray, change: np.ndarray
) -> np.ndarray:
    """The change of a regulator's compensated voltage, in steps, for each column of `change`."""
    up, down = (_reading(device, rule, state, change, by) for by in (NUDGE, -NUDGE))
    return (up - down) / (2 * NUDGE) * rule.steps_per_volt


def _reading(
    device: SwitchedDevice,
    rule: RegulatorRule,
    state: np.ndarray,
    change: np.ndarray,
    by: float = 0,
) -> np.ndarray:
    """A regulator's compensated voltage at `state + by × change`."""

    def sensed(columns: np.ndarray) -> np.ndarray:
        """Voltage and current by phase. Either side may leave out the compensation currents."""
        sensors = (device.sensors.voltage, device.sensors.current)
        return np.stack([s[:, : len(columns)] @ columns[: s.shape[1]] for s in sensors])

    held = sensed(state)
    size = abs(held[0, :, 0])
    phases = np.eye(len(size))[(rule.voltage_phases * size).argmax()]
    phases = np.full(len(size), 1 / len(size)) if rule.voltage_phases == MEAN else phases
    voltage, current = phases @ (held + by * sensed(change))
    return abs(voltage + rule.line_drop[0] * current) - rule.line_drop_magnitude[0] * abs(current)
