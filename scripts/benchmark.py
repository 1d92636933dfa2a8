"""Speed and memory on buck-boost: `python -m scripts.benchmark [PART]...`."""

import contextlib
import re
import resource
import subprocess
import sys
import tempfile
import time
import timeit
from pathlib import Path

import numpy as np

import lcmpc_explicit as lc
from lcmpc_explicit.problem import example_names
from tests.support.kinds import compile_export, kind_of

PROBLEM = lc.load_problem("buck-boost")
DESIGN = lc.compute_design(PROBLEM)
STATES = [[10, 2], [25, 7], [15, 8]]


def best_of(call, number=1):
    return min(timeit.repeat(call, number=number, repeat=3)) / number


def build(design=DESIGN, path="scratch", **options):
    return lc.build_table(design, Path(SCRATCH, path), **options)


def search_seconds(design=DESIGN, **options):
    return build(design, certify=False, **options).summary()["build"]["seconds"]["search"]


def search():
    judge = lc.ExactMPC(DESIGN, method="exhaustive")
    slow = best_of(lambda: judge.solve(STATES, 0)) / len(STATES)
    one, table = search_seconds(jobs=1), build(path="full", jobs=2)
    seconds = table.summary()["build"]["seconds"]
    fast = seconds["search"] / (512 * 512 * 6)
    print(
        f"enumeration {slow:.3f} s a state; table {fast * 1e6:.2f} us a cell: {slow / fast:,.0f}x"
    )
    print(f"one worker {one:.1f} s, two {seconds['search']:.1f} s: {one / seconds['search']:.2f}x")
    print(
        table,
        f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB",
        sep="\n",
    )
    lookup, rng = table.controller().lookup, np.random.default_rng(0)
    x, phase = rng.uniform([0, 0], [50, 10], (10**6, 2)), rng.integers(6, size=10**6)
    print(f"lookup {best_of(lambda: lookup(x[0], 1), 20000) * 1e6:.1f} us", end=", ")
    print(f"batch {best_of(lambda: lookup(x, phase)) * 1e3:.1f} ns a state")
    command = [sys.executable, "-m", "lcmpc_explicit", "--help"]
    print(f"--help {best_of(lambda: subprocess.check_output(command)):.3f} s")
    print(build(adaptive=True))


def disturbance():
    from tests.support.stress import worst_deviation

    plain = build().summary()["build"]["seconds"]["proof"]
    for bound in (0.002, 0.01):
        table = build(lc.compute_design(PROBLEM.replace(hardware=lc.Hardware(disturbance=bound))))
        about = table.summary()
        print(
            f"disturbance {bound}: proven {np.round(about['certified']['distance'], 2)}, seen",
            worst_deviation(table, "certified").round(2),
            f"in {about['build']['seconds']['proof'] / plain:.1f} times the proof's time",
        )


def dry_run():
    """Unlike the other parts, this takes every example that has no ranges."""
    for name in [name for name in example_names() if not lc.load_problem(name).ranges]:
        design = lc.compute_design(lc.load_problem(name))
        estimate = lc.estimate_build(design).summary()
        taken = sum(build(design).summary()["build"]["seconds"].values())
        expected = sum(value for key, value in estimate.items() if key.endswith("seconds"))
        print(f"{name}: the estimate is {expected / taken:.2f} of {taken:.1f} s", flush=True)


def miqp():
    """The big-M form through cvxpy and SCIP, stopped at 15 s a state."""
    import cvxpy as cp

    plant, N, cycle = PROBLEM.plant, PROBLEM.horizon, DESIGN.cycle
    for start in STATES:
        x, pick = cp.Variable((N + 1, 2)), cp.Variable((N, 4), boolean=True)
        tube, z = DESIGN.tube[N % 6], x - cycle.states[np.arange(N + 1) % 6]
        rules = [x[0] == start, cp.sum(pick, axis=1) == 1, tube.H @ x[N] <= tube.h]
        cost = cp.quad_form(z[N], DESIGN.P[N % 6])
        for k in range(N):
            du = plant.u - plant.u[cycle.modes[k % 6]]
            cost += cp.quad_form(z[k], PROBLEM.Q) + pick[k] @ np.diag(du @ PROBLEM.R @ du.T)
            rules += [x[k] >= PROBLEM.lower, x[k] <= PROBLEM.upper]
            gaps = [x[k + 1] - plant.A[u] @ x[k] - plant.b[0, u] for u in range(4)]
            rules += [s * gaps[u] <= 3 * (1 - pick[k, u]) for u in range(4) for s in (-1, 1)]
        program, began = cp.Problem(cp.Minimize(cost), rules), time.perf_counter()
        with contextlib.suppress(cp.SolverError):
            program.solve(solver=cp.SCIP, scip_params={"limits/time": 15})
        seconds, exact = time.perf_counter() - began, lc.ExactMPC(DESIGN).solve(start, 0).cost
        print(f"SCIP {seconds:.1f} s, {program.status}, cost {program.value}; ours {exact}")


def scaling():
    from matplotlib.figure import Figure

    designs = {N: lc.compute_design(PROBLEM.replace(horizon=N)) for N in (5, 10, 15, 20)}
    curves = {
        "horizon, at 256 x 256": {N: search_seconds(d, cells=256) for N, d in designs.items()},
        "cells a phase": {c * c: search_seconds(cells=c) for c in (64, 203, 642)},
        "workers, at 256 x 256": {jobs: search_seconds(cells=256, jobs=jobs) for jobs in (1, 2)},
    }
    figure = Figure(figsize=(9, 3), layout="constrained")
    for axis, (label, curve) in zip(figure.subplots(1, 3), curves.items(), strict=True):
        print(label, {key: round(value, 2) for key, value in curve.items()})
        axis.plot(list(curve), list(curve.values()), "o-")
        axis.set(xlabel=label, ylabel="search time / s", ylim=(0, None))
        axis.set_xticks(list(curve)[label.startswith("cells") :])
    figure.savefig("docs/images/scaling.png")


def deploy():
    from tests.export.cortex import Cortex

    path, folder = Path(SCRATCH, "full"), Path(SCRATCH, "c")
    table = lc.open_table(path) if path.exists() else build()
    for budget in (2048, 3072, 8192, None):
        export, cortex = lc.export_table(table, folder, max_bytes=budget), Cortex(folder)
        print(budget, f"{cortex.flash} bytes, coverage {export.coverage}, cost {export.cost_ratio}")
    lc.plot_switching(table, controller="tree").savefig("docs/images/buck-boost.png")
    # Every path through the tree: a cell of each distinct leaf is among the centres.
    controller = kind_of(table, "tree").law
    grid, tree = controller.grid, kind_of(table, "tree").tree
    index, phase = (
        np.tile(grid.unflatten(np.arange(grid.size)), (6, 1)),
        np.arange(6).repeat(grid.size),
    )
    link, route = tree.roots[phase].astype(int), phase + 8
    for _ in range(tree.depth):
        node, walking = np.maximum(link - tree.codes, 0), link >= tree.codes
        right = (index[np.arange(len(link)), tree.axis[node]] > tree.threshold[node]) * 1
        link, route = np.where(
            walking, [tree.children[node, right], 2 * route + right], [link, route]
        )
    x = grid.centers(index).astype(np.float32)
    cases = np.unique(route, return_index=True)[1]
    found = np.array([cortex.call("lcmpc_lookup", x[k], phase[k]) for k in cases])
    assert (controller.decide(x[cases].astype(float), phase[cases]) == found[:, :2].T).all()
    print(f"M4F: {found[:, 2].max()} instructions at most, {len(cases)} paths, RAM {cortex.ram}")
    compiled, order = (
        compile_export(table, "tree", folder)[0],
        np.random.default_rng(0).permutation(len(x)),
    )
    x, phase, memory = x[order], phase[order].astype(np.uint32), np.empty(0, np.int8)
    print(f"host: {best_of(lambda: compiled.decide(x, phase, memory)) / len(x) * 1e9:.1f} ns")
    print(lc.export_table(table, folder, target="verilog"))
    subprocess.run("iverilog -g2005 -o tb lcmpc.v testbench/*.v && vvp tb", shell=True, cwd=folder)
    print(lc.verify_export(table, folder))
    log = subprocess.check_output(["yosys", "-p", "synth_ice40", "lcmpc.v"], cwd=folder, text=True)
    print(dict(re.findall(r"^ +(SB_\w+) +(\d+)$", log, re.MULTILINE)))


with tempfile.TemporaryDirectory() as SCRATCH:
    build(cells=32, adaptive=True)  # compiles the kernels, so that no timing includes that
    parts = {f.__name__: f for f in (search, disturbance, dry_run, miqp, scaling, deploy)}
    for part in sys.argv[1:] or parts:
        parts[part]()
