"""A netlist's own text for ngspice, with only the gates taken over.

ngspice reads the values, the expressions, the models and the subcircuits for itself, so a run
checks our reading of them. It gets only statements that describe the circuit. So it runs none of
the netlist's commands, and loads none of its files or code models.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from lcmpc_explicit.circuit.cards import Card
from lcmpc_explicit.circuit.deck import Deck, Signal, Stretch
from lcmpc_explicit.circuit.keys import LABELS
from lcmpc_explicit.circuit.network import Network
from lcmpc_explicit.circuit.ngspice import NgspiceError
from lcmpc_explicit.circuit.parts import Level, Part, levels_of, outermost_name
from lcmpc_explicit.circuit.values import head_and_assignments

_INITIAL = re.compile(r"(?i)\sic\s*=\s*(\{[^}]*\}|'[^']*'|\S+)")
_LABEL = re.compile(rf"(?i)\b({'|'.join(LABELS)})\s*=\s*[^\s)]+")  # ngspice takes these as names
# ngspice's control language gives these a meaning. No value needs them.
_UNSAFE = re.compile(r"[`\\\"]|[^\x20-\x7e\t]")


class VerbatimDeck(Deck):
    """The netlist's own lines, and ours for those that ngspice cannot read or that must change.

    With ``is_whole`` it also has what we take to be outside the power stage, as far as ngspice can
    read that.
    """

    def __init__(
        self,
        network: Network,
        stretches: Sequence[Stretch],
        initial: Mapping[str, float],
        is_whole: bool,
    ) -> None:
        super().__init__(network, stretches, initial)
        parts = self._netlist.parts
        self._stage = set(self._parts)
        if is_whole:
            # What a bootstrap or a clamp is charged to is unknown, and a wrong start would show.
            unfit = {
                (part.level, part.card)
                for part in parts
                if (part.fault and not part.law) or part.is_foreign or part in network.stage.idle
            }
            self._parts = [p for p in parts if p in self._stage or (p.level, p.card) not in unfit]
        self._by_line = defaultdict[Level, dict[Card, list[Part]]](lambda: defaultdict(list))
        for part in self._parts:
            self._by_line[part.level][part.card].append(part)
        self._rewritten = {(p.level, p.card) for p in self._stage if self._must_rewrite(p)}
        self.shared = [p.name for p in self._stage if (p.level, p.card) in self._rewritten]
        self._levels_kept = kept = levels_of(self._parts)
        self.omitted = [outermost_name(part, kept) for part in set(parts) - set(self._parts)]

    def _must_rewrite(self, part: Part) -> bool:
        plain = [(0.0, self._netlist.parameters.values_with({}))]
        is_changed = list(self._written(part, self._stretches)) != list(self._written(part, plain))
        kept = {one.key for one in self._parts}
        lacks_winding = part.kind == "K" and not kept >= set(part.others)
        is_foreign = part.is_foreign or (part.kind == "C" and part.fault is not None)
        return is_changed or is_foreign or lacks_winding or part in self._network.settled

    def current(self, part: Part) -> Signal:
        """The current in an inductor or in a voltage source."""
        name = self._name(part.key, part.level)
        prefix = f"{name[0]}.{part.level.path}" if part.level.outer else ""
        return {f"{prefix}{name}#branch": 1.0}

    def _vector(self, node: str) -> str:
        return _plain(node)

    def _node(self, node: str, level: Level) -> str:
        pins = [pin for pin, outer in level.pins.items() if outer == node]
        return _plain(pins[0] if pins else node.removeprefix(level.path))

    def _name(self, key: str, level: Level) -> str:
        own = [part for part in self._netlist.parts if part.key == key]
        is_written = own and level.qualified(own[0].card.word).lower() == key
        if is_written and own[0].card.word[0] == self._kinds[key]:
            return _plain(own[0].card.word)
        return f"{self._kinds[key]}lcmpc{self._number(f'{key} ')}"

    def _body(self) -> Iterator[str]:
        shared = sorted({*self._netlist.shared, *self._gates.values()} - {"0"})
        models = [part.model for part in self._parts if part.model and not part.is_foreign]
        self._models = list(dict.fromkeys((model.level, model.card) for model in models))
        lines = [f".global {' '.join(shared)}", *self._lines_of(self._netlist.top)]
        for line in map(_plain, lines):
            if _UNSAFE.search(line):
                raise NgspiceError(f"it cannot be given the line {line!r}")
            yield line

    def _lines_of(self, level: Level) -> Iterator[str]:
        yield from (card.text for card in level.functions.values())
        settings = [one for each in level.written.values() for one in each]
        cards = {one.card for one in settings if one.card.word.startswith(".param")}
        for *_, last in level.written.values():
            if last.card.word == ".step":
                yield f".param {last.spelling}={last.text}"
        for card in sorted(cards):
            yield f".param {card.text[len(card.word) :]}"
        yield from (_LABEL.sub("", card.text) for home, card in self._models if home is level)
        for card, parts in self._by_line[level].items():
            if (level, card) not in self._rewritten:
                yield from self._own_lines(parts[0])
            elif level.copies:
                raise NgspiceError(f"{parts[0].name} would have to be rewritten inside an m=")
            else:
                yield from (line for part in parts for line in self._written(part, self._stretches))
        # Each instance gets its own copy of the subcircuit, as its gates and its start are its own.
        for inner in (one for one in level.inner if one in self._levels_kept):
            assert inner.call and inner.head
            name = f"lcmpc_subcircuit{self._number(f'{inner.path}  ')}"
            count = len(head_and_assignments(inner.call.text)[0])
            yield _with_words(inner.call.text, count - 1, [name])
            yield _with_words(inner.head.text, 1, [name])
            yield from self._lines_of(inner)
            yield ".ends"

    def _own_lines(self, part: Part) -> Iterator[str]:
        text = part.card.text
        if part.name in self._gates:
            controls, driver = self._controls(part)
            yield from driver
            text = _with_words(text, 3 if part.kind == "S" else 2, controls)
        elif part.kind in "LC" and part in self._stage:
            text = _INITIAL.sub("", text) + self._start(part)
        yield text


def _with_words(text: str, first: int, words: list[str]) -> str:
    """A statement with some of its words replaced, from the one of this index on."""
    old = text.split()
    return " ".join([*old[:first], *words, *old[first + len(words) :]])


def _plain(text: str) -> str:
    """The text in the letters that ngspice knows."""
    return text.replace("µ", "u").replace("§", "_").replace("$", "_").replace("Ω", "ohm")
