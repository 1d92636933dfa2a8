"""SPICE's expressions: parsing them, evaluating them, and writing them for a problem file."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem.file.expression import FUNCTIONS
from lcmpc_explicit.problem.file.syntax import NAME, PrecedenceParser
from lcmpc_explicit.problem.limits import MAX_EXPRESSION_DEPTH, MAX_EXPRESSION_LENGTH

_MOST_TOKENS = 2000  # of one expression, once the user's own functions are expanded
_MOST_LEVELS = 150  # of its tree, which is walked by recursion
_POWERS = {"t": 12, "g": 9, "meg": 6, "k": 3, "m": -3, "u": -6, "µ": -6, "n": -9, "p": -12}
_POWERS |= {"f": -15, "r": 0}
_MIL = 25.4e-6  # a thousandth of an inch, in metres
_NUMBER = r"(?P<digits>[0-9]+\.?[0-9]*|\.[0-9]+)(?:e(?P<power>[-+]?[0-9]{1,4}))?(?P<suffix>\w*)"
SIGNAL = r"(?<!\w)(?P<signal>[vi])\s*\((?P<where>(?:[^()]|\([^()]*\))*)\)"
_TOKEN = re.compile(rf"{_NUMBER}|{SIGNAL}|(?P<name>{NAME})|\*\*|[<>=!]=|&&|\|\||[^\s']", re.I)
_ARITHMETIC = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_ALIASES = {"ln": "log", "arctan": "atan", "ternary_fcn": "if", "stp": "u", "sign": "sgn"}
_TRUE = 0.5  # a value above this is true
# What a problem file lacks, by its name and its number of arguments.
_OTHERS: dict[tuple[str, int], Callable[..., Any]] = {
    **dict.fromkeys([("|", 2), ("||", 2)], lambda a, b: (a > _TRUE) | (b > _TRUE)),
    **dict.fromkeys([("&", 2), ("&&", 2)], lambda a, b: (a > _TRUE) & (b > _TRUE)),
    **dict.fromkeys([("!", 1), ("~", 1), ("inv", 1)], lambda a: a <= _TRUE),
    **dict.fromkeys([("%", 2), ("mod", 2)], np.fmod),
    **dict.fromkeys([("round", 1), ("nint", 1)], np.round),
    ("==", 2): np.equal,
    ("!=", 2): np.not_equal,
    ("<", 2): np.less,
    (">", 2): np.greater,
    ("<=", 2): np.less_equal,
    (">=", 2): np.greater_equal,
    ("if", 3): lambda test, a, b: np.where(test > _TRUE, a, b),
    ("min", 2): np.minimum,
    ("max", 2): np.maximum,
    ("limit", 3): lambda *three: np.median(np.broadcast_arrays(*three), axis=0),
    ("mc", 2): lambda nominal, _: nominal,  # a Monte Carlo value
    ("buf", 1): lambda a: a > _TRUE,
    ("u", 1): lambda a: a > 0,
    ("uramp", 1): lambda a: np.maximum(a, 0),
    ("sgn", 1): np.sign,
    ("int", 1): np.trunc,
    ("floor", 1): np.floor,
    ("ceil", 1): np.ceil,
    ("sinh", 1): np.sinh,
    ("cosh", 1): np.cosh,
}
_CHOICES = ("if", "min", "max", "limit", "mc")  # each equals one of its arguments
_NOT_IN_NGSPICE = ("if", "limit", "mc", "buf", "inv", "round", "mod", "stp", "sign", "&", "|", "~")


class Remark(NamedTuple):
    """How something was read. It is shown only if its part is in the power stage."""

    text: str  # may be empty
    is_warning: bool = False
    is_foreign: bool = False  # ngspice cannot read it, or reads it otherwise


class Expression(NamedTuple):
    """An operator or a function with its arguments, or else a leaf.

    A leaf is a "number", a parameter's "name", the "time", a voltage "v" or a current "i". Its
    ``words`` are the digits, the name, the two nodes or the part.
    """

    operator: str
    arguments: tuple[Expression, ...] = ()
    words: tuple[str, ...] = ()

    def leaves(self, *operators: str) -> Iterator[Expression]:
        """Its leaves of these kinds."""
        if self.operator in operators:
            yield self
        for argument in self.arguments:
            yield from argument.leaves(*operators)


class Names(Protocol):
    """What the names in an expression stand for, at one place of a netlist."""

    def leaf(self, kind: str, written: str) -> Expression:
        """The leaf for a "name", or for what stands in the brackets of a "v" or an "i"."""

    def function(self, name: str) -> tuple[list[str], str] | None:
        """The arguments and the body of a ``.func``."""

    def remark(self, remark: Remark) -> None:
        """Record how something was read."""


def number(value: float) -> Expression:
    """The leaf for a number."""
    leaf = Expression("number", words=(f"{abs(value):.15g}",))
    return Expression("-", (leaf,)) if value < 0 else leaf


def parse(text: str, names: Names) -> Expression:
    """Parse an expression. The caller adds the place to an error."""
    if len(text) > MAX_EXPRESSION_LENGTH:
        raise InputError(f"a value has over {MAX_EXPRESSION_LENGTH} characters; shorten it")
    whole = _Parser(text, names, {}, iter(range(_MOST_TOKENS))).whole(0)
    layer = [whole]
    for _ in range(_MOST_LEVELS):
        layer = list({id(one): one for each in layer for one in each.arguments}.values())
    if layer:
        raise InputError("a value has too many terms; name its parts with .param")
    return whole


class _Parser(PrecedenceParser[Expression]):
    ranks = (
        ("||", "|"),
        ("&&", "&"),
        ("==", "!="),
        ("<", ">", "<=", ">="),
        ("+", "-"),
        ("*", "/", "%"),
    )

    def __init__(
        self, text: str, names: Names, bound: dict[str, Expression], budget: Iterator[int]
    ) -> None:
        super().__init__(_TOKEN, text)
        self._text = text
        self._names = names
        self._bound = bound  # the arguments of the function whose body this is
        self._budget = budget
        self._previous = ""

    def whole(self, depth: int) -> Expression:
        found = self._choice(depth)
        if self.tokens:
            raise InputError(f"{self.tokens[-1][0]!r} is not understood in {self._text!r}")
        return found

    def _spend(self) -> None:
        if next(self._budget, None) is None:
            raise InputError("a value has too many terms; name its parts with .param")

    def take(self, *signs: str) -> str:
        if sign := super().take(*signs):
            self._previous = sign
        return sign

    def _expect(self, sign: str) -> None:
        if not self.take(sign):
            raise InputError(f"a {sign!r} is missing in {self._text!r}")

    def _choice(self, depth: int) -> Expression:
        test = self.binary(depth)
        if not self.take("?"):
            return test
        first = self._choice(depth + 1)
        self._expect(":")
        return Expression("if", (test, first, self._choice(depth + 1)))

    def signed(self, depth: int) -> Expression:
        if depth > MAX_EXPRESSION_DEPTH:
            raise InputError("a value is nested too deeply; does a function call itself?")
        follows_operator = self._previous in _ARITHMETIC
        if not (sign := self.take("+", "-", "!", "~")):
            return self._power(depth)
        operand = self.signed(depth + 1)
        if follows_operator and operand.words == ("bare",) and sign == "-":
            raise InputError(
                f"{self._text} is ambiguous, as simulators disagree on whether a minus sign after "
                "an operator belongs to the base of a power; write -(a**b) or (-a)**b"
            )
        return operand if sign == "+" else self.join(sign, operand)

    def _power(self, depth: int) -> Expression:
        """A power is marked as "bare" until it has been put in brackets."""
        left = self._atom(depth)
        while sign := self.take("**", "^"):
            if sign == "^":
                text = f"In {self._text}, ^ is read as a power, as ngspice does. LTspice has XOR."
                self._names.remark(Remark(text))
            if left.words == ("bare",):
                text = f"In {self._text}, a**b**c is read as (a**b)**c, as ngspice does."
                self._names.remark(Remark(f"{text} Add brackets.", is_warning=True))
            minus = self.take("+", "-") == "-"
            exponent = self.join("-", self._atom(depth)) if minus else self._atom(depth)
            left = Expression("^", (left, exponent), ("bare",))
        return left

    def _atom(self, depth: int) -> Expression:
        self._spend()
        if opening := self.take("(", "{"):
            inner = self._choice(depth + 1)
            self._expect(")" if opening == "(" else "}")
            return inner._replace(words=()) if inner.operator == "^" else inner
        if not self.tokens:
            raise InputError(f"{self._text!r} ends where a number or a name should follow")
        token = self.tokens.pop()
        self._previous = token[0]
        if token["digits"]:
            return number(self._value(token))
        if token["signal"]:
            return self._names.leaf(token["signal"].lower(), token["where"])
        if not token["name"]:
            raise InputError(f"{token[0]!r} is not understood in {self._text!r}")
        if self.take("("):
            return self._call(token["name"], depth)
        if bound := self._bound.get(token["name"].lower()):
            for _ in bound.leaves("number", "name", "time", "v", "i"):
                self._spend()
            return bound
        return self._names.leaf("name", token["name"])

    def _call(self, written: str, depth: int) -> Expression:
        arguments: list[Expression] = []
        while not self.take(")"):
            if arguments:
                self._expect(",")
            argument = self._choice(depth + 1)
            arguments.append(argument._replace(words=()) if argument.operator == "^" else argument)
        name = written.lower()
        if (own := self._names.function(name)) and len(own[0]) == len(arguments):
            bound = dict(zip(own[0], arguments, strict=True))
            return _Parser(f"({own[1]})", self._names, bound, self._budget).whole(depth + 1)
        if name in ("pow", "pwr") and len(arguments) == 2:
            return Expression("^", tuple(arguments))
        known = _ALIASES.get(name, name)
        if (known, len(arguments)) not in _OTHERS and (
            known not in FUNCTIONS or len(arguments) != 1
        ):
            raise InputError(
                f"the function {written} of {len(arguments)} arguments is not known; give a number"
            )
        return self.join(name, *arguments)

    def join(self, sign: str, *arguments: Expression) -> Expression:
        if sign in _NOT_IN_NGSPICE:
            self._names.remark(Remark("", is_foreign=True))
        return Expression(_ALIASES.get(sign, sign), arguments)

    def _value(self, token: re.Match[str]) -> float:
        """A SPICE number. LTspice's ``4k7`` stands for 4.7k."""
        digits = token["digits"]
        found = re.fullmatch(r"(meg|mil|[tgkmuµnpfr])?([0-9]*)[a-zω]*", token["suffix"].lower())
        if not found or (found[2] and not (found[1] and digits.isdigit())):
            raise InputError(f"{token[0]!r} is no number; write one such as 4.7u, 10k or 1Meg")
        if found[2]:
            digits += f".{found[2]}"
            text = f"{token[0]} is read as {digits}{found[1]}, as LTspice does; ngspice does not."
            self._names.remark(Remark(text, is_foreign=True))
        if found[1] == "mil":
            text = f"In {token[0]}, mil is read as 25.4e-6. Within braces, ngspice has 1e-3."
            self._names.remark(Remark(text, is_foreign=True))
        value = float(f"{digits}e{int(token['power'] or 0) + _POWERS.get(found[1], 0)}")
        if value == math.inf:
            raise InputError(f"{token[0]} is too large; stay below 1e308")
        return value * _MIL if found[1] == "mil" else value


def evaluate(expression: Expression, leaf: Callable[[Expression], Any]) -> Any:
    """The value, which may be an array. ``leaf`` gives that of each leaf but the numbers."""
    operator, arguments, words = expression
    if not arguments:
        return float(words[0]) if operator == "number" else leaf(expression)
    values = [evaluate(argument, leaf) for argument in arguments]
    if operator == "-" and len(values) == 1:
        return -values[0]
    function = _ARITHMETIC.get(operator) or _OTHERS.get((operator, len(values)))
    with np.errstate(all="ignore"):
        return 1.0 * (function or FUNCTIONS[operator])(*values)


def at_start(expression: Expression, values: Mapping[str, float], names: Names) -> Expression:
    """The expression at time 0, without the functions that a problem file lacks.

    Such a function is worked out for the parameters' present ``values``. It is an error if it
    depends on a voltage or a current.
    """
    operator = expression.operator
    if operator == "time":
        return number(0)

    def value(constant: Expression) -> float:
        if any(constant.leaves("v", "i")):
            raise InputError(
                f"it is not linear, as it applies {operator} to a voltage or a current"
            )
        return float(evaluate(constant, lambda one: values.get(one.words[0], math.pi)))

    arguments = tuple(at_start(argument, values, names) for argument in expression.arguments)
    result = expression._replace(arguments=arguments)
    if operator == "^" and value(arguments[0]) < 0 and value(arguments[1]) % 2:
        raise InputError(
            "a power of a negative number is ambiguous, as ngspice drops the sign; write a product"
        )
    if (operator, len(arguments)) not in _OTHERS:
        return result
    if used := sorted({leaf.words[0] for leaf in result.leaves("name")} - {"pi"}):
        names.remark(
            Remark(
                f"A problem file has no {operator!r}, so that is worked out once, for the present "
                f"{', '.join(used)}. Import again if you change {'them' if used[1:] else 'it'}."
            )
        )
    if operator == "if":
        return arguments[1 if value(arguments[0]) > _TRUE else 2]
    if not math.isfinite(found := value(result)):
        raise InputError("its value is undefined; look for a division by zero")
    chosen = (one for one in arguments if operator in _CHOICES and value(one) == found)
    return next(chosen, number(found))


def linear_terms(expression: Expression) -> dict[Expression | None, Expression]:
    """The coefficient of each voltage and current, and under None the constant term."""
    operator, arguments, _ = expression
    if not any(expression.leaves("v", "i")):
        return {None: expression}
    if not arguments:
        return {expression: number(1)}
    *first, last = map(linear_terms, arguments)
    if operator in ("+", "-"):
        terms = first[0] if first else {}
        for key, term in last.items():
            if key in terms:
                terms[key] = Expression(operator, (terms[key], term))
            else:
                terms[key] = Expression("-", (term,)) if operator == "-" else term
        return terms
    if operator == "*" and list(first[0]) == [None]:
        first, last = [last], first[0]
    if operator in ("*", "/") and list(last) == [None]:
        return {
            key: last[None]
            if (term, operator) == (number(1), "*")
            else Expression(operator, (term, last[None]))
            for key, term in first[0].items()
        }
    raise InputError("it is not linear in its voltages and currents")


def as_text(expression: Expression, least: int = 0) -> str:
    """A constant as a problem file writes it; in brackets if it binds less than ``least``."""
    operator, arguments, words = expression
    if not arguments:
        return words[0]
    if operator in FUNCTIONS:
        return f"{operator}({as_text(arguments[0])})"
    rank = {"+": 1, "-": 1, "*": 2, "/": 2, "^": 3}[operator]
    if len(arguments) == 1:
        text = f"-{as_text(arguments[0], 2)}"
    else:
        left = as_text(arguments[0], rank + (operator == "^"))
        sign = f" {operator} " if rank == 1 else operator
        text = f"{left}{sign}{as_text(arguments[1], rank + 1)}"
    return f"({text})" if rank < least else text
