"""Find what drives each switch, and which switches share an input."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats
from lcmpc_explicit.circuit.netlist import GROUND, Netlist, Part
from lcmpc_explicit.errors import InputError

MAX_INPUTS = 4
_INSTANTS = 2000  # at which the gates are compared, over their longest period
_SLOW = 50  # a pulse of this many times the shortest period is an event, and no gate drive
# These three are shares of the period.
_SKEW = 0.02  # two gates that differ for less than this switch together
_DEAD_TIME = 0.15  # the two switches of a leg are complementary if both are off for less than this
_SHORTEST_SETTING = 0.01  # a briefer setting is an overlap of two edges
# The search for the source that drives a gate stops at these.
_LONGEST_PATH = 10  # nodes
_MOST_STEPS = 5000
_STRAY_HENRIES = 50e-9  # an inductor up to this may be a lead or a trace
STRAY_RATIO = 100  # a stray inductor or capacitor is this many times smaller than the largest
STRAY_OHMS = 1.0  # a resistor up to this may be a part's own, or a shunt

Setting = tuple[int, ...]  # a value, 0 or 1, for each input


class Drive(NamedTuple):
    """How one switch is driven. If it has no ``input``, it stays on if ``when`` is 1, else off."""

    input: int | None
    when: int  # the input's value at which it is on
    voltage: float  # on its gate while it is on
    from_ground: bool  # that voltage is to the ground, and not to its own source


@dataclass(frozen=True)
class Gates:
    """The inputs, and the netlist's own pattern of them."""

    inputs: list[str]  # each is named after the first switch that it turns on
    drives: dict[str, Drive]
    sources: dict[str, tuple[int, float, float]]  # each one's input, and its level for 0 and 1
    pattern: list[tuple[Setting, float]]  # with the share of the period that each lasts
    period: float
    nodes: set[str]  # that belong to the gate drive alone

    def is_on(self, switch: str, setting: Setting) -> bool:
        """Whether a switch is closed."""
        index, when = self.drives[switch][:2]
        return when == (1 if index is None else setting[index])


class _Waveform(NamedTuple):
    switch: Part
    is_on: Bools  # at each instant of the period
    when: bool  # the value of its input at which it is on


class _Path(NamedTuple):
    """A path across a switch's control pins: the gain of each source on it, and its nodes."""

    gains: dict[str, float]
    nodes: tuple[str, ...]


def find_gates(netlist: Netlist) -> Gates:
    """Switches that are on together, or in complement but for a dead time, share an input."""
    switches = [part for part in netlist.parts if part.kind in "SM"]
    wires = _wires(netlist)
    power = {GROUND}.union(*(ends(p) for p in netlist.parts if p.kind in "SML" and p not in wires))
    paths = {part.name: _control(netlist, part, power, wires) for part in switches}
    pulses = _gate_pulses(netlist, {name for path in paths.values() for name in path.gains})
    period = max(map(_period, pulses.values()))
    # A transistor's subcircuit has small resistors in its pins. The nodes behind them belong to the
    # power stage, even if a gate's path passes through them.
    driving = {node for path in paths.values() for node in path.nodes} - _spread(power, wires)
    gates = Gates([], {}, {}, [], period, driving)
    legs = _legs(netlist, wires)
    groups: list[list[_Waveform]] = []  # the switches of each input
    for part in switches:
        path = paths[part.name]
        own = [pulses[name] for name in path.gains if name in pulses]
        if len(own) > 1:
            raise part.card.error("two PULSE sources drive it; give it one")
        pulse = own[0] if own else None
        on, voltage = _levels(netlist, part, path, pulse)
        index: int | None = None
        if pulse:
            index, when = _join_input(gates, groups, legs, part, pulse, on)
        else:
            when = on[0]
            state = "on" if when else "off"
            netlist.notes.append(f"{part.name} has no gate drive, and stays {state}.")
        from_ground = part.kind == "M" and part.nodes[2] not in path.nodes
        gates.drives[part.name] = Drive(index, int(when), voltage, from_ground)
    if len(groups) > MAX_INPUTS:
        raise InputError(
            f"{netlist.path}: {', '.join(gates.inputs)} are driven separately, and at most "
            f"{MAX_INPUTS} may be; drive some together or in complement"
        )
    gates.pattern.extend(_segments(np.column_stack([group[0].is_on for group in groups])))
    return gates


def _gate_pulses(netlist: Netlist, sources: set[str]) -> dict[str, Part]:
    """Those of these sources that repeat quickly enough to be a gate drive."""
    pulses = {part.name: part for part in netlist.parts if part.name in sources and _period(part)}
    if not pulses:
        raise InputError(
            f"{netlist.path}: no switch is driven. Give each switch (S) or MOSFET (M) a source "
            "that repeats, such as Vg gate 0 PULSE(0 5 0 10n 10n 5u 10u)"
        )
    fastest = min(map(_period, pulses.values()))
    return {name: part for name, part in pulses.items() if _period(part) < _SLOW * fastest}


def _join_input(
    gates: Gates,
    groups: list[list[_Waveform]],
    legs: dict[str, set[str]],
    switch: Part,
    pulse: Part,
    on: Bools,
) -> tuple[int, bool]:
    """Add a switch to an input, or to a new one, and return what `_place` does.

    ``on`` says whether the switch is on at each of the two levels of its ``pulse``.
    """
    if on[0] == on[1]:
        raise switch.card.error(
            f"{pulse.name} never turns it {'off' if on[0] else 'on'}; check the levels of "
            "that PULSE against the threshold in the switch's model"
        )
    wave = np.where(_is_pulsed(pulse, gates.period), on[1], on[0])
    index, when = _place(switch, wave, groups, legs)
    if index == len(groups):
        groups.append([])
        gates.inputs.append(switch.name)
    groups[index].append(_Waveform(switch, wave, when))
    low, high = pulse.points[:2] if on[1] == when else pulse.points[1::-1]
    gates.sources[pulse.name] = index, low, high
    return index, when


def ends(part: Part) -> tuple[str, ...]:
    """The two nodes between which a part carries current."""
    return part.nodes[::2] if part.kind == "M" else part.nodes[:2]


def is_p_channel(part: Part) -> bool:
    """Whether a MOSFET turns on with a negative gate."""
    return bool(part.model and (part.model.kind == "pmos" or "pchan" in part.model.flags))


def _wires(netlist: Netlist) -> list[Part]:
    """The resistors and inductors that are small enough to be a part's own."""
    values = netlist.parameters.values
    largest = max((values[part.value] for part in netlist.parts if part.kind == "L"), default=0)
    most = {"R": STRAY_OHMS, "L": min(largest / STRAY_RATIO, _STRAY_HENRIES)}
    return [p for p in netlist.parts if p.kind in most and values[p.value] <= most[p.kind]]


def _spread(nodes: set[str], wires: list[Part]) -> set[str]:
    """These nodes, and all that ``wires`` join to them."""
    more = nodes.union(*(part.nodes for part in wires if nodes & set(part.nodes)))
    return nodes if more == nodes else _spread(more, wires)


def _legs(netlist: Netlist, wires: list[Part]) -> dict[str, set[str]]:
    """The switching nodes of each switch: those that no source or large capacitor holds still."""
    values = netlist.parameters.values
    parts = netlist.parts
    largest = max((values[part.value] for part in parts if part.kind == "C"), default=0)
    holding = [
        p
        for p in parts
        if p.kind == "V" or (p.kind == "C" and values[p.value] > largest / STRAY_RATIO)
    ]
    held = _spread({GROUND}, wires + [part for part in holding if not _period(part)])
    return {
        part.name: _spread(set(ends(part)), wires) - held for part in parts if part.kind in "SM"
    }


def _period(part: Part) -> float:
    return max(part.points[6], 0) if part.wave == "pulse" and len(part.points) > 6 else 0.0


def _is_pulsed(source: Part, span: float) -> Bools:
    """Whether it is at its second level, from the middle of one edge to that of the other."""
    _, _, delay, rise, fall, width, period = source.points[:7]
    time: Floats = (np.arange(_INSTANTS) + 0.5) / _INSTANTS * span
    with np.errstate(all="ignore"):
        return (time - delay - rise / 2) % period < width + (rise + fall) / 2


def _control(netlist: Netlist, part: Part, power: set[str], wires: list[Part]) -> _Path:
    """The path that sets a switch's control voltage.

    A high-side gate may be driven from the ground, so paths to the ground count too. The best path
    has a source with a waveform, ends at the switch's own pin, and is short, in that order.
    """
    gate, reference = part.nodes[2:] if part.kind == "S" else part.nodes[1:]
    passable = [
        p
        for p in netlist.parts
        if p.kind in "VE" or p in wires or (p.kind == "R" and not set(p.nodes) <= power)
    ]
    goals = [reference, GROUND] if part.kind == "M" else [reference]
    steps = iter(range(_MOST_STEPS))
    found = [path for goal in goals for path in _walk(netlist, (gate,), goal, passable, steps)]
    timed = {one.name for one in netlist.parts if one.wave}
    if not found:
        raise part.card.error(
            "no source sets its control voltage. If a controller or a comparator drives it, "
            "replace that by a PULSE source"
        )
    return min(
        found,
        key=lambda path: (
            not timed & path.gains.keys(),
            not path.gains,
            reference not in path.nodes,
            len(path.nodes),
        ),
    )


def _walk(
    netlist: Netlist, nodes: tuple[str, ...], goal: str, passable: list[Part], steps: Iterator[int]
) -> Iterator[_Path]:
    """Ways from the last of ``nodes`` to ``goal``, through sources and gate resistors."""
    if nodes[-1] == goal:
        yield _Path({}, nodes)
        return
    if len(nodes) > _LONGEST_PATH or next(steps, None) is None:
        return
    for part in (part for part in passable if nodes[-1] in ends(part)):
        sign, other = (1, part.nodes[1]) if part.nodes[0] == nodes[-1] else (-1, part.nodes[0])
        if other in nodes:
            continue
        own = _Path({part.name: sign} if part.kind == "V" else {}, ())
        if part.kind == "E":
            sensed = _walk(netlist, (*nodes, part.nodes[2]), part.nodes[3], passable, steps)
            if not (inner := max(sensed, key=lambda path: len(path.gains), default=None)):
                continue
            gain = sign * netlist.parameters.values[part.value]
            own = _Path({name: gain * each for name, each in inner.gains.items()}, inner.nodes)
        for rest in _walk(netlist, (*nodes, other), goal, passable, steps):
            yield _Path(own.gains | rest.gains, own.nodes + rest.nodes)


def _levels(netlist: Netlist, part: Part, path: _Path, pulse: Part | None) -> tuple[Bools, float]:
    """Whether the switch is on at each level of its pulse, and its gate voltage when on."""
    voltage = np.zeros(2)
    for source in netlist.parts:
        if source.name in path.gains:
            level = (
                source.points[:2] if source is pulse else netlist.parameters.values[source.value]
            )
            voltage += path.gains[source.name] * np.asarray(level)
    if part.kind == "M":
        sign = -1 if is_p_channel(part) else 1
        threshold = netlist.setting(part, "vto", 0)
        threshold = abs(threshold) if sign < 0 else threshold
    else:
        closing = netlist.setting(part, "von", np.nan)
        opening = netlist.setting(part, "voff", 0)
        sign = -1 if closing < opening else 1
        threshold = sign * (closing + opening) / 2
        threshold = netlist.setting(part, "vt", 0) if np.isnan(closing) else threshold
    return sign * voltage > threshold, float((sign * voltage).max())


def _place(
    part: Part, wave: Bools, groups: list[list[_Waveform]], legs: dict[str, set[str]]
) -> tuple[int, bool]:
    """The input that a switch belongs to, and the value of it that turns the switch on."""
    for index, group in enumerate(groups):
        for other, theirs, when in group:
            if (wave != theirs).mean() <= _SKEW and (wave & theirs).any():
                return index, when
            gap = _DEAD_TIME if legs[part.name] & legs[other.name] else _SKEW
            if (wave & theirs).mean() <= _SKEW and (~wave & ~theirs).mean() <= gap:
                return index, not when
    return len(groups), True


def _segments(settings: Bools) -> list[tuple[Setting, float]]:
    """The settings (instants, inputs) in their order, and the share that each lasts."""
    starts = np.flatnonzero((settings != np.roll(settings, 1, axis=0)).any(axis=1))
    starts = starts if len(starts) else np.zeros(1, int)
    shares = np.diff(starts, append=starts[0] + len(settings)) / len(settings)
    kept = shares >= min(_SHORTEST_SETTING, np.sort(shares)[-2:][0])  # the longest two always stay
    return [
        (tuple(map(int, settings[start])), float(share / shares[kept].sum()))
        for start, share in zip(starts[kept], shares[kept], strict=True)
    ]
