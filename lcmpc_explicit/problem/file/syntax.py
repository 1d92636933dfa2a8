"""The grammar of expressions: from text to a list of steps in postfix order.

::

    sum     = product (("+" | "-") product)*
    product = signed (("*" | "/") signed)*
    signed  = ("+" | "-") signed | atom [("^" | "**") signed]
    atom    = number [prefix] [unit] | name | name "(" sum ")" | "(" sum ")"
"""

import functools
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem.file.text import tidy
from lcmpc_explicit.problem.limits import MAX_EXPRESSION_DEPTH, MAX_EXPRESSION_LENGTH

NAME = r"[^\W\d]\w*"

_PREFIXES = {"f": -15, "p": -12, "n": -9, "u": -6, "µ": -6, "m": -3, "": 0, "k": 3, "K": 3}
_PREFIXES |= {"M": 6, "meg": 6, "Meg": 6, "MEG": 6, "G": 9}
_UNITS = ("", "V", "A", "F", "H", "s", "sec", "Hz", "W", "S", "Ω", "ohm", "Ohm", "ohms", "Ohms")
_EXPONENTS = {prefix + unit: power for prefix, power in _PREFIXES.items() for unit in _UNITS}
# Careless case is accepted only where it has one reading: "mhz" and "MF" could be milli or mega.
_EXPONENTS |= {p + unit: _PREFIXES[p] for p in "pnuµm" for unit in "fhv"}
_EXPONENTS |= {"v": 0, "hz": 0, "khz": 3, "Khz": 3, "Mhz": 6}
del _EXPONENTS["MF"], _EXPONENTS["MH"]
_SIGNS = str.maketrans({"–": "-", "×": "*", "·": "*", "⋅": "*", "÷": "/", "²": "^2 ", "³": "^3 "})
_Value = TypeVar("_Value")
_TOKEN = re.compile(
    r"(?P<digits>[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE](?P<power>[-+]?[0-9]+))?"
    rf"(?:\s*(?P<suffix>{NAME}))?|(?P<name>{NAME})|\*\*|\S"
)


class Step(NamedTuple):
    """One operation of a stack machine."""

    kind: str  # "number", "name", "call", "negate", or one of + - * / ^
    word: str = ""  # The name, the function, or the prefix and unit after a number.
    number: float = 0.0


Steps = tuple[Step, ...]


@functools.lru_cache(maxsize=4096)
def parse(text: str) -> Steps:
    """Parse an expression, or raise an InputError that the caller adds the place to."""
    if len(text) > MAX_EXPRESSION_LENGTH:
        raise InputError(
            f"longer than the limit of {MAX_EXPRESSION_LENGTH} characters; "
            "name its parts in [parameters]"
        )
    if re.search(r"\d,\d", text):
        raise InputError("write a decimal point for a decimal comma, and no thousands separator")
    parser = _Parser(_TOKEN, tidy(text).translate(_SIGNS))
    steps = parser.binary(0)
    parser.expect("")
    return steps


def unit_symbol(suffix: str) -> str:
    """The unit after a number, without its prefix: "V" for "mV", and "" for a prefix alone."""
    if suffix in _PREFIXES:
        return ""
    symbols = {"hz": "Hz", "ohm": "Ω", "ohms": "Ω", "sec": "s", "v": "V", "f": "F", "h": "H"}
    return next((symbols[end] for end in symbols if suffix.lower().endswith(end)), suffix[-1])


def _number(token: re.Match[str]) -> Step:
    suffix = token["suffix"] or ""
    if suffix not in _EXPONENTS:
        raise InputError(
            f"{suffix!r} after {token['digits']} is no SI prefix or unit (case matters: "
            f"22 uF, 5 ms, 400 kHz, 4.7k); for a product, write {token['digits']}*{suffix}"
        )
    # Shifting the decimal exponent rounds once, so "22u" is exactly the float 22e-6.
    power = int(token["power"] or 0) + _EXPONENTS[suffix]
    number = float(f"{token['digits']}e{power}")
    if number == float("inf") or (number == 0 and token["digits"].strip("0.")):
        raise InputError(f"{token[0]} is out of range; stay between 1e-308 and 1e308")
    return Step("number", suffix, number)


class PrecedenceParser(ABC, Generic[_Value]):
    """Reads operands that are joined by binary operators. A problem file and SPICE both use it."""

    ranks: Sequence[tuple[str, ...]]  # the operators, from those that bind least

    def __init__(self, token: re.Pattern[str], text: str) -> None:
        self.tokens = list(token.finditer(text))[::-1]

    @abstractmethod
    def signed(self, depth: int) -> _Value:
        """Read one operand, with its signs and its power."""

    @abstractmethod
    def join(self, sign: str, left: _Value, right: _Value) -> _Value:
        """Apply a binary operator."""

    def take(self, *signs: str) -> str:
        """Read the next token if it is one of these; otherwise return ""."""
        return self.tokens.pop()[0] if self.tokens and self.tokens[-1][0] in signs else ""

    def binary(self, depth: int, rank: int = 0) -> _Value:
        """Read operands and the operators from this rank on, each of which groups to the left."""
        if rank == len(self.ranks):
            return self.signed(depth)
        left = self.binary(depth, rank + 1)
        while sign := self.take(*self.ranks[rank]):
            left = self.join(sign, left, self.binary(depth, rank + 1))
        return left


class _Parser(PrecedenceParser[Steps]):
    ranks = ("+", "-"), ("*", "/")

    def join(self, sign: str, left: Steps, right: Steps) -> Steps:
        return *left, *right, Step(sign)

    def expect(self, closing: str) -> None:
        if self.take(closing) or not (closing or self.tokens):
            return
        if not self.tokens:
            raise InputError("a '(' is never closed; add ')'")
        found = self.tokens[-1][0]
        if found == ")":
            raise InputError("a ')' has no '('; remove it")
        raise InputError(f"unexpected {found!r}; join values with one of + - * / ^")

    def signed(self, depth: int) -> Steps:
        if depth > MAX_EXPRESSION_DEPTH:
            raise InputError(
                f"nested deeper than the limit of {MAX_EXPRESSION_DEPTH}; "
                "name its parts in [parameters]"
            )
        if sign := self.take("+", "-"):
            operand = self.signed(depth + 1)
            return (*operand, Step("negate")) if sign == "-" else operand
        base = self.atom(depth)
        return self.join("^", base, self.signed(depth + 1)) if self.take("^", "**") else base

    def atom(self, depth: int) -> Steps:
        if not self.tokens:
            raise InputError("it ends where a number or a name should follow")
        token = self.tokens.pop()
        if token["digits"]:
            return (_number(token),)
        if token[0] == "(" or (token["name"] and self.take("(")):
            inner = self.binary(depth + 1)
            self.expect(")")
            return (*inner, Step("call", token["name"])) if token["name"] else inner
        if token["name"]:
            return (Step("name", token["name"]),)
        raise InputError(f"unexpected {token[0]!r} where a number or a name should stand")
