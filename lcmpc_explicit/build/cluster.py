"""Solve chunks on a Dask cluster.

Workers only compute; the results come back and this process stores them. So a worker that dies
leaves nothing half written, and workers need no access to the table's path.
"""

import functools
import hashlib
import itertools
import json
import logging
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import lcmpc_explicit
from lcmpc_explicit.build.search import ChunkSolver
from lcmpc_explicit.design import Design
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.store.chunks import Chunk

_CONNECT_SECONDS = 5
_WORKER_SECONDS = 30  # how long the cluster may be without a worker
_preparing = threading.Lock()


@contextmanager
def connect(address: str) -> Iterator[Any]:
    """A client of the scheduler at ``address``."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask; install this package with its [dask] extra"
        ) from None
    logger = logging.getLogger("distributed")
    with ExitStack() as stack:
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.CRITICAL)  # its tracebacks become our errors
        try:
            if not isinstance(address, str) or not address:  # Dask would start its own cluster
                raise ValueError(address)
            client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError):
            raise InputError(
                f"scheduler: cannot reach {address!r}; start `dask scheduler` and give the address "
                "that it prints, such as tcp://127.0.0.1:8786"
            ) from None
        yield stack.enter_context(client)


def solve_on_cluster(
    client: Any, design: Design, cells: tuple[int, ...], adaptive: bool, count: int, todo: list[int]
) -> Iterator[Chunk]:
    """The chunks ``todo``, of ``count`` cells in all, in the order that they finish."""
    numbers, running = iter(todo), set[Any]()
    try:
        threads = _await_workers(client)
        text = json.dumps([release(), design.to_dict(), cells, adaptive, count // threads])
        job = client.submit(str, text)  # a task, so that it outlives the worker that holds it
        while True:
            more = itertools.islice(numbers, max(0, 4 * threads - len(running)))
            running |= {client.submit(_solve, job, number, pure=False) for number in more}
            if not running:
                return
            done = _await_any(running)
            running -= done
            if not done:
                threads = _await_workers(client)
            for future in done:
                try:
                    chunk = future.result(timeout=_WORKER_SECONDS)
                except TimeoutError:  # its worker died with the result; it will be solved again
                    running.add(future)
                else:
                    yield chunk
    except InputError:
        raise
    except Exception as error:  # whatever the scheduler, the network or a worker came to
        raise InputError(
            f"scheduler: the cluster failed ({type(error).__name__}: {error}); check that it is "
            "up and that its workers have this release of lcmpc-explicit, then run the same "
            "command again to resume"
        ) from None


def _await_any(futures: set[Any]) -> set[Any]:
    """Those that are done, within 2 s. Dask's own ``wait`` serves only the default client."""
    deadline = time.monotonic() + 2
    while not (done := {one for one in futures if one.done()}) and time.monotonic() < deadline:
        time.sleep(0.01)
    return done


def _await_workers(client: Any) -> int:
    deadline = time.monotonic() + _WORKER_SECONDS
    while not (threads := sum(client.nthreads().values())):
        if time.monotonic() > deadline:
            raise InputError(
                "scheduler: it has no workers; start some with `dask worker ADDRESS`, then run "
                "the same command again to resume"
            )
        time.sleep(0.2)
    wanted = release()
    for address, found in client.run(release, on_error="return").items():
        if found != wanted and not isinstance(found, OSError):  # that one has just died
            named = found if isinstance(found, str) else "another or none"
            raise _other_release(address, named, wanted)
    return int(threads)


@functools.cache
def release() -> str:
    """The version and a hash of the source, which tells apart what was installed from git too."""
    files = sorted(Path(lcmpc_explicit.__file__).parent.rglob("[!.]*.py"), key=Path.as_posix)
    source = "".join(file.read_text("utf-8") for file in files)
    return f"{lcmpc_explicit.__version__} ({hashlib.sha256(source.encode()).hexdigest()[:8]})"


def _other_release(address: str, found: str, wanted: str) -> InputError:
    return InputError(
        f"scheduler: this machine has release {wanted} of lcmpc-explicit, and the worker {address} "
        f"has {found}; install the same one there, restart the worker, and build again"
    )


def _solve(job: str, number: int) -> Chunk:
    with _preparing:
        solve = _chunk_solver(job)
    return solve(number)


@functools.lru_cache(maxsize=1)
def _chunk_solver(job: str) -> ChunkSolver:
    wanted, design, cells, adaptive, count = json.loads(job)
    if release() != wanted:  # it joined after `_await_workers` had looked
        from distributed import get_worker

        raise _other_release(get_worker().address, release(), wanted)
    return ChunkSolver(Design.from_dict(design), tuple(cells), adaptive, count, 1)
