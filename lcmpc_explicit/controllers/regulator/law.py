"""The ``regulator`` controller, for many runs at once and for a user's single one."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from lcmpc_explicit.arguments import as_index, as_state
from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.bounds.family import family_of
from lcmpc_explicit.controllers.controller import Controller
from lcmpc_explicit.controllers.law import Status
from lcmpc_explicit.controllers.nominal.figures import CheckedRegulator
from lcmpc_explicit.controllers.regulator.step import LAST, STATUS, Stepper
from lcmpc_explicit.design import Design
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem.checks import shaped


class RegulatorController:
    """It deals with a delay itself, so `decide` takes readings and gives the modes now in force."""

    kind = "regulator"

    def __init__(self, design: Design, checked: CheckedRegulator) -> None:
        self.design, (self.regulator, self.figures) = design, checked
        self.stepper = Stepper(design.problem, self.regulator)
        self.memory_size = self.stepper.memory_size

    def decide(self, x: Floats, phase: Ints, memory: Ints) -> tuple[Ints, Ints]:
        """Modes and statuses; the phase plays no part."""
        self._begin(memory)
        if not self.design.problem.hardware.delay:
            return self.stepper.step(x, phase, memory)
        running = np.isin(memory[:, STATUS], (Status.SAFE, Status.UNCERTIFIED))
        applied = memory[:, LAST].copy()
        if not running.all():
            applied[~running] = self.first_modes(x[~running])
        mode, status = self.stepper.step(x, applied, memory)
        return np.where(mode < 0, -1, applied), status

    def start_costs(self, x: Floats, phase: Ints) -> Floats:
        """Every phase is as good."""
        return np.zeros(len(x))

    def give_set_points(self, memory: Ints, conditions: Floats) -> None:
        """Tell each run those of its ``conditions`` (M, k) that are set points."""
        self._begin(memory)
        self.stepper.give_set_points(memory, conditions)

    def first_modes(self, x: Floats) -> Ints:
        """The modes to hold through the delay of a start: the first that is SAFE, or else 0."""
        safe = [
            self.stepper.step(x, np.full(len(x), u), self.stepper.blank_memory(len(x)))[1]
            == Status.SAFE
            for u in range(len(self.design.problem.plant.A))
        ]
        return np.argmax(safe, axis=0)

    def _begin(self, memory: Ints) -> None:
        if (blank := memory[:, STATUS] < 0).any():
            memory[blank] = self.stepper.blank_memory(1)


class RegulatingController(Controller):
    """The `Controller` of a regulator."""

    def __init__(self, batch: RegulatorController) -> None:
        super().__init__(batch)
        self._regulator, self._family = batch, family_of(self._problem)
        self._conditions = self._family.nominal[None, : self._family.conditions].copy()
        self._memory = batch.stepper.blank_memory(1)

    def reset(self, x: ArrayLike, *, phase: int | None = None, mode: int | None = None) -> int:
        state, stepper, delay = (
            as_state(x, self._shape[0])[None],
            self._regulator.stepper,
            self._problem.hardware.delay,
        )
        self.mode = self._given_mode(mode)
        if phase is not None:
            as_index(phase, self._period, "phase")
        served = stepper.step(state, np.zeros(1, int), stepper.blank_memory(1))[0][0] >= 0
        if delay and mode is None and served:
            self.mode = int(self._regulator.first_modes(state)[0])
        self._memory, self.phase = stepper.blank_memory(1), 0 if served else -1
        stepper.give_set_points(self._memory, self._conditions)
        return self.phase

    def step(self, x: ArrayLike) -> tuple[int, Status]:
        state, delay = as_state(x, self._shape[0]), self._problem.hardware.delay
        if delay and self.mode < 0:
            return -1, Status.OUTSIDE if np.isfinite(state).all() else Status.INVALID
        modes, statuses = self._regulator.stepper.step(
            state[None], np.array([self.mode]), self._memory
        )
        self.mode, self.phase = int(modes[0]) if delay else -1, min(int(modes[0]), 0)
        return int(modes[0]), Status(statuses[0])

    def set_point(self, value: float | Mapping[str, float]) -> None:
        names = self._family.set_points
        if not names:
            return super().set_point(value)
        given = (
            value if isinstance(value, Mapping) else {names[0] if len(names) == 1 else "": value}
        )
        conditions = self._conditions.copy()
        for name, number in given.items():
            if name not in names:
                raise InputError(f"set_point: give a mapping from {' and '.join(names)} to values")
            least, most = self._problem.ranges[name]
            wanted = float(shaped(number, f"set_point {name}", "one number", ()))
            if not least <= wanted <= most:
                raise InputError(
                    f"set_point: {name} = {wanted:g} is not in its range, {least:g} to {most:g}"
                )
            conditions[0, self._family.names.index(name)] = wanted
        self._conditions = conditions
        return self._regulator.stepper.give_set_points(self._memory, conditions)
