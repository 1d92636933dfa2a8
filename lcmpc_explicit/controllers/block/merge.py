"""Merge the cells of a solved game into a small tree.

A box becomes a leaf if one sequence serves every cell in it that a run can reach, and if what that
loses in coverage and cost is less than the price of the nodes saved.
"""

import math
from collections.abc import Callable

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.controllers.block.costs import CostModel, Visits
from lcmpc_explicit.controllers.block.forest import CHILD
from lcmpc_explicit.controllers.block.game import Game
from lcmpc_explicit.controllers.block.proof import KEEPS, BlockProof, BlockTree
from lcmpc_explicit.controllers.block.sequences import monomials
from lcmpc_explicit.exact.model import quadratic

# Losses and prices are in units of the whole closed-loop cost.
_COVERAGE_VALUE = 4.0  # the loss if nothing at all were covered
_PRICES = (4e-7, 1e-3)  # the lowest and the highest price of a node
_BISECTIONS = 5  # of the price, to find the largest tree that fits
_START_SHARES = (1, 0.7, 0.4, 0.15, 0.03, 0)  # of the starting cells, kept in turn until it fits
# If a box's sequence is known to start a run only at offset 0, about this share of its coverage is
# expected to be lost at the other offsets.
_OFFSET_LOSS = 0.3
_PROBES = 4  # random states in each cell, from which its feasible share is estimated
_LEAST_FEASIBLE = 0.01  # is added to that share, as the probes may all have missed
_VISITS_PER_PRIOR = 30  # simulated lookups for each one that is spread over the feasible set
_SLAB = 2**14  # boxes whose scores are held at once


class Merger:
    """Fits trees to a game. It changes the game: cells that no run can reach are marked lost."""

    def __init__(self, game: Game, cost_model: CostModel, visits: Visits) -> None:
        self._game = game
        self._cost_model = cost_model
        forest = game.forest
        self._levels = forest.levels()
        self._child = forest.nodes[:, CHILD]
        self._entries = [
            game.entry_moves(offset) for offset in range(game.schedule.offset.max() + 1)
        ]
        self._offsets = np.bincount(game.schedule.root)[forest.root]
        cells = game.proven
        probes = self._probe_feasibility(cells)
        self._starts = cells[np.any(probes, axis=0)]

        # Each cell's share of the feasible set's volume.
        coverage = np.zeros(len(self._child))
        volume = forest.box[cells, 1].prod(axis=1, dtype=float)
        coverage[cells] = (np.mean(probes, axis=0) + _LEAST_FEASIBLE) * volume
        coverage /= max(coverage.sum(), 1e-300)
        self._coverage = self._gather(coverage, np.add)

        # The simulated runs miss most cells. So that those too get a good sequence, each cell is
        # given some visits at its centre, in proportion to its coverage.
        centres = monomials(game.centres(cells))
        terms = np.zeros((len(self._child), centres.shape[1]))
        terms[cells] = centres * coverage[cells, None] * len(visits.z) / _VISITS_PER_PRIOR
        np.add.at(terms, game.cells_at(visits.root, visits.z), monomials(visits.z))
        self._terms = self._gather(terms * visits.weight, np.add)

        # The sequence that each cell would take if it were a leaf of its own.
        self._usual = np.full(len(self._child), -1)
        for allowed in self._allow(cells, cells):
            found = self._best(cells, allowed[cells])[0]
            self._usual[cells] = np.where(found >= 0, found, self._usual[cells])

    def _probe_feasibility(self, cells: Ints) -> list[Bools]:
        """Whether the MPC is feasible at random states of each cell, and nearest to the cycle."""
        game = self._game
        rng = np.random.default_rng(0)
        z = game.centres(cells)
        half = game.forest.box[cells, 1]
        states = [z + half * rng.uniform(-1, 1, z.shape) for _ in range(_PROBES)]
        states.append(z - np.clip(z, -half, half))
        return [game.is_feasible(cells, state) for state in states]

    def fit(self, budget: int, size: Callable[[BlockTree], int]) -> BlockProof:
        """The best tree found within the budget, or else the smallest.

        The price of a node is raised until the tree fits. At the highest price, only the nodes
        that the proof needs are left. If that tree is still too large, the starting cells that are
        furthest from the cycle are given up, and the search is repeated.
        """
        game, starts = self._game, self._starts
        levels = quadratic(game.moves.P[game.forest.root[starts]], game.centres(starts))
        for share in _START_SHARES:
            self._starts = starts[levels <= np.quantile(levels, share)] if len(starts) else starts
            self._keep_reachable()
            self._choose_leaf_sequences()
            proof = self._merge(_PRICES[0])
            if size(proof.tree) <= budget:
                return proof
            best = self._merge(_PRICES[1])
            if size(best.tree) <= budget:
                break
        else:
            return best
        low, high = _PRICES
        for _ in range(_BISECTIONS):
            price = math.sqrt(low * high)
            proof = self._merge(price)
            if size(proof.tree) > budget:
                low = price
            else:
                high = price
                best = proof
        return best

    def _keep_reachable(self) -> None:
        """Give up the cells that no run from the starts can reach."""
        game = self._game
        proven = game.proven
        cells = self._starts
        reached = np.any(
            [game.touched(cells, self._usual[cells], entry) for entry in self._entries], axis=0
        )
        done = np.zeros_like(reached)
        while len(todo := proven[reached[proven] & ~done[proven]]):
            done[todo] = True
            reached |= game.touched(todo, self._usual[todo])
        game.give_up(proven[~done[proven]])
        self._needed = game.proven
        self._cells = np.union1d(game.proven, self._starts)
        self._has_needed = self._gather(done, np.logical_or)

    def _choose_leaf_sequences(self) -> None:
        """Find the sequence of least loss that each box could have as a leaf, and that loss."""
        boxes = np.arange(len(self._child))
        self._sequence = np.full(len(boxes), -1)
        self._loss = np.full(len(boxes), np.inf)
        sets = self._allow(self._needed, self._cells)
        for allowed, lost_share in zip(sets, (1, _OFFSET_LOSS, 0), strict=True):
            sequence, loss = self._best(boxes, self._gather(allowed, np.bitwise_and))
            loss += _COVERAGE_VALUE * lost_share * self._coverage
            self._sequence = np.where(loss <= self._loss, sequence, self._sequence)
            self._loss = np.minimum(loss, self._loss)
            if lost_share == 1:  # a box in which no run starts or arrives needs no sequence
                self._sequence[~self._has_needed] = -1

    def _merge(self, price: float) -> BlockProof:
        """The tree for this price of a node, with its proof."""
        game = self._game
        leaf = self._prune(self._loss, price)
        owner = self._owners(leaf)
        sequence = np.where(owner >= 0, self._sequence[owner], -1)
        cells = self._cells[sequence[self._cells] >= 0]
        claim = np.zeros(len(leaf), np.int64)
        for offset, entry in enumerate(self._entries):
            may = game.allowed(cells, sequence[cells], entry)[:, 0]
            may &= offset < self._offsets[cells]
            may &= offset == 0 or claim[cells] > 0
            claim[cells] |= may.astype(np.int64) << offset + 1
        claim = self._gather(claim, np.bitwise_and)
        share = np.bitwise_count(claim) / self._offsets
        loss = np.where(owner >= 0, _COVERAGE_VALUE * self._coverage * (1 - share), np.inf)
        leaf = self._prune(loss, price)
        claim |= KEEPS * self._has_needed
        return self._assemble(leaf, np.where(claim > 0, sequence, -1), claim)

    def _allow(self, needed: Ints, cells: Ints) -> tuple[np.ndarray, ...]:
        """Three sets of sequences for each box, as packed bits. Each is a subset of the last.

        The first set keeps the proof of the ``needed`` cells. The second can also start a run in
        ``cells`` at offset 0, and the third can start one at every offset.
        """
        game = self._game
        count = len(self._game.sequences)
        keeps = np.full((len(self._child), -(-count // 8)), 255, np.uint8)
        at_root, at_any_offset = np.zeros_like(keeps), np.zeros_like(keeps)
        for part in np.array_split(needed, len(needed) // _SLAB + 1):
            keeps[part] = np.packbits(game.allowed(part), axis=1)
        for part in np.array_split(cells, len(cells) // _SLAB + 1):
            allowed = np.unpackbits(keeps[part], axis=1, count=count).astype(bool)
            for offset, entry in enumerate(self._entries):
                own = offset < self._offsets[part]
                allowed[own] = game.allowed(part[own], None, entry, allowed[own])
                (at_any_offset if offset else at_root)[part] = np.packbits(allowed, axis=1)
        return keeps, at_root, at_any_offset if len(self._entries) > 1 else at_root

    def _best(self, boxes: Ints, allowed: np.ndarray) -> tuple[Ints, Floats]:
        """The allowed sequence of least summed score in each box, and that score; inf for none."""
        sequence = np.full(len(boxes), -1)
        loss = np.full(len(boxes), np.inf)
        some = np.flatnonzero(allowed.any(axis=1))
        for part in np.array_split(some, len(some) // _SLAB + 1):
            scores = self._cost_model.scores(
                self._game.forest.root[boxes[part]], self._terms[boxes[part]]
            )
            scores[np.unpackbits(allowed[part], axis=1, count=scores.shape[1]) == 0] = np.inf
            sequence[part], loss[part] = scores.argmin(axis=1), scores.min(axis=1)
        return sequence, loss

    def _gather(self, values: np.ndarray, join: Callable[..., np.ndarray]) -> np.ndarray:
        """Fill in each box that is split, from the cells upwards, by joining its two halves."""
        values = values.copy()
        for level, below in zip(self._levels[-2::-1], self._levels[:0:-1], strict=True):
            values[level[self._child[level] > 0]] = join(values[below[::2]], values[below[1::2]])
        return values

    def _prune(self, loss: Floats, price: float) -> Bools:
        """Which boxes (N,) lose less as a leaf than their best subtree does, with its price."""
        total = loss.copy()
        for level, below in zip(self._levels[-2::-1], self._levels[:0:-1], strict=True):
            split = level[self._child[level] > 0]
            total[split] = np.minimum(loss[split], total[below[::2]] + total[below[1::2]] + price)
        return (total == loss) & (loss < np.inf) | (self._child == 0)

    def _owners(self, leaf: Bools) -> Ints:
        """The highest leaf (N,) that holds each box; -1 for a box above the leaves."""
        owner = np.where(leaf, np.arange(len(leaf)), -1)
        for level in self._levels[1:]:
            above = owner[self._game.forest.parent[level]]
            owner[level] = np.where(above >= 0, above, owner[level])
        return owner

    def _assemble(self, leaf: Bools, sequence: Ints, claim: Ints) -> BlockProof:
        """Write the tree down, with each distinct answer and each distinct subtree stored once."""
        game = self._game
        owner = self._owners(leaf)
        axis = self._game.forest.axis
        leaves = np.flatnonzero(owner == np.arange(len(leaf)))
        link = np.zeros(len(leaf), np.int64)
        answers, which = np.unique(
            np.column_stack([sequence[leaves], claim[leaves]]), axis=0, return_inverse=True
        )
        link[leaves] = which.ravel()  # NumPy 2.0 gives this a second axis
        nodes: dict[tuple[int, ...], int] = {}
        for level in self._levels[::-1]:
            split = level[owner[level] < 0]
            rows = np.column_stack(
                [axis[split], link[self._child[split]], link[self._child[split] + 1]]
            )
            link[split] = [
                nodes.setdefault(tuple(row), len(answers) + len(nodes)) for row in rows.tolist()
            ]
        table = np.array(list(nodes), np.int32).reshape(-1, 3)
        used = np.unique(answers[answers[:, 0] >= 0, 0])
        tree = BlockTree(
            grid=game.grid,
            schedule=game.schedule,
            sequences=game.sequences[used if len(used) else [0]].astype(np.int8),
            sequence=np.where(answers[:, 0] < 0, -1, np.searchsorted(used, answers[:, 0])),
            claim=answers[:, 1],
            roots=link[self._levels[0]],
            axis=table[:, 0],
            children=table[:, 1:],
        )
        rank = np.where(game.is_proven(np.arange(len(leaf))), game.forest.rank, -1)
        order = np.concatenate(self._levels)
        return BlockProof(
            tree, axis[order].astype(np.int8), rank[order[axis[order] < 0]], *game.constants[:3]
        )
