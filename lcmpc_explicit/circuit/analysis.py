"""The state equations of a network with some of its switches and diodes closed.

The unknowns are each node's voltage, each branch's current and each state's rate. A column is a
pair, such as ``("v", node)``; those of kind "x" (a state) and "s" (a source) are known.
"""

from __future__ import annotations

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
)
from lcmpc_explicit.circuit.netlist import GROUND, Part
from lcmpc_explicit.circuit.network import Network
from lcmpc_explicit.errors import InputError

_Term = tuple[Column, Entry]
Sum = dict[str, Any]  # the coefficient of each state and of each source's parameter


class Probe(NamedTuple):
    """The voltage between two nodes, or else the current in a branch."""

    nodes: tuple[str, ...] = ()
    branch: str = ""


class Equations(NamedTuple):
    """One mode."""

    rates: list[Sum]  # of the states
    outputs: list[Sum]
    diodes: list[Sum]  # the current of each that conducts, and the voltage of each that does not


class Analysis:
    """``value`` gives each parameter, as a float or a symbol; ``tidy`` simplifies an entry."""

    def __init__(
        self, network: Network, outputs: list[Probe], value: Callable[[str], Any], tidy: Tidy
    ) -> None:
        self._network, self._outputs, self._value, self._tidy = network, outputs, value, tidy
        # Loops of capacitors and cuts of inductors tie states together, whatever the switches do.
        ties = every = eliminate(list(self._rows(None, False)), _is_internal, tidy)[1]
        order, pivots = list(network.stores.values()), set[Column]()
        self.dependent = dict[Column, Row]()  # each as a sum of the others
        while ties:
            if not (own := [name for kind, name in ties[0] if kind == "x"]):
                names = " and ".join(name for _, name in ties[0])
                raise InputError(
                    f"{network.netlist.path}: the source {names} is shorted or left open, or is in "
                    "a loop or in series with other sources alone; check its nodes"
                )
            pivots.add(("x", max(own, key=order.index)))
            self.dependent, ties = eliminate(every, pivots.__contains__, tidy)
        self.states = [name for name in order if ("x", name) not in self.dependent]
        self._ties: list[Row] = [
            {
                ("d", name): entry
                for (kind, name), entry in (row | {column: MINUS_ONE}).items()
                if kind == "x"
            }
            for column, row in self.dependent.items()
        ]
        self._ideal_ties = self._count_ties(None)

    def is_admissible(self, closed: set[str]) -> bool:
        """Whether closing these shorts no source or capacitor, and the rest open no inductor."""
        return self._count_ties(closed) == self._ideal_ties

    def solve(self, closed: set[str]) -> Equations | None:
        """The equations; None if they leave a rate, an output or a diode undecided."""
        network, rows = self._network, [*self._rows(closed, False), *self._ties]
        probes = self._outputs + [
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
        except ZeroDivisionError:  # at these very values
            return None
        wanted = [
            *(("d", name) for name in self.states),
            *(("y", str(k)) for k in range(len(probes))),
        ]
        if left or any(one not in solved or any(map(is_unknown, solved[one])) for one in wanted):
            return None
        sums = [{name: entry.value for (_, name), entry in solved[one].items()} for one in wanted]
        n, ny = len(self.states), len(self._outputs)
        return Equations(sums[:n], sums[n : n + ny], sums[n + ny :])

    def _count_ties(self, closed: set[str] | None) -> int:
        """The independent equations among states and sources, if all small resistances were 0."""
        rows = [
            {column: Entry(entry.residue, 1.0) for column, entry in row.items()}
            for row in self._rows(closed, True)
        ]
        ties = eliminate(rows, _is_internal, lambda _: 1.0)[1]
        return len(eliminate(ties, lambda _: True, lambda _: 1.0)[0])

    def _row(self, *terms: _Term) -> Row:
        row: Row = {}
        for column, entry in terms:
            if column != ("v", GROUND):
                add_to(row, column, entry, self._tidy)
        return row

    def _minus(self, name: str, column: Column) -> list[_Term]:
        """The term of minus a parameter times an unknown; none if that parameter is 0."""
        if name == "1":
            return [(column, MINUS_ONE)]
        is_zero = not self._network.netlist.parameters.values.get(name)
        return [] if is_zero else [(column, named(name, self._value(name)))]

    def _rows(self, closed: set[str] | None, ideal: bool) -> Iterator[Row]:
        """With ``closed`` None, every switch and diode is some resistor."""
        network, currents = self._network, dict[str, list[_Term]]()
        for part in network.branches:
            for node, sign in zip(part.nodes, (ONE, MINUS_ONE), strict=False):
                currents.setdefault(node, []).append((("i", part.name), sign))
            yield from (self._row(*terms) for terms in self._law(part, closed, ideal))
        yield from (self._row(*terms) for node, terms in currents.items() if node != GROUND)
        for name, windings, turns in network.cores:
            state, core = network.stores[name], ("core", name)
            yield self._row((core, ONE), *self._minus(windings[0].value, ("d", state)))
            terms = [(("x", state), ONE)]
            for part, ratio in zip(windings, turns, strict=True):
                yield self._row(*_across(part.nodes), *self._minus(ratio, core))
                terms += self._minus(ratio, ("i", part.name))
            yield self._row(*terms)

    def _law(self, part: Part, closed: set[str] | None, ideal: bool) -> list[list[_Term]]:
        network, kind, minus = self._network, part.kind, self._minus
        voltage, current = _across(part.nodes), [(("i", part.name), ONE)]
        if kind in "LC":
            if (state := network.stores.get(part.name)) is None:  # a winding of a core
                return []
            level, flow = (current, voltage) if kind == "L" else (voltage, current)
            flow = flow + minus(part.value, ("d", state))
            for (one, other), name in network.mutual.items():
                flow += minus(name, ("d", network.stores[other])) if one == part.name else []
            return [[*level, (("x", state), MINUS_ONE)], flow]
        # Whether a diode shorts anything depends on its direction, which is tested later.
        if (kind in "SD" and closed is None) or (
            kind == "D" and ideal and part.name in (closed or ())
        ):
            return [[*voltage, (("i", part.name), named(f"{part.name} ", 1))]]
        if kind in "SD" and part.name not in (closed or ()):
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
            sensed = [b.name for b in network.branches if b.name.lower() == part.others[0]]
            return [own + [term for name in sensed for term in minus(part.value, ("i", name))]]
        control = ("control", part.name)
        return [own + minus(part.value, control), [(control, MINUS_ONE), *_across(part.nodes[2:])]]

    def _source(self, name: str) -> list[_Term]:
        return [(("s", name), MINUS_ONE)] * bool(self._network.netlist.parameters.values[name])


def _across(nodes: tuple[str, ...]) -> list[_Term]:
    return [(("v", nodes[0]), ONE), (("v", nodes[1]), MINUS_ONE)]


def _is_internal(column: Column) -> bool:
    return column[0] not in ("x", "s")
