"""Merge a won game's cells into a small tree.

A box becomes a leaf if one sequence serves every cell in it that a run can reach, and if what that
loses in coverage and cost is less than the price of the nodes saved.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.controllers.block.forest import CHILD
from lcmpc_explicit.controllers.block.game import Game
from lcmpc_explicit.controllers.block.judge import BEYOND, LOST
from lcmpc_explicit.controllers.block.proof import KEEPS, BlockProof, BlockTree
from lcmpc_explicit.controllers.block.repertoire import features
from lcmpc_explicit.controllers.block.steering import Steering, Visits
from lcmpc_explicit.exact.model import quadratic

_COVERAGE = 4.0  # what all of it is worth, in units of the closed-loop cost
_PRICES = (4e-7, 1e-3)  # the least and the most of a node, in the same units
_SHARES = (1, 0.7, 0.4, 0.15, 0.03, 0)  # of the starts
_PART = 0.3  # of a box's coverage is lost, about, if its sequence suits only offset 0 for sure
_SLAB = 2**14  # boxes whose scores are held at once


class Merger:
    """Works on the game's own ranks, and gives up the cells that a tree does without."""

    def __init__(self, game: Game, steering: Steering, visits: Visits) -> None:
        self._game, self._steering, forest = game, steering, game.forest
        self._levels, self._child = forest.levels(), forest.nodes[:, CHILD]
        self._entries = [
            game.entry_moves(offset) for offset in range(game.schedule.offset.max() + 1)
        ]
        self._offsets = np.bincount(game.schedule.root)[forest.root]
        cells, rng = game.proven, np.random.default_rng(0)
        z, half = game.centres(cells), forest.box[cells, 1]
        probes = [game.is_feasible(cells, z + half * rng.uniform(-1, 1, z.shape)) for _ in range(4)]
        probes.append(game.is_feasible(cells, z - np.clip(z, -half, half)))
        self._mass = np.zeros(len(self._child))
        self._mass[cells] = (np.mean(probes, axis=0) + 0.01) * half.prod(axis=1, dtype=float)
        self._mass /= max(self._mass.sum(), 1e-300)

        # Runs are few, so each cell is also credited with its share of as many more first blocks.
        terms = np.zeros((len(self._child), (starts := features(z)).shape[1]))
        terms[cells] = starts * self._mass[cells, None] * len(visits.z) / 30
        np.add.at(terms, game.cells_at(visits.root, visits.z), features(visits.z))
        self._terms = self._gather(terms * visits.weight, np.add)
        self._masses = self._gather(self._mass, np.add)
        self._starts = cells[np.any(probes, axis=0)]
        self._usual = np.full(len(self._child), -1)
        for allowed in self._allow(cells, cells):
            found = self._best(cells, allowed[cells])[0]
            self._usual[cells] = np.where(found >= 0, found, self._usual[cells])

    def fit(self, budget: int, size: Callable[[BlockTree], int]) -> BlockProof:
        """The best tree found within the budget, or else the smallest.

        Nodes get dearer until it fits. Past a price at which only what the proof needs is left,
        the starts that are furthest from the cycle are given up.
        """
        game, starts = self._game, self._starts
        levels = quadratic(game.moves.P[game.forest.root[starts]], game.centres(starts))
        for share in _SHARES:
            self._starts = starts[levels <= np.quantile(levels, share)] if len(starts) else starts
            self._narrow()
            if size((proof := self._merge(_PRICES[0])).tree) <= budget:
                return proof
            (cheap, dear), fitting = _PRICES, self._merge(_PRICES[1])
            if size(fitting.tree) <= budget:
                break
        for _ in range(5 if size(fitting.tree) <= budget else 0):
            proof = self._merge(price := math.sqrt(cheap * dear))
            cheap, dear, fitting = (
                (price, dear, fitting) if size(proof.tree) > budget else (cheap, price, proof)
            )
        return fitting

    def _narrow(self) -> None:
        """Let the ranks rest only on cells that runs from the starts can reach."""
        game, proven = self._game, self._game.proven
        cells = self._starts
        reached = np.any(
            [game.touched(cells, self._usual[cells], entry) for entry in self._entries], axis=0
        )
        done = np.zeros_like(reached)
        while len(todo := proven[reached[proven] & ~done[proven]]):
            done[todo] = True
            reached |= game.touched(todo, self._usual[todo])
        game.give_up(proven[~done[proven]])
        self._needed, self._cells = game.proven, np.union1d(game.proven, self._starts)
        self._has_needed, boxes = self._gather(done, np.logical_or), np.arange(len(done))
        self._sequence, self._loss = np.full(len(done), -1), np.full(len(done), np.inf)
        for allowed, lost in zip(
            self._allow(self._needed, self._cells), (1, _PART, 0), strict=True
        ):
            sequence, loss = self._best(boxes, self._gather(allowed, np.bitwise_and))
            loss += _COVERAGE * lost * self._masses
            self._sequence = np.where(loss <= self._loss, sequence, self._sequence)
            self._loss = np.minimum(loss, self._loss)
            if lost == 1:
                self._sequence[~self._has_needed] = -1

    def _merge(self, price: float) -> BlockProof:
        """The tree for this price of a node, with its proof."""
        game, leaf = self._game, self._prune(self._loss, price)
        owner = self._owners(leaf)
        sequence = np.where(owner >= 0, self._sequence[owner], -1)
        cells, claim = self._cells[sequence[self._cells] >= 0], np.zeros(len(leaf), np.int64)
        for offset, entry in enumerate(self._entries):
            may = game.allowed(cells, sequence[cells], entry)[:, 0] & (
                offset < self._offsets[cells]
            )
            may &= offset == 0 or claim[cells] > 0
            claim[cells] |= may.astype(np.int64) << offset + 1
        claim = self._gather(claim, np.bitwise_and)
        share = np.bitwise_count(claim) / self._offsets
        loss = np.where(owner >= 0, _COVERAGE * self._masses * (1 - share), np.inf)
        leaf = self._prune(loss, price)
        claim |= KEEPS * self._has_needed
        return self._assemble(leaf, np.where(claim > 0, sequence, -1), claim)

    def _allow(self, needed: Ints, cells: Ints) -> tuple[np.ndarray, ...]:
        """Three sets of sequences for each box, as bits; each lies within the one before.

        They keep the proof of the ``needed`` cells; start a run in ``cells`` at offset 0 too; and
        do so at every offset.
        """
        game, count = self._game, len(self._game.sequences)
        keeps = np.full((len(self._child), -(-count // 8)), 255, np.uint8)
        loose, strict = np.zeros_like(keeps), np.zeros_like(keeps)
        for part in np.array_split(needed, len(needed) // _SLAB + 1):
            keeps[part] = np.packbits(game.allowed(part), axis=1)
        for part in np.array_split(cells, len(cells) // _SLAB + 1):
            allowed = np.unpackbits(keeps[part], axis=1, count=count).astype(bool)
            for offset, entry in enumerate(self._entries):
                own = offset < self._offsets[part]
                allowed[own] = game.allowed(part[own], None, entry, allowed[own])
                (strict if offset else loose)[part] = np.packbits(allowed, axis=1)
        return keeps, loose, strict if len(self._entries) > 1 else loose

    def _best(self, boxes: Ints, allowed: np.ndarray) -> tuple[Ints, Floats]:
        """The allowed sequence of least summed score in each box, and that score; inf for none."""
        sequence, loss = np.full(len(boxes), -1), np.full(len(boxes), np.inf)
        some = np.flatnonzero(allowed.any(axis=1))
        for part in np.array_split(some, len(some) // _SLAB + 1):
            scores = self._steering.scores(
                self._game.forest.root[boxes[part]], self._terms[boxes[part]]
            )
            scores[np.unpackbits(allowed[part], axis=1, count=scores.shape[1]) == 0] = np.inf
            sequence[part], loss[part] = scores.argmin(axis=1), scores.min(axis=1)
        return sequence, loss

    def _gather(self, values: np.ndarray, join: Callable[..., np.ndarray]) -> np.ndarray:
        """A copy in which each box that is split has its halves' values joined."""
        values = values.copy()
        for level, below in zip(self._levels[-2::-1], self._levels[:0:-1], strict=True):
            values[level[self._child[level] > 0]] = join(values[below[::2]], values[below[1::2]])
        return values

    def _prune(self, loss: Floats, price: float) -> Bools:
        """Which boxes (N,) are best not split, for this loss as a leaf."""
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
        game, owner, axis = self._game, self._owners(leaf), self._game.forest.axis
        leaves, link = np.flatnonzero(owner == np.arange(len(leaf))), np.zeros(len(leaf), np.int64)
        answers, link[leaves] = np.unique(
            np.column_stack([sequence[leaves], claim[leaves]]), axis=0, return_inverse=True
        )
        nodes: dict[tuple[int, ...], int] = {}
        for level in self._levels[::-1]:
            split = level[owner[level] < 0]
            rows = np.column_stack(
                [axis[split], link[self._child[split]], link[self._child[split] + 1]]
            )
            link[split] = [
                nodes.setdefault(tuple(row), len(answers) + len(nodes)) for row in rows.tolist()
            ]
        table, used = (
            np.array(list(nodes), np.int32).reshape(-1, 3),
            np.unique(answers[answers[:, 0] >= 0, 0]),
        )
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
        rank = np.where(
            (game.forest.rank == LOST) | (game.forest.sequence == BEYOND), -1, game.forest.rank
        )
        order = np.concatenate(self._levels)
        return BlockProof(
            tree, axis[order].astype(np.int8), rank[order[axis[order] < 0]], *game.rules[:3]
        )
