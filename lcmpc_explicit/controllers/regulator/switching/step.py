"""One step of the on-or-off regulator, in the integer arithmetic of the exported C and Verilog.

A step estimates the conditions, finds the error from the target state, and looks up the best mode.
The frequency limiter and then the shield may overrule that mode. Last, the step predicts the next
change of state and updates the outer loop. step/formats.py explains the number formats.

A run's memory is one row of integers, in the order of `_Memory`.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Ints
from lcmpc_explicit.controllers.law import Status
from lcmpc_explicit.controllers.regulator.sensing.channels import ONE, PLACES, WORD_BITS
from lcmpc_explicit.controllers.regulator.step.formats import (
    DEAD_BAND,
    ESTIMATOR_SHIFT,
    FILTER_GAIN,
    INTEGRAL_GAIN,
    LOOKUP_PLACES,
    MAX_INNOVATION,
    MAX_MEAN_ERROR,
    MAX_RAMP_LEAD,
    MAX_TRIM,
    PRODUCT_SHIFT,
    SLEW_RATE,
)
from lcmpc_explicit.controllers.regulator.step.stepper import Stepper
from lcmpc_explicit.controllers.regulator.switching.optimum import RegionSolver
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
)
from lcmpc_explicit.kernels import kernel, step
from lcmpc_explicit.problem import Problem

if TYPE_CHECKING:
    from lcmpc_explicit.controllers.regulator.switching.regulator import SwitchingRegulator

#: The first entries of a run's memory are the last status, the last answer, the operating region
#: and the level of the frequency limiter's bucket. `_HEAD` is their number.
_STATUS, _LAST, _REGION, _BUCKET, _HEAD = range(5)


class _Tables(NamedTuple):
    """The table of modes and the shield, in a form that a kernel can take."""

    cells: Ints  # (n,), of the table of modes
    rows: Ints  # this and the next are `Regulator.rows`
    row_of: Ints
    shield_cells: Ints  # (n,), of the shield's grid of readings
    shield_axis: int  # this and the rest are as in `Shield`
    start: Ints
    allowed: Ints


class _Memory(NamedTuple):
    """Views of the parts of one run's memory."""

    head: Ints  # indexed by `_STATUS` and the names beside it
    conditions: Ints  # (k,): the estimates, and the set points that were given
    lc_ratio: Ints  # (n,)
    last_state: Ints  # (n,)
    predicted_change: Ints  # (n,), from the last state to the present one
    ramp: Ints  # (ny,): the soft start's offset from the reference, which ends at zero
    mean_error: Ints  # (ny,)
    trim: Ints  # (ny,): the integrator's offset from the reference


class SwitchingStepper(Stepper):
    """The step of a regulator without a timer."""

    def __init__(self, problem: Problem, regulator: SwitchingRegulator) -> None:
        gains, shield = regulator.gains, regulator.shield
        n, ny = len(problem.lower), len(gains.outer_loop)
        head = [Status.INVALID] + [0] * (_HEAD - 1)
        blank = np.r_[head, gains.nominal, [NOMINAL_LC_RATIO] * n, [0] * (2 * n + 3 * ny)]
        super().__init__(problem, shield, blank.astype(np.int64), first_condition=_HEAD)
        self._regulator = regulator
        self._delay = problem.hardware.delay
        self._tables = _Tables(
            np.array(regulator.mode.shape[1:-1]),
            *regulator.rows,
            np.array(shield.reading_grid.cells),
            shield.axis,
            shield.start,
            shield.allowed,
        )

    def step_shares(
        self, shares: Ints, applied: Ints, memory: Ints, wanted: Ints | None = None
    ) -> tuple[Ints, Ints]:
        return self._step(shares, applied, memory, wanted)[:2]

    def best_modes(self, shares: Ints, applied: Ints, memory: Ints) -> Ints:
        trial = memory.copy()  # a step on this gives the region and the error's position
        position = self._step(shares, applied, trial, None)[2] / 2**POSITION_PLACES
        last = applied if self._delay else memory[:, _LAST]
        best = np.zeros(len(shares), np.int64)
        for region in np.unique(trial[:, _REGION]):
            own = trial[:, _REGION] == region
            best[own] = self._solvers[region].best_modes(position[own], last[own])
        return best

    @cached_property
    def _solvers(self) -> list[RegionSolver]:
        regulator = self._regulator
        return [
            RegionSolver(self.problem, regulator.regions, regulator.timing.horizon, region)
            for region in range(len(regulator.mode))
        ]

    def _step(
        self, shares: Ints, applied: Ints, memory: Ints, wanted: Ints | None
    ) -> tuple[Ints, Ints, Ints]:
        """The modes, the statuses and the positions."""
        wanted = np.full(len(shares), -1) if wanted is None else wanted
        applied = np.asarray(applied, np.int64)
        gains = self._regulator.gains
        return _step_all(gains, self._tables, self._delay, shares, applied, wanted, memory)


@kernel
def _step_all(
    gains: Gains, tables: _Tables, delay: int, x: Ints, applied: Ints, wanted: Ints, memory: Ints
) -> tuple[Ints, Ints, Ints]:
    mode = np.full(len(x), -1)
    position = np.zeros((len(x), len(tables.cells)), np.int64)
    work = np.empty((2, gains.model.shape[2] + len(gains.outer_loop)), np.int64)
    for s in range(len(x)):
        if delay and not 0 <= applied[s] < len(gains.model):
            memory[s, _STATUS] = Status.INVALID.value
        elif x[s, 0] < 0:  # a reading that is refused holds the negative of its status
            memory[s, _STATUS] = -x[s, 0]
        else:
            in_force = applied[s] if delay else -1
            mode[s] = _step_one(gains, tables, in_force, wanted[s], s, x, memory, position, work)
    return mode, memory[:, _STATUS].copy(), position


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
    """Step run ``s``. ``applied`` is -1 without a delay, and ``wanted`` is -1 to use the table."""
    position = positions[s]
    x = shares[s, : len(position)]
    memory = _views(rows[s], len(x), len(gains.nominal), len(gains.outer_loop))
    head = memory.head
    scratch = work[0]
    errors = work[1]
    running = head[_STATUS] == Status.SAFE.value or head[_STATUS] == Status.UNCERTIFIED.value
    last = head[_LAST] if applied < 0 else applied
    # After a SAFE answer that was applied, the state is proven to be in the invariant set.
    in_invariant = head[_STATUS] == Status.SAFE.value and last == head[_LAST]

    for c, measured in enumerate(shares[s, len(x) : -1]):
        if measured >= 0:
            memory.conditions[c] = measured
    if running:
        _estimate(gains, x, memory, scratch)
    unsaturated = _locate(gains, x, memory, position, scratch, errors)
    if wanted < 0:
        wanted = _look_up(gains, tables, head[_REGION], position, last)
    if head[_BUCKET] >= BUCKET_FULL:
        wanted = last
    safe_mode = _apply_shield(gains, tables, x, max(applied, 0), wanted, in_invariant)
    mode = wanted if safe_mode < 0 else safe_mode

    is_safe = safe_mode >= 0 and shares[s, -1] > 0
    head[_STATUS] = Status.SAFE.value if is_safe else Status.UNCERTIFIED.value
    head[_LAST] = mode
    level = head[_BUCKET] + gains.bucket_increments[last, mode]
    head[_BUCKET] = min(max(level, 0), 2 * BUCKET_FULL - 1)
    _predict(gains, mode if applied < 0 else applied, x, memory, scratch, errors)
    for j in range(len(gains.outer_loop)):
        _update_outer_loop(gains.outer_loop[j], errors[j], running, unsaturated, memory, j)
    return mode


@step
def _views(row: Ints, n: int, k: int, ny: int) -> _Memory:
    states = _HEAD + k  # where the entries for each state begin
    outputs = states + 3 * n  # where those for each output begin
    return _Memory(
        row[:_HEAD],
        row[_HEAD:states],
        row[states : states + n],
        row[states + n : states + 2 * n],
        row[states + 2 * n : outputs],
        row[outputs : outputs + ny],
        row[outputs + ny : outputs + 2 * ny],
        row[outputs + 2 * ny :],
    )


@step
def _clamp(value: int, limit: int) -> int:
    """Clip to -limit ... limit - 1. If the limit is a power of two, that is one instruction."""
    return min(max(value, -limit), limit - 1)


@step
def _times(gain: int, value: int, shift: int) -> int:
    return (gain * value) >> WORD_BITS << shift


@step
def _times_lc_ratio(gains: Gains, memory: _Memory, i: int, value: int) -> int:
    known = gains.lc_limits[i, 0] == gains.lc_limits[i, 1]
    return value if known else _times(memory.lc_ratio[i], value, LC_RATIO_SHIFT)


@step
def _dot(row: Ints, values: Ints, shift: int) -> int:
    total = 0
    for i in range(len(row)):
        total += row[i] * values[i]
    return total >> WORD_BITS << shift


@step
def _estimate(gains: Gains, x: Ints, memory: _Memory, innovation: Ints) -> None:
    """Correct the LC ratios and the conditions by the innovation, the last prediction's error.

    The two can be told apart. A wrong LC ratio gives an innovation whose sign follows that of the
    predicted change, and so alternates with the switches, while a wrong condition does not.
    """
    region = memory.head[_REGION]
    for i in range(len(x)):
        moved = _times_lc_ratio(gains, memory, i, x[i] - memory.last_state[i])
        innovation[i] = _clamp(moved - memory.predicted_change[i], MAX_INNOVATION)
        signed = innovation[i] if memory.predicted_change[i] < 0 else -innovation[i]
        correction = _times(gains.lc_gain[region, i], signed, LC_GAIN_SHIFT)
        least, most = gains.lc_limits[i, 0], gains.lc_limits[i, 1]
        memory.lc_ratio[i] = min(max(memory.lc_ratio[i] + correction, least), most)
    for c in range(len(memory.conditions)):
        correction = _dot(gains.estimator[region, c], innovation, ESTIMATOR_SHIFT)
        memory.conditions[c] = min(max(memory.conditions[c] + correction, 0), ONE - 1)


@step
def _locate(
    gains: Gains, x: Ints, memory: _Memory, position: Ints, values: Ints, error: Ints
) -> bool:
    """Find the region and the error's ``position``. Returns False if the switches are saturated."""
    k = len(memory.conditions)
    region = 0
    unsaturated = True
    for c in range(k):
        values[c] = memory.conditions[c]
        region = region * gains.regions[c] + (memory.conditions[c] * gains.regions[c] >> PLACES)
    for j in range(len(memory.ramp)):
        values[k + j] = memory.ramp[j] + memory.trim[j]
    memory.head[_REGION] = region
    for i in range(len(x)):
        target = gains.target[region, i, 0] + _dot(
            gains.target[region, i, 1:], values, TARGET_SHIFT
        )
        error[i] = _times_lc_ratio(gains, memory, i, x[i] - target)
    for i in range(len(x)):
        position[i] = _dot(gains.to_position[region, i], error, POSITION_SHIFT)
        unsaturated &= abs(position[i]) <= gains.saturation[i]
    return unsaturated


@step
def _look_up(gains: Gains, tables: _Tables, region: int, position: Ints, last: int) -> int:
    cell = region
    for i in range(len(position)):
        at = min(max((position[i] >> POSITION_PLACES) + POSITIONS // 2, 0), POSITIONS - 1)
        cell = cell * tables.cells[i] + gains.cell_of[i, at]
    return tables.rows[tables.row_of[cell], last]


@step
def _apply_shield(
    gains: Gains, tables: _Tables, x: Ints, held: int, wanted: int, in_invariant: bool
) -> int:
    """The allowed mode that is most like the one wanted, or -1 if none is proven to be safe."""
    along = _shield_cell(tables, x, tables.shield_axis)
    line = 0
    for i in range(len(x)):
        if i != tables.shield_axis:
            line = line * tables.shield_cells[i] + _shield_cell(tables, x, i)
    if in_invariant or tables.start[line, held, 0] <= along <= tables.start[line, held, 1]:
        for u in gains.substitutes[wanted]:
            if tables.allowed[line, held, u, 0] <= along <= tables.allowed[line, held, u, 1]:
                return u
    return -1


@step
def _shield_cell(tables: _Tables, x: Ints, i: int) -> int:
    return ((x[i] >> (PLACES - LOOKUP_PLACES)) * tables.shield_cells[i]) >> LOOKUP_PLACES


@step
def _predict(gains: Gains, mode: int, x: Ints, memory: _Memory, values: Ints, errors: Ints) -> None:
    """Predict the change of state under ``mode``, and write the output errors to ``errors``.

    The model is linear in the state, the conditions, and the products of those two.
    """
    n = len(x)
    k = len(memory.conditions)
    model = gains.model[mode]
    for i in range(n):
        values[i] = memory.last_state[i] = x[i]
    for c in range(k):
        values[n + c] = memory.conditions[c]
        for i in range(n):
            values[n + k + c * n + i] = _times(memory.conditions[c], x[i], PRODUCT_SHIFT)
    for row in range(len(model)):
        found = model[row, 0] + _dot(model[row, 1:], values, gains.model_shifts[row])
        if row < n:
            memory.predicted_change[row] = found
        else:
            errors[row - n] = found


@step
def _update_outer_loop(
    loop: Ints, error: int, running: bool, unsaturated: bool, memory: _Memory, j: int
) -> None:
    """Move the ramp of output ``j`` towards zero. Once it is there, integrate the mean error."""
    # The ramp begins at the output, and is pulled along if the output falls too far behind it.
    ramp = error - _clamp(error - memory.ramp[j], loop[MAX_RAMP_LEAD]) if running else error
    memory.ramp[j] = ramp - _clamp(ramp, loop[SLEW_RATE])
    if memory.ramp[j] == 0 and unsaturated:  # otherwise the trim would wind up
        mean = memory.mean_error[j] + _times(loop[FILTER_GAIN], error - memory.mean_error[j], 0)
        mean = _clamp(mean, loop[MAX_MEAN_ERROR])
        memory.mean_error[j] = mean
        beyond_dead_band = mean - _clamp(mean, loop[DEAD_BAND])
        change = _times(loop[INTEGRAL_GAIN], beyond_dead_band, 0)
        memory.trim[j] = _clamp(memory.trim[j] - change, MAX_TRIM)
