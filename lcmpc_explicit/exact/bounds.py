"""Lower bounds on the cost to go, by a backward recursion over the cells of an auxiliary grid.

From anywhere in a cell, the cost still to come is at least the least, over the modes, of the
mode's cost plus the least bound among the cells that the cell's image touches.
"""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.exact.model import Model
from lcmpc_explicit.geometry.grid import Grid, spread_cells
from lcmpc_explicit.kernels import (
    Axes,
    abs_dot,
    cell_centre,
    dot,
    in_polytope,
    kernel,
    quadratic_and_slope,
    step,
)

_ROUND_DOWN = 1 - 2.0**-20  # outweighs the float32 roundings of one level of the recursion
_PAD = 1e-6  # of a cell's width; outweighs the rounding of a state's position


class Bounds(NamedTuple):
    """``to_go[k - 1, cell, phase]`` bounds the cost of k more steps, less the state's own cost."""

    to_go: Floats  # (horizon - 1, cells, p), float32
    cells: Ints  # (n,)
    scale: Floats  # (n,), cells per unit of state


class _Box(NamedTuple):
    """The indices (n,) of a box's first and last cell, and of the one being visited."""

    first: Ints
    last: Ints
    at: Ints


def no_bounds(model: Model, horizon: int) -> Bounds:
    """The bound of zero everywhere."""
    n, p = len(model.axes), len(model.cycle)
    return Bounds(np.zeros((horizon - 1, 1, p), np.float32), np.ones(n, np.int64), np.zeros(n))


def compute_bounds(model: Model, horizon: int, size: int, jobs: int) -> Bounds:
    """Bounds on at most ``size`` cells, shaped so that each axis loses about the same."""
    extent = (model.upper - model.lower) * np.sqrt(np.einsum("jii->i", model.P))
    grid = Grid(model.lower, model.upper, spread_cells(size, extent))
    cells, p = np.array(grid.cells), len(model.cycle)
    to_go = np.empty((horizon - 1, grid.size, p), np.float32)
    stage, total = np.empty((2, grid.size, p), np.float32)
    spans = np.linspace(0, grid.size, 8 * jobs + 1).astype(int)
    varying = bool((model.b != model.b[0]).any())
    with ThreadPoolExecutor(jobs) as pool:  # joblib's polling would outlast these short sweeps

        def sweep(kernel: Callable[..., None], *args: object) -> None:
            def run(span: tuple[int, int]) -> None:
                kernel(model, cells, grid.width, *span, *args)

            list(pool.map(run, pairwise(spans)))

        sweep(_least_costs, stage, total)
        for level in to_go:
            sweep(_step_back, varying, total, level)
            np.add(level, stage, out=total)
    return Bounds(to_go, cells, 1 / grid.width)


@kernel
def _least_costs(
    model: Model, cells: Ints, width: Floats, start: int, stop: int, stage: Floats, end: Floats
) -> None:
    """Lower bounds over each cell on the state's stage cost and on the terminal cost.

    A convex function lies above its tangent at the centre. The terminal cost is inf on cells
    that surely miss the tube.
    """
    n, half = len(model.axes), width * (0.5 + _PAD)
    reach = (np.abs(model.tube_H) * half).sum(axis=2) + model.tube_h
    x, slope = np.empty(n), np.empty(n)
    for cell in range(start, stop):
        cell_centre(model.lower, width, cells, cell, x, model.axes)
        for j in range(len(model.cycle)):
            stage[cell, j], end[cell, j] = _least_in_cell(model, j, x, half, reach, slope)


@step
def _least_in_cell(
    model: Model, j: int, x: Floats, half: Floats, reach: Floats, slope: Floats
) -> tuple[float, float]:
    centre = model.cycle[j]
    # The cap keeps float32 sums finite: inf must only ever mean infeasible.
    stage = min(_least_quadratic(model.Q, x, centre, half, slope, model.axes), 1e35) * _ROUND_DOWN
    level = _least_quadratic(model.tube_shape[j], x, centre, half, slope, model.axes)
    if level > 1 or not in_polytope(model.tube_H[j], reach[j], x, model.axes):
        return stage, np.inf
    return stage, min(
        _least_quadratic(model.P[j], x, centre, half, slope, model.axes), 1e35
    ) * _ROUND_DOWN


@step
def _least_quadratic(
    M: Floats, x: Floats, centre: Floats, half: Floats, slope: Floats, axes: Axes
) -> float:
    value = quadratic_and_slope(M, x, centre, slope, axes)
    return max(value - 2 * abs_dot(slope, half, axes), 0.0)


@kernel
def _step_back(
    model: Model,
    cells: Ints,
    width: Floats,
    start: int,
    stop: int,
    varying: bool,
    later: Floats,
    out: Floats,
) -> None:
    """One level of the recursion. Unless ``b`` varies with the phase, phases share each image."""
    n, (p, m) = len(model.axes), model.mode_cost.shape
    half = (np.abs(model.A) * width).sum(axis=2) / width * (0.5 + _PAD) + _PAD
    scale, x = 1 / width, np.empty(n)
    box = _Box(np.empty(n, np.int64), np.empty(n, np.int64), np.empty(n, np.int64))
    count, least = 1 if varying else p, np.empty(p + 1, np.float32)
    for cell in range(start, stop):
        cell_centre(model.lower, width, cells, cell, x, model.axes)
        for j in range(p):
            out[cell, j] = np.inf
        for source in range(p if varying else 1):
            for u in range(m):
                if not _image_box(model, source, u, x, half, scale, cells, box):
                    continue
                _least_in_box(
                    later, (source + 1) % p if varying else 0, count, cells, box, least, model.axes
                )
                least[count] = least[0]
                for j in range(count):
                    value = (least[j + 1] + min(model.mode_cost[source + j, u], 1e35)) * _ROUND_DOWN
                    out[cell, source + j] = min(out[cell, source + j], value)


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
