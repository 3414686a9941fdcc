"""The hard constraints (9), (10) at one corner of the box: a cone in `(p, q, G)`."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxwdar.model.arrays import Array, select
from jaxwdar.model.limits import FACETS, inverter_polygon

HALF_FACET = math.pi / FACETS


def _facets(inscribed: bool) -> tuple[list[float], list[float], float]:
    """The facets of the quadrant `p, q ≥ 0`, by rising angle."""
    cos, sin, apothem = inverter_polygon(inscribed)
    return cos[sin >= 0].tolist(), sin[sin >= 0].tolist(), apothem


def rating_needed(
    p: Float[Array, "*#batch"], q: Float[Array, "*#batch"], inscribed: bool
) -> Float[Array, "*batch"]:
    """The least capacity whose polygon holds `(p, q)`, for `p ≥ 0`."""
    cos, sin, apothem = _facets(inscribed)
    needed = jnp.zeros_like(p)
    for c, s in zip(cos, sin, strict=True):
        needed = jnp.maximum(needed, (c * p + s * jnp.abs(q)) / apothem)
    return needed


def reactive_room(output: Float[Array, "*#batch"], inscribed: bool) -> Float[Array, "*batch"]:
    """The largest `|q| / G` beside `p / G = output`, for an output from 0 to 1."""
    cos, sin, apothem = _facets(inscribed)
    room = jnp.ones_like(output)
    for c, s in zip(cos, sin, strict=True):
        if s > 0:
            room = jnp.minimum(room, (apothem - c * output) / s)
    return jnp.maximum(room, 0)


def best_value(
    on_p: Float[Array, "*#batch"],
    on_q: Float[Array, "*#batch"],
    output: Float[Array, "*#batch"],
    room: Float[Array, "*#batch"],
    inscribed: bool,
    fixed: Array | bool,
) -> Float[Array, "*batch"]:
    """The largest `on_p·p + on_q·q` for `G = 1` and `p ≤ output` (`p = output` if fixed)."""
    full = on_p * output + jnp.abs(on_q) * room
    cos, sin, apothem = _facets(inscribed)
    best = jnp.maximum(full, jnp.abs(on_q))
    radius = apothem / math.cos(HALF_FACET)
    for angle in (np.arctan2(sin, cos) + HALF_FACET).tolist():
        p, q = radius * math.cos(angle), radius * math.sin(angle)
        if p > 0:
            vertex = on_p * p + jnp.abs(on_q) * q
            best = jnp.maximum(best, jnp.where(p <= output, vertex, best))
    return jnp.where(fixed, full, best)


def project(
    point: tuple[Array, Array, Array],
    output: Float[Array, "*#batch"],
    room: Float[Array, "*#batch"],
    weight: float,
    inscribed: bool,
    fixed: Array | bool,
) -> tuple[Array, Array, Array]:
    """The nearest `(p, q, G)` with `0 ≤ p ≤ output·G` inside the polygon, in `p² + q² + weight·G²`.

    `room` is `reactive_room(output)`; `fixed` asks for `p = output·G`. If the nearest point of the
    polygon's cone breaks a bound on `p`, the answer lies in that bound's plane.
    """
    p, q, g = point
    size = jnp.abs(q)
    inside = _onto_polygon(p, size, g, weight, inscribed)
    dark = (p < 0) & jnp.logical_not(fixed)
    bounded = fixed | dark | (inside[0] > output * inside[2])
    plane = select(
        dark,
        _onto_plane(p, size, g, 0.0, 1.0, weight),
        _onto_plane(p, size, g, output, room, weight),
    )
    p, size, g = (jnp.where(bounded, a, b) for a, b in zip(plane, inside, strict=True))
    return p, jnp.clip(q, -size, size), g


def _onto_plane(
    p: Float[Array, "*#batch"],
    q: Float[Array, "*#batch"],
    g: Float[Array, "*#batch"],
    output: Array | float,
    room: Array | float,
    weight: float,
) -> tuple[Array, Array, Array]:
    """Project onto `p = output·G`, `q ≤ room·G`, for `q ≥ 0`."""
    along = output * p + weight * g
    length = output**2 + weight
    binds = q * length > room * along
    # No division by unit: XLA would store it, and then fail to vectorise what overwrites it.
    g = jnp.where(binds, (along + room * q) * (1 / (length + room**2)), along * (1 / length))
    g = jnp.maximum(g, 0)
    return output * g, jnp.minimum(q, room * g), g


def _onto_polygon(
    p: Float[Array, "*#batch"],
    q: Float[Array, "*#batch"],
    g: Float[Array, "*#batch"],
    weight: float,
    inscribed: bool,
) -> tuple[Array, Array, Array]:
    """Project onto the polygon's cone, for `p, q ≥ 0`: its nearest facet, else that one's edge."""
    cosines, sines, apothem = _facets(inscribed)
    cos, sin = jnp.full_like(p, cosines[0]), jnp.full_like(p, sines[0])
    for c, s in zip(cosines[1:], sines[1:], strict=True):
        past = q > math.tan(math.atan2(s, c) - HALF_FACET) * p
        cos, sin = jnp.where(past, c, cos), jnp.where(past, s, sin)
    radial, across = cos * p + sin * q, cos * q - sin * p
    span = apothem * math.tan(HALF_FACET)
    outside = radial > apothem * g
    on_facet = (apothem * radial + weight * g) * (1 / (apothem**2 + weight))
    on_edge = (apothem * radial + span * jnp.abs(across) + weight * g) * (
        1 / (apothem**2 + span**2 + weight)
    )
    new_g = jnp.maximum(jnp.where(jnp.abs(across) > span * on_facet, on_edge, on_facet), 0)
    radial, across = apothem * new_g, jnp.clip(across, -span * new_g, span * new_g)
    return (
        jnp.where(outside, cos * radial - sin * across, p),
        jnp.where(outside, sin * radial + cos * across, q),
        jnp.where(outside, new_g, g),
    )
