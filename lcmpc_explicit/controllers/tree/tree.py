"""A decision tree over integer cell indices, as plain arrays."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lcmpc_explicit.arrays import Ints
from lcmpc_explicit.codegen.flash import index_bytes
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.kernels import kernel


@dataclass(frozen=True, eq=False)
class Tree:
    """A root for each phase, over one pool of nodes in which equal subtrees are stored once.

    A link below ``codes`` is a leaf and is itself the answer (see `encode`). Any other link is
    node ``link - codes``, which leads to ``children[node, index[axis[node]] > threshold[node]]``.
    Children come before their parents, so every walk ends.
    """

    grid: Grid
    codes: int
    roots: Ints  # (p,)
    axis: Ints  # (nodes,)
    threshold: Ints  # (nodes,)
    children: Ints  # (nodes, 2)

    def is_well_formed(self) -> bool:
        """Whether every walk stays within the arrays and ends."""
        nodes = len(self.axis)
        return bool(
            self.threshold.shape == (nodes,)
            and self.children.shape == (nodes, 2)
            and ((self.axis >= 0) & (self.axis < len(self.grid.cells))).all()
            and ((self.threshold >= 0) & (self.threshold < max(self.grid.cells))).all()
            and ((self.roots >= 0) & (self.roots < self.codes + nodes)).all()
            and ((self.children >= 0) & (self.codes + np.arange(nodes) > self.children.T).T).all()
        )

    @cached_property
    def depth(self) -> int:
        """The most nodes that one lookup visits."""
        depths = [0] * self.codes
        for left, right in self.children.tolist():
            depths.append(1 + max(depths[left], depths[right]))
        return max(depths[root] for root in self.roots)

    @property
    def axis_bits(self) -> int:
        """In C, a split is its threshold shifted left by this, with the axis in the low bits."""
        return (len(self.grid.cells) - 1).bit_length()

    @property
    def split_bytes(self) -> int:
        return index_bytes((max(self.grid.cells) << self.axis_bits) - 1)

    @property
    def link_bytes(self) -> int:
        return index_bytes(self.codes + len(self.axis) - 1)

    @property
    def table_bytes(self) -> int:
        """The size of the roots and nodes in C."""
        links = len(self.roots) + self.children.size
        return links * self.link_bytes + len(self.axis) * self.split_bytes

    def answers(self) -> Ints:
        """The tree's answer in every (phase, cell), shape (p, cells)."""
        answers = np.empty((len(self.roots), self.grid.size), np.uint8)
        columns = self.axis, self.threshold, self.children
        nodes = np.column_stack(columns).astype(np.int32, order="C")
        index = np.indices(self.grid.cells, np.int32).reshape(len(self.grid.cells), -1)
        _walk(nodes, self.codes, self.roots.astype(np.int32), index, answers)
        return answers


@kernel
def _walk(nodes: Ints, codes: int, roots: Ints, index: Ints, answers: Ints) -> None:
    """Fill in ``answers``. Each row of ``nodes`` is an axis, a threshold and two links."""
    for j in range(len(roots)):
        for cell in range(index.shape[1]):
            link = roots[j]
            while link >= codes:
                node = link - codes
                link = nodes[node, 2 + (index[nodes[node, 0], cell] > nodes[node, 1])]
            answers[j, cell] = link
