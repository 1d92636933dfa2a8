"""What each sequence of modes does to a box of states over one block.

Here a state is measured in the grid's finest cells, from the cycle's point at its root's phase.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.bounds.domains import domains
from lcmpc_explicit.controllers.block.proof import Schedule, reading_error, sample_limits
from lcmpc_explicit.design import Design
from lcmpc_explicit.exact.model import quadratic
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.problem import sources_of
from lcmpc_explicit.problem.views import constraints

_PAD = 1e-5  # of a constraint's range; outweighs the float32 in which the limits are tested


class Moves(NamedTuple):
    """R roots and S sequences; T is the samples of a block times the constraints."""

    axes: tuple[int, ...]
    origin: Floats  # (R, n)
    error: Floats  # (n,), of a reading
    P: Floats  # (R, n, n)
    A: Floats  # (R, S, n, n)
    b: Floats  # (R, S, n)
    inverse: Floats  # (R, S, n, n), or zeros
    next_P: Floats  # (R, S, n, n): A' P A, with the next root's P
    spread: Floats  # (R, S, n): what the disturbance and the next reading's error add
    radius: Floats  # (R, S): what the disturbance adds to sqrt(V)
    own: Ints  # (R,): the cycle's sequence; this and the next hold for offset 0
    contraction: Floats  # (R,), of V under that
    limits: Floats  # (R, T, n + 1, S), float32: safe where `limits @ [z, 1] <= 0`
    limit_range: Floats  # (R, T, 2, n + 1): the middle and the half range over the sequences


def cycle_sequences(design: Design, schedule: Schedule) -> Ints:
    """The cycle's own modes (R, length) from each root."""
    return design.cycle.modes[
        (schedule.starts[:, None] + np.arange(schedule.length)) % schedule.period
    ]


def make_moves(
    design: Design, grid: Grid, schedule: Schedule, sequences: Ints, offset: int = 0
) -> Moves:
    """The moves from each root's phase; or those that start a run ``offset`` samples past it."""
    width, states = grid.width, design.cycle.states[schedule.starts]
    error = reading_error(design) + grid.rounding / 64
    P = design.P[schedule.starts] * width * width[:, None]
    parts = [
        _follow(
            design,
            grid,
            error,
            sequences[:, : max(length - offset, 0)],
            start,
            offset,
            schedule.length,
        )
        for start, length in zip(schedule.starts, schedule.lengths, strict=True)
    ]
    A, end, spread, limits = map(np.array, zip(*parts, strict=True))
    A, next_P = A * width / width[:, None], np.roll(P, -1, axis=0)[:, None]
    b, spread = (end - np.roll(states, -1, axis=0)[:, None]) / width, spread / width
    own = np.array(
        [(sequences == row).all(axis=1).argmax() for row in cycle_sequences(design, schedule)]
    )
    roots, pulled_back = np.arange(len(own)), A.mT @ next_P @ A
    rates = np.linalg.eigvals(np.linalg.solve(P, pulled_back[roots, own])).real.max(axis=1)
    radius = np.sqrt(quadratic(np.abs(next_P), spread)) * (1 + 1e-9)
    radius[roots, own] += 2 * np.sqrt(
        quadratic(next_P[:, 0], b[roots, own])
    )  # the cycle's rounding
    extent = np.array(grid.cells)
    regular = np.linalg.cond(A * extent / extent[:, None]) < 1e4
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
        radius=radius + 1e-12 * math.sqrt(quadratic(np.abs(P), extent).max()),
        own=own,
        contraction=np.clip(rates * (1 + 1e-9), 1e-9, 1 - 1e-15),
        limits=np.ascontiguousarray(limits, np.float32),
        limit_range=np.stack([most + least, most - least], axis=2) / 2,
    )


def _follow(
    design: Design, grid: Grid, error: Floats, sequences: Ints, start: int, offset: int, length: int
) -> tuple[Floats, Floats, Floats, Floats]:
    """One root's matrices, the images of its point, the disturbance's reach, and `Moves.limits`."""
    problem, count, n = design.problem, len(sequences), len(grid.cells)
    H, h = constraints(problem).H, sample_limits(design)
    (G, g), r = domains(problem), len(h)
    readable = np.concatenate([grid.upper - error, -grid.lower - error, h[2 * n :]])
    A, x = np.tile(np.eye(n), (count, 1, 1)), np.tile(design.cycle.states[start], (count, 1))
    pushes, limits = np.zeros((count, n, 0)), np.zeros((length + 1, r + g.shape[1], n + 1, count))
    limits[:, :, n] = -1

    def limit(H: Floats, bound: Floats) -> Floats:
        margin = (H @ x[..., None])[..., 0] + np.abs(H @ pushes).sum(axis=2) - bound
        size = np.abs(H) @ (problem.upper - problem.lower)
        rows = np.dstack([H @ A * grid.width, margin]) / np.where(size > 0, size, 1)[..., None]
        rows[..., n] += _PAD * np.maximum(np.abs(rows[..., :n]) @ grid.cells, 1)
        return rows.transpose(1, 2, 0)

    limits[length, 2 * n : r] = limit(H, h)[2 * n :]  # the lookup itself tests the box
    for step, u in enumerate(sequences.T):
        limits[step, r:] = limit(G[u], g[u])
        A_u, phase = problem.plant.A[u], (start + offset + step) % problem.period
        A, x = A_u @ A, np.einsum("sik,sk->si", A_u, x) + design.b[phase, u]
        if (push := problem.hardware.disturbance + sources_of(problem).error).any():
            pushes = np.dstack([A_u @ pushes, np.tile(np.diag(push), (count, 1, 1))])
        limits[step, :r] = limit(H, np.minimum(h, readable))
    return A, x, np.abs(pushes).sum(axis=2), limits.reshape(-1, n + 1, count)
