"""Account for every part that is not in the power stage: by a note, a warning or an error."""

from collections import Counter, defaultdict
from collections.abc import Collection

from lcmpc_explicit.circuit.graph import contraction, reach
from lcmpc_explicit.circuit.parts import (
    GROUND,
    TRANSISTORS,
    Netlist,
    Part,
    levels_of,
    listed,
    listed_names,
    natural,
    outermost_name,
)
from lcmpc_explicit.circuit.stage import (
    SIGNAL_OHMS,
    Stage,
    ends,
    nodes_of,
    reservoirs,
    supply_rails,
    wires,
)
from lcmpc_explicit.errors import InputError

_MOST_PINS = 5  # of a transistor's subcircuit: drain, gate, source and two for its temperature


def account(netlist: Netlist, stage: Stage, observed: Collection[str]) -> None:
    """Raise the first fault of the power stage, and list all that is not in it."""
    inside = {*stage.parts, *stage.drive, *stage.idle}
    others = [part for part in netlist.parts if part not in inside]
    _warn_of_single_pins(netlist, stage, observed)
    others = _warn_of_dead_ends(netlist, stage, others)
    faulty = [part for part in stage.parts if part.fault and not _refines(netlist, stage, part)]
    if faulty:
        first, *rest = sorted(faulty, key=lambda part: natural(part.name))
        more = f". Then see to {listed(rest)}, which cannot be read either" if rest else ""
        raise InputError(f"{first.fault}{more}")
    for part in netlist.parts:
        if part.kind == "X":
            _judge_block(netlist, stage, part)
    kept = levels_of(stage.parts)
    for parts, sentence in (
        (stage.drive, "The controller takes over from the gate drive: {}."),
        (stage.idle, "Dropped as a bootstrap, a clamp or a bias supply, with next to no load: {}."),
        (others, "Dropped, as they have no effect on the outputs, or next to none: {}."),
    ):
        if parts:
            names = listed_names(outermost_name(part, kept) for part in parts)
            netlist.notes.append(sentence.format(names))
    for remark in (remark for part in stage.parts for remark in part.remarks if remark.text):
        (netlist.warnings if remark.is_warning else netlist.notes).append(remark.text)


def switching_nodes(netlist: Netlist, parts: list[Part]) -> set[str]:
    """The nodes that an inductor's current can swing: no source or large capacitor holds them."""
    short = wires(netlist, parts)
    sources = [part for part in parts if part.kind == "V"]
    large = sorted(reservoirs(netlist, parts), key=netlist.size, reverse=True)
    # The largest capacitor of an isolated side stands in for its ground.
    plain = [
        p for p in parts if p.kind != "C" and not (p.kind == "R" and netlist.size(p) >= SIGNAL_OHMS)
    ]
    side = contraction(ends([*plain, *large]))
    grounds = {side(GROUND): GROUND}
    for part in large:
        grounds.setdefault(side(part.nodes[1]), part.nodes[1])
    held = reach(grounds.values(), ends([*short, *sources, *large]))
    inductors = [part for part in parts if part.kind == "L" and part not in short]
    passable = [part for part in parts if part.kind in "DCV" + TRANSISTORS]
    return reach(nodes_of(inductors or parts), ends([*short, *passable]), held)


def _refines(netlist: Netlist, stage: Stage, part: Part) -> bool:
    """Whether a nonlinear part is a detail of a transistor's subcircuit; if so, say it is lost.

    Such a part stands for a capacitance, the breakdown or the like.
    """
    beside = [one for one in stage.parts if part.level in one.level.outwards()]
    channels = [one for one in beside if one.kind in TRANSISTORS]
    power = set(part.level.pins.values()) & nodes_of(beside)
    if not (part.law and part.kind in "CEG" and channels and len(power) == 2):
        return False
    sentence = (
        f"{part.name} is a nonlinear part of the transistor {part.level.name}, and is taken as "
        f"{'a wire' if part.kind == 'E' else 'open'}."
    )
    if part.kind == "C":
        netlist.notes.append(sentence)
    else:
        netlist.warnings.append(f"{sentence} Compare its on-resistance with the data sheet.")
    return True


def _judge_block(netlist: Netlist, stage: Stage, block: Part) -> None:
    """Decide whether a block whose inside is unknown may be dropped.

    A controller may, as it draws little. A transistor, a transformer or a load may not.
    """
    assert block.fault
    power = nodes_of(stage.parts) | {GROUND}
    touched = set(block.nodes) & power - supply_rails(netlist)
    if not block.nodes:
        netlist.warnings.append(
            f"{block.name} ({block.card.place}) has no nodes or no model, and is dropped. Give it "
            "both if it carries power."
        )
    if not touched:
        return
    swings = touched & switching_nodes(netlist, stage.parts)
    is_transistor = swings and len(block.nodes) <= 3 and len(set(block.nodes) & power) > 1
    sentence = (
        f"The inside of {block.name} is unknown. It is taken to draw no current from "
        f"{listed_names(touched)}."
    )
    gates = {node for part in stage.parts if part.kind in TRANSISTORS for node in part.controls}
    resistors = ends(part for part in stage.drive if part.kind in "RLDV")
    is_driver = reach(gates, resistors, power) & set(block.nodes)
    if is_transistor or (swings and not is_driver and len(block.nodes) <= _MOST_PINS):
        raise block.fault
    if block in stage.drive:
        netlist.notes.append(sentence)
    elif swings or set(block.nodes) <= power:
        raise block.fault
    else:
        netlist.warnings.append(f"{sentence} If it is a load, give its model with --library.")


def _warn_of_single_pins(netlist: Netlist, stage: Stage, observed: Collection[str]) -> None:
    """A node with one pin is most often a mistyped name.

    The unused pin of an IC is none, and neither is the output of a source that only measures.
    """
    pins = {part: (*part.nodes, *part.controls, part.bulk) for part in netlist.parts}
    count = Counter(node for nodes in pins.values() for node in set(nodes))
    kept = levels_of(stage.parts)
    for part in netlist.parts:
        suspect = part.controls if part.kind in "EH" else (*part.nodes, *part.controls)
        for node in dict.fromkeys(suspect if part.kind != "X" and part.level in kept else ()):
            if count[node] == 1 and node != GROUND and node not in observed:
                netlist.warnings.append(
                    f"The node {node} is connected to {part.name} alone; check its name."
                )


def _warn_of_dead_ends(netlist: Netlist, stage: Stage, others: list[Part]) -> list[Part]:
    """Warn of passive parts that lead nowhere, and return the rest of the ``others``."""
    power = nodes_of(stage.parts) | {GROUND}
    rails = nodes_of(part for part in netlist.parts if part.kind == "V")
    joined = contraction([part, *set(part.nodes) - power - rails] for part in others)
    islands = defaultdict[object, list[Part]](list)
    for part in others:
        islands[joined(part)].append(part)
    sensed = {node for part in netlist.parts for node in part.controls}
    kept = levels_of(stage.parts)
    rest = []
    for parts in islands.values():
        nodes = nodes_of(parts)
        loose, attached = nodes - power - rails, nodes & (power | rails)
        is_passive = all(part.kind in "RLCID" for part in parts)
        is_inner = all(part.level.outer for part in parts) and not attached - {GROUND}
        if not is_passive or len(attached) > 1 or loose & sensed or is_inner:
            rest += parts
        elif any(part.level in kept for part in parts) or attached - {GROUND}:
            where = "both ends are on one node"
            if loose:
                where = f"nothing else is connected to the node {listed_names(loose)}"
            netlist.warnings.append(
                f"No current from the converter can flow in {listed(parts)}, as {where}. So the "
                f"equations lack {'them' if parts[1:] else 'it'}; check the names of the nodes."
            )
    return rest
