"""The share of the held-out hours in which a connection breaks a limit."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxwdar.grid import Unit
from jaxwdar.study.map.rows import SiteRow
from jaxwdar.study.map.settling import most_used
from jaxwdar.study.map.survey import Survey

# Acting taps answer the connection in steps that no surrogate follows, so the AC flow itself is
# run, on this many random hours.
SAMPLED_HOURS = 128
SAMPLE_SEED = 0


class HeldOut:
    """The held-out years of a map. An hour is violated past a criterion's tolerance."""

    def __init__(self, survey: Survey) -> None:
        case, self._survey = survey.case, survey
        test = case.samples.test
        self.sun = np.ones_like(test.eta) if case.is_load else test.eta
        if case.acting and self.sun.size:
            count = min(SAMPLED_HOURS, self.sun.size)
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

    def share_in_ac(self, site: Unit, kw: Float[np.ndarray, "years hours"], kva: float) -> float:
        """The share of the sampled hours that are violated, or have no solution, at `kw`."""
        survey, before, power = self._survey, self._before, kw[self._sampled]
        point, violated = np.arange(len(power)), 0
        held = np.full(len(power), bool(survey.case.study.limit_change))
        for some, readings in survey.reader.after(
            [site], 0 * point, power, before, point, held, kva
        ):
            criteria = np.full(len(some), survey.joint)
            used, _, _ = most_used(survey, readings, before.readings[some], criteria, slack=1)
            violated += int((~(used <= 1)).sum())
        return violated / len(power)
