"""The sequences that a block controller chooses among, and what each costs from a state."""

from __future__ import annotations

import itertools
from functools import lru_cache

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.controllers.block.moves import Moves, cycle_sequences
from lcmpc_explicit.controllers.block.proof import Schedule
from lcmpc_explicit.design import Design
from lcmpc_explicit.exact.model import Model, advance, flatten_design, quadratic
from lcmpc_explicit.exact.solver import Solver
from lcmpc_explicit.geometry.grid import Grid

SIZE = 256  # sequences, apart from the cycle's own
_STARTS = 1500  # of the runs of exact MPC that they are taken from, and as many nearer the cycle
_RESTRAINTS = (np.inf, 300.0, 30.0, 3.0)  # see `_tail_costs`


class Repertoire:
    """Picks sequences from what exact MPC does in ``steps`` samples from the states ``x``."""

    def __init__(
        self, design: Design, solver: Solver, x: Floats, steps: int, rng: np.random.Generator
    ) -> None:
        self._design, self._model, p = design, solver.model, design.problem.period
        model, x = solver.model, x[: _STARTS // (4 if solver.is_slow else 1)]
        # Where a block is part of a period, it starts at any phase.
        phase = np.tile(rng.integers(p, size=len(x)) * (steps < p), 2)
        near = model.cycle[phase[: len(x)]]
        x = np.vstack([x, near + (x - near) * rng.random((len(x), 1)) ** 3])
        pool, alive = np.empty((len(x), steps), np.int64), np.arange(len(x))
        for step in range(steps):
            mode = solver.solve(x, phase, screen=step == 0)[1][:, 0]
            on = mode >= 0
            x, phase, alive, mode = x[on], phase[on], alive[on], mode[on]
            pool[alive, step] = mode
            x, phase = advance(model, x, phase, mode), (phase + 1) % p
        self._pool = pool[alive]

    def choose(self, schedule: Schedule) -> Ints:
        """Sequences (S, length): the commonest, and then those least like any before them."""
        own, modes = (
            cycle_sequences(self._design, schedule),
            np.flatnonzero(self._model.distinct.any(axis=0)),
        )
        if len(modes) ** schedule.length <= SIZE:
            return np.unique([*own, *itertools.product(modes, repeat=schedule.length)], axis=0)
        pool, counts = np.unique(
            np.vstack([own, self._pool[:, : schedule.length]]), axis=0, return_counts=True
        )
        pool = pool[np.argsort(-counts, kind="stable")]
        paths, chosen, distance = _paths(self._model, pool), [], np.full(len(pool), np.inf)
        for k in range(min(SIZE, len(pool))):
            chosen.append(k if k < SIZE // 4 else int(distance.argmax()))
            distance = np.minimum(distance, ((paths - paths[chosen[-1]]) ** 2).sum(axis=1))
        return np.unique(np.vstack([own, pool[chosen]]), axis=0)


def _paths(model: Model, sequences: Ints) -> Floats:
    """Where each sequence takes the cycle's first point, at four instants, in the norm of V."""
    x, found = np.tile(model.cycle[0], (len(sequences), 1)), []
    for step, mode in enumerate(sequences.T):
        x = advance(model, x, np.full(len(x), step % len(model.cycle)), mode)
        found.append(x @ np.linalg.cholesky(model.P[0]))
    return np.hstack(found[:: -max(len(found) // 4, 1)])


def features(z: Floats) -> Floats:
    """The terms (M, F) of a quadratic in ``z`` (M, n)."""
    ones = np.column_stack([z, np.ones(len(z))])
    i, k = np.triu_indices(ones.shape[1])
    return ones[:, i] * ones[:, k]


def _coefficients(M: Floats) -> Floats:
    """The weights (..., F, S) on `features` of the quadratic forms ``M`` (..., S, n + 1, n + 1)."""
    i, k = np.triu_indices(M.shape[-1])
    return (M[..., i, k] * np.where(i == k, 1, 2)).mT


def block_costs(model: Model, grid: Grid, schedule: Schedule, sequences: Ints) -> Floats:
    """The summed stage cost of each sequence from each root, as weights (R, F, S) on `features`."""
    n = len(grid.cells)
    forms = np.zeros((len(schedule.starts), len(sequences), n + 1, n + 1))
    for form, start, length in zip(forms, schedule.starts, schedule.lengths, strict=True):
        x = np.tile(
            np.column_stack([np.diag(grid.width), model.cycle[start]]), (len(sequences), 1, 1)
        )
        for step, u in enumerate(sequences.T[:length]):
            phase, z = (start + step) % schedule.period, x.copy()
            z[..., n] -= model.cycle[phase]
            form += z.mT @ model.Q @ z
            form[:, n, n] += model.mode_cost[phase, u]
            x = model.A[u] @ x
            x[..., n] += model.b[phase, u]
    return _coefficients(forms)


def candidate_scores(
    design: Design, grid: Grid, schedule: Schedule, moves: Moves, costs: Floats
) -> list[Floats]:
    """`block_costs` plus the cost of all that follows, by several estimates of that."""
    step = np.concatenate([moves.A, moves.b[..., None]], axis=3)
    tails = [P * grid.width * grid.width[:, None] for P in _all_tail_costs(design)]
    return [
        costs + _coefficients(step.mT @ np.roll(P[schedule.starts], -1, axis=0)[:, None] @ step)
        for P in tails
    ]


@lru_cache(maxsize=1)
def _all_tail_costs(design: Design) -> list[Floats]:
    return [_tail_costs(flatten_design(design), restraint) for restraint in _RESTRAINTS]


def _tail_costs(model: Model, restraint: float) -> Floats:
    """The cost (p, n, n) of LQR around the cycle, if a mode could be mixed in at a price.

    The terminal cost V is that of never steering again, and on a lightly damped plant it
    misjudges which errors are cheap to remove. An infinite ``restraint`` gives V itself.
    """
    P, (p, m) = model.P.copy(), model.mode_cost.shape
    if restraint == np.inf:
        return P
    pushes = (
        np.einsum("uik,jk->jui", model.A, model.cycle)
        + model.b
        - np.roll(model.cycle, -1, axis=0)[:, None]
    )
    price = restraint * quadratic(model.P[0], pushes).max() * np.eye(m)
    for k in range(-(-3000 // p) * p - 1, -1, -1):
        A, B, later = model.A[model.cycle_modes[k % p]], pushes[k % p].T, P[(k + 1) % p]
        P[k % p] = (
            model.Q
            + A.T @ (later - later @ B @ np.linalg.solve(price + B.T @ later @ B, B.T @ later)) @ A
        )
        P[k % p] = (P[k % p] + P[k % p].T) / 2
    return P
