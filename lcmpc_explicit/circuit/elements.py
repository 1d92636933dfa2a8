"""From the line of one part to that part, with its value or its model."""

import re
from dataclasses import replace

from lcmpc_explicit.circuit.cards import MAX_NESTING, Card
from lcmpc_explicit.circuit.devices import is_ideal_diode
from lcmpc_explicit.circuit.expressions import (
    SIGNAL,
    Expression,
    Remark,
    as_text,
    at_start,
    linear_terms,
    number,
    parse,
)
from lcmpc_explicit.circuit.keys import LABELS, SYNONYMS, remarks_on, remarks_on_defaults, used_keys
from lcmpc_explicit.circuit.parts import Level, Model, Part
from lcmpc_explicit.circuit.scope import Scope, placed
from lcmpc_explicit.circuit.values import assignments, fields, head_and_assignments
from lcmpc_explicit.errors import InputError

_MOST_POINTS = 999  # numbers in a waveform
_PINS = dict.fromkeys("RLCVIDBEFGHW", 2) | dict.fromkeys("MQJZ", 3) | {"S": 4, "K": 0}
_UNITS = {"R": "ohm", "L": "H", "C": "F", "V": "V", "I": "A"}
_MODELS = {
    "S": ("sw", "vswitch"),
    "W": ("csw", "iswitch"),
    "D": ("d",),
    "M": ("nmos", "pmos", "vdmos"),
    "Q": ("npn", "pnp"),
}
_EXAMPLES = {
    "S": "SW(Ron=10m Vt=2.5)",
    "W": "CSW(Ron=10m)",
    "D": "D(Is=1u N=1.1 Rs=20m)",
    "M": "VDMOS(Vto=3 Kp=50 Rd=10m)",
    "Q": "NPN(Bf=100 Rc=50m)",
}
_FOREIGN = Remark("", is_foreign=True)
_NGSPICE_KEYS = r"ic|tc[12]|d?temp|scale|ac|noisy|[ap][ds]|nr[ds]|td|r"  # of those that we ignore
_BY_SWITCH = "replace it by a switch (S) with its on-resistance"
_INCOMPLETE = "it is incomplete; give its nodes, and then its value or its model"
_LAW = re.compile(r"(?i)\s*(?:value|vol|cur)\s*(?:=|(?=[{'(]))(.*)")
_POLYNOMIAL = re.compile(r"(?i)\s*poly\s*\(\s*([1-9])\s*\)(.*)")
_CURVE = re.compile(r"(?i)\b(table|tbl|laplace|freq|chebyshev)\s*[={('v]")


def read_part(scope: Scope, card: Card) -> list[Part]:
    """The part of a line, and after it the resistors that its Rser and Rpar stand for."""
    return _Element(scope, card).read()


def block(scope: Scope, card: Card, error: InputError) -> Part:
    """A part whose inside is unknown. All its words but the first and the last are its pins."""
    words = [word.strip("[]~") for word in head_and_assignments(card.text)[0]]
    pins = tuple(scope.node(word) for word in words[1:-1] if word and word[0] != "%")
    name = scope.level.qualified(words[0] or "X")
    return Part(name, "X", pins, card, scope.level, fault=_in_instance(scope.level, card, error))


def _in_instance(level: Level, card: Card, error: InputError) -> InputError:
    found = placed(card, error)
    return InputError(f"{found} (in {level.name}, of {level.call.place})") if level.call else found


class _Element:
    def __init__(self, scope: Scope, card: Card) -> None:
        self._scope = scope
        self._card = card
        self._parameters = scope.definitions.parameters
        self._letter = card.word[0].upper()
        self._extra: list[Part] = []

    def read(self) -> list[Part]:
        scope, card, letter = self._scope, self._card, self._letter
        name, *words = card.text.split()
        if letter not in _PINS or words == [f"__{name}"]:  # as KiCad writes a part without a model
            error = InputError("this is no part that can be imported; replace it by plain parts")
            return [block(scope, card, error)]
        count = _PINS[letter]
        if len(words) < count:
            raise card.error(_INCOMPLETE)
        nodes = tuple(map(scope.node, words[:count]))
        kind = {"W": "S", "B": "G"}.get(letter, letter)
        self._part = Part(
            scope.level.qualified(name), kind, nodes[:2], card, scope.level, nodes[2:]
        )
        if count == 3:
            self._set(nodes=nodes[::2], controls=nodes[1:])
        self._tail = " ".join(words[count:])
        self._words, self._pairs = fields(self._tail)
        try:
            self._complete()
            self._remark_on_keys()
        except InputError as error:
            self._set(fault=_in_instance(scope.level, card, error))
        self._set(remarks=tuple(scope.remarks))
        return [self._part, *self._extra]

    def _set(self, **changes: object) -> None:
        self._part = replace(self._part, **changes)  # type: ignore[arg-type]

    def _complete(self) -> None:
        letter = self._letter
        if letter in "JZ":
            raise InputError(f"the models of JFETs and IGBTs are not read; {_BY_SWITCH}")
        if letter in _MODELS:
            self._read_modelled()
        elif letter in "RLC":
            self._read_passive()
        elif letter in "VI":
            self._read_source()
        elif letter == "K":
            self._read_coupling()
        else:
            self._read_controlled()

    def _remark_on_keys(self) -> None:
        """Whatever is left among the pairs has not been used."""
        values = {key: _number_or_none(self._scope, text) for key, text in self._pairs.items()}
        for remark in remarks_on(self._part.name, "part", values):
            self._scope.remark(remark)
        if not all(re.fullmatch(_NGSPICE_KEYS, key) for key in values):
            self._scope.remark(_FOREIGN)

    # Parts with a value

    def _copies(self) -> str:
        """How many of the part are in parallel, by its own m= and those of its subcircuits."""
        own = self._scope.text(self._pairs.pop("m")) if "m" in self._pairs else ""
        factors = [f"({text})" for text in (self._scope.level.copies, own) if text]
        if factors and not self._parameters.evaluate("*".join(factors), "m") > 0:
            raise InputError("its m must be above 0")
        return "*".join(factors)

    def _define(self, text: str, copies: str = "") -> None:
        """Give the part its value. An impedance falls with its copies, and an admittance rises."""
        kind, name = self._part.kind, self._part.name
        if copies and kind in "RLHCIG":
            text = f"({text})/({copies})" if kind in "RLH" else f"({text})*{copies}"
        value = self._parameters.define(name, text, name, _UNITS.get(kind, ""))
        size = self._parameters.values[value]
        if (kind in "LC" and size <= 0) or (kind == "R" and size < 0):
            raise InputError(f"its value is {size:g}; give one above 0, or remove the part")
        self._set(value=value)

    def _read_passive(self) -> None:
        scope, letter = self._scope, self._letter
        if {"flux", "q", "bs"} & self._pairs.keys():
            self._set(law=number(0))  # which marks it as nonlinear
            raise InputError("a nonlinear part cannot be imported; give its value at the load")
        if re.match(rf"(?i){letter}\s*=", self._tail):
            (_, written), *rest = assignments(self._tail)
            self._words, self._pairs = [written], {key.lower(): text for key, text in rest}
        words = [word for word in self._words if word.lower() != "noiseless"]
        if words[1:] and (times := re.fullmatch(r"(?i)x([0-9]+)", words[-1])):  # LTspice's m=
            self._pairs["m"] = times[1]
            words.pop()
        if words != self._words:
            scope.remark(_FOREIGN)
        levels = list(scope.level.outwards())
        models = [word for word in words if any(word.lower() in one.models for one in levels)]
        if models and (words[1:] or letter.lower() in self._pairs):
            words.remove(models[0])
            self._set(model=self._model(models[0]))
        words = words or [self._pairs.pop(key) for key in [letter.lower()] if key in self._pairs]
        expression = parse(_only(words), scope)
        copies = self._copies()
        if letter == "R" and any(expression.leaves("v", "i")):
            voltage = Expression("v", words=self._part.nodes)
            self._read_law("G", Expression("/", (voltage, expression)), copies)
            return
        self._set(wave="law" if any(expression.leaves("time")) else "")
        self._define(scope.constant(expression), copies)
        if letter != "R":
            self._add_losses(copies)

    def _add_losses(self, copies: str) -> None:
        """Add LTspice's Rpar and Rser as resistors."""
        for key in (key for key in ("Rpar", "Rser") if key.lower() in self._pairs):
            self._scope.remark(_FOREIGN)
            part = self._part
            text = self._scope.text(self._pairs.pop(key.lower()))
            if self._parameters.evaluate(text, key) > 0:
                name = f"{part.name}_{key}"
                text = f"({text})/({copies})" if copies else text
                ends = part.nodes
                if key == "Rser":
                    ends = self._inner_node(key), part.nodes[1]
                    self._set(nodes=(part.nodes[0], ends[0]))
                value = self._parameters.define(name, text, name, "ohm")
                self._extra.append(
                    Part(name, "R", ends, part.card, part.level, value=value, remarks=(_FOREIGN,))
                )

    def _inner_node(self, word: str) -> str:
        return f"{self._scope.level.path}lcmpc_{self._part.name}_{word}".lower()

    def _read_source(self) -> None:
        """A source's value is that at the start."""
        scope = self._scope
        groups: dict[str, list[str]] = {
            "dc": [self._pairs.pop("dc")] if "dc" in self._pairs else []
        }
        key = "dc"
        for word in self._words:
            if re.fullmatch(r"(?i)dc|ac|pulse|pwl|sine?|exp|sffm|am|external|load|step", word):
                groups.setdefault(key := word.lower(), [])
            else:
                groups[key].append(word)
        if "load" in groups:
            text = f"{self._part.name} draws its current at any voltage: its load flag is ignored."
            scope.remark(Remark(text, is_foreign=True))
        written = next((key for key in groups if key not in ("dc", "ac", "load")), "")
        wave = written.replace("sine", "sin")
        self._set(wave=wave or ("law" if self._pairs.keys() & {"file", "wavefile"} else ""))
        if wave not in ("", "pulse", "pwl", "sin", "exp") or self._part.wave == "law":
            raise InputError("this waveform cannot be imported; give a constant")
        if self._letter == "I" and not wave and self._pairs.keys() & {"r", "tbl"}:
            raise InputError("this kind of load cannot be imported; give a resistor or a constant")
        words = groups[written or "dc"]
        if len(words) not in (range(2, _MOST_POINTS + 1) if wave else (0, 1)):
            raise InputError("its value is not understood; write 12, DC 12 or PULSE(0 5 0 ...)")
        if wave:
            self._set(points=tuple(map(scope.number, words)))
        if wave == "pulse" and len(words) > 7:  # LTspice has a count there, and ngspice a phase
            scope.remark(_FOREIGN)
        copies = self._copies()
        self._define(scope.text(words[wave == "pwl"]) if words else "0", copies)
        if self._letter == "V":
            self._add_losses(copies)

    def _read_coupling(self) -> None:
        names = tuple(self._scope.level.qualified(word).lower() for word in self._words[:-1])
        self._set(others=names)
        if len(names) < 2:
            raise InputError("it is incomplete; give the inductors, and then their coupling")
        if len(names) > 2:
            self._scope.remark(_FOREIGN)
        self._define(self._scope.text(self._words[-1]))

    # Controlled and behavioural sources

    def _read_controlled(self) -> None:
        scope, letter, words = self._scope, self._letter, self._words
        # What it senses is needed to find the gate drive, even if the rest cannot be read.
        signals = re.finditer(SIGNAL, self._tail, re.IGNORECASE)
        self._sense([scope.leaf(one["signal"].lower(), one["where"]) for one in signals])
        kind = "E" if letter in "EH" else "G"
        if letter == "B":
            self._read_behavioural()
        elif law := _LAW.fullmatch(self._tail):
            self._pairs = {}
            self._read_law(kind, parse(law[1], scope), self._copies())
        elif polynomial := _POLYNOMIAL.fullmatch(self._tail):
            self._read_polynomial(kind, int(polynomial[1]), fields(polynomial[2])[0])
        else:
            count = 2 if letter in "EG" else 1
            if not (self._part.controls or self._part.others) and len(words) >= count:
                self._sense([scope.leaf("v" if count == 2 else "i", ",".join(words[:count]))])
            if _CURVE.search(self._tail):
                raise InputError("a table or a transfer function is not linear; give a gain")
            self._define(scope.text(_only(words[count:])), self._copies())
            if scope.level.copies and letter in "FH":
                scope.remark(_FOREIGN)

    def _sense(self, leaves: list[Expression]) -> None:
        self._set(
            controls=tuple(node for one in leaves if one.operator == "v" for node in one.words),
            others=tuple(one.words[0] for one in leaves if one.operator == "i"),
        )

    def _read_behavioural(self) -> None:
        self._pairs = {key.lower(): text for key, text in assignments(self._tail)}
        quantity = next((key for key in "virp" if key in self._pairs), "")
        self._set(kind="E" if quantity == "v" else "G")
        if quantity in ("", "p") or "laplace" in self._pairs:
            raise InputError("a behavioural source must have a linear V=, I= or R=")
        law = parse(self._pairs.pop(quantity), self._scope)
        if quantity == "r":
            self._scope.remark(_FOREIGN)
            law = Expression("/", (Expression("v", words=self._part.nodes), law))
        copies = self._copies()
        self._add_losses(copies)
        self._read_law(self._part.kind, law, copies)

    def _read_polynomial(self, kind: str, count: int, words: list[str]) -> None:
        width = 2 if self._letter in "EG" else 1
        leaves = [
            self._scope.leaf("v" if width == 2 else "i", ",".join(words[k : k + width]))
            for k in range(0, count * width, width)
        ]
        self._sense(leaves)
        factors = [parse(word, self._scope) for word in words[count * width :]]
        if len(factors) == count == 1:  # by SPICE's rule, a lone coefficient is the gain
            factors.insert(0, number(0))
        if not factors or set(factors[count + 1 :]) - {number(0)}:
            raise InputError("its polynomial is not linear; give a gain")
        law = factors[0]
        for factor, leaf in zip(factors[1:], leaves, strict=False):
            law = Expression("+", (law, Expression("*", (factor, leaf))))
        self._read_law(kind, law, self._copies())

    def _read_law(self, kind: str, law: Expression, copies: str) -> None:
        """Write a linear law as plain sources: in series for a voltage, else in parallel."""
        self._sense(list(law.leaves("v", "i")))
        self._set(kind=kind, law=law, wave="law" if any(law.leaves("time")) else "")
        part = self._part
        try:
            terms = linear_terms(at_start(law, self._parameters.values, self._scope))
        except InputError as error:
            raise InputError(
                f"this behavioural source is in the power stage, and {error}; replace it by a "
                "resistor, a constant source or a switch (S)"
            ) from None
        if len(terms) > 1 and terms.get(None) == number(0):
            del terms[None]
        inner = [self._inner_node(str(k)) for k in range(1, len(terms))]
        chain = [part.nodes[0], *inner, part.nodes[1]]
        pieces = []
        for k, (leaf, factor) in enumerate(terms.items()):
            plain = {"": "VI", "v": "EG", "i": "HF"}[leaf.operator if leaf else ""][kind == "G"]
            self._set(name=f"{part.name}_{k + 1}" if inner else part.name, kind=plain, law=None)
            self._set(nodes=tuple(chain[k : k + 2]) if kind == "E" else part.nodes, wave="")
            self._sense([leaf] if leaf else [])
            self._define(as_text(factor), copies)
            pieces.append(self._part)
        self._part = replace(part, pieces=tuple(pieces))

    # Parts with a model

    def _read_modelled(self) -> None:
        scope, letter = self._scope, self._letter
        flags = ("on", "off", "thermal", "tnodeout")
        words = [word for word in self._words if word.lower() not in flags]
        if letter == "W" and words:
            self._set(others=(scope.level.qualified(words.pop(0)).lower(),))
        if letter in "DQ" and words[1:] and re.fullmatch(r"[\d.]+|\{.*\}", words[-1]):
            self._pairs["area"] = words.pop()
            scope.remark(_FOREIGN)  # ngspice wants area=
        if letter in "MQ" and words[1:]:  # a bulk, a substrate or thermal nodes come first
            self._set(bulk=scope.node(words[0]) if letter == "M" and len(words) == 2 else "")
            words = words[-1:]
        model = self._model(_only(words))
        sizes = {"M": ("w", "l"), "D": ("area", "n"), "Q": ("area",)}.get(letter, ())
        options = {key: scope.number(self._pairs.pop(key)) for key in sizes if key in self._pairs}
        if copies := self._copies():
            options["m"] = self._parameters.evaluate(copies, "m")
        if not all(value > 0 for value in options.values()):
            raise InputError("its size must be above 0")
        self._set(model=model, options=options)
        is_ideal = is_ideal_diode(self._part)
        if is_ideal or model.kind in ("vswitch", "csw", "iswitch") or "n" in options:
            scope.remark(_FOREIGN)
        if letter == "S":
            self._read_switch(model)

    def _read_switch(self, model: Model) -> None:
        part = self._part
        if "m" in part.options:
            text = f"{part.name} is taken as {part.options['m']:g} switches; ngspice has only one."
            self._scope.remark(Remark(text, is_warning=True, is_foreign=True))
        if part.controls in (part.nodes, part.nodes[::-1]) and not {"von"} & model.values.keys():
            self._scope.remark(Remark(f"{part.name} senses its own voltage, and so is a diode."))
            drop = f"({model.values.get('vt', 0)}) - abs({model.values.get('vh', 0)})"
            drop = drop if self._parameters.evaluate(drop, "Vt") > 0 else "0"
            values = {"ron": model.values.get("ron", "1"), "vfwd": drop}
            diode = model._replace(kind="d", values=values)
            self._set(kind="D", nodes=part.controls, controls=(), model=diode)

    def _model(self, name: str) -> Model:
        scope, letter = self._scope, self._letter
        home, source, kind, flags, given = self._model_fields(name, scope.level, 0)
        if letter in _MODELS and kind not in _MODELS[letter]:
            wanted = " or ".join(_MODELS[letter]).upper()
            raise placed(source, InputError(f"{self._part.name} needs a model of type {wanted}"))
        inner = Scope(scope.definitions, home)
        given = {SYNONYMS.get(key, key): text for key, text in given.items()}
        used = used_keys(kind)
        unused = {key: _number_or_none(inner, given[key]) for key in given if key not in used}
        unused |= {flag: None for flag in flags if flag not in ("pchan", "nchan")}
        try:
            values = {
                key: inner.text(text)
                for key, text in given.items()
                if key in used or (unused[key] is not None and key not in LABELS)
            }
            for key, text in values.items():
                self._parameters.evaluate(text, key)
        except InputError as error:
            raise placed(source, error) from None
        spelling = fields(source.text)[0][1]
        family = kind if letter in _MODELS else "r"
        owner = f"the model {spelling}"
        own = (*remarks_on(owner, family, unused), *remarks_on_defaults(owner, family, values))
        for remark in (*inner.remarks, *own):
            scope.remark(remark)
        return Model(home.qualified(spelling), kind, values, flags, source, home)

    def _model_fields(
        self, name: str, level: Level, depth: int
    ) -> tuple[Level, Card, str, tuple[str, ...], dict[str, str]]:
        """A model's level, line, type, flags and values. AKO takes them from another model."""
        definitions = self._scope.definitions
        if depth > MAX_NESTING or not (home := definitions.home(level, ".model", name)):
            example = f".model {name} {_EXAMPLES.get(self._letter, '')}"
            raise definitions.undefined(f"model {name}", f"add a line such as {example}")
        # The netlist's own definition counts before those of the files that it includes.
        cards = home.models[name.lower()]
        source, *others = [one for one in cards if one.file == self._card.file] or cards
        if any(one.text.lower() != source.text.lower() for one in others):
            text = f"The model {name} is defined more than once. As in ngspice, the first counts."
            self._scope.remark(Remark(text, is_warning=True))
        text = re.sub(r"(?i)\sako:\s*", " ako: ", source.text)
        # Some put braces around all the values, where the others have brackets.
        head, given = fields(re.sub(r"(?<=[\w)])\s*\{(\s*\w+\s*=(?!=).*)\}\s*$", r" \1", text))
        words = [word.lower() for word in head[2:]] or ["?"]
        if words[0] == "ako:" and words[1:]:
            self._scope.remark(_FOREIGN)
            _, _, kind, flags, inherited = self._model_fields(words[1], home, depth + 1)
            return home, source, kind, flags, inherited | given
        # A value may follow its key without an equals sign.
        flags, rest = tuple[str, ...](), words[1:]
        while rest:
            word = rest.pop(0)
            if rest and word[0].isalpha() and not rest[0][0].isalpha():
                given[word] = rest.pop(0)
            else:
                flags += (word,)
        return home, source, words[0], flags, given


def _only(words: list[str]) -> str:
    if not words:
        raise InputError(_INCOMPLETE)
    if words[1:]:
        raise InputError(
            f"{words[1]!r} is not understood; give one value, such as 4.7u, or a model"
        )
    return words[0]


def _number_or_none(scope: Scope, text: str) -> float | None:
    try:
        return Scope(scope.definitions, scope.level).number(text)
    except InputError:
        return None
