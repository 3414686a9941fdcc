"""The AC flow with the feeder's controls acting, and what they add to the model's rows.

A control remembers where it was. So each day starts from the held positions, and each of its hours
from the hour before.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxwdar.model.audit import LIMITS
from jaxwdar.model.control_law import inverter_output
from jaxwdar.model.params import Params
from jaxwdar.model.policy import Policy
from jaxwdar.study.assessment import DeviceOperation
from jaxwdar.study.case import BLOCK_ELEMENTS, Case, ControlOffsets
from jaxwdar.study.limits.existing import rows_without_pv, worst_without_pv
from jaxwdar.study.limits.rows import ac_rows, modelled_rows
from jaxwdar.study.volt_var.curves import CurveFollowers

if TYPE_CHECKING:
    from jaxwdar.grid import Flow


class Step(NamedTuple):
    """Some hours of every year, with years and then hours as the leading axes."""

    hours: np.ndarray
    p: np.ndarray
    q: np.ndarray
    load: np.ndarray
    flow: "Flow"


def through_the_days(
    case: Case,
    params: Params,
    policy: Policy | CurveFollowers | None,
    eta: np.ndarray,
    load: np.ndarray,
    loading: bool = True,
    rough: bool = False,
) -> Iterator[Step]:
    """The flow in every hour of some years, each hour once. With no `policy` there is no new PV.

    The steps depend on the case and the number of years alone.
    """
    site = case.site
    assert site is not None
    day, clock = np.divmod(case.hour_of_year, 24)
    feeder = site.network.feeder
    width = len(eta) * (case.problem.n_rows + len(feeder.conductors) + len(site.network.voltages))
    # Where no device has a memory, a day's hours go together.
    turn = clock if site.acting else 0 * clock
    days, at_once = np.unique(day), len(day) / len(np.unique(turn))
    for some in np.array_split(days, min(math.ceil(at_once * width / BLOCK_ELEMENTS), len(days))):
        block = np.flatnonzero(np.isin(day, some))
        p = q = np.zeros((len(eta), len(block), case.problem.n_units))
        if isinstance(policy, Policy):
            bare = case.problem.replace(row_offset=None, row_sun=None, row_bend=None)
            there = (bare.take_hours(block), params, policy.take_hours(block))
            p, q = map(np.asarray, inverter_output(*there, eta[:, block], load[:, block]))
        positions = np.tile(site.held_positions, (len(eta), len(some), 1))
        for each in np.unique(turn[block]):
            now = np.flatnonzero(turn[block] == each)
            hours, today = block[now], np.searchsorted(some, day[block[now]])
            inputs = (p[:, now], q[:, now], load[:, hours])
            how = {"rough": rough, "positions": positions[:, today], "clock": each}
            if isinstance(policy, CurveFollowers):
                flow = policy.flow(eta[:, hours], load[:, hours], loading=loading, **how)
                inputs = (*policy.output(flow), load[:, hours])
            else:
                flow = site.acting_flow(*inputs, loading, **how)
            if site.acting:
                assert flow.controls is not None and flow.controls.positions is not None
                settled = flow.converged[..., None]
                positions[:, today] = np.where(
                    settled, flow.controls.positions, positions[:, today]
                )
            yield Step(hours, *inputs, flow)


def with_controls(case: Case, params: Params) -> Case:
    """The case with its rows moved to the worst that the controls leave them without new PV."""
    problem, site = case.problem, case.site
    assert site is not None
    constant, by_load = rows_without_pv(problem, params)
    constant, by_load = constant.astype(np.float32), by_load.astype(np.float32)
    offset = np.zeros((problem.n_hours, problem.n_rows), np.float32)
    voltages = np.zeros((2, problem.n_hours, len(site.network.voltages)), np.float32)
    for step in through_the_days(
        case, params, None, problem.eta, problem.load, loading=False, rough=True
    ):
        linear = np.tensordot(step.load.astype(np.float32), by_load, 1) + constant
        offset[step.hours] = _rise(ac_rows(case, params, step.flow), linear)
        voltages[:, step.hours] = (
            np.fmin.reduce(step.flow.voltage),
            np.fmax.reduce(step.flow.voltage),
        )
    offsets = ControlOffsets(offset, offset, *voltages)
    return case.replace(problem=problem.replace(row_offset=offset), control_offsets=offsets)


def following(case: Case, params: Params, policy: Policy, first: bool) -> Case:
    """The case with the offsets that its devices need under this policy, or else the same case.

    Taps move by steps, so offsets that followed every solve would never settle. They are measured
    once, `first`. After that they only rise, and only while the training samples break a limit in
    more than half of the hours that β allows.
    """
    problem, offsets = case.problem, case.control_offsets
    assert case.site is not None and offsets is not None
    days = partial(
        through_the_days, case, params, policy, problem.eta, problem.load, loading=False, rough=True
    )

    def broken(step: Step) -> int:
        allowed = LIMITS["network"] + (0 if case.allowance is None else case.allowance[step.hours])
        return int((ac_rows(case, params, step.flow) > allowed).any(axis=-1).sum())

    if not first and sum(map(broken, days())) <= params.beta / 2 * problem.eta.size:
        return case
    needed = np.empty_like(offsets.with_pv)
    for step in days():
        modelled = modelled_rows(case, params, step.p, step.q, step.load)
        needed[step.hours] = _rise(ac_rows(case, params, step.flow), modelled)
    if first:
        # On a row with no room, a step more than without PV is most often chance.
        needed = np.minimum(needed, np.maximum(offsets.no_pv, -worst_without_pv(problem, params)))
    else:
        needed = np.maximum(needed, offsets.with_pv)
    return case.replace(control_offsets=offsets._replace(with_pv=needed))


def _rise(true: np.ndarray, modelled: np.ndarray) -> np.ndarray:
    """How far the worst sample of each hour and row lies above the model's worst."""
    modelled = np.where(np.isnan(true), np.nan, modelled)
    return np.nan_to_num(np.fmax.reduce(true) - np.fmax.reduce(modelled))


def device_operations(case: Case, with_pv: list, without: list) -> tuple[DeviceOperation, ...]:
    """What each device did, from its positions, hunting and end of range by year and hour."""
    assert case.site is not None and case.site.controls is not None

    def yearly(events: np.ndarray) -> list[float]:
        return events.sum(axis=1).mean(axis=0).tolist()

    moves = [yearly(abs(np.diff(positions, axis=1))) for positions, _, _ in (with_pv, without)]
    at_end = [yearly(end) for _, _, end in (with_pv, without)]
    figures = zip(case.site.controls.devices, *moves, *at_end, yearly(with_pv[1]), strict=True)
    return tuple(DeviceOperation(device.element, device.kind, *rest) for device, *rest in figures)
