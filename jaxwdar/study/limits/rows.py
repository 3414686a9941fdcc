"""The limit rows in an engineer's units, and their values in the AC power flow."""

from typing import TYPE_CHECKING

import numpy as np

from jaxwdar.model.box import Box
from jaxwdar.model.params import Params
from jaxwdar.study.case import Case

if TYPE_CHECKING:
    from jaxwdar.grid import Flow

UNITS = {
    "v_max": "p.u.",
    "v_min": "p.u.",
    "thermal": "% of rating",
    "unbalance": "% V2/V1",
    "export": "kW",
    "other": "in the row's own unit",
}


def beyond_limit(case: Case, params: Params, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    """How far these `rows` are beyond their limits, in `UNITS`, when they have these `values`."""
    kinds, beyond = case.row_kinds[rows], values * _units_per_row(case)[rows]
    for kind, limit, sign in (("v_max", params.v_max, 1), ("v_min", params.v_min, -1)):
        squared = limit**2 + sign * values[..., kinds == kind]
        beyond[..., kinds == kind] = sign * (np.sqrt(np.maximum(squared, 0)) - limit)
    return beyond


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


def modelled_rows(
    case: Case, params: Params, p: np.ndarray, q: np.ndarray, load: np.ndarray
) -> np.ndarray:
    """The rows (… × K) in a rough AC flow, with the regulators that the linear model assumes."""
    site = case.site
    assert site is not None
    positions = None
    if site.regulation is not None and (devices := site.regulation.ideal.devices):
        moved = np.concatenate([p, q, load], axis=-1) - site.linear.point
        held, low, high = np.array([(d.position, d.lowest, d.highest) for d in devices]).T
        positions = np.clip(held + moved @ site.regulation.first_positions.T, low, high)
    flow = site.ideal_flow(p, q, load, loading=False, rough=True, positions=positions)
    return ac_rows(case, params, flow)


def ac_excess(case: Case, params: Params, flow: "Flow") -> dict[str, np.ndarray]:
    """For each kind of row, how far each of its `ac_places` is beyond its limit, in `UNITS`."""
    excess = {"v_max": flow.voltage - params.v_max, "v_min": params.v_min - flow.voltage}
    if flow.loading is not None and flow.loading.shape[-1]:
        excess["thermal"] = 100 * (flow.loading - 1)
    if flow.unbalance is not None and case.study.max_unbalance is not None:
        excess["unbalance"] = 100 * (flow.unbalance - case.study.max_unbalance)
    if case.study.export_kw is not None:
        excess["export"] = flow.export_kw[..., None] - case.study.export_kw
    return excess


def ac_places(case: Case) -> dict[str, list[str]]:
    """For each kind of row, every place that the AC flow monitors, screened out or not."""
    assert case.site is not None
    voltages = [voltage.name for voltage in case.site.network.voltages]
    elements = [conductor.element for conductor in case.site.network.feeder.conductors]
    places = {"v_max": voltages, "v_min": voltages, "thermal": elements}
    buses = list(case.site.network.sequences.buses) if case.site.unbalance else []
    return places | {"unbalance": buses, "export": ["the substation"]}


def excess_by_loads(case: Case, params: Params, kind: str, places: np.ndarray) -> np.ndarray:
    """How far (T × places) the hour's box of loads takes some `ac_places` beyond their limit.

    It is the linear model's figure, in `UNITS`; and zero for the export, which has its row.
    """
    assert case.site is not None
    linear, box = case.site.linear, Box.around(np.asarray(case.problem.load))
    if kind in ("v_max", "v_min"):
        sign, slopes = 1 if kind == "v_max" else -1, linear.du_dload[places].T
        squared = linear.u0[places] + box.centre @ slopes + sign * box.half_width @ abs(slopes)
        worst = sign * np.sqrt(np.maximum(squared, 0))
        if (seen := case.control_offsets) is not None:
            worst = np.fmax(worst, sign * (seen.highest if sign > 0 else seen.lowest)[:, places])
        return worst - sign * getattr(params, kind)
    if kind == "export":
        return np.zeros((case.problem.n_hours, 1))
    if kind == "thermal":
        tangent, limit = linear.network.feeder.loading, 1.0
        value = tangent @ linear.volts
    else:
        from jaxwdar.grid.linear import unbalance_tangent

        value, tangent = unbalance_tangent(linear.network, linear.volts)
        limit = case.study.max_unbalance or 0.0
    loads = slice(2 * case.problem.n_units, None)
    slopes = (tangent[places] @ linear.dvolts)[:, loads].T
    centre = value[places] + (box.centre - linear.point[loads]) @ slopes
    along = (slopes * np.exp(-1j * np.angle(centre.sum(axis=0)))).real
    return 100 * (abs(centre) + box.half_width @ abs(along) - limit)


def places_of_row(case: Case, row: int) -> list[int]:
    """Which of its kind's `ac_places` a row stands for."""
    site, voltages = case.site, case.problem.n_voltages
    assert site is not None
    if row < 2 * voltages:
        return [site.kept[row % voltages]]
    limit = site.limits.rows[row - 2 * voltages]
    if limit.kind == "export":
        return [0]
    if limit.kind == "unbalance":
        return [site.network.sequences.buses.index(bus) for bus in (limit.element, *limit.merged)]
    named = [(element, limit.phase) for element in (limit.element, *limit.merged)]
    return [index for name in named for index in site.conductors_by_name.get(name, ())]
