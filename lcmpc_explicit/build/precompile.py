"""Compile the proofs' kernels on a second core while a first build compiles the search's.

The compiler holds the interpreter's lock, so this takes a process. It runs each kind on a tiny
input, which leaves the kernels in numba's cache. If it fails, the build compiles them itself.
"""

import contextlib
import gc
import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import IO, Any, cast

from lcmpc_explicit.controllers import KINDS, kind_class
from lcmpc_explicit.design import Design
from lcmpc_explicit.kernels import Axes, kernel


@kernel
def _count(axes: Axes) -> int:
    return len(axes)


def _is_first_build(n: int) -> bool:
    """Whether a trivial kernel for n states must be compiled, into a cache that others read."""
    before = sum(cast(Any, _count).stats.cache_misses.values())
    _count((0,) * n)
    stats = cast(Any, _count).stats
    return bool(stats.cache_path) and sum(stats.cache_misses.values()) > before


@contextlib.contextmanager
def precompiling(design: Design, wanted: bool) -> Iterator[Callable[[str], object]]:
    """Yields a call that waits until the kernels of the kind with a given name are ready."""
    helper = None
    if wanted and not getattr(sys, "frozen", False) and _is_first_build(len(design.problem.lower)):
        with contextlib.suppress(OSError):
            helper = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            )
    if helper is None or not (helper.stdin and helper.stdout):
        yield lambda name: None
        return
    with helper:
        try:
            with contextlib.suppress(OSError), helper.stdin:
                helper.stdin.write(json.dumps(design.to_dict()).encode())
            yield partial(_await, helper.stdout, set())
        finally:
            helper.kill()


def _await(names: IO[bytes], ready: set[str], name: str) -> None:
    while name not in ready and (line := names.readline()):
        ready.add(line.decode().strip())


if __name__ == "__main__":
    gc.disable()
    given = Design.from_dict(json.load(sys.stdin))
    for kind in map(kind_class, KINDS):
        kind.compile_kernels(given)
        print(kind.name, flush=True)
