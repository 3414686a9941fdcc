"""The ADMM's last state in the explicit program's terms: all that the derivative knows of it."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int, PyTree

from jaxwdar.model.arrays import Array, divide
from jaxwdar.model.limits import inverter_polygon
from jaxwdar.solver.admm import cuts, master, support_l1
from jaxwdar.solver.admm.state import State
from jaxwdar.solver.admm.year import MOVES, each_unit, years
from jaxwdar.solver.data import Common, Data, Form, Hours, cast
from jaxwdar.solver.implicit import program as lp
from jaxwdar.solver.implicit.program import Constraints, Program, Variables
from jaxwdar.solver.setpoints import CORNERS, mix

AT_BOUND = 1e-5  # of the unit's size, to allow for 32 bits


class Start(NamedTuple):
    """Where Newton's method begins."""

    v: Variables
    multipliers: Constraints
    size: Float[Array, " units"]  # each unit's scale, kW


def held_cuts(state: State) -> PyTree:
    """The cuts, with the hour first, as `cut_rows` takes them."""
    return state.cuts


def limit_of_cuts(state: State) -> Int[Array, "hours cuts"]:
    """The limit row of each cut, or −1 in an empty slot."""
    return state.cuts.row


def cut_rows(
    held: cuts.Cuts, hour: Hours, network: Common, form: Form
) -> tuple[Float[Array, "cuts 6*units+samples+1"], Float[Array, " cuts"]]:
    """One hour's cuts as `matrix @ (each unit's p and q, λ, s) + constant ≤ 0`."""
    matrix, constant = cuts.coefficients(cast(held, jnp.float64), hour, network, form)
    on_units, on_risk = jnp.split(matrix, [6 * len(network.g_min)], axis=1)
    by_unit = on_units.reshape(len(constant), 6, -1).swapaxes(1, 2).reshape(on_units.shape)
    return jnp.concatenate([by_unit, on_risk], axis=1), constant


def from_admm(state: State, data: Data, program: Program, form: Form) -> Start:
    """The ADMM's variables and multipliers."""
    z, size, on_cuts = cast((state.z, state.scale.size, state.cut_multipliers()), jnp.float64)
    yearly, support, year = z.yearly, z.support, years(data, form)
    lost = -mix(MOVES, z.x.p) - yearly.prices[:, :1, None] * year.half_width
    local = jnp.concatenate([support.excess, jnp.maximum(lost, 0), z.x.p, z.x.q], axis=1)
    capacity = data.network.allowed(yearly.capacity)
    v = Variables(
        local=local.transpose(2, 0, 1),
        risk=z.risk.x,
        shared=jnp.concatenate([capacity[:, None], yearly.prices], axis=1),
        tail=jnp.concatenate([yearly.threshold[:, None], yearly.excess], axis=1),
    )

    # A corner's multiplier on q goes to its tightest facet, and what is left of that on p to (9).
    cos, sin = (a[None, None, :, None] for a in inverter_polygon(form.inscribed)[:2])
    p, q, on_p, on_q = (
        a[:, :, None] for a in (mix(CORNERS, z.x.p), mix(CORNERS, z.x.q), *z.hard.corners[:2])
    )
    tightness = jnp.where(sin * on_q > 0, cos * p + sin * q, -jnp.inf)
    facets = jnp.where(
        tightness == tightness.max(2, keepdims=True), jnp.maximum(divide(on_q, sin), 0), 0
    )
    on_p -= (facets * cos).sum(2, keepdims=True)
    corners = jnp.concatenate([facets, on_p, -on_p], axis=2).reshape(len(p), -1, p.shape[-1])
    signs = z.hard.signs
    opposite = [] if form.has_recourse else [-signs.p[:, 1:2]]
    on_excess = each_unit(partial(master.hourly_gradient, form=form), year)(support, z.duals)[1]
    unmoved = each_unit(support_l1.lengths, year)() - support.objective
    parts = [corners, signs.p[:, 1:2], *opposite, signs.p[:, 2:], signs.q[:, 1:]]
    local = jnp.concatenate([*parts, on_excess, unmoved, support.budget, support.objective], axis=1)
    bounds = jnp.zeros((len(p), 3 + z.duals.budget.shape[1]))
    y = Constraints(local.transpose(2, 0, 1), on_cuts, -z.risk.floor, z.duals.budget, bounds)
    y = jax.tree.map(lambda a: jnp.maximum(a, 0), y)

    # The ADMM keeps bounds by clipping: their multipliers are what is left of the gradient.
    left = lp.lagrangian_gradient(v, y, program, form)
    bounds = jnp.concatenate([left.shared[:, :1], -left.shared, -left.tail[:, 1:]], axis=1)
    at_bound = lp.rows(v, program, form).bounds >= -AT_BOUND * size[:, None]
    if program.ratio is not None:
        # The units at a bound hold back all the others too.
        shares = divide(program.ratio @ bounds[:, :2], program.ratio @ at_bound[:, :2])
        bounds = bounds.at[:, :2].set(shares[None])
    return Start(v, y._replace(bounds=jnp.where(at_bound, jnp.maximum(bounds, 0), 0)), size)
