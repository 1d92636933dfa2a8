"""A regulator as arrays and attributes, and back."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from lcmpc_explicit.controllers.regulator.regulator import (
    POSITIONS,
    Gains,
    Regions,
    Regulator,
    Timing,
)
from lcmpc_explicit.controllers.regulator.shield import Shield
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.problem import Problem
from lcmpc_explicit.store.format import Array


@dataclass(frozen=True)
class RegulatorFigures:
    """What the build found of a regulator. The first two are proven, the next three simulated."""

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
    """All that is not in `regulator_arrays`."""
    regulator, shield = checked.regulator, checked.regulator.shield
    return asdict(checked.figures) | {
        "cells": list(shield.grid.cells),
        "reading_cells": list(shield.reading_grid.cells),
        "axis": shield.axis,
        "cuts": shield.cuts,
        "jumps_within_samples": shield.jumps,
        "gains": {name: part.tolist() for name, part in regulator.gains._asdict().items()},
        "regions": {name: part.tolist() for name, part in regulator.regions._asdict().items()},
        "timing": regulator.timing._asdict(),
    }


def read_figures(about: Mapping[str, Any]) -> RegulatorFigures:
    """The figures among a regulator's attributes."""
    return RegulatorFigures(**{field.name: about[field.name] for field in fields(RegulatorFigures)})


def read_regulator(
    problem: Problem, about: Mapping[str, Any], read: Callable[[str], np.ndarray]
) -> Regulator:
    """Raises a ValueError unless every index that a step forms stays within its array."""
    (m, ny, n), k, mode = problem.plant.C.shape, len(problem.ranges), read("regulator/mode")
    grid, reading_grid = (
        Grid(problem.lower, problem.upper, tuple(about[key])) for key in ("cells", "reading_cells")
    )
    c = len(mode)
    shapes = {
        "model": (m, n + ny, 1 + n + k + k * n),
        "model_doublings": (n + ny,),
        "estimator": (c, k, n),
        "regions": (k,),
        "learning": (c, n),
        "inertia_limits": (n, 2),
        "target": (c, n, 1 + k + ny),
        "to_position": (c, n, n),
        "cell_of": (n, POSITIONS),
        "linear": (n,),
        "loop": (ny, 6),
        "nominal": (k,),
        "substitutes": (m, m),
        "dues": (m, m),
    }
    gains = Gains(
        **{
            name: np.array(about["gains"][name], np.int64).reshape(shape)
            for name, shape in shapes.items()
        }
    )
    sizes = {
        "fine-line": grid.size // grid.cells[about["axis"]],
        "line": reading_grid.size // reading_grid.cells[about["axis"]],
        "held": m if problem.hardware.delay else 1,
        "mode": m,
        "end": 2,
    }
    runs = [
        read(f"regulator/{name}").reshape([sizes[axis] for axis in axes])
        for name, axes in _RUNS.items()
    ]
    if not (
        mode.shape == (gains.regions.prod(), *(gains.cell_of.max(axis=1) + 1), m)
        and min(gains.cell_of.min(), mode.min(), gains.nominal.min(initial=0), about["axis"]) >= 0
        and mode.max() < m
        and (np.sort(gains.substitutes) == np.arange(m)).all()
    ):
        raise ValueError("its arrays do not fit together")
    regions = Regions(
        **{name: np.array(values, float) for name, values in about["regions"].items()}
    )
    jumps = about.get("jumps_within_samples") is True  # format 2 has no such claim
    return Regulator(
        Shield(grid, reading_grid, about["axis"], about["cuts"], jumps, *runs),
        gains,
        regions,
        Timing(**about["timing"]),
        mode,
    )
