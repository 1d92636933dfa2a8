"""The adaptive partition: solve the corners of large blocks, and split only where it matters.

A block stays whole if its corners agree on the first mode, or if one corner's sequence is nearly
optimal at all of them. Blocks on the edge of the feasible set and near the cycle always split.
Each cell of a whole block gets the best of its corners' sequences, with its true cost there.
"""

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.exact.branch_and_bound import sequence_cost
from lcmpc_explicit.exact.model import Model
from lcmpc_explicit.exact.solver import Solver
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.kernels import kernel

_REGRET = 1e-3  # the share of the optimal cost below which a wrong mode does not matter
_NEAR = 3  # block widths from the cycle's point within which a block splits


def solve_adaptively(
    solver: Solver, grid: Grid, centers: Floats, j: int
) -> tuple[Floats, Ints, Bools]:
    """Costs, sequences and which cells were solved, flat, for a tile of ``centers`` (..., n)."""
    *shape, n = centers.shape
    x, last = centers.reshape(-1, n), np.array(shape) - 1
    cost, solved = np.full(len(x), np.inf), np.zeros(len(x), bool)
    modes = np.full((len(x), solver.horizon), -1, np.int8)

    def cells_at(start: Ints, offsets: Ints) -> Ints:
        index = np.minimum(start[:, None] + offsets, last)
        return np.ravel_multi_index(tuple(np.moveaxis(index, -1, 0)), shape)

    def solve(cells: Ints) -> None:
        cells = np.unique(cells[~solved[cells]])
        cost[cells], modes[cells] = solver.solve(x[cells], np.full(len(cells), j))
        solved[cells] = True

    size = 2 ** int(np.clip(np.log2(min(grid.cells) / 8), 1, 4 if n <= 2 else 2))
    corner = np.indices((2,) * n).reshape(n, -1).T
    start = np.indices(np.maximum(-(-last // size), 1)).reshape(n, -1).T * size
    while len(start):
        corners = cells_at(start, corner * size)
        solve(corners)
        if size == 1:
            break
        feasible, first = np.isfinite(cost[corners]), modes[corners, 0]
        whole = (first == first[:, :1]).all(axis=1)
        open_ = np.flatnonzero(~whole & feasible.all(axis=1))
        whole[open_] = _least_regret(solver.model, x, j, corners[open_], cost, modes) <= _REGRET
        distance = np.abs(x[corners].mean(axis=1) - solver.model.cycle[j]) / grid.width
        whole &= distance.max(axis=1) > _NEAR * size

        fill = whole & feasible.any(axis=1)
        inner = cells_at(start[fill], np.indices((size + 1,) * n).reshape(n, -1).T)
        _fill_from_corners(solver.model, x, j, corners[fill], inner, solved, cost, modes)
        solve(inner[np.isinf(cost[inner])])  # no corner's sequence is feasible there
        size //= 2
        start = (start[~whole, None] + corner * size).reshape(-1, n)
        start = start[(start < np.maximum(last, 1)).all(axis=1)]
    return cost, modes, solved


@kernel
def _least_regret(
    model: Model, x: Floats, j: int, corners: Ints, cost: Floats, modes: Ints
) -> Floats:
    """For each block, the worst relative regret over the corners of its best single sequence."""
    least, work = np.full(len(corners), np.inf), np.empty((2, len(model.axes)))
    for block in range(len(corners)):
        for corner in corners[block]:
            worst = 0.0
            for cell in corners[block]:
                value = sequence_cost(model, x[cell], j, modes[corner], work)
                worst = max(worst, value / (cost[cell] + 1e-300) - 1)
            least[block] = min(least[block], worst)
    return least


@kernel
def _fill_from_corners(
    model: Model,
    x: Floats,
    j: int,
    corners: Ints,
    inner: Ints,
    solved: Bools,
    cost: Floats,
    modes: Ints,
) -> None:
    """Give each unsolved cell of each block the best of the corners' sequences."""
    work = np.empty((2, len(model.axes)))
    for block in range(len(corners)):
        for k, corner in enumerate(corners[block]):
            repeated = False
            for earlier in corners[block, :k]:
                repeated |= (modes[earlier] == modes[corner]).all()
            if repeated:
                continue
            for cell in inner[block]:
                if not solved[cell]:
                    value = sequence_cost(model, x[cell], j, modes[corner], work)
                    if value < cost[cell]:
                        cost[cell] = value
                        modes[cell] = modes[corner]
