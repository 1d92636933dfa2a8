"""The C and the Verilog of a decision tree."""

from typing import Any

import numpy as np

from lcmpc_explicit.codegen.flash import flash_bytes
from lcmpc_explicit.controllers.grid.cycles import lookup_cycles
from lcmpc_explicit.controllers.grid.generator import CellGenerator
from lcmpc_explicit.controllers.grid.law import CellLaw
from lcmpc_explicit.controllers.tree.cycles import walk_cycles
from lcmpc_explicit.controllers.tree.tree import Tree
from lcmpc_explicit.design import Design

# A tree is written as branches, which are far quicker than a table of nodes but about twice as
# large, if the whole controller then fits in this many bytes and in the budget.
_MOST_BYTES_AS_CODE = 8192
_BYTES_PER_BRANCH = 10  # an allowance for the Cortex-M4 code of one node, root or leaf


def tree_bytes(design: Design, tree: Tree, basin: bool, max_bytes: int | None) -> tuple[int, bool]:
    """The flash that a tree takes, and whether it is written as branches and not as a table."""
    branches = len(tree.axis) + len(tree.roots) + tree.codes
    as_code = flash_bytes(design, _BYTES_PER_BRANCH * branches, basin)
    if as_code <= min(max_bytes or _MOST_BYTES_AS_CODE, _MOST_BYTES_AS_CODE):
        return as_code, True
    return flash_bytes(design, tree.table_bytes, basin), False


def tree_cycles(design: Design, tree: Tree, basin: bool, max_bytes: int | None) -> int:
    """The most cycles that a control step with this tree takes."""
    as_code = tree_bytes(design, tree, basin, max_bytes)[1]
    return lookup_cycles(design.problem, basin) + walk_cycles(tree, as_code)


class TreeGenerator(CellGenerator):
    """Writes a tree's C and Verilog. ``max_bytes`` is the budget that it was fitted to."""

    # A smaller budget is no remedy. It hardly lowers the depth, and it can turn branches into a
    # table of nodes, which is slower.
    quicker = f"--controller certified, which takes more flash, or {CellGenerator.quicker}"

    def __init__(self, law: CellLaw, tree: Tree, max_bytes: int | None) -> None:
        super().__init__(law)
        self._tree, self._max_bytes = tree, max_bytes

    def outline(self) -> dict[str, Any]:
        return super().outline() | {"steps": self._tree.depth, "step_words": "tree nodes"}

    def context(self) -> dict[str, Any]:
        return super().context() | {"tree": self._tree}

    def cycles(self) -> int:
        return tree_cycles(self.law.design, self._tree, self.law.basin > 0, self._max_bytes)

    def c_tables(self) -> tuple[int, dict[str, Any]]:
        tree, law = self._tree, self.law
        flash, as_code = tree_bytes(law.design, tree, law.basin > 0, self._max_bytes)
        splits = tree.threshold.astype(np.int64) << tree.axis_bits | tree.axis
        # C allows no empty array, so a tree without nodes gets one that is never reached.
        return tree.table_bytes, {
            "splits": splits if len(splits) else [0],
            "children": tree.children if len(splits) else [[0, 0]],
            "bytes": flash,
            "as_code": as_code,
        }

    def verilog_tables(self) -> tuple[int, dict[str, Any]]:
        return len(self._tree.axis), {}
