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
from numba import njit

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.exact.model import Model
from lcmpc_explicit.geometry.grid import Grid, spread_cells

_ROUND_DOWN = 1 - 2.0**-20  # outweighs the float32 roundings of one level of the recursion
_PAD = 1e-6  # of a cell's width; outweighs the rounding of a state's position


class Bounds(NamedTuple):
    """``to_go[k - 1, cell, phase]`` bounds the cost of k more steps, less the state's own cost."""

    to_go: Floats  # (horizon - 1, cells, p), float32
    cells: Ints  # (n,)
    scale: Floats  # (n,), cells per unit of state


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


@njit(cache=True, nogil=True)
def _least_costs(
    model: Model, cells: Ints, width: Floats, start: int, stop: int, stage: Floats, end: Floats
) -> None:
    """Lower bounds over each cell on the state's stage cost and on the terminal cost.

    A convex function lies above its tangent at the centre. The terminal cost is inf on cells
    that surely miss the tube.
    """
    n = len(model.axes)
    half = width * (0.5 + _PAD)
    reach = (np.abs(model.tube_H) * half).sum(axis=2) + model.tube_h
    x = np.empty(n)
    for cell in range(start, stop):
        rest = cell
        for i in range(n - 1, -1, -1):
            x[i] = model.lower[i] + (rest % cells[i] + 0.5) * width[i]
            rest //= cells[i]
        for j in range(len(model.cycle)):
            least_stage, least_end, least_level = 0.0, 0.0, 0.0
            for i in range(n):
                q, v, e = 0.0, 0.0, 0.0
                for k in range(n):
                    z = x[k] - model.cycle[j, k]
                    q += model.Q[i, k] * z
                    v += model.P[j, i, k] * z
                    e += model.tube_shape[j, i, k] * z
                z = x[i] - model.cycle[j, i]
                least_stage += q * z - 2 * abs(q) * half[i]
                least_end += v * z - 2 * abs(v) * half[i]
                least_level += e * z - 2 * abs(e) * half[i]
            misses = least_level > 1
            for r in range(reach.shape[1]):
                total = 0.0
                for i in range(n):
                    total += model.tube_H[j, r, i] * x[i]
                if total > reach[j, r]:
                    misses = True
                    break
            # The cap keeps float32 sums finite: inf must only ever mean infeasible.
            stage[cell, j] = min(max(least_stage, 0.0), 1e35) * _ROUND_DOWN
            end[cell, j] = np.inf if misses else min(max(least_end, 0.0), 1e35) * _ROUND_DOWN


@njit(cache=True, nogil=True)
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
    n = len(model.axes)
    p, m = model.mode_cost.shape
    half = (np.abs(model.A) * width).sum(axis=2) / width * (0.5 + _PAD) + _PAD
    scale = 1 / width
    x = np.empty(n)
    first, last, at = np.empty(n, np.int64), np.empty(n, np.int64), np.empty(n, np.int64)
    least = np.empty(p + 1, np.float32)
    for cell in range(start, stop):
        rest = cell
        for i in range(n - 1, -1, -1):
            x[i] = model.lower[i] + (rest % cells[i] + 0.5) * width[i]
            rest //= cells[i]
        for j in range(p):
            out[cell, j] = np.inf
        for source in range(p if varying else 1):
            for u in range(m):
                empty = False
                for i in range(n):
                    total = model.b[source, u, i] - model.lower[i]
                    for k in range(n):
                        total += model.A[u, i, k] * x[k]
                    low, high = total * scale[i] - half[u, i], total * scale[i] + half[u, i]
                    empty |= (high < 0) | (low > cells[i])
                    first[i] = at[i] = int(min(max(low, 0.0), cells[i] - 1.0))
                    last[i] = int(min(max(high, 0.0), cells[i] - 1.0))
                if empty:
                    continue
                begin, count = (source, 1) if varying else (0, p)
                shift = (source + 1) % p if varying else 0
                for j in range(count):
                    least[j] = np.inf
                axis = 0
                while axis >= 0:
                    touched = 0
                    for i in range(n):
                        touched = touched * cells[i] + at[i]
                    for j in range(count):
                        least[j] = min(least[j], later[touched, shift + j])
                    axis = n - 1
                    while axis >= 0 and at[axis] == last[axis]:
                        at[axis] = first[axis]
                        axis -= 1
                    if axis >= 0:
                        at[axis] += 1
                least[count] = least[0]
                for j in range(count):
                    value = (least[j + 1] + min(model.mode_cost[begin + j, u], 1e35)) * _ROUND_DOWN
                    out[cell, begin + j] = min(out[cell, begin + j], value)
