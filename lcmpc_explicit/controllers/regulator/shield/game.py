"""Find a shield, by solving a safety game against every plant of the family.

The controller picks a mode, and an opponent picks the plant, the disturbance and the error of the
next reading. The search starts from all cells that meet the constraints, and removes cells until
those that are kept form an invariant set. That set is one of true states, so the errors of readings
do not add up from step to step.

A cell is viable for a mode if that mode takes it only to kept cells. Both sets are held as one run
on each line, as in proof.py, and a run shrinks from its ends. The cells along a line therefore
cost little, and a slow state can have very fine ones. Below, ``a`` is the mode in force, which is
always 0 without a delay, and ``u`` is the answer. With a timer, both are whole bands of modes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.bounds.enclosure import Enclosure
from lcmpc_explicit.controllers.regulator.sensing.channels import Scaling, readable_states
from lcmpc_explicit.controllers.regulator.shield.cover import FAR, cover_readings, near_lines
from lcmpc_explicit.controllers.regulator.shield.proof import (
    EMPTY_RUN,
    Shield,
    lattice,
    readable_cells,
    reading_margin,
    stopped_cells,
)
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
#: See `_Pace`. A game that comes to rest mostly does so within four times this many sweeps.
_SWEEPS_TO_MEASURE = 50
_LEAP_GROWTH = 3
#: With no more sets than this, testing a run is as quick as finding out whether that is needed.
_FEW_SETS = 4
_BITS = 63  # of a word, without its sign


class _Images(NamedTuple):
    """Where each mode can take each cell. The axis along the lines is put last."""

    moves: Floats  # (lines, m, nodes, 2 n + r): `Enclosure.moves`, with the first 2 n in cells
    cells: Ints  # (n,)
    first_cell: Ints  # (lines, n): each line's first cell
    stopped: Ints  # (n,): `stopped_cells`
    zero: Floats  # (n,): the position of 0 in cells, for a state that a diode stops
    reach: Ints  # (lines, m, 2, n - 1): the first and the last line that any cell can be taken to
    box: Ints  # (3, n): scratch space for a box's first and last cell, and a cursor within it


def find_shield(
    enclosure: Enclosure,
    grid: Grid,
    reading_grid: Grid,
    axis: int,
    max_sweeps: int = _NO_LIMIT,
    stride: int = 1,
    scaling: Scaling | None = None,
) -> Shield:
    """The largest shield that is found on these grids, with its lines along ``axis``.

    A game that is being lost can take thousands of sweeps to lose its last cell. If it has not
    settled after ``max_sweeps``, the shield is empty. `Shield` explains the last two arguments.
    """
    problem = enclosure.problem
    margin = reading_margin(problem, grid, enclosure.cuts, scaling)
    images = _find_images(enclosure, grid, axis)
    near = near_lines(grid, reading_grid, axis, margin)
    kept, viable = _initial_sets(
        enclosure, grid, axis, _admissible(enclosure, grid, reading_grid, axis, margin, scaling)
    )
    start = np.empty((len(near), *kept.shape[1:]), np.int64)
    allowed = np.empty((len(near), *viable.shape[1:]), np.int64)
    # Only the sweeps over a timer's bands are slow enough to be worth the cells that a leap loses.
    pace = _Pace(kept, _SWEEPS_TO_MEASURE if problem.timer else _NO_LIMIT)
    seen = np.full_like(kept, -FAR)
    changed = True
    while changed:
        limit = min(max_sweeps - pace.sweeps, pace.sweeps_left)
        sweeps = _shrink(images, kept, viable, seen, limit)
        pace.count(sweeps, kept)
        if pace.sweeps >= max_sweeps:
            kept[:] = EMPTY_RUN
            viable[:] = EMPTY_RUN
        elif sweeps == limit:
            continue
        # Testing the inside of every run is slow, so it waits until nothing else changes.
        changed = cover_readings(near, margin[axis], stride, kept, viable, start, allowed)
        if not changed and (changed := _split(images, kept, viable)):
            seen[:] = -FAR
    band_of = enclosure.band_of if problem.timer else None
    sets = (
        np.where(runs[..., :1] > runs[..., 1:], EMPTY_RUN, runs).astype(np.int32)
        for runs in (kept, start, allowed)
    )
    return Shield(
        grid,
        reading_grid,
        axis,
        enclosure.cuts,
        enclosure.jumps,
        *sets,
        band_of=band_of,
        stride=stride,
        scaling=scaling,
    )


class _Pace:
    """Counts the sweeps, and hurries a game whose runs keep creeping inwards.

    Every second ``interval`` of sweeps, each end leaps on by a multiple of what it has just moved.
    The multiple grows, so a game that is lost ends soon, and one that is not comes to rest.
    """

    def __init__(self, kept: Ints, interval: int) -> None:
        self.sweeps = 0
        self._interval = interval
        self._earlier = kept.copy()

    @property
    def sweeps_left(self) -> int:
        """Until the end of this interval."""
        return self._interval - self.sweeps % self._interval

    def count(self, sweeps: int, kept: Ints) -> None:
        """Add these sweeps, and if a leap is due, cut ``kept``."""
        self.sweeps += sweeps
        intervals, rest = divmod(self.sweeps, self._interval)
        if rest or not sweeps:
            return
        if intervals % 2 == 0 and intervals > 2:
            is_run = kept[..., :1] <= kept[..., 1:]
            moved = (kept - self._earlier) * is_run
            # A few ends jump once when a run is cut back, and that says nothing of the creep.
            usual = int(np.median(np.abs(moved[moved != 0]))) if moved.any() else 0
            kept += np.clip(moved, -usual, usual) * _LEAP_GROWTH ** (intervals // 2 - 1)
        self._earlier = kept.copy()


def _initial_sets(
    enclosure: Enclosure, grid: Grid, axis: int, admissible: Ints
) -> tuple[Ints, Ints]:
    """The kept (lines, h, 2) and the viable (lines, h, m, 2) cells before any is removed.

    A mode may act only within its domain, where its diodes conduct as its equations assume.
    """
    delay = enclosure.problem.hardware.delay
    m = enclosure.bands
    kept = admissible[:, None].repeat(m if delay else 1, axis=1)
    viable = kept[:, :, None].repeat(m, axis=2)
    for u, (H, h) in enumerate(zip(*enclosure.domains(), strict=True)):
        domain = _cells_within(grid, axis, H, h)
        acts_in = kept[:, u] if delay else viable[:, 0, u]
        acts_in[:, 0] = np.maximum(acts_in[:, 0], domain[:, 0])
        acts_in[:, 1] = np.minimum(acts_in[:, 1], domain[:, 1])
    return kept, viable


def _admissible(
    enclosure: Enclosure,
    grid: Grid,
    reading_grid: Grid,
    axis: int,
    margin: Ints,
    scaling: Scaling | None,
) -> Ints:
    """The cells (lines, 2) that meet the constraints throughout, and are never read on a rail."""
    problem = enclosure.problem
    limits = constraints(problem)
    excess = enclosure.excess() if problem.between_samples else None
    H, h = limits.H, limits.h - (0 if excess is None else excess)
    if scaling:
        H, h = map(
            np.concatenate, zip((H, h), readable_states(enclosure, scaling, grid), strict=True)
        )
    first, last = _cells_within(grid, axis, H, h).T

    merged = np.array(grid.cells) // np.array(reading_grid.cells)
    first_readable, last_readable = readable_cells(problem, reading_grid, scaling)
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


def _find_images(enclosure: Enclosure, grid: Grid, axis: int) -> _Images:
    order = [*(i for i in range(len(grid.cells)) if i != axis), axis]
    n = len(order)
    cells = np.array(grid.cells)[order]
    moves = _bound_images(enclosure, grid, order)
    first_cell = np.ascontiguousarray(_first_cells(grid, axis)[:, order])
    stopped = stopped_cells(enclosure.problem, grid)
    zero = np.where(stopped >= 0, -grid.lower / grid.width, -np.inf)
    furthest = np.ceil(np.nan_to_num(moves[..., : 2 * n]).max(axis=2))
    reach = first_cell[:, None, None] + np.stack([-furthest[..., n:], furthest[..., :n]], axis=2)
    reach[:, :, 0] -= 2  # a current that stops is counted up to this many cells below zero
    reach = np.sort(np.clip(np.maximum(reach, stopped[order]), 0, cells - 1), axis=2)
    reach = np.ascontiguousarray(reach[..., :-1], np.int64)
    box = np.empty((3, n), np.int64)
    return _Images(moves, cells, first_cell, stopped[order], zero[order], reach, box)


def _bound_images(enclosure: Enclosure, grid: Grid, order: list[int]) -> Floats:
    """`_Images.moves`, with the axes in this ``order``."""
    n = len(order)
    nodes = lattice(enclosure.problem, grid, order[-1])
    x = np.stack(np.meshgrid(*nodes, indexing="ij"), -1)
    slack = _SLACK * grid.width + grid.rounding * _ROUNDING_SHARE
    moves = enclosure.moves(x.reshape(-1, n), grid.width / 2, slack).transpose(1, 0, 2)
    faces = np.append(order, np.add(order, n))
    moves[..., : 2 * n] = (moves[..., : 2 * n] / np.tile(grid.width, 2))[..., faces]
    moves = moves.reshape(*x.shape[:-1], *moves.shape[1:]).transpose(*order, n, n + 1)
    # Interpolate from the nodes to each line. `_move` does so along the line.
    for place, i in enumerate(order[:-1]):
        centres = grid.lower[i] + (np.arange(grid.cells[i]) + 0.5) * grid.width[i]
        weights = [np.interp(centres, nodes[i], unit) for unit in np.eye(len(nodes[i]))]
        moves = np.moveaxis(np.tensordot(weights, moves, (0, place)), 0, place)
    return np.ascontiguousarray(moves.reshape(-1, *moves.shape[-3:]).transpose(0, 2, 1, 3))


@kernel
def _shrink(images: _Images, kept: Ints, viable: Ints, seen: Ints, max_sweeps: int) -> int:
    """Drop cells from the ends of the ``viable`` runs until every end is indeed viable.

    ``kept`` shrinks with them. Returns the number of sweeps over the lines that this took. ``seen``
    holds what was kept when the last whole sweep began, so only what has changed is tested again.
    """
    lines, held, m, _ = viable.shape
    news = np.zeros(lines, np.int64)  # on each line, a bit for each set that has changed
    changed = True
    sweeps = 0
    while changed and sweeps < max_sweeps:
        backwards = sweeps % 2 == 0  # alternating spreads a change quickly in both directions
        changed = False
        sweeps += 1
        for line in range(lines):
            news[line] = 0
            for a in range(held):
                if kept[line, a, 0] != seen[line, a, 0] or kept[line, a, 1] != seen[line, a, 1]:
                    news[line] |= 1 << a % _BITS
                seen[line, a, 0], seen[line, a, 1] = kept[line, a, 0], kept[line, a, 1]
        for k in range(lines):
            line = lines - 1 - k if backwards else k
            for a in range(held):
                stale = -1  # a bit for each answer whose run must be tested
                if held > _FEW_SETS and not news[line] >> a % _BITS & 1:
                    stale = _news_in_reach(images, news, line, a)
                if not stale:
                    continue
                for u in range(m):
                    if stale >> u % _BITS & 1:
                        first = max(viable[line, a, u, 0], kept[line, a, 0])
                        last = min(viable[line, a, u, 1], kept[line, a, 1])
                        first = _first_holding(images, kept, line, a, u, first, last, 1)
                        last = _first_holding(images, kept, line, a, u, last, first, -1)
                        viable[line, a, u, 0], viable[line, a, u, 1] = first, last
                first, last = _join(viable[line, a])
                if first != kept[line, a, 0] or last != kept[line, a, 1]:
                    changed = True
                    news[line] |= 1 << a % _BITS
                kept[line, a, 0], kept[line, a, 1] = first, last
    return sweeps


@step
def _news_in_reach(images: _Images, news: Ints, line: int, mode: int) -> int:
    """All the ``news`` of the lines to which ``mode`` can take any cell of this line."""
    lowest, highest = images.reach[line, mode, 0], images.reach[line, mode, 1]
    cursor = images.box[2]
    for i in range(len(lowest)):
        cursor[i] = lowest[i]
    found = news[_line_at(images.cells, cursor)]
    while _advance(cursor, lowest, highest, len(lowest)):
        found |= news[_line_at(images.cells, cursor)]
    return found


@step
def _line_at(cells: Ints, cursor: Ints) -> int:
    line = 0
    for i in range(len(cells) - 1):
        line = line * cells[i] + cursor[i]
    return line


@step
def _advance(cursor: Ints, lowest: Ints, highest: Ints, axes: int) -> bool:
    """Move the cursor to the next line of a box, as an odometer does. False if there is none."""
    i = axes - 1
    while i >= 0 and cursor[i] == highest[i]:
        cursor[i] = lowest[i]
        i -= 1
    if i >= 0:
        cursor[i] += 1
    return i >= 0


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
def _image(images: _Images, line: int, mode: int, along: int) -> bool:
    """Widen the scratch box to where ``mode`` can take a cell. Returns False if it may not act."""
    moves = images.moves[line, mode]
    n = len(images.cells)
    at = (along + 0.5) / images.cells[-1] * (len(moves) - 1)
    below, above, share = moves[int(at)], moves[int(at) + 1], at - int(at)
    for r in range(2 * n, len(below)):
        if not below[r] * (1 - share) + above[r] * share <= 0:
            return False
    for i in range(n):
        cell = along if i == n - 1 else images.first_cell[line, i]
        up = below[i] * (1 - share) + above[i] * share
        down = below[n + i] * (1 - share) + above[n + i] * share
        high = images.stopped[i] if cell + 1 + up < images.zero[i] else cell + np.ceil(up)
        low = max(cell - np.ceil(down), images.stopped[i])
        if not (low >= 0 and high < images.cells[i] and np.isfinite(down)):
            return False
        images.box[0, i] = min(images.box[0, i], int(low))
        images.box[1, i] = max(images.box[1, i], int(high))
    return True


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
        lowest[i], highest[i] = FAR, -FAR
    if not (
        _image(images, line, acting, first)
        and (first == last or _image(images, line, acting, last))
    ):
        return False
    for i in range(n):
        cursor[i] = lowest[i]
    while True:  # over every line that crosses the box
        run = kept[_line_at(cells, cursor), next_in_force]
        if lowest[n - 1] < run[0] or highest[n - 1] > run[1]:
            return False
        if not _advance(cursor, lowest, highest, n - 1):
            return True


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
