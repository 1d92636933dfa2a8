"""The one closed loop. Simulations, checks of exported C, python-control and ngspice all use it.

`Loop` is the controller's side, and knows when an answer takes effect. `close_loop` joins it to a
plant that we simulate ourselves.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.controllers.law import Law, Status, Stepping
from lcmpc_explicit.problem import Problem


class Tick(NamedTuple):
    """What one sample gave in each of M runs."""

    answer: Ints  # the mode that was asked for, or -1; with a delay it is for the next sample
    status: Ints  # of that answer
    acting: Ints  # the mode that drives the plant; without an answer, the last one stays
    mode: Ints  # the same, but -1 where the controller has failed to give one
    mode_status: Ints  # the status that goes with ``mode``


class Loop:
    """Keeps each run's phase, memory and mode in force, from one sample to the next."""

    def __init__(
        self, law: Stepping, problem: Problem, phase: Ints, applied: Ints, memory: Any = None
    ) -> None:
        self._law, self._delay, self._period = law, problem.hardware.delay, problem.period
        self.phase, self.applied = phase, applied
        self.is_proven = np.zeros(len(phase), bool)  # where ``applied`` was a CERTIFIED answer
        self.memory = law.blank_memory(len(phase)) if memory is None else memory

    def give_set_points(self, conditions: Floats) -> None:
        """Tell the law the true values (M, k) of the ranges, of which it takes its set points."""
        self._law.give_set_points(self.memory, conditions)

    def tick(self, readings: Any) -> Tick:
        """Answer this sample's readings (M, n), and move on to the next sample."""
        before = self.applied
        answer, status = self._law.step(readings, self.phase, before, self.memory)
        if self._delay:
            status = self._law.with_start(status, readings, before, self.is_proven, self.memory)
            self.is_proven = status == Status.CERTIFIED
        self.phase = (self.phase + 1) % self._period
        self.applied = np.where(answer < 0, before, answer)
        acting = before if self._delay else self.applied
        return Tick(answer, status, acting, np.where(answer < 0, -1, acting), status)


class SelfStartingLoop(Loop):
    """A loop in which the law also chooses the mode that is in force through the first delay.

    ``pending`` are the last answers, which take effect at the next sample; -1 before the start.
    """

    def __init__(self, law: Law, phase: Ints) -> None:
        super().__init__(law, law.design.problem, phase, np.zeros(len(phase), np.int64))
        self._own, self.pending = law, np.full(len(phase), -1)
        self._pending_status: Ints = np.full(len(phase), Status.OUTSIDE)

    def tick(self, readings: Floats) -> Tick:
        if not self._delay:
            return super().tick(readings)
        if (self.pending < 0).all():
            self.pending, self._pending_status = self._own.decide(readings, self.phase, self.memory)
            self.is_proven = self._pending_status == Status.CERTIFIED
        mode, status, self.applied = self.pending, self._pending_status, np.maximum(self.pending, 0)
        tick = super().tick(readings)
        self.pending = np.where(mode < 0, -1, tick.answer)
        self._pending_status = np.where(mode < 0, status, tick.status)
        self.is_proven &= mode >= 0
        if not self._own.follows_cycle:
            mode, status = np.minimum(mode, tick.mode), tick.status
        elif (refused := mode < 0).any():
            # These runs had no mode in force, so a plan from their prediction would be false.
            self.memory[refused] = self._own.blank_memory(1)
        return Tick(self.pending, self._pending_status, tick.acting, mode, status)


class TruePlant(Protocol):
    """The plant's side of a simulated loop."""

    def measure(self, step: int, x: Floats, mode: Ints, error: Floats) -> Floats:
        """What the controller reads at the states ``x`` (M, n), with ``mode`` in force."""

    def advance(self, step: int, x: Floats, phase: Ints, mode: Ints) -> Floats:
        """The next states, before the disturbance."""

    def new_conditions(self, step: int) -> Floats | None:
        """The values (M or 1, k) of the ranges, if they are new at this step."""


class Sample(NamedTuple):
    """One sample of M runs."""

    x: Floats
    phase: Ints
    tick: Tick
    after: Floats  # the states at the sample's end


def close_loop(
    loop: Loop, plant: TruePlant, x: Floats, errors: Iterable[Floats], halt: bool = False
) -> Iterator[Sample]:
    """Run from ``x`` (M, n), one sample for each measurement error and disturbance in ``errors``.

    With more sensors than states, the disturbance is padded to the same length as the error.
    With ``halt``, a run that is left without a mode stands still from then on.
    """
    halted = np.zeros((len(x), 1), bool)
    for step, (error, disturbance) in enumerate(errors):
        if (conditions := plant.new_conditions(step)) is not None:
            loop.give_set_points(conditions)
        phase, tick = loop.phase, loop.tick(plant.measure(step, x, loop.applied, error))
        after = plant.advance(step, x, phase, tick.acting) + disturbance[..., : x.shape[1]]
        if halt:
            halted[:, 0] |= tick.mode < 0
            after = np.where(halted, x, after)
        yield Sample(x, phase, tick, after)
        x = after
