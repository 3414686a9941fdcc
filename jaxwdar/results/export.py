"""The policy as a table for an inverter's controller, and as an OpenDSS script for one hour."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxwdar.errors import InputError
from jaxwdar.model.box import Box, as_planned, own_load
from jaxwdar.model.policy import Policy
from jaxwdar.model.problem_file import read_arrays
from jaxwdar.results.curves import CURVES_FILE, read_curves
from jaxwdar.study.ac.acting import through_the_days
from jaxwdar.study.assessment import SYNTHETIC
from jaxwdar.study.case import Case, Site
from jaxwdar.study.prepare import prepare
from jaxwdar.study.settings import suggestion
from jaxwdar.study.study_file import load_study
from jaxwdar.study.volt_var.curves import CurveFollowers
from jaxwdar.study.wording import amount
from jaxwdar.study.writing import write_tables
from jaxwdar.text import listed

if TYPE_CHECKING:
    from jaxwdar.grid import Flow, Network

POLICY_VERSION = 1
POLICY_ARRAYS = ("capacity_kw", "p_cur0", "q0", "alpha_p_g", "alpha_p_d", "alpha_q_g", "alpha_q_d")
SAMPLES, NETWORK = ("eta", "load"), ("u0", "du_dp", "du_dload")
FORECAST = "forecast"


def write_policy_table(path: Path, case: Case, policy: Policy) -> None:
    """A row for each unit and hour: the set-points, their slopes, and the box they hold in."""
    problem = as_planned(case.problem, case.study.params)
    demand = np.asarray(own_load(problem.load, problem.unit_load))
    sun, load = Box.around(np.asarray(problem.eta)[..., None]), Box.around(demand)
    columns = {name: np.asarray(getattr(policy, name)) for name in POLICY_ARRAYS}
    for name, box in (("eta", sun), ("load_kw", load)):
        columns |= {f"{name}_{part}": getattr(box, part) for part in ("forecast", "low", "high")}
    by_unit = zip(*(column.T for column in np.broadcast_arrays(*columns.values())), strict=True)
    tables = zip(case.unit_names, map(np.column_stack, by_unit), strict=True)
    write_tables(path, ["unit", "hour", *columns], case.hour_labels, tables)


def hour_script(
    case: Case, policy: Policy | CurveFollowers, hour: int, year: str = FORECAST
) -> str:
    """The feeder with its loads and the units' output in one hour of a year, or of the forecast."""
    from jaxwdar.grid import operating_script

    site, problem = case.site, case.problem
    assert site is not None
    weather = {FORECAST: (problem.eta.mean(axis=0), problem.load.mean(axis=0))}
    weather |= dict(zip(site.train_years, zip(problem.eta, problem.load, strict=True), strict=True))
    weather |= dict(
        zip(site.test.years, zip(site.test.eta, site.test.load, strict=True), strict=True)
    )
    if year not in weather:
        raise InputError(
            f"year is {year!r}: give {FORECAST}, a test year ({listed(site.test.years)}) or a "
            f"training year ({listed(site.train_years)})."
        )
    eta, load = weather[year]
    day = case.hour_of_year // 24
    so_far = np.flatnonzero(day[: hour + 1] == day[hour])
    until = (case.take_hours(so_far), case.study.params, policy.take_hours(so_far))
    *_, step = through_the_days(*until, eta[None, so_far], load[None, so_far], loading=False)
    p, q, flow = jax.tree.map(lambda part: part[0, -1], (step.p, step.q, step.flow))
    title = (
        f"{case.name}, {case.hour_labels[hour]}, {year}: jaxwdar's AC power flow gives "
        f"{flow.voltage.min():.5f} to {flow.voltage.max():.5f} p.u. at the monitored nodes, and an "
        f"export of {amount(float(flow.export_kw))} kW."
    )
    label = f" {SYNTHETIC}" if case.synthetic else ""
    network, p, q = _as_settled(site, flow, p, q, load[hour])
    return operating_script(network, p, q, load[hour], title=title + label)


def _as_settled(
    site: Site, flow: "Flow", p: np.ndarray, q: np.ndarray, load: np.ndarray
) -> tuple["Network", np.ndarray, np.ndarray]:
    """The network with its controls where the flow left them, and the output of its units.

    What its curves change of an existing plant's output is one more unit in the same place.
    """
    from jaxwdar import grid

    network, controls, state = site.network, site.controls, flow.controls
    if controls is None or state is None or not flow.converged:
        return network, p, q
    if state.positions is not None:
        network = dataclasses.replace(network, feeder=grid.held_at(controls, state.positions))
    if state.kw is not None and state.kvar is not None:
        # New units that follow curves come first, and are in `p` and `q` already.
        own = slice(len(state.kw) - len(controls.pv), None)
        for system, kw, kvar in zip(controls.pv, state.kw[own], state.kvar[own], strict=True):
            plant = network.feeder.loads[system.load]
            drawn = load[system.load] * plant.kva_per_unit + 1j * plant.fixed_kvar
            unit = grid.Unit(f"curves of {plant.name}", plant.bus, "", plant.ports, -1)
            network = dataclasses.replace(network, units=(*network.units, unit))
            p, q = np.append(p, kw + drawn.real), np.append(q, kvar + drawn.imag)
    return network, p, q


def stored_policy(folder: Path) -> tuple[Case, Policy | CurveFollowers]:
    """A results folder's case, from its inputs read again, and its policy."""
    answer = CURVES_FILE if (folder / CURVES_FILE).is_file() else "policy.npz"
    for name in ("study.toml", answer):
        if not (folder / name).is_file():
            raise InputError(f"{folder}: there is no {name}. Give the folder of a solved study.")
    case = prepare(load_study(folder / "study.toml"))
    if case.site is None or case.study.quick:
        raise InputError(
            f"{folder}: a script needs a feeder's whole year. Assess it without --quick."
        )
    solved = read_arrays(folder / "problem.npz", {*SAMPLES, *NETWORK})
    if name := _changed(case, solved):
        raise InputError(
            f"{folder}: the inputs have changed since it was solved ('{name}' differs). "
            "Assess the study again."
        )
    if answer == CURVES_FILE:
        return case, read_curves(folder, case)
    stored = read_arrays(folder / "policy.npz", None)
    if stored.get("format_version") != POLICY_VERSION or not stored.keys() >= {*POLICY_ARRAYS}:
        raise InputError(f"{folder}: policy.npz is not of this release. Assess the study again.")
    return case, Policy(**{name: stored[name] for name in POLICY_ARRAYS})


def _changed(case: Case, solved: dict[str, np.ndarray]) -> str:
    """The first array of a stored problem that the case does not bear out; empty if none."""
    from scipy.spatial import KDTree

    assert case.site is not None
    if missing := {*SAMPLES, *NETWORK} - solved.keys():
        return min(missing)
    # Releases screen the voltages differently, so each stored row is sought among them all.
    today = {name: np.asarray(getattr(case.site.linear, name)) for name in NETWORK}
    marks = [
        np.column_stack([arrays[name].reshape(len(arrays["u0"]), -1).sum(1) for name in NETWORK])
        for arrays in (today, solved)
    ]
    scale = np.abs(marks[0]).max(axis=0) + np.finfo(float).tiny
    rows = KDTree(marks[0] / scale).query(np.nan_to_num(marks[1] / scale))[1]
    now = {name: getattr(case.problem, name) for name in SAMPLES}
    for name, array in (now | {name: today[name][rows] for name in NETWORK}).items():
        then = solved[name]
        if array.shape != then.shape or not np.allclose(array, then, rtol=1e-6, atol=1e-12):
            return name
    return ""


def hour_index(case: Case, text: str) -> int:
    """The hour with this label, such as "21 Jun 12:00", or with this index."""
    if text.isdecimal() and int(text) < case.problem.n_hours:
        return int(text)
    wanted = " ".join(text.split()).title().lstrip("0")
    if wanted in case.hour_labels:
        return case.hour_labels.index(wanted)
    raise InputError(
        f"hour is {text!r}, which the study does not hold. {suggestion(wanted, case.hour_labels)}"
    )
