"""The share of the held-out hours in which a connection breaks a limit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxwdar.grid import Unit
from jaxwdar.study.map.rows import SiteRow
from jaxwdar.study.map.settling import most_used
from jaxwdar.study.map.survey import Survey

# Acting taps answer the connection in steps that no surrogate follows, so the AC flow itself is
# run, on random hours from a pool. The sites share the hours whose power is near their cap, but
# each has no fewer than the least. A quarter as many others are run too.
POOL_HOURS, NEAR_HOURS, LEAST_NEAR_HOURS = 1024, 2**14, 24
NEAR = 0.8  # of the cap
SAMPLE_SEED = 0


class SampledHours(NamedTuple):
    """Some of the pool's hours, the power in each, and the share of hours that it stands for."""

    point: Int[np.ndarray, " flows"]
    kw: Float[np.ndarray, " flows"]
    weight: Float[np.ndarray, " flows"]
    kva: Float[np.ndarray, " flows"]


class HeldOut:
    """The held-out years of a map. An hour is violated past a criterion's tolerance."""

    def __init__(self, survey: Survey) -> None:
        case, self._survey = survey.case, survey
        test = case.samples.test
        self.sun = np.ones_like(test.eta) if case.is_load else test.eta
        if case.acting and self.sun.size:
            count = min(POOL_HOURS, self.sun.size)
            chosen = np.random.default_rng(SAMPLE_SEED).choice(self.sun.size, count, replace=False)
            self._sampled = np.unravel_index(chosen, self.sun.shape)
            clock = case.samples.calendar.hour[self._sampled[1]]
            self._before = survey.reader.before(test.load[self._sampled], clock)

    def allowed_kw(self, rows: Sequence[SiteRow]) -> Float[np.ndarray, "years hours"]:
        """The surrogate's most power in each hour, before the AC flow's correction."""
        found = np.full(self.sun.shape, np.inf)
        for row in rows:
            assert row.effect.test is not None
            np.minimum(found, row.kw_at(row.effect.test, row.criterion.tolerance), out=found)
        return found

    def sample(
        self, kw: Float[np.ndarray, "years hours"], cap_kw: np.ndarray, kva: float
    ) -> SampledHours:
        """The hours whose flows estimate the share that is violated at `kw`."""
        points, weights, near = [], [], kw >= NEAR * cap_kw
        most = max(NEAR_HOURS // len(self._survey.case.sites), LEAST_NEAR_HOURS)
        for stratum, count in ((near & (kw > 0), most), (~near & (kw > 0), most // 4)):
            points.append(own := np.flatnonzero(stratum[self._sampled])[:count])
            weights.append(np.full(len(own), stratum.mean() / max(len(own), 1)))
        point = np.concatenate(points)
        return SampledHours(
            point, kw[self._sampled][point], np.concatenate(weights), kva + 0 * point
        )

    def shares_in_ac(
        self, sites: Sequence[Unit], site: Sequence[int], tests: Sequence[SampledHours]
    ) -> list[float]:
        """The share of hours that are violated, or have no solution, in each test of a `site`."""
        if not tests:
            return []
        survey, before = self._survey, self._before
        point, kw, weight, kva = map(np.concatenate, zip(*tests, strict=True))
        test = np.repeat(np.arange(len(tests)), [len(each.point) for each in tests])
        own, violated = np.array(site)[test], np.zeros(len(kw), bool)
        held = np.full(len(kw), survey.case.study.limit_change)
        for some, readings in survey.reader.after(sites, own, kw, before, point, held, kva):
            criteria = np.full(len(some), survey.joint)
            used = most_used(survey, readings, before.readings[point[some]], criteria, slack=1)[0]
            violated[some] = ~(used <= 1)
        return np.bincount(test, weight * violated, len(tests)).tolist()
