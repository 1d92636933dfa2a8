"""Find a shield: the safety game against every plant, played on lines of cells.

We pick a mode; an opponent picks the plant, the disturbance and the error of the next reading. The
set that is kept is one of true states, so errors in readings do not add up from step to step. Each
mode's cells on a line are one run, which shrinks from its ends, so a slow state can have very fine
cells at little cost.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter, minimum_filter

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.certify.shield import Shield, lattice, readable_cells, reading_margin
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.kernels import kernel, step
from lcmpc_explicit.problem import Problem
from lcmpc_explicit.problem.enclosure import Cuts, Enclosure
from lcmpc_explicit.problem.views import constraints

_FAR = 2**24  # beyond any index
_SLACK = 1e-5  # of a cell: more than the checker's, so that the two never disagree


class _Images(NamedTuple):
    """Where each mode takes each cell, with the lines' own axis put last."""

    reach: Floats  # (lines, m, nodes, 2, n): the least and the most position, in cells
    cells: Ints  # (n,)
    box: Ints  # (3, n), scratch space


def find_shield(
    problem: Problem, enclosure: Enclosure, cuts: Cuts, grid: Grid, axis: int
) -> Shield:
    """The largest shield that is found on this grid, with its lines along ``axis``."""
    order = [*(i for i in range(len(grid.cells)) if i != axis), axis]
    cells, margin = np.array(grid.cells)[order], reading_margin(problem, grid)[order]
    images = _Images(
        _bound_images(problem, enclosure, grid, order), cells, np.empty((3, len(cells)), np.int64)
    )
    m, runs = len(problem.plant.A), _Runs(cells, margin)
    readable = runs.of_box(*(end[order] for end in readable_cells(problem, grid)))[:, None]
    kept = _meet(_admissible(problem, enclosure, grid, order)[:, None], runs.erode(readable))
    kept = kept.repeat(m if problem.hardware.delay else 1, axis=1)
    good = kept[:, :, None].repeat(m, axis=2)
    while True:
        _shrink(images, kept, good)
        allowed = _meet(
            _allowed_readings(runs, kept, good), _meet(runs.dilate(kept), readable)[:, :, None]
        )
        served = _meet(kept, runs.erode(_join_all(allowed)))
        if np.array_equal(served, kept) and not _split(images, kept, good):
            break
        kept = served
    sets = (_meet(one, one).astype(np.int32) for one in (kept, runs.erode(kept), allowed))
    return Shield(grid, axis, cuts, *sets)


class _Runs:
    """Widens and narrows sets of runs (lines, ..., 2) by the margin of a reading."""

    def __init__(self, cells: Ints, margin: Ints) -> None:
        self._lines, self._near, self.margin = cells[:-1], 2 * margin[:-1] + 1, int(margin[-1])

    def of_box(self, first: Ints, last: Ints) -> Ints:
        index = np.indices(self._lines.tolist()).reshape(len(self._lines), self._lines.prod()).T
        inside = ((index >= first[:-1]) & (index <= last[:-1])).all(axis=1)
        return np.where(np.reshape(inside, (-1, 1)), [first[-1], last[-1]], [1, 0])

    def highest(self, values: Ints, beyond: int) -> Ints:
        """The highest value (lines, ...) on the lines nearby; off the grid it is ``beyond``."""
        return self._filter(maximum_filter, values, beyond)

    def lowest(self, values: Ints, beyond: int) -> Ints:
        return self._filter(minimum_filter, values, beyond)

    def erode(self, runs: Ints) -> Ints:
        first, last = _far_if_empty(runs)
        return np.stack(
            [self.highest(first, _FAR) + self.margin, self.lowest(last, -_FAR) - self.margin], -1
        )

    def dilate(self, runs: Ints) -> Ints:
        first, last = _far_if_empty(runs)
        return np.stack(
            [self.lowest(first, _FAR) - self.margin, self.highest(last, -_FAR) + self.margin], -1
        )

    def _filter(self, function: Callable[..., Ints], values: Ints, beyond: int) -> Ints:
        size = [*self._near.tolist(), 1]
        return function(
            values.reshape(*self._lines, -1), size, mode="constant", cval=beyond
        ).reshape(values.shape)


def _far_if_empty(runs: Ints) -> tuple[Ints, Ints]:
    empty = runs[..., 0] > runs[..., 1]
    return np.where(empty, _FAR, runs[..., 0]), np.where(empty, -_FAR, runs[..., 1])


def _meet(a: Ints, b: Ints) -> Ints:
    """The runs that two sets share; an empty one is (1, 0)."""
    first, last = np.maximum(a[..., 0], b[..., 0]), np.minimum(a[..., 1], b[..., 1])
    return np.where((first > last)[..., None], [1, 0], np.stack([first, last], -1))


def _allowed_readings(runs: _Runs, kept: Ints, good: Ints) -> Ints:
    """The readings that are clear of every kept cell in which the mode is not ``good``."""
    (first, last), (start, end) = _far_if_empty(good), _far_if_empty(kept[:, :, None])
    below, above = (
        np.where(first > start, first + runs.margin, 0),
        np.where(last < end, last - runs.margin, _FAR),
    )
    return np.stack([runs.highest(below, 0), runs.lowest(above, _FAR)], -1)


def _admissible(problem: Problem, enclosure: Enclosure, grid: Grid, order: list[int]) -> Ints:
    """The cells (lines, 2) that keep the constraints throughout."""
    allowed, (*others, axis) = constraints(problem), order
    excess = enclosure.excess() if problem.between_samples else None
    limit = (
        allowed.h
        - np.abs(allowed.H) @ grid.width * (0.5 + _SLACK)
        - (0 if excess is None else excess)
    )
    index = (
        np.indices([grid.cells[i] for i in others])
        .reshape(len(others), grid.size // grid.cells[axis])
        .T
    )
    first_centres = np.insert(index, axis, 0, axis=1)
    room, slope = (
        limit - grid.centers(first_centres) @ allowed.H.T,
        allowed.H[:, axis] * grid.width[axis],
    )
    with np.errstate(all="ignore"):
        ends = np.clip(room / slope, -_FAR, _FAR)
    first, last = np.ceil(ends[:, slope < 0].max(axis=1)), np.floor(ends[:, slope > 0].min(axis=1))
    return np.column_stack(
        [first, np.where((room[:, slope == 0] >= 0).all(axis=1), last, -_FAR)]
    ).astype(np.int64)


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
def _shrink(images: _Images, kept: Ints, good: Ints) -> None:
    """Drop cells from the ends of the ``good`` runs, and so from ``kept``, until all ends hold."""
    lines, held, m, _ = good.shape
    changed, backwards = True, False
    while changed:
        changed, backwards = False, not backwards
        for k in range(lines):
            line = lines - 1 - k if backwards else k
            for a in range(held):
                for u in range(m):
                    first, last = (
                        max(good[line, a, u, 0], kept[line, a, 0]),
                        min(good[line, a, u, 1], kept[line, a, 1]),
                    )
                    while first <= last and not _holds(images, kept, line, first, a, u):
                        first += 1
                    while first <= last and not _holds(images, kept, line, last, a, u):
                        last -= 1
                    good[line, a, u, 0], good[line, a, u, 1] = first, last
                first, last = _join(good[line, a])
                changed |= first != kept[line, a, 0] or last != kept[line, a, 1]
                kept[line, a, 0], kept[line, a, 1] = first, last


@kernel
def _split(images: _Images, kept: Ints, good: Ints) -> bool:
    """Test every cell, and cut each run to its longest part that holds; true if any was cut."""
    cut = False
    for line, a, u in np.ndindex(good.shape[:3]):
        start, end = good[line, a, u, 0], good[line, a, u, 1]
        first, best = start, (1, 0)
        for cell in range(start, end + 1):
            if not _holds(images, kept, line, cell, a, u):
                first, cut = cell + 1, True
            elif cell - first > best[1] - best[0]:
                best = first, cell
        good[line, a, u, 0], good[line, a, u, 1] = best
    return cut


@step
def _holds(images: _Images, kept: Ints, line: int, cell: int, a: int, u: int) -> bool:
    """Whether answering ``u`` in this cell, with mode ``a`` in force, leads only to kept cells."""
    acting, following = (a, u) if kept.shape[1] > 1 else (u, 0)
    reach, cells, box, n = images.reach[line, acting], images.cells, images.box, len(images.cells)
    at = (cell + 0.5) / cells[n - 1] * (len(reach) - 1)
    node, share = int(at), at - int(at)
    for i in range(n):
        low = reach[node, 0, i] * (1 - share) + reach[node + 1, 0, i] * share
        high = reach[node, 1, i] * (1 - share) + reach[node + 1, 1, i] * share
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


@kernel
def _join_all(runs: Ints) -> Ints:
    joined = np.empty((*runs.shape[:2], 2), np.int64)
    for line, a in np.ndindex(runs.shape[:2]):
        joined[line, a, 0], joined[line, a, 1] = _join(runs[line, a])
    return joined
