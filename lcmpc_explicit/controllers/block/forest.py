"""A partition that is refined by halving, with a rank and a sequence in each cell."""

from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.kernels import kernel

SPLIT, CHILD, RANK, STAMP = range(4)  # the columns of `Forest.nodes`
AXIS_BITS = 4  # the column SPLIT holds the axis in its low bits, and the threshold above them


class Forest(NamedTuple):
    """N boxes, the roots first; children come in pairs, after their parent.

    A box that is not split is a cell. The columns of ``nodes`` say where the box is split, which
    box is its first child (0 for a cell), the highest rank within it, and the last sweep in which
    a rank within it rose.
    """

    nodes: Ints  # (N, 4)
    box: Floats  # (N, 2, n): the centre and the half widths, in the finest cells
    parent: Ints  # (N,), -1 for a root
    root: Ints  # (N,)
    depth: Ints  # (N,)
    sequence: Ints  # (N,), -1 while there is none
    weight: Ints  # (N,), of that sequence

    @property
    def cells(self) -> Ints:
        """The boxes that are not split."""
        return np.flatnonzero(self.nodes[:, CHILD] == 0)

    @property
    def rank(self) -> Ints:
        return self.nodes[:, RANK]

    @property
    def axis(self) -> Ints:
        """Along which each box is split; -1 for a cell."""
        return np.where(self.nodes[:, CHILD] > 0, self.nodes[:, SPLIT] % 2**AXIS_BITS, -1)

    def levels(self) -> list[Ints]:
        """The boxes of each depth, from the roots down, each level in the order of its parents."""
        levels: list[Ints] = [np.flatnonzero(self.parent < 0)]
        while len(first := (child := self.nodes[levels[-1], CHILD])[child > 0]):
            levels.append(np.add.outer(first, [0, 1]).ravel())
        return levels


def initial_forest(roots: int, cells: tuple[int, ...]) -> Forest:
    """One cell for each root."""
    return Forest(
        nodes=np.zeros((roots, 4), np.int32),
        box=np.tile(np.array(cells, np.float32) / 2, (roots, 2, 1)),
        parent=np.full(roots, -1, np.int32),
        root=np.arange(roots, dtype=np.int16),
        depth=np.zeros(roots, np.int16),
        sequence=np.full(roots, -1, np.int16),
        weight=np.zeros(roots, np.int32),
    )


def split(forest: Forest, cells: Ints, scale: Floats) -> Forest:
    """Return a copy of ``forest`` in which these cells are halved.

    Each is cut along the axis on which its width times ``scale`` (n,) is greatest. The halves keep
    its rank, and have no sequence yet.
    """
    if not len(cells):
        return forest
    half = forest.box[cells, 1]
    axis = (half * (half >= 1) * scale).argmax(axis=1)
    first = len(forest.parent)
    count = 2 * len(cells)
    forest = Forest._make(np.concatenate([part, part[cells.repeat(2)]]) for part in forest)
    forest.nodes[cells, SPLIT] = forest.box[cells, 0, axis].astype(int) << AXIS_BITS | axis
    forest.nodes[cells, CHILD] = np.arange(first, first + count, 2)
    new = np.arange(first, first + count)
    axis = axis.repeat(2)
    forest.box[new, 1, axis] /= 2
    forest.box[new, 0, axis] += np.tile([-1, 1], len(cells)) * forest.box[new, 1, axis]
    forest.parent[new] = cells.repeat(2)
    forest.sequence[new] = -1
    forest.depth[new] += 1
    return forest


@kernel
def set_ranks(nodes: Ints, parent: Ints, cells: Ints, rank: Ints, sweep: int) -> None:
    """Give these cells these ranks, and update the boxes that hold them."""
    for k, cell in enumerate(cells):
        nodes[cell, RANK] = rank[k]
        nodes[cell, STAMP] = sweep
        above = parent[cell]
        while above >= 0:
            child = nodes[above, CHILD]
            highest = max(nodes[child, RANK], nodes[child + 1, RANK])
            if nodes[above, RANK] == highest and nodes[above, STAMP] == sweep:
                break
            nodes[above, RANK] = highest
            nodes[above, STAMP] = sweep
            above = parent[above]


@kernel
def find_cells(nodes: Ints, root: Ints, position: Floats) -> Ints:
    """The cell (M,) that holds each position (M, n)."""
    found = np.empty(len(root), np.int64)
    for k, node in enumerate(root):
        while nodes[node, CHILD]:
            threshold, axis = divmod(nodes[node, SPLIT], 1 << AXIS_BITS)
            node = nodes[node, CHILD] + (position[k, axis] >= threshold)
        found[k] = node
    return found
