"""Fit a tree that gives every cell one of its permitted answers: CART, grown whole and pruned.

A general CART sorts its samples at every node. Cells lie on a grid, so counting them by slab does.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.controllers.tree.tree import Tree
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.kernels import kernel, step
from lcmpc_explicit.threads import share_out

_DEPTH = 15  # keeps a lookup within about 250 Cortex-M4 instructions and 32 clocks
_AXIS, _THRESHOLD, _CHILD, _FIRST, _STOP, _DEPTH_LEFT = range(6)  # the columns of a node


class Phase(NamedTuple):
    """What is wanted of one root."""

    answer: Ints  # (cells,): the tree is grown until it gives these
    weight: Floats  # (cells,), of each in that; 0 for a cell that may get any
    loss: Floats  # (cells, codes), by which it is pruned; inf for an answer that is not permitted


class _Scratch(NamedTuple):
    order: Ints  # (cells,): a node holds those from its _FIRST to its _STOP
    low: Ints  # (n,), the least index of those
    high: Ints  # (n,)
    slabs: Floats  # (n, longest side, codes), the weight of each answer in each slab
    totals: Floats  # (2, codes), in the node and to the left of a split


def fit_tree(
    grid: Grid, codes: int, phases: int, wanted: Callable[[int], Phase], price: float, jobs: int
) -> Tree:
    """One root for each phase, over a pool of nodes. A node must save a loss of ``price``."""
    index = np.ascontiguousarray(np.indices(grid.cells, np.int32).reshape(len(grid.cells), -1).T)
    depth = max(_DEPTH, 1 + sum((count - 1).bit_length() for count in grid.cells))

    def fit(j: int) -> Ints:
        (answer, weight, loss), n = wanted(j), len(grid.cells)
        scratch = _Scratch(
            np.arange(grid.size, dtype=np.int32),
            np.zeros(n, np.int64),
            np.zeros(n, np.int64),
            np.zeros((n, max(grid.cells), codes)),
            np.zeros((2, codes)),
        )
        nodes = np.empty((2 * grid.size, 6), np.int32)
        nodes[0] = -1, 0, 0, 0, grid.size, depth
        nodes = nodes[
            : _grow(index, answer.astype(np.uint8), weight.astype(np.float32), scratch, nodes)
        ]
        sums, kept = np.zeros((len(nodes), codes + 1), np.float32), np.zeros(len(nodes), np.bool_)
        _prune(nodes, scratch.order, loss.astype(np.float32, copy=False), price, sums, kept)
        return np.column_stack([np.flatnonzero(kept), nodes[kept, : _CHILD + 1]])

    pool: dict[tuple[int, ...], int] = {}
    roots = []
    for found in share_out(jobs, fit, range(phases)):
        link: dict[int, int] = {}
        for number, axis, threshold, child in found[::-1].tolist():
            link[number] = threshold if axis < 0 else link[child]
            if axis >= 0 and link[child] != link[child + 1]:
                link[number] = pool.setdefault(
                    (axis, threshold, link[child], link[child + 1]), codes + len(pool)
                )
        roots.append(link[0])
    nodes = np.array(list(pool), np.int32).reshape(-1, 4)
    return Tree(grid, codes, np.array(roots, np.int32), nodes[:, 0], nodes[:, 1], nodes[:, 2:])


@kernel
def _grow(index: Ints, answer: Ints, weight: Floats, scratch: _Scratch, nodes: Ints) -> int:
    """Split the root, ``nodes[0]``, until every leaf is pure; returns the number of nodes."""
    k, count, order = 0, 1, scratch.order
    while k < count:
        first, stop, left = nodes[k, _FIRST], nodes[k, _STOP], nodes[k, _DEPTH_LEFT] - 1
        if _count_slabs(index, answer, weight, first, stop, scratch) > 1:
            axis, threshold = _best_split(left, scratch)
            middle = first
            for at in range(first, stop):
                if index[order[at], axis] <= threshold:
                    order[at], order[middle] = order[middle], order[at]
                    middle += 1
            nodes[k, _AXIS], nodes[k, _THRESHOLD], nodes[k, _CHILD] = axis, threshold, count
            for child in (count, count + 1):
                nodes[child, _AXIS], nodes[child, _DEPTH_LEFT] = -1, left
            nodes[count, _FIRST], nodes[count, _STOP] = first, middle
            nodes[count + 1, _FIRST], nodes[count + 1, _STOP] = middle, stop
            count += 2
        for i in range(len(scratch.low)):
            for at in range(scratch.low[i], scratch.high[i] + 1):
                for code in range(scratch.slabs.shape[2]):
                    scratch.slabs[i, at, code] = 0
        k += 1
    return count


@step
def _count_slabs(
    index: Ints, answer: Ints, weight: Floats, first: int, stop: int, scratch: _Scratch
) -> int:
    """Returns how many different answers are wanted."""
    n, codes, different = len(scratch.low), scratch.slabs.shape[2], 0
    for i in range(n):
        scratch.low[i], scratch.high[i] = scratch.slabs.shape[1], -1
    for code in range(codes):
        scratch.totals[0, code] = 0
    for cell in scratch.order[first:stop]:
        if weight[cell] > 0:
            different += scratch.totals[0, answer[cell]] == 0
            scratch.totals[0, answer[cell]] += weight[cell]
            for i in range(n):
                at = index[cell, i]
                scratch.slabs[i, at, answer[cell]] += weight[cell]
                scratch.low[i], scratch.high[i] = min(scratch.low[i], at), max(scratch.high[i], at)
    return different


@step
def _best_split(depth: int, scratch: _Scratch) -> tuple[int, int]:
    """The split of least entropy whose sides are pure, or can be told apart within ``depth``."""
    bits, best, least, totals = 0, (0, 0), np.inf, scratch.totals
    for i in range(len(scratch.low)):
        bits += _bits(scratch.high[i] - scratch.low[i])
    for i in range(len(scratch.low)):
        low, high = scratch.low[i], scratch.high[i]
        room = depth - bits + _bits(high - low)
        for code in range(totals.shape[1]):
            totals[1, code] = 0
        for at in range(low, high):
            left_total, right_total, left, right = 0.0, 0.0, 0.0, 0.0
            for code in range(totals.shape[1]):
                if totals[0, code] > 0:
                    totals[1, code] += scratch.slabs[i, at, code]
                    own, rest = totals[1, code], totals[0, code] - totals[1, code]
                    left_total, right_total = left_total + own, right_total + rest
                    left, right = left - _times_log(own), right - _times_log(rest)
            left, right = left + _times_log(left_total), right + _times_log(right_total)
            fits = (left == 0 or _bits(at - low) <= room) and (
                right == 0 or _bits(high - at - 1) <= room
            )
            if fits and left + right < least:
                best, least = (i, at), left + right
    return best


@step
def _bits(span: int) -> int:
    """How many halvings tell apart ``span + 1`` slabs."""
    bits = 0
    while span >> bits:
        bits += 1
    return bits


@step
def _times_log(weight: float) -> float:
    return weight * math.log(weight) if weight > 0 and weight != 1 else 0.0


@kernel
def _prune(nodes: Ints, order: Ints, loss: Floats, price: float, sums: Floats, kept: Bools) -> None:
    """Make a leaf, with its answer as its threshold, wherever that is cheap enough.

    ``sums`` gets each node's loss under each answer, and then that of its subtree.
    """
    codes = loss.shape[1]
    for k in range(len(nodes) - 1, -1, -1):
        child, leaf, best = nodes[k, _CHILD], nodes[k, _AXIS] < 0, 0
        for at in range(nodes[k, _FIRST], nodes[k, _STOP] if leaf else 0):
            for code in range(codes):
                sums[k, code] += loss[order[at], code]
        for code in range(0 if leaf else codes + 1):
            sums[k, code] = sums[child, code] + sums[child + 1, code]
        for code in range(codes):
            best = code if sums[k, code] < sums[k, best] else best
        sums[k, codes] += price
        if leaf or sums[k, best] <= sums[k, codes]:
            nodes[k, _AXIS], nodes[k, _THRESHOLD], sums[k, codes] = -1, best, sums[k, best]
    kept[0] = True
    for k in range(len(nodes)):
        if kept[k] and nodes[k, _AXIS] >= 0:
            kept[nodes[k, _CHILD]] = kept[nodes[k, _CHILD] + 1] = True
