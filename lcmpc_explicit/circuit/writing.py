"""The text of an imported problem file."""

import json
import math
import re
import textwrap
import zlib
from typing import Any, NamedTuple

from lcmpc_explicit.circuit.formulas import Formulas
from lcmpc_explicit.circuit.modes import Operation
from lcmpc_explicit.circuit.network import Network
from lcmpc_explicit.circuit.parts import natural
from lcmpc_explicit.problem import Timer
from lcmpc_explicit.problem.limits import MAX_NAME_LENGTH

_STAMP = "# Written by `lcmpc import`, which replaces this file only while it is unedited: {:08x}\n"
_PREFIXES = dict(zip(range(-12, 12, 3), ("p", "n", "u", "m", "", "k", "M", "G"), strict=True))
_AMBIGUOUS = ("MF", "MH")  # a problem file refuses these, as they could mean milli or mega
_COMMENT_WIDTH = 98
_LONGEST_COMMENT = 2000  # characters; a netlist's title can be of any length


class Draft(NamedTuple):
    """What the netlist decides of a problem file. The limits and the cycle are proposed later."""

    network: Network
    operation: Operation
    formulas: Formulas
    inputs: list[str]
    sample_time: float
    outputs: list[tuple[str, float]]  # as the user named each, and its reference
    timer: Timer | None

    def text(
        self, modes: list[int], lower: list[float], upper: list[float], mpc: dict[str, Any]
    ) -> str:
        """The whole file, with these proposals for the cycle, the constraints and the MPC.

        Without ``modes`` it is that of a regulator, which needs neither a cycle nor ``mpc``.
        """
        sections = [
            self._heading(),
            self._parameters(),
            self._plant(),
            self._conduction(),
            self._proposals(modes, lower, upper, mpc),
            self._board(),
        ]
        return _stamped("\n\n".join("\n".join(lines) for lines in sections if lines) + "\n")

    def _heading(self) -> list[str]:
        netlist = self.network.netlist
        return [
            *_comment(f"From {netlist.path.name}: {netlist.title}".rstrip(": ")),
            "#",
            "# Idealised or ignored:",
            *(line for note in dict.fromkeys(netlist.notes) for line in _comment(note, "- ")),
            *(["#", "# Warnings:"] if netlist.warnings else []),
            *(line for one in dict.fromkeys(netlist.warnings) for line in _comment(one, "- ")),
            "",
            _entry("name", netlist.path.stem[:MAX_NAME_LENGTH].strip() or "circuit"),
        ]

    def _parameters(self) -> list[str]:
        derivatives, outputs, conduction, sensors, _ = self.formulas
        formulas = [*derivatives.values(), *outputs, *conduction.values(), *sensors.values()]
        formulas += self.weights()
        needed = self.network.netlist.parameters.needed_by(formulas)
        return [
            "[parameters]",
            *(_entry(name, self._parameter(name)) for name in needed),
            "",
            *_comment(
                "For a regulator that holds the output while the supply and the load vary, add "
                "[ranges] and [tolerances] on any of these names."
            ),
        ]

    def _plant(self) -> list[str]:
        states, stopped = self.operation.states, self.formulas.unidirectional
        stops = ["# A diode stops these at 0.", _entry("unidirectional", stopped)]
        return [
            "[plant]",
            *(line for name in states for line in _comment(f"{name} is {self._meaning(name)}.")),
            _entry("states", states),
            *(line for k in range(len(self.inputs)) for line in _comment(self._driven(k))),
            _entry("inputs", self.inputs),
            _entry("control_set", [list(mode.setting) for mode in self.operation.modes]),
            *_comment(", ".join(name for name, _ in self.outputs)),
            _entry("outputs", self.formulas.outputs),
            _entry("sample_time", self._quantity(self.sample_time, "s")),
            *(stops if stopped else []),
            "",
            "[plant.derivatives]",
            *(_entry(name, text) for name, text in self.formulas.derivatives.items()),
        ]

    def _conduction(self) -> list[str]:
        if not self.formulas.conduction:
            return []
        return [
            "[conduction]",
            "# The equations are true only while these hold.",
            *(_entry(json.dumps(name), text) for name, text in self.formulas.conduction.items()),
        ]

    def _proposals(
        self, modes: list[int], lower: list[float], upper: list[float], mpc: dict[str, Any]
    ) -> list[str]:
        units = [_unit(name) for name in self.operation.states]
        nominal = [
            "# Proposed. Delete modes to have them searched for.",
            _entry("period", len(modes)),
            _entry("modes", modes),
            "",
            "[mpc]",
            "# Proposed. Q weighs each state by its stored energy.",
            *(_entry(key, value) for key, value in ({"Q": self.weights()} | mpc).items()),
        ]
        return [
            "[constraints]",
            "# Proposed, from the operating point. Put your parts' real limits here.",
            _entry("lower", list(map(self._quantity, lower, units))),
            _entry("upper", list(map(self._quantity, upper, units))),
            "",
            "[cycle]",
            _entry("reference", [self._quantity(y, _unit(name)) for name, y in self.outputs]),
            *(nominal if modes else []),
        ]

    def _board(self) -> list[str]:
        if not self.timer:
            return []
        dead_time = []
        if self.timer.dead_time:
            dead_time = [
                "# From the netlist's gate sources. Add the time that your gates take to switch.",
                _entry("dead_time", self._quantity(self.timer.dead_time, "s")),
            ]
        elif has_leg(self.network):
            dead_time = ['# The netlist shows no dead time. Add yours, as in dead_time = "50 ns".']
        return [
            "[timer]",
            "# The sample is one switching period, and a pulse has this many steps of width.",
            _entry("levels", self.timer.levels),
            *dead_time,
            "",
            "[sensors]",
            "# What the ADC reads at the start of each period. A supply's sensor may be deleted.",
            *(_entry(name, text) for name, text in self.formulas.sensors.items()),
            "",
            "[hardware]",
            "# Each answer takes effect one period later. Add your clock, your measurement_error",
            "# and an [adc] section, so that the proof and the check of the time cover them.",
            _entry("delay", 1),
        ]

    def weights(self) -> list[str]:
        """Each state's inductance or capacitance, over that of the capacitor with most energy."""
        network = self.network
        values = self.network.netlist.parameters.values
        sizes = {
            network.stores[part.name]: part.value
            for part in network.branches
            if part.name in network.stores
        }
        sizes |= {network.stores[core.name]: core.windings[0].value for core in network.cores}
        point = dict(zip(self.operation.states, self.operation.x, strict=True))
        main = max(point, key=lambda name: (name[0] == "v", values[sizes[name]] * point[name] ** 2))
        return ["1" if name == main else f"{sizes[name]}/{sizes[main]}" for name in point]

    def _meaning(self, state: str) -> str:
        (_, part), *rest = self.network.probes[state]
        first, second = part.card.text.split()[1:3]
        if part.kind == "C":
            return f"the voltage of {part.name} from {first} to {second}, without any ESR"
        if is_reversed := state in self.network.reversed:
            first, second = second, first
        if rest:
            direction = f" from {first} to {second}" if is_reversed else ""
            return f"the magnetising current, as {part.name} would carry it{direction}"
        return f"the current in {part.name}, from {first} to {second}"

    def _driven(self, index: int) -> str:
        drives = sorted(self.network.gates.drives.items(), key=lambda one: natural(one[0]))
        on, off = (
            ", ".join(name for name, one in drives if one[:2] == (index, when)) for when in (1, 0)
        )
        return f"{self.inputs[index]} = 1 turns {on} on" + (f", and {off} off." if off else ".")

    def _parameter(self, name: str) -> str | float:
        parameters = self.network.netlist.parameters
        if not re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", parameters.texts[name]):
            return parameters.texts[name]
        return self._quantity(parameters.values[name], parameters.units[name])

    def _quantity(self, value: float, unit: str) -> str | float:
        """Text such as "47 uH", or a plain number if its suffix could be misread."""
        # The small term keeps a rounded logarithm from turning 1 mH into 1000 uH.
        power = 3 * math.floor(math.log10(abs(value) or 1) / 3 + 1e-12)
        if not unit or power not in _PREFIXES:
            return value
        suffix = _PREFIXES[power] + unit
        if suffix in {*_AMBIGUOUS, *self.network.netlist.parameters.texts, *self.inputs}:
            return value
        return f"{value / 10.0**power:.12g} {suffix}"


def has_leg(network: Network) -> bool:
    """Whether some input drives two switches in complement, which then need a dead time."""
    return any(one.input is not None and not one.when for one in network.gates.drives.values())


def is_unedited(text: str) -> bool:
    """Whether this is a file as `Draft.text` wrote it."""
    return text == _stamped(text.partition("\n")[2])


def _stamped(body: str) -> str:
    return _STAMP.format(zlib.crc32(body.encode())) + body


def _unit(name: str) -> str:
    """The unit of a state or an output, whose name starts with v or i."""
    return "V" if name[0] in "vV" else "A"


def _entry(key: str, value: Any) -> str:
    return f"{key} = {json.dumps(value, ensure_ascii=False)}"


def _comment(text: str, bullet: str = "") -> list[str]:
    printable = "".join(
        letter if letter.isprintable() else " " for letter in text[:_LONGEST_COMMENT]
    )
    return textwrap.wrap(
        printable,
        _COMMENT_WIDTH,
        initial_indent=f"# {bullet}",
        subsequent_indent="# " + " " * len(bullet),
    )
