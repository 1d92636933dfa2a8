"""The regulator's figures: `python -m scripts.regulators [figures|baselines|jumps|deploy]...`."""

import itertools
import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path

import numpy as np

import lcmpc_explicit as lc
from lcmpc_explicit.bounds.family import family_of
from lcmpc_explicit.controllers.regulator.datasheet.bench import run_plants
from lcmpc_explicit.controllers.regulator.sensing.reader import nearest_counts
from scripts.baselines import PI_GAINS, OnlineMpc, load_current, run_pi
from tests.support.kinds import kind_of

# Each converter's start, and the two loads of its step.
CASES = {
    "buck-range": ((0, 0), (5, 5 / 3)),
    "buck-boost-range": ((5, 1), (1, 2.5)),
    "tests/cases/boost-range.toml": ((12, 0), (48, 16)),
    "tests/cases/inverting-range.toml": ((0, 0), (24, 8)),
}
JUMPING = [f"tests/cases/{name}-range.toml" for name in ("ringing", "dependent", "flyback")]
# A run settles, and then the load steps up and back down. Figures are read from the last two.
START_UP = 4000
STEP = 1000
LENGTHS = [START_UP, STEP, STEP]
WINDOW = 2 * STEP
# An output has recovered when its mean over about one switching period is within the band.
AVERAGED = 5
BAND = 0.02
# For each baseline: the arguments of `OnlineMpc`, and the samples in a period of the PI's PWM.
BASELINES = {
    "buck-range": (
        {"horizon": 8, "current_weight": 0.1, "switching_weight": 0.03, "extra_current": 0},
        5,
    ),
    "buck-boost-range": (
        {"horizon": 5, "current_weight": 0.3, "switching_weight": 0.05, "extra_current": 1},
        2,
    ),
}


@cache
def table_of(name):
    began = time.perf_counter()
    table = lc.build_table(lc.compute_design(lc.load_problem(name)), Path(SCRATCH, Path(name).stem))
    print(f"{name}: built in {time.perf_counter() - began:.0f} s", flush=True)
    return table


def plants_of(problem, loads):
    """A 4 x 4 grid of the ranges with every corner of the parts; and the same with load steps."""
    grid = np.array(
        list(itertools.product(*(np.linspace(*ends, 4) for ends in problem.ranges.values())))
    )
    points = np.concatenate(family_of(problem).with_parts(grid))
    stepped = np.array([points] * 3)
    stepped[:, :, 1] = np.array([*loads, loads[0]])[:, None]
    return points, stepped


def steady_figures(problem, error, frequency):
    error = error[-WINDOW:] / abs(problem.reference[0, 0])
    mean = abs(error.mean(axis=0)).max()
    ripple = np.ptp(error, axis=0).max()
    return f"mean error {mean:.2%}, ripple {ripple:.2%}, {frequency.max() / 1e3:.0f} kHz"


def step_figures(problem, error):
    """The worst deviation in the load steps, and a sentence on them and on the recovery."""
    error = np.reshape(error[-WINDOW:] / abs(problem.reference[0, 0]), (2, STEP, -1))
    mean = np.lib.stride_tricks.sliding_window_view(error, AVERAGED, axis=1).mean(axis=-1)
    back = (abs(mean) > BAND).any(axis=(0, 2)).nonzero()[0].max(initial=-AVERAGED) + AVERAGED
    peaks = abs(error).max(axis=1)
    return (
        peaks.max(),
        f"load steps {peaks.max():.1%} at worst, {np.median(peaks):.1%} median, back in {back} "
        "samples",
    )


def run_both(problem, controller, x, loads):
    """Run the plants of `plants_of` in steady state and through the load steps, and print both."""
    points, stepped = plants_of(problem, loads)
    x = np.broadcast_to(np.array(x, float), (len(points), 2))
    steady = run_plants(problem, controller, x, points[None], [START_UP + STEP])
    steps = run_plants(problem, controller, x, stepped, LENGTHS)
    print(" ", steady_figures(problem, steady.error[..., 0], steady.steady(WINDOW).frequency))
    print(" ", step_figures(problem, steps.error[..., 0])[1], flush=True)
    return steady, steps, stepped


def least_deviation(problem, x, points):
    """The overshoot of a buck that switches off as soon as the load's fall can be seen."""
    plants = family_of(problem).plants(points)
    reference = problem.reference[0, 0]
    peak = x[:, 0].copy()
    for _ in range(60):  # the output has peaked well before this
        x = np.einsum("kij,kj->ki", plants.A[:, 0], x) + plants.b[:, 0]
        peak = np.maximum(peak, x[:, 0])
    return (peak - reference) / reference


def figures():
    for name, (start, loads) in CASES.items():
        table = table_of(name)
        problem = table.problem
        about = table.summary()["regulator"]
        steady, steps, stepped = run_both(problem, kind_of(table, "regulator").law, start, loads)
        overshoot = (steady.error[..., 0] / problem.reference[0, 0]).max()
        safe = (steady.status == lc.Status.SAFE).all() and not steady.outside.any()
        print(
            f"  SAFE on {about['coverage']:.1%}; from {start}: {safe}, overshoot {overshoot:.1%}; "
            f"{about['bytes']} B"
        )
        if name == "buck-range":
            best = least_deviation(problem, steps.states[-STEP], stepped[2])
            print(f"  switching off at once, the load's fall would give {best.max():.1%} at worst")


def baselines():
    for name, (mpc, samples) in BASELINES.items():
        problem = lc.load_problem(name)
        loads = CASES[name][1]
        points, stepped = plants_of(problem, loads)
        x = [
            np.column_stack(
                [np.full(len(points), problem.reference[0, 0]), load_current(problem, at)]
            )
            for at in (points, stepped[0])
        ]
        print(name, "online FCS-MPC")
        run_both(problem, OnlineMpc(problem, **mpc), x[1], loads)

        def pi(x, plants, lengths, gains, problem=problem, samples=samples):
            return run_pi(problem, x, plants, lengths, samples, gains, np.random.default_rng(0))

        # Of the gains that do not oscillate, take those with the smallest deviation.
        tried = {gains: pi(x[1], stepped, [STEP] * 3, gains)[0] for gains in PI_GAINS}
        quiet = [
            gains
            for gains, error in tried.items()
            if np.ptp(error[-STEP // 5 :], axis=0).max() < BAND * problem.reference[0, 0]
        ]
        gains = min(quiet, key=lambda gains: step_figures(problem, tried[gains])[0])
        print(name, "cascaded PI", gains)
        print(" ", steady_figures(problem, *pi(x[0], points[None], [STEP + WINDOW], gains)))
        print(" ", step_figures(problem, tried[gains])[1], flush=True)


def jumps():
    """Over a million runs through the exported C, with conditions that jump at random instants."""
    from tests.support.jumping import run_exported

    for name in (*JUMPING, *CASES):
        table = table_of(name)
        folder = Path(SCRATCH, f"{Path(name).stem}-jumps")
        faults = run_exported(table, folder, 150_000, 40)
        print(f"  SAFE on {table.summary()['regulator']['coverage']:.1%}; {faults}", flush=True)


def deploy():
    from tests.export.cortex import Cortex

    for name, (start, loads) in CASES.items():
        table = table_of(name)
        folder = Path(SCRATCH, f"{Path(name).stem}-c")
        problem = table.problem
        verilog = lc.export_table(table, folder, target="verilog")
        lc.export_table(table, folder)
        points = plants_of(problem, loads)[1][:, :1]
        traces = run_plants(
            problem,
            kind_of(table, "regulator").law,
            np.array([start], float),
            points,
            [1500, 300, 300],
        )
        rng = np.random.default_rng(0)
        cortex = Cortex(folder)
        x = np.vstack([traces.states[:, 0], rng.uniform(problem.lower, problem.upper, (3000, 2))])
        most = []
        for entry, readings in (
            ("", nearest_counts(problem, x).astype("i4")),
            ("_float", x.astype("f4")),
        ):
            cortex.init()
            most.append(
                max(cortex.control(f"lcmpc_control{entry}", reading, 0)[2] for reading in readings)
            )
        passed = lc.verify_export(table, folder).passed
        print(
            f"  {cortex.flash} B, RAM {cortex.ram}; instructions {most}; {verilog.latency} "
            f"clocks; verified: {passed}"
        )
    spice = [
        "scripts/spice/drive.py",
        table_of("buck-boost-range").path,
        Path(SCRATCH, "buck-boost-range-c"),
    ]
    subprocess.run(
        [sys.executable, *spice, "--netlist", "scripts/spice/load-step.cir", "--steps", "2400"],
        check=True,
    )


with tempfile.TemporaryDirectory() as SCRATCH:
    parts = {"figures": figures, "baselines": baselines, "jumps": jumps, "deploy": deploy}
    for part in sys.argv[1:] or parts:
        parts[part]()
