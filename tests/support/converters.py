"""Seeded converters as a user would write them, with values over decades and nothing tuned."""

import tempfile
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import lcmpc_explicit as lc
from lcmpc_explicit.cycle.diagnosis import misses_reference
from tests.support.stress import seen_excess, stress


def _log(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _dc_dc(rng, kind):
    """L and C follow from a current ripple and a voltage ripple, as in an application note."""
    period = int(rng.integers(3, 11))
    duty = int(rng.integers(max(1, round(0.2 * period)), round(0.7 * period) + 1)) / period
    Vs, frequency, power = _log(rng, 3, 800), _log(rng, 5e3, 2e6), _log(rng, 1, 2e4)
    Vo = Vs * {"buck": duty, "boost": 1 / (1 - duty), "buck-boost": duty / (1 - duty)}[kind]
    load = power / Vo
    current = load if kind == "buck" else load / (1 - duty)
    swing, ripple = current * _log(rng, 0.15, 0.8), Vo * _log(rng, 0.002, 0.05)
    L = (Vs - Vo * (kind == "buck")) * duty / frequency / swing
    C = (swing / 8 if kind == "buck" else load * duty) / frequency / ripple
    equations = {
        "buck": ("s*Vs - vC", "iL"),
        "boost": ("Vs - (1 - s)*vC", "(1 - s)*iL"),
        "buck-boost": ("s*Vs - (1 - s)*vC", "(1 - s)*iL"),
    }[kind]
    tight = rng.random() < 0.2
    return {
        "parameters": {
            "Vs": Vs,
            "L": L,
            "C": C,
            "Ro": Vo / load,
            "RL": _log(rng, 0.002, 0.02) * power / current**2,
        },
        "derivatives": {"iL": f"({equations[0]} - RL*iL)/L", "vC": f"({equations[1]} - vC/Ro)/C"},
        "outputs": ["vC"],
        "control_set": [[0], [1]],
        "sample_time": 1 / frequency / period,
        "lower": [
            current * rng.choice([0, -0.2, -1]),
            Vo * (0.85 if tight else rng.choice([0, -0.1])),
        ],
        "upper": [current * rng.uniform(1.8, 4), Vo * (1.15 if tight else rng.uniform(1.2, 2))],
        "cycle": {"period": period, "reference": [Vo]},
        "Q": ["L/C", 1],
        "R": [1e-4 * Vo**2 * _log(rng, 0.01, 1)],
    }


def _inverter(rng, kind):
    """A three-phase bridge on an RL load, perhaps against a grid; or a full bridge on an LC."""
    period, Vdc, peak = int(rng.choice([24, 40, 60])), _log(rng, 24, 1200), _log(rng, 1, 300)
    f = float(rng.choice([50, 60, 400]))
    step = 1 / f / period
    L, R = Vdc * step / (peak * rng.uniform(0.4, 0.9)), Vdc / peak * _log(rng, 0.03, 0.2)
    common = {"sample_time": step, "R": [1e-4 * peak**2], "horizon": 3}
    cycle = {"period": period, "criterion": "rms", "norm": 2}
    if kind == "three-phase":
        grid = Vdc * rng.choice([0, 0.15])
        return common | {
            "parameters": {"Vdc": Vdc, "L": L, "R": R, "E": grid, "I": peak, "w": f"2*pi*{f}"},
            "derivatives": {
                "ia": "(Vdc*(2*s - s2 - s3)/3 - R*ia - E*cos(w*t))/L",
                "ib": "(Vdc*(s2 - s3)/sqrt(3) - R*ib - E*sin(w*t))/L",
            },
            "outputs": ["ia", "ib"],
            "control_set": [[k & 1, k >> 1 & 1, k >> 2] for k in range(8)],
            "lower": [-2 * peak] * 2,
            "upper": [2 * peak] * 2,
            "cycle": cycle | {"reference": ["I*cos(w*t)", "I*sin(w*t)"]},
            "Q": [1, 1],
            "R": common["R"] * 3,
        }
    C = (step * rng.uniform(1.5, 3)) ** 2 / L
    return common | {
        "parameters": {"Vdc": Vdc, "L": L, "C": C, "Ro": 0.7 * Vdc / peak, "w": f"2*pi*{f}"},
        "derivatives": {"iL": "(s*Vdc - vo)/L", "vo": "(iL - vo/Ro)/C"},
        "outputs": ["vo"],
        "control_set": [[-1], [0], [1]],
        "lower": [-3 * peak, -Vdc],
        "upper": [3 * peak, Vdc],
        "cycle": cycle | {"reference": ["0.7*Vdc*sin(w*t)"]},
        "Q": ["L/C", 1],
    }


def _thermal(rng, kind):
    """A heater on a relay, in degrees Celsius or in kelvin; alone, or warming a second mass."""
    period, ambient, rise = int(rng.integers(2, 9)), rng.choice([20, 293.15]), _log(rng, 10, 400)
    duty, tau = int(rng.integers(1, period)) / period, _log(rng, 1, 3000)
    derivatives = {"T": "(s*gain - (T - Ta))/tau"}
    if kind == "two-mass":
        derivatives = {"Th": "(s*gain - 4*(Th - T))/(tau*k)", "T": "(4*(Th - T) - (T - Ta))/tau"}
    n = len(derivatives)
    return {
        "parameters": {"Ta": ambient, "tau": tau, "gain": rise / duty, "k": _log(rng, 0.2, 2)},
        "derivatives": derivatives,
        "outputs": ["T"],
        "control_set": [[0], [1]],
        "sample_time": tau * _log(rng, 0.003, 0.05),
        "lower": [ambient - 0.1 * rise] * n,
        "upper": [ambient + rise * top for top in (2.5, rng.uniform(1.15, 1.6))][-n:],
        "cycle": {"period": period, "reference": [ambient + rise]},
        "Q": [0.1, 1][-n:],
        "R": [1e-5 * rise**2],
    }


_KINDS = [
    *[(_dc_dc, kind) for kind in ("buck", "boost", "buck-boost")] * 2,
    (_inverter, "three-phase"),
    (_inverter, "full-bridge"),
    (_thermal, "one-mass"),
    (_thermal, "two-mass"),
]


def _toml(value):
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    return f'"{value}"' if isinstance(value, str) else f"{value:.12g}"


def converter_text(seed):
    """A problem file without [table]. A third have [hardware] or [adc]."""
    rng = np.random.default_rng(seed)
    make, kind = _KINDS[seed % len(_KINDS)]
    c = make(rng, kind)
    lower, upper = np.array(c["lower"], float), np.array(c["upper"], float)
    sections = {
        "parameters": c["parameters"],
        "plant": {
            "states": list(c["derivatives"]),
            "inputs": ["s", "s2", "s3"][: len(c["control_set"][0])],
        }
        | {key: c[key] for key in ("outputs", "control_set", "sample_time")},
        "plant.derivatives": c["derivatives"],
        "constraints": {"lower": c["lower"], "upper": c["upper"]},
        "cycle": c["cycle"],
        "mpc": {"horizon": c.get("horizon", int(rng.integers(4, 11))), "Q": c["Q"], "R": c["R"]},
    }
    if rng.random() < 1 / 3:
        span = upper - lower
        sections["hardware"] = {
            "delay": int(rng.random() < 0.6),
            "measurement_error": list(span * _log(rng, 2e-5, 5e-4)),
            "disturbance": list(span * _log(rng, 1e-6, 3e-5) * (rng.random() < 0.25)),
        }
        if rng.random() < 0.6:
            bits, room = int(rng.choice([12, 14, 16])), span * rng.choice([0, 0.02, 0.1])
            gain = (span + 2 * room) / 2**bits * (1 + 1e-5)
            sections["adc"] = {"gain": list(gain), "offset": list(lower - room), "bits": bits}
    lines = [f'name = "{kind}-{seed}"']
    for name, keys in sections.items():
        lines += [f"[{name}]", *(f"{key} = {_toml(value)}" for key, value in keys.items())]
        lines += ["between_samples = true"] * (name == "constraints" and seed % 7 == 3)
    return "\n".join(lines) + "\n"


def converter(seed):
    """The problem of `converter_text`."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "converter.toml")
        path.write_text(converter_text(seed))
        return lc.load_problem(path)


def attack(table, seed):
    """Hold both proofs of a table to all that they claim; returns the closed-loop runs made."""
    runs, summary = 0, table.summary()
    for kind in ("certified", "tree"):
        about = summary[kind]
        assert about["rejected"] is None, about["rejected"]
        assert about["coverage"] >= 0.95 or "proven" in " ".join(table.warnings).lower()
        if about["excess"] is None:
            assert about["coverage"] == 0
            continue
        runs += stress(table, kind, 300, seed, most_steps=300)[0]
        seen = seen_excess(table, kind, 1000, steps=5, points=16, seed=seed)
        assert (seen <= list(about["excess"].values())).all(), "passed the bound between samples"
        assert not (table.problem.between_samples and any(about["excess"].values()))
    grid, tree = summary["certified"], summary["tree"]
    assert tree["coverage"] >= grid["coverage"] - 0.01
    assert (tree["cost_ratio"] or 0) <= 1.05 * (grid["cost_ratio"] or np.inf)
    return runs


def examine(seed, cells=None):
    """Design, build and attack one converter. With no ``cells``, a third get a random grid too."""
    problem, began = converter(seed), time.perf_counter()
    try:
        design = lc.compute_design(problem)
    except lc.NoSolutionError as error:
        return {"seed": seed, "refused": str(error)}
    n, runs = len(problem.lower), 0
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        if cells is None and seed % 3 == 0:
            odd = np.exp(np.random.default_rng(seed).uniform(np.log(5), np.log(200), n)).astype(int)
            runs += attack(lc.build_table(design, Path(folder, "odd"), cells=odd, jobs=1), seed)
        table = lc.build_table(design, Path(folder, "table"), cells=cells, jobs=1)
        runs, summary = runs + attack(table, seed), table.summary()
    return {
        "seed": seed,
        "name": problem.name,
        "states": n,
        "near": not misses_reference(problem, design.cycle),
        "cells": table.cells,
        **{key: summary["certified"][key] for key in ("coverage", "cost_ratio")},
        "runs": runs,
        "seconds": round(time.perf_counter() - began),
        "warnings": summary["warnings"],
    }
