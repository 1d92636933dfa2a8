"""The parts of the step that are for switches that stay on or off through each sample.

The kept variable ``inertia`` is a state's LC ratio, and ``debt`` is the level of the bucket that
limits the switching frequency.
"""

from __future__ import annotations

import numpy as np

from lcmpc_explicit.arrays import Ints
from lcmpc_explicit.controllers.regulator.sensing.channels import WORD_BITS
from lcmpc_explicit.controllers.regulator.shield.proof import Shield
from lcmpc_explicit.controllers.regulator.step.formats import (
    DEAD_BAND,
    FILTER_GAIN,
    INTEGRAL_GAIN,
    MAX_INNOVATION,
    MAX_MEAN_ERROR,
    MAX_TRIM,
)
from lcmpc_explicit.controllers.regulator.step.program import (
    ANSWER,
    EARLIER,
    FOLLOWS,
    IN_RANGE,
    KEEP,
    RUNNING,
    SAFE,
    TRUSTED,
    UNIT,
    WANTED,
    Program,
    Table,
    flat_index,
)
from lcmpc_explicit.controllers.regulator.step.tree import (
    Node,
    all_of,
    as_node,
    choice,
    clamp,
    high,
    local,
    within,
)
from lcmpc_explicit.controllers.regulator.switching.tables import (
    BUCKET_FULL,
    LC_GAIN_SHIFT,
    LC_RATIO_SHIFT,
    NOMINAL_LC_RATIO,
    POSITION_PLACES,
    POSITION_SHIFT,
    POSITIONS,
    TARGET_SHIFT,
    Gains,
    distinct_rows,
)
from lcmpc_explicit.problem import Problem


class SwitchingProgram(Program):
    """The step of a regulator without a timer, whose table is ``mode`` (regions, *cells, m)."""

    def __init__(self, problem: Problem, shield: Shield, gains: Gains, mode: Ints) -> None:
        super().__init__(problem, shield, gains, ("debt",))
        self._gains, self._m = gains, mode.shape[-1]
        self._estimates_lc = np.ptp(gains.lc_limits, axis=1) > 0
        # A state's change is predicted only if some estimate uses its innovation.
        is_predicted = self._estimates_lc | gains.estimator.any(axis=(0, 1))
        x = [self._keep(f"last_x{i}") for i in range(self._n)]
        for i in np.flatnonzero(is_predicted).tolist():
            self._find_innovation(i)
        self._find_region()
        for kept, new in zip(x, self._x, strict=True):
            self._set(kept, new)
        self._look_up(mode, x)

        self._part = self.finish
        debt = self._keep("debt")
        self._set(WANTED, choice(debt >= BUCKET_FULL, EARLIER, WANTED))
        self._apply_shield(x)
        least = int(gains.bucket_increments.min())
        meaning = f"What each change of mode adds to the debt, less {least}. Time pays it off."
        due = self._read(
            "dues", gains.bucket_increments - least, EARLIER * self._m + ANSWER, meaning
        )
        self._set(debt, clamp(debt + due + least, 0, 2 * BUCKET_FULL - 1))
        values = self._model_values(x, is_predicted)
        for i in np.flatnonzero(is_predicted).tolist():
            self._set(self._keep(f"change{i}"), self._model_row(i, values))
        for j in range(self._ny):
            self._outer_loop(j)

    def _times_lc_ratio(self, i: int, value: Node) -> Node:
        if not self._estimates_lc[i]:
            return value
        return high(LC_RATIO_SHIFT, (self._keep(f"inertia{i}", NOMINAL_LC_RATIO), value))

    def _find_innovation(self, i: int) -> None:
        """Take a state's measured change less its predicted one, and correct its LC ratio by that.

        A wrong LC ratio gives an innovation whose sign follows that of the predicted change, and so
        alternates with the switches. A wrong condition does not, so the two can be told apart.
        """
        predicted = self._keep(f"change{i}")
        moved = self._times_lc_ratio(i, self._x[i] - self._keep(f"last_x{i}"))
        miss = self._set(f"miss{i}", RUNNING * within(moved - predicted, MAX_INNOVATION))
        if self._estimates_lc[i]:
            # This is 1 for a predicted fall, or else -1. A choice would slow gcc's products.
            sign = as_node(-1) - (predicted >> WORD_BITS - 1) * 2
            correction = self._dot(self._gains.lc_gain[:, [i]], [miss * sign], LC_GAIN_SHIFT)
            ratio = self._keep(f"inertia{i}")
            self._set(ratio, clamp(ratio + correction, *self._gains.lc_limits[i]))

    def _look_up(self, mode: Ints, x: list[Node]) -> None:
        """The error from the target state, its position in the table, and the mode there."""
        gains, states = self._gains, range(self._n)
        values = [UNIT, *self._conditions, *self._offsets()]
        errors, cells, tests = [], [], []
        for i in states:
            target = self._set(f"target{i}", self._dot(gains.target[:, i], values, TARGET_SHIFT))
            errors.append(self._set(f"error{i}", self._times_lc_ratio(i, x[i] - target)))
        for i in states:
            position = self._dot(gains.to_position[:, i], errors, POSITION_SHIFT)
            position = self._set(f"position{i}", position)
            at = clamp((position >> POSITION_PLACES) + POSITIONS // 2, 0, POSITIONS - 1)
            meaning = "The table's cell at each position along one axis."
            cells.append(
                self._read(f"cell_of{i}", gains.cell_of[i], self._set(f"at{i}", at), meaning)
            )
            if gains.driven[i]:
                tests += [position >= -gains.saturation[i], position <= gains.saturation[i]]
        self._set(FOLLOWS, all_of(*tests))
        rows, row_of = distinct_rows(mode)
        index = flat_index([self._region, *cells], mode.shape[:-1])
        row = self._set("row", self._read("row_of", row_of, index, "The row of each cell."))
        meaning = "In each row, the MPC's optimum after each mode."
        self._set(WANTED, self._read("rows", rows, row * self._m + EARLIER, meaning))

    def _apply_shield(self, x: list[Node]) -> None:
        """Take the allowed mode that is most like the wanted one. Only this bears on the proof."""
        shield, m = self._shield, self._m
        runs = np.concatenate([shield.allowed, shield.start[:, :, None]], axis=2)
        self.tables["runs"] = Table(
            runs.reshape(-1, 2 * (m + 1)),
            "The shield: on each line, the first and last cell at which each mode is allowed, and "
            "then those at which a start is SAFE.",
        )
        index, along = self._shield_cell(x)
        line = self._set(
            "line", Node("row", (index * m + EARLIER if self._delay else index,), "runs")
        )

        def holds(run: Node) -> Node:
            first, last = (Node("cell", (line, run * 2 + end), "runs") for end in (0, 1))
            return (first <= along) & (along <= last)

        meaning = "For each mode, all the modes in order of their likeness to it."
        other = as_node(KEEP)
        for k in reversed(range(m)):
            mode = self._read("substitutes", self._gains.substitutes, WANTED * m + k, meaning)
            other = choice(holds(self._set(f"like{k}", mode)), local(f"like{k}"), other)
        other = self._set("other", choice(TRUSTED | holds(as_node(m)), other, KEEP))
        self._set(SAFE, other.differs_from(KEEP) & IN_RANGE)
        self._answer(other)

    def _outer_loop(self, j: int) -> None:
        """Move the ramp on. Once it has ended, integrate the mean error while unsaturated."""
        loop, ramp = self._gains.outer_loop[j], self._move_ramp(j)
        mean, trim = self._keep(f"mean{j}"), self._keep(f"trim{j}")
        is_active = ramp.equals(0) & FOLLOWS
        step = high(0, (self._gain(loop[FILTER_GAIN]), local(f"off{j}") - mean))
        self._set(mean, choice(is_active, within(mean + step, loop[MAX_MEAN_ERROR]), mean))
        step = high(0, (self._gain(loop[INTEGRAL_GAIN]), mean - within(mean, loop[DEAD_BAND])))
        self._set(trim, choice(is_active, within(trim - step, MAX_TRIM), trim))
