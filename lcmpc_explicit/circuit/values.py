"""SPICE's numbers and expressions, written again as those of a problem file."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable

from lcmpc_explicit.circuit.cards import Card
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem.file.expression import FUNCTIONS, Scope
from lcmpc_explicit.problem.file.syntax import NAME
from lcmpc_explicit.problem.limits import MAX_EXPRESSION_LENGTH

_POWERS = {"t": 12, "g": 9, "meg": 6, "k": 3, "m": -3, "u": -6, "µ": -6, "n": -9, "p": -12}
_POWERS |= {"f": -15, "r": 0}
_MIL = 25.4e-6  # a thousandth of an inch, in metres
_NUMBER = r"(?P<digits>[0-9]+\.?[0-9]*|\.[0-9]+)(?:e(?P<power>[-+]?[0-9]{1,4}))?(?P<suffix>\w*)"
_TOKEN = re.compile(rf"{_NUMBER}|(?P<name>{NAME})(?P<call>\s*\()?|[{{}}']", re.IGNORECASE)
_FIELD = re.compile(r"""(?:\{[^}]*\}|'[^']*'|"[^"]*"|[^\s=(),])+|=""")


class Parameters:
    """The problem file's ``[parameters]``, each after those that it uses.

    It also hands out the names of states and inputs, so that no two names collide.
    """

    def __init__(self) -> None:
        self.texts: dict[str, str] = {}
        self.values: dict[str, float] = {}
        self.units: dict[str, str] = {}
        self._taken = set(FUNCTIONS) | {"pi"}

    def reserve(self, wanted: str) -> str:
        """A free name that is as like ``wanted`` as a problem file allows."""
        name = re.sub(r"\W+", "_", wanted, flags=re.ASCII)
        name = f"_{name}" if name[0].isdigit() else name
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def define(self, wanted: str, text: str, where: str, unit: str = "") -> str:
        """Add a parameter and return its name. In ``L1 a b {L1}``, the existing one is used."""
        name = wanted
        if text.lower() == wanted.lower() and text in self.texts:
            name = text
        else:
            value = self.evaluate(text, where)
            name = self.reserve(wanted)
            self.texts[name] = text
            self.values[name] = value
        self.units[name] = unit
        if text in self.texts:
            self.units[text] = unit
        return name

    def estimate(self, name: str, value: float) -> None:
        """Set a parameter that no other uses, to four digits."""
        self.texts[name] = f"{value:.4g}"
        self.values[name] = float(self.texts[name])

    def evaluate(self, text: str, where: str) -> float:
        """The value of an expression of the parameters."""
        return float(Scope(self.values).numbers(text, where))

    def values_with(self, overrides: dict[str, float]) -> dict[str, float]:
        """Evaluate every parameter again, with some of them set to these values."""
        values: dict[str, float] = {}
        for name, text in self.texts.items():
            values[name] = Scope(values).numbers(overrides.get(name, text), name)
        return values

    def needed_by(self, texts: Iterable[str]) -> list[str]:
        """The parameters that these expressions rest on, in order."""
        needed = {name for text in texts for name in _names(text)}
        for name in reversed(self.texts):
            if name in needed:
                needed |= _names(self.texts[name])
        return [name for name in self.texts if name in needed]


def _names(text: str) -> set[str]:
    return set(re.findall(rf"(?<![\w.]){NAME}", text))


def fields(text: str) -> tuple[list[str], dict[str, str]]:
    """The plain words of a statement's tail, and its ``key = value`` pairs by lower-case key."""
    words: list[str] = []
    pairs: dict[str, str] = {}
    tokens = iter(_FIELD.findall(text))
    for token in tokens:
        if token == "=" and words:
            pairs[words.pop().lower()] = next(tokens, "")
        else:
            words.append(token)
    return words, pairs


def assignments(text: str) -> list[tuple[str, str]]:
    """The names and the expressions in ``a = 1 b = 2 * (a + 1)``, or in ``a 1``."""
    pieces = re.split(rf"(?<![\w.])({NAME})\s*=(?!=)", text)
    if len(pieces) == 1 and (plain := re.fullmatch(rf"\s*({NAME})\s+(\S.*)", text)):
        return [(plain[1], plain[2])]
    return [
        (name, value.strip(" \t,")) for name, value in zip(pieces[1::2], pieces[2::2], strict=True)
    ]


def translate(written: str, card: Card, look_up: Callable[[str], str], notes: list[str]) -> str:
    """An expression with plain numbers, and with the names that ``look_up`` gives."""
    if len(written) > MAX_EXPRESSION_LENGTH:
        raise card.error(f"a value has over {MAX_EXPRESSION_LENGTH} characters; shorten it")

    def rewrite(token: re.Match[str]) -> str:
        if token["digits"]:
            return _number(token, card, notes)
        if token["call"]:
            if (function := token["name"].lower()) not in (*FUNCTIONS, "ln"):
                raise card.error(f"the function {token['name']} is not known; give a number")
            return f"{'log' if function == 'ln' else function}("
        return look_up(token["name"]) if token["name"] else {"{": "(", "}": ")", "'": ""}[token[0]]

    whole = re.fullmatch(r"\{([^{}]*)\}", written)
    return _TOKEN.sub(rewrite, whole[1] if whole else written).strip()


def _number(token: re.Match[str], card: Card, notes: list[str]) -> str:
    """A SPICE number in plain digits. LTspice's ``4k7`` stands for 4.7k."""
    digits = token["digits"]
    suffix = token["suffix"].lower()
    found = re.fullmatch(r"(meg|mil|[tgkmuµnpfr])?([0-9]*)[a-zω]*", suffix)
    if not found or (found[2] and not (found[1] and digits.isdigit())):
        raise card.error(f"{token[0]!r} is no number; write one such as 4.7u, 10k or 1Meg")
    if found[2]:
        digits += f".{found[2]}"
        notes.append(f"{token[0]} is read as {digits}{found[1]}, as LTspice does; ngspice may not.")
    value = float(f"{digits}e{int(token['power'] or 0) + _POWERS.get(found[1], 0)}")
    if value == float("inf"):
        raise InputError(f"{card.place}: {token[0]} is too large; stay below 1e308")
    return f"{value * _MIL if found[1] == 'mil' else value:.15g}"
