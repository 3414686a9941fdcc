"""The linear program that the ADMM has solved, written out row by row for the derivative.

It has the ADMM's variables and its last cuts. The polygon's facets are rows of their own, and the
objective's `m` are variables. Every row must not be positive.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwdar.model.arrays import Array, divide
from jaxwdar.model.limits import inverter_polygon
from jaxwdar.solver.admm import cuts, master, support_l1
from jaxwdar.solver.admm.state import State
from jaxwdar.solver.admm.year import MOVES, each_unit, years
from jaxwdar.solver.data import Data, Form, excess_weight
from jaxwdar.solver.setpoints import CORNERS, mix

# A unit's variables in an hour. The set-points come last, so that a triangular factor keeps the
# cuts, which see nothing else, to its last rows.
BUDGET_M, OBJECTIVE_M, P, Q = (slice(k, k + 3) for k in range(0, 12, 3))
LOCAL, SETPOINTS = 12, slice(6, 12)
AT_BOUND = 1e-5  # of the unit's size, to allow for 32 bits
MOVE_ROWS = 12  # the last of a unit's rows in an hour


class Variables(NamedTuple):
    local: Array  # T × n × 12
    risk: Array  # T × (N + 1): λ, s
    shared: Array  # n × 3: the capacity, and the prices λ of the objective and of the budget
    tail: Array  # n × (N + 1): the budget's τ, s


class Rows(NamedTuple):
    local: Array  # T × n × R
    cuts: Array  # T × C
    risk: Array  # T × (N + 1): the signs of λ and s
    yearly: Array  # n × (N + 1): the budget's rows
    bounds: Array  # n × (4 + N): g_max, then g_min and the signs of the prices and of s


class Program(NamedTuple):
    """The coefficients. The derivative is taken with respect to these."""

    on_shared: Array  # T × n × R × 3: the local rows' coefficients on the shared variables
    cut_matrix: Array  # T × C × (n·6 + N + 1), by unit
    cut_constant: Array  # T × C
    output: Array  # T × n × 12: the objective's coefficients
    budget_basis: Array  # T × n × (N + 1) × 3: the yearly rows' weights on the loss's (1, u, v)
    budget_shared: Array  # n × (N + 1) × 3
    budget_tail: Array  # (N + 1) × (N + 1)
    epsilon: Array
    g_min: Array
    g_max: Array


def local_matrix(form: Form) -> tuple[np.ndarray, np.ndarray]:
    """A unit's rows in an hour: their coefficients on its own variables (R × 12), and on
    `(G, η_centre·G, η_half·G)` (R × 3), short of the moves' terms in γ and λ."""
    cos, sin, reach = inverter_polygon(form.inscribed)
    rows: list[tuple[np.ndarray, list[float]]] = []

    def add(on_capacity: list[float], *parts: tuple[slice, np.ndarray]) -> None:
        row = np.zeros(LOCAL)
        for where, values in parts:
            row[where] = values
        rows.append((row, on_capacity))

    none, unit = [0.0, 0.0, 0.0], np.eye(3)
    for corner in CORNERS:
        for c, s in zip(cos, sin, strict=True):
            add([-reach, 0, 0], (P, c * corner), (Q, s * corner))  # (10)
        # (9). An approach that forbids curtailment, or a slope, has that row's opposite too.
        available = np.array([0, 1, corner[1]])
        add(list(-available), (P, corner))
        add(list(available) if form.approach == "passive" else none, (P, -corner))
    for sign in (1,) if form.has_recourse else (1, -1):
        add([0, 0, -sign], (P, sign * unit[1]))
    add(none, (P, -unit[2]))
    add(none, (Q, unit[1]))
    add(none, (Q, -unit[2]))
    for m in (BUDGET_M, OBJECTIVE_M):
        for k in range(3):
            add(none, (m, -unit[k]))
    for m in (BUDGET_M, OBJECTIVE_M):
        for k, move in enumerate(MOVES):
            add(none, (m, -unit[k]), (P, -move))
    return np.stack([row for row, _ in rows]), np.array([on for _, on in rows], float)


# The budget's loss (1, u, v) from a unit's variables, short of the term in G.
BUDGET_LOSS = np.zeros((3, LOCAL))
BUDGET_LOSS[:, P], BUDGET_LOSS[:, BUDGET_M] = -np.eye(3), np.eye(3)[:, :1] - MOVES.T


def build(data: Data, held: cuts.Cuts, form: Form, gamma_shift: Array) -> Program:
    """`gamma_shift` (n) is added to each unit's γ, so that each budget has its own derivative."""
    hours, network = data
    year = years(data, form)
    units, count = len(network.g_min), hours.samples.shape[1]
    share = (1 - network.gamma - gamma_shift)[None, :, None]
    dt, sun, mean, reach = (
        year.duration,
        year.sun.T,
        year.mean.T.swapaxes(1, 2),
        year.reach.T.swapaxes(1, 2),
    )

    scales = jnp.concatenate([jnp.ones_like(dt)[:, None], sun[:, :2]], axis=1)
    on_capacity = (scales @ local_matrix(form)[1].T)[:, None]
    size = on_capacity.shape[2]

    def on_moves(values: Array, last: bool) -> Array:
        return jnp.pad(values, [(0, 0), (0, 0), (size - 3, 0) if last else (size - 6, 3)])

    on_capacity += on_moves(share * (sun @ MOVES.T)[:, None], last=False)
    on_shared = jnp.stack([on_capacity, on_moves(-reach, True), on_moves(-reach, False)], axis=3)

    matrix, constant = jax.vmap(lambda c, hour: cuts.coefficients(c, hour, network, form))(
        held, hours
    )
    by_unit = matrix[..., : 6 * units].reshape(*constant.shape, 6, units).swapaxes(2, 3)
    matrix = jnp.concatenate(
        [by_unit.reshape(*constant.shape, -1), matrix[..., 6 * units :]], axis=2
    )

    lengths = 1 - mean @ MOVES.T
    output = jnp.concatenate([0 * mean, -lengths, mean, 0 * mean], axis=2) * dt[:, None, None]
    u = jnp.broadcast_to(year.sun_deviation.T[:, None], (len(dt), units, count))
    deviations = jnp.stack([0 * u, u, year.load_deviation.transpose(2, 0, 1)], axis=3)
    basis = jnp.concatenate([mean[:, :, None], deviations], axis=2) * dt[:, None, None, None]
    is_risk = jnp.arange(count + 1) == 0
    on_price = jnp.broadcast_to(is_risk * network.epsilon / network.budget_beta, (units, count + 1))
    sunshine = jnp.einsum("tjak,tk->ja", basis, sun)
    weight = excess_weight(network.budget_beta, count)
    tail = jnp.where(is_risk[:, None], weight, -jnp.eye(count + 1)).at[:, 0].set(2.0 * is_risk - 1)
    return Program(
        on_shared=on_shared,
        cut_matrix=matrix,
        cut_constant=constant,
        output=output,
        budget_basis=basis,
        budget_shared=jnp.stack([share[0] * sunshine, 0 * sunshine, on_price], axis=2),
        budget_tail=tail,
        epsilon=network.epsilon,
        g_min=network.g_min,
        g_max=network.g_max,
    )


def energy(v: Variables, program: Program) -> Array:
    return (program.output * v.local).sum() - program.epsilon * v.shared[:, 1].sum()


def linear_rows(v: Variables, program: Program, form: Form) -> Rows:
    """The rows without their constants."""
    hour = jnp.concatenate([v.local[..., SETPOINTS].reshape(len(v.risk), -1), v.risk], axis=1)
    loss = v.local @ BUDGET_LOSS.T
    on_shared = sum(program.on_shared[..., k] * v.shared[None, :, k, None] for k in range(3))
    return Rows(
        local=v.local @ local_matrix(form)[0].T + on_shared,
        cuts=jnp.einsum("tcd,td->tc", program.cut_matrix, hour),
        risk=-v.risk,
        yearly=jnp.einsum("tjak,tjk->ja", program.budget_basis, loss)
        + jnp.einsum("jak,jk->ja", program.budget_shared, v.shared)
        + v.tail @ program.budget_tail.T,
        bounds=jnp.concatenate([v.shared[:, :1], -v.shared, -v.tail[:, 1:]], axis=1),
    )


def rows(v: Variables, program: Program, form: Form) -> Rows:
    linear = linear_rows(v, program, form)
    sizes = jnp.stack([-program.g_max, program.g_min], axis=1)
    bounds = linear.bounds + jnp.pad(sizes, [(0, 0), (0, linear.bounds.shape[1] - 2)])
    return linear._replace(cuts=linear.cuts + program.cut_constant, bounds=bounds)


def forces(multipliers: Rows, like: Variables, program: Program, form: Form) -> Variables:
    """The transpose of `linear_rows`."""
    return jax.linear_transpose(lambda v: linear_rows(v, program, form), like)(multipliers)[0]


def from_admm(state: State, data: Data, program: Program, form: Form) -> tuple[Variables, Rows]:
    """The ADMM's variables and multipliers, in this program's terms."""
    z, year = state.z, years(data, form)
    yearly, moves = z.yearly, z.moves
    lost = -mix(MOVES, z.x.p) - yearly.prices[:, :1, None] * year.reach
    local = jnp.concatenate([moves.excess, jnp.maximum(lost, 0), z.x.p, z.x.q], axis=1)
    v = Variables(
        local=local.transpose(2, 0, 1),
        risk=z.risk.x,
        shared=jnp.concatenate([yearly.capacity[:, None], yearly.prices], axis=1),
        tail=jnp.concatenate([yearly.threshold[:, None], yearly.excess], axis=1),
    )

    # A corner's force on q goes to its tightest facet, and what is left of that on p to (9).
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
    on_excess = each_unit(partial(master.hourly_forces, form=form), year)(moves, z.duals)[1]
    unmoved = each_unit(support_l1.lengths, year)() - moves.objective
    parts = [corners, signs.p[:, 1:2], *opposite, signs.p[:, 2:], signs.q[:, 1:]]
    local = jnp.concatenate([*parts, on_excess, unmoved, moves.budget, moves.objective], axis=1)
    bounds = jnp.zeros((len(p), 3 + z.duals.budget.shape[1]))
    y = Rows(
        local.transpose(2, 0, 1), state.cut_multipliers(), -z.risk.floor, z.duals.budget, bounds
    )
    y = jax.tree.map(lambda a: jnp.maximum(a, 0), y)

    # The ADMM keeps bounds by clipping: their multipliers are the forces left over.
    left = jax.tree.map(jnp.subtract, forces(y, v, program, form), jax.grad(energy)(v, program))
    bounds = jnp.concatenate([-left.shared[:, :1], left.shared, left.tail[:, 1:]], axis=1)
    at_bound = rows(v, program, form).bounds >= -AT_BOUND * state.scale.size[:, None]
    return v, y._replace(bounds=jnp.where(at_bound, jnp.maximum(bounds, 0), 0))
