"""The sequences that a block controller chooses among, and what each costs from a state."""

import itertools
import math
from functools import lru_cache

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.controllers.block.moves import Moves, cycle_sequences
from lcmpc_explicit.controllers.block.proof import Schedule
from lcmpc_explicit.design import Design
from lcmpc_explicit.exact.model import Model, advance, flatten_design, quadratic
from lcmpc_explicit.exact.solver import Solver
from lcmpc_explicit.geometry.grid import Grid

SIZE = 256  # sequences to choose among, apart from the cycle's own
_COMMONEST = SIZE // 4  # of them are chosen by frequency, and the rest for their variety
_STARTS = 1500  # states from which exact MPC is run; as many again are drawn nearer the cycle
_SLOW_DIVISOR = 4  # a slow solver gets this many times fewer starts
_NEARNESS = 3  # a start's distance from the cycle is scaled by a uniform number to this power
_INSTANTS = 4  # at which the paths of two sequences are compared
# The weights on the input in the LQR estimates of the cost after a block. Which of them suits a
# plant is found by simulation.
_INPUT_WEIGHTS = (np.inf, 300.0, 30.0, 3.0)
_RICCATI_STEPS = 3000  # the least number of samples over which the Riccati equation is iterated


class SequencePool:
    """The sequences that exact MPC applies in ``steps`` samples from the states ``x``."""

    def __init__(
        self, design: Design, solver: Solver, x: Floats, steps: int, rng: np.random.Generator
    ) -> None:
        self._design = design
        self._model = solver.model
        p = design.problem.period
        model = solver.model
        x = x[: _STARTS // (_SLOW_DIVISOR if solver.is_slow else 1)]
        # Where a block is part of a period, it starts at any phase.
        phase = np.tile(rng.integers(p, size=len(x)) * (steps < p), 2)
        near = model.cycle[phase[: len(x)]]
        x = np.vstack([x, near + (x - near) * rng.random((len(x), 1)) ** _NEARNESS])
        pool = np.empty((len(x), steps), np.int64)
        alive = np.arange(len(x))
        for step in range(steps):
            mode = solver.solve(x, phase, screen=step == 0)[1][:, 0]
            on = mode >= 0
            x, phase, alive, mode = x[on], phase[on], alive[on], mode[on]
            pool[alive, step] = mode
            x = advance(model, x, phase, mode)
            phase = (phase + 1) % p
        self._pool = pool[alive]

    def choose(self, schedule: Schedule) -> Ints:
        """Pick sequences (S, length): the commonest, then each time the one least like the rest."""
        own = cycle_sequences(self._design, schedule)
        modes = np.flatnonzero(self._model.distinct.any(axis=0))
        if len(modes) ** schedule.length <= SIZE:
            return np.unique([*own, *itertools.product(modes, repeat=schedule.length)], axis=0)
        pool, counts = np.unique(
            np.vstack([own, self._pool[:, : schedule.length]]), axis=0, return_counts=True
        )
        pool = pool[np.argsort(-counts, kind="stable")]
        paths = _paths(self._model, pool)
        chosen = []
        distance = np.full(len(pool), np.inf)
        for k in range(min(SIZE, len(pool))):
            chosen.append(k if k < _COMMONEST else int(distance.argmax()))
            distance = np.minimum(distance, ((paths - paths[chosen[-1]]) ** 2).sum(axis=1))
        return np.unique(np.vstack([own, pool[chosen]]), axis=0)


def _paths(model: Model, sequences: Ints) -> Floats:
    """Where each sequence takes the cycle's first point, at a few instants, in the norm of V."""
    x = np.tile(model.cycle[0], (len(sequences), 1))
    found = []
    for step, mode in enumerate(sequences.T):
        x = advance(model, x, np.full(len(x), step % len(model.cycle)), mode)
        found.append(x @ np.linalg.cholesky(model.P[0]))
    return np.hstack(found[:: -max(len(found) // _INSTANTS, 1)])


def monomials(z: Floats) -> Floats:
    """The monomials (M, F) of ``z`` (M, n) up to degree two, in which any quadratic is linear."""
    ones = np.column_stack([z, np.ones(len(z))])
    i, k = np.triu_indices(ones.shape[1])
    return ones[:, i] * ones[:, k]


def _coefficients(M: Floats) -> Floats:
    """The weights (..., F, S) on `monomials` of quadratic forms ``M`` (..., S, n + 1, n + 1)."""
    i, k = np.triu_indices(M.shape[-1])
    return (M[..., i, k] * np.where(i == k, 1, 2)).mT


def block_costs(model: Model, grid: Grid, schedule: Schedule, sequences: Ints) -> Floats:
    """Each sequence's summed stage cost from each root, as weights (R, F, S) on `monomials`."""
    n = len(grid.cells)
    forms = np.zeros((len(schedule.starts), len(sequences), n + 1, n + 1))
    for form, start, length in zip(forms, schedule.starts, schedule.lengths, strict=True):
        x = np.tile(
            np.column_stack([np.diag(grid.width), model.cycle[start]]), (len(sequences), 1, 1)
        )
        for step, u in enumerate(sequences.T[:length]):
            phase = (start + step) % schedule.period
            z = x.copy()
            z[..., n] -= model.cycle[phase]
            form += z.mT @ model.Q @ z
            form[:, n, n] += model.mode_cost[phase, u]
            x = model.A[u] @ x
            x[..., n] += model.b[phase, u]
    return _coefficients(forms)


def candidate_scores(
    design: Design, grid: Grid, schedule: Schedule, moves: Moves, costs: Floats
) -> list[Floats]:
    """`block_costs` plus the cost after the block, once for each estimate of the latter."""
    step = np.concatenate([moves.A, moves.b[..., None]], axis=3)
    tails = [P * grid.width * grid.width[:, None] for P in _all_tail_costs(design)]
    return [
        costs + _coefficients(step.mT @ np.roll(P[schedule.starts], -1, axis=0)[:, None] @ step)
        for P in tails
    ]


@lru_cache(maxsize=1)
def _all_tail_costs(design: Design) -> list[Floats]:
    return [_tail_costs(flatten_design(design), input_weight) for input_weight in _INPUT_WEIGHTS]


def _tail_costs(model: Model, input_weight: float) -> Floats:
    """The cost (p, n, n) of periodic LQR around the cycle, with each mode's duty as an input.

    The terminal cost V assumes that the cycle's modes are applied for ever. On a lightly damped
    plant it therefore overrates the errors that feedback would remove cheaply. An infinite
    ``input_weight`` gives V itself.
    """
    P = model.P.copy()
    p, m = model.mode_cost.shape
    if input_weight == np.inf:
        return P
    # How far (p, m, n) each mode takes the cycle's point from the next one.
    images = np.einsum("uik,jk->jui", model.A, model.cycle) + model.b
    deviations = images - np.roll(model.cycle, -1, axis=0)[:, None]
    R = input_weight * quadratic(model.P[0], deviations).max() * np.eye(m)
    for _ in range(math.ceil(_RICCATI_STEPS / p)):
        for j in reversed(range(p)):
            A = model.A[model.cycle_modes[j]]
            B = deviations[j].T
            S = P[(j + 1) % p]
            P[j] = model.Q + A.T @ (S - S @ B @ np.linalg.solve(R + B.T @ S @ B, B.T @ S)) @ A
            P[j] = (P[j] + P[j].T) / 2
    return P
