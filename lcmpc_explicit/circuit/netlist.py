"""A netlist's statements as a flat list of parts, whose values are named parameters."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from lcmpc_explicit.circuit.cards import MAX_NESTING, Card, read_listing
from lcmpc_explicit.circuit.values import Parameters, assignments, fields, translate
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem.checks import suggestion

GROUND = "0"
MAX_PARTS = 400  # once subcircuits are expanded
MAX_CHAIN = 40  # parameters that each use the next; a longer chain is taken for a loop
_MOST_POINTS = 999  # numbers in a PULSE or a PWL
_PINS = dict.fromkeys("RLCVIDFH", 2) | dict.fromkeys("EGS", 4) | {"M": 3, "K": 0}
# How many words must follow the nodes, where that is not one. A source may leave out its value.
_LEAST_WORDS = {"K": 3, "F": 2, "H": 2, "V": 0, "I": 0}
_UNITS = {"R": "ohm", "L": "H", "C": "F", "V": "V", "I": "A"}
_MODELS = {"S": ("sw", "vswitch"), "D": ("d",), "M": ("nmos", "pmos", "vdmos")}
_LABELS = ("mfg", "type", "pn", "version")  # keys of a model that are words
_BEHAVIOURAL = (
    "a behavioural source cannot be imported. Drive a gate from a PULSE source, and write a linear "
    "gain as an E, F, G or H source"
)
_BY_SWITCH = "replace it by a switch (S) or a MOSFET (M) that a PULSE source drives"
_REFUSALS = {
    "B": _BEHAVIOURAL,
    "A": "a logic or controller block cannot be imported; remove it, and drive the gates by PULSE",
    "U": "a controller IC cannot be imported; remove it, and drive the gates by PULSE sources",
    **dict.fromkeys("QJZW", f"this kind of transistor or switch cannot be imported; {_BY_SWITCH}"),
}


class Model(NamedTuple):
    """A ``.model``; its values are expressions of the parameters."""

    name: str
    kind: str  # in lower case
    values: dict[str, str]
    flags: tuple[str, ...]


@dataclass(frozen=True)
class Part:
    """One part. ``kind`` is SPICE's letter for it.

    ``value`` is the name of a parameter. It is empty if the part has a model instead.
    """

    name: str
    kind: str
    nodes: tuple[str, ...]
    card: Card
    value: str = ""
    others: tuple[str, ...] = ()  # the source that F or H senses; the inductors that K couples
    model: Model | None = None
    options: dict[str, float] = field(default_factory=dict)  # of a diode or a MOSFET
    wave: str = ""  # "pulse" or "pwl"
    points: tuple[float, ...] = ()  # its arguments


@dataclass(frozen=True)
class Netlist:
    """A netlist with its subcircuits expanded. ``notes`` say what was ignored or idealised."""

    path: Path
    title: str
    parts: list[Part]
    parameters: Parameters
    notes: list[str]

    def setting(self, part: Part, key: str, default: float) -> float:
        """A value of the part's model."""
        text = part.model and part.model.values.get(key)
        return self.parameters.evaluate(text, part.card.place) if text else default


@dataclass
class _Level:
    """The top of the netlist, or one instance of a subcircuit."""

    prefix: str
    outer: _Level | None
    pins: dict[str, str]
    cards: list[Card] = field(default_factory=list)
    # Each parameter's spelling, its text, its card, and the level whose names that text uses.
    written: dict[str, tuple[str, str, Card, _Level]] = field(default_factory=dict)
    given: dict[str, tuple[str, str, Card, _Level]] = field(default_factory=dict)  # by the instance
    named: dict[str, str] = field(default_factory=dict)
    models: dict[str, Card] = field(default_factory=dict)
    subcircuits: dict[str, list[Card]] = field(default_factory=dict)

    def outwards(self) -> Iterator[_Level]:
        yield self
        yield from self.outer.outwards() if self.outer else ()


def read_netlist(path: Path) -> Netlist:
    """Read a netlist as LTspice, ngspice or KiCad saves it. Nothing in it is run."""
    listing = read_listing(path)
    reader = _Reader(listing.missing, listing.notes)
    reader.expand(_Level("", None, {}), listing.cards, 0)
    if not reader.parts:
        raise InputError(f"{path}: it has no parts below its title line; export the netlist again")
    if reader.ignored:
        listing.notes.append(f"Ignored: {', '.join(dict.fromkeys(reader.ignored))}.")
    listing.notes.extend(f"Not found, and not needed: {card.text}" for card in listing.missing)
    names = {part.name.lower(): part for part in reader.parts}
    for part in reader.parts:
        wanted = "L" if part.kind == "K" else "V"
        for other in part.others:
            if other not in names or names[other].kind != wanted:
                what = "inductor" if wanted == "L" else "voltage source"
                raise part.card.error(f"there is no {what} {other.upper()}; check the name")
    return Netlist(path, listing.title, reader.parts, reader.parameters, listing.notes)


def node_name(written: str) -> str:
    """A node as parts name it."""
    return GROUND if written.lower() == "gnd" else written.lower()


class _Reader:
    def __init__(self, missing: list[Card], notes: list[str]) -> None:
        self.parts: list[Part] = []
        self.parameters = Parameters()
        self.ignored = list[str]()
        self._missing = missing
        self._notes = notes
        self._shared = {GROUND}
        self._names: set[str] = set()
        self._chain = 0

    def expand(self, level: _Level, cards: list[Card], depth: int) -> None:
        remaining = iter(cards)
        for card in remaining:
            if card.word[0] == ".":
                self._command(level, card, remaining)
            else:
                level.cards.append(card)
        for card in level.cards:
            name = level.prefix + re.sub(r"\W+", "_", card.text.split()[0], flags=re.ASCII)
            if name.lower() in self._names:
                raise card.error("this name is used twice; rename one of the two")
            self._names.add(name.lower())
            if len(self._names) > MAX_PARTS:
                raise card.error(f"there are over {MAX_PARTS} parts; keep only the power stage")
            if card.word[0] == "x":
                self._instance(level, name, card, depth)
            else:
                self._part(level, name, card)

    def _command(self, level: _Level, card: Card, remaining: Iterator[Card]) -> None:
        words = card.text.lower().split()
        if card.word in (".model", ".subckt") and len(words) < 3:
            raise card.error("it is incomplete; give a name, and then the type or the pins")
        if card.word in (".param", ".params"):
            for name, text in assignments(card.text[len(card.word) :]):
                level.written[name.lower()] = name, text, card, level
        elif card.word == ".model":
            level.models[words[1]] = card
        elif card.word == ".subckt":
            body = [card]
            open_ones = 1
            for inner in remaining:
                open_ones += (inner.word == ".subckt") - (inner.word == ".ends")
                if not open_ones:
                    break
                body.append(inner)
            else:
                raise card.error("it is never closed; add .ends")
            level.subcircuits[words[1]] = body
        elif card.word == ".global":
            self._shared |= set(words[1:])
        elif card.word in (".if", ".elseif", ".else"):
            raise card.error("conditions are not read; keep only the branch that you want")
        elif card.word not in (".title", ".backanno"):
            self.ignored.append(card.word)

    def _instance(self, level: _Level, name: str, card: Card, depth: int) -> None:
        words, given = _head_and_assignments(card)
        definition = words[-1].lower() if len(words) > 1 else ""
        home = next((one for one in level.outwards() if definition in one.subcircuits), None)
        if home is None:
            raise self._undefined(
                card,
                f"subcircuit {words[-1]}",
                "If it is a controller IC or a "
                "vendor's transistor, replace it by PULSE sources, or by a switch or a MOSFET",
            )
        if depth >= MAX_NESTING:
            raise card.error(f"subcircuits nest over {MAX_NESTING} deep; does one hold itself?")
        head, *body = home.subcircuits[definition]
        pins, defaults = _head_and_assignments(head)
        if len(pins) != len(words):
            raise card.error(f"{words[-1]} has {len(pins) - 2} pins; connect each to a node")
        nodes = [self._node(level, word) for word in words[1:-1]]
        inner = _Level(f"{name}_", home, dict(zip(map(node_name, pins[2:]), nodes, strict=True)))
        inner.written = {key.lower(): (key, text, head, inner) for key, text in defaults}
        inner.given = {key.lower(): (key, text, card, level) for key, text in given}
        try:
            self.expand(inner, body, depth + 1)
        except InputError as error:
            raise InputError(f"{error} (in {name}, of {card.place})") from None

    def _node(self, level: _Level, written: str) -> str:
        node = node_name(written)
        return level.pins.get(node) or (
            node if node in self._shared else level.prefix.lower() + node
        )

    def _text(self, level: _Level, written: str, card: Card) -> str:
        return translate(written, card, lambda name: self._look_up(level, name, card), self._notes)

    def _look_up(self, level: _Level, name: str, card: Card) -> str:
        """Parameters are read when first used, so their order does not matter."""
        key = name.lower()
        home = next(
            (one for one in level.outwards() if key in one.written or key in one.given), None
        )
        if home is None:
            if key == "pi":
                return key
            hint = suggestion(name, [one[0] for one in level.written.values()])
            raise card.error(f"{name} has no value; add .param {name}=..., or {hint}")
        if key not in home.named:
            spelling, written, source, where = home.given.get(key) or home.written[key]
            self._chain += 1
            if self._chain > MAX_CHAIN:
                raise source.error(f"{spelling} depends on itself, or on too long a chain")
            text = self._text(where, written, source)
            home.named[key] = self.parameters.define(home.prefix + spelling, text, source.place)
            self._chain -= 1
        return home.named[key]

    def _number(self, level: _Level, written: str, card: Card) -> float:
        return self.parameters.evaluate(self._text(level, written, card), card.place)

    def _undefined(self, card: Card, what: str, remedy: str) -> InputError:
        files = "; ".join(f"{one.text} ({one.place})" for one in self._missing[:3])
        hint = ""
        if files:
            hint = f" It may be in a file that is not beside the netlist: {files}. Copy that there."
        return card.error(f"the {what} is not defined.{hint} {remedy}.")

    def _part(self, level: _Level, name: str, card: Card) -> None:
        kind = card.word[0].upper()
        if kind not in _PINS:
            raise card.error(_REFUSALS.get(kind, "this is no part that can be imported; remove it"))
        words = card.text.split()[1:]
        count = _PINS[kind]
        plain, pairs = fields(" ".join(words[count:]))
        _require_linear(card, kind, pairs)
        has_two_words = kind in "RLC" and len(plain) > 1
        if has_two_words and any(plain[0].lower() in one.models for one in level.outwards()):
            self.ignored.append(f"the model {plain.pop(0)}")
        plain = plain or [pairs.pop(key) for key in (kind.lower(), "dc") if key in pairs]
        if len(plain) < _LEAST_WORDS.get(kind, 1) or len(words) < count:
            raise card.error("it is incomplete; give its nodes, and then its value or its model")
        part = Part(name, kind, tuple(self._node(level, word) for word in words[:count]), card)
        complete = self._modelled if kind in _MODELS else self._valued
        self.parts.append(complete(level, part, plain, pairs))

    def _valued(self, level: _Level, part: Part, words: list[str], pairs: dict[str, str]) -> Part:
        """Complete a part that has a value and no model, from the words after its nodes."""
        kind, card = part.kind, part.card
        # K names its inductors before its value, and F and H name the source that they sense.
        cut = {"K": len(words) - 1, "F": 1, "H": 1}.get(kind, 0)
        others = tuple(
            re.sub(r"\W+", "_", level.prefix + one, flags=re.ASCII).lower() for one in words[:cut]
        )
        text = ""
        if kind in "VI":
            text, wave, points = self._source(level, card, words)
            part = replace(part, wave=wave, points=points)
        elif extra := [word for word in words[cut + 1 :] if word.lower() != "noiseless"]:
            raise card.error(f"{extra[0]!r} is not understood; give one value, such as 4.7u")
        text = text or self._text(level, words[cut], card)
        if copies := kind in "RLC" and pairs.pop("m", "").strip("{}"):  # so many in parallel
            text = f"({text}){'*' if kind == 'C' else '/'}({self._text(level, copies, card)})"
            pairs |= {key: f"({pairs[key]})/({copies})" for key in ("rser", "rpar") if key in pairs}
        value = self.parameters.define(part.name, text, card.place, _UNITS.get(kind, ""))
        number = self.parameters.values[value]
        if (kind in "LC" and number <= 0) or (kind == "R" and number < 0):
            raise card.error(f"its value is {number:g}; give one above 0, or remove the part")
        nodes = self._add_losses(level, part, pairs)
        self.ignored += [f"{key}= of {part.name}" for key in pairs]
        return replace(part, nodes=nodes, value=value, others=others)

    def _add_losses(self, level: _Level, part: Part, pairs: dict[str, str]) -> tuple[str, ...]:
        """Add LTspice's Rpar and Rser as resistors, and return the nodes that ``part`` then has."""
        nodes = part.nodes
        for key in ("Rpar", "Rser") if part.kind in "LCV" else ():
            text = self._text(level, pairs.pop(key.lower(), "0"), part.card)
            if self.parameters.evaluate(text, part.card.place) > 0:
                name = f"{part.name}_{key}"
                value = self.parameters.define(name, text, part.card.place, "ohm")
                ends = nodes
                if key == "Rser":
                    inner = f"{name.lower()} "  # the space keeps it apart from the netlist's nodes
                    ends = inner, nodes[1]
                    nodes = nodes[0], inner
                self.parts.append(Part(name, "R", ends, part.card, value))
        return nodes

    def _source(
        self, level: _Level, card: Card, words: list[str]
    ) -> tuple[str, str, tuple[float, ...]]:
        """A source's value at the start, its waveform, and the waveform's arguments."""
        groups: dict[str, list[str]] = {"dc": []}
        key = "dc"
        for word in words:
            if re.fullmatch(r"(?i)dc|ac|pulse|pwl|sine?|exp|sffm|am|external|load", word):
                groups.setdefault(key := word.lower(), [])
            else:
                groups[key].append(word)
        wave = next((key for key in groups if key not in ("dc", "ac", "load")), "")
        if wave not in ("", "pulse", "pwl"):
            raise card.error(
                f"{wave.upper()} cannot be imported; use a constant, or PULSE on a gate"
            )
        if len(groups[wave or "dc"]) not in (range(2, _MOST_POINTS + 1) if wave else (0, 1)):
            raise card.error("its value is not understood; write 12, DC 12 or PULSE(0 5 0 ...)")
        if wave:
            first = groups[wave][1 if wave == "pwl" else 0]  # a PWL begins with a time
        else:
            first = groups["dc"][0] if groups["dc"] else "0"
        points = tuple(self._number(level, word, card) for word in groups.get(wave, ()))
        return self._text(level, first, card), wave, points

    def _modelled(self, level: _Level, part: Part, words: list[str], pairs: dict[str, str]) -> Part:
        """Complete a switch, a diode or a MOSFET from its ``.model``."""
        card = part.card
        words = [word for word in words if word.lower() not in ("on", "off")]
        if part.kind == "M":  # a bulk node may come before the model; it is taken as the source
            words = words[-1:]
        name = words[0] if words else "?"
        home = next((one for one in level.outwards() if name.lower() in one.models), None)
        if home is None:
            example = {"S": "SW(Ron=10m Vt=2.5)", "D": "D(Is=1u N=1.1 Rs=20m)"}.get(
                part.kind, "VDMOS(Vto=3 Kp=50 Rd=10m)"
            )
            remedy = f"Its data sheet can give a line such as .model {name} {example}"
            raise self._undefined(card, f"model {name}", remedy)
        source = home.models[name.lower()]
        head, given = fields(source.text)
        _, spelling, kind, *flags = head + ["?"] * (3 - len(head))
        if kind.lower() not in _MODELS[part.kind]:
            wanted = " or ".join(_MODELS[part.kind]).upper()
            raise source.error(f"{part.name} needs a model of type {wanted}, written out in full")
        values = {k: self._text(home, v, source) for k, v in given.items() if k not in _LABELS}
        pairs |= {"area": words[1]} if len(words) > 1 else {}
        options = {
            k: self._number(level, v, card)
            for k, v in pairs.items()
            if k in ("w", "l", "m", "area")
        }
        if not all(value > 0 for value in options.values()):
            raise card.error("its size must be above 0")
        self.ignored += [f"{key}= of {part.name}" for key in pairs if key not in options]
        model = Model(home.prefix + spelling, kind.lower(), values, tuple(map(str.lower, flags)))
        return replace(part, model=model, options=options)


def _require_linear(card: Card, kind: str, pairs: dict[str, str]) -> None:
    if kind in "EFGH" and re.search(r"(?i)\b(value|vol|cur|poly|table|laplace)\b", card.text[1:]):
        raise card.error(_BEHAVIOURAL)
    if {"flux", "q", "bs"} & pairs.keys():
        raise card.error("a nonlinear part cannot be imported; give its value at the load")


def _head_and_assignments(card: Card) -> tuple[list[str], list[tuple[str, str]]]:
    """The words of an instance or a definition of a subcircuit, and its parameters."""
    text = re.sub(r"(?i)\sparams:", " ", card.text)
    first = re.search(r"\s\w+\s*=", text)
    cut = first.start() if first else len(text)
    return text[:cut].split(), assignments(text[cut:])
