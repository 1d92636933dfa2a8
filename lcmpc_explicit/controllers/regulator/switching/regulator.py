"""The regulator that holds each switch on or off for a whole sample."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from lcmpc_explicit.arrays import Ints
from lcmpc_explicit.controllers.regulator.form import Regulator
from lcmpc_explicit.controllers.regulator.shield.proof import Shield
from lcmpc_explicit.controllers.regulator.step.formats import OuterLoop, Timing, has_valid_regions
from lcmpc_explicit.controllers.regulator.switching.flash import fixed_bytes, line_bytes
from lcmpc_explicit.controllers.regulator.switching.optimum import RegionSolver
from lcmpc_explicit.controllers.regulator.switching.program import SwitchingProgram
from lcmpc_explicit.controllers.regulator.switching.tables import (
    POSITION_PLACES,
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


@dataclass(frozen=True, eq=False)
class SwitchingRegulator(Regulator):
    """Its table ``mode`` (c, *cells, m) has an entry for each region, cell and last mode."""

    gains: Gains
    regions: Regions

    @cached_property
    def program(self) -> SwitchingProgram:
        return SwitchingProgram(self.problem, self.shield, self.gains, self.mode)

    @cached_property
    def _solvers(self) -> list[RegionSolver]:
        regions = range(len(self.mode))
        return [RegionSolver(self.problem, self.regions, self.timing.horizon, c) for c in regions]

    def best_modes(self, value_of: Callable[[str], Ints]) -> Ints:
        region, last = value_of("region"), value_of("earlier")
        position = np.transpose([value_of(f"position{i}") for i in range(len(self.problem.lower))])
        best = np.zeros(len(region), np.int64)
        for one in np.unique(region):
            own = region == one
            best[own] = self._solvers[one].best_modes(position[own] / 2**POSITION_PLACES, last[own])
        return best

    def flash_bytes(self) -> int:
        tables = [self.program.tables[name] for name in ("rows", "row_of")]
        table = sum(one.values.size * one.entry_bytes for one in tables)
        shield = len(self.shield.start) * line_bytes(self.problem)
        return fixed_bytes(self.problem, len(self.mode)) + table + shield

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
        return cls(problem, shield, timing, mode, gains, Regions(*regions))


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
