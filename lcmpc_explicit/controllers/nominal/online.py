"""The two controllers that solve online, in the form that the simulation takes."""

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.controllers.law import Law, Status
from lcmpc_explicit.design import Design
from lcmpc_explicit.exact.model import mode_type
from lcmpc_explicit.exact.solver import Solver
from lcmpc_explicit.exact.standard import solve_standard, standard_solver


def _answers(mode: Ints) -> tuple[Ints, Ints]:
    return mode.astype(np.int64), np.where(mode < 0, Status.OUTSIDE, Status.UNCERTIFIED)


class ExactLaw(Law):
    """Limit-cycle FCS-MPC, solved exactly at every step."""

    kind = "exact"

    def __init__(self, design: Design) -> None:
        self.design, self.solver = design, Solver(design)

    def decide(self, x: Floats, phase: Ints, memory: Ints) -> tuple[Ints, Ints]:
        return _answers(self.solver.solve(x, phase)[1][:, 0])

    def start_costs(self, x: Floats, phase: Ints) -> Floats:
        return self.solver.solve(x, phase)[0]


class StandardLaw(Law):
    """The output-tracking FCS-MPC, which knows nothing of the cycle."""

    kind = "standard"

    def __init__(self, design: Design) -> None:
        self.design, self.memory_size = design, design.problem.horizon
        self.memory_type = mode_type(len(design.problem.plant.A))
        self._constants = standard_solver(design)

    def decide(self, x: Floats, phase: Ints, memory: Ints) -> tuple[Ints, Ints]:
        solve_standard(*self._constants, x, phase, memory)
        return _answers(memory[:, 0])

    def start_costs(self, x: Floats, phase: Ints) -> Floats:
        return solve_standard(*self._constants, x, phase, self.blank_memory(len(x)))
