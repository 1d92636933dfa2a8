"""An exported regulator, compiled on the host and run beside the one that it was made from."""

from __future__ import annotations

import ctypes
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.bounds.family import family_of
from lcmpc_explicit.controllers.nominal.compiled import constant_faults, load_export
from lcmpc_explicit.controllers.regulator.export import nearest_counts
from lcmpc_explicit.controllers.regulator.law import RegulatorController
from lcmpc_explicit.controllers.regulator.readings import shares_of_counts
from lcmpc_explicit.controllers.regulator.shield import reading_adc


class _Memories(NamedTuple):
    c_float: np.ndarray
    c_counts: np.ndarray
    python_float: Ints
    python_counts: Ints


class CompiledRegulator:
    """The C's float entry closes the loop. Both entries are held against Python at every step."""

    def __init__(self, original: RegulatorController, folder: Path, prefix: str) -> None:
        self._problem, self._stepper = original.design.problem, original.stepper
        self._library = load_export(
            "regulator_batch.c", {"n": len(self._problem.lower)}, folder, prefix
        )
        adc, failed = reading_adc(self._problem), self._library[f"{prefix}_selftest"]()
        scale = np.column_stack([adc.gain, adc.offset, self._stepper.scaling.top])
        self.faults = [f"the self-test fails {failed} vectors"] * bool(failed)
        self.faults += constant_faults(self._library, self._problem.plant.u, scale)

    def blank_memory(self, runs: int) -> _Memories:
        states = np.zeros((2, runs, self._library.state_size() // 4), np.int32)
        self._call("init", 2 * runs, states)
        return _Memories(
            states[0], states[1], self._stepper.blank_memory(runs), self._stepper.blank_memory(runs)
        )

    def give_set_points(self, memory: _Memories, conditions: Floats) -> None:
        family = family_of(self._problem)
        for index, name in enumerate(family.set_points):
            values = conditions[:, family.names.index(name)].astype(np.float32)
            for state in memory[:2]:
                self._call("set_point", len(values), state, np.array([index], np.uint8), values)
        self._stepper.give_set_points(memory.python_float, conditions)
        self._stepper.give_set_points(memory.python_counts, conditions)

    def step(self, x: Floats, applied: Ints, memory: _Memories) -> tuple[Ints, Ints]:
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
            ("float", from_floats, stepper.step(x, applied, memory.python_float)),
            ("integer", from_counts, expected),
        ):
            if not self.faults and (wrong := np.not_equal(found, wanted).any(axis=0)).any():
                self.faults.append(
                    f"the C's {entry} entry differs from Python, first at "
                    f"{x[wrong.argmax()].tolist()}"
                )
        return np.minimum(from_floats[0], len(self._problem.plant.A) - 1), from_floats[1]

    def _control(
        self, function: str, state: np.ndarray, readings: np.ndarray, applied: Ints
    ) -> tuple[Ints, Ints]:
        mode, status = np.full(len(state), -1, np.int8), np.zeros(len(state), np.int32)
        self._call(
            function,
            len(state),
            state,
            np.ascontiguousarray(readings),
            applied.astype(np.uint8),
            mode,
            status,
        )
        return mode.astype(np.int64), status

    def _call(self, function: str, count: int, *arrays: np.ndarray) -> None:
        pointers = (ctypes.c_void_p(array.ctypes.data) for array in arrays)
        self._library[f"batch_{function}"](ctypes.c_long(count), *pointers)
