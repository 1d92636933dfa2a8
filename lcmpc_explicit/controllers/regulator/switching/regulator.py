"""The regulator that holds each switch on or off for a whole sample."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from lcmpc_explicit.arrays import Ints
from lcmpc_explicit.codegen.flash import index_bytes
from lcmpc_explicit.controllers.regulator.form import Regulator
from lcmpc_explicit.controllers.regulator.shield.proof import Shield
from lcmpc_explicit.controllers.regulator.step.cycles import step_cycles
from lcmpc_explicit.controllers.regulator.step.formats import OuterLoop, Timing, has_valid_regions
from lcmpc_explicit.controllers.regulator.step.stages import Language
from lcmpc_explicit.controllers.regulator.step.stepper import Stepper
from lcmpc_explicit.controllers.regulator.switching.flash import fixed_bytes, line_bytes
from lcmpc_explicit.controllers.regulator.switching.program import Program
from lcmpc_explicit.controllers.regulator.switching.step import SwitchingStepper
from lcmpc_explicit.controllers.regulator.switching.tables import (
    BUCKET_FULL,
    POSITIONS,
    Gains,
    Regions,
)
from lcmpc_explicit.problem import Problem
from lcmpc_explicit.store.format import Array, Part

#: The fields of `Gains` and `Regions` that the table format stores under another name.
_STORED_KEYS = {
    "model_shifts": "model_doublings",
    "lc_gain": "learning",
    "lc_limits": "inertia_limits",
    "saturation": "linear",
    "outer_loop": "loop",
    "bucket_increments": "dues",
    "switching_weight": "price",
}
#: The clocks that the Verilog takes besides its `Program`: to take and scale the counts, to read
#: the tables, to choose a mode, to apply the shield, and to answer.
_PIPELINE = 6
#: The cycles of the parts of templates/switching.c that are not written from stages.
_LOOKUP_CYCLES = 26  # the table's row and the bucket
_CYCLES_PER_STATE = 11  # to find its cells in the table and the shield
_CYCLES_PER_MODE = 16  # one round of the shield's search for an allowed mode
_DELAY_CYCLES = 6  # to index by the mode in force


@dataclass(frozen=True, eq=False)
class SwitchingRegulator(Regulator):
    """Its table ``mode`` (c, *cells, m) has an entry for each region, cell and last mode."""

    form = "switching"

    gains: Gains
    regions: Regions

    @cached_property
    def rows(self) -> tuple[Ints, Ints]:
        """The distinct rows (R, m) of ``mode``, and for each cell the index of its row."""
        m = self.mode.shape[-1]
        packed = np.ascontiguousarray(self.mode, np.int8).reshape(-1, m).view(f"V{m}").ravel()
        rows, row_of = np.unique(packed, return_inverse=True)
        return rows.view(np.int8).reshape(-1, m).astype(np.int64), row_of.ravel()

    def stepper(self, problem: Problem) -> Stepper:
        return SwitchingStepper(problem, self)

    def context(self, stepper: Stepper, language: Language) -> dict[str, Any]:
        rows, row_of = self.rows
        program = Program(self.gains, stepper.reader.scaling, language)
        stages = program.estimate, program.choose_region, program.locate, program.predict
        return {
            "program": program,
            "runs": np.concatenate([self.shield.allowed, self.shield.start[:, :, None]], axis=2),
            "rows": rows,
            "row_of": row_of,
            "row_bits": 8 * index_bytes(len(rows) - 1),
            "bucket_full": BUCKET_FULL,
            "latency": sum(map(len, stages)) + _PIPELINE + bool(self.shield.scaling),
        }

    def flash_bytes(self, problem: Problem) -> int:
        rows, row_of = self.rows
        table = rows.size + row_of.size * index_bytes(len(rows) - 1)
        shield = len(self.shield.start) * line_bytes(problem)
        return fixed_bytes(problem, len(self.mode)) + table + shield

    def cycles(self, stepper: Stepper) -> int:
        problem = stepper.problem
        modes, states, _ = problem.plant.A.shape
        lookups = _LOOKUP_CYCLES + _CYCLES_PER_STATE * states + _CYCLES_PER_MODE * modes
        stages = Program(self.gains, stepper.reader.scaling, "c").stages
        return step_cycles(problem, stages) + lookups + _DELAY_CYCLES * problem.hardware.delay

    def hashed(self) -> tuple[Ints, ...]:
        return *self.gains, self.mode

    def stored(self) -> Part:
        errors = (f"regulator-error{i}" for i in range(self.mode.ndim - 2))
        return Part(
            {"mode": Array(self.mode, ["regulator-region", *errors, "regulator-mode"])},
            {"gains": _as_lists(self.gains), "regions": _as_lists(self.regions)},
        )

    @classmethod
    def read(
        cls,
        problem: Problem,
        shield: Shield,
        timing: Timing,
        about: Mapping[str, Any],
        read: Callable[[str], np.ndarray],
    ) -> Self:
        m = len(problem.plant.A)
        mode = read("regulator/mode")
        gains = _read_gains(problem, about["gains"], regions=len(mode))
        if not (
            mode.shape == (gains.regions.prod(), *(gains.cell_of.max(axis=1) + 1), m)
            and min(gains.cell_of.min(), mode.min()) >= 0
            and has_valid_regions(gains.regions, gains.nominal)
            and mode.max() < m
            and (np.sort(gains.substitutes) == np.arange(m)).all()
        ):
            raise ValueError("its arrays do not fit together")
        regions = (np.array(about["regions"][_key(name)], float) for name in Regions._fields)
        return cls(shield, timing, mode, gains, Regions(*regions))


def _key(field: str) -> str:
    return _STORED_KEYS.get(field, field)


def _as_lists(arrays: Gains | Regions) -> dict[str, Any]:
    return {_key(name): array.tolist() for name, array in arrays._asdict().items()}


def _read_gains(problem: Problem, stored: Mapping[str, Any], regions: int) -> Gains:
    m, ny, n = problem.plant.C.shape
    k = len(problem.ranges)
    shapes = {
        "model": (m, n + ny, 1 + n + k + k * n),
        "model_shifts": (n + ny,),
        "estimator": (regions, k, n),
        "lc_gain": (regions, n),
        "lc_limits": (n, 2),
        "regions": (k,),
        "target": (regions, n, 1 + k + ny),
        "to_position": (regions, n, n),
        "cell_of": (n, POSITIONS),
        "saturation": (n,),
        "outer_loop": (ny, len(OuterLoop._fields)),
        "nominal": (k,),
        "substitutes": (m, m),
        "bucket_increments": (m, m),
    }
    return Gains(
        *(np.array(stored[_key(name)], np.int64).reshape(shapes[name]) for name in Gains._fields)
    )
