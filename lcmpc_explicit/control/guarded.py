"""The ``guarded`` controller: take the table's sequence only if it beats last step's, shifted.

It computes in float32 and in deviations ``z`` from the cycle, as the exported C does.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from numba import njit

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.certify.proof import level_unit, state_error
from lcmpc_explicit.control.batch import Status, blank_memory
from lcmpc_explicit.control.cells import locate, lookup_constants
from lcmpc_explicit.control.paged import Paged
from lcmpc_explicit.design import Design
from lcmpc_explicit.exact.model import flatten_design, quadratic
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.problem.views import constraints

BETTER = np.float32(0.9999)  # a new sequence must gain more than rounding could pretend
LOOSE, PROVEN, NEW = range(3)
_CERTIFIED, _UNCERTIFIED, _OUTSIDE, _ = map(int, Status)


class Guard(NamedTuple):
    """The MPC problem in float32, with costs in `level_unit` squared.

    With ``e`` a bound on the rounding of a roll-out, limits come in threes. A sequence within
    ``PROVEN``, tighter by ``e``, is feasible. One within ``NEW``, tighter by ``3 e``, stays within
    ``PROVEN`` for good. And a feasible one never falls out of ``LOOSE``, which is wider by ``e``.
    """

    A: Floats  # (m, n, n)
    offset: Floats  # (p, m, n): next z = A z + offset
    cycle: Floats  # (p, n)
    cycle_modes: Ints  # (p,)
    Q: Floats  # (n, n)
    P: Floats  # (p, n, n)
    mode_cost: Floats  # (p, m)
    H: Floats  # (r, n), the 2 n rows of the box first
    h: Floats  # (3, p, r): H z <= h
    tube_H: Floats  # (p, facets, n): tube_H z <= tube_limit
    tube_shape: Floats  # (p, n, n): z' tube_shape z <= tube_limit squared
    tube_limit: Floats  # (3,)
    neighbours: Ints  # (k, n), steps in cell index; the first is zero
    first_row: int  # of H to hold the state against: the lookup tests a reading against the box


def make_guard(design: Design, grid: Grid) -> Guard:
    """The guard's constants, with margins for float32 roll-outs over the horizon."""
    model, n = flatten_design(design), len(grid.cells)
    cycle, extent = model.cycle, grid.upper - grid.lower
    offset = (
        np.einsum("uik,jk->jui", model.A, cycle) + model.b - np.roll(cycle, -1, axis=0)[:, None]
    )
    offset[range(len(cycle)), model.cycle_modes] = 0
    allowed = constraints(design.problem)
    H, h = allowed.H, allowed.h - cycle @ allowed.H.T
    tube_H = model.tube_H / (model.tube_h - np.einsum("jri,ji->jr", model.tube_H, cycle))[..., None]

    ulps = (n + 4) * 2.0**-24
    step_error = ulps * (np.abs(model.A) @ extent + np.abs(offset).max(axis=0)).max(axis=0)
    error = worst = state_error(design, grid) if design.problem.hardware.exact else grid.rounding
    for _ in range(design.problem.horizon):
        error = (np.abs(model.A) @ error).max(axis=0) + step_error
        worst = np.maximum(worst, error)
    margin = worst + ulps * extent
    in_shape = np.sqrt(quadratic(np.abs(model.tube_shape), margin))
    in_shape += ulps * quadratic(np.abs(model.tube_shape), extent)
    tube_margin = max((np.abs(tube_H) @ margin).max(initial=0), in_shape.max())
    tightening, unit = np.array([-1, 1, 3]), level_unit(design) ** 2

    steps = np.eye(n, dtype=np.int64)
    neighbours = np.vstack([steps[:1] * 0, steps, -steps])
    if n <= 4:
        neighbours = np.array(list(itertools.product((0, -1, 1), repeat=n)))

    def single(array: Floats) -> Floats:
        return np.ascontiguousarray(array, np.float32)

    return Guard(
        A=single(model.A),
        offset=single(offset),
        cycle=single(cycle),
        cycle_modes=model.cycle_modes,
        Q=single(model.Q / unit),
        P=single(model.P / unit),
        mode_cost=single(np.minimum(model.mode_cost / unit, 1e30)),
        H=single(H),
        h=single(h - tightening[:, None, None] * (np.abs(H) @ margin)),
        tube_H=single(tube_H),
        tube_shape=single(model.tube_shape),
        tube_limit=single(np.maximum(1 - tightening * tube_margin, 0)),
        neighbours=neighbours,
        first_row=0 if design.problem.hardware.delay else 2 * n,
    )


@njit(cache=True, nogil=True)
def _roll_out(
    guard: Guard, n: int, x: Floats, j: int, modes: Ints, tight: int, z: Floats
) -> np.float32:
    """The cost of ``modes`` from ``x``, or inf; ``z`` (2, n) is scratch space."""
    zero, never = np.float32(0), np.float32(np.inf)
    cost = zero
    for i in range(n):
        z[0, i] = np.float32(x[i]) - guard.cycle[j, i]
    for step in range(len(modes)):
        u, now = modes[step], step & 1
        if u < 0:
            return never
        for r in range(0 if step else guard.first_row, len(guard.H)):
            total = zero
            for i in range(n):
                total += guard.H[r, i] * z[now, i]
            if not total <= guard.h[tight, j, r]:
                return never
        cost += guard.mode_cost[j, u]
        for i in range(n):
            weighted, total = zero, guard.offset[j, u, i]
            for k in range(n):
                weighted += guard.Q[i, k] * z[now, k]
                total += guard.A[u, i, k] * z[now, k]
            cost += weighted * z[now, i]
            z[1 - now, i] = total
        j = j + 1 if j + 1 < len(guard.cycle) else 0
    now, limit, level = len(modes) & 1, guard.tube_limit[tight], zero
    for r in range(guard.tube_H.shape[1]):
        total = zero
        for i in range(n):
            total += guard.tube_H[j, r, i] * z[now, i]
        if not total <= limit:
            return never
    for i in range(n):
        weighted, total = zero, zero
        for k in range(n):
            weighted += guard.P[j, i, k] * z[now, k]
            total += guard.tube_shape[j, i, k] * z[now, k]
        cost += weighted * z[now, i]
        level += total * z[now, i]
    return cost if level <= limit * limit and cost < never else never


@njit(cache=True, nogil=True)
def _decide(
    guard: Guard,
    cells: tuple[int, ...],
    sequences: Ints,
    x: Floats,
    phase: Ints,
    cell: Ints,
    plan: Ints,
) -> tuple[Ints, Ints, Floats]:
    """Modes, statuses and costs; each row of ``plan`` is left shifted for the next step."""
    n, p, horizon = len(cells), len(guard.cycle), plan.shape[1]
    mode, status = np.full(len(x), -1), np.full(len(x), _OUTSIDE, np.int8)
    costs = np.full(len(x), np.inf)
    z, resting = np.empty((2, n), np.float32), np.empty(horizon, np.int8)
    for s in range(len(x)):
        j, state, kept = phase[s], x[s], plan[s]
        if cell[s] < 0:
            status[s], kept[:] = -cell[s], -1
            continue
        running = kept[0] >= 0
        best = _roll_out(guard, n, state, j, kept, PROVEN, z)
        for k in range(len(guard.neighbours) + 1):
            if k == 1 and running and best < np.inf:
                break
            if k < len(guard.neighbours):
                rest, other, stride = cell[s], 0, 1
                for i in range(n - 1, -1, -1):
                    index = rest % cells[i] + guard.neighbours[k, i]
                    other += min(max(index, 0), cells[i] - 1) * stride
                    rest, stride = rest // cells[i], stride * cells[i]
                candidate = sequences[j, other]
            else:
                for step in range(horizon):
                    resting[step] = guard.cycle_modes[(j + step) % p]
                candidate = resting
            cost = _roll_out(guard, n, state, j, candidate, NEW, z)
            if cost < best * BETTER:
                best, kept[:] = cost, candidate
        costs[s] = best
        if best < np.inf:
            status[s] = _CERTIFIED
        elif _roll_out(guard, n, state, j, kept, LOOSE, z) < np.inf:  # too close to call
            status[s] = _UNCERTIFIED
        elif running and sequences[j, cell[s], 0] >= 0:  # knocked off course: the table's advice
            status[s], kept[:] = _UNCERTIFIED, sequences[j, cell[s]]
        else:
            kept[:] = -1
            continue
        mode[s] = kept[0]
        for step in range(horizon - 1):
            kept[step] = kept[step + 1]
        kept[horizon - 1] = guard.cycle_modes[(j + horizon) % p]
    return mode, status, costs


class GuardedController:
    """Its theorem needs an exact model and measurement, and holds at the samples only."""

    kind = "guarded"

    def __init__(self, design: Design, grid: Grid, sequences: Paged) -> None:
        self.design, self.grid, self.sequences = design, grid, sequences
        self.guard = make_guard(design, grid)
        problem, has_room = design.problem, bool(self.guard.tube_limit[NEW] > 0)
        self.proven = problem.hardware.exact and not problem.between_samples and has_room
        self.memory_size = design.problem.horizon
        self._constants = (*lookup_constants(grid), design.problem.period)

    def decide(self, x: Floats, phase: Ints, memory: Ints) -> tuple[Ints, Ints]:
        """Modes and statuses; ``memory`` holds each run's shifted sequence."""
        mode, status, _ = self._run(x, phase, memory)
        return mode, status if self.proven else np.maximum(status, _UNCERTIFIED)

    def start_costs(self, x: Floats, phase: Ints) -> Floats:
        """The cost of the sequence that each run would start with."""
        return self._run(x, phase, blank_memory(self, len(x)))[2]

    def _run(self, x: Floats, phase: Ints, memory: Ints) -> tuple[Ints, Ints, Floats]:
        grid, cell = self.grid, np.empty(len(x), np.int64)
        locate(*self._constants, x, phase, cell)
        if self.sequences.partial:
            index = grid.unflatten(cell[cell >= 0])[:, None] + self.guard.neighbours
            index = np.clip(index, 0, np.array(grid.cells) - 1).reshape(-1, len(grid.cells))
            self.sequences.fetch(phase[cell >= 0].repeat(len(self.guard.neighbours)), index)
        return _decide(self.guard, grid.cells, self.sequences.values, x, phase, cell, memory)
