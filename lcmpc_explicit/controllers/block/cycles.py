"""An upper bound on the cycles of a block controller's step."""

from lcmpc_explicit.controllers.nominal.cycles import reading_cycles
from lcmpc_explicit.problem import Problem

_FRAME = 158  # calls, saved registers, the phase, the leaf's claim, the plan and the packed mode
_PER_STATE = 6  # to shift its index to the top of a word
_PER_NODE = 24  # to unpack its axis, to use up a bit of that index, and to follow the link


def block_cycles(problem: Problem, depth: int) -> int:
    """The most cycles of a step that starts a block, and so walks a tree of this depth."""
    return _FRAME + reading_cycles(problem) + _PER_STATE * len(problem.lower) + _PER_NODE * depth
