"""The master problem (46), (47) of one unit: its capacity, its objective and its yearly budget.

Every function is for one unit and runs under `vmap`; arrays end in the hours. For a loss with slope
`b` along a coordinate `u ∈ [−1, 1]` of half-width `h`, the adversary of (35) makes a sample's loss

    b·u_i + m⁺ (1 − u_i) + m⁻ (1 + u_i),      m± ≥ ±b − λh,  m± ≥ 0.

Only three moves can pay, because output never falls as the unit's load rises: the sun up, the sun
down and the load down.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwdar.model.arrays import Array, divide
from jaxwdar.solver.data import Data, Form, Network, excess_weight, own
from jaxwdar.solver.setpoints import mix

UNIT_AXIS = "units"
# Each move's change of (1, u, v). A loss falls as output rises, so its slopes are −MOVES·p.
MOVES = np.array([[0, 1, 0], [0, -1, 0], [0, 0, -1]])


class Year(NamedTuple):
    """A unit's samples over the year."""

    duration: Array  # T
    sun: Array  # 3 × T: the available output per kW, written across the box like a set-point
    mean: Array  # 3 × T: the samples' mean of (1, u, v)
    sun_deviation: Array  # N × T: each sample's u less its mean
    load_deviation: Array  # N × T
    reach: Array  # 3 × T: each move's h, over the hour's duration
    peers: Array  # 3 × n: the units whose objectives share each move's worst case with this one


YEAR_AXES = Year(None, None, 0, None, 0, 0, 0)


class Moves(NamedTuple):
    """What a unit has for each move and hour (3 × T)."""

    excess: Array  # the budget's m
    budget: Array  # multipliers of its bounds
    objective: Array  # the same for the objective, whose m is eliminated


class Yearly(NamedTuple):
    """What a unit has once."""

    capacity: Array
    objective_price: Array  # λ of (28)
    budget_price: Array  # λ of (35)
    threshold: Array  # τ, measured from the mean over the samples
    excess: Array  # s, N
    multipliers: Array  # N + 1: of the risk row, then of the samples' rows


def years(data: Data, form: Form) -> Year:
    """Every unit's year, along `YEAR_AXES`."""
    hours, network = data
    units, dt = len(network.g_min), hours.duration
    sun, load = hours.samples[:, :, 0].T, own(hours.samples, network).T
    sun_mean, load_mean = sun.mean(0), load.mean(1)
    half, zero = hours.half[:, 0], jnp.zeros_like(dt)

    def triple(first: Array, second: Array, third: Array) -> Array:
        return jnp.stack([jnp.broadcast_to(a, third.shape) for a in (first, second, third)], 1)

    alone = jnp.eye(units, dtype=bool)
    everyone = alone | form.joint
    same_load = alone | (form.joint & (network.unit_load[:, None] == network.unit_load[None]))
    return Year(
        duration=dt,
        sun=jnp.stack([hours.centre[:, 0], half, zero]),
        mean=triple(zero + 1, sun_mean, load_mean),
        sun_deviation=sun - sun_mean[None],
        load_deviation=load - load_mean[:, None],
        reach=divide(triple(half, half, own(hours.half, network).T), dt[None, None]),
        peers=triple(everyone, everyone, same_load).astype(dt.dtype),
    )


def pooled(by_move: Array, year: Year, form: Form) -> Array:
    """The sum over the unit's peers, for the joint master (44); the unit's own value otherwise."""
    if not form.joint:
        return by_move
    return jnp.einsum("kj,jkt->kt", year.peers, jax.lax.all_gather(by_move, UNIT_AXIS))


def move_weights(year: Year) -> Array:
    """Each move's mean length, times the hour's duration."""
    return year.duration[None] * (1 - mix(MOVES, year.mean))


def budget_loss(p: Array, capacity: Array, year: Year, gamma: Array) -> Array:
    """`cur − γηG`, written across the box."""
    return (1 - gamma) * capacity * year.sun - p


def objective_excess(p: Array, yearly: Yearly, year: Year, form: Form) -> Array:
    """`±b − λh` for the objective."""
    return pooled(-mix(MOVES, p), year, form) - yearly.objective_price * year.reach


def budget_excess(p: Array, yearly: Yearly, year: Year, gamma: Array) -> Array:
    """`±b − λh` for the budget."""
    loss = budget_loss(p, yearly.capacity, year, gamma)
    return mix(MOVES, loss) - yearly.budget_price * year.reach


def sample_sums(affine: Array, year: Year) -> Array:
    """These hours' sum of a quantity written across the box: its mean over the samples, then each
    sample's deviation from that."""
    affine = affine * year.duration[None]
    deviations = year.sun_deviation @ affine[1] + year.load_deviation @ affine[2]
    return jnp.concatenate([(affine * year.mean).sum()[None], deviations])


def budget_sums(p: Array, capacity: Array, excess: Array, year: Year, gamma: Array) -> Array:
    """`sample_sums` of the budget's loss after the adversary's moves."""
    moved = mix(np.eye(3)[:, :1] - MOVES.T, excess)
    return sample_sums(budget_loss(p, capacity, year, gamma) + moved, year)


def budget_rows(sums: Array, yearly: Yearly, network: Network) -> Array:
    """The risk row of (35), then the samples' rows.

    Moving the samples' mean into the risk row leaves the rows nearly orthogonal, so that a diagonal
    penalty serves.
    """
    weight = excess_weight(network.budget_beta, len(yearly.excess))
    cost = yearly.budget_price * network.epsilon / network.budget_beta
    risk = yearly.threshold + cost + weight * yearly.excess.sum()
    return sums + jnp.concatenate([risk[None], -yearly.threshold - yearly.excess])


def hourly_forces(moves: Moves, multipliers: Array, year: Year) -> tuple[Array, Array]:
    """The master's prices on real power, which the hours see, and its gradient on `m`."""
    total, by_sample = multipliers[0], multipliers[1:]
    index = np.arange(3)[:, None]
    sun, load = (by_sample @ year.sun_deviation)[None], (by_sample @ year.load_deviation)[None]
    tail = total * year.mean + jnp.where(index == 1, sun, jnp.where(index == 2, load, 0))
    dt = year.duration[None]
    prices = -dt * (year.mean + tail) - mix(MOVES.T, moves.budget + moves.objective)
    return prices, dt * (total - mix(MOVES, tail)) - moves.budget


def move_forces(moves: Moves, year: Year, gamma: Array) -> Array:
    """These hours' part of the moves' gradients on the capacity and the two prices."""
    shared = year.peers.sum(1, keepdims=True)
    return jnp.stack(
        [
            (1 - gamma) * (moves.budget * mix(MOVES, year.sun)).sum(),
            -(moves.objective * year.reach / shared).sum(),
            -(moves.budget * year.reach).sum(),
        ]
    )


def yearly_forces(
    multipliers: Array, pull: Array, sunshine: Array, year: Year, network: Network
) -> Yearly:
    """The gradients on the yearly variables. `pull` sums `move_forces` and the hours' own."""
    total, by_sample = multipliers[0], multipliers[1:]
    return Yearly(
        capacity=pull[0] + (1 - network.gamma) * (multipliers @ sunshine),
        objective_price=pull[1] + network.epsilon / year.peers[0].sum(),
        budget_price=pull[2] + total * network.epsilon / network.budget_beta,
        threshold=total - by_sample.sum(),
        excess=total * excess_weight(network.budget_beta, len(by_sample)) - by_sample,
        multipliers=jnp.zeros_like(multipliers),
    )


def update_yearly(
    yearly: Yearly, gradient: Yearly, steps: Yearly, bounds: tuple[Array, Array], form: Form
) -> Yearly:
    """The primal update of (46). The joint master (45) is the same with one `λ` and `s` for all."""
    moved = jax.tree.map(lambda x, s, g: x - s * g, yearly, steps, gradient)

    def settle(value: Array, step: Array) -> Array:
        if form.joint:
            weight = divide(1, step)
            value = divide(*jax.lax.psum((weight * value, weight), UNIT_AXIS))
        return jnp.maximum(value, 0)

    return moved._replace(
        capacity=jnp.clip(moved.capacity, *bounds),
        objective_price=settle(moved.objective_price, steps.objective_price),
        budget_price=settle(moved.budget_price, steps.budget_price),
        excess=settle(moved.excess, steps.excess),
    )
