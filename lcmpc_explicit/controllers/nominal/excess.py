"""The checker's bound on how far a run can pass each constraint between two samples."""

import numpy as np

from lcmpc_explicit.arrays import Floats
from lcmpc_explicit.bounds.between import envelope_of
from lcmpc_explicit.bounds.dead_time import disturbance_of
from lcmpc_explicit.design import Design
from lcmpc_explicit.geometry.grid import Grid, spread_cells
from lcmpc_explicit.problem import flow_of
from lcmpc_explicit.problem.views import constraint_names, constraints

_COARSE_CELLS = 2**14  # over all phases, for the bound that holds under any mode


@np.errstate(invalid="ignore")  # an infinite radius times a reach of 0, which fmin passes over
def excess_in_cells(
    design: Design, j: int, u: int, x: Floats, half: Floats, radius: Floats
) -> Floats:
    """The most (r, M) by which mode ``u`` can pass each constraint in the sample from phase ``j``.

    The sample starts and ends within the constraints. It starts within ``half`` of a column of
    ``x`` (n, M), with ``sqrt(V)`` at most ``radius`` (M,).
    """
    problem, allowed = design.problem, constraints(design.problem)
    G, c, share, travel = envelope_of(problem, u)
    H, h, A, b = allowed.H, allowed.h, problem.plant.A[u], design.b[j, u]
    excess = np.zeros((len(h), len(radius)))
    centre, inverse = design.cycle.states[j], np.linalg.inv(design.P[j])
    for row in range(len(h)):
        near = np.flatnonzero(~(H[row] @ x <= h[row] - half @ np.abs(H[row]) - travel[row]))
        if not len(near):
            continue
        low = np.maximum(x[:, near] - half[:, None], problem.lower[:, None])
        high = np.minimum(x[:, near] + half[:, None], problem.upper[:, None])

        def highest(
            slopes: Floats, low: Floats = low, high: Floats = high, near: np.ndarray = near
        ) -> Floats:
            in_cell = np.maximum(slopes, 0) @ high + np.minimum(slopes, 0) @ low
            if np.isinf(radius[near]).all():
                return in_cell
            reach = np.sqrt(((slopes @ inverse) * slopes).sum(axis=1)) * (1 + 1e-9)
            return np.fmin(in_cell, (slopes @ centre)[:, None] + reach[:, None] * radius[near])

        slopes, offsets = G[:, row], c[:, j % c.shape[1], row]
        direct = highest(slopes) + (offsets - h[row])[:, None]
        # Both ends keep the constraint, so only the bulge over their chord can pass it.
        bulge = slopes - np.outer(1 - share, H[row]) - np.outer(share, H[row] @ A)
        disturbed = np.abs(H[row]) @ disturbance_of(problem)
        over_chord = highest(bulge) + (offsets - share * (H[row] @ b - disturbed))[:, None]
        excess[row, near] = np.maximum(np.minimum(direct, over_chord).max(axis=0), 0)
    return excess


def excess_under_any_mode(design: Design) -> dict[str, float] | None:
    """The bound for any run whose samples keep the constraints whatever the disturbance.

    It is None for a plant that has no equations between its samples.
    """
    problem = design.problem
    if not flow_of(problem):
        return None
    phases, n = len(problem.plant.b), len(problem.lower)
    grid = Grid(problem.lower, problem.upper, spread_cells(_COARSE_CELLS / phases, np.ones(n)))
    x, half, allowed = grid.all_centers(), grid.width / 2, constraints(problem)
    worst = np.zeros(len(allowed.h))
    for j, u in np.ndindex(phases, len(problem.plant.A)):
        rows = allowed.H @ problem.plant.A[u]
        nearest = x @ rows.T - np.abs(rows) @ half + allowed.H @ design.b[j, u]
        starts = x[(nearest <= allowed.h + np.abs(allowed.H) @ grid.rounding).all(axis=1)]
        found = excess_in_cells(design, j, u, starts.T, half, np.full(len(starts), np.inf))
        worst = np.maximum(worst, found.max(axis=1, initial=0))
    return dict(zip(constraint_names(problem), worst.tolist(), strict=True))
