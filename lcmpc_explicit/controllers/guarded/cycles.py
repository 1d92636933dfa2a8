"""An upper bound on the cycles of the guarded controller's step, which is in floating point."""

from lcmpc_explicit.controllers.guarded.law import Guard

# Each pair is a fixed number of cycles, and a number for each state.
_FRAME = 100, 30  # calls, saved registers, and locating the cell
_NEIGHBOUR = 30, 26  # finding a cell's sequence, and comparing its cost
_ROLL_OUT = 50, 16  # the call, and the deviation from the cycle
_SAMPLE = 20, 22  # a sample's mode, its phase and its costs
_DOT = 20, 10  # a row times the state, and what is done with the result
_PER_PLANNED_MODE = 24  # to write the cycle's sequence, and to shift the one that is kept


def roll_outs(guard: Guard) -> int:
    """A step rolls out each neighbour's sequence, the cycle's, and its own twice."""
    return len(guard.neighbours) + 3


def guard_cycles(guard: Guard, horizon: int) -> int:
    """The cycles of a step in which every roll-out goes on until its last test."""
    rows, n = guard.H.shape

    def cycles(part: tuple[int, int]) -> int:
        return part[0] + part[1] * n

    # At each sample it tests the limits, and finds the cost and the next state. At the end it tests
    # the tube's facets, and finds the terminal cost and the tube's level.
    dots = horizon * (rows + 2 * n) - guard.first_row + guard.tube_H.shape[1] + 2 * n
    roll_out = cycles(_ROLL_OUT) + horizon * cycles(_SAMPLE) + dots * cycles(_DOT)
    search = len(guard.neighbours) * cycles(_NEIGHBOUR) + roll_outs(guard) * roll_out
    return cycles(_FRAME) + search + _PER_PLANNED_MODE * horizon
