"""The C of the guarded controller."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lcmpc_explicit.codegen.flash import index_bytes
from lcmpc_explicit.controllers.guarded.cycles import guard_cycles, roll_outs
from lcmpc_explicit.controllers.guarded.law import BETTER, GuardedLaw
from lcmpc_explicit.controllers.nominal.generator import NominalGenerator
from lcmpc_explicit.errors import InputError

_CODE_BYTES = 2048  # of the roll-outs, beyond the code that every export has


class GuardedGenerator(NominalGenerator):
    """Writes each distinct sequence once, and for each cell which of them it holds."""

    law: GuardedLaw
    entry = "step"
    quicker = "a shorter horizon, or --controller tree"

    def decisive_arrays(self) -> Iterable[ArrayLike]:
        return self.law.sequences.whole(), *self.law.guard

    def outline(self) -> dict[str, Any]:
        return super().outline() | {
            "has_counts": False,
            "steps": roll_outs(self.law.guard) * self.problem.horizon,
            "step_words": "steps of the model",
        }

    def cycles(self) -> int:
        return guard_cycles(self.law.guard, self.problem.horizon)

    def c_tables(self) -> tuple[int, dict[str, Any]]:
        self.require_small_grid()
        guard, sequences = self.law.guard, self.law.sequences.whole()
        distinct, which = np.unique(
            sequences.reshape(-1, self.problem.horizon), axis=0, return_inverse=True
        )
        width = index_bytes(len(distinct) - 1)
        constant_bytes = sum(4 * np.size(array) for array in guard)  # each entry takes 32 bits
        return distinct.size + which.size * width + constant_bytes + _CODE_BYTES, {
            "guard": guard,
            "better": BETTER,
            "sequences": distinct,
            "which": which.ravel(),
            "which_bits": 8 * width,
        }

    def verilog_context(self) -> dict[str, Any]:
        raise InputError("controller: guarded needs floating point; export tree or certified")
