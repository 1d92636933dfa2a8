"""The power stage as ideal branches: what is kept of a netlist, and what is simplified."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from lcmpc_explicit.circuit.gates import (
    STRAY_OHMS,
    STRAY_RATIO,
    Gates,
    ends,
    find_gates,
    is_p_channel,
)
from lcmpc_explicit.circuit.netlist import Netlist, Part
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem.limits import MAX_STATES

MAX_BRANCHES = 80
_TIGHT = 0.95  # a coupling from here up is taken as perfect
_THERMAL_VOLTAGE = 0.025865  # at SPICE's 27 degrees Celsius
_LEAKAGE = 1e-3  # of a diode's working current: below this it counts as blocking
# Until a diode's working current is known, it is taken as its drop at the first of these currents,
# and its junction's slope resistance at the second, which is small.
_FIRST_CURRENT = 1.0
_HIGH_CURRENT = 100
_NEGLIGIBLE_INDUCTANCE = 1e-3  # of the largest inductor; one this small is always left out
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
    gates: Gates
    branches: list[Part]
    cores: list[Core]
    mutual: dict[tuple[str, str], str]  # the inductance between two loosely coupled windings
    # Each possible state, as weights on the voltages or currents of the netlist's own parts.
    probes: dict[str, list[tuple[float, Part]]]
    stores: dict[str, str]  # the state of each capacitor, inductor and core, by its name
    parasitic: set[str]

    def diodes(self) -> list[Part]:
        """The diodes. Each one's ``value`` names its resistance.

        Its ``others`` name its forward drop, its knee (the voltage below which it blocks), and its
        breakdown voltage if the model gives one.
        """
        return [part for part in self.branches if part.kind == "D"]


def idealise(netlist: Netlist, sample_time: float, observed: set[str]) -> Network:
    """Leave out the gate drive, and what is too fast for ``sample_time`` to see.

    The nodes ``observed`` are kept as they are.
    """
    gates = find_gates(netlist)
    parameters = netlist.parameters
    driving = [part.name for part in netlist.parts if gates.nodes & set(ends(part))]
    parts = [part for part in netlist.parts if part.name not in driving]
    netlist.notes.append(f"The controller takes over from the gate drive: {', '.join(driving)}.")
    netlist.notes.append(
        "A switch is its on-resistance or else open, and has no delay or dead time."
    )
    for part in parts:
        if part.wave:
            _hold(netlist, part)
        if part.kind in "EG" and gates.nodes & set(part.nodes):
            raise part.card.error("it senses a gate; model the switch with an S or an M part")
    branches = [
        each for part in parts if part.kind != "K" for each in _branches(netlist, gates, part)
    ]
    if len(branches) > MAX_BRANCHES:
        raise InputError(
            f"{netlist.path}: the power stage has over {MAX_BRANCHES} parts; simplify it"
        )
    observed = observed | {node for part in branches for node in part.nodes[2:]}
    cores, mutual = _couple(netlist, [part for part in parts if part.kind == "K"], branches)
    wound = {part.name for core in cores for part in core.windings}
    coupled = wound | {name for pair in mutual for name in pair}
    branches = _without_fast_parts(netlist, branches, coupled, sample_time, observed)
    weights = _merge_capacitors(netlist, branches, sample_time, observed)
    stores = _name_states(netlist, branches, cores, weights)
    if not 0 < len(stores) <= 2 * MAX_STATES:  # some may yet turn out to depend on others
        raise InputError(
            f"{netlist.path}: the power stage has {len(stores)} capacitors and inductors; it needs "
            "at least one, and a table suits up to five"
        )
    parasitic = {
        resistor.name
        for part in branches
        if part.kind in "CVS"
        for resistor in _chain(part, [b for b in branches if b.kind != "D"], set()).resistors
        if parameters.values.get(resistor.value, 0) <= STRAY_OHMS
    }
    probes = {state: weights[name] for name, state in stores.items()}
    return Network(netlist, gates, branches, cores, mutual, probes, stores, parasitic)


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


def _hold(netlist: Netlist, source: Part) -> None:
    """Hold a source at its first value, or at its final one if it is a supply that starts at 0."""
    parameters = netlist.parameters
    which = "first"
    if source.kind == "V" and not parameters.values[source.value]:
        level = source.points[1 if source.wave == "pulse" else -1]
        which = "final"
        parameters.texts[source.value] = repr(level)
        parameters.values[source.value] = level
        netlist.parts[netlist.parts.index(source)] = replace(source, wave="")
    netlist.notes.append(
        f"{source.name} is held at its {which} value, {parameters.values[source.value]:g}."
    )


def linearise_diode(netlist: Netlist, diode: Part, current: float, tangent: bool = True) -> None:
    """Set a diode's drop, resistance and knee, for a working ``current``."""

    def setting(key: str, default: float) -> float:
        return netlist.setting(diode, key, default)

    size = diode.options.get("area", 1) * diode.options.get("m", 1)
    is_body = bool(diode.model and diode.model.kind != "d")
    if not is_body and diode.model and {"vfwd", "ron"} & diode.model.values.keys():  # LTspice's
        values = setting("vfwd", 0), setting("vfwd", 0), setting("ron", 1) / size
    else:
        slope, saturation = setting("n", 1) * _THERMAL_VOLTAGE, setting("is", 1e-14) * size
        if not (slope > 0 and saturation > 0):
            raise diode.card.error("Is and N of its model must be above 0")
        drop, knee = (slope * math.log1p(i / saturation) for i in (current, _LEAKAGE * current))
        ohms = setting("rb" if is_body else "rs", 0) / size + slope / (
            current if tangent else _HIGH_CURRENT
        )
        values = max(drop - tangent * slope, knee), knee, ohms
    for name, value in zip((*diode.others[:2], diode.value), values, strict=True):
        netlist.parameters.estimate(name, value)


def _branches(netlist: Netlist, gates: Gates, part: Part) -> list[Part]:
    """A part as ideal branches. A MOSFET gives a switch and its body diode."""
    define, place = netlist.parameters.define, part.card.place
    if part.kind not in "SMD" or part.model is None:
        return [part]
    found = []
    if part.kind != "D":
        text = part.model.values.get("ron", "1")
        if part.kind == "M":
            text = f"{on_resistance(netlist, part, gates.drives[part.name].voltage):.4g}"
        name = f"{part.name if part.kind == 'M' else part.model.name}_Ron"
        shared = netlist.parameters.texts.get(name) == text
        value = name if shared else define(name, text, place, "ohm")
        if netlist.parameters.values[value] < 0:
            raise part.card.error("its resistance is below 0; mend Ron in its model")
        found.append(replace(part, kind="S", nodes=ends(part), value=value))
    if part.kind != "S":
        name = f"{part.name}_body" if part.kind == "M" else part.name
        nodes = ends(part)[:: -1 if part.kind == "M" and not is_p_channel(part) else 1]
        levels = tuple(define(f"{name}_{key}", "0", place, "V") for key in ("drop", "knee"))
        if "bv" in part.model.values:
            levels += (define(f"{name}_BV", part.model.values["bv"], place, "V"),)
        value = define(f"{name}_R", "0", place, "ohm")
        found.append(replace(part, name=name, kind="D", nodes=nodes, value=value, others=levels))
        linearise_diode(netlist, found[-1], _FIRST_CURRENT, tangent=False)
    return found


def on_resistance(netlist: Netlist, part: Part, gate: float) -> float:
    """A MOSFET's resistance by the square law, at this gate voltage and a small drain voltage.

    Where the model leaves a value out, SPICE's default is used.
    """

    def setting(key: str, default: float) -> float:
        return netlist.setting(part, key, default)

    is_power = bool(part.model and part.model.kind == "vdmos")
    if setting("level", 1) > 3:
        raise part.card.error("only MOSFET models of level 1 to 3 and VDMOS are read; use a switch")
    width, length = (part.options.get(key) or setting(key, 1e-4) for key in "wl")
    gain = setting("kp", 1) * setting("mtriode", 1) if is_power else setting("kp", 2e-5) * width
    gain *= (gate - abs(setting("vto", 0))) / (1 if is_power else length or math.inf)
    channel = 1 / gain if gain > 0 else 0.0  # it is then held off
    return (channel + setting("rd", 0) + setting("rs", 0)) / part.options.get("m", 1)


def _couple(
    netlist: Netlist, couplings: list[Part], branches: list[Part]
) -> tuple[list[Core], dict[tuple[str, str], str]]:
    """Turn tight couplings into cores, and loose ones into mutual inductances."""
    inductors = {part.name.lower(): part for part in branches if part.kind == "L"}
    define = netlist.parameters.define
    groups = dict[str, list[str]]()
    mutual = {}
    for part in couplings:
        factor = netlist.parameters.values[part.value]
        own = list(dict.fromkeys(part.others))
        if not (-_TIGHT < factor <= 1 and len(own) > 1 and inductors.keys() >= set(own)):
            raise part.card.error(
                "it must couple two or more inductors of the power stage, by at most 1; to reverse "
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
    for node in part.nodes[:2]:
        while node not in observed:
            there = [
                b for b in branches if node in b.nodes[:2] and b is not part and b not in found
            ]
            if len(there) != 1 or there[0].kind != "R" or there[0].nodes[0] == there[0].nodes[1]:
                break
            found += there
            node = there[0].nodes[there[0].nodes[0] == node]
        outer.append(node)
    return Chain((outer[0], outer[1]), found)


def _ohms(netlist: Netlist, *chains: Chain) -> float:
    values = netlist.parameters.values
    return sum(values.get(resistor.value, 0) for chain in chains for resistor in chain.resistors)


def _without_fast_parts(
    netlist: Netlist,
    branches: list[Part],
    coupled: set[str],
    sample_time: float,
    observed: set[str],
) -> list[Part]:
    """Open each capacitor and short each inductor whose dynamics are over within a sample."""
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
        if set(_chain(largest, branches, observed).ends) == set(chain.ends):
            return ""  # it is in parallel with the largest, and adds to that
        rings_quickly = C * max(inductances) < sample_time**2
        stray_limit = max(capacitances) / STRAY_RATIO
        return _TOO_FAST if stray_limit >= C and rings_quickly else ""

    def is_stray(inductor: Part) -> bool:
        L = values[inductor.value]
        share = L / max(inductances)
        rings_quickly = L * min(capacitances) < sample_time**2
        return share <= _NEGLIGIBLE_INDUCTANCE or (share <= 1 / STRAY_RATIO and rings_quickly)

    kept = []
    for part in branches:
        if part.kind == "C" and (reason := reason_to_open(part)):
            netlist.notes.append(f"{part.name} is left out: {reason}.")
        elif part.kind == "L" and part.name not in coupled and is_stray(part):
            netlist.notes.append(f"{part.name} is left out: {_TOO_FAST}.")
            kept.append(replace(part, kind="R", value=""))
        else:
            kept.append(part)
    return kept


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
            Part(loss, "R", (inner, own.ends[1]), first.card, loss),
        ]
        gone = [one for part, chain in group for one in (part, *chain.resistors)]
        branches[:] = [part for part in branches if part not in gone]
        values = parameters.values
        weights[first.name] = [
            ((1 if chain.ends == own.ends else -1) * values[part.value] / values[total], part)
            for part, chain in group
        ]
        names = ", ".join(part.name for part, _ in group)
        netlist.notes.append(f"{names} are in parallel, and are taken as one capacitor.")
    return weights
