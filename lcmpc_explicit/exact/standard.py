"""The standard output-tracking FCS-MPC of the paper's Example 2, as a baseline.

It minimises the squared output error, plus 0.01 times each squared change of the inputs, plus 100
times the squared output error at the end of the horizon, under the state constraints alone.
"""

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.design import Design
from lcmpc_explicit.exact.model import Model, flatten_design
from lcmpc_explicit.kernels import Axes, affine, dot, in_box, in_polytope, kernel, step
from lcmpc_explicit.problem.views import references

_SWITCH_WEIGHT = 0.01
_END_WEIGHT = 100.0


def standard_solver(design: Design) -> tuple[Model, Floats, Floats, Floats]:
    """The first arguments of `solve_standard`."""
    plant, reference = design.problem.plant, references(design.problem)
    change = _SWITCH_WEIGHT * ((plant.u[:, None] - plant.u[None]) ** 2).sum(axis=2)
    return flatten_design(design), np.array(plant.C), plant.d[None] - reference[:, None], change


@kernel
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
            cost = spent[d] + (change[path[d], u] if path[d] >= 0 else 0.0)
            cost = _add_move(cost, model, C, bias, (phase[s] + d) % p, u, state, d)
            if cost >= costs[s]:
                continue
            if d == horizon - 1:
                costs[s] = cost
                for k in range(horizon):
                    plan[s, k] = path[k + 1]
            else:
                d += 1
                spent[d], tried[d] = cost, 0
    return costs


@step
def _add_move(
    cost: float, model: Model, C: Floats, bias: Floats, j: int, u: int, state: Floats, d: int
) -> float:
    """Apply mode ``u`` to ``state[d]``, and add the output's cost; inf if a constraint breaks."""
    after = state[d + 1]
    affine(model.A[u], model.b[j, u], state[d], after, model.axes)
    if not (
        in_box(model.lower, model.upper, after, model.axes)
        and in_polytope(model.H, model.h, after, model.axes)
        and in_polytope(model.domain_H[u], model.domain_h[u], state[d], model.axes)
    ):
        return np.inf
    cost += _squared_error(C[u], bias[j, u], state[d], model.axes)
    if d == len(state) - 2:  # the last mode is held at the end
        cost += _END_WEIGHT * _squared_error(C[u], bias[(j + 1) % len(bias), u], after, model.axes)
    return cost


@step
def _squared_error(C: Floats, bias: Floats, x: Floats, axes: Axes) -> float:
    total = 0.0
    for row in range(len(C)):
        total += (dot(C[row], x, axes) + bias[row]) ** 2
    return total
