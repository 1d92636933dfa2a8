"""Find the power stage: the parts that can affect the outputs once the gates are ours.

The *core* is what shares a loop of low impedance with the outputs, apart from the gate circuits. A
source of voltage separates loops, as nothing in parallel with it can affect anything else. The
power stage is the core with the plain parts that hang on it, such as a divider or a snubber.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from lcmpc_explicit.circuit.graph import Edge, blocks, contraction, mutual_reach, reach
from lcmpc_explicit.circuit.parts import GROUND, TRANSISTORS, Level, Netlist, Part, listed
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem.checks import suggestion

STRAY_RATIO = 100  # a stray inductor or capacitor is this many times smaller than the largest
STRAY_OHMS = 1.0  # a resistor up to this may be a part's own, or a shunt
_STRAY_HENRIES = 50e-9  # an inductor up to this may be a lead or a trace
_STRAY_FARADS = 100e-9  # a capacitor up to this may be a snubber, or a part of a compensation
JUNCTION_FARADS = 10e-9  # and one up to this may be a transistor's own, even if it is the largest
_STIFF_OHMS = 0.02  # a supply with up to this much still separates two converters
_BRANCH_OHMS = 100  # what lies behind this much is not in the core
SIGNAL_OHMS = 1000  # and what lies behind this much draws next to no power
_DAMPER_RATIO = 5  # unless it is a capacitor that is within this factor of the largest


class Leak(NamedTuple):
    """A resistance that is left out, and the two nodes of the power stage that feed it."""

    what: str
    nodes: tuple[str, ...]
    ohms: float


@dataclass(frozen=True)
class Stage:
    """The power stage, and what has become of the other parts."""

    parts: list[Part]
    named: list[Part]  # the switches that the user has chosen, if any
    drive: list[Part]  # all that leads to a gate
    idle: list[Part]  # diodes that only charge a capacitor, with that and its load
    leaks: list[Leak]


class _Target(NamedTuple):
    """What must be kept: the voltages of some nodes, and some parts by their keys."""

    nodes: Collection[str]
    parts: Collection[str]


def find_stage(
    netlist: Netlist, observed: Collection[str], sensed: Collection[str], switches: Sequence[str]
) -> Stage:
    """The parts that can affect the nodes ``observed`` and the parts ``sensed``.

    ``switches`` names transistors that must be in it. Its parts may still have faults.
    """
    target = _Target(set(observed) - {GROUND}, {name.lower() for name in sensed})
    chosen = [_named_switches(netlist, name) for name in switches]
    named = [part for each in chosen for part in each]
    # If no switch is that near to the outputs, they lie behind a filter, and all parts count.
    for near in (_low_impedance(netlist), netlist.parts):
        first = _affecting(near, target, loosely=True)
        single = {each[0] for each in chosen if len(each) == 1}
        gating = _gate_circuits(netlist, first, target, single)
        idle, leaks = _peak_detectors(netlist, first, gating, target)
        core = _affecting(_without(near, gating, idle), target, loosely=True)
        if any(part.kind in TRANSISTORS for part in core):
            break
    else:
        raise _no_switch(netlist, target)
    drive = _drive(netlist, core, gating)
    rest = _without(netlist.parts, gating, idle, _signal_parts(netlist, core, drive, target))
    parts = _without_neighbours(netlist, _affecting(rest, target), target, named)
    for name, each in zip(switches, chosen, strict=True):
        if not set(each) & set(parts):
            others = listed(part for part in parts if part.kind in TRANSISTORS)
            raise InputError(f"switches: {name} cannot affect the outputs; choose from {others}")
    leaks += _feeding_resistors(netlist, parts, gating | idle, target)
    return Stage(
        parts,
        [part for part in parts if part in named],
        _without(drive, parts, idle),
        [part for part in netlist.parts if part in idle],
        leaks,
    )


def wires(netlist: Netlist, parts: Sequence[Part]) -> list[Part]:
    """The resistors and inductors that are small enough to be a part's own.

    A resistor across a capacitor is a load, however small it is. A nonlinear source of voltage can
    only be in the power stage as a detail of a transistor, and is then a wire too.
    """
    most = {"R": STRAY_OHMS, "L": min(_largest(netlist, parts, "L") / STRAY_RATIO, _STRAY_HENRIES)}
    across = [set(part.nodes) for part in parts if part.kind == "C"]
    return [
        part
        for part in parts
        if (part.kind == "E" and part.fault)
        or (
            part.kind in most
            and netlist.size(part) <= most[part.kind]
            and set(part.nodes) not in across
        )
    ]


def reservoirs(netlist: Netlist, parts: Sequence[Part]) -> list[Part]:
    """The capacitors that are large enough to hold a voltage through a switching period."""
    least = min(_largest(netlist, parts, "C") / STRAY_RATIO, _STRAY_FARADS)
    least = max(least, JUNCTION_FARADS)
    linear = (part for part in parts if part.kind == "C" and not part.law)
    return [part for part in linear if not netlist.size(part) <= least]


def supply_rails(netlist: Netlist) -> set[str]:
    """The ground, and the nodes that sources without a clock hold, through their own resistance."""
    sources = [part for part in netlist.parts if part.kind == "V" and not part.period]
    terminals = nodes_of(part for part in sources if part.wave or netlist.size(part))
    short = (part for part in wires(netlist, netlist.parts) if part.kind != "E")
    own = [part for part in short if terminals & set(part.nodes) - {GROUND}]
    return reach([GROUND], ends([*sources, *own]))


def ends(parts: Iterable[Part]) -> list[Edge]:
    """The nodes of each of these parts."""
    return [part.nodes for part in parts]


def nodes_of(parts: Iterable[Part]) -> set[str]:
    """The nodes of all these parts."""
    return {node for part in parts for node in part.nodes}


def _largest(netlist: Netlist, parts: Iterable[Part], kind: str) -> float:
    valued = (part for part in parts if part.kind == kind and part.value)
    return max(map(netlist.size, valued), default=0)


def _without(parts: Iterable[Part], *others: Iterable[Part]) -> list[Part]:
    gone = set[Part]().union(*others)
    return [part for part in parts if part not in gone]


def _below(netlist: Netlist, parts: Iterable[Part], ohms: float) -> list[Part]:
    return [part for part in parts if not (part.kind == "R" and netlist.size(part) >= ohms)]


def _low_impedance(netlist: Netlist) -> list[Part]:
    large = set(reservoirs(netlist, netlist.parts))
    parts = [part for part in netlist.parts if part.kind != "C" or part in large]
    return _below(netlist, parts, _BRANCH_OHMS)


def _named_switches(netlist: Netlist, name: str) -> list[Part]:
    """The transistor of this name, or those in the subcircuit of this name."""
    transistors = [part for part in netlist.parts if part.kind in TRANSISTORS]
    key = netlist.top.qualified(name.strip()).lower()
    # LTspice writes M§Q1 for the MOSFET that its drawing calls Q1.
    for spellings in ({key}, {f"{letter}{gap}{key}" for letter in "smqx" for gap in ("", "_")}):
        for part in netlist.parts:
            if part.key in spellings and part.kind == "X" and part.fault:
                raise part.fault
        if found := [
            part
            for part in transistors
            if spellings & {part.key, *(level.name.lower() for level in part.level.outwards())}
            and key
        ]:
            return found
    hint = suggestion(name, [part.name for part in transistors])
    raise InputError(f"switches: there is no switch or transistor {name}; {hint}")


def _affecting(
    parts: list[Part], target: _Target, loosely: bool = False, stiff: Collection[Part] = ()
) -> list[Part]:
    """The parts that share a loop with the target, or with anything that those sense.

    With ``loosely``, so does each loop through a node of the target. That finds an isolated output
    whose only path to the ground is not among the ``parts``. The resistors ``stiff``
    separate loops as sources do.
    """
    branches = [part for part in parts if len(part.nodes) == 2]
    couplings = [part for part in parts if part.kind == "K"]
    keys, probes = set(target.parts), [(node, GROUND) for node in sorted(target.nodes)]
    while True:
        unobserved = (part for part in branches if part.key not in keys)
        sources = [part for part in unobserved if part.kind == "V" or part in stiff]
        joined = contraction(ends(sources))
        free = _without(branches, sources)
        edges = [tuple(map(joined, edge)) for edge in (*ends(free), *probes)]
        labels = blocks(edges)
        sizes = Counter(labels)
        near = {joined(node) for node in target.nodes if loosely} - {joined(GROUND)}
        wanted = set(labels[len(free) :]) | {
            label
            for part, edge, label in zip(free, edges, labels, strict=False)
            if part.key in keys or (near & set(edge) and sizes[label] > 1)
        }
        kept = [part for part, label in zip(free, labels, strict=False) if label in wanted]
        own = {part.key for part in kept}
        coupled = [part for part in couplings if own & set(part.others)]
        sensing = [part for part in kept if part.kind in "EFGH" and not part.fault]
        more_keys = {key for part in (*coupled, *sensing) for key in part.others} - keys
        pairs = (p.controls[k : k + 2] for p in sensing for k in range(0, len(p.controls), 2))
        more_probes = [(a, b) for a, b in pairs if (a, b) not in probes]
        if not (more_keys or more_probes):
            break
        keys |= more_keys
        probes += more_probes
    labels = blocks([*ends(sources), *ends(kept), *probes])
    used = set(labels[len(sources) :])
    needed = (part for part, label in zip(sources, labels, strict=False) if label in used)
    found = {*kept, *coupled, *needed}
    return [part for part in parts if part in found]


def _without_neighbours(
    netlist: Netlist, parts: list[Part], target: _Target, named: list[Part]
) -> list[Part]:
    """Drop a second converter that shares nothing with ours but a supply of small resistance."""
    terminals = nodes_of(p for p in parts if p.kind == "V" and netlist.size(p)) - {GROUND}
    small = (p for p in parts if p.kind == "R" and netlist.size(p) <= _STIFF_OHMS)
    stiff = [part for part in small if terminals & set(part.nodes)]
    own = _affecting(parts, target, stiff=stiff)
    others = _without(parts, own)
    has_both = all(any(part.kind in TRANSISTORS for part in side) for side in (own, others))
    if not has_both or set(named) & set(others):
        return parts
    netlist.notes.append(
        f"The equations lack the drop that another circuit causes in {listed(stiff)}."
    )
    # The supply's capacitors stay, with their resistances.
    plain = [part for part in parts if part in own or part.kind in "RC"]
    return _affecting(plain, target)


def _gate_circuits(
    netlist: Netlist, first: list[Part], target: _Target, named: set[Part]
) -> set[Part]:
    """The parts on the gates of the transistors among ``first``, and the drivers that hold them.

    A gate's net spreads through resistors and the like, up to the nodes that surely carry power. A
    transistor with an end on such a net is a driver, and no switch.
    """
    parts = netlist.parts
    short = [part for part in wires(netlist, parts) if part.kind != "E"]
    gates = {part.controls[0] for part in first if part.kind in TRANSISTORS and part.controls}
    insulated = {part.controls[0] for part in first if part.kind in "MQ"}
    stores = [part for part in reservoirs(netlist, first) if not insulated & set(part.nodes)]
    stores += _without((part for part in first if part.kind == "L"), short)
    anchors = {*supply_rails(netlist), *target.nodes, *nodes_of(stores), *nodes_of(named)}
    # A small resistor may as well be in a gate's lead as in the power path.
    anchors = reach(anchors, ends(short), gates - anchors)
    passable = ends(part for part in parts if part.kind in "RLVD")
    nets = {
        part: reach(part.controls, passable, anchors | reach(part.nodes, ends(short), gates))
        | set(part.controls[:1]) - anchors - set(part.nodes)
        for part in first
        if part.kind in TRANSISTORS
    }
    nodes = set[str]().union(*nets.values())
    found = {part for part in parts if nodes & set(part.nodes) and part.kind != "X"}
    # A switch may sense a tap of the load itself.
    resistors = [part for part in parts if part.kind == "R" and not part.fault]
    found -= set(_affecting(resistors, target))
    switches = {part: net for part, net in nets.items() if part not in found}

    def is_driver(level: Level) -> bool:
        """Whether an instance holds no inductor, and no switch that is driven from outside it."""
        return not any(
            level in part.level.outwards()
            and (part.kind == "L" or part in named or switches[part] & set(level.pins.values()))
            for part in (*switches, *(store for store in stores if store.kind == "L"))
        )

    drivers = {
        level
        for switch, net in switches.items()
        for part in found
        if net & set(part.nodes)
        for level in part.level.outwards()
        if level not in switch.level.outwards()
    }
    drivers = set(filter(is_driver, drivers))
    # Its plain parts are judged like any others, as one subcircuit may hold a drive and a load.
    return found | {
        part
        for part in parts
        if drivers & set(part.level.outwards())
        and part.kind not in "RCVI"
        and not set(part.nodes) <= {GROUND, *target.nodes}
    }


def _peak_detectors(
    netlist: Netlist, first: list[Part], gating: set[Part], target: _Target
) -> tuple[set[Part], list[Leak]]:
    """The parts of bootstraps, clamps and bias supplies, and the resistors that load them.

    Each is a diode that charges a capacitor, from which no direct current of any size can return.
    """
    parts = [part for part in _without(netlist.parts, gating) if len(part.nodes) == 2]
    conducting = [part for part in _below(netlist, parts, SIGNAL_OHMS) if part.kind != "C"]
    both_ways = ends(part for part in conducting if part.kind != "D")
    both_ways += [(node, GROUND) for node in target.nodes]
    group = mutual_reach([*ends(conducting), *both_ways, *(edge[::-1] for edge in both_ways)])
    largest = _largest(netlist, first, "C")
    # The largest capacitor is the output's, unless it is a bootstrap on a switching node.
    channels = nodes_of(part for part in parts if part.kind in TRANSISTORS)
    riding = reach(channels, ends(wires(netlist, parts)), supply_rails(netlist))
    alive = [
        part
        for part in parts
        if part.kind in "VL" + TRANSISTORS
        or part.key in target.parts
        or (part.kind == "C" and netlist.size(part) >= largest and not riding & set(part.nodes))
    ]
    charged = set(map(group, nodes_of(part for part in parts if part.kind == "C")))
    charged -= set(map(group, {GROUND, *target.nodes, *nodes_of(alive)}))
    idle, leaks = set[Part](), []
    for diode in (part for part in parts if part.kind == "D"):
        for inner, outer in (diode.nodes, diode.nodes[::-1]):
            if group(inner) in charged and group(inner) != group(outer):
                own = [part for part in parts if group(inner) in map(group, part.nodes)]
                idle.update(own)
                leaks += [
                    Leak(part.name, (outer, far), netlist.size(part))
                    for part in own
                    for far in part.nodes
                    if part.kind == "R" and group(far) != group(inner) and far != outer
                ]
    return idle, leaks


def _drive(netlist: Netlist, core: list[Part], gating: set[Part]) -> list[Part]:
    """The parts that lead to a gate, followed backwards as far as the nodes of the core."""
    power = nodes_of(core) | {GROUND}
    found = set(gating)
    nodes = {node for part in core if part.kind in TRANSISTORS for node in part.controls}
    while True:
        nodes |= {node for part in found for node in (*part.nodes, *part.controls)}
        nodes -= power
        if not (more := {p for p in netlist.parts if nodes & set(p.nodes)} - found):
            return [part for part in netlist.parts if part in found]
        found |= more


def _signal_parts(
    netlist: Netlist, core: list[Part], drive: list[Part], target: _Target
) -> list[Part]:
    """The parts outside the core that are dropped even though they may hang on the power stage.

    Resistors and constant voltages stay in any case, as the equations can hold them exactly.
    """
    outside = _without(netlist.parts, core)
    driving = set(drive)
    dropped = [
        part
        for part in outside
        if (part.fault and part.kind not in "RCK")
        or (part in driving and (part.kind not in "RV" or part.wave or part.fault))
    ]
    rest = _below(netlist, _without(netlist.parts, dropped), SIGNAL_OHMS)
    least = _largest(netlist, core, "C") / _DAMPER_RATIO
    far = _without(outside, _affecting(rest, target, loosely=True))
    return dropped + [part for part in far if part.kind == "C" and not netlist.size(part) >= least]


def _feeding_resistors(
    netlist: Netlist, stage: list[Part], gone: set[Part], target: _Target
) -> list[Leak]:
    """The resistors through which the power stage feeds direct current to dropped parts."""
    conducting = [part for part in _without(netlist.parts, gone) if part.kind != "C"]
    power = nodes_of(stage) - {GROUND}
    return [
        Leak(part.name, (node, GROUND), netlist.size(part))
        for part in _without(_affecting(conducting, target), stage)
        for node in part.nodes
        if part.kind == "R" and netlist.size(part) >= _BRANCH_OHMS and node in power
    ]


def _no_switch(netlist: Netlist, target: _Target) -> InputError:
    """Say why no switch is found. The likeliest cause is a part that could not be read."""
    start = {*target.nodes, *nodes_of(p for p in netlist.parts if p.key in target.parts)}
    plain = [part for part in netlist.parts if part.kind != "X"]
    keys = {part.key: part for part in plain}
    windings = [
        nodes_of(keys[key] for key in p.others if key in keys) for p in plain if p.kind == "K"
    ]
    near = reach(start, [*ends(plain), *map(tuple, windings)], {GROUND})
    around = [part for part in netlist.parts if near & set(part.nodes)]
    coils = nodes_of(part for part in around if part.kind == "L") - start - {GROUND}
    faulty = [part for part in around if part.fault and part.kind in "XEG"]
    sentence = "no switch or transistor is in a loop with the output"
    if faulty:
        suspect = max(faulty, key=lambda part: (bool(coils & set(part.nodes)), part.kind == "X"))
        return InputError(
            f"{netlist.path}: {sentence}. The switch or the supply may be inside {suspect.name}, "
            f"which cannot be read: {suspect.fault}"
        )
    for part in _affecting(netlist.parts, target):
        if part.kind == "V" and part.period and coils & set(part.nodes):
            return part.card.error(
                f"{sentence}: this source stands in for the switches. Replace it by the supply and "
                "two switches (S)"
            )
    return InputError(
        f"{netlist.path}: {sentence}; check the output's name, and the nodes of each switch"
    )
