"""An upper bound on the cycles of the longest walk through a tree."""

from lcmpc_explicit.controllers.tree.tree import Tree

# As a table, a tree takes a loop with three loads that depend on each other.
_TABLE_ROOT, _TABLE_NODE = 16, 20
# As branches, a node is a comparison, a branch that is not taken, and at worst one that is.
_BRANCH_NODE = 4
_MOST_IMMEDIATE = 255  # a larger threshold may take one more instruction
_CALL, _PER_STATE = 4, 4  # to call the walk, and to pass it the cell
_PER_PHASE_BIT = 3  # gcc may find the phase's root by bisection


def walk_cycles(tree: Tree, as_code: bool) -> int:
    """What templates/answer.c adds to the cycles of a lookup in a plain table."""
    if not as_code:
        return _TABLE_ROOT + _TABLE_NODE * tree.depth
    node = _BRANCH_NODE + bool((tree.threshold > _MOST_IMMEDIATE).any())
    root = _PER_PHASE_BIT * len(tree.roots).bit_length()
    return _CALL + _PER_STATE * len(tree.grid.cells) + root + node * tree.depth
