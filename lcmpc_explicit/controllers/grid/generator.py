"""The C, the Verilog and the plain data of a law with one answer for each cell."""

from collections.abc import Iterable
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lcmpc_explicit.arrays import Ints
from lcmpc_explicit.codegen.generator import Claim
from lcmpc_explicit.controllers.grid.counts import (
    first_control_step,
    look_ahead_counts,
    look_up_counts,
)
from lcmpc_explicit.controllers.grid.cycles import lookup_cycles
from lcmpc_explicit.controllers.grid.data import csv_file, mat_file
from lcmpc_explicit.controllers.grid.law import CellLaw
from lcmpc_explicit.controllers.grid.proof import answer_codes
from lcmpc_explicit.controllers.law import Status
from lcmpc_explicit.controllers.nominal.compiled import CompiledLaw
from lcmpc_explicit.controllers.nominal.counts import Counts, make_counts
from lcmpc_explicit.controllers.nominal.generator import (
    C_VECTORS,
    VERILOG_VECTORS,
    NominalGenerator,
)
from lcmpc_explicit.controllers.nominal.routes import ControlStep, Parts, Route
from lcmpc_explicit.controllers.nominal.vectors import count_vectors

_STATE_WORDS = 3  # the most in the C's lcmpc_state: the phase, the last status and the last mode
_PIPELINE = 3  # clocks of the Verilog besides its lookup and a delay's prediction
_BASIN_CLOCKS = 2  # of the basin test, which runs beside the lookup


class CellGenerator(NominalGenerator):
    """Writes every cell's answer out in a table."""

    law: CellLaw

    @cached_property
    def counts(self) -> Counts:
        return make_counts(self.law)

    def decisive_arrays(self) -> Iterable[ArrayLike]:
        law = self.law
        return law.answers(), law.design.P, law.basin, law.integer_basin

    def cycles(self) -> int:
        return lookup_cycles(self.problem, self.law.basin > 0)

    def c_tables(self) -> tuple[int, dict[str, Any]]:
        self.require_small_grid()
        return self.law.answers().size, {}

    def verilog_tables(self) -> tuple[int, dict[str, Any]]:
        """The number of nodes that a lookup can visit, and what the templates need."""
        self.require_small_grid()
        return 0, {"answers": self.law.answers().ravel().tolist()}

    def c_context(self) -> dict[str, Any]:
        context = super().c_context()
        q, phase, applied = self._vectors(C_VECTORS)
        looked_up = look_up_counts(self.law, self.counts, q, phase)
        stepped = first_control_step(self.law, self.counts, q, phase, applied)
        return context | {
            "counts": self.counts,
            "count_vectors": np.column_stack([q, phase, *looked_up]),
            "control_vectors": np.column_stack([applied, *stepped]),
        }

    def verilog_context(self) -> dict[str, Any]:
        context = self.context()
        nodes, own = self.verilog_tables()
        delay = self.problem.hardware.delay
        q, phase, applied = self._vectors(VERILOG_VECTORS)
        answers = (
            self._in_turn(q, phase, applied) if delay else self._expect_of_counts(q, phase, None)
        )
        lookup = max(context["steps"], _BASIN_CLOCKS if self.counts.basin else 0)
        return {
            **context,
            **own,
            "counts": self.counts,
            "vectors": np.column_stack([q, phase, *answers]),
            "applied": applied,
            "bits": self.verilog_widths(self.counts, answer_codes(self.problem) + nodes),
            "latency": lookup + _PIPELINE + delay,
        }

    def data(self, target: str, claim: Claim) -> bytes:
        if target == "csv":
            return csv_file(self.law)
        return mat_file(self.law, claim, self.hash, self.render("usage.m", {}))

    def routes(self, compiled: CompiledLaw) -> list[Route]:
        routes = [*super().routes(compiled), Parts(compiled, self._expect_of_counts, self.counts)]
        if compiled.library.has("control"):
            expect: Any = partial(first_control_step, self.law, self.counts)
            routes.append(ControlStep(compiled, expect, self.counts, _STATE_WORDS))
        return routes

    def _expect_of_counts(self, q: Ints, phase: Ints, applied: Ints | None) -> tuple[Ints, Ints]:
        if applied is None:
            return look_up_counts(self.law, self.counts, q, phase)
        return first_control_step(self.law, self.counts, q, phase, applied)

    def _in_turn(self, q: Ints, phase: Ints, applied: Ints) -> tuple[Ints, Ints]:
        """The Verilog's answers to these vectors, one after another, if there is a delay.

        ``phase`` and ``applied`` are changed so that every fourth vector follows on from the last.
        """
        p, ahead = self.problem.period, partial(look_ahead_counts, self.law, self.counts, q)
        phase[2::4] = (phase[1::4] + 1) % p
        applied[2::4] = np.maximum(ahead(phase, applied)[0][1::4], 0)
        mode, status = first_control_step(self.law, self.counts, q, phase, applied)
        follows = (applied[1:] == mode[:-1]) & (phase[1:] == (phase[:-1] + 1) % p)
        untested = ahead(phase, applied)[1]
        for k in np.flatnonzero(follows):
            if status[k] == Status.CERTIFIED:
                status[k + 1] = untested[k + 1]
        return mode, status

    def _vectors(self, count: int) -> tuple[Ints, Ints, Ints]:
        """Seeded counts, phases and modes in force."""
        applied = np.random.default_rng(1).integers(len(self.problem.plant.A), size=count)
        return *count_vectors(self.counts, self.problem.period, count), applied
