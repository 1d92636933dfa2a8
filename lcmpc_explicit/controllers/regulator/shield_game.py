"""Find a shield, by solving a safety game against every plant of the family.

The controller picks a mode, and an opponent picks the plant, the disturbance and the error of the
next reading. The search starts from all cells that meet the constraints, and removes cells until
those that are kept form an invariant set. That set is one of true states, so the errors of readings
do not add up from step to step.

A cell is viable for a mode if that mode takes it only to kept cells. Both sets are held as one run
on each line, as in shield.py, and a run shrinks from its ends. The cells along a line therefore
cost little, and a slow state can have very fine ones. Below, ``a`` is the mode in force, which is
always 0 without a delay, and ``u`` is the answer.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.bounds.enclosure import Enclosure
from lcmpc_explicit.controllers.regulator.shield import (
    EMPTY_RUN,
    Shield,
    lattice,
    readable_cells,
    reading_margin,
)
from lcmpc_explicit.controllers.regulator.shield_readings import FAR, cover_readings, near_lines
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.kernels import kernel, step
from lcmpc_explicit.problem.views import constraints

#: Bounds are widened by these shares of a cell and of `Grid.rounding`. Both exceed the checker's,
#: so that rounding cannot make it reject what is found here.
_SLACK = 1e-5
_ROUNDING_SHARE = 2e-4
#: The search for a run's end takes at least this many strides, so that it rarely skips the run.
_MIN_STRIDES = 16
_NO_LIMIT = 2**62


class _Images(NamedTuple):
    """Where each mode can take each cell. The axis along the lines is put last."""

    bounds: Floats  # (lines, m, nodes, 2, n): the lowest and the highest next position, in cells
    cells: Ints  # (n,)
    box: Ints  # (3, n): scratch space for a box's first and last cell, and a cursor within it


def find_shield(
    enclosure: Enclosure, grid: Grid, reading_grid: Grid, axis: int, max_sweeps: int = _NO_LIMIT
) -> Shield:
    """The largest shield that is found on these grids, with its lines along ``axis``.

    A game that is being lost can take thousands of sweeps to lose its last cell. If it has not
    settled after ``max_sweeps``, the shield is empty.
    """
    problem = enclosure.problem
    order = [*(i for i in range(len(grid.cells)) if i != axis), axis]
    cells = np.array(grid.cells)[order]
    margin = reading_margin(problem, grid)
    scratch = np.empty((3, len(cells)), np.int64)
    images = _Images(_bound_images(enclosure, grid, order), cells, scratch)
    near = near_lines(grid, reading_grid, axis, margin)
    kept, viable = _initial_sets(enclosure, grid, reading_grid, axis)
    start = np.empty((len(near), *kept.shape[1:]), np.int64)
    allowed = np.empty((len(near), *viable.shape[1:]), np.int64)
    changed = True
    while changed:
        max_sweeps -= _shrink(images, kept, viable, max_sweeps)
        if max_sweeps <= 0:
            kept[:] = EMPTY_RUN
            viable[:] = EMPTY_RUN
        # Testing the inside of every run is slow, so it waits until nothing else changes.
        changed = cover_readings(near, margin[axis], kept, viable, start, allowed)
        changed = changed or _split(images, kept, viable)
    sets = (
        np.where(runs[..., :1] > runs[..., 1:], EMPTY_RUN, runs).astype(np.int32)
        for runs in (kept, start, allowed)
    )
    return Shield(grid, reading_grid, axis, enclosure.cuts, enclosure.jumps, *sets)


def _initial_sets(
    enclosure: Enclosure, grid: Grid, reading_grid: Grid, axis: int
) -> tuple[Ints, Ints]:
    """The kept (lines, h, 2) and the viable (lines, h, m, 2) cells before any is removed.

    A mode may act only within its domain, where its diodes conduct as its equations assume.
    """
    delay = enclosure.problem.hardware.delay
    m = len(enclosure.problem.plant.A)
    admissible = _admissible(enclosure, grid, reading_grid, axis)
    kept = admissible[:, None].repeat(m if delay else 1, axis=1)
    viable = kept[:, :, None].repeat(m, axis=2)
    for u, (H, h) in enumerate(zip(*enclosure.domains(), strict=True)):
        domain = _cells_within(grid, axis, H, h)
        acts_in = kept[:, u] if delay else viable[:, 0, u]
        acts_in[:, 0] = np.maximum(acts_in[:, 0], domain[:, 0])
        acts_in[:, 1] = np.minimum(acts_in[:, 1], domain[:, 1])
    return kept, viable


def _admissible(enclosure: Enclosure, grid: Grid, reading_grid: Grid, axis: int) -> Ints:
    """The cells (lines, 2) that meet the constraints throughout, and are never read on a rail."""
    problem = enclosure.problem
    limits = constraints(problem)
    excess = enclosure.excess() if problem.between_samples else None
    first, last = _cells_within(
        grid, axis, limits.H, limits.h - (0 if excess is None else excess)
    ).T

    merged = np.array(grid.cells) // np.array(reading_grid.cells)
    margin = reading_margin(problem, grid)
    first_readable, last_readable = readable_cells(problem, reading_grid)
    low = first_readable * merged + margin
    high = (last_readable + 1) * merged - 1 - margin
    index = _first_cells(grid, axis)
    line_is_readable = np.delete((index >= low) & (index <= high), axis, axis=1).all(axis=1)
    first = np.maximum(first, low[axis])
    last = np.where(line_is_readable, np.minimum(last, high[axis]), -FAR)
    return np.column_stack([first, last]).astype(np.int64)


def _first_cells(grid: Grid, axis: int) -> Ints:
    """The index (lines, n) at which each line starts."""
    shape = (*grid.cells[:axis], 1, *grid.cells[axis + 1 :])
    return np.indices(shape).reshape(len(shape), -1).T


def _cells_within(grid: Grid, axis: int, H: Floats, h: Floats) -> Ints:
    """The cells (lines, 2) all over which ``H x <= h``."""
    limit = h - np.abs(H) @ grid.width * (0.5 + _SLACK)
    room = limit - grid.centers(_first_cells(grid, axis)) @ H.T
    slope = H[:, axis] * grid.width[axis]
    with np.errstate(all="ignore"):
        ends = np.clip(room / slope, -FAR, FAR)
    first = np.ceil(ends[:, slope < 0].max(axis=1, initial=-FAR))
    last = np.floor(ends[:, slope > 0].min(axis=1, initial=FAR))
    possible = (room[:, slope == 0] >= 0).all(axis=1)
    return np.column_stack([first, np.where(possible, last, -FAR)]).astype(np.int64)


def _bound_images(enclosure: Enclosure, grid: Grid, order: list[int]) -> Floats:
    """`_Images.bounds`, with the axes in this ``order``."""
    problem = enclosure.problem
    n = len(order)
    nodes = lattice(grid)
    x = np.stack(np.meshgrid(*nodes, indexing="ij"), -1)
    rows = np.vstack([-np.eye(n), np.eye(n)])
    found = []
    for u in range(len(problem.plant.A)):
        spread = (
            enclosure.gain(u) @ grid.width / 2
            + problem.hardware.disturbance
            + _SLACK * grid.width
            + grid.rounding * _ROUNDING_SHARE
        )
        bounds = enclosure.highest(u, rows, x.reshape(-1, n)).reshape(*x.shape[:-1], 2, n) + spread
        positions = (bounds * [[-1], [1]] - grid.lower) / grid.width
        positions = positions[..., order].transpose(*order, n, n + 1)
        # Interpolate from the nodes to each line. `_image` does so along the line.
        for place, i in enumerate(order[:-1]):
            at = (np.arange(grid.cells[i]) + 0.5) / grid.cells[i] * (len(nodes[i]) - 1)
            weights = np.maximum(1 - np.abs(at[:, None] - np.arange(len(nodes[i]))), 0)
            positions = np.moveaxis(np.tensordot(weights, positions, (1, place)), 0, place)
        found.append(positions.reshape(-1, *positions.shape[-3:]))
    return np.ascontiguousarray(np.stack(found, axis=1))


@kernel
def _shrink(images: _Images, kept: Ints, viable: Ints, max_sweeps: int) -> int:
    """Drop cells from the ends of the ``viable`` runs until every end is indeed viable.

    ``kept`` shrinks with them. Returns the number of sweeps over the lines that this took.
    """
    lines, held, m, _ = viable.shape
    changed = True
    sweeps = 0
    while changed and sweeps < max_sweeps:
        backwards = sweeps % 2 == 0  # alternating spreads a change quickly in both directions
        changed = False
        sweeps += 1
        for k in range(lines):
            line = lines - 1 - k if backwards else k
            for a in range(held):
                for u in range(m):
                    first = max(viable[line, a, u, 0], kept[line, a, 0])
                    last = min(viable[line, a, u, 1], kept[line, a, 1])
                    first = _first_holding(images, kept, line, a, u, first, last, 1)
                    last = _first_holding(images, kept, line, a, u, last, first, -1)
                    viable[line, a, u, 0], viable[line, a, u, 1] = first, last
                first, last = _join(viable[line, a])
                changed |= first != kept[line, a, 0] or last != kept[line, a, 1]
                kept[line, a, 0], kept[line, a, 1] = first, last
    return sweeps


@step
def _first_holding(
    images: _Images, kept: Ints, line: int, a: int, u: int, start: int, end: int, direction: int
) -> int:
    """A viable cell close to ``start``, on the way to ``end``; or one past ``end`` if none is met.

    The search takes growing strides until a cell is viable, and then bisects the last stride.
    """
    longest = abs(end - start) // _MIN_STRIDES + 1
    stride = 1
    failed = start - direction
    while (end - start) * direction >= 0 and not _holds(images, kept, line, a, u, start, start):
        failed = start
        stride = min(2 * stride, longest, max((end - start) * direction, 1))
        start += direction * stride
    while (end - start) * direction >= 0 and abs(start - failed) > 1:
        middle = (start + failed) // 2
        if _holds(images, kept, line, a, u, middle, middle):
            start = middle
        else:
            failed = middle
    return start


@kernel
def _split(images: _Images, kept: Ints, viable: Ints) -> bool:
    """Test every cell, and cut each run to its longest viable part. Returns whether any was cut.

    Cells are tested in stretches, whose length doubles after a pass and halves after a failure.
    """
    cut = False
    for line, a, u in np.ndindex(viable.shape[:3]):
        cell, end = viable[line, a, u, 0], viable[line, a, u, 1]
        first = cell
        length = 1
        best = EMPTY_RUN
        while cell <= end:
            last = min(cell + length - 1, end)
            if _holds(images, kept, line, a, u, cell, last):
                best = (first, last) if last - first > best[1] - best[0] else best
                cell = last + 1
                length *= 2
            elif last > cell:
                length //= 2
            else:
                cell += 1
                first = cell
                length = 1
                cut = True
        viable[line, a, u, 0], viable[line, a, u, 1] = best
    return cut


@step
def _image(images: _Images, line: int, mode: int, cell: int, i: int) -> tuple[float, float]:
    """The lowest and the highest position along axis ``i`` that ``mode`` can take a cell to."""
    positions = images.bounds[line, mode]
    at = (cell + 0.5) / images.cells[-1] * (len(positions) - 1)
    node = int(at)
    share = at - node
    low = positions[node, 0, i] * (1 - share) + positions[node + 1, 0, i] * share
    high = positions[node, 1, i] * (1 - share) + positions[node + 1, 1, i] * share
    return low, high


@step
def _holds(images: _Images, kept: Ints, line: int, a: int, u: int, first: int, last: int) -> bool:
    """Whether answering ``u`` in these cells, with ``a`` in force, leads only to kept cells."""
    has_delay = kept.shape[1] > 1
    acting = a if has_delay else u
    next_in_force = u if has_delay else 0
    cells = images.cells
    n = len(cells)
    lowest, highest, cursor = images.box[0], images.box[1], images.box[2]
    # Find the box around the image. The bounds are convex, so the ends of the stretch decide it.
    for i in range(n):
        of_first = _image(images, line, acting, first, i)
        of_last = _image(images, line, acting, last, i)
        low = min(of_first[0], of_last[0])
        high = max(of_first[1], of_last[1])
        if not (low >= 0 and high < cells[i]):
            return False
        lowest[i] = cursor[i] = int(low)
        highest[i] = int(high)
    # Visit every line that crosses the box, advancing the cursor as an odometer does.
    while True:
        other = 0
        for i in range(n - 1):
            other = other * cells[i] + cursor[i]
        if (
            lowest[n - 1] < kept[other, next_in_force, 0]
            or highest[n - 1] > kept[other, next_in_force, 1]
        ):
            return False
        i = n - 2
        while i >= 0 and cursor[i] == highest[i]:
            cursor[i] = lowest[i]
            i -= 1
        if i < 0:
            return True
        cursor[i] += 1


@step
def _join(runs: Ints) -> tuple[int, int]:
    """The longest unbroken stretch that these runs (m, 2) cover together."""
    best = EMPTY_RUN
    for seed in range(len(runs)):
        first, last = runs[seed, 0], runs[seed, 1]
        grown = first <= last
        while grown:
            grown = False
            for u in range(len(runs)):
                if runs[u, 0] <= last + 1 and runs[u, 1] > last and runs[u, 0] <= runs[u, 1]:
                    last = runs[u, 1]
                    grown = True
        if last - first > best[1] - best[0]:
            best = first, last
    return best
