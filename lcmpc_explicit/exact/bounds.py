"""Lower bounds on the cost to go, by a backward recursion over the cells of an auxiliary grid.

From anywhere in a cell, the cost still to come is at least the least, over the modes, of the
mode's cost plus the least bound among the cells that the cell's image touches.

Each level of that loses what the cost varies over a cell. On a slow plant nearly all of that
variation is the terminal cost V's, which the search knows exactly. So the cells can bound just what
is left once a ``share`` of V is taken out.
"""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.exact.model import Model, quadratic
from lcmpc_explicit.geometry.grid import Grid, spread_cells
from lcmpc_explicit.kernels import Axes, affine, cell_centre, dot, kernel, quadratic_and_slope, step
from lcmpc_explicit.threads import share_out

_ROUNDING = 2.0**-21  # outweighs that of a number to float32
_PAD = 1e-6  # of a cell's width; outweighs the rounding of a state's position


class Bounds(NamedTuple):
    """``share * V + unit * to_go[k - 1, phase, cell]`` bounds the k steps that follow a state."""

    to_go: Floats  # (horizon - 1, p, cells), float32
    cells: Ints  # (n,)
    scale: Floats  # (n,), cells per unit of state
    share: float
    unit: float


class _Level(NamedTuple):
    """A step costs at least ``offset`` plus the tangent of ``z+' after z+ - z' now z``."""

    number: int
    varying: bool  # the plant has a periodic source
    after: Floats  # (p, n, n)
    now: Floats  # (p, n, n)
    offset: Floats  # (p, m)
    half: Floats  # (n,), of a cell
    reach: Floats  # (m, n), of its image, in cells
    scale: Floats  # (n,)
    step_cost: Floats  # (cells, m, p)
    later: Floats  # (cells, p)
    out: Floats  # (cells, p)
    by_phase: Floats  # (p, cells), the same in the order that a search reads


class _Box(NamedTuple):
    """The indices (n,) of a box's first and last cell, and of the one being visited."""

    first: Ints
    last: Ints
    at: Ints
    least: Floats  # (p + 1,), over its cells


def no_bounds(model: Model, horizon: int) -> Bounds:
    """The bound of zero everywhere."""
    n, p = len(model.axes), len(model.cycle)
    return Bounds(
        np.zeros((horizon - 1, p, 1), np.float32), np.ones(n, np.int64), np.zeros(n), 0.0, 1.0
    )


def compute_bounds(model: Model, horizon: int, size: int, share: float, jobs: int) -> Bounds:
    """Bounds on at most ``size`` cells, shaped so that each axis loses about the same."""
    extent = (model.upper - model.lower) * np.sqrt(np.einsum("jii->i", model.P))
    grid = Grid(model.lower, model.upper, spread_cells(size, extent))
    cells, (p, m), unit = np.array(grid.cells), model.mode_cost.shape, float(extent @ extent)
    to_go = np.empty((horizon - 1, p, grid.size), np.float32)
    step_cost = np.empty((grid.size, m, p), np.float32)
    by_cell = np.empty((2, grid.size, p), np.float32)
    parts = min(4 * jobs, grid.size // 2048 + 1)
    spans = list(pairwise(np.linspace(0, grid.size, parts + 1).astype(int)))

    def step_back(level: _Level, span: tuple[int, int]) -> None:
        first, last, at = np.empty((3, len(cells)), np.int64)
        box = _Box(first, last, at, np.empty(p + 1, np.float32))
        _step_back(model, cells, grid.width, *span, level, np.empty((4, len(cells))), box)

    half, next_P = grid.width * (0.5 + _PAD), np.roll(model.P, -1, axis=0)
    for k, out in enumerate(to_go):
        after = share * next_P + model.Q if k else next_P
        M = model.A.mT @ after[:, None] @ model.A - share * model.P[:, None]
        bend = np.where(np.eye(len(half)), np.maximum(-M, 0), np.abs(M)) @ half @ half
        level = _Level(
            number=k,
            varying=bool((model.b != model.b[0]).any()),
            after=after / unit,
            now=share * model.P / unit,
            offset=(model.mode_cost - bend) / unit,
            half=half,
            reach=np.abs(model.A) @ half / grid.width + _PAD,
            scale=1 / grid.width,
            step_cost=step_cost,
            later=by_cell[k % 2] if k else _outside_tube(model, grid, half, by_cell[0]),
            out=by_cell[1 - k % 2],
            by_phase=out,
        )
        share_out(jobs, partial(step_back, level), spans)
    return Bounds(to_go, cells, 1 / grid.width, share, unit)


def _outside_tube(model: Model, grid: Grid, half: Floats, out: Floats) -> Floats:
    """Fill ``out`` (cells, p) with inf where a cell surely misses the tube, and else with 0.

    Along a line of cells each facet keeps one end, so only the lines are visited.
    """
    lines = Grid(grid.lower[:-1], grid.upper[:-1], grid.cells[:-1])
    x = lines.centers(np.indices(lines.cells).reshape(len(lines.cells), lines.size).T)
    last = grid.lower[-1] + (np.arange(grid.cells[-1]) + 0.5) * grid.width[-1]
    for j, shape in enumerate(model.tube_shape):
        H, h = model.tube_H[j], model.tube_h[j]
        if shape.any():  # planes that touch the ellipsoid
            directions = np.random.default_rng(0).normal(size=(32 * len(half), len(half)))
            H = directions @ np.linalg.cholesky(shape).T
            h = H @ model.cycle[j] + np.sqrt(quadratic(np.linalg.inv(shape), H)) * (1 + _PAD)
        room = h + np.abs(H) @ half - x @ H[:, :-1].T
        with np.errstate(divide="ignore", invalid="ignore"):
            ends = room / np.abs(H[:, -1])
        high, low = (
            np.fmin.reduce(ends[:, side], axis=1, initial=np.inf)[:, None]
            for side in (H[:, -1] >= 0, H[:, -1] < 0)
        )
        out[:, j] = np.where((last > high) | (last < -low), np.inf, 0).ravel()
    return out


@kernel
def _step_back(
    model: Model,
    cells: Ints,
    width: Floats,
    start: int,
    stop: int,
    level: _Level,
    work: Floats,
    box: _Box,
) -> None:
    """One level of the recursion. Unless ``b`` varies with the phase, phases share each image."""
    (p, m), x, least, out = model.mode_cost.shape, work[0], box.least, level.out
    count = 1 if level.varying else p
    for cell in range(start, stop):
        cell_centre(model.lower, width, cells, cell, x, model.axes)
        for j in range(p):
            out[cell, j] = np.inf
            if level.number < 2:  # the later levels cost what the second does
                _bound_steps(model, level, cell, j, work)
        for source in range(p if level.varying else 1):
            for u in range(m):
                if not _image_box(model, source, u, x, level.reach, level.scale, cells, box):
                    continue
                first = (source + 1) % p if level.varying else 0
                _least_in_box(level.later, first, count, cells, box, least, model.axes)
                least[count] = least[0]
                for j in range(count):
                    value = np.float64(least[j + 1]) + level.step_cost[cell, u, source + j]
                    value *= 1 - _ROUNDING if value > 0 else 1 + _ROUNDING
                    out[cell, source + j] = min(out[cell, source + j], value)
        for j in range(p):
            level.by_phase[j, cell] = out[cell, j]


@step
def _bound_steps(model: Model, level: _Level, cell: int, j: int, work: Floats) -> None:
    """A lower bound on each mode's cost over the cell around ``work[0]``."""
    n, x, image, slope, pull = len(model.axes), work[0], work[1], work[2], work[3]
    now = quadratic_and_slope(level.now[j], x, model.cycle[j], slope, model.axes)
    for u in range(len(model.A)):
        affine(model.A[u], model.b[j, u], x, image, model.axes)
        point = model.cycle[j + 1 if j + 1 < len(model.cycle) else 0]
        then = quadratic_and_slope(level.after[j], image, point, pull, model.axes)
        least = level.offset[j, u] + then - now - 1e-12 * (then + now)
        for i in range(n):
            tilt = -slope[i]
            for k in range(n):
                tilt += pull[k] * model.A[u, k, i]
            least -= 2 * abs(tilt) * level.half[i]
        # The cap keeps float32 sums finite: inf must only ever mean infeasible.
        level.step_cost[cell, u, j] = min(least - abs(least) * _ROUNDING - 1e-37, 1e30)


@step
def _image_box(
    model: Model, j: int, u: int, x: Floats, half: Floats, scale: Floats, cells: Ints, box: _Box
) -> bool:
    """``box`` receives the cells that the image touches; false if there are none."""
    n, touches = len(model.axes), True
    for i in range(n):
        middle = (dot(model.A[u, i], x, model.axes) + model.b[j, u, i] - model.lower[i]) * scale[i]
        low, high = middle - half[u, i], middle + half[u, i]
        touches &= (high >= 0) & (low <= cells[i])
        box.first[i] = int(min(max(low, 0.0), cells[i] - 1.0))
        box.last[i] = int(min(max(high, 0.0), cells[i] - 1.0))
    return touches


@step
def _least_in_box(
    values: Floats, first_phase: int, count: int, cells: Ints, box: _Box, least: Floats, axes: Axes
) -> None:
    """The least of ``values`` (cells, p) over a box, for ``count`` phases."""
    for j in range(count):
        least[j] = np.inf
    for i in range(len(axes)):
        box.at[i] = box.first[i]
    axis = 0
    while axis >= 0:
        cell = 0
        for i in range(len(axes)):
            cell = cell * cells[i] + box.at[i]
        for j in range(count):
            least[j] = min(least[j], values[cell, first_phase + j])
        axis = len(axes) - 1
        while axis >= 0 and box.at[axis] == box.last[axis]:
            box.at[axis] = box.first[axis]
            axis -= 1
        if axis >= 0:
            box.at[axis] += 1
