"""An upper bound on the cycles of a control step that looks one answer up."""

from lcmpc_explicit.controllers.nominal.cycles import UNROLLED_STATES, reading_cycles
from lcmpc_explicit.problem import Problem

_FRAME = 56  # calls, saved registers, the phase, the status, and one read of a table
# The basin test is a triangular matrix times the deviation, and the sum of the squares of that.
_PER_PRODUCT, _PER_ROW, _PER_UNROLLED_ROW = 10, 31, 18


def lookup_cycles(problem: Problem, has_basin: bool) -> int:
    """The most cycles that the step of templates/lookup.c takes, if its answer is in a table."""
    n = len(problem.lower)
    row = _PER_ROW if n > UNROLLED_STATES else _PER_UNROLLED_ROW
    basin = _PER_PRODUCT * n * (n + 1) // 2 + row * n
    return _FRAME + reading_cycles(problem) + (basin if has_basin else 0)
