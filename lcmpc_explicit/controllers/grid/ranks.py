"""Ranks as the least solution of an energy game, found by lifting from a work list.

We pick a cell's mode; an opponent picks the next cell among those that the image touches. A
cell's rank must be at least its mode's weight plus the next cell's rank. Ranks start at zero and
only rise; a cell whose rank would pass its cap under every mode is lost.
"""

from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.controllers.grid.graph import Graph
from lcmpc_explicit.controllers.grid.moves import ABSORBED, LIMIT, SAFE
from lcmpc_explicit.kernels import kernel, step

LOST = 2 * LIMIT
_CROWD = 8  # once one cell in so many has risen, a plain sweep is quicker than a work list
_LONG_QUEUE = 256  # a queue that holds one cell in so many is sorted, to be read in memory order
_PATIENCE = 12  # lifts of one cell before it is presumed to lie on a loop that never settles
_MOST_LIFTS = 255  # that are counted, as the count is one byte
_UNLIMITED = 2**62  # visits


class _Rules(NamedTuple):
    """The arguments of `lift_ranks`."""

    weight: Ints
    flags: Ints
    score: Floats
    cap: Ints
    minimal: bool
    stride: int


class _Work(NamedTuple):
    waiting: Bools  # (p, cells)
    lifts: Ints  # (p, cells), how often each has risen
    queue: Ints  # (p, cells)
    lengths: Ints  # (p,), of the queues; the number of cells means that every cell is due
    risen: Ints  # (cells,)


def lift_ranks(
    graph: Graph,
    weight: Ints,
    flags: Ints,
    score: Floats,
    cap: Ints,
    minimal: bool,
    stride: int,
    effort: int,
    mode: Ints,
    rank: Ints,
) -> None:
    """Raise ``rank`` (p, cells) until each cell is LOST or has the rank that its ``mode`` needs.

    Among the modes that need no more than ``cap``, a cell takes the one that needs the least rank
    if ``minimal``, and otherwise the one of least ``score``. A cell that keeps rising is lifted
    ahead in growing multiples of ``stride``, which ends slow loops early.

    A game that is won settles within a few visits a cell, while ranks can take hundreds to climb
    to their caps. So in a minimal game, a cell that still rises after ``effort`` visits is lost.
    """
    p, size, _ = weight.shape
    work = _Work(
        waiting=np.ones((p, size), np.bool_),
        lifts=np.zeros((p, size), np.uint8),
        queue=np.empty((p, size), np.int32),
        lengths=np.full(p, size),
        risen=np.empty(size, np.int32),
    )
    rules = _Rules(weight, flags, score, cap, minimal, stride)
    visits = effort * p * size if minimal else _UNLIMITED
    stopped_at = _lift_all(graph, rules, work, 0, visits, mode, rank)
    if stopped_at >= 0:
        # Cap each cell at its present rank, so that any that would rise further is lost.
        frozen = rules._replace(cap=np.minimum(cap, rank))
        _lift_all(graph, frozen, work, stopped_at, _UNLIMITED, mode, rank)


@kernel
def _lift_all(
    graph: Graph, rules: _Rules, work: _Work, j: int, visits: int, mode: Ints, rank: Ints
) -> int:
    """Work through the phases backwards from ``j``, as a rank depends on the next phase's.

    Returns -1 once no rank needs to rise, or else the phase at which the ``visits`` ran out.
    """
    p, size = rank.shape
    idle = 0
    lengths = work.lengths
    while idle < p:
        if visits < 0:
            return j
        after = j
        j = (j + p - 1) % p
        before = (j + p - 1) % p
        idle = idle + 1 if lengths[j] == 0 else 0
        cells = work.queue[j, : _order_queue(work.waiting[j], lengths[j], work.queue[j])]
        visits -= len(cells)
        lengths[j] = 0
        count = _lift_cells(
            graph, j, cells, rules, rank[after], work.lifts[j], mode[j], rank[j], work.risen
        )
        if count * _CROWD > size:
            lengths[before] = size
        elif lengths[before] < size:
            lengths[before] = _queue_sources(
                graph, before, work.risen[:count], rank[j], rules.weight[before], mode[before],
                rank[before], work.waiting[before], work.queue[before], lengths[before],
            )  # fmt: skip
    return -1


@step
def _order_queue(waiting: Bools, length: int, queue: Ints) -> int:
    """Take the cells off the waiting list. A long queue is put in order, for the cache."""
    if length * _LONG_QUEUE > len(queue):
        everyone = length == len(queue)
        length = 0
        for cell in range(len(queue)):
            queue[length] = cell
            length += everyone or waiting[cell]
    for k in range(length):
        waiting[queue[k]] = False
    return length


@step
def _lift_cells(
    graph: Graph,
    j: int,
    cells: Ints,
    rules: _Rules,
    next_rank: Ints,
    lifts: Ints,
    mode: Ints,
    rank: Ints,
    risen: Ints,
) -> int:
    """Give each of these cells of one phase a mode and the rank it needs; list those that rose."""
    count = 0
    for cell in cells:
        old = rank[cell]
        if old == LOST:
            continue
        chosen, need = _choose_mode(graph, j, cell, rules, next_rank, mode[cell], old)
        mode[cell] = chosen
        if need <= old:
            continue
        if chosen >= 0 and rules.weight[j, cell, chosen] > 0:
            lifts[cell] = min(lifts[cell] + 1, _MOST_LIFTS)
            ahead = max(lifts[cell] - _PATIENCE, 0) ** 2 * rules.stride
            need = min(max(need, old + ahead), rules.cap[j, cell])
        rank[cell], risen[count] = need, cell
        count += 1
    return count


@step
def _choose_mode(
    graph: Graph, j: int, cell: int, rules: _Rules, next_rank: Ints, current: int, rank: int
) -> tuple[int, int]:
    """A cell's mode and the rank that it needs; -1 and LOST if none fits its cap."""
    chosen = -1
    chosen_need = LOST
    best_score = np.inf
    s = j if len(graph.first) > 1 else 0
    # The mode in use comes first; in a minimal game a cell leaves it only to avoid a lift.
    for attempt in range(-1, rules.weight.shape[2]):
        u = current if attempt < 0 else attempt
        if u < 0 or attempt == current >= 0 or not rules.flags[j, cell, u] & SAFE:
            continue
        if not rules.minimal and chosen >= 0 and rules.score[j, cell, u] >= best_score:
            continue
        is_absorbed = rules.flags[j, cell, u] & ABSORBED
        need = 0 if is_absorbed else _ranks_reached(graph, s, cell, u, next_rank)[1]
        if need == LOST:
            continue
        need += rules.weight[j, cell, u]
        if need > rules.cap[j, cell] or (rules.minimal and need >= chosen_need):
            continue
        chosen = u
        chosen_need = need
        best_score = 0.0 if rules.minimal else rules.score[j, cell, u]
        if attempt < 0 and (need <= rank or not rules.minimal):
            break
    return chosen, chosen_need


@step
def _ranks_reached(graph: Graph, s: int, cell: int, u: int, rank: Ints) -> tuple[int, int]:
    """The lowest and the highest rank that an image touches, with 0 counted among them.

    An image that leaves the grid gives -1 and LOST.
    """
    corner = graph.first[s, cell, u]
    box = graph.shape[s, cell, u]
    lowest = 0
    highest = 0
    if corner < 0:
        return -1, LOST
    for k in range(graph.bounds[box], graph.bounds[box + 1]):
        found = rank[corner + graph.offsets[k]]
        lowest, highest = min(lowest, found), max(highest, found)
    return lowest, highest


@step
def _queue_sources(
    graph: Graph,
    j: int,
    risen: Ints,
    next_rank: Ints,
    weight: Ints,
    mode: Ints,
    rank: Ints,
    waiting: Bools,
    queue: Ints,
    length: int,
) -> int:
    """Queue the cells of phase j that may lead to one that has ``risen``; return the length."""
    s = j % len(graph.first)
    offsets = graph.offsets
    for u, box in enumerate(graph.widest):
        starts, sources = graph.starts[s, u], graph.sources[s, u]
        low = graph.bounds[box]
        high = graph.bounds[box + 1]
        for cell in risen:
            need = next_rank[cell]
            for k in range(low, high):
                corner = cell - offsets[k]
                if corner < 0:
                    continue
                for at in range(starts[corner], starts[corner + 1]):
                    source = sources[at]
                    if mode[source] != u or waiting[source]:
                        continue
                    if need == LOST or need + weight[source, u] > rank[source]:
                        waiting[source] = True
                        queue[length] = source
                        length += 1
    return length


@kernel
def allowed_modes(graph: Graph, weight: Ints, flags: Ints, rank: Ints, allowed: Bools) -> None:
    """Mark every mode (p, cells, m) that these ranks prove; a negative rank is an unproven cell."""
    p, size, m = weight.shape
    for j in range(p):
        after = (j + 1) % p
        s = j if len(graph.first) > 1 else 0
        for cell in range(size):
            for u in range(m):
                if rank[j, cell] < 0 or not flags[j, cell, u] & SAFE:
                    continue
                lowest, highest = 0, 0
                if not flags[j, cell, u] & ABSORBED:
                    lowest, highest = _ranks_reached(graph, s, cell, u, rank[after])
                allowed[j, cell, u] = lowest >= 0 and highest + weight[j, cell, u] <= rank[j, cell]
