"""Sparse Gauss-Jordan elimination, on numbers or on symbols.

Each entry also carries a residue, which holds two exact values, each modulo a large prime of its
own. The first is the entry's value for a pseudo-random choice of the parameters. An entry is taken
to be zero if that is. So no tolerance is needed, and a long symbolic entry can be replaced by a
name without hiding a later cancellation. The second is its value for the parameters as they are.
That can be zero by chance, as when two resistances are equal, and such an entry is never a pivot.
"""

import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

_GENERIC = 2**61 - 1
_ACTUAL = 2**64 - 59
_MODULUS = _GENERIC * _ACTUAL


class Entry(NamedTuple):
    """A coefficient."""

    residue: int
    value: Any  # a float, or an expression of sympy


Column = tuple[str, str]  # a kind of unknown, and a name
Row = dict[Column, Entry]  # the sum of each coefficient times its column's unknown is 0
Tidy = Callable[[Any], Any]
ONE = Entry(1, 1)
MINUS_ONE = Entry(_MODULUS - 1, -1)


def named(name: str, value: Any, actual: float | None = None) -> Entry:
    """The coefficient that is minus this parameter. It is arbitrary without ``actual``."""
    residue = int.from_bytes(hashlib.sha256(name.encode()).digest()) % _MODULUS
    if actual is not None:
        above, below = (-actual).as_integer_ratio()
        wanted = above * pow(below, -1, _ACTUAL)
        residue += _GENERIC * ((wanted - residue) * pow(_GENERIC, -1, _ACTUAL) % _ACTUAL)
    return Entry(residue % _MODULUS, -value)


def negated(entry: Entry) -> Entry:
    """The coefficient with the opposite sign."""
    return Entry(-entry.residue % _MODULUS, -entry.value)


def add_to(row: Row, column: Column, entry: Entry, tidy: Tidy) -> None:
    """Add ``entry`` to one coefficient of ``row``."""
    if old := row.pop(column, None):
        entry = Entry((old.residue + entry.residue) % _MODULUS, old.value + entry.value)
    if entry.residue % _GENERIC:
        row[column] = Entry(entry.residue, tidy(entry.value))


def eliminate(
    rows: list[Row], is_unknown: Callable[[Column], bool], tidy: Tidy
) -> tuple[dict[Column, Row], list[Row]]:
    """Solve for as many unknowns as the rows determine.

    Returns each of those as a sum of the other columns, and the rows that hold no unknown.
    """
    waiting = [dict(row) for row in rows]
    solved = dict[Column, Row]()
    # Short rows and coefficients of 1 come first: they keep the expressions short.
    while options := [
        (entry.residue not in (1, _MODULUS - 1), len(row), k, column)
        for k, row in enumerate(waiting)
        for column, entry in row.items()
        if is_unknown(column) and entry.residue % _ACTUAL
    ]:
        *_, k, column = min(options, key=lambda option: option[:3])
        own = waiting.pop(k)
        pivot = own.pop(column)
        inverse = _MODULUS - pow(pivot.residue, -1, _MODULUS)
        solution = dict[Column, Entry]()
        for other, entry in own.items():
            value = tidy(-tidy(entry.value) / pivot.value)
            solution[other] = Entry(entry.residue * inverse % _MODULUS, value)
        for row in (*waiting, *solved.values()):
            if factor := row.pop(column, None):
                for other, entry in solution.items():
                    product = factor.residue * entry.residue % _MODULUS, factor.value * entry.value
                    add_to(row, other, Entry(*product), tidy)
        solved[column] = solution
    return solved, [row for row in waiting if row]
