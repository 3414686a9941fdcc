"""The out-of-sample test: the control law over years that the solver never saw."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxwdar.model.audit import SMALLEST_UNIT
from jaxwdar.model.control_law import inverter_output, row_values
from jaxwdar.model.params import Params
from jaxwdar.model.policy import Policy
from jaxwdar.study.ac.acting import Step, device_operations, through_the_days
from jaxwdar.study.assessment import Breach, OutOfSample, Replay
from jaxwdar.study.case import Case
from jaxwdar.study.limits.rows import (
    UNITS,
    ac_excess,
    ac_places,
    beyond_limit,
    excess_by_loads,
    places_of_row,
)
from jaxwdar.study.volt_var.curves import CurveFollowers

if TYPE_CHECKING:
    from jaxwdar.grid import Flow
    from jaxwdar.series import SampleSet

# The kinds of limit that the test reports, and the kinds of row that make up each.
KINDS = {
    "voltage": ("v_max", "v_min"),
    "thermal": ("thermal",),
    "unbalance": ("unbalance",),
    "export": ("export",),
    "other": ("other",),
}
# An excess counts as a violation above these: a solved policy may sit that far outside a limit.
THRESHOLDS = {"voltage": 1e-4, "thermal": 0.2, "other": 2e-4}
EXPORT_THRESHOLD = 0.002  # as a share of the export limit, or of the unbalance limit


class _Worst(NamedTuple):
    """One kind of row at its worst place. Arrays are years × hours, in the kind's `UNITS`."""

    beyond: np.ndarray  # its limit
    excess: np.ndarray  # over what is tolerated, which under "no-worse" may be more
    place: np.ndarray  # of that excess


def out_of_sample(
    case: Case,
    params: Params,
    policy: Policy | CurveFollowers,
    years: "SampleSet",
    *,
    ac: bool = True,
) -> OutOfSample:
    """Run the control law over some years, in the linear model and in the AC power flow.

    Args:
        case: The case, with the problem that was solved.
        params: The parameters that it was solved for.
        policy: The policy to test. Units that follow curves are tested in AC alone.
        years: The sun and the loads, in the problem's hours.
        ac: Whether to run the AC flow too. A problem file has none.

    Returns:
        The energy in each year, and how often and how far each kind of limit is broken.
    """
    linear, true, devices = None, None, ()
    if isinstance(policy, Policy):
        linear, exported = _linear_test(case, params, policy, years)
    if linear is None or (ac and case.site is not None):
        true, devices, exported = _ac_test(case, params, policy, years)
    available = (years.eta @ case.problem.durations).sum() * np.asarray(policy.capacity_kw)
    lost = np.maximum(available - exported.sum(axis=0), 0)
    built = available > SMALLEST_UNIT * available.mean()
    return OutOfSample(
        years=years.years,
        energy_kwh=exported.sum(axis=1),
        curtailed_share=float(lost.sum() / available.sum()) if built.any() else 0.0,
        linear=linear,
        ac=true,
        devices=devices,
        worst_curtailed_share=float((lost[built] / available[built]).max(initial=0)),
    )


def _linear_test(
    case: Case, params: Params, policy: Policy, years: "SampleSet"
) -> tuple[Replay, np.ndarray]:
    """The test in the model, and each unit's kWh in each year."""
    exported, found = np.zeros((len(years.years), case.problem.n_units)), []
    for hours in case.hour_blocks(len(years.years) * case.problem.n_rows):
        part, eta, load = case.take_hours(hours), years.eta[:, hours], years.load[:, hours]
        output = inverter_output(part.problem, params, policy.take_hours(hours), eta, load)
        p, q = map(np.asarray, output)
        exported += part.problem.durations @ p
        found.append((hours, _in_model(part, params, p, q, eta, load)))
    rows = {kind: np.array(case.row_places)[case.row_kinds == kind] for kind in found[0][1]}
    return _summary(case, params, years.years, _joined(found), rows, in_ac=False), exported


def _ac_test(
    case: Case, params: Params, policy: Policy | CurveFollowers, years: "SampleSet"
) -> tuple[Replay, Any, np.ndarray]:
    """The test in AC, what the devices did, and each unit's kWh in each year."""
    assert case.site is not None
    site, found, states = case.site, [], []
    exported = np.zeros((len(years.years), case.problem.n_units))
    without = through_the_days(case, params, None, years.eta, years.load)
    for step in through_the_days(case, params, policy, years.eta, years.load):
        # Devices remember, so their flow without PV must run in every hour, needed or not.
        before = next(without).flow if site.acting else None
        found.append((step.hours, _in_ac(case.take_hours(step.hours), params, step, before)))
        exported += case.problem.durations[step.hours] @ step.p
        if before is not None:
            assert step.flow.controls is not None and before.controls is not None
            states.append(
                (step.hours, [list(flow[:3]) for flow in (step.flow.controls, before.controls)])
            )
    summary = _summary(case, params, years.years, _joined(found), ac_places(case), in_ac=True)
    return summary, device_operations(case, *_joined(states)) if states else (), exported


def _joined(blocks: list[tuple[np.ndarray, Any]]) -> Any:
    """Trees of arrays by year and hour, each for some hours, as one for all the hours in order."""
    hours, trees = zip(*blocks, strict=True)
    order = np.argsort(np.concatenate(hours))
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1)[:, order], *trees)


def _worst(beyond: np.ndarray, excess: np.ndarray) -> _Worst:
    return _Worst(beyond.max(axis=-1), excess.max(axis=-1), excess.argmax(axis=-1))


def _allowed(case: Case, params: Params) -> tuple[np.ndarray, np.ndarray]:
    """The rows that "no-worse" relaxes, and how far beyond its limit each may be (T × those)."""
    allowance = np.zeros((case.problem.n_hours, 0)) if case.allowance is None else case.allowance
    rows = np.flatnonzero(allowance.any(axis=0))
    return rows, beyond_limit(case, params, rows, allowance[:, rows])


def _in_model(case: Case, params: Params, *outcome: np.ndarray) -> dict[str, _Worst]:
    values = np.array(row_values(case.problem, params, *outcome))
    relaxed, allowed = _allowed(case, params)
    if case.allowance is not None:
        values[..., relaxed] += case.allowance[:, relaxed]
    found = {}
    for kind in dict.fromkeys(case.row_kinds.tolist()):
        rows = np.flatnonzero(case.row_kinds == kind)
        excess = beyond = beyond_limit(case, params, rows, values[..., rows])
        if (own := case.row_kinds[relaxed] == kind).any():
            excess = beyond.copy()
            excess[..., np.searchsorted(rows, relaxed[own])] -= allowed[:, own]
        found[kind] = _worst(beyond, excess)
    return found


def _in_ac(case: Case, params: Params, step: Step, without: "Flow | None") -> dict[str, _Worst]:
    assert case.site is not None
    beyond = ac_excess(case, params, step.flow)
    found = {kind: _worst(values, values) for kind, values in beyond.items()}
    year, hour = np.nonzero(np.any([worst.excess > 0 for worst in found.values()], axis=0))
    if case.allowance is None or not len(hour):
        return found
    # Under "no-worse" a limit is the study's allowance, or the hour's own state without PV.
    if without is None:
        nothing = 0 * step.p[year, hour]
        without = case.site.flow(nothing, nothing, step.load[year, hour])
    else:
        without = jax.tree.map(lambda part: part[year, hour], without)
    before = ac_excess(case, params, without)
    tolerated = {kind: np.fmax(values, 0) for kind, values in before.items()}
    relaxed, allowed = _allowed(case, params)
    for row, extra in zip(relaxed, allowed[hour].T, strict=True):
        of_kind, places = tolerated[case.row_kinds[row]], places_of_row(case, row)
        of_kind[:, places] = np.maximum(of_kind[:, places], extra[:, None])
    for kind, worst in found.items():
        # A place that was screened out has no row, but has the same claim to an allowance.
        over = np.flatnonzero((beyond[kind][year, hour] > tolerated[kind]).any(axis=0))
        if len(over):
            by_loads = excess_by_loads(case, params, kind, over)[hour]
            tolerated[kind][:, over] = np.maximum(tolerated[kind][:, over], by_loads)
        excess = beyond[kind][year, hour] - tolerated[kind]
        worst.excess[year, hour], worst.place[year, hour] = excess.max(1), excess.argmax(1)
    return found


def _summary(
    case: Case,
    params: Params,
    years: Sequence[str],
    found: dict[str, _Worst],
    places: dict,
    in_ac: bool,
) -> Replay:
    shape = (len(years), case.problem.n_hours)
    low, high = (
        found[kind].beyond if kind in found else np.full(shape, -np.inf)
        for kind in ("v_min", "v_max")
    )
    unsolved = np.isnan(high)
    violated, breaches = unsolved.copy(), {}
    sizes = {
        "export": case.study.export_kw or 0,
        "unbalance": 100 * (case.study.max_unbalance or 0),
    }
    thresholds = THRESHOLDS | {kind: EXPORT_THRESHOLD * size for kind, size in sizes.items()}
    for limit, kinds in KINDS.items():
        if not (present := [kind for kind in kinds if kind in found]):
            continue
        excess = np.where(unsolved, -np.inf, np.stack([found[kind].excess for kind in present]))
        broken = excess.max(axis=0) > thresholds[limit]
        breach = Breach(float((broken | unsolved).mean()), 0.0, UNITS[present[0]], "", "")
        if broken.any():
            side, year, hour = map(int, np.unravel_index(excess.argmax(), excess.shape))
            where = places[present[side]][found[present[side]].place[year, hour]]
            when = f"{case.hour_labels[hour]}, year {years[year]}"
            breach = Breach(breach.share, float(excess.max()), breach.unit, str(where), when)
        breaches[limit] = breach
        # The paper's setting shows the loading, but does not promise to hold it.
        if limit != "thermal" or "thermal" in (case.study.limits or ()):
            violated |= broken
    loading = 1 + found["thermal"].beyond / 100 if in_ac and "thermal" in found else None
    extremes = (params.v_min - low, params.v_max + high, loading)
    return Replay(float(violated.mean()), breaches, *extremes, int(unsolved.sum()))
