"""The steps of a build, in order: choose the cells, search them, and build each kind."""

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import joblib
from threadpoolctl import threadpool_limits

from lcmpc_explicit.arguments import require_count
from lcmpc_explicit.build.cluster import connect, solve_on_cluster
from lcmpc_explicit.build.estimate import seconds_for_proof
from lcmpc_explicit.build.plan import Plan, refine_cells
from lcmpc_explicit.build.precompile import precompiling
from lcmpc_explicit.build.search import ChunkSolver
from lcmpc_explicit.controllers import KINDS, kind_class
from lcmpc_explicit.controllers.grid.sizing import choose_grid, require_room
from lcmpc_explicit.controllers.site import Site
from lcmpc_explicit.errors import InputError, LcmpcError, shortage
from lcmpc_explicit.progress import Progress
from lcmpc_explicit.store.access import refusal
from lcmpc_explicit.store.chunks import Chunk
from lcmpc_explicit.store.format import BuildFigures
from lcmpc_explicit.store.resume import find_unfinished
from lcmpc_explicit.store.staging import building_at, free_bytes
from lcmpc_explicit.store.writer import Writer

_LONG_MINUTES = 2  # a proof of the user's own cells that will take this long is announced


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
    if plan.ignored:
        progress.say(plan.ignored)
    if plan.searches:
        with _explained(location):
            require_room(plan.design, plan.grid, plan.certify, free_bytes(location))
    proves_given_cells = plan.searches and plan.certify and not plan.refine
    minutes = seconds_for_proof(plan.design, plan.grid) / 60 if proves_given_cells else 0
    if minutes >= _LONG_MINUTES:
        progress.say(
            f"the proof of {plan.grid} cells will take roughly {minutes:.0f} minutes; "
            "fewer cells would be quicker"
        )
    precompiles = plan.searches and plan.certify and plan.jobs > 1
    with (
        _explained(location),
        contextlib.nullcontext() if scheduler is None else connect(scheduler) as client,
        building_at(location) as destination,
        _write_threads(plan.jobs) as write,
        threadpool_limits(1, "blas"),  # its idle threads spin, and take the workers' cores
        precompiling(plan.design, precompiles) as await_kernels,
    ):
        kinds = [kind_class(name) for name in KINDS] if plan.certify else []
        kinds = [kind for kind in kinds if plan.searches or not kind.needs_search]
        site = Site(
            plan.design,
            plan.grid,
            plan.jobs,
            lambda: search.writer.search_results(),
            progress,
            max_bytes,
            chose_cells=plan.refine,
            free_disk=partial(free_bytes, location),
            await_kernels=await_kernels,
        )
        early = {kind.name: kind.build(site) for kind in kinds if not kind.needs_search}
        search = _Search(plan, site, destination, write)
        with ThreadPoolExecutor(1) as beside:
            for kind in kinds:
                beside.submit(kind.prepare)  # should it fail, `build` meets the same error
            work = search.run(client)
        for kind in kinds:
            part = early[kind.name] if kind.name in early else kind.build(site)
            if part:
                site.built[kind.name] = part.attributes
                write(search.writer.write_part, kind.name, part)
        for name in KINDS:
            if kind_class(name).is_built and name not in site.built:
                write(search.writer.drop_part, name)
        diagnosis = next(filter(None, (kind.diagnose(site) for kind in kinds)), None)
        write(search.writer.finish, work, [*site.design.warnings, *site.warnings], diagnosis)


class _Search:
    """One build's search. Making it settles the site's cells, and opens the unfinished table."""

    def __init__(self, plan: Plan, site: Site, destination: str, write: Callable[..., Any]) -> None:
        self._site, self._write, self._adaptive = site, write, plan.adaptive
        say = site.progress.say
        earlier = find_unfinished(destination) if plan.searches else None
        cells = None if plan.refine else plan.grid.cells
        difference = earlier and earlier.difference(plan.design, cells, plan.adaptive)
        if earlier and not difference:
            site.design = earlier.adopt(plan.design)
            site.grid = choose_grid(site.design, earlier.cells)
            if site.design.problem.fingerprint != plan.design.problem.fingerprint:
                say("this machine rounds differently; keeping the unfinished build's numbers")
        elif plan.refine:
            with site.timed("trials"):
                refine_cells(site)
        grid = site.grid if plan.searches else None
        self.writer: Writer = write(
            Writer, destination, site.design, grid, plan.adaptive, plan.refine
        )
        if earlier and not self.writer.resumed:
            say(f"starting afresh: the unfinished build had {difference or 'another format'}")

    def run(self, client: Any) -> BuildFigures:
        """Solve and store the chunks that are not there yet, here or through a Dask ``client``."""
        site = self._site
        if not self.writer.chunk_count:
            return BuildFigures(0, 0, 0, site.seconds)
        with site.timed("search"):
            total, todo = self.writer.chunk_count, self.writer.unfinished_chunks()
            if resumed := total - len(todo):
                site.progress.say(f"resuming: {resumed} of {total} chunks are done")
            solves = sum(site.progress.count(self._solve(todo, client), resumed, total))
        return BuildFigures(solves, total, resumed, site.seconds)

    def _solve(self, todo: list[int], client: Any) -> Iterator[int]:
        """Stores each chunk as it finishes, and yields the number of its exact solves."""
        site, design, cells = self._site, self._site.design, self._site.grid.cells
        count = site.grid.size * design.problem.period * len(todo) // self.writer.chunk_count

        def store(chunk: Chunk) -> int:
            self._write(self.writer.write_chunk, chunk)
            return chunk.solves

        if todo and client is None:
            # The kernels release the interpreter's lock, so threads share one copy of the bounds.
            solve = ChunkSolver(design, cells, self._adaptive, count, site.jobs, site.solver)
            parallel = joblib.Parallel(site.jobs, "threading", return_as="generator_unordered")
            yield from parallel(joblib.delayed(lambda k: store(solve(k)))(k) for k in todo)
        elif todo:
            chunks = solve_on_cluster(client, design, cells, self._adaptive, count, todo)
            yield from map(store, chunks)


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
