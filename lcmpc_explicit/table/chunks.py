"""The unit of work and of storage: one tile of the grid at one phase."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.design import Design
from lcmpc_explicit.exact.solver import Solver
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.table.adaptive import solve_adaptively

_TILE = 2**15  # cells


def tile_shape(cells: tuple[int, ...]) -> tuple[int, ...]:
    """Halve the longest side until a tile is small enough."""
    shape = list(cells)
    while math.prod(shape) > _TILE:
        longest = shape.index(max(shape))
        shape[longest] = -(-shape[longest] // 2)
    return tuple(shape)


def chunk_counts(shape: tuple[int, ...], chunks: tuple[int, ...]) -> tuple[int, ...]:
    """How many chunks an array has along each axis."""
    return tuple(-(-size // step) for size, step in zip(shape, chunks, strict=True))


def chunk_region(shape: tuple[int, ...], chunks: tuple[int, ...], number: int) -> tuple[slice, ...]:
    """The part of an array that a chunk holds; chunks are numbered in C order."""
    position = np.unravel_index(number, chunk_counts(shape, chunks))
    sides = zip(map(int, position), chunks, shape, strict=True)
    return tuple(slice(k * step, min((k + 1) * step, size)) for k, step, size in sides)


class Chunk(NamedTuple):
    """The results of one chunk, shaped as its region of the stored arrays."""

    number: int
    cost: Floats
    modes: Ints
    solved: Bools  # the sequence is known to be optimal
    solves: int  # searches run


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
        self.solver.prepare(max(1, count // 4 if adaptive else count), jobs)

    def __call__(self, number: int) -> Chunk:
        region = chunk_region(self._shape, self._chunks, number)
        index = np.moveaxis(np.mgrid[region[1:]], 0, -1)
        shape = (1, *index.shape[:-1])
        x = np.ascontiguousarray(self._grid.centers(index))
        phase = np.full(math.prod(shape), region[0].start)
        if self._adaptive:
            cost, modes, solved = solve_adaptively(self.solver, self._grid, x, region[0].start)
        else:
            cost, modes = self.solver.solve(x.reshape(len(phase), -1), phase)
            solved = np.ones(len(phase), bool)
        solves = int(self.solver.possible(x.reshape(len(phase), -1)[solved], phase[solved]).sum())
        return Chunk(
            number, cost.reshape(shape), modes.reshape(*shape, -1), solved.reshape(shape), solves
        )
