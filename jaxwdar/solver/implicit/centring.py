"""The optimality conditions with complementarity smoothed to `slack × multiplier = κ`.

At a vertex the capacity's slope jumps with every change of the active set. The smoothed conditions
define a smooth function that averages over the nearest kinks. The ADMM's answer is close to their
solution but too rough for their Jacobian, so a few Newton steps finish the way there.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxwdar.model.arrays import Array
from jaxwdar.solver import settings
from jaxwdar.solver.admm.state import State
from jaxwdar.solver.data import Data, Form, cast, has_width
from jaxwdar.solver.implicit import kkt
from jaxwdar.solver.implicit import program as lp
from jaxwdar.solver.implicit.program import Program, Rows, Variables

each = jax.tree.map


class Smoothed(NamedTuple):
    """The smoothed optimum, and its factorised Jacobian."""

    v: Variables
    multipliers: Rows
    weights: Rows
    diagonal: Variables
    free: Variables
    factor: kkt.Factor
    converged: Array


class Scales(NamedTuple):
    """What makes rows and variables comparable, each in its own units."""

    slack: Rows  # a row's change when the units change by their size
    worth: Rows  # the energy at stake in a row, kWh
    room: Rows  # by which a row is relaxed, so that an equality has an inside
    compliance: Rows  # caps the weight of an active row
    spring: Variables  # picks the smallest change where the optimum is not unique
    free: Variables


def _scales(state: State, data: Data, program: Program, form: Form) -> Scales:
    hours = data.hours
    size, dt = state.scale.size, hours.duration
    dt = jnp.where(dt > 0, dt, dt.mean())
    count, units, year = hours.samples.shape[1], len(size), dt.sum()
    one = jnp.ones((len(dt), units, 1))
    local = one * size[None, :, None]
    rows = program.on_shared.shape[2]
    # Every hour's moves press on one price, so each is smoothed less as the year gets longer.
    emphasis = jnp.where(np.arange(rows) < rows - lp.MOVE_ROWS, 1, len(dt) ** -0.5)

    on_units = program.cut_matrix[..., : 6 * units].reshape(len(dt), -1, units, 6)
    reach = jnp.sqrt((on_units[..., 0] ** 2 + on_units[..., 3] ** 2) @ size**2)
    live = state.cuts.row >= 0
    typical = jnp.where(reach.sum() > 0, reach.sum() / jnp.maximum(live.sum(), 1), 1)
    hourly = dt[:, None] * size.mean()
    spread = jnp.sqrt((dt**2).sum()) * size[:, None]
    by_risk, by_year = jnp.ones((len(dt), count + 1)), jnp.ones((units, count + 1))
    is_size = np.arange(count + 4)[None] < 2
    is_price = ~is_size & (np.arange(count + 4)[None] < 4)
    slack = Rows(
        local=local * jnp.ones(rows)[None, None],
        cuts=jnp.where(live, jnp.maximum(reach, settings.LEAST_REACH * typical), 1),
        risk=typical * by_risk,
        yearly=spread * by_year,
        bounds=jnp.where(is_size | is_price, size[:, None], spread),
    )
    worth = Rows(
        local=local * dt[:, None, None] * emphasis[None, None],
        cuts=hourly * jnp.ones_like(reach),
        risk=hourly * by_risk * settings.RISK_EMPHASIS,
        yearly=slack.yearly,
        bounds=jnp.where(is_price, size[:, None], spread),
    )
    room = jax.tree.map(lambda s: settings.SMOOTHING * s, slack)

    by_sun, by_load = has_width(data, form)
    yes = jnp.ones_like(by_load)
    reactive = [yes & (form.approach != "passive"), yes & by_sun & form.has_recourse, by_load]
    robust = form.approach == "robust"
    free = Variables(
        local=jnp.stack([*[yes] * 7, yes & by_sun, by_load, *reactive], axis=2),
        risk=by_risk * (not robust),
        shared=jnp.tile(jnp.array([1, 1, not robust]), (units, 1)),
        tail=by_year,
    )
    diagonal = Variables(
        local=dt[:, None, None] / local * jnp.ones(lp.LOCAL)[None, None],
        risk=hourly / typical**2 * by_risk,
        shared=jnp.array([[year, 1, 1]]) / size[:, None],
        tail=by_year / spread,
    )
    diagonal = jax.tree.map(lambda d: settings.SPRING * d, diagonal)
    give = Rows(*[settings.COMPLIANCE] * 5)._replace(yearly=settings.YEARLY_COMPLIANCE)
    compliance = each(lambda give, size, worth: give * size**2 / worth, give, slack, worth)
    return Scales(
        slack, worth, room, compliance, diagonal, jax.tree.map(lambda f: f.astype(float), free)
    )


class Newton(NamedTuple):
    point: Smoothed
    slack: Rows
    kappa: Array
    centred: Array
    steps: Array


def smooth(state: State, data: Data, program: Program, solved: Array, form: Form) -> Smoothed:
    """Newton's method, from the ADMM's answer along the central path to `κ = SMOOTHING`."""
    state = cast(state, jnp.float64)
    scales = _scales(state, data, program, form)
    start, known = lp.from_admm(state, data, program, form)
    # Reactive power is free, so its tether leans toward zero, as the returned policy does.
    lean = 1 - settings.REACTIVE_COST / settings.TETHER
    rest = start._replace(local=start.local.at[..., lp.Q].multiply(lean))

    def first_slack(row: Array, y: Array, room: Array, size: Array, worth: Array) -> Array:
        """The slack that differs from its multiplier as the ADMM's did, with the product κ."""
        difference = jnp.maximum(room - row, 0) / size - y * size / (settings.FIRST_PENALTY * worth)
        product = settings.FIRST_SMOOTHING / settings.FIRST_PENALTY
        larger = (jnp.abs(difference) + jnp.sqrt(difference**2 + 4 * product)) / 2
        return size * jnp.where(difference > 0, larger, product / larger)

    slack = each(
        first_slack, lp.rows(start, program, form), known, scales.room, scales.slack, scales.worth
    )
    y = each(lambda s, worth: settings.FIRST_SMOOTHING * worth / s, slack, scales.worth)
    system = kkt.System(program, y, scales.spring, scales.free)
    shapes = jax.eval_shape(lambda system: kkt.factorise(system, form), system)
    no = jnp.array(False)
    point = Smoothed(
        start, y, y, scales.spring, scales.free, each(lambda s: jnp.zeros(s.shape), shapes), no
    )

    def unfinished(now: Newton) -> Array:
        sound = solved & jnp.isfinite(now.kappa) & (now.steps < settings.MOST_NEWTON_STEPS)
        return sound & ~now.point.converged

    first = Newton(point, slack, jnp.float64(settings.FIRST_SMOOTHING), no, jnp.int32(0))
    return jax.lax.while_loop(
        unfinished, lambda now: _newton(now, rest, program, scales, form), first
    ).point


def _newton(now: Newton, rest: Variables, program: Program, scales: Scales, form: Form) -> Newton:
    """One damped step; or, once the point is centred, only the factorisation for the derivative.

    The cuts describe the limits only near the ADMM's answer, so a tether keeps the steps there.
    The derivative must not feel it, and gets the weak spring alone.
    """
    v, y, slack, kappa = now.point.v, now.point.multipliers, now.slack, now.kappa
    tether = jnp.where(now.centred, 1, settings.TETHER / settings.SPRING)
    diagonal = scales.spring._replace(
        local=scales.spring.local.at[..., lp.SETPOINTS].multiply(tether),
        shared=scales.spring.shared.at[:, 0].multiply(tether),
    )
    weights = each(lambda s, y, give: 1 / (s / y + give), slack, y, scales.compliance)
    system = kkt.System(program, weights, diagonal, scales.free)
    factor = kkt.factorise(system, form)

    aim = each(
        lambda row, room, y, worth: row - room + kappa * worth / y,
        lp.rows(v, program, form),
        scales.room,
        y,
        scales.worth,
    )
    pushed = lp.forces(each(lambda y, w, a: y + w * a, y, weights, aim), v, program, form)
    right = each(
        lambda gain, f, d, v, rest, free: free * (gain - f - d * (v - rest)),
        jax.grad(lp.energy)(v, program),
        pushed,
        diagonal,
        v,
        rest,
        scales.free,
    )
    dv = kkt.substitute(system, factor, right)
    dy = each(lambda w, a, d: w * (a + d), weights, aim, lp.linear_rows(dv, program, form))
    ds = each(lambda s, y, dy, worth: (kappa * worth - s * dy) / y - s, slack, y, dy, scales.worth)

    shrink = each(lambda s, ds, y, dy: jnp.maximum(-ds / s, -dy / y), slack, ds, y, dy)
    worst = jnp.stack([part.max() for part in shrink]).max()
    length = 1 / jnp.maximum(worst / settings.TO_BOUNDARY, 1)
    error = sum(
        (jnp.minimum(jnp.abs(d), 1) * w).sum() for d, w in zip(shrink, scales.worth, strict=True)
    )
    error /= sum(w.sum() for w in scales.worth)
    moved = each(
        lambda a, d: jnp.where(now.centred, a, a + length * d), (v, y, slack), (dv, dy, ds)
    )
    return Newton(
        point=Smoothed(moved[0], moved[1], weights, diagonal, scales.free, factor, now.centred),
        slack=moved[2],
        kappa=jnp.maximum(kappa * settings.KAPPA_FALL**length, settings.SMOOTHING) + 0 * error,
        centred=(kappa <= settings.SMOOTHING) & (error < settings.CENTRED),
        steps=now.steps + 1,
    )


def respond(
    point: Smoothed, program: Program, change: Program, form: Form
) -> tuple[Variables, Array]:
    """The change of the variables and of the energy for a change of the program: linear in it."""

    def conditions(program: Program) -> tuple[Rows, Variables, Array]:
        gain = jax.grad(lp.energy)(point.v, program)
        pushed = lp.forces(point.multipliers, point.v, program, form)
        imbalance = jax.tree.map(jnp.subtract, gain, pushed)
        return lp.rows(point.v, program, form), imbalance, lp.energy(point.v, program)

    _, (rows, imbalance, direct) = jax.jvp(conditions, (program,), (change,))
    pushed = lp.forces(jax.tree.map(jnp.multiply, point.weights, rows), point.v, program, form)
    right = jax.tree.map(lambda i, p, free: free * (i - p), imbalance, pushed, point.free)
    system = kkt.System(program, point.weights, point.diagonal, point.free)
    # One vector: JAX cannot transpose a solve whose right side has a part that no input moves.
    flat, unravel = ravel_pytree(right)
    dv = unravel(
        jax.lax.custom_linear_solve(
            lambda x: ravel_pytree(system.apply(unravel(x), form))[0],
            flat,
            lambda _, r: ravel_pytree(kkt.solve(system, point.factor, unravel(r), form))[0],
            symmetric=True,
        )
    )
    # The envelope theorem: the energy's change needs only the multipliers.
    return dv, direct - sum((y * g).sum() for y, g in zip(point.multipliers, rows, strict=True))
