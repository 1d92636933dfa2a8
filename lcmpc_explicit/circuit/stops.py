"""Find the currents that a diode stops at zero, and count each in its diode's direction."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.circuit.analysis import Probe
from lcmpc_explicit.circuit.modes import Operation
from lcmpc_explicit.circuit.network import Network, shunting
from lcmpc_explicit.circuit.parts import listed
from lcmpc_explicit.circuit.positions import NEGLIGIBLE, Positions

REVERSED = "_rev"  # ends the name of a current that is counted against its inductor's nodes


class Stop(NamedTuple):
    """A current that one or more diodes carry, and carry alone."""

    diodes: list[str]
    sign: int  # of the state, while they conduct


def find_stops(network: Network, operation: Operation) -> dict[str, Stop]:
    """The states that stay at zero once they get there, while all other equations still hold.

    That is not so for a diode that carries a sum of currents, nor for a loosely coupled winding.
    """
    states, modes, x, _, positions = operation
    coupled = {network.stores[name] for pair in network.mutual for name in pair}
    found: dict[str, Stop] = {}
    for diode in network.diodes():
        current = Probe(branch=diode.name)
        rows = [positions.probe_row(mode, current) for mode in modes if diode.name in mode.closed]
        signs = np.unique([np.sign(row) * (np.abs(row) > NEGLIGIBLE) for row in rows], axis=0)
        if len(signs) == 1 and np.count_nonzero(signs) == 1 and not signs[0, -1]:
            name, sign = states[np.abs(signs).argmax()], int(signs.sum())
            if name[0] == "i" and name not in coupled:
                found.setdefault(name, Stop([], sign)).diodes.append(diode.name)

    def is_driven_forwards(name: str, stop: Stop) -> bool:
        """Whether the current rises from zero in each position in which a switch carries it."""
        i = states.index(name)
        at_zero = np.append(np.where(np.arange(len(x)) == i, 0, x), 1)
        others = (mode for mode in modes if mode.closed.isdisjoint(stop.diodes))
        return all(stop.sign * mode.rows[i] @ at_zero >= 0 for mode in others)

    return {name: stop for name, stop in found.items() if is_driven_forwards(name, stop)}


def warn_of_shunts(network: Network, operation: Operation, stops: dict[str, Stop]) -> None:
    """Say so if a resistor may be why a diode that conducts is not taken to stop its current."""
    conducting = {name for mode in operation.modes for name in mode.closed}
    conducting -= {name for stop in stops.values() for name in stop.diodes}
    diodes = listed(diode for diode in network.diodes() if diode.name in conducting)
    shunts = shunting(network.netlist, network.stage, network.branches, set()) if diodes else ()
    for chain, part in shunts:
        names = listed(chain.resistors)
        network.netlist.warnings.append(
            f"The current through {names}, across {part.name}, is too large to leave out as a "
            f"leak. With it, {diodes} must conduct continuously, which rules out light loads. To "
            f"cover those, remove {names}."
        )


def reverse_states(network: Network, states: Collection[str]) -> Network:
    """The same network, in which these states have the opposite sign and a name that says so."""
    names = {name: network.netlist.parameters.reserve(name + REVERSED) for name in states}
    probes = {
        names.get(name, name): [(-weight if name in names else weight, one) for weight, one in own]
        for name, own in network.probes.items()
    }
    stores = {part: names.get(state, state) for part, state in network.stores.items()}
    return replace(network, probes=probes, stores=stores, reversed=frozenset(names.values()))


def align_with_diodes(
    network: Network, operation: Operation, outputs: list[Probe]
) -> tuple[Network, Operation]:
    """Reverse each current that a diode keeps at zero or below."""
    backwards = [name for name, stop in find_stops(network, operation).items() if stop.sign < 0]
    network = reverse_states(network, backwards)
    positions = Positions(network, outputs)
    modes = [positions.mode(mode.setting, mode.closed) or mode for mode in operation.modes]
    x = np.where(np.isin(operation.states, backwards), -operation.x, operation.x)
    return network, Operation(positions.states, modes, x, operation.pattern, positions)
