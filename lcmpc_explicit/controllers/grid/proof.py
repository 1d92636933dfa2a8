"""What a proof over the cells of a grid is."""

from dataclasses import dataclass

import numpy as np

from lcmpc_explicit.arrays import Bools, Ints
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.problem import Problem

UNPROVEN = -1


@dataclass(frozen=True, eq=False)
class Proof:
    """A mode for each (phase, cell), and the evidence that following the modes is safe.

    With V the terminal cost, ``gain * log(V) + rank`` falls by at least 1 at every step outside
    the core.
    """

    grid: Grid
    mode: Ints  # (p, cells), -1 where there is none
    rank: Ints  # (p, cells), negative where the cell is not proven
    gain: float
    core: float  # the level of V below which only the cycle's mode is applied
    basin: float  # the level of V below which a lookup is CERTIFIED in any cell; 0 for none
    integer_basin: bool = True  # the margins cover the basin test on counts; not so in format 1


def encode(mode: Ints, proven: Bools) -> Ints:
    """One byte for an answer: ``2 * (mode + 1) + proven``, so 0 for mode -1."""
    return ((mode.astype(np.int16) + 1) * 2 + (proven & (mode >= 0))).astype(np.uint8)


def decode(code: Ints) -> tuple[Ints, Bools]:
    """The modes of these answers, and which are proven."""
    return (code >> 1).astype(np.int8) - 1, (code & 1).astype(bool)


def answer_codes(problem: Problem) -> int:
    """How many different bytes `encode` can give."""
    return 2 * len(problem.plant.A) + 2
