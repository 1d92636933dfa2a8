"""The kind ``guarded``. It needs nothing but the searched sequences, so no build stores it."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lcmpc_explicit.codegen.flash import index_bytes
from lcmpc_explicit.controllers.check import Checked, passed
from lcmpc_explicit.controllers.guarded.checker import check_terminal
from lcmpc_explicit.controllers.guarded.law import BETTER, NEW, GuardedLaw
from lcmpc_explicit.controllers.nominal.excess import excess_under_any_mode
from lcmpc_explicit.controllers.nominal.generator import NominalGenerator
from lcmpc_explicit.controllers.nominal.kind import NominalKind
from lcmpc_explicit.controllers.nominal.margins import can_guard
from lcmpc_explicit.controllers.paged import Paged
from lcmpc_explicit.errors import InputError

_CODE_BYTES = 2048  # of the roll-outs, beyond the code that every export has


class GuardedKind(NominalKind):
    """Theorem 3 is about this kind."""

    name = "guarded"
    law: GuardedLaw

    def load(self) -> GuardedLaw:
        read = partial(self.store.read_chunk, "modes")
        sequences = Paged(self.store, read, np.int8, (self.problem.horizon,))
        return GuardedLaw(self.design, self.store.grid, sequences)

    def check(self) -> Checked:
        unproven = super().check()
        if not self.law.proven:
            return unproven
        passed(check_terminal(self.design, float(self.law.guard.tube_limit[NEW])))
        return Checked(coverage=self.measure_coverage(), excess=excess_under_any_mode(self.design))

    def why_unproven(self, target: str) -> str | None:
        return None if self.law.proven else f"{_why_unguarded(self.law)}; export the tree"

    def generator(self) -> GuardedGenerator:
        return GuardedGenerator(self.law)


def _why_unguarded(controller: GuardedLaw) -> str:
    if not can_guard(controller.design.problem):
        return "guarded has no proof under errors, an ADC, between_samples or [conduction]"
    if not controller.guard.tube_limit[NEW] > 0:
        return "guarded's tube is narrower than the float32 rounding of a roll-out"
    return "guarded's tube contracts by less than the error in a moving source's integral"


class GuardedGenerator(NominalGenerator):
    """Writes each distinct sequence once, and for each cell which of them it holds."""

    law: GuardedLaw

    def decisive_arrays(self) -> Iterable[ArrayLike]:
        return self.law.sequences.whole(), *self.law.guard

    def flags(self) -> dict[str, Any]:
        # A step rolls out each neighbour's sequence, the cycle's, and its own twice.
        roll_outs = len(self.law.guard.neighbours) + 3
        return super().flags() | {"guarded": True, "steps": roll_outs * self.problem.horizon}

    def c_tables(self) -> tuple[int, dict[str, Any]]:
        self.require_small_grid()
        guard, sequences = self.law.guard, self.law.sequences.whole()
        distinct, which = np.unique(
            sequences.reshape(-1, self.problem.horizon), axis=0, return_inverse=True
        )
        width, constants = index_bytes(len(distinct) - 1), sum(4 * np.size(a) for a in guard)
        return distinct.size + which.size * width + constants + _CODE_BYTES, {
            "guard": guard,
            "better": BETTER,
            "sequences": distinct,
            "which": which.ravel(),
            "which_bits": 8 * width,
        }

    def verilog_context(self) -> dict[str, Any]:
        raise InputError("controller: guarded needs floating point; export tree or certified")
