"""The errors that a proof for the nominal plant must cover. Builders and checkers share them."""

import math

import numpy as np

from lcmpc_explicit.arrays import Floats
from lcmpc_explicit.bounds.dead_time import disturbance_of
from lcmpc_explicit.design import Design
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.problem import Problem
from lcmpc_explicit.problem.hardware import rails
from lcmpc_explicit.problem.views import has_diodes

# Without [adc], the exports' ideal converter has over half this many counts across the box. A
# basin needs the finer one: its test must see the little that V falls in one step of a slow plant.
IDEAL_COUNTS, BASIN_COUNTS = 2**16, 2**22


def state_error(design: Design, grid: Grid) -> Floats:
    """How far the true state can be from the cell that it was looked up in, shape (n,)."""
    hardware, plant = design.problem.hardware, design.problem.plant
    # One whole count covers converters that truncate as well as those that round.
    count = np.zeros(len(grid.cells)) if hardware.adc is None else hardware.adc.gain
    if not hardware.delay:
        return hardware.measurement_error + count + grid.rounding
    if hardware.adc is None:
        count = (grid.upper - grid.lower) * 2 / IDEAL_COUNTS
    measured = hardware.measurement_error + count + grid.rounding
    size = np.maximum(np.abs(grid.lower), np.abs(grid.upper)) + measured
    # The prediction errs by float32 rounding, or by one count in the integer entry.
    terms = np.abs(plant.A) @ size + np.abs(design.b).max(axis=0)
    predicted = np.abs(plant.A) @ measured + (len(size) + 4) * 2.0**-23 * terms
    predicted = predicted.max(axis=0) + count + disturbance_of(design.problem) + grid.rounding
    return np.maximum(predicted, measured)  # the very first lookup is of a measurement


def rail_margin(design: Design, grid: Grid) -> Floats:
    """How far (n,) from the ADC's rails a looked-up state must lie for it to be CERTIFIED.

    With a delay that state is a prediction, and its reading is still to come: it must stay clear
    of the half count within which the exports take a value for the rail itself.
    """
    hardware = design.problem.hardware
    if hardware.adc is None or not hardware.delay:
        return grid.rounding
    reading = hardware.measurement_error + 1.5 * hardware.adc.gain + grid.rounding
    return state_error(design, grid) + reading


def between_rails(design: Design, grid: Grid) -> tuple[Floats, Floats]:
    """The box that every CERTIFIED cell, and the basin, must lie in; unbounded without an ADC."""
    adc, margin = design.problem.hardware.adc, rail_margin(design, grid)
    low, high = (-np.inf, np.inf) if adc is None else rails(adc)
    return low + margin, high - margin


def _cost_factors(design: Design) -> Floats:
    """The Cholesky factors of V. Only the symmetric part of ``P`` counts, as in the checkers."""
    return np.linalg.cholesky((design.P + design.P.mT) / 2).mT


def level_unit(design: Design) -> float:
    """A power of two near the most that ``sqrt(V)`` varies over the box.

    Whatever computes V in float32 or in integers measures ``sqrt(V)`` in this unit, so that no
    choice of Q makes it underflow or overflow.
    """
    factors = np.abs(_cost_factors(design))
    return 2.0 ** math.ceil(
        math.log2((factors @ (design.problem.upper - design.problem.lower)).max())
    )


def level_factors(design: Design) -> Floats:
    """Upper triangular ``T`` (p, n, n) with ``V = |T z|^2`` times `level_unit` squared."""
    return _cost_factors(design) / level_unit(design)


def level_error(design: Design, grid: Grid, integer: bool = True) -> float:
    """How far the basin test's ``sqrt(V)`` can be from that of the true state.

    With ``integer`` this also covers the test on counts, whose arithmetic may err by
    ``2**-24`` of `level_unit`, and which sees a state only as finely as the exports' ideal ADC.
    """
    hardware, extent = design.problem.hardware, grid.upper - grid.lower
    error = state_error(design, grid) + (len(extent) + 4) * 2.0**-23 * extent
    if integer and hardware.adc is None and not hardware.delay:
        error = error + extent / BASIN_COUNTS
    in_level = np.linalg.norm(np.abs(level_factors(design)) @ error, axis=1).max()
    return float(in_level + integer * 2.0**-24) * level_unit(design)


def can_guard(problem: Problem) -> bool:
    """Whether Theorem 3 applies: it needs exact readings, and knows only of the samples."""
    return problem.hardware.exact and not (problem.between_samples or has_diodes(problem))
