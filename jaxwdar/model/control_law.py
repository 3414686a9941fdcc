"""The control law: what the inverters do in any weather, inside the training box or outside it.

Everything here is differentiable, in the policy and in the parameters.
"""

from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxwdar.model.arrays import Array, divide
from jaxwdar.model.box import Box, own_load
from jaxwdar.model.limits import by_the_sun, inverter_polygon, limit_rows
from jaxwdar.model.params import Params
from jaxwdar.model.policy import Policy
from jaxwdar.model.problem import Problem

Sun: TypeAlias = Float[Array, "years hours"]
Loads: TypeAlias = Float[Array, "years hours loads"]
Output: TypeAlias = Float[Array, "years hours units"]


@jax.jit
def inverter_output(
    problem: Problem, params: Params, policy: Policy, eta: Sun, load: Loads
) -> tuple[Output, Output]:
    """What each unit injects in some years, which need not be the training samples.

    Args:
        problem: The problem that was solved; its samples give the box.
        params: Its `approach` chooses the law.
        policy: The solved policy.
        eta: The sun, as output per installed kW.
        load: The loads, kW.

    Returns:
        The real power in kW, and the reactive power in kvar.
    """
    eta, capacity = eta[..., None], policy.capacity_kw[None, None]
    if params.approach == "passive":
        return eta * capacity, jnp.zeros_like(eta * capacity)
    if params.approach == "deterministic":
        return _clipped_plan(eta * capacity, policy, problem.inscribed)

    def law(eta: Array, demand: Array) -> tuple[Array, Array]:
        seen = jnp.clip(eta, sun.low, sun.high)
        deviations = (seen - sun.forecast, jnp.clip(demand, own.low, own.high) - own.forecast)
        # In the dark an inverter must not go on absorbing for an export that is not there.
        dimming = jnp.where(eta < sun.low, divide(eta, sun.low), 1)
        p = seen * capacity[0] - policy.curtailment(*deviations)
        return dimming * p, dimming * policy.reactive(*deviations)

    sun = Box.around(problem.eta[..., None])
    own = Box.around(own_load(problem.load, problem.unit_load))
    return jax.vmap(law)(eta, own_load(load, problem.unit_load))


def _clipped_plan(available: Output, policy: Policy, inscribed: bool) -> tuple[Output, Output]:
    """The planned curtailment and reactive power, as far as the sun and the inverter allow."""
    capacity = policy.capacity_kw[None, None]
    p = jnp.clip(available - jnp.maximum(policy.p_cur0[None], 0), 0, capacity)
    cos, sin, apothem = inverter_polygon(inscribed)
    facets = [(apothem * capacity - c * p) / s for c, s in zip(cos, sin, strict=True) if s > 0]
    room = jnp.maximum(jnp.stack(facets).min(axis=0), 0)
    return p, jnp.clip(policy.q0[None], -room, room)


@jax.jit
def row_values(
    problem: Problem, params: Params, p: Output, q: Output, eta: Sun, load: Loads
) -> Float[Array, "years hours rows"]:
    """Every limit row at these outputs, sun and loads; a positive one is a violation."""
    rows = limit_rows(problem, params)
    values = rows.constant[None, None] + p @ rows.p.T + q @ rows.q.T + load @ rows.load.T
    if (offset := problem.row_offset) is not None:
        # A new year is none of the samples.
        values = values + (offset.mean(axis=1) if offset.ndim == 3 else offset)[None]
    if problem.row_bend is not None:
        # A parabola says nothing of the sun outside the box that it was fitted in.
        eta = jnp.clip(eta, problem.eta.min(axis=0)[None], problem.eta.max(axis=0)[None])
    line, bend = jax.tree.map(lambda a: a[None], (problem.row_sun, problem.row_bend))
    return values + by_the_sun(line, bend, eta[..., None])[0]
