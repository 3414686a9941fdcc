"""The look of every figure, and figures as SVG."""

import base64
import io
import math
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib
import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE, ORANGE, GREEN, RED, PINK, SKY = (
    "#0072b2",
    "#e69f00",
    "#009e73",
    "#d55e00",
    "#cc79a7",
    "#56b4e9",
)
INK, GREY, PALE = "#1c2733", "#7d8894", "#e4e8ec"
SERIES = (BLUE, ORANGE, GREEN, PINK, SKY, INK, GREY)
SIZE = (4.8, 3.0)  # inches: two abreast on a desktop, and still legible alone on a phone
# Left, bottom, right and top, in inches. A layout engine would draw every figure twice.
MARGINS = (0.88, 0.55, 0.2, 0.3)
TITLE_HEIGHT = 0.3
SHEET_COLUMNS = 3
LONGEST_NAME = 18
MOST_TICKS = 6
STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "jaxwdar",
    "text.parse_math": False,  # a `$` in a user's name is a dollar sign
    "font.family": "sans-serif",
    "font.sans-serif": ["DejaVu Sans", "Helvetica", "Arial"],
    "font.size": 10.5,
    "text.color": INK,
    "axes.labelcolor": INK,
    "axes.edgecolor": GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": PALE,
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "lines.linewidth": 1.5,
    "lines.markersize": 5,
}
# XML has no way to write these, and one of them would void a whole figure.
_UNWRITABLE = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
# matplotlib writes a path to a millionth of a point, which doubles a large feeder's map.
_PATH = re.compile('<path d="[^"]*"')
_SPARE = re.compile(r"(?<=\.\d\d)\d+|\n")


@dataclass(frozen=True)
class Chart:
    title: str
    caption: str
    draw: Callable[[Axes], None]
    size: tuple[float, float] = SIZE
    margins: tuple[float, float, float, float] = MARGINS

    def image(self) -> str:
        """A data address. As an image, a figure shares no ids with the page and runs nothing."""
        with _styled():
            figure = Figure(self.size)
            self.draw(_axes(figure, (0, 0, *self.size), self.margins))
            return f"data:image/svg+xml;base64,{base64.b64encode(_svg(figure).encode()).decode()}"


def sheet(charts: Sequence[Chart], labels: Sequence[str]) -> str:
    """Several charts with their titles in one SVG file, above the labels that must go with them."""
    columns = min(len(charts), SHEET_COLUMNS)
    width, height = (max(chart.size[side] for chart in charts) for side in (0, 1))
    rows, pitch, foot = math.ceil(len(charts) / columns), height + TITLE_HEIGHT, TITLE_HEIGHT
    with _styled():
        figure = Figure((columns * width, rows * pitch + foot))
        for index, chart in enumerate(charts):
            x, y = index % columns * width, foot + (rows - 1 - index // columns) * pitch
            chart.draw(_axes(figure, (x, y, width, height), chart.margins))
            inches = figure.dpi_scale_trans
            figure.text(x + MARGINS[0], y + height, chart.title, weight="bold", transform=inches)
        figure.text(0.01, 0.01, " ".join(labels), size="small")
        return _svg(figure)


def writable(text: str) -> str:
    return _UNWRITABLE.sub("?", text)


def short(name: str) -> str:
    """A user's name, cut to fit a figure. The tables have it whole."""
    name = " ".join(name.split())
    half = LONGEST_NAME // 2
    return name if len(name) <= LONGEST_NAME else f"{name[: half - 1]}…{name[-half:]}"


def numbers(axis: Axis, label: str, *, whole: bool = False) -> None:
    """Label an axis, and give it a few plain ticks."""
    axis.set_label_text(label)
    axis.set_major_locator(
        MaxNLocator(MOST_TICKS, steps=[1, 2, 5, 10], integer=whole, min_n_ticks=1)
    )
    axis.set_major_formatter(lambda value, _: f"{round(value, 10) + 0:,.6g}".replace("-", "−"))


def legend(axes: Axes, columns: int = 4) -> None:
    """Above the axes, where it hides no data."""
    if axes.get_legend_handles_labels()[0]:
        axes.legend(
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=columns,
            frameon=False,
            fontsize="small",
            borderaxespad=0.1,
            handlelength=1.4,
            handletextpad=0.5,
            columnspacing=1.1,
        )


def limit_line(
    axes: Axes, level: float, label: str | None = None, *, upright: bool = False
) -> None:
    line = axes.axvline if upright else axes.axhline
    line(level, color=RED, linestyle="--", linewidth=1.1, label=label)


@contextmanager
def _styled() -> Iterator[None]:
    """Our style, whatever the user's matplotlibrc or program has set, and theirs back after."""
    with matplotlib.style.context(STYLE, after_reset=True), warnings.catch_warnings():
        # The browser draws the text with its own fonts; matplotlib's only measure it.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def _axes(figure: Figure, cell: Sequence[float], margins: Sequence[float]) -> Axes:
    (x, y, width, height), (left, bottom, right, top) = cell, margins
    across, up = figure.get_size_inches()
    inner = ((width - left - right) / across, (height - bottom - top) / up)
    return figure.add_axes(((x + left) / across, (y + bottom) / up, *inner))


def _svg(figure: Figure) -> str:
    stream = io.StringIO()
    figure.savefig(
        stream, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
    )
    return writable(_PATH.sub(lambda path: _SPARE.sub("", path[0]), stream.getvalue()))
