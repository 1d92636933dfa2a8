"""Measure proven controllers against exact MPC, from the same seeded starts.

The figures are those that `verify` measures, from other samples and with less work.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.controllers.grid.costs import RUN_TAIL, closed_loop_costs
from lcmpc_explicit.controllers.grid.proof import Proof
from lcmpc_explicit.controllers.grid.prover import Prover
from lcmpc_explicit.controllers.law import default_steps
from lcmpc_explicit.controllers.nominal.figures import Performance, feasible_starts, ratio_of_sums
from lcmpc_explicit.controllers.site import Site
from lcmpc_explicit.design import Design
from lcmpc_explicit.exact.model import advance, quadratic, stage_cost
from lcmpc_explicit.exact.solver import Solver
from lcmpc_explicit.geometry.grid import Grid

_FEWEST_RUNS, _MOST_RUNS = 64, 400
_STEPS = 160_000  # of all runs together, so that a slow plant gets fewer runs


class Evaluator:
    """Uniform MPC-feasible starts, with exact MPC's closed-loop cost from those that need it."""

    def __init__(self, design: Design, solver: Solver) -> None:
        self._design, self.solver, self._steps = design, solver, default_steps(design)
        divisor = 4 if solver.is_slow else 1
        self._runs = int(np.clip(_STEPS // self._steps, _FEWEST_RUNS, _MOST_RUNS // divisor))
        self._x, self._phase = feasible_starts(solver)
        self._exact = np.full(len(self._x), np.nan)

    def run_ahead(self) -> None:
        """Run exact MPC from the starts that a good proof will be measured from."""
        first = slice(self._runs)
        self._exact[first] = self.exact_costs(self._x[first], self._phase[first])

    def on(self, design: Design) -> Evaluator:
        """The same starts, for a design that differs only in what it asks of a proof."""
        other = copy.copy(self)
        other._design = design
        return other

    def coverage(self, prover: Prover) -> float:
        """The coverage that every proof of this prover has."""
        covered = self._covered(prover.grid, prover.proven, prover.basin, self._x, self._phase)
        return float(covered.mean())

    def _covered(self, grid: Grid, proven: Bools, basin: float, x: Floats, phase: Ints) -> Bools:
        """Which starts lie in the ``proven`` cells (p, cells) or in the basin."""
        model = self.solver.model
        in_basin = quadratic(model.P[phase], x - model.cycle[phase]) < basin
        return proven[phase, grid.flatten(grid.index(x))] | in_basin

    def measure(self, proof: Proof) -> Performance:
        """The performance of a proof's modes."""
        costs = partial(closed_loop_costs, self._design, self.solver.model, proof.grid, proof.mode)
        certified = partial(self._covered, proof.grid, proof.rank >= 0, proof.basin)
        return self.measure_by(certified, costs)

    def measure_by(
        self, certified: Callable[[Floats, Ints], Bools], costs: Callable[[Floats, Ints], Floats]
    ) -> Performance:
        """The performance of any controller, from what it certifies and what its runs cost."""
        x, phase = self._x, self._phase
        covered = certified(x, phase)
        runs = np.flatnonzero(covered)[: self._runs]
        new = runs[np.isnan(self._exact[runs])]
        self._exact[new] = self.exact_costs(x[new], phase[new])
        return Performance(
            float(covered.mean()), *ratio_of_sums(costs(x[runs], phase[runs]), self._exact[runs])
        )

    def exact_costs(self, x: Floats, phase: Ints) -> Floats:
        """Exact MPC's closed-loop costs; a run stops as in `closed_loop_costs`."""
        model, total, running = self.solver.model, np.zeros(len(x)), np.arange(len(x))
        hints = None
        for _ in range(self._steps if len(x) else 0):
            plan = self.solver.solve(x, phase, screen=False, hints=hints)[1]
            mode = plan[:, 0]
            last = model.cycle_modes[(phase + plan.shape[1]) % len(model.cycle)]
            value = quadratic(model.P[phase], x - model.cycle[phase])
            done = (value < RUN_TAIL * total[running]) | (mode < 0)
            total[running[done]] += value[done]
            hints = np.column_stack([plan[:, 1:], last]).astype(np.int8)[~done]
            running, x, phase, mode = running[~done], x[~done], phase[~done], mode[~done]
            if not len(running):
                break
            total[running] += stage_cost(model, x, phase, mode)
            x, phase = advance(model, x, phase, mode), (phase + 1) % len(model.cycle)
        return total


def evaluator_of(site: Site) -> Evaluator:
    """The evaluator that the kinds of one build share."""
    return Evaluator(site.design, site.solver)
