"""The kind ``guarded``. It needs nothing but the searched sequences, so no build stores it."""

from functools import partial

import numpy as np

from lcmpc_explicit.controllers.check import Checked, passed
from lcmpc_explicit.controllers.guarded.checker import check_terminal
from lcmpc_explicit.controllers.guarded.generator import GuardedGenerator
from lcmpc_explicit.controllers.guarded.law import NEW, GuardedLaw
from lcmpc_explicit.controllers.nominal.excess import excess_under_any_mode
from lcmpc_explicit.controllers.nominal.kind import NominalKind
from lcmpc_explicit.controllers.nominal.margins import can_guard
from lcmpc_explicit.controllers.paged import Paged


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
        return "guarded has no proof under errors, an ADC, [timer], between_samples or [conduction]"
    if not controller.guard.tube_limit[NEW] > 0:
        return "guarded's tube is narrower than the float32 rounding of a roll-out"
    return "guarded's tube contracts by less than the error in a moving source's integral"
