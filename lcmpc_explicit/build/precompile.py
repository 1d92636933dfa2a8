"""Compile the proof's kernels on a second core while a first build compiles the search's.

The compiler holds the interpreter's lock, so this takes a process. It runs the prover on a few
cells, which leaves the kernels in numba's cache. If it fails, the build compiles them itself.
"""

from __future__ import annotations

import contextlib
import gc
import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from typing import Any, cast

import numpy as np

from lcmpc_explicit.controllers.grid.prover import Prover
from lcmpc_explicit.controllers.tree.cart import Phase, fit_tree
from lcmpc_explicit.design import Design
from lcmpc_explicit.geometry.grid import Grid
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
def precompiling(design: Design, wanted: bool) -> Iterator[Callable[[], object]]:
    """Yields a call that waits: the first time for the prover's kernels, then for the tree's."""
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
        yield lambda: None
        return
    with helper:
        try:
            with contextlib.suppress(OSError), helper.stdin:
                helper.stdin.write(json.dumps(design.to_dict()).encode())
            yield helper.stdout.readline
        finally:
            helper.kill()


def _compile(design: Design) -> None:
    problem = design.problem
    grid = Grid(problem.lower, problem.upper, (1,) * len(problem.lower))
    prover = Prover(design, grid, np.ones((problem.period, 1), bool), 1, thorough=False)
    proof = prover.prove_plainly(np.zeros((problem.period, 1, len(problem.plant.A)), np.float32))
    print(flush=True)
    fit_tree(
        grid, 1, 1, lambda _: Phase(np.zeros(1, int), np.ones(1), np.zeros((1, 1))), 0.0, 1
    ).answers()
    prover.choices(proof)


if __name__ == "__main__":
    gc.disable()
    _compile(Design.from_dict(json.load(sys.stdin)))
