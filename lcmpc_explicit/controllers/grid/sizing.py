"""Choose a grid, and estimate what building it takes."""

from __future__ import annotations

import contextlib
import math
import time
import zlib
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.build.search import ChunkSolver
from lcmpc_explicit.controllers.grid.prover import proof_bytes_per_cell
from lcmpc_explicit.design import Design
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.exact.solver import BOUND_BYTES
from lcmpc_explicit.geometry.grid import Grid, spread_cells
from lcmpc_explicit.problem import varies
from lcmpc_explicit.problem.views import step_sizes
from lcmpc_explicit.store.chunks import chunk_counts, tile_shape

_DEFAULT_CELLS = 2**21  # over all phases, for a table without a proof
_FIRST_PAIRS = 2**16  # (phase, cell) pairs at which refining starts
_MOST_PER_AXIS = 2**16
_PROGRAM_BYTES = 400e6  # Python with NumPy, numba and zarr loaded
_PROOF_SECONDS = 2e-7  # for each (phase, cell), mode and state, tree included; rough
_PHASE_SECONDS = 0.012  # of storing and checking each phase, however small
_REGULATOR_SECONDS = 12  # for each state; rough
_BLOCK_SECONDS = (5, 20, 50, 100)  # by the number of states, on two cores; rough
_PROOF_DISK = 0.4  # bytes for each (phase, cell); ranks and modes compress well


def cell_limits(design: Design) -> Ints:
    """The most cells (n,) along each state that a float32 lookup can tell apart."""
    lower, upper = design.problem.lower, design.problem.upper
    rounding = Grid(lower, upper, (1,) * len(lower)).rounding
    return np.minimum(_MOST_PER_AXIS, (upper - lower) / (4 * rounding)).astype(int)


def cells_per_step(design: Design, cells: tuple[int, ...]) -> Floats:
    """How many of these cells (n,) each state can cross in one sample, near the cycle."""
    problem = design.problem
    step = step_sizes(problem, design.cycle.states).mean(axis=0)
    return step * cells / (problem.upper - problem.lower)


def first_grid(design: Design, pairs: int = _FIRST_PAIRS) -> Grid:
    """The small grid that refining starts from; a state that moves less gets more cells."""
    n, p = len(design.problem.lower), design.problem.period
    weights = np.clip(cells_per_step(design, (1,) * n), 1e-4, 0.1) ** -0.5
    cells = spread_cells(min(pairs / min(p, 256), 2 ** (9 * n)), weights)
    return choose_grid(
        design, tuple(np.minimum(cells, np.maximum(cell_limits(design), 9)).tolist())
    )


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
        wanted = np.clip(wanted, *((256, 1024) if n <= 2 else (48, 192)))
        cells = spread_cells(min(wanted.prod(), _DEFAULT_CELLS / len(cycle)), wanted)
        cells = tuple(np.minimum(cells, np.maximum(limits, 9)).tolist())
    for name, count, most in zip(design.problem.plant.states, cells, limits, strict=True):
        if count > most:
            remedy = f"use at most {most}" if most > 8 else "shift the state so its range is near 0"
            raise InputError(
                f"cells: {count} cells along {name} are too many for a float32 lookup to tell "
                f"apart; {remedy}"
            )
    return Grid(lower, upper, cells)


def memory_bytes(design: Design, grid: Grid, certify: bool) -> int:
    """About the most memory that a build takes. Only the proof's share grows with the grid."""
    pairs = grid.size * design.problem.period
    return int(_PROGRAM_BYTES + BOUND_BYTES + certify * pairs * _bytes_per_pair(design))


def _bytes_per_pair(design: Design) -> float:
    plant = design.problem.plant
    each = proof_bytes_per_cell(len(plant.A), design.problem.period, len(plant.b) > 1)
    return each * _provers(design)


def _provers(design: Design) -> int:
    """A disturbed plant is also proven without its disturbance, for the modes of its core."""
    return 2 if design.problem.hardware.disturbance.any() else 1


def _disk_per_pair(design: Design) -> int:
    """If every cell is feasible: costs hardly compress, sequences do."""
    return 8 + design.problem.horizon // 4


def require_room(design: Design, grid: Grid, certify: bool, free_disk: int | None) -> None:
    """Refuse a grid that this machine cannot hold."""
    _require_numbered(grid)
    what = f"cells: a grid of {grid} x {design.problem.period} phases is too large:"
    needed = grid.size * design.problem.period * _disk_per_pair(design)
    if free_disk is not None and needed > free_disk:
        raise InputError(
            f"{what} it needs about {format_bytes(needed)} of disk and {format_bytes(free_disk)} "
            "is free; use fewer cells, or free some space"
        )
    if (needed := memory_bytes(design, grid, certify)) > (memory := _machine_memory()) and certify:
        raise InputError(
            f"{what} its proof needs about {format_bytes(needed)} of memory and this machine has "
            f"{format_bytes(memory)}; use fewer cells, or --no-certify"
        )


def _require_numbered(grid: Grid) -> None:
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


@dataclass(frozen=True)
class Estimate:
    """What a build would take. The search time and the disk come from solving a few chunks."""

    cells: tuple[int, ...]
    phases: int
    jobs: int
    search_seconds: float
    proof_seconds: float
    memory_bytes: int
    disk_bytes: int
    trial_seconds: float = 0.0  # of choosing the cells, if none were given
    block_seconds: float = 0.0  # if the proof will be poor
    possible_block_seconds: float = 0.0  # if the proof or the tree turns out to call for one

    def summary(self) -> dict[str, Any]:
        """The JSON object of ``lcmpc build --dry-run --json``."""
        return asdict(self)

    def __str__(self) -> str:
        block = f"{self.block_seconds:.0f} s, roughly, as that proof will be poor"
        if not self.block_seconds:
            block = (
                f"{self.possible_block_seconds:.0f} s, roughly, but only if the tree turns out "
                "poor or large"
            )
        return "\n".join(
            [
                f"estimate for {' x '.join(map(str, self.cells))} cells x {self.phases} phases",
                *[f"  trials   {self.trial_seconds:.1f} s, to choose these cells"]
                * bool(self.trial_seconds),
                f"  search   {self.search_seconds:.1f} s on {self.jobs} cores",
                f"  proof    {self.proof_seconds:.0f} s, roughly, with the tree",
                *[f"  block    {block}"] * bool(self.block_seconds or self.possible_block_seconds),
                f"  memory   {format_bytes(self.memory_bytes)}",
                f"  disk     {format_bytes(self.disk_bytes)}",
            ]
        )


def seconds_for_blocks(design: Design, jobs: int) -> float:
    """Roughly what a block controller adds to a build. A problem with ranges never gets one."""
    if varies(design.problem):
        return 0.0
    return _BLOCK_SECONDS[min(len(design.problem.lower), 4) - 1] * (0.5 + 1 / jobs)


def estimate(design: Design, grid: Grid, adaptive: bool, certify: bool, jobs: int) -> Estimate:
    """Solve a spread of chunks, and scale up."""
    _require_numbered(grid)
    p = design.problem.period
    total = math.prod(chunk_counts((p, *grid.cells), (1, *tile_shape(grid.cells))))
    began = time.perf_counter()
    solve = ChunkSolver(design, grid.cells, adaptive, grid.size * p, jobs)
    if adaptive:  # loading its kernels is paid once, not for each chunk
        solve(0)
    setup, seconds, size, count = time.perf_counter() - began, 0.0, 0, 0
    for number in np.random.default_rng(0).choice(total, min(total, 24), replace=False):
        began = time.perf_counter()
        chunk = solve(int(number))
        seconds += time.perf_counter() - began
        size += sum(len(zlib.compress(part.tobytes(), 1)) for part in (chunk.cost, chunk.modes))
        count += 1
        if seconds > 3 and count >= 4:
            break
    work = grid.size * p * len(design.problem.plant.A) * len(grid.cells) * _provers(design)
    return Estimate(
        cells=grid.cells,
        phases=p,
        jobs=jobs,
        search_seconds=setup + seconds * total / count / jobs,
        proof_seconds=certify
        * (
            2.5
            + _PHASE_SECONDS * p
            + _PROOF_SECONDS * work
            + _REGULATOR_SECONDS * varies(design.problem) * len(grid.cells)
        ),
        memory_bytes=memory_bytes(design, grid, certify),
        disk_bytes=size * total // count + int(certify * _PROOF_DISK * grid.size * p),
        possible_block_seconds=certify * seconds_for_blocks(design, jobs),
    )
