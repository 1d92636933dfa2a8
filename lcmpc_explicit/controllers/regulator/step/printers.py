"""Write the step's tree as C or as Verilog. tape.py prints it for Python."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from lcmpc_explicit.controllers.regulator.step.tree import Assignment, Node

#: How tightly each operator binds. Other nodes never need parentheses.
_BINDING = {"choice": 0, "or": 1, "and": 1, ">>": 3, "+": 4, "-": 4, "*": 5, "product": 5}
_BINDING |= dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), 2)
_ALIKE = {sign: f"{{}} {sign} {{}}" for sign in _BINDING} | {
    "number": "{detail}",
    "local": "{detail}",
    "kept": "{detail}",
    "gain": "{detail[0]}[{detail[1]}]",
    "read": "{detail}[{}]",
    "row": "{detail}[{}]",
    "point": "{detail}[{}]",
    "cell": "{}[{}]",
    "product": "{} * {}",
    "high": "high({})",
    "clamp": "clamp({}, {}, {})",
    "choice": "{} ? {} : {}",
    "and": "{} && {}",
    "or": "{} || {}",
}


class Printer(NamedTuple):
    """A language, as the format of each kind of node."""

    formats: Mapping[str, str]
    #: Whether a gain that is the same in every row is written as a number. In C it is read from its
    #: table all the same, because gcc's code for a known factor is slower.
    knows_gains: bool = True

    def __call__(self, node: Node) -> str:
        if node.kind == "gain" and self.knows_gains and node.detail[2] is not None:
            return str(node.detail[2])
        operands = (
            f"({self(operand)})" if _is_wrapped(node, place) else self(operand)
            for place, operand in enumerate(node.operands)
        )
        return self.formats[node.kind].format(*operands, detail=node.detail)


def _is_wrapped(node: Node, place: int) -> bool:
    """Whether an operand needs parentheses, or is clearer with them."""
    operand = node.operands[place]
    if node.kind not in _BINDING or operand.kind not in _BINDING:
        return False
    if node.kind == "choice":
        return operand.kind == "choice" and place < 2
    if node.kind in ("and", "or", ">>", "product"):
        return operand.kind != node.kind or node.kind == ">>"
    return _BINDING[operand.kind] < _BINDING[node.kind] + place or operand.kind == ">>"


C = Printer(_ALIKE | {"kept": "state->{detail}", "product": "(int64_t){} * {}"}, knows_gains=False)
# One unsigned operand would make a whole expression unsigned, so each entry of a table is signed.
VERILOG = Printer(
    _ALIKE
    | {
        ">>": "{} >>> {}",
        "gain": "{detail[0]}{detail[1]}",
        "read": "$signed({{1'b0, {detail}[{}]}})",
        "cell": "$signed({{1'b0, {}[16 * ({}) +: 16]}})",
    }
)


def clocks(
    statements: Iterable[Assignment], pointers: Mapping[str, Node]
) -> list[list[Assignment]]:
    """Give each statement the earliest clock at which it does what it would do in sequence.

    In Verilog no statement chooses a row of gains, which follows its variable in ``pointers``.
    """
    found: list[list[Assignment]] = []
    written: dict[Node, int] = {}  # the clock from which each variable has its new value
    read: dict[Node, int] = {}  # the last clock in which it is read
    for statement in statements:
        variable, value = statement
        if value.kind == "point":
            continue
        inputs = [pointers[n.detail[0]] if n.kind == "gain" else n for n in value.walk()]
        clock = max(read.get(variable, 0), *(written.get(one, 0) for one in (variable, *inputs)))
        found += [[]] * (clock == len(found))
        found[clock].append(statement)
        written[variable] = clock + 1
        read |= {one: max(clock, read.get(one, 0)) for one in inputs}
    return found
