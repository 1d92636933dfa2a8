"""The state equations of a network with some of its switches and diodes closed.

The unknowns are each node's voltage, each branch's current and each state's rate. A column is a
pair, such as ``("v", node)``; those of kind "x" (a state) and "s" (a source) are known.
"""

import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from lcmpc_explicit.circuit.elimination import (
    MINUS_ONE,
    ONE,
    Column,
    Entry,
    Row,
    Tidy,
    add_to,
    eliminate,
    named,
    negated,
)
from lcmpc_explicit.circuit.network import Network
from lcmpc_explicit.circuit.parts import GROUND, Part
from lcmpc_explicit.errors import InputError

_Term = tuple[Column, Entry]
Sum = dict[str, Any]  # the coefficient of each state and of each source's parameter


class Probe(NamedTuple):
    """The voltage between two nodes, or else the current in a branch."""

    nodes: tuple[str, ...] = ()
    branch: str = ""


class Equations(NamedTuple):
    """The equations of one mode."""

    rates: list[Sum]  # of the states
    outputs: list[Sum]
    diodes: list[Sum]  # the current of each that conducts, and the voltage of each that does not


class Analysis:
    """Nodal analysis of one network, in any of its modes.

    ``value`` gives each parameter, as a float or as a symbol. ``tidy`` simplifies a coefficient.
    """

    def __init__(
        self, network: Network, outputs: list[Probe], value: Callable[[str], Any], tidy: Tidy
    ) -> None:
        self._network = network
        self._outputs = outputs
        self._value = value
        self._tidy = tidy
        self.dependent = self._dependent_states(list(network.stores.values()))
        self.states = [name for name in network.probes if ("x", name) not in self.dependent]
        # The rates of the states are tied in the same way as the states.
        self._ties: list[Row] = [
            {
                ("d", name): entry
                for (kind, name), entry in (row | {column: MINUS_ONE}).items()
                if kind == "x"
            }
            for column, row in self.dependent.items()
        ]
        self._ideal_ties = self._count_ties(None)

    def _dependent_states(self, order: list[str]) -> dict[Column, Row]:
        """The states that others fix, each as a sum of those and of the sources.

        A loop of capacitors or a cut set of inductors ties states together, whatever the switches
        do. Of each such group, the last in ``order`` is taken as the dependent one.
        """
        ties = eliminate(list(self._rows(None, False)), _is_internal, self._tidy)[1]
        dependent: dict[Column, Row] = {}
        pivots: set[Column] = set()
        left = ties
        while left:
            if not (own := [name for kind, name in left[0] if kind == "x"]):
                names = " and ".join(name for _, name in left[0])
                raise InputError(
                    f"{self._network.netlist.path}: the source {names} is shorted or left open, or "
                    "is in a loop or in series with other sources alone; check its nodes"
                )
            pivots.add(("x", max(own, key=order.index)))
            dependent, left = eliminate(ties, pivots.__contains__, self._tidy)
        return dependent

    def is_admissible(self, closed: set[str]) -> bool:
        """Whether closing just these shorts no source or capacitor, and opens no inductor."""
        return self._count_ties(closed) == self._ideal_ties

    def solve(self, closed: set[str], outputs: list[Probe] | None = None) -> Equations | None:
        """The equations; None if they leave a rate, an output or a diode undecided.

        ``outputs`` stand in for those of the analysis.
        """
        network = self._network
        outputs = self._outputs if outputs is None else outputs
        rows = [*self._rows(closed, False), *self._ties]
        probes = outputs + [
            Probe(branch=part.name) if part.name in closed else Probe(part.nodes)
            for part in network.diodes()
        ]
        for k, probe in enumerate(probes):
            terms = [(("i", probe.branch), ONE)] if probe.branch else _across(probe.nodes)
            rows.append(self._row((("y", str(k)), MINUS_ONE), *terms))

        def is_unknown(column: Column) -> bool:
            return _is_internal(column) or (column[0] == "x" and column[1] not in self.states)

        try:
            solved, left = eliminate(rows, is_unknown, self._tidy)
        except ZeroDivisionError:  # a pivot is lost to rounding
            return None
        wanted = [("d", name) for name in self.states] + [("y", str(k)) for k in range(len(probes))]
        if left or any(one not in solved or any(map(is_unknown, solved[one])) for one in wanted):
            return None
        sums = [{name: entry.value for (_, name), entry in solved[one].items()} for one in wanted]
        n, ny = len(self.states), len(outputs)
        return Equations(sums[:n], sums[n : n + ny], sums[n + ny :])

    def _count_ties(self, closed: set[str] | None) -> int:
        """How many independent equations tie states and sources, if small resistances are 0."""
        rows = [
            {column: Entry(entry.residue, 1.0) for column, entry in row.items()}
            for row in self._rows(closed, True)
        ]
        ties = eliminate(rows, _is_internal, lambda _: 1.0)[1]
        return len(eliminate(ties, lambda _: True, lambda _: 1.0)[0])

    def _row(self, *terms: _Term) -> Row:
        row: Row = {}
        for column, entry in terms:
            is_reversed = column[0] in ("x", "d") and column[1] in self._network.reversed
            if column != ("v", GROUND):
                add_to(row, column, negated(entry) if is_reversed else entry, self._tidy)
        return row

    def _minus(self, name: str, column: Column) -> list[_Term]:
        """The term of minus a parameter times an unknown; none if that parameter is 0."""
        if name == "1":
            return [(column, MINUS_ONE)]
        actual = self._network.netlist.parameters.values.get(name)
        return [(column, named(name, self._value(name), actual))] if actual else []

    def _rows(self, closed: set[str] | None, ideal: bool) -> Iterator[Row]:
        """The law of each branch and core, and Kirchhoff's current law at each node.

        If ``closed`` is None, every switch and diode is taken as an arbitrary resistor. With
        ``ideal``, closed switches and parasitic resistors are wires.
        """
        network = self._network
        currents = dict[str, list[_Term]]()
        for part in network.branches:
            for node, sign in zip(part.nodes, (ONE, MINUS_ONE), strict=True):
                currents.setdefault(node, []).append((("i", part.name), sign))
            yield from (self._row(*terms) for terms in self._law(part, closed, ideal))
        yield from (self._row(*terms) for node, terms in currents.items() if node != GROUND)
        for name, windings, turns in network.cores:
            state = network.stores[name]
            core = ("core", name)
            yield self._row((core, ONE), *self._minus(windings[0].value, ("d", state)))
            terms = [(("x", state), ONE)]
            for part, ratio in zip(windings, turns, strict=True):
                yield self._row(*_across(part.nodes), *self._minus(ratio, core))
                terms += self._minus(ratio, ("i", part.name))
            yield self._row(*terms)

    def _law(self, part: Part, closed: set[str] | None, ideal: bool) -> list[list[_Term]]:
        """The equations of one branch, each as terms that sum to 0."""
        network, kind, minus = self._network, part.kind, self._minus
        voltage = _across(part.nodes)
        current = [(("i", part.name), ONE)]
        if kind in "LC":
            if (state := network.stores.get(part.name)) is None:  # a winding of a core
                return []
            level, flow = (current, voltage) if kind == "L" else (voltage, current)
            flow = flow + minus(part.value, ("d", state))
            for (one, other), name in network.mutual.items():
                if one == part.name:
                    flow += minus(name, ("d", network.stores[other]))
            return [[*level, (("x", state), MINUS_ONE)], flow]
        # Whether a diode shorts anything depends on its direction, which is tested later.
        is_closed = part.name in (closed or ())
        if (kind in "SD" and closed is None) or (kind == "D" and ideal and is_closed):
            ohms = 1 + zlib.crc32(part.name.encode()) / 2**32  # no two are equal, or cancel
            return [[*voltage, (("i", part.name), named(f"{part.name} ", ohms))]]
        if kind in "SD" and not is_closed:
            return [current]
        if kind in "RSD":
            if ideal and (kind != "R" or part.name in network.parasitic):
                return [voltage]
            drop = self._source(part.others[0]) if kind == "D" else []
            return [voltage + minus(part.value, ("i", part.name)) + drop]
        own = voltage if kind in "VEH" else current
        if kind in "VI":
            return [own + self._source(part.value)]
        if kind in "FH":
            sensed = [b.name for b in network.branches if b.key == part.others[0]]
            return [own + [term for name in sensed for term in minus(part.value, ("i", name))]]
        control = ("control", part.name)
        return [own + minus(part.value, control), [(control, MINUS_ONE), *_across(part.controls)]]

    def _source(self, name: str) -> list[_Term]:
        return [(("s", name), MINUS_ONE)] if self._network.netlist.parameters.values[name] else []


def _across(nodes: tuple[str, ...]) -> list[_Term]:
    return [(("v", nodes[0]), ONE), (("v", nodes[1]), MINUS_ONE)]


def _is_internal(column: Column) -> bool:
    return column[0] not in ("x", "s")
