"""Over a million closed-loop runs from CERTIFIED states: `python -m scripts.stress [FOLDER]`.

Tables found in FOLDER (default tables/) are used; the others are built there.
"""

import sys
import tempfile
from pathlib import Path

import lcmpc_explicit as lc
from tests.support.plants import random_design
from tests.support.stress import stress

folder, total = Path(sys.argv[1] if len(sys.argv) > 1 else "tables"), 0


def attack(table, count):
    global total
    for kind in ("certified", "tree"):
        assert table.check_proof(kind).valid
        runs, slowest = stress(table, kind, count)
        about, total = table.summary()[kind], total + runs
        print(
            f"{table.problem.name:17} {kind:9} coverage {about['coverage']:.4f}  {runs:6} runs, "
            f"slowest {slowest} of at most {about['max_steps']} steps",
            flush=True,
        )


counts = {"two-mode": 150, "buck-boost": 100, "boost": 100, "lab-buck": 20, "flying-capacitor": 20}
counts |= {"cuk": 5, "inverter": 40, "grid-inverter": 10}
cases = [(lc.load_problem(name), count) for name, count in counts.items()]
rough = lc.Hardware(delay=1, measurement_error=[0.02, 0.01])
cases.append((lc.load_problem("buck-boost").replace(hardware=rough, name="buck-boost-rough"), 20))
for problem, thousands in cases:
    path = folder / f"{problem.name}.zarr"
    table = (
        lc.open_table(path) if path.exists() else lc.build_table(lc.compute_design(problem), path)
    )
    attack(table, 1000 * thousands)
for seed in range(18):
    with tempfile.TemporaryDirectory() as scratch:
        design = random_design(seed, seed % 3 + 1, name=f"random-{seed}")
        attack(lc.build_table(design, scratch, cells=(300, 60, 20)[seed % 3]), 4000)
print(f"{total:,} runs: no violation, no lost status, all reached the core")
