"""Exported C, compiled with the host's compiler and called on many states at once."""

from typing import Any, NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.codegen.library import Library
from lcmpc_explicit.controllers.law import Law, Status


class Answers(NamedTuple):
    """What M calls of one function returned or wrote; each has shape (M,)."""

    mode: Ints  # -1 where there is none
    status: Ints
    phase: Ints


class CompiledLaw(Law):
    """The exported C in the place of ``original``, the law that it was made from."""

    def __init__(self, original: Law, library: Library) -> None:
        self.kind, self.design, self.library = original.kind, original.design, library
        self.memory_size, self.memory_type = original.memory_size, original.memory_type

    def call(
        self,
        function: str,
        readings: Floats | Ints,
        phase: Ints,
        mode: Ints | None = None,
        memory: np.ndarray | None = None,
    ) -> Answers:
        """Call a function for each row of ``readings``; see templates/batch.c."""
        count = len(readings)
        with np.errstate(over="ignore"):
            readings = np.ascontiguousarray(readings, "f4" if readings.dtype.kind == "f" else "i4")
        phases, status = np.array(phase, np.uint32), np.zeros(count, np.int32)
        modes = np.full(count, -1, np.int8) if mode is None else np.array(mode, np.int8)
        memory = status if memory is None else memory
        self.library.call(function, count, readings, phases, modes, memory, status)
        if mode is not None:
            modes[status > Status.UNCERTIFIED] = -1
        return Answers(modes.astype(np.int64), status, phases.astype(np.int64))

    def blank_memory(self, runs: int) -> Ints:
        """The plans are cleared by the C's own function."""
        memory = np.zeros_like(super().blank_memory(runs))
        if self.memory_size:
            readings = np.zeros((runs, len(self.design.problem.lower)))
            self.call("reset", readings, np.zeros(runs, int), None, memory)
        return memory

    def decide(self, x: Floats | Ints, phase: Ints, memory: Ints) -> tuple[Ints, Ints]:
        """Readings that are integers go to the functions for counts."""
        function = "step" if self.memory_size else entry_for("lookup", x)
        return self.call(function, x, phase, None, memory)[:2]

    def step(self, x: Floats | Ints, phase: Ints, applied: Ints, memory: Ints) -> tuple[Ints, Ints]:
        """With a delay, the prediction is the C's too."""
        problem = self.design.problem
        if not problem.hardware.delay:
            return self.decide(x, phase, memory)
        ahead: Any = np.zeros(x.shape, "f4" if x.dtype.kind == "f" else "i4")
        refused = self.call(entry_for("predict", x), x, phase, applied, ahead).status
        # A phase out of range makes sure that no plan is made from a refused prediction.
        phase = np.where(refused, problem.period, (phase + 1) % problem.period)
        mode, status = self.decide(ahead, phase, memory)
        return mode, np.where(refused, refused, status)

    def may_start(self, x: Floats | Ints, applied: Ints) -> Bools:
        """The C's start test. The export of an earlier release has none, and refuses nothing."""
        if not self.library.has(function := entry_for("may_start", x)):
            return super().may_start(x, applied)
        return self.call(function, x, np.zeros(len(x), int), applied).status != 0


def entry_for(function: str, readings: Floats | Ints) -> str:
    """The form of a function that takes such readings."""
    return function if readings.dtype.kind == "f" else f"{function}_counts"
