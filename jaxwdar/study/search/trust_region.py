"""Where a tuning looks next. Places are in the unit cube of `goal.Space`; nothing here solves."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxwdar.model.arrays import Array

# The furthest that a coordinate moves: at first, and in the last step once the targets have been
# both met and missed. A turn halves it.
FIRST_REACH = 0.35
LAST_REACH = 0.08
SMALLEST_MOVE = 0.004
# The true count is a staircase: aiming at its very edge would miss half the time.
MARGIN = 0.012
PULL = 4.0  # of the energy, in reaches: a step along a target is this times the sine between them
STIFFNESS = 400.0  # of the penalty on a missed target
# Where a limit is slack the policy is not unique, and a stand-in's slope tells the way better than
# the distance. So distances are doubled for each step that stays on one side of the targets.
MOST_GAIN = 16.0
MEMORY = 0.3  # the share of the last step's direction that is kept in each target's
MOMENTUM = 0.9
INNER_STEPS = 2000
NARROWEST_BRACKET = 1e-3


class Slopes(NamedTuple):
    energy: np.ndarray  # by each coordinate
    excess: np.ndarray  # over each target; positive where it is missed
    excess_slope: np.ndarray  # targets × coordinates


class Trial(NamedTuple):
    """What a solve showed. The slopes cost as much again, so they are found only when asked for."""

    met: bool
    slopes: Callable[[], Slopes]


class Capacity(NamedTuple):
    kw: float  # NaN if the solve is infeasible
    slope: Callable[[], float]


def climb(attempt: Callable[[np.ndarray], Trial | None], place: np.ndarray, steps: int) -> bool:
    """Seek the most energy within the targets; `attempt` gives `None` where there is no solution.

    Returns whether the search came to rest before its steps ran out.
    """
    course, met = _Course(steps), False
    solved_at = np.ones_like(place)  # a bolder problem is feasible if any is
    for step in range(steps):
        trial, left = attempt(place), steps - step - 1
        met |= trial is not None and trial.met
        if not left:
            break
        if trial is None:
            ahead = (place + solved_at) / 2
            course.reach /= 2
        else:
            solved_at, ahead = place, course.ahead(place, trial, step)
        at_rest = np.abs(ahead - place).max() < SMALLEST_MOVE
        if trial is not None and not met and (at_rest or left == 1) and place.any():
            # Before saying that the targets cannot be met, try the most cautious values of all.
            ahead = np.zeros_like(place)
        elif at_rest:
            return True
        place = ahead
    return False


class _Course:
    """What the steps so far have taught about how far to trust the next slopes."""

    def __init__(self, steps: int) -> None:
        self.reach, self._gain = FIRST_REACH, 1.0
        self._schedule = optax.linear_schedule(FIRST_REACH, LAST_REACH, max(steps - 2, 1))
        self._sides: set[bool] = set()
        self._last: tuple[bool, np.ndarray, np.ndarray] | None = None

    def ahead(self, place: np.ndarray, trial: Trial, step: int) -> np.ndarray:
        slopes = _normalised(trial.slopes())
        met, move, normals = self._last or (None, np.zeros_like(place), slopes.excess_slope)
        normals = _unit(MEMORY * normals + (1 - MEMORY) * slopes.excess_slope)
        self._gain = min(2 * self._gain, MOST_GAIN) if met == trial.met else max(self._gain / 2, 1)
        slopes = Slopes(slopes.energy, self._gain * slopes.excess, normals)
        self._sides.add(trial.met)
        if len(self._sides) > 1:
            self.reach = min(self.reach, float(self._schedule(step)))
        ahead = np.asarray(_best_nearby(place, slopes, self.reach))
        if (ahead - place) @ move < 0:
            self.reach /= 2
            ahead = np.asarray(_best_nearby(place, slopes, self.reach))
        self._last = (trial.met, ahead - place, normals)
        return ahead


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _normalised(slopes: Slopes) -> Slopes:
    """Unit slopes, so that each excess is a distance."""
    both = np.nan_to_num(np.vstack([slopes.energy, slopes.excess_slope]))
    lengths = np.linalg.norm(both, axis=1)
    # Bolder values give more energy and more risk: a slope that denies both is noise, or missing.
    if not (both[0] > 0).any():
        both[0] = 1
    both[~(both > 0).any(axis=1)] = both[0]
    both = _unit(both)
    # A target further away than the cube is wide pulls no harder than one at that distance.
    distance = slopes.excess / np.maximum(lengths[1:], np.abs(slopes.excess) + np.finfo(float).tiny)
    return Slopes(both[0], distance, both[1:])


@jax.jit
def _best_nearby(place: Array, slopes: Slopes, reach: Array) -> Array:
    """Projected gradient descent on the penalised tangent model. Its steps cost no solve."""
    low, high = jnp.maximum(place - reach, 0), jnp.minimum(place + reach, 1)

    def loss(candidate: Array) -> Array:
        move = candidate - place
        missed = jax.nn.relu(slopes.excess + MARGIN + slopes.excess_slope @ move)
        return (move @ move + STIFFNESS * missed @ missed) / 2 - PULL * reach * slopes.energy @ move

    optimiser = optax.sgd(1 / (1 + STIFFNESS * len(slopes.excess)), MOMENTUM)

    def descend(_: Array, carry: tuple[Array, optax.OptState]) -> tuple[Array, optax.OptState]:
        candidate, state = carry
        updates, state = optimiser.update(jax.grad(loss)(candidate), state)
        moved = optax.apply_updates(candidate, updates)
        return optax.projections.projection_box(moved, low, high), state

    return jax.lax.fori_loop(0, INNER_STEPS, descend, (place, optimiser.init(place)))[0]


def reach_capacity(
    attempt: Callable[[float], Capacity | None],
    place: float,
    wanted: tuple[float, float],
    steps: int,
) -> bool:
    """Seek a capacity within `wanted` by Newton's method, kept inside a bracket.

    `attempt` gives `None` for a solve that did not converge. Returns whether the search ended
    with an answer: a value, a bound, or a jump in the capacity.
    """
    short: float | None = None
    over: float | None = None
    for left in reversed(range(steps)):
        if (found := attempt(place)) is None:
            break
        if wanted[0] <= found.kw <= wanted[1]:
            return True
        short, over = (short, place) if found.kw > wanted[1] else (place, over)
        low, high = 0.0 if short is None else short, 1.0 if over is None else over
        bracketed = short is not None and over is not None
        if high - low <= (NARROWEST_BRACKET if bracketed else 0):
            return True
        if not left:
            break
        slope = found.slope() if np.isfinite(found.kw) else 0.0
        place += (sum(wanted) / 2 - found.kw) / slope if slope > 0 else np.nan
        if not low < place < high or (left == 1 and over is None):
            place = (low + high) / 2 if bracketed else float(over is None)
    return False
