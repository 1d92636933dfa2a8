"""Settle what to build: the options, and the cells if none were given."""

from dataclasses import dataclass

import joblib
import numpy as np
from numpy.typing import ArrayLike

from lcmpc_explicit.arguments import require_count
from lcmpc_explicit.controllers.grid.evaluator import evaluator_of
from lcmpc_explicit.controllers.grid.kind import CertifiedKind
from lcmpc_explicit.controllers.grid.refine import (
    Budget,
    Refiner,
    search_whole,
    search_work,
)
from lcmpc_explicit.controllers.grid.sizing import choose_grid, first_grid, room_for_trials
from lcmpc_explicit.controllers.site import Site
from lcmpc_explicit.cycle.diagnosis import misses_reference
from lcmpc_explicit.design import Design, compute_design, search_refusal
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.problem import Problem, is_regulated
from lcmpc_explicit.problem.views import box_grid

# The budget of a build that chooses its own cells, in the units of `Budget`. On two cores the
# trials take up to about two minutes, and the search of the grid that they choose up to five.
_TRIAL_WORK, _SEARCH_WORK = 240e6, 600e6
# The most (phase, cell) pairs where a fine grid is not worth its time.
_OFF_REFERENCE_PAIRS = 2**20  # if the cycle misses the reference
_NOMINAL_PAIRS = 2**17  # if the problem has ranges or tolerances, and so gets a regulator
_MOST_JOBS = 256


@dataclass(frozen=True)
class Plan:
    """What to build, checked. With ``refine``, the grid is only where the trials start."""

    design: Design
    grid: Grid
    refine: bool
    adaptive: bool
    certify: bool
    jobs: int
    searches: bool = True  # If not, only the kinds that need no search are built.
    ignored: str | None = None  # a sentence on options that then have no effect


def make_plan(
    design: Design | Problem,
    cells: ArrayLike | None,
    adaptive: bool | None,
    certify: bool,
    jobs: int | None,
) -> Plan:
    """Fill in what was left out from the problem, the plant and the machine."""
    if isinstance(design, Problem):
        design = compute_design(design)
    if not isinstance(design, Design):
        raise InputError("a table is built from a Problem or a Design; load_problem reads a file")
    problem = design.problem if cells is None else design.problem.replace(cells=cells)
    jobs = joblib.cpu_count() if jobs in (None, -1) else require_count(jobs, "jobs")
    jobs = min(jobs, _MOST_JOBS)
    if refusal := search_refusal(design):
        _require_regulator(problem, certify, refusal)
        ignored = "the cells and --adaptive are ignored, as this table holds only a regulator"
        asked = problem.cells is not None or adaptive or problem.adaptive
        grid = box_grid(problem)
        return Plan(design, grid, False, False, True, jobs, False, ignored if asked else None)
    adaptive = bool(problem.adaptive if adaptive is None else adaptive)
    refine = certify and problem.cells is None
    grid = first_grid(design) if refine else choose_grid(design, problem.cells)
    return Plan(design, grid, refine, adaptive, certify, jobs)


def _require_regulator(problem: Problem, certify: bool, refusal: str) -> None:
    """Refuse a build that would store nothing."""
    reason = f"No controller for the nominal plant can be built: {refusal}"
    if not is_regulated(problem):
        raise InputError(
            f"{problem.name} can have no table. A regulator needs a problem file, with constant "
            f"sources and a constant reference. {reason}"
        )
    if not certify:
        raise InputError(
            f"--no-certify leaves out the regulator, which is all that this table can hold, so "
            f"drop it. {reason}"
        )


def refine_cells(site: Site) -> None:
    """Give the site the cells that the trials choose, starting from its present ones."""
    design = site.design
    site.progress.say(f"choosing the cells by trial, starting from {site.grid}")
    # This compiles the search's kernels, while another process may be compiling the prover's.
    site.solver.solve(design.cycle.states[:1], np.zeros(1, int))
    site.await_kernels(CertifiedKind.name)
    searched, evaluator = search_whole(site.grid, site.solver), site.shared(evaluator_of)
    pairs = int(_SEARCH_WORK / max(search_work(design), 1))
    if misses_reference(design.problem, design.cycle):  # no proof is worth minutes then
        pairs = min(pairs, _OFF_REFERENCE_PAIRS)
    if is_regulated(design.problem):  # the nominal kinds are then a by-product
        pairs = min(pairs, _NOMINAL_PAIRS)
    budget = Budget(pairs, _TRIAL_WORK, room_for_trials(design, site.free_disk()))
    refiner = Refiner(design, searched, evaluator, budget, site.jobs, site.progress.say)
    site.grid = choose_grid(design, refiner.refine()[0])
    site.warnings += refiner.warnings
