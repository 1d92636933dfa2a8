"""Fit a shallow decision tree that gives every cell one of its permitted answers.

scikit-learn's CART grows the tree from weighted samples of the cells, down to a limit on its depth.
We then prune it by cost and complexity, with the losses of all the cells, and that also chooses
each leaf's answer. Where the limit has left a leaf with no answer that all its cells permit, a
split above it was too uneven. That split is moved towards the middle, and CART grows both of its
sides again. So the answers are permitted whatever CART does, which decides only the tree's size.
"""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.controllers.tree.samples import CellMerger
from lcmpc_explicit.controllers.tree.tree import Tree
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.kernels import kernel
from lcmpc_explicit.threads import share_out

# Any tree may be this deep, which keeps a lookup within about 250 Cortex-M4 instructions and 32
# clocks.
_USUAL_DEPTH = 15

# The columns of a table of nodes, in which parents come before their children. A leaf has a
# negative axis, and pruning puts its answer in the place of the threshold.
_AXIS, _THRESHOLD, _LEFT, _RIGHT = range(4)
_LEAF = -1

_Box: TypeAlias = tuple[slice, ...]  # the indices of its cells along each axis
# A leaf's answer, or a split's axis and threshold followed by its left and right subtrees.
_Subtree: TypeAlias = "int | tuple[int, int, _Subtree, _Subtree]"


class Targets(NamedTuple):
    """What the tree of one phase is fitted to."""

    label: Ints  # (cells,): the answer that CART learns for each cell, which must be permitted
    loss: Floats  # (cells, codes): the cost of each answer, for pruning; inf if it is not permitted
    # (cells,): how much each label counts. By default all count alike, and cells are then merged
    # into fewer samples. Given weights are used as they are, as merging would blur their peaks.
    weight: Floats | None = None


def depth_limit(grid: Grid) -> int:
    """The most splits that a lookup may pass.

    A large grid gets enough to reach any single cell by bisection, and one more, without which CART
    would have almost no choice of thresholds.
    """
    return max(_USUAL_DEPTH, 1 + _bisections(_whole_box(grid)))


def fit_tree(
    grid: Grid,
    codes: int,
    phases: int,
    targets_of: Callable[[int], Targets],
    node_cost: float,
    jobs: int,
) -> Tree:
    """A tree with a root for each phase. A split is kept if it saves a loss over ``node_cost``."""
    indices = np.ascontiguousarray(np.indices(grid.cells, np.int32).reshape(len(grid.cells), -1).T)
    numbers, merger = np.arange(grid.size).reshape(grid.cells), CellMerger(grid)

    def fit_phase(phase: int) -> _Subtree:
        label, loss, weight = targets_of(phase)
        if weight is None:
            weight = merger.sample_weights(label)
        loss = np.ascontiguousarray(loss, np.float32)
        fitter = _PhaseFitter(numbers, indices, label, weight, loss, node_cost)
        return fitter.fit(_whole_box(grid), depth_limit(grid))

    with warnings.catch_warnings():
        # scikit-learn suspects a regression problem if a small box holds many different modes.
        warnings.filterwarnings("ignore", "The number of unique classes")
        subtrees = share_out(jobs, fit_phase, range(phases))
    return _pool_nodes(grid, codes, subtrees)


class _PhaseFitter(NamedTuple):
    """Fits the tree of one phase, or the part of it that serves one box."""

    numbers: Ints  # the number of each cell, in the shape of the grid
    indices: Ints  # (cells, n): the index of each cell along each axis
    label: Ints  # (cells,)
    weight: Floats  # (cells,): the cells with a positive weight are the samples
    loss: Floats  # (cells, codes)
    node_cost: float

    def fit(self, box: _Box, depth: int) -> _Subtree:
        """The pruned tree of a box. ``depth`` must be at least `_bisections` of the box."""
        cells, loss = self.numbers[box].flatten(), self.loss
        nodes = self._grow(cells, depth)
        leaf_loss, subtree_loss = np.zeros((len(nodes), loss.shape[1])), np.zeros(len(nodes))
        _sum_leaf_losses(nodes, self.indices, cells, loss, leaf_loss)
        _prune(nodes, self.node_cost, leaf_loss, subtree_loss)
        return self._finish(nodes.tolist(), np.isinf(subtree_loss).tolist(), 0, box, depth)

    def _grow(self, cells: Ints, depth: int) -> Ints:
        """CART's table of nodes for the samples among these cells."""
        samples = cells[self.weight[cells] > 0]
        label, weight = self.label[samples], self.weight[samples]
        if (label == label[:1]).all():
            return np.array([[_LEAF, 0, 0, 0]], np.int32)

        from sklearn import config_context
        from sklearn.tree import DecisionTreeClassifier

        # The seed only breaks ties between axes. Checking the input would outlast a small fit.
        cart = DecisionTreeClassifier(criterion="entropy", max_depth=depth, random_state=0)
        with config_context(assume_finite=True, skip_parameter_validation=True):
            cart.fit(self.indices[samples].astype(np.float32), label, weight, check_input=False)
        # A threshold lies between two indices, so rounding it down moves no cell across it.
        tree = cart.tree_
        columns = tree.feature, tree.threshold, tree.children_left, tree.children_right
        return np.column_stack(columns).astype(np.int32)

    def _finish(
        self, nodes: list[list[int]], is_unfinished: list[bool], node: int, box: _Box, depth: int
    ) -> _Subtree:
        """The subtree of a pruned node, grown again wherever it gives a forbidden answer."""
        if not is_unfinished[node] or _bisections(box) == 0:
            return _subtree(nodes, node)
        axis, threshold, *children = nodes[node]
        if axis < 0:
            # CART stops early if rounding hides the gain of every split.
            axis = int(np.argmax([side.stop - side.start for side in box]))
            threshold = box[axis].start
        else:
            sides = list(zip(children, _split(box, axis, threshold), strict=True))
            if all(_bisections(part) < depth for child, part in sides if is_unfinished[child]):
                left, right = (self._finish(nodes, is_unfinished, *one, depth - 1) for one in sides)
                return axis, threshold, left, right
        threshold = _nearest_bisection(box[axis], threshold)
        left, right = (self.fit(part, depth - 1) for part in _split(box, axis, threshold))
        return axis, threshold, left, right


def _whole_box(grid: Grid) -> _Box:
    return tuple(slice(0, count) for count in grid.cells)


def _split(box: _Box, axis: int, threshold: int) -> tuple[_Box, _Box]:
    """The part of a box whose index along ``axis`` is at most ``threshold``, and the rest."""
    before, side, after = box[:axis], box[axis], box[axis + 1 :]
    left, right = slice(side.start, threshold + 1), slice(threshold + 1, side.stop)
    return (*before, left, *after), (*before, right, *after)


def _bisections(box: _Box) -> int:
    """The depth that suffices to give each cell of a box a leaf of its own."""
    return sum(math.ceil(math.log2(side.stop - side.start)) for side in box)


def _nearest_bisection(side: slice, threshold: int) -> int:
    """The threshold nearest to this one after which both parts need one bisection fewer."""
    longest_part = 2 ** (_bisections((side,)) - 1)
    return min(max(threshold, side.stop - longest_part - 1), side.start + longest_part - 1)


def _subtree(nodes: list[list[int]], node: int) -> _Subtree:
    axis, threshold, left, right = nodes[node]
    if axis < 0:
        return threshold
    return axis, threshold, _subtree(nodes, left), _subtree(nodes, right)


def _pool_nodes(grid: Grid, codes: int, subtrees: list[_Subtree]) -> Tree:
    """Join the trees of the phases, so that equal subtrees are stored only once."""
    pool: dict[tuple[int, int, int, int], int] = {}

    def link_to(subtree: _Subtree) -> int:
        if isinstance(subtree, int):
            return subtree
        axis, threshold, left, right = subtree
        left, right = link_to(left), link_to(right)
        if left == right:
            return left
        return pool.setdefault((axis, threshold, left, right), codes + len(pool))

    roots = np.array([link_to(subtree) for subtree in subtrees], np.int32)
    nodes = np.array(list(pool), np.int32).reshape(-1, 4)
    return Tree(grid, codes, roots, nodes[:, _AXIS], nodes[:, _THRESHOLD], nodes[:, _LEFT:])


@kernel
def _sum_leaf_losses(
    nodes: Ints, indices: Ints, cells: Ints, loss: Floats, leaf_loss: Floats
) -> None:
    """Add the loss (codes,) of each of these cells to its leaf's row of ``leaf_loss``."""
    for cell in cells:
        node = 0
        while nodes[node, _AXIS] >= 0:
            goes_right = indices[cell, nodes[node, _AXIS]] > nodes[node, _THRESHOLD]
            node = nodes[node, _RIGHT if goes_right else _LEFT]
        for code in range(loss.shape[1]):
            leaf_loss[node, code] += loss[cell, code]


@kernel
def _prune(nodes: Ints, node_cost: float, leaf_loss: Floats, subtree_loss: Floats) -> None:
    """From the leaves up, make a leaf of each split that saves no more than its nodes cost.

    ``leaf_loss`` (nodes, codes) is the loss of each node if it were a leaf with each answer; the
    rows of the splits are filled in here. ``subtree_loss`` receives the loss of each pruned
    subtree, with the cost of its nodes. That is infinite if the subtree gives a forbidden answer.
    """
    for node in range(len(nodes) - 1, -1, -1):
        left, right, is_split = nodes[node, _LEFT], nodes[node, _RIGHT], nodes[node, _AXIS] >= 0
        best = 0
        for code in range(leaf_loss.shape[1]):
            if is_split:
                leaf_loss[node, code] = leaf_loss[left, code] + leaf_loss[right, code]
            if leaf_loss[node, code] < leaf_loss[node, best]:
                best = code
        as_leaf = leaf_loss[node, best]
        as_split = subtree_loss[left] + subtree_loss[right] + node_cost if is_split else np.inf
        subtree_loss[node] = min(as_leaf, as_split)
        if not is_split or (as_leaf <= as_split and as_leaf < np.inf):
            nodes[node, _AXIS], nodes[node, _THRESHOLD] = _LEAF, best
