"""Allocations: rules that tie every unit's capacity to one common size, `G_j = ratio_j · s`."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxwdar.errors import InputError
from jaxwdar.model.arrays import Array, Scalar, is_traced
from jaxwdar.model.box import own_load
from jaxwdar.model.params import Params
from jaxwdar.model.problem import Problem

ROUNDING = 1e-9  # bounds that are multiples of the ratios give one size, but for rounding


def size_ratio(problem: Problem, params: Params) -> Float[Array, " units"] | None:
    """Each unit's capacity for a common size of 1.

    Args:
        problem: Its `size_ratio`, if it has one, takes the place of the allocation's own.
        params: Its `allocation` chooses the rule.

    Returns:
        Ones under `equal`, each unit's nominal load in kW under `proportional`, and `None` under
        `max-energy`, where the capacities are free.
    """
    if params.allocation == "max-energy":
        return None
    if problem.size_ratio is not None:
        return problem.size_ratio
    if params.allocation == "equal":
        return np.ones(problem.n_units)
    return own_load(problem.load_nominal, problem.unit_load)


def size_range(
    ratio: Float[Array, " units"], g_min: Float[Array, " units"], g_max: Float[Array, " units"]
) -> tuple[Scalar, Scalar]:
    """The least and the greatest common size that every unit's bounds allow."""
    return (g_min / ratio).max(), (g_max / ratio).min()


def nearest_allowed(
    capacity: Float[Array, " units"],
    ratio: Float[Array, " units"] | None,
    g_min: Float[Array, " units"],
    g_max: Float[Array, " units"],
    weight: Float[Array, " units"] | float = 1.0,
) -> Float[Array, " units"]:
    """The capacities within the bounds and the allocation that are nearest, in `Σ weight·ΔG²`."""
    if ratio is None:
        return jnp.clip(capacity, g_min, g_max)
    size = (weight * ratio * capacity).sum() / (weight * ratio**2).sum()
    return ratio * jnp.clip(size, *size_range(ratio, g_min, g_max))


def is_possible(problem: Problem, params: Params) -> Bool[Array, ""]:
    """Whether some capacities meet the bounds and the allocation; this works on traced values."""
    ratio = size_ratio(problem, params)
    ordered = jnp.all((problem.g_min >= 0) & (problem.g_min <= problem.g_max))
    if ratio is None:
        return ordered
    low, high = size_range(ratio, problem.g_min, problem.g_max)
    return ordered & (ratio > 0).all() & (low <= high * (1 + ROUNDING))


def require_allocation(problem: Problem, params: Params, names: list[str] | None = None) -> None:
    """Refuse an allocation that no capacities can meet. Traced values are left to the solver.

    Args:
        problem: A valid problem.
        params: Its `allocation` is checked.
        names: What the message calls the units; their indices by default.

    Raises:
        InputError: A unit has no load to be proportional to, or the bounds share no common size.
    """
    ratio = size_ratio(problem, params)
    if ratio is None or is_traced((ratio, problem.g_min, problem.g_max)):
        return
    names = names or [str(unit) for unit in range(problem.n_units)]
    ratio, g_min, g_max = (np.asarray(a) for a in (ratio, problem.g_min, problem.g_max))
    if (ratio <= 0).any():
        raise InputError(
            f"The allocation proportional sizes each unit by its own load, and unit "
            f"{names[ratio.argmin()]} has none. Leave it out, or choose the allocation equal."
        )
    large, small = (g_min / ratio).argmax(), (g_max / ratio).argmin()
    forced = g_min[large] / ratio[large] * ratio[small]
    if forced > g_max[small] * (1 + ROUNDING):
        raise InputError(
            f"No common size meets every unit's bounds under the allocation {params.allocation}: "
            f"unit {names[large]} must have at least {g_min[large]:g} kW, which gives unit "
            f"{names[small]} {forced:g} kW, above its ceiling of {g_max[small]:g} kW. Lower the "
            "minimum (g_min, --min-kw), raise the ceiling (g_max, --max-kw), or choose max-energy."
        )
