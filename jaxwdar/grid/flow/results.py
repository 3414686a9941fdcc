"""What a flow returns."""

from typing import NamedTuple

import numpy as np


class ControlState(NamedTuple):
    """Where the controls ended. A field is None if the flow has no such control."""

    positions: np.ndarray | None = None
    """Of each of `Controls.devices`: its tap number, or its steps in service."""
    hunting: np.ndarray | None = None
    """Whether the device kept turning back. The flow is then that of its last position."""
    end_of_range: np.ndarray | None = None
    """Whether the regulator would go further, but has no tap left."""
    kw: np.ndarray | None = None
    """The output of each new unit that follows a curve, and then of each of `Controls.pv`."""
    kvar: np.ndarray | None = None


class Flow(NamedTuple):
    """Every output of some operating points. Values are NaN where the flow did not converge."""

    voltage: np.ndarray
    """The magnitude of each monitored voltage, in p.u."""
    loading: np.ndarray | None
    """Current over rating, for each of the feeder's conductors."""
    rows: np.ndarray
    """The AC value of each limit row, in the scale of the linear one."""
    export_kw: np.ndarray
    converged: np.ndarray
    unbalance: np.ndarray | None = None
    """V2/V1 at each of `Network.sequences.buses`, if it was asked for."""
    controls: ControlState | None = None


class Extremes(NamedTuple):
    """The worst of each point, with the index of its voltage, conductor or bus, or -1 if none."""

    v_min: np.ndarray
    v_min_at: np.ndarray
    v_max: np.ndarray
    v_max_at: np.ndarray
    loading: np.ndarray
    loading_at: np.ndarray
    export_kw: np.ndarray
    converged: np.ndarray
    unbalance: np.ndarray | None = None
    unbalance_at: np.ndarray | None = None
    controls: ControlState | None = None
