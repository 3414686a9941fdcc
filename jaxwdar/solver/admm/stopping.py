"""The stopping test (50), on the evidence of each round."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxwdar.model.arrays import Array
from jaxwdar.model.audit import LIMITS
from jaxwdar.solver import settings
from jaxwdar.solver.admm.duality_gap import Evidence
from jaxwdar.solver.admm.penalties import Standing
from jaxwdar.solver.data import Form, cast
from jaxwdar.solver.solution import Progress


class Limits(NamedTuple):
    """The options as traced values, so that changing them recompiles nothing."""

    tolerance: Array
    max_iterations: Array
    may_grow: Array  # whether the caller can enlarge a crowded buffer of cuts
    drift_from: Array = settings.DRIFT_FROM


class Monitor(NamedTuple):
    latest: Array  # the fields of `Progress`
    history: Array  # HISTORY × the same
    capacities: Array  # of the last rounds
    bound: Array
    slack: Array  # the kWh by which the policy may fall short of `bound`
    infeasible: Array  # rounds in a row with a certificate
    crowded: Array  # rounds with a buffer too small, less those without
    strictness: Array  # on the violations; it rises whenever a finish falls short
    not_before: Array  # the iteration at which to try the finish again
    pause: Array  # whether to stop iterating, for any reason

    @property
    def progress(self) -> Progress:
        return Progress(*self.latest)

    def standing(self, limits: Limits) -> Standing:
        gap = (self.bound - self.progress.energy_kwh) / self.slack
        return Standing(self.progress.primal, gap, limits.drift_from)


def start() -> Monitor:
    blank = jnp.full(len(Progress._fields), jnp.nan, jnp.float64)
    zero = jnp.int32(0)
    return Monitor(
        latest=blank,
        history=jnp.tile(blank, (settings.HISTORY, 1)),
        capacities=jnp.full(settings.DRIFT_ROUNDS, jnp.inf, jnp.float64),
        bound=blank[0],
        slack=blank[0],
        infeasible=zero,
        crowded=jnp.float64(0),
        strictness=jnp.float64(1),
        not_before=zero,
        pause=jnp.array(False),
    )


def continued(monitor: Monitor, capacity: Array) -> Monitor:
    """A monitor that has already seen the capacity rest at this value."""
    seen = jnp.full_like(monitor.capacities, capacity)
    return monitor._replace(
        capacities=seen, not_before=jnp.int32(settings.CONTINUED_ROUNDS * settings.ROUND)
    )


def update(
    monitor: Monitor, found: Evidence, iteration: Array, limits: Limits, form: Form
) -> Monitor:
    found, tolerance = cast(found, jnp.float64), limits.tolerance
    tiny = jnp.finfo(jnp.float64).tiny
    energy = tolerance * jnp.maximum(found.energy, settings.NEGLIGIBLE * found.energy_scale) + tiny
    capacity = tolerance * jnp.maximum(found.capacity, settings.NEGLIGIBLE * found.capacity_scale)
    straggler = jnp.where(found.uncurtailed, settings.REPAIR_MARGIN, settings.STRAGGLER)
    primal = (
        monitor.strictness
        * jnp.stack(
            [
                found.risk / (straggler * LIMITS["network"] * tolerance),
                found.priced_risk / (settings.PRICED_VIOLATION * energy),
                found.budget / (settings.BUDGET_MARGIN * LIMITS["budget"] * tolerance),
            ]
        ).max()
    )
    gap = jnp.abs(found.bound - found.energy + found.priced_risk) / (settings.ENERGY_GAP * energy)
    capacities = jnp.append(monitor.capacities[1:], found.capacity)
    drift = jnp.abs(capacities - found.capacity).max() / (settings.CAPACITY_DRIFT * capacity)
    dual = jnp.where(jnp.isfinite(drift), jnp.maximum(gap, drift), jnp.maximum(gap, 2))

    # Every feasible policy has an energy of zero or more.
    certified = found.certificate < -settings.NEGLIGIBLE * found.energy_scale - tiny
    infeasible = jnp.where(certified, monitor.infeasible + 1, 0)
    tight = found.crowded_risk > straggler * LIMITS["network"] * tolerance
    # Equal cuts of different samples share a multiplier, and can fill a buffer for good while the
    # violations stay small. That slows a solve without stopping it, so it counts for less.
    cramped = (found.crowded_risk > 0) & (iteration > settings.CRAMPED_AFTER)
    worth = jnp.where(tight, 1, jnp.where(cramped, settings.CRAMPED_WEIGHT, -1))
    crowded = jnp.maximum(monitor.crowded + worth, 0)
    latest = jnp.stack([iteration.astype(jnp.float64), found.capacity, found.energy, primal, dual])
    ready = (primal <= 1) & (dual <= 1) & (iteration >= monitor.not_before)
    return Monitor(
        latest=latest,
        history=monitor.history.at[_history_slot(iteration)].set(latest),
        capacities=capacities,
        bound=found.bound,
        slack=settings.ENERGY_GAP * energy,
        infeasible=infeasible,
        crowded=crowded,
        strictness=monitor.strictness,
        not_before=monitor.not_before,
        pause=ready
        | (infeasible >= settings.INFEASIBLE_ROUNDS)
        | (limits.may_grow & (crowded >= settings.CROWDED_ROUNDS))
        | (iteration >= limits.max_iterations)
        | ~jnp.isfinite(found.energy),
    )


@jax.jit
def resume(monitor: Monitor, failed: Array) -> Monitor:
    """Carry on after a pause. If a finish has `failed`, ask for more, and do not retry at once."""
    later = monitor.progress.iteration * (1 + failed * settings.RETRY_SHARE)
    return monitor._replace(
        pause=jnp.array(False),
        crowded=0 * monitor.crowded,
        strictness=monitor.strictness * jnp.where(failed, settings.RETRY_STRICTNESS, 1),
        not_before=later.astype(jnp.int32),
    )


def _history_slot(iteration: Array) -> Array:
    """Every round at first; later ones share slots that grow geometrically."""
    rounds, half = (iteration // settings.ROUND - 1).astype(jnp.float64), settings.HISTORY // 2
    thinned = half + jnp.log(jnp.maximum(rounds / half, 1)) / jnp.log(settings.HISTORY_GROWTH)
    return jnp.minimum(jnp.minimum(rounds, thinned), settings.HISTORY - 1).astype(jnp.int32)
