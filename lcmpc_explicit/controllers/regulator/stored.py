"""Convert a regulator to the arrays and attributes of a stored table, and read it back."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from lcmpc_explicit.controllers.regulator.regulator import (
    POSITIONS,
    Gains,
    OuterLoop,
    Regions,
    Regulator,
    Timing,
)
from lcmpc_explicit.controllers.regulator.shield import Shield
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.problem import Problem
from lcmpc_explicit.store.format import Array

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


@dataclass(frozen=True)
class RegulatorFigures:
    """What the build found out about a regulator.

    The coverage and the excess are proven. The mean error, the ripple and the switching frequency
    are the worst that were simulated.
    """

    coverage: float
    excess: dict[str, float] | None
    mean_error: list[float]
    ripple: list[float]
    switching_frequency: float
    bytes: int
    max_bytes: int | None
    shield_warnings: list[str]


class CheckedRegulator(NamedTuple):
    """A regulator whose shield the checker has passed."""

    regulator: Regulator
    figures: RegulatorFigures


#: The shield's arrays, with the names of their dimensions.
_RUNS = {
    "invariant": ("fine-line", "held", "end"),
    "start": ("line", "held", "end"),
    "allowed": ("line", "held", "mode", "end"),
}


def regulator_arrays(regulator: Regulator) -> dict[str, Array]:
    """Each array, with the names of its dimensions."""
    found = {name: (getattr(regulator.shield, name), axes) for name, axes in _RUNS.items()}
    errors = (f"error{i}" for i in range(regulator.mode.ndim - 2))
    found["mode"] = regulator.mode, ("region", *errors, "mode")
    return {
        name: Array(values, [f"regulator-{axis}" for axis in axes])
        for name, (values, axes) in found.items()
    }


def regulator_attributes(checked: CheckedRegulator) -> dict[str, Any]:
    """Everything about a regulator that `regulator_arrays` does not hold."""
    regulator = checked.regulator
    shield = regulator.shield
    return asdict(checked.figures) | {
        "cells": list(shield.grid.cells),
        "reading_cells": list(shield.reading_grid.cells),
        "axis": shield.axis,
        "cuts": shield.cuts,
        "jumps_within_samples": shield.jumps,
        "gains": _as_lists(regulator.gains),
        "regions": _as_lists(regulator.regions),
        "timing": regulator.timing._asdict(),
    }


def read_figures(about: Mapping[str, Any]) -> RegulatorFigures:
    """The figures among a regulator's attributes."""
    return RegulatorFigures(**{field.name: about[field.name] for field in fields(RegulatorFigures)})


def read_regulator(
    problem: Problem, about: Mapping[str, Any], read: Callable[[str], np.ndarray]
) -> Regulator:
    """Read a stored regulator from its attributes ``about`` and the arrays that ``read`` gives.

    Raises a ValueError unless every index that a step can form stays within its array.
    """
    m = len(problem.plant.A)
    mode = read("regulator/mode")
    gains = _read_gains(problem, about["gains"], regions=len(mode))
    shield = _read_shield(problem, about, read)
    if not (
        mode.shape == (gains.regions.prod(), *(gains.cell_of.max(axis=1) + 1), m)
        and min(gains.cell_of.min(), mode.min(), gains.nominal.min(initial=0), shield.axis) >= 0
        and mode.max() < m
        and (np.sort(gains.substitutes) == np.arange(m)).all()
    ):
        raise ValueError("its arrays do not fit together")
    regions = Regions(*(np.array(about["regions"][_key(name)], float) for name in Regions._fields))
    return Regulator(shield, gains, regions, Timing(**about["timing"]), mode)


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


def _read_shield(
    problem: Problem, about: Mapping[str, Any], read: Callable[[str], np.ndarray]
) -> Shield:
    m = len(problem.plant.A)
    axis = about["axis"]
    grid = Grid(problem.lower, problem.upper, tuple(about["cells"]))
    reading_grid = Grid(problem.lower, problem.upper, tuple(about["reading_cells"]))
    sizes = {
        "fine-line": grid.size // grid.cells[axis],
        "line": reading_grid.size // reading_grid.cells[axis],
        "held": m if problem.hardware.delay else 1,
        "mode": m,
        "end": 2,
    }
    runs = [
        read(f"regulator/{name}").reshape([sizes[dimension] for dimension in dimensions])
        for name, dimensions in _RUNS.items()
    ]
    jumps = about.get("jumps_within_samples") is True  # format 2 makes no such claim
    return Shield(grid, reading_grid, axis, about["cuts"], jumps, *runs)
