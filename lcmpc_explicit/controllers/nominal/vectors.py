"""Seeded test vectors: anywhere, on both sides of cell edges, and out of range."""

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.controllers.nominal.counts import SHIFT, Counts
from lcmpc_explicit.geometry.grid import Grid


def state_vectors(grid: Grid, p: int, count: int) -> tuple[Floats, Ints]:
    """Float32 states (count, n) and their phases; ``count`` is at least 32."""
    rng, n = np.random.default_rng(0), len(grid.cells)
    x = rng.uniform(grid.lower, grid.upper, (count, n)).astype(np.float32)
    index = rng.integers(np.add(grid.cells, 1), size=x.shape)
    edge = (grid.lower + index * grid.width).astype(np.float32)
    nudged = edge + np.spacing(edge) * rng.integers(-2, 3, x.shape).astype(np.float32)
    x[::2] = np.where(np.abs(nudged) < 1e-30, edge, nudged)[::2]  # some targets flush denormals
    phase = rng.integers(p, size=count)
    x[:5, -1] = [np.nan, np.inf, -np.inf, 3e38, -3e38]  # the extremes of float32
    x[5], x[6] = grid.locator.lower, grid.locator.upper
    phase[7], phase[8] = p, 2**16 - 1  # both are out of range
    return x, phase


def count_vectors(counts: Counts, p: int, count: int) -> tuple[Ints, Ints]:
    """ADC counts (count, n) and their phases; ``count`` is at least 32."""
    rng = np.random.default_rng(0)
    q = rng.integers(counts.top + 1, size=(count, len(counts.top)))
    edge = -((counts.plus - (counts.cells(q) << SHIFT)) // np.maximum(counts.times, 1))
    q[::2] = np.clip(edge - rng.integers(2, size=q.shape), 0, counts.top)[::2]
    phase = rng.integers(p, size=count)
    if counts.basin:  # a quarter go to the basin's edge, by bisection from the cycle's point
        at, basin = phase[3::4], counts.basin
        inner = basin.ellipsoid[at, -1] >> basin.shift
        outer = np.clip(q[3::4], counts.first, counts.last) - counts.first
        for _ in range(24):
            middle = (inner + outer) // 2
            holds = basin.holds(middle, at)[:, None]
            inner, outer = np.where(holds, middle, inner), np.where(holds, outer, middle)
        q[3::4] = counts.first + np.where(rng.random((len(at), 1)) < 0.5, inner, outer)
    q[1], q[3] = 0, counts.top  # on the rails
    q[5], phase[7] = counts.top + 1, p  # out of range

    return q, phase
