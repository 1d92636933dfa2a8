"""Steer the choice among proven sequences towards a low closed-loop cost. This proves nothing."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.controllers.block.game import Game
from lcmpc_explicit.controllers.block.repertoire import block_costs, candidate_scores, features
from lcmpc_explicit.controllers.grid.costs import RUN_TAIL
from lcmpc_explicit.controllers.law import default_steps
from lcmpc_explicit.exact.model import flatten_design, quadratic

_VISITS = 60_000  # that are kept of all runs together
_ROUNDS = 16  # of halving cells for the sake of cost
_WORTH = 3e-5  # of the whole cost: the regret at which a cell is halved


class Visits(NamedTuple):
    """Where closed-loop runs look up. A weight times a cost is a share of the runs' whole cost."""

    root: Ints  # (M,)
    z: Floats  # (M, n)
    weight: float


class Steering:
    """Scores each sequence by its own cost, plus the best of several estimates of what follows."""

    def __init__(self, game: Game, x: Floats, phase: Ints) -> None:
        self._game, model = game, flatten_design(game.design)
        self._costs = block_costs(model, game.grid, game.schedule, game.sequences)
        self._root, self._z = game.measured(x, phase)
        self._blocks = -(-default_steps(game.design) // game.schedule.length)  # of a run, at most
        self._candidates = candidate_scores(
            game.design, game.grid, game.schedule, game.moves, self._costs
        )
        self._score = self._candidates[0]

    def ideal_ratio(self, exact: Floats) -> float:
        """The median cost over ``exact`` from the first starts, were there no cells."""
        ratios = [
            self._ideal_costs(score, len(exact)) / np.maximum(exact, 1e-300)
            for score in self._candidates
        ]
        return float(np.median(ratios, axis=1).min())

    def scores(self, root: Ints, terms: Floats) -> Floats:
        """The scores (M, S) at states, or summed over states, that have these `features`."""
        return _by_root(self._score, root, terms)

    def best(self, cells: Ints, allowed: Bools) -> Ints:
        """The allowed sequence of least score at each cell's centre."""
        scores = self.scores(self._game.forest.root[cells], features(self._game.centres(cells)))
        return np.where(allowed, scores, np.inf).argmin(axis=1)

    def refine(self) -> Visits:
        """Halve the cells in which runs lose most by sharing one sequence; and where they go."""
        game, least_won = self._game, self._game.won(self._root, self._z).mean() - 0.003
        for round_ in range(_ROUNDS if len(game.proven) else 0):
            if round_ in (0, 8):
                self._score = min(self._candidates, key=self._cost_under)
            if round_ % 4 == 0:
                visits = self._visit()
                terms = features(visits.z)
                least = self.scores(visits.root, terms).min(axis=1)
            cells, which = np.unique(game.cells_at(visits.root, visits.z), return_inverse=True)
            sums = np.zeros((len(cells), terms.shape[1]))
            np.add.at(sums, which, terms)
            shared = np.where(
                game.allowed(cells), self.scores(game.forest.root[cells], sums), np.inf
            )
            regret = (shared.min(axis=1) - np.bincount(which, least)) * visits.weight
            worth = (regret > _WORTH) & (regret < np.inf) & game.is_proven(cells)
            if not worth.any():
                break
            before = game.forest
            game.halve(cells[worth])
            if not game.settle(
                lambda: game.won(self._root, self._z).mean() >= least_won, game.rules
            ):
                game.forest = before  # a half's bound on V can be a little worse than the whole's
                break
        return self._visit()

    def _cost_under(self, score: Floats) -> float:
        self._score = score
        return self._run_cells(64)[0].sum()

    def _visit(self) -> Visits:
        costs, roots, states = self._run_cells(8 * _VISITS // max(self._blocks, 160))
        every = len(roots) // _VISITS + 1
        return Visits(roots[::every], states[::every], every / max(costs.sum(), 1e-300))

    def _run_cells(self, runs: int) -> tuple[Floats, Ints, Floats]:
        game, chosen = self._game, np.full(len(self._game.forest.root), -2)
        chosen[game.proven] = -1

        def choose(root: Ints, z: Floats) -> Ints:
            cells = game.cells_at(root, z)
            if len(new := np.unique(cells[chosen[cells] == -1])):
                chosen[new] = self.best(new, game.allowed(new))
            return chosen[cells]

        return self._run(choose, runs)

    def _ideal_costs(self, score: Floats, runs: int) -> Floats:
        limits = self._game.moves.limits

        def choose(root: Ints, z: Floats) -> Ints:
            ones, breach = (
                np.column_stack([z, np.ones(len(z))]).astype(np.float32),
                np.empty((len(z), score.shape[2])),
            )
            for one in np.unique(root):
                breach[root == one] = (ones[root == one] @ limits[one]).max(axis=0)
            tolerated = breach <= np.maximum(breach.min(axis=1, keepdims=True), 0)
            return np.where(tolerated, _by_root(score, root, features(z)), np.inf).argmin(axis=1)

        return self._run(choose, runs)[0]

    def _run(
        self, choose: Callable[[Ints, Floats], Ints], runs: int
    ) -> tuple[Floats, Ints, Floats]:
        """Each run's cost, and all the roots and states looked up. A negative choice ends a run."""
        moves, root, z = self._game.moves, self._root[:runs], self._z[:runs]
        total, going, roots, states = np.zeros(len(z)), np.arange(len(z)), [root[:0]], [z[:0]]
        for _ in range(self._blocks):
            value, s = quadratic(moves.P[root], z), choose(root, z)
            near = value < 10 * RUN_TAIL * total[going]
            total[going[near]] += value[near]
            on = ~near & (s >= 0)
            going, root, z, s = going[on], root[on], z[on], s[on]
            if not len(going):
                break
            roots.append(root)
            states.append(z)
            total[going] += (features(z) * self._costs[root, :, s]).sum(axis=1)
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
