"""An upper bound on the cycles of a regulator's step, counted on its tree.

The bound is for gcc's code for a Cortex-M4, at -O2 or -Os, timed by the rule in codegen/timing.py.
Both sides of every choice are counted. The prices were fitted to the longest paths through 150
compiled regulators, so each includes the loads and moves that usually come with its operation, and
some operations cost nothing of their own. The tests hold the sum against the compiler's code.
"""

import math
from collections import Counter
from collections.abc import Iterable

from lcmpc_explicit.controllers.regulator.step.program import Program
from lcmpc_explicit.controllers.regulator.step.tree import Assignment, Node

_PRICES = {
    "call": 44,  # with the flags and the answer
    "channel": 21.2,  # to fetch and check its count
    "gain": 1.3,
    "product": 2.1,
    "wide product": 6.4,  # besides
    "store": 0.5,
    "shift": 0.4,  # or a multiplication by a power of two
    "constant": 3.5,  # that no instruction can hold
    "clamp": 7.1,  # unless one instruction saturates at its limits
    "choice": 0.6,
    "cell": 3.1,
    "*": 3.7,
    **dict.fromkeys(("+", "-"), 1.2),
    **dict.fromkeys(("and", "or"), 0.4),
    **dict.fromkeys(("read", "row", "point"), 3.5),
    **dict.fromkeys(("free", "local", "kept", "high", "<", "<=", ">", ">=", "==", "!="), 0),
}
_MOST_IMMEDIATE = 255  # an instruction can hold such a constant, and any power of two


def step_cycles(program: Program) -> int:
    """The most cycles that the C's integer entry takes."""
    return price(count_operations(program.statements) + Counter(channel=len(program.scaling.first)))


def price(counts: Counter[str]) -> int:
    """The cycles of these operations. One without a price is an error, so none goes uncounted."""
    return math.ceil(sum(_PRICES[name] * count for name, count in counts.items()))


def count_operations(statements: Iterable[Assignment]) -> Counter[str]:
    """How often each priced thing happens in a function of these statements."""
    counts = Counter(call=1)
    wide: set[Node] = set()  # gcc multiplies all 64 bits of a factor that is a bare upper word
    for variable, value in statements:
        for node in value.walk():
            counts[_priced_as(node)] += 1
            counts["wide product"] += node.kind == "product" and not wide.isdisjoint(node.operands)
        counts["store"] += variable.kind == "kept"
        if variable.kind == "local" and value.kind == "high":
            wide.add(variable)
    return counts


def _priced_as(node: Node) -> str:
    match node:
        case Node("number", _, value) if abs(value) > _MOST_IMMEDIATE and value.bit_count() > 1:
            return "constant"
        case Node("number") | Node("+", (_, Node("product"))):  # a product adds at no cost
            return "free"
        case Node(">>"):
            return "shift"
        case Node("*", (_, Node("number", _, factor))) if factor > 0 and factor.bit_count() == 1:
            return "shift"
        case Node("clamp", (_, Node(detail=least), Node(detail=most))):
            saturates = (most + 1).bit_count() == 1 and least in (0, -most - 1)
            return "free" if saturates else "clamp"
    return node.kind
