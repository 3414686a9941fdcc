"""Where a tuning looks next. Places are in the unit cube of `goal.Space`; nothing here solves."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    import optax

# The trust radius, the furthest that a coordinate moves: at first, and in the last step once the
# targets have been both met and missed. A turn halves it.
FIRST_RADIUS = 0.35
LAST_RADIUS = 0.08
SMALLEST_MOVE = 0.004
# The true count is a staircase: aiming at its very edge would miss half the time.
MARGIN = 0.012
ENERGY_WEIGHT = 4.0  # in radii: a step along a target is this times the sine between them
PENALTY = 400.0  # on the square of a missed target
# Where a limit is slack, a surrogate's gradient tells the way better than the distance. So
# distances are doubled for each step that stays on one side of the targets.
MOST_GAIN = 16.0
MEMORY = 0.3  # the share of the last step's direction that is kept in each target's
NARROWEST_BRACKET = 1e-3


class FirstOrder(NamedTuple):
    """The energy and the targets to first order."""

    energy: np.ndarray  # the gradient, by each coordinate
    excess: np.ndarray  # over each target; positive where it is missed
    excess_slope: np.ndarray  # targets × coordinates


class Trial(NamedTuple):
    """What a solve showed. The gradients cost as much again, so they are found only on request."""

    met: bool
    slopes: Callable[[], FirstOrder]


class Capacity(NamedTuple):
    kw: float  # NaN if the solve is infeasible
    slope: Callable[[], float]


def climb(attempt: Callable[[np.ndarray], Trial | None], place: np.ndarray, steps: int) -> bool:
    """Seek the most energy within the targets; `attempt` gives `None` where there is no solution.

    Returns whether the search came to rest before its steps ran out.
    """
    optimiser, met = trust_region(steps), False
    state: Any = optimiser.init(place)
    solved_at = np.ones_like(place)  # a bolder problem is feasible if any is
    for step in range(steps):
        trial, left = attempt(place), steps - step - 1
        met |= trial is not None and trial.met
        if not left:
            break
        if trial is None:
            ahead, state = (place + solved_at) / 2, state._replace(radius=state.radius / 2)
        else:
            move, state = optimiser.update(trial.slopes(), state, place, met=trial.met, step=step)
            solved_at, ahead = place, np.clip(place + move, 0, 1)
        at_rest = np.abs(ahead - place).max() < SMALLEST_MOVE
        if trial is not None and not met and (at_rest or left == 1) and place.any():
            # Before saying that the targets cannot be met, try the most cautious values of all.
            ahead = np.zeros_like(place)
        elif at_rest:
            return True
        place = ahead
    return False


class TrustState(NamedTuple):
    """What the steps so far have taught about how far to trust the next gradients."""

    move: np.ndarray  # the last one
    radius: float = FIRST_RADIUS
    gain: float = 1.0
    met: bool | None = None  # whether the last place met the targets
    crossed: bool = False  # whether they have been both met and missed
    normals: np.ndarray | None = None


def trust_region(steps: int) -> "optax.GradientTransformationExtraArgs":
    """The optimiser of a tuning: it turns a `FirstOrder` into a move within the unit cube."""
    import optax  # slow to import, and no other command needs it

    schedule = optax.linear_schedule(FIRST_RADIUS, LAST_RADIUS, max(steps - 2, 1))

    def init(place: Any) -> TrustState:
        return TrustState(np.zeros_like(place))

    def update(updates: Any, state: Any, params: Any = None, **seen: Any) -> tuple[Any, TrustState]:
        energy, excess, normals = _normalised(updates)
        if state.normals is not None:
            normals = _unit(MEMORY * state.normals + (1 - MEMORY) * normals)
        same_side = state.met == seen["met"]
        gain = min(2 * state.gain, MOST_GAIN) if same_side else max(state.gain / 2, 1)
        crossed = state.crossed or not (same_side or state.met is None)
        radius = min(state.radius, float(schedule(seen["step"]))) if crossed else state.radius
        tangent = FirstOrder(energy, gain * excess, normals)
        move = _best_move(params, tangent, radius)
        if move @ state.move < 0:
            radius /= 2
            move = _best_move(params, tangent, radius)
        return move, TrustState(move, radius, gain, seen["met"], crossed, normals)

    return optax.GradientTransformationExtraArgs(init, update)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _normalised(slopes: FirstOrder) -> FirstOrder:
    """Unit gradients, so that each excess is a distance."""
    both = np.nan_to_num(np.vstack([slopes.energy, slopes.excess_slope]))
    lengths = np.linalg.norm(both, axis=1)
    # Bolder values give more energy and more risk: a slope that denies both is noise, or missing.
    if not (both[0] > 0).any():
        both[0] = 1
    both[~(both > 0).any(axis=1)] = both[0]
    both = _unit(both)
    # A target further away than the cube is wide pulls no harder than one at that distance.
    distance = slopes.excess / np.maximum(lengths[1:], np.abs(slopes.excess) + np.finfo(float).tiny)
    return FirstOrder(both[0], distance, both[1:])


def _best_move(place: np.ndarray, tangent: FirstOrder, radius: float) -> np.ndarray:
    """The move that is best for the penalised tangent model, within the radius and the cube.

    `relu(x)²` is the least of `(x + slack)²` over `slack ≥ 0`, so this is bounded least squares.
    """
    from scipy.optimize import lsq_linear  # slow to import, and every command imports this file

    targets, size = tangent.excess_slope.shape
    missed = np.sqrt(PENALTY) * np.hstack([tangent.excess_slope, np.eye(targets)])
    wanted = [
        ENERGY_WEIGHT * radius * tangent.energy,
        -np.sqrt(PENALTY) * (tangent.excess + MARGIN),
    ]
    low = np.append(np.maximum(-radius, -place), np.zeros(targets))
    high = np.append(np.minimum(radius, 1 - place), np.full(targets, np.inf))
    matrix = np.vstack([np.eye(size, size + targets), missed])
    return lsq_linear(matrix, np.concatenate(wanted), (low, high), "bvls").x[:size]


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
