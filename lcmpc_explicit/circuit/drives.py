"""Work out what the netlist's own drive does to a gate, as far as that can be read.

The sources, resistors and behavioural laws before a gate are evaluated over one period. Any other
voltage is unknown, such as the output of an IC or of the converter, and is given random values.
That still shows which gates follow one signal, and how high a comparator drives them.
"""

import zlib
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats
from lcmpc_explicit.circuit.devices import threshold
from lcmpc_explicit.circuit.expressions import Expression, evaluate
from lcmpc_explicit.circuit.graph import contraction
from lcmpc_explicit.circuit.parts import GROUND, Netlist, Part
from lcmpc_explicit.circuit.stage import Stage, ends, nodes_of, wires

INSTANTS = 2000  # at which the gates are compared
_MOST_STEPS = 2000  # of the walk from one gate; whatever is not reached by then is unknown
_LONGEST_PATH = 30  # parts
_NEGLIGIBLE = 100  # a path to a node is ignored if another has this many times less resistance
_DECADES = (-2, 3)  # the unknown voltages lie between these powers of ten
_HIGHEST_GATE = 100  # volts; a higher level comes from an unknown voltage
_MOST_CORNERS = 8  # of a PWL that is an event; one with more is a pattern of pulses


class Waveform(NamedTuple):
    """What a netlist's drive does to one switch."""

    is_on: Bools  # at each instant
    is_known: bool  # it rests on no unknown voltage, and on no source that cannot be read
    level: float | None  # the control voltage while it is on, times the threshold's sign
    from_ground: bool  # that level is to the ground, and not to the transistor's own source
    parts: list[Part]  # that it rests on


class _Source(NamedTuple):
    """What a node sees along one path."""

    voltage: Any
    ohms: float
    parts: frozenset[Part] = frozenset()


class Drives:
    """The drives of a power stage, at ``INSTANTS`` instants over ``span`` seconds.

    The ``clocks`` run. Every other source keeps its first value if there are no clocks, and its
    last otherwise, by which time a soft start is over.
    """

    def __init__(self, netlist: Netlist, stage: Stage, clocks: set[Part], span: float) -> None:
        self._netlist = netlist
        self._clocks = clocks
        self._time = (np.arange(INSTANTS) + 0.5) / INSTANTS * span
        self._power = nodes_of(stage.parts) | {GROUND}
        # A transistor's subcircuit has small resistors in its pins, which a gate's path may pass.
        self._joined = contraction(ends(wires(netlist, stage.parts)))
        self._rails = {self._joined(GROUND): 0.0}
        sources = [part for part in stage.parts if part.kind == "V"]
        for part in sources * len(sources):
            plus, minus = map(self._joined, part.nodes)
            if minus in self._rails:
                self._rails.setdefault(plus, self._rails[minus] + netlist.size(part))
            elif plus in self._rails:
                self._rails[minus] = self._rails[plus] - netlist.size(part)
        self._touching = defaultdict[str, list[Part]](list)
        # Capacitors and diodes are taken as open. That may cut a gate off from its signal.
        self._cut: set[str] = set()
        for part in netlist.parts:
            if part.kind not in "CD":
                for node in dict.fromkeys(part.nodes):
                    self._touching[node].append(part)
            elif not self._power & set(part.nodes):
                self._cut.update(part.nodes)
        self._windings = {key for part in netlist.parts if part.kind == "K" for key in part.others}
        self._is_cut = False
        self._steps = 0
        self._is_blind = False  # a law has been given an unknown value
        self._seed = 0

    def waveform(self, switch: Part) -> Waveform:
        """The waveform at a switch's gate."""
        if not switch.controls:
            return Waveform(self._unknown(switch.key) > 0, False, None, False, [])
        sign, level, hysteresis = threshold(self._netlist, switch)
        self._is_blind = self._is_cut = False
        # What does not change with the random values is known.
        (gate, source), (other_gate, other_source) = (self._pins(switch, seed) for seed in (0, 1))
        control = np.broadcast_to(sign * (gate.voltage - source.voltage), INSTANTS)
        is_known = np.allclose(control, sign * (other_gate.voltage - other_source.voltage))
        is_bounded = is_known or np.abs(control).max() < _HIGHEST_GATE
        is_gate_known = np.allclose(gate.voltage, other_gate.voltage)
        is_gate_bounded = is_gate_known or np.abs(gate.voltage).max() < _HIGHEST_GATE
        from_ground = switch.kind != "S" and is_gate_bounded and not is_bounded
        if from_ground:
            control = np.broadcast_to(sign * gate.voltage, INSTANTS)
            is_known, is_bounded = is_gate_known, True
            if sign < 0:  # its source is near the gate's highest voltage, or else above it
                level = (control.max() + control.min()) / 2 if np.ptp(control) else -np.inf
        is_known = is_known and not self._is_blind and not (self._is_cut and not np.ptp(control))
        is_on = control > level
        if is_known and not control.max() > level + hysteresis:
            is_on = np.zeros(INSTANTS, bool)
        elif is_known and hysteresis > 0 and not control.min() < level - hysteresis:
            is_on = np.ones(INSTANTS, bool)
        parts = [part for part in self._netlist.parts if part in gate.parts | source.parts]
        highest = float(control.max()) if is_bounded else None
        return Waveform(is_on, bool(is_known), highest, bool(from_ground), parts)

    def _pins(self, switch: Part, seed: int) -> list[_Source]:
        self._seed, self._steps = seed, 0
        with np.errstate(all="ignore"):
            return [self._at(node, frozenset()) for node in switch.controls]

    def _unknown(self, name: str) -> Floats:
        """Random values of any size and sign, which are the same for the same name."""
        random = np.random.default_rng([self._seed, zlib.crc32(name.encode())])
        return random.choice([-1, 1], INSTANTS) * 10 ** random.uniform(*_DECADES, INSTANTS)

    def _at(self, node: str, path: frozenset[Part]) -> _Source:
        """A node's voltage, for a part that senses it."""
        sources = frozenset(part for part in path if part.kind == "E")
        return self._seen(node, sources) or _Source(self._unknown(node), 0)

    def _seen(self, node: str, path: frozenset[Part]) -> _Source | None:
        """The Thevenin source at a node, without the parts of ``path``. None for a dead end."""
        if node in self._power:
            own = self._joined(node)
            return _Source(self._rails[own] if own in self._rails else self._unknown(own), 0)
        self._steps += 1
        parts = [part for part in self._touching[node] if part not in path]
        # A voltage source decides its node, whatever else is there.
        sources = [part for part in parts if part.kind in "VE"]
        for part in sorted(sources, key=lambda part: part.nodes[0] != node):
            found = self._steps < _MOST_STEPS and self._through(part, node, path)
            if found and not found.ohms:
                return found
        self._is_cut |= node in self._cut
        is_plain = all(part.kind in "RLVE" and part.key not in self._windings for part in parts)
        if not is_plain or self._steps >= _MOST_STEPS or len(path) > _LONGEST_PATH:
            return _Source(self._unknown(node), 0)
        if not (paths := [one for part in parts if (one := self._through(part, node, path))]):
            return None
        least = min(paths, key=lambda one: one.ohms)
        paths = [one for one in paths if one.ohms < _NEGLIGIBLE * least.ohms]
        if len(paths) < 2:
            return least
        ohms = 1 / sum(1 / one.ohms for one in paths)
        voltage = ohms * sum(one.voltage / one.ohms for one in paths)
        return _Source(voltage, ohms, frozenset().union(*(one.parts for one in paths)))

    def _through(self, part: Part, node: str, path: frozenset[Part]) -> _Source | None:
        if len(path) > _LONGEST_PATH or (part.fault and not part.law):
            return _Source(self._unknown(part.key), 0)
        forwards = part.nodes[0] == node
        path |= {part}
        if not (far := self._seen(part.nodes[forwards], path)):
            return None
        used = {part, *far.parts}
        if part.kind in "RL":
            ohms = self._netlist.size(part) if part.kind == "R" else 0
            return _Source(far.voltage, far.ohms + ohms, frozenset(used))

        def leaf(expression: Expression) -> Any:
            kind, _, words = expression
            if kind == "name":
                return self._netlist.parameters.values.get(words[0], np.pi)
            if kind == "v":
                plus, minus = (self._at(word, path) for word in words)
                used.update(plus.parts, minus.parts)
                self._is_blind |= bool(part.law and (set(words) & self._power) - {GROUND})
                return plus.voltage - minus.voltage
            self._is_blind |= kind == "i" or bool(self._clocks)
            unknown = self._unknown(words[0])
            return unknown if kind == "i" else np.abs(unknown) * bool(self._clocks)

        if part.law:
            own = np.nan_to_num(evaluate(part.law, leaf))
        elif part.kind == "E":
            own = self._netlist.size(part) * leaf(Expression("v", words=part.controls))
        else:
            own = self._voltage_of(part)
        return _Source(far.voltage + (own if forwards else -own), far.ohms, frozenset(used))

    def _voltage_of(self, source: Part) -> Any:
        points = source.points
        if source in self._clocks and source.wave == "sin":
            delay, _, degrees = (*points[3:], 0, 0, 0)[:3]
            angle = 2 * np.pi * (self._time - delay) / source.period + np.radians(degrees)
            return points[0] + points[1] * np.sin(angle)
        if source in self._clocks:
            low, high, delay, rise, fall, width, period = points[:7]
            corners = np.cumsum([0, rise, width, fall])
            return np.interp((self._time - delay) % period, corners, [low, high, high, low])
        if source.wave == "pwl" and len(points) > 2 * _MOST_CORNERS:
            levels = min(points[1::2]), max(points[1::2])
            return np.where(self._unknown(source.key) > 0, *levels)
        return last_value(source) if source.wave and self._clocks else self._netlist.size(source)


def last_value(source: Part) -> float:
    """The value that a waveform goes to."""
    return source.points[{"pwl": -1, "sin": 0}.get(source.wave, 1)]
