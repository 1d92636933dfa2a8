"""The power stage as ideal branches: what is kept of a netlist, and what is simplified."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from lcmpc_explicit.circuit.gates import STRAY_OHMS, Gates, ends, find_gates, is_p_channel
from lcmpc_explicit.circuit.netlist import Netlist, Part
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem.limits import MAX_STATES

MAX_BRANCHES = 80
_TIGHT = 0.95  # a coupling from here up is taken as perfect
_THERMAL_VOLTAGE = 0.025865  # at SPICE's 27 degrees Celsius
_LEAKAGE = 1e-3  # of a diode's working current: below this it counts as blocking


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
        """``value`` names each one's resistance, and ``others`` its drop, knee and any BV."""
        return [part for part in self.branches if part.kind == "D"]


def idealise(netlist: Netlist, sample_time: float, observed: set[str]) -> Network:
    """Leave out the gate drive, and what is too fast for ``sample_time`` to see.

    The nodes ``observed`` are kept as they are.
    """
    gates, parameters = find_gates(netlist), netlist.parameters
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
    for core in cores:
        weights[core.name] = [
            (parameters.values.get(n, 1.0), part)
            for n, part in zip(core.turns, core.windings, strict=True)
        ]
    stores = {core.name: parameters.reserve(f"i{core.name}") for core in cores}
    for part in branches:
        if part.kind in "LC" and part.name not in wound:
            stores[part.name] = parameters.reserve(("i" if part.kind == "L" else "v") + part.name)
            weights.setdefault(part.name, [(1.0, part)])
    if not 0 < len(stores) <= 2 * MAX_STATES:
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


def _hold(netlist: Netlist, source: Part) -> None:
    """A source keeps its first value; a supply that rises from 0 V, the one that it rises to."""
    parameters, which = netlist.parameters, "first"
    if source.kind == "V" and not parameters.values[source.value]:
        level, which = source.points[1 if source.wave == "pulse" else -1], "final"
        parameters.texts[source.value], parameters.values[source.value] = repr(level), level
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
        ohms = setting("rb" if is_body else "rs", 0) / size + slope / (current if tangent else 100)
        values = max(drop - tangent * slope, knee), knee, ohms
    for name, value in zip((*diode.others[:2], diode.value), values, strict=True):
        netlist.parameters.estimate(name, value)


def _branches(netlist: Netlist, gates: Gates, part: Part) -> list[Part]:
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
        name = part.name + "_body" * (part.kind == "M")
        nodes = ends(part)[:: -1 if part.kind == "M" and not is_p_channel(part) else 1]
        levels = tuple(define(f"{name}_{key}", "0", place, "V") for key in ("drop", "knee"))
        if "bv" in part.model.values:
            levels += (define(f"{name}_BV", part.model.values["bv"], place, "V"),)
        value = define(f"{name}_R", "0", place, "ohm")
        found.append(replace(part, name=name, kind="D", nodes=nodes, value=value, others=levels))
        linearise_diode(netlist, found[-1], 1.0, tangent=False)
    return found


def on_resistance(netlist: Netlist, part: Part, gate: float) -> float:
    """Of a MOSFET with the square law, at this gate voltage and a small drain voltage."""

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
    inductors = {part.name.lower(): part for part in branches if part.kind == "L"}
    define, groups, mutual = netlist.parameters.define, dict[str, list[str]](), {}
    for part in couplings:
        factor, own = netlist.parameters.values[part.value], list(dict.fromkeys(part.others))
        if not (-_TIGHT < factor <= 1 and len(own) > 1 and inductors.keys() >= set(own)):
            raise part.card.error(
                "it must couple two or more inductors of the power stage, by at most 1; to reverse "
                "a tight coupling, swap the nodes of one winding"
            )
        if factor >= _TIGHT:
            joined = [name for name, group in groups.items() if set(group) & set(own)]
            members = [one for name in joined for one in groups.pop(name)]
            groups[[*joined, part.name][0]] = list(dict.fromkeys(members + own))
            netlist.notes.extend(
                [f"{part.name} is taken as 1: there is no leakage."] * (factor < 1)
            )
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
    found, outer = list[Part](), []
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


def _without_fast_parts(
    netlist: Netlist,
    branches: list[Part],
    coupled: set[str],
    sample_time: float,
    observed: set[str],
) -> list[Part]:
    """A capacitor that goes is an open circuit, and an inductor a wire."""
    values = netlist.parameters.values

    def sizes(kind: str) -> list[float]:
        return [values[part.value] for part in branches if part.kind == kind] or [math.inf]

    def ohms(*chains: Chain) -> float:
        return sum(
            values.get(resistor.value, 0) for chain in chains for resistor in chain.resistors
        )

    supplies = [_chain(part, branches, set()) for part in branches if part.kind == "V"]
    capacitors = {
        part.name: _chain(part, branches, observed) for part in branches if part.kind == "C"
    }
    largest = max(
        (p for p in branches if p.kind == "C"), key=lambda p: values[p.value], default=None
    )
    kept = []
    for part in branches:
        size, reason = values.get(part.value, 0), ""
        if chain := capacitors.get(part.name):
            beside = largest and set(capacitors[largest.name].ends) == set(chain.ends)
            if (
                not beside
                and size <= max(sizes("C")) / 100
                and size * max(sizes("L")) < sample_time**2
            ):
                reason = "it is too small to control at this sample time"
            for supply in (one for one in supplies if set(one.ends) == set(chain.ends)):
                if ohms(supply) == 0 or ohms(supply, chain) * size < sample_time:
                    reason = "the source across it sets its voltage"
        elif part.kind == "L" and part.name not in coupled:
            share, is_quick = size / max(sizes("L")), size * min(sizes("C")) < sample_time**2
            if share <= 1e-3 or (share <= 1e-2 and is_quick):
                reason = "it is too small to control at this sample time"
                kept.append(replace(part, kind="R", value=""))
        netlist.notes.extend([f"{part.name} is left out: {reason}."] * bool(reason))
        kept += [part] * (not reason)
    return kept


def _merge_capacitors(
    netlist: Netlist, branches: list[Part], sample_time: float, observed: set[str]
) -> dict[str, list[tuple[float, Part]]]:
    """Make one of capacitors that are parallel but for their resistances; the states' weights."""
    groups, weights = list[list[tuple[Part, Chain]]](), {}
    parameters, values = netlist.parameters, netlist.parameters.values
    for part in (part for part in branches if part.kind == "C"):
        chain = _chain(part, branches, observed)
        size, ohms = values[part.value], sum(values.get(r.value, 0) for r in chain.resistors)
        for group in groups:
            other, theirs = group[0]
            their_size, their_ohms = (
                values[other.value],
                sum(values.get(r.value, 0) for r in theirs.resistors),
            )
            # Two are one if they even out within a sample or two, or never differ. A damper is not.
            is_quick = (ohms + their_ohms) / (1 / size + 1 / their_size) < 2 * sample_time
            is_alike = math.isclose(size * ohms, their_size * their_ohms, rel_tol=0.25)
            if set(chain.ends) == set(theirs.ends) and (is_quick or is_alike):
                group.append((part, chain))
                break
        else:
            groups.append([(part, chain)])
    for group in groups:
        (first, own), *rest = group
        losses = [
            f"{part.value}^2*{r.value}" for part, chain in group for r in chain.resistors if r.value
        ]
        if not (rest and losses):
            continue
        text, place = " + ".join(part.value for part, _ in group), first.card.place
        total = parameters.define(f"{first.name}_total", text, place)
        loss = parameters.define(f"{total}_Rser", f"({' + '.join(losses)})/{total}^2", place)
        gone = [one for part, chain in group for one in (part, *chain.resistors)]
        place_in_list, inner = branches.index(first), f"{total} "
        branches[place_in_list:place_in_list] = [
            replace(first, nodes=(own.ends[0], inner), value=total),
            Part(loss, "R", (inner, own.ends[1]), first.card, loss),
        ]
        branches[:] = [part for part in branches if part not in gone]
        weights[first.name] = [
            (
                (1 if chain.ends == own.ends else -1) * values[part.value] / values[total],
                part,
            )
            for part, chain in group
        ]
        names = ", ".join(part.name for part, _ in group)
        netlist.notes.append(f"{names} are in parallel, and are taken as one capacitor.")
    return weights
