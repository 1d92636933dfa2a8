"""What the regulator's two steps share: reading the channels, the memory, and the set points."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.bounds.family import family_of
from lcmpc_explicit.controllers.law import Stepping
from lcmpc_explicit.controllers.regulator.sensing.reader import Reader, set_point_shares
from lcmpc_explicit.controllers.regulator.shield.proof import Shield
from lcmpc_explicit.problem import Problem


class Stepper(Stepping):
    """Steps many runs at once. A run's memory is one row of integers, which starts as ``blank``.

    The estimates of the k conditions, and the set points among them, begin at ``first_condition``.
    """

    def __init__(self, problem: Problem, shield: Shield, blank: Ints, first_condition: int) -> None:
        self.problem = problem
        self.reader = Reader(problem, shield.scaling)
        self.blank = blank
        self._family = family = family_of(problem)
        self._set_points = [family.names.index(name) for name in family.set_points]
        self._first_condition = first_condition

    def blank_memory(self, runs: int) -> Ints:
        return np.tile(self.blank, (runs, 1))

    def give_set_points(self, memory: Ints, conditions: Floats) -> None:
        for c in self._set_points:
            memory[:, self._first_condition + c] = set_point_shares(
                self._family, c, conditions[:, c]
            )

    def set_points_in(self, memory: Ints) -> Ints:
        """The set points that these runs were given, as shares of their ranges."""
        return memory[:, self._first_condition :][:, self._set_points]

    def step(self, x: Floats, phase: Ints, applied: Ints, memory: Ints) -> tuple[Ints, Ints]:
        """The modes and the statuses. ``phase`` is unused, and ``applied`` only serves a delay."""
        return self.step_shares(self.reader.of_floats(x), applied, memory)

    @abstractmethod
    def step_shares(
        self, shares: Ints, applied: Ints, memory: Ints, wanted: Ints | None = None
    ) -> tuple[Ints, Ints]:
        """The same from what `Reader` gives. Modes that are ``wanted`` replace the table's."""

    @abstractmethod
    def best_modes(self, shares: Ints, applied: Ints, memory: Ints) -> Ints:
        """The MPC's optimum for this step, solved online. ``memory`` is not changed."""
