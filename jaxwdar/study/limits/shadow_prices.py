"""What limits the answer, the shadow price of each limit, and the table of sensitivities."""

import dataclasses
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from jaxwdar.model.audit import LIMITS
from jaxwdar.model.params import PARAMETERS, Params
from jaxwdar.solver.binding import AT_BOUND, active_cuts, unit_prices
from jaxwdar.solver.settings import ENERGY_GAP
from jaxwdar.solver.solution import Solution
from jaxwdar.study.ac import model_error
from jaxwdar.study.assessment import Relief
from jaxwdar.study.case import Case
from jaxwdar.study.wording import counted
from jaxwdar.text import listed

if TYPE_CHECKING:
    from jaxwdar.solver.sensitivities import Gradients

VOLTAGE_STEP = 0.01  # p.u.
ROW_STEP = 0.01  # of a problem file's further row
BUDGET_STEP = 0.01
LARGEST_STEP = 0.1  # a rating or a size is relaxed by a power of ten, at most this share of it
IDLE = 1e-3  # a unit that curtails a smaller share of its energy curtails none
# A limit worth less than this share of the energy is the solver's rounding.
NEGLIGIBLE = 1e-6
OUTPUTS = ("energy_kwh", "capacity_kw")


def find_reliefs(
    case: Case, params: Params, solution: Solution, slopes: "Gradients | None"
) -> tuple[Relief, ...]:
    """Every limit that binds, the most valuable first.

    Without `slopes` the multipliers give the energy, and the capacity where it follows from that.
    """
    floor = NEGLIGIBLE * abs(float(solution.energy))
    found = [*_network(case, params, solution, slopes), *_units(case, params, solution, slopes)]
    kept = [relief for relief in found if (relief.energy_kwh or 0) > floor]
    if slopes is None:
        kept = _with_capacity(kept, case, params, solution)
    return tuple(sorted(kept, key=lambda relief: -(relief.energy_kwh or 0)))


def sensitivity_table(
    case: Case, params: Params, slopes: "Gradients"
) -> dict[str, dict[str, float]]:
    """The slope of the capacity and of the energy in each parameter."""
    names = [*PARAMETERS, *(["beta_curtailment"] if params.beta_curtailment is not None else [])]
    table = {}
    for output in sorted(OUTPUTS):
        table[output] = {name: float(getattr(slopes[output].params, name)) for name in names}
        if case.allowance is not None:
            # A row that "no-worse" has relaxed does not move with the limit.
            held = np.where(case.allowance > 0, slopes[output].rows, 0).sum(axis=0)
            table[output]["v_max"] += 2 * params.v_max * held[case.row_kinds == "v_max"].sum()
            table[output]["v_min"] -= 2 * params.v_min * held[case.row_kinds == "v_min"].sum()
    return table


def units_at_ceiling(case: Case, solution: Solution) -> np.ndarray:
    """The indices of the units that are as large as they may be."""
    g_max = np.asarray(case.problem.g_max)
    return np.flatnonzero(np.asarray(solution.capacity) >= (1 - AT_BOUND) * g_max)


def relief_warnings(
    case: Case, solution: Solution, reliefs: tuple[Relief, ...], ceilings: bool = True
) -> list[str]:
    """Say so when a ceiling or a default rating sets the answer, and not the network's own data."""
    warnings = []
    if ceilings and case.site is not None and len(full := units_at_ceiling(case, solution)):
        names = listed([case.unit_names[unit] for unit in full])
        warnings.append(
            f"The size ceiling, not the network, sets the answer for {counted(len(full), 'unit')} "
            f"({names}). Raise it with --max-kw."
        )
    if guessed := [relief.place for relief in reliefs if relief.default_rating]:
        warnings.append(
            f"A default rating sets the answer: the feeder gives none for {listed(guessed)}. "
            "State the true one in the feeder file "
            "(normamps for a line, normhkva for a transformer), or leave such ratings out: "
            "--no-default-ratings."
        )
    return warnings


def _built(solution: Solution) -> np.ndarray:
    capacity = np.asarray(solution.capacity)
    return capacity > AT_BOUND * capacity.mean()


def _spent(case: Case, solution: Solution) -> np.ndarray:
    """Which units use all of their curtailment budget."""
    return np.asarray(solution.audit.budget_by_unit) > -LIMITS["budget"] * case.study.tolerance


def _with_capacity(
    found: list[Relief], case: Case, params: Params, solution: Solution
) -> list[Relief]:
    """Add the shadow price in kW, if the energy settles it.

    All units have one sun, so every kW yields the same among those that spend their budget. Any
    other must be idle at its ceiling, where relaxing the network changes nothing for it.
    """
    problem, capacity, built = case.problem, np.asarray(solution.capacity), _built(solution)
    duration = problem.durations
    sunshine = float(problem.eta.mean(axis=0) @ duration)
    curtailed = duration @ np.asarray(solution.policy.p_cur0)
    alike = built & (_spent(case, solution) | (params.approach == "passive"))
    idle = np.isin(np.arange(len(built)), units_at_ceiling(case, solution)) & ~alike
    idle &= curtailed <= IDLE * sunshine * capacity
    if (built & ~alike & ~idle).any() or not sunshine:
        return found
    per_kw = sunshine - (curtailed[alike].sum() / capacity[alike].sum() if alike.any() else 0)

    def capacity_kw(relief: Relief) -> float:
        energy = relief.energy_kwh or 0
        if relief.kind == "budget":
            # The new capacity also makes up for what the unit now curtails.
            energy += relief.step * sunshine * capacity[case.unit_names.index(relief.place)]
        elif relief.kind == "ceiling" and idle[case.unit_names.index(relief.place)]:
            energy -= relief.step * (sunshine - per_kw)
        return float(energy / per_kw)

    return [dataclasses.replace(relief, capacity_kw=capacity_kw(relief)) for relief in found]


def _round_step(size: float) -> float:
    return 10.0 ** math.floor(math.log10(LARGEST_STEP * size)) if size > 0 else 1.0


def _network(
    case: Case, params: Params, solution: Solution, slopes: "Gradients | None"
) -> Iterator[Relief]:
    problem, cuts = case.problem, active_cuts(case.problem, solution)
    price = np.bincount(cuts.row, cuts.price, problem.n_rows)
    by_row = {"energy_kwh": price}
    if slopes is not None:
        by_row = {output: -np.asarray(slopes[output].rows).sum(axis=0) for output in OUTPUTS}
    rises = model_error.rise_with_output(case, params, solution)
    groups: dict[tuple, dict[int, float]] = {}
    for row in np.flatnonzero((price > 0) | (by_row["energy_kwh"] > 0)):
        limit, room = _row_step(case, params, int(row))
        groups.setdefault(limit, {})[int(row)] = room
    for (kind, place, action, step, unit, default), members in groups.items():
        rows, rooms = list(members), np.array(list(members.values()))
        # Losses and a raised voltage let a kW take less of a rating than its row says.
        linear, true = rises[:, rows].sum(axis=1)
        gain = float(linear / true) if linear > 0 and true > 0 else 1
        gains = {output: gain * float(values[rows] @ rooms) for output, values in by_row.items()}
        own = cuts.take(np.isin(cuts.row, rows))
        by_hour = np.bincount(own.hour, own.price * rooms[np.searchsorted(rows, own.row)])
        hours = np.argsort(-by_hour, kind="stable")[: np.count_nonzero(by_hour > 0)]
        # The derivative's smoothing gives a small price even to a limit that binds in no hour.
        if not len(hours) and gains["energy_kwh"] <= ENERGY_GAP * float(solution.energy):
            continue
        figures = (gains["energy_kwh"], gains.get("capacity_kw"))
        yield Relief(kind, place, action, step, unit, *figures, tuple(hours.tolist()), default)


def _row_step(case: Case, params: Params, row: int) -> tuple[tuple, float]:
    """The limit that a row belongs to, with its step; and the room that the step gives the row."""
    kind, place = str(case.row_kinds[row]), case.row_places[row]
    if kind in ("v_max", "v_min"):
        action = f"{VOLTAGE_STEP:g} p.u. more room on {case.row_name(row)}"
        room = 2 * getattr(params, kind) * VOLTAGE_STEP
        return (kind, place, action, VOLTAGE_STEP, "p.u.", False), room
    if case.site is None:
        action = f"{ROW_STEP:g} more room on {case.row_name(row)}"
        return (kind, place, action, ROW_STEP, "", False), ROW_STEP
    index = row - 2 * case.problem.n_voltages
    limit = case.site.limits.rows[index]
    step = _round_step(limit.rating)
    room = -float(case.site.limits.dz_drating()[index]) * step
    if kind == "export":
        return (kind, place, f"{step:g} kW more on the export limit", step, "kW", False), room
    if kind == "unbalance":
        action = f"{step:g} point more on {case.row_name(row)}"
        return (kind, place, action, step, limit.unit, False), room
    chain = f" and its {counted(len(limit.merged), 'like segment')}" if limit.merged else ""
    action = f"{step:g} {limit.unit} more on {limit.element}{chain}"
    return (kind, limit.element, action, step, limit.unit, limit.default_rating), room


def _units(
    case: Case, params: Params, solution: Solution, slopes: "Gradients | None"
) -> Iterator[Relief]:
    if slopes is None:
        prices = unit_prices(case.problem, params, solution)

    def gains(name: str, unit: int, step: float) -> tuple[float, float | None]:
        if slopes is None:
            slope = prices.gamma if name == "gamma_by_unit" else prices.size
            return float(slope[unit]) * step, None
        energy, capacity = (float(getattr(slopes[out], name)[unit]) * step for out in OUTPUTS)
        return energy, capacity

    capacity, g_min = np.asarray(solution.capacity), np.asarray(case.problem.g_min)
    spent = _spent(case, solution) & _built(solution)
    full = units_at_ceiling(case, solution)
    for unit, name in enumerate(case.unit_names):
        if unit in full:
            step = _round_step(float(case.problem.g_max[unit]))
            action = f"{step:g} kW more on the size ceiling of {name}"
            yield Relief("ceiling", name, action, step, "kW", *gains("g_max", unit, step))
        if 0 < capacity[unit] <= (1 + AT_BOUND) * g_min[unit]:
            step = _round_step(float(g_min[unit]))
            action = f"{step:g} kW less on the smallest size of {name}"
            yield Relief("floor", name, action, step, "kW", *gains("g_min", unit, -step))
        if spent[unit] and params.approach != "passive":
            action = f"{100 * BUDGET_STEP:g} point more on the curtailment budget of {name}"
            figures = gains("gamma_by_unit", unit, BUDGET_STEP)
            yield Relief("budget", name, action, BUDGET_STEP, "share", *figures)
