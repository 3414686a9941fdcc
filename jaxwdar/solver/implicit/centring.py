"""From the ADMM's iterate to the central point, where `slack × multiplier = κ` in every row.

At a vertex the derivative jumps with every change of the active set. The central point is a smooth
function of the problem, which averages over the nearest kinks, and it tends to the optimum with κ.

There are two ways there. On the *exact* one the adversary adds cuts after every step, so the point
is that of the whole model, wherever the ADMM stopped. The *local* one keeps the ADMM's cuts, which
describe the limits only near its answer, and a proximal term keeps the steps there.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from jaxwdar.model import tracing
from jaxwdar.model.arrays import Array, Scalar, divide, map_in_blocks, select
from jaxwdar.solver.admm import cuts, penalties
from jaxwdar.solver.admm.state import State
from jaxwdar.solver.data import Data, Form, cast
from jaxwdar.solver.implicit import kkt, newton, settings, start
from jaxwdar.solver.implicit import program as lp
from jaxwdar.solver.implicit.newton import PrimalDual, each
from jaxwdar.solver.implicit.program import Program, Variables
from jaxwdar.solver.implicit.scales import Scales, scales_of
from jaxwdar.solver.settings import NEGLIGIBLE

_PLACE = np.arange(lp.LOCAL)
PROXIMAL = newton.on_variables(np.isin(_PLACE, _PLACE[lp.SETPOINTS]) * 1.0, capacity=1.0)
# A gain in the own load mostly rests where the adversary is indifferent to moving that load. It
# darts from one such tie to the next, so its exact slope says nothing of any step worth taking.
HELD_GAINS = newton.on_variables(np.isin(_PLACE, _PLACE[lp.LOAD_GAINS]) * 1.0)


class StoppingRule(NamedTuple):
    """Where the steps end."""

    kappa: Scalar
    risk: Scalar  # the most that an hour may keep on the exact way
    most_steps: Int[Array, ""] | int  # past `EXACT_STEPS`, they take the local way

    @staticmethod
    def of(kappa: float, risk: float, most_steps: Array | int) -> "StoppingRule":
        """With the same types from every caller, so that they share one compiled program."""
        return StoppingRule(np.float64(kappa), np.float64(risk), jnp.asarray(most_steps, jnp.int32))


class CentralPoint(NamedTuple):
    """The smoothed optimum, its cuts, and the factorised Jacobian of its conditions."""

    at: PrimalDual
    cuts: cuts.Cuts
    scales: Scales
    tie_break: Float[Array, " hours"]
    energy: Float[Array, ""]
    factor: kkt.Factorisation
    converged: Bool[Array, ""]

    def system(self, program: Program) -> kkt.System:
        """The matrix that `factor` is of, given the program with the point's cuts."""
        program = program._replace(tie_break=self.tie_break)
        return newton.system(self.at, program, self.scales, _held())


class Centring(NamedTuple):
    """What the loop carries from step to step."""

    at: PrimalDual
    cuts: cuts.Cuts
    centred: Bool[Array, ""]
    steps: Int[Array, ""]


def centre(data: Data, state: State, rule: StoppingRule, form: Form, exact: bool) -> CentralPoint:
    """Newton's method, from the ADMM's `state` to the central point.

    Args:
        data: The problem, in 64 bits; on the exact way, with its `load_peaks`.
        state: The ADMM's, with a pool of `form.cuts`.
        rule: Where to stop.
        form: What is fixed at compile time.
        exact: Whether to try the exact way first.
    """
    steps = CentralPath(data, state, rule, form, exact)
    first = steps.begin(jnp.int32(0)), kkt.workspace(steps.program), jnp.array(False)

    def unfinished(carry: tuple[Centring, kkt.Factorisation, Array]) -> Array:
        now, _, done = carry
        return ~done & (now.centred | (now.steps < rule.most_steps))

    last, factor, done = tracing.while_loop(unfinished, lambda c: steps.advance(*c[:2]), first)
    energy, scales = lp.energy(last.at.v, steps.program), steps.scales.with_cuts(last.cuts)
    tie_break = steps.aim(last)[2] * data.hours.duration
    return CentralPoint(last.at, last.cuts, scales, tie_break, energy, factor, done)


class CentralPath:
    """What the steps toward one central point share."""

    def __init__(
        self, data: Data, state: State, rule: StoppingRule, form: Form, exact: bool
    ) -> None:
        self.data, self.rule, self.form = data, rule, form
        self.local_from = settings.EXACT_STEPS if exact else 0
        size = penalties.sizes(cast(state.z.yearly.capacity, jnp.float64), data.network)
        size = jnp.where(size > 0, size, state.scale.size)
        self.cuts = cast(state.cuts, jnp.float64)
        self.scales = scales_of(data, self.cuts, size, form)
        self.program = lp.build(data, self.cuts, form)
        self.v, self.multipliers = start.from_admm(state, size, data, self.program, form)
        # A unit that curtails nearly all its output must not lose its energy to the tie-break.
        full = size.sum() * (data.hours.duration @ data.hours.centre[:, 0])
        used = divide(lp.energy(self.v, self.program), full)
        self.per_kw = jnp.clip(used, NEGLIGIBLE, 1) * size.sum() / (size @ size)
        self.rows = lp.rows(self.v, self.program, form)

    def begin(self, steps: Int[Array, ""]) -> Centring:
        """The start of the way that is taken after so many steps."""
        local = steps >= self.local_from
        kappa = jnp.where(local, self.rule.kappa, settings.MOST_SMOOTHING)
        at = newton.first_point(self.v, self.rows, self.multipliers, kappa, self.scales)
        return Centring(at, self.cuts, jnp.array(False), steps)

    def aim(self, now: Centring) -> tuple[Bool[Array, ""], Float[Array, ""], Float[Array, ""]]:
        """Whether the way is the local one, the κ to end at, and the tie-break that goes with it.

        Steps that do not settle, as from rounding, are asked for less and less.
        """
        steps = now.steps - now.centred
        local = steps >= self.local_from
        late = jnp.clip((steps - local * self.local_from) / settings.PATIENT_STEPS - 1, 0, 1)
        kappa = self.rule.kappa * settings.SMOOTHING_RISE**late
        # The tie-break must outweigh the barrier, which would centre the reactive power instead.
        weight = jnp.where(local, settings.LOCAL_TIE_BREAK, settings.TIE_BREAK)
        return local, kappa, weight * jnp.sqrt(kappa) * self.per_kw

    def advance(self, now: Centring, room: kkt.Factorisation) -> tuple:
        """One step; or, once the point is centred, only the factorisation for the derivative."""
        program, scales, (local, kappa, tie_break) = self.program, self.scales, self.aim(now)
        if self.local_from:
            now = select(~now.centred & (now.steps == self.local_from), self.begin(now.steps), now)
            program = lp.build(self.data, now.cuts, self.form)
            scales, values = scales.with_cuts(now.cuts), lp.rows(now.at.v, program, self.form).cuts
            now = now._replace(at=newton.with_new_cuts(now.at, values, scales))
        # The ADMM may leave cuts violated, for the polish to mend. On the local way they give way.
        constant = program.cut_constant - local * jnp.maximum(self.rows.cuts, 0)
        program = program._replace(
            cut_constant=constant, tie_break=tie_break * self.data.hours.duration
        )
        proximal = each(lambda weight: local * settings.PROXIMAL_WEIGHT * weight, PROXIMAL)
        damping = select(now.centred, _held(), each(jnp.add, newton.damping(now.at), proximal))
        system = newton.system(now.at, program, scales, damping)
        factor = kkt.factorise(system, room, self.form)

        def move() -> Centring:
            pull = each(
                lambda w, m, a, b: w * m * (a - b), proximal, scales.metric, self.v, now.at.v
            )
            at, change = newton.step(now.at, pull, kappa, system, factor, scales, self.form)
            centred, pool = (now.at.kappa <= kappa) & (change.weights < settings.CENTRED), now.cuts
            if self.local_from:
                *separated, risk = _separated(at, pool, self.data, scales, self.form)
                at, pool = select(local, (at, pool), tuple(separated))
                # The barrier itself moves a set-point by this much.
                still = change.setpoints**2 <= kappa * self.per_kw / tie_break
                solves = jnp.maximum(change.violation, change.imbalance) <= jnp.sqrt(kappa)
                centred &= local | (still & solves & (risk <= self.rule.risk))
            # Steps that have diverged skip to the end of their way.
            end = jnp.where(local, self.rule.most_steps, self.local_from)
            steps = jnp.where(jnp.isfinite(change.weights), now.steps + 1, end)
            return Centring(at, pool, centred, steps)

        return jax.lax.cond(now.centred, lambda: now, move), factor, now.centred


def _held() -> Variables:
    return each(lambda weight: settings.LOAD_GAIN_REGULARISATION * weight, HELD_GAINS)


def _separated(
    at: PrimalDual, pool: cuts.Cuts, data: Data, scales: Scales, form: Form
) -> tuple[PrimalDual, cuts.Cuts, Float[Array, ""]]:
    """The adversary's turn: the point, in which new cuts have no slack; them; the worst risk."""
    hours, network = data
    monitored = network.monitored(form)

    def separate(inputs: tuple) -> cuts.Finding:
        x, risk, hour, held, activity = inputs
        rows = cuts.rows_under(x, hour, monitored, form)
        return cuts.separate(rows, risk, held, activity, network, form)

    activity = jnp.where(pool.row >= 0, at.activity(scales), 0)
    inputs = (jax.tree.map(jnp.transpose, at.v.setpoints), at.v.risk, hours, pool, activity)
    found = map_in_blocks(separate, inputs, monitored.block(hours.samples.shape[1], form.cuts))
    slack, y = (
        side._replace(cuts=jnp.take_along_axis(side.cuts, found.source, 1, "fill", 0))
        for side in (at.slack, at.multipliers)
    )
    risk = jnp.where(hours.duration > 0, found.risk, -jnp.inf).max()
    return at._replace(slack=slack, multipliers=y), found.cuts, risk


def respond(
    point: CentralPoint, build: Callable[..., Program], inputs: PyTree, change: PyTree, form: Form
) -> tuple[Variables, Float[Array, ""]]:
    """The change of the variables, and of the energy, for a `change` of `build`'s `inputs`."""
    v, y = point.at.v, point.at.multipliers

    def conditions(inputs: PyTree) -> tuple[tuple, Program]:
        program = build(inputs)
        gradient = lp.lagrangian_gradient(v, y, program, form)
        return (lp.rows(v, program, form), gradient, lp.energy(v, program)), program

    _, (rows, gradient, direct), program = jax.jvp(conditions, (inputs,), (change,), has_aux=True)
    system = point.system(program)
    pushed = lp.transposed(each(jnp.multiply, system.weights, rows), v, program, form)
    right = each(lambda g, p, free: free * (g - p), gradient, pushed, system.free)
    dv = kkt.solve(system, point.factor, right, form)
    # The envelope theorem gives the change of the energy less the tie-break.
    net = direct - sum((y * row).sum() for y, row in zip(y, rows, strict=True))
    return dv, net + jax.jvp(lambda v: lp.effort(v, program), (v,), (dv,))[1]
