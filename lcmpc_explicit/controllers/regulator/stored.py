"""Convert a regulator to the arrays and attributes of a stored table, and read it back."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Ints
from lcmpc_explicit.controllers.regulator.form import Regulator
from lcmpc_explicit.controllers.regulator.forms import form_of
from lcmpc_explicit.controllers.regulator.sensing.channels import WORD_BITS, Scaling, is_sensed
from lcmpc_explicit.controllers.regulator.shield.proof import Shield
from lcmpc_explicit.controllers.regulator.step.formats import Timing
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.problem import Problem, reading_names
from lcmpc_explicit.store.format import Array, Part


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


def regulator_part(checked: CheckedRegulator) -> Part:
    """All that a table stores of a regulator."""
    regulator = checked.regulator
    shield = regulator.shield
    arrays, attributes = regulator.stored()
    runs = {
        name: Array(getattr(shield, name), [f"regulator-{axis}" for axis in axes])
        for name, axes in _RUNS.items()
    }
    about = {
        "cells": list(shield.grid.cells),
        "reading_cells": list(shield.reading_grid.cells),
        "axis": shield.axis,
        "cuts": shield.cuts,
        "jumps_within_samples": shield.jumps,
        "timing": regulator.timing._asdict(),
    }
    if shield.band_of is not None:
        about |= {"band_of": shield.band_of.tolist(), "stride": shield.stride}
    if shield.scaling:
        about["scaling"] = {name: part.tolist() for name, part in shield.scaling._asdict().items()}
    return Part(runs | dict(arrays), asdict(checked.figures) | about | attributes)


def read_figures(about: Mapping[str, Any]) -> RegulatorFigures:
    """The figures among a regulator's attributes."""
    return RegulatorFigures(**{field.name: about[field.name] for field in fields(RegulatorFigures)})


def read_regulator(
    problem: Problem, about: Mapping[str, Any], read: Callable[[str], np.ndarray]
) -> Regulator:
    """Read a stored regulator from its attributes ``about`` and the arrays that ``read`` gives.

    Raises a ValueError unless every index that a step can form stays within its array.
    """
    shield = _read_shield(problem, about, read)
    return form_of(problem).regulator.read(problem, shield, Timing(**about["timing"]), about, read)


def _read_shield(
    problem: Problem, about: Mapping[str, Any], read: Callable[[str], np.ndarray]
) -> Shield:
    bands = len(problem.plant.A)
    axis = about["axis"]
    grid = Grid(problem.lower, problem.upper, tuple(about["cells"]))
    reading_grid = Grid(problem.lower, problem.upper, tuple(about["reading_cells"]))
    band_of, stride = None, 1
    if problem.timer:
        band_of, stride = np.array(about["band_of"], np.int64).reshape(bands), int(about["stride"])
        bands = len(np.unique(band_of))
    is_numbered = band_of is None or np.isin(band_of, range(bands)).all()
    is_power_of_two = stride > 0 and stride.bit_count() == 1
    if not (is_numbered and axis >= 0 and is_power_of_two and grid.cells[axis] % stride == 0):
        raise ValueError("its arrays do not fit together")
    sizes = {
        "fine-line": grid.size // grid.cells[axis],
        "line": reading_grid.size // reading_grid.cells[axis],
        "held": bands if problem.hardware.delay else 1,
        "mode": bands,
        "end": 2,
    }
    kept, start, allowed = (
        read(f"regulator/{name}").reshape([sizes[dimension] for dimension in dimensions])
        for name, dimensions in _RUNS.items()
    )
    jumps = about.get("jumps_within_samples") is True  # format 2 makes no such claim
    scaling = _read_scaling(problem, about["scaling"]) if is_sensed(problem) else None
    return Shield(
        grid,
        reading_grid,
        axis,
        {name: list(map(float, shares)) for name, shares in dict(about["cuts"]).items()},
        jumps,
        kept,
        start,
        allowed,
        band_of=band_of,
        stride=stride,
        scaling=scaling,
    )


def _read_scaling(problem: Problem, stored: Mapping[str, Any]) -> Scaling:
    channels, rows = len(reading_names(problem)), len(problem.lower) + len(problem.ranges)
    shapes = {"times": (rows, channels), "plus": (rows,)}

    def part(name: str) -> Ints:
        return np.array(stored[name], np.int64).reshape(shapes.get(name, (channels,)))

    if not np.isin(part("shift"), range(WORD_BITS)).all():
        raise ValueError("a count is shifted out of its word")
    return Scaling(*map(part, Scaling._fields))
