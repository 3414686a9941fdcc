"""The stopping test (50), on the residuals of each cut iteration."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxwdar.model.arrays import Array, Scalar
from jaxwdar.model.audit import LIMITS
from jaxwdar.solver import settings
from jaxwdar.solver.admm.duality_gap import Residuals
from jaxwdar.solver.admm.state import State
from jaxwdar.solver.data import Form, cast
from jaxwdar.solver.solution import Progress


class Limits(NamedTuple):
    """The options as traced values, so that changing them recompiles nothing."""

    tolerance: Scalar
    max_iterations: Int[Array, ""] | int
    may_grow: Bool[Array, ""] | bool  # whether the caller can enlarge a crowded pool of cuts
    least_reactive: Bool[Array, ""] | bool = True

    @property
    def aim(self) -> Scalar:
        """The risk that the polish leaves in an hour."""
        return settings.REPAIR_MARGIN * LIMITS["network"] * self.tolerance


class Monitor(NamedTuple):
    """What the stopping test remembers from one cut iteration to the next."""

    latest: Float[Array, " figures"]  # the fields of `Progress`
    history: Float[jax.Array, "history figures"]
    capacities: Float[Array, " recent"]
    bound: Float[Array, ""]
    slack: Float[Array, ""]  # the kWh by which the policy may fall short of `bound`
    infeasible: Int[Array, ""]  # cut iterations in a row with a certificate
    crowded: Float[Array, ""]  # those with a pool too small, less those without
    strictness: Float[Array, ""]  # on the violations; it rises whenever a polish falls short
    not_before: Int[Array, ""]  # the iteration at which to try the polish again
    pause: Bool[Array, ""]  # whether to stop iterating, for any reason

    @property
    def progress(self) -> Progress:
        return Progress(*self.latest)

    @property
    def close(self) -> Bool[Array, ""]:
        """Whether the iterate has passed the test."""
        return (self.progress.primal <= 1) & (self.progress.dual <= 1)


class Loop(NamedTuple):
    state: State
    monitor: Monitor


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


def continued(monitor: Monitor, capacity: Float[Array, ""]) -> Monitor:
    """A monitor that has already seen the capacity rest at this value."""
    seen = jnp.full_like(monitor.capacities, capacity)
    return monitor._replace(
        capacities=seen, not_before=jnp.int32(settings.CONFIRMING_ROUNDS * settings.ROUND)
    )


def update(
    monitor: Monitor, found: Residuals, iteration: Int[Array, ""], limits: Limits, form: Form
) -> Monitor:
    found, tolerance = cast(found, jnp.float64), limits.tolerance
    tiny = jnp.finfo(jnp.float64).tiny
    energy = tolerance * jnp.maximum(found.energy, settings.NEGLIGIBLE * found.energy_scale) + tiny
    capacity = tolerance * jnp.maximum(found.capacity, settings.NEGLIGIBLE * found.capacity_scale)
    slack, repair = settings.ENERGY_GAP * energy, found.repair * tolerance / energy
    repairable = jnp.where(found.uncurtailed, 1, settings.REPAIRABLE) * limits.aim
    # The polish is trusted with any violation that costs little, until it has once fallen short.
    trusted = ~found.uncurtailed & (monitor.strictness == 1)
    violations = [
        jnp.where(trusted, 0, found.risk / repairable),
        found.priced_risk / slack,
        (jnp.maximum(found.budget, 0) + repair)
        / (settings.BUDGET_MARGIN * LIMITS["budget"] * tolerance),
    ]
    primal = monitor.strictness * jnp.stack(violations).max()
    gap = (found.bound - found.energy + found.repair) / slack
    capacities = jnp.append(monitor.capacities[1:], found.capacity)
    drift = jnp.abs(capacities - found.capacity).max() / (settings.CAPACITY_DRIFT * capacity)
    dual = jnp.where(jnp.isfinite(drift), jnp.maximum(gap, drift), jnp.maximum(gap, 2))

    # Every feasible policy has an energy of zero or more.
    certified = found.certificate < -settings.NEGLIGIBLE * found.energy_scale - tiny
    infeasible = jnp.where(certified, monitor.infeasible + 1, 0)
    # Twins can fill a pool and do no harm, so it is too small only if the violations stay.
    before = iteration - settings.DRIFT_ROUNDS * settings.ROUND
    earlier = Progress(*monitor.history[_history_slot(jnp.maximum(before, settings.ROUND))]).primal
    stalled = (before > 0) & (primal > settings.STALLED * earlier)
    tight = (found.crowded_risk > repairable) & stalled
    crowded = jnp.maximum(monitor.crowded + jnp.where(tight, 1, -1), 0)
    latest = jnp.stack([iteration.astype(jnp.float64), found.capacity, found.energy, primal, dual])
    ready = (primal <= 1) & (dual <= 1) & (iteration >= monitor.not_before)
    return Monitor(
        latest=latest,
        history=monitor.history.at[_history_slot(iteration)].set(latest),
        capacities=capacities,
        bound=found.bound,
        slack=slack,
        infeasible=infeasible,
        crowded=crowded,
        strictness=monitor.strictness,
        not_before=monitor.not_before,
        pause=ready
        | (infeasible >= settings.CONFIRMING_ROUNDS)
        | (limits.may_grow & (crowded >= settings.CROWDED_ROUNDS))
        | (iteration >= limits.max_iterations)
        | ~jnp.isfinite(found.energy),
    )


def at_optimum(
    monitor: Monitor, capacity: float, energy: float, bound: float, limits: Limits
) -> Monitor:
    """The monitor of a feasible point that other steps have found, with a dual bound of its own."""
    host = jax.device_get(monitor)
    bound = min(bound, host.bound) if host.close else bound
    slack = min(host.slack, settings.ENERGY_GAP * limits.tolerance * energy)
    # An energy above the bound would owe that to violations.
    gap = abs(bound - energy) / slack if slack > 0 else np.inf
    latest = np.array([host.progress.iteration, capacity, energy, 0, gap], float)
    history = np.where(host.history[:, :1] == latest[0], latest[None], host.history)
    found = host._replace(bound=np.float64(bound), slack=np.float64(slack))
    return jax.device_put(found._replace(latest=latest, history=history))


@jax.jit
def resume(monitor: Monitor, failed: Bool[Array, ""] | bool) -> Monitor:
    """Carry on after a pause. If a polish has `failed`, ask for more, and do not retry at once."""
    later = monitor.progress.iteration * (1 + failed * settings.RETRY_SHARE)
    return monitor._replace(
        pause=jnp.array(False),
        crowded=jnp.where(monitor.pause, 0, monitor.crowded),
        strictness=monitor.strictness * jnp.where(failed, settings.RETRY_STRICTNESS, 1),
        not_before=later.astype(jnp.int32),
    )


def _history_slot(iteration: Int[Array, ""]) -> Array:
    """Every round at first; later ones share slots that grow geometrically."""
    rounds, half = (iteration // settings.ROUND - 1).astype(jnp.float64), settings.HISTORY // 2
    thinned = half + jnp.log(jnp.maximum(rounds / half, 1)) / jnp.log(settings.HISTORY_GROWTH)
    return jnp.minimum(jnp.minimum(rounds, thinned), settings.HISTORY - 1).astype(jnp.int32)
