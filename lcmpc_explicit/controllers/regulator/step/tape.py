"""Print the step's tree as a tape of instructions, and run that on NumPy arrays.

Each variable is a row of one array, with a column for each run. NumPy's own operators would take
six times as long, because tuning makes very many steps of a few hundred runs.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np

from lcmpc_explicit.arrays import Ints
from lcmpc_explicit.controllers.regulator.sensing.channels import WORD_BITS
from lcmpc_explicit.controllers.regulator.step.tree import ZERO, Assignment, Node, as_node, local
from lcmpc_explicit.kernels import kernel

_KINDS = ("number", "load", "+", "-", "*", ">>", "<", "<=", "==", "and", "or", "clamp", "choice")
_NUMBER, _LOAD, _ADD, _SUB, _MUL, _SHIFT, _LESS, _AT_MOST, _EQUAL, _AND, _OR, _CLAMP, _ = range(13)


class Tape:
    """The variables ``given`` have the first rows, in that order."""

    def __init__(self, given: Iterable[str], tables: Mapping[str, Ints]) -> None:
        self.rows = {name: row for row, name in enumerate(given)}
        self._tables = tables
        sizes = [table.size for table in tables.values()]
        self._starts = dict(zip(tables, np.cumsum([0, *sizes]).tolist(), strict=False))
        self._pool = np.concatenate([table.ravel() for table in tables.values()], dtype=np.int64)

    def write(self, statements: Iterable[Assignment]) -> Ints:
        """The instructions (K, 5). Each has its kind, the row that it sets, and three operands."""
        code: list[list[int]] = []
        for variable, value in statements:
            self._emit(value if value.operands else Node("+", (value, ZERO)), code, 0)
            code[-1][1] = self._row(variable.detail)
        return np.array(code, np.int64)

    def run(self, code: Ints, values: Ints) -> None:
        """Carry out the instructions on ``values`` (rows, M)."""
        _run(code, self._pool, values)

    def _row(self, name: str) -> int:
        return self.rows.setdefault(name, len(self.rows))

    def _emit(self, node: Node, code: list[list[int]], depth: int) -> int:
        """Add the instructions for a node, and return its row. Spare rows are used as a stack."""
        node = self._simpler(node)
        if node.kind in ("local", "kept"):
            return self._row(node.detail)
        operands = [self._emit(one, code, depth + k) for k, one in enumerate(node.operands)]
        operands = [node.detail] if node.kind == "number" else operands
        code.append([_KINDS.index(node.kind), self._row(f"#{depth}"), *operands, 0, 0][:5])
        return code[-1][1]

    def _simpler(self, node: Node) -> Node:
        """The same value, from the kinds of node that the kernel knows."""
        match node.kind, node.operands:
            case "gain", _:
                return Node("load", (local(node.detail[0]), as_node(node.detail[1])))
            case "read", (index,):
                return Node("load", (index, as_node(self._starts[node.detail])))
            case "cell", operands:
                return Node("load", operands)
            case "row" | "point", (index,):
                start = as_node(self._starts[node.detail])
                return Node("+", (index * self._tables[node.detail].shape[1], start))
            case "product", operands:
                return Node("*", operands)
            case "high", (total,):
                return total >> WORD_BITS
            case ">" | ">=", (left, right):
                return Node(node.kind.replace(">", "<"), (right, left))
            case "!=", operands:
                return Node("==", operands).equals(0)
        return node


@kernel
def _run(code: Ints, pool: Ints, values: Ints) -> None:
    runs, last = values.shape[1], len(pool) - 1
    for kind, row, first, second, third in code:
        out = values[row]
        if kind == _NUMBER:
            for s in range(runs):
                out[s] = first
            continue
        a, b, c = values[first], values[second], values[third]
        # Each kind has a loop of its own, so that the compiler can use vector instructions.
        if kind == _LOAD:
            for s in range(runs):
                out[s] = pool[min(max(a[s] + b[s], 0), last)]
        elif kind in (_ADD, _SUB):
            sign = 1 if kind == _ADD else -1
            for s in range(runs):
                out[s] = a[s] + sign * b[s]
        elif kind == _MUL:
            for s in range(runs):
                out[s] = a[s] * b[s]
        elif kind == _SHIFT:
            for s in range(runs):
                out[s] = a[s] >> b[s]
        elif kind in (_LESS, _AT_MOST):
            for s in range(runs):
                out[s] = a[s] < b[s] + (kind == _AT_MOST)
        elif kind == _EQUAL:
            for s in range(runs):
                out[s] = a[s] == b[s]
        elif kind in (_AND, _OR):
            for s in range(runs):
                out[s] = a[s] & b[s] if kind == _AND else a[s] | b[s]
        elif kind == _CLAMP:
            for s in range(runs):
                out[s] = min(max(a[s], b[s]), c[s])
        else:
            for s in range(runs):
                out[s] = b[s] if a[s] else c[s]
