"""Upper bounds on the cycles that the nominal kinds take to turn ADC counts into a cell.

codegen/timing.py says how cycles are counted, and for which compiler.
"""

from lcmpc_explicit.codegen.flash import start_rows
from lcmpc_explicit.problem import Problem

#: With this many states or fewer, gcc writes the rows of a matrix out, which makes them quicker.
UNROLLED_STATES = 2
_PER_STATE = 24  # to check its count against the rails and the table, and to scale it to a cell
# A delay's prediction is a matrix of 64-bit numbers times the counts, which are checked again.
_PER_PRODUCT, _PER_ROW, _PER_UNROLLED_ROW = 18, 72, 62
# The start test checks each count against its box. With rows, it finds the place and tests each.
_START_FRAME, _START_PER_STATE = 30, 8
_ROWS_FRAME, _PER_PLACE, _PER_START_ROW, _PER_START_PRODUCT = 24, 16, 10, 4


def reading_cycles(problem: Problem) -> int:
    """The most cycles that templates/readings.c and start.c take in one control step."""
    n = len(problem.lower)
    row = _PER_PRODUCT * n + (_PER_ROW if n > UNROLLED_STATES else _PER_UNROLLED_ROW)
    start = _START_FRAME + _START_PER_STATE * n
    if rows := start_rows(problem)[1]:
        start += _ROWS_FRAME + _PER_PLACE * n + rows * (_PER_START_ROW + _PER_START_PRODUCT * n)
    return n * _PER_STATE + problem.hardware.delay * (n * row + start)
