"""Build and verify every example: `python -m scripts.survey [FOLDER [NAME...]]`."""

import resource
import sys
import time
from pathlib import Path

import numpy as np

import lcmpc_explicit as lc
from lcmpc_explicit.problem import example_names
from tests.support.stress import seen_excess

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "tables")
for name in sys.argv[2:] or [name for name in example_names() if not lc.load_problem(name).ranges]:
    began = time.perf_counter()
    design = lc.compute_design(lc.load_problem(name))
    designed = time.perf_counter()
    table = lc.build_table(design, folder / f"{name}.zarr")
    print(table)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"design {designed - began:.1f} s, all {time.perf_counter() - began:.0f} s", end=", ")
    print(f"peak memory so far {peak:.1f} GB")
    for kind in ("certified", "tree", "guarded"):
        found = lc.verify_table(table, controller=kind, runs=100)
        print(f"verify {kind}: {found.passed}, {found.coverage:.4f}, {found.cost_ratio:.4f}")
    span = np.tile(design.problem.upper - design.problem.lower, 2)
    for kind in ("certified", "tree"):
        stated, seen = table.summary()[kind]["excess"], seen_excess(table, kind, 40_000, steps=3)
        for (limit, bound), most, size in zip(stated.items(), seen, span, strict=True):
            assert most <= bound, f"{kind} passes its bound on {limit}"
            if bound:
                verdict = "tight" if bound <= max(3 * most, 1e-3 * size) else "LOOSE"
                print(f"excess {kind}: {limit} by {bound:.4g} at most, {most:.4g} seen; {verdict}")
    if len(design.problem.reference) > 1:
        print(lc.compare_controllers(table, design.cycle.states[0] * 0.9, phase=0))
    sys.stdout.flush()
