"""Turn a table into small proven trees, and choose among them.

Each candidate lives on a coarser grid of its own. A rough tree, weighted by closed-loop cost, says
which modes are wanted; the prover repairs them; and the final tree may give each cell any mode
that the resulting ranks prove.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.codegen.flash import flash_bytes
from lcmpc_explicit.controllers.grid.evaluator import Evaluator
from lcmpc_explicit.controllers.grid.proof import Proof, decode, encode
from lcmpc_explicit.controllers.grid.prover import GOOD_SHARE, Prover
from lcmpc_explicit.controllers.grid.proving import ProvenGrid
from lcmpc_explicit.controllers.nominal.figures import Performance
from lcmpc_explicit.controllers.tree.cart import Phase, fit_tree
from lcmpc_explicit.controllers.tree.generator import tree_bytes
from lcmpc_explicit.controllers.tree.tree import Tree
from lcmpc_explicit.errors import NoSolutionError
from lcmpc_explicit.geometry.grid import Grid

_NEAR = 0.015  # in the units of Performance.loss
# Without a budget the tree is held to the grid's figures; other samples then find it within 1 point
# of coverage and 5 % of cost.
_LOST_COVERAGE, _ADDED_COST = 0.006, 1.03
_MOST_CELLS = 2**20  # over all phases; under a budget, finer trees would not fit
# The share of the closed-loop cost that a node must save, and whether to start from a rough tree.
_FITS = ((1e-3, True), (1e-4, True), (1e-5, False))
_TIGHT_FIT = (6e-3, True)  # under a budget, this is tried too


class ProvenTree(NamedTuple):
    """A tree, the proof of its answers, and what it achieves."""

    tree: Tree
    proof: Proof
    performance: Performance


def compress(
    table: ProvenGrid, evaluator: Evaluator, max_bytes: int | None, jobs: int
) -> ProvenTree:
    """The best tree within ``max_bytes`` or, without a budget, a small one about as good."""
    design = table.prover.design

    def size(one: ProvenTree) -> int:
        return flash_bytes(design, one.tree.table_bytes, one.proof.basin > 0)

    if max_bytes is None:
        # Proving a grid is much quicker than fitting trees to it, so choose the grid first.
        least = table.performance.coverage - _LOST_COVERAGE
        proven_grid, share = next(
            (proven_grid, share)
            for proven_grid, share in _coarser_grids(table, evaluator, least, jobs)
            if _keeps(proven_grid.performance, table.performance)
            and proven_grid.performance.loss <= table.performance.loss + _NEAR
        )
        best = None
        for one in _fit(proven_grid, share, evaluator):  # the smallest comes first
            if _keeps(one.performance, table.performance) and (
                not best or one.performance.loss < best.performance.loss - 0.005
            ):
                best = one
            if best and best.performance.loss <= proven_grid.performance.loss + 0.01:
                break
        return best or ProvenTree(
            plain_tree(proven_grid), proven_grid.proof, proven_grid.performance
        )

    found: list[ProvenTree] = []
    for proven_grid, share in _coarser_grids(table, evaluator, 0, jobs, _MOST_CELLS):
        found += (trees := list(_fit(proven_grid, share, evaluator, tight=True)))
        if all(size(one) > 1.5 * max_bytes and one.performance.coverage for one in trees):
            break
    found = [one for one in found if one.performance.coverage] or found
    if (smallest := min(map(size, found))) > max_bytes:
        raise NoSolutionError(
            f"no proven tree fits in {max_bytes} bytes; the least is {smallest} bytes, code "
            "included, so allow at least that"
        )
    within = (one for one in found if size(one) <= max_bytes)

    def merit(one: ProvenTree) -> tuple[float, int]:
        is_quick = tree_bytes(design, one.tree, one.proof.basin > 0, max_bytes)[1]
        return one.performance.loss - _NEAR * is_quick, size(one)

    return min(within, key=merit)


def plain_tree(proven: ProvenGrid) -> Tree:
    """The tree that gives exactly the proof's own answer in every cell."""
    proof, codes = proven.proof, 2 * proven.score.shape[2] + 2
    answers = encode(proof.mode, proof.rank >= 0)

    def wanted(j: int) -> Phase:
        loss = np.where(answers[j, :, None] == np.arange(codes), np.float32(0), np.float32(np.inf))
        return Phase(answers[j], np.ones(proof.grid.size), loss)

    return fit_tree(proof.grid, codes, len(answers), wanted, 0.0, proven.prover.jobs)


def _keeps(performance: Performance, goal: Performance) -> bool:
    """Whether a tree's performance is near enough to the grid's."""
    return (
        performance.coverage >= goal.coverage - _LOST_COVERAGE
        and bool(performance.coverage) >= bool(goal.coverage)
        and (performance.cost_ratio or 1.0) <= (goal.cost_ratio or np.inf) * _ADDED_COST
    )


def _coarser_grids(
    table: ProvenGrid, evaluator: Evaluator, least_coverage: float, jobs: int, most: float = np.inf
) -> Iterator[tuple[ProvenGrid, Floats]]:
    """Proven grids from 12 or so cells an axis up to the table's own, each 1.4 times finer.

    Each comes with the feasible share (p, cells) of its cells. Those that cover too little are left
    out, as are all but the first that have over ``most`` (phase, cell) pairs.
    """
    grid, feasible = table.prover.grid, table.prover.feasible
    # A basin costs flash, and plain data cannot test it. So a tree takes one that the table does
    # without only to meet a budget.
    basin_below = GOOD_SHARE if table.proof.basin else 0.5 * (most < np.inf)
    mean = grid.size ** (1 / len(grid.cells))
    sizes = [
        tuple(min(many, max(4, math.ceil(many / 2 ** (k / 2)))) for many in grid.cells)
        for k in range(max(0, int(2 * math.log2(mean / 12))), -1, -1)
    ]
    missed = 0.0  # the coverage lost, times the cells along a side; it changes little with those
    for k, cells in enumerate(dict.fromkeys(sizes)):
        if k and math.prod(cells) * len(feasible) > most:
            return
        coarse = Grid(grid.lower, grid.upper, cells)
        if cells == grid.cells:
            yield table, feasible.astype(np.float32)
        elif missed / max(cells) < 4 * (1 - least_coverage):
            share = _coarsen(feasible, grid, coarse)
            prover = Prover(table.prover.design, coarse, share > 0, jobs, False, basin_below)
            if (coverage := evaluator.coverage(prover)) >= least_coverage:
                score = _coarsen(table.score, grid, coarse)
                score -= score.min(axis=2, keepdims=True)
                proof = prover.prove(score)
                yield ProvenGrid(prover, score, proof, evaluator.measure(proof)), share
            missed = (1 - coverage) * max(cells) * (coverage > 0.8)


def _coarsen(values: Floats | Bools, fine: Grid, coarse: Grid) -> Floats:
    """Average ``values`` (p, cells, ...) over the fine cells that make up each coarse cell."""
    tail = values.shape[2:]
    mean: Floats = values.reshape(len(values), *fine.cells, *tail).astype(np.float32, copy=False)
    for axis, (many, few) in enumerate(zip(fine.cells, coarse.cells, strict=True), start=1):
        edges = (np.arange(few + 1) * many + few // 2) // few
        counts = np.diff(edges).reshape(-1, *[1] * (mean.ndim - axis - 1)).astype(np.float32)
        mean = np.add.reduceat(mean, edges[:-1], axis=axis) / counts
    return np.ascontiguousarray(mean).reshape(len(mean), -1, *tail)


def _fit(
    proven_grid: ProvenGrid, share: Floats, evaluator: Evaluator, tight: bool = False
) -> Iterator[ProvenTree]:
    """One tree for each of `_FITS`; ``share`` (p, cells) is how much of each cell is feasible."""
    prover, score, plain = proven_grid.prover, proven_grid.score, proven_grid.proof
    grid, m = prover.grid, score.shape[2]
    visits = np.zeros(share.shape)
    total = prover.cost(plain.mode, visits)
    # Runs are few, so every feasible cell is also credited with a share of the visits.
    weight = (visits + 0.2 * share * visits.mean() + 1e-9) / (total if 0 < total < np.inf else 1)
    regret = score * weight[..., None].astype(np.float32)
    unserved = 0.05 * share / max(share.sum(), 1)  # the loss of giving a feasible cell no mode

    # A rough tree needs a proof of its own, which takes long on a large grid.
    fits = (_TIGHT_FIT,) * tight + _FITS if share.size <= _MOST_CELLS // 2 else _FITS[2:]
    for price, rough in fits if total else _FITS[1:2]:
        proof = plain
        if rough and total:
            sketch = _sketch_modes(prover, plain.mode, regret, price)
            proof = prover.prove(np.where(np.arange(m) == sketch[..., None], np.float32(-1), score))
        choices, needed = prover.choices(proof), prover.needs_mode(proof)

        def wanted(
            j: int, proof: Proof = proof, choices: Bools = choices, needed: Bools = needed
        ) -> Phase:
            loss, proven, free = (
                np.full((grid.size, m + 1, 2), np.inf, np.float32),
                proof.rank[j] >= 0,
                ~needed[j],
            )
            of_modes = regret[j].copy()
            # A mode without proof is worth giving only if it is about the table's own.
            of_modes[free] = (score[j, free] > 0) * (2 * unserved[j, free, None] + 1e-12)
            for side in (0, 1):
                np.copyto(loss[:, 1:, side], of_modes, where=choices[j] & (proven == side)[:, None])
            loss[free, 0, 0] = unserved[j, free]
            return Phase(
                encode(proof.mode[j], proven), np.ones(grid.size), loss.reshape(grid.size, -1)
            )

        tree = fit_tree(grid, 2 * m + 2, len(score), wanted, price, prover.jobs)
        proof = replace(proof, mode=decode(tree.answers())[0])
        yield ProvenTree(tree, proof, evaluator.measure(proof))


def _sketch_modes(prover: Prover, mode: Ints, regret: Floats, price: float) -> Ints:
    """A simpler map (p, cells) than ``mode``, with no regard for the proof."""
    m = regret.shape[2]
    weight = np.sort(regret, axis=2)[..., min(1, m - 1)] * (prover.feasible & (mode >= 0))

    def wanted(j: int) -> Phase:
        return Phase(
            np.maximum(mode[j], 0),
            weight[j],
            weight[j, :, None] * (mode[j, :, None] != np.arange(m)),
        )

    return fit_tree(prover.grid, m, len(mode), wanted, price, prover.jobs).answers()
