"""What every kind of controller does to become C or Verilog."""

import hashlib
import inspect
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lcmpc_explicit.codegen.library import Library
from lcmpc_explicit.codegen.render import render
from lcmpc_explicit.codegen.timing import INTERRUPT_CYCLES, Timing
from lcmpc_explicit.problem import Problem, patterns_of, reading_names


@dataclass(frozen=True)
class Claim:
    """What an export says of itself; ``coverage`` is None for a kind without a proof."""

    coverage: float | None = None
    cost_ratio: float | None = None
    headline: str = ""  # the coverage in words, for the top of a header
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    terms: list[str] = field(default_factory=list)  # what the proof assumes; only files hold this


class Sources(NamedTuple):
    """The contents of each file, and what the code takes on its target."""

    files: Mapping[str, str | bytes]
    steps: int | None = None
    bytes: int | None = None  # of flash, for C
    latency: int | None = None  # in clocks, for Verilog


class Generator(ABC):
    """Writes one controller. Its templates lie in ``templates/`` beside its class and its bases."""

    # The templates of the header, the source, the self-test and the wrappers for `compile`.
    c_templates: tuple[str, str, str, str]
    verilog_templates: tuple[str, str]  # of the module and its test bench
    entry: ClassVar[str] = "control"  # the C function that firmware calls at every sample
    quicker: ClassVar[str] = "--target verilog and an FPGA"  # the ways to a quicker step

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @abstractmethod
    def hashed(self) -> tuple[str, Iterable[ArrayLike]]:
        """A text and arrays that together decide every answer."""

    @abstractmethod
    def c_context(self) -> dict[str, Any]:
        """What the C templates need besides the common names. It holds ``bytes``."""

    @abstractmethod
    def cycles(self) -> int:
        """An upper bound on the cycles of one call of `entry`, as codegen/timing.py counts them."""

    @abstractmethod
    def verilog_context(self) -> dict[str, Any]:
        """The same for Verilog. It holds ``latency``."""

    @abstractmethod
    def data(self, target: str, claim: Claim) -> bytes:
        """The file for the target "csv" or "mat". Raises an InputError if there can be none."""

    def wrapper_context(self) -> dict[str, Any]:
        """What the template of the wrappers needs besides the common names."""
        return {}

    @cached_property
    def timing(self) -> Timing:
        """How the C's step compares with the sample."""
        return Timing(self.problem, self.cycles(), self.quicker)

    def time_context(self) -> dict[str, Any]:
        """What templates/timing.h needs."""
        return {"timing": self.timing, "entry": self.entry, "interrupt_cycles": INTERRUPT_CYCLES}

    @cached_property
    def hash(self) -> str:
        """Eight hex digits of a SHA-256 over everything that decides an answer."""
        text, arrays = self.hashed()
        data = b"".join(np.ascontiguousarray(array).tobytes() for array in arrays)
        return hashlib.sha256(text.encode() + data).hexdigest()[:8]

    def sources(self, target: str, prefix: str, claim: Claim) -> Sources:
        """The files for the target "c", "verilog", "csv" or "mat"."""
        templates: Sequence[str]
        if target == "c":
            names = [f"{prefix}.h", f"{prefix}.c", f"selftest/{prefix}_selftest.c"]
            templates, context = self.c_templates[:3], self.c_context() | self.time_context()
        elif target == "verilog":
            names = [f"{prefix}.v", f"testbench/{prefix}_tb.v"]
            templates, context = self.verilog_templates, self.verilog_context()
        else:
            return Sources({f"{prefix}.{target}": self.data(target, claim)})
        warnings = (f"WARNING: {sentence}" for sentence in claim.warnings)
        remarks = [*claim.notes, *warnings, *claim.terms]
        context |= {"hash": self.hash, "claim": claim.headline, "remarks": remarks}
        texts = (self.render(template, context, prefix) for template in templates)
        steps, size = context.get("steps"), context.get("bytes")
        latency = context["latency"] if target == "verilog" else None
        return Sources(dict(zip(names, texts, strict=True)), steps, size, latency)

    def compile(self, folder: Path, prefix: str) -> Library:
        """Compile the C that was exported to ``folder``, and run its self-test."""
        wrappers = self.render(self.c_templates[3], self.wrapper_context(), prefix)
        return Library(folder, prefix, wrappers)

    def render(self, template: str, context: dict[str, Any], prefix: str = "") -> str:
        """Fill a template from ``context`` and from the names that all templates have."""
        problem, inputs = self.problem, self.problem.plant.u
        common = {
            "x": prefix,
            "X": prefix.upper(),
            "problem": problem,
            "plant": problem.plant,
            "n": len(problem.lower),
            "channels": range(len(reading_names(problem))),
            "m": len(inputs),
            "delay": problem.hardware.delay,
            "whole_inputs": bool(((inputs == np.round(inputs)) & (np.abs(inputs) < 2**15)).all()),
        }
        classes = [one for one in type(self).__mro__ if issubclass(one, Generator)]
        folders = [Path(inspect.getfile(one)).with_name("templates") for one in classes]
        return render(template, common | _timer_context(problem) | context, folders)


def _timer_context(problem: Problem) -> dict[str, Any]:
    """The names that timer.h and timer.v use. ``patterns`` is None without a timer."""
    if (patterns := patterns_of(problem)) is None:
        return {"patterns": None}
    stays_low = np.where(patterns.inverted, 0, patterns.timer.levels)
    return {
        "patterns": patterns,
        "compare": np.vstack([patterns.compare, stays_low]),  # The last row is for no mode.
        "inverted_bits": sum(1 << k for k in np.flatnonzero(patterns.inverted).tolist()),
    }
