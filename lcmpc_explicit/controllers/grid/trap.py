"""The checker's bound on where a disturbed run ends, from the cells that it can go on visiting.

A cell's image touches its neighbours, so a walk over cells strays further than any run. The cells
that are left are therefore halved, and those that no long walk reaches dropped, again and again.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.controllers.grid.proof import Proof
from lcmpc_explicit.controllers.nominal.margins import state_error
from lcmpc_explicit.design import Design
from lcmpc_explicit.geometry.grid import Grid

_MOST_EDGES = 6_000_000  # of one graph of halved cells


def image_spans(design: Design, grid: Grid, j: int, u: int, index: Ints) -> tuple[Floats, Floats]:
    """The first and the last index (n, M) of the cells in which the next reading can lie."""
    A, error = design.problem.plant.A[u], state_error(design, grid)
    offset = (A @ (grid.lower + grid.width / 2) + design.b[j, u] - grid.lower) / grid.width
    position = (A * grid.width / grid.width[:, None]) @ index + offset[:, None]
    spread = np.abs(A) @ (grid.width / 2 + error) + design.problem.hardware.disturbance + error
    spread = (spread / grid.width)[:, None]
    return np.floor(position - spread), np.floor(position + spread)


def cells_between(grid: Grid, first: Floats, last: Floats) -> Iterator[Ints]:
    """Arrays (M,) of cell numbers that between them hold every cell of each span."""
    strides, sides = np.cumprod([1, *grid.cells[:0:-1]])[::-1], []
    for stride, low, high in zip(
        strides, first.astype(np.int64), last.astype(np.int64), strict=True
    ):
        sides.append(
            [np.minimum(low + k, high) * stride for k in range((high - low).max(initial=0) + 1)]
        )
    for parts in itertools.product(*sides[:-1]):
        base = sum(parts)
        yield from (base + part for part in sides[-1])


def trap(design: Design, proof: Proof, nodes: Ints) -> tuple[Floats, int]:
    """How near the cycle a run ends that stays in these proven cells, and after how many steps.

    ``nodes`` are the cells' places in ``proof.rank.ravel()``, in rising order.
    """
    grid, mode, steps = proof.grid, proof.mode.ravel()[nodes], 0
    while True:
        phase, cell = np.divmod(nodes, grid.size)
        index = np.array(np.unravel_index(cell, grid.cells))
        targets = _find_targets(design, grid, nodes, phase, mode, index)
        held, more = _peel(targets)
        phase, index, mode, steps = phase[held], index[:, held], mode[held], steps + more
        off = np.abs(grid.centers(index.T) - design.cycle.states[phase])
        distance = off.max(axis=0, initial=0) + grid.width / 2 + state_error(design, grid)
        # Halve where a cell is widest against the distance, while that is wider than its errors.
        blur = state_error(design, grid) + design.problem.hardware.disturbance
        axis = int(np.argmax(grid.width / distance * (grid.width > blur)))
        if (
            3 * len(mode) * targets.shape[1] > _MOST_EDGES
            or (grid.width <= blur).all()
            or grid.size > 2**48
        ):
            return distance, steps
        grid = replace(
            grid, cells=tuple(count << (i == axis) for i, count in enumerate(grid.cells))
        )
        index = index.repeat(2, axis=1)
        index[axis] = 2 * index[axis] + np.tile([0, 1], len(mode))
        nodes = phase.repeat(2) * grid.size + np.ravel_multi_index(tuple(index), grid.cells)
        order = np.argsort(nodes, kind="stable")
        nodes, mode = nodes[order], mode.repeat(2)[order]


def _find_targets(
    design: Design, grid: Grid, nodes: Ints, phase: Ints, mode: Ints, index: Ints
) -> Ints:
    """The places (M, K) among ``nodes`` to which each can lead; M for a cell that is not there."""
    first, last = np.empty((2, *index.shape))
    group = phase * len(design.problem.plant.A) + mode
    order = np.argsort(group, kind="stable")
    for own in np.split(order, np.flatnonzero(np.diff(group[order])) + 1):
        first[:, own], last[:, own] = image_spans(
            design, grid, phase[own[0]], mode[own[0]], index[:, own]
        )
    after, top, columns = (
        (phase + 1) % design.problem.period * grid.size,
        np.array(grid.cells)[:, None] - 1,
        [],
    )
    for cell in cells_between(grid, np.clip(first, 0, top), np.clip(last, 0, top)):
        place = np.minimum(np.searchsorted(nodes, after + cell), len(nodes) - 1)
        columns.append(np.where(nodes[place] == after + cell, place, len(nodes)).astype(np.int32))
    return np.column_stack(columns)


def _peel(targets: Ints) -> tuple[Bools, int]:
    """The nodes that walks of any length reach, and a length at which they reach no others."""
    sources = np.bincount(targets.ravel(), minlength=len(targets) + 1)
    sources[-1], steps = 2**62, 0
    gone = np.flatnonzero(sources == 0)
    while len(gone):
        reached = targets[gone].ravel()
        np.subtract.at(sources, reached, 1)
        gone, steps = np.unique(reached[sources[reached] == 0]), steps + 1
    return sources[:-1] > 0, steps
