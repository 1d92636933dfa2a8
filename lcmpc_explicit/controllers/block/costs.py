"""Estimate the closed-loop cost of each sequence, to choose among those that are proven.

Nothing here bears on the proof.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.controllers.block.game import Game
from lcmpc_explicit.controllers.block.sequences import block_costs, candidate_scores, monomials
from lcmpc_explicit.controllers.grid.costs import RUN_TAIL
from lcmpc_explicit.controllers.law import default_steps
from lcmpc_explicit.exact.model import flatten_design, quadratic

_VISITS = 60_000  # lookups that are kept as a sample of where the runs go
_OVERSAMPLING = 8  # the runs are sized for this many times more, as most of them end early
_SHORTEST_RUN = 160  # blocks that a run is taken to last at least; this limits their number
_TRIAL_RUNS = 64  # closed-loop runs that compare the estimates of the cost after a block
_ROUNDS = 16  # of halving cells to lower the cost
_ROUNDS_PER_ESTIMATE = 8  # after so many rounds, the best estimate is chosen again
_ROUNDS_PER_SAMPLE = 4  # after so many rounds, the runs are simulated again
_LEAST_REGRET = 3e-5  # a cell is halved if its one sequence wastes this share of the whole cost
_COVERAGE_LOSS = 0.003  # the share of the starts that may be lost in lowering the cost
_TAIL = 10 * RUN_TAIL  # these runs only compare choices, so they may end sooner than a measured one
_UNPROVEN, _UNDECIDED = -2, -1  # stand for a cell's sequence during a simulation


class Visits(NamedTuple):
    """A sample of the states at which closed-loop runs make their lookups."""

    root: Ints  # (M,)
    z: Floats  # (M, n)
    weight: float  # turns a cost at one of these states into a share of the runs' whole cost


class CostModel:
    """Scores each sequence by its own cost, plus the best of several estimates of what follows."""

    def __init__(self, game: Game, x: Floats, phase: Ints) -> None:
        self._game = game
        model = flatten_design(game.design)
        self._costs = block_costs(model, game.grid, game.schedule, game.sequences)
        self._root, self._z = game.to_cell_units(x, phase)
        self._blocks = -(-default_steps(game.design) // game.schedule.length)  # the most in one run
        self._candidates = candidate_scores(
            game.design, game.grid, game.schedule, game.moves, self._costs
        )
        self._score = self._candidates[0]

    def ideal_ratio(self, exact: Floats) -> float:
        """The median ratio of the cost to ``exact``, if each state had its own best sequence."""
        ratios = [
            self._ideal_costs(score, len(exact)) / np.maximum(exact, 1e-300)
            for score in self._candidates
        ]
        return float(np.median(ratios, axis=1).min())

    def scores(self, root: Ints, terms: Floats) -> Floats:
        """The scores (M, S) at states, or summed over states, that have these `monomials`."""
        return _by_root(self._score, root, terms)

    def best(self, cells: Ints, allowed: Bools) -> Ints:
        """The allowed sequence of least score at each cell's centre."""
        scores = self.scores(self._game.forest.root[cells], monomials(self._game.centres(cells)))
        return np.where(allowed, scores, np.inf).argmin(axis=1)

    def refine(self) -> Visits:
        """Halve the cells in which one sequence for all states costs most; return the visits."""
        game = self._game
        least_coverage = self._coverage() - _COVERAGE_LOSS
        for round_ in range(_ROUNDS if len(game.proven) else 0):
            if round_ % _ROUNDS_PER_ESTIMATE == 0:
                self._score = min(self._candidates, key=self._cost_under)
            if round_ % _ROUNDS_PER_SAMPLE == 0:
                visits = self._visit()
            cells = self._costly_cells(visits)
            if not len(cells):
                break
            before = game.forest
            game.halve(cells)
            if not game.settle(lambda: self._coverage() >= least_coverage, game.constants):
                game.forest = before  # a half's bound on V can be a little worse than the whole's
                break
        return self._visit()

    def _coverage(self) -> float:
        return self._game.won(self._root, self._z).mean()

    def _costly_cells(self, visits: Visits) -> Ints:
        """The proven cells whose best single sequence scores much worse than each visit's own."""
        game = self._game
        terms = monomials(visits.z)
        own_best = self.scores(visits.root, terms).min(axis=1)
        cells, which = np.unique(game.cells_at(visits.root, visits.z), return_inverse=True)
        sums = np.zeros((len(cells), terms.shape[1]))
        np.add.at(sums, which, terms)
        shared = np.where(game.allowed(cells), self.scores(game.forest.root[cells], sums), np.inf)
        regret = (shared.min(axis=1) - np.bincount(which, own_best)) * visits.weight
        return cells[(regret > _LEAST_REGRET) & (regret < np.inf) & game.is_proven(cells)]

    def _cost_under(self, score: Floats) -> float:
        self._score = score
        return self._run_cells(_TRIAL_RUNS)[0].sum()

    def _visit(self) -> Visits:
        runs = _OVERSAMPLING * _VISITS // max(self._blocks, _SHORTEST_RUN)
        costs, roots, states = self._run_cells(runs)
        every = len(roots) // _VISITS + 1
        return Visits(roots[::every], states[::every], every / max(costs.sum(), 1e-300))

    def _run_cells(self, runs: int) -> tuple[Floats, Ints, Floats]:
        """Simulate with one sequence for each cell, which is chosen when a run first enters it."""
        game = self._game
        chosen = np.full(len(self._game.forest.root), _UNPROVEN)
        chosen[game.proven] = _UNDECIDED

        def choose(root: Ints, z: Floats) -> Ints:
            cells = game.cells_at(root, z)
            if len(new := np.unique(cells[chosen[cells] == _UNDECIDED])):
                chosen[new] = self.best(new, game.allowed(new))
            return chosen[cells]

        return self._run(choose, runs)

    def _ideal_costs(self, score: Floats, runs: int) -> Floats:
        """Simulate without cells. A state takes its best safe sequence, or the least unsafe."""
        limits = self._game.moves.limits

        def choose(root: Ints, z: Floats) -> Ints:
            ones = np.column_stack([z, np.ones(len(z))]).astype(np.float32)
            breach = np.empty((len(z), score.shape[2]))
            for one in np.unique(root):
                breach[root == one] = (ones[root == one] @ limits[one]).max(axis=0)
            tolerated = breach <= np.maximum(breach.min(axis=1, keepdims=True), 0)
            return np.where(tolerated, _by_root(score, root, monomials(z)), np.inf).argmin(axis=1)

        return self._run(choose, runs)[0]

    def _run(
        self, choose: Callable[[Ints, Floats], Ints], runs: int
    ) -> tuple[Floats, Ints, Floats]:
        """Each run's cost, and all the roots and states looked up. A negative choice ends a run."""
        moves = self._game.moves
        root = self._root[:runs]
        z = self._z[:runs]
        total = np.zeros(len(z))
        going = np.arange(len(z))
        roots = [root[:0]]
        states = [z[:0]]
        for _ in range(self._blocks):
            value = quadratic(moves.P[root], z)
            s = choose(root, z)
            near = value < _TAIL * total[going]
            total[going[near]] += value[near]
            on = ~near & (s >= 0)
            going, root, z, s = going[on], root[on], z[on], s[on]
            if not len(going):
                break
            roots.append(root)
            states.append(z)
            total[going] += (monomials(z) * self._costs[root, :, s]).sum(axis=1)
            z = np.einsum("kij,kj->ki", moves.A[root, s], z) + moves.b[root, s]
            root = (root + 1) % len(moves.P)
        return total, np.concatenate(roots), np.concatenate(states)


def _by_root(weights: Floats, root: Ints, terms: Floats) -> Floats:
    if len(weights) == 1:
        return terms @ weights[0]
    found = np.empty((len(root), weights.shape[2]))
    for one in np.unique(root):
        found[root == one] = terms[root == one] @ weights[one]
    return found
