"""Exported C, compiled on the host together with its self-test."""

import ctypes
import tempfile
from pathlib import Path

import numpy as np

from lcmpc_explicit.arrays import Floats
from lcmpc_explicit.codegen.compiler import load_library


class Library:
    """The export with this ``prefix`` in ``folder``. ``faults`` says what is wrong with it.

    ``wrappers`` is the text of C functions named ``batch_...``, each of which calls one function
    of the export for many runs. It includes templates/constants.c.
    """

    def __init__(self, folder: Path, prefix: str, wrappers: str) -> None:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            batch = Path(scratch, "batch.c")
            batch.write_text(wrappers, "utf-8")
            sources = [batch, folder / f"{prefix}.c", folder / f"selftest/{prefix}_selftest.c"]
            self.functions = load_library(sources, folder, Path(scratch))
        failed = self.functions[f"{prefix}_selftest"]()
        self.faults = [f"the self-test fails {failed} vectors"] if failed else []

    def has(self, function: str) -> bool:
        """Whether there is a wrapper for this function; an older export may lack it."""
        return hasattr(self.functions, f"batch_{function}")

    def call(self, function: str, count: int, *arrays: np.ndarray) -> None:
        """Call a wrapper for ``count`` runs. The arrays must be contiguous."""
        pointers = (ctypes.c_void_p(array.ctypes.data) for array in arrays)
        self.functions[f"batch_{function}"](ctypes.c_long(count), *pointers)

    def check_constants(self, inputs: Floats, scale: Floats | None) -> None:
        """Note a fault if the switch values, or each count's gain, offset and top, differ."""
        if not np.allclose(self._read("switch_values", inputs), inputs, 1e-6, 0):
            self.faults.append("the C's switch values differ from the control set")
        if scale is not None and not np.array_equal(self._read("count_scale", scale), scale):
            self.faults.append("the header's scale of the counts differs from the table's")

    def _read(self, function: str, like: Floats) -> Floats:
        values = np.empty(like.shape)
        self.functions[function](ctypes.c_void_p(values.ctypes.data))
        return values
