"""The figures of a block of neighbouring sites, which share their flows and their rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxwdar.grid import Unit
from jaxwdar.study.map import schedule
from jaxwdar.study.map.anchors import CapGroups
from jaxwdar.study.map.capacities import BusCapacity, Figure
from jaxwdar.study.map.criteria import joint_columns, place_of
from jaxwdar.study.map.held_out import HeldOut
from jaxwdar.study.map.ladder import Ladder, climb
from jaxwdar.study.map.rows import SiteRow, site_rows
from jaxwdar.study.map.settling import NO_SOLUTION, Breaks, settle
from jaxwdar.study.map.survey import Survey
from jaxwdar.study.map.trials import Trials, joint_rows, site_trials
from jaxwdar.study.wording import amount

# An inverter's reactive power follows its size, and the flexible size follows the caps. They are
# settled in turn until the size moves by less than this share.
KVA_ACCURACY = 0.02
MOST_SIZINGS = 3


class _Outcome(NamedTuple):
    """One site's trials, what each is for, and where they broke."""

    trials: Trials
    names: np.ndarray
    breaks: Breaks
    caps_kw: np.ndarray
    """Of the cells that were studied. Most were not settled, but follow those that were."""


class _Test(NamedTuple):
    """One figure in the held-out hours."""

    size_kw: float
    output_kw: np.ndarray
    correction: np.ndarray | float
    """The AC flow's power over the surrogate's."""


class _BlockTrials:
    """The trials of all the sites in a block, and where the AC flow has broken them so far."""

    def __init__(
        self,
        survey: Survey,
        sites: Sequence[Unit],
        ladders: list[Ladder],
        rows: list[list[SiteRow]],
        cell: np.ndarray,
    ) -> None:
        self._survey, self._sites, self._ladders = survey, sites, ladders
        designed = [site_trials(survey, own, cell) for own in rows]
        self._trials = trials = Trials.joined([own for own, _ in designed])
        self._names = names = np.concatenate([own for _, own in designed])
        self._site = site = np.repeat(np.arange(len(sites)), [len(own) for _, own in designed])
        self._cell = np.unique(cell, return_inverse=True)[1][trials.hour]
        self._is_cap = is_cap = names == "cap"
        self._caps = caps = np.flatnonzero(is_cap).reshape(len(sites), -1)

        existing = survey.case.acting & trials.existing
        value = np.where(survey.case.acting, existing, trials.value)
        row = value * len(survey.criteria) + trials.number
        self._groups = [CapGroups(trials.kw[own], row[own], existing[own]) for own in caps]
        kind = np.where(is_cap, -1 - row, np.unique(names, return_inverse=True)[1])
        self._figure = np.unique(np.stack([site, kind]), axis=1, return_inverse=True)[1].ravel()
        self._figure[is_cap & ~existing] = -1
        self._anchor = ~is_cap
        self._anchor[caps] = [own.anchors() for own in self._groups]
        self._breaks = Breaks(
            np.empty(len(site)), trials.number.copy(), trials.value.copy(), existing
        )
        self.caps_kw = trials.kw[caps]

    def settle(self, chosen: np.ndarray, kva: np.ndarray, only_caps: bool) -> None:
        """Settle the chosen sites' anchors, and then those caps that cannot follow an anchor."""
        wanted = chosen[self._site] & (self._is_cap if only_caps else True)
        self._breaks.kw[wanted] = np.nan
        self._run(wanted & self._anchor, kva)
        self._follow_anchors(chosen)
        unsettled = np.zeros_like(wanted)
        unsettled[self._caps] = np.isnan(self.caps_kw)
        self._run(unsettled, kva)
        self._follow_anchors(np.isnan(self.caps_kw).any(axis=1))

    def outcomes(self) -> list[_Outcome]:
        survey, trials, breaks = self._survey, self._trials, self._breaks
        joint = (breaks.number >= 0) & (survey.joint >> breaks.number.clip(0) & 1 > 0)
        broken, found = survey.case.acting & joint & ~self._is_cap & np.isfinite(breaks.kw), []
        for k, group in enumerate(self._groups):
            own, met = self._site == k, (self._site == k) & broken
            met_at = (self._cell[met], breaks.kw[met], trials.by_chance[met])
            own_breaks = Breaks._make(part[own] for part in breaks)
            caps_kw = group.lowered(self.caps_kw[k], *met_at)
            found.append(_Outcome(trials.take(own), self._names[own], own_breaks, caps_kw))
        return found

    def _run(self, which: np.ndarray, kva: np.ndarray) -> None:
        if which.any():
            site = self._site[which]
            some = (self._trials.take(which), self._figure[which], self._is_cap[which] * kva[site])
            found = settle(self._survey, self._sites, self._ladders, site, *some)
            for whole, part in zip(self._breaks, found, strict=True):
                whole[which] = part

    def _follow_anchors(self, chosen: np.ndarray) -> None:
        breaks, acting = self._breaks, self._survey.case.acting
        unusual = breaks.existing | (breaks.number < 0)
        for k in np.flatnonzero(chosen):
            own, small_kw = self._caps[k], self._ladders[k].kw[1]
            self.caps_kw[k] = self._groups[k].corrected(
                breaks.kw[own], unusual[own], small_kw, acting
            )


class Mapper:
    """Maps blocks of sites. It may be called from several threads."""

    def __init__(self, survey: Survey) -> None:
        case, self._survey, self._held_out = survey.case, survey, HeldOut(survey)
        self._cell, self._labels = (
            schedule.cells(case.samples.calendar),
            case.samples.calendar.labels,
        )
        self._cells = np.unique(self._cell[survey.hours])
        sun = case.samples.train.eta
        self._sun = np.ones_like(sun) if case.is_load else sun
        self._budget = schedule.Budget(self._sun, case.study.params)

    def __call__(self, sites: Sequence[Unit]) -> list[BusCapacity]:
        ladders = climb(self._survey, sites)
        solved = [k for k, ladder in enumerate(ladders) if len(ladder.kw) > 1]
        found = [
            without_figures(site, "The flow has no solution with any power here.") for site in sites
        ]
        if solved:
            sites, ladders = [sites[k] for k in solved], [ladders[k] for k in solved]
            rows = site_rows(self._survey, ladders)
            outcomes = self._settled(sites, ladders, rows)
            buses, tests = zip(*map(self._capacity, sites, ladders, outcomes), strict=True)
            if self._survey.case.acting:
                shares = self._shares_in_ac(sites, buses, tests)
            else:
                shares = list(map(self._shares_by_rows, rows, tests))
            for k, bus, own in zip(solved, buses, shares, strict=True):
                found[k] = replace(bus, violation_shares=own)
        return found

    def _settled(
        self, sites: Sequence[Unit], ladders: list[Ladder], rows: list[list[SiteRow]]
    ) -> list[_Outcome]:
        block = _BlockTrials(self._survey, sites, ladders, rows, self._cell[self._survey.hours])
        again, kva = np.ones(len(sites), bool), self._inverter_kva(block.caps_kw)
        for sizing in range(MOST_SIZINGS):
            block.settle(again, kva, only_caps=sizing > 0)
            before, kva = kva, self._inverter_kva(block.caps_kw)
            if not (again := abs(kva - before) > KVA_ACCURACY * kva).any():
                break
        return block.outcomes()

    def _inverter_kva(self, caps_kw: np.ndarray) -> np.ndarray:
        if self._survey.case.inverter is None:
            return np.zeros(len(caps_kw))
        return np.nan_to_num([self._flexible(own)[1] for own in caps_kw], posinf=0)

    def _by_cell(self, values: np.ndarray, otherwise: float) -> np.ndarray:
        """Those of the cells that were studied, among all 288."""
        found = np.full(schedule.MONTHS * schedule.HOURS, otherwise)
        found[self._cells] = values
        return found

    def _flexible(self, settled_kw: np.ndarray) -> tuple[np.ndarray, float]:
        """The schedule, and the largest size behind it."""
        caps = schedule.grouped(
            self._by_cell(settled_kw, np.nan), str(self._survey.case.study.schedule)
        )
        return caps, self._budget.largest(np.nan_to_num(caps[self._cell]))

    def _figure(self, outcome: _Outcome, name: str) -> tuple[Figure, int]:
        """The least of one figure's trials, and which that is."""
        survey, (trials, names, breaks, _) = self._survey, outcome
        own = names == name
        if survey.case.acting and name == "voltage":
            # The other trials have met more teeth of the taps' sawtooth than this figure's own.
            numbers = [k for k, one in enumerate(survey.criteria) if one.column == name]
            own |= np.isin(breaks.number, numbers) & np.isfinite(breaks.kw)
        size = np.where(own, breaks.kw / (trials.sun if name == "pv" else 1), np.inf)
        k = int(size.argmin())
        if not own[k] or breaks.number[k] < 0:
            return Figure(float(size[k])), k
        criterion, hour = survey.criteria[breaks.number[k]], survey.hours[trials.hour[k]]
        element, phase, default = place_of(survey.case, criterion, breaks.value[k])
        place = (criterion.column, criterion.name, element, phase, self._labels[hour])
        if name == "reverse" and breaks.existing[k]:
            # The flow reverses already, which leaves no room but is no violation.
            return Figure(0.0, *place), k
        return Figure(float(size[k]), *place, default, bool(breaks.existing[k])), k

    def _capacity(
        self, site: Unit, ladder: Ladder, outcome: _Outcome
    ) -> tuple[BusCapacity, dict[str, _Test]]:
        """The bus without its held-out shares, and the tests that give them."""
        survey, (trials, names, breaks, caps_kw) = self._survey, outcome
        case, is_cap = survey.case, names == "cap"
        tried = {name: self._figure(outcome, name)[0] for name in survey.criteria.columns}
        figures = {name: figure for name, figure in tried.items() if figure.limit}
        firm = [figures[name] for name in (*joint_columns(case), "change") if name in figures]
        if firm:
            figures["firm"] = min(firm, key=lambda figure: figure.kw)
        caps, flexible = self._flexible(caps_kw)
        # The AC flow's correction of each cap holds for the held-out hours of its cell too.
        correction = self._by_cell(caps_kw / trials.kw[is_cap], 1.0)[self._cell]
        sun, tests = self._held_out.sun, {}
        if case.is_load and firm:
            tests["firm"] = _Test(figures["firm"].kw, sun * figures["firm"].kw, correction)
        elif not case.is_load:
            figures["pv"], k = self._figure(outcome, "pv")
            size = figures["pv"].kw
            tests["pv"] = _Test(size, sun * size, breaks.kw[k] / trials.kw[k])
            if flexible < size:
                # Caps that suit any size would, with next to no budget, cut PV that needs none.
                np.fmax.at(caps, self._cell, size * self._sun.max(axis=0))
                flexible = size

        curtailed: tuple[float | None, float | None] = (None, None)
        if np.isfinite(flexible):
            output = np.minimum(sun * flexible, np.nan_to_num(caps[self._cell]))
            tests["flexible"] = _Test(flexible, output, correction)
            if sun.any() and flexible:
                lost = float((sun * flexible - output).sum())
                curtailed = (lost / float(flexible * sun.sum()), lost / len(sun))
        bus = BusCapacity(
            site.name,
            site.bus,
            site.connection,
            figures,
            flexible if np.isfinite(flexible) else None,
            caps.reshape(schedule.MONTHS, schedule.HOURS),
            {},
            *curtailed,
            self._note(ladder, outcome, figures),
        )
        return bus, tests if sun.size else {}

    def _shares_by_rows(self, rows: list[SiteRow], tests: dict[str, _Test]) -> dict[str, float]:
        if not tests:
            return {}
        allowed = self._held_out.allowed_kw(joint_rows(self._survey, rows))
        return {
            name: float((test.output_kw / np.maximum(test.correction, 1e-9) > allowed).mean())
            for name, test in tests.items()
        }

    def _shares_in_ac(
        self, sites: Sequence[Unit], buses: Sequence[BusCapacity], tests: Sequence[dict[str, _Test]]
    ) -> list[dict[str, float]]:
        site, sampled = [], []
        for k, own in enumerate(tests):
            cap_kw = np.take(np.asarray(buses[k].caps_kw), self._cell)
            sampled += [self._held_out.sample(t.output_kw, cap_kw, t.size_kw) for t in own.values()]
            site += [k] * len(own)
        in_turn = iter(self._held_out.shares_in_ac(sites, site, sampled))
        return [{name: next(in_turn) for name in own} for own in tests]

    def _note(self, ladder: Ladder, outcome: _Outcome, figures: dict[str, Figure]) -> str:
        missing = [f"{name}_kw" for name in self._survey.criteria.columns if name not in figures]
        failed = outcome.breaks.kw[outcome.breaks.number == NO_SOLUTION]
        unlimited = (outcome.breaks.number < 0) & np.isin(outcome.names, ["cap", "pv"])
        if not missing and not unlimited.any():
            return ""
        end = "The search ends at"
        if len(failed) or np.isfinite(ladder.fails_at):
            end = "The flow has no solution past about"
        before = f", before the limit of {', '.join(missing)}" if missing else ""
        stop = " The PV or some caps stop there, at no limit." if unlimited.any() else ""
        return f"{end} {amount(failed.min(initial=ladder.kw[-1]))} kW{before}.{stop}"


def without_figures(site: Unit, reason: str) -> BusCapacity:
    """The entry of a bus that could not be studied."""
    return BusCapacity(site.name, site.bus, site.connection, note=reason)
