"""An OpenDSS script for one operating point, so that anyone can check it in their own tool."""

import math
import re
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from jaxwdar.grid.feeder import Script
from jaxwdar.grid.network import Network
from jaxwdar.grid.opendss.engine import preamble
from jaxwdar.grid.opendss.injections import definitions, load_commands
from jaxwdar.grid.opendss.syntax import comment, quote

FORMAT_VERSION = 1
# Accuracy comes from the number of iterations. A tight tolerance is never met where a delta
# winding floats, because rounding keeps moving its voltages to ground.
_SOLVE = ["set controlmode=off miniterations=150 maxiterations=1000", "solve"]


def operating_script(
    network: Network, p: ArrayLike, q: ArrayLike, load: ArrayLike, *, title: str = ""
) -> str:
    """The feeder with its taps held, its loads at `load` and the units at `p` and `q`, solved.

    The feeder is written out from its vetted commands. Including the user's master instead would
    run whatever else that file does.

    Args:
        network: the feeder and its units.
        p: each unit's output, in kW.
        q: each unit's reactive output, in kvar.
        load: the value of each of the feeder's load columns, in kW.
        title: text for the script's first comment.

    Returns:
        The text of a `.dss` file that needs no other file.

    Raises:
        InputError: `load` does not have one finite value for each column.
    """
    feeder = network.feeder
    levels = sorted({_line_kv(bus.base_volts) for bus in feeder.buses.values()})
    lines = [
        comment(f"jaxwdar operating point, format {FORMAT_VERSION}. {title}".strip()),
        comment(f"The feeder, from {feeder.name}"),
        *preamble(feeder.script),
        *_without_shapes(feeder.script),
        comment("Held taps and capacitors"),
        *feeder.held,
        comment("Voltage bases"),
        f"set voltagebases=[{' '.join(levels)}]",
        "calcvoltagebases",
        *(
            f"setkvbase bus={quote(bus.name, feeder.name)} kvll={_line_kv(bus.base_volts)}"
            for bus in feeder.buses.values()
        ),
        comment("Loads and existing generation, at constant power"),
        *load_commands(feeder, feeder.checked_load(load).tolist()),
        comment("New PV units"),
    ]
    settings = zip(network.units, np.asarray(p).tolist(), np.asarray(q).tolist(), strict=True)
    for index, (unit, kw, kvar) in enumerate(settings, start=1):
        name = f"pv{index}_" + re.sub(r"\W", "_", unit.name)
        for part, properties in enumerate(definitions(feeder, unit.ports, kw, kvar)):
            lines.append(f"new generator.{name}{f'_{part + 1}' if part else ''} {properties}")
    return "\n".join([*lines, *_SOLVE, ""])


def _without_shapes(script: Script) -> Iterator[str]:
    """One operating point needs a load shape's name, but not its year of values."""
    for command in script.commands:
        shape = re.match(r"(new|edit) loadshape\.\S+", command.text)
        if shape is None:
            yield command.text
        elif shape[1] == "new":
            yield shape[0]


def _line_kv(base_volts: float) -> str:
    return f"{base_volts * math.sqrt(3) / 1000:.12g}"
