"""The checker's bound on where a disturbed run ends, from the cells that it can go on visiting.

The cells form a graph, with an edge to each cell that a cell's image touches. A cell that no long
walk in this graph reaches is dropped. An image touches more than the states that really follow, so
the graph overstates where a run can go. To sharpen it, the remaining cells are halved, and the same
is done again.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.bounds.dead_time import disturbance_of
from lcmpc_explicit.controllers.grid.proof import Proof
from lcmpc_explicit.controllers.nominal.margins import state_error
from lcmpc_explicit.design import Design
from lcmpc_explicit.geometry.grid import Grid

_MOST_EDGES = 6_000_000  # the halving stops before a graph would have more edges than this
_EDGE_GROWTH = 3  # halving the cells multiplies the edges by about this much
_MOST_CELLS = 2**48  # of a halved grid, so that a phase and a cell still fit in one int64
_NEVER_ZERO = 2**62  # a count of edges that dropping cells cannot use up


def image_spans(design: Design, grid: Grid, j: int, u: int, index: Ints) -> tuple[Floats, Floats]:
    """The first and the last index (n, M) of the cells in which the next reading can lie."""
    A = design.problem.plant.A[u]
    error = state_error(design, grid)
    offset = (A @ (grid.lower + grid.width / 2) + design.b[j, u] - grid.lower) / grid.width
    position = (A * grid.width / grid.width[:, None]) @ index + offset[:, None]
    spread = np.abs(A) @ (grid.width / 2 + error) + disturbance_of(design.problem) + error
    spread = (spread / grid.width)[:, None]
    return np.floor(position - spread), np.floor(position + spread)


def cells_between(grid: Grid, first: Floats, last: Floats) -> Iterator[Ints]:
    """Yield the cells of M boxes of indices, as arrays (M,) with one cell from each box.

    A box runs from a column of ``first`` to that of ``last``. A small box repeats some cells.
    """
    strides = np.cumprod([1, *grid.cells[:0:-1]])[::-1]
    sides = []
    lows, highs = first.astype(np.int64), last.astype(np.int64)
    for stride, low, high in zip(strides, lows, highs, strict=True):
        steps = range((high - low).max(initial=0) + 1)
        sides.append([np.minimum(low + k, high) * stride for k in steps])
    for parts in itertools.product(*sides[:-1]):
        base = sum(parts)
        yield from (base + part for part in sides[-1])


def trap(design: Design, proof: Proof, nodes: Ints) -> tuple[Floats, int]:
    """Bound a run that stays in these proven cells: its final distance, and the steps to get there.

    ``nodes`` are the cells' places in ``proof.rank.ravel()``, in rising order.
    """
    grid = proof.grid
    mode = proof.mode.ravel()[nodes]
    steps = 0
    while True:
        phase, cell = np.divmod(nodes, grid.size)
        index = np.array(np.unravel_index(cell, grid.cells))
        targets = _find_targets(design, grid, nodes, phase, mode, index)
        held, more = _drop_unreached(targets)
        phase = phase[held]
        index = index[:, held]
        mode = mode[held]
        steps = steps + more
        off = np.abs(grid.centers(index.T) - design.cycle.states[phase])
        distance = off.max(axis=0, initial=0) + grid.width / 2 + state_error(design, grid)
        # Halve along the axis on which a cell makes up most of the distance. Halving gains little
        # once a cell is narrower than the errors, so such an axis is passed over.
        errors = state_error(design, grid) + disturbance_of(design.problem)
        axis = int(np.argmax(grid.width / distance * (grid.width > errors)))
        if (
            _EDGE_GROWTH * len(mode) * targets.shape[1] > _MOST_EDGES
            or (grid.width <= errors).all()
            or grid.size > _MOST_CELLS
        ):
            return distance, steps
        # Double the count of cells along that axis, and replace each cell by its two halves.
        grid = replace(
            grid, cells=tuple(count << (i == axis) for i, count in enumerate(grid.cells))
        )
        index = index.repeat(2, axis=1)
        index[axis] = 2 * index[axis] + np.tile([0, 1], len(mode))
        nodes = phase.repeat(2) * grid.size + np.ravel_multi_index(tuple(index), grid.cells)
        order = np.argsort(nodes, kind="stable")
        nodes = nodes[order]
        mode = mode.repeat(2)[order]


def _find_targets(
    design: Design, grid: Grid, nodes: Ints, phase: Ints, mode: Ints, index: Ints
) -> Ints:
    """The successors (M, K) of each of the M nodes, as indices into ``nodes``.

    A successor that is not among the nodes gets the index M.
    """
    first, last = np.empty((2, *index.shape))
    group = phase * len(design.problem.plant.A) + mode
    order = np.argsort(group, kind="stable")
    for own in np.split(order, np.flatnonzero(np.diff(group[order])) + 1):
        first[:, own], last[:, own] = image_spans(
            design, grid, phase[own[0]], mode[own[0]], index[:, own]
        )
    after = (phase + 1) % design.problem.period * grid.size
    top = np.array(grid.cells)[:, None] - 1
    columns = []
    for cell in cells_between(grid, np.clip(first, 0, top), np.clip(last, 0, top)):
        place = np.minimum(np.searchsorted(nodes, after + cell), len(nodes) - 1)
        columns.append(np.where(nodes[place] == after + cell, place, len(nodes)).astype(np.int32))
    return np.column_stack(columns)


def _drop_unreached(targets: Ints) -> tuple[Bools, int]:
    """Drop the nodes that no edge enters, until there are none.

    Returns which nodes are left, and the number of rounds that it took.
    """
    incoming = np.bincount(targets.ravel(), minlength=len(targets) + 1)
    # The last entry stands for all the cells that are not nodes, and must never be dropped.
    incoming[-1] = _NEVER_ZERO
    steps = 0
    gone = np.flatnonzero(incoming == 0)
    while len(gone):
        reached = targets[gone].ravel()
        np.subtract.at(incoming, reached, 1)
        gone = np.unique(reached[incoming[reached] == 0])
        steps = steps + 1
    return incoming[:-1] > 0, steps
