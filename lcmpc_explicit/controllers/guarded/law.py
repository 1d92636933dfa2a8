"""The ``guarded`` controller: take the table's sequence only if it beats last step's, shifted.

It computes in float32 and in deviations ``z`` from the cycle, as the exported C does.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.controllers.grid.law import locate, lookup_constants
from lcmpc_explicit.controllers.law import Status
from lcmpc_explicit.controllers.nominal.law import NominalLaw
from lcmpc_explicit.controllers.nominal.margins import can_guard, level_unit, state_error
from lcmpc_explicit.controllers.paged import Paged
from lcmpc_explicit.design import Design
from lcmpc_explicit.design.tubes import tube_excess
from lcmpc_explicit.exact.model import flatten_design, quadratic
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.kernels import Axes, kernel, step
from lcmpc_explicit.problem import sources_of
from lcmpc_explicit.problem.views import constraints

BETTER = np.float32(0.9999)  # a new sequence must gain more than rounding could pretend
LOOSE, PROVEN, NEW = range(3)  # the three sets of limits that `Guard` explains
_MOST_STATES_FOR_DIAGONALS = 4  # with more states, 3**n neighbours are too many to try
_MOST_MODE_COST = 1e30  # keeps a sum of such costs finite in float32
_CERTIFIED, _UNCERTIFIED, _OUTSIDE, *_ = map(int, Status)


class Guard(NamedTuple):
    """The MPC problem in float32, with costs in `level_unit` squared.

    A roll-out simulates a sequence of modes over the horizon. Let ``e`` bound its rounding error.
    Each limit is kept in three versions:

    - ``LOOSE`` is wider by ``e``, so every feasible sequence passes it.
    - ``PROVEN`` is tighter by ``e``, so a sequence that passes it is feasible.
    - ``NEW`` is tighter by ``3 e``, so a sequence that passes it also passes ``PROVEN`` later on.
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
    first_row: int  # the first row of H to test a start against; the lookup may have tested the box


def make_guard(design: Design, grid: Grid) -> Guard:
    """The guard's constants, with margins for float32 roll-outs over the horizon."""
    model, n = flatten_design(design), len(grid.cells)
    cycle, extent = model.cycle, grid.upper - grid.lower
    offset = (
        np.einsum("uik,jk->jui", model.A, cycle) + model.b - np.roll(cycle, -1, axis=0)[:, None]
    )
    drift = np.abs(offset[range(len(cycle)), model.cycle_modes]).max(axis=0)
    offset[range(len(cycle)), model.cycle_modes] = 0
    allowed = constraints(design.problem)
    H, h = allowed.H, allowed.h - cycle @ allowed.H.T
    tube_H = model.tube_H / (model.tube_h - np.einsum("jri,ji->jr", model.tube_H, cycle))[..., None]

    ulps = (n + 4) * 2.0**-24  # the relative float32 rounding of a sum of n products
    step_error = ulps * (np.abs(model.A) @ extent + np.abs(offset).max(axis=0)).max(axis=0)
    step_error += drift + sources_of(design.problem).error
    error = worst = state_error(design, grid) if design.problem.hardware.exact else grid.rounding
    for _ in range(design.problem.horizon):
        error = (np.abs(model.A) @ error).max(axis=0) + step_error
        worst = np.maximum(worst, error)
    margin = worst + ulps * extent
    in_shape = np.sqrt(quadratic(np.abs(model.tube_shape), margin))
    in_shape += ulps * quadratic(np.abs(model.tube_shape), extent)
    tube_margin = max((np.abs(tube_H) @ margin).max(initial=0), in_shape.max())
    tightening = np.array([-1, 1, 3])  # in margins, for LOOSE, PROVEN and NEW
    unit = level_unit(design) ** 2

    steps = np.eye(n, dtype=np.int64)
    neighbours = np.vstack([steps[:1] * 0, steps, -steps])
    if n <= _MOST_STATES_FOR_DIAGONALS:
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
        mode_cost=single(np.minimum(model.mode_cost / unit, _MOST_MODE_COST)),
        H=single(H),
        h=single(h - tightening[:, None, None] * (np.abs(H) @ margin)),
        tube_H=single(tube_H),
        tube_shape=single(model.tube_shape),
        tube_limit=single(np.maximum(1 - tightening * tube_margin, 0)),
        neighbours=neighbours,
        first_row=0 if design.problem.hardware.delay else 2 * n,
    )


@step
def _dot(total: Any, a: Floats, z: Floats, cells: Axes) -> Any:
    """``total + a' z``, in float32 and in the exported C's order."""
    for i in range(len(cells)):
        total += a[i] * z[i]
    return total


@step
def _add_form(total: Any, M: Floats, z: Floats, cells: Axes) -> Any:
    """``total + z' M z``, likewise."""
    for i in range(len(cells)):
        total += _dot(np.float32(0), M[i], z, cells) * z[i]
    return total


@step
def _in_tube(guard: Guard, cells: Axes, j: int, z: Floats, limit: float) -> bool:
    for r in range(guard.tube_H.shape[1]):
        if not _dot(np.float32(0), guard.tube_H[j, r], z, cells) <= limit:
            return False
    return _add_form(np.float32(0), guard.tube_shape[j], z, cells) <= limit * limit


@step
def _roll_out(
    guard: Guard, cells: Axes, x: Floats, j: int, modes: Ints, tight: int, z: Floats
) -> Any:
    """The float32 cost of ``modes`` from ``x``, or inf; ``z`` (2, n) is scratch space."""
    cost, never = np.float32(0), np.float32(np.inf)
    for i in range(len(cells)):
        z[0, i] = np.float32(x[i]) - guard.cycle[j, i]
    for k in range(len(modes)):
        u, now = modes[k], z[k & 1]
        if u < 0:
            return never
        for r in range(0 if k else guard.first_row, len(guard.H)):
            if not _dot(np.float32(0), guard.H[r], now, cells) <= guard.h[tight, j, r]:
                return never
        cost = _add_form(cost + guard.mode_cost[j, u], guard.Q, now, cells)
        for i in range(len(cells)):
            z[1 - (k & 1), i] = _dot(guard.offset[j, u, i], guard.A[u, i], now, cells)
        j = j + 1 if j + 1 < len(guard.cycle) else 0
    now = z[len(modes) & 1]
    cost = _add_form(cost, guard.P[j], now, cells)
    return (
        cost if _in_tube(guard, cells, j, now, guard.tube_limit[tight]) and cost < never else never
    )


@step
def _neighbour(cells: Axes, cell: int, offset: Ints) -> int:
    """The cell at this ``offset`` (n,) from another, or the nearest that is on the grid."""
    other, stride = 0, 1
    for i in range(len(cells) - 1, -1, -1):
        other += min(max(cell % cells[i] + offset[i], 0), cells[i] - 1) * stride
        cell, stride = cell // cells[i], stride * cells[i]
    return other


@kernel
def _improve_plan(
    guard: Guard,
    cells: Axes,
    sequences: Ints,
    x: Floats,
    j: int,
    cell: int,
    plan: Ints,
    z: Floats,
) -> float:
    """Replace ``plan`` by a better sequence, if there is one; the cost of what it then holds.

    The neighbours' sequences and the cycle's own are tried at a start, or if all else fails.
    """
    running = plan[0] >= 0
    best = _roll_out(guard, cells, x, j, plan, PROVEN, z)
    for k in range(len(guard.neighbours) + 1):
        if k == 1 and running and best < np.inf:
            break
        if k < len(guard.neighbours):
            candidate = sequences[j, _neighbour(cells, cell, guard.neighbours[k])]
        else:
            candidate = np.empty_like(plan)
            for ahead in range(len(plan)):
                candidate[ahead] = guard.cycle_modes[(j + ahead) % len(guard.cycle)]
        cost = _roll_out(guard, cells, x, j, candidate, NEW, z)
        if cost < best * BETTER:
            best, plan[:] = cost, candidate
    return best


@kernel
def _decide(
    guard: Guard,
    cells: Axes,
    sequences: Ints,
    x: Floats,
    phase: Ints,
    cell: Ints,
    plan: Ints,
) -> tuple[Ints, Ints, Floats]:
    """Modes, statuses and costs; each row of ``plan`` is left shifted for the next step."""
    n, p, horizon = len(cells), len(guard.cycle), plan.shape[1]
    mode, status = np.full(len(x), -1), np.full(len(x), _OUTSIDE, np.int8)
    costs, z = np.full(len(x), np.inf), np.empty((2, n), np.float32)
    for s in range(len(x)):
        j, kept, running = phase[s], plan[s], plan[s, 0] >= 0
        if cell[s] < 0:
            status[s], kept[:] = -cell[s], -1
            continue
        costs[s] = _improve_plan(guard, cells, sequences, x[s], j, cell[s], kept, z)
        if costs[s] < np.inf:
            status[s] = _CERTIFIED
        elif _roll_out(guard, cells, x[s], j, kept, LOOSE, z) < np.inf:
            # Rounding leaves it open whether the kept sequence is feasible.
            status[s] = _UNCERTIFIED
        elif running and sequences[j, cell[s], 0] >= 0:
            # The kept sequence is no longer feasible, so follow the table's, without a proof.
            status[s], kept[:] = _UNCERTIFIED, sequences[j, cell[s]]
        else:
            kept[:] = -1
            continue
        mode[s] = kept[0]
        for k in range(horizon - 1):
            kept[k] = kept[k + 1]
        kept[horizon - 1] = guard.cycle_modes[(j + horizon) % p]
    return mode, status, costs


def _tube_holds(design: Design, guard: Guard) -> bool:
    """Whether the tube contracts by more than the error in a moving source's b can undo."""
    if not (error := sources_of(design.problem).error).any():
        return True
    in_shape = np.sqrt(quadratic(np.abs(guard.tube_shape), error)).max()
    push = max((np.abs(guard.tube_H) @ error).max(initial=0), in_shape)
    contraction = -tube_excess(design.problem, design.cycle, design.tube)
    return bool(push <= contraction * guard.tube_limit[NEW])


class GuardedLaw(NominalLaw):
    """Keeps a whole sequence, and takes the table's only where that is better."""

    kind = "guarded"

    def __init__(self, design: Design, grid: Grid, sequences: Paged) -> None:
        self.design, self.grid, self.sequences = design, grid, sequences
        self.guard = make_guard(design, grid)
        self.proven = can_guard(design.problem) and bool(self.guard.tube_limit[NEW] > 0)
        self.proven = self.proven and _tube_holds(design, self.guard)
        self.memory_size = design.problem.horizon
        self._constants = (*lookup_constants(grid), design.problem.period)

    def decide(self, x: Floats, phase: Ints, memory: Ints) -> tuple[Ints, Ints]:
        """Modes and statuses; ``memory`` holds each run's shifted sequence."""
        mode, status, _ = self._run(x, phase, memory)
        return mode, status if self.proven else np.maximum(status, _UNCERTIFIED)

    def start_costs(self, x: Floats, phase: Ints) -> Floats:
        """The cost of the sequence that each run would start with."""
        return self._run(x, phase, self.blank_memory(len(x)))[2]

    def _run(self, x: Floats, phase: Ints, memory: Ints) -> tuple[Ints, Ints, Floats]:
        grid, cell = self.grid, np.empty(len(x), np.int64)
        locate(*self._constants, x, phase, cell)
        if self.sequences.partial:
            index = grid.unflatten(cell[cell >= 0])[:, None] + self.guard.neighbours
            index = np.clip(index, 0, np.array(grid.cells) - 1).reshape(-1, len(grid.cells))
            self.sequences.fetch(phase[cell >= 0].repeat(len(self.guard.neighbours)), index)
        return _decide(self.guard, grid.cells, self.sequences.values, x, phase, cell, memory)
