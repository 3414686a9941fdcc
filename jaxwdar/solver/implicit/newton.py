"""One primal-dual interior-point step toward `slack × multiplier = κ` in every row.

Among millions of rows, some one would always cut a classical step short. So the step is taken in
full, and each slack and multiplier stops short of zero by itself. What that leaves wrong in an hour
raises the hour's own κ, which smooths and damps its next step while the other hours go on.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxwdar.model.arrays import Array, Scalar
from jaxwdar.solver.data import Form
from jaxwdar.solver.implicit import kkt, settings
from jaxwdar.solver.implicit import program as lp
from jaxwdar.solver.implicit.program import Constraints, Program, Variables
from jaxwdar.solver.implicit.scales import Scales

each = jax.tree.map

# These rows are relaxed by κ, so that an equality has an inside. The limits are not: their risk
# would be ε/β times as much.
RELAXED = Constraints._make((1, 0, 0, 1, 1))


class PrimalDual(NamedTuple):
    """A primal and dual point, and the smoothing that its next step aims at."""

    v: Variables
    slack: Constraints
    multipliers: Constraints
    kappa: Float[Array, ""]  # of the yearly rows and the bounds
    hourly: Float[Array, " hours"]  # of each hour's rows; never less

    @property
    def smoothing(self) -> Constraints:
        """Each row's κ."""
        by_hour = self.hourly[:, None]
        return Constraints._make((by_hour[:, None], by_hour, by_hour, self.kappa, self.kappa))

    def activity(self, scales: Scales) -> Float[Array, "hours cuts"]:
        """How far each cut's multiplier passes its slack; zero for a cut that does not bind."""
        size = scales.slack.cuts
        excess = self.multipliers.cuts * size / scales.energy.cuts - self.slack.cuts / size
        return jnp.maximum(excess, 0)


class Change(NamedTuple):
    """How much a step changed."""

    weights: Float[Array, ""]  # the slacks and multipliers, as a share of themselves, in the mean
    setpoints: Float[Array, ""]  # the most of any, over its unit's size
    violation: Float[Array, ""]  # the most that it leaves in any row, over the row's scale
    imbalance: Float[Array, ""]  # and in the gradient on the set-points, in the mean


def first_point(
    v: Variables, rows: Constraints, multipliers: Constraints, kappa: Scalar, scales: Scales
) -> PrimalDual:
    """The point whose slacks differ from their multipliers as these do, with the product κ."""

    def first_slack(row: Array, y: Array, size: Array, energy: Array) -> Array:
        difference = jnp.maximum(kappa - row / size, 0)
        difference -= y * size / (settings.FIRST_PENALTY * energy)
        product = kappa / settings.FIRST_PENALTY
        larger = (jnp.abs(difference) + jnp.sqrt(difference**2 + 4 * product)) / 2
        return size * jnp.where(difference > 0, larger, product / larger)

    slack = each(first_slack, rows, multipliers, scales.slack, scales.energy)
    y = each(lambda s, energy: kappa * energy / s, slack, scales.energy)
    return PrimalDual(v, slack, y, jnp.float64(kappa), jnp.full(len(v.risk), kappa, jnp.float64))


def with_new_cuts(
    point: PrimalDual, values: Float[Array, "hours cuts"], scales: Scales
) -> PrimalDual:
    """Give a slack and a multiplier to each cut that has none. A badly violated one starts weak."""
    kappa, new = point.smoothing.cuts, point.slack.cuts == 0
    least = jnp.sqrt(kappa / settings.FIRST_PENALTY) * scales.slack.cuts
    slack = jnp.where(new, jnp.maximum(jnp.abs(values), least), point.slack.cuts)
    y = jnp.where(new, kappa * scales.energy.cuts / slack, point.multipliers.cuts)
    return point._replace(
        slack=point.slack._replace(cuts=slack), multipliers=point.multipliers._replace(cuts=y)
    )


def system(point: PrimalDual, program: Program, scales: Scales, damping: Variables) -> kkt.System:
    """The Jacobian, with the slacks and multipliers eliminated and `damping` on its diagonal."""
    dual = Constraints._make([settings.DUAL_REGULARISATION] * len(point.slack))
    weights = each(
        lambda s, y, dual, size, energy: 1 / (s / y + dual * size**2 / energy),
        point.slack,
        point.multipliers,
        dual._replace(yearly=jnp.asarray(settings.YEARLY_DUAL_REGULARISATION)),
        scales.slack,
        scales.energy,
    )
    diagonal = each(lambda d, m: (settings.PRIMAL_REGULARISATION + d) * m, damping, scales.metric)
    return kkt.System(program, weights, diagonal, scales.free)


def damping(point: PrimalDual) -> Variables:
    """For a step: it falls with κ."""
    hourly, yearly = settings.DAMPING * point.hourly[:, None], settings.DAMPING * point.kappa
    return Variables._make((hourly[:, None], hourly, yearly, yearly))


def on_variables(local: np.ndarray, capacity: float = 0.0) -> Variables:
    """Weights for `system`: these on each unit's variables in an hour, and one on its capacity."""
    return Variables._make((local[None, None], 0.0, np.array([[capacity, 0, 0]]), 0.0))


def step(
    point: PrimalDual,
    pull: Variables,
    target: Scalar,
    jacobian: kkt.System,
    factor: kkt.Factorisation,
    scales: Scales,
    form: Form,
) -> tuple[PrimalDual, Change]:
    """Newton's step, and the next κ on the way to `target`. `pull` is a further gradient."""
    (v, slack, y), program = point[:3], jacobian.program
    rows, product = lp.rows(v, program, form), each(jnp.multiply, point.smoothing, scales.energy)
    relaxed = each(lambda share, size: share * point.kappa * size, RELAXED, scales.slack)
    aim = each(lambda row, by, product, y: row - by + product / y, rows, relaxed, product, y)
    # Each multiplier is lowered by κ, or the barrier would push a costless variable without end.
    lower = each(jnp.divide, product, scales.slack)
    ahead = each(lambda y, lower, w, aim: y - lower + w * aim, y, lower, jacobian.weights, aim)
    gradient = lp.lagrangian_gradient(v, ahead, program, form)
    right = each(lambda own, pull, free: free * (own + pull), gradient, pull, scales.free)
    dv = kkt.substitute(jacobian, factor, right)
    by_rows = lp.linear_rows(dv, program, form)
    dy = each(lambda weight, aim, d: weight * (aim + d), jacobian.weights, aim, by_rows)
    ds = each(lambda s, y, dy, product: (product - s * dy) / y - s, slack, y, dy, product)

    after = PrimalDual(
        each(jnp.add, v, dv),
        each(kept_positive, slack, ds),
        each(kept_positive, y, dy),
        *_next_smoothing(point, ds, dy, target, scales),
    )
    moved = jnp.abs(dv.local[..., lp.SETPOINTS]) / scales.slack.local
    moved = jnp.where(program.tie_break[:, None, None] > 0, moved, 0)
    over = each(lambda row, d, size: ((row + d) / size).max(), rows, by_rows, scales.slack)
    left = lp.lagrangian_gradient(
        after.v, each(jnp.subtract, after.multipliers, lower), program, form
    )
    stake = scales.metric.local * scales.slack.local**2
    imbalance = (jnp.abs(left.local) * scales.free.local * scales.slack.local).sum() / stake.sum()
    change = _change(point, ds, dy, scales)
    return after, Change(change, moved.max(), jnp.stack(over).max(), imbalance)


def _next_smoothing(
    point: PrimalDual, ds: Constraints, dy: Constraints, target: Scalar, scales: Scales
) -> tuple[Float[Array, ""], Float[Array, " hours"]]:
    """κ falls, but not below the mean of the products that the full step would make negative."""

    def negative(s: Array, ds: Array, y: Array, dy: Array, energy: Array) -> Array:
        return jnp.maximum(-(s + ds) * (y + dy), 0) / energy

    def lowered(kappa: Array, error: Array, least: Scalar) -> Array:
        wanted = jnp.maximum(settings.SMOOTHING_FALL * kappa, error)
        return jnp.maximum(jnp.minimum(wanted, settings.MOST_SMOOTHING), least)

    wrong = each(negative, point.slack, ds, point.multipliers, dy, scales.energy)
    hourly = wrong.local, wrong.cuts, wrong.risk
    error = sum(part.reshape(len(part), -1).sum(1) for part in hourly)
    error = jnp.asarray(error) / sum(part[0].size for part in hourly)
    overall = lowered(point.kappa, error.mean(), target)
    return overall, lowered(point.hourly, error, overall)


def _change(
    point: PrimalDual, ds: Constraints, dy: Constraints, scales: Scales
) -> Float[Array, ""]:
    """How much the slacks and the multipliers change, as a share of themselves, in the mean."""
    y, stakes = point.multipliers, scales.energy
    fall = each(lambda s, ds, y, dy: jnp.maximum(-ds / s, -dy / y), point.slack, ds, y, dy)
    changed = sum(each(lambda d, at: (jnp.minimum(jnp.abs(d), 1) * at).sum(), fall, stakes))
    changed /= sum(each(lambda d, at: jnp.broadcast_to(at, d.shape).sum(), fall, stakes))
    # The few cuts that bind count for little in that mean, and for everything in the derivative.
    repriced = (jnp.abs(dy.cuts) * scales.slack.cuts).sum() / (y.cuts * scales.slack.cuts).sum()
    return jnp.maximum(changed, repriced)


def kept_positive(value: Array, change: Array) -> jax.Array:
    """The changed value, stopped short of zero."""
    return jnp.maximum(change, -settings.LARGEST_FALL * value) + value
