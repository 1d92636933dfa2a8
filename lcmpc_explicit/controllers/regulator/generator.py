"""The C and the Verilog of a regulator."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.bounds.family import family_of
from lcmpc_explicit.codegen.flash import index_bytes
from lcmpc_explicit.codegen.generator import Claim, Generator
from lcmpc_explicit.controllers.regulator.bench import run_plants
from lcmpc_explicit.controllers.regulator.flash import regulator_bytes
from lcmpc_explicit.controllers.regulator.law import RegulatorLaw
from lcmpc_explicit.controllers.regulator.program import Program
from lcmpc_explicit.controllers.regulator.readings import set_point_scale, shares_of_counts
from lcmpc_explicit.controllers.regulator.regulator import MOST_DEBT, ONE, PLACES
from lcmpc_explicit.controllers.regulator.shield import reading_adc
from lcmpc_explicit.controllers.regulator.step import Stepper
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem import Problem

_C_VECTORS, _VERILOG_VECTORS = 400, 2000
_PIPELINE = 6  # clocks of the Verilog besides those of its program


class RegulatorGenerator(Generator):
    """Both languages are written from one `Program` of integer operations."""

    c_templates = "regulator.h", "regulator.c", "regulator_selftest.c", "regulator_batch.c"
    verilog_templates = "regulator.v", "regulator_testbench.v"

    def __init__(self, law: RegulatorLaw) -> None:
        super().__init__(law.design.problem)
        self._law = law

    def hashed(self) -> tuple[str, Iterable[ArrayLike]]:
        regulator, shield = self._law.regulator, self._law.regulator.shield
        arrays = (
            *regulator.gains,
            regulator.mode,
            shield.start,
            shield.allowed,
            shield.reading_grid.cells,
        )
        return self.problem.fingerprint, [np.asarray(array, "<i8") for array in arrays]

    def c_context(self) -> dict[str, Any]:
        flash = regulator_bytes(self.problem, self._law.regulator)
        return self._context(False, _C_VECTORS) | {"bytes": flash}

    def verilog_context(self) -> dict[str, Any]:
        context = self._context(True, _VERILOG_VECTORS)
        program = context["program"]
        stages = program.estimate, program.choose_region, program.locate, program.predict
        return context | {
            "latency": sum(map(len, stages)) + _PIPELINE,
            "count_bits": int(self._law.scaling.top.max() + 1).bit_length(),
        }

    def data(self, target: str, claim: Claim) -> bytes:
        raise InputError(
            "controller: a regulator is no plain lookup; export it as C, which Simulink and "
            "PLECS can call, or give --controller tree for the nominal plant"
        )

    def _context(self, for_verilog: bool, vectors: int) -> dict[str, Any]:
        law, family = self._law, family_of(self.problem)
        regulator, shield, (rows, row_of) = law.regulator, law.regulator.shield, law.regulator.rows
        program = Program(regulator.gains, law.scaling.times, for_verilog)
        return {
            "adc": reading_adc(self.problem),
            "scaling": law.scaling,
            "program": program,
            "regulator": regulator,
            "shield": shield,
            "runs": np.concatenate([shield.allowed, shield.start[:, :, None]], axis=2),
            "rows": rows,
            "row_of": row_of,
            "row_bits": 8 * index_bytes(len(rows) - 1),
            "by_region": np.transpose(program.by_region),
            "by_mode": np.transpose(program.by_mode),
            "set_points": [
                (name, c, *set_point_scale(family, c))
                for c, name in enumerate(family.names)
                if name in family.set_points
            ],
            "one": ONE,
            "most_debt": MOST_DEBT,
            "places": PLACES,
            "vectors": _vectors(law, vectors),
        }


def nearest_counts(problem: Problem, x: Floats) -> Ints:
    """What the problem's ADC, or the ideal one, reads for the states ``x`` (M, n)."""
    adc = reading_adc(problem)
    return np.clip(np.round((x - adc.offset) / adc.gain), 0, 2.0**adc.bits - 1).astype(np.int64)


class _Recorder(Stepper):
    """Steps one run, with a row for each step: counts, set points, applied, mode and status."""

    def __init__(self, controller: RegulatorLaw) -> None:
        super().__init__(controller.design.problem, controller.regulator)
        self._problem, self.rows = controller.design.problem, list[list[int]]()
        self._set_points = [
            self.conditions.start + self._family.names.index(name)
            for name in self._family.set_points
        ]

    def step(self, x: Floats, phase: Ints, applied: Ints, memory: Ints) -> tuple[Ints, Ints]:
        return self.record(nearest_counts(self._problem, x), applied, memory)

    def record(self, counts: Ints, applied: Ints, memory: Ints) -> tuple[Ints, Ints]:
        mode, status, _ = self.step_shares(shares_of_counts(self.scaling, counts), applied, memory)
        self.rows.append(
            np.r_[counts[0], memory[0, self._set_points], applied, mode, status].tolist()
        )
        self.memory = memory
        return mode, status


def _vectors(controller: RegulatorLaw, count: int) -> Ints:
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
