"""A regulator's step as plain assignments, in the syntax of C, of Verilog or of NumPy.

The assignments of one stage do not depend on each other, so in Verilog a stage is one clock. Every
product whose gain is zero is left out. This file has the stages that both forms of the step share.

Firmware may refer to the generated names, so they are fixed. ``miss`` is an innovation, ``off`` is
an output's error, and ``follows`` says that the switches are not saturated.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, Protocol

import numpy as np

from lcmpc_explicit.arrays import Bools, Ints
from lcmpc_explicit.controllers.regulator.sensing.channels import ONE, PLACES, WORD_BITS, Scaling
from lcmpc_explicit.controllers.regulator.step.formats import (
    ESTIMATOR_SHIFT,
    MAX_RAMP_LEAD,
    PRODUCT_SHIFT,
    SLEW_RATE,
)

Language = Literal["c", "verilog", "numpy"]
Stage = dict[str, str]  # from each variable to its new value
_STATE = "state->"  # in C, the variables that are kept between steps are members of this structure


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


class Stages:
    """Writes stages, and collects the variables and the gains that they use."""

    stages: list[Stage]  # all of them, in order

    def __init__(self, gains: SharedGains, language: Language, kept: Sequence[str]) -> None:
        self._shared = gains
        self._language = language
        self._shift_right = ">>>" if language == "verilog" else ">>"
        self._k = len(gains.nominal)  # conditions
        self._ny = len(gains.outer_loop)  # outputs
        self._n = gains.model.shape[1] - self._ny  # states
        #: The columns of the two tables of gains, in the order in which the stages first use them.
        self.by_region: list[Ints] = []
        self.by_mode: list[Ints] = []
        #: The variables that are kept between steps, with their initial values.
        self.kept: dict[str, int] = dict.fromkeys(kept, 0)
        self._conditions = [
            self._keep(f"condition{c}", initial) for c, initial in enumerate(gains.nominal)
        ]

    @property
    def scratch(self) -> list[str]:
        """The variables that live only within one step."""
        assigned = dict.fromkeys(name for stage in self.stages for name in stage)
        return [name for name in assigned if name.removeprefix(_STATE) not in self.kept]

    def _keep(self, name: str, initial: int = 0) -> str:
        """Declare a variable that is kept between steps, and return the expression for it."""
        self.kept.setdefault(name, int(initial))
        return _STATE + name if self._language == "c" else name

    def _gain(self, values: Ints | int, by_mode: bool = False) -> str:
        """The expression for a gain that has these values in the regions, or in the modes.

        In C even a constant is read from a table, because gcc's code for a known factor is slower.
        """
        if self._language != "c" and not np.ptp(values):
            return str(np.max(values))
        table = "by_mode" if by_mode else "by_region"
        columns = self.by_mode if by_mode else self.by_region
        rows = len(self._shared.model if by_mode else self._shared.estimator)
        columns.append(np.broadcast_to(values, rows))
        index = len(columns) - 1
        return f"{table}{index}" if self._language == "verilog" else f"{table}[{index}]"

    def _high(self, shift: int, *pairs: tuple[str, str]) -> str:
        """The upper word of the sum of these products, shifted left."""
        cast = "(int64_t)" if self._language == "c" else ""
        total = " + ".join(f"{cast}{a} * {b}" for a, b in pairs)
        return f"high({total}) * {2**shift}" if shift else f"high({total})"

    def _dot(self, gains: Ints, values: Sequence[str], shift: int, by_mode: bool = False) -> str:
        """The sum of ``gains`` times ``values``, where a value of "1" marks a constant term.

        ``gains`` has a row for each region, or for each mode.
        """
        terms = [
            (self._gain(column, by_mode), value)
            for column, value in zip(gains.T, values, strict=True)
            if column.any()
        ]
        products = [(gain, value) for gain, value in terms if value != "1"]
        constants = [gain for gain, value in terms if value == "1"]
        parts = [self._high(shift, *products), *constants] if products else constants
        return " + ".join(parts) or "0"

    def _select(self, condition: str, if_true: str, if_false: str) -> str:
        if self._language == "numpy":
            return f"where({condition}, {if_true}, {if_false})"
        return f"{condition} ? {if_true} : {if_false}"

    def _all(self, *conditions: str) -> str:
        if self._language == "numpy":
            return " & ".join(f"({condition})" for condition in conditions) or "True"
        return " && ".join(conditions) or "1"

    def _sense(self, scaling: Scaling) -> tuple[Stage, Stage]:
        """From how far each count lies above its first to the states, and to all else it tells.

        That is the measured conditions, and whether the counts can be SAFE.
        """
        cast = "(int32_t)" if self._language == "c" else ""
        above = [f"{cast}above{c}" for c in range(len(scaling.shift))]
        shifted = [
            f"({name} * {2**shift})" for name, shift in zip(above, scaling.shift, strict=True)
        ]
        per_count, rest = np.divmod(scaling.times, 2 ** (WORD_BITS - scaling.shift))

        def share(j: int) -> str:
            """Where each count is worth a whole number of units, no long product is needed."""
            terms = [f"{above[c]} * {per_count[j, c]}" for c in np.flatnonzero(per_count[j])]
            if rest[j].any():
                terms = [self._dot(scaling.times[[j]], shifted, 0)]
            return " + ".join([*terms, str(scaling.plus[j])]).replace("+ -", "- ")

        states = {f"x{i}": share(i) for i in range(self._n)}
        others = {
            condition: f"clamp({share(self._n + c)}, 0, {ONE - 1})"
            for c, condition in enumerate(self._conditions)
            if scaling.times[self._n + c].any()
        }
        least, most = scaling.least - scaling.first, scaling.most - scaling.first
        tests = [f"above{c} >= {least[c]}" for c in np.flatnonzero(least)]
        tests += [f"above{c} <= {most[c]}" for c in np.flatnonzero(scaling.most < scaling.last)]
        return states, others | {"in_range": self._all(*tests)}

    def _correct_conditions(self) -> Stage:
        """Correct each estimated condition by the innovations."""
        estimator = self._shared.estimator
        misses = [f"miss{i}" for i in range(self._n)]
        updates = {}
        for c, condition in enumerate(self._conditions):
            if estimator[:, c].any():
                correction = self._dot(estimator[:, c], misses, ESTIMATOR_SHIFT)
                updates[condition] = f"clamp({condition} + {correction}, 0, {ONE - 1})"
        return updates

    def _region(self) -> Stage:
        region = ""
        for condition, count in zip(self._conditions, self._shared.regions, strict=True):
            index = f"({condition} * {count} {self._shift_right} {PLACES})"
            region = f"({region}) * {count} + {index}" if region else index
        return {self._keep("region"): region or "0"}

    def _offsets(self) -> list[str]:
        """How far each output's target lies from its reference."""
        return [f"({self._keep(f'ramp{j}')} + {self._keep(f'trim{j}')})" for j in range(self._ny)]

    def _products(self, x: Sequence[str], predicted: Bools) -> Stage:
        """Each condition times each state, if the outputs or the ``predicted`` states use that."""
        rows = np.append(predicted, np.ones(self._ny, bool))
        # The model's columns are a constant, the states, the conditions, and then these products.
        is_used = np.ravel(self._shared.model[:, rows, 1 + self._n + self._k :].any(axis=(0, 1)))
        return {
            f"product{c}_{i}": self._high(PRODUCT_SHIFT, (self._conditions[c], x[i]))
            for (c, i), used in zip(np.ndindex(self._k, self._n), is_used, strict=True)
            if used
        }

    def _model_row(self, row: int, x: Sequence[str]) -> str:
        """A state's predicted change, or after those an output's error."""
        products = (f"product{c}_{i}" for c, i in np.ndindex(self._k, self._n))
        values = ["1", *x, *self._conditions, *products]
        gains = self._shared
        return self._dot(gains.model[:, row], values, gains.model_shifts[row], by_mode=True)

    def _move_ramp(self, j: int, distance: str | None = None) -> list[Stage]:
        """The ramp begins at the output, and is pulled along if the output falls too far behind.

        It then moves towards zero by ``distance``, by default the whole way, within its slew rate.
        """
        loop = self._shared.outer_loop[j]
        ramp = self._keep(f"ramp{j}")
        lag = clamp(f"off{j} - {ramp}", loop[MAX_RAMP_LEAD])
        return [
            {ramp: f"off{j} - running * {lag}"},
            {ramp: f"{ramp} - {clamp(distance or ramp, loop[SLEW_RATE])}"},
        ]


def side_by_side(sequences: Sequence[Sequence[Stage]]) -> list[Stage]:
    """Merge independent sequences of stages that have the same length."""
    return [
        {name: value for stage in parallel for name, value in stage.items()}
        for parallel in zip(*sequences, strict=True)
    ]


def clamp(value: str, limit: int) -> str:
    """Clip to -limit ... limit - 1. If the limit is a power of two, that is one instruction."""
    return f"clamp({value}, -{limit}, {limit - 1})"
