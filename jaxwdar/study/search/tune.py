"""A tuning: the parameters that give the most energy at a stated risk, or a stated capacity."""

import dataclasses
import logging
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxwdar.errors import InputError
from jaxwdar.series import SampleSet
from jaxwdar.solver.solution import Progress
from jaxwdar.study.assessment import Assessment
from jaxwdar.study.case import Case
from jaxwdar.study.out_of_sample import out_of_sample
from jaxwdar.study.prepare import prepare
from jaxwdar.study.search import surrogate, trust_region
from jaxwdar.study.search.goal import Goal, Space, figures_text
from jaxwdar.study.search.points import Point, Walk, require_full, values_text, walk_warnings
from jaxwdar.study.study_file import load_study
from jaxwdar.study.wording import amount

# A capacity is reached when it is at most this far above the target: the solver's own accuracy.
CAPACITY_WINDOW = 0.003

_log = logging.getLogger("jaxwdar")


@dataclass(frozen=True, eq=False)
class Tuning:
    """What `tune` returns.

    Attributes:
        case: The study's inputs, with all its training years.
        goal: The target.
        space: The varied parameters and their bounds.
        history: Every point that was solved, in order.
        best: The index of the point that was chosen, or came nearest; `None` if none was solved.
        chosen: That point's policy, and how it fared in the test years.
        at_rest: The search ended by itself, and not because its steps ran out.
        gradients: How many derivatives were taken.
        seconds: The time that it took.
        notes: How the years were split.
        warnings: What a reader must know of the figures.
    """

    case: Case
    goal: Goal
    space: Space
    history: tuple[Point, ...]
    best: int | None
    chosen: Assessment | None
    at_rest: bool
    gradients: int
    seconds: float
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def met(self) -> bool:
        return self.best is not None and meets(self.goal, self.history[self.best])

    @property
    def values(self) -> dict[str, float]:
        """The values that meet the target; empty if none was found."""
        if self.chosen is None or not self.met:
            return {}
        return {name: getattr(self.chosen.case.study, name) for name in self.goal.vary}

    @property
    def at_bounds(self) -> dict[str, str]:
        return {} if self.chosen is None else self.space.at_bounds(self.chosen.case.study)

    @property
    def status(self) -> str:
        """As for an assessment, with "infeasible" for a target that was not met."""
        if self.met:
            return "solved"
        stuck = any(point.status == "not_converged" for point in self.history)
        return "not_converged" if stuck else "infeasible"


def tune(
    source: Any,
    *,
    devices: int = 1,
    progress: Callable[[Progress], None] | None = None,
    **settings: Any,
) -> Tuning:
    """Choose a study's parameters by gradient, starting from its own. No results are written.

    Args:
        source: As for `assess`.
        devices: How many of JAX's devices share the hours.
        progress: Called with the solver's figures as it runs.
        **settings: Those of `assess`, and the fields of `Goal`: the target, what to `vary`, its
            `bounds`, and the most `steps`.

    Returns:
        A `Tuning`: whether the target is `met`, the chosen `values`, and the `history`.

    Raises:
        InputError: An input, a setting or the target is bad, or there are too few samples.
    """
    started = time.perf_counter()
    own = [spec.name for spec in dataclasses.fields(Goal) if spec.name in settings]
    goal = Goal(**{name: settings.pop(name) for name in own})
    study = load_study(source, **settings)
    require_full(study, "tune", derivatives=True)
    space = Space(goal, study)
    cautious = space.corner(bold=False)
    band = {name: cautious.get(name) for name in ("v_min", "v_max")}
    case = prepare(study, **band, validation_share=goal.validation_share * bool(goal.targets))
    if goal.max_overload is not None and "thermal" not in case.row_kinds:
        raise InputError(
            f"{case.name}: max_overload needs a rating that can bind, and the study has none. "
            "Leave it out, or give a feeder and --limits voltage,thermal."
        )

    notes: tuple[str, ...] = ()
    if goal.capacity_kw is None:
        trained, years, test, note = surrogate.set_aside(case, goal.validation_share)
        _log.info("%s", note)
        walk = Walk(trained, devices, progress)
        # The surrogate's gradient is that of the policy, so the policy must be the unique one.
        walk.options = dataclasses.replace(walk.options, least_reactive=True)
        notes, trials = (note,), _Trials(goal, space, walk, years)
        at_rest = trust_region.climb(trials.violations, space.place(study), goal.steps)
    else:
        test, trials = case.test, _Trials(goal, space, Walk(case, devices, progress), None)
        wanted = (goal.capacity_kw, goal.capacity_kw * (1 + CAPACITY_WINDOW))
        at_rest = trust_region.reach_capacity(
            trials.capacity, space.place(study)[0], wanted, goal.steps
        )

    chosen = trials.chosen and _replayed(trials.chosen, test, ac=True)
    warnings = [*walk_warnings(case, trials.history), *_test_warnings(goal, chosen)]
    found = (tuple(trials.history), trials.best, chosen, at_rest, trials.gradients)
    return Tuning(case, goal, space, *found, time.perf_counter() - started, notes, tuple(warnings))


def meets(goal: Goal, point: Point) -> bool:
    if goal.capacity_kw is not None:
        return point.capacity_kw is not None and point.capacity_kw >= goal.capacity_kw
    return point.judged is not None and goal.met_by(point.judged)


def outcome_text(goal: Goal, point: Point) -> str:
    """Such as "10,727 kW, with violations in 0.80 % of the hours"."""
    if point.capacity_kw is None:
        return point.status.replace("_", " ")
    seen = "" if point.judged is None else f", with {figures_text(goal.measured(point.judged))}"
    return f"{amount(point.capacity_kw)} kW{seen}"


class _Trials:
    """Solves where a search asks, and keeps the history and the best policy."""

    def __init__(self, goal: Goal, space: Space, walk: Walk, years: SampleSet | None) -> None:
        self._goal, self._space, self._walk, self._years = goal, space, walk, years
        self.history: list[Point] = []
        self.best: int | None = None
        self.chosen: Assessment | None = None
        self.gradients = 0

    def violations(self, place: np.ndarray) -> trust_region.Trial | None:
        found, point = self._solve(place)
        replay, years = point.judged, self._years
        if replay is None or years is None:
            return None

        def slopes() -> trust_region.FirstOrder:
            self.gradients += 1
            near = surrogate.linearise(found, replay, self._goal, years, self._walk.options)
            rates = self._space.rates(place)
            return trust_region.FirstOrder(
                near.energy_slope * rates, near.excess, near.excess_slope * rates
            )

        return trust_region.Trial(meets(self._goal, point), slopes)

    def capacity(self, share: float) -> trust_region.Capacity | None:
        place = np.array([share])
        found, point = self._solve(place)
        if point.status == "not_converged":
            return None

        def slope() -> float:
            self.gradients += 1
            table = self._walk.with_slopes(found).sensitivities
            assert table is not None
            return table["capacity_kw"][self._space.names[0]] * self._space.rates(place)[0]

        return trust_region.Capacity(
            np.nan if point.capacity_kw is None else point.capacity_kw, slope
        )

    def _solve(self, place: np.ndarray) -> tuple[Assessment, Point]:
        found = self._walk.solve(**self._space.values(place))
        if found.status == "solved":
            found = _replayed(found, self._years, ac=found.correction is not None)
        point = Point.of(found)
        if found.status == "solved" and (
            self.best is None or self._merit(point) > self._merit(self.history[self.best])
        ):
            self.best, self.chosen = len(self.history), found
        self.history.append(point)
        where = values_text(point, self._space.names)
        _log.info("Step %d, %s: %s", len(self.history), where, outcome_text(self._goal, point))
        return found, point

    def _merit(self, point: Point) -> tuple:
        """Any point that meets the goal beats any that does not; among those, the nearest wins."""
        goal, met = self._goal, meets(self._goal, point)
        assert point.capacity_kw is not None
        if goal.capacity_kw is not None:
            # Where the capacity is flat, the later point is the one further along the search.
            return met, -round(abs(point.capacity_kw / goal.capacity_kw - 1), 4), len(self.history)
        assert point.judged is not None
        figures = goal.measured(point.judged).items()
        misses = [
            (x / (x + goal.targets[name]), x) for name, x in figures if x > goal.targets[name]
        ]
        return met, *(-part for part in max(misses, default=(0, 0))), point.energy_kwh


def _replayed(found: Assessment, years: SampleSet | None, *, ac: bool) -> Assessment:
    assert found.solution is not None
    case, policy = found.case, found.solution.policy
    test = None if years is None else out_of_sample(case, case.study.params, policy, years, ac=ac)
    return dataclasses.replace(found, test=test)


def _test_warnings(goal: Goal, chosen: Assessment | None) -> list[str]:
    if chosen is None or not goal.targets:
        return []
    if (replay := Point.of(chosen).judged) is None:
        return ["There are no test years, so nothing checks the choice on years it never saw."]
    if goal.met_by(replay):
        return []
    return [f"The test years miss the target, with {figures_text(goal.measured(replay))}."]
