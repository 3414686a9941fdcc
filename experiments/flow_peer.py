"""OpenDSS as the judge of the flow, working from a feeder's own files."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import opendssdirect

from jaxwdar import grid

MASTERS = {
    "ieee13": "ieee13/IEEE13Nodeckt.dss",
    "ieee123": "ieee123/IEEE123Master.dss",
    "european-lv": "european_lv/Master.dss",
    "iowa240": "iowa240/Master.dss",
    "ieee8500": "ieee8500/Master.dss",
}
CONSTANT_POWER = "batchedit load..* model=1 vminpu=0 vlowpu=0 vmaxpu=9"


@cache
def _engine() -> Any:
    opendssdirect.Basic.AllowChangeDir(False)
    return opendssdirect.NewContext()


def opened(master: Path, feeder: grid.Feeder) -> Any:
    """An engine with the file's circuit, its loads at constant power and its taps as `feeder`'s."""
    engine = _engine()
    start = ["clear", "set defaultbasefrequency=60", f'redirect "{master}"']
    settings = "set tolerance=1e-8 maxiterations=1000 maxcontroliter=200"
    engine.Text.Commands([*start, *feeder.held, CONSTANT_POWER, settings])
    return engine


def monitored(engine: Any, network: grid.Network) -> np.ndarray:
    """The network's monitored voltages in the engine's last solution, in p.u."""
    names = [name.lower() for name in engine.Circuit.YNodeOrder()]
    volts = dict(zip(names, np.array(engine.Circuit.YNodeVArray()).view(complex), strict=True))
    return abs(network.watched_pu @ np.array([volts[node] for node in network.feeder.nodes]))


def synthetic_loads(feeder: grid.Feeder, hours: int, random: np.random.Generator) -> np.ndarray:
    """Hours × loads: from 30 to 90 % of the file's load in all, with each load varying besides."""
    level = random.uniform(0.3, 0.9, (hours, 1))
    return feeder.load_kw * level * random.uniform(0.7, 1.3, (hours, len(feeder.loads)))
