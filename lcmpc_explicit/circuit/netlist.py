"""Read a netlist, and expand its subcircuits into one list of parts."""

import contextlib
import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from lcmpc_explicit.circuit.cards import MAX_NESTING, Card, Listing
from lcmpc_explicit.circuit.channels import as_switch
from lcmpc_explicit.circuit.elements import block, read_part
from lcmpc_explicit.circuit.expressions import Remark
from lcmpc_explicit.circuit.library import Library, Places
from lcmpc_explicit.circuit.parts import Level, Netlist, Part, Written, natural, node_name, stem
from lcmpc_explicit.circuit.scope import Definitions, Scope
from lcmpc_explicit.circuit.values import fields, head_and_assignments
from lcmpc_explicit.errors import InputError

MAX_PARTS = 4000  # once subcircuits are expanded; the model of a controller IC has many
# The options that change the values of parts, and the values at which they change little.
_OPTIONS = {"temp": (25, 27), "tnom": (25, 27), "scale": (1,)}


def read_netlist(path: Path, library: Places = ()) -> Netlist:
    """Read a netlist as LTspice, ngspice, PSpice or KiCad saves it. Nothing in it is run.

    ``library`` has more files and folders in which to look for includes and models.
    """
    listing = Listing(path, Library(path, library))
    reader = _Reader(listing)
    definitions = reader.definitions
    reader.expand(definitions.top, listing.cards, [])
    if not reader.parts:
        raise InputError(f"{path}: it has no parts below its title line; export the netlist again")
    if ignored := sorted({card.word for card in reader.commands} - {".title", ".backanno"}):
        listing.notes.append(f"Ignored: {', '.join(ignored)}.")
    netlist = Netlist(
        path,
        listing.title,
        definitions.top,
        reader.parts,
        definitions.parameters,
        reader.lines,
        definitions.shared,
        reader.options(),
        listing.notes,
        listing.warnings,
    )
    _check_references(netlist)
    _sort(netlist)
    if any(card.word == ".backanno" for card in reader.commands):
        _note_ltspice_defaults(netlist)
    return netlist


class _Reader:
    def __init__(self, listing: Listing) -> None:
        self.definitions = Definitions(listing)
        self.parts: list[Part] = []
        self.commands: list[Card] = []
        self.lines: dict[tuple[str, Card], int] = {}
        self._names: set[str] = set()
        self._warnings = listing.warnings

    def expand(self, level: Level, cards: list[Card], remarks: list[Remark]) -> None:
        """Read the statements of a level. The ``remarks`` on its instance go to all its parts."""
        others = self.definitions.declare(level, cards)
        for card in others:
            if card.word in (".if", ".elseif", ".else"):
                raise card.error("conditions are not read; keep only the branch that you want")
        self.commands += [card for card in others if card.word[0] == "."]
        own = [card for card in others if card.word[0] != "."]
        self.lines |= {(level.path, card): k for k, card in enumerate(own)}
        # They are read in the order of their names, so that the order of the lines decides nothing.
        for card in sorted(own, key=lambda card: natural(card.word)):
            name = level.qualified(card.text.split()[0])
            if name.lower() in self._names:
                raise card.error("this name is used twice; rename one of the two")
            self._names.add(name.lower())
            if len(self._names) > MAX_PARTS:
                raise card.error(f"there are over {MAX_PARTS} parts; keep only the power stage")
            scope = Scope(self.definitions, level)
            scope.remarks += remarks
            if card.word[0] == "x":
                self._instance(scope, name, card)
            else:
                self.parts += [as_switch(part, scope) for part in read_part(scope, card)]

    def _instance(self, scope: Scope, name: str, card: Card) -> None:
        """Expand a subcircuit. If that fails, it stays a block, which may yet be dropped."""
        count = len(self.parts)
        try:
            inner, body = self._enter(scope, name, card)
            self.expand(inner, body, scope.remarks)
        except InputError as error:
            if len(self._names) > MAX_PARTS:
                raise
            self.parts[count:] = [block(scope, card, error)]
            return
        scope.level.inner.append(inner)
        understood = {*inner.written, *inner.named, "m"}
        if unused := [one.spelling for key, one in inner.given.items() if key not in understood]:
            text = f"{name} is given {', '.join(unused)}, which its subcircuit does not use."
            self.parts[count:] = [
                replace(part, remarks=(*part.remarks, Remark(text, is_warning=True)))
                for part in self.parts[count:]
            ]

    def _enter(self, scope: Scope, name: str, card: Card) -> tuple[Level, list[Card]]:
        """The level of an instance, and the statements of its subcircuit."""
        level = scope.level
        words, given = head_and_assignments(card.text)
        home = self.definitions.home(level, ".subckt", words[-1]) if words[1:] else None
        if home is None:
            raise self.definitions.undefined(
                f"subcircuit {words[-1]}",
                "replace it by plain parts, such as a switch (S) for a transistor",
            )
        if len(list(level.outwards())) > MAX_NESTING:
            raise InputError(f"subcircuits nest over {MAX_NESTING} deep; does one hold itself?")
        head, *body = home.subcircuits[words[-1].lower()]
        pins, defaults = head_and_assignments(head.text)
        pins = [node_name(pin.strip("()")) for pin in pins[2:] if pin.strip("()")]
        nodes = [scope.node(word) for word in words[1:-1]]
        if len(pins) != len(nodes):
            raise InputError(f"{words[-1]} has {len(pins)} pins; connect each to a node")
        inner = Level(name, f"{level.path}{card.word}.", level, card, head)
        inner.pins = dict(zip(pins, nodes, strict=True))
        inner.copies = level.copies
        inner.written = {key.lower(): [Written(key, text, head, inner)] for key, text in defaults}
        for key, text in given:
            if key.lower() == "m" and "m" in inner.written:
                remark = f"The subcircuit of {name} has its own parameter m, so m is no multiplier."
                scope.remark(Remark(remark))
            elif key.lower() == "m":
                own = f"({scope.text(text)})"
                inner.copies = f"{level.copies}*{own}" if level.copies else own
            inner.given[key.lower()] = Written(key, text, card, level)
        return inner, body

    def options(self) -> dict[str, float]:
        """The options that change the values of parts. The equations rest on none of them."""
        found = {}
        scope = Scope(self.definitions, self.definitions.top)
        for card in self.commands:
            words, pairs = fields(card.text)
            if card.word == ".temp" and words[1:]:
                pairs = {"temp": words[1]}
            if re.fullmatch(r"\.temp|\.opt\w*", card.word):
                for key in pairs.keys() & _OPTIONS.keys():
                    with contextlib.suppress(InputError):
                        found[key] = scope.number(pairs[key])
        for key, value in sorted(found.items()):
            if value not in _OPTIONS[key]:
                self._warnings.append(
                    f"The netlist sets {key} to {value:g}, and the equations are for "
                    f"{_OPTIONS[key][-1]}. Check the result with `lcmpc simulate --netlist`."
                )
        return found


def _check_references(netlist: Netlist) -> None:
    """Give a fault to each part that names another which is not there."""
    kinds = {part.key: part.kind for part in netlist.parts}
    for k, part in enumerate(netlist.parts):
        for other in part.others:
            if other not in kinds or (part.kind == "K" and kinds[other] != "L"):
                what = "inductor" if part.kind == "K" else "part"
                fault = part.card.error(f"there is no {what} {other.upper()}; check the name")
                netlist.parts[k] = replace(part, fault=part.fault or fault)


def _sort(netlist: Netlist) -> None:
    """Put the parts in an order that does not depend on that of the lines.

    Where several parts become one, the first gives its name. So C1 comes before C2, and otherwise
    the larger comes first, such as Cout before Cbypass.
    """
    largest = defaultdict[str, float](float)
    for part in netlist.parts:
        if part.kind in "LC" and part.value:
            largest[stem(part.name)] = max(largest[stem(part.name)], netlist.size(part))
    netlist.parts.sort(key=lambda part: (-largest[stem(part.name)], natural(part.name)))


def _note_ltspice_defaults(netlist: Netlist) -> None:
    """LTspice gives an inductor a resistance of its own accord, unless the inductor is coupled."""
    coupled = {name for part in netlist.parts if part.kind == "K" for name in part.others}
    for k, part in enumerate(netlist.parts):
        if part.kind == "L" and part.key not in coupled and "rser" not in part.card.text.lower():
            remark = Remark(f"{part.name} has no resistance, as in ngspice. LTspice gives it 1 mΩ.")
            netlist.parts[k] = replace(part, remarks=(*part.remarks, remark))
