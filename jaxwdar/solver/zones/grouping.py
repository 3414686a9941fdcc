"""A problem with its units grouped into zones, and the way back from zones to units."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxwdar.errors import InputError
from jaxwdar.model.allocation import size_ratio
from jaxwdar.model.arrays import Array, is_traced
from jaxwdar.model.params import Params
from jaxwdar.model.problem import Problem

TIE = 1e-6  # members whose bounds allow their zone this nearly the same size hold it together


def _as_array(value: Any) -> Any:
    return value if is_traced(value) else np.asarray(value)


class Zones(eqx.Module):
    """Which units share a policy per kW, and the fixed ratios of their sizes.

    Attributes:
        zone: Each unit's zone, from 0.
        weight: Within a zone, capacities are in proportion to this.
        count: The number of zones.
    """

    zone: Int[Array, " units"] = eqx.field(converter=_as_array)
    weight: Float[Array, " units"] = eqx.field(converter=_as_array)
    count: int = eqx.field(static=True)

    @property
    def members(self) -> Array:
        """Units × zones: whether the unit is in the zone."""
        return self.zone[:, None] == np.arange(self.count)[None]

    @property
    def share(self) -> Float[Array, " units"]:
        """Each unit's share of its zone's capacity."""
        return self.weight / self.spread(self.total(self.weight))

    def total(self, by_unit: Float[Array, "*lead units"]) -> Float[Array, "*lead zones"]:
        """The sum over each zone's members."""
        return by_unit @ self.members.astype(float)

    def spread(self, by_zone: Float[Array, "*lead zones"]) -> Float[Array, "*lead units"]:
        """Each unit's copy of its zone's value."""
        return _library(self, by_zone).asarray(by_zone)[..., self.zone]

    def split(self, by_zone: Float[Array, "*lead zones"]) -> Float[Array, "*lead units"]:
        """Each unit's share of its zone's value."""
        return self.spread(by_zone) * self.share.reshape((1,) * (by_zone.ndim - 1) + (-1,))


def allocated(zones: Zones, problem: Problem, params: Params) -> Zones:
    """The zones with the allocation's ratios as their weights, if it has any."""
    ratio = size_ratio(problem, params)
    return zones if ratio is None else Zones(zones.zone, ratio, zones.count)


def same_members(earlier: Zones | None, zones: Zones | None) -> bool:
    """Whether the zones have the same members, as far as can be seen."""
    if earlier is None or zones is None:
        return earlier is zones
    return is_traced((earlier, zones)) or np.array_equal(earlier.zone, zones.zone)


def require_fit(zones: Zones, problem: Problem) -> Zones:
    """The zones, unless they are of another problem. Traced values are checked for shape only."""
    remedy = "Give a number of zones, and they are chosen for this problem."
    if not zones.zone.shape == zones.weight.shape == (problem.n_units,):
        raise InputError(
            f"The zones are of {zones.zone.size} units, and the problem has {problem.n_units}. "
            + remedy
        )
    if is_traced((zones, problem.g_min, problem.g_max)):
        return zones
    numbered = zones.zone.dtype.kind in "iu" and zones.members.any(axis=1).all()
    weighed = np.isfinite(zones.weight).all() and (zones.weight >= 0).all()
    if not (numbered and weighed and (zones.total(zones.weight) > 0).all()):
        raise InputError(
            f"Each unit needs a zone from 0 to {zones.count - 1} and a weight of 0 or more, and "
            f"each zone a positive weight. {remedy}"
        )
    largest = zones.split(_least(problem.g_max, zones))
    if (short := problem.g_min > largest * (1 + TIE)).any():
        raise InputError(
            f"With these weights, no size of its zone gives unit {short.argmax()} its g_min and "
            f"keeps the other members within their g_max. {remedy}"
        )
    return zones


def grouped_problem(problem: Problem, params: Params, zones: Zones) -> Problem:
    """The problem with one column for each zone. A zone has no load of its own."""
    columns = {
        name: zones.total(getattr(problem, name) * zones.share[None])
        for name in ("du_dp", "du_dq", "dz_dp", "dz_dq")
        if getattr(problem, name) is not None
    }
    g_min, g_max = -_least(-problem.g_min, zones), _least(problem.g_max, zones)
    ratio = size_ratio(problem, params)
    return problem.replace(
        **columns,
        unit_load=np.full(zones.count, -1, np.int32),
        # One member at its floor and one at its ceiling give one size, but for rounding.
        g_min=_library(g_min, g_max).minimum(g_min, g_max),
        g_max=g_max,
        size_ratio=None if ratio is None else zones.total(ratio),
    )


def _bound_slopes(bound: Float[Array, " units"], zones: Zones) -> tuple[Array, Array]:
    """The largest size of each zone that its members' `bound` allows, and its slope in each.

    Members that hold the zone together share the slope, as if their bounds moved together.
    """
    xp, share = _library(bound, zones), zones.share
    allowed = xp.where(share > 0, bound / xp.where(share > 0, share, 1), xp.inf)
    least = xp.where(zones.members, allowed[:, None], xp.inf).min(axis=0)
    holds = allowed <= zones.spread(least + TIE * abs(least))
    return least, holds / zones.spread(zones.total(holds * share))


def _least(bound: Float[Array, " units"], zones: Zones) -> Float[Array, " zones"]:
    if not is_traced(bound):
        return _bound_slopes(bound, zones)[0]
    fixed = jax.lax.stop_gradient(bound)
    least, slopes = _bound_slopes(fixed, zones)
    return least + zones.total(slopes * (bound - fixed))


def slopes_by_unit(
    problem: Problem, zones: Zones, g_min: Array, g_max: Array, gamma: Array
) -> tuple[Array, Array, Array]:
    """An output's slopes in each zone's bounds and own γ, as slopes in each unit's."""
    return (
        zones.spread(g_min) * _bound_slopes(-problem.g_min, zones)[1],
        zones.spread(g_max) * _bound_slopes(problem.g_max, zones)[1],
        zones.split(gamma),
    )


def _library(*trees: Any) -> Any:
    # NumPy stays NumPy: JAX would compile anew for each shape.
    return jnp if is_traced(trees) else np
