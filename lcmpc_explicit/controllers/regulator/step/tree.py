"""The expressions of a regulator's step, as a small tree of operations on 32-bit integers.

printers.py writes a tree as C or Verilog, tape.py runs it on NumPy arrays, and cycles.py counts its
time. Python's operators build it, so ``clamp(x - y, -8, 7)`` reads as the C that it becomes.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple


def _operator(sign: str) -> Callable[[Node, Node | int], Node]:
    return lambda left, right: Node(sign, (left, as_node(right)))


@dataclass(frozen=True)
class Node:
    """An operation and its operands. The ``kind`` is an operator's sign, or one of these:

    ``number``, ``local``, ``kept``
        A constant, a variable that lives for one step, or one that is kept between steps.
    ``point``, ``gain``
        The choice of a row in the table of gains that ``detail`` names, and one gain of that row.
        A gain's ``detail`` is the variable that points to the row, the column's number, and the
        column's value if that is the same in every row.
    ``read``, ``row``, ``cell``
        An entry of the table that ``detail`` names; a whole row of it; or an entry of such a row.
    ``product``, ``high``
        A product with all its 64 bits, and the upper word of a sum of those.
    ``clamp``, ``choice``
        A value between two limits, and the second operand or the third, as the first says.
    """

    kind: str
    operands: tuple[Node, ...] = ()
    detail: Any = None

    __sub__, __rshift__ = map(_operator, ("-", ">>"))
    __lt__, __le__, __gt__, __ge__ = map(_operator, ("<", "<=", ">", ">="))
    __and__, __or__ = map(_operator, ("and", "or"))  # of truth values
    equals, differs_from = map(_operator, ("==", "!="))

    def __add__(self, other: Node | int) -> Node:
        other = as_node(other)
        if ZERO in (self, other):
            return other if self == ZERO else self
        if other.kind == "number" and other.detail < 0:
            return self - -other.detail
        return Node("+", (self, other))

    def __mul__(self, other: Node | int) -> Node:
        other = as_node(other)
        return self if self == ZERO or other == as_node(1) else Node("*", (self, other))

    def walk(self) -> Iterator[Node]:
        """The nodes below this one in the order in which they are worked out, and then itself."""
        for operand in self.operands:
            yield from operand.walk()
        yield self


class Assignment(NamedTuple):
    """One statement of the step."""

    variable: Node
    value: Node


def as_node(value: Node | int) -> Node:
    return value if isinstance(value, Node) else Node("number", (), int(value))


ZERO = as_node(0)


def local(name: str) -> Node:
    return Node("local", (), name)


def total(terms: Iterable[Node]) -> Node:
    return reduce(Node.__add__, terms, ZERO)


def all_of(*conditions: Node) -> Node:
    return reduce(Node.__and__, conditions) if conditions else as_node(1)


def choice(condition: Node, if_true: Node | int, if_false: Node | int) -> Node:
    return Node("choice", (condition, as_node(if_true), as_node(if_false)))


def clamp(value: Node, least: int, most: int) -> Node:
    return Node("clamp", (value, as_node(least), as_node(most)))


def within(value: Node, limit: int) -> Node:
    """Clip to -limit ... limit - 1. If the limit is a power of two, that is one instruction."""
    return clamp(value, -limit, limit - 1)


def high(shift: int, *factors: tuple[Node, Node]) -> Node:
    """The upper word of the sum of these products, shifted left."""
    return Node("high", (total(Node("product", pair) for pair in factors),)) * 2**shift
