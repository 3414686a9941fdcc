"""Interior-point centring: the optimality conditions with `slack × multiplier = κ`.

At a vertex the capacity's gradient jumps with every change of the active set. The central point is
a smooth function of the problem, which averages over the nearest kinks. The ADMM's answer is close
to it but too rough for its Jacobian, so a few Newton steps finish the way there.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from jaxwdar.model import tracing
from jaxwdar.model.arrays import Array, select
from jaxwdar.solver.data import Data, Form, has_width
from jaxwdar.solver.implicit import kkt, settings
from jaxwdar.solver.implicit import program as lp
from jaxwdar.solver.implicit.hourly_qp import kept_positive
from jaxwdar.solver.implicit.program import Constraints, Program, Variables
from jaxwdar.solver.implicit.start import Start

each = jax.tree.map


class CentralPoint(NamedTuple):
    """The smoothed optimum, and the factorised Jacobian of its conditions."""

    v: Variables
    multipliers: Constraints
    system: kkt.System
    factor: kkt.Factorisation
    reactive_cost: Float[Array, "hours 1 1"]
    converged: Bool[Array, ""]


class Scales(NamedTuple):
    """What makes rows and variables comparable, each in its own units."""

    slack: Constraints  # a row's change when the units change by their size
    energy: Constraints  # what is at stake in a row, kWh: its `slack × multiplier` over κ
    metric: Variables  # the energy of a change, over its square
    reactive_cost: Float[Array, "hours 1 1"]  # on each kvar², whatever the unit's size
    free: Variables


def _scales(start: Start, data: Data, program: Program, form: Form) -> Scales:
    hours, size = data.hours, start.size
    dt = jnp.where(hours.duration > 0, hours.duration, hours.duration.mean())
    count, units, rows = hours.samples.shape[1], len(size), len(lp.local_matrix(form))
    local = jnp.asarray(size)[None, :, None]
    # Every hour's μ press on one λ, so each is smoothed less as the year gets longer.
    emphasis = np.where(np.arange(rows) < rows - lp.MOVE_ROWS, 1, len(dt) ** -0.5)

    on_units = program.cut_matrix[..., : 6 * units].reshape(len(dt), -1, units, 6)
    norms = jnp.sqrt((on_units[..., 0] ** 2 + on_units[..., 3] ** 2) @ size**2)
    typical = jnp.where(norms.any(), norms.sum() / jnp.maximum((norms > 0).sum(), 1), 1)
    hourly = dt[:, None] * size.mean()
    spread = jnp.sqrt((dt**2).sum()) * size[:, None]
    is_size = np.arange(count + 4)[None] < 2
    is_price = ~is_size & (np.arange(count + 4)[None] < 4)
    slack = Constraints(
        local=local,
        cuts=jnp.maximum(norms, settings.LEAST_CUT_NORM * typical),
        risk=typical,
        yearly=spread,
        bounds=jnp.where(is_size | is_price, size[:, None], spread),
    )
    # Where no limit has a price, the small cost of reactive power is all that is at stake.
    stake = jnp.where(start.multipliers.cuts.any(1), 1, settings.UNPRICED_EMPHASIS)[:, None]
    energy = Constraints(
        local=local * (dt[:, None] * stake * emphasis[None])[:, None],
        cuts=hourly * stake,
        risk=hourly * stake * settings.RISK_EMPHASIS,
        yearly=spread,
        bounds=jnp.where(is_price, size[:, None], spread),
    )

    by_sun, by_load = has_width(data, form)
    yes, by_year = jnp.ones_like(by_load), jnp.ones((units, count + 1))
    reactive = [yes & (form.approach != "passive"), yes & by_sun & form.has_recourse, by_load]
    robust = form.approach == "robust"
    free = Variables(
        local=jnp.stack([*[yes] * 7, yes & by_sun, by_load, *reactive], axis=2),
        risk=jnp.full((len(dt), count + 1), not robust),
        shared=jnp.tile(jnp.array([1, 1, not robust]), (units, 1)),
        tail=by_year,
    )
    metric = Variables(
        local=dt[:, None, None] / local,
        risk=hourly / typical**2,
        shared=jnp.array([[dt.sum(), 1, 1]]) / size[:, None],
        tail=1 / spread,
    )
    metric = each(lambda part, like: jnp.broadcast_to(part, like.shape), metric, free)
    reactive_cost = settings.REACTIVE_COST * dt[:, None, None] / size.mean()
    return Scales(slack, energy, metric, reactive_cost, each(lambda part: part.astype(float), free))


class Newton(NamedTuple):
    """What Newton's method carries from step to step."""

    v: Variables
    slack: Constraints
    multipliers: Constraints
    centred: Bool[Array, ""]  # whether the last step changed next to nothing
    steps: Int[Array, ""]


def centre(start: Start, data: Data, program: Program, solved: Array, form: Form) -> CentralPoint:
    """Newton's method, from the ADMM's answer to the central point, if that is `solved`."""
    scales = _scales(start, data, program, form)

    def first_slack(row: Array, y: Array, size: Array, energy: Array) -> Array:
        """The slack that differs from its multiplier as the ADMM's did, with the product κ."""
        difference = jnp.maximum(settings.SMOOTHING - row / size, 0)
        difference -= y * size / (settings.FIRST_PENALTY * energy)
        product = settings.SMOOTHING / settings.FIRST_PENALTY
        larger = (jnp.abs(difference) + jnp.sqrt(difference**2 + 4 * product)) / 2
        return size * jnp.where(difference > 0, larger, product / larger)

    rows = lp.rows(start.v, program, form)
    slack = each(first_slack, rows, start.multipliers, scales.slack, scales.energy)
    y = each(lambda s, energy: settings.SMOOTHING * energy / s, slack, scales.energy)
    no = jnp.array(False)
    first = Newton(start.v, slack, y, no, jnp.int32(0))
    # Full steps diverge from a start that is far from its slacks. So the cuts that the ADMM left
    # violated, for the polish to mend, give way. If that is not enough, it starts again with every
    # cut moved to its slack. That is less accurate, since it takes each priced cut to bind.
    over = jnp.maximum(rows.cuts, 0)
    off = rows.cuts + slack.cuts - settings.SMOOTHING * scales.slack.cuts

    def unfinished(carry: tuple[Newton, kkt.Factorisation, Array]) -> Array:
        now, _, done = carry
        hope = jnp.isfinite(now.v.shared).all() | (now.steps <= settings.FULL_STEPS)
        return solved & ~done & (now.steps < settings.MOST_STEPS) & hope

    def step(carry: tuple[Newton, kkt.Factorisation, Array]) -> tuple:
        """One step; or, once the point is centred, only the factorisation for the derivative."""
        now, room, _ = carry
        again = (now.steps == settings.FULL_STEPS) & ~now.centred
        now = select(again, first._replace(steps=now.steps), now)
        constant = program.cut_constant - jnp.where(now.steps < settings.FULL_STEPS, over, off)
        system = _system(now, program._replace(cut_constant=constant), scales)
        factor = kkt.factorise(system, room, form)
        move = partial(_newton, now, start.v, system, factor, scales, form)
        return jax.lax.cond(now.centred, lambda: now, move), factor, now.centred

    last, factor, done = tracing.while_loop(unfinished, step, (first, kkt.workspace(program), no))
    system = _system(last, program, scales)
    return CentralPoint(last.v, last.multipliers, system, factor, scales.reactive_cost, done)


def _system(now: Newton, program: Program, scales: Scales) -> kkt.System:
    """The Jacobian, with the slacks and multipliers eliminated.

    The cuts describe the limits only near the ADMM's answer, so a proximal term keeps the steps
    there. The derivative must not feel it, so it goes once the point is centred.
    """
    dual = Constraints._make([settings.DUAL_REGULARISATION] * len(now.slack))
    weights = each(
        lambda s, y, dual, size, energy: 1 / (s / y + dual * size**2 / energy),
        now.slack,
        now.multipliers,
        dual._replace(yearly=jnp.asarray(settings.YEARLY_DUAL_REGULARISATION)),
        scales.slack,
        scales.energy,
    )
    weak, proximal = settings.PRIMAL_REGULARISATION, ~now.centred * settings.PROXIMAL_WEIGHT
    local = np.full((1, 1, lp.LOCAL), weak)
    local[..., lp.Q] = 0
    # A gain in the own load mostly rests where the adversary is indifferent to moving that load.
    # Many cuts tie there, and the few that are held would let it drift and seem to earn energy.
    local[..., lp.LOAD_GAINS] = settings.LOAD_GAIN_REGULARISATION
    share = Variables(
        local=jnp.asarray(local).at[..., lp.SETPOINTS].add(proximal),
        risk=jnp.asarray(weak),
        shared=jnp.full((1, 3), weak).at[:, 0].add(proximal),
        tail=jnp.asarray(weak),
    )
    diagonal = each(jnp.multiply, share, scales.metric)
    diagonal = diagonal._replace(local=diagonal.local.at[..., lp.Q].add(scales.reactive_cost))
    return kkt.System(program, weights, diagonal, scales.free)


def _newton(
    now: Newton,
    start: Variables,
    system: kkt.System,
    factor: kkt.Factorisation,
    scales: Scales,
    form: Form,
) -> Newton:
    v, slack, y = now[:3]
    program, kappa = system.program, settings.SMOOTHING
    # Each row is relaxed by κ, so that an equality has an inside.
    aim = each(
        lambda row, y, size, energy: row + kappa * (energy / y - size),
        lp.rows(v, program, form),
        y,
        scales.slack,
        scales.energy,
    )
    ahead = each(lambda y, w, a: y + w * a, y, system.weights, aim)
    gradient = lp.lagrangian_gradient(v, ahead, program, form)
    cost = scales.reactive_cost * start.local[..., lp.Q]
    gradient = gradient._replace(local=gradient.local.at[..., lp.Q].add(-cost))
    moved = each(lambda d, v, start: d * (v - start), system.diagonal, v, start)
    right = each(lambda g, moved, free: free * (g - moved), gradient, moved, system.free)
    dv = kkt.substitute(system, factor, right)
    dy = each(lambda w, a, d: w * (a + d), system.weights, aim, lp.linear_rows(dv, program, form))
    ds = each(lambda s, y, dy, at: (kappa * at - s * dy) / y - s, slack, y, dy, scales.energy)

    # Among millions of rows some one would always cut the step short. So the step is taken in
    # full, and each slack and multiplier stops short of zero by itself. That has no guarantee,
    # and if two attempts have not settled the classical step to the boundary takes over.
    fall = each(lambda s, ds, y, dy: jnp.maximum(-ds / s, -dy / y), slack, ds, y, dy)
    worst = jnp.stack([part.max() for part in fall]).max() / settings.LARGEST_FALL
    length = jnp.where(now.steps < 2 * settings.FULL_STEPS, 1, 1 / jnp.maximum(worst, 1))

    changed = sum(each(lambda d, at: (jnp.minimum(jnp.abs(d), 1) * at).sum(), fall, scales.energy))
    changed /= sum(each(lambda d, at: jnp.broadcast_to(at, d.shape).sum(), fall, scales.energy))
    # The few cuts that bind count for little in that mean, and for everything in the derivative.
    repriced = (jnp.abs(dy.cuts) * scales.slack.cuts).sum() / (y.cuts * scales.slack.cuts).sum()
    return Newton(
        each(lambda v, dv: v + length * dv, v, dv),
        each(lambda s, ds: kept_positive(s, length * ds), slack, ds),
        each(lambda y, dy: kept_positive(y, length * dy), y, dy),
        centred=jnp.maximum(changed, repriced) < settings.CENTRED,
        steps=now.steps + 1,
    )


def respond(
    point: CentralPoint, build: Callable[..., Program], inputs: PyTree, change: PyTree, form: Form
) -> tuple[Variables, Float[Array, ""]]:
    """The change of the variables, and of the energy, for a `change` of `build`'s `inputs`."""
    v, y, system = point.v, point.multipliers, point.system

    def conditions(inputs: PyTree) -> tuple[Constraints, Variables, Array]:
        program = build(inputs)
        gradient = lp.lagrangian_gradient(v, y, program, form)
        return lp.rows(v, program, form), gradient, lp.energy(v, program)

    _, (rows, gradient, direct) = jax.jvp(conditions, (inputs,), (change,))
    pushed = lp.transposed(each(jnp.multiply, system.weights, rows), v, system.program, form)
    right = each(lambda g, p, free: free * (g - p), gradient, pushed, system.free)
    dv = kkt.solve(system, point.factor, right, form)
    # The envelope theorem gives the change of the energy less the cost of reactive power.
    net = direct - sum((y * row).sum() for y, row in zip(y, rows, strict=True))
    return dv, net + (point.reactive_cost * (v.local * dv.local)[..., lp.Q]).sum()
