"""Letting a feeder's controls act at one operating point, and then holding them there."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.linalg import splu

from jaxwdar.errors import InputError
from jaxwdar.grid.feeder import Feeder, Load
from jaxwdar.grid.network import incidence
from jaxwdar.grid.notes import Findings
from jaxwdar.grid.opendss.assemble import assemble
from jaxwdar.grid.opendss.engine import Engine, each, loaded, real, say, solves
from jaxwdar.grid.opendss.injections import definitions, load_commands, solved_volts
from jaxwdar.grid.opendss.loads import HOLDS_VOLTAGE, rated_volts
from jaxwdar.grid.opendss.syntax import fields, quote

CONTROLS_OFF = -1
# A generator holds its voltage once a further step would move it by less than this, in p.u.
HELD_PU = 1e-6
MAX_KVAR_STEPS = 30
SWEEPS_PER_STEP = 50
# Near collapse a whole step overshoots, so shorter ones are tried in turn.
STEP_SHARES = (1, 1 / 4, 1 / 16)
# PV matters around noon, so that is when a control that follows the clock is read.
_SETTLE = "set maxiterations=200 maxcontroliter=200 hour=12"
# The engine's usual relief: below this voltage a load turns into an impedance.
_SOFT_LOADS = "batchedit load..* vminpu=0.95 vlowpu=0.5"


@dataclass(frozen=True)
class _VoltageHolder:
    """A generator that holds the mean voltage of its ports, within its limits of output."""

    load: Load
    volts: float
    min_kvar: float
    max_kvar: float


def has_controls(engine: Engine) -> bool:
    """Whether the circuit in the engine has anything to settle."""
    controls = (engine.RegControls, engine.CapControls, engine.SwtControls)
    models = (engine.Generators.Model() for _ in each(engine.Generators))
    return any(collection.First() for collection in controls) or HOLDS_VOLTAGE in models


def settle(engine: Engine, feeder: Feeder, load_kw: np.ndarray) -> Feeder:
    """The feeder with its controls held where they settle at `load_kw`.

    The engine must hold the feeder's script, and is left holding the result.

    Raises:
        InputError: the power flow does not converge.
    """
    script, holders = feeder.script, _voltage_holders(engine, feeder)
    total = load_kw[[load.kind != "kvar" for load in feeder.loads]].sum()
    say(engine, script, [*load_commands(feeder, load_kw.tolist()), _SETTLE])
    # The second attempt serves feeders too heavily loaded to solve at constant power.
    settled = solves(engine, "solve") or solves(engine, _SOFT_LOADS, "init", "solve")
    if not settled and not engine.Solution.Converged():
        raise InputError(
            f"{script.source}: the power flow does not converge at {total:.6g} kW of load, "
            "so the taps cannot be settled. Check the size and unit of the loads."
        )
    findings = Findings()
    kvars = _hold_voltages(engine, feeder, holders, findings)
    for name in each(engine.RegControls):
        bus = engine.RegControls.MonitoredBus().partition(".")[0].lower()
        if bus and bus not in feeder.buses:
            reason = "These regulators watch a bus that has no supply, and so run to their limit"
            findings.warn(reason, f"{name} (bus {bus})", remedy="Check the bus's name.")
    ending = "settled" if settled else "were left hunting"
    where = f"their controls {ending} at noon, at {total:.6g} kW of load, without new PV"
    if engine.Solution.ControlMode() == CONTROLS_OFF:
        where = "the file sets them, since it turns controls off"
    held, taps, states = _positions(engine, script.source)
    if positions := [f"{name} at {ratio:.5g}" for name, ratio in taps.items()] + states:
        record = findings.note if settled else findings.warn
        record(f"Taps and capacitors are held where {where}", *positions)
    for holder, kvar in zip(holders, kvars, strict=True):
        held.append(f"edit {quote(holder.load.element, script.source)} model=4 kvar={kvar!r}")
        findings.warn(
            "Generators that control their voltage keep, all year, the kvar that does so at "
            f"{total:.6g} kW of load without new PV",
            f"{holder.load.name} at {kvar:.4g} kvar",
        )
    # Read afresh, so that the loads are the file's own again.
    with loaded(script) as fresh:
        say(fresh, script, held)
        feeder = assemble(fresh, script)
    return replace(findings.added_to(feeder), taps=taps, held=tuple(held))


def _voltage_holders(engine: Engine, feeder: Feeder) -> list[_VoltageHolder]:
    supplied = {load.element: load for load in feeder.loads if load.kind == "generator"}
    holders = []
    for name in each(engine.Generators):
        load = supplied.get(f"generator.{name.lower()}")
        if load is not None and engine.Generators.Model() == HOLDS_VOLTAGE:
            pu, *limits = (real(engine, k) for k in ("vpu", "minkvar", "maxkvar"))
            holders.append(_VoltageHolder(load, pu * rated_volts(engine), *sorted(limits)))
    return holders


def _hold_voltages(
    engine: Engine, feeder: Feeder, holders: list[_VoltageHolder], findings: Findings
) -> list[float]:
    """The kvar that each generator gives, by projected Newton steps on the network's reactance.

    The engine's own iteration steps by the admittance of the generator's bus, and so hunts for
    ever beside a short line.
    """
    if not holders:
        return []
    counts = [len(holder.load.ports) for holder in holders]
    ports = incidence([port for h in holders for port in h.load.ports], len(feeder.nodes))
    mean = np.repeat(np.diag(1 / np.array(counts)), counts, axis=1)
    across = (ports @ feeder.no_load_volts)[:, None]
    moved = ports @ splu(feeder.admittance).solve(ports.T @ (1000j * mean.T / across).conj())
    volts_per_kvar = mean @ (moved * across.conj() / abs(across)).real
    target = np.array([holder.volts for holder in holders])
    # The engine's loads already hold this much, from an earlier settling.
    start = np.array([-holder.load.steady_kvar for holder in holders])
    kvar = start.copy()

    def commands(verb: str, kvar: np.ndarray) -> list[str]:
        return [
            f"{verb} load.jaxwdar_kvar_{k}_{part} {properties} vlowpu=0"
            for k, holder in enumerate(holders)
            for part, properties in enumerate(
                definitions(feeder, holder.load.ports, 0, start[k] - kvar[k])
            )
        ]

    solves(engine, *commands("new", kvar), "set miniterations=20", "solve")
    for _ in range(MAX_KVAR_STEPS):
        solved = solved_volts(engine)
        error = target - mean @ abs(ports @ np.array([solved[node] for node in feeder.nodes]))
        before = kvar.copy()
        for k, holder in [*enumerate(holders)] * SWEEPS_PER_STEP:
            left = error[k] - volts_per_kvar[k] @ (kvar - before)
            step = left / max(volts_per_kvar[k, k], np.finfo(float).eps)
            kvar[k] = np.clip(kvar[k] + step, holder.min_kvar, holder.max_kvar)
        if (abs(volts_per_kvar @ (kvar - before)) <= HELD_PU * target).all():
            return list(kvar.tolist())
        steps = (before + share * (kvar - before) for share in STEP_SHARES)
        good = next(
            (q for q in steps if solves(engine, *commands("edit", q), "init", "solve")), None
        )
        if good is None:
            kvar = before
            break
        kvar = good
    findings.warn(
        "No kvar was found that holds the voltage of",
        *(holder.load.name for holder in holders),
        remedy="Check their vpu, kv and kvar limits, and the size of the loads.",
    )
    return list(kvar.tolist())


def _positions(engine: Engine, origin: str) -> tuple[list[str], dict[str, float], list[str]]:
    """Commands that hold every controlled device, the taps, and the capacitors' states in words."""
    held, taps, states = ["set controlmode=off"], {}, []
    controls, plain = engine.RegControls, set(engine.Transformers.AllNames())
    for name, winding in [(controls.Transformer(), controls.TapWinding()) for _ in each(controls)]:
        element = f"{'transformer' if name in plain else 'autotrans'}.{name}"
        engine.Circuit.SetActiveElement(element)
        ratios = fields(engine.Properties.Value("taps").strip("[] "))
        if not 1 <= winding <= len(ratios):
            raise InputError(f"{origin}: {element} has no winding {winding}. Correct its control.")
        taps[name] = float(ratios[winding - 1])
        held.append(f"edit {quote(element, origin)} wdg={winding} tap={taps[name]!r}")
    switched = [
        (engine.SwtControls.SwitchedObj(), engine.SwtControls.SwitchedTerm())
        for _ in each(engine.SwtControls)
    ]
    for name in dict.fromkeys(engine.CapControls.Capacitor() for _ in each(engine.CapControls)):
        engine.Capacitors.Name(name)
        steps, element = engine.Capacitors.States(), f"capacitor.{name}"
        held.append(f"edit {quote(element, origin)} states=[{' '.join(map(str, steps))}]")
        states.append(f"{name} {'on' if any(steps) else 'off'}")
        # A control also opens the terminal of a bank that is off.
        switched.append((element, 1))
    for element, terminal in switched:
        engine.Circuit.SetActiveElement(element)
        for conductor in range(1, engine.CktElement.NumConductors() + 1):
            verb = "open" if engine.CktElement.IsOpen(terminal, conductor) else "close"
            held.append(f"{verb} {quote(element, origin)} {terminal} {conductor}")
    return held, taps, states
