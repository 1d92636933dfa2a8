"""Estimates of what a choice of modes costs. They steer the prover and prove nothing."""

from __future__ import annotations

import numpy as np
from numba import njit

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.exact.model import Model
from lcmpc_explicit.geometry.grid import Grid

RUN_STEPS = 3000  # a run ends here at the latest,
RUN_TAIL = 1e-3  # or once the terminal cost, which bounds what is left, is this share of its cost


def score_modes(model: Model, grid: Grid, first_mode: Ints, cost: Floats) -> Floats:
    """The regret (p, cells, m) of each mode at each centre; 0 for ``first_mode`` alone.

    It is read from the optimal ``cost`` (p, cells) of the cell that the mode leads to.
    """
    score = np.empty((*cost.shape, len(model.A)), np.float32)
    _score(model, np.array(grid.cells), grid.width, first_mode, cost, score)
    return score


@njit(cache=True, nogil=True)
def _score(
    model: Model, cells: Ints, width: Floats, first_mode: Ints, cost: Floats, score: Floats
) -> None:
    n = len(model.axes)
    p, size, m = score.shape
    x, image, centre, value = np.empty(n), np.empty(n), np.empty(n), np.empty(m)
    scale = 1 / width
    for j in range(p):
        after = (j + 1) % p
        for cell in range(size):
            rest = cell
            for i in range(n - 1, -1, -1):
                x[i] = model.lower[i] + (rest % cells[i] + 0.5) * width[i]
                rest //= cells[i]
            best = np.inf
            for u in range(m):
                target = 0
                for i in range(n):
                    total = model.b[j, u, i]
                    for k in range(n):
                        total += model.A[u, i, k] * x[k]
                    index = int(min(max((total - model.lower[i]) * scale[i], 0.0), cells[i] - 1.0))
                    target = target * cells[i] + index
                    image[i] = total - model.cycle[after, i]
                    centre[i] = model.lower[i] + (index + 0.5) * width[i] - model.cycle[after, i]
                at_image, at_centre = 0.0, 1e-300
                for i in range(n):
                    for k in range(n):
                        at_image += model.P[after, i, k] * image[i] * image[k]
                        at_centre += model.P[after, i, k] * centre[i] * centre[k]
                # Between centres the optimal cost is taken to vary as V does. Where the MPC is
                # infeasible, twice V ranks such modes last and still points towards the cycle.
                share = min(cost[after, target] / at_centre, 2.0)
                value[u] = model.mode_cost[j, u] + share * at_image
                best = min(best, value[u])
            for u in range(m):
                score[j, cell, u] = min(value[u] - best + 1e-6 * best, 1e30) + 1e-30
            if first_mode[j, cell] >= 0:
                score[j, cell, first_mode[j, cell]] = 0


def closed_loop_costs(
    model: Model, grid: Grid, mode: Ints, x: Floats, phase: Ints, visits: Floats | None = None
) -> Floats:
    """The summed stage cost of ``mode`` (p, cells) from each start; inf if it runs out of modes.

    ``visits`` (p, cells), if given, gains one for each step taken in a cell.
    """
    counts = np.empty((0, 0)) if visits is None else visits
    return _roll(model, np.array(grid.cells), 1 / grid.width, mode, x, phase, counts)


@njit(cache=True, nogil=True)
def _roll(
    model: Model, cells: Ints, scale: Floats, mode: Ints, x0: Floats, phase: Ints, visits: Floats
) -> Floats:
    n, p = len(model.axes), len(model.cycle)
    costs, x = np.zeros(len(x0)), np.empty((2, n))
    for run in range(len(x0)):
        x[0], j = x0[run], phase[run]
        for step in range(RUN_STEPS):
            now, cell, stage, value, inside = step & 1, 0, 0.0, 0.0, True
            for i in range(n):
                inside &= model.lower[i] <= x[now, i] <= model.upper[i]
                index = int((x[now, i] - model.lower[i]) * scale[i])
                cell = cell * cells[i] + min(index, cells[i] - 1)
                for k in range(n):
                    product = (x[now, i] - model.cycle[j, i]) * (x[now, k] - model.cycle[j, k])
                    stage += model.Q[i, k] * product
                    value += model.P[j, i, k] * product
            if not inside or mode[j, cell] < 0:
                costs[run], value = np.inf, 0.0
                break
            if value < RUN_TAIL * costs[run]:
                break
            u = mode[j, cell]
            if len(visits):
                visits[j, cell] += 1
            costs[run] += stage + model.mode_cost[j, u]
            for i in range(n):
                x[1 - now, i] = model.b[j, u, i]
                for k in range(n):
                    x[1 - now, i] += model.A[u, i, k] * x[now, k]
            j = j + 1 if j + 1 < p else 0
        costs[run] += value  # what the cycle's own modes would still cost
    return costs
