"""What the laws for the nominal plant have in common."""

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.controllers.law import Law
from lcmpc_explicit.controllers.nominal.margins import level_factors
from lcmpc_explicit.controllers.nominal.start import start_test
from lcmpc_explicit.design import Design
from lcmpc_explicit.geometry.grid import Grid


class NominalLaw(Law):
    """A law that finds the state's cell in ``grid``."""

    grid: Grid
    basin = 0.0  # the level of the basin test, as the test compares it; 0 for none
    integer_basin = True  # whether the proof covers that test on counts too

    def may_start(self, x: Floats, applied: Ints) -> Bools:
        return start_test(self.design.problem).passes(x, applied)


def ellipsoid_constants(design: Design) -> Floats:
    """The basin test's float32 constants (p, n + 1, n): the rows of ``T``, then the centre."""
    rows = [level_factors(design), design.cycle.states[:, None]]
    return np.ascontiguousarray(np.concatenate(rows, axis=1), np.float32)
