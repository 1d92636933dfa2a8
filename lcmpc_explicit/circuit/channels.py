"""Transistors that are written with behavioural sources, as vendors and authors often do."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from lcmpc_explicit.circuit.expressions import Expression, Remark, evaluate
from lcmpc_explicit.circuit.parts import GROUND, Model, Netlist, Part
from lcmpc_explicit.circuit.scope import Scope

_GATE_VOLTAGES = np.linspace(0, 5, 101)  # at which a law is tried; the last is taken as fully on
_SMALL_VOLTAGE = 0.01  # across the channel, at which its resistance is found
_LEAST_RATIO = 1e3  # of the off-resistance to the on-resistance, for a law to be a switch
_OPEN_OHMS = 1e12
_CLOSED = 0.1  # of its full conductance: from here up, the netlist's own drive has it on


def as_switch(part: Part, scope: Scope) -> Part:
    """A nonlinear source of current as a switch, if one other node turns it on and off.

    Any other part is returned as it is.
    """
    if not (part.fault and part.law and part.kind == "G") or part.others or part.wave:
        return part
    pairs = [leaf.words for leaf in part.law.leaves("v")]
    gates = {node for pair in pairs for node in pair} - {*part.nodes, GROUND}
    if len(gates) != 1:
        return part
    (gate,) = gates
    beside = {node for pair in pairs if gate in pair for node in pair}
    reference = next((node for node in part.nodes[::-1] if node in beside), GROUND)
    switch = replace(part, controls=(gate, reference))
    siemens = _conductance(switch, scope.definitions.parameters.values, _GATE_VOLTAGES)
    low, high = float(siemens[0]), float(siemens[-1])
    if not (np.isfinite(siemens).all() and max(low, high) > _LEAST_RATIO * abs(min(low, high))):
        return part
    is_closed = siemens > _CLOSED * max(low, high)
    change = int(np.argmax(is_closed != is_closed[0]))
    # A model whose Ron is above its Roff closes at a low voltage.
    values = {
        "ron": repr(1 / max(high, 1 / _OPEN_OHMS)),
        "roff": repr(1 / max(low, 1 / _OPEN_OHMS)),
        "vt": repr(float(_GATE_VOLTAGES[change - 1 : change + 1].mean())),
    }
    copies = part.level.copies
    options = {"m": scope.definitions.parameters.evaluate(copies, "m")} if copies else {}
    model = Model(part.name, "sw", values, (), part.card, part.level)
    remarks = (*part.remarks, Remark("", is_foreign=True))
    return replace(switch, kind="S", model=model, options=options, remarks=remarks, fault=None)


def channel_resistance(netlist: Netlist, part: Part, level: float | None) -> float:
    """The resistance of such a switch at its drive's ``level``, or at 5 V if that is unknown."""
    is_inverted = netlist.setting(part, "ron", 0) > netlist.setting(part, "roff", 0)
    gate = 0.0 if is_inverted else float(_GATE_VOLTAGES[-1])
    if not is_inverted and level is not None and level > netlist.setting(part, "vt", 0):
        gate = level
    siemens = float(_conductance(part, netlist.parameters.values, gate))
    if not 0 < siemens < math.inf:
        raise part.card.error(f"it does not conduct at {gate:g} V; replace it by a switch (S)")
    ohms = 1 / siemens / part.options.get("m", 1)
    netlist.warnings.append(
        f"The behavioural source {part.name} is taken as a switch of {ohms:.3g} ohm, which it is "
        f"at a small voltage with {gate:g} V on {part.controls[0]}. When off, it is taken to block "
        f"both ways. Compare {part.name}_Ron in the problem file with the data sheet."
    )
    return ohms


def _conductance(part: Part, values: Mapping[str, float], gate: Any) -> Any:
    assert part.law
    voltages = {part.nodes[0]: _SMALL_VOLTAGE}
    voltages[part.controls[0]] = gate + voltages.get(part.controls[1], 0)

    def leaf(expression: Expression) -> Any:
        if expression.operator == "name":
            return values.get(expression.words[0], math.pi)
        plus, minus = (voltages.get(node, 0) for node in expression.words)
        return plus - minus

    return evaluate(part.law, leaf) / _SMALL_VOLTAGE + 0 * gate
