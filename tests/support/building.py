"""Fixtures that build, interrupt and compare small tables."""

import subprocess
import sys
import time

import numpy as np
import pytest
import zarr

import lcmpc_explicit as lc
from lcmpc_explicit.build.search import ChunkSolver

# The command, with a search that hangs once it has begun a given number of chunks.
STALLING = """
import itertools, pathlib, signal, sys, time
from lcmpc_explicit.cli import main
from lcmpc_explicit.build.search import ChunkSolver

signal.signal(signal.SIGINT, signal.default_int_handler)
solve, calls = ChunkSolver.__call__, itertools.count()

def stall(self, number):
    if next(calls) >= 2:
        pathlib.Path(sys.argv[1]).touch()
        time.sleep(600)
    return solve(self, number)

ChunkSolver.__call__ = stall
sys.exit(main(sys.argv[2:]))
"""


@pytest.fixture(scope="session")
def design(design_of):
    return design_of("two-mode")


@pytest.fixture(scope="session")
def build(design):
    """Build two-mode without proofs, by default in six chunks."""

    def run(path, **options):
        return lc.build_table(design, path, **{"cells": (201, 170), "certify": False} | options)

    return run


@pytest.fixture(scope="session")
def reference(build, tmp_path_factory):
    return build(tmp_path_factory.mktemp("reference") / "t.zarr", jobs=1)


@pytest.fixture(scope="session")
def assert_same():
    """Two tables hold the same arrays, as plain zarr reads them."""

    def arrays(table):
        members = zarr.open_group(table.path, mode="r").members(max_depth=None)
        return {name: one[...] for name, one in members if isinstance(one, zarr.Array)}

    return lambda one, other: np.testing.assert_equal(arrays(one), arrays(other))


@pytest.fixture(scope="session")
def wait_for():
    def wait(condition):
        deadline = time.monotonic() + 180
        while not condition():
            assert time.monotonic() < deadline, "it never happened"
            time.sleep(0.02)

    return wait


@pytest.fixture
def spawn():
    """Start Python with these arguments; the process is gone when the test ends."""
    processes = []

    def start(*words, **options):
        processes.append(subprocess.Popen([sys.executable, *map(str, words)], **options))
        return processes[-1]

    yield start
    for process in processes:
        with process:
            process.kill()


@pytest.fixture
def stalled_build(spawn, wait_for, tmp_path_factory):
    """A real `lcmpc build` of the reference table, held after its second chunk."""

    def start(path):
        flag = tmp_path_factory.mktemp("flag") / "stalled"
        words = ["build", "two-mode", "-o", path, "--cells", "201,170", "--no-certify", "--jobs", 1]
        process = spawn("-c", STALLING, flag, *words, stderr=subprocess.PIPE, text=True)
        wait_for(lambda: flag.exists() or process.poll() is not None)
        assert flag.exists(), process.stderr.read()
        return process

    return start


@pytest.fixture
def interrupt(build):
    """Run a build that is interrupted after two chunks."""
    solve = ChunkSolver.__call__

    def stop(self, number):
        if number == 2:
            raise KeyboardInterrupt
        return solve(self, number)

    def run(path, **options):
        with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(ChunkSolver, "__call__", stop)
            build(path, jobs=1, **options)

    return run


@pytest.fixture(scope="session")
def resumed():
    """How many chunks a table's build took over from an earlier run."""
    return lambda table: table.summary()["build"]["resumed_chunks"]


@pytest.fixture(scope="session")
def lags():
    """The design for a chain of ``n`` first-order lags, driven by a switch."""

    def make(n, offset=0.0, **settings):
        A = 0.6 * np.eye(n) + 0.3 * np.eye(n, k=-1)
        shift = (np.eye(n) - A) @ np.full(n, offset)
        arguments = {
            "A": [A, A],
            "b": [shift - 0.3 * np.eye(n)[0], shift + 0.3 * np.eye(n)[0]],
            "u": [[0], [1]],
            "sample_time": 1,
            "time": "discrete",
            "lower": [offset - 2] * n,
            "upper": [offset + 2] * n,
            "reference": [offset] * n,
            "period": 2,
            "horizon": 4,
            "Q": [1] * n,
            "R": [0.01],
        }
        return lc.compute_design(lc.Problem(**arguments | settings))

    return make
