"""How much flash a tree takes once it is exported as C."""

from __future__ import annotations

from lcmpc_explicit.certify.proof import Proof
from lcmpc_explicit.design import Design
from lcmpc_explicit.table.tree import Tree


def flash_bytes(design: Design, tree: Tree, proof: Proof) -> int:
    """An upper bound on code and constants, compiled for a Cortex-M4F."""
    p, n = design.cycle.states.shape
    return tree.table_bytes + 4 * p * n * (n + 1) + 1024
