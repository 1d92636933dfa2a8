"""How much flash a controller takes once it is exported as C."""

from __future__ import annotations

from lcmpc_explicit.controllers.block.proof import BlockTree
from lcmpc_explicit.controllers.tree.tree import Tree, index_bytes
from lcmpc_explicit.design import Design

_SMALL = 8192  # bytes: without a budget, a tree is written as code if that keeps it within this


def tree_bytes(design: Design, tree: Tree, basin: bool, max_bytes: int | None) -> tuple[int, bool]:
    """A tree's flash, and whether it is written as code: far quicker, in twice the space."""
    as_code = flash_bytes(design, 10 * (len(tree.axis) + len(tree.roots) + tree.codes), basin)
    if as_code <= min(max_bytes or _SMALL, _SMALL):
        return as_code, True
    return flash_bytes(design, tree.table_bytes, basin), False


def flash_bytes(design: Design, table_bytes: int, basin: bool) -> int:
    """An upper bound on code and constants, for gcc at -Os or -O2 on a Cortex-M4F."""
    plant, (p, n) = design.problem.plant, design.cycle.states.shape
    constants = 4 * p * n * (n + 1) + 4 * plant.u.size
    prediction = 12 * (plant.A.size + plant.b.size) + 300 + 150 * n
    constants += basin * (4 * p * n * (n + 1) + 100 + 60 * n * n)  # the basin test on counts
    return table_bytes + constants + 600 + 300 * n + design.problem.hardware.delay * prediction


def block_table_bytes(tree: BlockTree) -> int:
    """What a block controller's tables, and the code that follows them, add to that."""
    link, nodes = index_bytes(len(tree.claim) + len(tree.axis)), max(len(tree.axis), 1)
    answer = index_bytes(len(tree.sequences)) + index_bytes(int(tree.claim.max()))
    modes = len(tree.sequences) * -(-tree.schedule.length * tree.mode_bits // 8)
    tables = nodes * 2 * link + -(-nodes // 2) + len(tree.claim) * answer + modes
    return tables + tree.schedule.period * (link + 2) + 400
