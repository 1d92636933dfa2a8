"""A toy kind of controller: it plays the cycle's modes, whatever the state."""

import numpy as np

from lcmpc_explicit.controllers.grid.kind import CellKind
from lcmpc_explicit.controllers.grid.law import CellLaw
from lcmpc_explicit.controllers.grid.proof import encode
from lcmpc_explicit.store.format import Array, Part


class PatternKind(CellKind):
    name, is_built, claims_proof = "pattern", True, False

    @classmethod
    def build(cls, site):
        modes = site.design.cycle.modes
        return Part({"modes": Array(modes.astype(np.int8), ["phase"])}, {"length": len(modes)})

    def rows(self):
        return [("plays", " ".join(map(str, self.store.read("pattern/modes"))))]

    def load(self):
        one_cell = self.store.grid_of([1] * len(self.problem.lower))
        answers = encode(self.store.read("pattern/modes")[:, None], np.array(False))
        return CellLaw(self.name, self.design, one_cell, answers, self.start_costs)
