"""Settle what to build: the options, and the cells if none were given."""

from __future__ import annotations

from dataclasses import dataclass, replace

import joblib
from numpy.typing import ArrayLike

from lcmpc_explicit.arguments import require_count
from lcmpc_explicit.controllers.grid.evaluator import Evaluator
from lcmpc_explicit.controllers.grid.refine import (
    FAIR_COVERAGE,
    MOST_PAIRS,
    Budget,
    Refiner,
    search_whole,
    search_work,
)
from lcmpc_explicit.controllers.grid.sizing import (
    choose_grid,
    first_grid,
    room_for_trials,
    seconds_for_blocks,
)
from lcmpc_explicit.cycle.diagnosis import misses_reference
from lcmpc_explicit.design import Design
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.problem import varies
from lcmpc_explicit.progress import Progress

# The budget of a build that chooses its own cells, in the units of `Budget`. On two cores the
# trials take up to about two minutes, and the search of the grid that they choose up to five.
_TRIAL_WORK, _SEARCH_WORK = 240e6, 600e6
_OFF_REFERENCE_PAIRS = 2**20
_NOMINAL_PAIRS = 2**17


@dataclass(frozen=True)
class Plan:
    """What to build, checked. With ``refine``, the grid is only where the trials start."""

    design: Design
    grid: Grid
    refine: bool
    adaptive: bool
    certify: bool
    jobs: int
    warnings: tuple[str, ...] = ()  # about the choice of the cells


def make_plan(
    design: Design, cells: ArrayLike | None, adaptive: bool | None, certify: bool, jobs: int | None
) -> Plan:
    """Fill in what was left out from the problem, the plant and the machine."""
    if not isinstance(design, Design):
        raise InputError("a table is built from a Design; make one with compute_design(problem)")
    problem = design.problem if cells is None else design.problem.replace(cells=cells)
    jobs = joblib.cpu_count() if jobs in (None, -1) else require_count(jobs, "jobs")
    adaptive = bool(problem.adaptive if adaptive is None else adaptive)
    refine = certify and problem.cells is None
    grid = first_grid(design) if refine else choose_grid(design, problem.cells)
    return Plan(design, grid, refine, adaptive, certify, min(jobs, 256))


def refined(plan: Plan, evaluator: Evaluator, free_disk: int | None, progress: Progress) -> Plan:
    """The plan with the cells that the trials choose."""
    design, searched = plan.design, search_whole(plan.grid, evaluator.solver)
    pairs = int(_SEARCH_WORK / max(search_work(design), 1))
    if misses_reference(design.problem, design.cycle):  # no proof is worth minutes then
        pairs = min(pairs, _OFF_REFERENCE_PAIRS)
    if varies(design.problem):  # the nominal kinds are then a by-product
        pairs = min(pairs, _NOMINAL_PAIRS)
    budget = Budget(pairs, _TRIAL_WORK, room_for_trials(design, free_disk))
    refiner = Refiner(design, searched, evaluator, budget, plan.jobs, progress.say)
    grid = choose_grid(design, refiner.refine()[0])
    return replace(plan, grid=grid, warnings=tuple(refiner.warnings))


def block_seconds(plan: Plan, evaluator: Evaluator) -> float:
    """The time that a block controller would add, if a quick proof of the plan's grid is poor."""
    design, pairs = plan.design, plan.grid.size * plan.design.problem.period
    most = min(MOST_PAIRS, room_for_trials(design, None))
    if not plan.certify or varies(design.problem) or pairs > most:
        return 0.0
    sample = search_whole(first_grid(design, 2**14), evaluator.solver)
    if evaluator.coverage(sample.prover(design, plan.grid, plan.jobs)) >= FAIR_COVERAGE:
        return 0.0
    return seconds_for_blocks(design, plan.jobs)
