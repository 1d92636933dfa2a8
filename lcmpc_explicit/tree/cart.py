"""Fit a tree that gives every cell one of its permitted answers, with scikit-learn's CART."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.tree.tree import Tree

_DEPTH = 15  # keeps a lookup within about 250 Cortex-M4 instructions and 32 clocks


class _Node(NamedTuple):
    """A subtree. A leaf has no children and keeps its answer in ``threshold``."""

    axis: int
    threshold: int
    children: tuple[Any, ...]
    loss: Floats  # of each answer, if the whole subtree gave it
    total: float  # of the subtree as it is, with the price of its nodes
    depth: int


def sketch_modes(grid: Grid, mode: Ints, weight: Floats, least_gain: float) -> Ints:
    """A simpler map (p, cells) than ``mode``: splits that gain too little weight are left out."""
    from sklearn.tree import DecisionTreeClassifier

    index = grid.unflatten(np.arange(grid.size)).astype(np.float32)
    sketch = mode.copy()
    for j, used in enumerate((mode >= 0) & (weight > 0)):
        if used.any():
            gain = least_gain / weight[j, used].sum()
            cart = DecisionTreeClassifier(min_impurity_decrease=gain, max_depth=12, random_state=0)
            sketch[j] = cart.fit(index[used], mode[j, used], weight[j, used]).predict(index)
    return sketch


class TreeFitter:
    """Grows one phase after another, and pools their nodes.

    ``price`` is the loss that one node must save to be kept.
    """

    def __init__(self, grid: Grid, codes: int, price: float) -> None:
        self._grid, self._codes, self._price = grid, codes, price
        self._index = grid.unflatten(np.arange(grid.size))
        self._nodes: dict[tuple[int, ...], int] = {}
        self._roots: list[int] = []

    def add_phase(self, answer: Ints, loss: Floats) -> None:
        """Add a root. ``loss`` (cells, codes) is inf for an answer that a cell must not get."""
        self._answer, self._loss = answer, loss
        cells = np.arange(self._grid.size)
        depth = max(_DEPTH, self._bits(cells))
        self._roots.append(self._link(self._limit(self._grow(cells), cells, depth)))

    def tree(self) -> Tree:
        """The tree of the phases added so far."""
        nodes = np.array(list(self._nodes), np.int32).reshape(-1, 4)
        roots = np.array(self._roots, np.int32)
        return Tree(self._grid, self._codes, roots, nodes[:, 0], nodes[:, 1], nodes[:, 2:])

    def _grow(self, cells: Ints) -> _Node:
        """Split until every leaf is pure, then merge wherever a shared answer is cheap enough."""
        from sklearn.tree import DecisionTreeClassifier

        index = self._index[cells].astype(np.float32)  # whole numbers, so exact
        cart = DecisionTreeClassifier(criterion="entropy", random_state=0)
        shape = cart.fit(index, self._answer[cells]).tree_
        loss = np.zeros((shape.node_count, self._codes))
        np.add.at(loss, cart.apply(index), self._loss[cells])
        left, right = shape.children_left.tolist(), shape.children_right.tolist()
        axis, threshold = shape.feature.tolist(), shape.threshold.astype(int).tolist()
        nodes: dict[int, _Node] = {}
        for k in reversed(range(shape.node_count)):
            if left[k] < 0:
                nodes[k] = _leaf(loss[k])
            else:
                nodes[k] = self._join(axis[k], threshold[k], nodes[left[k]], nodes[right[k]])
        return nodes[0]

    def _join(self, axis: int, threshold: int, left: _Node, right: _Node) -> _Node:
        leaf, total = _leaf(left.loss + right.loss), left.total + right.total + self._price
        if leaf.total <= total:
            return leaf
        depth = 1 + max(left.depth, right.depth)
        return _Node(axis, threshold, (left, right), leaf.loss, total, depth)

    def _limit(self, node: _Node, cells: Ints, depth: int) -> _Node:
        """Where a split leaves too little depth to tell the cells apart, halve them instead."""
        if node.depth <= depth:
            return node
        axis, threshold, children = node.axis, node.threshold, node.children
        index = self._index[cells]
        parts = [cells[index[:, axis] <= threshold], cells[index[:, axis] > threshold]]
        sides = zip(children, parts, strict=True)
        if any(min(child.depth, self._bits(part)) >= depth for child, part in sides):
            axis = int((index[-1] - index[0]).argmax())
            threshold = int(index[0, axis] + index[-1, axis]) // 2
            parts = [cells[index[:, axis] <= threshold], cells[index[:, axis] > threshold]]
            children = tuple(map(self._grow, parts))
        left, right = (self._limit(*side, depth - 1) for side in zip(children, parts, strict=True))
        return self._join(axis, threshold, left, right)

    def _bits(self, cells: Ints) -> int:
        """How many halvings tell apart all cells of a box."""
        spans = self._index[cells[-1]] - self._index[cells[0]]
        return sum(int(span).bit_length() for span in spans)

    def _link(self, node: _Node) -> int:
        if not node.children:
            return node.threshold
        left, right = map(self._link, node.children)
        if left == right:
            return left
        key = (node.axis, node.threshold, left, right)
        return self._nodes.setdefault(key, self._codes + len(self._nodes))


def _leaf(loss: Floats) -> _Node:
    best = int(loss.argmin())
    return _Node(0, best, (), loss, float(loss[best]), 0)
