"""The power stage as ideal branches: what is kept of a netlist, and what is simplified."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from lcmpc_explicit.circuit.channels import channel_resistance
from lcmpc_explicit.circuit.devices import (
    bipolar_resistance,
    is_p_type,
    linearise_diode,
    mosfet_resistance,
    switch_resistances,
)
from lcmpc_explicit.circuit.drives import last_value
from lcmpc_explicit.circuit.dropped import account, switching_nodes
from lcmpc_explicit.circuit.gates import Gates, find_gates
from lcmpc_explicit.circuit.graph import contraction
from lcmpc_explicit.circuit.parts import GROUND, Netlist, Part, listed
from lcmpc_explicit.circuit.stage import (
    JUNCTION_FARADS,
    SIGNAL_OHMS,
    STRAY_OHMS,
    STRAY_RATIO,
    Leak,
    Stage,
    ends,
    find_stage,
    nodes_of,
    wires,
)
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem.limits import MAX_STATES

MAX_BRANCHES = 80
IDEAL_SWITCHES = "A switch is its on-resistance or else open, and has no delay or dead time."
_TIGHT = 0.95  # a coupling from here up is taken as perfect
_FIRST_CURRENT = 1.0  # amperes, at which a junction is fitted until its working current is known
_SHUNT_OHMS = 0.1  # a resistor up to this limits no short circuit, wherever it is
_FAST_SAMPLES = 64  # a supply that repeats within this many samples cannot be taken as constant
# An inductor or a capacitor that is this small, as a share of the largest, is always left out.
_NEGLIGIBLE_INDUCTANCE = 1e-3
_NEGLIGIBLE_CAPACITANCE = 1e-5
_EVENING_SAMPLES = 2  # parallel capacitors whose voltages even out this quickly are one
_ALIKE = 0.25  # and so are those whose own time constants differ by less than this share
_TOO_FAST = "it is too small to control at this sample time"


class Chain(NamedTuple):
    """A part with the resistors that are in series with it alone."""

    ends: tuple[str, str]
    resistors: list[Part]


class Core(NamedTuple):
    """Perfectly coupled windings. Their one state is the magnetising current of the first."""

    name: str
    windings: list[Part]
    turns: list[str]  # over the first winding's


@dataclass(frozen=True)
class Network:
    """``branches`` are parts of two ends. A MOSFET has become a switch and a diode."""

    netlist: Netlist
    stage: Stage
    gates: Gates
    branches: list[Part]
    cores: list[Core]
    mutual: dict[tuple[str, str], str]  # the inductance between two loosely coupled windings
    # Each possible state, as weights on the voltages or currents of the netlist's own parts.
    # They are in the order of the netlist's lines.
    probes: dict[str, list[tuple[float, Part]]]
    stores: dict[str, str]  # the state of each capacitor, inductor and core, by its name
    parasitic: set[str]  # the resistors that limit no short circuit
    left_out: list[Part]  # the capacitors and inductors that are too fast to be states
    settled: list[Part]  # the supplies that rise from 0, and are taken at their final value
    reversed: frozenset[str] = frozenset()  # the states that are counted against their parts' nodes

    def diodes(self) -> list[Part]:
        """The diodes. Each one's ``value`` names its resistance.

        Its ``others`` name its forward drop, its knee (the voltage below which it blocks), and its
        breakdown voltage if the model gives one.
        """
        return [part for part in self.branches if part.kind == "D"]


def idealise(
    netlist: Netlist,
    sample_time: float,
    observed: Collection[str],
    sensed: Collection[str] = (),
    switches: str | Sequence[str] = (),
) -> Network:
    """Find the power stage, and leave out what is too fast for ``sample_time`` to see.

    The stage is all that can affect the nodes ``observed``, which are kept as they are, or the
    parts ``sensed``. If ``switches`` are named, the controller drives just those.
    """
    names = switches.split(",") if isinstance(switches, str) else switches
    stage = find_stage(netlist, observed, sensed, names)
    account(netlist, stage, observed)
    netlist.notes.append(IDEAL_SWITCHES)
    varying = [part for part in stage.parts if part.wave and not part.fault]
    settled = [part for part in varying if _hold(netlist, part, sample_time)]
    gates = find_gates(netlist, stage, sample_time)
    parts = [piece for part in stage.parts for piece in part.pieces or [part] if part.kind != "K"]
    branches = [each for part in parts for each in _branches(netlist, stage, gates, part)]
    if len(branches) > MAX_BRANCHES:
        raise InputError(
            f"{netlist.path}: the power stage has over {MAX_BRANCHES} parts; simplify it"
        )
    sensing = [part for part in branches if part.kind in "EFGH"]
    _require_sensed(sensing, branches)
    observed = {*observed, *(node for part in sensing for node in part.controls)}
    branches = _without_leaks(netlist, stage, branches, sample_time, observed, sensed)
    cores, mutual = _couple(netlist, [part for part in stage.parts if part.kind == "K"], branches)
    wound = {part.name for core in cores for part in core.windings}
    coupled = wound | {name for pair in mutual for name in pair}
    branches, left_out = _without_fast_parts(netlist, branches, coupled, sample_time, observed)
    weights = _merge_capacitors(netlist, branches, sample_time, observed)
    stores = _name_states(netlist, branches, cores, weights)
    if not 0 < len(stores) <= 2 * MAX_STATES:  # some may yet turn out to depend on others
        raise InputError(
            f"{netlist.path}: the power stage has {len(stores)} capacitors and inductors; it needs "
            "at least one, and a table suits up to five"
        )
    alone = [name for name in stores if name not in {core.name for core in cores}]
    alone.sort(key=lambda name: min(_line_of(netlist, part) for _, part in weights[name]))
    probes = {stores[name]: weights[name] for name in (*(core.name for core in cores), *alone)}
    parasitic = _parasitic(netlist, branches)
    return Network(
        netlist, stage, gates, branches, cores, mutual, probes, stores, parasitic, left_out, settled
    )


def _line_of(netlist: Netlist, part: Part) -> list[int]:
    """A key that sorts parts by their lines, once the subcircuits are written out."""
    levels = list(part.level.outwards())
    cards = [part.card, *(level.call for level in levels if level.call)]
    return [netlist.lines[one.path, card] for one, card in zip(levels, cards, strict=True)][::-1]


def _require_sensed(sensing: list[Part], branches: list[Part]) -> None:
    nodes = nodes_of(branches) | {GROUND}
    keys = {part.key for part in branches if part.kind not in "SD"}
    for part in sensing:
        if lacking := [*(set(part.controls) - nodes), *(set(part.others) - keys)]:
            raise part.card.error(
                f"it is in the power stage, and senses {min(lacking)}, which is a gate or belongs "
                "to no plain part of that stage. Model a switch with an S or an M part"
            )


def _parasitic(netlist: Netlist, branches: list[Part]) -> set[str]:
    """The shunts, and the small resistors in series with a capacitor, a source or a switch."""
    plain = [part for part in branches if part.kind != "D"]
    chains = [_chain(part, plain, set()) for part in branches if part.kind in "CVS"]
    own = [one for chain in chains for one in chain.resistors if not netlist.size(one) > STRAY_OHMS]
    across = [set(_chain(part, plain, set()).ends) for part in branches if part.kind == "C"]
    resistors = (part for part in branches if part.kind == "R" and set(part.nodes) not in across)
    shunts = [part for part in resistors if not netlist.size(part) > _SHUNT_OHMS]
    return {part.name for part in (*own, *shunts)}


def _name_states(
    netlist: Netlist,
    branches: list[Part],
    cores: list[Core],
    weights: dict[str, list[tuple[float, Part]]],
) -> dict[str, str]:
    """Name the state of each core, inductor and capacitor, and add its probe to ``weights``."""
    parameters = netlist.parameters
    stores = {}
    for core in cores:
        stores[core.name] = parameters.reserve(f"i{core.name}")
        weights[core.name] = [
            (parameters.values.get(ratio, 1.0), part)
            for ratio, part in zip(core.turns, core.windings, strict=True)
        ]
    wound = {part.name for core in cores for part in core.windings}
    for part in branches:
        if part.kind in "LC" and part.name not in wound:
            stores[part.name] = parameters.reserve(("i" if part.kind == "L" else "v") + part.name)
            weights.setdefault(part.name, [(1.0, part)])
    return stores


def _hold(netlist: Netlist, part: Part, sample_time: float) -> bool:
    """Hold a part at its first value, or at its final one if it is a supply that starts at 0.

    Returns whether it is the final one.
    """
    parameters = netlist.parameters
    size = netlist.size(part)
    if part.wave == "sin" and not abs(part.points[1]) < abs(size):
        raise part.card.error("an alternating source cannot be imported; use a constant")
    if part.kind == "V" and part.wave == "pulse" and 0 < part.period < _FAST_SAMPLES * sample_time:
        raise part.card.error(
            "it is in the power stage, and repeats too quickly to be a supply; use a constant, "
            "and a switch (S) to chop it"
        )
    is_final = part.kind == "V" and not size and part.wave != "law"
    if is_final:
        size = parameters.values[part.value] = last_value(part)
        parameters.texts[part.value] = repr(size)
    value = f", {size:g}" if part.value else ""
    which = "final" if is_final else "mean" if part.wave == "sin" else "first"
    sentence = f"{part.name} is held at its {which} value{value}."
    if part.kind == "I" and not size:
        netlist.warnings.append(f"{sentence} If it is the load, give it a constant current.")
    else:
        netlist.notes.append(sentence)
    return is_final


def _branches(netlist: Netlist, stage: Stage, gates: Gates, part: Part) -> Iterator[Part]:
    """A part as ideal branches. A MOSFET gives a switch and its body diode.

    A switch that is held on is a resistor.
    """
    if part.fault:  # a nonlinear detail of a transistor, as any other fault has been raised
        yield from [replace(part, kind="R", value="")] if part.kind == "E" else []
        return
    if part.kind in "SMQ" and gates.drives[part.name][:2] == (None, 1):
        yield replace(_switch(netlist, gates, part), kind="R")
        return
    if part.kind == "D":
        yield _diode(netlist, part, part.name, part.nodes)
    elif part.kind in "SMQ":
        yield _switch(netlist, gates, part)
    else:
        yield part
    if part.kind == "M":
        for name, nodes in _junctions(netlist, stage, part):
            yield _diode(netlist, part, name, nodes[:: -1 if is_p_type(part) else 1])


def _switch(netlist: Netlist, gates: Gates, part: Part) -> Part:
    assert part.model
    owner = part.name
    if part.law:
        text = f"{channel_resistance(netlist, part, gates.drives[part.name].waveform.level):.4g}"
    elif part.kind == "S":
        text = switch_resistances(netlist, part)[0]
        owner = owner if part.options else part.model.name
    elif part.kind == "M":
        text = f"{mosfet_resistance(netlist, part, gates.levels[part.name]):.4g}"
    else:
        text = f"{bipolar_resistance(netlist, part, _FIRST_CURRENT):.4g}"
    name = f"{owner}_Ron"
    if part.kind != "S" or netlist.parameters.texts.get(name) != text:
        name = netlist.parameters.define(name, text, part.card.place, "ohm")
    return replace(part, kind="S", value=name)


def _junctions(netlist: Netlist, stage: Stage, part: Part) -> Iterator[tuple[str, tuple[str, ...]]]:
    """The name and the nodes of each junction of a MOSFET, from its bulk to its channel."""
    assert part.model
    drain, source = part.nodes
    wired = contraction(ends(wires(netlist, stage.parts)))
    bulk = source if part.model.kind == "vdmos" else part.bulk or source
    if wired(bulk) in map(wired, part.nodes):
        yield f"{part.name}_body", (source, drain)[:: 1 if wired(bulk) == wired(source) else -1]
        return
    remark = f"The bulk of {part.name} is not at its source."
    if netlist.setting(part, "gamma", 0):
        netlist.warnings.append(f"{remark} Its Gamma is ignored, so its resistance is too low.")
    diodes = [tuple(map(wired, one.nodes)) for one in stage.parts if one.kind == "D"]
    for name, end in ((f"{part.name}_body", drain), (f"{part.name}_bulk", source)):
        beside = (wired(bulk), wired(end))[:: -1 if is_p_type(part) else 1] in diodes
        if bulk in nodes_of(stage.parts) and not beside:
            yield name, (bulk, end)
        else:
            netlist.notes.append(f"{remark} Its junction from {bulk} to {end} is left out.")


def _diode(netlist: Netlist, part: Part, name: str, nodes: tuple[str, ...]) -> Part:
    assert part.model
    define, place = netlist.parameters.define, part.card.place
    levels = tuple(define(f"{name}_{key}", "0", place, "V") for key in ("drop", "knee"))
    breakdown = "vrev" if "vrev" in part.model.values else "bv"
    if rating := part.model.values.get(breakdown):
        rating = f"abs({rating})" if netlist.setting(part, breakdown, 0) < 0 else rating
        rating = f"({rating})*{part.options['n']!r}" if "n" in part.options else rating
        levels += (define(f"{name}_BV", rating, place, "V"),)
    value = define(f"{name}_R", "0", place, "ohm")
    diode = replace(part, name=name, kind="D", nodes=nodes, value=value, others=levels)
    linearise_diode(netlist, diode, _FIRST_CURRENT, tangent=False)
    return diode


def _couple(
    netlist: Netlist, couplings: list[Part], branches: list[Part]
) -> tuple[list[Core], dict[tuple[str, str], str]]:
    """Turn tight couplings into cores, and loose ones into mutual inductances."""
    inductors = {part.key: part for part in branches if part.kind == "L"}
    define = netlist.parameters.define
    groups = dict[str, list[str]]()
    mutual = {}
    for part in couplings:
        factor = netlist.parameters.values[part.value]
        own = [name for name in dict.fromkeys(part.others) if name in inductors]
        if not (-_TIGHT < factor <= 1 and len(set(part.others)) > 1):
            raise part.card.error(
                "it must couple two or more inductors, by at most 1; to reverse "
                "a tight coupling, swap the nodes of one winding"
            )
        if factor >= _TIGHT:
            joined = [name for name, group in groups.items() if set(group) & set(own)]
            members = [one for name in joined for one in groups.pop(name)]
            groups[[*joined, part.name][0]] = list(dict.fromkeys(members + own))
            if factor < 1:
                netlist.notes.append(f"{part.name} is taken as 1: there is no leakage.")
            continue
        for k, first in enumerate(map(inductors.__getitem__, own)):
            for second in map(inductors.__getitem__, own[:k]):
                text = f"{part.value}*sqrt({second.value}*{first.value})"
                name = define(f"M_{second.name}_{first.name}", text, part.card.place)
                mutual[first.name, second.name] = mutual[second.name, first.name] = name
    cores = []
    for name, group in groups.items():
        first, *rest = windings = [inductors[one] for one in group]
        if any(pair[0].lower() in group for pair in mutual):
            raise first.card.error("it is coupled both tightly and loosely; use one or the other")
        turns = [
            define(f"n_{w.name}", f"sqrt({w.value}/{first.value})", w.card.place) for w in rest
        ]
        cores.append(Core(name, windings, ["1", *turns]))
    return cores, mutual


def _chain(part: Part, branches: list[Part], observed: set[str]) -> Chain:
    """Follow the resistors in series with a part, but not past an ``observed`` node."""
    found = list[Part]()
    outer = []
    for node in part.nodes:
        while node not in observed:
            there = [b for b in branches if node in b.nodes and b is not part and b not in found]
            if len(there) != 1 or there[0].kind != "R" or there[0].nodes[0] == there[0].nodes[1]:
                break
            found += there
            node = there[0].nodes[there[0].nodes[0] == node]
        outer.append(node)
    return Chain((outer[0], outer[1]), found)


def terminals(part: Part, branches: list[Part], observed: set[str]) -> tuple[str, str]:
    """The nodes at which a part and the resistors in series with it meet the other branches."""
    return _chain(part, branches, observed).ends


def _ohms(netlist: Netlist, *chains: Chain) -> float:
    values = netlist.parameters.values
    return sum(values.get(resistor.value, 0) for chain in chains for resistor in chain.resistors)


def shunting(
    netlist: Netlist, stage: Stage, branches: list[Part], observed: set[str]
) -> Iterator[tuple[Chain, Part]]:
    """Each chain of resistors across a switch, a diode or an inductor that switches, with that."""
    zeros = [part for part in branches if part.kind == "V" and not netlist.size(part)]
    wired = contraction(ends([*wires(netlist, branches), *zeros]))
    swinging = switching_nodes(netlist, stage.parts)
    across: dict[frozenset[object], Part] = {}
    for part in (part for kind in "SDL" for part in branches if part.kind == kind):
        for nodes in (part.nodes, _chain(part, branches, observed).ends):
            if swinging & set(nodes):
                across.setdefault(frozenset(map(wired, nodes)), part)
    seen = set[Part]()
    for part in (part for part in branches if part.kind == "R" and part not in seen):
        outer, rest = _chain(part, branches, observed)
        seen.update(rest)
        place = frozenset(map(wired, outer))
        if len(place) == 2 and place in across:
            yield Chain(outer, [part, *rest]), across[place]


def _without_leaks(
    netlist: Netlist,
    stage: Stage,
    branches: list[Part],
    sample_time: float,
    observed: set[str],
    sensed: Collection[str],
) -> list[Part]:
    """Open each large resistance across a switch, a diode or an inductor, and list it as a leak.

    With it, no diode would carry an inductor's current alone, and no switch would ever be open.
    """
    inductors = (part for part in branches if part.kind == "L")
    inductance = max(map(netlist.size, inductors), default=math.inf)
    least = max(SIGNAL_OHMS, STRAY_RATIO * inductance / sample_time)
    gone = list[Part]()
    for chain, part in shunting(netlist, stage, branches, observed):
        ohms, names = _ohms(netlist, chain), listed(chain.resistors)
        is_needed = any(
            one.name in sensed or one.key in other.others
            for one in chain.resistors
            for other in branches
        )
        if ohms >= least and not is_needed:
            netlist.notes.append(f"The leak across {part.name}, through {names}, is left out.")
            stage.leaks.append(Leak(names, chain.ends, ohms))
            gone += chain.resistors
    return [part for part in branches if part not in gone]


def _without_fast_parts(
    netlist: Netlist,
    branches: list[Part],
    coupled: set[str],
    sample_time: float,
    observed: set[str],
) -> tuple[list[Part], list[Part]]:
    """Open each capacitor and short each inductor whose dynamics are over within a sample.

    Returns the branches that remain, and those parts.
    """
    values = netlist.parameters.values
    inductances = [values[part.value] for part in branches if part.kind == "L"] or [math.inf]
    capacitors = [part for part in branches if part.kind == "C"]
    capacitances = [values[part.value] for part in capacitors] or [math.inf]
    supplies = [_chain(part, branches, set()) for part in branches if part.kind == "V"]

    def reason_to_open(capacitor: Part) -> str:
        C = values[capacitor.value]
        chain = _chain(capacitor, branches, observed)
        for supply in (one for one in supplies if set(one.ends) == set(chain.ends)):
            if _ohms(netlist, supply) == 0 or _ohms(netlist, supply, chain) * C < sample_time:
                return "the source across it sets its voltage"
        largest = max(capacitors, key=lambda part: values[part.value])
        rings_quickly = C * max(inductances) < sample_time**2
        if rings_quickly and max(capacitances) <= JUNCTION_FARADS:
            return _TOO_FAST
        if set(_chain(largest, branches, observed).ends) == set(chain.ends):
            return ""  # it is in parallel with the largest, and adds to that
        is_snubber = _ohms(netlist, chain) > STRAY_OHMS and _ohms(netlist, chain) * C < sample_time
        share = C / max(capacitances)
        is_stray = share <= 1 / STRAY_RATIO and (rings_quickly or is_snubber)
        return _TOO_FAST if is_stray or share <= _NEGLIGIBLE_CAPACITANCE else ""

    def is_stray(inductor: Part) -> bool:
        L = values[inductor.value]
        share = L / max(inductances)
        rings_quickly = L * min(capacitances) < sample_time**2
        return share <= _NEGLIGIBLE_INDUCTANCE or (share <= 1 / STRAY_RATIO and rings_quickly)

    kept, left_out = [], []
    for part in branches:
        if part.kind == "C" and (reason := reason_to_open(part)):
            netlist.notes.append(f"{part.name} is left out: {reason}.")
            left_out.append(part)
        elif part.kind == "L" and part.name not in coupled and is_stray(part):
            netlist.notes.append(f"{part.name} is left out: {_TOO_FAST}.")
            kept.append(replace(part, kind="R", value=""))
            left_out.append(part)
        else:
            kept.append(part)
    return kept, left_out


def _parallel_capacitors(
    netlist: Netlist, branches: list[Part], sample_time: float, observed: set[str]
) -> list[list[tuple[Part, Chain]]]:
    """Group the capacitors that are in parallel, but for their resistances, and act as one.

    Two act as one if their voltages even out within a sample or two, or if their time constants
    are so alike that the voltages never differ. A damping capacitor does neither.
    """
    values = netlist.parameters.values
    groups: list[list[tuple[Part, Chain]]] = []
    for part in (part for part in branches if part.kind == "C"):
        chain = _chain(part, branches, observed)
        C1 = values[part.value]
        R1 = _ohms(netlist, chain)
        for group in groups:
            other, theirs = group[0]
            C2 = values[other.value]
            R2 = _ohms(netlist, theirs)
            is_quick = _EVENING_SAMPLES * sample_time > (R1 + R2) / (1 / C1 + 1 / C2)
            is_alike = math.isclose(C1 * R1, C2 * R2, rel_tol=_ALIKE)
            if set(chain.ends) == set(theirs.ends) and (is_quick or is_alike):
                group.append((part, chain))
                break
        else:
            groups.append([(part, chain)])
    return groups


def _merge_capacitors(
    netlist: Netlist, branches: list[Part], sample_time: float, observed: set[str]
) -> dict[str, list[tuple[float, Part]]]:
    """Replace each parallel group in ``branches`` by one capacitor with the same losses.

    Returns the voltage of each new capacitor, as weights on the voltages of those that it replaces.
    """
    parameters = netlist.parameters
    weights = {}
    for group in _parallel_capacitors(netlist, branches, sample_time, observed):
        (first, own), *rest = group
        losses = [
            f"{part.value}^2*{r.value}" for part, chain in group for r in chain.resistors if r.value
        ]
        if not (rest and losses):
            continue
        place = first.card.place
        text = " + ".join(part.value for part, _ in group)
        total = parameters.define(f"{first.name}_total", text, place)
        loss = parameters.define(f"{total}_Rser", f"({' + '.join(losses)})/{total}^2", place)
        inner = f"{total} "  # the space keeps this node apart from the netlist's own
        index = branches.index(first)
        branches[index:index] = [
            replace(first, nodes=(own.ends[0], inner), value=total),
            Part(loss, "R", (inner, own.ends[1]), first.card, first.level, value=loss),
        ]
        gone = [one for part, chain in group for one in (part, *chain.resistors)]
        branches[:] = [part for part in branches if part not in gone]
        values = parameters.values
        weights[first.name] = [
            ((1 if chain.ends == own.ends else -1) * values[part.value] / values[total], part)
            for part, chain in group
        ]
        names = listed(part for part, _ in group)
        netlist.notes.append(f"{names} are in parallel, and are taken as one capacitor.")
    return weights
