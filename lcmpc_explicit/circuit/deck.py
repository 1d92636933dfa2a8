"""A netlist's power stage, with its own models, in the form that ngspice takes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise

from lcmpc_explicit.circuit.gates import ends
from lcmpc_explicit.circuit.netlist import GROUND, Part
from lcmpc_explicit.circuit.network import Network
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem.file.expression import Scope

_LEAST_OHMS = 1e-6  # ngspice takes no resistance of 0
_LEAST_DIODE_OHMS = 1e-4  # keeps the corner of an ideal diode soft enough to converge
_SWITCH_OFF_OHMS = 1e12  # SPICE's default
_DIODE_OFF_OHMS = 1e9  # for an ideal diode whose model gives none
_STEP_RISE = 1e-6  # of the time at which a source steps: how long the step takes
_RATINGS = ("iave", "vpk", "vds", "qg", "ron", "irms", "diss")  # LTspice's; they change nothing

Stretch = tuple[float, dict[str, float]]  # from this time on, the parameters have these values


class Deck:
    """Writes a network for ngspice.

    Every name is replaced and every value is evaluated here. So no text of the user's netlist
    reaches ngspice, where it might be run as a command.
    """

    def __init__(self, network: Network) -> None:
        self._network = network
        self._parts = network.netlist.parts
        nodes = dict.fromkeys([GROUND, *(node for part in self._parts for node in part.nodes)])
        self._nodes = {node: f"n{k}" if k else "0" for k, node in enumerate(nodes)}
        self._names = {
            part.name.lower(): f"{part.kind.lower()}{k}" for k, part in enumerate(self._parts)
        }

    def name(self, part: str) -> str:
        """What ngspice calls a part."""
        return self._names[part.lower()]

    def vectors(self, state: str) -> dict[str, float]:
        """A state, as weights on ngspice's vectors."""
        found: dict[str, float] = {}
        for weight, part in self._network.probes[state]:
            terms = [(f"{self.name(part.name)}#branch", weight)]
            if part.kind == "C":
                terms = [
                    (self._nodes[part.nodes[0]], weight),
                    (self._nodes[part.nodes[1]], -weight),
                ]
            for name, value in terms:
                found[name] = found.get(name, 0) + value
        return {name: weight for name, weight in found.items() if name != "0"}

    def lines(self, stretches: Sequence[Stretch], start: dict[str, float]) -> list[str]:
        """The deck, with ``start`` as the first value of each state.

        The gates' sources are marked external, so that ngspice asks the controller for them.
        """
        initial = {}
        for state, value in start.items():
            own = self._network.probes[state]
            for weight, part in own if own[0][1].kind == "C" else own[:1]:
                initial[part.name] = value if weight > 0 else -value
        lines = [line for part in self._parts for line in self._part(part, stretches, initial)]
        return ["power stage", *lines, ".options method=gear rshunt=1e10"]

    def _part(
        self, part: Part, stretches: Sequence[Stretch], initial: dict[str, float]
    ) -> Iterator[str]:
        name = self.name(part.name)
        nodes = " ".join(self._nodes[node] for node in part.nodes)
        if part.model:
            yield from self._modelled(part, name, nodes, stretches)
            return
        values = [(time, own[part.value]) for time, own in stretches]
        first = values[0][1]
        others = [self.name(other) for other in part.others]
        steps = any(value != first for _, value in values)
        if steps and part.kind not in "RVI":
            raise InputError(f"step: {part.name} would change; only resistors and sources can step")
        if part.name in self._network.gates.sources:
            yield f"{name} {nodes} external"
        elif part.kind == "K":
            pairs = [(one, other) for k, one in enumerate(others) for other in others[:k]]
            yield from (f"{name}{one}{other} {one} {other} {first!r}" for one, other in pairs)
        elif part.kind == "R" and steps:
            text = repr(max(first, _LEAST_OHMS))
            for time, value in values[1:]:
                text = f"(time > {time!r} ? {max(value, _LEAST_OHMS)!r} : {text})"
            yield f"b{name} {nodes} i={self._voltage(part)}/{text}"
        elif steps:
            levels = dict(values)
            points = " ".join(
                f"{t!r} {old!r} {t * (1 + _STEP_RISE)!r} {new!r}"
                for (_, old), (t, new) in pairwise(levels.items())
            )
            yield f"{name} {nodes} pwl(0 {levels[0]!r} {points})"
        elif part.wave:
            arguments = part.points[:7] if part.wave == "pulse" else part.points
            yield f"{name} {nodes} {part.wave}({' '.join(map(repr, arguments))})"
        else:
            tail = f" ic={initial[part.name]!r}" if part.name in initial else ""
            value = max(first, _LEAST_OHMS) if part.kind == "R" else first
            yield f"{name} {nodes} {' '.join(others)} {value!r}{tail}"

    def _voltage(self, part: Part) -> str:
        first, second = (f"v({self._nodes[n]})" if n != GROUND else "0" for n in ends(part))
        return f"({first}-{second})"

    def _switch_model(
        self, part: Part, own: dict[str, float], values: dict[str, float]
    ) -> dict[str, float]:
        """The values of ngspice's SW model, from those of any dialect's switch."""
        branch = next((one for one in self._network.branches if one.name == part.name), None)
        on = max(values[branch.value] if branch else own.get("ron", 1), _LEAST_OHMS)
        off = own.get("roff", _SWITCH_OFF_OHMS)
        closing, opening = (own.get(key, own.get("vt", 0)) for key in ("von", "voff"))
        if closing < opening:  # it closes at a low voltage, which SW cannot express otherwise
            on, off = off, on
        hysteresis = max(own.get("vh", 0), 0)
        return {"vt": (closing + opening) / 2, "vh": hysteresis, "ron": on, "roff": off}

    def _ideal_diode_current(self, part: Part, own: dict[str, float]) -> str:
        """ngspice lacks LTspice's piecewise linear diode, so it becomes a behavioural source."""
        size = part.options.get("area", 1) * part.options.get("m", 1)
        on = max(own.get("ron", 1) / size, _LEAST_DIODE_OHMS)
        off = own.get("roff", _DIODE_OFF_OHMS)
        voltage = self._voltage(part)
        return f"uramp({voltage}-{own.get('vfwd', 0)!r})/{on!r}+{voltage}/{off!r}"

    def _modelled(
        self, part: Part, name: str, nodes: str, stretches: Sequence[Stretch]
    ) -> Iterator[str]:
        assert part.model
        kind = part.model.kind
        values = stretches[0][1]
        own = {
            key: Scope(values).numbers(text, key)
            for key, text in part.model.values.items()
            if key.isalnum() and key.isascii()
        }
        options = " ".join(f"{key}={value!r}" for key, value in part.options.items())
        if part.kind == "S":
            kind = "sw"
            own = self._switch_model(part, own, values)
        elif kind == "d" and {"vfwd", "ron"} & own.keys():
            yield f"b{name} {nodes} i={self._ideal_diode_current(part, own)}"
            return
        else:
            own = {key: value for key, value in own.items() if key not in _RATINGS}
            if kind in ("nmos", "pmos"):  # these need a bulk node, which is tied to the source
                nodes += f" {self._nodes[part.nodes[-1]]}"
        flag = "pchan" if "pchan" in part.model.flags else ""
        yield f"{name} {nodes} {name}model {options}"
        yield f".model {name}model {kind} {flag} {' '.join(f'{k}={v!r}' for k, v in own.items())}"
