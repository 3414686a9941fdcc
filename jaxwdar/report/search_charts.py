"""Figures of many solves: a sweep's curves with their tangents, and a tuning's history."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullLocator

from jaxwdar.report import charts
from jaxwdar.report.charts import BLUE, GREEN, GREY, RED, SERIES, Chart, legend, numbers
from jaxwdar.results.tuning import TARGET_COLUMNS
from jaxwdar.study.search.points import Point, values_text
from jaxwdar.study.search.sweep import Sweep
from jaxwdar.study.search.tune import Tuning, meets

LOG_RATIO = 30  # values that span more than this factor get a logarithmic axis
TANGENT_LENGTH = 0.35  # of the way to the nearest neighbour
LEGEND_LETTERS = 54  # in a line of the legend
LEGEND_LINE = 0.19  # inches
ENERGY_UNITS = ("kWh", "MWh", "GWh")
LARGEST_TICK = 1e5


class _Output(NamedTuple):
    title: str
    label: str
    of: Callable[[Point], float | None]
    slopes: str = ""  # its key among the sensitivities
    factor: float = 1.0

    def values(self, points: Sequence[Point]) -> np.ndarray:
        return self.factor * np.array([self.of(point) for point in points], float)


def curves(found: Sweep) -> list[Chart]:
    """Each output against each swept parameter."""
    outputs = _answers(found.points)
    if any(point.judged is not None for point in found.points):
        if "approach" in found.values:
            lost = lambda p: p.replay and p.replay.worst_curtailed_share  # noqa: E731
            outputs.append(_Output("Worst unit's curtailment", "% of its energy", lost, factor=100))
        share = lambda p: p.judged and p.judged.violation_share  # noqa: E731
        outputs.append(_Output("Violations", "% of the test hours", share, factor=100))
    numeric = tuple(name for name in found.values if name != "approach")
    if not numeric:
        return [_by_approach(found.points, output) for output in outputs]
    paths = [numeric] if found.paired else [(name,) for name in numeric]
    return [_curve(found, names, output) for names in paths for output in outputs]


def history(found: Tuning) -> list[Chart]:
    """What the target bounds, then the answer and each parameter, step by step."""
    goal, (capacity, energy) = found.goal, _answers(found.history)
    plots = []
    for name, target in goal.targets.items():
        label, factor, _ = TARGET_COLUMNS[name]

        def measured(point: Point, name: str = name) -> float | None:
            return None if point.judged is None else goal.measured(point.judged)[name]

        title = f"{label.split(',')[0].capitalize()} in validation"
        plots.append(_steps(found, _Output(title, label, measured, factor=factor), target))
    plots.append(
        _steps(found, energy) if goal.targets else _steps(found, capacity, goal.capacity_kw)
    )
    for name in found.space.names:
        plots.append(_steps(found, _Output(name, name, lambda p, name=name: p.value(name))))  # type: ignore[misc]
    return plots


def _answers(points: Sequence[Point]) -> list[_Output]:
    most = max(abs(point.energy_kwh or 0) for point in points)
    power = sum(most >= LARGEST_TICK * 1000**step for step in range(len(ENERGY_UNITS) - 1))
    return [
        _Output("Hosting capacity", "kW", lambda p: p.capacity_kw, "capacity_kw"),
        _Output(
            "Energy", ENERGY_UNITS[power], lambda p: p.energy_kwh, "energy_kwh", 1000.0**-power
        ),
    ]


def _is_wide(values: np.ndarray) -> bool:
    return bool(values.min() > 0 and values.max() > LOG_RATIO * values.min())


def _logarithmic(axes: Axes, side: str) -> None:
    axes.set(**{f"{side}scale": "log"})
    axis = getattr(axes, f"{side}axis")
    axis.set_major_locator(LogLocator(numticks=charts.MOST_TICKS + 2))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter("{x:g}")


def _unsolved(axes: Axes, x: Sequence[float], colour: str) -> None:
    """Crosses on the axis, since such a point has no height."""
    if len(x):
        on_axis = axes.get_xaxis_transform()
        axes.plot(
            x, [0] * len(x), "x", color=colour, markersize=7, transform=on_axis, clip_on=False
        )


def _curve(found: Sweep, names: tuple[str, ...], output: _Output) -> Chart:
    """Against the first of `names`; the others move with it. One line for each of the rest."""
    name, others = names[0], tuple(other for other in found.values if other not in names)
    lines = defaultdict(list)
    for point in sorted(found.points, key=lambda point: point.value(name)):
        lines[values_text(point, others)].append(point)
    picks = np.unique(np.linspace(0, len(lines) - 1, len(SERIES)).round().astype(int))
    shown = [list(lines)[pick] for pick in picks]
    wide = _is_wide(np.array(found.values[name]))
    tangents = bool(output.slopes) and any(point.sensitivities for point in found.points)
    columns = max(LEGEND_LETTERS // (max(map(len, shown)) + 6), 1)

    def draw(axes: Axes) -> None:
        for label, colour in zip(shown, SERIES, strict=False):
            points = lines[label]
            x, y = np.array([point.value(name) for point in points]), output.values(points)
            width = 0.8 if tangents else None
            axes.plot(x, y, "o-", color=colour, linewidth=width, label=label or None)
            _unsolved(axes, x[np.isnan(y)].tolist(), colour)
            if tangents:
                ends = tangent_lines(x, y, _slopes(points, names, output), logarithmic=wide)
                axes.plot(*ends, color=colour, linewidth=3, alpha=0.45, solid_capstyle="butt")
        numbers(axes.xaxis, ", with ".join(names))
        numbers(axes.yaxis, output.label)
        if wide:
            _logarithmic(axes, "x")
        legend(axes, columns)

    remarks = [
        ("Thick strokes are tangents, from the derivative.", tangents),
        ("A cross is a point with no solution.", np.isnan(output.values(found.points)).any()),
        (f"{len(shown)} of {len(lines)} curves; the table has all.", len(shown) < len(lines)),
    ]
    extra = LEGEND_LINE * (math.ceil(len(shown) / columns) - 1)
    size = (charts.SIZE[0], charts.SIZE[1] + extra)
    margins = (*charts.MARGINS[:3], charts.MARGINS[3] + extra)
    caption = " ".join(text for text, applies in remarks if applies)
    return Chart(f"{output.title} against {name}", caption, draw, size, margins)


def _slopes(points: Sequence[Point], names: tuple[str, ...], output: _Output) -> np.ndarray:
    """By the first of `names`, with the others moving as they do between neighbouring points."""
    values = np.array([[point.value(name) for name in names] for point in points])
    moves = np.gradient(values, axis=0)
    partial = [
        [p.sensitivities[output.slopes][name] if p.sensitivities else np.nan for name in names]
        for p in points
    ]
    return output.factor * np.ma.divide((moves * partial).sum(axis=1), moves[:, 0]).filled(np.nan)


def tangent_lines(
    x: np.ndarray, y: np.ndarray, slope: np.ndarray, *, logarithmic: bool
) -> np.ndarray:
    """A short stroke through each point, as one line with gaps (2 × points)."""
    along = np.log(x) if logarithmic else x
    gaps = np.diff(along)
    length = TANGENT_LENGTH * np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
    move = length[:, None] * np.array([-1, 1, np.nan])
    ends, rise = along[:, None] + move, (slope * x if logarithmic else slope)[:, None] * move
    return np.stack([np.exp(ends) if logarithmic else ends, y[:, None] + rise]).reshape(2, -1)


def _by_approach(points: Sequence[Point], output: _Output) -> Chart:
    def draw(axes: Axes) -> None:
        y = output.values(points)
        axes.bar(range(len(y)), np.nan_to_num(y), 0.6, color=BLUE)
        axes.set_xticks(range(len(y)), [point.value("approach") for point in points], size="small")
        _unsolved(axes, np.flatnonzero(np.isnan(y)).tolist(), RED)
        numbers(axes.yaxis, output.label)

    return Chart(f"{output.title} by approach", "", draw)


def _steps(found: Tuning, output: _Output, target: float | None = None) -> Chart:
    y, steps = output.values(found.history), np.arange(len(found.history)) + 1
    met = np.array([meets(found.goal, point) for point in found.history])

    def draw(axes: Axes) -> None:
        axes.plot(steps, y, color=GREY, linewidth=1)
        axes.plot(steps[met], y[met], "o", color=GREEN, label="met")
        axes.plot(steps[~met], y[~met], "o", color=RED, markerfacecolor="white", label="missed")
        if found.met and found.best is not None:
            ring: dict = {"markersize": 12, "fillstyle": "none", "label": "chosen"}
            axes.plot(steps[found.best], y[found.best], "o", color=GREEN, **ring)
        if target is not None:
            charts.limit_line(axes, output.factor * target, "target")
        _unsolved(axes, steps[np.isnan(y)].tolist(), RED)
        axes.set_xlim(0.5, len(y) + 0.5)
        axes.margins(y=0.08)
        numbers(axes.xaxis, "step", whole=True)
        numbers(axes.yaxis, output.label)
        if target is None and _is_wide(y):
            _logarithmic(axes, "y")
        legend(axes)

    return Chart(
        output.title, "A cross is a step with no solution." * bool(np.isnan(y).any()), draw
    )
