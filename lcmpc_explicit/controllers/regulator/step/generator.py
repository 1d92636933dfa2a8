"""The C and the Verilog of a regulator."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.bounds.family import family_of
from lcmpc_explicit.codegen.generator import Claim, Generator
from lcmpc_explicit.controllers.law import Stepping
from lcmpc_explicit.controllers.regulator.datasheet.bench import run_plants
from lcmpc_explicit.controllers.regulator.law import RegulatorLaw
from lcmpc_explicit.controllers.regulator.sensing.channels import ONE, PLACES, reading_adc
from lcmpc_explicit.controllers.regulator.sensing.reader import (
    nearest_counts,
    set_point_scale,
)
from lcmpc_explicit.controllers.regulator.step.cycles import step_cycles
from lcmpc_explicit.controllers.regulator.step.printers import VERILOG, C, clocks
from lcmpc_explicit.controllers.regulator.step.stepper import Stepper
from lcmpc_explicit.design.steady import nominal_state
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem import reading_names
from lcmpc_explicit.problem.views import nominal_readings

#: The steps in a self-test. That of the C has fewer, because it may have to fit on the target.
_C_VECTORS = 400
_VERILOG_VECTORS = 2000
#: The clocks that the Verilog takes to take the counts, to scale them, and to answer.
_PIPELINE = 3
#: A self-test runs this many plants in closed loop, each for an equal share of its steps. One more
#: share is left for random readings.
_TEST_PLANTS = 4
#: Half of the random readings lie within one such part of the ADC's range from a rail, because the
#: shield acts near the limits.
_EDGE_PARTS = 8


class RegulatorGenerator(Generator):
    """Both languages are written from one `Program` of integer operations."""

    c_templates = "regulator.h", "regulator.c", "regulator_selftest.c", "regulator_batch.c"
    verilog_templates = "regulator.v", "regulator_testbench.v"

    def __init__(self, law: RegulatorLaw) -> None:
        super().__init__(law.design.problem)
        self._law = law
        self._program = law.regulator.program

    def hashed(self) -> tuple[str, Iterable[ArrayLike]]:
        regulator = self._law.regulator
        shield = regulator.shield
        arrays = (
            *regulator.hashed(),
            shield.start,
            shield.allowed,
            shield.reading_grid.cells,
            *(shield.scaling or ()),
        )
        return self.problem.fingerprint, [np.asarray(array, "<i8") for array in arrays]

    def c_context(self) -> dict[str, Any]:
        flash = self._law.regulator.flash_bytes()
        return self._context(_C_VECTORS) | {"bytes": flash, "written": C}

    def cycles(self) -> int:
        return step_cycles(self._program)

    def verilog_context(self) -> dict[str, Any]:
        program = self._program
        later = clocks([*program.measure, *program.choose, *program.finish], program.pointers)
        return self._context(_VERILOG_VECTORS) | {
            "count_bits": int(self._law.stepper.reader.top.max() + 1).bit_length(),
            "written": VERILOG,
            "clocks": later,
            "latency": len(later) + _PIPELINE,
        }

    def data(self, target: str, claim: Claim) -> bytes:
        raise InputError(
            "controller: a regulator is no plain lookup; export it as C, which Simulink and "
            "PLECS can call, or give --controller tree for the nominal plant"
        )

    def _context(self, vectors: int) -> dict[str, Any]:
        law = self._law
        family = family_of(self.problem)
        return {
            "program": self._program,
            "adc": reading_adc(self.problem),
            "reader": law.stepper.reader,
            "scaling": law.stepper.reader.scaling,
            "readings": reading_names(self.problem),
            "shield": law.regulator.shield,
            "gains": {row: np.transpose(table) for row, table in self._program.gains.items()},
            "set_points": [
                (name, c, *set_point_scale(family, c))
                for c, name in enumerate(family.names)
                if name in family.set_points
            ],
            "one": ONE,
            "places": PLACES,
            "vectors": _vectors(law, vectors),
        }


class _Recorder(Stepping):
    """Steps one run and records it.

    Each step adds a row with its counts, set points, mode in force, answer and status.
    """

    def __init__(self, stepper: Stepper) -> None:
        self._stepper = stepper
        self._memory = stepper.blank_memory(1)
        self.rows: list[list[int]] = []

    def give_set_points(self, memory: None, conditions: Floats) -> None:
        self._stepper.give_set_points(self._memory, conditions)

    def step(self, x: Floats, phase: Ints, applied: Ints, memory: None) -> tuple[Ints, Ints]:
        return self.record(nearest_counts(self._stepper.problem, x), applied)

    def record(self, counts: Ints, applied: Ints) -> tuple[Ints, Ints]:
        stepper = self._stepper
        mode, status = stepper.step_shares(stepper.reader.of_counts(counts), applied, self._memory)
        set_points = stepper.set_points_in(self._memory)[0]
        self.rows.append(np.r_[counts[0], set_points, applied, mode, status].tolist())
        return mode, status


def _vectors(law: RegulatorLaw, count: int) -> Ints:
    """The steps of a self-test: a closed loop while the plant jumps, and then random readings.

    The regulator has memory, so they are one unbroken run and must be replayed in order.
    """
    problem = law.design.problem
    family = family_of(problem)
    recorder = _Recorder(law.stepper)
    rng = np.random.default_rng(0)
    points = rng.uniform(family.lower, family.upper, (_TEST_PLANTS, 1, len(family.names)))
    points[0] = family.nominal
    lengths = [count // (_TEST_PLANTS + 1)] * _TEST_PLANTS
    run_plants(problem, recorder, nominal_state(problem)[None], points, lengths)

    top, scaling = law.stepper.reader.top, law.stepper.reader.scaling
    counts = rng.integers(top + 1, size=(count - len(recorder.rows), len(top)))
    near_bottom = np.clip(counts[::2], scaling.first, scaling.last) // _EDGE_PARTS
    at_top = rng.integers(2, size=near_bottom.shape)
    counts[::2] = near_bottom + top * (_EDGE_PARTS - 1) // _EDGE_PARTS * at_top
    # A third are what the sensors read of random states, as random counts seldom fit together.
    if problem.sensors:
        x = rng.uniform(problem.lower, problem.upper, (len(counts[::3]), len(problem.lower)))
        counts[::3] = nearest_counts(problem, nominal_readings(problem, x))
    # Both rails and an invalid count are included, with ordinary readings between them.
    counts[5], counts[10], counts[15] = 0, top, top + 1
    for row in counts:
        recorder.record(row[None], rng.integers(len(problem.plant.A), size=1))
    return np.array(recorder.rows)
