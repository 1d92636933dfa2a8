"""Choose the cells by trial: prove finer and finer grids, and keep the last that gained enough.

What a grid can prove does not depend on the MPC's modes, so a trial for coverage needs no search
of its own. A trial for cost does, and is kept to smaller grids.

The trials are budgeted by work that is counted from the problem. They never read the clock, so a
slow or busy machine chooses the same cells as a quick one.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.controllers.grid.costs import score_modes
from lcmpc_explicit.controllers.grid.evaluator import Evaluator
from lcmpc_explicit.controllers.grid.proof import Proof
from lcmpc_explicit.controllers.grid.prover import Prover
from lcmpc_explicit.controllers.grid.sizing import cell_limits, error_spans, touched_cells
from lcmpc_explicit.controllers.nominal.figures import Performance
from lcmpc_explicit.design import Design
from lcmpc_explicit.exact.sampling import nodes_per_state
from lcmpc_explicit.exact.solver import Solver
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.threads import share_out

Cells = tuple[int, ...]

MOST_PAIRS = 2**23  # (phase, cell) pairs of the finest grid that is ever tried
# These fair figures are a little better than those that get a warning. A result that is worse than
# them may get one when it is measured again on other samples.
FAIR_COVERAGE, FAIR_COST = 0.96, 1.15
_GOOD_COVERAGE, _GOOD_COST = 0.99, 1.03  # refining stops at these
_COVERAGE_GAIN, _COST_GAIN = 0.005, 0.02  # what twice the cells must gain, to be kept
_CLEAR_GAIN = 0.1  # a gain in coverage this large shows that the right state was refined
_HOPELESS_COVERAGE = 0.5  # below this, with three or more states, a block controller does better
_QUICK_PAIRS = 2**19  # up to here a grid builds in seconds; beyond, it must gain more
# A larger grid must gain more to be kept. A long period should not force coarse cells, so at most
# this many phases count towards that size.
_PRICED_PHASES = 200
# With a hopeless coverage, no grid of more pairs is tried. Above three states, it is a quarter.
_HOPELESS_PAIRS = 2**21
_COSTED_PAIRS = 2**20  # the most pairs in a trial for cost, while the cost is worse than fair
_FINEST_SPAN = 32  # once the errors span so many cells of a state, finer ones gain next to nothing
_BATCH = 2  # trials that run together; it is fixed, so that the choice is the same on any machine

# A unit of work takes one core about a microsecond.
_PROOF_WORK = 0.25  # of a trial's proof, for each (phase, cell) pair, mode and state
_BETWEEN_WORK = 0.4  # more for each of those, if the constraints must hold between the samples
_TOUCH_WORK = 0.0035  # for each pair, and each cell that the errors add to its images
_NODE_WORK = 0.02  # of one node of the exact search
_GAMES_FOR_COST = 4  # a trial for cost solves the first game, and up to three more for its modes


@dataclass(frozen=True)
class Budget:
    """The most (phase, cell) ``pairs`` of one trial, and the most ``work`` of all together.

    Those two follow from the problem alone. ``room`` is the most pairs that this machine can hold,
    and the user is warned if it rules out a trial.
    """

    pairs: int
    work: float
    room: int


@dataclass(frozen=True)
class SearchResult:
    """The exact first modes and costs (p, cells) of one grid."""

    grid: Grid
    first: Ints
    cost: Floats

    def prover(self, design: Design, grid: Grid, jobs: int, thorough: bool = False) -> Prover:
        """A prover of any grid over the same box."""
        return Prover(design, grid, (self.first >= 0)[:, grid.cells_in(self.grid)], jobs, thorough)

    def score(self, design: Design, jobs: int) -> Floats:
        """The scores of this grid's own modes."""
        return score_modes(design, self.grid, self.first, self.cost, jobs)


class Refiner:
    """Runs the trials, and remembers the performance of each in ``tried``."""

    def __init__(
        self,
        design: Design,
        searched: SearchResult,
        evaluator: Evaluator,
        budget: Budget,
        jobs: int,
        announce: Callable[[str], None],
    ) -> None:
        self._design, self._searched, self._evaluator = design, searched, evaluator
        self._budget, self._jobs, self._announce = budget, jobs, announce
        self._work_left = budget.work
        self.tried: dict[Cells, Performance] = {}
        self.warnings: list[str] = []

    def refine(self, performance: Performance | None = None) -> tuple[Cells, Performance]:
        """The best cells found, for coverage and then for cost, and what their trial achieved.

        The trials start from the searched grid, whose ``performance`` may be known.
        """
        start = self._searched.grid.cells
        if performance is None:
            self._run([start], with_cost=True)
        else:
            self.tried[start] = performance
        best = self._raise_coverage(start)
        if (self.tried[start].cost_ratio or np.inf) > _GOOD_COST:
            best = self._lower_cost(best)
        return best, self.tried[best]

    def _raise_coverage(self, best: Cells) -> Cells:
        latest = best
        while (coverage := self.tried[best].coverage) < _GOOD_COVERAGE:
            if not (found := self._try(self._worth_trying(latest, best), with_cost=False)):
                break
            leader = max(found, key=lambda cells: self.tried[cells].coverage)
            gain = self.tried[leader].coverage - coverage
            crosses = coverage < FAIR_COVERAGE <= coverage + gain
            if crosses or gain >= self._least_gain(best, leader, _COVERAGE_GAIN):
                best = leader
            elif coverage >= FAIR_COVERAGE:
                break
            # Poor coverage tends to jump all at once, and small gains do not show which state
            # needs the finer cells. So until the gain is clear, go on from the grid whose
            # counts of cells are the most even.
            if gain >= _CLEAR_GAIN or coverage + gain >= FAIR_COVERAGE:
                latest = leader
            else:
                latest = min(found, key=lambda cells: sum(count**2 for count in cells))
        return best

    def _worth_trying(self, latest: Cells, best: Cells) -> list[Cells]:
        """The grids one step finer than ``latest`` that could gain enough over ``best``."""
        finer = self._finer(latest)
        coverage = self.tried[best].coverage
        if coverage >= FAIR_COVERAGE:
            # What is still unproven lies along the edges, so finer cells can at best halve it.
            most_gain = (1 - coverage) / 2
            return [c for c in finer if most_gain >= self._least_gain(best, c, _COVERAGE_GAIN)]
        if coverage < _HOPELESS_COVERAGE and len(best) > 2:
            most_pairs = _HOPELESS_PAIRS if len(best) == 3 else _HOPELESS_PAIRS // 4
            return [c for c in finer if self._pairs(c) <= most_pairs]
        return finer

    def _lower_cost(self, best: Cells) -> Cells:
        """Double the cells of ``best`` along one state at a time, while its cost falls enough."""

        def affordable(candidates: list[Cells], cost: float | None) -> list[Cells]:
            most = _QUICK_PAIRS if (cost or np.inf) < FAIR_COST else _COSTED_PAIRS
            return [cells for cells in candidates if self._pairs(cells) <= most]

        if self.tried[best].coverage and self.tried[best].cost_ratio is None:
            start = self.tried[self._searched.grid.cells]
            self._try(affordable([best], start.cost_ratio), with_cost=True)
        while (cost := self.tried[best].cost_ratio or 1.0) > _GOOD_COST:
            floor = self.tried[best].coverage - _COVERAGE_GAIN
            found = self._try(affordable(self._finer(best), cost), with_cost=True)
            covering = [cells for cells in found if self.tried[cells].coverage >= floor]
            costs = {cells: self.tried[cells].cost_ratio or cost for cells in covering}
            leader = min(costs, key=costs.__getitem__, default=best)
            if leader == best:
                break
            saving = 1 - costs[leader] / cost
            if saving < self._least_gain(best, leader, _COST_GAIN):
                break
            best = leader
        return best

    def _least_gain(self, old: Cells, new: Cells, gain: float) -> float:
        """The least that ``new`` must gain over ``old`` to be kept.

        It is ``gain`` for each doubling of the cells, times a factor that grows for a large grid.
        """
        pairs = math.prod(new) * min(self._design.problem.period, _PRICED_PHASES)
        large = max(1.0, 2 * pairs / _QUICK_PAIRS) ** 0.5
        return gain * large * math.log2(self._pairs(new) / self._pairs(old))

    def _pairs(self, cells: Cells) -> int:
        return math.prod(cells) * self._design.problem.period

    def _finer(self, cells: Cells) -> list[Cells]:
        """Twice the cells along one state, for each state that could gain by it."""
        spans = error_spans(self._design, self._grid(cells)).min(axis=0)
        limits = cell_limits(self._design)
        finer = [
            (*cells[:i], 2 * cells[i], *cells[i + 1 :])
            for i in np.flatnonzero(spans < _FINEST_SPAN)
        ]
        most = min(self._budget.pairs, MOST_PAIRS)
        return [c for c in finer if (c <= limits).all() and self._pairs(c) <= most]

    def _try(self, candidates: list[Cells], with_cost: bool) -> list[Cells]:
        """Try these grids in turn while the budget lasts, and return those that were tried."""
        done: list[Cells] = []
        for start in range(0, len(candidates), _BATCH):
            batch = candidates[start : start + _BATCH]
            work = sum(self._work(cells, with_cost) for cells in batch)
            if work > self._work_left or not all(map(self._has_room, batch)):
                break
            self._work_left -= work
            used = 1 - self._work_left / self._budget.work
            self._announce(f"choosing the cells: the next trials take the budget to {used:.0%}")
            self._run(batch, with_cost)
            done += batch
        return done

    def _work(self, cells: Cells, with_cost: bool) -> float:
        proof = proof_work(self._design, self._grid(cells))
        each = _GAMES_FOR_COST * proof + search_work(self._design) if with_cost else proof
        return each * self._pairs(cells)

    def _has_room(self, cells: Cells) -> bool:
        """Whether the machine can hold this trial. The first that it cannot gets a warning."""
        fits = self._pairs(cells) <= self._budget.room
        if not fits and not self.warnings:
            self.warnings.append(
                f"This machine has too little memory or free disk to try {self._grid(cells)} "
                "cells, so a larger one may find a better grid for the same file."
            )
            self._announce(f"no room on this machine to try {self._grid(cells)} cells")
        return fits

    def _run(self, batch: list[Cells], with_cost: bool) -> None:
        for cells, found in zip(batch, self._evaluate(batch, with_cost), strict=True):
            self.tried[cells] = found
            cost = f" at {found.cost_ratio:.3f} times the cost" if found.cost_ratio else ""
            self._announce(f"trying {self._grid(cells)} cells: {found.coverage:.1%} proven{cost}")

    def _grid(self, cells: Cells) -> Grid:
        return replace(self._searched.grid, cells=cells)

    def _evaluate(self, batch: list[Cells], with_cost: bool) -> list[Performance]:
        """Prove and measure these grids.

        The evaluator's solver serves one thread, so only the proving is shared among the threads.
        """
        design = self._design
        evaluator = self._evaluator
        grids = map(self._grid, batch)

        def cover(grid: Grid) -> Performance:
            return Performance(evaluator.coverage(self._searched.prover(design, grid, 1)))

        def prove(searched: SearchResult) -> Proof:
            return searched.prover(design, searched.grid, 1).prove(searched.score(design, 1))

        if not with_cost:
            return share_out(self._jobs, cover, grids)
        own = self._searched
        searches = [
            own if g.cells == own.grid.cells else search_whole(g, evaluator.solver) for g in grids
        ]
        return [evaluator.measure(proof) for proof in share_out(self._jobs, prove, searches)]


def proof_work(design: Design, grid: Grid) -> float:
    """The work of one proof on this grid, for each (phase, cell) pair."""
    problem = design.problem
    each = _PROOF_WORK + _BETWEEN_WORK * problem.between_samples
    return each * len(problem.plant.A) * len(grid.cells) + _TOUCH_WORK * touched_cells(design, grid)


@lru_cache(maxsize=1)
def search_work(design: Design) -> float:
    """The work of the exact search for each (phase, cell) pair."""
    return _NODE_WORK * nodes_per_state(design)


def search_whole(grid: Grid, solver: Solver) -> SearchResult:
    """Solve a small grid in memory."""
    p = len(solver.model.cycle)
    x = np.tile(grid.all_centers(), (p, 1))
    cost, modes = solver.solve(x, np.arange(p).repeat(grid.size))
    return SearchResult(grid, np.ascontiguousarray(modes[:, 0]).reshape(p, -1), cost.reshape(p, -1))
