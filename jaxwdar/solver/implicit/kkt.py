"""Solving `(D + JᵀWJ) x = r` for the program's rows `J`, by its structure.

Each unit and hour has a 12 × 12 block. The cuts join the units of one hour (Woodbury's identity),
and the shared variables and yearly rows join the hours (a Schur complement). Time and memory are
linear in the hours.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwdar.model.arrays import Array, block_of, block_size
from jaxwdar.solver import settings
from jaxwdar.solver.data import Form
from jaxwdar.solver.implicit.program import (
    BUDGET_LOSS,
    LOCAL,
    SETPOINTS,
    Program,
    Rows,
    Variables,
    forces,
    linear_rows,
    local_matrix,
)
from jaxwdar.solver.linalg import inverse_root


class System(NamedTuple):
    program: Program
    weights: Rows  # W
    diagonal: Variables  # D
    free: Variables  # 1, or 0 for a variable that is held at zero

    def apply(self, x: Variables, form: Form) -> Variables:
        held = jax.tree.map(jnp.multiply, x, self.free)
        weighted = jax.tree.map(jnp.multiply, linear_rows(held, self.program, form), self.weights)
        product = forces(weighted, x, self.program, form)
        return jax.tree.map(lambda p, f, d, x: f * p + d * x, product, self.free, self.diagonal, x)


class Factor(NamedTuple):
    """An hour's inverse is `Rᵀ (I − FᵀF) R`, with `R` block diagonal."""

    unit_root: Array  # R; T × n × 12 × 12
    risk_root: Array  # T × (N + 1)
    cuts: Array  # F; T × C × (n·6 + N + 1)
    border: Array  # R times the border's columns; T × n × 12 × (N + 4)
    tail_inverse: Array  # n × (N + 1)
    schur_inverse: Array  # n (N + 4) squared


def factorise(system: System, form: Form) -> Factor:
    program, weights, diagonal, free = system
    hours, units = free.local.shape[:2]
    matrix = local_matrix(form)[0]
    products = np.einsum("ra,rb->rab", matrix, matrix).reshape(len(matrix), -1)
    width = 3 + weights.yearly.shape[1]
    size = block_size(hours, settings.KKT_ELEMENTS // (units * 6 * units * width))
    risk_root = free.risk / jnp.sqrt(diagonal.risk + weights.risk)
    by_hour = (
        (program.on_shared, program.cut_matrix, program.budget_basis),
        (weights.local, weights.cuts, diagonal.local, free.local, risk_root),
    )

    def block(index: Array, carry: tuple) -> tuple:
        stored, own, across = carry
        start = jnp.minimum(index * size, hours - size)
        (on_shared, cuts, basis), (w, w_cuts, d, movable, risk) = block_of(by_hour, start, size)
        # The last block overlaps the one before it, and those hours count once.
        counts = (start + jnp.arange(size) >= index * size)[:, None, None, None]

        blocks = (w @ products).reshape(size, units, LOCAL, LOCAL)
        blocks *= movable[..., None] * movable[..., None, :]
        blocks += (d + settings.PIVOT_FLOOR * jnp.diagonal(blocks, 0, 2, 3))[..., None] * np.eye(
            LOCAL
        )[None, None]
        root = jax.vmap(inverse_root)(blocks.reshape(-1, LOCAL, LOCAL)).reshape(blocks.shape)
        root *= movable[..., None, :]

        weighted = w[..., None] * on_shared
        columns = jnp.concatenate(
            [
                jnp.einsum("ra,tjrk->tjak", matrix, weighted),
                jnp.einsum("ka,tjbk->tjab", BUDGET_LOSS, basis),
            ],
            3,
        )
        border = root @ columns
        direct = jnp.einsum("tjra,tjrb->jab", counts * weighted, on_shared)
        own += jnp.pad(direct, [(0, 0), (0, width - 3), (0, width - 3)])
        own -= jnp.einsum("tjka,tjkb->jab", counts * border, border)

        on_units = cuts[..., : 6 * units].reshape(size, -1, units, 6)
        on_units = jnp.einsum("tcjk,tjlk->tcjl", on_units, root[..., SETPOINTS, SETPOINTS])
        white = jnp.concatenate(
            [on_units.reshape(size, -1, 6 * units), cuts[..., 6 * units :] * risk[:, None]], 2
        )
        gram = white @ white.swapaxes(1, 2)
        floor = 1 / w_cuts + settings.PIVOT_FLOOR * jnp.diagonal(gram, 0, 1, 2)
        low_rank = (
            jax.vmap(inverse_root)(gram + floor[..., None] * jnp.eye(gram.shape[1])[None]) @ white
        )

        pairs = low_rank[..., : 6 * units].swapaxes(1, 2) @ low_rank[..., : 6 * units]
        seen = counts * border[:, :, SETPOINTS]
        half = jnp.einsum("tmik,tikb->tmib", pairs.reshape(size, -1, units, 6), seen)
        across += jnp.einsum("tjka,tjkm->jam", seen, half.reshape(size, units, 6, -1))
        stored = jax.tree.map(
            lambda whole, part: jax.lax.dynamic_update_slice_in_dim(whole, part, start, 0),
            stored,
            (root, low_rank, border),
        )
        return stored, own, across

    shapes = ((hours, units, LOCAL, LOCAL), program.cut_matrix.shape, (hours, units, LOCAL, width))
    start = (
        tuple(map(jnp.zeros, shapes)),
        jnp.zeros((units, width, width)),
        jnp.zeros((units, width, units * width)),
    )
    (root, low_rank, border), own, across = jax.lax.fori_loop(0, -(-hours // size), block, start)

    bounds = weights.bounds
    tail_inverse = 1 / (diagonal.tail + jnp.pad(bounds[:, 4:], [(0, 0), (1, 0)]))
    tail = jnp.einsum("ak,jk,bk->jab", program.budget_tail, tail_inverse, program.budget_tail)
    on_diagonal = diagonal.shared + bounds[:, 1:4].at[:, 0].add(bounds[:, 0])
    own = own.at[:, 3:, 3:].add(-tail).at[:, 3:, :3].add(program.budget_shared)
    own = own.at[:, :3, 3:].add(program.budget_shared.swapaxes(1, 2))
    own += jax.vmap(jnp.diag)(jnp.concatenate([on_diagonal, -1 / weights.yearly], axis=1))
    schur = across.reshape(units * width, -1) + jnp.einsum(
        "jab,ji->jaib", own, jnp.eye(units)
    ).reshape(units * width, -1)
    movable = jnp.concatenate([free.shared, jnp.ones_like(weights.yearly)], axis=1).ravel()
    scale = movable / jnp.sqrt(jnp.abs(jnp.diagonal(schur)))
    scale = jnp.outer(scale, scale)
    inverse = scale * jnp.linalg.inv(scale * schur + jnp.diag(1 - movable))
    return Factor(root, risk_root, low_rank, border, tail_inverse, inverse)


def substitute(system: System, factor: Factor, r: Variables) -> Variables:
    hours, units = r.local.shape[:2]

    def within_hours(local: Array, risk: Array) -> tuple[Array, Array]:
        """`(I − FᵀF)` on whitened variables."""
        flat = jnp.concatenate([local[..., SETPOINTS].reshape(hours, -1), risk], axis=1)
        flat -= jnp.einsum("tc,tcd->td", jnp.einsum("tcd,td->tc", factor.cuts, flat), factor.cuts)
        setpoints = flat[:, : 6 * units].reshape(hours, units, 6)
        return jnp.concatenate([local[..., : SETPOINTS.start], setpoints], 2), flat[:, 6 * units :]

    local, risk = jnp.einsum("tjab,tjb->tja", factor.unit_root, r.local), factor.risk_root * r.risk
    on_tail = system.program.budget_tail
    rest = jnp.concatenate([r.shared, -(factor.tail_inverse * r.tail) @ on_tail.T], axis=1)
    rest -= jnp.einsum("tjkb,tjk->tjb", factor.border, within_hours(local, risk)[0]).sum(0)
    border = (factor.schur_inverse @ rest.ravel()).reshape(rest.shape)
    local -= (factor.border * border[None, :, None]).sum(3)
    local, risk = within_hours(local, risk)
    return Variables(
        local=jnp.einsum("tjab,tja->tjb", factor.unit_root, local),
        risk=factor.risk_root * risk,
        shared=border[:, :3],
        tail=factor.tail_inverse * (r.tail - border[:, 3:] @ on_tail),
    )


def solve(system: System, factor: Factor, r: Variables, form: Form) -> Variables:
    """Substitution with iterative refinement: the weights span ten orders of magnitude."""

    def refine(_: Array, x: Variables) -> Variables:
        left = jax.tree.map(jnp.subtract, r, system.apply(x, form))
        return jax.tree.map(jnp.add, x, substitute(system, factor, left))

    return jax.lax.fori_loop(0, settings.REFINEMENTS, refine, jax.tree.map(jnp.zeros_like, r))
