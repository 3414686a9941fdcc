"""Years set aside for tuning, and a smooth surrogate for the violations in them.

"At most k hours are violated" says that the (k+1)-th worst hour is within its limits, and a limit
on the depth says the like of the worst hour. So every target bounds one of the sorted hours, and
the surrogate is a weighted mean of the hours around that one. Unlike a smoothed count, it keeps its
slope where nothing is violated.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwdar import Options, Params, Policy, Problem
from jaxwdar.errors import InputError
from jaxwdar.model.arrays import Array
from jaxwdar.model.audit import LIMITS
from jaxwdar.model.control_law import inverter_output, row_values
from jaxwdar.series import SampleSet
from jaxwdar.solver.api import with_derivative
from jaxwdar.study.assessment import Assessment, Replay
from jaxwdar.study.case import Case
from jaxwdar.study.out_of_sample import KINDS
from jaxwdar.study.search.goal import DEPTHS, Goal
from jaxwdar.study.wording import counted
from jaxwdar.text import listed

FEWEST_TRAINING_YEARS = 2  # one year has no box
# The weights are a bell over the ranks, as wide as this share of the rank, and this many more.
RANK_SHARE = 0.3
RANK_SPREAD = 1.5


class Split(NamedTuple):
    case: Case  # on the years that are left for training
    validation: SampleSet
    test: SampleSet | None
    note: str


class Linearised(NamedTuple):
    """The energy and each target near a point. Slopes are by the varied parameters."""

    energy_slope: np.ndarray
    excess: np.ndarray  # over each target, in the rows' unit; positive where it is missed
    excess_slope: np.ndarray  # targets × parameters


def set_aside(case: Case, share: float) -> Split:
    """Keep the last training years for validation, and of a problem file as many for the test."""
    problem, site = case.problem, case.site
    total = problem.n_samples
    count = max(round(share * total), 1)
    kept = total - count * (2 if site is None else 1)
    if kept < FEWEST_TRAINING_YEARS:
        raise InputError(
            f"{case.name}: tune sets {total - kept} of its {counted(total, 'training sample')} "
            f"aside, and needs {FEWEST_TRAINING_YEARS} more to train on. Give more samples, or a "
            "smaller --validation-share."
        )
    names = tuple(map(str, range(total))) if site is None else site.train_years

    def years(part: slice) -> SampleSet:
        return SampleSet(problem.eta[part], problem.load[part], names[part])

    validation = years(slice(kept, kept + count))
    case = case.replace(problem=problem.take_samples(np.arange(kept)))
    if site is None:
        note = (
            f"A problem file has only training samples, so its {total} are split in order: {kept} "
            f"to train on, {count} for validation and {count} for the test."
        )
        return Split(case, validation, years(slice(kept + count, None)), note)
    note = (
        f"Of the {total} training years, {kept} are trained on and {count} set aside for "
        f"validation ({listed(validation.years)}). Tuning never sees the test years."
    )
    site = dataclasses.replace(site, train_years=names[:kept])
    return Split(case.replace(site=site), validation, case.test, note)


def linearise(
    found: Assessment, replay: Replay, goal: Goal, years: SampleSet, options: Options
) -> Linearised:
    """Differentiate the energy and the surrogates, through the solve and the control law."""
    case, solution, params = found.case, found.solution, found.case.study.params
    assert solution is not None
    counted_rows = watched_rows(case, goal)

    def ranked(params: Params, policy: Policy) -> Array:
        return ranked_hours(case.problem, params, policy, years.eta, years.load, counted_rows)

    hours = np.asarray(ranked(params, solution.policy))
    ranks = target_ranks(goal.targets, hours.shape[1])
    weights = np.stack([rank_weights(rank, hours.shape[1]) for rank in ranks.values()])

    def figures(values: dict[str, Array]) -> Array:
        moved = params.replace(**values)
        again = with_derivative(case.problem, moved, solution, options)
        return jnp.append(again.energy, (weights * ranked(moved, again.policy)).sum(axis=1))

    _, pull_back = jax.vjp(figures, {name: getattr(params, name) for name in goal.vary})
    by_figure = [pull_back(unit)[0] for unit in np.eye(1 + len(ranks))]
    slopes = np.array([[each[name] for name in goal.vary] for each in by_figure])
    excess = [
        _depth_excess(name, goal, replay, own, params)
        if name in DEPTHS
        else _count_excess(rank, replay, own)
        for (name, rank), own in zip(ranks.items(), hours, strict=True)
    ]
    return Linearised(slopes[0], np.array(excess), slopes[1:])


def watched_rows(case: Case, goal: Goal) -> np.ndarray:
    """For each target, which of the limit rows count towards it."""
    every = np.ones(case.problem.n_rows, bool)
    return np.stack(
        [np.isin(case.row_kinds, KINDS[DEPTHS[n]]) if n in DEPTHS else every for n in goal.targets]
    )


@jax.jit
def ranked_hours(
    problem: Problem, params: Params, policy: Policy, eta: Array, load: Array, counted_rows: Array
) -> Array:
    """For each target, the worst of its rows in every hour of the years, the worst hour first."""

    # A year at a time, and recomputed for the derivative, keeps hours × rows small.
    @jax.checkpoint
    def worst(year: tuple[Array, ...]) -> Array:
        values = row_values(problem, params, *(part[None] for part in year))
        return jnp.where(counted_rows[:, None], values, -jnp.inf).max(axis=2)

    p, q = inverter_output(problem, params, policy, eta, load)
    by_year = jax.lax.map(worst, (p, q, eta, load))
    return -jnp.sort(-by_year.swapaxes(0, 1).reshape(len(counted_rows), -1), axis=1)


def target_ranks(targets: Mapping[str, float], hours: int) -> dict[str, int]:
    """The rank, from 0, of the hour that each target bounds."""
    return {name: 0 if name in DEPTHS else math.floor(x * hours) for name, x in targets.items()}


def rank_weights(rank: int, hours: int) -> np.ndarray:
    bell = np.exp(-0.5 * ((np.arange(hours) - rank) / (RANK_SHARE * rank + RANK_SPREAD)) ** 2)
    return bell / bell.sum()


def _count_excess(rank: int, replay: Replay, ranked: np.ndarray) -> float:
    """The true count says where among the model's hours the limit lies, in AC as well."""
    count = round(replay.violation_share * len(ranked))
    padded = np.concatenate([[np.inf], ranked, [-np.inf]])
    return ranked[rank] - np.clip(LIMITS["network"], padded[count + 1], padded[count])


def _depth_excess(
    name: str, goal: Goal, replay: Replay, ranked: np.ndarray, params: Params
) -> float:
    scale = 2 * params.v_max  # squared p.u. for each p.u.
    if DEPTHS[name] == "thermal":
        from jaxwdar.grid import RATING_SCALE

        scale = RATING_SCALE / 100
    # With no violation there is no true depth, and the model tells how much room is left.
    depth = scale * goal.measured(replay)[name] or min(ranked[0], LIMITS["network"])
    return depth - max(scale * goal.targets[name], LIMITS["network"])
