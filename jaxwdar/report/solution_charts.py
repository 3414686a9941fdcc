"""Figures of a solution: its capacities, its policy and its convergence.

They use NumPy alone, because any new JAX operation would have to be compiled first.
"""

from typing import TYPE_CHECKING

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, Normalize

from jaxwdar.model.box import Box
from jaxwdar.model.policy import Policy
from jaxwdar.report import charts
from jaxwdar.report.charts import BLUE, GREEN, GREY, ORANGE, Chart, legend, numbers, short
from jaxwdar.series.calendar import MONTH_NAMES
from jaxwdar.study.assessment import Assessment
from jaxwdar.study.case import Case
from jaxwdar.study.limits.shadow_prices import AT_BOUND
from jaxwdar.study.wording import amount

if TYPE_CHECKING:
    from jaxwdar.series import Calendar
    from jaxwdar.solver.solution import Solution

MOST_NAMED = 14  # with more units than this, the bars have no room for names
NAMED_SIZE = (4.8, 0.9, 0.3)  # inches: the width, and a height of this plus that for each unit
LETTER_WIDTH = 0.093
HEAT_MARGINS = (0.65, 0.55, 0.6, 0.15)
MOST_POINTS = 150  # of a line over the hours; more are averaged in groups
DAY = 24
BAND = 0.2  # opacity
LEAST_RESIDUAL = 1e-3


def capacities(found: Assessment) -> Chart:
    kw = np.nan_to_num(list(found.capacities.values()))
    order, count = np.argsort(-kw, kind="stable"), len(kw)
    full = kw[order] >= (1 - AT_BOUND) * np.asarray(found.case.problem.g_max)[order]
    groups = [(~full, ORANGE, None), (full, GREY, "at its size ceiling")]
    groups = [group for group in groups if group[0].any()]

    def profile(axes: Axes) -> None:
        for members, colour, label in groups:
            heights = np.where(members, kw[order], 0)
            axes.stairs(heights, np.arange(count + 1) + 0.5, fill=True, color=colour, label=label)
        axes.set_xlim(0.5, count + 0.5)
        numbers(axes.xaxis, "units, the largest first", whole=True)
        numbers(axes.yaxis, "capacity, kW")
        legend(axes)

    if count > MOST_NAMED:
        return Chart("Capacity of each unit", "The table names them all.", profile)
    names = [short(found.case.unit_names[unit]) for unit in order]

    def bars(axes: Axes) -> None:
        for members, colour, label in groups:
            drawn = axes.barh(
                np.flatnonzero(members), kw[order][members], color=colour, label=label
            )
            axes.bar_label(drawn, fmt=amount, padding=3)
        axes.set_yticks(range(count), names)
        axes.set_ylim(count - 0.4, -0.6)
        axes.margins(x=0.2)
        axes.grid(False)
        numbers(axes.xaxis, "capacity, kW")
        legend(axes)

    size = (NAMED_SIZE[0], NAMED_SIZE[1] + NAMED_SIZE[2] * count)
    margins = (LETTER_WIDTH * (max(map(len, names)) + 3), *charts.MARGINS[1:])
    return Chart("Capacity of each unit", "The largest first.", bars, size, margins)


def operation(case: Case, solution: "Solution") -> list[Chart]:
    """Curtailment and reactive power through the year, then the largest unit on one day."""
    policy = jax.tree.map(lambda part: np.nan_to_num(np.asarray(part)), solution.policy)
    calendar = case.site.calendar if case.site is not None and case.hours is None else None
    # The policy is affine, so its set-points at the forecast are its means over the training years.
    totals = {
        "Curtailment": (np.maximum(policy.p_cur0.sum(axis=1), 0), "kW"),
        "Reactive power": (policy.q0.sum(axis=1), "kvar"),
    }
    year = [
        _by_hour(title, *total) if calendar is None else _by_month(title, *total, calendar)
        for title, total in totals.items()
    ]
    return [*year, *_one_day(case, policy, calendar)]


def convergence(solution: "Solution") -> list[Chart]:
    history = jax.tree.map(np.asarray, solution.history)
    kept = np.flatnonzero(np.isfinite(history.iteration))
    kept = kept[np.argsort(history.iteration[kept])]
    steps, marker = history.iteration[kept], "." if len(kept) == 1 else ""

    def residuals(axes: Axes) -> None:
        for name, colour in (("primal", BLUE), ("dual", GREEN)):
            decades = np.log10(np.maximum(getattr(history, name)[kept], LEAST_RESIDUAL))
            axes.plot(steps, decades, color=colour, marker=marker, label=name)
        charts.limit_line(axes, 0, "stops below")
        numbers(axes.xaxis, "iteration", whole=True)
        numbers(axes.yaxis, "residual ÷ its limit", whole=True)
        axes.yaxis.set_major_formatter(lambda power, _: f"{10.0**power:,g}")
        legend(axes)

    def capacity(axes: Axes) -> None:
        axes.plot(steps, history.capacity_kw[kept], color=ORANGE, marker=marker)
        numbers(axes.xaxis, "iteration", whole=True)
        numbers(axes.yaxis, "kW")

    return [
        Chart("Residuals", "Of the last solve. Both must fall below 1.", residuals),
        Chart("Capacity as the solver ran", "The total, in the last solve.", capacity),
    ]


def _total_caption(unit: str) -> str:
    sign = " Negative is absorbed, which lowers the voltage." if unit == "kvar" else ""
    return f"All units together, averaged over the training samples.{sign}"


def _by_month(title: str, values: np.ndarray, unit: str, calendar: "Calendar") -> Chart:
    first, last = calendar.hour.min(), calendar.hour.max()
    cell, shape = (calendar.hour - first, calendar.month - 1), (last - first + 1, len(MONTH_NAMES))
    total, count = np.zeros(shape), np.zeros(shape)
    np.add.at(total, cell, values)
    np.add.at(count, cell, 1)
    mean = np.ma.divide(total, count)

    def draw(axes: Axes) -> None:
        largest = float(np.abs(mean).max()) or 1.0
        signed = unit == "kvar"
        norm = CenteredNorm(0, largest) if signed else Normalize(0, largest)
        edges = (np.arange(shape[1] + 1) - 0.5, np.arange(first, last + 2))
        mesh = axes.pcolormesh(*edges, mean, cmap="RdBu_r" if signed else "Oranges", norm=norm)
        axes.set_xticks(range(shape[1]), [name[0] for name in MONTH_NAMES])
        axes.set_xlabel("month")
        axes.grid(False)
        numbers(axes.yaxis, "hour of the day", whole=True)
        scale = axes.figure.colorbar(mesh, ax=axes, fraction=0.06, pad=0.03)
        scale.ax.spines["outline"].set_visible(False)
        numbers(scale.ax.yaxis, "")

    caption = _total_caption(unit)
    return Chart(f"{title} by month and hour, {unit}", caption, draw, margins=HEAT_MARGINS)


def _by_hour(title: str, values: np.ndarray, unit: str) -> Chart:
    edges = np.unique(np.linspace(0, len(values), MOST_POINTS + 1).astype(int))

    def draw(axes: Axes) -> None:
        means = np.add.reduceat(values, edges[:-1]) / np.diff(edges)
        axes.stairs(means, edges - 0.5, fill=True, color=BLUE if unit == "kvar" else ORANGE)
        numbers(axes.xaxis, "hour of the problem", whole=True)
        numbers(axes.yaxis, unit)

    grouped = " Neighbouring hours are averaged." if len(values) > MOST_POINTS else ""
    return Chart(f"{title} by hour", _total_caption(unit) + grouped, draw)


def _one_day(case: Case, policy: Policy, calendar: "Calendar | None") -> list[Chart]:
    problem, unit = case.problem, int(policy.capacity_kw.argmax())
    index, curtailed = np.arange(problem.n_hours), policy.p_cur0[:, unit]
    day = (index if calendar is None else calendar.hour_of_year) // DAY
    hours = np.flatnonzero(day == day[np.bincount(day, curtailed)[day].argmax()])
    x, when = hours, f"hours {hours[0]} to {hours[-1]}"
    if calendar is not None:
        x, when = calendar.hour[hours], case.hour_labels[hours[0]].rsplit(" ", 1)[0]

    sun = Box.around(np.asarray(problem.eta)[:, hours])
    own = int(problem.unit_load[unit])
    load = Box.around(np.asarray(problem.load)[:, hours, own] if own >= 0 else 0 * sun.low[None])
    rule = jax.tree.map(lambda part: part[hours, unit] if part.ndim == 2 else part[unit], policy)
    # The forecast, then the four corners of the box.
    eta = np.stack([sun.forecast, sun.low, sun.low, sun.high, sun.high])
    demand = np.stack([load.forecast, load.low, load.high, load.low, load.high])
    deviations = (eta - sun.forecast, demand - load.forecast)
    available = eta * rule.capacity_kw
    exported = np.maximum(available - rule.curtailment(*deviations), 0)

    def chart(title: str, label: str, lines: dict[str, tuple[np.ndarray, str]]) -> Chart:
        def draw(axes: Axes) -> None:
            for name, (values, colour) in lines.items():
                span = (values.min(axis=0), values.max(axis=0))
                axes.fill_between(x, *span, color=colour, alpha=BAND, linewidth=0)
                axes.plot(x, values[0], color=colour, marker=".", label=name)
            axes.axhline(0, color=GREY, linewidth=0.8)
            axis = "hour of the problem" if calendar is None else "hour of the day"
            numbers(axes.xaxis, axis, whole=True)
            numbers(axes.yaxis, label)
            legend(axes)

        caption = (
            "The largest unit, when it curtails most. Lines are at the forecast; bands span the "
            "sun and load of the training samples."
        )
        return Chart(f"{title} of {case.unit_names[unit]}, {when}", caption, draw)

    return [
        chart("Output", "kW", {"available": (available, ORANGE), "exported": (exported, GREEN)}),
        chart("Reactive power", "kvar", {"injected": (rule.reactive(*deviations), BLUE)}),
    ]
