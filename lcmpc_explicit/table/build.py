"""Build a table: search every chunk, prove the controllers, and store it all."""

from __future__ import annotations

import contextlib
import errno
import numbers
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import joblib
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from lcmpc_explicit.design import Design
from lcmpc_explicit.errors import InputError, TableError
from lcmpc_explicit.exact.solver import Solver
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.table.chunks import Chunk, ChunkSolver
from lcmpc_explicit.table.cluster import connect, solve_on_cluster
from lcmpc_explicit.table.proving import Certifier
from lcmpc_explicit.table.site import building_at, free_bytes
from lcmpc_explicit.table.sizing import choose_grid, require_room
from lcmpc_explicit.table.writer import Writer


@dataclass(frozen=True)
class Plan:
    """What to build, checked."""

    design: Design
    grid: Grid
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
    return Plan(design, choose_grid(design, problem.cells), adaptive, certify, min(jobs, 256))


def require_count(value: object, name: str) -> int:
    """``value`` as a positive whole number."""
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < 1:
        raise InputError(f"{name}: {value!r} is not a positive whole number; give 1 or more")
    return int(value)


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
        building_at(location) as site,
        _scribe(plan.jobs) as write,
        threadpool_limits(1, "blas"),  # its idle threads spin, and take the workers' cores
    ):
        writer = write(Writer, site, plan.design, plan.grid, plan.adaptive)
        began = time.perf_counter()
        solver, build = _search(plan, writer, write, client, progress)
        seconds = {"search": time.perf_counter() - began}
        if plan.certify:
            _announce("proving", progress)
            first, cost = writer.search_results()
            certifier = Certifier(plan.design, plan.grid, first, cost, solver, plan.jobs)
            del first, cost
            write(writer.write_proof, "certified", *certifier.prove_grid())
            seconds["proof"] = time.perf_counter() - began - sum(seconds.values())
            _announce("fitting the tree", progress)
            tree, proof, figures = certifier.prove_tree(max_bytes)
            write(writer.write_tree, tree)
            write(writer.write_proof, "tree", proof, figures)
            seconds["tree"] = time.perf_counter() - began - sum(seconds.values())
        write(writer.finish, build | {"seconds": seconds})


@contextlib.contextmanager
def _scribe(jobs: int) -> Iterator[Callable[..., Any]]:
    """Yields a way to make a call that writes. After the block, none is running and none starts.

    Ctrl-C stops neither joblib's threads nor a write that zarr has begun, and either could
    otherwise go on once the lock is released.
    """
    with ThreadPoolExecutor(jobs) as pool:
        yield lambda call, *arguments: pool.submit(call, *arguments).result()


def _search(
    plan: Plan, writer: Writer, write: Callable[..., Any], client: Any, progress: bool
) -> tuple[Solver, dict[str, Any]]:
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
            results, solver = iter(()), Solver(design)
        elif client is None:
            # The kernels release the interpreter's lock, so threads share one copy of the bounds.
            solve = ChunkSolver(design, cells, plan.adaptive, count, plan.jobs)
            parallel = joblib.Parallel(plan.jobs, "threading", return_as="generator_unordered")
            results = parallel(joblib.delayed(lambda k: store(solve(k)))(k) for k in todo)
            solver = solve.solver
        else:
            results = map(
                store, solve_on_cluster(client, design, cells, plan.adaptive, count, todo)
            )
            solver = Solver(design)
        solves = 0
        for chunk_solves in results:
            solves += chunk_solves
            bar.update()
    return solver, {"solves": solves, "chunks": writer.chunk_count, "resumed_chunks": resumed}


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
