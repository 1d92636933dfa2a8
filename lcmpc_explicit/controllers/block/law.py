"""The ``block`` controller: one lookup gives the modes of several samples."""

from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.controllers.block.proof import KEEPS, BlockTree
from lcmpc_explicit.controllers.grid.law import locate, lookup_constants
from lcmpc_explicit.controllers.law import Status
from lcmpc_explicit.controllers.nominal.law import NominalLaw
from lcmpc_explicit.design import Design
from lcmpc_explicit.kernels import kernel, step

_CERTIFIED, _UNCERTIFIED, _OUTSIDE, *_ = map(int, Status)
# The entries of a run's memory, which the exported C calls its plan: the sequence in use, the place
# of the next mode in it, the place at which the block ends, and the last status.
SEQUENCE, PLACE, END, STATUS = range(4)


class _Tables(NamedTuple):
    bits: Ints  # (n,)
    shifts: Ints  # (n,), where each axis's bits lie in a cell's number
    root: Ints  # (p,), the link at which a lookup starts
    offset: Ints  # (p,)
    length: Ints  # (p,), of a block that starts at this phase
    axis: Ints
    children: Ints
    sequence: Ints
    claim: Ints
    sequences: Ints


class BlockLaw(NominalLaw):
    """Between two lookups a reading is only tested to lie in the tree's box."""

    kind = "block"
    memory_size = 4
    memory_type = np.int16

    def __init__(self, design: Design, tree: BlockTree) -> None:
        self.design = design
        self.tree = tree
        self.grid = tree.grid
        schedule = tree.schedule
        self._constants = (*lookup_constants(self.grid), schedule.period)
        parts = (
            tree.bits,
            tree.bits.sum() - np.cumsum(tree.bits),
            tree.roots[schedule.root],
            schedule.offset,
            schedule.lengths[schedule.root] - schedule.offset,
            tree.axis,
            tree.children,
            tree.sequence,
            tree.claim,
            tree.sequences,
        )
        self._tables = _Tables(*(np.array(part, np.int64, order="C") for part in parts))

    def decide(self, x: Floats, phase: Ints, memory: Ints) -> tuple[Ints, Ints]:
        """Modes and statuses for states (M, n) and phases (M,); updates ``memory``."""
        cell = np.empty(len(x), np.int64)
        locate(*self._constants, x, phase, cell)
        return self.decide_cells(cell, phase, np.ones(len(x), bool), memory)

    def decide_cells(
        self, cell: Ints, phase: Ints, may_start: Bools, memory: Ints
    ) -> tuple[Ints, Ints]:
        """`decide` for cell numbers. A reading that was refused has minus its status instead."""
        return _advance(self._tables, cell, phase, may_start, memory)


@kernel
def _advance(
    tables: _Tables, cell: Ints, phase: Ints, may_start: Bools, memory: Ints
) -> tuple[Ints, Ints]:
    mode = np.full(len(cell), -1)
    status = np.empty(len(cell), np.int8)
    left = np.empty_like(tables.bits)
    for k in range(len(cell)):
        plan = memory[k]
        running = plan[PLACE] < plan[END]
        if cell[k] >= 0 and not (running and plan[STATUS] == _CERTIFIED):
            answer = _look_up(tables, cell[k], phase[k], left)
            _replan(tables, answer, phase[k], running, may_start[k], plan)
        if cell[k] < 0 or plan[SEQUENCE] < 0:
            plan[END] = -1
            plan[STATUS] = max(-cell[k], _OUTSIDE)
        else:
            mode[k] = tables.sequences[plan[SEQUENCE], plan[PLACE]]
            plan[PLACE] += 1
        status[k] = plan[STATUS]
    return mode, status


@step
def _look_up(tables: _Tables, cell: int, phase: int, left: Ints) -> int:
    """Walk down the tree to a cell's answer. ``left`` counts each axis's bits not yet read."""
    for i in range(len(left)):
        left[i] = tables.bits[i]
    link = tables.root[phase]
    while link >= len(tables.claim):
        node = link - len(tables.claim)
        axis = tables.axis[node]
        left[axis] -= 1
        link = tables.children[node, cell >> tables.shifts[axis] + left[axis] & 1]
    return link


@step
def _replan(
    tables: _Tables, answer: int, phase: int, running: bool, may_start: bool, plan: Ints
) -> None:
    """Start the answer's block if it is proven, or if no block is running.

    So an unproven block runs to its end, unless a proven one can take over.
    """
    claim, offset = tables.claim[answer], tables.offset[phase]
    keeps = plan[STATUS] == _CERTIFIED and offset == 0 and claim & KEEPS > 0
    proven = keeps or (may_start and claim >> offset + 1 & 1 > 0)
    if proven or not running:
        plan[SEQUENCE] = tables.sequence[answer]
        plan[PLACE] = 0
        plan[END] = tables.length[phase]
    plan[STATUS] = _CERTIFIED if proven else _UNCERTIFIED
