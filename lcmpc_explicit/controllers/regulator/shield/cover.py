"""Make sure that every reading of a kept state has a mode that is safe.

The controller sees only a reading, and the true state may lie on any of several lines, a few cells
either way. A mode is allowed at a reading only if it is viable at all of those states that are
kept. Where a reading has no such mode, the kept set is cut back by as few cells as possible, so
that one mode is viable at the low ends of those lines and one at their high ends.
"""

from __future__ import annotations

import numpy as np

from lcmpc_explicit.arrays import Ints
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.kernels import kernel, step

#: This lies beyond the index of any cell.
FAR = 2**24


def near_lines(grid: Grid, reading_grid: Grid, axis: int, margin: Ints) -> Ints:
    """For each line of readings, the lines that its true state can be on; -1 is off the grid."""
    near = np.zeros((1, 1), np.int64)
    for i in (i for i in range(len(grid.cells)) if i != axis):
        merged = grid.cells[i] // reading_grid.cells[i]
        offsets = np.arange(-margin[i], merged + margin[i])
        index = np.arange(0, grid.cells[i], merged)[:, None] + offsets
        # Combine every line over the earlier axes with every index along this one.
        before = near[:, None, :, None]
        index = index[None, :, None, :]
        on_grid = (before >= 0) & (index >= 0) & (index < grid.cells[i])
        combined = np.where(on_grid, before * grid.cells[i] + index, -1)
        near = combined.reshape(len(near) * reading_grid.cells[i], -1)
    return near


@kernel
def cover_readings(
    near: Ints, margin: int, stride: int, kept: Ints, viable: Ints, start: Ints, allowed: Ints
) -> bool:
    """Fill ``start`` and ``allowed``. Returns whether ``kept`` shrank, which outdates them.

    ``viable`` (lines, h, m, 2) holds the kept cells from which each mode leads to kept cells. Each
    run of ``allowed`` is made of whole blocks of ``stride`` cells.
    """
    shrunk = False
    loss = np.empty((viable.shape[2], 2), np.int64)
    for line, a in np.ndindex(start.shape[:2]):
        own = kept[:, a]
        modes = viable[:, a]
        runs = allowed[line, a]
        first, last = _span(near[line], margin, own, start[line, a])
        first, last = first // stride * stride, (last // stride + 1) * stride - 1
        for u in range(len(runs)):
            runs[u, 0], runs[u, 1] = first, last
            _exclude_unviable(near[line], margin, own, modes[:, u], runs[u], loss[u])
            runs[u, 0] = -(-runs[u, 0] // stride) * stride
            runs[u, 1] = (runs[u, 1] + 1) // stride * stride - 1
        if not _covers(runs, first, last, -1, -1):
            shrunk = True
            _cut_back(near[line], own, modes, runs, first, last, loss)
    return shrunk


@step
def _span(near: Ints, margin: int, kept: Ints, start: Ints) -> tuple[int, int]:
    """The first and the last reading on one line of readings that a kept state can give.

    The run of readings that no other state can give is written to ``start``.
    """
    first, last = FAR, -FAR
    start[0], start[1] = -FAR, FAR
    for line in near:
        if line < 0 or kept[line, 0] > kept[line, 1]:
            start[0] = 2 * FAR  # the state may be on a line with nothing kept, so there is no start
            continue
        first = min(first, kept[line, 0] - margin)
        last = max(last, kept[line, 1] + margin)
        start[0] = max(start[0], kept[line, 0] + margin)
        start[1] = min(start[1], kept[line, 1] - margin)
    return first, last


@step
def _exclude_unviable(
    near: Ints, margin: int, kept: Ints, viable: Ints, run: Ints, loss: Ints
) -> None:
    """Narrow one mode's ``run`` to the readings that no kept but unviable cell can give.

    ``loss`` receives the number of such cells at the low ends and at the high ends of the lines.
    """
    loss[0], loss[1] = 0, 0
    for line in near:
        if line < 0 or kept[line, 0] > kept[line, 1]:
            continue
        first = max(viable[line, 0], kept[line, 0])
        last = min(viable[line, 1], kept[line, 1])
        if first > last:
            first, last = FAR, -FAR
        if first > kept[line, 0]:
            run[0] = max(run[0], first + margin)
            loss[0] += min(first, kept[line, 1] + 1) - kept[line, 0]
        if last < kept[line, 1]:
            run[1] = min(run[1], last - margin)
            loss[1] += kept[line, 1] - max(last, kept[line, 0] - 1)


@step
def _covers(runs: Ints, first: int, last: int, low: int, high: int) -> bool:
    """Whether the modes' runs together cover every reading from ``first`` to ``last``.

    The run of mode ``low`` is taken to begin at ``first``, and that of mode ``high`` to end at
    ``last``. Either may be -1, for no mode.
    """
    uncovered = first
    for _ in range(len(runs)):
        for u in range(len(runs)):
            begins = first if u == low else runs[u, 0]
            ends = last if u == high else runs[u, 1]
            if begins <= uncovered <= ends:
                uncovered = ends + 1
    return uncovered > last


@step
def _cut_back(
    near: Ints, kept: Ints, viable: Ints, runs: Ints, first: int, last: int, loss: Ints
) -> None:
    """Cut the kept runs back until one mode is viable at their low ends and one at their high ends.

    Of the pairs of modes that then cover all readings, the one that loses fewest cells is taken.
    """
    least_loss = FAR * FAR
    low = high = 0
    for u in range(len(runs)):
        for w in range(len(runs)):
            if loss[u, 0] + loss[w, 1] < least_loss and _covers(runs, first, last, u, w):
                least_loss = loss[u, 0] + loss[w, 1]
                low, high = u, w
    for line in near:
        if line >= 0:
            is_empty = (
                viable[line, low, 0] > viable[line, low, 1]
                or viable[line, high, 0] > viable[line, high, 1]
            )
            kept[line, 0] = FAR if is_empty else max(kept[line, 0], viable[line, low, 0])
            kept[line, 1] = min(kept[line, 1], viable[line, high, 1])
