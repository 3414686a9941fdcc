"""Cutting a network into blocks that meet only at a few separating buses."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, depth_first_order

SEPARATOR = -1
# Room in a block for the nodes around it: three three-phase buses.
BOUNDARY_NODES = 9
# Outputs are spread unevenly, so a block may hold this many times its share of them.
OUTPUT_ROOM = 1.3


class Partition(NamedTuple):
    """The block of each node, input and output. A node between blocks has `SEPARATOR`."""

    node: np.ndarray
    input: np.ndarray
    output: np.ndarray
    boundary: np.ndarray
    """Sorted pairs of a block and a separator node that it touches."""


def partition(
    matrix: sparse.csr_array,
    inputs: sparse.csr_array,
    outputs: sparse.csr_array,
    bus: np.ndarray,
    size: int,
) -> Partition:
    """Blocks of about `size` inputs each.

    `matrix` is nodes × nodes, and `inputs` and `outputs` have a row each and a column for each
    node. Only their patterns matter. `bus` numbers each node's bus, which is never split.
    """
    ends = [_pattern(inputs), _pattern(outputs)]
    room = np.array([size, np.ceil(OUTPUT_ROOM * size * outputs.shape[0] / inputs.shape[0])])
    member = sparse.csr_array((np.ones(len(bus)), (np.arange(len(bus)), bus)))
    # An input or output is counted at one of its buses.
    homes = [bus[part.indices[part.indptr[:-1][np.diff(part.indptr) > 0]]] for part in ends]
    weight = np.stack([np.bincount(home, minlength=member.shape[1]) for home in homes], axis=1)
    links = _pattern(matrix) + _pattern(matrix.T)
    cut = _separators(member.T @ links @ member, weight, np.bincount(bus), room)

    # What is left falls into pieces. Inputs and outputs are vertices too, so that one that
    # touches only separators is a piece of its own.
    touches = sparse.vstack([links, *ends], format="csr")
    inside = np.concatenate([~cut[bus], np.ones(touches.shape[0] - len(bus), bool)])
    rows, columns = touches.nonzero()
    joined = inside[rows] & inside[columns]
    graph = sparse.coo_array(
        (np.ones(joined.sum()), (rows[joined], columns[joined])), 2 * inside.shape
    )
    count, piece = connected_components(graph, directed=False)
    outward = inside[rows] & ~inside[columns]
    around = sparse.csr_array(
        (np.ones(outward.sum()), (piece[rows[outward]], columns[outward])), (count, len(bus))
    )
    splits = np.cumsum([len(bus), inputs.shape[0]])
    held = np.stack([np.bincount(part, minlength=count) for part in np.split(piece, splits)[1:]], 1)
    block, boundary = _packed(np.unique(piece[inside]), held, around, room)
    of_node, of_input, of_output = np.split(np.where(inside, block[piece], SEPARATOR), splits)
    return Partition(of_node, of_input, of_output, boundary)


def _pattern(matrix: sparse.sparray) -> sparse.csr_array:
    return sparse.csr_array(matrix != 0, dtype=float)


def _separators(
    graph: sparse.csr_array, weight: np.ndarray, nodes: np.ndarray, room: np.ndarray
) -> np.ndarray:
    """The buses to cut at, found from the leaves of a spanning tree towards its root."""
    count = len(nodes)
    parent, order = np.full(count, -1), []
    islands = connected_components(graph, directed=False)[1]
    for root in np.unique(islands, return_index=True)[1]:
        reached, before = depth_first_order(graph, root, directed=False)
        parent[reached[1:]] = before[reached[1:]]
        order += reached.tolist()

    # Below each bus: its inputs, its outputs, and the separators' nodes that they lean on.
    below = np.column_stack([weight, np.zeros(count)])
    limit = np.append(room, BOUNDARY_NODES - nodes.max())
    cut = np.zeros(count, bool)
    for here in reversed(order):
        cut[here] = (below[here] > limit).any()
        if parent[here] >= 0:
            below[parent[here]] += (0, 0, nodes[here]) if cut[here] else below[here]

    # A branch that closes a loop would join two blocks, unless one of its ends is cut too.
    top = np.arange(count)
    for here in order:
        if parent[here] >= 0 and not cut[parent[here]]:
            top[here] = top[parent[here]]
    first, second = graph.nonzero()
    crossing = top[first] < top[second]
    for one, other in zip(first[crossing], second[crossing], strict=True):
        cut[other] |= not cut[one]
    return cut


def _packed(
    pieces: np.ndarray, held: np.ndarray, around: sparse.csr_array, room: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The block of each piece, and the blocks' boundaries: first fit, the largest piece first."""
    separators = np.unique(around.indices)
    around = around[:, separators]
    limit = np.append(
        np.maximum(room, held.max(axis=0)), max(BOUNDARY_NODES, np.diff(around.indptr).max())
    )
    block, used = np.zeros(len(held), int), 0
    filled = np.zeros((len(pieces), 3), int)
    touched = np.zeros((len(separators), len(pieces)), bool)
    for piece in pieces[np.argsort(-(held[pieces] / limit[:2]).max(axis=1), kind="stable")]:
        own = around.indices[around.indptr[piece] : around.indptr[piece + 1]]
        after = filled[: used + 1] + np.append(held[piece], len(own))
        after[:, 2] -= touched[own, : used + 1].sum(axis=0)
        block[piece] = chosen = (after <= limit).all(axis=1).argmax()
        filled[chosen], touched[own, chosen] = after[chosen], True
        used = max(used, chosen + 1)
    places, blocks = np.nonzero(touched[:, :used])
    return block, np.unique(np.column_stack([blocks, separators[places]]), axis=0)
