"""The forecast and the support of the uncertainty, (13) and (14)."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxwdar.model.arrays import Array
from jaxwdar.model.params import Params
from jaxwdar.model.problem import Problem


class Box(eqx.Module):
    """The mean, smallest and largest training sample of each coordinate."""

    forecast: Float[Array, "*coordinates"]
    low: Float[Array, "*coordinates"]
    high: Float[Array, "*coordinates"]

    @staticmethod
    def around(samples: Float[Array, "samples ..."]) -> "Box":
        """The box of an array whose first axis counts samples."""
        low, high = samples.min(axis=0), samples.max(axis=0)
        # The mean of equal numbers can round to just outside a box of zero width.
        return Box(samples.mean(axis=0).clip(low, high), low, high)

    @property
    def centre(self) -> Float[Array, "*coordinates"]:
        return (self.low + self.high) / 2

    @property
    def half_width(self) -> Float[Array, "*coordinates"]:
        return (self.high - self.low) / 2


def own_load(
    load: Float[Array, "*batch loads"], unit_load: Int[Array, " units"]
) -> Float[Array, "*batch units"]:
    """Each unit's own load out of all loads; zero for a unit with none."""
    # NumPy stays NumPy: JAX would compile anew for each shape.
    xp: Any = np if isinstance(load, np.ndarray) and isinstance(unit_load, np.ndarray) else jnp
    padded = xp.concatenate([load, xp.zeros((*load.shape[:-1], 1), load.dtype)], axis=-1)
    return padded[..., xp.asarray(unit_load).astype(int)]


def as_planned(problem: Problem, params: Params) -> Problem:
    """The problem that the approach plans for: `deterministic` sees only the forecast."""
    if params.approach != "deterministic":
        return problem
    offset = problem.row_offset
    if offset is not None and offset.ndim == 3:
        offset = offset.mean(axis=1)
    return problem.replace(
        eta=problem.eta.mean(axis=0, keepdims=True),
        load=problem.load.mean(axis=0, keepdims=True),
        row_offset=offset,
    )
