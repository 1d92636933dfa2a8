"""The half of the safety game that is about readings: each must have one mode for all its states.

A reading may be of a state on any of several lines, a few cells either way. Where no mode suits
them all, the kept set gives up the fewest cells that let one mode serve each end of those lines.
"""

from __future__ import annotations

import numpy as np

from lcmpc_explicit.arrays import Ints
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.kernels import kernel, step

FAR = 2**24  # beyond any index


def near_lines(grid: Grid, reading_grid: Grid, axis: int, margin: Ints) -> Ints:
    """For each line of readings, the lines that its true state can be on; -1 is off the grid."""
    near = np.zeros((1, 1), np.int64)
    for i in (i for i in range(len(grid.cells)) if i != axis):
        merged = grid.cells[i] // reading_grid.cells[i]
        index = np.arange(0, grid.cells[i], merged)[:, None] + np.arange(
            -margin[i], merged + margin[i]
        )
        before, index = near[:, None, :, None], index[None, :, None, :]
        on_grid = (before >= 0) & (index >= 0) & (index < grid.cells[i])
        near = np.where(on_grid, before * grid.cells[i] + index, -1).reshape(
            len(near) * reading_grid.cells[i], -1
        )
    return near


@kernel
def serve_readings(
    near: Ints, margin: int, kept: Ints, good: Ints, start: Ints, allowed: Ints
) -> bool:
    """Fill ``start`` and ``allowed``; true if ``kept`` had to shrink, which makes them out of date.

    ``good`` (lines, h, m, 2) holds the kept cells from which each mode leads to kept cells.
    """
    shrunk, loss = False, np.empty((good.shape[2], 2), np.int64)
    for line, a in np.ndindex(start.shape[:2]):
        own, modes, runs = kept[:, a], good[:, a], allowed[line, a]
        first, last = _span(near[line], margin, own, start[line, a])
        for u in range(len(runs)):
            runs[u, 0], runs[u, 1] = first, last
            _clear_of_bad(near[line], margin, own, modes[:, u], runs[u], loss[u])
        if not _covers(runs, first, last, -1, -1):
            shrunk = True
            _give_up(near[line], own, modes, runs, first, last, loss)
    return shrunk


@step
def _span(near: Ints, margin: int, kept: Ints, start: Ints) -> tuple[int, int]:
    """The readings that kept states can give; ``start`` receives those that only they can give."""
    first, last, start[0], start[1] = FAR, -FAR, -FAR, FAR
    for line in near:
        if line < 0 or kept[line, 0] > kept[line, 1]:
            start[0] = 2 * FAR
            continue
        first, last = min(first, kept[line, 0] - margin), max(last, kept[line, 1] + margin)
        start[0], start[1] = (
            max(start[0], kept[line, 0] + margin),
            min(start[1], kept[line, 1] - margin),
        )
    return first, last


@step
def _clear_of_bad(near: Ints, margin: int, kept: Ints, good: Ints, run: Ints, loss: Ints) -> None:
    """Narrow ``run`` to keep clear of cells that are kept but not good; count them at each end."""
    loss[0], loss[1] = 0, 0
    for line in near:
        if line < 0 or kept[line, 0] > kept[line, 1]:
            continue
        first, last = max(good[line, 0], kept[line, 0]), min(good[line, 1], kept[line, 1])
        if first > last:
            first, last = FAR, -FAR
        if first > kept[line, 0]:
            run[0], loss[0] = (
                max(run[0], first + margin),
                loss[0] + min(first, kept[line, 1] + 1) - kept[line, 0],
            )
        if last < kept[line, 1]:
            run[1], loss[1] = (
                min(run[1], last - margin),
                loss[1] + kept[line, 1] - max(last, kept[line, 0] - 1),
            )


@step
def _covers(runs: Ints, first: int, last: int, low: int, high: int) -> bool:
    """Whether the runs cover first to last, if mode ``low`` reaches down and ``high`` up."""
    bare = first
    for _ in range(len(runs)):
        for u in range(len(runs)):
            begins, ends = first if u == low else runs[u, 0], last if u == high else runs[u, 1]
            if begins <= bare <= ends:
                bare = ends + 1
    return bare > last


@step
def _give_up(
    near: Ints, kept: Ints, good: Ints, runs: Ints, first: int, last: int, loss: Ints
) -> None:
    """Cut the lines back, so that one mode is good at their low ends and one at their high."""
    least, low, high = FAR * FAR, 0, 0
    for u in range(len(runs)):
        for w in range(len(runs)):
            if loss[u, 0] + loss[w, 1] < least and _covers(runs, first, last, u, w):
                least, low, high = loss[u, 0] + loss[w, 1], u, w
    for line in near:
        if line >= 0:
            none = (
                good[line, low, 0] > good[line, low, 1] or good[line, high, 0] > good[line, high, 1]
            )
            kept[line, 0] = FAR if none else max(kept[line, 0], good[line, low, 0])
            kept[line, 1] = min(kept[line, 1], good[line, high, 1])
