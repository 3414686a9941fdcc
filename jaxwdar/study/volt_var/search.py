"""The largest common size at which the hourly risk and the curtailment budgets hold in AC.

A flow with curves is dear. So the size is found by bisection on a few hours, and then confirmed on
all. Hours that fail join the few, and the search runs again.
"""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxwdar.model.allocation import size_range, size_ratio
from jaxwdar.model.audit import LIMITS
from jaxwdar.model.limits import limit_rows
from jaxwdar.study.case import Case
from jaxwdar.study.limits.existing import worst_as_controlled
from jaxwdar.study.volt_var.curves import CurveFollowers
from jaxwdar.study.volt_var.risk import TrainingRun, run_training
from jaxwdar.study.wording import amount, counted

SIZE_TOLERANCE = 1e-3  # as a share of the size
A_LITTLE_MORE = 1.005  # times the size, at which the limit that binds is seen to fail
HALVINGS = 10  # of the first guess, before the smallest size is tried
HOURS_ADDED = 16  # at first for each kind of limit, and after each confirmation that fails
BUDGET_HOURS = 200  # stand in for the year, once a budget is known to bind
# The search aims at this share of what the audit allows, which leaves room for the flow's error.
AIM = 0.5

_log = logging.getLogger("jaxwdar")


class CommonSize(NamedTuple):
    """A size that was run in every hour."""

    units: CurveFollowers
    run: TrainingRun
    holds: bool
    failure: tuple[int, int | None] | None = None
    """The hour that fails, at this size or else at a slightly larger one, and its worst row. There
    is no row if the flow has no solution, and no failure if only a budget or a ceiling binds."""


def largest_size(case: Case) -> CommonSize:
    """The largest size that holds; or if none does, the smallest allowed.

    It assumes that once the limits fail as the size grows, they keep failing.
    """
    problem = case.problem
    ratio = np.asarray(size_ratio(problem, case.study.params))
    low, ceiling = map(float, size_range(ratio, problem.g_min, problem.g_max))
    each, limits = (
        CurveFollowers.of(case, ratio),
        {k: v * case.study.tolerance for k, v in LIMITS.items()},
    )
    guess, hours = _first_guess(case, ratio, ceiling)
    # A golden-ratio sequence visits every hour of the day, whatever their number.
    spread = np.unique(
        (np.arange(BUDGET_HOURS) * (5**0.5 - 1) / 2 % 1 * problem.n_hours).astype(int)
    )
    bias: np.ndarray | None = None  # of the budgets in those hours

    def run(size: float, hours: np.ndarray) -> TrainingRun:
        return run_training(case.take_hours(hours), replace(each, capacity_kw=size * ratio))

    def seems_to_hold(size: float) -> bool:
        if run(size, hours).risk.max() > AIM * limits["network"]:
            return False
        return bias is None or (run(size, spread).budget + bias).max() <= AIM * limits["budget"]

    def confirmed(size: float) -> CommonSize:
        units = replace(each, capacity_kw=size * ratio)
        total = amount(size * ratio.sum())
        _log.info("Running %s kW in all %s", total, counted(problem.n_hours, "hour"))
        whole = run_training(case, units)
        holds = whole.risk.max() <= limits["network"] and whole.budget.max() <= limits["budget"]
        among = hours if holds else np.arange(problem.n_hours)
        beyond = run(max(size, SIZE_TOLERANCE * guess) * A_LITTLE_MORE, among) if holds else whole
        if (risk := beyond.risk[worst := beyond.risk.argmax()]) <= AIM * limits["network"]:
            return CommonSize(units, whole, bool(holds))
        row = int(beyond.row[worst]) if np.isfinite(risk) else None
        return CommonSize(units, whole, bool(holds), (int(among[worst]), row))

    best, least, high = None, 0.0, ceiling
    while (size := _bisected(seems_to_hold, low, high, guess)) is not None:
        if best is not None and size <= least:
            break
        found, guess = confirmed(size), size
        if found.holds and bias is None:
            return found
        if found.holds:
            best, least = found, size * (1 + SIZE_TOLERANCE)
        elif (high := size * (1 - SIZE_TOLERANCE)) <= low:
            break
        worst = np.argsort(-found.run.risk)[:HOURS_ADDED]
        failed = worst[found.run.risk[worst] > AIM * limits["network"]]
        hours = np.union1d(hours, _with_history(case, failed))
        if bias is not None or found.run.budget.max() > limits["budget"]:
            bias = found.run.budget - run(size, spread).budget
    return best or confirmed(low)


def _first_guess(case: Case, ratio: np.ndarray, ceiling: float) -> tuple[float, np.ndarray]:
    """The size that the linear model allows without curves, and the hours nearest to each limit."""
    problem, params = case.problem, case.study.params
    room = -worst_as_controlled(case, params, above=-np.inf)
    room += 0 if case.allowance is None else case.allowance
    rise = np.outer(np.max(problem.eta, axis=0), np.asarray(limit_rows(problem, params).p) @ ratio)
    steepest = (rise / np.maximum(room, LIMITS["network"])).max()
    guess = ceiling / max(ceiling * float(steepest), 1)
    excess = guess * rise - room
    by_kind = [excess[:, case.row_kinds == kind].max(axis=1) for kind in set(case.row_kinds)]
    return guess, _with_history(case, np.argsort(by_kind, axis=1)[:, -HOURS_ADDED:])


def _with_history(case: Case, hours: np.ndarray) -> np.ndarray:
    """These hours in order; and if taps move, the rest of their days, which the taps remember."""
    day = case.hour_of_year // 24
    acting = case.site is not None and case.site.acting
    return np.flatnonzero(np.isin(day, day[hours])) if acting else np.unique(hours)


def _bisected(
    holds: Callable[[float], bool], low: float, high: float, guess: float
) -> float | None:
    """The top of a range of sizes that hold, searched from `guess`; `None` if none is found."""
    guess = min(max(guess, high / 2**HALVINGS, low), high)
    steps = 2.0 ** np.arange(HALVINGS + 1)
    downwards = [*(guess / steps)[guess / steps > low].tolist(), low]
    upwards = [*(guess * steps[1:])[guess * steps[1:] < high].tolist(), *[high] * (guess < high)]
    # Where the units must mend a limit, small sizes fail too.
    verdicts = {}
    for size in downwards + upwards:
        verdicts[size] = holds(size)
        if verdicts[size]:
            break
    else:
        return None
    failed = min((other for other in verdicts if other > size), default=None)
    for larger in (other for other in upwards if other > size and failed is None):
        size, failed = (larger, None) if holds(larger) else (size, larger)
    while failed is not None and size and failed > size * (1 + SIZE_TOLERANCE):
        middle = (size + failed) / 2
        size, failed = (middle, failed) if holds(middle) else (size, middle)
    return size
