"""The ADMM's state in the explicit program's terms, and back."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxwdar.model.arrays import Array, divide
from jaxwdar.model.limits import inverter_polygon
from jaxwdar.solver.admm import master, support_l1
from jaxwdar.solver.admm.cuts import Cuts
from jaxwdar.solver.admm.hourly import Hard, Risk
from jaxwdar.solver.admm.state import Iterate, State
from jaxwdar.solver.admm.year import MOVES, each_unit, years
from jaxwdar.solver.data import Data, Form, cast
from jaxwdar.solver.implicit import program as lp
from jaxwdar.solver.implicit import settings
from jaxwdar.solver.implicit.newton import PrimalDual
from jaxwdar.solver.implicit.program import Constraints, Program, Variables
from jaxwdar.solver.implicit.scales import Scales
from jaxwdar.solver.setpoints import CORNERS, Setpoints, mix

AT_BOUND = 1e-5  # of the unit's size, to allow for 32 bits


def from_admm(
    state: State, size: Float[Array, " units"], data: Data, program: Program, form: Form
) -> tuple[Variables, Constraints]:
    """The ADMM's variables and multipliers. `size` is each unit's scale, in kW."""
    z, on_cuts = cast((state.z, state.cut_multipliers()), jnp.float64)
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
    return v, y._replace(bounds=jnp.where(at_bound, jnp.maximum(bounds, 0), 0))


def to_admm(
    at: PrimalDual, held: Cuts, scales: Scales, state: State, data: Data, form: Form
) -> State:
    """The `state` moved to a point with these cuts. It is in 64 bits."""
    v, y = at.v, at.multipliers
    matrix, on_rows = lp.local_matrix(form), y.local.transpose(1, 2, 0)
    at_corners = len(CORNERS) * (len(inverter_polygon(form.inscribed)[0]) + 2)

    def on_corners(column: int) -> Array:
        weighted = on_rows[:, :at_corners] * matrix[None, :at_corners, column, None]
        return weighted.reshape(len(on_rows), len(CORNERS), -1, form.hours).sum(2)

    centre, half = data.hours.centre[None, None, :, 0], data.hours.half[None, None, :, 0]
    on_capacity = on_corners(lp.SUN_CENTRE) * centre + on_corners(lp.SUN_HALF) * half
    corners = on_corners(lp.P.start), on_corners(lp.Q.start), on_capacity + on_corners(lp.RATING)
    signs, moves = on_rows[:, at_corners : -lp.MOVE_ROWS], on_rows[:, -lp.MOVE_ROWS :]
    by_sun, none = signs[:, 0] - signs[:, 1:-3].sum(1), 0 * signs[:, 0]
    on_gains = Setpoints(
        jnp.stack([none, by_sun, signs[:, -3]], 1), jnp.stack([none, signs[:, -2], signs[:, -1]], 1)
    )

    # The ADMM soon finds a penalty of its own for each cut. At γ = 0 it has no budget.
    penalty = settings.FIRST_PENALTY * scales.energy.cuts / scales.slack.cuts**2
    budgeted = 1.0 - data.network.uncurtailed
    moved = jnp.minimum(moves[:, -3:], each_unit(support_l1.lengths, years(data, form))())
    excess = v.local[..., lp.BUDGET_M].transpose(1, 2, 0)
    z = Iterate(
        x=v.setpoints,
        hard=Hard(corners, on_gains),
        risk=Risk(v.risk, -y.risk, y.cuts / penalty),
        support=support_l1.Support(excess, moved, budgeted * moves[:, -6:-3]),
        yearly=master.Yearly(v.shared[:, 0], v.shared[:, 1:], v.tail[:, 0], v.tail[:, 1:]),
        duals=state.z.duals._replace(budget=budgeted * y.yearly),
    )
    moved_there = state.restarted(z)._replace(
        cuts=held,
        cut_penalty=penalty * (held.row >= 0),
        scale=state.scale._replace(size=scales.slack.local.ravel()),
        epoch=0 * state.epoch,
    )
    return cast(moved_there, jnp.float64)
