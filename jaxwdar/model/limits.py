"""The network's limits as rows that must not be positive, and the inverter's polygon."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxwdar.model.arrays import Array
from jaxwdar.model.params import Params
from jaxwdar.model.problem import Problem

FACETS = 16  # 2e in (10)


class Rows(eqx.Module):
    """`Z = constant + p·p + q·q + load·load ≤ 0`, before the problem's hourly offsets."""

    constant: Float[Array, " rows"]
    p: Float[Array, "rows units"]
    q: Float[Array, "rows units"]
    load: Float[Array, "rows loads"]


def limit_rows(problem: Problem, params: Params) -> Rows:
    """Upper voltage limits, lower voltage limits, then the problem's further limits."""

    def stack(upper: Array, lower: Array, further: Array | None) -> Array:
        return jnp.concatenate([upper, lower] + ([] if further is None else [further]))

    return Rows(
        constant=stack(problem.u0 - params.v_max**2, params.v_min**2 - problem.u0, problem.z0),
        p=stack(problem.du_dp, -problem.du_dp, problem.dz_dp),
        q=stack(problem.du_dq, -problem.du_dq, problem.dz_dq),
        load=stack(problem.du_dload, -problem.du_dload, problem.dz_dload),
    )


def by_the_sun(
    row_sun: Float[Array, "*#batch"] | None,
    row_bend: Float[Array, "*#batch"] | None,
    eta: Float[Array, "*#batch"],
) -> tuple[Array, Array]:
    """What `row_sun·η + row_bend·η²` adds to the rows at `eta`, and its slope there."""
    line, bend = (0.0 if part is None else part for part in (row_sun, row_bend))
    return (line + bend * eta) * eta, line + 2 * bend * eta


def inverter_polygon(inscribed: bool) -> tuple[np.ndarray, np.ndarray, float]:
    """`(cos, sin, apothem)` of the facets `cos·p + sin·q ≤ apothem·G` of (10) on the side `p ≥ 0`.

    The paper's polygon touches the circle from outside; the inscribed one is turned by half a
    facet, which puts a vertex at unity power factor.
    """
    step = 2 * math.pi / FACETS
    quarter = FACETS // 4
    turns = np.arange(-quarter, quarter) + 0.5 if inscribed else np.arange(-quarter, quarter + 1)
    return np.cos(turns * step), np.sin(turns * step), math.cos(step / 2) if inscribed else 1.0
