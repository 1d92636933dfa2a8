"""One step of the regulator, in the integer arithmetic of the exported C and Verilog.

A run's memory is one row of integers, in the order of `_Memory`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.bounds.family import family_of
from lcmpc_explicit.controllers.law import Stepping
from lcmpc_explicit.controllers.regulator.readings import (
    make_scaling,
    set_point_shares,
    shares_of_floats,
)
from lcmpc_explicit.controllers.regulator.regulator import (
    DEAD_BAND,
    ESTIMATOR_DOUBLINGS,
    INERTIA_DOUBLINGS,
    INTEGRAL,
    INVALID,
    LEARNING_DOUBLINGS,
    MOST_DEBT,
    MOST_ERROR,
    MOST_LAG,
    MOST_MISS,
    MOST_TRIM,
    NOMINAL_INERTIA,
    ONE,
    PLACES,
    POSITION_DOUBLINGS,
    POSITION_PLACES,
    POSITIONS,
    PRODUCT_DOUBLINGS,
    SAFE,
    SLEW,
    SMOOTHING,
    TARGET_DOUBLINGS,
    UNCERTIFIED,
    Gains,
    Regulator,
)
from lcmpc_explicit.kernels import kernel, step
from lcmpc_explicit.problem import Problem

STATUS, LAST, REGION, _DEBT, _HEAD = range(5)


class _Tables(NamedTuple):
    cells: Ints  # (n,), of the table of modes
    rows: Ints
    row_of: Ints
    shield_cells: Ints  # (n,)
    shield_axis: int
    start: Ints
    allowed: Ints


class _Memory(NamedTuple):
    """Views of one run's row."""

    head: Ints  # the last status, answer and region, and the debt
    conditions: Ints  # (k,)
    inertia: Ints  # (n,)
    last_state: Ints  # (n,)
    change: Ints  # (n,), as predicted from it
    ramp: Ints  # (ny,)
    mean: Ints  # (ny,), of the error
    trim: Ints  # (ny,)


class Stepper(Stepping):
    """Steps many runs at once."""

    def __init__(self, problem: Problem, regulator: Regulator) -> None:
        gains, shield = regulator.gains, regulator.shield
        self._gains, self._delay, self.scaling = (
            gains,
            problem.hardware.delay,
            make_scaling(problem),
        )
        self._family = family_of(problem)
        n, k = len(shield.grid.cells), len(gains.nominal)
        self.memory_size = _HEAD + k + 3 * n + 3 * len(gains.loop)
        self.conditions = slice(_HEAD, _HEAD + k)
        self._inertia = slice(_HEAD + k, _HEAD + k + n)
        self._tables = _Tables(
            np.array(regulator.mode.shape[1:-1]),
            *regulator.rows,
            np.array(shield.reading_grid.cells),
            shield.axis,
            shield.start,
            shield.allowed,
        )

    def blank_memory(self, runs: int) -> Ints:
        """The memory of runs that have not begun."""
        memory = np.zeros((runs, self.memory_size), np.int64)
        memory[:, STATUS], memory[:, self.conditions] = INVALID, self._gains.nominal
        memory[:, self._inertia] = NOMINAL_INERTIA
        return memory

    def give_set_points(self, memory: Ints, conditions: Floats) -> None:
        """Tell each run those of its ``conditions`` (M, k) that are set points."""
        for name in self._family.set_points:
            c = self._family.names.index(name)
            memory[:, self.conditions.start + c] = set_point_shares(
                self._family, c, conditions[:, c]
            )

    def step(self, x: Floats, phase: Ints, applied: Ints, memory: Ints) -> tuple[Ints, Ints]:
        """The phase plays no part, and only a delay makes use of the mode now ``applied``."""
        shares = shares_of_floats(self.scaling, np.ascontiguousarray(x, np.float64))
        return self.step_shares(shares, applied, memory)[:2]

    def step_shares(
        self, x: Ints, applied: Ints, memory: Ints, wanted: Ints | None = None
    ) -> tuple[Ints, Ints, Ints]:
        """The same from shares of the box, with the positions. ``wanted`` overrules the table."""
        wanted = np.full(len(x), -1) if wanted is None else wanted
        return _step_all(
            self._gains, self._tables, self._delay, x, np.asarray(applied, np.int64), wanted, memory
        )


@kernel
def _step_all(
    gains: Gains, tables: _Tables, delay: int, x: Ints, applied: Ints, wanted: Ints, memory: Ints
) -> tuple[Ints, Ints, Ints]:
    mode, position, work = (
        np.full(len(x), -1),
        np.zeros_like(x),
        np.empty((2, gains.model.shape[2] + len(gains.loop)), np.int64),
    )
    for s in range(len(x)):
        refusal = INVALID if delay and not 0 <= applied[s] < len(gains.model) else -x[s].min()
        if refusal > 0:
            memory[s, STATUS] = refusal
        else:
            mode[s] = _step_one(
                gains, tables, applied[s] if delay else -1, wanted[s], s, x, memory, position, work
            )
    return mode, memory[:, STATUS].copy(), position


@step
def _step_one(
    gains: Gains,
    tables: _Tables,
    applied: int,
    wanted: int,
    s: int,
    shares: Ints,
    rows: Ints,
    positions: Ints,
    work: Ints,
) -> int:
    """``applied`` is -1 without a delay."""
    x, position, memory = (
        shares[s],
        positions[s],
        _views(rows[s], shares.shape[1], len(gains.nominal), len(gains.loop)),
    )
    running = memory.head[STATUS] == SAFE or memory.head[STATUS] == UNCERTIFIED
    last = memory.head[LAST] if applied < 0 else applied
    trusted = memory.head[STATUS] == SAFE and last == memory.head[LAST]
    if running:
        _estimate(gains, x, memory, work[0])
    follows = _locate(gains, x, memory, position, work[0], work[1])
    if wanted < 0:
        wanted = _look_up(gains, tables, memory.head[REGION], position, last)
    if memory.head[_DEBT] >= MOST_DEBT:
        wanted = last
    mode = _apply_shield(gains, tables, x, max(applied, 0), wanted, trusted)
    memory.head[STATUS], memory.head[LAST] = (UNCERTIFIED, wanted) if mode < 0 else (SAFE, mode)
    debt = memory.head[_DEBT] + gains.dues[last, memory.head[LAST]]
    memory.head[_DEBT] = min(max(debt, 0), 2 * MOST_DEBT - 1)
    _predict(gains, memory.head[LAST] if applied < 0 else applied, x, memory, work[0], work[1])
    for j in range(len(gains.loop)):
        _follow_reference(gains.loop[j], work[1, j], running, follows, memory, j)
    return memory.head[LAST]


@step
def _views(row: Ints, n: int, k: int, ny: int) -> _Memory:
    a, b = _HEAD + k, _HEAD + k + 3 * n
    of_states = row[a : a + n], row[a + n : b - n], row[b - n : b]
    return _Memory(
        row[:_HEAD],
        row[_HEAD:a],
        *of_states,
        row[b : b + ny],
        row[b + ny : b + 2 * ny],
        row[b + 2 * ny :],
    )


@step
def _clamp(value: int, most: int) -> int:
    """With this range, a bound that is a power of two takes a processor one instruction."""
    return min(max(value, -most), most - 1)


@step
def _times(gain: int, value: int, doublings: int) -> int:
    return gain * value >> 32 << doublings


@step
def _times_inertia(gains: Gains, memory: _Memory, i: int, value: int) -> int:
    known = gains.inertia_limits[i, 0] == gains.inertia_limits[i, 1]
    return value if known else _times(memory.inertia[i], value, INERTIA_DOUBLINGS)


@step
def _weigh(row: Ints, values: Ints, doublings: int) -> int:
    total = 0
    for i in range(len(row)):
        total += row[i] * values[i]
    return total >> 32 << doublings


@step
def _estimate(gains: Gains, x: Ints, memory: _Memory, miss: Ints) -> None:
    """Move each estimate the way that explains the error of the last prediction.

    An error in an inertia changes its sign with the switches, and one in a condition does not.
    """
    region = memory.head[REGION]
    for i in range(len(x)):
        moved = _times_inertia(gains, memory, i, x[i] - memory.last_state[i])
        miss[i] = min(max(moved - memory.change[i], -MOST_MISS), MOST_MISS - 1)
        signed = miss[i] if memory.change[i] < 0 else -miss[i]
        more = _times(gains.learning[region, i], signed, LEARNING_DOUBLINGS)
        least, most = gains.inertia_limits[i, 0], gains.inertia_limits[i, 1]
        memory.inertia[i] = min(max(memory.inertia[i] + more, least), most)
    for c in range(len(memory.conditions)):
        more = _weigh(gains.estimator[region, c], miss, ESTIMATOR_DOUBLINGS)
        memory.conditions[c] = min(max(memory.conditions[c] + more, 0), ONE - 1)


@step
def _locate(
    gains: Gains, x: Ints, memory: _Memory, position: Ints, values: Ints, error: Ints
) -> bool:
    """Find the region and the error's position; true if the switches can still follow a change."""
    k, region, follows = len(memory.conditions), 0, True
    for c in range(k):
        values[c] = memory.conditions[c]
        region = region * gains.regions[c] + (memory.conditions[c] * gains.regions[c] >> PLACES)
    for j in range(len(memory.ramp)):
        values[k + j] = memory.ramp[j] + memory.trim[j]
    memory.head[REGION] = region
    for i in range(len(x)):
        target = gains.target[region, i, 0] + _weigh(
            gains.target[region, i, 1:], values, TARGET_DOUBLINGS
        )
        error[i] = _times_inertia(gains, memory, i, x[i] - target)
    for i in range(len(x)):
        position[i] = _weigh(gains.to_position[region, i], error, POSITION_DOUBLINGS)
        follows &= abs(position[i]) <= gains.linear[i]
    return follows


@step
def _look_up(gains: Gains, tables: _Tables, region: int, position: Ints, last: int) -> int:
    cell = region
    for i in range(len(position)):
        at = min(max((position[i] >> POSITION_PLACES) + POSITIONS // 2, 0), POSITIONS - 1)
        cell = cell * tables.cells[i] + gains.cell_of[i, at]
    return tables.rows[tables.row_of[cell], last]


@step
def _apply_shield(
    gains: Gains, tables: _Tables, x: Ints, held: int, wanted: int, trusted: bool
) -> int:
    """The allowed mode that is most like the one wanted; -1 if none is proven to be safe."""
    line, along = 0, (x[tables.shield_axis] >> 8) * tables.shield_cells[tables.shield_axis] >> 16
    for i in range(len(x)):
        if i != tables.shield_axis:
            line = line * tables.shield_cells[i] + ((x[i] >> 8) * tables.shield_cells[i] >> 16)
    if trusted or tables.start[line, held, 0] <= along <= tables.start[line, held, 1]:
        for u in gains.substitutes[wanted]:
            if tables.allowed[line, held, u, 0] <= along <= tables.allowed[line, held, u, 1]:
                return u
    return -1


@step
def _predict(gains: Gains, mode: int, x: Ints, memory: _Memory, values: Ints, errors: Ints) -> None:
    """The model is linear in the state, the conditions, and the products of those two."""
    n, k, model = len(x), len(memory.conditions), gains.model[mode]
    for i in range(n):
        values[i] = memory.last_state[i] = x[i]
    for c in range(k):
        values[n + c] = memory.conditions[c]
        for i in range(n):
            values[n + k + c * n + i] = _times(memory.conditions[c], x[i], PRODUCT_DOUBLINGS)
    for row in range(len(model)):
        found = model[row, 0] + _weigh(model[row, 1:], values, gains.model_doublings[row])
        if row < n:
            memory.change[row] = found
        else:
            errors[row - n] = found


@step
def _follow_reference(
    loop: Ints, error: int, running: bool, follows: bool, memory: _Memory, j: int
) -> None:
    """The ramp keeps the target near the output, and the trim removes what error is left."""
    ramp = error - _clamp(error - memory.ramp[j], loop[MOST_LAG]) if running else error
    memory.ramp[j] = ramp = ramp - _clamp(ramp, loop[SLEW])
    if ramp == 0 and follows:
        mean = memory.mean[j] + _times(loop[SMOOTHING], error - memory.mean[j], 0)
        memory.mean[j] = mean = _clamp(mean, loop[MOST_ERROR])
        change = _times(loop[INTEGRAL], mean - _clamp(mean, loop[DEAD_BAND]), 0)
        memory.trim[j] = _clamp(memory.trim[j] - change, MOST_TRIM)
