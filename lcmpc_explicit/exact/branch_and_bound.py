"""Depth-first branch and bound over mode sequences, compiled."""

from __future__ import annotations

import numpy as np
from numba import njit

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.exact.bounds import Bounds
from lcmpc_explicit.exact.model import Model

# A branch goes only if its bound exceeds the best cost by more than rounding could explain, so
# every sequence that ties with the optimum is reached and the smallest of them wins.
_SLACK = 1 + 1e-9


@njit(cache=True, nogil=True)
def sequence_cost(model: Model, x: Floats, phase: int, modes: Ints, work: Floats) -> float:
    """The cost of one sequence from ``x``, or inf if it is infeasible; ``work`` is (2, n)."""
    n, p = len(model.axes), len(model.cycle)
    for i in range(n):
        work[0, i] = x[i]
    cost, j = 0.0, phase
    for step in range(len(modes)):
        u, now = modes[step], step & 1
        if u < 0:
            return np.inf
        for r in range(len(model.h)):
            total = 0.0
            for i in range(n):
                total += model.H[r, i] * work[now, i]
            if total > model.h[r]:
                return np.inf
        cost += model.mode_cost[j, u]
        for i in range(n):
            if not model.lower[i] <= work[now, i] <= model.upper[i]:
                return np.inf
            total, weighted = 0.0, 0.0
            for k in range(n):
                total += model.A[u, i, k] * work[now, k]
                weighted += model.Q[i, k] * (work[now, k] - model.cycle[j, k])
            work[1 - now, i] = total + model.b[j, u, i]
            cost += weighted * (work[now, i] - model.cycle[j, i])
        j = j + 1 if j + 1 < p else 0
    now = len(modes) & 1
    for r in range(model.tube_h.shape[1]):
        total = 0.0
        for i in range(n):
            total += model.tube_H[j, r, i] * work[now, i]
        if total > model.tube_h[j, r]:
            return np.inf
    level = 0.0
    for i in range(n):
        for k in range(n):
            product = (work[now, i] - model.cycle[j, i]) * (work[now, k] - model.cycle[j, k])
            cost += model.P[j, i, k] * product
            level += model.tube_shape[j, i, k] * product
    return cost if level <= 1 else np.inf


@njit(cache=True, nogil=True)
def search(
    model: Model, bounds: Bounds, x: Floats, phase: Ints, budget: int, cost: Floats, modes: Ints
) -> tuple[int, int]:
    """Solve the states ``x`` (M, n), all inside the constraints, into ``cost`` and ``modes``.

    Stops early once ``budget`` nodes are spent. Returns the states finished and the nodes spent.
    """
    n, horizon = len(model.axes), modes.shape[1]
    p, m = model.mode_cost.shape
    # Unpacked once: reading a field in the loop would update a count that all threads share.
    A, b, cycle, H, h = model.A, model.b, model.cycle, model.H, model.h
    Q, P, mode_cost, distinct = model.Q, model.P, model.mode_cost, model.distinct
    tube_H, tube_h, tube_shape = model.tube_H, model.tube_h, model.tube_shape
    lower, upper, (to_go, cells, scale) = model.lower, model.upper, bounds
    # Level d of the stack holds the children of the node at depth d - 1, least bound last.
    state = np.empty((horizon + 1, m, n))
    spent = np.empty((horizon + 1, m))
    bound = np.empty((horizon + 1, m))
    order = np.empty((horizon + 1, m), dtype=np.int64)
    waiting = np.zeros(horizon + 1, dtype=np.int64)
    phases = np.empty(horizon + 1, dtype=np.int64)
    path = np.zeros(horizon + 1, dtype=np.int64)
    work = np.empty((2, n))
    nodes = 0

    for s in range(len(x)):
        # The previous state's sequence only caps the search; the search itself finds the answer.
        limit = np.inf
        if s > 0:
            limit = sequence_cost(model, x[s], phase[s], modes[s - 1], work) * _SLACK
        best = np.inf
        modes[s, :] = -1
        phases[0] = phase[s]
        for d in range(horizon):
            phases[d + 1] = phases[d] + 1 if phases[d] + 1 < p else 0
        total = 0.0
        for i in range(n):
            state[0, 0, i] = x[s, i]
            for k in range(n):
                j = phase[s]
                total += Q[i, k] * (x[s, i] - cycle[j, i]) * (x[s, k] - cycle[j, k])
        spent[0, 0], bound[0, 0], order[0, 0], waiting[0] = total, total, 0, 1

        d = 0
        while d >= 0:
            if waiting[d] == 0 or bound[d, waiting[d] - 1] > limit:
                d -= 1
                continue
            waiting[d] -= 1
            parent = path[d] = order[d, waiting[d]]
            j, after, left = phases[d], phases[d + 1], horizon - d - 1
            nodes += m
            if nodes > budget:
                return s, nodes
            d += 1
            count = 0
            for u in range(m):
                if not distinct[j, u]:
                    continue
                inside = True
                for i in range(n):
                    total = 0.0
                    for k in range(n):
                        total += A[u, i, k] * state[d - 1, parent, k]
                    total += b[j, u, i]
                    state[d, u, i] = total
                    inside &= (total >= lower[i]) & (total <= upper[i])
                if not inside:
                    continue
                value = spent[d - 1, parent] + mode_cost[j, u]
                for i in range(n):
                    total = 0.0
                    for k in range(n):
                        weight = Q[i, k] if left else P[after, i, k]
                        total += weight * (state[d, u, k] - cycle[after, k])
                    value += total * (state[d, u, i] - cycle[after, i])

                if left:
                    cell = 0
                    for i in range(n):
                        index = int((state[d, u, i] - lower[i]) * scale[i])
                        cell = cell * cells[i] + min(index, cells[i] - 1)
                    least = value + to_go[left - 1, cell, after]
                    for r in range(len(h)):
                        total = 0.0
                        for i in range(n):
                            total += H[r, i] * state[d, u, i]
                        inside &= total <= h[r]
                    if not inside or least > limit or least == np.inf:
                        continue
                    spent[d, u] = value
                    slot = count
                    while slot > 0 and bound[d, slot - 1] <= least:
                        bound[d, slot], order[d, slot] = bound[d, slot - 1], order[d, slot - 1]
                        slot -= 1
                    bound[d, slot], order[d, slot] = least, u
                    count += 1
                    continue

                if value > limit or value > best:
                    continue
                total = 0.0
                for i in range(n):
                    for k in range(n):
                        zi, zk = state[d, u, i] - cycle[after, i], state[d, u, k] - cycle[after, k]
                        total += tube_shape[after, i, k] * (zi * zk)
                inside = total <= 1
                for r in range(tube_h.shape[1]):
                    total = 0.0
                    for i in range(n):
                        total += tube_H[after, r, i] * state[d, u, i]
                    if total > tube_h[after, r]:
                        inside = False
                        break
                path[d] = u
                if inside and value == best:
                    step = 0
                    while step < horizon - 1 and path[step + 1] == modes[s, step]:
                        step += 1
                    inside = path[step + 1] < modes[s, step]
                if inside:
                    best, limit = value, value * _SLACK
                    for step in range(horizon):
                        modes[s, step] = path[step + 1]
            waiting[d] = count
        cost[s] = best
    return len(x), nodes
