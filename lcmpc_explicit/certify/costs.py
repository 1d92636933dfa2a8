"""Estimates of what a choice of modes costs. They steer the prover and prove nothing."""

from __future__ import annotations

import math

import numpy as np
from numba import njit

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.certify.proof import level_unit, state_error
from lcmpc_explicit.design import Design
from lcmpc_explicit.exact.model import Model, flatten_design
from lcmpc_explicit.geometry.grid import Grid

RUN_TAIL = 1e-3  # a run ends early once V, which stands for what is left, is this share of its cost


def default_steps(design: Design) -> int:
    """A run's length: enough for the cycle's own modes to shrink an error a hundredfold."""
    p = design.problem.period
    periods = math.log(0.01) / math.log(max(design.cycle.radius, 1e-3))
    return max(min(math.ceil(periods), 10_000 // p), 8, -(-200 // p)) * p


def ratio_of_sums(cost: Floats, exact: Floats) -> tuple[float | None, float | None]:
    """The cost ratio of the runs that finished, and the half width of its 95 % interval.

    The width is the delta method's, with Student's t for the number of runs.
    """
    from scipy.special import stdtrit

    finished = np.isfinite(cost + exact)
    cost, exact, count = cost[finished], exact[finished], int(finished.sum())
    if not exact.sum():
        return None, None
    ratio = float(cost.sum() / exact.sum())
    if count < 2:
        return ratio, None
    spread = np.std((cost - ratio * exact) / exact.mean(), ddof=1)
    return ratio, float(stdtrit(count - 1, 0.975) * spread / math.sqrt(count))


def score_modes(design: Design, grid: Grid, solved: Grid, first_mode: Ints, cost: Floats) -> Floats:
    """The regret (p, cells, m) of each mode at each centre of ``grid``, in `level_unit` squared.

    It is read from the optimal ``cost`` of the cell of ``solved`` that the mode leads to. If the
    two grids are one, the regret is 0 for ``first_mode`` alone; both arrays are (p, solved cells).
    """
    model, unit = flatten_design(design), level_unit(design) ** 2
    score = np.empty((len(cost), grid.size, len(model.A)), np.float32)
    _score(model, np.array(grid.cells), np.array(solved.cells), cost, unit, score)
    if grid.cells == solved.cells:
        np.put_along_axis(
            score,
            np.maximum(first_mode, 0)[..., None],
            np.where(first_mode < 0, score[..., 0], 0)[..., None],
            axis=2,
        )
    return score


@njit(cache=True, nogil=True)
def _score(
    model: Model, cells: Ints, solved: Ints, cost: Floats, unit: float, score: Floats
) -> None:
    n = len(model.axes)
    p, size, m = score.shape
    x, image, centre, value = np.empty(n), np.empty(n), np.empty(n), np.empty(m)
    width, solved_width = (model.upper - model.lower) / cells, (model.upper - model.lower) / solved
    scale = 1 / solved_width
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
                    index = int(min(max((total - model.lower[i]) * scale[i], 0.0), solved[i] - 1.0))
                    target = target * solved[i] + index
                    image[i] = total - model.cycle[after, i]
                    centre[i] = (
                        model.lower[i] + (index + 0.5) * solved_width[i] - model.cycle[after, i]
                    )
                at_image, at_centre = 0.0, 1e-300
                for i in range(n):
                    for k in range(n):
                        at_image += model.P[after, i, k] * image[i] * image[k]
                        at_centre += model.P[after, i, k] * centre[i] * centre[k]
                # Between centres the optimal cost is taken to vary as V does. Where the MPC is
                # infeasible, twice V ranks such modes last and still points towards the cycle.
                share = min(cost[after, target] / at_centre, 2.0)
                value[u] = (model.mode_cost[j, u] + share * at_image) / unit
                best = min(best, value[u])
            for u in range(m):
                score[j, cell, u] = min(value[u] - best + 1e-6 * best, 1e30) + 1e-30


def closed_loop_costs(
    design: Design,
    model: Model,
    grid: Grid,
    mode: Ints,
    x: Floats,
    phase: Ints,
    visits: Floats | None = None,
) -> Floats:
    """The summed stage cost of ``mode`` (p, cells) from each start; inf if it runs out of modes.

    The runs meet the problem's [hardware] errors at their bounds, with seeded signs. ``visits``
    (p, cells), if given, gains one for each step taken in a cell.
    """
    hardware, n = design.problem.hardware, len(grid.cells)
    signs = np.random.default_rng(0).choice((-1.0, 1.0), (default_steps(design), 2, n))
    signs[0, 0] = 0  # the starts are readings
    misread = hardware.measurement_error + hardware.delay * hardware.disturbance
    errors = signs * [np.minimum(misread, state_error(design, grid)), hardware.disturbance]
    tail = 0.0 if hardware.disturbance.any() else RUN_TAIL
    counts = np.empty((0, 0)) if visits is None else visits
    return _roll(model, np.array(grid.cells), mode, x, phase, errors, tail, counts)


@njit(cache=True, nogil=True)
def _roll(
    model: Model,
    cells: Ints,
    mode: Ints,
    x0: Floats,
    phase: Ints,
    errors: Floats,
    tail: float,
    visits: Floats,
) -> Floats:
    n, p, scale = len(model.axes), len(model.cycle), cells / (model.upper - model.lower)
    costs, x = np.zeros(len(x0)), np.empty((2, n))
    for run in range(len(x0)):
        x[0], j = x0[run], phase[run]
        for step in range(len(errors)):
            now, cell, stage, value, inside = step & 1, 0, 0.0, 0.0, True
            for i in range(n):
                seen = x[now, i] + errors[step, 0, i]
                inside &= model.lower[i] <= seen <= model.upper[i]
                cell = cell * cells[i] + min(int((seen - model.lower[i]) * scale[i]), cells[i] - 1)
                for k in range(n):
                    product = (x[now, i] - model.cycle[j, i]) * (x[now, k] - model.cycle[j, k])
                    stage += model.Q[i, k] * product
                    value += model.P[j, i, k] * product
            if not inside or mode[j, cell] < 0:
                costs[run] = np.inf
                break
            if value < tail * costs[run]:
                costs[run] += value
                break
            u = mode[j, cell]
            if len(visits):
                visits[j, cell] += 1
            costs[run] += stage + model.mode_cost[j, u]
            for i in range(n):
                x[1 - now, i] = model.b[j, u, i] + errors[step, 1, i]
                for k in range(n):
                    x[1 - now, i] += model.A[u, i, k] * x[now, k]
            j = j + 1 if j + 1 < p else 0
    return costs
