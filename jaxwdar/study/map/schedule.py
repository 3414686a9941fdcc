"""Schedules of caps, and the largest connection that one allows within the curtailment budget."""

import numpy as np
from jaxtyping import Float
from scipy.optimize import brentq

from jaxwdar.model.params import Params
from jaxwdar.series import Calendar

MONTHS, HOURS = 12, 24
_MONTH, _HOUR = np.divmod(np.arange(MONTHS * HOURS), HOURS)
# The cells of the year that share a cap. The last three are California's ways to have 24 values.
GROUPS = {
    "month-hour": _MONTH * HOURS + _HOUR,
    "hour": _HOUR,
    "quarter-block": _MONTH // 3 * 6 + (_HOUR - 1) % HOURS // 4,  # from 01:00, 05:00, ... 21:00
    "month-evening": 2 * _MONTH + (_HOUR >= 18),
}
DIGITS = 4
ROUNDING = 1e-9  # of the energy: with no budget at all, no curtailment must still pass
SIZE_ACCURACY = 1e-5


def cells(calendar: Calendar) -> np.ndarray:
    """The month and hour of each of the study's hours, as one number from 0 to 287."""
    return (calendar.month - 1) * HOURS + calendar.hour


def grouped(caps: Float[np.ndarray, " 288"], schedule: str) -> Float[np.ndarray, " 288"]:
    """Each cap lowered to the least of its group, and rounded down. NaN, for not studied, stays."""
    group, least = GROUPS[schedule], np.full(len(caps), np.inf)
    np.fmin.at(least, group, caps)
    caps = np.where(np.isnan(caps), np.nan, least[group])
    scale = 10 ** (DIGITS - 1 - np.floor(np.log10(np.where(caps > 0, caps, 1))))
    return np.floor(caps * scale) / scale


class Budget:
    """The curtailment budget (47) of one connection behind a cap.

    The risk is bounded from above by the lesser of two figures: that of the samples with all the
    adversary's distance spent at the steepest slope, and that of the worst year in the box.

    Args:
        sun: The output for each kW of size, in the training samples.
        params: The budget γ, its risk level, and the radius ε.
    """

    def __init__(self, sun: Float[np.ndarray, "samples hours"], params: Params) -> None:
        self._sun, self._ends = sun.astype(np.float32), np.stack([sun.min(axis=0), sun.max(axis=0)])
        self._gamma, self._energy, beta = params.gamma, sun.sum(axis=1), params.budget_beta
        self._weights = np.clip(beta * len(sun) - np.arange(len(sun)), 0, 1) / (beta * len(sun))
        self._premium = params.epsilon / beta * max(params.gamma, 1 - params.gamma)

    def risk(self, cap: Float[np.ndarray, " hours"]) -> float:
        """The worst-case CVaR of the kWh curtailed beyond the budget, for a size of 1 kW."""
        lost = np.maximum(self._sun - cap.astype(np.float32), 0).sum(axis=1)
        sampled = np.sort(lost - self._gamma * self._energy)[::-1] @ self._weights
        box = (np.maximum(self._ends - cap, 0) - self._gamma * self._ends).max(axis=0).sum()
        return min(sampled + self._premium, box) - ROUNDING * self._energy.max()

    def largest(self, cap_kw: Float[np.ndarray, " hours"]) -> float:
        """The largest size in kW behind each hour's cap. It is infinite if all may be curtailed."""
        if self._gamma >= 1:
            return np.inf
        capped = (cap_kw > 0) & (self._ends[1] > 0)
        # At this size nothing is curtailed but in hours that allow nothing.
        low = float((cap_kw[capped] / self._ends[1, capped]).min(initial=np.inf))
        if np.isinf(low) or self.risk(cap_kw / low) > 0:
            return 0.0
        high = 2 * low
        while self.risk(cap_kw / high) <= 0:
            low, high = high, 4 * high
        return brentq(lambda size: self.risk(cap_kw / size), low, high, rtol=SIZE_ACCURACY)
