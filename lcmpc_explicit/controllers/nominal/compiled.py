"""Exported C, compiled with the host's compiler and called on many states at once."""

from __future__ import annotations

import ctypes
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.codegen.compiler import load_library
from lcmpc_explicit.codegen.render import render
from lcmpc_explicit.controllers.catalog import Nominal
from lcmpc_explicit.controllers.law import Status


def load_export(template: str, context: dict[str, Any], folder: Path, prefix: str) -> ctypes.CDLL:
    """Compile an export and its self-test, with the wrappers of a template."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        batch = Path(scratch, "batch.c")
        batch.write_text(render(template, context | {"x": prefix, "X": prefix.upper()}), "utf-8")
        sources = [batch, folder / f"{prefix}.c", folder / f"selftest/{prefix}_selftest.c"]
        return load_library(sources, folder, Path(scratch))


def constant_faults(library: ctypes.CDLL, inputs: Floats, scale: Floats | None) -> list[str]:
    """Whether the C's switch values, and its gain, offset and top (n, 3), differ from these."""

    def read(function: str, like: Floats) -> Floats:
        values = np.empty(like.shape)
        library[function](ctypes.c_void_p(values.ctypes.data))
        return values

    faults = []
    if not np.allclose(read("switch_values", inputs), inputs, 1e-6, 0):
        faults.append("the C's switch values differ from the control set")
    if scale is not None and not np.array_equal(read("count_scale", scale), scale):
        faults.append("the header's scale of the counts differs from the table's")
    return faults


class Answers(NamedTuple):
    """What M calls of one function returned or wrote; each has shape (M,)."""

    mode: Ints  # -1 where there is none
    status: Ints
    phase: Ints


class CompiledController:
    """The exported C in the place of ``original``, the controller that it was made from."""

    def __init__(self, original: Nominal, folder: Path, prefix: str) -> None:
        self.kind, self.design, self.memory_size = (
            original.kind,
            original.design,
            original.memory_size,
        )
        self.start_costs, problem = original.start_costs, original.design.problem
        context = {
            "guarded": self.kind == "guarded",
            "block": self.kind == "block",
            "delay": problem.hardware.delay,
            "n": len(problem.lower),
        }
        self.library = load_export("batch.c", context, folder, prefix)
        self.failed_vectors: int = self.library[f"{prefix}_selftest"]()
        self.has_control_step = hasattr(self.library, "batch_control")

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
        arrays = (readings, phases, modes, status if memory is None else memory, status)
        pointers = (ctypes.c_void_p(array.ctypes.data) for array in arrays)
        self.library[f"batch_{function}"](ctypes.c_long(count), *pointers)
        if mode is not None:
            modes[status > Status.UNCERTIFIED] = -1
        return Answers(modes.astype(np.int64), status, phases.astype(np.int64))

    def decide(self, x: Floats, phase: Ints, memory: Ints) -> tuple[Ints, Ints]:
        return self.call("step" if self.memory_size else "lookup", x, phase, None, memory)[:2]
