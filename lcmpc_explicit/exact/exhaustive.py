"""Plain enumeration of every mode sequence in NumPy: slow, and the judge of the pruned search."""

import itertools

import numpy as np

from lcmpc_explicit.arrays import Floats
from lcmpc_explicit.exact.model import Model, in_constraints, quadratic

_BATCH = 2**20  # sequences held in memory at once


def enumerate_sequences(
    model: Model, horizon: int, x: Floats, phase: int
) -> tuple[float, tuple[int, ...]]:
    """The least cost from one state and the smallest sequence that has it, or inf and -1s."""
    p, m = model.mode_cost.shape
    head = next(k for k in range(horizon + 1) if m ** (horizon - k) <= _BATCH)
    best, sequence = np.inf, (-1,) * horizon
    for prefix in itertools.product(range(m), repeat=head):
        states, cost = x[None], np.zeros(1)
        for step in range(horizon):
            j = (phase + step) % p
            modes = [prefix[step]] if step < head else list(range(m))
            cost = cost + quadratic(model.Q, states - model.cycle[j])
            cost[~in_constraints(model, states)] = np.inf
            barred = [(states @ model.domain_H[u].T > model.domain_h[u]).any(axis=1) for u in modes]
            mode_cost = np.where(np.transpose(barred), np.inf, model.mode_cost[j, modes])
            cost = (cost[:, None] + mode_cost).ravel()
            images = [states @ model.A[u].T + model.b[j, u] for u in modes]
            states = np.stack(images, axis=1).reshape(-1, len(x))
        j = (phase + horizon) % p
        z = states - model.cycle[j]
        cost += quadratic(model.P[j], z)
        cost[quadratic(model.tube_shape[j], z) > 1] = np.inf
        for row, limit in zip(model.tube_H[j], model.tube_h[j], strict=True):
            cost[states @ row > limit] = np.inf
        if cost[winner := int(cost.argmin())] < best:
            best = float(cost[winner])
            sequence = prefix + tuple(map(int, np.unravel_index(winner, (m,) * (horizon - head))))
    return best, sequence
