"""Compare single answers with exact MPC, at states off the grid."""

from dataclasses import replace

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.controllers.law import Law, Status
from lcmpc_explicit.controllers.verdict import Agreement
from lcmpc_explicit.design import Design
from lcmpc_explicit.exact.branch_and_bound import sequence_cost
from lcmpc_explicit.exact.model import advance, stage_cost
from lcmpc_explicit.exact.solver import Solver

_TINY_COST = 1e-300  # stands in for an optimal cost of 0, so that it can be divided by


def compare_answers(controller: Law, solver: Solver, x: Floats, phase: Ints) -> Agreement:
    """How ``controller`` and the optimum differ at these states.

    The regret is the share by which the best sequence that starts with the controller's mode costs
    more than the optimal sequence.
    """
    cost, optimal = solver.solve(x, phase)
    mode, status = controller.first_answers(x, phase)
    feasible = np.isfinite(cost)
    served = mode >= 0
    certified = status == Status.CERTIFIED
    both = feasible & served
    differ = np.flatnonzero(both & (mode != optimal[:, 0]))
    forced = _forced_cost(controller.design, solver, x[differ], phase[differ], mode[differ])
    regret = np.zeros(len(x))
    regret[differ] = forced / np.maximum(cost[differ], _TINY_COST) - 1
    finite = both & np.isfinite(regret)
    worst = int(np.where(finite, regret, -1).argmax())
    return {
        "samples": len(x),
        "feasible": int(feasible.sum()),
        "same_mode": 1 - len(differ) / int(both.sum()) if both.any() else None,
        "mean_regret": float(regret[finite].mean()) if finite.any() else None,
        "max_regret": float(regret[worst]) if finite.any() else None,
        "worst": {"state": x[worst].tolist(), "phase": int(phase[worst])} if finite.any() else None,
        "infeasible_modes": int(np.isinf(regret).sum()),
        "feasible_without_mode": int((feasible & ~served).sum()),
        "infeasible_with_mode": int((~feasible & served & ~certified).sum()),
        "infeasible_but_certified": int((~feasible & certified).sum()),
    }


def _forced_cost(design: Design, solver: Solver, x: Floats, phase: Ints, mode: Ints) -> Floats:
    """The cost of the best sequence from each state that starts with ``mode``."""
    model, horizon = solver.model, solver.horizon
    if horizon == 1:
        work = np.empty((2, x.shape[1]))
        rows = zip(x, phase, mode.astype(np.int8), strict=True)
        return np.array([sequence_cost(model, s, j, np.array([u]), work) for s, j, u in rows])
    # The outer sets still hold, as a shorter horizon has a smaller feasible set.
    shorter = Solver(replace(design, problem=design.problem.replace(horizon=horizon - 1)))
    rest = shorter.solve(advance(model, x, phase, mode), (phase + 1) % len(model.cycle))[0]
    return stage_cost(model, x, phase, mode) + rest
