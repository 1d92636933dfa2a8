"""An exported regulator, compiled on the host and run beside the one that it was made from."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.bounds.family import family_of
from lcmpc_explicit.codegen.library import Library
from lcmpc_explicit.controllers.law import Stepping
from lcmpc_explicit.controllers.regulator.law import RegulatorLaw
from lcmpc_explicit.controllers.regulator.sensing.reader import nearest_counts

#: The C leaves its answer alone when it has none, and no mode has this number.
_NO_MODE = 255


class _Memories(NamedTuple):
    """Each entry of the C, and its twin in Python, has a memory of its own."""

    c_float: np.ndarray
    c_counts: np.ndarray
    python_float: Ints
    python_counts: Ints


class CompiledRegulator(Stepping):
    """Closes the loop through the C's float entry, and compares both entries with Python."""

    def __init__(self, original: RegulatorLaw, library: Library) -> None:
        self._problem = original.design.problem
        self._stepper = original.stepper
        self._library = library

    def blank_memory(self, runs: int) -> _Memories:
        words = self._library.functions.state_size() // np.dtype(np.int32).itemsize
        states = np.zeros((2, runs, words), np.int32)
        self._library.call("init", 2 * runs, states)
        return _Memories(
            states[0], states[1], self._stepper.blank_memory(runs), self._stepper.blank_memory(runs)
        )

    def give_set_points(self, memory: _Memories, conditions: Floats) -> None:
        family = family_of(self._problem)
        for index, name in enumerate(family.set_points):
            values = conditions[:, family.names.index(name)].astype(np.float32)
            for state in (memory.c_float, memory.c_counts):
                self._library.call(
                    "set_point", len(values), state, np.array([index], np.uint8), values
                )
        self._stepper.give_set_points(memory.python_float, conditions)
        self._stepper.give_set_points(memory.python_counts, conditions)

    def step(self, x: Floats, phase: Ints, applied: Ints, memory: _Memories) -> tuple[Ints, Ints]:
        stepper = self._stepper
        with np.errstate(over="ignore"):
            floats = x.astype(np.float32)
        mode, status = self._control("control_float", memory.c_float, floats, applied)
        self._compare(
            "float", x, (mode, status), stepper.step(x, phase, applied, memory.python_float)
        )

        counts = nearest_counts(self._problem, x)
        shares = stepper.reader.of_counts(counts)
        found = self._control("control", memory.c_counts, counts.astype(np.int32), applied)
        self._compare(
            "integer", x, found, stepper.step_shares(shares, applied, memory.python_counts)
        )
        # Faulty C may answer with a mode that does not exist, and the loop must still go on.
        return np.minimum(mode, len(self._problem.plant.A) - 1), status

    def _compare(
        self, entry: str, x: Floats, found: tuple[Ints, Ints], expected: tuple[Ints, Ints]
    ) -> None:
        """Record a difference in the modes or the statuses, unless a fault is already known."""
        wrong = np.not_equal(found, expected).any(axis=0)
        if wrong.any() and not self._library.faults:
            self._library.faults.append(
                f"the C's {entry} entry differs from Python, first at {x[wrong.argmax()].tolist()}"
            )

    def _control(
        self, function: str, state: np.ndarray, readings: np.ndarray, applied: Ints
    ) -> tuple[Ints, Ints]:
        mode = np.full(len(state), _NO_MODE, np.uint8)
        status = np.zeros(len(state), np.int32)
        self._library.call(
            function,
            len(state),
            state,
            np.ascontiguousarray(readings),
            applied.astype(np.uint8),
            mode,
            status,
        )
        return np.where(mode == _NO_MODE, -1, mode.astype(np.int64)), status
