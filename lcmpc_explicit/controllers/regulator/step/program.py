"""The regulator's step, written once. Its C, its Verilog and its Python are all printed from this.

A step corrects the estimates, looks up the best mode, lets the shield overrule that, and moves the
soft start and the trim on. It has no loop. This file has the parts that both forms share.

It is given the counts as ``above0``, ..., and the mode in force as ``earlier``. Without a delay,
that is the last answer. The flag ``running`` says that the last step gave a mode, and ``trusted``
that it was SAFE and applied. It leaves the mode in ``answer``, and its status in ``safe``.

Firmware may refer to the names and the order of the kept variables, so they are fixed. ``miss`` is
an innovation, ``off`` is an output's error, and ``follows`` says that no switch is saturated.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from lcmpc_explicit.arrays import Bools, Ints
from lcmpc_explicit.codegen.flash import index_bytes
from lcmpc_explicit.controllers.regulator.sensing.channels import ONE, PLACES, WORD_BITS, Scaling
from lcmpc_explicit.controllers.regulator.sensing.reader import state_scaling
from lcmpc_explicit.controllers.regulator.shield.proof import Shield
from lcmpc_explicit.controllers.regulator.step.formats import (
    ESTIMATOR_SHIFT,
    LOOKUP_PLACES,
    MAX_RAMP_LEAD,
    PRODUCT_SHIFT,
    SLEW_RATE,
)
from lcmpc_explicit.controllers.regulator.step.tree import (
    ZERO,
    Assignment,
    Node,
    all_of,
    as_node,
    choice,
    clamp,
    high,
    local,
    total,
    within,
)
from lcmpc_explicit.problem import Problem

#: The shield gives this in place of a mode, to say that the wanted one stays.
KEEP = 255
EARLIER, RUNNING, TRUSTED, IN_RANGE = map(local, ("earlier", "running", "trusted", "in_range"))
WANTED, ANSWER, SAFE, FOLLOWS = map(local, ("wanted", "answer", "safe", "follows"))
#: A state times this many cells along an axis still fits in a signed word.
MOST_SHORT_CELLS = 2**15
#: In a list of values, this marks the constant term.
UNIT = as_node(1)


class SharedGains(Protocol):
    """The gains that both forms have. `Gains` describes them."""

    @property
    def model(self) -> Ints: ...
    @property
    def model_shifts(self) -> Ints: ...
    @property
    def estimator(self) -> Ints: ...
    @property
    def regions(self) -> Ints: ...
    @property
    def outer_loop(self) -> Ints: ...
    @property
    def nominal(self) -> Ints: ...


class Table(NamedTuple):
    """Whole numbers from 0 up. They are flat, unless they are read as rows of 16-bit entries."""

    values: Ints
    meaning: str  # for a comment in the exported code

    @property
    def entry_bytes(self) -> int:
        return 2 if self.values.ndim > 1 else index_bytes(self.values.max())


class Program:
    """A list of statements, and the variables, gains and tables that they use.

    A form's subclass writes its step in ``__init__``, by calling the methods in order.
    """

    def __init__(
        self, problem: Problem, shield: Shield, gains: SharedGains, kept: Sequence[str]
    ) -> None:
        self.scaling = shield.scaling or state_scaling(problem)
        self._shield, self._shared, self._delay = shield, gains, problem.hardware.delay
        self._n, self._ny = len(problem.lower), len(gains.outer_loop)
        #: The columns of the two tables of gains, in the order in which the step first uses them.
        self.gains: dict[str, list[Ints]] = {"by_region": [], "by_mode": []}
        self.tables: dict[str, Table] = {}
        #: The variables that are kept between steps, with their first values.
        self.kept: dict[str, int] = dict.fromkeys(("region", *kept), 0)
        self._region = self._keep("region")
        self._conditions = [self._keep(f"condition{c}", v) for c, v in enumerate(gains.nominal)]
        self._x = [local(f"x{i}") for i in range(self._n)]
        #: The variable that chooses the row of each table of gains.
        self.pointers = {"by_region": self._region, "by_mode": EARLIER if self._delay else ANSWER}
        #: The parts of the step: the states from the counts; all else that the counts tell; up to
        #: the wanted mode; and from there on.
        self.sense: list[Assignment] = []
        self.measure: list[Assignment] = []
        self.choose: list[Assignment] = []
        self.finish: list[Assignment] = []
        self._read_counts(self.scaling)
        self._part = self.choose

    @property
    def statements(self) -> list[Assignment]:
        return [*self.sense, *self.measure, *self.choose, *self.finish]

    @property
    def locals(self) -> dict[str, Node]:
        """The variables that live only within one step, each with a value that it is given."""
        return {name.detail: value for name, value in self.statements if name.kind == "local"}

    def uses(self, name: str) -> bool:
        return any(local(name) in value.walk() for _, value in self.statements)

    def point(self, row: str) -> Assignment:
        """The statement that chooses the row ``by_region`` or ``by_mode`` of a table of gains."""
        table = f"{row.removeprefix('by_')}_gains"
        return Assignment(local(row), Node("point", (self.pointers[row],), table))

    def _set(self, variable: Node | str, value: Node | int) -> Node:
        variable = local(variable) if isinstance(variable, str) else variable
        self._part.append(Assignment(variable, as_node(value)))
        return variable

    def _keep(self, name: str, first: int = 0) -> Node:
        self.kept.setdefault(name, int(first))
        return Node("kept", (), name)

    def _read(self, name: str, values: Ints, index: Node, meaning: str) -> Node:
        self.tables[name] = Table(values.ravel(), meaning)
        return Node("read", (index,), name)

    def _gain(self, values: Ints | int, row: str = "by_region") -> Node:
        """A gain that has these values in the regions, or in the modes."""
        count = len(self._shared.model if row == "by_mode" else self._shared.estimator)
        self.gains[row].append(np.broadcast_to(values, count))
        constant = None if np.ptp(values) else int(np.max(values))
        return Node("gain", (), (row, len(self.gains[row]) - 1, constant))

    def _dot(self, gains: Ints, values: Sequence[Node], shift: int, row: str = "by_region") -> Node:
        """The sum of ``gains`` (regions or modes, values) times ``values``, less zero terms."""
        terms = [
            (self._gain(column, row), value)
            for column, value in zip(gains.T, values, strict=True)
            if column.any()
        ]
        products = [(gain, value) for gain, value in terms if value != UNIT]
        constant = total(gain for gain, value in terms if value == UNIT)
        return high(shift, *products) + constant if products else constant

    def _read_counts(self, scaling: Scaling) -> None:
        """From how far each count lies above its first to the states, and to all else it tells."""
        above = [local(f"above{c}") for c in range(len(scaling.shift))]
        shifted = [count * 2**shift for count, shift in zip(above, scaling.shift, strict=True)]
        per_count, rest = np.divmod(scaling.times, 2 ** (WORD_BITS - scaling.shift))

        def share(j: int) -> Node:
            """Where each count is worth a whole number of units, no long product is needed."""
            if rest[j].any():
                return self._dot(scaling.times[[j]], shifted, 0) + scaling.plus[j]
            terms = (above[c] * per_count[j, c] for c in np.flatnonzero(per_count[j]))
            return total(terms) + scaling.plus[j]

        self._part = self.sense
        for i, x in enumerate(self._x):
            self._set(x, share(i))
        self._part = self.measure
        for j, condition in enumerate(self._conditions, self._n):
            if scaling.times[j].any():
                self._set(condition, clamp(share(j), 0, ONE - 1))
        least, most = scaling.least - scaling.first, scaling.most - scaling.first
        tests = [above[c] >= least[c] for c in np.flatnonzero(least)]
        tests += [above[c] <= most[c] for c in np.flatnonzero(scaling.most < scaling.last)]
        self._set(IN_RANGE, all_of(*tests))

    def _find_region(self) -> None:
        """Correct each estimated condition by the innovations, and choose the region's gains."""
        estimator = self._shared.estimator
        misses = [local(f"miss{i}") for i in range(self._n)]
        for c, condition in enumerate(self._conditions):
            if estimator[:, c].any():
                correction = self._dot(estimator[:, c], misses, ESTIMATOR_SHIFT)
                self._set(condition, clamp(condition + correction, 0, ONE - 1))
        counts = self._shared.regions
        indices = (c * count >> PLACES for c, count in zip(self._conditions, counts, strict=True))
        self._set(self._region, flat_index(indices, counts))
        self._set(*self.point("by_region"))

    def _offsets(self) -> list[Node]:
        """How far each output's target lies from its reference."""
        return [self._keep(f"ramp{j}") + self._keep(f"trim{j}") for j in range(self._ny)]

    def _shield_cell(self, x: Sequence[Node]) -> tuple[Node, Node]:
        """The shield's line of readings, and the cell along it."""
        cells, axis = self._shield.reading_grid.cells, self._shield.axis
        index = []
        for share, count in zip(x, cells, strict=True):
            cut = share >> PLACES - LOOKUP_PLACES
            is_short = count <= MOST_SHORT_CELLS
            # The second form gives the same cell, where the first would overflow a signed word.
            index.append(
                cut * count >> LOOKUP_PLACES
                if is_short
                else high(0, (cut * 2 ** (LOOKUP_PLACES - 2), as_node(4 * count)))
            )
        along = self._set("along", index.pop(axis))
        return flat_index(index, self._shield.lines(self._shield.reading_grid)), along

    def _answer(self, other: Node) -> None:
        """Give the mode that the shield puts in place of the wanted one, if it gives any."""
        self._set(ANSWER, choice(other.equals(KEEP), WANTED, other))

    def _model_values(self, x: Sequence[Node], predicted: Bools) -> list[Node]:
        """What the model's columns multiply: 1, the states, the conditions, and their products.

        A product is worked out only if an output or a ``predicted`` state uses it.
        """
        self._set(*self.point("by_mode"))
        values = [UNIT, *x, *self._conditions]
        rows = np.append(predicted, np.ones(self._ny, bool))
        for c, i in np.ndindex(len(self._conditions), self._n):
            product = local(f"product{c}_{i}")
            if self._shared.model[:, rows, len(values)].any():
                self._set(product, high(PRODUCT_SHIFT, (self._conditions[c], x[i])))
            values.append(product)
        for j in range(self._ny):
            self._set(f"off{j}", self._model_row(self._n + j, values))
        return values

    def _model_row(self, row: int, values: Sequence[Node]) -> Node:
        """A state's predicted change, or after those an output's error."""
        gains = self._shared
        return self._dot(gains.model[:, row], values, gains.model_shifts[row], "by_mode")

    def _move_ramp(self, j: int, slowing: int = 0) -> Node:
        """The ramp begins at the output, and is pulled along if the output falls too far behind.

        It then moves towards zero within its slew rate, by itself shifted right by ``slowing``.
        """
        loop, ramp, off = self._shared.outer_loop[j], self._keep(f"ramp{j}"), local(f"off{j}")
        self._set(ramp, off - RUNNING * within(off - ramp, loop[MAX_RAMP_LEAD]))
        return self._set(ramp, ramp - within(ramp >> slowing if slowing else ramp, loop[SLEW_RATE]))


def flat_index(indices: Iterable[Node], sizes: Iterable[int]) -> Node:
    """The place of an entry in a flat table of this shape."""
    index = ZERO
    for along, size in zip(indices, sizes, strict=True):
        index = index * size + along
    return index
