"""The standard output-tracking FCS-MPC of the paper's Example 2, as a baseline.

It minimises the squared output error, plus 0.01 times each squared change of the inputs, plus 100
times the squared output error at the end of the horizon, under the state constraints alone.
"""

from __future__ import annotations

import numpy as np
from numba import njit

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.design import Design
from lcmpc_explicit.exact.model import Model, flatten_design
from lcmpc_explicit.problem.views import references

_SWITCH_WEIGHT = 0.01
_END_WEIGHT = 100.0


def standard_solver(design: Design) -> tuple[Model, Floats, Floats, Floats]:
    """The first arguments of `solve_standard`."""
    plant, reference = design.problem.plant, references(design.problem)
    change = _SWITCH_WEIGHT * ((plant.u[:, None] - plant.u[None]) ** 2).sum(axis=2)
    return flatten_design(design), np.array(plant.C), plant.d[None] - reference[:, None], change


@njit(cache=True, nogil=True)
def solve_standard(
    model: Model, C: Floats, bias: Floats, change: Floats, x: Floats, phase: Ints, plan: Ints
) -> Floats:
    """The least costs from states ``x`` (M, n); inf where infeasible.

    Each row of ``plan`` (M, N) holds the last step's sequence, or -1s, and receives the new one.
    The search tries that sequence, shifted, first, and prunes on the cost so far.
    """
    n, horizon = len(model.axes), plan.shape[1]
    p, m = model.mode_cost.shape
    costs = np.full(len(x), np.inf)
    state, spent = np.empty((horizon + 1, n)), np.zeros(horizon + 1)
    path, tried = np.empty(horizon + 1, np.int64), np.zeros(horizon, np.int64)
    for s in range(len(x)):
        last = plan[s].copy()
        plan[s], state[0], path[0], tried[0], d = -1, x[s], last[0], 0, 0
        while d >= 0:
            if tried[d] == m:
                d -= 1
                continue
            u = path[d + 1] = (max(last[min(d + 1, horizon - 1)], 0) + tried[d]) % m
            tried[d] += 1
            j, inside = (phase[s] + d) % p, True
            for i in range(n):
                total = model.b[j, u, i]
                for k in range(n):
                    total += model.A[u, i, k] * state[d, k]
                state[d + 1, i] = total
                inside &= model.lower[i] <= total <= model.upper[i]
            for r in range(len(model.h)):
                total = 0.0
                for i in range(n):
                    total += model.H[r, i] * state[d + 1, i]
                inside &= total <= model.h[r]
            cost = spent[d] + (change[path[d], u] if path[d] >= 0 else 0.0)
            for end in range(2 if d == horizon - 1 else 1):  # the last mode is held at the end
                for row in range(C.shape[1]):
                    error = bias[(j + end) % p, u, row]
                    for i in range(n):
                        error += C[u, row, i] * state[d + end, i]
                    cost += (_END_WEIGHT if end else 1.0) * error * error
            if not inside or cost >= costs[s]:
                continue
            if d == horizon - 1:
                costs[s] = cost
                for step in range(horizon):
                    plan[s, step] = path[step + 1]
            else:
                d += 1
                spent[d], tried[d] = cost, 0
    return costs
