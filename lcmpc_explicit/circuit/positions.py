"""A network's equations in numbers, for each position of its switches and diodes."""

import itertools
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Floats
from lcmpc_explicit.circuit.analysis import Analysis, Probe, Sum
from lcmpc_explicit.circuit.devices import (
    FORCED_GAIN,
    bipolar_resistance,
    mosfet_resistance,
    threshold,
    usual_gate_voltage,
)
from lcmpc_explicit.circuit.gates import Setting
from lcmpc_explicit.circuit.network import Network
from lcmpc_explicit.circuit.parts import GROUND, Part
from lcmpc_explicit.errors import InputError

MAX_DIODES = 8  # that are free to conduct at once
NEGLIGIBLE = 1e-9  # volts or amperes: rounding, in a diode's voltage or current
LEAST_CURRENT = 1e-6  # amperes, at which a junction is fitted
_HUGE = 1e60  # a larger coefficient comes from equations that are all but singular


class Mode(NamedTuple):
    """The circuit with one set of switches and diodes closed.

    ``rows`` act on ``[x, 1]``. They give the states' rates, the outputs, a row for each diode, and
    a row for each breakdown voltage. The last two kinds are at most 0 where the mode is valid.
    """

    setting: Setting
    closed: set[str]
    rows: Floats


class Positions:
    """The modes of one network. They are derived from the parameters' values as those then are."""

    def __init__(self, network: Network, outputs: list[Probe]) -> None:
        self._network = network
        self._values = network.netlist.parameters.values
        self.analysis = Analysis(network, outputs, self._values.__getitem__, float)
        self.states = self.analysis.states
        self._diodes = network.diodes()
        self._first_diode = len(self.states) + len(outputs)  # among a mode's rows
        if not self.states:
            raise InputError(
                f"{network.netlist.path}: each inductor is left open and each capacitor is across "
                "a source, so there is nothing to control; check their nodes"
            )

    def options(self, setting: Setting) -> list[Mode]:
        """The admissible modes of a setting, with the fewest conducting diodes first."""
        network, on = self._network, self._switches_on(setting)
        bridged = [set(part.nodes) for part in on]
        free = [part.name for part in self._diodes if set(part.nodes) not in bridged]
        if len(free) > MAX_DIODES:
            raise InputError(
                f"{network.netlist.path}: over {MAX_DIODES} diodes may conduct at once; remove "
                "those that only protect"
            )
        subsets = (c for k in range(len(free) + 1) for c in itertools.combinations(free, k))
        closed = ({*(part.name for part in on), *subset} for subset in subsets)
        found = (self.mode(setting, one) for one in closed if self.analysis.is_admissible(one))
        return [mode for mode in found if mode]

    def has_paths(self, setting: Setting) -> bool:
        """Whether each inductor's current has a path in this setting, if need be through diodes."""
        closed = (*self._switches_on(setting), *self._diodes)
        return self.analysis.is_admissible({part.name for part in closed})

    def _switches_on(self, setting: Setting) -> list[Part]:
        switches = (part for part in self._network.branches if part.kind == "S")
        return [part for part in switches if self._network.gates.is_on(part.name, setting)]

    def mode_at(self, setting: Setting, x: Floats) -> Mode | None:
        """The mode of a setting whose diodes agree with ``x``, or else its first."""
        options = self.options(setting)
        return next(itertools.chain((m for m in options if self.agrees(m, x)), options), None)

    def mode(self, setting: Setting, closed: set[str]) -> Mode | None:
        """The mode with just these closed; None if its equations have no one solution."""
        if (equations := self.analysis.solve(closed)) is None:
            return None
        sums = [*equations.rates, *equations.outputs, *equations.diodes]
        rows = np.array(list(map(self._row, sums)))
        ratings = []
        for row, diode in zip(rows[self._first_diode :], self._diodes, strict=True):
            if diode.name in closed:
                row *= -1
            else:
                ratings += [-row - self._row({name: 1}) for name in diode.others[2:]]
                row -= self._row({diode.others[1]: 1})
        rows = np.vstack([rows, *ratings])
        return Mode(setting, closed, rows) if np.abs(rows).max() < _HUGE else None

    def agrees(self, mode: Mode, x: Floats) -> bool:
        """Whether each diode does at ``x`` what the mode takes it to do."""
        return bool((mode.rows[self._first_diode :] @ np.append(x, 1) <= NEGLIGIBLE).all())

    def measure(self, mode: Mode, probe: Probe, x: Floats) -> float:
        """A voltage or a current in one mode; 0 if it floats."""
        return float(self.probe_row(mode, probe) @ np.append(x, 1))

    def probe_row(self, mode: Mode, probe: Probe) -> Floats:
        """The same as a row that acts on ``[x, 1]``."""
        found = self.analysis.solve(mode.closed, [probe])
        return self._row(found.outputs[0] if found else {})

    def fit_transistors(self, modes: list[Mode], x: Floats) -> None:
        """Correct the on-resistances that depend on the operating point, and the gates' levels."""
        netlist, gates = self._network.netlist, self._network.gates
        switches = {part.name: part for part in self._network.branches}
        for part in (part for part in self._network.stage.parts if part.kind in "MQ"):
            closing = [mode for mode in modes if gates.is_on(part.name, mode.setting)]
            currents = (abs(self.measure(mode, Probe(branch=part.name), x)) for mode in closing)
            current = max([LEAST_CURRENT, *currents])
            if part.kind == "Q":
                gates.levels[part.name] = current / FORCED_GAIN
                ohms = bipolar_resistance(netlist, part, current)
            else:
                if closing and gates.drives[part.name].waveform.from_ground:
                    gates.levels[part.name] = self._gate_voltage(part, closing, x, current)
                ohms = mosfet_resistance(netlist, part, gates.levels[part.name])
            netlist.parameters.estimate(switches[part.name].value, ohms)

    def _gate_voltage(self, part: Part, modes: list[Mode], x: Floats, current: float) -> float:
        """The gate-source voltage of a MOSFET whose gate is driven from the ground."""
        netlist, gates = self._network.netlist, self._network.gates
        sign, least, _ = threshold(netlist, part)
        source = max(sign * self.measure(m, Probe((part.nodes[1], GROUND)), x) for m in modes)
        level = gates.drives[part.name].waveform.level or 0.0
        # It is fully on if it drops less than its overdrive.
        gate = level - source
        if gate > least and mosfet_resistance(netlist, part, gate) * current < gate - least:
            gates.assumed.discard(part.name)
            return gate
        gate = level if sign > 0 and level > least else usual_gate_voltage(netlist, part)
        netlist.warnings.append(
            f"The gate of {part.name} is driven to {sign * level + 0:g} V from the ground, which "
            f"does not turn it on with its source at {sign * source:.3g} V. It is taken to have a "
            f"floating driver of {gate:g} V, which the board then needs."
        )
        return gate

    def _row(self, terms: Sum) -> Floats:
        sources = (c * self._values[name] for name, c in terms.items() if name not in self.states)
        return np.array([*(terms.get(name, 0) for name in self.states), sum(sources)], float)
