"""What a netlist is made of, once it has been read."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from lcmpc_explicit.circuit.cards import Card
from lcmpc_explicit.circuit.expressions import Expression, Remark
from lcmpc_explicit.circuit.values import Parameters
from lcmpc_explicit.errors import InputError

GROUND = "0"
TRANSISTORS = "SMQJZ"  # the kinds of part that have a gate
_MOST_NAMES = 60  # in one sentence


class Written(NamedTuple):
    """A parameter as the netlist gives it."""

    spelling: str
    text: str
    card: Card
    level: Level  # whose names the text uses


@dataclass(eq=False)
class Level:
    """The top of the netlist, or one instance of a subcircuit. Its keys are in lower case."""

    name: str = ""  # of the instance, as in X1_X2
    path: str = ""  # what ngspice puts before its nodes, as in "x1.x2."
    outer: Level | None = None
    call: Card | None = None  # the instance
    head: Card | None = None  # the first line of the subcircuit
    pins: dict[str, str] = field(default_factory=dict)  # the node that each pin is connected to
    copies: str = ""  # how many of it are in parallel, if an instance says so
    inner: list[Level] = field(default_factory=list)
    written: dict[str, list[Written]] = field(default_factory=dict)  # the last one counts
    given: dict[str, Written] = field(default_factory=dict)  # by the instance, which overrules
    named: dict[str, tuple[str, list[Remark]]] = field(default_factory=dict)  # those that are used
    functions: dict[str, Card] = field(default_factory=dict)
    models: dict[str, list[Card]] = field(default_factory=dict)  # the first one counts
    subcircuits: dict[str, list[Card]] = field(default_factory=dict)

    def outwards(self) -> Iterator[Level]:
        """This level, and those around it."""
        yield self
        yield from self.outer.outwards() if self.outer else ()

    def qualified(self, written: str) -> str:
        """The name of one of its parts or parameters, as the problem file has it."""
        name = re.sub(r"\W+", "_", written, flags=re.ASCII)
        return f"{self.name}_{name}" if self.name else name


class Model(NamedTuple):
    """A ``.model``. Its values are expressions of the parameters."""

    name: str
    kind: str  # in lower case
    values: dict[str, str]
    flags: tuple[str, ...]
    card: Card
    level: Level


@dataclass(frozen=True, eq=False)
class Part:
    """One part. ``kind`` is SPICE's letter for it, or X for any block whose inside is unknown.

    Most of a netlist may never matter. So a part that cannot be imported is kept all the same, and
    its ``fault`` is raised only if it turns out to be in the power stage.
    """

    name: str
    kind: str
    nodes: tuple[str, ...]  # the two ends between which it carries current; all pins of a block
    card: Card
    level: Level
    controls: tuple[str, ...] = ()  # the nodes that it senses; a transistor's gate and source
    value: str = ""  # the name of a parameter; empty if the part has a model instead
    others: tuple[str, ...] = ()  # the parts whose current it senses; the inductors that K couples
    model: Model | None = None
    bulk: str = ""  # a MOSFET's fourth node
    options: dict[str, float] = field(default_factory=dict)  # the size of a part with a model
    wave: str = ""  # how it varies with time: "pulse", "pwl", "sin", "exp", or by its "law"
    points: tuple[float, ...] = ()  # the arguments of that waveform
    law: Expression | None = None  # of a behavioural source; anything, for a nonlinear L or C
    pieces: tuple[Part, ...] = ()  # the plain sources that a linear one amounts to
    remarks: tuple[Remark, ...] = ()
    fault: InputError | None = None

    @property
    def key(self) -> str:
        """Its name, as `others` has it."""
        return self.name.lower()

    @property
    def is_foreign(self) -> bool:
        """Whether ngspice cannot read its line, or would read it otherwise."""
        return any(remark.is_foreign for remark in self.remarks)

    @property
    def period(self) -> float:
        """The time after which its waveform repeats; 0 if it does not."""
        if self.wave == "pulse" and len(self.points) > 6:
            return max(self.points[6], 0)
        return 1 / self.points[2] if self.wave == "sin" and self.points[2:3] > (0,) else 0.0


@dataclass(frozen=True)
class Netlist:
    """A netlist with its subcircuits expanded, and its parts in an order of their own.

    ``notes`` say what was ignored or idealised, and ``warnings`` say what of that may matter.
    """

    path: Path
    title: str
    top: Level
    parts: list[Part]
    parameters: Parameters
    lines: dict[tuple[str, Card], int]  # the order of the lines, by a level's path and the card
    shared: set[str]  # the global nodes
    options: dict[str, float]  # the temperatures and the scale, where the netlist sets them
    notes: list[str]
    warnings: list[str]

    def setting(self, part: Part, key: str, default: float) -> float:
        """A value of the part's model."""
        text = part.model and part.model.values.get(key)
        return self.parameters.evaluate(text, part.card.place) if text else default

    def size(self, part: Part) -> float:
        """The value of a part that has one; otherwise NaN, for which no comparison holds."""
        return self.parameters.values.get(part.value, float("nan"))


def node_name(written: str) -> str:
    """A node as parts name it."""
    return GROUND if written.lower() == "gnd" else written.lower()


def natural(name: str) -> list[str | int]:
    """A key that sorts names in any letter case, and S2 before S10."""
    pieces = re.split(r"([0-9]{1,9})", name.lower())
    return [int(piece) if k % 2 else piece for k, piece in enumerate(pieces)]


def stem(name: str) -> str:
    """A name without its numbers."""
    return re.sub(r"[0-9]+", "", name.lower())


def levels_of(parts: Iterable[Part]) -> set[Level]:
    """The levels that hold any of these parts, however deeply."""
    return {level for part in parts for level in part.level.outwards()}


def outermost_name(part: Part, kept: set[Level]) -> str:
    """The name of the outermost subcircuit around a part that is not ``kept``, or else its own."""
    return [part.name, *(level.name for level in part.level.outwards() if level not in kept)][-1]


def listed(parts: Iterable[Part]) -> str:
    """The names of some parts, for a sentence."""
    return listed_names(part.name for part in parts)


def listed_names(names: Iterable[str]) -> str:
    """Some names in their natural order, for a sentence."""
    found = sorted(set(names), key=natural)
    rest = f" and {len(found) - _MOST_NAMES} more" if len(found) > _MOST_NAMES else ""
    return ", ".join(found[:_MOST_NAMES]) + rest
