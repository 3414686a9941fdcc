"""The feeder without any connection: its AC flow in every hour, and how the loads move it."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxwdar.grid import NetworkSensitivities, Tangent, Unit, position_sensitivities
from jaxwdar.grid.linear import input_currents, unbalance_tangent
from jaxwdar.model.adversary import tail_weights
from jaxwdar.model.box import Box
from jaxwdar.study.map.case import MapCase
from jaxwdar.study.map.criteria import Criterion, criteria_of, joint_columns
from jaxwdar.study.map.flows import Before, Reader

# Rows compete at these many operating points: those at which most rows peak, and random ones.
PEAK_PROBES, RANDOM_PROBES = 16, 32
PROBE_SEED = 0
NOON = 12.0
# Acting taps take the voltages far from the linear model, so the AC flow's own are kept, in 16
# bits, unless they are more than this many.
MOST_KEPT, KEPT_STEP_PU = 2**31, 1e-5

Key = tuple[int, complex]
"""A value's index in a reading, and the direction in which it counts."""


class LoadEffect(NamedTuple):
    """How the loads move one row from its value at the mean load."""

    slopes: Float[np.ndarray, " loads"]
    """For each load's nominal power."""
    train: Float[np.ndarray, "hours samples"]
    tail: Float[np.ndarray, " hours"]
    """The CVaR of `train`."""
    test: Float[np.ndarray, "years all_hours"] | None


class Violation(NamedTuple):
    """The worst breach of one criterion without any connection, and how many values break it."""

    criterion: Criterion
    value: int
    excess: float
    hour: int
    places: int


class Survey:
    """All that the sites of a map share.

    Hours in which some training sample has no solution are left out. `hours` lists the others, and
    every array here that has an axis of hours follows it.
    """

    def __init__(self, case: MapCase, each: Callable[..., Iterable] = map) -> None:
        """Run the flows, through `each` in place of `map`."""
        self.case, self.reader, self.criteria = case, Reader(case), criteria_of(case)
        self.joint = self.criteria.bits(joint_columns(case))
        train = case.samples.train
        self.samples = len(train.years)
        mean = train.load.mean(axis=(0, 1))
        self.mean = self.reader.before(mean[None], np.array([NOON]))
        self.peaks = {sign: np.full(self.reader.size, -np.inf, np.float32) for sign in (1, -1)}
        """The largest `sign × value` in any training sample."""
        self._peak_points = {sign: np.zeros(self.reader.size, int) for sign in (1, -1)}
        self.hunting = np.zeros(len(case.controls.devices), int)
        """The number of training points at which each device hunts."""
        self._first, self.point = _distinct(train.load, case.samples.calendar.hour)
        """All hours × samples: the number of each among the distinct points."""
        shape = (self.reader.parts.voltage.stop, len(self._first))
        kept = case.acting and math.prod(shape) <= MOST_KEPT
        self._kept = np.empty((kept * shape[0], shape[1]), np.int16)
        solved, self._positions = self._flows(each)
        self.hours = np.flatnonzero(
            solved[self.point].all(axis=1) & np.isfinite(self.mean.readings).all()
        )
        self.violations = self._violations()
        if not len(self.hours):
            return
        weights = np.asarray(tail_weights(-np.arange(self.samples, dtype=float), case.study.beta))
        self.tail_weights = weights[weights > 1e-9].astype(np.float32)
        """Of the worst samples in a CVaR, the worst first."""
        self.sun = (np.ones_like(train.eta) if case.is_load else train.eta).T[self.hours]
        self.brightest = self.sun.max(axis=1)

        # The causes are the loads, as shares of their nominal power, and then the taps.
        nominal, loads = case.samples.load_nominal, len(mean)
        self._studied = self.point[self.hours]
        self.causes = np.empty((*self.sun.shape, loads + self._positions.shape[-1]), np.float32)
        for sample, year in enumerate(train.load):
            self.causes[:, sample, :loads] = (year[self.hours] - mean) / nominal
        self.causes[..., loads:] = self._positions[self._studied] - self.mean.positions
        box = Box.around(self.causes[..., :loads].swapaxes(0, 1))
        self.centre, self.half_width = box.centre, box.half_width
        self._test = None
        if not case.acting:
            self._test = ((case.samples.test.load - mean) / nominal).astype(np.float32)

        self._tangent = tangent = Tangent(case.network, mean)
        currents = input_currents(case.network.injections, tangent.volts)
        by_load = self._stacked(tangent.sensitivities(tangent.response(currents) * nominal))
        by_step = (
            self._stacked(position_sensitivities(tangent, case.controls))
            if case.acting
            else by_load[:, :0]
        )
        self.slopes = np.hstack([by_load, by_step])
        self.phasors = self.mean.readings[0].astype(np.complex64)
        parts = self.reader.parts
        self.phasors[parts.loading] = case.network.feeder.loading @ tangent.volts
        if parts.unbalance.stop > parts.unbalance.start:
            self.phasors[parts.unbalance] = unbalance_tangent(case.network, tangent.volts)[0]
        hour, probed = self._probes()
        self.probes = self.slopes @ self.causes[hour, probed].T
        """Values × probes: how far each is from its phasor at the mean load."""
        self.probes[: len(self._kept)] = KEPT_STEP_PU * self._kept[:, self._studied[hour, probed]]
        self.swing = abs(self.probes).max(axis=1)

    def at(self, point: np.ndarray) -> Before:
        """The flows of some of the distinct training points."""
        return self.reader.before(*self._inputs(point), self._positions[point])

    def per_kw(self, sites: Sequence[Unit]) -> Complex[np.ndarray, "sites values"]:
        """How the first kW of each connection moves the phasors, at the mean load."""
        return self._stacked(self._tangent.at_sites(sites)[0]).T * (-1 if self.case.is_load else 1)

    def effects(self, keys: Iterable[Key]) -> dict[Key, LoadEffect]:
        """The loads' effect on some rows. One product serves them all."""
        distinct = list(dict.fromkeys(keys))
        index, direction = map(np.array, zip(*distinct, strict=True))
        slopes = (direction.conj()[:, None] * self.slopes[index]).real.astype(np.float32)

        def applied(slopes: np.ndarray, causes: np.ndarray) -> np.ndarray:
            flat = causes.reshape(np.prod(causes.shape[:2]), causes.shape[2])
            return (slopes @ flat.T).reshape(len(slopes), *causes.shape[:2])

        kept, loads = index < len(self._kept), self.centre.shape[1]
        train = np.empty((len(index), *self.sun.shape), np.float32)
        train[~kept] = applied(slopes[~kept], self.causes)
        exact = (KEPT_STEP_PU * direction.real[kept, None] * self._kept[index[kept]]).astype("f")
        train[kept] = exact[:, self._studied]
        test = [None] * len(slopes) if self._test is None else applied(slopes, self._test)
        worst = slice(None, -len(self.tail_weights) - 1, -1)
        return {
            key: LoadEffect(own[:loads], moved, np.sort(moved)[:, worst] @ self.tail_weights, later)
            for key, own, moved, later in zip(distinct, slopes, train, test, strict=True)
        }

    def _inputs(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        samples, (hour, sample) = self.case.samples, np.divmod(self._first[point], self.samples)
        return samples.train.load[sample, hour], samples.calendar.hour[hour]

    def _flows(self, each: Callable[..., Iterable]) -> tuple[np.ndarray, np.ndarray]:
        """Which distinct points solve, and their taps. It also notes what else is kept."""
        points, repeats = np.arange(len(self._first)), np.bincount(self.point.ravel())

        def flows(some: np.ndarray) -> tuple[np.ndarray, Before]:
            found = self.reader.before(*self._inputs(some))
            rows = slice(len(self._kept))
            steps = (found.readings[:, rows] - self.mean.readings[:, rows]) / KEPT_STEP_PU
            most = np.iinfo(self._kept.dtype).max
            self._kept[:, some[0] : some[-1] + 1] = np.fmin(steps.round(), most).clip(-most).T
            return some, found

        solved = np.empty(len(points), bool)
        positions = np.empty((len(points), len(self.case.controls.devices)))
        for some, found in each(
            flows, np.array_split(points, -(-len(points) // self.reader.batch))
        ):
            solved[some] = np.isfinite(found.readings.sum(axis=1))
            positions[some] = found.positions
            self.hunting += repeats[some] @ found.hunting
            for sign, extreme in ((1, np.fmax), (-1, np.fmin)):
                peak = extreme.reduce(found.readings)
                higher = np.flatnonzero(sign * peak > self.peaks[sign])
                self.peaks[sign][higher] = sign * peak[higher]
                where = found.readings[:, higher] == peak[higher]
                self._peak_points[sign][higher] = self._first[some[where.argmax(axis=0)]]
        return solved, positions

    def _violations(self) -> list[Violation]:
        found = []
        for criterion in self.criteria:
            excess = self.peaks[criterion.sign][criterion.part] - criterion.bound
            if not criterion.relative and excess.max() > criterion.tolerance:
                value = criterion.part.start + int(excess.argmax())
                hour = int(self._peak_points[criterion.sign][value]) // self.samples
                places = int((excess > criterion.tolerance).sum())
                found.append(Violation(criterion, value, float(excess.max()), hour, places))
        return found

    def _stacked(self, moved: NetworkSensitivities) -> Complex[np.ndarray, "values causes"]:
        parts = self.reader.parts
        found = np.empty((self.reader.size, len(moved.export_kw)), np.complex64)
        magnitude = self.mean.readings[0, parts.voltage, None]
        found[parts.voltage] = found[parts.held_voltage] = moved.u / (2 * magnitude)
        found[parts.loading], found[parts.export] = moved.loading, moved.export_kw
        found[parts.unbalance] = moved.unbalance[: len(found[parts.unbalance])]
        return found

    def _probes(self) -> tuple[np.ndarray, np.ndarray]:
        """The hour and the sample of each."""
        points, counts = np.unique(list(self._peak_points.values()), return_counts=True)
        hour, sample = np.divmod(
            points[np.argsort(-counts, kind="stable")[:PEAK_PROBES]], self.samples
        )
        nearest = np.minimum(np.searchsorted(self.hours, hour), len(self.hours) - 1)
        random = np.random.default_rng(PROBE_SEED).integers(
            self.causes.shape[:2], size=(RANDOM_PROBES, 2)
        )
        return np.append(nearest, random[:, 0]), np.append(sample, random[:, 1])


def _distinct(
    load: Float[np.ndarray, "samples hours loads"], clock: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The first of each distinct operating point, and the number of every one (hours × samples).

    Samples are drawn from a few years of recorded days, so most of their hours are repeats.
    """
    weights = np.random.default_rng(PROBE_SEED).random(load.shape[2])
    key = np.einsum("shl,l->hs", load, weights) + 1j * clock[:, None]
    _, first, number = np.unique(key, return_index=True, return_inverse=True)
    order = first.argsort()
    return first[order], order.argsort()[number].reshape(key.shape)
