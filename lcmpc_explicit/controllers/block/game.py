"""The game over a partition, which is refined only where a cell would otherwise be lost.

Every cell starts at rank 0. A sweep raises each rank to the least that some sequence needs. A cell
that has no sequence left is halved, down to a smallest size, and only then given up.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.controllers.block.forest import (
    Forest,
    find_cells,
    plant_forest,
    set_ranks,
    split,
)
from lcmpc_explicit.controllers.block.judge import (
    BEYOND,
    LOST,
    Rules,
    Verdicts,
    allow_sequences,
    judge_cells,
    make_scratch,
    mark_touched,
)
from lcmpc_explicit.controllers.block.moves import Moves, make_moves
from lcmpc_explicit.controllers.block.proof import Schedule
from lcmpc_explicit.design import Design
from lcmpc_explicit.exact.model import quadratic
from lcmpc_explicit.exact.solver import Solver
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.threads import share_out

_MOST_GROWTH = 4.0  # a cell from which V must first grow more than this is given up
_BATCH = 64  # the fewest cells in one call of a kernel
# The most calls that share a sweep. A call remembers what barred its earlier cells, so their number
# must not follow the number of threads.
_MOST_BATCHES = 64


class Game:
    """``solver`` tells where the MPC is feasible, which is where fine cells pay."""

    rules: Rules
    forest: Forest
    safe: bool  # the game of safety alone has been played to its end
    _depth: int

    def __init__(
        self,
        design: Design,
        solver: Solver,
        grid: Grid,
        schedule: Schedule,
        sequences: Ints,
        jobs: int,
    ) -> None:
        self.design, self.grid, self.schedule, self.sequences = design, grid, schedule, sequences
        self._solver, self._jobs, self._rng = solver, jobs, np.random.default_rng(0)
        self.moves = make_moves(design, grid, schedule, sequences)
        self._scale = np.sqrt(np.einsum("rii->i", self.moves.P))
        self.searches = self.sweeps = 0  # a search tries all sequences in one cell

    def restarted(self, core: float, ceiling: float, depth: int, lost: bool = False) -> Game:
        """A game of one cell for each root, of which none is halved more than ``depth`` times."""
        game, disturbed = copy.copy(self), bool(self.design.problem.hardware.disturbance.any())
        gain = float(
            np.clip(-(8 if disturbed else 2) / math.log(self.moves.contraction.max()), 256, 1e7)
        )
        game.rules = Rules(gain, core, ceiling, disturbed, int(gain * math.log(_MOST_GROWTH)))
        game.forest = plant_forest(len(self.schedule.starts), self.grid.cells)
        game.forest.rank[:] = LOST * lost
        game._depth, game.safe = min(depth, round(math.log2(self.grid.size))), False
        return game

    @property
    def proven(self) -> Ints:
        """The cells that are neither lost nor beyond the ceiling."""
        cells = self.forest.cells
        return cells[self.is_proven(cells)]

    def is_proven(self, cells: Ints) -> Bools:
        return (self.forest.rank[cells] < LOST) & (self.forest.sequence[cells] != BEYOND)

    def won(self, root: Ints, z: Floats) -> Bools:
        """Which states lie in a proven cell, and under the ceiling with its rank."""
        cells, position = self.cells_at(root, z), z + self.moves.origin[root]
        growth = np.exp(np.minimum(self.forest.rank[cells], self.rules.most_rank) / self.rules.gain)
        inside = ((position >= 0) & (position <= self.grid.cells)).all(axis=1)
        return (
            inside
            & self.is_proven(cells)
            & (quadratic(self.moves.P[root], z) * growth < self.rules.ceiling)
        )

    def measured(self, x: Floats, phase: Ints) -> tuple[Ints, Floats]:
        """The roots of these phases, and these states as `Moves` measures them."""
        root = self.schedule.root[phase]
        return root, (x - self.grid.lower) / self.grid.width - self.moves.origin[root]

    def solve(self, go_on: Callable[[], bool]) -> bool:
        """Safety first, as ranks would only be raised again and again; false if it was stopped."""
        self.safe = self.settle(go_on, self.rules._replace(most_rank=0))
        self.forest.sequence[self.proven] = -1
        return self.safe and self.settle(go_on, self.rules)

    def settle(self, go_on: Callable[[], bool], rules: Rules) -> bool:
        """Sweep until every cell is content."""
        while self._sweep_once(rules):
            if not go_on():
                return False
        return True

    def halve(self, cells: Ints) -> None:
        """Halve those of these cells that can be; the game must then be settled again."""
        self.forest = split(
            self.forest, cells[self.forest.box[cells, 1].max(axis=1) >= 1], self._scale
        )

    def give_up(self, cells: Ints) -> None:
        """Mark these cells as lost."""
        self.sweeps += 1
        set_ranks(
            self.forest.nodes,
            self.forest.parent,
            cells,
            np.full(len(cells), LOST, np.int32),
            self.sweeps,
        )

    def cells_at(self, root: Ints, z: Floats) -> Ints:
        """The cells (M,) of these states, which are measured as in `Moves`."""
        return find_cells(self.forest.nodes, root.astype(np.int64), z + self.moves.origin[root])

    def centres(self, cells: Ints) -> Floats:
        """The centres (M, n) of these cells, measured in the same way."""
        return self.forest.box[cells, 0] - self.moves.origin[self.forest.root[cells]]

    def is_feasible(self, cells: Ints, z: Floats) -> Bools:
        """Whether the MPC has a solution at one state (M, n) in each cell, at one of its phases."""
        root = self.forest.root[cells]
        x = self.grid.lower + (z + self.moves.origin[root]) * self.grid.width
        offset = self._rng.integers(np.bincount(self.schedule.root)[root])
        return np.isfinite(self._solver.solve(x, self.schedule.starts[root] + offset)[0])

    def entry_moves(self, offset: int) -> Moves:
        """The moves of a run's first block. Past offset 0, they count only where that one does."""
        moves = make_moves(self.design, self.grid, self.schedule, self.sequences, offset)
        if offset and len(self.design.problem.plant.b) == 1:  # a part of a safe path is safe
            return moves._replace(
                limits=moves.limits[:, :0].copy(), limit_range=moves.limit_range[:, :0].copy()
            )
        return moves

    def allowed(
        self,
        cells: Ints,
        only: Ints | None = None,
        entry: Moves | None = None,
        among: Bools | None = None,
    ) -> Bools:
        """See `allow_sequences`. With ``entry`` it is about the first block of a run."""
        moves, only = (
            entry or self.moves,
            np.empty(0, np.int64) if only is None else only.astype(np.int64),
        )
        allowed = (
            np.ones((len(cells), 1 if len(only) else len(self.sequences)), bool)
            if among is None
            else among.copy()
        )
        self._share_out(
            len(cells),
            lambda own: allow_sequences(
                moves,
                self.rules,
                self.forest,
                cells[own],
                only[own],
                entry is not None,
                make_scratch(moves),
                allowed[own],
            ),
        )
        return allowed

    def touched(self, cells: Ints, sequence: Ints, entry: Moves | None = None) -> Bools:
        """Which boxes (N,) are cells to which these sequences can lead."""
        moves, touched = entry or self.moves, np.zeros(len(self.forest.root), bool)
        sequence = sequence.astype(np.int64)
        self._share_out(
            len(cells),
            lambda own: mark_touched(
                moves, self.forest, cells[own], sequence[own], make_scratch(moves), touched
            ),
        )
        return touched

    def _share_out(self, count: int, work: Callable[[slice], None]) -> None:
        edges = np.linspace(0, count, min(count // _BATCH, _MOST_BATCHES) + 2).astype(int)
        share_out(self._jobs, work, (slice(*ends) for ends in pairwise(edges)))

    def _sweep_once(self, rules: Rules) -> bool:
        """All cells see the ranks of the sweep before, so threads cannot change the result."""
        forest, cells, since = self.forest, self.proven, self.sweeps
        before, (need, hopeful) = (
            forest.sequence[cells],
            Verdicts(np.empty(len(cells), np.int32), np.zeros(len(cells), bool)),
        )
        self._share_out(
            len(cells),
            lambda own: judge_cells(
                self.moves,
                rules,
                forest,
                cells[own],
                since,
                make_scratch(self.moves),
                Verdicts(need[own], hopeful[own]),
            ),
        )
        raised = need > forest.rank[cells]
        self.searches += int((raised | (before != forest.sequence[cells])).sum())
        halved = self._worth_halving(cells[raised], need[raised] == LOST, hopeful[raised])
        self.sweeps += 1
        set_ranks(
            forest.nodes, forest.parent, cells[raised][~halved], need[raised][~halved], self.sweeps
        )
        self.halve(cells[raised][halved])
        return bool(raised.any())

    def _worth_halving(self, cells: Ints, lost: Bools, hopeful: Bools) -> Bools:
        """Outside the feasible set cells stay coarser, and so do those in which V merely grows."""
        spare, n = self._depth - self.forest.depth[cells], len(self._scale)
        halved = np.where(
            lost, spare > np.where(hopeful, n, 2 * n), (spare > 4) & (self.forest.weight[cells] > 0)
        )
        doubtful = lost & ~halved & (spare > np.where(hopeful, 0, 2))
        z, half = self.centres(cells := cells[doubtful]), 0.999 * self.forest.box[cells, 1]
        feasible = self.is_feasible(cells, z - np.clip(z, -half, half))  # nearest to the cycle
        feasible[~feasible] = self.is_feasible(cells[~feasible], z[~feasible])
        halved[doubtful] = feasible
        return halved
