"""Run the step's program in Python, for many runs at once."""

from __future__ import annotations

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.bounds.family import family_of
from lcmpc_explicit.controllers.law import Status, Stepping
from lcmpc_explicit.controllers.regulator.form import Regulator
from lcmpc_explicit.controllers.regulator.sensing.reader import Reader, set_point_shares
from lcmpc_explicit.controllers.regulator.step.program import (
    ANSWER,
    EARLIER,
    RUNNING,
    SAFE,
    TRUSTED,
    Program,
)
from lcmpc_explicit.controllers.regulator.step.tape import Tape
from lcmpc_explicit.controllers.regulator.step.tree import ZERO, Assignment, choice, local
from lcmpc_explicit.problem import Problem

#: A run's memory holds the last status and the last answer, and then the program's kept variables.
_HEAD = ("status", "last")


class Stepper(Stepping):
    """A run's memory is one row of integers. `Reader` stands in for the program's first parts."""

    def __init__(self, regulator: Regulator) -> None:
        self.problem = problem = regulator.problem
        program = regulator.program
        self.reader = Reader(problem, program.scaling)
        self.blank = np.array([Status.INVALID, 0, *program.kept.values()], np.int64)
        self._regulator, self._family = regulator, family_of(problem)
        memory = [*_HEAD, *program.kept]
        self._set_points = [self._family.names.index(name) for name in self._family.set_points]
        self._set_point_columns = [memory.index(f"condition{c}") for c in self._set_points]
        shares = [f"x{i}" for i in range(len(problem.lower))]
        shares += [*(f"measured{c}" for c in range(len(problem.ranges))), "in_range"]
        tables = {name: table.values for name, table in program.tables.items()}
        for row, columns in program.gains.items():
            tables[f"{row.removeprefix('by_')}_gains"] = np.array(columns, np.int64, ndmin=2).T
        self._tape = Tape([*memory, "applied", *shares], tables)
        self._choose = self._tape.write([*_opening(problem, program), *program.choose])
        status, last = map(local, _HEAD)
        verdict = choice(SAFE, Status.SAFE, Status.UNCERTIFIED)
        closing = Assignment(status, verdict), Assignment(last, ANSWER)
        self._finish = self._tape.write([*program.finish, *closing])

    def blank_memory(self, runs: int) -> Ints:
        return np.tile(self.blank, (runs, 1))

    def give_set_points(self, memory: Ints, conditions: Floats) -> None:
        for c, column in zip(self._set_points, self._set_point_columns, strict=True):
            memory[:, column] = set_point_shares(self._family, c, conditions[:, c])

    def set_points_in(self, memory: Ints) -> Ints:
        """The set points that these runs were given, as shares of their ranges."""
        return memory[:, self._set_point_columns]

    def step(self, x: Floats, phase: Ints, applied: Ints, memory: Ints) -> tuple[Ints, Ints]:
        """The modes and the statuses. ``phase`` is unused, and ``applied`` only serves a delay."""
        return self.step_shares(self.reader.of_floats(x), applied, memory)

    def step_shares(
        self, shares: Ints, applied: Ints, memory: Ints, wanted: Ints | None = None
    ) -> tuple[Ints, Ints]:
        """The same from what `Reader` gives. Modes that are ``wanted`` replace the table's."""
        values, rows = self._run_to_wanted(shares, applied, memory), self._tape.rows
        if wanted is not None:
            values[rows["wanted"]] = wanted
        self._tape.run(self._finish, values)
        after, refusal = values[: len(self.blank)], values[rows["refusal"]]
        status, mode = after[0].copy(), after[1].copy()
        if refusal.any():  # such a run keeps all but its status
            status, mode = np.where(refusal, refusal, status), np.where(refusal, -1, mode)
            after = np.vstack([status, np.where(refusal, memory.T, after)[1:]])
        memory[:] = after.T
        return mode, status

    def best_modes(self, shares: Ints, applied: Ints, memory: Ints) -> Ints:
        """The MPC's optimum for this step, solved online. ``memory`` is not changed."""
        values = self._run_to_wanted(shares, applied, memory)
        return self._regulator.best_modes(lambda name: values[self._tape.rows[name]])

    def _run_to_wanted(self, shares: Ints, applied: Ints, memory: Ints) -> Ints:
        values = np.empty((len(self._tape.rows), len(shares)), np.int64)
        size = len(self.blank)
        values[:size], values[size] = memory.T, applied
        values[size + 1 : size + 1 + shares.shape[1]] = shares.T
        self._tape.run(self._choose, values)
        return values


def _opening(problem: Problem, program: Program) -> list[Assignment]:
    """What the frames of the C and the Verilog do first. ``refusal`` is a status, or else 0."""
    status, last, applied, x0, refusal = map(local, (*_HEAD, "applied", "x0", "refusal"))
    found = {refusal: choice(x0 < 0, ZERO - x0, 0), x0: choice(x0 < 0, 0, x0), EARLIER: last}
    if problem.hardware.delay:
        is_mode = (applied >= 0) & (applied < len(problem.plant.A))
        found[refusal] = choice(is_mode, found[refusal], Status.INVALID)
        found[EARLIER] = choice(is_mode, applied, 0)
    found[RUNNING] = status.equals(Status.SAFE) | status.equals(Status.UNCERTIFIED)
    found[TRUSTED] = status.equals(Status.SAFE) & last.equals(EARLIER)
    for variable, _ in program.measure:
        if variable.kind == "kept":
            found[variable] = local(variable.detail.replace("condition", "measured"))
    return [*map(Assignment._make, found.items()), program.point("by_region")]
