"""A unit's year, as its master problem sees it. Arrays end in the hours."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxwdar.model.arrays import Array, divide
from jaxwdar.solver.data import Data, Form, own

UNIT_AXIS = "units"
# The adversary's moves that can pay, as changes of (1, u, v): the sun up, the sun down and the load
# down. Output never falls as the unit's load rises.
MOVES = np.array([[0, 1, 0], [0, -1, 0], [0, 0, -1]])


class Year(NamedTuple):
    """A unit's samples over the year."""

    duration: Float[Array, " hours"]
    sun: Float[Array, "3 hours"]  # the output per kW, written across the box like a set-point
    mean: Float[Array, "*units 3 hours"]  # the samples' mean of (1, u, v)
    sun_deviation: Float[Array, "samples hours"]  # each sample's u less its mean
    load_deviation: Float[Array, "*units samples hours"]
    half_width: Float[Array, "*units 3 hours"]  # of each move's coordinate, over the duration
    peers: Float[Array, "*units 3 all_units"]  # those that share each move's worst case
    # 0 in the hours whose curtailment the budget takes to be zero; see `Context.build`
    counted: Float[Array, " hours"]

    @property
    def sharers(self) -> Float[Array, "3 1"]:
        """How many units share each move."""
        return self.peers.sum(1, keepdims=True)


YEAR_AXES = Year._make((None, None, 0, None, 0, 0, 0, None))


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
        half_width=divide(triple(half, half, own(hours.half, network).T), dt[None, None]),
        peers=triple(everyone, everyone, same_load).astype(dt.dtype),
        counted=zero + 1,
    )


def pooled(by_move: Float[Array, "3 hours"], year: Year, form: Form) -> Float[Array, "3 hours"]:
    """The sum over the unit's peers, for the joint master (44); the unit's own value otherwise."""
    if not form.joint:
        return by_move
    return jnp.einsum("kj,jkt->kt", year.peers, jax.lax.all_gather(by_move, UNIT_AXIS))


def sample_sums(affine: Float[Array, "3 hours"], year: Year) -> Float[Array, " samples+1"]:
    """These hours' sum of a quantity written across the box: its mean over the samples, then each
    sample's deviation from that."""
    affine = affine * year.duration[None]
    deviations = year.sun_deviation @ affine[1] + year.load_deviation @ affine[2]
    return jnp.concatenate([(affine * year.mean).sum()[None], deviations])


def each_unit(function: Callable[..., Any], year: Year) -> Callable[..., Any]:
    """A function of one unit's arrays and its `year`, for all units at once."""
    mapped = jax.vmap(
        lambda arguments, year: function(*arguments, year=year),
        in_axes=(0, YEAR_AXES),
        axis_name=UNIT_AXIS,
    )
    return lambda *arguments: mapped(arguments, year)
