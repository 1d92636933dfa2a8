"""Judge at the operating point what the equations leave out, and warn of what may matter."""

from collections import Counter

import numpy as np

from lcmpc_explicit.arrays import Floats
from lcmpc_explicit.circuit.analysis import Probe
from lcmpc_explicit.circuit.devices import (
    FORCED_GAIN,
    is_p_type,
    mosfet_resistance,
    switch_resistances,
    threshold,
)
from lcmpc_explicit.circuit.formulas import Formulas
from lcmpc_explicit.circuit.graph import blocks
from lcmpc_explicit.circuit.modes import Operation
from lcmpc_explicit.circuit.network import Network
from lcmpc_explicit.circuit.parts import Part, listed
from lcmpc_explicit.circuit.stage import Leak, ends, nodes_of, reservoirs

_MATTERS = 0.01  # of the converter's power: a loss above this gets a warning
_LEAST_WATTS = 1e-3  # a smaller loss matters to no converter, even one that has no load
_LEAST_AMPERES = 1e-3  # a converter that carries less feeds at most a divider
_LOGIC_LEVEL = 5.0  # volts; a driver whose voltage is unknown may have as little as this
_HARMLESS_OHMS = 1e9  # an off-resistance from here up is not looked at


def review(network: Network, operation: Operation, formulas: Formulas, period: float) -> None:
    """Add the notes and warnings that need the operating point and the switching ``period``."""
    _warn_of_vanished_parts(network, formulas)
    if is_unloaded(operation):
        network.netlist.warnings.append(
            "The converter has no load: at the reference, its inductors carry no mean current."
        )
    judge = _Review(network, operation)
    for leak in (*network.stage.leaks, *_off_resistances(network)):
        if nodes_of(network.branches) >= set(leak.nodes) and leak.ohms > 0:
            watts = judge.mean(judge.each(Probe(leak.nodes)) ** 2) / leak.ohms
            judge.warn(watts, f"The current in {leak.what} is left out, though it may take")
    large = reservoirs(network.netlist, network.stage.parts)
    for part in (part for part in network.left_out if part.kind == "C" and part not in large):
        swing = float(np.ptp(judge.each(Probe(part.nodes))))
        watts = network.netlist.size(part) * swing**2 / period
        judge.warn(watts, f"{part.name} is left out, though charging it may take")
    for part in network.stage.parts:
        if part.kind == "M":
            judge.mosfet(part)
        elif part.kind == "Q":
            judge.bipolar(part)


def is_unloaded(operation: Operation) -> bool:
    """Whether the converter has inductors, and none of them carries a mean current."""
    pairs = zip(operation.states, operation.x, strict=True)
    return max((abs(x) for name, x in pairs if name[0] == "i"), default=np.inf) < _LEAST_AMPERES


def _warn_of_vanished_parts(network: Network, formulas: Formulas) -> None:
    """A part that is in no formula carries no current, or is shorted, in every mode."""
    netlist = network.netlist
    texts = [*formulas.derivatives.values(), *formulas.outputs, *formulas.conduction.values()]
    used = set(netlist.parameters.needed_by(texts))
    # A resistor that is in no loop was in series with a capacitor that has been left out.
    labels = blocks(ends(network.branches))
    sizes = Counter(labels)
    transistors = {
        part.level for part in network.stage.parts if part.kind in "MQ" and part.level.outer
    }
    if vanished := [
        part
        for part, label in zip(network.branches, labels, strict=True)
        if part.kind in "RLCVI"
        and abs(netlist.size(part)) > 0
        and part.value not in used
        and (part.kind in "LC" or len(part.level.pins) > 3 or part.level not in transistors)
        and (sizes[label] > 1 or part.kind != "R")
        and not any(part in core.windings for core in network.cores)
    ]:
        netlist.warnings.append(
            f"The equations do not depend on {listed(vanished)}, in any position of the switches. "
            "Check the nodes, and the switches that are held."
        )


def _off_resistances(network: Network) -> list[Leak]:
    netlist, found = network.netlist, []
    for part in network.stage.parts:
        if part.kind == "S":
            ohms = switch_resistances(netlist, part)[1]
        else:
            ohms = netlist.setting(part, "rds" if part.kind == "M" else "roff", _HARMLESS_OHMS)
        if ohms < _HARMLESS_OHMS:
            found.append(Leak(f"the off-resistance of {part.name}", part.nodes, ohms))
    return found


class _Review:
    def __init__(self, network: Network, operation: Operation) -> None:
        self._network = network
        self._operation = operation
        self._shares = np.zeros(len(operation.modes))
        for mode, share in operation.pattern:
            self._shares[mode] += share
        sources = (one for one in network.branches if one.kind in "VIEFGH")
        watts = (self.each(Probe(one.nodes)) * self.each(Probe(branch=one.name)) for one in sources)
        self._power = max((abs(self.mean(each)) for each in watts), default=0)

    def each(self, probe: Probe) -> Floats:
        """A voltage or a current in each mode."""
        _, modes, x, _, positions = self._operation
        return np.array([positions.measure(mode, probe, x) for mode in modes])

    def mean(self, values: Floats) -> float:
        """The mean over the switching period."""
        return float(self._shares @ values)

    def warn(self, watts: float, opening: str, remedy: str = "") -> None:
        """Warn of a loss that the equations lack, if it matters."""
        if watts > max(_MATTERS * self._power, _LEAST_WATTS):
            remedy = remedy or "Check the result with `lcmpc simulate --netlist`."
            self._network.netlist.warnings.append(
                f"{opening} {watts:.2g} W, of the converter's {self._power:.3g} W. {remedy}"
            )

    def mosfet(self, part: Part) -> None:
        """Judge a MOSFET's constant resistance, and its gate voltage if that is assumed."""
        netlist, gates = self._network.netlist, self._network.gates
        gate, least = gates.levels[part.name], threshold(netlist, part).level
        currents = self.each(Probe(branch=part.name))
        ohms = mosfet_resistance(netlist, part, gate)
        channel = ohms - mosfet_resistance(netlist, part, gate * 1e6)
        # By the square law, the channel's resistance rises by its drop over twice the overdrive.
        watts = self.mean(np.abs(currents) ** 3) * channel**2 / (2 * (gate - least))
        opening = f"{part.name} is not fully on, so that its constant resistance is off by some"
        self.warn(watts, opening, "Raise its gate voltage, or choose a larger transistor.")
        if part.name in gates.assumed:
            netlist.notes.append(f"The gate of {part.name} is taken to be driven with {gate:g} V.")
            lowest = max(_LOGIC_LEVEL, (gate + least) / 2)
            watts = self.mean(currents**2) * (mosfet_resistance(netlist, part, lowest) - ohms)
            opening = f"At {lowest:g} V on its gate, and not {gate:g} V, {part.name} loses another"
            self.warn(watts, opening, f"Set {part.name}_Ron in the problem file for your driver.")

    def bipolar(self, part: Part) -> None:
        """Say how a bipolar transistor is taken, and warn if its current would flow backwards."""
        netlist = self._network.netlist
        base = self._network.gates.levels[part.name]
        netlist.warnings.append(
            f"{part.name} is taken as saturated, by a base current of {base:.3g} A, which is "
            f"1/{FORCED_GAIN} of its own. If your driver gives less, raise {part.name}_Ron in the "
            "problem file."
        )
        forwards = self.each(Probe(branch=part.name)) * (-1 if is_p_type(part) else 1)
        if forwards.min() < -base:
            netlist.warnings.append(
                f"The equations have {part.name} conduct backwards, which it can hardly do. Leave "
                "it out of --switches, so that its diode carries that current."
            )
