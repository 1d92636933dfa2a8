"""Find the ranks of Theorem 6 in docs/guarantees.md, on cells that are halved only where needed.

The ranks solve a game: we pick a sequence of modes, and an opponent picks the next cell among those
that it can lead to. A cell is lost if no sequence proves it. A sweep is one pass over the cells.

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
from lcmpc_explicit.bounds.dead_time import disturbance_of
from lcmpc_explicit.controllers.block.forest import (
    Forest,
    find_cells,
    initial_forest,
    set_ranks,
    split,
)
from lcmpc_explicit.controllers.block.moves import Moves, make_moves
from lcmpc_explicit.controllers.block.proof import Schedule
from lcmpc_explicit.controllers.block.ranks import (
    ABOVE_CEILING,
    LOST,
    GameConstants,
    Needs,
    allow_sequences,
    find_needed_ranks,
    make_scratch,
    mark_touched,
)
from lcmpc_explicit.design import Design
from lcmpc_explicit.exact.model import quadratic
from lcmpc_explicit.exact.solver import Solver
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.threads import share_out

_MOST_GROWTH = 4.0  # a cell from which V must first grow more than this is given up
# The gain, K in Theorem 6, turns log V into ranks. It is chosen so that a block of the cycle's own
# modes lowers K log V by this much. The theorem needs at least 1, and a disturbance undoes some.
_RANKS_PER_BLOCK = 2
_RANKS_PER_DISTURBED_BLOCK = 8
# The least and the most gain. Whole ranks are too coarse below it, and could overflow above it.
_GAINS = (256, 1e7)
_SPARE_FOR_GROWTH = 4  # a cell that is not lost is halved only if it has more halvings left
_SPARE_WITHOUT_MOVE = 2  # the same for a lost cell in which no sequence works even at the centre
_JUST_INSIDE = 0.999  # a state this share of the half width from a cell's centre is still in it
_BATCH = 64  # the fewest cells in one call of a kernel
# A sweep is shared among at most this many calls. Each call remembers the cells that ruled out its
# earlier sequences, so the number is fixed, or the result would depend on the number of threads.
_MOST_BATCHES = 64


class Game:
    """The ranks and sequences of a partition, and the sweeps that find them.

    ``solver`` tells where the MPC is feasible. Only there are cells made as fine as they can be.
    """

    constants: GameConstants
    forest: Forest
    safe: bool  # whether all the unsafe cells have been found, which comes before any ranks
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
        self.design = design
        self.grid = grid
        self.schedule = schedule
        self.sequences = sequences
        self._solver = solver
        self._jobs = jobs
        self._rng = np.random.default_rng(0)
        self.moves = make_moves(design, grid, schedule, sequences)
        self._scale = np.sqrt(np.einsum("rii->i", self.moves.P))
        self.searches = self.sweeps = 0  # a search tries all sequences in one cell

    def restarted(self, core: float, ceiling: float, depth: int, lost: bool = False) -> Game:
        """A new game with one cell for each root. Cells may be halved ``depth`` times.

        With ``lost``, every cell starts as lost, so the game proves nothing.
        """
        game = copy.copy(self)
        disturbed = bool(disturbance_of(self.design.problem).any())
        ranks = _RANKS_PER_DISTURBED_BLOCK if disturbed else _RANKS_PER_BLOCK
        gain = float(np.clip(-ranks / math.log(self.moves.contraction.max()), *_GAINS))
        game.constants = GameConstants(
            gain, core, ceiling, disturbed, int(gain * math.log(_MOST_GROWTH))
        )
        game.forest = initial_forest(len(self.schedule.starts), self.grid.cells)
        game.forest.rank[:] = LOST if lost else 0
        game._depth = min(depth, round(math.log2(self.grid.size)))
        game.safe = False
        return game

    @property
    def proven(self) -> Ints:
        """The cells that are neither lost nor beyond the ceiling."""
        cells = self.forest.cells
        return cells[self.is_proven(cells)]

    def is_proven(self, cells: Ints) -> Bools:
        return (self.forest.rank[cells] < LOST) & (self.forest.sequence[cells] != ABOVE_CEILING)

    def won(self, root: Ints, z: Floats) -> Bools:
        """Which states lie in a proven cell, with ``V exp(rank / gain)`` below the ceiling."""
        cells = self.cells_at(root, z)
        position = z + self.moves.origin[root]
        rank = np.minimum(self.forest.rank[cells], self.constants.most_rank)
        level = quadratic(self.moves.P[root], z) * np.exp(rank / self.constants.gain)
        inside = ((position >= 0) & (position <= self.grid.cells)).all(axis=1)
        return inside & self.is_proven(cells) & (level < self.constants.ceiling)

    def to_cell_units(self, x: Floats, phase: Ints) -> tuple[Ints, Floats]:
        """The roots of these phases, and these states as `Moves` measures them."""
        root = self.schedule.root[phase]
        return root, (x - self.grid.lower) / self.grid.width - self.moves.origin[root]

    def solve(self, should_continue: Callable[[], bool]) -> bool:
        """Solve the game, and return False if ``should_continue`` stopped it first.

        The unsafe cells are removed before any rank is found. Otherwise each cell that is lost
        would make the ranks of many others rise again.
        """
        self.safe = self.settle(should_continue, self.constants._replace(most_rank=0))
        self.forest.sequence[self.proven] = -1
        return self.safe and self.settle(should_continue, self.constants)

    def settle(self, should_continue: Callable[[], bool], constants: GameConstants) -> bool:
        """Sweep until no cell needs a higher rank. Return False if it was stopped first."""
        while self._sweep_once(constants):
            if not should_continue():
                return False
        return True

    def halve(self, cells: Ints) -> None:
        """Halve those of these cells that can be; the game must then be settled again."""
        can_halve = self.forest.box[cells, 1].max(axis=1) >= 1
        self.forest = split(self.forest, cells[can_halve], self._scale)

    def give_up(self, cells: Ints) -> None:
        """Mark these cells as lost."""
        self.sweeps += 1
        lost = np.full(len(cells), LOST, np.int32)
        set_ranks(self.forest.nodes, self.forest.parent, cells, lost, self.sweeps)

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
        """The moves of a run's first block, which starts ``offset`` samples after a root.

        Use those of a later offset only for sequences that have passed at offset 0. Without a
        periodic source they follow the first part of the same path, so they carry no limits.
        """
        moves = make_moves(self.design, self.grid, self.schedule, self.sequences, offset)
        if offset and len(self.design.problem.plant.b) == 1:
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
        """Which sequences (M, S) the ranks prove in these cells.

        ``only`` names one sequence for each cell, and ``among`` marks those that are worth testing.
        With the ``entry`` moves, the test is whether a run may begin with the sequence.
        """
        moves = entry or self.moves
        only = np.empty(0, np.int64) if only is None else only.astype(np.int64)
        columns = 1 if len(only) else len(self.sequences)
        allowed = np.ones((len(cells), columns), bool) if among is None else among.copy()
        self._share_out(
            len(cells),
            lambda own: allow_sequences(
                moves,
                self.constants,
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
        moves = entry or self.moves
        touched = np.zeros(len(self.forest.root), bool)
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

    def _sweep_once(self, constants: GameConstants) -> bool:
        """Raise or halve each cell that needs it, and return whether there was one.

        All cells see the ranks of the sweep before, so threads cannot change the result.
        """
        forest = self.forest
        cells = self.proven
        since = self.sweeps
        before = forest.sequence[cells]
        need = np.empty(len(cells), np.int32)
        centre_has_move = np.zeros(len(cells), bool)
        self._share_out(
            len(cells),
            lambda own: find_needed_ranks(
                self.moves,
                constants,
                forest,
                cells[own],
                since,
                make_scratch(self.moves),
                Needs(need[own], centre_has_move[own]),
            ),
        )
        raised = need > forest.rank[cells]
        self.searches += int((raised | (before != forest.sequence[cells])).sum())
        halved = self._worth_halving(cells[raised], need[raised] == LOST, centre_has_move[raised])
        self.sweeps += 1
        set_ranks(
            forest.nodes, forest.parent, cells[raised][~halved], need[raised][~halved], self.sweeps
        )
        self.halve(cells[raised][halved])
        return bool(raised.any())

    def _worth_halving(self, cells: Ints, lost: Bools, centre_has_move: Bools) -> Bools:
        """Which of these cells, whose ranks would rise, to halve instead.

        A large lost cell is always halved, and a small one only if the MPC is feasible in it. A
        cell that is not lost is halved if it is large and its sequence has a positive weight,
        which means that the cell needs a higher rank than its successors.
        """
        n = len(self._scale)
        spare = self._depth - self.forest.depth[cells]  # the halvings that each has left
        # It takes n halvings to halve a cell along every state.
        is_large = spare > np.where(centre_has_move, n, 2 * n)
        grows = (spare > _SPARE_FOR_GROWTH) & (self.forest.weight[cells] > 0)
        halved = np.where(lost, is_large, grows)
        small = lost & ~halved & (spare > np.where(centre_has_move, 0, _SPARE_WITHOUT_MOVE))
        halved[small] = self._has_feasible_state(cells[small])
        return halved

    def _has_feasible_state(self, cells: Ints) -> Bools:
        """Try each cell's state that is nearest to the cycle, and then its centre."""
        z = self.centres(cells)
        half = _JUST_INSIDE * self.forest.box[cells, 1]
        feasible = self.is_feasible(cells, z - np.clip(z, -half, half))
        feasible[~feasible] = self.is_feasible(cells[~feasible], z[~feasible])
        return feasible
