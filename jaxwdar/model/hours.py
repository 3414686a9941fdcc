"""The model hour by hour: each hour's box and samples, and its limit rows under a policy.

A feeder may have thousands of rows and hundreds of loads, and an hour's worst case needs few of the
rows. So every row gets a cheap upper bound, and only those whose bound is high are written out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from jaxwdar.model import adversary
from jaxwdar.model.arrays import Array, Scalar, block_elements, divide, per_block
from jaxwdar.model.box import Box, own_load
from jaxwdar.model.limits import Rows, by_the_sun, limit_rows
from jaxwdar.model.params import Params
from jaxwdar.model.problem import Problem

FEW_UNITS = 64  # up to here a product with a 0-1 matrix adds up their gains faster than a scatter
SHARING_HOURS = 8


class Hours(NamedTuple):
    """One hour, or many along a first axis.

    Coordinate 0 is the sun, and the others are the loads as fractions of their nominal power.
    """

    duration: Float[Array, "*hours"]  # zero for the hours that pad a year to the number of devices
    centre: Float[Array, "*hours coordinates"]
    half: Float[Array, "*hours coordinates"]
    samples: Float[Array, "*hours samples coordinates"]  # each from −1 to 1 across the box
    offset: Float[Array, "*hours #samples rows"] | None
    row_sun: Float[Array, "*hours rows"] | None
    row_bend: Float[Array, "*hours rows"] | None = None
    load_peaks: Float[Array, "*hours 2 rows"] | None = None  # see `with_load_peaks`


def hours_of(problem: Problem) -> Hours:
    """A problem's samples, measured across each hour's box (13), (14)."""
    loads = problem.load / problem.load_nominal[None, None]
    outcomes = jnp.concatenate([problem.eta[..., None], loads], 2)
    box, offset = Box.around(outcomes), problem.row_offset
    return Hours(
        duration=jnp.asarray(problem.durations),
        centre=box.centre,
        half=box.half_width,
        samples=divide(outcomes - box.centre[None], box.half_width[None]).swapaxes(0, 1),
        offset=offset if offset is None or offset.ndim == 3 else offset[:, None],
        row_sun=problem.row_sun,
        row_bend=problem.row_bend,
    )


def rows_per_nominal(problem: Problem, params: Params) -> Rows:
    """The limit rows, with each load as a fraction of its nominal power."""
    rows = limit_rows(problem, params)
    return Rows(rows.constant, rows.p, rows.q, rows.load * problem.load_nominal[None])


class Monitored(NamedTuple):
    """The limit rows, and what their bounds need of them in every hour."""

    rows: Rows  # per nominal load
    unit_load: Int[Array, " units"]
    load_size: Float[Array, "rows loads"]  # the magnitudes of the slopes …
    unit_size: Float[Array, "rows 2*units"]
    steepest: Float[Array, " rows"]  # the λ above which the row moves no load
    nearest: Int[Array, " rows"]  # the unit that moves it most

    @staticmethod
    def of(rows: Rows, unit_load: Int[Array, " units"], norm: str) -> "Monitored":
        size = jnp.abs(rows.load)
        steepest = size.max(1, initial=0) if norm == "l1" else adversary.length(size, norm)
        nearest = adversary.place_of_largest(rows.p**2 + rows.q**2, 1)
        by_unit = jnp.abs(jnp.hstack([rows.p, rows.q]))
        return Monitored(rows, unit_load, size, by_unit, steepest, nearest)

    def block(self, samples: int, more_rows: int = 0) -> int:
        """How many hours the adversary looks at together, if it writes out `more_rows` too."""
        count, loads = self.rows.load.shape
        written = min(count, adversary.MANY_ROWS) + more_rows
        return per_block(written * (loads + samples) + count)

    def wide_block(self, samples: int) -> int:
        """The same for work that reads all the rows, which is worth sharing on a large feeder."""
        fitting = self.block(samples)
        return max(fitting, min(self.rows.load.size // block_elements(), SHARING_HOURS))


def with_load_peaks(hour: Hours, monitored: Monitored) -> Hours:
    """The hour with the most that the loads add to each row: in any sample, and in the box."""
    centre, half = hour.centre[1:], hour.half[1:]
    sampled = ((centre[None] + hour.samples[:, 1:] * half[None]) @ monitored.rows.load.T).max(0)
    boxed = monitored.rows.load @ centre + monitored.load_size @ half
    return hour._replace(load_peaks=jnp.stack([sampled, boxed]))


class HourlyRows:
    """One hour's limit rows under an affine policy, as functions of the outcome.

    `p` and `q` hold each unit's output at the centre of the box, its gain in the sun and, if it has
    one, its gain in its own load. `price` is λ of (35), the multiplier of the Wasserstein radius.
    """

    def __init__(
        self,
        p: Float[Array, "terms units"],
        q: Float[Array, "terms units"],
        hour: Hours,
        monitored: Monitored,
        norm: str,
    ) -> None:
        self.hour, self.monitored, self.norm = hour, monitored, norm
        self.outcomes = hour.samples * hour.half[None]
        self.by_load = jnp.stack([p[2], q[2]]) if len(p) > 2 else None
        rows = monitored.rows
        self.many = len(rows.constant) > adversary.MANY_ROWS
        added, tilt = by_the_sun(hour.row_sun, hour.row_bend, hour.centre[0])
        by_units = p[:2] @ rows.p.T + q[:2] @ rows.q.T
        self.by_sun = by_units[1] + tilt
        self.unloaded = (rows.constant + by_units[0] + added)[None]
        if hour.offset is not None:
            self.unloaded += hour.offset

    def take(self, index: Int[Array, " some"] | None) -> adversary.Losses:
        """Some of the rows written out, or all of them."""

        def some(array: Array, axis: int = 0) -> Array:
            return array if index is None else jnp.take(array, index, axis, mode="clip")

        rows, bend = self.monitored.rows, self.hour.row_bend
        load = some(rows.load)
        values = some(self.unloaded, 1) + (load @ self.hour.centre[1:])[None]
        if self.by_load is not None and load.shape[1]:
            by_unit = some(rows.p) * self.by_load[:1] + some(rows.q) * self.by_load[1:]
            load = _add_to_own_loads(load, by_unit, self.monitored.unit_load)
        slopes = jnp.concatenate([some(self.by_sun)[:, None], load], axis=1)
        return adversary.Losses(values, slopes, None if bend is None else some(bend))

    def ceiling(self, price: Scalar) -> Float[Array, " rows"]:
        """An upper bound on each row's loss, in any sample after the adversary's move."""
        hour, monitored = self.hour, self.monitored
        assert hour.load_peaks is not None
        bound = adversary.box_maximum(
            self.unloaded, self.by_sun[:, None], hour.half[:1], hour.row_bend
        )
        # What moving the loads gains is convex in λ, so it lies below its chord.
        sampled, boxed = hour.load_peaks
        bound += boxed + (sampled - boxed) * jnp.minimum(divide(price, monitored.steepest), 1)
        if self.by_load is not None:
            width = own_load(hour.half[1:], monitored.unit_load)
            bound += monitored.unit_size @ (jnp.abs(self.by_load) * width[None]).ravel()
        return bound

    def leading(
        self, price: Scalar, beta: Scalar
    ) -> tuple[Int[Array, " leading"], Float[Array, "samples leading"]]:
        """The rows that decide the CVaR at this λ, and each sample's loss in them."""

        def losses(index: Int[Array, " some"] | None) -> Float[Array, "samples some"]:
            values, slopes, bend = self.take(index)
            half = self.hour.half
            return values + adversary.gains(slopes, self.outcomes, half, price, self.norm, bend)

        if not self.many:
            return jnp.arange(len(self.by_sun), dtype=jnp.int32), losses(None)
        return adversary.leading_rows(self.ceiling(price), losses, len(self.outcomes), beta)

    def bound(self, price: Scalar, risk: tuple[Scalar, Scalar]) -> Scalar:
        """The left side of (35) at one λ, for `risk = (ε, β)`: the worst-case CVaR or more."""
        return adversary.priced_tail(self.leading(price, risk[1])[1].max(1), price, risk)

    def highest_price(self) -> Scalar:
        """A λ at which no sample moves."""
        sun, bend = self.by_sun[:, None], self.hour.row_bend
        on_sun = adversary.highest_price(sun, self.hour.half[:1], "l1", bend)
        on_loads = self.monitored.steepest
        if self.by_load is not None:
            on_loads += self.monitored.unit_size @ jnp.abs(self.by_load).ravel()
        return (jnp.maximum if self.norm == "l1" else jnp.hypot)(on_sun, on_loads.max())

    def worst_case_cvar(self, risk: tuple[Scalar, Scalar], accuracy: Scalar) -> Scalar:
        """The worst-case CVaR of (43), to within `accuracy` from above."""

        def least(index: Int[Array, " some"] | None, accuracy: Scalar) -> tuple[Array, Array]:
            values, slopes, bend = self.take(index)
            return adversary.worst_case_cvar(
                values, slopes, self.outcomes, self.hour.half, risk, self.norm, accuracy, bend
            )

        if not self.many:
            return least(None, accuracy)[0]
        return adversary.by_row_generation(
            self.ceiling(self.highest_price()),
            lambda index: least(index, accuracy / 2),
            lambda price: self.leading(price, risk[1]),
            len(self.outcomes),
            risk,
            accuracy / 2,
        )


def _add_to_own_loads(
    load: Float[Array, "rows loads"],
    by_unit: Float[Array, "rows units"],
    unit_load: Int[Array, " units"],
) -> Float[Array, "rows loads"]:
    if len(unit_load) <= FEW_UNITS:
        return load + by_unit @ jax.nn.one_hot(unit_load, load.shape[1], dtype=load.dtype)
    return jnp.asarray(load.T).at[unit_load].add(by_unit.T, wrap_negative_indices=False).T
