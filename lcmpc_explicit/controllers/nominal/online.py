"""The two controllers that solve online, in the form that the simulation takes."""

from __future__ import annotations

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.controllers.law import BatchController, Status
from lcmpc_explicit.design import Design
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.exact.solver import Solver
from lcmpc_explicit.exact.standard import solve_standard, standard_solver
from lcmpc_explicit.table import Table, catalog_of


def _answers(mode: Ints) -> tuple[Ints, Ints]:
    return mode.astype(np.int64), np.where(mode < 0, Status.OUTSIDE, Status.UNCERTIFIED)


class ExactController:
    """Limit-cycle FCS-MPC, solved exactly at every step."""

    kind, memory_size = "exact", 0

    def __init__(self, design: Design) -> None:
        self.design, self.solver = design, Solver(design)

    def decide(self, x: Floats, phase: Ints, memory: Ints) -> tuple[Ints, Ints]:
        return _answers(self.solver.solve(x, phase)[1][:, 0])

    def start_costs(self, x: Floats, phase: Ints) -> Floats:
        return self.solver.solve(x, phase)[0]


class StandardController:
    """The output-tracking FCS-MPC, which knows nothing of the cycle."""

    kind = "standard"

    def __init__(self, design: Design) -> None:
        self.design, self.memory_size = design, design.problem.horizon
        self._constants = standard_solver(design)

    def decide(self, x: Floats, phase: Ints, memory: Ints) -> tuple[Ints, Ints]:
        solve_standard(*self._constants, x, phase, memory)
        return _answers(memory[:, 0])

    def start_costs(self, x: Floats, phase: Ints) -> Floats:
        return solve_standard(
            *self._constants, x, phase, np.full((len(x), self.memory_size), -1, np.int8)
        )


def find_controller(source: Table | Design, kind: str | None) -> BatchController:
    """The controller of this kind; by default a table's best, or a design's exact MPC."""
    design = source if isinstance(source, Design) else catalog_of(source).store.design
    if kind == "standard":
        return StandardController(design)
    if kind == "exact" or (kind is None and isinstance(source, Design)):
        return ExactController(design)
    if isinstance(source, Design):
        raise InputError(f"controller: {kind!r} needs a table; build one, or use exact or standard")
    return catalog_of(source).any_kind(kind)
