"""Ranks as the least solution of an energy game, found by lifting from a work list.

We pick a cell's mode; an opponent picks the next cell among those that the image touches. A
cell's rank must be at least its mode's weight plus the next cell's rank. Ranks start at zero and
only rise; a cell whose rank would pass its cap under every mode is lost.
"""

from __future__ import annotations

import numpy as np
from numba import njit

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.certify.graph import Graph
from lcmpc_explicit.certify.moves import ABSORBED, LIMIT, SAFE

LOST = 2 * LIMIT
_PATIENCE = 12  # lifts of one cell before it is presumed to lie on a loop that never settles


@njit(cache=True, nogil=True)
def lift_ranks(
    graph: Graph,
    weight: Ints,
    flags: Ints,
    score: Floats,
    cap: Ints,
    thrifty: bool,
    stride: int,
    mode: Ints,
    rank: Ints,
) -> None:
    """Raise ``rank`` (p, cells) until every cell that is not LOST is content with its ``mode``.

    Among the modes that need no more than ``cap``, a cell takes the one that needs the least rank
    if ``thrifty``, and otherwise the one of least ``score``. A cell that keeps rising is lifted
    ahead in growing multiples of ``stride``, which ends slow loops early.
    """
    p, size, m = weight.shape
    first, shape, offsets, bounds = graph.first, graph.shape, graph.offsets, graph.bounds
    starts, sources, varying = graph.starts, graph.sources, len(first) > 1
    # One ring of waiting cells a phase; phases are served backwards, the way ranks travel.
    ring = np.empty((p, size), np.int32)
    for j in range(p):
        ring[j] = np.arange(size)
    waiting = np.full(p, size)
    queued = np.ones((p, size), np.bool_)
    lifts = np.zeros((p, size), np.uint8)
    batch = np.empty(size, np.int32)
    j, idle = 0, 0
    while idle < p:
        after, j = j, (j + p - 1) % p
        before, s = (j + p - 1) % p, j if varying else 0
        s_before, count = before if varying else 0, waiting[j]
        idle = idle + 1 if count == 0 else 0
        batch[:count] = ring[j, :count]
        waiting[j] = 0
        for cell in batch[:count]:
            queued[j, cell] = False
            old = rank[j, cell]
            if old == LOST:
                continue
            chosen, chosen_need, tried, best_score = -1, LOST, -1, np.inf
            # The mode in use comes first; a thrifty cell leaves it only to avoid a lift.
            for attempt in range(-1, m):
                u = mode[j, cell] if attempt < 0 else attempt
                if u < 0 or u == tried or not flags[j, cell, u] & SAFE:
                    continue
                if not thrifty and chosen >= 0 and score[j, cell, u] >= best_score:
                    continue
                need = 0
                if not flags[j, cell, u] & ABSORBED:
                    corner, box = first[s, cell, u], shape[s, cell, u]
                    if corner < 0:
                        continue
                    for k in range(bounds[box], bounds[box + 1]):
                        need = max(need, rank[after, corner + offsets[k]])
                    if need == LOST:
                        continue
                need += weight[j, cell, u]
                if attempt < 0:
                    tried = u
                if need > cap[j, cell] or (thrifty and need >= chosen_need):
                    continue
                chosen, chosen_need, best_score = u, need, score[j, cell, u]
                if attempt < 0 and (need <= old or not thrifty):
                    break
            mode[j, cell] = chosen
            if chosen_need <= old:
                continue
            if chosen >= 0 and weight[j, cell, chosen] > 0:
                lifts[j, cell] = min(lifts[j, cell] + 1, 255)
                ahead = max(lifts[j, cell] - _PATIENCE, 0) ** 2 * stride
                chosen_need = min(max(chosen_need, old + ahead), cap[j, cell])
            rank[j, cell] = chosen_need

            for u in range(m):
                box = graph.widest[u]
                for k in range(bounds[box], bounds[box + 1]):
                    corner = cell - offsets[k]
                    if corner < 0:
                        continue
                    for at in range(starts[s_before, u, corner], starts[s_before, u, corner + 1]):
                        source = sources[s_before, u, at]
                        if mode[before, source] != u or queued[before, source]:
                            continue
                        if (
                            chosen_need == LOST
                            or chosen_need + weight[before, source, u] > rank[before, source]
                        ):
                            queued[before, source] = True
                            ring[before, waiting[before]] = source
                            waiting[before] += 1


@njit(cache=True, nogil=True)
def allowed_modes(graph: Graph, weight: Ints, flags: Ints, rank: Ints) -> Bools:
    """Every mode (p, cells, m) that these ranks prove; a negative rank is an unproven cell."""
    p, size, m = weight.shape
    allowed = np.zeros((p, size, m), np.bool_)
    for j in range(p):
        after, s = (j + 1) % p, j if len(graph.first) > 1 else 0
        for cell in range(size):
            for u in range(m):
                if rank[j, cell] < 0 or not flags[j, cell, u] & SAFE:
                    continue
                lowest, highest = 0, 0
                if not flags[j, cell, u] & ABSORBED:
                    corner, box = graph.first[s, cell, u], graph.shape[s, cell, u]
                    if corner < 0:
                        continue
                    for k in range(graph.bounds[box], graph.bounds[box + 1]):
                        found = rank[after, corner + graph.offsets[k]]
                        lowest, highest = min(lowest, found), max(highest, found)
                allowed[j, cell, u] = lowest >= 0 and highest + weight[j, cell, u] <= rank[j, cell]
    return allowed
