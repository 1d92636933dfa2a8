"""Estimate what a build would take, without carrying it out."""

import math
import time
import zlib
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.build.plan import Plan, refine_cells
from lcmpc_explicit.build.search import ChunkSolver
from lcmpc_explicit.controllers.grid.evaluator import Evaluator, evaluator_of
from lcmpc_explicit.controllers.grid.refine import (
    FAIR_COVERAGE,
    MOST_PAIRS,
    proof_work,
    search_whole,
)
from lcmpc_explicit.controllers.grid.sizing import (
    count_provers,
    first_grid,
    format_bytes,
    memory_bytes,
    require_numbered,
    room_for_trials,
)
from lcmpc_explicit.controllers.site import Site
from lcmpc_explicit.design import Design
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.problem import is_regulated
from lcmpc_explicit.store.chunks import chunk_counts, tile_shape

_PROOF_SECONDS = 8e-7  # for each unit of a proof's work, tree included; rough
_FIXED_SECONDS = 3.5  # of any proof and its tree, however small
# With three states or more, the tree needs most of the grid. This is for each (phase, cell); rough.
_LARGE_TREE_SECONDS = 8e-6
_PHASE_SECONDS = 0.012  # of storing and checking each phase, however small
_REGULATOR_SECONDS = 12  # for each state; rough
_REGULATOR_DISK = 200_000  # bytes of a table that holds nothing else; rough
_BLOCK_SECONDS = (5, 20, 50, 100)  # by the number of states, on two cores; rough
_PROOF_DISK = 0.4  # bytes for each (phase, cell); ranks and modes compress well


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
        if not self.cells:
            return (
                "estimate for a table that holds only a regulator, so no cells are searched\n"
                f"  build    {self.proof_seconds:.0f} s, roughly\n"
                f"  memory   {format_bytes(self.memory_bytes)}\n"
                f"  disk     {format_bytes(self.disk_bytes)}"
            )
        lines = [f"estimate for {' x '.join(map(str, self.cells))} cells x {self.phases} phases"]
        if self.trial_seconds:
            lines.append(f"  trials   {self.trial_seconds:.1f} s, to choose these cells")
        lines.append(f"  search   {self.search_seconds:.1f} s on {self.jobs} cores")
        lines.append(f"  proof    {self.proof_seconds:.0f} s, roughly, with the tree")
        if self.block_seconds:
            lines.append(
                f"  block    {self.block_seconds:.0f} s, roughly, as that proof will be poor"
            )
        elif self.possible_block_seconds:
            lines.append(
                f"  block    {self.possible_block_seconds:.0f} s, roughly, but only if the tree "
                "turns out poor or large"
            )
        lines.append(f"  memory   {format_bytes(self.memory_bytes)}")
        lines.append(f"  disk     {format_bytes(self.disk_bytes)}")
        return "\n".join(lines)


def seconds_for_proof(design: Design, grid: Grid) -> float:
    """Roughly the part of a proof's time that grows with its grid."""
    pairs = grid.size * design.problem.period
    return _PROOF_SECONDS * proof_work(design, grid) * pairs * count_provers(design)


def seconds_for_blocks(design: Design, jobs: int) -> float:
    """Roughly what a block controller adds to a build. A problem with ranges never gets one."""
    if is_regulated(design.problem):
        return 0.0
    return _BLOCK_SECONDS[min(len(design.problem.lower), 4) - 1] * (0.5 + 1 / jobs)


def estimate_plan(plan: Plan) -> Estimate:
    """Run the trials that choose the cells, if there are any, and estimate the rest."""
    if not plan.searches:
        problem, memory = plan.design.problem, memory_bytes(plan.design, plan.grid, False)
        seconds = float(_REGULATOR_SECONDS * len(problem.lower))
        return Estimate((), problem.period, plan.jobs, 0.0, seconds, memory, _REGULATOR_DISK)
    site = Site(plan.design, plan.grid, plan.jobs, _not_searched)
    if plan.refine:
        with site.timed("trials"):
            refine_cells(site)
    plan = replace(plan, grid=site.grid)
    return replace(
        _estimate(plan.design, plan.grid, plan.adaptive, plan.certify, plan.jobs),
        trial_seconds=site.seconds.get("trials", 0.0),
        block_seconds=_block_seconds(plan, site.shared(evaluator_of)),
    )


def _not_searched() -> tuple[Ints, Floats]:
    raise AssertionError("an estimate does not search the grid")


def _estimate(design: Design, grid: Grid, adaptive: bool, certify: bool, jobs: int) -> Estimate:
    """Solve a spread of chunks, and scale up."""
    require_numbered(grid)
    p = design.problem.period
    total = math.prod(chunk_counts((p, *grid.cells), (1, *tile_shape(grid.cells))))
    began = time.perf_counter()
    solve = ChunkSolver(design, grid.cells, adaptive, grid.size * p, jobs)
    if adaptive:  # loading its kernels is paid once, not for each chunk
        solve(0)
    setup = time.perf_counter() - began
    seconds, size, count = 0.0, 0, 0
    for number in np.random.default_rng(0).choice(total, min(total, 24), replace=False):
        began = time.perf_counter()
        chunk = solve(int(number))
        seconds += time.perf_counter() - began
        size += sum(len(zlib.compress(part.tobytes(), 1)) for part in (chunk.cost, chunk.modes))
        count += 1
        if seconds > 3 and count >= 4:
            break
    proof_seconds = _FIXED_SECONDS + _PHASE_SECONDS * p + seconds_for_proof(design, grid)
    if len(grid.cells) > 2:
        proof_seconds += _LARGE_TREE_SECONDS * grid.size * p / jobs
    if is_regulated(design.problem):
        proof_seconds += _REGULATOR_SECONDS * len(grid.cells)
    proof_disk = int(_PROOF_DISK * grid.size * p) if certify else 0
    return Estimate(
        cells=grid.cells,
        phases=p,
        jobs=jobs,
        search_seconds=setup + seconds * total / count / jobs,
        proof_seconds=proof_seconds if certify else 0.0,
        memory_bytes=memory_bytes(design, grid, certify),
        disk_bytes=size * total // count + proof_disk,
        possible_block_seconds=seconds_for_blocks(design, jobs) if certify else 0.0,
    )


def _block_seconds(plan: Plan, evaluator: Evaluator) -> float:
    """The time that a block controller would add, if a quick proof of the plan's grid is poor."""
    design, pairs = plan.design, plan.grid.size * plan.design.problem.period
    most = min(MOST_PAIRS, room_for_trials(design, None))
    if not plan.certify or is_regulated(design.problem) or pairs > most:
        return 0.0
    sample = search_whole(first_grid(design, 2**14), evaluator.solver)
    if evaluator.coverage(sample.prover(design, plan.grid, plan.jobs)) >= FAIR_COVERAGE:
        return 0.0
    return seconds_for_blocks(design, plan.jobs)
