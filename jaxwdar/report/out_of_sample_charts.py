"""Figures of the test years: voltage and loading against their limits, and the violation rate."""

import numpy as np
from matplotlib.axes import Axes

from jaxwdar.report.charts import BLUE, GREY, Chart, legend, limit_line, numbers
from jaxwdar.series.calendar import DAYS, MONTH_NAMES, MONTH_STARTS
from jaxwdar.study.assessment import OutOfSample
from jaxwdar.study.case import Case
from jaxwdar.study.wording import percent

COLOURS = {"linear": GREY, "AC": BLUE}
THIN = 0.9
MONTHS_APART = 2
RATE_SIZE = (4.8, 1.9)


def replay_charts(case: Case, test: OutOfSample) -> list[Chart]:
    """A problem file's samples have no calendar, and get the rate alone."""
    if case.site is None:
        return [_rate(case, test)]
    day = case.site.calendar.hour_of_year // 24
    loading = None if test.ac is None else test.ac.loading
    loaded = [] if loading is None else [_loading(case, loading, day)]
    return [_voltage(case, test, day), *loaded, _rate(case, test)]


def _daily(extreme: np.ufunc, values: np.ndarray, day: np.ndarray) -> np.ndarray:
    """The extreme of each day of the calendar over all years; NaN for a day with no hour."""
    found = np.full(DAYS, np.nan)
    extreme.at(found, day, extreme.reduce(values, axis=0))
    return found


def _months(axes: Axes) -> None:
    axes.set_xticks(MONTH_STARTS[::MONTHS_APART], MONTH_NAMES[::MONTHS_APART])
    axes.set_xlim(0, DAYS)
    axes.set_xlabel("day of the year")


def _voltage(case: Case, test: OutOfSample, day: np.ndarray) -> Chart:
    def draw(axes: Axes) -> None:
        for name, replay in test.models.items():
            style: dict = {"color": COLOURS[name], "linewidth": THIN}
            axes.plot(_daily(np.fmax, replay.v_max, day), label=name, **style)
            axes.plot(_daily(np.fmin, replay.v_min, day), **style)
        limit_line(axes, case.study.v_max, "limits")
        limit_line(axes, case.study.v_min)
        _months(axes)
        numbers(axes.yaxis, "p.u.")
        legend(axes)

    caption = "Each day's highest and lowest, over all monitored nodes and test years."
    return Chart("Voltage", caption, draw)


def _loading(case: Case, loading: np.ndarray, day: np.ndarray) -> Chart:
    def draw(axes: Axes) -> None:
        axes.plot(100 * _daily(np.fmax, loading, day), color=BLUE, linewidth=THIN, label="AC")
        limit_line(axes, 100, "rating")
        axes.update_datalim([(0, 0)])
        axes.autoscale_view()
        _months(axes)
        numbers(axes.yaxis, "% of rating")
        legend(axes)

    free = "" if "thermal" in (case.study.limits or ()) else " This study does not limit it."
    return Chart("Loading", f"Each day's most loaded branch, over all test years.{free}", draw)


def _rate(case: Case, test: OutOfSample) -> Chart:
    def draw(axes: Axes) -> None:
        shares = [replay.violation_share for replay in test.models.values()]
        colours = [COLOURS[name] for name in test.models]
        bars = axes.barh(list(test.models), 100 * np.array(shares), 0.6, color=colours)
        axes.bar_label(bars, [percent(share) for share in shares], padding=3)
        beta = case.study.beta
        limit_line(axes, 100 * beta, f"β = {100 * beta:g} %", upright=True)
        axes.set_xlim(0, 125 * max(beta, *shares))
        axes.invert_yaxis()
        axes.grid(False)
        numbers(axes.xaxis, "% of the test hours")
        legend(axes)

    caption = "Hours in which any of the study's limits is broken, beside the risk level β."
    return Chart("Violation rate", caption, draw, RATE_SIZE)
