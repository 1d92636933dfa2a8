"""This checkout beside a commit: `python -m scripts.against COMMIT [EXAMPLE]...`.

Each example is built by both in turn, in fresh processes. For every step it prints the ratio of
the best times, ours over theirs, and it says whether the stored arrays are equal. The first row
is a small build with nothing compiled yet. What the commit needs must be installed.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import zarr

import lcmpc_explicit as lc
from lcmpc_explicit.problem import example_names

ROOT = Path(__file__).parents[1]
REPEATS = int(os.environ.get("REPEATS", "2"))
FIGURES = ("coverage", "cost_ratio")


def build(source, name, cells, path):
    """The seconds of each step, and of the whole command."""
    words = ["build", name, "--cells", ",".join(map(str, cells)), "-o", path]
    environment = os.environ | {"NUMBA_CACHE_DIR": f"{path}.cache"}
    began = time.perf_counter()
    command = [sys.executable, "-m", "lcmpc_explicit", *words]
    subprocess.run(command, cwd=source, env=environment, check=True, capture_output=True)
    whole = time.perf_counter() - began
    return zarr.open_group(path, mode="r").attrs["build"]["seconds"] | {"whole": whole}


def different_arrays(paths):
    ours, theirs = (zarr.open_group(path, mode="r") for path in paths)
    names = [name for name in theirs.attrs["checksums"] if name in ours]
    return [name for name in names if not np.array_equal(ours[name][...], theirs[name][...])]


def compare(label, sides, name, cells, repeats):
    times = [[build(source, name, cells, path) for source, path in sides] for _ in range(repeats)]
    ratios = []
    for step in [step for step in times[0][0] if step in times[0][1]]:
        ours, theirs = (min(pair[k][step] for pair in times) for k in (0, 1))
        ratios.append(f"{step} {ours / theirs:.2f} ({ours:.1f} s)")
    different = different_arrays(path for _, path in sides)
    print(f"{label}: {', '.join(ratios)}; arrays that differ: {different or 'none'}")
    for kind in ("certified", "tree"):
        ours, theirs = (zarr.open_group(path, mode="r").attrs[kind] for _, path in sides)
        both = (f"{key} {ours[key]:.4f} against {theirs[key]:.4f}" for key in FIGURES)
        print(f"  {kind}: {', '.join(both)}", flush=True)


with tempfile.TemporaryDirectory() as scratch:
    archive = subprocess.check_output(["git", "archive", sys.argv[1], "lcmpc_explicit"], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=archive, cwd=scratch, check=True)
    sides = [(ROOT, f"{scratch}/ours.zarr"), (scratch, f"{scratch}/theirs.zarr")]
    compare("first build", sides, "two-mode", (64, 64), 1)
    for name in sys.argv[2:] or [
        name for name in example_names() if not lc.load_problem(name).ranges
    ]:
        cells = lc.load_problem(name).cells or (48, 48)
        compare(name, sides, name, cells, REPEATS)
