"""Solve the MPC problem in every cell of a chunk."""

import numpy as np

from lcmpc_explicit.build.adaptive import solve_adaptively
from lcmpc_explicit.design import Design
from lcmpc_explicit.exact.solver import Solver
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.store.chunks import Chunk, chunk_region, tile_shape


class ChunkSolver:
    """Solves any chunk of one table; safe to share among threads."""

    def __init__(
        self,
        design: Design,
        cells: tuple[int, ...],
        adaptive: bool,
        count: int,
        jobs: int,
        solver: Solver | None = None,
    ) -> None:
        """Get ready for about ``count`` cells, starting from the bounds that ``solver`` has."""
        self._grid = Grid(design.problem.lower, design.problem.upper, cells)
        self._shape, self._chunks = (design.problem.period, *cells), (1, *tile_shape(cells))
        self._adaptive = adaptive
        self.solver = solver or Solver(design)
        self.solver.prepare(max(1, count), jobs)

    def __call__(self, number: int) -> Chunk:
        region = chunk_region(self._shape, self._chunks, number)
        index = np.moveaxis(np.mgrid[region[1:]], 0, -1)
        shape = (1, *index.shape[:-1])
        x = np.ascontiguousarray(self._grid.centers(index))
        phase = region[0].start
        if self._adaptive:
            cost, modes, solved = solve_adaptively(self.solver, self._grid, x, phase)
            searched = x.reshape(-1, x.shape[-1])[solved]
            solves = int(self.solver.possible(searched, np.full(len(searched), phase)).sum())
        else:
            (cost, modes, solves), solved = self.solver.solve_grid(x, phase), np.ones(shape, bool)
        return Chunk(
            number, cost.reshape(shape), modes.reshape(*shape, -1), solved.reshape(shape), solves
        )
