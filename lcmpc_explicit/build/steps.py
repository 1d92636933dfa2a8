"""Build a table: search every chunk, prove the controllers, and store it all."""

from __future__ import annotations

import contextlib
import errno
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import joblib
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from lcmpc_explicit.arguments import require_count
from lcmpc_explicit.build.cluster import connect, solve_on_cluster
from lcmpc_explicit.build.diagnose import diagnose, is_poor
from lcmpc_explicit.build.proving import Certifier
from lcmpc_explicit.build.refine import Budget, Refiner, SearchResult, search_whole
from lcmpc_explicit.build.search import ChunkSolver
from lcmpc_explicit.build.sizing import choose_grid, first_grid, most_pairs, require_room
from lcmpc_explicit.certify.performance import Evaluator, Performance
from lcmpc_explicit.cycle.diagnosis import misses_reference
from lcmpc_explicit.design import Design
from lcmpc_explicit.errors import InputError, TableError
from lcmpc_explicit.exact.solver import Solver
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.store.chunks import Chunk
from lcmpc_explicit.store.figures import BuildFigures
from lcmpc_explicit.store.staging import building_at, free_bytes
from lcmpc_explicit.store.writer import Writer, unfinished_cells

# The budget of a build that chooses its own cells, and of one that seeks better than those given.
_TRIAL_SECONDS, _SEARCH_SECONDS = 120, 300
_ADVICE_SECONDS, _ADVICE_PAIRS = 30, 2**20


@dataclass(frozen=True)
class Plan:
    """What to build, checked. With ``refine``, the grid is only where the trials start."""

    design: Design
    grid: Grid
    refine: bool
    adaptive: bool
    certify: bool
    jobs: int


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


def refined(plan: Plan, evaluator: Evaluator, free_disk: int | None, progress: bool) -> Plan:
    """The plan with the cells that the trials choose."""
    design, solver = plan.design, evaluator.solver
    searched, sample = search_whole(plan.grid, solver), first_grid(design, 2**12)
    began = time.perf_counter()
    search_whole(sample, solver)  # timed apart, now that the kernels and the bounds are ready
    pace = (time.perf_counter() - began) / (sample.size * design.problem.period) / plan.jobs
    pairs = min(most_pairs(design, free_disk), int(_SEARCH_SECONDS / pace))
    if misses_reference(design.problem, design.cycle):  # no proof is worth minutes then
        pairs = min(pairs, _ADVICE_PAIRS)
    announce = partial(_announce, progress=progress)
    refiner = Refiner(
        design, searched, evaluator, Budget(pairs, _TRIAL_SECONDS), plan.jobs, announce
    )
    return replace(plan, grid=choose_grid(design, refiner.refine()[0]))


def write_table(
    plan: Plan, location: str, max_bytes: int | None, scheduler: str | None, progress: bool
) -> None:
    """Carry out ``plan``. Whatever stops it, the chunks finished so far are kept for a rerun."""
    if max_bytes is not None:
        require_count(max_bytes, "max_bytes")
        if not plan.certify:
            raise InputError("max_bytes: it sizes the proven tree, so drop --no-certify")
    with _explained(location):
        require_room(plan.design, plan.grid, plan.certify, free_bytes(location))
    cluster = contextlib.nullcontext() if scheduler is None else connect(scheduler)
    with (
        cluster as client,
        _explained(location),
        building_at(location) as destination,
        _write_threads(plan.jobs) as write,
        threadpool_limits(1, "blas"),  # its idle threads spin, and take the workers' cores
    ):
        design, seconds = plan.design, dict[str, float]()
        solver, evaluator = Solver(design), None
        if plan.refine and (cells := unfinished_cells(destination, design, plan.adaptive)):
            plan = replace(plan, grid=choose_grid(design, cells))
        elif plan.refine:
            with _timed(seconds, "trials"):
                evaluator = Evaluator(design, solver)
                plan = refined(plan, evaluator, free_bytes(location), progress)
        writer = write(Writer, destination, design, plan.grid, plan.adaptive, plan.refine)
        with _timed(seconds, "search"):
            build = _search(plan, solver, writer, write, client, progress)
        diagnosis = None
        if plan.certify:
            _announce("proving", progress)
            with _timed(seconds, "proof"):
                evaluator = evaluator or Evaluator(design, solver)
                searched = SearchResult(plan.grid, *writer.search_results())
                certifier = Certifier(design, searched, evaluator, plan.jobs)
                write(writer.write_proof, "certified", *certifier.prove_grid())
            _announce("fitting the tree", progress)
            with _timed(seconds, "tree"):
                tree, proof, figures = certifier.prove_tree(max_bytes)
                write(writer.write_tree, tree)
                write(writer.write_proof, "tree", proof, figures)
            performance = certifier.performance
            del certifier, proof
            if is_poor(performance):
                with _timed(seconds, "diagnosis"):
                    diagnosis = _diagnosis(
                        plan, searched, evaluator, performance, location, progress
                    )
        write(writer.finish, replace(build, seconds=seconds), design.warnings, diagnosis)


def _diagnosis(
    plan: Plan,
    searched: SearchResult,
    evaluator: Evaluator,
    performance: Performance,
    location: str,
    progress: bool,
) -> str:
    _announce("the proof is poor; looking for the cause", progress)
    design, finer = plan.design, None
    if not plan.refine:
        pairs = min(
            max(_ADVICE_PAIRS, 8 * searched.first.size), most_pairs(design, free_bytes(location))
        )
        announce, budget = partial(_announce, progress=progress), Budget(pairs, _ADVICE_SECONDS)
        finer = Refiner(design, searched, evaluator, budget, plan.jobs, announce).refine(
            performance
        )
    return diagnose(design, searched, evaluator, performance, finer, plan.jobs)


@contextlib.contextmanager
def _timed(seconds: dict[str, float], stage: str) -> Iterator[None]:
    began = time.perf_counter()
    yield
    seconds[stage] = time.perf_counter() - began


@contextlib.contextmanager
def _write_threads(jobs: int) -> Iterator[Callable[..., Any]]:
    """Yields a way to make a call that writes. After the block, none is running and none starts.

    Ctrl-C stops neither joblib's threads nor a write that zarr has begun, and either could
    otherwise go on once the lock is released.
    """
    with ThreadPoolExecutor(jobs) as pool:
        yield lambda call, *arguments: pool.submit(call, *arguments).result()


def _search(
    plan: Plan,
    solver: Solver,
    writer: Writer,
    write: Callable[..., Any],
    client: Any,
    progress: bool,
) -> BuildFigures:
    design, cells, todo = plan.design, plan.grid.cells, writer.unfinished_chunks()
    count = plan.grid.size * design.problem.period * len(todo) // writer.chunk_count
    resumed = writer.chunk_count - len(todo)

    def store(chunk: Chunk) -> int:
        write(writer.write_chunk, chunk)
        return chunk.solves

    if resumed:
        _announce(f"resuming: {resumed} of {writer.chunk_count} chunks are done", progress)
    results: Iterator[int]
    options = {"unit": "chunk", "file": sys.stderr, "disable": not progress, "mininterval": 0.5}
    with tqdm(desc="searching", total=writer.chunk_count, initial=resumed, **options) as bar:
        if not todo:
            results = iter(())
        elif client is None:
            # The kernels release the interpreter's lock, so threads share one copy of the bounds.
            solve = ChunkSolver(design, cells, plan.adaptive, count, plan.jobs, solver)
            parallel = joblib.Parallel(plan.jobs, "threading", return_as="generator_unordered")
            results = parallel(joblib.delayed(lambda k: store(solve(k)))(k) for k in todo)
        else:
            results = map(
                store, solve_on_cluster(client, design, cells, plan.adaptive, count, todo)
            )
        solves = 0
        for chunk_solves in results:
            solves += chunk_solves
            bar.update()
    return BuildFigures(solves, writer.chunk_count, resumed, {})


def _announce(text: str, progress: bool) -> None:
    if progress:
        print(text, file=sys.stderr, flush=True)


@contextlib.contextmanager
def _explained(location: str) -> Iterator[None]:
    """Turn the machine's refusals into errors with a remedy."""
    again = "run the same command again; finished chunks are kept"
    try:
        yield
    except MemoryError:
        raise InputError(f"{location}: out of memory; free some and {again}") from None
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise TableError(f"{location}: the disk is full; free some space and {again}") from None
        reason = error.strerror or error
        raise TableError(f"{location}: cannot write here ({reason}); choose another path") from None
