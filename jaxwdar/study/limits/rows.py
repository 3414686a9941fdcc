"""The limit rows in an engineer's units, and their values in the AC power flow."""

from typing import TYPE_CHECKING

import numpy as np

from jaxwdar.model.params import Params
from jaxwdar.study.case import Case

if TYPE_CHECKING:
    from jaxwdar.grid import Flow

UNITS = {
    "v_max": "p.u.",
    "v_min": "p.u.",
    "thermal": "% of rating",
    "export": "kW",
    "other": "in the row's own unit",
}


def beyond_limit(case: Case, params: Params, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    """How far these `rows` are beyond their limits, in `UNITS`, when they have these `values`."""
    kinds = case.row_kinds[rows]
    above = np.sqrt(np.maximum(params.v_max**2 + values, 0)) - params.v_max
    below = params.v_min - np.sqrt(np.maximum(params.v_min**2 - values, 0))
    further = values * _units_per_row(case)[rows]
    return np.where(kinds == "v_max", above, np.where(kinds == "v_min", below, further))


def _units_per_row(case: Case) -> np.ndarray:
    scale = np.ones(case.problem.n_rows)
    if case.site is not None and case.site.limits.rows:
        limits = case.site.limits
        step = [limit.rating / 100 if limit.kind == "thermal" else 1 for limit in limits.rows]
        scale[2 * case.problem.n_voltages :] = -1 / (limits.dz_drating() * np.array(step))
    return scale


def ac_rows(case: Case, params: Params, flow: "Flow") -> np.ndarray:
    """The problem's rows (… × K) in an AC flow."""
    assert case.site is not None
    squared = np.asarray(flow.voltage)[..., case.site.kept] ** 2
    return np.concatenate([squared - params.v_max**2, params.v_min**2 - squared, flow.rows], -1)
