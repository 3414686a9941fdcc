"""`C Y⁻¹ B` for a sparse `Y`, at a cost that follows the size of the network.

This is nested dissection. The network is cut into blocks that meet at separator nodes. Each block
passes its currents up to its boundary, the smaller network of separators is solved in the same
way, and each block finds its outputs from its own currents and the voltages on its boundary.
Blocks are dense and of one shape, so a level is two batched matrix products.

Phasors are real arrays of (rows, 2, points): a real and an imaginary part, with the operating
points side by side in memory.
"""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from jaxwdar.grid.flow.partition import BOUNDARY_NODES, SEPARATOR, Partition, partition
from jaxwdar.grid.linear import COLUMNS_PER_SOLVE, slices

Phasors: TypeAlias = Float[Array, "rows 2 points"]

BLOCK_INPUTS = 24
# Padding, gathering and small products make blocks this many times dearer than their arithmetic.
BLOCK_OVERHEAD = 3
TERMS = 4


class Dense(NamedTuple):
    """The whole map as one matrix."""

    matrix: Float[Array, "2*outputs 2*inputs"]

    @property
    def rows(self) -> int:
        return len(self.matrix) // 2

    def __call__(self, currents: Phasors) -> Phasors:
        return _product(self.matrix, currents[: self.matrix.shape[1] // 2])

    def single(self) -> "Dense":
        """In 32 bits."""
        return Dense(self.matrix.astype(jnp.float32))


class Coupling(NamedTuple):
    """What the currents of the last few ports add to many rows."""

    columns: Float[Array, "ports 2 rows"]

    def __call__(self, currents: Phasors) -> Phasors:
        own = currents[-len(self.columns) :].astype(self.columns.dtype)
        turned = jnp.stack([-own[:, 1], own[:, 0]], axis=1)
        both = jnp.stack([own, turned], axis=1)
        return jnp.einsum("kcr,kcap->rap", self.columns, both, precision="highest")


class SegmentSum(NamedTuple):
    """Sums of rows, as a few gathers. XLA's own scatter takes one row at a time on a CPU."""

    rows: Int[Array, "sums terms"]
    used: Bool[Array, "sums terms"]
    further: "SegmentSum | None"
    """Adds up the partial sums of segments that have more than `TERMS` rows."""

    @staticmethod
    def of(segment: np.ndarray, count: int, row: np.ndarray | None = None) -> "SegmentSum":
        """Each `row`, by default every one, is added to its `segment`."""
        slot, most = _slots(segment)
        pieces = np.maximum(-(-np.bincount(segment, minlength=count) // TERMS), 1)
        shape = (pieces.sum(), min(most, TERMS))
        index, used = np.zeros(shape, np.int32), np.zeros(shape, bool)
        place = ((np.cumsum(pieces) - pieces)[segment] + slot // TERMS, slot % TERMS)
        index[place], used[place] = np.arange(len(segment)) if row is None else row, True
        further = (
            SegmentSum.of(np.repeat(np.arange(count), pieces), count) if most > TERMS else None
        )
        return jax.device_put(SegmentSum._make((index, used, further)))

    def __call__(self, values: Phasors) -> Phasors:
        if not len(values):
            values = jnp.zeros((1, *values.shape[1:]), values.dtype)
        first, *others = (
            jnp.where(used[:, None, None], rows_of(values, index), 0)
            for index, used in zip(self.rows.T, self.used.T, strict=True)
        )
        sums = sum(others, first)
        return sums if self.further is None else self.further(sums)


class Blocks(NamedTuple):
    """One level of the dissection, and the map of its separators."""

    inputs: Int[Array, "blocks inputs"]
    up: Float[Array, "blocks 2*boundary 2*inputs"]
    boundary: Int[Array, "blocks boundary"]
    gathered: SegmentSum
    separators: "Transfer"
    down: Float[Array, "blocks 2*outputs 2*(inputs+boundary)"]
    outputs: Int[Array, " rows"]

    @property
    def rows(self) -> int:
        return len(self.outputs)

    def __call__(self, currents: Phasors) -> Phasors:
        own = rows_of(currents, self.inputs)
        passed = _product(self.up, own).reshape(-1, *currents.shape[1:])
        summed = self.gathered(passed)
        # An ungrounded part has a vast impedance to ground, which leaves 32 bits no room.
        volts = self.separators(summed.astype(jnp.float64)).astype(currents.dtype)
        known = jnp.concatenate([own, rows_of(volts, self.boundary)], axis=1)
        return rows_of(_product(self.down, known).reshape(-1, *currents.shape[1:]), self.outputs)

    def single(self) -> "Blocks":
        """With the blocks in 32 bits."""
        return self._replace(up=self.up.astype(jnp.float32), down=self.down.astype(jnp.float32))


Transfer: TypeAlias = Dense | Blocks


def rows_of(values: Array, index: Int[Array, "..."]) -> Array:
    """`values[index]`, without the test of bounds that would keep it from being vectorised."""
    if not index.size:
        return jnp.zeros((*index.shape, *values.shape[1:]), values.dtype)
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def parts(values: np.ndarray) -> np.ndarray:
    """Complex values with their real and imaginary parts on a new second axis."""
    return np.stack([values.real, values.imag], axis=1)


def squared(phasors: Phasors) -> Float[Array, "rows points"]:
    """The squared magnitudes."""
    return phasors[:, 0] ** 2 + phasors[:, 1] ** 2


def as_complex(phasors: Phasors) -> Complex[Array, "rows points"]:
    return jax.lax.complex(phasors[:, 0], phasors[:, 1])


def solved(factors: SuperLU, outputs: sparse.csr_array, inputs: sparse.csr_array) -> np.ndarray:
    """The dense `outputs Y⁻¹ inputsᵀ`."""
    result = np.empty((outputs.shape[0], inputs.shape[0]), complex)
    for block in slices(inputs.shape[0], COLUMNS_PER_SOLVE):
        result[:, block] = outputs @ factors.solve(inputs[block].T.toarray().astype(complex))
    return result


def transfer(
    matrix: sparse.csr_array, inputs: sparse.csr_array, outputs: sparse.csr_array, bus: np.ndarray
) -> Transfer:
    """The map `outputs matrix⁻¹ inputsᵀ`, in whichever form is cheaper to apply.

    `inputs` and `outputs` have a column for each node, and `bus` labels the nodes by their bus.
    """
    wide, tall = inputs.shape[0], outputs.shape[0]
    by_blocks = tall * (BLOCK_INPUTS + BOUNDARY_NODES) + wide * BOUNDARY_NODES
    if BLOCK_OVERHEAD * by_blocks < wide * tall:
        bus = np.unique(bus, return_inverse=True)[1]
        cut = partition(matrix, inputs, outputs, bus, BLOCK_INPUTS)
        # In a tight mesh nearly every node may be a separator, and nothing is gained.
        if 0 < np.mean(cut.node == SEPARATOR) < 1 - 1 / BLOCK_OVERHEAD:
            return _blocks(matrix, inputs, outputs, bus, cut)
    return Dense(real_form(solved(splu(sparse.csc_array(matrix, dtype=complex)), outputs, inputs)))


def _blocks(
    matrix: sparse.csr_array,
    inputs: sparse.csr_array,
    outputs: sparse.csr_array,
    bus: np.ndarray,
    cut: Partition,
) -> Blocks:
    nodes, count = len(bus), int(max(part.max() for part in cut[:3])) + 1
    inside, between = np.flatnonzero(cut.node != SEPARATOR), np.flatnonzero(cut.node == SEPARATOR)
    (input_slot, wide), (output_slot, tall), (boundary_slot, rim) = (
        _slots(block) for block in (cut.input, cut.output, cut.boundary[:, 0])
    )
    # Each block gets its own copy of the separators around it, numbered after the true nodes.
    keys = cut.boundary[:, 0] * nodes + cut.boundary[:, 1]
    copies = nodes + cut.boundary[:, 0] * rim + boundary_slot

    def local(rows: sparse.sparray, block: np.ndarray) -> sparse.csr_array:
        entries = sparse.coo_array(rows)
        entries.eliminate_zeros()
        row, node = entries.row, entries.col.copy()
        shared = cut.node[node] == SEPARATOR
        node[shared] = copies[np.searchsorted(keys, block[row[shared]] * nodes + node[shared])]
        return sparse.csr_array((entries.data, (row, node)), (len(block), nodes + count * rim))

    # Blocks do not touch, so one solve gives the response to the same slot of every block.
    injected = np.zeros((nodes + count * rim, wide + rim), complex)
    injected[:, :wide] = (local(inputs, cut.input).T @ _one_hot(input_slot, wide)).toarray()
    volts = np.zeros_like(injected)
    volts[copies, wide + boundary_slot] = 1
    drawn = local(matrix[inside], cut.node[inside])
    factors = splu(sparse.csc_array(drawn[:, inside], dtype=complex))
    volts[inside] = factors.solve(injected[inside] - drawn @ volts)
    passed = (injected - local(matrix.T[inside], cut.node[inside]).T @ volts[inside])[nodes:]
    passed = passed.reshape(count, rim, wide + rim)
    down = np.zeros((count, tall, wide + rim), complex)
    down[cut.output, output_slot] = local(outputs, cut.output) @ volts

    gathered, boundary = np.zeros((count, wide), np.int32), np.zeros((count, rim), np.int32)
    gathered[cut.input, input_slot] = np.arange(len(input_slot))
    boundary[cut.boundary[:, 0], boundary_slot] = np.searchsorted(between, cut.boundary[:, 1])
    first, second = np.broadcast_arrays(boundary[:, :, None], boundary[:, None])
    schur = matrix[between][:, between] - sparse.csr_array(
        (passed[..., wide:].ravel(), (first.ravel(), second.ravel())), 2 * between.shape
    )
    each = sparse.eye_array(len(between), format="csr")
    return Blocks(
        jax.device_put(gathered),
        real_form(passed[..., :wide]),
        jax.device_put(boundary),
        SegmentSum.of(boundary.ravel()[copies - nodes], len(between), copies - nodes),
        transfer(schur, each, each, bus[between]),
        real_form(down),
        jax.device_put((cut.output * tall + output_slot).astype(np.int32)),
    )


def _slots(block: np.ndarray) -> tuple[np.ndarray, int]:
    """The place of each item within its block, and the most that any block holds."""
    order = np.argsort(block, kind="stable")
    slot = np.empty_like(order)
    slot[order] = np.arange(len(block)) - np.searchsorted(block[order], block[order])
    return slot, int(slot.max(initial=0)) + 1


def _one_hot(index: np.ndarray, width: int) -> sparse.csr_array:
    return sparse.eye_array(width, format="csr")[index]


def real_form(matrix: np.ndarray) -> Any:
    """A complex matrix as the real one that acts on `Phasors`: real products are far quicker."""
    *batch, tall, wide = matrix.shape
    columns = [np.stack([part.real, part.imag], axis=-2) for part in (matrix, 1j * matrix)]
    return np.stack(columns, axis=-1).reshape(*batch, 2 * tall, 2 * wide)


def _product(matrix: Array, phasors: Array) -> Array:
    *batch, rows, _, points = phasors.shape
    flat = jnp.matmul(matrix, phasors.reshape(*batch, 2 * rows, points), precision="highest")
    return flat.reshape(*batch, matrix.shape[-2] // 2, 2, points)
