"""Decide which transistors the controller drives, and which of them share an input."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Bools
from lcmpc_explicit.circuit.devices import threshold, usual_gate_voltage
from lcmpc_explicit.circuit.drives import INSTANTS, Drives, Waveform
from lcmpc_explicit.circuit.dropped import switching_nodes
from lcmpc_explicit.circuit.graph import contraction, reach
from lcmpc_explicit.circuit.parts import GROUND, TRANSISTORS, Netlist, Part, listed, natural, stem
from lcmpc_explicit.circuit.stage import Stage, ends, nodes_of, reservoirs, wires
from lcmpc_explicit.errors import InputError

MAX_INPUTS = 4
_SLOW = 50  # a pulse of this many times the shortest period is an event, and no clock
_SLOW_SAMPLES = 200  # so is one of this many samples, unless it drives a switching node
# These four are shares of the period.
_SKEW = 0.02  # two gates that differ for less than this switch together
_DEAD_TIME = 0.15  # the two switches of a leg are complementary if both are off for less than this
_SHORTEST_SETTING = 0.01  # a briefer setting is an overlap of two edges
_FIRST_DUTY = 0.4  # of each input, where the netlist's own is unknown

Setting = tuple[int, ...]  # a value, 0 or 1, for each input


class Drive(NamedTuple):
    """How one switch is driven. If it has no ``input``, it stays on if ``when`` is 1, else off."""

    input: int | None
    when: int  # the input's value at which it is on
    waveform: Waveform  # of the netlist's own drive


@dataclass(frozen=True)
class Gates:
    """The inputs, and a pattern of them from which to start."""

    inputs: list[str]  # each is named after a switch that it turns on
    drives: dict[str, Drive]
    pattern: list[tuple[Setting, float]]  # with the share of the period that each lasts
    period: float  # 0 if the netlist gives none
    dead_time: float  # the longest of any leg, in seconds; 0 if the netlist shows none
    # What turns each transistor on: a MOSFET's gate voltage, or a bipolar one's base current.
    levels: dict[str, float]
    assumed: set[str]  # the MOSFETs whose gate voltage the netlist does not give

    def is_on(self, switch: str, setting: Setting) -> bool:
        """Whether a switch is closed."""
        index, when, _ = self.drives[switch]
        return when == (1 if index is None else setting[index])


def find_gates(netlist: Netlist, stage: Stage, sample_time: float) -> Gates:
    """Find the switches and their inputs.

    Switches share an input if the netlist drives them together or in complement. Where its drive
    cannot be read, so do those in parallel, and the two switches of a leg.
    """
    transistors = [part for part in stage.parts if part.kind in TRANSISTORS]
    at_rest = Drives(netlist, stage, set(), 0)
    first = {part: at_rest.waveform(part) for part in transistors}
    swinging = switching_nodes(netlist, stage.parts)
    commutating = [part for part in transistors if swinging & set(part.nodes)]
    clocks = _clocks(first, commutating, sample_time)
    span = max((part.period for part in clocks), default=1.0)
    running = Drives(netlist, stage, clocks, span)
    varying = {
        part: running.waveform(part) if clocks else first[part]
        for part in transistors
        if clocks & set(first[part].parts) or part in commutating
    }
    switches = stage.named or _switches(netlist, varying, first, commutating)
    waves = {part: varying.get(part, first[part]) for part in switches}
    groups = _Relations(netlist, stage, waves, swinging).groups()
    inputs = [next(iter(group)).name for group in groups]
    if not 0 < len(inputs) <= MAX_INPUTS:
        raise InputError(
            f"{netlist.path}: its switches need {len(inputs)} inputs ({', '.join(inputs)}), and a "
            f"table suits 1 to {MAX_INPUTS}; name those to drive with --switches, or drive some "
            "together or in complement"
        )
    drives = {
        part.name: Drive(index, int(when), waves[part])
        for index, group in enumerate(groups)
        for part, when in group.items()
    }
    for part in (part for part in transistors if part not in waves):
        drives[part.name] = _hold(netlist, stage, part, first[part], part in commutating, clocks)
    if all(map(_is_pattern, waves.values())):
        dead_time = span * max(_dead_share(group, waves) for group in groups)
        settings = np.column_stack([waves[next(iter(group))].is_on for group in groups])
        period = max(
            part.period for wave in waves.values() for part in wave.parts if part in clocks
        )
    else:
        netlist.notes.append(
            "The pattern of the netlist's own drive cannot be read, so the positions of "
            f"{listed(switches)} are worked out from the circuit."
        )
        phases = np.arange(INSTANTS)[:, None] / INSTANTS - np.arange(len(groups)) / len(groups)
        settings, dead_time = phases % 1 < _FIRST_DUTY, 0.0
        idle = {source for part in transistors if part not in waves for source in first[part].parts}
        periods = [part.period for part in stage.drive if part.period and part not in idle]
        period = min((one for one in periods if one < _SLOW_SAMPLES * sample_time), default=0.0)
    gates = Gates(inputs, drives, _segments(settings), period, dead_time, {}, set())
    for part in (part for part in transistors if part.kind == "M"):
        _set_gate_voltage(netlist, gates, part)
    return gates


def _clocks(first: dict[Part, Waveform], commutating: list[Part], sample_time: float) -> set[Part]:
    """The sources before the gates that repeat quickly enough to be a part of the switching."""
    sources = {
        source
        for part, wave in first.items()
        for source in wave.parts
        if source.period
        and (part in commutating or not commutating or source.period < _SLOW_SAMPLES * sample_time)
    }
    fastest = min((source.period for source in sources), default=0)
    return {source for source in sources if source.period < _SLOW * fastest}


def _dead_share(group: dict[Part, bool], waves: dict[Part, Waveform]) -> float:
    """The longest share of the time for which all switches of a leg are off, rounded up."""
    is_dead = ~np.any([waves[part].is_on for part in group], axis=0)
    if all(group.values()) or not is_dead.any():
        return 0.0
    # The distance between two live instants is one more than the dead instants between them.
    live = np.flatnonzero(~is_dead)
    return float(np.diff(live, append=live[0] + INSTANTS).max() / INSTANTS)


def _is_pattern(wave: Waveform) -> bool:
    return bool(wave.is_known and wave.is_on.any() and not wave.is_on.all())


def _switches(
    netlist: Netlist,
    varying: dict[Part, Waveform],
    first: dict[Part, Waveform],
    commutating: list[Part],
) -> list[Part]:
    """The transistors that the controller drives, if the user has not named them."""
    found = []
    for part, wave in varying.items():
        pulses = [one for one in wave.parts if one.period or (one.law and one.wave)]
        is_stuck = wave.is_known and not _is_pattern(wave)
        if _is_pattern(wave) or (part in commutating and (pulses or not wave.is_known)):
            found.append(part)
            if is_stuck and not any(one.law for one in wave.parts):
                netlist.warnings.append(
                    f"In the netlist, {listed(pulses)} never turns {part.name} "
                    f"{'off' if wave.is_on.all() else 'on'}; check its levels against the model's "
                    f"Vt, Vh or Vto. The controller is taken to switch {part.name} fully."
                )
    if not found:
        found = commutating or list(first)
        netlist.warnings.append(
            f"The netlist drives no switch. The controller is taken to drive {listed(found)}; "
            "--switches overrules that."
        )
    return found


def _hold(
    netlist: Netlist, stage: Stage, part: Part, wave: Waveform, commutates: bool, clocks: set[Part]
) -> Drive:
    """A transistor that is no switch stays as it is at the start."""
    if not wave.is_known or clocks & set(wave.parts):
        is_on = not commutates
        why = "it is not among --switches" if stage.named else "its drive cannot be read"
        netlist.warnings.append(
            f"{part.name} is held {'on' if is_on else 'off'}, as {why}. Give its gate a constant "
            "voltage to choose, or name it in --switches."
        )
        return Drive(None, is_on, wave._replace(is_known=False))
    is_on = bool(wave.is_on[0])
    state = "on" if is_on else "off"
    if sources := [one for one in wave.parts if one.wave]:
        netlist.warnings.append(
            f"{part.name} is held {state}, as {listed(sources)} has it at the start. If it should "
            f"be {'off' if is_on else 'on'}, give its gate a constant voltage that makes it so."
        )
    else:
        said = netlist.warnings if commutates else netlist.notes
        said.append(f"{part.name} has no gate drive, and is held {state}.")
    return Drive(None, is_on, wave)


def _set_gate_voltage(netlist: Netlist, gates: Gates, part: Part) -> None:
    """One that is driven from the ground is corrected once the voltage of its source is known."""
    index, when, wave = gates.drives[part.name]
    level = wave.level
    if level is None or not level > threshold(netlist, part).level:
        level = usual_gate_voltage(netlist, part)
        if index is not None or when:
            gates.assumed.add(part.name)
    gates.levels[part.name] = level


class _Relations:
    """Which switches share an input."""

    def __init__(
        self, netlist: Netlist, stage: Stage, waves: dict[Part, Waveform], swinging: set[str]
    ) -> None:
        self._waves = waves
        short = ends(wires(netlist, stage.parts))
        sources = [part for part in stage.parts if part.kind == "V"]
        wired = contraction([*short, *ends(one for one in sources if not netlist.size(one))])
        stiff = contraction([*short, *ends(sources), *ends(reservoirs(netlist, stage.parts))])
        self._place = {part: frozenset(map(wired, part.nodes)) for part in waves}
        self._across = {part: frozenset(map(stiff, part.nodes)) for part in waves}
        self._swinging = {part: reach(part.nodes, short) & swinging for part in waves}
        self._ground = wired(GROUND)
        supplies = (one for one in sources if netlist.size(one))
        self._supplies = set(map(wired, nodes_of(supplies))) - {self._ground}

    def groups(self) -> list[dict[Part, bool]]:
        """The switches of each input, with its value that turns each on. The first names it."""
        waiting = sorted(self._waves, key=lambda part: natural(part.name))
        groups = []
        while waiting:
            members = [waiting.pop(0)]
            group = {members[0]: True}
            for member in members:
                for part in list(waiting):
                    if (is_same := self._relation(member, part)) is not None:
                        group[part] = group[member] == is_same
                        members.append(part)
                        waiting.remove(part)
            leader = members[0]
            if len({stem(part.name) for part in members}) > 1:  # such as Mhigh and Mlow
                leader = min(members, key=self._rank)
            groups.append({part: group[part] == group[leader] for part in (leader, *members)})
        return sorted(groups, key=lambda group: natural(next(iter(group)).name))

    def _rank(self, part: Part) -> tuple[bool, bool]:
        """A leg is named after its switch at the supply, or else after that at the ground."""
        return not self._supplies & self._place[part], self._ground not in self._place[part]

    def _relation(self, one: Part, other: Part) -> bool | None:
        """True if two switches are on together, False if in complement, and None if neither."""
        a, b = self._waves[one].is_on, self._waves[other].is_on
        if _is_pattern(self._waves[one]) and _is_pattern(self._waves[other]):
            if (a != b).mean() <= _SKEW and (a & b).any():
                return True
            is_leg = self._swinging[one] & self._swinging[other]
            gap = _DEAD_TIME if is_leg or self._across[one] == self._across[other] else _SKEW
            return False if (a & b).mean() <= _SKEW and (~a & ~b).mean() <= gap else None
        if self._place[one] == self._place[other]:
            return True
        # Together, the two switches of a leg would short a source or a capacitor.
        rivals = {self._place[p] for p in self._waves if self._across[p] == self._across[one]}
        if self._across[one] == self._across[other] and len(rivals) == 2:
            return False
        follows = a.any() and not a.all() and ((a == b).all() or (a != b).all())
        return bool(a[0] == b[0]) if follows else None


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
