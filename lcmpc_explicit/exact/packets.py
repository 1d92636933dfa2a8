"""Branch and bound for packets of neighbouring states, which share most of their search.

A node holds the states for which it is still open, side by side, so that the processor's vector
instructions work on several at once. The arithmetic is that of `branch_and_bound`, step for step,
and so are the answers.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.exact.bounds import Bounds
from lcmpc_explicit.exact.branch_and_bound import SLACK, in_tube, precedes, sequence_cost
from lcmpc_explicit.exact.model import Model
from lcmpc_explicit.kernels import Axes, add_quadratic, kernel, step

LANES = 256  # states in a packet
_LARGEST = 1e300  # the limit of a state without a sequence yet; sums of it stay finite


class _Stack(NamedTuple):
    """Level d holds the children of the node that is open at depth d - 1; level 0, the root.

    A node's ``rows`` are each state's entries and then its cost so far, `LANES` apart. With that
    distance a constant, and the coefficients in one array, the compiler sees no overlap.
    """

    rows: Floats  # (N + 1, m, (n + 1) LANES)
    lanes: Ints  # (N + 1, m, LANES): which of the packet's states these are
    size: Ints  # (N + 1, m), how many; 0 once a child is done with
    key: Floats  # (N + 1, m), the order in which to open the children
    path: Ints  # (N + 1,)
    child: Floats  # ((n + 2) LANES,): rows, and then the cost with the bounds' share of V
    cell: Ints  # (LANES,)
    limit: Floats  # (LANES,)
    work: Floats  # (2, n)


def into_packets(shape: tuple[int, ...]) -> Ints:
    """The numbers (K, LANES) of a grid's cells, in compact blocks; -1 fills those at its edges."""
    sides = np.ones(len(shape), np.int64)
    for _ in range(LANES.bit_length() - 1):
        sides[-1 - np.where(sides < shape, sides, LANES)[::-1].argmin()] *= 2
    counts = -(-np.array(shape) // sides)
    numbers = np.full(counts * sides, -1)
    numbers[tuple(map(slice, shape))] = np.arange(np.prod(shape)).reshape(shape)
    blocks = numbers.reshape(np.column_stack([counts, sides]).ravel())
    return blocks.transpose(*range(0, blocks.ndim, 2), *range(1, blocks.ndim, 2)).reshape(-1, LANES)


def solve_packets(
    model: Model,
    bounds: Bounds,
    phase: int,
    x: Floats,
    wanted: Bools,
    budget: int,
    cost: Floats,
    modes: Ints,
) -> Iterator[int]:
    """Solve those ``wanted`` of the states ``x`` (K, LANES, n) into ``cost`` and ``modes``.

    Those must start as inf and -1. A packet that takes over ``budget`` nodes is left to the
    caller, and its number is yielded.
    """
    horizon = modes.shape[2]
    (p, m), n, levels = model.mode_cost.shape, len(model.axes), horizon + 1
    now = (phase + np.arange(horizon)) % p
    after, weight = (now + 1) % p, np.tile(model.Q, (horizon, 1, 1))
    weight[-1] = model.P[after[-1]]
    of_level = [model.cycle[after], weight, bounds.share * model.P[after]]
    box = np.concatenate([model.lower, model.upper, bounds.scale, bounds.cells])
    parts = [
        np.tile(model.A.reshape(m, -1), (horizon, 1, 1)),
        model.b[now],
        *(part.reshape(horizon, 1, -1).repeat(m, axis=1) for part in of_level),
        np.tile(box, (horizon, m, 1)),
        model.mode_cost[now][..., None],
    ]
    stack = _Stack(
        rows=np.zeros((levels, m, (n + 1) * LANES)),
        lanes=np.zeros((levels, m, LANES), np.uint8),
        size=np.zeros((levels, m), np.int64),
        key=np.zeros((levels, m)),
        path=np.zeros(levels, np.int64),
        child=np.zeros((n + 2) * LANES),
        cell=np.zeros(LANES, np.uint32),
        limit=np.zeros(LANES),
        work=np.zeros((2, n)),
    )
    steps = np.concatenate(parts, axis=2)
    for k in np.flatnonzero(wanted.any(axis=1)).tolist():
        hints = modes[max(k - 1, 0)]
        if not _search(
            model, bounds, steps, phase, stack, x[k], wanted[k], hints, budget, cost[k], modes[k]
        ):
            yield k


@kernel
def _search(
    model: Model,
    bounds: Bounds,
    steps: Floats,
    phase: int,
    stack: _Stack,
    x: Floats,
    wanted: Bools,
    hints: Ints,
    budget: int,
    cost: Floats,
    modes: Ints,
) -> bool:
    """One packet; ``steps[d, u]`` holds the coefficients that `_advance` needs."""
    (horizon, m, _), p, d = steps.shape, len(model.cycle), 0
    _push_root(model, stack, phase, x, wanted, hints)
    while d >= 0 and budget > 0:
        parent = _next_child(stack, d)
        if parent < 0:
            d -= 1
            continue
        count, stack.size[d, parent], stack.path[d] = stack.size[d, parent], 0, parent
        after, budget = (phase + d + 1) % p, budget - m * (count + 8)
        for u in range(m):
            stack.size[d + 1, u], stack.path[horizon] = 0, u
            if not model.distinct[(phase + d) % p, u]:
                continue
            _advance(steps[d, u], stack.rows[d, parent], count, stack.child, stack.cell, model.axes)
            _apply_rows(model.H, model.h, stack.child, stack.child, count, model.axes)
            if model.domain_h.shape[1]:
                H, h = model.domain_H[u], model.domain_h[u]
                _apply_rows(H, h, stack.rows[d, parent], stack.child, count, model.axes)
            if d + 1 < horizon:
                to_go = bounds.to_go[horizon - 2 - d, after]
                _keep_open(bounds.unit, to_go, stack, d, u, count, model.axes)
            else:
                _try_leaves(model, stack, after, stack.lanes[d, parent], count, cost, modes)
        d += d + 1 < horizon
    return d < 0


@step
def _push_root(
    model: Model, stack: _Stack, phase: int, x: Floats, wanted: Bools, hints: Ints
) -> None:
    """A neighbour's sequence only caps the search; the search itself finds the answer."""
    n, count, rows = len(model.axes), 0, stack.rows[0, 0]
    for lane in range(LANES):
        if wanted[lane]:
            for i in range(n):
                rows[i * LANES + count] = x[lane, i]
            rows[n * LANES + count] = add_quadratic(
                0.0, model.Q, x[lane], model.cycle[phase], model.axes
            )
            hinted = sequence_cost(model, x[lane], phase, hints[lane], stack.work)
            stack.limit[lane] = min(hinted * SLACK, _LARGEST)
            stack.lanes[0, 0, count] = lane
            count += 1
    stack.size[0, 0] = count


@step
def _next_child(stack: _Stack, d: int) -> int:
    best = -1
    for u in range(stack.size.shape[1]):
        if stack.size[d, u] and (best < 0 or stack.key[d, u] < stack.key[d, best]):
            best = u
    return best


@step
def _advance(c: Floats, parent: Floats, count: int, child: Floats, cell: Ints, axes: Axes) -> None:
    """Fill in `_Stack.child`, with a cost of inf outside the box, and the cells of the bounds."""
    n = len(axes)
    # Where each part of ``c`` begins, after A, in the order in which `solve_packets` joins them.
    b, point, weight = n * n, n * n + n, n * n + 2 * n
    shared, box = weight + n * n, weight + 2 * n * n
    for at in range(count):
        for i in range(n):
            total = 0.0
            for k in range(n):
                total += c[i * n + k] * parent[k * LANES + at]
            child[i * LANES + at] = total + c[b + i]
        spent, value, number, inside = parent[n * LANES + at] + c[box + 4 * n], 0.0, 0.0, True
        for i in range(n):
            row, other, y = 0.0, 0.0, child[i * LANES + at]
            for k in range(n):
                row += c[weight + i * n + k] * (child[k * LANES + at] - c[point + k])
                other += c[shared + i * n + k] * (child[k * LANES + at] - c[point + k])
            spent, value = spent + row * (y - c[point + i]), value + other * (y - c[point + i])
            inside &= (y >= c[box + i]) & (y <= c[box + n + i])
            position, last = np.floor((y - c[box + i]) * c[box + 2 * n + i]), c[box + 3 * n + i] - 1
            number = number * c[box + 3 * n + i] + (position if position < last else last)
        spent = spent if inside else np.inf
        child[n * LANES + at], child[(n + 1) * LANES + at] = spent, spent + value
        cell[at] = np.int32(number if inside else 0.0)


@step
def _apply_rows(
    H: Floats, h: Floats, states: Floats, child: Floats, count: int, axes: Axes
) -> None:
    """A child costs inf where its own ``states``, or its parent's, break ``H x <= h``."""
    n = len(axes)
    for row in range(len(h)):
        for at in range(count):
            total = 0.0
            for i in range(n):
                total += H[row, i] * states[i * LANES + at]
            if not total <= h[row]:
                child[n * LANES + at] = child[(n + 1) * LANES + at] = np.inf


@step
def _keep_open(
    unit: float, to_go: Floats, stack: _Stack, d: int, u: int, count: int, axes: Axes
) -> None:
    """Child ``u`` keeps the states whose bound is within their limit."""
    n, kept, child = len(axes), 0, stack.child
    lanes, rows, own = stack.lanes[d, stack.path[d]], stack.rows[d + 1, u], stack.lanes[d + 1, u]
    for at in range(count):
        margin = child[(n + 1) * LANES + at] + unit * to_go[stack.cell[at]] - stack.limit[lanes[at]]
        own[kept & LANES - 1] = at  # always, as a branch here would be guessed wrong half the time
        kept += margin <= 0
    at = own[kept >> 1 & LANES - 1]  # one state stands for all, in the order of the children
    stack.key[d + 1, u] = (
        child[(n + 1) * LANES + at] + unit * to_go[stack.cell[at]] if kept else 0.0
    )
    for k in range(kept):
        at = own[k]
        for i in range(n + 1):
            rows[i * LANES + k] = child[i * LANES + at]
        own[k] = lanes[at]
    stack.size[d + 1, u] = kept


@step
def _try_leaves(
    model: Model, stack: _Stack, phase: int, lanes: Ints, count: int, cost: Floats, modes: Ints
) -> None:
    n = len(model.axes)
    for at in range(count):
        lane, found = lanes[at], stack.child[n * LANES + at]
        if not found <= stack.limit[lane] or found > cost[lane]:
            continue
        for i in range(n):
            stack.work[0, i] = stack.child[i * LANES + at]
        if in_tube(model, phase, stack.work[0]) and (
            found < cost[lane] or precedes(stack.path, modes[lane])
        ):
            cost[lane], stack.limit[lane] = found, found * SLACK
            for k in range(modes.shape[1]):
                modes[lane, k] = stack.path[k + 1]
