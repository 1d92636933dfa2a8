"""Block controllers of slow plants: `python -m scripts.blocks [FOLDER [build|small|stress]...]`.

`build` runs `lcmpc build` with no flags, and verifies the result and its C. `small` refits each
within 64 KiB. `stress` makes a million closed-loop runs, a fifth of them through the C.
"""

import os
import subprocess
import sys
import time
from pathlib import Path

import lcmpc_explicit as lc
from tests.export.cortex import Cortex
from tests.support.stress import stress_blocks

FOLDER = Path(sys.argv[1] if len(sys.argv) > 1 else "tables")
PROBLEMS = {"cuk": "cuk"} | {
    name: Path(__file__).parents[1] / f"tests/cases/{name}.toml"
    for name in ("sepic", "dc-motor", "filtered-buck")
}


def build(name, path):
    began = time.perf_counter()
    words = [sys.executable, "-m", "lcmpc_explicit", "build", PROBLEMS[name], "-o", path]
    process = subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    print(f"{name}: {time.perf_counter() - began:.0f} s, {usage.ru_maxrss / 1e6:.1f} GB", end=", ")
    table, folder = lc.open_table(path), path.with_suffix(".c")
    about, found = table.summary(), lc.verify_table(table, controller="block", runs=100)
    lc.export_table(table, folder, controller="block")
    assert found.passed and lc.verify_export(table, folder, samples=500, runs=20).passed
    print(
        f"one step {about['certified']['coverage']:.1%}, {about['block']['length']} samples "
        f"{found.coverage:.1%} at {found.cost_ratio:.3f}, {Cortex(folder).flash:,} B; seconds",
        {step: round(seconds) for step, seconds in about["build"]["seconds"].items()},
    )


def small(name, path):
    folder = path.with_suffix(".small")
    export = lc.export_table(lc.open_table(path), folder, controller="block", max_bytes=2**16)
    print(f"{name}: {export.coverage:.1%} at {export.cost_ratio:.3f}, {Cortex(folder).flash:,} B")


def stress(name, path):
    table = lc.open_table(path)
    steps = 5 * table.summary()["block"]["length"]
    runs = len(stress_blocks(table, 210_000, steps))
    compiled = len(stress_blocks(table, 50_000, steps, 1, path.with_suffix(".c")))
    print(f"{name}: {runs:,} runs and {compiled:,} through C, of {steps} steps: no false claim")


for part in sys.argv[2:] or ["build", "small", "stress"]:
    for name in PROBLEMS:
        {"build": build, "small": small, "stress": stress}[part](name, FOLDER / f"{name}.zarr")
        sys.stdout.flush()
