"""An upper bound on the cycles of a regulator's step, counted on its tree.

Each operation is priced at what gcc makes of it for a Cortex-M4, at -O2 or -Os, by the rule in
codegen/timing.py. Both sides of every choice are counted, so the sum bounds every path. The prices
are allowances that were fitted to that compiler's code, and the tests hold them against it.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable

from lcmpc_explicit.controllers.regulator.step.program import Program
from lcmpc_explicit.controllers.regulator.step.tree import Assignment, Node

#: The values that are taken to stay in registers. The other seven of the fourteen hold pointers,
#: a gain, a 64-bit sum, and whatever gcc has loaded early.
_REGISTERS = 7
_MOST_IMMEDIATE = 255  # an instruction can hold such a constant
_PRICES = Counter()
_OPERATIONS = dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), "comparison")
_OPERATIONS |= {"+": "sum", "-": "sum", ">>": "shift", "and": "logic", "or": "logic"}
_OPERATIONS |= {"point": "read", "row": "read"}


def step_cycles(program: Program) -> int:
    """The most cycles that the C's integer entry takes."""
    counts = count_operations(program.statements)
    counts["channel"] = len(program.scaling.first)
    return price(counts)


def price(counts: Counter[str]) -> int:
    """The cycles of these operations. One without a price is an error, so none goes uncounted."""
    return math.ceil(sum(_PRICES[name] * count for name, count in counts.items()))


def count_operations(statements: Iterable[Assignment]) -> Counter[str]:
    """How often each priced thing happens in a function of these statements."""
    counts = Counter({"call": 1})
    recent: list[Node] = []  # the variables that were used last, and so are in registers
    for variable, value in statements:
        for node in value.walk():
            if node.kind in ("local", "kept"):
                counts["load"] += node not in recent
                recent = [node, *(one for one in recent if one != node)][:_REGISTERS]
            else:
                counts[_priced_as(node)] += 1
        counts["store"] += variable.kind == "kept"
        recent = [variable, *(one for one in recent if one != variable)][:_REGISTERS]
    return counts


def _priced_as(node: Node) -> str:
    last = (
        node.operands[-1].detail if node.operands and node.operands[-1].kind == "number" else None
    )
    if node.kind == "number":
        is_small = abs(node.detail) <= _MOST_IMMEDIATE
        return "immediate" if is_small or _is_power_of_two(abs(node.detail)) else "constant"
    if node.kind == "+" and node.operands[1].kind == "product":
        return "immediate"
    if node.kind == "*":
        return "shift" if last and _is_power_of_two(last) else "multiplication"
    if node.kind == "clamp":
        assert last is not None
        is_word = _is_power_of_two(last + 1) and node.operands[1].detail in (0, -last - 1)
        return "saturation" if is_word else "clamp"
    return _OPERATIONS.get(node.kind, node.kind)


def _is_power_of_two(number: int) -> bool:
    return number > 0 and number.bit_count() == 1
