"""Depth-first branch and bound over mode sequences, compiled."""

from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.exact.bounds import Bounds
from lcmpc_explicit.exact.model import Model
from lcmpc_explicit.kernels import (
    add_quadratic,
    affine,
    cell_number,
    in_box,
    in_polytope,
    kernel,
    step,
)

# A branch goes only if its bound exceeds the best cost by more than rounding could explain, so
# every sequence that ties with the optimum is reached and the smallest of them wins.
SLACK = 1 + 1e-9


class _Stack(NamedTuple):
    """Level d holds the children of the node that is open at depth d - 1; level 0, the root."""

    state: Floats  # (N + 1, m, n), by mode
    spent: Floats  # (N + 1, m), by mode: the cost up to and including that state
    bound: Floats  # (N + 1, m), of the children still waiting, least last
    order: Ints  # (N + 1, m), their modes
    waiting: Ints  # (N + 1,), how many they are
    phase: Ints  # (N + 1,)
    path: Ints  # (N + 1,), the mode that leads to the open node


class _Node(NamedTuple):
    state: Floats
    spent: float
    phase: int
    next_phase: int
    last_mode: int  # m at the root


@step
def sequence_cost(model: Model, x: Floats, phase: int, modes: Ints, work: Floats) -> float:
    """The cost of one sequence from ``x``, or inf if it is infeasible; ``work`` is (2, n)."""
    n, cost, j = len(model.axes), 0.0, phase
    for i in range(n):
        work[0, i] = x[i]
    for k in range(len(modes)):
        cost = _add_stage(cost, model, j, modes[k], work, k & 1)
        if cost == np.inf:
            return cost
        cost += model.switch_cost[modes[k - 1] if k else len(model.A), modes[k]]
        j = j + 1 if j + 1 < len(model.cycle) else 0
    return _add_terminal(cost, model, j, work, len(modes) & 1)


@step
def _add_stage(cost: float, model: Model, j: int, u: int, work: Floats, now: int) -> float:
    """Add the stage cost of state ``work[now]``, and put its successor in the other row."""
    x = work[now]
    if u < 0 or not (
        in_box(model.lower, model.upper, x, model.axes)
        and in_polytope(model.H, model.h, x, model.axes)
        and in_domain(model, u, x)
    ):
        return np.inf
    affine(model.A[u], model.b[j, u], x, work[1 - now], model.axes)
    return add_quadratic(cost + model.mode_cost[j, u], model.Q, x, model.cycle[j], model.axes)


@step
def _add_terminal(cost: float, model: Model, j: int, work: Floats, now: int) -> float:
    if not in_tube(model, j, work[now]):
        return np.inf
    return add_quadratic(cost, model.P[j], work[now], model.cycle[j], model.axes)


@step
def in_domain(model: Model, u: int, x: Floats) -> bool:
    return not model.domain_h.shape[1] or in_polytope(
        model.domain_H[u], model.domain_h[u], x, model.axes
    )


@step
def in_tube(model: Model, j: int, x: Floats) -> bool:
    level = add_quadratic(0.0, model.tube_shape[j], x, model.cycle[j], model.axes)
    return level <= 1 and in_polytope(model.tube_H[j], model.tube_h[j], x, model.axes)


def search(
    model: Model, bounds: Bounds, x: Floats, phase: Ints, budget: int, cost: Floats, modes: Ints
) -> tuple[int, int]:
    """Solve the states ``x`` (M, n), all inside the constraints, into ``cost`` and ``modes``.

    A sequence that ``modes`` already holds, or else the previous state's, caps the search; the
    search itself finds the answer.

    Stops early once ``budget`` nodes are spent. Returns the states finished and the nodes spent.
    """
    n, m, levels = len(model.axes), len(model.A), modes.shape[1] + 1
    stack = _Stack(
        state=np.empty((levels, m, n)),
        spent=np.empty((levels, m)),
        bound=np.empty((levels, m)),
        order=np.empty((levels, m), np.int64),
        waiting=np.zeros(levels, np.int64),
        phase=np.empty(levels, np.int64),
        path=np.zeros(levels, np.int64),
    )
    return _search(model, bounds, stack, np.empty((2, n)), x, phase, budget, cost, modes)


@kernel
def _search(
    model: Model,
    bounds: Bounds,
    stack: _Stack,
    work: Floats,
    x: Floats,
    phase: Ints,
    budget: int,
    cost: Floats,
    modes: Ints,
) -> tuple[int, int]:
    nodes = 0
    for s in range(len(x)):
        hint = modes[s if modes[s, 0] >= 0 else max(s - 1, 0)]
        limit = sequence_cost(model, x[s], phase[s], hint, work) * SLACK
        _push_root(model, stack, x, s, phase[s])
        best, spent = _descend(model, bounds, stack, limit, budget - nodes, modes, s)
        nodes += spent
        if nodes > budget:
            return s, nodes
        cost[s] = best
    return len(x), nodes


@step
def _push_root(model: Model, stack: _Stack, x: Floats, s: int, j: int) -> None:
    n = len(model.axes)
    for i in range(n):
        stack.state[0, 0, i] = x[s, i]
    stack.spent[0, 0] = stack.bound[0, 0] = add_quadratic(
        0.0, model.Q, x[s], model.cycle[j], model.axes
    )
    stack.order[0, 0], stack.waiting[0] = 0, 1
    for d in range(len(stack.phase)):
        stack.phase[d] = j
        j = j + 1 if j + 1 < len(model.cycle) else 0


@step
def _descend(
    model: Model, bounds: Bounds, stack: _Stack, limit: float, budget: int, modes: Ints, s: int
) -> tuple[float, int]:
    """The least cost from the root and the nodes that it took; ``modes[s]`` gets the sequence."""
    horizon, best, nodes, d = modes.shape[1], np.inf, 0, 0
    for k in range(horizon):
        modes[s, k] = -1
    while d >= 0:
        if stack.waiting[d] == 0 or stack.bound[d, stack.waiting[d] - 1] > limit:
            d -= 1
            continue
        stack.waiting[d] -= 1
        stack.path[d] = stack.order[d, stack.waiting[d]]
        nodes += len(model.A)
        if nodes > budget:
            break
        if d + 1 < horizon:
            d += 1
            _push_children(model, bounds, stack, d, limit)
        else:
            best, limit = _try_leaves(model, stack, best, limit, modes[s])
    return best, nodes


@step
def _open_node(model: Model, stack: _Stack, d: int) -> _Node:
    """The node that is open at depth ``d``."""
    u = stack.path[d]
    last = u if d else len(model.A)
    return _Node(stack.state[d, u], stack.spent[d, u], stack.phase[d], stack.phase[d + 1], last)


@step
def _make_child(model: Model, node: _Node, u: int, child: Floats) -> bool:
    """``child`` receives the state that mode ``u`` leads to; false if it need not be looked at."""
    if not (model.distinct[node.phase, u] and in_domain(model, u, node.state)):
        return False
    affine(model.A[u], model.b[node.phase, u], node.state, child, model.axes)
    return in_box(model.lower, model.upper, child, model.axes)


@step
def _child_cost(model: Model, node: _Node, u: int, child: Floats, weight: Floats) -> float:
    spent = node.spent + model.mode_cost[node.phase, u] + model.switch_cost[node.last_mode, u]
    return add_quadratic(spent, weight, child, model.cycle[node.next_phase], model.axes)


@step
def _push_children(model: Model, bounds: Bounds, stack: _Stack, d: int, limit: float) -> None:
    """Fill level d with the feasible children whose bound is within ``limit``, sorted."""
    node, to_go, count = _open_node(model, stack, d - 1), bounds.to_go[len(stack.phase) - 2 - d], 0
    for u in range(len(model.A)):
        child = stack.state[d, u]
        if not _make_child(model, node, u, child):
            continue
        spent = _child_cost(model, node, u, child, model.Q)
        cell = cell_number(model.lower, bounds.scale, bounds.cells, child, model.axes)
        rest = bounds.unit * to_go[node.next_phase, cell]
        if bounds.share:
            rest += bounds.share * add_quadratic(
                0.0, model.P[node.next_phase], child, model.cycle[node.next_phase], model.axes
            )
        least = spent + max(rest, 0.0)
        if least > limit or least == np.inf or not in_polytope(model.H, model.h, child, model.axes):
            continue
        slot = count
        while slot > 0 and stack.bound[d, slot - 1] <= least:
            stack.bound[d, slot] = stack.bound[d, slot - 1]
            stack.order[d, slot] = stack.order[d, slot - 1]
            slot -= 1
        stack.bound[d, slot], stack.order[d, slot], stack.spent[d, u] = least, u, spent
        count += 1
    stack.waiting[d] = count


@step
def _try_leaves(
    model: Model, stack: _Stack, best: float, limit: float, modes: Ints
) -> tuple[float, float]:
    """Complete the open path with each mode; the best cost and the limit that follow."""
    d = len(modes)
    node = _open_node(model, stack, d - 1)
    for u in range(len(model.A)):
        leaf, stack.path[d] = stack.state[d, u], u
        if not _make_child(model, node, u, leaf):
            continue
        cost = _child_cost(model, node, u, leaf, model.P[node.next_phase])
        if cost > limit or cost > best or not in_tube(model, node.next_phase, leaf):
            continue
        if cost < best or precedes(stack.path, modes):
            best, limit = cost, cost * SLACK
            for k in range(d):
                modes[k] = stack.path[k + 1]
    return best, limit


@step
def precedes(path: Ints, modes: Ints) -> bool:
    """Whether the sequence ``path[1:]`` is lexicographically smaller than ``modes``."""
    k = 0
    while k < len(modes) - 1 and path[k + 1] == modes[k]:
        k += 1
    return path[k + 1] < modes[k]
