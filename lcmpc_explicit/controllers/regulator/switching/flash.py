"""How much flash the parts of an on-or-off regulator take once it is exported as C."""

from __future__ import annotations

from lcmpc_explicit.controllers.regulator.step.flash import WORD, code_bytes
from lcmpc_explicit.controllers.regulator.switching.tables import POSITIONS
from lcmpc_explicit.problem import Problem

#: The bytes of code that each mode can add to the search for an allowed one.
_CODE_PER_MODE = 40


def fixed_bytes(problem: Problem, regions: int) -> int:
    """An upper bound on the code and the gains, which do not depend on the numbers of cells."""
    m, ny, n = problem.plant.C.shape
    k = len(problem.ranges)
    region_gains = k * n + n * (3 + n + k + ny) + 2 * ny + n * len(problem.sensors)
    mode_gains = (n + ny) * (1 + n + k + k * n)
    code = code_bytes(problem, region_gains + mode_gains) + _CODE_PER_MODE * m
    gains = WORD * (regions * region_gains + m * mode_gains)
    cell_of = n * POSITIONS
    substitutes = m * m
    bucket_increments = WORD * m * m
    return code + gains + cell_of + substitutes + bucket_increments


def line_bytes(problem: Problem) -> int:
    """The bytes for one line of the shield: a run for each mode, and one for the starts."""
    m = len(problem.plant.A)
    return WORD * (m + 1) * (m if problem.hardware.delay else 1)
