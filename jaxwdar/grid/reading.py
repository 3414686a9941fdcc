"""Reading a feeder from any source, and settling its taps."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from opendssdirect import DSSException

from jaxwdar.errors import InputError
from jaxwdar.grid.feeder import Command, Feeder, Script
from jaxwdar.grid.notes import some
from jaxwdar.grid.opendss.assemble import assemble
from jaxwdar.grid.opendss.engine import Engine, each, loaded, run
from jaxwdar.grid.opendss.injections import load_commands
from jaxwdar.grid.opendss.reader import read_script
from jaxwdar.grid.opendss.syntax import quote
from jaxwdar.grid.pandapower.translation import pandapower_script

SOURCE_PU_RANGE = (0.5, 1.5)
CONTROLS_OFF = -1
_SETTLE = "set maxiterations=200 maxcontroliter=200"
# The engine's usual relief: below this voltage a load turns into an impedance.
_SOFT_LOADS = "batchedit load..* vminpu=0.95 vlowpu=0.5"


def read_feeder(
    source: Any,
    *,
    source_pu: float | None = None,
    frequency: float | None = None,
    voltage_bases: Sequence[float] | None = None,
) -> Feeder:
    """Read an OpenDSS master file, a pandapower `.json` file or a pandapower network.

    `source_pu` and `frequency` override the file. Taps are settled at the file's own loads;
    `settle_taps` settles them at others.
    """
    if frequency is not None and not 0 < frequency < math.inf:
        raise InputError(f"The frequency is {frequency}. Give it in Hz, such as 50 or 60.")
    if isinstance(source, str | os.PathLike) and Path(source).suffix.lower() != ".json":
        script = read_script(Path(source), frequency)
    else:
        script = pandapower_script(source, frequency)
    return build_feeder(replace(script, chosen_kv=tuple(voltage_bases or ())), source_pu)


def build_feeder(script: Script, source_pu: float | None = None) -> Feeder:
    if source_pu is not None:
        low, high = SOURCE_PU_RANGE
        if not low <= source_pu <= high:
            raise InputError(
                f"{script.source}: the source voltage {source_pu} is not from {low} to {high}. "
                "Give it in p.u., such as 1.02."
            )
        setting = Command(f"edit vsource.source pu={float(source_pu)!r}", script.source)
        script = replace(script, commands=(*script.commands, setting))
    with loaded(script) as engine:
        feeder = assemble(engine, script)
        return _settle(engine, feeder, feeder.load_kw) if _has_controls(engine) else feeder


def settle_taps(feeder: Feeder, load_kw: ArrayLike) -> Feeder:
    """The feeder with regulators and capacitor controls settled at `load_kw`, and then held."""
    load_kw = feeder.checked_load(load_kw)
    if not feeder.held:
        return feeder
    with loaded(feeder.script) as engine:
        return _settle(engine, feeder, load_kw)


def _has_controls(engine: Engine) -> bool:
    return any(c.First() for c in (engine.RegControls, engine.CapControls, engine.SwtControls))


def _settle(engine: Engine, feeder: Feeder, load_kw: np.ndarray) -> Feeder:
    script = feeder.script
    texts = [*load_commands(feeder, load_kw.tolist()), _SETTLE]
    run(engine, (Command(text, script.source) for text in texts))
    # The second attempt serves feeders too heavily loaded to solve at constant power.
    settled = _solves(engine, "solve") or _solves(engine, _SOFT_LOADS, "init", "solve")
    if not settled and not engine.Solution.Converged():
        raise InputError(
            f"{script.source}: the power flow does not converge at {load_kw.sum():.6g} kW of load, "
            "so the taps cannot be settled. Check the size and unit of the loads."
        )
    ending = "settled" if settled else "were left hunting"
    where = f"their controls {ending} at {load_kw.sum():.6g} kW of load, without new PV"
    if engine.Solution.ControlMode() == CONTROLS_OFF:
        where = "the file sets them, since it turns controls off"
    held, taps, states = _positions(engine, script.source)
    # Read afresh, so that the loads are the file's own again.
    with loaded(script) as fresh:
        run(fresh, (Command(text, script.source) for text in held))
        feeder = assemble(fresh, script)
    positions = [f"{name} at {ratio:.5g}" for name, ratio in taps.items()] + states
    notes = []
    if positions:
        notes.append(f"Taps and capacitors are held where {where}: {some(positions)}.")
    return replace(feeder, taps=taps, held=held, notes=(*feeder.notes, *notes))


def _solves(engine: Engine, *commands: str) -> bool:
    try:
        for command in commands:
            engine.Text.Command(command)
    except DSSException:
        return False
    return bool(engine.Solution.Converged())


def _positions(engine: Engine, origin: str) -> tuple[tuple[str, ...], dict[str, float], list[str]]:
    """Commands that hold every controlled device, the taps, and the capacitors' states in words."""
    held, taps, states = ["set controlmode=off"], {}, []
    controls = engine.RegControls
    for name, winding in [(controls.Transformer(), controls.TapWinding()) for _ in each(controls)]:
        element = quote(f"transformer.{name}", origin)
        engine.Transformers.Name(name)
        engine.Transformers.Wdg(winding)
        taps[name] = engine.Transformers.Tap()
        held.append(f"edit {element} wdg={winding} tap={taps[name]!r}")
    for name in dict.fromkeys(engine.CapControls.Capacitor() for _ in each(engine.CapControls)):
        engine.Capacitors.Name(name)
        steps = engine.Capacitors.States()
        element = quote(f"capacitor.{name}", origin)
        held.append(f"edit {element} states=[{' '.join(map(str, steps))}]")
        states.append(f"{name} {'on' if any(steps) else 'off'}")
    for name, terminal in [
        (engine.SwtControls.SwitchedObj(), engine.SwtControls.SwitchedTerm())
        for _ in each(engine.SwtControls)
    ]:
        engine.Circuit.SetActiveElement(name)
        verb = "open" if engine.CktElement.IsOpen(terminal, 0) else "close"
        held.append(f"{verb} {quote(name, origin)} {terminal}")
    return tuple(held), taps, states
