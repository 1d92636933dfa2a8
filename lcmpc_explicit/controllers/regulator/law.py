"""The ``regulator`` controller, for many runs at once and for a user's single one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from lcmpc_explicit.arguments import as_index, as_state
from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.bounds.family import family_of
from lcmpc_explicit.controllers.controller import Controller
from lcmpc_explicit.controllers.law import Law, Status
from lcmpc_explicit.controllers.regulator.form import Regulator
from lcmpc_explicit.controllers.regulator.sensing.channels import (
    harmless_rails,
    noise_bound,
    top_counts,
)
from lcmpc_explicit.controllers.regulator.sensing.reader import nearest_counts
from lcmpc_explicit.controllers.regulator.step.stepper import Stepper
from lcmpc_explicit.design import Design
from lcmpc_explicit.design.steady import reference_sizes
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem import Problem, reading_names
from lcmpc_explicit.problem.checks import shaped
from lcmpc_explicit.problem.hardware import rails

#: A run is near its reference if it ends within this share of it, as in the data sheet's steps.
_NEAR = 0.02


class RegulatorLaw(Law):
    """The regulator as a `Law`. It compensates for a delay itself, from the mode in force."""

    kind = "regulator"
    proven_status = Status.SAFE
    follows_cycle = False

    def __init__(self, design: Design, regulator: Regulator) -> None:
        self.design = design
        self.regulator = regulator
        self.stepper = Stepper(regulator)
        self.memory_size = len(self.stepper.blank)

    def blank_memory(self, runs: int) -> Ints:
        return self.stepper.blank_memory(runs)

    def give_set_points(self, memory: Ints, conditions: Floats) -> None:
        self.stepper.give_set_points(memory, conditions)

    def step(self, x: Floats, phase: Ints, applied: Ints, memory: Ints) -> tuple[Ints, Ints]:
        return self.stepper.step(x, phase, applied, memory)

    def decide(self, x: Floats, phase: Ints, memory: Ints) -> tuple[Ints, Ints]:
        """The modes to apply now, and their statuses.

        With a delay, the modes are the `first_modes`, and ``memory`` is not changed.
        """
        if not self.design.problem.hardware.delay:
            return self.step(x, phase, phase, memory)
        applied = self.first_modes(x)
        mode, status = self.step(x, phase, applied, memory.copy())
        return np.where(mode < 0, -1, applied), status

    def first_modes(self, x: Floats) -> Ints:
        """The mode to apply until the first answer acts: the first that is SAFE, or else 0."""
        modes = np.arange(len(self.design.problem.plant.A))
        if (band_of := self.regulator.shield.band_of) is not None:  # one mode stands for its band
            modes = np.sort(np.unique(band_of, return_index=True)[1])
        applied = modes[:, None].repeat(len(x), axis=1)
        statuses = [self.step(x, held, held, self.blank_memory(len(x)))[1] for held in applied]
        return modes[np.argmax(np.equal(statuses, Status.SAFE), axis=0)]

    def choose_phase(self, x: Floats, applied: int = -1) -> int:
        """The regulator has no phase, so this is 0 where it has a mode, and -1 elsewhere."""
        return min(int(self.first_answers(x[None], np.zeros(1, int))[0][0]), 0)

    def why_no_mode(self, readings: Floats) -> str:
        return self.describe_rails(readings[None]) or (
            "the state that its readings stand for lies outside the constraints; start inside them"
        )

    def describe_rails(self, readings: Floats) -> str | None:
        """Words for a channel that one of these readings (M, c) puts on a rail, if that counts."""
        problem = self.design.problem
        if not (adc := problem.hardware.adc):
            return None
        counts = nearest_counts(problem, readings)
        on_rail = np.array([counts.min(axis=0) == 0, counts.max(axis=0) == top_counts(problem)])
        if self.regulator.shield.scaling:
            on_rail &= ~harmless_rails(problem)
        for side, c in np.argwhere(on_rail):
            name, end = reading_names(problem)[c], rails(adc)[side][c]
            return (
                f"the ADC's range for {name} ends at {end:.3g}, and a reading there could be of "
                "any value beyond; let [adc] reach past it"
            )
        return None

    def run_length(self, last_change: int) -> int:
        """Enough samples for the soft start and the last change, and for the output to settle."""
        timing = self.regulator.timing
        return max(last_change, timing.start) * 3 // 2 + 3 * timing.settling

    def covered_noise(self) -> Floats:
        return noise_bound(self.design.problem)

    def departures(self, true_problems: Sequence[Problem]) -> list[str]:
        family = family_of(self.design.problem)
        beyond = dict.fromkeys(
            f"{name} = {one.parameters[name]:g}"
            for one in true_problems
            for name in family.parameters_outside(one)
        )
        return [f"{value} is not within the ranges and tolerances" for value in beyond]

    def allowed_miss(self) -> Floats:
        problem = self.design.problem
        return _NEAR * reference_sizes(problem) if problem.max_error is None else problem.max_error


class RegulatorController(Controller):
    """The `Controller` of a regulator."""

    def __init__(self, law: RegulatorLaw) -> None:
        super().__init__(law)
        self._family = family_of(self._problem)
        self._conditions = self._family.nominal[None, : self._family.conditions].copy()

    def reset(self, x: ArrayLike, *, phase: int | None = None, mode: int | None = None) -> int:
        state = as_state(x, len(reading_names(self._problem)))[None]
        self.mode = self._given_mode(mode)
        if phase is not None:
            as_index(phase, self._period, "phase")
        first_mode = int(self._law.first_answers(state, np.zeros(1, int))[0][0])
        if self._problem.hardware.delay and mode is None:
            self.mode = first_mode
        self._memory = self._law.blank_memory(1)
        self.phase = min(first_mode, 0)
        self._law.give_set_points(self._memory, self._conditions)
        return self.phase

    def step(self, x: ArrayLike) -> tuple[int, Status]:
        state = as_state(x, len(reading_names(self._problem)))
        delay = self._problem.hardware.delay
        if delay and self.mode < 0:
            return -1, Status.OUTSIDE if np.isfinite(state).all() else Status.INVALID
        applied = np.array([self.mode])
        modes, statuses = self._law.step(state[None], np.zeros(1, int), applied, self._memory)
        mode = int(modes[0])
        self.mode = mode if delay else -1
        self.phase = min(mode, 0)
        return mode, Status(statuses[0])

    def set_point(self, value: float | Mapping[str, float]) -> None:
        names = self._family.set_points
        if not names:
            return super().set_point(value)
        # A bare number is ambiguous with several set points, so it gets a name that is refused.
        default_name = names[0] if len(names) == 1 else ""
        given = value if isinstance(value, Mapping) else {default_name: value}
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
        return self._law.give_set_points(self._memory, conditions)
