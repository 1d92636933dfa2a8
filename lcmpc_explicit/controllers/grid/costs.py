"""Estimates of what a choice of modes costs. They guide the prover, and prove nothing."""

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.bounds.dead_time import disturbance_of
from lcmpc_explicit.controllers.law import default_steps
from lcmpc_explicit.controllers.nominal.margins import level_unit, state_error
from lcmpc_explicit.design import Design
from lcmpc_explicit.exact.model import Model, flatten_design
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.kernels import add_quadratic, affine, cell_number, in_box, kernel, step
from lcmpc_explicit.threads import share_out

RUN_TAIL = 1e-3  # a run ends early once V, which stands for what is left, is this share of its cost
_MOST_COST_SHARE = 2.0  # of V: the estimate of the cost to go where the MPC is infeasible
# Every score is raised by this share of the best mode's cost, and kept within these limits of
# float32. So only the MPC's own mode scores exactly 0, and it wins any tie.
_TIE_BREAK = 1e-6
_LEAST_SCORE = 1e-30
_MOST_SCORE = 1e30


def score_modes(design: Design, grid: Grid, first_mode: Ints, cost: Floats, jobs: int) -> Floats:
    """The regret (p, cells, m) of each mode at each centre, in `level_unit` squared.

    It is read from the optimal ``cost`` (p, cells) of the cell that the mode leads to, and is 0 for
    ``first_mode`` alone.
    """
    model = flatten_design(design)
    unit = level_unit(design) ** 2
    cells = np.array(grid.cells)
    score = np.empty((len(cost), grid.size, len(model.A)), np.float32)
    x = grid.all_centers()

    @np.errstate(over="ignore")
    def fill(j: int) -> None:
        # Between centres the optimal cost is taken to vary as V does. Where the MPC is infeasible,
        # twice V ranks such modes last and still points towards the cycle.
        after = (j + 1) % len(cost)
        z = x - model.cycle[after]
        value = np.einsum("ki,ki->k", z @ model.P[after], z)
        share = np.minimum(cost[after] / (value + 1e-300), _MOST_COST_SHARE)
        image, values = np.empty(len(cells)), np.empty(len(model.A))
        _score(model, j, cells, 1 / grid.width, x, share, unit, image, values, score[j])
        served = np.flatnonzero(first_mode[j] >= 0)
        score[j, served, first_mode[j, served]] = 0

    share_out(jobs, fill, range(len(cost)))
    return score


@kernel
def _score(
    model: Model,
    j: int,
    cells: Ints,
    scale: Floats,
    x: Floats,
    share: Floats,
    unit: float,
    image: Floats,
    value: Floats,
    score: Floats,
) -> None:
    after = j + 1 if j + 1 < len(model.cycle) else 0
    for cell in range(len(score)):
        best = np.inf
        for u in range(len(value)):
            affine(model.A[u], model.b[j, u], x[cell], image, model.axes)
            reached = 0
            for i in range(len(model.axes)):
                position = (image[i] - model.lower[i]) * scale[i]
                reached = reached * cells[i] + int(min(max(position, 0.0), cells[i] - 1.0))
            to_go = share[reached] * add_quadratic(
                0.0, model.P[after], image, model.cycle[after], model.axes
            )
            value[u] = (model.mode_cost[j, u] + to_go) / unit
            best = min(best, value[u])
        for u in range(len(value)):
            score[cell, u] = min(value[u] - best + _TIE_BREAK * best, _MOST_SCORE) + _LEAST_SCORE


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
    hardware, disturbance = design.problem.hardware, disturbance_of(design.problem)
    n = len(grid.cells)
    signs = np.random.default_rng(0).choice((-1.0, 1.0), (default_steps(design), 2, n))
    signs[0, 0] = 0  # the starts are readings
    misread = hardware.measurement_error + hardware.delay * disturbance
    errors = signs * [np.minimum(misread, state_error(design, grid)), disturbance]
    tail = 0.0 if disturbance.any() else RUN_TAIL
    counts = np.empty((0, 0)) if visits is None else visits
    costs = np.empty(len(x))
    cells, scratch = np.array(grid.cells), np.empty((4, n))
    _run_all(model, cells, mode, x, phase, errors, tail, counts, costs, scratch)
    return costs


@kernel
def _run_all(
    model: Model,
    cells: Ints,
    mode: Ints,
    x0: Floats,
    phase: Ints,
    errors: Floats,
    tail: float,
    visits: Floats,
    costs: Floats,
    x: Floats,
) -> None:
    """Fill in ``costs``. The rows of ``x`` are scratch space; the last holds 1 / a cell's width."""
    for run in range(len(x0)):
        for i in range(len(model.axes)):
            x[0, i] = x0[run, i]
            x[3, i] = cells[i] / (model.upper[i] - model.lower[i])
        costs[run] = _run_cost(model, cells, x[3], mode, x, phase[run], errors, tail, visits)


@step
def _run_cost(
    model: Model,
    cells: Ints,
    scale: Floats,
    mode: Ints,
    x: Floats,
    j: int,
    errors: Floats,
    tail: float,
    visits: Floats,
) -> float:
    """One run from ``x[0]``; the next two rows of ``x`` are scratch space."""
    n = len(model.axes)
    cost = 0.0
    seen = x[2]
    for k in range(len(errors)):
        now = x[k & 1]
        after = x[1 - (k & 1)]
        for i in range(n):
            seen[i] = now[i] + errors[k, 0, i]
        if not in_box(model.lower, model.upper, seen, model.axes):
            return np.inf
        cell = cell_number(model.lower, scale, cells, seen, model.axes)
        u = mode[j, cell]
        value = add_quadratic(0.0, model.P[j], now, model.cycle[j], model.axes)
        if u < 0:
            return np.inf
        if value < tail * cost:
            return cost + value
        if len(visits):
            visits[j, cell] += 1
        cost += add_quadratic(model.mode_cost[j, u], model.Q, now, model.cycle[j], model.axes)
        affine(model.A[u], model.b[j, u], now, after, model.axes)
        for i in range(n):
            after[i] += errors[k, 1, i]
        j = j + 1 if j + 1 < len(model.cycle) else 0
    return cost
