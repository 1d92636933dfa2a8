"""What the names in a statement stand for: parameters, functions, nodes, models, subcircuits."""

import re
from collections.abc import Iterable

from lcmpc_explicit.circuit.cards import Card, Listing
from lcmpc_explicit.circuit.expressions import Expression, Remark, as_text, at_start, number, parse
from lcmpc_explicit.circuit.parts import GROUND, Level, Written, node_name
from lcmpc_explicit.circuit.values import Parameters, assignments
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem.checks import suggestion

MAX_CHAIN = 40  # parameters that each use the next; a longer chain is taken for a loop
_CELSIUS = 27  # SPICE's usual temperature
_FUNCTION = re.compile(r"\S+\s+(\w+)\s*\(([^()]*)\)\s*=?\s*(.+)")
_STEP = re.compile(
    r"(?i)\.step\s+(?:(?:lin|oct|dec)\s+)?param\s+(\w+)[\s=]+(?:list\s+)?([^\s,]+).*"
)


class PlacedError(InputError):
    """An error that already names its line."""


def placed(card: Card, error: InputError) -> PlacedError:
    """The error with the place of this statement, unless it has a place already."""
    return error if isinstance(error, PlacedError) else PlacedError(str(card.error(str(error))))


class Definitions:
    """What all statements of one netlist share."""

    def __init__(self, listing: Listing) -> None:
        self.listing = listing
        self.top = Level()
        self.parameters = Parameters()
        self.shared = {GROUND}  # the global nodes
        self.chain = 0  # how many parameters are being read, each for the one before
        self._searched: set[tuple[str, str]] = set()

    def declare(self, level: Level, cards: Iterable[Card]) -> list[Card]:
        """Enter the definitions among these statements into ``level``, and return the others."""
        remaining = iter(cards)
        others = []
        for card in remaining:
            words = card.text.lower().replace("(", " ").split()
            if card.word in (".model", ".subckt") and len(words) < 3:
                raise card.error("it is incomplete; give a name, and then the type or the pins")
            if card.word in (".func", ".param") and (found := _FUNCTION.fullmatch(card.text)):
                level.functions[found[1].lower()] = card
            elif card.word in (".param", ".params", ".parameter"):
                for name, text in assignments(card.text[len(card.word) :]):
                    written = Written(name, text, card, level)
                    level.written.setdefault(name.lower(), []).append(written)
            elif card.word == ".model":
                level.models.setdefault(words[1], []).append(card)
            elif card.word == ".subckt":
                level.subcircuits.setdefault(words[1], _body(card, remaining))
            elif card.word == ".global":
                self.shared |= set(words[1:])
            else:
                others.append(card)
        for card in others:
            if found := _STEP.fullmatch(card.text):
                first = Written(found[1], found[2], card, level)
                level.written.setdefault(found[1].lower(), []).insert(0, first)
        return others

    def home(self, level: Level, command: str, name: str) -> Level | None:
        """The level that defines a ".model" or a ".subckt". The libraries are searched last."""
        key = name.lower()
        for one in level.outwards():
            if key in (one.models if command == ".model" else one.subcircuits):
                return one
        if (command, key) in self._searched:
            return None
        self._searched.add((command, key))
        found = Level()
        self.declare(found, self.listing.search(command, name))
        top = self.top
        top.models = found.models | top.models
        top.subcircuits = found.subcircuits | top.subcircuits
        top.functions = found.functions | top.functions
        for parameter, written in found.written.items():
            top.written.setdefault(parameter, [written[-1]._replace(level=top)])
        return self.home(level, command, name)

    def undefined(self, what: str, example: str = "") -> InputError:
        """The error for a model or a subcircuit that is nowhere, with its remedies."""
        files = "; ".join(f"{one.text} ({one.place})" for one in self.listing.unread[:3])
        hint = files and f" It may be in a file that is not beside the netlist, or unread: {files}."
        return InputError(
            f"the {what} is not defined, in the netlist or in LTspice's library if that is "
            f"installed.{hint} Give its file or folder with --library, copy its file beside the "
            f"netlist, or {example}"
        )


def _body(head: Card, remaining: Iterable[Card]) -> list[Card]:
    """The statements of a subcircuit, from its first line up to its .ends."""
    body = [head]
    open_ones = 1
    for card in remaining:
        open_ones += (card.word == ".subckt") - (card.word == ".ends")
        if not open_ones:
            return body
        body.append(card)
    raise head.error("it is never closed; add .ends")


class Scope:
    """The names of one level. ``remarks`` collects how the expressions there were read."""

    def __init__(self, definitions: Definitions, level: Level) -> None:
        self.definitions = definitions
        self.level = level
        self.remarks: list[Remark] = []

    def remark(self, remark: Remark) -> None:
        """Record how something was read."""
        if remark not in self.remarks:
            self.remarks.append(remark)

    def node(self, written: str) -> str:
        """A node's name in the whole netlist."""
        node = node_name(written)
        if node.startswith("$g_"):
            self.definitions.shared.add(node)
        is_global = node in self.definitions.shared
        return self.level.pins.get(node) or (node if is_global else self.level.path + node)

    def leaf(self, kind: str, written: str) -> Expression:
        """The leaf for a "name", or for what stands in the brackets of a "v" or an "i"."""
        if kind == "v":
            nodes = [self.node(word.strip()) for word in written.split(",")]
            return Expression("v", words=(*nodes, GROUND)[:2])
        if kind == "i":
            return Expression("i", words=(self.level.qualified(written.strip()).lower(),))
        key = written.lower()
        for home in self.level.outwards():
            if key in home.written or key in home.given:
                return Expression("name", words=(self._parameter(home, key),))
        if key in ("temp", "temper"):
            self.remark(Remark("", is_foreign=key == "temp"))
            return number(_CELSIUS)
        if key in ("pi", "time"):
            return Expression("name" if key == "pi" else key, words=(key,))
        hint = suggestion(written, [each[-1].spelling for each in self.level.written.values()])
        raise InputError(f"{written} has no value; add .param {written}=..., or {hint}")

    def function(self, name: str) -> tuple[list[str], str] | None:
        """The arguments and the body of a ``.func``."""
        for level in self.level.outwards():
            card = level.functions.get(name)
            if card and (found := _FUNCTION.fullmatch(card.text)):
                return found[2].lower().replace(",", " ").split(), found[3]
        return None

    def constant(self, expression: Expression) -> str:
        """An expression at time 0, as a problem file writes it."""
        if any(expression.leaves("v", "i")):
            raise InputError("its value depends on a voltage or a current; give a constant")
        return as_text(at_start(expression, self.definitions.parameters.values, self))

    def text(self, written: str) -> str:
        """A value, as a problem file writes it."""
        expression = parse(written, self)
        if any(expression.leaves("time")):
            raise InputError("this value cannot depend on the time; give a constant")
        return self.constant(expression)

    def number(self, written: str) -> float:
        """A value as a number."""
        return self.definitions.parameters.evaluate(self.text(written), "a value")

    def _parameter(self, home: Level, key: str) -> str:
        """Parameters are read when first used, so their order does not matter."""
        if key not in home.named:
            home.named[key] = self._read_parameter(home, key)
        name, remarks = home.named[key]
        for remark in remarks:
            self.remark(remark)
        return name

    def _read_parameter(self, home: Level, key: str) -> tuple[str, list[Remark]]:
        definitions = self.definitions
        settings = [home.given[key]] if key in home.given else home.written[key]
        *earlier, (spelling, written, card, level) = settings
        scope = Scope(definitions, level)
        definitions.chain += 1
        try:
            if definitions.chain > MAX_CHAIN:
                raise InputError(f"{spelling} depends on itself, or on too long a chain")
            text = scope.text(written)
            name = definitions.parameters.define(home.qualified(spelling), text, spelling)
        except InputError as error:
            raise placed(card, error) from None
        except RecursionError:
            raise placed(card, InputError(f"{spelling} depends on itself")) from None
        finally:
            definitions.chain -= 1
        if card.word == ".step":
            scope.remark(Remark(f"{spelling} is taken at its first .step value, {written}."))
        for other in earlier:
            if other.card.word == ".step":
                scope.remark(
                    Remark(f"{spelling} is taken from its .param, and not from its .step.")
                )
            elif other.card.word != ".subckt" and other.text != written:
                text = (
                    f"{spelling} is set more than once. As in ngspice, the last counts: {written}."
                )
                scope.remark(Remark(text, is_warning=True))
        return name, scope.remarks
