"""Find a shield: the safety game against every plant, played on lines of cells.

We pick a mode; an opponent picks the plant, the disturbance and the error of the next reading. The
set that is kept is one of true states, so errors in readings do not add up from step to step. Each
mode's cells on a line are one run, which shrinks from its ends, so a slow state can have very fine
cells at little cost.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.bounds.enclosure import Enclosure
from lcmpc_explicit.controllers.regulator.shield import (
    Shield,
    lattice,
    readable_cells,
    reading_margin,
)
from lcmpc_explicit.controllers.regulator.shield_readings import FAR, near_lines, serve_readings
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.kernels import kernel, step
from lcmpc_explicit.problem import Problem
from lcmpc_explicit.problem.views import constraints

_SLACK = 1e-5  # of a cell: more than the checker's, so that the two never disagree


class _Images(NamedTuple):
    """Where each mode takes each cell, with the lines' own axis put last."""

    reach: Floats  # (lines, m, nodes, 2, n): the least and the most position, in cells
    cells: Ints  # (n,)
    box: Ints  # (3, n), scratch space


def find_shield(
    enclosure: Enclosure, grid: Grid, reading_grid: Grid, axis: int, most_sweeps: int = 2**62
) -> Shield:
    """The largest shield that is found on these grids, with its lines along ``axis``.

    A game that is being lost can take thousands of sweeps to lose its last cell. If it has not
    settled after ``most_sweeps``, the shield is empty.
    """
    problem = enclosure.problem
    order = [*(i for i in range(len(grid.cells)) if i != axis), axis]
    cells, margin = np.array(grid.cells)[order], reading_margin(problem, grid)
    images = _Images(
        _bound_images(problem, enclosure, grid, order), cells, np.empty((3, len(cells)), np.int64)
    )
    near, m = near_lines(grid, reading_grid, axis, margin), len(problem.plant.A)
    kept = _admissible(problem, enclosure, grid, reading_grid, axis)[:, None].repeat(
        m if problem.hardware.delay else 1, axis=1
    )
    good = kept[:, :, None].repeat(m, axis=2)
    for u, domain in enumerate(zip(*enclosure.domains(), strict=True)):
        own, runs = (
            _cells_within(grid, axis, *domain),
            kept[:, u] if problem.hardware.delay else good[:, 0, u],
        )
        runs[:] = np.column_stack([np.maximum(runs, own)[:, 0], np.minimum(runs, own)[:, 1]])
    start, allowed = (np.empty((len(near), *runs.shape[1:]), np.int64) for runs in (kept, good))
    while True:
        most_sweeps -= _shrink(images, kept, good, most_sweeps)
        if most_sweeps <= 0:
            kept[:], good[:] = (1, 0), (1, 0)
        if not (
            serve_readings(near, margin[axis], kept, good, start, allowed)
            or _split(images, kept, good)
        ):
            break
    sets = (
        np.where(runs[..., :1] > runs[..., 1:], [1, 0], runs).astype(np.int32)
        for runs in (kept, start, allowed)
    )
    return Shield(grid, reading_grid, axis, enclosure.cuts, enclosure.jumps, *sets)


def _admissible(
    problem: Problem, enclosure: Enclosure, grid: Grid, reading_grid: Grid, axis: int
) -> Ints:
    """The cells (lines, 2) that keep the constraints throughout, and are never read on a rail."""
    allowed, excess = constraints(problem), enclosure.excess() if problem.between_samples else None
    first, last = _cells_within(
        grid, axis, allowed.H, allowed.h - (0 if excess is None else excess)
    ).T
    merged, margin = (
        np.floor_divide(np.array(grid.cells, np.int64), np.array(reading_grid.cells, np.int64)),
        reading_margin(problem, grid),
    )
    low, high = readable_cells(problem, reading_grid)
    low, high = low * merged + margin, (high + 1) * merged - 1 - margin
    index = _first_cells(grid, axis)
    possible = np.delete((index >= low) & (index <= high), axis, axis=1).all(axis=1)
    return np.column_stack(
        [np.maximum(first, low[axis]), np.where(possible, np.minimum(last, high[axis]), -FAR)]
    ).astype(np.int64)


def _first_cells(grid: Grid, axis: int) -> Ints:
    """The index (lines, n) at which each line starts."""
    return (
        np.indices((*grid.cells[:axis], 1, *grid.cells[axis + 1 :])).reshape(len(grid.cells), -1).T
    )


def _cells_within(grid: Grid, axis: int, H: Floats, h: Floats) -> Ints:
    """The cells (lines, 2) all over which ``H x <= h``."""
    limit = h - np.abs(H) @ grid.width * (0.5 + _SLACK)
    room, slope = (
        limit - grid.centers(_first_cells(grid, axis)) @ H.T,
        H[:, axis] * grid.width[axis],
    )
    with np.errstate(all="ignore"):
        ends = np.clip(room / slope, -FAR, FAR)
    first = np.ceil(ends[:, slope < 0].max(axis=1, initial=-FAR))
    last = np.floor(ends[:, slope > 0].min(axis=1, initial=FAR))
    possible = (room[:, slope == 0] >= 0).all(axis=1)
    return np.column_stack([first, np.where(possible, last, -FAR)]).astype(np.int64)


def _bound_images(problem: Problem, enclosure: Enclosure, grid: Grid, order: list[int]) -> Floats:
    nodes, n = lattice(grid), len(order)
    x, rows = np.stack(np.meshgrid(*nodes, indexing="ij"), -1), np.vstack([-np.eye(n), np.eye(n)])
    found = []
    for u in range(len(problem.plant.A)):
        spread = (
            enclosure.gain(u) @ grid.width / 2
            + problem.hardware.disturbance
            + _SLACK * grid.width
            + grid.rounding * 2e-4
        )
        bounds = enclosure.highest(u, rows, x.reshape(-1, n)).reshape(*x.shape[:-1], 2, n) + spread
        reach = ((bounds * [[-1], [1]] - grid.lower) / grid.width)[..., order].transpose(
            *order, n, n + 1
        )
        for place, i in enumerate(order[:-1]):
            at = (np.arange(grid.cells[i]) + 0.5) / grid.cells[i] * (len(nodes[i]) - 1)
            weights = np.maximum(1 - np.abs(at[:, None] - np.arange(len(nodes[i]))), 0)
            reach = np.moveaxis(np.tensordot(weights, reach, (1, place)), 0, place)
        found.append(reach.reshape(-1, *reach.shape[-3:]))
    return np.ascontiguousarray(np.stack(found, axis=1))


@kernel
def _shrink(images: _Images, kept: Ints, good: Ints, most_sweeps: int) -> int:
    """Drop cells from the ends of the ``good`` runs, and so from ``kept``, until all ends hold.

    Returns the number of sweeps over the lines that this took.
    """
    lines, held, m, _ = good.shape
    changed, sweeps = True, 0
    while changed and sweeps < most_sweeps:
        changed, backwards, sweeps = False, sweeps % 2 == 0, sweeps + 1
        for k in range(lines):
            line = lines - 1 - k if backwards else k
            for a in range(held):
                for u in range(m):
                    first, last = (
                        max(good[line, a, u, 0], kept[line, a, 0]),
                        min(good[line, a, u, 1], kept[line, a, 1]),
                    )
                    first = _first_holding(images, kept, line, a, u, first, last, 1)
                    last = _first_holding(images, kept, line, a, u, last, first, -1)
                    good[line, a, u, 0], good[line, a, u, 1] = first, last
                first, last = _join(good[line, a])
                changed |= first != kept[line, a, 0] or last != kept[line, a, 1]
                kept[line, a, 0], kept[line, a, 1] = first, last
    return sweeps


@step
def _first_holding(
    images: _Images, kept: Ints, line: int, a: int, u: int, start: int, end: int, way: int
) -> int:
    """The first cell from ``start`` that is found to hold, in strides and then by halving."""
    longest, stride, failed = abs(end - start) // 16 + 1, 1, start - way
    while (end - start) * way >= 0 and not _holds(images, kept, line, a, u, start, start):
        failed, stride = start, min(2 * stride, longest, max((end - start) * way, 1))
        start += way * stride
    while (end - start) * way >= 0 and abs(start - failed) > 1:
        middle = (start + failed) // 2
        if _holds(images, kept, line, a, u, middle, middle):
            start = middle
        else:
            failed = middle
    return start


@kernel
def _split(images: _Images, kept: Ints, good: Ints) -> bool:
    """Test every cell, and cut each run to its longest part that holds; true if any was cut."""
    cut = False
    for line, a, u in np.ndindex(good.shape[:3]):
        cell, end, length = good[line, a, u, 0], good[line, a, u, 1], 1
        first, best = cell, (1, 0)
        while cell <= end:
            last = min(cell + length - 1, end)
            if _holds(images, kept, line, a, u, cell, last):
                best = (first, last) if last - first > best[1] - best[0] else best
                cell, length = last + 1, 2 * length
            elif last > cell:
                length //= 2
            else:
                first, cell, length, cut = cell + 1, cell + 1, 1, True
        good[line, a, u, 0], good[line, a, u, 1] = best
    return cut


@step
def _image(images: _Images, line: int, mode: int, cell: int, i: int) -> tuple[float, float]:
    """The least and the most position along axis ``i`` that a cell can be taken to."""
    reach = images.reach[line, mode]
    at = (cell + 0.5) / images.cells[-1] * (len(reach) - 1)
    node, share = int(at), at - int(at)
    low = reach[node, 0, i] * (1 - share) + reach[node + 1, 0, i] * share
    return low, reach[node, 1, i] * (1 - share) + reach[node + 1, 1, i] * share


@step
def _holds(images: _Images, kept: Ints, line: int, a: int, u: int, first: int, last: int) -> bool:
    """Whether answering ``u`` in these cells, with ``a`` in force, leads only to kept cells."""
    acting, following = (a, u) if kept.shape[1] > 1 else (u, 0)
    cells, box, n = images.cells, images.box, len(images.cells)
    for i in range(n):  # the bounds are convex, so the ends of the stretch decide
        one, other_end = (
            _image(images, line, acting, first, i),
            _image(images, line, acting, last, i),
        )
        low, high = min(one[0], other_end[0]), max(one[1], other_end[1])
        if not (low >= 0 and high < cells[i]):
            return False
        box[0, i], box[1, i], box[2, i] = int(low), int(high), int(low)
    while True:
        other = 0
        for i in range(n - 1):
            other = other * cells[i] + box[2, i]
        if box[0, n - 1] < kept[other, following, 0] or box[1, n - 1] > kept[other, following, 1]:
            return False
        i = n - 2
        while i >= 0 and box[2, i] == box[1, i]:
            box[2, i] = box[0, i]
            i -= 1
        if i < 0:
            return True
        box[2, i] += 1


@step
def _join(runs: Ints) -> tuple[int, int]:
    """The longest unbroken stretch that these runs (m, 2) cover together."""
    best = (1, 0)
    for seed in range(len(runs)):
        first, last, grown = runs[seed, 0], runs[seed, 1], runs[seed, 0] <= runs[seed, 1]
        while grown:
            grown = False
            for u in range(len(runs)):
                if runs[u, 0] <= last + 1 and runs[u, 1] > last and runs[u, 0] <= runs[u, 1]:
                    last, grown = runs[u, 1], True
        if last - first > best[1] - best[0]:
            best = first, last
    return best
