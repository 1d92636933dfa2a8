"""The steps of a build, in order: choose the cells, search, prove, fit the tree, and store."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any

import joblib
import numpy as np
from threadpoolctl import threadpool_limits

from lcmpc_explicit.arguments import require_count
from lcmpc_explicit.build.cluster import connect, solve_on_cluster
from lcmpc_explicit.build.plan import Plan, refined
from lcmpc_explicit.build.precompile import precompiling
from lcmpc_explicit.build.search import ChunkSolver
from lcmpc_explicit.controllers.block.search import build_blocks, reason_for_blocks
from lcmpc_explicit.controllers.grid.diagnose import diagnose, is_poor
from lcmpc_explicit.controllers.grid.evaluator import Evaluator, Performance
from lcmpc_explicit.controllers.grid.proving import Certifier
from lcmpc_explicit.controllers.grid.refine import Budget, Refiner, SearchResult
from lcmpc_explicit.controllers.grid.sizing import choose_grid, require_room, room_for_trials
from lcmpc_explicit.controllers.nominal.figures import BuildFigures, ProofFigures
from lcmpc_explicit.controllers.regulator.search import build_regulator
from lcmpc_explicit.errors import InputError, LcmpcError, NoSolutionError, shortage
from lcmpc_explicit.exact.solver import Solver
from lcmpc_explicit.problem import varies
from lcmpc_explicit.progress import Progress
from lcmpc_explicit.store.access import refusal
from lcmpc_explicit.store.chunks import Chunk
from lcmpc_explicit.store.resume import find_unfinished
from lcmpc_explicit.store.staging import building_at, free_bytes
from lcmpc_explicit.store.writer import Writer

# The budget for seeking better cells than those given; see `Budget` for the units.
_ADVICE_WORK, _ADVICE_PAIRS = 60e6, 2**20
_ADDS_BLOCKS = True  # to a table for which `reason_for_blocks` has a reason


def write_table(
    plan: Plan, location: str, max_bytes: int | None, scheduler: str | None, progress: Progress
) -> None:
    """Carry out ``plan``. Whatever stops it, the chunks finished so far are kept for a rerun."""
    if max_bytes is not None:
        require_count(max_bytes, "max_bytes")
        if not plan.certify:
            raise InputError(
                "max_bytes: it sizes the proven tree or the regulator, so drop --no-certify"
            )
    with _explained(location):
        require_room(plan.design, plan.grid, plan.certify, free_bytes(location))
    with (
        _explained(location),
        contextlib.nullcontext() if scheduler is None else connect(scheduler) as client,
        building_at(location) as destination,
        _write_threads(plan.jobs) as write,
        threadpool_limits(1, "blas"),  # its idle threads spin, and take the workers' cores
        precompiling(plan.design, plan.certify and plan.jobs > 1) as await_kernels,
    ):
        # The regulator comes first, so that a hopeless one is known before the search begins.
        regulator, seconds = None, dict[str, float]()
        if plan.certify and varies(plan.design.problem):
            with _timed(seconds, "regulator"):
                regulator = build_regulator(plan.design, max_bytes, plan.jobs, progress)
        build = _Build(plan, location, destination, write, progress, await_kernels, seconds)
        work = build.search(client)
        diagnosis = build.prove(None if regulator else max_bytes) if plan.certify else None
        if regulator:
            write(build.writer.write_regulator, regulator)
        write(build.writer.finish, work, build.warnings, diagnosis)


class _Build:
    """One build. Making it settles the cells, and opens the unfinished table."""

    def __init__(
        self,
        plan: Plan,
        location: str,
        destination: str,
        write: Callable[..., Any],
        progress: Progress,
        await_kernels: Callable[[], object],
        seconds: dict[str, float],
    ) -> None:
        self._await_prover, self._await_tree = cache(await_kernels), await_kernels
        self._location, self._write, self._progress = location, write, progress
        self._seconds, self._timed = seconds, partial(_timed, seconds)
        earlier, cells = find_unfinished(destination), None if plan.refine else plan.grid.cells
        difference = earlier and earlier.difference(plan.design, cells, plan.adaptive)
        resumes = earlier is not None and not difference
        if earlier and resumes:
            design = earlier.adopt(plan.design)
            if design.problem.fingerprint != plan.design.problem.fingerprint:
                progress.say(
                    "this machine rounds differently; keeping the unfinished build's numbers"
                )
            plan = replace(plan, design=design, grid=choose_grid(design, earlier.cells))
        self.plan, self._solver = plan, Solver(plan.design, plan.jobs)
        if plan.refine and not resumes:
            with self._timed("trials"):
                self._solver.solve(plan.design.cycle.states[:1], np.zeros(1, int))
                self._await_prover()
                self.plan = plan = refined(plan, self._evaluator, free_bytes(location), progress)
        self.warnings = [*plan.design.warnings, *plan.warnings]
        self.writer: Writer = write(
            Writer, destination, plan.design, plan.grid, plan.adaptive, plan.refine
        )
        if earlier and not self.writer.resumed:
            progress.say(
                f"starting afresh: the unfinished build had {difference or 'another format'}"
            )

    def search(self, client: Any) -> BuildFigures:
        """Solve and store the chunks that are not there yet, here or through a Dask ``client``."""
        with self._timed("search"):
            total, todo = self.writer.chunk_count, self.writer.unfinished_chunks()
            if resumed := total - len(todo):
                self._progress.say(f"resuming: {resumed} of {total} chunks are done")
            solves = sum(self._progress.count(self._solve(todo, client), resumed, total))
        return BuildFigures(solves, total, resumed, self._seconds)

    def prove(self, max_bytes: int | None) -> str | None:
        """Prove and store the grid and the tree; if the proof is poor, the cause and a remedy."""
        plan, writer, write = self.plan, self.writer, self._write
        self._progress.say("proving")
        with self._timed("proof"), ThreadPoolExecutor(1) as beside:
            evaluator = beside.submit(self._ready_evaluator)
            searched = SearchResult(plan.grid, *writer.search_results())
            self._await_prover()
            certifier = Certifier(plan.design, searched, evaluator.result, plan.jobs)
            write(writer.write_proof, "certified", *certifier.prove_grid())
        self._progress.say("fitting the tree")
        with self._timed("tree"):
            self._await_tree()
            tree, proof, figures = certifier.prove_tree(max_bytes)
            write(writer.write_tree, tree)
            write(writer.write_proof, "tree", proof, figures)
        performance = certifier.performance
        del certifier, proof
        if varies(plan.design.problem):
            return None
        blocks = self._add_blocks(performance, figures, max_bytes) if _ADDS_BLOCKS else None
        if not is_poor(performance):
            return None
        with self._timed("diagnosis"):
            return self._diagnose(searched, performance, blocks)

    @cached_property
    def _evaluator(self) -> Evaluator:
        return Evaluator(self.plan.design, self._solver)

    def _ready_evaluator(self) -> Evaluator:
        """Exact MPC's runs use one core, and so does much of the proof, so they go side by side."""
        self._evaluator.run_ahead()
        return self._evaluator

    def _solve(self, todo: list[int], client: Any) -> Iterator[int]:
        """Stores each chunk as it finishes, and yields the number of its exact solves."""
        plan, design, cells = self.plan, self.plan.design, self.plan.grid.cells
        count = plan.grid.size * design.problem.period * len(todo) // self.writer.chunk_count

        def store(chunk: Chunk) -> int:
            self._write(self.writer.write_chunk, chunk)
            return chunk.solves

        if todo and client is None:
            # The kernels release the interpreter's lock, so threads share one copy of the bounds.
            solve = ChunkSolver(design, cells, plan.adaptive, count, plan.jobs, self._solver)
            parallel = joblib.Parallel(plan.jobs, "threading", return_as="generator_unordered")
            yield from parallel(joblib.delayed(lambda k: store(solve(k)))(k) for k in todo)
        elif todo:
            yield from map(
                store, solve_on_cluster(client, design, cells, plan.adaptive, count, todo)
            )

    def _add_blocks(
        self, grid: Performance, tree: ProofFigures, max_bytes: int | None
    ) -> Performance | None:
        """Build and store the block controller, if there is a reason to and one is found.

        Where the grid's proof is good, a block controller is kept only if it improves on the tree.
        """
        if not (reason := reason_for_blocks(grid, tree)):
            return None
        plan, progress, rival = self.plan, self._progress, None if is_poor(grid) else tree
        progress.say(f"{reason}; building a block controller")
        with self._timed("block"):
            try:
                checked = build_blocks(
                    plan.design, self._evaluator, max_bytes, plan.jobs, progress, rival
                )
            except NoSolutionError as error:
                progress.say(f"block: left out, as {error}")
                return None
            self._write(self.writer.write_blocks, checked)
        return Performance(checked.figures.coverage, checked.figures.cost_ratio)

    def _diagnose(
        self, searched: SearchResult, performance: Performance, blocks: Performance | None
    ) -> str:
        self._progress.say("looking for the cause of the poor proof")
        design, jobs, finer = self.plan.design, self.plan.jobs, None
        if not self.plan.refine and len(searched.grid.cells) < 4:
            pairs = max(_ADVICE_PAIRS, 8 * searched.first.size)
            room = room_for_trials(design, free_bytes(self._location))
            budget = Budget(pairs, _ADVICE_WORK, room)
            refiner = Refiner(design, searched, self._evaluator, budget, jobs, self._progress.say)
            finer = refiner.refine(performance)
            self.warnings += refiner.warnings
        return diagnose(design, searched, self._evaluator, performance, finer, blocks, jobs)


@contextlib.contextmanager
def _timed(seconds: dict[str, float], step: str) -> Iterator[None]:
    began = time.perf_counter()
    yield
    seconds[step] = time.perf_counter() - began


@contextlib.contextmanager
def _write_threads(jobs: int) -> Iterator[Callable[..., Any]]:
    """Yields a way to make a call that writes. After the block, none is running and none starts.

    Ctrl-C stops neither joblib's threads nor a write that zarr has begun, and either could
    otherwise go on once the lock is released.
    """
    with ThreadPoolExecutor(jobs) as pool:
        yield lambda call, *arguments: pool.submit(call, *arguments).result()


@contextlib.contextmanager
def _explained(location: str) -> Iterator[None]:
    """Turn the machine's refusals into errors with a remedy."""
    try:
        yield
    except LcmpcError:
        raise
    except Exception as error:
        if not (isinstance(error, OSError) or shortage(error)):
            raise
        raise refusal(location, error, writing=True) from None
