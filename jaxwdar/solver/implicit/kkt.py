"""Solving `(D + JᵀWJ) x = r` for the program's rows `J`, by its structure.

Each unit and hour has a 12 × 12 block. The cuts join the units of one hour, by Woodbury's
identity if they are few.
The border joins the hours (a Schur complement): for each unit it has the three shared variables
and the multipliers of the yearly rows. Time and memory are linear in the hours.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Float, Int

from jaxwdar.model import tracing
from jaxwdar.model.arrays import block_of, block_size, one_by_one, per_block
from jaxwdar.solver.data import Form
from jaxwdar.solver.implicit import settings
from jaxwdar.solver.implicit.program import (
    BUDGET_LOSS,
    EFFORT,
    LOCAL,
    SETPOINTS,
    TERMS,
    Constraints,
    Program,
    Variables,
    effort,
    linear_rows,
    local_matrix,
    transposed,
)
from jaxwdar.solver.linalg import inverse_root


class System(NamedTuple):
    """The matrix `D + JᵀWJ`."""

    program: Program
    weights: Constraints  # W
    diagonal: Variables  # D
    free: Variables  # 1, or 0 for a variable that is held at zero

    def apply(self, x: Variables, form: Form) -> Variables:
        """The product with `x`."""
        held = jax.tree.map(jnp.multiply, x, self.free)
        weighted = jax.tree.map(jnp.multiply, linear_rows(held, self.program, form), self.weights)
        product = transposed(weighted, x, self.program, form)
        product = jax.tree.map(jnp.add, product, jax.grad(effort)(held, self.program))
        return jax.tree.map(lambda p, f, d, x: f * p + d * x, product, self.free, self.diagonal, x)


class HourFactor(NamedTuple):
    """An hour's inverse is `Rᵀ FᵀF R`, or with few cuts `Rᵀ (I − FᵀF) R`. `R` is block diagonal."""

    unit_root: Float[Array, "hours units 12 12"]  # R
    risk_root: Float[Array, "hours samples+1"]
    cuts: Float[Array, "hours rank 6*units+samples+1"]  # F
    border: Float[Array, "hours units 12 6"]  # R times the columns of shared variables and loss


class Factorisation(NamedTuple):
    """The hours' factors, and the LU factors of the border's Schur complement."""

    hours: HourFactor
    tail_inverse: Float[Array, "units samples+1"]
    scale: Float[Array, "units samples+4"]  # equilibrates the border; zero for what is held
    schur: tuple[Float[Array, "border border"], Int[Array, " border"]]


def _has_few_cuts(program: Program) -> bool:
    """Whether Woodbury's identity is cheaper. It loses far more to rounding."""
    return program.cut_matrix.shape[1] < program.cut_matrix.shape[2]


def workspace(program: Program) -> Factorisation:
    """Room for a factorisation, which each Newton step overwrites."""
    hours, units, yearly, _ = program.budget_basis.shape
    border = units * (yearly + 3)
    cuts, variables = program.cut_matrix.shape[1:]
    shapes = (units, LOCAL, LOCAL), (yearly,), (min(cuts, variables), variables), (units, LOCAL, 6)
    return Factorisation(
        HourFactor(*(jnp.zeros((hours, *shape)) for shape in shapes)),
        jnp.zeros((units, yearly)),
        jnp.zeros((units, yearly + 3)),
        (jnp.zeros((border, border)), jnp.zeros(border, jnp.int32)),
    )


def _inverse_roots(matrices: Array, diagonal: Array) -> Array:
    """`inverse_root` of each matrix plus a diagonal, with no pivot lost to rounding."""
    diagonal += settings.PIVOT_FLOOR * jnp.diagonal(matrices, 0, -2, -1)
    size = diagonal.shape[-1]
    flat = matrices.reshape(-1, size, size) + jax.vmap(jnp.diag)(diagonal.reshape(-1, size))
    return jnp.reshape(jax.vmap(inverse_root)(flat), matrices.shape)


def _eliminate_hours(
    system: System, start: Array, size: int, form: Form
) -> tuple[HourFactor, Float[Array, "block units 6 units 6"]]:
    """The factors of some hours, and what each leaves on the shared variables and the loss."""
    program, weights, diagonal, free = system
    coupling, cuts = block_of((program.coupling, program.cut_matrix), start, size)
    w, w_cuts, w_risk = block_of(weights[:3], start, size)
    (d, d_risk), (movable, free_risk) = block_of((diagonal[:2], free[:2]), start, size)
    units, tie_break = w.shape[1], block_of(program.tie_break, start, size)
    w = jnp.concatenate([w, jnp.tile(tie_break[:, None, None], (1, units, len(EFFORT)))], axis=2)
    own, terms = np.split(np.concatenate([local_matrix(form), EFFORT]), [LOCAL], axis=1)

    def gram(left: np.ndarray, right: np.ndarray) -> Array:
        return jnp.tensordot(w, left[:, :, None] * right[:, None], 1)

    root = _inverse_roots(gram(own, own) * movable[..., None] * movable[..., None, :], d)
    root *= movable[..., None, :]
    risk_root = free_risk / jnp.sqrt(d_risk + w_risk)

    def on_shared(by_term: Array) -> Array:
        return jnp.dot(by_term * coupling[:, :, None], TERMS)

    loss = jnp.broadcast_to(BUDGET_LOSS.T, (size, units, LOCAL, 3))
    border = root @ jnp.concatenate([on_shared(gram(own, terms)), loss], axis=3)
    direct = on_shared(on_shared(gram(terms, terms)).swapaxes(2, 3))

    def each_unit(rows: Array, blocks: Array) -> Array:
        by_unit = rows[..., : 6 * units].reshape(size, -1, units, 6)
        return jnp.einsum("tcjk,tjkl->tcjl", by_unit, blocks).reshape(size, -1, 6 * units)

    on_units = each_unit(cuts, root[..., SETPOINTS, SETPOINTS].swapaxes(2, 3))
    white = jnp.concatenate([on_units, cuts[..., 6 * units :] * risk_root[:, None]], axis=2)
    if _has_few_cuts(program):
        joint = _inverse_roots(white @ white.swapaxes(1, 2), 1 / w_cuts) @ white
        own_part, sign = border, 1
    else:
        ones = jnp.ones((size, white.shape[2]))
        joint = _inverse_roots(white.swapaxes(1, 2) @ (w_cuts[..., None] * white), ones)
        own_part, sign = border[:, :, : SETPOINTS.start], -1
    seen = each_unit(joint, border[:, :, SETPOINTS])
    left = sign * (seen.swapaxes(1, 2) @ seen).reshape(size, units, 6, units, 6)
    alone = jnp.pad(direct, [(0, 0), (0, 0), (0, 3), (0, 3)]) - own_part.swapaxes(2, 3) @ own_part
    left += alone[:, :, :, None] * jnp.eye(units)[None, :, None, :, None]
    return HourFactor(root, risk_root, joint, border), left


def _tied(border: Array, ratio: Array | np.ndarray | None) -> Array:
    """Under an allocation, sum the capacities' rows into the first, which is the common size."""
    if ratio is None:
        return border
    return border.at[:, 0].set(0).at[0, 0].set(jnp.tensordot(ratio, border[:, 0], 1))


def factorise(system: System, room: Factorisation, form: Form) -> Factorisation:
    """Factorise the system, into the `room` of an earlier factorisation or of `workspace`."""
    program, weights, diagonal, free = system
    hours, units, yearly, _ = program.budget_basis.shape
    width = 3 + yearly
    per_hour = 3 * units**2 * width + program.cut_matrix[0].size
    size = block_size(hours, max(per_block(per_hour), settings.LEAST_BLOCK))

    def block(index: Array, carry: tuple) -> tuple:
        stored, on_shared, on_yearly = carry
        start = jnp.minimum(index * size, hours - size)
        found, left = _eliminate_hours(system, start, size, form)
        # The last block overlaps the one before it, and those hours count once.
        left *= (start + jnp.arange(size) >= index * size)[:, None, None, None, None]
        basis = block_of(program.budget_basis, start, size)
        spread = sum(
            left[:, :, 3:, :, 3 + k, None] * basis[:, None, None, ..., k] for k in range(3)
        )
        by_loss = jnp.concatenate([left[:, :, 3:, :, :3], spread], axis=4)
        stored = jax.tree.map(
            lambda whole, part: jax.lax.dynamic_update_slice_in_dim(whole, part, start, 0),
            stored,
            found,
        )
        on_yearly += jnp.einsum("tiak,tikjb->iajb", basis, by_loss)
        return stored, on_shared + left[:, :, :3, :, :3].sum(0), on_yearly

    first = room.hours, jnp.zeros((units, 3, units, 3)), jnp.zeros((units, yearly, units, width))
    stored, on_shared, on_yearly = tracing.fori_loop(0, -(-hours // size), block, first)
    on_shared = jnp.concatenate([on_shared, on_yearly[..., :3].transpose(2, 3, 0, 1)], axis=3)
    schur = jnp.concatenate([on_shared, on_yearly], axis=1)

    bounds = weights.bounds
    tail_inverse = 1 / (diagonal.tail + jnp.pad(bounds[:, 4:], [(0, 0), (1, 0)]))
    tail = jnp.einsum("ak,jk,bk->jab", program.budget_tail, tail_inverse, program.budget_tail)
    on_diagonal = diagonal.shared + bounds[:, 1:4].at[:, 0].add(bounds[:, 0])
    own = jax.vmap(jnp.diag)(jnp.concatenate([on_diagonal, -1 / weights.yearly], axis=1))
    own = own.at[:, 3:, 3:].add(-tail).at[:, 3:, :3].add(program.budget_shared)
    own = own.at[:, :3, 3:].add(program.budget_shared.swapaxes(1, 2))
    schur += own[:, :, None] * jnp.eye(units)[:, None, :, None]

    schur = _tied(_tied(schur, program.ratio).transpose(2, 3, 0, 1), program.ratio)
    schur = schur.reshape(units * width, -1)
    movable = jnp.concatenate([free.shared, jnp.ones_like(weights.yearly)], axis=1)
    held = _tied(movable, program.ratio).ravel() == 0
    scale = jnp.where(held, 0, jnp.abs(jnp.diagonal(schur)) ** -0.5)
    factors = lu_factor(jnp.outer(scale, scale) * schur + jnp.diag(held))
    return Factorisation(stored, tail_inverse, scale.reshape(units, width), factors)


def substitute(system: System, factor: Factorisation, r: Variables) -> Variables:
    """The solution for the right side `r`, as far as the factorisation's rounding allows."""
    program, (unit_root, risk_root, cuts, border) = system.program, factor.hours
    hours, units = r.local.shape[:2]

    def within_hours(local: Array, risk: Array) -> tuple[Array, Array]:
        """The middle of each hour's inverse, on whitened variables."""
        flat = jnp.concatenate([local[..., SETPOINTS].reshape(hours, -1), risk], axis=1)
        joint = jnp.einsum("tc,tcd->td", jnp.einsum("tcd,td->tc", cuts, flat), cuts)
        flat = flat - joint if _has_few_cuts(program) else joint
        setpoints = flat[:, : 6 * units].reshape(hours, units, 6)
        return jnp.concatenate([local[..., : SETPOINTS.start], setpoints], 2), flat[:, 6 * units :]

    def from_border(x: Array) -> Array:
        loss = jnp.einsum("tjak,ja->tjk", program.budget_basis, x[:, 3:])
        shared = jnp.broadcast_to(x[:, :3], loss.shape)
        return jnp.einsum("tjab,tjb->tja", border, jnp.concatenate([shared, loss], axis=2))

    local, risk = jnp.einsum("tjab,tjb->tja", unit_root, r.local), risk_root * r.risk
    on_tail = program.budget_tail
    rest = jnp.concatenate([r.shared, -(factor.tail_inverse * r.tail) @ on_tail.T], axis=1)
    rest -= jax.linear_transpose(from_border, rest)(within_hours(local, risk)[0])[0]
    rest = factor.scale * _tied(rest, program.ratio)
    x = one_by_one(lu_solve)(factor.schur, rest.ravel())
    x = factor.scale * x.reshape(rest.shape)
    if program.ratio is not None:
        x = x.at[:, 0].set(program.ratio * x[0, 0])
    local, risk = within_hours(local - from_border(x), risk)
    return Variables(
        local=jnp.einsum("tjab,tja->tjb", unit_root, local),
        risk=risk_root * risk,
        shared=x[:, :3],
        tail=factor.tail_inverse * (r.tail - x[:, 3:] @ on_tail),
    )


def solve(system: System, factor: Factorisation, r: Variables, form: Form) -> Variables:
    """The solution for `r`, refined: the weights span ten orders of magnitude.

    It is linear in `r`, and JAX can transpose it.
    """
    # One vector: JAX cannot transpose a solve if a part of its right side is a constant zero.
    flat, unravel = ravel_pytree(r)

    def product(x: Array) -> Array:
        return ravel_pytree(system.apply(unravel(x), form))[0]

    def refined(_: object, right: Array) -> Array:
        def refine(_: Array, x: Array) -> Array:
            return x + ravel_pytree(substitute(system, factor, unravel(right - product(x))))[0]

        return tracing.fori_loop(0, settings.REFINEMENTS, refine, jnp.zeros_like(right))

    return unravel(jax.lax.custom_linear_solve(product, flat, refined, symmetric=True))
