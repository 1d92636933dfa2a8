"""The equations of all modes as one formula each, in the netlist's own names."""

import itertools
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import sympy

from lcmpc_explicit.circuit.analysis import Analysis, Probe, Sum
from lcmpc_explicit.circuit.network import Network
from lcmpc_explicit.circuit.positions import Mode
from lcmpc_explicit.circuit.stops import Stop
from lcmpc_explicit.errors import InputError

_LONGEST = 20  # operations in a coefficient; a longer one becomes a parameter


class Formulas(NamedTuple):
    """Expressions of a problem file."""

    derivatives: dict[str, str]
    outputs: list[str]
    conduction: dict[str, str]
    sensors: dict[str, str]
    unidirectional: list[str]


def write_formulas(
    network: Network,
    outputs: list[Probe],
    modes: list[Mode],
    inputs: list[str],
    sensors: Mapping[str, Probe | str],
    stops: Mapping[str, Stop],
) -> Formulas:
    """Derive each mode's equations in symbols, and join them into one formula for each quantity.

    A term that only some modes have is multiplied by a factor such as ``(1 - S1)``. The diodes of
    ``stops`` need not conduct throughout, so they get no condition that says so.
    """
    writer = _Writer(network, modes, inputs)
    probes = [*outputs, *(one for one in sensors.values() if isinstance(one, Probe))]
    probes = outputs + [probe for probe in probes if probe not in outputs]
    analysis = Analysis(network, probes, sympy.Symbol, writer.tidy)
    solved = [found for mode in modes if (found := analysis.solve(mode.closed))]
    if len(solved) < len(modes):
        raise InputError(f"{network.netlist.path}: its equations have no solution; check its gains")
    conduction = {}
    stopping = {name for stop in stops.values() for name in stop.diodes}
    for k, diode in enumerate(network.diodes()):
        own = [
            (diode.name in mode.closed, one.diodes[k])
            for mode, one in zip(modes, solved, strict=True)
        ]
        if diode.name not in stopping and any(terms for on, terms in own if on):
            sums = [terms if on else {} for on, terms in own]
            conduction[f"{diode.name} conducts"] = f"{writer.join(sums)} >= 0"
        if not all(on for on, _ in own):
            sums = [{} if on else terms | {diode.others[1]: -1} for on, terms in own]
            conduction[f"{diode.name} blocks"] = f"{writer.join(sums)} <= 0"
            for rating in diode.others[2:]:
                sums = [{} if on else terms | {rating: 1} for on, terms in own]
                conduction[f"{diode.name} does not break down"] = f"{writer.join(sums)} >= 0"
    # A switch or its body diode would let the current reverse, so nothing may drive it backwards.
    for state, stop in stops.items():
        drives = []
        for mode, one in zip(modes, solved, strict=True):
            rate = one.rates[analysis.states.index(state)]
            terms = {name: coefficient for name, coefficient in rate.items() if name != state}
            if mode.closed.isdisjoint(stop.diodes) and terms.keys() & analysis.states:
                drives.append(writer.fraction([terms] * len(modes))[0])
        for k, text in enumerate(dict.fromkeys(drives)):
            conduction[f"{state} is not driven backwards{f' ({k + 1})' * (k > 0)}"] = f"{text} >= 0"
    derivatives = {
        name: writer.rate([one.rates[i] for one in solved])
        for i, name in enumerate(analysis.states)
    }
    texts = [writer.join([one.outputs[i] for one in solved]) for i in range(len(probes))]
    readings = {
        name: texts[probes.index(one)] if isinstance(one, Probe) else one
        for name, one in sensors.items()
    }
    return Formulas(derivatives, texts[: len(outputs)], conduction, readings, list(stops))


def _text(expression: Any) -> str:
    return str(sympy.sstr(expression)).replace("**", "^")


class _Writer:
    def __init__(self, network: Network, modes: list[Mode], inputs: list[str]) -> None:
        self._parameters = network.netlist.parameters
        self._inputs = inputs
        self._settings = [mode.setting for mode in modes]
        self._named = dict[Any, Any]()
        stores = [part.value for part in network.branches if part.kind in "LC"]
        self._stores = set(map(sympy.Symbol, [*stores, *network.mutual.values()]))

    def tidy(self, value: Any) -> Any:
        """Factor a coefficient. If it is still long, define a parameter for it and return that."""
        value = sympy.sympify(value)
        if not value.has(sympy.Add) and len(value.free_symbols) < _LONGEST / 2:
            return value
        # Once a name stands for a part of it, little would cancel, and factoring is slow.
        if (
            value.free_symbols.isdisjoint(self._named.values())
            and sympy.count_ops(value) < 2 * _LONGEST
        ):
            value = sympy.factor(value)
            if sympy.count_ops(value) <= _LONGEST:
                return value
        if value not in self._named:
            name = self._parameters.define(
                f"k{len(self._named) + 1}", _text(value), "a coefficient"
            )
            self._named[value] = sympy.Symbol(name)
        return self._named[value]

    def rate(self, sums: list[Sum]) -> str:
        """A derivative, written as a voltage over an inductance or a current over a capacitance."""
        text, divisor = self.fraction(sums)
        below = _text(divisor) if divisor.is_Atom else f"({_text(divisor)})"
        return text if divisor == 1 else f"({text}) / {below}"

    def fraction(self, sums: list[Sum]) -> tuple[str, Any]:
        """The text of that voltage or current, and its divisor."""
        divisor = sympy.S.One
        for coefficient in (c for terms in sums for c in terms.values()):
            for factor in sympy.Mul.make_args(sympy.denom(coefficient)):
                if factor.free_symbols and factor.free_symbols <= self._stores:
                    divisor = sympy.lcm(divisor, factor)
        scaled = [{name: c * divisor for name, c in terms.items()} for terms in sums]
        return self.join(scaled), divisor

    def join(self, sums: list[Sum]) -> str:
        """One expression that equals ``sums[k]`` when the inputs are those of mode k."""
        where = defaultdict[tuple[str, Any], list[int]](list)
        for mode, terms in enumerate(sums):
            for name, coefficient in terms.items():
                for piece in _pieces(coefficient):
                    where[name, piece].append(mode)
        groups = defaultdict[tuple[int, ...], dict[str, Any]](dict)
        for (name, piece), modes in where.items():
            groups[tuple(modes)][name] = groups[tuple(modes)].get(name, 0) + piece
        signed = []
        for shared, terms in groups.items():
            own = [_term(name, coefficient) for name, coefficient in terms.items()]
            if factor := self._indicator(shared):
                sign = max(one for one, _ in own)
                inner = _sum([(sign * one, text) for one, text in own])
                own = [(sign, f"{factor}*({inner})" if len(own) > 1 else f"{factor}*{inner}")]
            signed += own
        return _sum(signed)

    def _indicator(self, modes: tuple[int, ...]) -> str:
        """The shortest product that is 1 in just these modes, or else a sum of products."""
        wanted = [self._settings[k] for k in modes]
        count = len(self._inputs)

        def product(setting: tuple[int, ...], places: tuple[int, ...] | range) -> str:
            return "*".join(
                self._inputs[i] if setting[i] else f"(1 - {self._inputs[i]})" for i in places
            )

        for size in range(count + 1):
            for places in itertools.combinations(range(count), size):
                matching = [s for s in self._settings if all(s[i] == wanted[0][i] for i in places)]
                if matching == wanted:
                    return product(wanted[0], places)
        return f"({' + '.join(product(setting, range(count)) for setting in wanted)})"


def _pieces(coefficient: Any) -> list[Any]:
    """Split a coefficient into summands that other modes may share.

    For example, ``(a*R1 + a*R2 + R1*R2)/(R1 + R2)`` gives ``a`` and ``R1*R2/(R1 + R2)``.
    """
    above, below = sympy.fraction(sympy.factor(coefficient))
    parts = defaultdict[Any, Any](int)
    for term in sympy.Add.make_args(sympy.expand(above)):
        key = term
        if below.free_symbols:  # group the terms by their factor that the denominator lacks
            key = term.as_independent(*below.free_symbols, as_Add=False)[0].as_coeff_Mul()[1]
        parts[key] += term
    return [sympy.factor(part / below) for part in parts.values()]


def _term(name: str, coefficient: Any) -> tuple[int, str]:
    """The sign and the text of a coefficient times a state or a source."""
    sign = -1 if sympy.sympify(coefficient).could_extract_minus_sign() else 1
    size = sympy.sympify(sign * coefficient)
    if size.is_Add:
        return sign, f"({_text(size)})*{name}"
    above, below = sympy.fraction(size)
    text = name
    if above != 1:
        text = f"({_text(above)})*{name}" if above.is_Add else f"{_text(above)}*{name}"
    if below != 1:
        text += f"/{_text(below)}" if below.is_Atom else f"/({_text(below)})"
    return sign, text


def _sum(terms: list[tuple[int, str]]) -> str:
    """Join signed terms, with the positive ones first."""
    if not terms:
        return "0"
    (sign, first), *rest = sorted(terms, key=lambda term: -term[0])
    tail = "".join(f" {'+' if one > 0 else '-'} {text}" for one, text in rest)
    return f"{'' if sign > 0 else '-'}{first}{tail}"
