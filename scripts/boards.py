"""Regulators with a timer, on the board of tests/support/pulsing.py, through their exported C.

`python -m scripts.boards [figures|baseline|jumps|build]... [--only NAME...] [--tables FOLDER]`
"""

import argparse
import bisect
import hashlib
import os
import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path

import numpy as np
from scipy.optimize import differential_evolution

import lcmpc_explicit as lc
from tests.export.cortex import Cortex
from tests.export.paths import longest_path
from tests.support.pulsing import CASCADE, CASES, CURRENT, TYPE_III, Board, Effort, Linear

BOARDS = [
    "twist",
    "kit",
    "boost-board",
    "resistive-board",
    "four-switch-board",
    "two-phase-board",
    "diode-buck",
    "diode-boost-board",
    "flyback-board",
]
# Every other board's load step is the one that `Board.step_loads` gives.
LOAD_STEPS = {"kit": (0.1, 0.2)}

# The bucks that get a linear controller to compare with, and the most ripple that it may have.
# These are the limits that the regulator is held to, as is the limit on the mean error.
MOST_RIPPLE = {"twist": 0.006, "kit": 0.014, "diode-buck": 0.01}
MOST_ERROR = 0.005
# A linear controller has the regulator's levels, or this many times as many, as a high-resolution
# timer would give it.
FINER = 100
# The search for gains makes short runs at the corners. Its best results are then measured in full.
TRIAL = Effort(2, settle=400, window=400, hold=200, instants=(0.001,), dead_rules=(CURRENT,))
POPULATION = 30
# Each stage of the search has a number of generations, and allows a share of the most ripple. The
# first seeks the least ripple. The full measurement sees more ripple than a trial does, so the
# later stages cover a span of shares.
STAGES = [(15, 0), (12, 0.75), (10, 0.9)]

# Five boards without diodes make a million runs, and so do three with them.
JUMP_RUNS = {False: 200_000, True: 333_334}
JUMP_PERIODS = 100  # about one period of the slowest buck's LC resonance
BUILD_REPEATS = 2


def problem_file(name):
    if Path(name).suffix == ".toml":
        return Path(name)
    case = CASES / f"{name}.toml"
    return case if case.exists() else Path(lc.__file__).parent / "examples" / case.name


@cache
def source_digest():
    files = sorted(Path(lc.__file__).parent.rglob("*"))
    sources = (one for one in files if one.is_file() and "__pycache__" not in one.parts)
    return hashlib.sha256(b"".join(one.read_bytes() for one in sources)).digest()


@cache
def board_of(name, tables):
    """The board, the export and its folder. A table is reused only if this very code built it."""
    file = problem_file(name)
    digest = hashlib.sha256(source_digest() + file.read_bytes()).hexdigest()[:12]
    folder = tables / f"{file.stem}-{digest}"
    path = folder.with_suffix(".zarr")
    if not path.exists():
        began = time.perf_counter()
        lc.build_table(lc.compute_design(lc.load_problem(file)), path)
        print(f"{name}: built in {time.perf_counter() - began:.0f} s", flush=True)
    export = lc.export_table(lc.open_table(path), folder)
    return Board(file.read_text("utf-8"), folder), export, folder


def loads_of(name, board):
    return LOAD_STEPS.get(name) or board.step_loads()


def describe(point):
    return ", ".join(f"{name} {value:.3g}" for name, value in point.items())


def emulated_cycles(board, cortex, loads):
    """The most cycles of a step, over a start-up, two load steps and then random counts."""
    effort = Effort(settle=1000, hold=200, instants=(0.001,))
    counts = board.stepped({}, loads, effort, CURRENT)["counts"].astype("i4")
    rng = np.random.default_rng(0)
    most = mode = 0
    cortex.init()
    for reading in [*counts, *rng.integers(0, 4096, counts.shape, "i4")]:
        answer, status, _ = cortex.control("lcmpc_control", reading, mode)
        mode = answer % 256 if status in (lc.Status.SAFE, lc.Status.UNCERTIFIED) else mode
        most = max(most, cortex.cycles)
    return most


def figures(names, tables):
    for name in names:
        board, export, folder = board_of(name, tables)
        loads, cortex = loads_of(name, board), Cortex(folder)
        steady, step = board.steady(Effort()), board.load_step(loads, Effort())
        print(f"{name}: SAFE on {export.coverage:.1%} of the box")
        for key in ("mean_error", "ripple", "overshoot"):
            print(f"  {key} {getattr(steady, key):.3%} at {describe(steady.where[key])}")
        print(f"  SAFE from rest: {steady.safe}")
        if not steady.safe:
            print(f"  the output is up to {steady.unproven_to:.3g} without SAFE")
        print(
            f"  {board.load} between {loads[0]:.3g} and {loads[1]:.3g}: {step.deviation:.2%} at "
            f"{describe(step.where)}; SAFE: {step.safe}"
        )
        print(
            f"  cycles: {export.cycles} stated, {longest_path(cortex, 'lcmpc_control')} on the "
            f"longest path, {emulated_cycles(board, cortex, loads)} emulated\n"
            f"  flash: {export.bytes} B stated, {cortex.flash} B real",
            flush=True,
        )


def linear_gains(board, kind, genes):
    """The gains of pulsing.c's `linear_level`, from six numbers between 0 and 1.

    Each gain spans several decades, on the scale that the nominal inductor and capacitor set.
    """
    inductance, capacitance = (board.nominal[part] / board.period for part in "LC")

    def between(k, low, high):
        return low * (high / low) ** genes[k]

    if kind == CASCADE:
        outer, inner = capacitance * between(1, 0.005, 1), inductance * between(3, 0.02, 1.5)
        integrals = outer * between(2, 1e-3, 0.5), inner * between(4, 1e-4, 0.5)
        return [genes[0], outer, integrals[0], inner, integrals[1], 0]
    derivative = inductance * capacitance * between(3, 0.003, 1.5)
    proportional = derivative * between(1, 0.003, 1)
    poles = 1.85 * genes[4:] - 0.9
    return [genes[0], proportional, proportional * between(2, 1e-3, 0.5), derivative, *poles]


def measure(board, loads, effort, linear=None):
    """The mean error, the ripple and the load step."""
    steady = board.steady(effort, linear)
    return steady.mean_error, steady.ripple, board.load_step(loads, effort, linear).deviation


def search_gains(board, loads, kind, levels, most_ripple):
    """The controllers that no other beat in both ripple and load step, the quietest first."""
    tried = []

    def cost(genes, allowed):
        linear = Linear(kind, levels, linear_gains(board, kind, genes))
        mean_error, ripple, step = measure(board, loads, TRIAL, linear)
        if mean_error > MOST_ERROR:
            return 2 + mean_error
        tried.append((ripple, step, linear))
        return step if ripple <= allowed else 1 + ripple

    rng = np.random.default_rng(0)
    genes = rng.random((POPULATION, 6))
    for generations, share in STAGES:
        options = {"init": genes, "maxiter": generations, "tol": 0, "polish": False, "seed": rng}
        found = differential_evolution(cost, [(0, 1)] * 6, (share * most_ripple,), **options)
        # Half of the population is drawn afresh, since the next stage has another aim.
        best = found.population[np.argsort(found.population_energies)[: POPULATION // 2]]
        genes = np.vstack([best, rng.random(best.shape)])
    front, least = [], np.inf
    for ripple, step, linear in sorted(tried):
        if step < least and (ripple <= most_ripple or not front):
            front.append(linear)
            least = step
    return front


def tune(board, loads, kind, levels, most_ripple):
    """The controller that was quietest in its trial, and the fastest that keeps the limits."""

    def fails(linear):
        steady = board.steady(Effort(), linear)
        return steady.ripple > most_ripple or steady.mean_error > MOST_ERROR

    front = search_gains(board, loads, kind, levels, most_ripple)
    passing = bisect.bisect_left(front, True, key=fails)
    return {"quiet": front[0]} | ({"fast": front[passing - 1]} if passing else {})


def baseline(names, tables):
    def show(label, board, loads, linear=None):
        figures = measure(board, loads, Effort(), linear)
        text = "mean error {:.3%}, ripple {:.3%}, load step {:.2%}".format(*figures)
        gains = ", ".join(f"{gain:.4g}" for gain in linear.gains) if linear else "its own"
        print(f"  {label}: {text}; gains {gains}", flush=True)

    for name in (name for name in names if name in MOST_RIPPLE):
        board = board_of(name, tables)[0]
        loads, ours = loads_of(name, board), board.file["timer"]["levels"]
        print(name)
        show("regulator", board, loads)
        for levels in (ours, FINER * ours):
            for label, kind in (("cascaded PI", CASCADE), ("type III", TYPE_III)):
                for aim, linear in tune(board, loads, kind, levels, MOST_RIPPLE[name]).items():
                    show(f"{label}, {levels} levels, {aim}", board, loads, linear)


def jumps(names, tables):
    for name in names:
        board, export, _ = board_of(name, tables)
        if not export.coverage:
            print(f"{name}: no runs, because no start is SAFE")
            continue
        tally = board.jumps(JUMP_RUNS[any(board.stops)], JUMP_PERIODS)
        print(
            f"{name}: {tally.runs:,} runs, {tally.violations} broke a limit, {tally.lost} lost "
            f"their status; the nearest came within {-tally.excess:.2%} of a state's range",
            flush=True,
        )


def build_seconds(problem):
    """The CPU time and the wall time of `lcmpc build`, in a fresh process."""
    with tempfile.TemporaryDirectory() as scratch:
        command = [sys.executable, "-m", "lcmpc_explicit", "build", problem]
        before = os.times()
        subprocess.run([*command, "-o", f"{scratch}/t.zarr"], check=True, capture_output=True)
        spent = np.subtract(os.times(), before)
    return spent[2] + spent[3], spent[4]


def build(names, _):
    problems = {"buck-range": "buck-range"}
    problems |= {name: problem_file(name) for name in names if name in ("twist", "kit")}
    rounds = [[build_seconds(one) for one in problems.values()] for _ in range(BUILD_REPEATS)]
    best = np.min(rounds, axis=0)
    for name, (cpu, wall), ratios in zip(problems, best, best / best[0], strict=True):
        print(
            f"{name}: CPU {cpu:.1f} s, wall {wall:.1f} s; "
            f"{ratios[0]:.2f} and {ratios[1]:.2f} times buck-range's"
        )


def main():
    parts = {part.__name__: part for part in (figures, baseline, jumps, build)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}")
    parser.add_argument(
        "--only",
        nargs="+",
        default=BOARDS,
        metavar="NAME",
        help="names of examples or of files in tests/cases, or paths that end in .toml",
    )
    parser.add_argument("--tables", type=Path, metavar="FOLDER", help="keep and reuse tables here")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()!r}; choose from {', '.join(parts)}")
    with tempfile.TemporaryDirectory() as scratch:
        for part in arguments.parts or parts:
            parts[part](arguments.only, arguments.tables or Path(scratch))


if __name__ == "__main__":
    main()
