"""Choose the cells by trial: prove finer and finer grids, and keep the last one that paid.

What a grid can prove does not depend on the MPC's modes, so a trial for coverage needs no search
of its own. A trial for cost does, and is kept to smaller grids.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.build.sizing import cell_limits
from lcmpc_explicit.certify.costs import score_modes
from lcmpc_explicit.certify.performance import Evaluator, Performance
from lcmpc_explicit.certify.proof import Proof
from lcmpc_explicit.certify.prover import Prover
from lcmpc_explicit.design import Design
from lcmpc_explicit.exact.solver import Solver
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.threads import share_out

Cells = tuple[int, ...]

FAIR_COVERAGE, FAIR_COST = 0.96, 1.15  # past these, other samples may give a warning
_GOOD_COVERAGE, _GOOD_COST = 0.99, 1.03  # at these refining stops
_COVERAGE_GAIN, _COST_GAIN = 0.005, 0.02  # what twice the cells must gain
_QUICK_PAIRS = 2**19  # up to here a grid builds in seconds; beyond, it must gain more
_HOPELESS_PAIRS = 2**21  # for three states, and a quarter of it for more
_COSTED_PAIRS = 2**20  # the most for a trial of cost, and only if that is worse than fair


@dataclass(frozen=True)
class Budget:
    """No trial has more (phase, cell) ``pairs``, or starts if it would end after ``seconds``."""

    pairs: int
    seconds: float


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
        self._deadline = math.inf
        self._pace = 0.0  # seconds for each pair, in the last round of trials
        self.tried: dict[Cells, Performance] = {}

    def refine(self, performance: Performance | None = None) -> tuple[Cells, Performance]:
        """The best cells found, for coverage and then for cost, and what their trial achieved.

        The trials start from the searched grid, whose ``performance`` may be known.
        """
        start = self._searched.grid.cells
        if performance is None:
            self._try([start], with_cost=True)
        else:
            self.tried[start] = performance
        self._deadline = time.monotonic() + self._budget.seconds
        best = self._raise_coverage(start)
        if (self.tried[start].cost_ratio or np.inf) > _GOOD_COST:
            best = self._lower_cost(best)
        return best, self.tried[best]

    def _raise_coverage(self, best: Cells) -> Cells:
        latest = best
        while (coverage := self.tried[best].coverage) < _GOOD_COVERAGE:
            finer = self._finer(latest)
            if coverage >= FAIR_COVERAGE:  # what is left lies along edges, and can at best halve
                finer = [
                    c for c in finer if (1 - coverage) / 2 >= self._price(best, c, _COVERAGE_GAIN)
                ]
            if coverage < 0.5 and len(best) > 2:  # then a block controller is the better way
                finer = [
                    c for c in finer if self._pairs(c) <= _HOPELESS_PAIRS >> 2 * (len(best) > 3)
                ]
            if not (found := self._try(finer, with_cost=False)):
                break
            leader = max(found, key=lambda cells: self.tried[cells].coverage)
            gain = self.tried[leader].coverage - coverage
            crosses = coverage < FAIR_COVERAGE <= coverage + gain
            if crosses or gain >= self._price(best, leader, _COVERAGE_GAIN):
                best = leader
            elif coverage >= FAIR_COVERAGE:
                break
            # The rest of a poor proof tends to appear all at once, and small gains do not show
            # which state it waits for. So until then, the grid is made squarer.
            shows_way = gain >= 0.1 or coverage + gain >= FAIR_COVERAGE
            latest = (
                leader
                if shows_way
                else min(found, key=lambda cells: sum(count**2 for count in cells))
            )
        return best

    def _lower_cost(self, best: Cells) -> Cells:
        def affordable(candidates: list[Cells], cost: float | None) -> list[Cells]:
            most = _QUICK_PAIRS if (cost or np.inf) < FAIR_COST else _COSTED_PAIRS
            return [cells for cells in candidates if self._pairs(cells) <= most]

        if self.tried[best].coverage and self.tried[best].cost_ratio is None:
            start = self.tried[self._searched.grid.cells]
            self._try(affordable([best], start.cost_ratio), with_cost=True)
        while (cost := self.tried[best].cost_ratio or 1.0) > _GOOD_COST:
            floor = self.tried[best].coverage - _COVERAGE_GAIN
            found = self._try(affordable(self._finer(best), cost), with_cost=True)
            costs = {
                c: self.tried[c].cost_ratio or cost
                for c in found
                if self.tried[c].coverage >= floor
            }
            leader = min(costs, key=costs.__getitem__, default=best)
            if leader == best or 1 - costs[leader] / cost < self._price(best, leader, _COST_GAIN):
                break
            best = leader
        return best

    def _price(self, old: Cells, new: Cells, gain: float) -> float:
        """The least that ``new`` must gain over ``old``."""
        large = max(1.0, 2 * self._pairs(new) / _QUICK_PAIRS) ** 0.5
        return gain * large * math.log2(self._pairs(new) / self._pairs(old))

    def _pairs(self, cells: Cells) -> int:
        return math.prod(cells) * self._design.problem.period

    def _finer(self, cells: Cells) -> list[Cells]:
        """Twice the cells along one state, for each state."""
        limits = cell_limits(self._design)
        finer = [(*cells[:i], 2 * cells[i], *cells[i + 1 :]) for i in range(len(cells))]
        return [c for c in finer if (c <= limits).all() and self._pairs(c) <= self._budget.pairs]

    def _try(self, candidates: list[Cells], with_cost: bool) -> list[Cells]:
        """Prove these grids, two at a time, while the time lasts; returns those that were."""
        done: list[Cells] = []
        for start in range(0, len(candidates), 2):
            batch, began = candidates[start : start + 2], time.monotonic()
            pairs = sum(map(self._pairs, batch))
            if began + self._pace * pairs > self._deadline:
                break
            for cells, performance in zip(batch, self._evaluate(batch, with_cost), strict=True):
                self.tried[cells] = performance
                cost = (
                    f" at {performance.cost_ratio:.3f} times the cost"
                    if performance.cost_ratio
                    else ""
                )
                self._announce(
                    f"trying {self._grid(cells)} cells: {performance.coverage:.1%} proven{cost}"
                )
            if len(self.tried) > 1:  # the first trial may have waited for the compiler
                self._pace = (time.monotonic() - began) / pairs
            done += batch
        return done

    def _grid(self, cells: Cells) -> Grid:
        return replace(self._searched.grid, cells=cells)

    def _evaluate(self, batch: list[Cells], with_cost: bool) -> list[Performance]:
        """The evaluator's solver serves one thread, so only the proving is shared out."""
        design, evaluator, grids = self._design, self._evaluator, map(self._grid, batch)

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


def search_whole(grid: Grid, solver: Solver) -> SearchResult:
    """Solve a small grid in memory."""
    p = len(solver.model.cycle)
    x = np.tile(grid.centers(grid.unflatten(np.arange(grid.size))), (p, 1))
    cost, modes = solver.solve(x, np.arange(p).repeat(grid.size))
    return SearchResult(grid, np.ascontiguousarray(modes[:, 0]).reshape(p, -1), cost.reshape(p, -1))
