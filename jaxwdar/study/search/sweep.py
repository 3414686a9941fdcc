"""A sweep: one case at every point of a grid or a list of parameter values."""

import dataclasses
import logging
import math
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from jaxwdar.errors import InputError
from jaxwdar.model.params import PARAMETERS
from jaxwdar.solver.api import checked
from jaxwdar.solver.solution import Progress
from jaxwdar.study.case import Case
from jaxwdar.study.out_of_sample import out_of_sample
from jaxwdar.study.prepare import prepare
from jaxwdar.study.search.points import Point, Walk, require_full, values_text, walk_warnings
from jaxwdar.study.settings import CURVES, Study
from jaxwdar.study.study_file import load_study
from jaxwdar.study.volt_var.assessment import require_curves
from jaxwdar.study.wording import amount

SWEPT = ("approach", *PARAMETERS)
MOST_POINTS = 10_000

_log = logging.getLogger("jaxwdar")


@dataclass(frozen=True, eq=False)
class Sweep:
    """What `sweep` returns.

    Attributes:
        case: The study's inputs, at the first point.
        values: The values of each setting that has several.
        paired: Whether the lists were read side by side.
        points: In the order of the values, the last setting changing fastest.
        seconds: The time that it took.
        warnings: What a reader must know of the figures.
    """

    case: Case
    values: dict[str, tuple]
    paired: bool
    points: tuple[Point, ...]
    seconds: float
    warnings: tuple[str, ...]

    @property
    def status(self) -> str:
        """ "not_converged" if any point is; else "solved" if any point is; else "infeasible"."""
        seen = {point.status for point in self.points}
        return next(name for name in ("not_converged", "solved", "infeasible") if name in seen)


def sweep(
    source: Any,
    *,
    paired: bool = False,
    devices: int = 1,
    progress: Callable[[Progress], None] | None = None,
    **settings: Any,
) -> Sweep:
    """Solve a study at several values of its parameters. No results are written.

    Args:
        source: As for `assess`.
        paired: Read the parameters' lists side by side. Otherwise every combination is solved.
        devices: How many of JAX's devices share the hours.
        progress: Called with the solver's figures as it runs.
        **settings: As for `assess`, but `approach`, `epsilon`, `beta`, `gamma`, `v_min` and `v_max`
            may be lists.

    Returns:
        A `Sweep`. Each of its `points` has `params`, `status`, `capacity_kw` and `energy_kwh`.

    Raises:
        InputError: An input or a setting is bad, or no setting has several values.
    """
    started = time.perf_counter()
    lists = {name: _listed(name, settings[name]) for name in SWEPT if name in settings}
    study = load_study(source, **settings | {name: items[0] for name, items in lists.items()})
    require_full(study, "sweep", derivatives=study.sensitivities)
    values = {name: items for name, items in lists.items() if len(items) > 1}
    if not values:
        raise InputError(
            f"There is nothing to sweep. Give several values of one of {', '.join(SWEPT)}, "
            "as in --epsilon 0.001,0.01,0.1."
        )
    plan = _plan(study, values, paired)
    tightest = {
        "v_min": max(each.v_min for each in plan.values()),
        "v_max": min(each.v_max for each in plan.values()),
    }
    approaches = {each.approach: each for each in plan.values()}
    if CURVES in approaches:
        require_curves(approaches[CURVES])
    with_policy = [each for each in approaches.values() if not each.follows_curves]
    if with_policy and CURVES in approaches:
        # The inverter is for the points under volt-var alone.
        case = prepare(study.replace(approach=with_policy[0].approach, inverter=None), **tightest)
        case = case.replace(
            study=case.study.replace(approach=study.approach, inverter=study.inverter)
        )
    else:
        case = prepare(study, **tightest)
    for each in with_policy:
        checked(case.problem, each.params)

    points: dict[tuple[int, ...], Point] = {}
    approach = None
    for place, each in plan.items():
        if each.approach != approach:
            # Another approach is another program, and its optimum is far away.
            approach, walk = each.approach, Walk(case, devices, progress, regroup=True)
        point = points[place] = _solve(walk, each)
        outcome = point.status if point.capacity_kw is None else f"{amount(point.capacity_kw)} kW"
        where = values_text(point, tuple(values))
        _log.info("Point %d of %d, %s: %s", len(points), len(plan), where, outcome)
    ordered = [points[place] for place in sorted(points)]
    warnings = tuple(walk_warnings(case, ordered))
    return Sweep(case, values, paired, tuple(ordered), time.perf_counter() - started, warnings)


def neighbourly(axes: Sequence[Sequence[int]]) -> list[tuple[int, ...]]:
    """Every combination of the axes' items, each one step along one axis from the one before."""
    order: list[tuple[int, ...]] = [()]
    for axis in axes:
        order = [
            (*head, item)
            for turn, head in enumerate(order)
            for item in (reversed(axis) if turn % 2 else axis)
        ]
    return order


def _listed(name: str, given: Any) -> tuple:
    given = given.tolist() if hasattr(given, "tolist") else given
    if isinstance(given, str) or not isinstance(given, Iterable):
        return (given,)
    if not (items := tuple(item.item() if hasattr(item, "item") else item for item in given)):
        raise InputError(f"{name} is an empty list: give at least one value.")
    return items


def _plan(study: Study, values: dict[str, tuple], paired: bool) -> dict[tuple[int, ...], Study]:
    """Each point's study by its place in the grid, in the order of solving. All are checked."""
    numeric = [name for name in values if name != "approach"]
    if paired and len({len(values[name]) for name in numeric}) > 1:
        counts = ", ".join(f"{len(values[name])} of {name}" for name in numeric)
        raise InputError(f"paired lists must be equally long, and there are {counts}.")
    groups = [[name] for name in values if not (paired and name in numeric)]
    groups += [numeric] if paired and numeric else []
    if (count := math.prod(len(values[names[0]]) for names in groups)) > MOST_POINTS:
        raise InputError(f"The sweep has {count:,} points: give at most {MOST_POINTS:,}.")

    def at(place: tuple[int, ...]) -> Study:
        chosen = zip(groups, place, strict=True)
        return study.replace(**{name: values[name][i] for names, i in chosen for name in names})

    axes = [list(range(len(values[names[0]]))) for names in groups]
    studies = {place: at(place) for place in neighbourly(axes)}
    # Only now are the values known to be numbers, which can be put in order.
    for axis, (name, *_) in zip(axes, groups, strict=True):
        if name != "approach":
            axis.sort(key=values[name].__getitem__)
    return {place: studies[place] for place in neighbourly(axes)}


def _solve(walk: Walk, study: Study) -> Point:
    found = walk.solve(**{name: getattr(study, name) for name in SWEPT})
    if found.status == "solved" and found.solution is not None:
        if found.case.test is not None:
            test = out_of_sample(found.case, study.params, found.solution.policy, found.case.test)
            found = dataclasses.replace(found, test=test)
        if study.sensitivities:
            found = walk.with_slopes(found)
    return Point.of(found)
