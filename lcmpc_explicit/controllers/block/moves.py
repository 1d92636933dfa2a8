"""What each sequence of modes does to a box of states over one block.

Here a state is measured in the grid's finest cells, from the cycle's point at its root's phase.
"""

import math
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.bounds.dead_time import disturbance_of
from lcmpc_explicit.bounds.domains import domains
from lcmpc_explicit.controllers.block.proof import Schedule, reading_error, sample_limits
from lcmpc_explicit.design import Design
from lcmpc_explicit.exact.model import quadratic
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.problem import sources_of
from lcmpc_explicit.problem.views import constraints

_PAD = 1e-5  # of a constraint's range; it covers the rounding of limits that are tested in float32
# The next three make the builder's bounds wider than the checker's, so that the two never disagree.
_ROUND_UP = 1 + 1e-9
_EXTRA_ERROR = 1 / 64  # of the grid's allowance for rounding
_EXTRA_RADIUS = 1e-12  # of the largest sqrt(V) in the box
_CONTRACTIONS = (1e-9, 1 - 1e-15)  # within these, the logarithm of a rate is finite and not 0
_MOST_CONDITION = 1e4  # a matrix with a larger condition number is not inverted


class Moves(NamedTuple):
    """The effect of each of S sequences from each of R roots: ``z`` goes to ``A z + b``.

    There are T limits, one for each constraint at each sample of a block.
    """

    axes: tuple[int, ...]
    origin: Floats  # (R, n), the cycle's point, measured from the grid's lower corner
    error: Floats  # (n,), of a reading
    P: Floats  # (R, n, n)
    A: Floats  # (R, S, n, n)
    b: Floats  # (R, S, n)
    inverse: Floats  # (R, S, n, n), of A; zeros where A is nearly singular
    next_P: Floats  # (R, S, n, n): A' P A, with the next root's P
    spread: Floats  # (R, S, n): what the disturbance and the next reading's error add
    radius: Floats  # (R, S): what the disturbance adds to sqrt(V)
    own: Ints  # (R,): which sequence is the cycle's own, for a block from the root's phase
    contraction: Floats  # (R,): the factor by which that sequence shrinks V, at least
    limits: Floats  # (R, T, n + 1, S), float32: safe where `limits @ [z, 1] <= 0`
    limit_range: Floats  # (R, T, 2, n + 1): the middle and the half range over the sequences


def cycle_sequences(design: Design, schedule: Schedule) -> Ints:
    """The cycle's own modes (R, length) from each root."""
    phases = schedule.starts[:, None] + np.arange(schedule.length)
    return design.cycle.modes[phases % schedule.period]


def make_moves(
    design: Design, grid: Grid, schedule: Schedule, sequences: Ints, offset: int = 0
) -> Moves:
    """The moves of the blocks that start ``offset`` samples after each root's phase."""
    width = grid.width
    states = design.cycle.states[schedule.starts]
    error = reading_error(design) + _EXTRA_ERROR * grid.rounding
    P = design.P[schedule.starts] * width * width[:, None]
    parts = []
    for start, length in zip(schedule.starts, schedule.lengths, strict=True):
        played = sequences[:, : max(length - offset, 0)]
        parts.append(_follow(design, grid, error, played, start, offset, schedule.length))
    A, end, spread, limits = map(np.array, zip(*parts, strict=True))
    A = A * width / width[:, None]
    b = (end - np.roll(states, -1, axis=0)[:, None]) / width
    spread = spread / width
    next_P = np.roll(P, -1, axis=0)[:, None]
    own = np.array(
        [(sequences == row).all(axis=1).argmax() for row in cycle_sequences(design, schedule)]
    )
    roots = np.arange(len(own))
    pulled_back = A.mT @ next_P @ A
    rates = np.linalg.eigvals(np.linalg.solve(P, pulled_back[roots, own])).real.max(axis=1)
    radius = np.sqrt(quadratic(np.abs(next_P), spread)) * _ROUND_UP
    # The stored cycle closes only to within rounding, which acts as a small disturbance.
    radius[roots, own] += 2 * np.sqrt(quadratic(next_P[:, 0], b[roots, own]))
    extent = np.array(grid.cells)
    regular = np.linalg.cond(A * extent / extent[:, None]) < _MOST_CONDITION
    least, most = limits.min(axis=3), limits.max(axis=3)
    return Moves(
        axes=(0,) * len(width),
        origin=(states - grid.lower) / width,
        error=error / width,
        P=P,
        A=A,
        b=b,
        inverse=np.linalg.pinv(A) * regular[..., None, None],
        next_P=pulled_back,
        spread=spread + error / width,
        radius=radius + _EXTRA_RADIUS * math.sqrt(quadratic(np.abs(P), extent).max()),
        own=own,
        contraction=np.clip(rates * _ROUND_UP, *_CONTRACTIONS),
        limits=np.ascontiguousarray(limits, np.float32),
        limit_range=np.stack([most + least, most - least], axis=2) / 2,
    )


def _follow(
    design: Design, grid: Grid, error: Floats, sequences: Ints, start: int, offset: int, length: int
) -> tuple[Floats, Floats, Floats, Floats]:
    """Follow every sequence, sample by sample, from the cycle's point at one root.

    Returns each sequence's matrix, the state in which it ends, the most that the disturbance can
    add to that state, and its part of `Moves.limits`.
    """
    problem = design.problem
    count = len(sequences)
    n = len(grid.cells)
    H = constraints(problem).H
    h = sample_limits(design)
    (G, g), r = domains(problem), len(h)
    readable = np.concatenate([grid.upper - error, -grid.lower - error, h[2 * n :]])
    A = np.tile(np.eye(n), (count, 1, 1))
    x = np.tile(design.cycle.states[start], (count, 1))
    disturbances = np.zeros((count, n, 0))
    limits = np.zeros((length + 1, r + g.shape[1], n + 1, count))
    limits[:, :, n] = -1

    def limit(H: Floats, bound: Floats) -> Floats:
        """The rows of ``H x <= bound`` at the present sample, in terms of the starting state."""
        margin = (H @ x[..., None])[..., 0] + np.abs(H @ disturbances).sum(axis=2) - bound
        size = np.abs(H) @ (problem.upper - problem.lower)
        rows = np.dstack([H @ A * grid.width, margin]) / np.where(size > 0, size, 1)[..., None]
        rows[..., n] += _PAD * np.maximum(np.abs(rows[..., :n]) @ grid.cells, 1)
        return rows.transpose(1, 2, 0)

    limits[length, 2 * n : r] = limit(H, h)[2 * n :]  # the lookup itself tests the box
    for step, u in enumerate(sequences.T):
        limits[step, r:] = limit(G[u], g[u])
        A_u = problem.plant.A[u]
        phase = (start + offset + step) % problem.period
        A = A_u @ A
        x = np.einsum("sik,sk->si", A_u, x) + design.b[phase, u]
        if (disturbance := disturbance_of(problem) + sources_of(problem).error).any():
            disturbances = np.dstack(
                [A_u @ disturbances, np.tile(np.diag(disturbance), (count, 1, 1))]
            )
        limits[step, :r] = limit(H, np.minimum(h, readable))
    return A, x, np.abs(disturbances).sum(axis=2), limits.reshape(-1, n + 1, count)
