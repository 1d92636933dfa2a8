"""Exact limit-cycle FCS-MPC at any state."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lcmpc_explicit.arguments import as_states, as_states_and_phases
from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.design import Design
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.exact.exhaustive import enumerate_sequences
from lcmpc_explicit.exact.model import flatten_design, in_constraints
from lcmpc_explicit.exact.solver import Solver

_MOST_SEQUENCES = 2**32


@dataclass(frozen=True)
class Solution:
    """The optimum at one state or, with a leading axis on every field, at M states.

    Attributes
    ----------
    feasible : bool
    cost : float
        Includes the stage cost of the current state; inf where infeasible.
    modes : (N,) int array
        The optimal sequence, the smallest one where several tie; -1 where infeasible.
    phase : int
        The phase that was solved.
    """

    feasible: Any
    cost: Any
    modes: Ints
    phase: Any


class ExactMPC:
    """Solves the MPC problem of a design to global optimality.

    Parameters
    ----------
    design : Design
    method : "pruned" or "exhaustive"
        Compiled branch and bound, or plain enumeration of every sequence.
    """

    def __init__(self, design: Design, *, method: str = "pruned") -> None:
        if method not in ("pruned", "exhaustive"):
            raise InputError(f"method: {method!r} is unknown; use 'pruned' or 'exhaustive'")
        self.design = design
        self._model = flatten_design(design)
        m, horizon = len(self._model.A), design.problem.horizon
        if method == "exhaustive" and m**horizon > _MOST_SEQUENCES:
            raise InputError(
                f"method: {m}^{horizon} sequences are too many to enumerate; "
                "use the pruned method or a shorter horizon"
            )
        self._solver = Solver(design) if method == "pruned" else None

    def solve(self, x: ArrayLike, phase: ArrayLike | None = None) -> Solution:
        """The optimum at one state, shape (n,), or at M states, shape (M, n).

        ``phase`` is one integer or M of them. Left out, each state takes its feasible phase of
        least cost. A state outside the constraints is infeasible.
        """
        p, n = self._model.cycle.shape
        if phase is None:
            states, single = as_states(x, n)
            cost, modes = self._solve(states.repeat(p, axis=0), np.tile(np.arange(p), len(states)))
            phases = cost.reshape(-1, p).argmin(axis=1)
            chosen = np.arange(len(states)) * p + phases
            cost, modes = cost[chosen], modes[chosen]
        else:
            states, phases, single = as_states_and_phases(x, phase, n)
            if ((phases < 0) | (phases >= p)).any():
                raise InputError(f"phase: must be from 0 to {p - 1}, as the period is {p}")
            cost, modes = self._solve(states, phases)
        feasible: Bools = np.isfinite(cost)
        if single:
            return Solution(bool(feasible[0]), float(cost[0]), modes[0], int(phases[0]))
        return Solution(feasible, cost, modes, phases)

    def _solve(self, x: Floats, phase: Ints) -> tuple[Floats, Ints]:
        if not np.isfinite(x).all():
            raise InputError("state: holds NaN or infinity; give finite numbers")
        if self._solver is not None:
            cost, modes = self._solver.solve(x, phase)
            return cost, modes.astype(np.int64)
        horizon = self.design.problem.horizon
        cost, modes = np.full(len(x), np.inf), np.full((len(x), horizon), -1)
        for s in np.flatnonzero(in_constraints(self._model, x)):
            cost[s], modes[s] = enumerate_sequences(self._model, horizon, x[s], int(phase[s]))
        return cost, modes
