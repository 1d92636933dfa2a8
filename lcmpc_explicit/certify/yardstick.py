"""Measure proven controllers against exact MPC, from the same seeded starts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.certify.costs import RUN_STEPS, RUN_TAIL, closed_loop_costs
from lcmpc_explicit.certify.proof import Proof
from lcmpc_explicit.exact.model import advance, quadratic, stage_cost
from lcmpc_explicit.exact.sampling import draw_feasible
from lcmpc_explicit.exact.solver import Solver

_DRAWS = 10_000
_RUNS = 400
_MANY_SEQUENCES = 1e9  # beyond this, exact solves are slow enough to take fewer


@dataclass(frozen=True)
class Merit:
    """The proven share of the feasible set, and the closed-loop cost over exact MPC's."""

    coverage: float
    cost_ratio: float | None  # None where nothing is proven

    @property
    def loss(self) -> float:
        """One figure to rank by: a point of coverage is worth about three of cost."""
        return 4 * (1 - self.coverage) + min(self.cost_ratio or 1.0, 3.0) * self.coverage


class Yardstick:
    """Uniform MPC-feasible starts, with exact MPC's closed-loop cost from those that need it."""

    def __init__(self, solver: Solver) -> None:
        self._solver = solver
        thrift = 4 if len(solver.model.A) ** solver.horizon > _MANY_SEQUENCES else 1
        self._runs = _RUNS // thrift
        self._x, self._phase = draw_feasible(solver, _DRAWS // thrift, np.random.default_rng(1))
        self._exact = np.full(len(self._x), np.nan)

    def measure(self, proof: Proof) -> Merit:
        """The merit of a proof's modes."""
        model, x, phase = self._solver.model, self._x, self._phase
        covered = proof.rank[phase, proof.grid.flatten(proof.grid.index(x))] >= 0
        covered |= quadratic(model.P[phase], x - model.cycle[phase]) < proof.basin
        runs = np.flatnonzero(covered)[: self._runs]
        new = runs[np.isnan(self._exact[runs])]
        self._exact[new] = self._run_exact(x[new], phase[new])
        if not (exact := self._exact[runs].sum()):
            return Merit(float(covered.mean()), None)
        cost = closed_loop_costs(model, proof.grid, proof.mode, x[runs], phase[runs]).sum()
        return Merit(float(covered.mean()), float(cost / exact))

    def _run_exact(self, x: Floats, phase: Ints) -> Floats:
        """Stops as `closed_loop_costs` does, and likewise adds the terminal cost."""
        model, total, running = self._solver.model, np.zeros(len(x)), np.arange(len(x))
        for step in range(RUN_STEPS):
            mode = self._solver.solve(x, phase)[1][:, 0]
            value = quadratic(model.P[phase], x - model.cycle[phase])
            done = (value < RUN_TAIL * total[running]) | (mode < 0) | (step == RUN_STEPS - 1)
            total[running[done]] += value[done]
            running, x, phase, mode = running[~done], x[~done], phase[~done], mode[~done]
            if not len(running):
                break
            total[running] += stage_cost(model, x, phase, mode)
            x, phase = advance(model, x, phase, mode), (phase + 1) % len(model.cycle)
        return total
