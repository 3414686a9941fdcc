"""The progress bar of a solve."""

import math
import sys
from typing import TYPE_CHECKING, Any

from tqdm import tqdm

from jaxwdar.study.wording import amount

if TYPE_CHECKING:
    from jaxwdar.solver.solution import Progress

# The bar is empty at residuals this many decades above their limits, and full at the limits.
DECADES = 4
# Seconds between two lines: a terminal redraws one, but a log file keeps them all.
REDRAW_SECONDS = 0.2
LOG_SECONDS = 10.0


class ProgressBar:
    """A context whose value is the `progress` callback of a solve."""

    def __init__(self, shown: bool = True) -> None:
        self._shown = shown
        self._bar: tqdm | None = None

    def __enter__(self) -> "ProgressBar":
        return self

    def __exit__(self, *_: Any) -> None:
        if self._bar is not None:
            self._bar.close()

    def __call__(self, progress: "Progress") -> None:
        primal, dual = float(progress.primal), float(progress.dual)
        text = (
            f"iteration {int(progress.iteration):,}, {amount(float(progress.capacity_kw))} kW, "
            f"residuals {primal:.3g} primal, {dual:.3g} dual (1 to stop)"
        )
        left = math.log10(max(primal, dual, 1)) if math.isfinite(primal + dual) else DECADES
        done = max(DECADES - left, 0)
        if self._bar is None:
            self._bar = tqdm(
                desc=text,
                total=DECADES,
                initial=done,
                file=sys.stderr,
                bar_format="{bar:12} {elapsed} {desc}",
                mininterval=REDRAW_SECONDS if sys.stderr.isatty() else LOG_SECONDS,
                miniters=0,
                leave=False,
                disable=not self._shown,
            )
        self._bar.set_description_str(text, refresh=False)
        self._bar.n = self._bar.last_print_n = done
        self._bar.update(0)
