"""Choose a grid, and tell whether this machine can hold it."""

import contextlib
import math
from pathlib import Path

import numpy as np
import psutil

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.bounds.dead_time import disturbance_of
from lcmpc_explicit.controllers.grid.prover import proof_bytes_per_cell
from lcmpc_explicit.controllers.nominal.margins import state_error
from lcmpc_explicit.design import Design
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.exact.solver import BOUND_BYTES
from lcmpc_explicit.geometry.grid import Grid, spread_cells
from lcmpc_explicit.problem.views import box_grid, step_sizes

_DEFAULT_CELLS = 2**21  # over all phases, for a table without a proof
_FIRST_PAIRS = 2**16  # (phase, cell) pairs at which refining starts
_MOST_PER_AXIS = 2**16
_FEWEST_PER_AXIS = 9  # a chosen grid is not cut below this; a lower limit is reported instead
_PROGRAM_BYTES = 400e6  # Python with NumPy, numba and zarr loaded


def cell_limits(design: Design) -> Ints:
    """The most cells (n,) along each state that a float32 lookup can tell apart."""
    box = box_grid(design.problem)
    return np.minimum(_MOST_PER_AXIS, box.width / (4 * box.rounding)).astype(int)


def cells_per_step(design: Design, cells: tuple[int, ...]) -> Floats:
    """How many of these cells (n,) each state can cross in one sample, near the cycle."""
    problem = design.problem
    step = step_sizes(problem, design.cycle.states).mean(axis=0)
    return step * cells / (problem.upper - problem.lower)


def error_spans(design: Design, grid: Grid) -> Floats:
    """How many cells (m, n) the errors, the delay and the dead time add to each mode's image."""
    error = state_error(design, grid) - grid.rounding
    spread = np.abs(design.problem.plant.A) @ error + error + disturbance_of(design.problem)
    return 2 * spread / grid.width


def touched_cells(design: Design, grid: Grid) -> float:
    """How many cells those errors add to the images of one cell, under all modes together.

    A proof looks at each of them. Errors do not shrink with the cells, so its work can grow with
    the square of the grid's size.
    """
    own = np.abs(design.problem.plant.A) @ grid.width / grid.width + 1
    spans = np.minimum([own, own + error_spans(design, grid)], grid.cells)
    return float(np.diff(spans.prod(axis=2).sum(axis=1))[0])


def first_grid(design: Design, pairs: int = _FIRST_PAIRS) -> Grid:
    """The small grid that refining starts from; a state that moves less gets more cells."""
    n, p = len(design.problem.lower), design.problem.period
    weights = np.clip(cells_per_step(design, (1,) * n), 1e-4, 0.1) ** -0.5
    cells = spread_cells(min(pairs / min(p, 256), 2 ** (9 * n)), weights)
    return choose_grid(design, _within_limits(design, cells))


def _within_limits(design: Design, cells: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(np.minimum(cells, np.maximum(cell_limits(design), _FEWEST_PER_AXIS)).tolist())


def room_for_trials(design: Design, free_disk: int | None) -> int:
    """The most (phase, cell) pairs that this machine can try: two trials must fit in memory.

    The memory is what the machine has, and not what happens to be free.
    """
    spare = _machine_memory() / 2 - _PROGRAM_BYTES - BOUND_BYTES
    on_disk = math.inf if free_disk is None else free_disk / 2 / _disk_per_pair(design)
    return int(min(spare / 2 / _bytes_per_pair(design), on_disk))


def choose_grid(design: Design, cells: tuple[int, ...] | None) -> Grid:
    """The grid with these ``cells``, or one chosen from how far the plant moves in a step."""
    lower, upper, limits = design.problem.lower, design.problem.upper, cell_limits(design)
    if cells is None:
        cycle, n = design.cycle.states, len(lower)
        step = step_sizes(design.problem, cycle).mean(axis=0)
        gap = np.minimum(cycle - lower, upper - cycle).min(axis=0)
        # A step, and the cycle's distance from the constraints, should each span several cells.
        wanted = 8 * (upper - lower) / np.maximum(np.minimum(step, gap), 1e-300)
        fewest, most = (256, 1024) if n <= 2 else (48, 192)
        wanted = np.clip(wanted, fewest, most)
        cells = spread_cells(min(wanted.prod(), _DEFAULT_CELLS / len(cycle)), wanted)
        cells = _within_limits(design, cells)
    for name, count, most in zip(design.problem.plant.states, cells, limits, strict=True):
        if count > most:
            remedy = f"use at most {most}"
            if most < _FEWEST_PER_AXIS:
                remedy = "shift the state so its range is near 0"
            raise InputError(
                f"cells: {count} cells along {name} are too many for a float32 lookup to tell "
                f"apart; {remedy}"
            )
    return Grid(lower, upper, cells)


def memory_bytes(design: Design, grid: Grid, certify: bool) -> int:
    """About the most memory that a build takes. Only the proof's share grows with the grid."""
    pairs = grid.size * design.problem.period
    proof_bytes = pairs * _bytes_per_pair(design) if certify else 0
    return int(_PROGRAM_BYTES + BOUND_BYTES + proof_bytes)


def _bytes_per_pair(design: Design) -> float:
    plant = design.problem.plant
    each = proof_bytes_per_cell(len(plant.A), design.problem.period, len(plant.b) > 1)
    return each * count_provers(design)


def count_provers(design: Design) -> int:
    """A disturbed plant is also proven without its disturbance, for the modes of its core."""
    return 2 if disturbance_of(design.problem).any() else 1


def _disk_per_pair(design: Design) -> int:
    """The bytes of a feasible pair. Its float64 cost hardly compresses, but its sequence does."""
    return 8 + design.problem.horizon // 4


def require_room(design: Design, grid: Grid, certify: bool, free_disk: int | None) -> None:
    """Refuse a grid that this machine cannot hold."""
    require_numbered(grid)
    what = f"cells: a grid of {grid} x {design.problem.period} phases is too large:"
    needed = grid.size * design.problem.period * _disk_per_pair(design)
    if free_disk is not None and needed > free_disk:
        raise InputError(
            f"{what} it needs about {format_bytes(needed)} of disk and {format_bytes(free_disk)} "
            "is free; use fewer cells, or free some space"
        )
    needed = memory_bytes(design, grid, certify)
    memory = _machine_memory()
    if certify and needed > memory:
        raise InputError(
            f"{what} its proof needs about {format_bytes(needed)} of memory and this machine has "
            f"{format_bytes(memory)}; use fewer cells, or --no-certify"
        )


def require_numbered(grid: Grid) -> None:
    """Refuse a grid whose cells cannot be numbered in 32 bits."""
    if grid.size >= 2**31:
        raise InputError(
            f"cells: a grid of {grid} is too large: a phase holds fewer than 2^31 cells; use fewer"
        )


def _machine_memory() -> int:
    total = int(psutil.virtual_memory().total)
    with contextlib.suppress(OSError, ValueError):  # a container may be allowed less
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total


def format_bytes(count: float) -> str:
    """A size such as '1.5 MB'."""
    count = float(f"{count:.3g}")  # so that 999,999 B is 1 MB
    power = int(np.clip(np.log10(max(count, 1)) // 3, 0, 4))
    return f"{count / 1000**power:.3g} {('B', 'kB', 'MB', 'GB', 'TB')[power]}"
