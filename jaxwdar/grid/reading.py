"""Reading a feeder from any source, and settling its taps."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxwdar.errors import InputError
from jaxwdar.grid.crosscheck import crosscheck
from jaxwdar.grid.feeder import Command, Feeder, Script
from jaxwdar.grid.opendss.assemble import assemble
from jaxwdar.grid.opendss.engine import loaded, rehearse
from jaxwdar.grid.opendss.reader import read_script
from jaxwdar.grid.opendss.syntax import number
from jaxwdar.grid.pandapower.translation import pandapower_script
from jaxwdar.grid.settling import has_controls, settle

SOURCE_PU_RANGE = (0.5, 1.5)


def read_feeder(
    source: Any,
    *,
    source_pu: float | None = None,
    frequency: float | None = None,
    voltage_bases: Sequence[float] | None = None,
) -> Feeder:
    """Read a feeder, and check the reading against OpenDSS's own solution.

    Args:
        source: the path of an OpenDSS master file or a pandapower `.json` file, or a pandapower
            network.
        source_pu: the source's voltage in p.u., in place of the file's.
        frequency: the base frequency in Hz, in place of the file's.
        voltage_bases: line-to-line kV that count as 1 p.u. Each replaces the base of the levels
            within 12 % of it.

    Returns:
        The feeder, with its controls settled at noon at the file's own loads. `settle_taps`
        settles them at others. Read its `warnings` before trusting it.

    Raises:
        InputError: the feeder cannot be read. The message names the file, the place and a remedy.
    """
    if frequency is not None and not 0 < frequency < math.inf:
        raise InputError(f"The frequency is {frequency}. Give it in Hz, such as 50 or 60.")
    levels = () if voltage_bases is None else np.ravel(voltage_bases)
    chosen_kv = tuple(number(str(kv), "The voltage bases") for kv in levels)
    if isinstance(source, str | os.PathLike) and Path(source).suffix.lower() != ".json":
        script = read_script(Path(source), frequency)
    else:
        script = pandapower_script(source, frequency)
    rehearse(script)
    feeder = build_feeder(replace(script, chosen_kv=chosen_kv), source_pu)
    found = crosscheck(feeder)
    # The script keeps them too, so that they outlast `settle_taps`.
    return replace(found.added_to(feeder), script=found.added_to(feeder.script))


def build_feeder(script: Script, source_pu: float | None = None) -> Feeder:
    """The feeder of a trusted script, with its source at `source_pu` if that is given."""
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
        return settle(engine, feeder, feeder.load_kw) if has_controls(engine) else feeder


def settle_taps(feeder: Feeder, load_kw: ArrayLike) -> Feeder:
    """Settle a feeder's controls at noon at other loads, and hold them there.

    Args:
        feeder: as `read_feeder` gave it.
        load_kw: the value of each of its load columns, in kW.

    Returns:
        The feeder with new taps, capacitor states and kvar of voltage-holding generators.

    Raises:
        InputError: the power flow does not converge at `load_kw`.
    """
    load_kw = feeder.checked_load(load_kw)
    if not feeder.held:
        return feeder
    with loaded(feeder.script) as engine:
        return settle(engine, feeder, load_kw)
