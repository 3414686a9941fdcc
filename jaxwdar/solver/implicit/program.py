"""The ADMM's linear program, written out row by row for interior-point steps and the derivative.

It has the ADMM's variables and a pool of cuts. The polygon's facets are rows of their own, and the
objective's support multipliers μ are variables. No row may be positive. A small cost on the squares
of curtailment and reactive power picks one among the optimal policies.
"""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxwdar.model import tracing
from jaxwdar.model.arrays import Array, Scalar, block_size, divide, per_block
from jaxwdar.model.limits import inverter_polygon
from jaxwdar.solver.admm import cuts
from jaxwdar.solver.admm.year import MOVES
from jaxwdar.solver.data import Common, Data, Form, Hours, cast, excess_weight, own
from jaxwdar.solver.setpoints import CORNERS, Setpoints

# A unit's variables in an hour. The set-points come last, so that a triangular factor keeps the
# cuts, which see nothing else, to its last rows.
BUDGET_M, OBJECTIVE_M, P, Q = (slice(k, k + 3) for k in range(0, 12, 3))
LOCAL, SETPOINTS, LOAD_GAINS = 12, slice(6, 12), slice(8, 12, 3)
MOVE_ROWS = 12  # the last of a unit's rows in an hour, which bound its μ

# Those rows also see the unit's three shared variables, through eight terms. Four are the capacity
# times 1, the sun's centre, its half-width, and (1 − γ) times that. Then the objective's λ, and the
# budget's, times the half-widths of the sun and of the load for each hour of duration.
RATING, SUN_CENTRE, SUN_HALF, BUDGET_HALF, OBJECTIVE_PRICE, _, BUDGET_PRICE, _ = range(12, 20)
TERMS = np.eye(3)[[0, 0, 0, 0, 1, 1, 2, 2]]  # which shared variable each term multiplies

# The budget's loss (1, u, v) from a unit's variables, short of the term in the capacity.
BUDGET_LOSS = np.zeros((3, LOCAL))
BUDGET_LOSS[:, P], BUDGET_LOSS[:, BUDGET_M] = -np.eye(3), np.eye(3)[:, :1] - MOVES.T

# Curtailment and reactive power across the box. The squares of these terms add up to the mean
# square over the corners.
EFFORT = np.zeros((6, LOCAL + len(TERMS)))
EFFORT[:3, P], EFFORT[3:, Q], EFFORT[[0, 1], [SUN_CENTRE, SUN_HALF]] = -np.eye(3), np.eye(3), 1


class Variables(NamedTuple):
    """A number for each variable."""

    local: Float[jax.Array, "hours units 12"]
    risk: Float[jax.Array, "hours samples+1"]  # the hour's λ and s
    shared: Float[jax.Array, "units 3"]  # the capacity, the objective's λ and the budget's
    tail: Float[jax.Array, "units samples+1"]  # the budget's τ and s

    @property
    def setpoints(self) -> Setpoints:
        """As the ADMM lays them out, with the hour last."""
        local = self.local.transpose(1, 2, 0)
        return Setpoints(local[:, P], local[:, Q])


class Constraints(NamedTuple):
    """A number for each row."""

    local: Float[jax.Array, "hours units local_rows"]
    cuts: Float[jax.Array, "hours cuts"]
    risk: Float[jax.Array, "hours samples+1"]  # the signs of λ and s
    yearly: Float[jax.Array, "units samples+1"]  # the budget's rows
    bounds: Float[jax.Array, "units samples+4"]  # g_max, g_min, the signs of each λ and of s


class Program(NamedTuple):
    """The coefficients. The derivative is taken with respect to these."""

    coupling: Float[Array, "hours units 8"]  # the factor in each of `TERMS`
    cut_matrix: Float[Array, "hours cuts 6*units+samples+1"]  # by unit, then on λ and s
    cut_constant: Float[Array, "hours cuts"]
    output: Float[Array, "hours units 12"]  # the objective's coefficients
    budget_basis: Float[Array, "hours units samples+1 3"]  # the yearly rows' weights on the loss
    budget_shared: Float[Array, "units samples+1 3"]
    budget_tail: Float[Array, "samples+1 samples+1"]
    epsilon: Scalar
    g_min: Float[Array, " units"]
    g_max: Float[Array, " units"]
    ratio: Float[Array, " units"] | None  # under an allocation, capacities move only along this
    tie_break: Float[Array, " hours"]  # the weight of the squares of `EFFORT`, kWh per kW²


@cache
def local_matrix(form: Form) -> Float[np.ndarray, "local_rows 20"]:
    """A unit's rows in an hour: their coefficients on its own variables, and then on `TERMS`."""
    cos, sin, apothem = inverter_polygon(form.inscribed)
    rows = []

    def add(*parts: tuple[slice | int, Any]) -> None:
        rows.append(np.zeros(LOCAL + len(TERMS)))
        for where, values in parts:
            rows[-1][where] = values

    unit = np.eye(3)
    for corner in CORNERS:
        for c, s in zip(cos, sin, strict=True):
            add((P, c * corner), (Q, s * corner), (RATING, -apothem))  # (10)
        # (9). An approach that forbids curtailment, or a gain, has that row's opposite too.
        add((P, corner), (SUN_CENTRE, -1), (SUN_HALF, -corner[1]))
        forced = form.approach == "passive"
        add((P, -corner), (SUN_CENTRE, forced), (SUN_HALF, forced * corner[1]))
    for sign in (1,) if form.has_recourse else (1, -1):
        add((P, sign * unit[1]), (SUN_HALF, -sign))
    add((P, -unit[2]))
    add((Q, unit[1]))
    add((Q, -unit[2]))
    for m in (BUDGET_M, OBJECTIVE_M):
        for k in range(3):
            add((m, -unit[k]))
    for m, price, counted in ((BUDGET_M, BUDGET_PRICE, 1), (OBJECTIVE_M, OBJECTIVE_PRICE, 0)):
        for k, move in enumerate(MOVES):
            width = price + int(move[2] != 0)
            add((m, -unit[k]), (P, -move), (width, -1), (BUDGET_HALF, counted * move[1]))
    return np.stack(rows)


def can_be_written(form: Form) -> bool:
    """Whether the model is one that this program covers."""
    return form.norm == "l1" and not form.joint


def build(
    data: Data,
    held: cuts.Cuts,
    form: Form,
    gamma_shift: Float[Array, " units"] | float = 0.0,
) -> Program:
    """The program's coefficients, with no tie-break.

    Args:
        data: The problem, in 64 bits.
        held: Each hour's cuts.
        form: What is fixed at compile time.
        gamma_shift: Added to each unit's γ, so that each budget has a derivative of its own.
    """
    hours, network = data
    (count, samples, coordinates), units = hours.samples.shape, len(network.g_min)
    dt, kept = hours.duration, jnp.ones(units) - network.gamma - gamma_shift
    centre, half = hours.centre[:, :1], hours.half[:, :1]

    def by_unit(*parts: Array | float) -> jax.Array:
        return jnp.stack([jnp.broadcast_to(part, (count, units)) for part in parts], axis=2)

    widths = [divide(width, dt[:, None]) for width in (half, own(hours.half, network))]
    coupling = by_unit(1.0, centre, half, kept[None] * half, *widths, *widths)

    # The cuts' points are as wide as the loads, so they are seen a block at a time, and looked at
    # again in reverse mode rather than kept.
    block = block_size(count, per_block(form.cuts * (coordinates + 6 * units + samples)))
    one_hour = jax.checkpoint(lambda hour: _cut_rows(hour[0], hour[1], network, form))
    matrix, constant = tracing.for_each(one_hour, (held, hours), batch_size=block)

    load = own(hours.samples, network).swapaxes(1, 2)
    sun = jnp.broadcast_to(hours.samples[:, None, :, 0], load.shape)
    outcomes = jnp.stack([jnp.ones_like(load), sun, load], axis=3)  # (1, u, v)
    mean = outcomes.mean(2)
    basis = jnp.concatenate([mean[:, :, None], outcomes - mean[:, :, None]], axis=2)
    basis *= dt[:, None, None, None]
    output = jnp.concatenate([0 * mean, mean @ MOVES.T - 1, mean, 0 * mean], axis=2)

    is_risk = jnp.arange(samples + 1) == 0
    available = jnp.einsum("tjak,tjk->ja", basis, by_unit(centre, half, 0.0))
    on_price = jnp.broadcast_to(is_risk * network.epsilon / network.budget_beta, available.shape)
    weight = excess_weight(jnp.asarray(network.budget_beta), samples)
    tail = jnp.where(is_risk[:, None], weight, -jnp.eye(samples + 1))
    return Program(
        coupling=coupling,
        cut_matrix=matrix,
        cut_constant=constant,
        output=output * dt[:, None, None],
        budget_basis=basis,
        budget_shared=jnp.stack([kept[:, None] * available, 0 * available, on_price], axis=2),
        budget_tail=tail.at[:, 0].set(2.0 * is_risk - 1),
        epsilon=network.epsilon,
        g_min=network.g_min,
        g_max=network.g_max,
        ratio=network.ratio,
        tie_break=0 * dt,
    )


def _cut_rows(
    held: cuts.Cuts, hour: Hours, network: Common, form: Form
) -> tuple[Float[Array, "cuts 6*units+samples+1"], Float[Array, " cuts"]]:
    """One hour's cuts as `matrix @ (each unit's p and q, λ, s) + constant ≤ 0`."""
    matrix, constant = cuts.coefficients(cast(held, jnp.float64), hour, network, form)
    on_units, on_risk = jnp.split(matrix, [6 * len(network.g_min)], axis=1)
    by_unit = on_units.reshape(len(constant), 6, -1).swapaxes(1, 2).reshape(on_units.shape)
    return jnp.concatenate([by_unit, on_risk], axis=1), constant


def energy(v: Variables, program: Program) -> Float[Array, ""]:
    """The objective, kWh."""
    return (program.output * v.local).sum() - program.epsilon * v.shared[:, 1].sum()


def _with_terms(v: Variables, program: Program) -> Float[Array, "hours units 20"]:
    return jnp.concatenate([v.local, program.coupling * (v.shared @ TERMS.T)[None]], axis=2)


def effort(v: Variables, program: Program) -> Float[Array, ""]:
    """The small cost of the squares of curtailment and reactive power, which breaks ties, kWh."""
    return program.tie_break @ ((_with_terms(v, program) @ EFFORT.T) ** 2).sum((1, 2)) / 2


def linear_rows(v: Variables, program: Program, form: Form) -> Constraints:
    """The rows without their constants."""
    hour = jnp.concatenate([v.local[..., SETPOINTS].reshape(len(v.risk), -1), v.risk], axis=1)
    return Constraints(
        local=_with_terms(v, program) @ local_matrix(form).T,
        cuts=jnp.einsum("tcd,td->tc", program.cut_matrix, hour),
        risk=-v.risk,
        yearly=jnp.einsum("tjak,tjk->tja", program.budget_basis, v.local @ BUDGET_LOSS.T).sum(0)
        + jnp.einsum("jak,jk->ja", program.budget_shared, v.shared)
        + v.tail @ program.budget_tail.T,
        bounds=jnp.concatenate([v.shared[:, :1], -v.shared, -v.tail[:, 1:]], axis=1),
    )


def rows(v: Variables, program: Program, form: Form) -> Constraints:
    """The value of every row."""
    linear = linear_rows(v, program, form)
    sizes = jnp.stack([-program.g_max, program.g_min], axis=1)
    bounds = linear.bounds + jnp.pad(sizes, [(0, 0), (0, linear.bounds.shape[1] - 2)])
    return linear._replace(cuts=linear.cuts + program.cut_constant, bounds=bounds)


def transposed(y: Constraints, like: Variables, program: Program, form: Form) -> Variables:
    """The transpose of `linear_rows`: the rows' gradients, weighted by `y`."""
    return jax.linear_transpose(lambda v: linear_rows(v, program, form), like)(y)[0]


def lagrangian_gradient(v: Variables, y: Constraints, program: Program, form: Form) -> Variables:
    """The gradient of the energy, less the effort and the rows weighted by their multipliers."""
    gain = jax.grad(lambda v: energy(v, program) - effort(v, program))(v)
    return jax.tree.map(jnp.subtract, gain, transposed(y, v, program, form))
