"""A netlist's power stage, with its own models, in the form that ngspice takes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from lcmpc_explicit.circuit.gates import ends
from lcmpc_explicit.circuit.netlist import GROUND, Part
from lcmpc_explicit.circuit.network import Network
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem.file.expression import Scope

_LEAST_OHMS = 1e-6  # ngspice takes no resistance of 0
_RATINGS = ("iave", "vpk", "vds", "qg", "ron", "irms", "diss")  # LTspice's; they change nothing

Stretch = tuple[float, dict[str, float]]  # from this time on, the parameters have these values


class Deck:
    """ngspice sees numbers and names of ours alone, so nothing in a netlist can command it."""

    def __init__(self, network: Network) -> None:
        self._network, self._parts = network, network.netlist.parts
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
        """The gates' sources are external. ``start`` has the first value of each store's state."""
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
        name, nodes = self.name(part.name), " ".join(self._nodes[node] for node in part.nodes)
        if part.model:
            yield from self._modelled(part, name, nodes, stretches)
            return
        values = [(time, own[part.value]) for time, own in stretches]
        first, others = values[0][1], [self.name(other) for other in part.others]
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
            corners = zip(
                list(levels)[1:], levels.values(), list(levels.values())[1:], strict=False
            )
            points = " ".join(
                f"{t!r} {old!r} {t * (1 + 1e-6)!r} {new!r}" for t, old, new in corners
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
        return (
            "("
            + "-".join(f"v({self._nodes[node]})" if node != GROUND else "0" for node in ends(part))
            + ")"
        )

    def _modelled(
        self, part: Part, name: str, nodes: str, stretches: Sequence[Stretch]
    ) -> Iterator[str]:
        assert part.model
        kind, values = part.model.kind, stretches[0][1]
        own = {
            key: Scope(values).numbers(text, key)
            for key, text in part.model.values.items()
            if key.isalnum() and key.isascii()
        }
        options = " ".join(f"{key}={value!r}" for key, value in part.options.items())
        if part.kind == "S":
            branch = next((one for one in self._network.branches if one.name == part.name), None)
            ohms = values[branch.value] if branch else own.get("ron", 1)
            closing, opening = own.get("von", own.get("vt", 0)), own.get("voff", own.get("vt", 0))
            on, off = max(ohms, _LEAST_OHMS), own.get("roff", 1e12)
            on, off = (off, on) if closing < opening else (on, off)
            kind, own = (
                "sw",
                {
                    "vt": (closing + opening) / 2,
                    "vh": max(own.get("vh", 0), 0),
                    "ron": on,
                    "roff": off,
                },
            )
        elif kind == "d" and {"vfwd", "ron"} & own.keys():  # LTspice's ideal diode
            size, voltage = (
                part.options.get("area", 1) * part.options.get("m", 1),
                self._voltage(part),
            )
            forward = (
                f"uramp({voltage}-{own.get('vfwd', 0)!r})/{max(own.get('ron', 1) / size, 1e-4)!r}"
            )
            yield f"b{name} {nodes} i={forward}+{voltage}/{own.get('roff', 1e9)!r}"
            return
        else:
            own = {key: value for key, value in own.items() if key not in _RATINGS}
            nodes += f" {self._nodes[part.nodes[-1]]}" * (kind in ("nmos", "pmos"))
        flag = "pchan" * ("pchan" in part.model.flags)
        yield f"{name} {nodes} {name}model {options}"
        yield f".model {name}model {kind} {flag} {' '.join(f'{k}={v!r}' for k, v in own.items())}"
