"""An exported regulator, compiled on the host and run beside the one that it was made from."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.bounds.family import family_of
from lcmpc_explicit.codegen.library import Library
from lcmpc_explicit.controllers.law import Stepping
from lcmpc_explicit.controllers.regulator.generator import nearest_counts
from lcmpc_explicit.controllers.regulator.law import RegulatorLaw
from lcmpc_explicit.controllers.regulator.readings import shares_of_counts


class _Memories(NamedTuple):
    c_float: np.ndarray
    c_counts: np.ndarray
    python_float: Ints
    python_counts: Ints


class CompiledRegulator(Stepping):
    """The C's float entry closes the loop. Both entries are held against Python at every step."""

    def __init__(self, original: RegulatorLaw, library: Library) -> None:
        self._problem, self._stepper, self._library = original.design.problem, original, library

    def blank_memory(self, runs: int) -> _Memories:
        states = np.zeros((2, runs, self._library.functions.state_size() // 4), np.int32)
        self._library.call("init", 2 * runs, states)
        return _Memories(
            states[0], states[1], self._stepper.blank_memory(runs), self._stepper.blank_memory(runs)
        )

    def give_set_points(self, memory: _Memories, conditions: Floats) -> None:
        family = family_of(self._problem)
        for index, name in enumerate(family.set_points):
            values = conditions[:, family.names.index(name)].astype(np.float32)
            for state in memory[:2]:
                self._library.call(
                    "set_point", len(values), state, np.array([index], np.uint8), values
                )
        self._stepper.give_set_points(memory.python_float, conditions)
        self._stepper.give_set_points(memory.python_counts, conditions)

    def step(self, x: Floats, phase: Ints, applied: Ints, memory: _Memories) -> tuple[Ints, Ints]:
        stepper, counts = self._stepper, nearest_counts(self._problem, x)
        with np.errstate(over="ignore"):
            from_floats = self._control(
                "control_float", memory.c_float, x.astype(np.float32), applied
            )
        from_counts = self._control("control", memory.c_counts, counts.astype(np.int32), applied)
        expected = stepper.step_shares(
            shares_of_counts(stepper.scaling, counts), applied, memory.python_counts
        )[:2]
        for entry, found, wanted in (
            ("float", from_floats, stepper.step(x, phase, applied, memory.python_float)),
            ("integer", from_counts, expected),
        ):
            if (
                not self._library.faults
                and (wrong := np.not_equal(found, wanted).any(axis=0)).any()
            ):
                self._library.faults.append(
                    f"the C's {entry} entry differs from Python, first at "
                    f"{x[wrong.argmax()].tolist()}"
                )
        return np.minimum(from_floats[0], len(self._problem.plant.A) - 1), from_floats[1]

    def _control(
        self, function: str, state: np.ndarray, readings: np.ndarray, applied: Ints
    ) -> tuple[Ints, Ints]:
        mode, status = np.full(len(state), -1, np.int8), np.zeros(len(state), np.int32)
        self._library.call(
            function,
            len(state),
            state,
            np.ascontiguousarray(readings),
            applied.astype(np.uint8),
            mode,
            status,
        )
        return mode.astype(np.int64), status
