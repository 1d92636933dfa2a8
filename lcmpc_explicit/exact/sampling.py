"""Seeded states at which to compare controllers, or to count the search's work."""

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.design import Design
from lcmpc_explicit.exact.model import Model
from lcmpc_explicit.exact.solver import Solver

_SMALL_GRID = 2**16  # states; `nodes_per_state` counts with the bounds that so many would get


def draw_states(model: Model, count: int, rng: np.random.Generator) -> tuple[Floats, Ints]:
    """``count`` (state, phase) pairs, uniform over the box and the phases."""
    x = rng.uniform(model.lower, model.upper, (count, len(model.axes)))
    return x, rng.integers(len(model.cycle), size=count)


def draw_feasible(solver: Solver, count: int, rng: np.random.Generator) -> tuple[Floats, Ints]:
    """Up to ``count`` pairs, uniform over those where the MPC is feasible.

    A feasible set too small to be hit at all is represented by the cycle's points.
    """
    states, phases, found = [], [], 0
    for _ in range(300):
        x, phase = draw_states(solver.model, max(count // 2, 500), rng)
        feasible = np.isfinite(solver.solve(x, phase)[0])
        states.append(x[feasible])
        phases.append(phase[feasible])
        if (found := found + int(feasible.sum())) >= count:
            break
    if not found:
        return solver.model.cycle.copy(), np.arange(len(solver.model.cycle))
    return np.concatenate(states)[:count], np.concatenate(phases)[:count]


def nodes_per_state(design: Design) -> float:
    """The mean number of nodes that the search visits for a state of a small grid.

    It uses a solver of its own, so the count does not depend on what has been solved before.
    """
    solver, rng = Solver(design), np.random.default_rng(0)
    solver.prepare(_SMALL_GRID, 1)
    return solver.nodes * float(solver.possible(*draw_states(solver.model, 400, rng)).mean())
