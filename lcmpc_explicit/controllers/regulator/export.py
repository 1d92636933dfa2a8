"""The files of a regulator's export, as C or as Verilog."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.bounds.family import family_of
from lcmpc_explicit.codegen.render import render
from lcmpc_explicit.controllers.nominal.claim import Claim
from lcmpc_explicit.controllers.nominal.sources import Sources
from lcmpc_explicit.controllers.regulator.bench import run_plants
from lcmpc_explicit.controllers.regulator.law import RegulatorController
from lcmpc_explicit.controllers.regulator.program import Program
from lcmpc_explicit.controllers.regulator.readings import set_point_scale, shares_of_counts
from lcmpc_explicit.controllers.regulator.regulator import MOST_DEBT, ONE, PLACES
from lcmpc_explicit.controllers.regulator.shield import reading_adc
from lcmpc_explicit.controllers.regulator.step import Stepper
from lcmpc_explicit.controllers.tree.tree import index_bytes
from lcmpc_explicit.problem import Problem


def regulator_hash(controller: RegulatorController) -> str:
    """Eight hex digits of a SHA-256 over everything that decides an answer."""
    regulator, shield = controller.regulator, controller.regulator.shield
    parts = (
        *regulator.gains,
        regulator.mode,
        shield.start,
        shield.allowed,
        shield.reading_grid.cells,
    )
    data = b"".join(np.ascontiguousarray(part, "<i8").tobytes() for part in parts)
    return hashlib.sha256(controller.design.problem.fingerprint.encode() + data).hexdigest()[:8]


def nearest_counts(problem: Problem, x: Floats) -> Ints:
    """What the problem's ADC, or the ideal one, reads for the states ``x`` (M, n)."""
    adc = reading_adc(problem)
    return np.clip(np.round((x - adc.offset) / adc.gain), 0, 2.0**adc.bits - 1).astype(np.int64)


class _Recorder(Stepper):
    """Steps one run, with a row for each step: counts, set points, applied, mode and status."""

    def __init__(self, controller: RegulatorController) -> None:
        super().__init__(controller.design.problem, controller.regulator)
        self._problem, self.rows = controller.design.problem, list[list[int]]()
        self._set_points = [
            self.conditions.start + self._family.names.index(name)
            for name in self._family.set_points
        ]

    def step(self, x: Floats, applied: Ints, memory: Ints) -> tuple[Ints, Ints]:
        return self.record(nearest_counts(self._problem, x), applied, memory)

    def record(self, counts: Ints, applied: Ints, memory: Ints) -> tuple[Ints, Ints]:
        mode, status, _ = self.step_shares(shares_of_counts(self.scaling, counts), applied, memory)
        self.rows.append(
            np.r_[counts[0], memory[0, self._set_points], applied, mode, status].tolist()
        )
        self.memory = memory
        return mode, status


def _vectors(controller: RegulatorController, count: int) -> Ints:
    """One unbroken sequence: a closed loop while the plant jumps, then readings from anywhere."""
    problem, recorder, rng = (
        controller.design.problem,
        _Recorder(controller),
        np.random.default_rng(0),
    )
    family, top = family_of(problem), recorder.scaling.top
    points = rng.uniform(family.lower, family.upper, (4, 1, len(family.names)))
    points[0] = family.nominal
    run_plants(problem, recorder, controller.design.cycle.states[:1], points, [count // 5] * 4)
    counts = rng.integers(top + 1, size=(count - len(recorder.rows), len(top)))
    counts[::2] = np.clip(
        counts[::2], recorder.scaling.first, recorder.scaling.last
    ) // 8 + top * 7 // 8 * rng.integers(2, size=counts[::2].shape)
    counts[5], counts[10], counts[15] = 0, top, top + 1
    for row in counts:
        recorder.record(row[None], rng.integers(len(problem.plant.A), size=1), recorder.memory)
    return np.array(recorder.rows)


def regulator_sources(
    controller: RegulatorController, prefix: str, claim: Claim, target: str
) -> Sources:
    """The header, the source and the self-test; or the module and its test bench."""
    problem, regulator, family = (
        controller.design.problem,
        controller.regulator,
        family_of(controller.design.problem),
    )
    program, (rows, row_of), inputs = (
        Program(regulator.gains, controller.stepper.scaling.times, target == "verilog"),
        regulator.rows,
        problem.plant.u,
    )
    set_points = [
        (name, c, *set_point_scale(family, c))
        for c, name in enumerate(family.names)
        if name in family.set_points
    ]
    context: dict[str, Any] = {
        "x": prefix,
        "X": prefix.upper(),
        "problem": problem,
        "plant": problem.plant,
        "n": len(problem.lower),
        "m": len(inputs),
        "delay": problem.hardware.delay,
        "adc": reading_adc(problem),
        "scaling": controller.stepper.scaling,
        "program": program,
        "regulator": regulator,
        "shield": regulator.shield,
        "runs": np.concatenate(
            [regulator.shield.allowed, regulator.shield.start[:, :, None]], axis=2
        ),
        "rows": rows,
        "row_of": row_of,
        "row_bits": 8 * index_bytes(len(rows) - 1),
        "by_region": np.transpose(program.by_region),
        "by_mode": np.transpose(program.by_mode),
        "set_points": set_points,
        "whole_inputs": bool(((inputs == np.round(inputs)) & (np.abs(inputs) < 2**15)).all()),
        "one": ONE,
        "most_debt": MOST_DEBT,
        "places": PLACES,
        "hash": regulator_hash(controller),
        "claim": f"SAFE on {claim.coverage:.1%} of the box" + ": NOTHING" * (not claim.coverage),
        "remarks": claim.remarks,
        "bytes": controller.figures.bytes,
        "vectors": _vectors(controller, 400 if target == "c" else 2000),
    }
    if target == "c":
        files = {
            f"{prefix}.h": "regulator.h",
            f"{prefix}.c": "regulator.c",
            f"selftest/{prefix}_selftest.c": "regulator_selftest.c",
        }
        return Sources(
            {name: render(template, context) for name, template in files.items()},
            bytes=context["bytes"],
        )
    stages = (
        len(program.estimate)
        + len(program.choose_region)
        + len(program.locate)
        + len(program.predict)
    )
    context["latency"], context["count_bits"] = (
        stages + 6,
        int(context["scaling"].top.max() + 1).bit_length(),
    )
    files = {f"{prefix}.v": "regulator.v", f"testbench/{prefix}_tb.v": "regulator_testbench.v"}
    return Sources(
        {name: render(template, context) for name, template in files.items()},
        latency=context["latency"],
    )
