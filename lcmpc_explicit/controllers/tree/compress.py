"""Turn a table into small proven trees, and choose among them.

Each candidate has a grid of its own, which is usually coarser than the table's, and is made in
three steps. A rough tree, fitted with no regard for the proof, simplifies the map of modes where
that adds little to the closed-loop cost. The prover then changes those modes where it must. Last,
the final tree is fitted, and may give each cell any mode that the resulting ranks prove.
"""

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
from lcmpc_explicit.controllers.tree.cart import Targets, fit_tree
from lcmpc_explicit.controllers.tree.generator import tree_bytes
from lcmpc_explicit.controllers.tree.tree import Tree
from lcmpc_explicit.errors import NoSolutionError
from lcmpc_explicit.geometry.grid import Grid

# Without a budget, a tree may lose this much of the table's coverage and multiply its cost by this
# much. That leaves room for sampling error in the manual's 1 point of coverage and 5 % of cost.
_LOST_COVERAGE, _ADDED_COST = 0.006, 1.03

# Differences in `Performance.loss`, in which 0.01 is about 1 % of the closed-loop cost.
_COARSE_GRID_TOLERANCE = 0.015  # a coarser grid may be this much worse than the table
_TREE_TOLERANCE = 0.01  # once a tree is this near to its grid, no larger one is tried
_LEAST_IMPROVEMENT = 0.005  # a larger tree must be this much better to replace a smaller one
_WORTH_OF_BRANCHES = 0.015  # under a budget, we give up this much for a tree that is quick code

# Under a budget, no grid with more cells than this over all phases is tried, as its trees would not
# fit. Nor is any grid tried after one whose trees all exceed the budget by the factor below.
_MOST_CELLS = 2**20
_HOPELESS_EXCESS = 1.5
# Under a budget, a grid whose cells alone prove less than this share may add a basin.
_BASIN_BELOW_UNDER_BUDGET = 0.5

_COARSEST_SIDE = 12  # cells along an average axis; coarser grids seldom prove anything
_FEWEST_CELLS = 4  # along any one axis
# The coverage that a grid misses is a band along the edge of the region, so it shrinks in
# proportion to the cells' width. We trust that rule only from a grid with this coverage, and skip a
# finer grid only if the rule predicts this many times the loss that is allowed.
_PREDICTABLE_COVERAGE = 0.8
_PREDICTION_MARGIN = 4

# The simulated runs miss most cells, so every feasible cell is credited with this share of the mean
# number of visits. Every cell also gets a trace of a visit, which breaks ties towards better modes.
_BACKGROUND_VISITS, _TRACE_OF_A_VISIT = 0.2, 1e-9
# Giving no mode in the whole feasible set counts as this share of the closed-loop cost.
_NO_MODE_LOSS = 0.05
# In an unproven cell, a mode other than the best counts as this many times worse than no mode. A
# trace is added, so that no mode is also preferred in an infeasible cell.
_WRONG_MODE_FACTOR, _TRACE_OF_A_LOSS = 2, 1e-12


class _Recipe(NamedTuple):
    """How one candidate tree is fitted."""

    node_cost: float  # the share of the closed-loop cost that a node must save
    starts_rough: bool  # whether a rough tree simplifies the modes first


_TINY = _Recipe(6e-3, True)  # tried only under a budget
_SMALL = _Recipe(1e-3, True)
_MEDIUM = _Recipe(1e-4, True)
_LARGE = _Recipe(1e-5, False)


class ProvenTree(NamedTuple):
    """A tree, the proof of its answers, and what it achieves."""

    tree: Tree
    proof: Proof
    performance: Performance


def compress(
    table: ProvenGrid, evaluator: Evaluator, max_bytes: int | None, jobs: int
) -> ProvenTree:
    """The best tree within ``max_bytes`` or, without a budget, a small one about as good."""
    if max_bytes is None:
        return _smallest_as_good(table, evaluator, jobs)
    return _best_within(table, evaluator, max_bytes, jobs)


def _smallest_as_good(table: ProvenGrid, evaluator: Evaluator, jobs: int) -> ProvenTree:
    """A small tree that performs about as well as the table."""
    goal = table.performance
    # Proving a grid is much quicker than fitting trees to it, so choose the grid first.
    proven, share = next(
        (proven, share)
        for proven, share in _coarser_grids(table, evaluator, goal.coverage - _LOST_COVERAGE, jobs)
        if _is_close(proven.performance, goal)
        and proven.performance.loss <= goal.loss + _COARSE_GRID_TOLERANCE
    )
    best = None
    for candidate in _candidates(proven, share, evaluator):
        if _is_close(candidate.performance, goal) and (
            not best or candidate.performance.loss < best.performance.loss - _LEAST_IMPROVEMENT
        ):
            best = candidate
        if best and best.performance.loss <= proven.performance.loss + _TREE_TOLERANCE:
            break
    return best or ProvenTree(plain_tree(proven), proven.proof, proven.performance)


def _best_within(table: ProvenGrid, evaluator: Evaluator, max_bytes: int, jobs: int) -> ProvenTree:
    """The tree that performs best among those that fit in ``max_bytes`` of flash."""
    design = table.prover.design

    def size(one: ProvenTree) -> int:
        return flash_bytes(design, one.tree.table_bytes, one.proof.basin > 0)

    def loss_then_size(one: ProvenTree) -> tuple[float, int]:
        is_code = tree_bytes(design, one.tree, one.proof.basin > 0, max_bytes)[1]
        return one.performance.loss - _WORTH_OF_BRANCHES * is_code, size(one)

    found: list[ProvenTree] = []
    for proven, share in _coarser_grids(table, evaluator, 0, jobs, has_budget=True):
        trees = list(_candidates(proven, share, evaluator, has_budget=True))
        found += trees
        too_large = _HOPELESS_EXCESS * max_bytes
        if all(size(one) > too_large and one.performance.coverage for one in trees):
            break
    found = [one for one in found if one.performance.coverage] or found
    if (smallest := min(map(size, found))) > max_bytes:
        raise NoSolutionError(
            f"no proven tree fits in {max_bytes} bytes; the least is {smallest} bytes, code "
            "included, so allow at least that"
        )
    return min((one for one in found if size(one) <= max_bytes), key=loss_then_size)


def plain_tree(proven: ProvenGrid) -> Tree:
    """The tree that gives exactly the proof's own answer in every cell."""
    proof, codes = proven.proof, 2 * proven.score.shape[2] + 2
    answers = encode(proof.mode, proof.rank >= 0)

    def targets_of(j: int) -> Targets:
        loss = np.where(answers[j, :, None] == np.arange(codes), np.float32(0), np.float32(np.inf))
        return Targets(answers[j], loss)

    return fit_tree(proof.grid, codes, len(answers), targets_of, 0.0, proven.prover.jobs)


def _is_close(performance: Performance, goal: Performance) -> bool:
    """Whether the coverage and the cost are both near enough to those of ``goal``."""
    return (
        performance.coverage >= goal.coverage - _LOST_COVERAGE
        and bool(performance.coverage) >= bool(goal.coverage)
        and (performance.cost_ratio or 1.0) <= (goal.cost_ratio or np.inf) * _ADDED_COST
    )


def _coarser_grids(
    table: ProvenGrid,
    evaluator: Evaluator,
    least_coverage: float,
    jobs: int,
    has_budget: bool = False,
) -> Iterator[tuple[ProvenGrid, Floats]]:
    """Proven grids, from a very coarse one up to the table's own.

    Each comes with the share (p, cells) of each of its cells that is feasible. A coarser grid that
    covers less than ``least_coverage`` is left out.
    """
    grid, feasible = table.prover.grid, table.prover.feasible
    # A basin costs flash, and CSV and MAT files cannot test it. So if the table has none, a tree
    # may have one only to meet a budget.
    basin_below = _BASIN_BELOW_UNDER_BUDGET if has_budget else 0.0
    if table.proof.basin:
        basin_below = GOOD_SHARE
    missed_band = 0.0  # the coverage that the last grid missed, times its cells along a side
    for k, cells in enumerate(_resolutions(grid)):
        if has_budget and k > 0 and math.prod(cells) * len(feasible) > _MOST_CELLS:
            return
        if cells == grid.cells:
            yield table, feasible.astype(np.float32)
        elif missed_band / max(cells) < _PREDICTION_MARGIN * (1 - least_coverage):
            coarse = Grid(grid.lower, grid.upper, cells)
            share = _coarsen(feasible, grid, coarse)
            prover = Prover(table.prover.design, coarse, share > 0, jobs, False, basin_below)
            if (coverage := evaluator.coverage(prover)) >= least_coverage:
                score = _coarsen(table.score, grid, coarse)
                score -= score.min(axis=2, keepdims=True)
                proof = prover.prove(score)
                yield ProvenGrid(prover, score, proof, evaluator.measure(proof)), share
            missed_band = (1 - coverage) * max(cells) if coverage > _PREDICTABLE_COVERAGE else 0.0


def _resolutions(grid: Grid) -> list[tuple[int, ...]]:
    """Cells along each axis, growing by a factor of √2 at a time up to those of ``grid``."""
    mean_side = grid.size ** (1 / len(grid.cells))
    steps = max(0, int(2 * math.log2(mean_side / _COARSEST_SIDE)))
    resolutions = (
        tuple(min(many, max(_FEWEST_CELLS, math.ceil(many / 2 ** (k / 2)))) for many in grid.cells)
        for k in range(steps, -1, -1)
    )
    return list(dict.fromkeys(resolutions))


def _coarsen(values: Floats | Bools, fine: Grid, coarse: Grid) -> Floats:
    """Average ``values`` (p, cells, ...) over the fine cells that make up each coarse cell."""
    tail = values.shape[2:]
    mean: Floats = values.reshape(len(values), *fine.cells, *tail).astype(np.float32, copy=False)
    for axis, (many, few) in enumerate(zip(fine.cells, coarse.cells, strict=True), start=1):
        edges = (np.arange(few + 1) * many + few // 2) // few
        counts = np.diff(edges).reshape(-1, *[1] * (mean.ndim - axis - 1)).astype(np.float32)
        mean = np.add.reduceat(mean, edges[:-1], axis=axis) / counts
    return np.ascontiguousarray(mean).reshape(len(mean), -1, *tail)


def _candidates(
    proven: ProvenGrid, share: Floats, evaluator: Evaluator, has_budget: bool = False
) -> Iterator[ProvenTree]:
    """Trees on one grid, smallest first. ``share`` (p, cells) is each cell's feasible share."""
    prover, score = proven.prover, proven.score
    visits = np.zeros(share.shape)
    total_cost = prover.cost(proven.proof.mode, visits)
    visits = visits + _BACKGROUND_VISITS * share * visits.mean() + _TRACE_OF_A_VISIT
    weight = visits / (total_cost if 0 < total_cost < np.inf else 1)
    # The regret (p, cells, m) estimates the share of the closed-loop cost that each mode would add.
    regret = score * weight[..., None].astype(np.float32)
    no_mode_loss = _NO_MODE_LOSS * share / max(share.sum(), 1)

    if not total_cost:  # no run could start, so nothing tells a rough tree which cells matter
        recipes = [_MEDIUM._replace(starts_rough=False)]
    elif share.size > _MOST_CELLS // 2:  # a rough tree needs its own proof, which would take long
        recipes = [_LARGE]
    else:
        recipes = [_TINY, _SMALL, _MEDIUM, _LARGE] if has_budget else [_SMALL, _MEDIUM, _LARGE]
    for node_cost, starts_rough in recipes:
        proof = proven.proof
        if starts_rough:
            rough = _rough_modes(prover, proof.mode, regret, node_cost)
            # No score is negative, so the prover tries the rough tree's mode before any other.
            is_rough = np.arange(score.shape[2]) == rough[..., None]
            proof = prover.prove(np.where(is_rough, np.float32(-1), score))
        tree = _final_tree(proven, proof, regret, no_mode_loss, node_cost)
        proof = replace(proof, mode=decode(tree.answers())[0])
        yield ProvenTree(tree, proof, evaluator.measure(proof))


def _rough_modes(prover: Prover, mode: Ints, regret: Floats, node_cost: float) -> Ints:
    """A simpler map (p, cells) than ``mode``, with no regard for the proof."""
    m = regret.shape[2]
    # A cell matters by as much as its second best mode would cost.
    weight = np.sort(regret, axis=2)[..., min(1, m - 1)] * (prover.feasible & (mode >= 0))

    def targets_of(j: int) -> Targets:
        loss = weight[j, :, None] * (mode[j, :, None] != np.arange(m))
        return Targets(np.maximum(mode[j], 0), loss, weight[j])

    return fit_tree(prover.grid, m, len(mode), targets_of, node_cost, prover.jobs).answers()


def _final_tree(
    proven: ProvenGrid, proof: Proof, regret: Floats, no_mode_loss: Floats, node_cost: float
) -> Tree:
    """A tree of low regret, all of whose answers the ranks of ``proof`` prove."""
    prover, (phases, cells, m) = proven.prover, regret.shape
    permitted, needs_mode = prover.choices(proof), prover.needs_mode(proof)

    def targets_of(j: int) -> Targets:
        is_proven, is_free = proof.rank[j] >= 0, ~needs_mode[j]
        mode_loss = regret[j].copy()
        wrong_mode_loss = _WRONG_MODE_FACTOR * no_mode_loss[j, is_free, None] + _TRACE_OF_A_LOSS
        mode_loss[is_free] = (proven.score[j, is_free] > 0) * wrong_mode_loss
        # The answers are laid out as `encode` numbers them: no mode and then each mode, each of
        # them unproven and then proven. A cell's answer must state whether that cell is proven.
        loss = np.full((cells, m + 1, 2), np.inf, np.float32)
        for claim in (0, 1):
            is_right = permitted[j] & (is_proven == claim)[:, None]
            np.copyto(loss[:, 1:, claim], mode_loss, where=is_right)
        loss[is_free, 0, 0] = no_mode_loss[j, is_free]
        return Targets(encode(proof.mode[j], is_proven), loss.reshape(cells, -1))

    return fit_tree(prover.grid, 2 * m + 2, phases, targets_of, node_cost, prover.jobs)
