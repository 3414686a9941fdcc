"""Reading a feeder's regulators and capacitor controls from the engine."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxwdar.grid.controls import equipment
from jaxwdar.grid.controls.equipment import (
    CapacitorRule,
    Controls,
    NotModelled,
    RegulatorRule,
    Sensors,
    SwitchedDevice,
)
from jaxwdar.grid.controls.existing_pv import read_controlled_pv
from jaxwdar.grid.feeder import GROUND, Feeder
from jaxwdar.grid.network import incidence
from jaxwdar.grid.notes import Findings
from jaxwdar.grid.opendss.assemble import WHOLE_MATRIX
from jaxwdar.grid.opendss.elements import terminal_nodes
from jaxwdar.grid.opendss.engine import Engine, each, loaded, say
from jaxwdar.grid.opendss.syntax import fields
from jaxwdar.grid.settling import CONTROLS_OFF

PHASE_CHOICES = {"min": equipment.LOWEST, "avg": equipment.MEAN, "max": equipment.HIGHEST}
CAPACITOR_KINDS = {
    "current": equipment.BY_CURRENT,
    "voltage": equipment.BY_VOLTAGE,
    "kvar": equipment.BY_KVAR,
    "time": equipment.BY_TIME,
}
PASSIVE_CLASSES = ("line", "transformer", "autotrans", "reactor", "capacitor")
# This share of a step stays in when it is switched out, so that a star point does not float free.
LEFT_IN = 1e-7
# A device's admittance where it is held must match its terms to this share.
SAME_ADMITTANCE = 1e-6


class _Element(NamedTuple):
    """An element where it is held. `nodes` are the feeder's, as terminals × conductors."""

    name: str
    phases: int
    nodes: np.ndarray
    admittance: np.ndarray


@dataclass(frozen=True)
class _Circuit:
    """The engine, holding a feeder as it is held."""

    engine: Engine
    feeder: Feeder
    index: dict[str, int]
    engine_nodes: list[str]

    def properties(self, element: str, *keys: str) -> list[str]:
        self.engine.Circuit.SetActiveElement(element)
        return [self.engine.Properties.Value(key).lower() for key in keys]

    def element(self, name: str) -> _Element:
        self.engine.Circuit.SetActiveElement(name)
        active, own = self.engine.CktElement, terminal_nodes(self.engine)
        nodes = [self.node(self.engine_nodes[k]) if k != GROUND else k for k in own.ravel()]
        admittance = np.array(active.YPrim(), float).view(complex).reshape(own.size, -1, order="F")
        return _Element(name, active.NumPhases(), np.reshape(nodes, own.shape), admittance)

    def node(self, name: str) -> int:
        if name not in self.index and not name.endswith(".0"):
            raise NotModelled("it is connected to a node that has no supply")
        return self.index.get(name, GROUND)

    def volts(self, starts: Sequence[int], ends: Any = GROUND) -> sparse.csr_array:
        pairs = np.column_stack(np.broadcast_arrays(starts, ends)).tolist()
        return incidence(pairs, len(self.index))

    def run(self, commands: list[str]) -> None:
        say(self.engine, self.feeder.script, commands)
        self.engine.Solution.BuildYMatrix(WHOLE_MATRIX, True)


class _Plan(NamedTuple):
    """A device that lacks its terms, and whose currents leave out the compensation."""

    device: SwitchedDevice
    held: _Element
    measured: _Element
    conductors: dict[str, tuple[np.ndarray, float]]
    """For each sensor of a current, its conductors in `measured`, and its ratio."""


def read_controls(feeder: Feeder) -> Controls:
    """The regulators, switched capacitors and controlled PV of a feeder, for `PowerFlow`.

    Args:
        feeder: The feeder. Its held taps become the devices' default positions.

    Returns:
        The controls, with a note that names each one that is not modelled and so stays as held.
    """
    findings, script = Findings(), feeder.script
    if not feeder.held and not script.left_out:
        return Controls(feeder)
    with loaded(script) as engine:
        enabled = engine.Solution.ControlMode() != CONTROLS_OFF
        pv = read_controlled_pv(engine, feeder, findings)
        say(engine, script, [*feeder.held, "makebuslist"])
        engine.Solution.BuildYMatrix(WHOLE_MATRIX, True)
        index = {node: k for k, node in enumerate(feeder.nodes)}
        circuit = _Circuit(engine, feeder, index, [n.lower() for n in engine.Circuit.YNodeOrder()])
        wanted = [(f"regcontrol.{name}", _regulator) for name in each(engine.RegControls)]
        wanted += [(f"capcontrol.{name}", _capacitor) for name in each(engine.CapControls)]
        plans: dict[str, _Plan] = {}
        for name, read in wanted:
            try:
                plan = read(circuit, name)
                if any(plan.held.name == other.held.name for other in plans.values()):
                    raise NotModelled("another control has the same device")
                plans[name] = plan
            except NotModelled as reason:
                findings.warn(f"A control does not act if {reason}", name)
        ready = _with_terms(circuit, plans, findings)
    bare = Controls(feeder, tuple(plan.device for plan in ready))
    devices = tuple(_with_compensation(plan, bare) for plan in ready)
    return Controls(feeder, devices, pv, enabled, findings.notes)


def _regulator(circuit: _Circuit, name: str) -> _Plan:
    def numbers(*keys: str) -> list[float]:
        return [float(value) for value in circuit.properties(name, *keys)]

    transformer, remote, phase = circuit.properties(name, "transformer", "bus", "ptphase")
    flags = circuit.properties(name, "reversible", "cogen", "revneutral", "inversetime")
    reversible, cogeneration, neutral, inverse_time = (flag.startswith("y") for flag in flags)
    winding, tapped, most_steps = map(int, numbers("winding", "tapwinding", "maxtapchange"))
    pt, remote_pt, ct, limit = numbers("ptratio", "remoteptratio", "ctprim", "vlimit")
    if transformer not in circuit.engine.Transformers.AllNames():
        raise NotModelled("it regulates an autotransformer")
    element = circuit.element(f"transformer.{transformer}")
    circuit.engine.Transformers.Name(transformer)
    circuit.engine.Transformers.Wdg(tapped)
    taps = circuit.engine.Transformers
    lowest, highest, ratio, count = taps.MinTap(), taps.MaxTap(), taps.Tap(), taps.NumTaps()
    if not (0 < lowest < highest and count > 0 and min(pt, remote_pt, ct) > 0):
        raise NotModelled("its range of taps, or the ratio of its PT or CT, is not positive")
    step = (highest - lowest) / count

    nodes, (base, ends) = element.nodes[winding - 1], _winding(circuit, element, winding)
    phases = np.arange(element.phases)
    phases = phases if phase in PHASE_CHOICES else phases[[min(int(phase), element.phases) - 1]]
    local = voltage = circuit.volts(nodes[phases], nodes[ends[phases]]) / pt
    resistance, reactance, magnitude = (
        np.array(numbers(*keys)) for keys in (("r", "revr"), ("x", "revx"), ("ldc_z", "rev_z"))
    )
    compensates = not remote and any((resistance[0], reactance[0], magnitude[0]))
    if remote:
        bus, *listed = remote.split(".")
        start, end = (circuit.node(f"{bus}.{k}") for k in [*(listed or ["1"]), "0"][:2])
        is_delta = fields(circuit.properties(element.name, "conns")[0].strip("[] "))[winding - 1]
        voltage = circuit.volts([start], end if is_delta.startswith("d") else GROUND) / remote_pt
        local, phases = circuit.volts(nodes[:1], nodes[ends[0]]) / pt, phases[:1]
    delay, tap_delay, reverse_delay, threshold = numbers(
        "delay", "tapdelay", "revdelay", "revthreshold"
    )
    rule = RegulatorRule(
        target=tuple(numbers("vreg", "revvreg")),
        band=tuple(numbers("band", "revband")),
        line_drop=tuple((resistance + 1j * reactance) * (compensates and not magnitude[0])),
        line_drop_magnitude=tuple(magnitude * (compensates and bool(magnitude[0]))),
        voltage_phases=PHASE_CHOICES.get(phase, equipment.HIGHEST),
        voltage_limit=limit if limit > 0 else math.inf,
        steps_per_volt=pt / base / step * (1 if tapped == winding else -1),
        most_steps=most_steps,
        delay=delay,
        inverse_time=inverse_time,
        reverse_watts=1000 * threshold if (reversible or cogeneration) and not remote else math.inf,
        reverse_delay=reverse_delay,
        cogeneration=cogeneration,
        reverse_neutral=neutral,
        neutral_delay=tap_delay,
    )
    position, first, last = np.round((np.array([ratio, lowest, highest]) - 1) / step, 9).tolist()
    sensors = Sensors(voltage, local, voltage, circuit.volts(nodes), voltage)
    device = SwitchedDevice(
        element.name,
        "regulator",
        position,
        first,
        last,
        step,
        tapped,
        element.nodes,
        np.empty(0),
        rule,
        sensors,
    )
    terminal = (winding - 1) * len(nodes) + np.arange(len(nodes))
    return _Plan(
        device,
        element,
        element,
        {"current": (terminal[phases], ct), "terminal_amps": (terminal, 1)},
    )


def _winding(circuit: _Circuit, element: _Element, winding: int) -> tuple[float, np.ndarray]:
    """A winding's rated volts, and the conductor at which each of its phases ends."""
    *lists, lead = circuit.properties(element.name, "kvs", "conns", "leadlag")
    kvs, conns = (fields(text.strip("[] ")) for text in lists)
    kv, delta = [float(value) for value in kvs], [conn.startswith("d") for conn in conns]
    count, volts = element.phases, 1000 * kv[winding - 1]
    if not delta[winding - 1]:
        return volts / (math.sqrt(3) if count > 1 else 1), np.full(count, count)
    # Beside a wye, a delta is wound whichever way makes the low side lag, or lead.
    backwards = delta[0] != delta[1] and delta[kv[1] > kv[0]] != lead.startswith(("lead", "euro"))
    return volts, (np.arange(count) + (-1 if backwards else 1)) % count if count > 2 else np.arange(
        count
    ) + 1


def _capacitor(circuit: _Circuit, name: str) -> _Plan:
    bank, measured, kind, pt_phase, ct_phase, override, bus = circuit.properties(
        name, "capacitor", "element", "type", "ptphase", "ctphase", "voltoverride", "vbus"
    )
    keys = ("terminal", "ptratio", "ctratio", "onsetting", "offsetting", "vmin", "vmax")
    terminal, pt, ct, on, off, low, high, *delays = map(
        float, circuit.properties(name, *keys, "delay", "delayoff", "deadtime")
    )
    if kind not in CAPACITOR_KINDS:
        raise NotModelled(f"its type is {kind}")
    if kind in ("current", "kvar") and not measured.startswith(PASSIVE_CLASSES):
        raise NotModelled("it measures the current of a load or a generator")
    if not min(pt, ct) > 0:
        raise NotModelled("the ratio of its PT or CT is not positive")
    element = circuit.element(f"capacitor.{bank}")
    states, conn = circuit.properties(element.name, "states", "conn")
    steps = [int(state) for state in fields(states.strip("[] "))]
    position = 0 if circuit.engine.CktElement.IsOpen(1, 0) else sum(steps)

    seen = circuit.element(measured or element.name)
    nodes = sensed = seen.nodes[int(terminal) - 1]
    overrides = override.startswith("y") and kind != "voltage"
    if overrides and bus in circuit.feeder.buses:
        sensed = np.array(list(circuit.feeder.buses[bus].phases.values()))
    if pt_phase in PHASE_CHOICES:
        voltage = circuit.volts(sensed[: seen.phases])
    else:
        k = (int(pt_phase) - 1) % len(sensed)
        other = sensed[(k + 1) % element.phases % len(sensed)] if conn.startswith("d") else GROUND
        voltage = circuit.volts([sensed[k]], other)
    conductors = (int(terminal) - 1) * len(nodes) + np.arange(len(nodes))
    # For one phase the engine reads the first terminal, whichever is named.
    phases = (
        conductors[: element.phases] if ct_phase in PHASE_CHOICES else np.array([int(ct_phase) - 1])
    )
    rule = CapacitorRule(
        CAPACITOR_KINDS[kind],
        on,
        off,
        PHASE_CHOICES.get(pt_phase, equipment.MEAN),
        PHASE_CHOICES.get(ct_phase, equipment.MEAN),
        (low, high) if overrides else (-math.inf, math.inf),
        *delays,
    )
    sensors = Sensors(voltage / pt, voltage, voltage, circuit.volts(nodes), voltage)
    device = SwitchedDevice(
        element.name,
        "capacitor",
        position,
        0,
        len(steps),
        0.0,
        0,
        element.nodes,
        np.empty(0),
        rule,
        sensors,
    )
    return _Plan(device, element, seen, {"current": (phases, ct), "terminal_amps": (conductors, 1)})


def _with_terms(circuit: _Circuit, plans: dict[str, _Plan], findings: Findings) -> list[_Plan]:
    """Learn how each device's admittance follows its position, by moving it in the engine."""
    places = {
        name: np.linspace(d.lowest, d.highest, 3 if d.kind == "regulator" else int(d.highest) + 1)
        for name, (d, *_) in plans.items()
    }
    samples: dict[str, list[np.ndarray]] = {name: [] for name in plans}
    for k in range(max(map(len, places.values()), default=0)):
        moving = [name for name in plans if k < len(places[name])]
        circuit.run(
            [text for name in moving for text in plans[name].device.commands(places[name][k])]
        )
        for name in moving:
            samples[name].append(circuit.element(plans[name].held.name).admittance)
    ready = []
    for name, plan in plans.items():
        device, orders = plan.device, np.arange(1, len(places[name]))
        at = np.append(places[name], device.position)[:, None]
        weights = np.column_stack(
            [np.ones(len(at)), equipment.term_weights(at, device.step, orders)]
        )
        terms = np.einsum("ts,sij->tij", np.linalg.inv(weights[:-1]), samples[name])
        error = np.tensordot(weights[-1], terms, 1) - plan.held.admittance
        if abs(error).max() > SAME_ADMITTANCE * np.abs(samples[name]).max():
            findings.warn("A control does not act if its device is partly open", name)
            continue
        share = 1 - LEFT_IN * (device.kind == "capacitor")
        ready.append(plan._replace(device=replace(device, terms=share * terms[1:])))
    return ready


def _with_compensation(plan: _Plan, controls: Controls) -> SwitchedDevice:
    """The device with its sensors of current, which may measure a device that is itself moving."""
    measured, size = plan.measured, len(controls.feeder.nodes)
    nodes = measured.nodes.ravel()
    amps = sparse.csr_array(measured.admittance) @ incidence([(n, GROUND) for n in nodes], size)
    made_up = np.zeros((len(nodes), controls.ports.shape[0]))
    if measured.name in controls.port_slices:
        made_up[nodes != GROUND, controls.port_slices[measured.name]] = np.eye(sum(nodes != GROUND))
    amps = sparse.hstack([amps, -made_up], format="csr")
    rows = {key: amps[own] / ratio for key, (own, ratio) in plan.conductors.items()}
    return replace(plan.device, sensors=plan.device.sensors._replace(**rows))
