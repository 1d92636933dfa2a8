"""The voltages that a board can sense, and which of them each of a problem's sensors reads."""

from collections.abc import Callable, Collection

import numpy as np

from lcmpc_explicit.arrays import Floats
from lcmpc_explicit.bounds.family import family_of
from lcmpc_explicit.circuit.analysis import Probe
from lcmpc_explicit.circuit.network import Network, terminals
from lcmpc_explicit.circuit.parts import GROUND, Part
from lcmpc_explicit.problem import Problem, sensors_of

#: A sensor reads a voltage if its expression is within this share of it. That leaves room for an
#: ESR that the equations lack.
_ALIKE = 0.05
#: The two are compared at the operating point, and this share of the box away along each state.
_NUDGE = 0.25


def capacitor_probes(network: Network, observed: Collection[str] = ()) -> dict[str, Probe]:
    """The voltage at the terminals of each state's capacitor, which includes its ESR's drop."""
    return {
        network.stores[part.name]: Probe(terminals(part, network.branches, set(observed)))
        for part in network.branches
        if part.kind == "C"
    }


def supplies(network: Network) -> list[Part]:
    """The voltage sources of the power stage, without those of 0 V that only sense a current."""
    return [
        part
        for part in network.stage.parts
        if part.kind == "V" and not part.fault and abs(network.netlist.size(part)) > 0
    ]


def propose_sensors(
    network: Network, states: list[str], outputs: list[Probe]
) -> dict[str, Probe | str]:
    """A sensor for each capacitor's terminals, each current and each supply, by its name.

    A string is the name of the state or of the parameter that the sensor reads.
    """
    terminal = capacitor_probes(network, {node for probe in outputs for node in probe.nodes})
    currents, sources = [name for name in states if name not in terminal], supplies(network)
    found: dict[str, Probe | str] = {}
    for name in (name for name in states if name in terminal):
        same = [probe for probe in outputs if set(probe.nodes) == set(terminal[name].nodes)]
        is_output = bool(same) and "vout" not in found
        found["vout" if is_output else name] = same[0] if is_output else terminal[name]
    found |= {name if currents[1:] else "current": name for name in currents}
    return found | {f"supply_{p.name}" if sources[1:] else "supply": p.value for p in sources}


def probe_name(probe: Probe) -> str:
    """A voltage as SPICE writes it."""
    first, second = probe.nodes
    return f"v({first})" if second == GROUND else f"v({first},{second})"


def match_sensors(
    problem: Problem, network: Network, x: Floats, measure: Callable[[Probe, Floats], Floats]
) -> list[Probe | None]:
    """The voltage that each sensor reads, or None for one that reads no capacitor or supply.

    ``x`` is the operating point. ``measure`` gives a voltage (P, M) in each position, at M of the
    problem's states.
    """
    if not problem.sensors:
        return []
    points = x + np.vstack([0 * x, _NUDGE * np.diag(problem.upper - problem.lower)])
    sources = [Probe(part.nodes) for part in supplies(network)]
    voltages = {}
    for probe in (*capacitor_probes(network).values(), *sources):
        voltages[probe] = measure(probe, points)
        voltages[Probe(probe.nodes[::-1])] = -voltages[probe]
    steady = [*sources, *(Probe(probe.nodes[::-1]) for probe in sources)]
    rows = sensors_of(problem)
    gains = np.abs(rows[None, ..., :-1])
    if problem.ranges:
        gains = np.abs(family_of(problem).sensors_at(family_of(problem).ends())[..., :-1])
    # A capacitor's sensor has a gain of about 1 on its state, over all the ranges. That tells it
    # from a current such as v/R, which has the same value at 1 ohm.
    is_voltage = [not name.startswith(("i", "I")) for name in problem.plant.states]
    has_unit_gain = (np.abs(gains - 1) < 2 * _ALIKE).all(axis=(0, 1))[:, is_voltage].any(axis=1)
    found: list[Probe | None] = []
    for k, text in enumerate(problem.sensors.values()):
        wanted = rows[:, k, :-1] @ points.T + rows[:, k, -1:]
        tolerance = _ALIKE * np.abs(wanted).max()
        if gains[:, :, k].any():
            choices = list(voltages) if has_unit_gain[k] else []
        else:
            # Only its name tells a supply, such as Vin, from a load's current or resistance. The
            # netlist may give a supply another value.
            name = text.strip().lower()
            is_load, is_supply = name.startswith(("i", "r")), name.startswith("v")
            choices = [] if is_load else steady
            tolerance = np.inf if is_supply else tolerance
        misses = {probe: np.abs(voltages[probe] - wanted).max() for probe in choices}
        best = min(misses, key=misses.__getitem__, default=None)
        found.append(best if best and misses[best] <= tolerance else None)
    return found
