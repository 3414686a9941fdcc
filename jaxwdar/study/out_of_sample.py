"""The out-of-sample test: the control law over years that the solver never saw."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxwdar.model.control_law import inverter_output, row_values
from jaxwdar.model.params import Params
from jaxwdar.model.policy import Policy
from jaxwdar.study.assessment import Breach, OutOfSample, Replay
from jaxwdar.study.case import Case
from jaxwdar.study.limits.rows import UNITS, beyond_limit

if TYPE_CHECKING:
    from jaxwdar.series import SampleSet

KINDS = {
    "voltage": ("v_max", "v_min"),
    "thermal": ("thermal",),
    "export": ("export",),
    "other": ("other",),
}
# An excess counts as a violation above these: a solved policy may sit that far outside a limit.
THRESHOLDS = {"voltage": 1e-4, "thermal": 0.2, "other": 2e-4}
EXPORT_THRESHOLD = 0.002  # as a share of the export limit


class _Year(NamedTuple):
    """One year of a replay. For each kind of limit: the excess and its place, hour by hour."""

    excess: dict[str, tuple[np.ndarray, np.ndarray]]
    v_min: np.ndarray
    v_max: np.ndarray
    loading: np.ndarray | None = None


def out_of_sample(
    case: Case, params: Params, policy: Policy, years: "SampleSet", *, ac: bool = True
) -> OutOfSample:
    """Replay `years` in the linear model and, on a feeder, in the AC power flow."""
    problem = case.problem
    p, q = map(np.asarray, inverter_output(problem, params, policy, years.eta, years.load))
    duration = problem.durations
    energy = p.sum(axis=2) @ duration
    available = float((years.eta @ duration).sum() * np.sum(policy.capacity_kw))
    # A year at a time keeps the arrays of hours × nodes small.
    each = list(zip(p, q, years.eta, years.load, strict=True))
    linear = [_linear_year(case, params, *year) for year in each]
    true = None
    if ac and case.site is not None:
        flows = [_ac_year(case, params, p, q, load) for p, q, _, load in each]
        true = _replay(case, years.years, flows)
    return OutOfSample(
        years=years.years,
        energy_kwh=energy,
        curtailed_share=max(1 - energy.sum() / available, 0) if available else 0.0,
        linear=_replay(case, years.years, linear),
        ac=true,
    )


def _worst(excess: np.ndarray, places: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    return excess.max(axis=1), np.array(places, object)[excess.argmax(axis=1)]


def _linear_year(case: Case, params: Params, *year: np.ndarray) -> _Year:
    values = np.asarray(row_values(case.problem, params, *(part[None] for part in year)))[0]
    allowance = np.zeros_like(values[:1]) if case.allowance is None else case.allowance
    every = np.arange(case.problem.n_rows)
    beyond = beyond_limit(case, params, every, values + allowance)
    excess = beyond - beyond_limit(case, params, every, allowance)
    found = {}
    for kind, members in KINDS.items():
        if len(rows := np.flatnonzero(np.isin(case.row_kinds, members))):
            found[kind] = _worst(excess[:, rows], [case.row_places[row] for row in rows])
    low, high = (beyond[:, case.row_kinds == kind].max(axis=1) for kind in ("v_min", "v_max"))
    return _Year(found, params.v_min - low, params.v_max + high)


def _ac_year(case: Case, params: Params, p: np.ndarray, q: np.ndarray, load: np.ndarray) -> _Year:
    site = case.site
    assert site is not None
    flow, conductors = site.flow(p, q, load), site.network.feeder.conductors
    export_limit = np.inf if case.study.export_kw is None else case.study.export_kw
    limits = (params.v_min, params.v_max, 1.0, export_limit)
    if case.allowance is not None:
        limits = _relaxed(case, params, load, *limits)
    low, high, full, export = limits
    voltage = np.maximum(flow.voltage - high, low - flow.voltage)
    found = {"voltage": _worst(voltage, [watched.name for watched in site.network.voltages])}
    loading = None
    if conductors and flow.loading is not None:
        found["thermal"] = _worst(
            100 * np.subtract(flow.loading, full), [c.element for c in conductors]
        )
        loading = flow.loading.max(axis=1)
    if case.study.export_kw is not None:
        found["export"] = _worst((flow.export_kw - export)[:, None], ["the substation"])
    return _Year(found, flow.voltage.min(axis=1), flow.voltage.max(axis=1), loading)


def _relaxed(case: Case, params: Params, load: np.ndarray, *limits: float) -> tuple:
    """The limits under "no-worse": the study's allowance, or the hour's own state without PV."""
    site, m = case.site, case.problem.n_voltages
    assert site is not None and case.allowance is not None
    nothing = np.zeros((len(load), case.problem.n_units))
    before = site.flow(nothing, nothing, load)
    assert before.loading is not None
    low, high = np.fmin(before.voltage, limits[0]), np.fmax(before.voltage, limits[1])
    full, export = np.fmax(before.loading, limits[2]), np.fmax(before.export_kw, limits[3])
    room = beyond_limit(case, params, np.arange(case.problem.n_rows), case.allowance)
    high[:, site.kept] = np.maximum(high[:, site.kept], limits[1] + room[:, :m])
    low[:, site.kept] = np.minimum(low[:, site.kept], limits[0] - room[:, m : 2 * m])
    elements = np.array([conductor.element for conductor in site.network.feeder.conductors])
    phases = np.array([conductor.phase for conductor in site.network.feeder.conductors])
    for limit, extra in zip(site.limits.rows, room[:, 2 * m :].T, strict=True):
        if limit.kind == "export":
            export = np.maximum(export, limits[3] + extra)
        elif extra.any():
            same = np.isin(elements, [limit.element, *limit.merged]) & (phases == limit.phase)
            full[:, same] = np.maximum(full[:, same], 1 + extra[:, None] / 100)
    return low, high, full, export


def _replay(case: Case, names: Sequence[str], years: list[_Year]) -> Replay:
    v_min, v_max = np.stack([y.v_min for y in years]), np.stack([y.v_max for y in years])
    unsolved = np.isnan(v_max)
    violated, breaches = unsolved.copy(), {}
    thresholds = THRESHOLDS | {"export": EXPORT_THRESHOLD * (case.study.export_kw or 0)}
    for kind in years[0].excess:
        excess = np.where(unsolved, -np.inf, np.stack([year.excess[kind][0] for year in years]))
        broken = excess > thresholds[kind]
        year, hour = divmod(int(excess.argmax()), excess.shape[1])
        breaches[kind] = Breach(
            share=float((broken | unsolved).mean()),
            worst=float(excess.max()) if broken.any() else 0.0,
            unit=UNITS[KINDS[kind][0]],
            where=years[year].excess[kind][1][hour] if broken.any() else "",
            when=f"{case.hour_labels[hour]}, year {names[year]}" if broken.any() else "",
        )
        # The paper's setting shows the loading, but does not promise to hold it.
        if kind != "thermal" or "thermal" in (case.study.limits or ()):
            violated |= broken
    loadings = [year.loading for year in years if year.loading is not None]
    loading = np.stack(loadings) if loadings else None
    return Replay(float(violated.mean()), breaches, v_min, v_max, loading, int(unsolved.sum()))
