"""Turn a table into small proven trees, and choose among them.

Each candidate lives on a coarser grid of its own. A rough tree, weighted by closed-loop cost, says
which modes are wanted; the prover repairs them; and the final tree may give each cell any mode
that the resulting ranks prove.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats
from lcmpc_explicit.certify.proof import Proof
from lcmpc_explicit.certify.prover import Prover
from lcmpc_explicit.certify.yardstick import Merit, Yardstick
from lcmpc_explicit.design import Design
from lcmpc_explicit.errors import NoSolutionError
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.table.cart import TreeFitter, sketch_modes
from lcmpc_explicit.table.flash import flash_bytes
from lcmpc_explicit.table.tree import Tree, decode, encode

_NEAR = 0.015  # in the units of Merit.loss
_MOST_CELLS = 2**20  # over all phases; finer trees would not fit a microcontroller
# The share of the closed-loop cost that a node must save, and whether to start from a rough tree.
_RECIPES = ((1e-3, True), (1e-4, True), (1e-5, False))


@dataclass(frozen=True)
class ProvenTree:
    """A tree, the proof of its answers, and what it achieves in how much flash."""

    tree: Tree
    proof: Proof
    merit: Merit
    flash_bytes: int


def compress(
    design: Design,
    grid: Grid,
    score: Floats,
    feasible: Bools,
    yardstick: Yardstick,
    goal: Merit,
    max_bytes: int | None,
    jobs: int,
) -> ProvenTree:
    """The best tree within ``max_bytes`` or, without a budget, a small one nearly as good as any.

    Without a budget, finer grids are tried only until a tree comes near ``goal``.
    """

    def prepare(coarse: Grid) -> tuple[Prover, Floats, Floats]:
        mean, share = _coarsen(score, grid, coarse), _coarsen(feasible, grid, coarse)
        mean -= mean.min(axis=2, keepdims=True)
        return Prover(design, coarse, mean, share > 0, jobs), mean, share

    ladder = list(_ladder(grid, len(score)))
    if max_bytes is None:
        # Proving a grid is much quicker than fitting trees to it, so choose the grid first.
        losses: list[float] = []
        for prover, mean, _ in map(prepare, ladder):
            losses.append(yardstick.measure(prover.prove(mean)).loss)
            if losses[-1] <= goal.loss + _NEAR:
                break
        ladder = [ladder[int(np.argmin(losses))]]
    found: list[ProvenTree] = []
    for coarse in ladder:
        rung = [
            ProvenTree(tree, proof, yardstick.measure(proof), flash_bytes(design, tree.table_bytes))
            for tree, proof in _fit(*prepare(coarse))
        ]
        found += rung
        if max_bytes and all(o.flash_bytes > 1.5 * max_bytes and o.merit.coverage for o in rung):
            break
    found = [one for one in found if one.merit.coverage] or found
    if max_bytes is None:
        best = min(one.merit.loss for one in found)
        near = (one for one in found if one.merit.loss <= best + 0.005)
        return min(near, key=lambda one: one.flash_bytes)
    least = min(one.flash_bytes for one in found)
    if least > max_bytes:
        raise NoSolutionError(
            f"no proven tree fits in {max_bytes} bytes; the least is {least} bytes, code "
            "included, so allow at least that"
        )
    within = (one for one in found if one.flash_bytes <= max_bytes)
    return min(within, key=lambda one: (one.merit.loss, one.flash_bytes))


def _ladder(grid: Grid, phases: int) -> Iterator[Grid]:
    """Grids from 12 or so cells an axis up to the table's own, each 1.4 times finer."""
    mean = grid.size ** (1 / len(grid.cells))
    rungs = [
        tuple(min(many, max(4, math.ceil(many / 2 ** (k / 2)))) for many in grid.cells)
        for k in range(max(0, int(2 * math.log2(mean / 12))), -1, -1)
    ]
    for k, cells in enumerate(dict.fromkeys(rungs)):
        if k == 0 or math.prod(cells) * phases <= _MOST_CELLS:
            yield Grid(grid.lower, grid.upper, cells)


def _coarsen(values: Floats | Bools, fine: Grid, coarse: Grid) -> Floats:
    """Average ``values`` (p, cells, ...) over the fine cells that make up each coarse cell."""
    tail = values.shape[2:]
    mean: Floats = values.reshape(len(values), *fine.cells, *tail).astype(np.float32, copy=False)
    for axis, (many, few) in enumerate(zip(fine.cells, coarse.cells, strict=True), start=1):
        edges = (np.arange(few + 1) * many + few // 2) // few
        counts = np.diff(edges).reshape(-1, *[1] * (mean.ndim - axis - 1)).astype(np.float32)
        mean = np.add.reduceat(mean, edges[:-1], axis=axis) / counts
    return np.ascontiguousarray(mean).reshape(len(mean), -1, *tail)


def _fit(prover: Prover, score: Floats, share: Floats) -> Iterator[tuple[Tree, Proof]]:
    """One tree for each recipe; ``share`` (p, cells) is how much of each cell is feasible."""
    grid, feasible, m = prover.grid, prover.feasible, score.shape[2]
    plain = prover.prove(score)
    visits = np.zeros(share.shape)
    total = prover.cost(plain.mode, visits)
    # Runs are few, so every feasible cell is also credited with a share of the visits.
    weight = (visits + 0.2 * share * visits.mean() + 1e-9) / (total if 0 < total < np.inf else 1)
    regret = (score * weight[..., None]).astype(np.float32)
    stake = np.sort(regret, axis=2)[..., min(1, m - 1)]
    unserved = 0.05 * share / max(share.sum(), 1)  # the loss of giving a feasible cell no mode

    for price, rough in _RECIPES if total else _RECIPES[1:2]:
        proof = plain
        if rough and total:
            sketch = sketch_modes(grid, np.where(feasible, plain.mode, -1), stake, price)
            proof = prover.prove(np.where(np.arange(m) == sketch[..., None], np.float32(-1), score))
        choices, needed = prover.choices(proof), prover.needs_mode(proof)
        fitter = TreeFitter(grid, 2 * m + 2, price)
        for j, proven in enumerate(proof.rank >= 0):
            loss = np.full((grid.size, m + 1, 2), np.inf)
            of_modes = np.where(needed[j, :, None], regret[j], 0)
            # A mode without proof is worth giving only if it is about the table's own.
            of_modes += ~needed[j, :, None] * (score[j] > 0) * (2 * unserved[j, :, None] + 1e-12)
            loss[np.arange(grid.size), 1:, proven * 1] = np.where(choices[j], of_modes, np.inf)
            loss[~needed[j], 0, 0] = unserved[j, ~needed[j]]
            fitter.add_phase(encode(proof.mode[j], proven), loss.reshape(grid.size, -1))
        tree = fitter.tree()
        yield tree, replace(proof, mode=decode(tree.answers())[0])
