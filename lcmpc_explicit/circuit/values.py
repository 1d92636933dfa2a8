"""The fields of a statement, and the parameters that a netlist's values become."""

import re
from collections.abc import Iterable

from lcmpc_explicit.problem.file.expression import FUNCTIONS, Scope
from lcmpc_explicit.problem.file.syntax import NAME

_BRACES = r"\{(?:[^{}]|\{[^{}]*\})*\}"
_FIELD = re.compile(rf"""(?:{_BRACES}|'[^']*'|"[^"]*"|[^\s=(),])+|=""")
_LIST = re.compile(r"(?i)\b(?:tc|ic)\s*=\s*[^\s,]+(?:\s*,\s*[-+.\d][^\s,]*)+")  # as in TC=0,0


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
    tokens = iter(_FIELD.findall(_LIST.sub(lambda one: re.sub(r"\s*,\s*", ";", one[0]), text)))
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


def head_and_assignments(text: str) -> tuple[list[str], list[tuple[str, str]]]:
    """The words of a statement up to its first ``name =``, and the assignments from there on."""
    text = re.sub(r"(?i)\s(?:params?|optional|text):", " ", text)
    first = re.search(r"\s\w+\s*=(?!=)", text)
    cut = first.start() if first else len(text)
    return text[:cut].split(), assignments(text[cut:])
