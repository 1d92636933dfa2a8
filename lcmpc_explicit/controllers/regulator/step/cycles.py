"""An upper bound on the cycles of a regulator's step, from the text of its C.

Each operation is priced at what gcc makes of it for a Cortex-M4, at -O2 or -Os, by the rule in
codegen/timing.py. Both sides of every choice are counted, so the sum bounds every path.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Mapping

from lcmpc_explicit.controllers.regulator.sensing.channels import is_sensed
from lcmpc_explicit.problem import Problem, reading_names

_LOAD, _STORE = 2, 1
#: The values that are taken to stay in registers. The other seven of the fourteen hold pointers,
#: a gain, a 64-bit sum, and whatever gcc has loaded early.
_REGISTERS = 7
#: A clamp is two comparisons, each with its constant, an `it` and a move. If its limits are powers
#: of two, gcc often finds the single instruction that saturates, and otherwise shares the limits.
_CLAMP, _SATURATION = 10, 5
#: A product is one instruction, which also adds it to a 64-bit sum.
_OPERATORS = {
    **dict.fromkeys(["*", "+", "-", "<<", ">>", "&", "|", "^", "~", "!"], 1),
    **dict.fromkeys(["<", ">", "<=", ">=", "==", "!="], 1),
    **dict.fromkeys(["&&", "||"], 2),  # a branch that is taken
    "?": 3,  # an `it` and two moves
    "[": 2 + _LOAD,  # at an index that is worked out: the table's address, its row, and the load
    "/": 12,
    "%": 13,
    **dict.fromkeys(["(", ")", "]", ",", ":", "high"], 0),
    "clamp": _CLAMP,
}
#: What a product costs besides, if gcc multiplies all 64 bits; see `_widened_products`.
_WIDENED = 7
_PRODUCT = re.compile(r"\(int64_t\)(\S+) \* ([\w>-]*)")
_TOKEN = re.compile(r"\w+(?:->\w+)?(?:\[\d+\])?|&&|\|\||<<|>>|[<>=!]=|\S")
_LIMITS = re.compile(r", (-?\d+), (-?\d+)\)")
_MOST_IMMEDIATE = 255  # an instruction can hold such a constant, unless it is a factor

#: A function that holds stages saves and restores nine registers, and makes room on the stack.
CALL_CYCLES = 24

# The parts of templates/regulator.c that are not written from stages.
_FRAME = CALL_CYCLES + 22  # the two flags, the gains' row, and the answer
_PER_CHANNEL = 7  # to check its count
_DELAY = 5  # to check the mode in force
_IN_BOX = 5  # to check the estimate of the state, with sensors


def stage_cycles(stages: Iterable[Mapping[str, str]]) -> int:
    """The most cycles that these stages of C assignments take, one after the other.

    A value may use C's integer operators and casts, `high`, `clamp` and tables. Calling anything
    else is an error, so that no work goes uncounted.
    """
    assignments = [pair for stage in stages for pair in stage.items()]
    registers = _Registers()
    cycles = _WIDENED * _widened_products(assignments)
    for name, value in assignments:
        cycles += _expression_cycles(value, registers) + registers.write(name)
    return cycles


def step_cycles(problem: Problem, stages: Iterable[Mapping[str, str]]) -> int:
    """The most cycles that templates/regulator.c takes, with a step that is just these stages."""
    frame = _FRAME + _PER_CHANNEL * len(reading_names(problem)) + _DELAY * problem.hardware.delay
    frame += _IN_BOX * is_sensed(problem)
    return frame + stage_cycles(stages)


class _Registers:
    """The variables that were used last are in registers, and the others must be loaded."""

    def __init__(self) -> None:
        self._recent: list[str] = []
        self._unsaved: set[str] = set()  # local variables that have not been put on the stack

    def read(self, name: str) -> int:
        if self._use(name):
            return 0
        spill = _STORE if name in self._unsaved else 0
        self._unsaved.discard(name)
        return spill + _LOAD

    def write(self, name: str) -> int:
        self._use(name)
        if re.search(r"->|[*[]", name):
            return _STORE
        self._unsaved.add(name)
        return 0

    def _use(self, name: str) -> bool:
        """Make this the most recent variable, and say whether it was in a register."""
        was_there = name in self._recent
        self._recent = [name, *(other for other in self._recent if other != name)][:_REGISTERS]
        return was_there


def _widened_products(assignments: list[tuple[str, str]]) -> int:
    """How many products may take three multiplications in place of one.

    gcc may widen a factor to 64 bits within a branch, and it then no longer sees that the upper
    word is only the sign. That can happen to the result of a choice, to a variable that it chooses,
    and to a factor that is used both within a choice and elsewhere. A mask such as
    ``value & -flag`` needs no branch.
    """

    def factors(text: str) -> set[str]:
        return {factor for pair in _PRODUCT.findall(text) for factor in pair if factor}

    values = [value for _, value in assignments]
    uses = Counter(factor for value in values for factor in factors(value))
    chosen = {factor for value in filter(_is_choice, values) for factor in factors(value)}
    widened = {factor for factor in chosen if uses[factor] > 1}
    for name, value in assignments:
        if _is_choice(value):
            widened |= {name, *re.findall(r"[?:] ([\w>-]+)(?= :|$)", value)}
    return sum(not widened.isdisjoint(pair) for value in values for pair in _PRODUCT.findall(value))


def _is_choice(value: str) -> bool:
    """Whether it has a ``?`` outside all parentheses."""
    heads = (value[: mark.start()] for mark in re.finditer(r"\?", value))
    return any(head.count("(") == head.count(")") for head in heads)


def _expression_cycles(value: str, registers: _Registers) -> int:
    limits = [(int(least), int(most)) for least, most in _LIMITS.findall(value)]
    saturations = sum(most & (most + 1) == 0 and least in (0, -most - 1) for least, most in limits)
    cycles = saturations * (_SATURATION - _CLAMP)
    value = _LIMITS.sub(")", value).replace("+ (int64_t)", "")
    tokens = _TOKEN.findall(re.sub(r"\(u?int\d+_t\)", "", value))
    for before, token, following in zip(["", *tokens], tokens, [*tokens[1:], ""], strict=False):
        if token in _OPERATORS:
            cycles += _OPERATORS[token]
        elif token[0].isdigit():
            number = int(token.rstrip("uU"), 0)
            is_loaded = number > _MOST_IMMEDIATE or "*" in (before, following)
            cycles += _LOAD if is_loaded and number.bit_count() > 1 else 0
        elif token.endswith("]"):  # a gain, which is used once
            cycles += _LOAD
        elif following == "(" or not re.match(r"\w", token):
            raise ValueError(f"the cycles of {token!r} in {value!r} are not known")
        elif following != "[":
            cycles += registers.read(token)
    return cycles
