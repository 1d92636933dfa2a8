"""A netlist's power stage as we understand it, in the form that ngspice takes."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from lcmpc_explicit.arrays import Floats
from lcmpc_explicit.circuit.devices import is_ideal_diode, is_p_type, switch_resistances, threshold
from lcmpc_explicit.circuit.gates import Setting
from lcmpc_explicit.circuit.keys import RATINGS, VDMOS_DEFAULTS
from lcmpc_explicit.circuit.network import Network
from lcmpc_explicit.circuit.parts import GROUND, Level, Part
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem.file.expression import Scope

_LEAST_OHMS = 1e-6  # ngspice takes no resistance of 0
_LEAST_DIODE_OHMS = 1e-4  # keeps the corner of an ideal diode soft enough to converge
_DIODE_OFF_OHMS = 1e9  # for an ideal diode whose model gives none
_STEP_RISE = 1e-6  # of the time at which a source steps: how long the step takes
# A base is driven through a resistor, between these two voltages. It drops about the third.
_BASE_ON, _BASE_OFF, _BASE_DROP = 5.0, -2.0, 0.8
_WAVE_ARGUMENTS = {"pulse": 7, "sin": 6}  # LTspice has more

Stretch = tuple[float, dict[str, float]]  # from this time on, the parameters have these values
Signal = dict[str, float]  # weights on ngspice's vectors


class Deck:
    """Writes a network for ngspice, with every name replaced and every value evaluated.

    ``initial`` has the first voltage or current of capacitors and inductors, by their names. Each
    gate that is taken over gets a source marked external, so that ngspice asks us for its level.
    """

    def __init__(
        self, network: Network, stretches: Sequence[Stretch], initial: Mapping[str, float]
    ) -> None:
        self._network = network
        self._netlist = network.netlist
        self._stretches = stretches
        self._initial = initial
        self._parts = list(network.stage.parts)
        self._gates: dict[str, str] = {}  # the external source of each switch that is taken over
        for part in (part for part in network.stage.parts if part.name in network.gates.drives):
            index, _, wave = network.gates.drives[part.name]
            is_plain = all(one.kind in "RV" and not one.fault for one in wave.parts)
            # A plain drive that is no input stays, so that a load step, say, still happens.
            if index is None and wave.is_known and is_plain:
                self._parts += [one for one in wave.parts if one not in self._parts]
            else:
                self._gates[part.name] = f"lcmpc_gate{len(self._gates)}"
        self._numbers: dict[str, int] = {}

    @cached_property
    def lines(self) -> list[str]:
        """The whole deck, without an analysis."""
        options = "".join(f" {key}={value!r}" for key, value in self._netlist.options.items())
        sources = [f"v{node} {node} 0 external" for node in self._gates.values()]
        return [
            "power stage",
            *sources,
            *self._body(),
            f".options method=gear rshunt=1e10{options}",
        ]

    def gates(self, setting: Setting) -> dict[str, float]:
        """The level of each external source."""
        return {
            f"v{node}": levels[self._network.gates.is_on(name, setting)]
            for (name, node), levels in zip(self._gates.items(), self._levels, strict=True)
        }

    def voltage(self, first: str, second: str = GROUND) -> Signal:
        """The voltage between any two nodes."""
        terms = {self._vector(first): 1.0, self._vector(second): -1.0} if first != second else {}
        return {name: weight for name, weight in terms.items() if name != GROUND}

    def current(self, part: Part) -> Signal:
        """The current in an inductor or in a voltage source."""
        return {f"{self._name(part.key, part.level)}#branch": 1.0}

    def state(self, name: str) -> Signal:
        """One of the network's states."""
        found: Signal = {}
        for share, part in self._network.probes[name]:
            own = self.voltage(*part.nodes) if part.kind == "C" else self.current(part)
            for vector, weight in own.items():
                found[vector] = found.get(vector, 0) + share * weight
        return found

    @staticmethod
    def probes(signals: Sequence[Signal]) -> tuple[list[str], Floats]:
        """The vectors that these signals need, and the weights (vectors, signals) on them."""
        vectors = list(dict.fromkeys(name for signal in signals for name in signal))
        return vectors, np.array([[one.get(name, 0.0) for one in signals] for name in vectors])

    # How things are named, and what is written

    def _body(self) -> Iterator[str]:
        for part in self._parts:
            yield from self._written(part, self._stretches)

    def _vector(self, node: str) -> str:
        return self._node(node, self._netlist.top)

    def _node(self, node: str, level: Level) -> str:
        """What a node is called within a level."""
        return node if node == GROUND else f"n{self._number(node)}"

    def _name(self, key: str, level: Level) -> str:
        """What a part is called within a level."""
        return f"{self._kinds[key]}{self._number(f'{key} ')}"

    def _number(self, name: str) -> int:
        return self._numbers.setdefault(name, len(self._numbers))

    @cached_property
    def _kinds(self) -> dict[str, str]:
        parts = self._netlist.parts
        return {one.key: one.kind.lower() for part in parts for one in (part, *part.pieces)}

    # The gates

    @cached_property
    def _levels(self) -> list[tuple[float, float]]:
        """The level that turns each switch off, and the one that turns it on."""
        parts = {part.name: part for part in self._parts}
        found = []
        for part in map(parts.__getitem__, self._gates):
            sign, level, hysteresis = threshold(self._netlist, part)
            if part.kind == "S":
                # PSpice's switch changes gradually, between two levels.
                setting = partial(self._netlist.setting, part)
                span = abs(setting("von", 0) - setting("voff", 0))
                off, on = (level + side * (abs(hysteresis) + span + 1) for side in (-1, 1))
            elif part.kind == "M":
                off, on = min(0, level - 1), self._network.gates.levels[part.name]
            else:
                off, on = _BASE_OFF, _BASE_ON
            found.append((sign * off, sign * on))
        return found

    def _controls(self, part: Part) -> tuple[list[str], list[str]]:
        """The nodes for a switch's control pins or a gate, and the lines of its driver."""
        own = [self._node(node, part.level) for node in part.controls]
        if not (node := self._gates.get(part.name)):
            return own[: 2 if part.kind == "S" else 1], []
        if part.kind == "S":
            return [node, GROUND], []
        lines = [f"e{node} {node}_driven {own[1]} {node} 0 1"]
        if part.kind == "M":
            return [f"{node}_driven"], lines
        ohms = (_BASE_ON - _BASE_DROP) / self._network.gates.levels[part.name]
        return [f"{node}_base"], [*lines, f"r{node} {node}_driven {node}_base {ohms!r}"]

    # The parts

    def _written(self, part: Part, stretches: Sequence[Stretch]) -> Iterator[str]:
        """The lines of a part, from our reading of it."""
        for piece in part.pieces or [part]:
            if piece.fault:  # a nonlinear detail of a transistor, which is a wire or else open
                nodes = " ".join(self._node(node, part.level) for node in part.nodes)
                if part.kind == "E":
                    yield f"v{self._name(part.key, part.level)} {nodes} 0"
            elif piece.kind in "SMQD":
                yield from self._modelled(piece, stretches[0][1])
            else:
                yield from self._valued(piece, stretches)

    def _valued(self, part: Part, stretches: Sequence[Stretch]) -> Iterator[str]:
        name = self._name(part.key, part.level)
        nodes = " ".join(self._node(node, part.level) for node in (*part.nodes, *part.controls))
        values = [(time, own[part.value]) for time, own in stretches]
        first = values[0][1]
        kept = {one.key for one in self._parts}
        others = [self._name(key, part.level) for key in part.others if key in kept]
        steps = any(value != first for _, value in values)
        if steps and part.kind not in "RVI":
            raise InputError(f"step: {part.name} would change; only resistors and sources can step")
        if part.kind == "K":
            pairs = [(one, other) for k, one in enumerate(others) for other in others[:k]]
            yield from (f"{name}{one}{other} {one} {other} {first!r}" for one, other in pairs)
        elif part.kind == "R" and steps:
            text = repr(max(first, _LEAST_OHMS))
            for time, value in values[1:]:
                text = f"(time > {time!r} ? {max(value, _LEAST_OHMS)!r} : {text})"
            yield f"b{name} {nodes} i={self._across(part)}/{text}"
        elif steps:
            levels = dict(values)
            points = " ".join(
                f"{t!r} {old!r} {t * (1 + _STEP_RISE)!r} {new!r}"
                for (_, old), (t, new) in pairwise(levels.items())
            )
            yield f"{name} {nodes} pwl(0 {levels[0]!r} {points})"
        elif (
            part.points and part not in self._network.settled and first == self._netlist.size(part)
        ):
            arguments = part.points[: _WAVE_ARGUMENTS.get(part.wave)]
            yield f"{name} {nodes} {part.wave}({' '.join(map(repr, arguments))})"
        else:
            value = max(first, _LEAST_OHMS) if part.kind == "R" else first
            yield f"{name} {nodes} {' '.join(others)} {value!r}{self._start(part)}"

    def _start(self, part: Part) -> str:
        return f" ic={self._initial.get(part.name, 0.0)!r}" if part.kind in "LC" else ""

    def _across(self, part: Part) -> str:
        first, second = (
            f"v({self._node(n, part.level)})" if n != GROUND else "0" for n in part.nodes
        )
        return f"({first}-{second})"

    def _modelled(self, part: Part, values: dict[str, float]) -> Iterator[str]:
        assert part.model
        name, kind = self._name(part.key, part.level), part.model.kind
        own = {
            key: Scope(values).numbers(text, key)
            for key, text in part.model.values.items()
            if key.isalnum() and key.isascii() and key not in RATINGS
        }
        first, second = (self._node(node, part.level) for node in part.nodes)
        options = dict(part.options)
        controls, driver = self._controls(part)
        yield from driver
        nodes = [first, *controls, second]
        if part.kind == "S":
            name, kind, options, nodes = f"s{name}", "sw", {}, [first, second, *controls]
            own = self._switch_model(part, values)
        elif is_ideal_diode(part):
            yield f"b{name} {first} {second} i={self._ideal_diode_current(part, own)}"
            return
        elif kind == "d":  # ngspice has no diodes in series, so they become one
            count = options.pop("n", 1)
            own |= {key: count * own[key] for key in ("rs", "bv") if key in own}
            own["n"] = count * own.get("n", 1)
        elif kind == "vdmos":
            own = VDMOS_DEFAULTS | own
            own.pop("ron", None)  # a rating
            options = {"m": options.get("m", 1)}
        elif part.kind == "M":
            is_held = part.bulk in {node for one in self._parts for node in one.nodes}
            nodes.append(self._node(part.bulk, part.level) if is_held else second)
        flag = "pchan" if kind == "vdmos" and is_p_type(part) else ""
        model = f"lcmpc_model{self._number(f'{part.key} ')}"
        yield f"{name} {' '.join(nodes)} {model} {_pairs(options)}"
        yield f".model {model} {kind} {flag} {_pairs(own)}"

    def _switch_model(self, part: Part, values: dict[str, float]) -> dict[str, float]:
        """The values of ngspice's SW model, from those of any dialect's switch."""
        branch = next(one for one in self._network.branches if one.name == part.name)
        on = max(values[branch.value], _LEAST_OHMS)
        off = switch_resistances(self._netlist, part)[1]
        sign, level, hysteresis = threshold(self._netlist, part)
        if sign < 0:  # it closes at a low voltage, which SW cannot express otherwise
            on, off = off, on
        return {"vt": sign * level, "vh": max(hysteresis, 0), "ron": on, "roff": off}

    def _ideal_diode_current(self, part: Part, own: dict[str, float]) -> str:
        """ngspice lacks LTspice's piecewise linear diode, so it becomes a behavioural source."""
        count = part.options.get("n", 1)
        size = part.options.get("area", 1) * part.options.get("m", 1) / count
        on = max(own.get("ron", 1) / size, _LEAST_DIODE_OHMS)
        off = own.get("roff", _DIODE_OFF_OHMS) or _DIODE_OFF_OHMS
        voltage = self._across(part)
        return f"uramp({voltage}-{count * own.get('vfwd', 0)!r})/{on!r}+{voltage}/{off!r}"


def _pairs(values: Mapping[str, float]) -> str:
    return " ".join(f"{key}={value!r}" for key, value in values.items())
