"""Which caps the AC flow settles, and how those correct the others.

Among the caps of one site that one row leads, the surrogate's error is nearly a straight line in
the cap. So a few anchors are settled, and the rest follow the line, unless it fits badly.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

ANCHORS = 20  # for one site, shared among its groups
FEWEST_ANCHORS = 4  # of one group
# The line may miss an anchor by this share of its cap.
FIT_ACCURACY = 0.005


class CapGroups(NamedTuple):
    """One site's caps, as the surrogate has them."""

    kw: Float[np.ndarray, " caps"]
    group: Int[np.ndarray, " caps"]
    existing: Bool[np.ndarray, " caps"] | bool = False
    """An existing violation sets them while taps act. Each is what the tolerance allows, unless a
    tap happens to help in the hour that is tried. So all of a group get its least."""

    def anchors(self) -> Bool[np.ndarray, " caps"]:
        """In each group, the least cap, the greatest, and some evenly between."""
        chosen = np.zeros(len(self.kw), bool)
        for own in self._groups():
            count = max(round(ANCHORS * len(own) / len(self.kw)), FEWEST_ANCHORS)
            chosen[own[np.linspace(0, len(own) - 1, count).round().astype(int)]] = True
        return chosen

    def corrected(
        self, ac_kw: np.ndarray, unusual: np.ndarray, small_kw: float, stepped: bool
    ) -> Float[np.ndarray, " caps"]:
        """Every cap, or NaN where it must be settled after all.

        Args:
            ac_kw: The settled caps, and NaN for the others.
            unusual: Which of them were stopped by an existing violation or by no limit at all.
            small_kw: A cap below this need be no more exact, in kW, than one of this size.
            stepped: Taps act. They move in steps, so the error is a sawtooth that no line fits,
                and some other hour of each cell will meet its worst tooth. Every cap of a group,
                settled or not, is then lowered to the line under all its anchors.
        """
        found = ac_kw.copy()
        for own in self._groups():
            known = own[np.isfinite(ac_kw[own])]
            if np.broadcast_to(self.existing, self.kw.shape)[own[0]]:
                found[own] = min(ac_kw[known].min(), self.kw[own].min())
                continue
            if stepped and not unusual[known].all():
                if unusual[known].any() and len(known) < len(own):
                    continue
                own, known = own[~unusual[own]], known[~unusual[known]]
            terms = np.column_stack([np.ones(len(self.kw)), self.kw - self.kw[known].mean()])
            error = (ac_kw - self.kw)[known]
            line = self.kw + terms @ np.linalg.lstsq(terms[known], error, rcond=1e-6)[0]
            missed = (ac_kw - line)[known]
            under = np.maximum(line[own] + missed.min(), 0)
            if stepped:
                found[own] = np.maximum(under, min(ac_kw[known].min(), self.kw[own].min()))
            elif (abs(missed) <= FIT_ACCURACY * np.maximum(ac_kw[known], small_kw)).all():
                found[own] = np.where(np.isnan(ac_kw[own]), under, ac_kw[own])
        return found

    def lowered(
        self, caps_kw: np.ndarray, cap: np.ndarray, broken_kw: np.ndarray, by_chance: np.ndarray
    ) -> Float[np.ndarray, " caps"]:
        """The caps, once other hours of their cells have broken a limit at these powers.

        `cap` is that of each hour. What was found `by_chance` is common, so its group follows.
        """
        share, own = np.ones(self.group.max() + 1), cap[by_chance]
        over = caps_kw[own] > broken_kw[by_chance]
        np.minimum.at(share, self.group[own[over]], broken_kw[by_chance][over] / caps_kw[own[over]])
        found = caps_kw * share[self.group]
        np.minimum.at(found, cap, broken_kw)
        return found

    def _groups(self) -> list[np.ndarray]:
        order = np.lexsort((self.kw, self.group))
        return np.split(order, np.flatnonzero(np.diff(self.group[order])) + 1)
