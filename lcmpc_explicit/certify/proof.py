"""What a proof is, and the errors it must cover. The builder and the checker share only this."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.design import Design
from lcmpc_explicit.geometry.grid import Grid

UNPROVEN = -1


@dataclass(frozen=True, eq=False)
class Proof:
    """A mode for each (phase, cell), and the evidence that following the modes is safe.

    With V the terminal cost, ``gain * log(V) + rank`` falls by at least 1 at every step outside
    the core.
    """

    grid: Grid
    mode: Ints  # (p, cells), -1 where there is none
    rank: Ints  # (p, cells), negative where the cell is not proven
    gain: float
    core: float  # the level of V below which only the cycle's mode is applied
    basin: float  # the level of V below which a lookup is CERTIFIED in any cell; 0 for none


def state_error(design: Design, grid: Grid) -> Floats:
    """How far the true state can be from the cell that it was looked up in, shape (n,)."""
    hardware, plant = design.problem.hardware, design.problem.plant
    # One whole count covers converters that truncate as well as those that round.
    count = np.zeros(len(grid.cells)) if hardware.adc is None else hardware.adc.gain
    if not hardware.delay:
        return hardware.measurement_error + count + grid.rounding
    if hardware.adc is None:
        count = (grid.upper - grid.lower) / 2**15  # the exports' ideal converter
    measured = hardware.measurement_error + count + grid.rounding
    size = np.maximum(np.abs(grid.lower), np.abs(grid.upper)) + measured
    # The prediction errs by float32 rounding, or by one count in the integer entry.
    terms = np.abs(plant.A) @ size + np.abs(design.b).max(axis=0)
    predicted = np.abs(plant.A) @ measured + (len(size) + 4) * 2.0**-23 * terms
    predicted = predicted.max(axis=0) + count + hardware.disturbance + grid.rounding
    return np.maximum(predicted, measured)  # the very first lookup is of a measurement


def level_factors(design: Design) -> Floats:
    """Upper triangular ``T`` (p, n, n) with ``V = |T z|^2``, as the basin test evaluates it."""
    return np.linalg.cholesky(design.P).transpose(0, 2, 1)


def level_error(design: Design, grid: Grid) -> float:
    """How far the basin test's float32 ``sqrt(V)`` can be from that of the true state."""
    arithmetic = (len(grid.cells) + 4) * 2.0**-23 * (grid.upper - grid.lower)
    error = np.abs(level_factors(design)) @ (state_error(design, grid) + arithmetic)
    return float(np.linalg.norm(error, axis=1).max())
