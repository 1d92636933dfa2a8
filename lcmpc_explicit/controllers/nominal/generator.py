"""What the C and the Verilog of all kinds for the nominal plant have in common."""

from abc import abstractmethod
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.codegen.flash import flash_bytes
from lcmpc_explicit.codegen.generator import Claim, Generator
from lcmpc_explicit.controllers.law import rail_thresholds
from lcmpc_explicit.controllers.nominal.compiled import CompiledLaw
from lcmpc_explicit.controllers.nominal.counts import LEVEL_SHIFT, SHIFT, Counts
from lcmpc_explicit.controllers.nominal.law import NominalLaw, ellipsoid_constants
from lcmpc_explicit.controllers.nominal.routes import Parts, Route, expect_of_floats
from lcmpc_explicit.controllers.nominal.start import HALF, start_test
from lcmpc_explicit.controllers.nominal.vectors import state_vectors
from lcmpc_explicit.errors import InputError

C_VECTORS, VERILOG_VECTORS = 256, 2000  # in a self-test, and in a test bench
_MOST_CELLS = 2**24  # over all phases, for a table that is written out whole
_MOST_PROBES = 2**22  # cells that are compared one by one; a larger grid is sampled


class NominalGenerator(Generator):
    """A subclass gives the tables and the lookup of its kind."""

    c_templates = "header.h", "source.c", "selftest.c", "batch.c"
    verilog_templates = "module.v", "testbench.v"

    def __init__(self, law: NominalLaw) -> None:
        super().__init__(law.design.problem)
        self.law = law

    @abstractmethod
    def decisive_arrays(self) -> Iterable[ArrayLike]:
        """The arrays that decide the answers."""

    @abstractmethod
    def c_tables(self) -> tuple[int, dict[str, Any]]:
        """The bytes that the kind's tables take in C, and what its templates need."""

    def routes(self, compiled: CompiledLaw) -> list[Route]:
        """Each way from readings to modes that the C offers."""
        return [Parts(compiled, partial(expect_of_floats, self.law))]

    def probes(self) -> tuple[Floats, Ints]:
        """States and phases that between them meet every answer of the law."""
        grid, p = self.law.grid, self.problem.period
        every = np.arange(0, grid.size * p, grid.size * p // _MOST_PROBES + 1)
        return grid.centers(grid.unflatten(every % grid.size)), every // grid.size

    def hashed(self) -> tuple[str, Iterable[ArrayLike]]:
        law = self.law
        about = self.problem.fingerprint, law.kind, law.grid.cells, law.design.cycle.modes.tolist()
        arrays = list(self.decisive_arrays())
        if self.problem.hardware.delay:
            start = start_test(self.problem)
            arrays += [start.lower, start.upper, start.rows]
        return repr(about), arrays

    def c_context(self) -> dict[str, Any]:
        law, context = self.law, self.context()
        x, phase = state_vectors(law.grid, self.problem.period, C_VECTORS)
        answers = law.first_answers(x.astype(np.float64), phase)
        context["state_vectors"] = np.column_stack([x.view(np.uint32), phase, *answers])
        context["ellipsoid"] = ellipsoid_constants(law.design)
        table_bytes, own = self.c_tables()
        return context | {"bytes": flash_bytes(law.design, table_bytes, law.basin > 0)} | own

    def wrapper_context(self) -> dict[str, Any]:
        return self.outline()

    def data(self, target: str, claim: Claim) -> bytes:
        raise InputError(
            f"controller: {self.law.kind} is no plain lookup; export it as C, which Simulink and "
            "PLECS can call, or export tree, certified or nearest"
        )

    def outline(self) -> dict[str, Any]:
        """Which functions the C has, and how its header describes the lookup."""
        return {
            "has_plan": self.law.memory_size > 0,  # reset and step
            "has_lookup": True,
            "has_counts": True,  # the control step, and the other entries for ADC counts
            "extent": f", on {self.law.grid} cells and",
            "steps": 1,
            "step_words": "table read",
        }

    def context(self) -> dict[str, Any]:
        """What both the C and the Verilog need."""
        law, adc = self.law, self.problem.hardware.adc
        return self.outline() | {
            "controller": law,
            "grid": law.grid,
            "p": self.problem.period,
            "basin": law.basin,
            "shift": SHIFT,
            "level_shift": LEVEL_SHIFT,
            "start": start_test(self.problem) if self.problem.hardware.delay else None,
            "half": HALF,
            "adc": adc,
            "rails": adc and rail_thresholds(adc),
        }

    def verilog_widths(self, counts: Counts, links: int) -> dict[str, int]:
        """The bits of each signal, for a lookup that follows this many links."""
        return {
            "count": int(counts.top.max() + 1).bit_length(),
            "phase": self.problem.period.bit_length(),
            "mode": len(self.problem.plant.A).bit_length(),
            "index": max(self.law.grid.cells).bit_length(),
            "link": links.bit_length(),
            "axis": len(self.problem.lower).bit_length(),
        }

    def require_small_grid(self) -> None:
        """Refuse to write out a grid that no firmware could hold."""
        if (grid := self.law.grid).size * self.problem.period > _MOST_CELLS:
            raise InputError(
                f"a grid of {grid} is too large to export whole; use --controller tree"
            )
