"""What a shield is, and the errors that it covers. Its builder and its checker share only this."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.bounds.pieces import Cuts
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.problem import Adc, Problem
from lcmpc_explicit.problem.hardware import rails

#: No reading is taken to be better than this share of its state's range, even if no error is given.
LEAST_NOISE = 5e-4
#: Without an [adc], readings are rounded as by an ideal one with this many bits.
_IDEAL_BITS = 16
#: Converting a float32 reading to a count errs by less than this share of the largest reading.
_FLOAT32_ERROR = 2.0**-20
#: Finding a count's cell in 16-bit arithmetic errs by less than this share of the state's range.
_LOOKUP_ERROR = 2.0**-15
#: The nodes of `lattice` along each axis, by the number of states. They total about a thousand.
_LATTICE_NODES = {1: 65, 2: 33, 3: 11, 4: 6}
_FEWEST_LATTICE_NODES = 3
#: Any run whose first cell lies above its last is empty. This is the form that is stored.
EMPTY_RUN = (1, 0)


@dataclass(frozen=True, eq=False)
class Shield:
    """A set of states that is controlled invariant for every plant, and the modes that keep it so.

    A line is a row of cells along ``axis``, and a run is an unbroken stretch of a line. Each set is
    stored as one run on every line: a first and a last index, with the first above the last if the
    run is empty. Readings are looked up on a grid with fewer lines, so that the proof can be fine
    and the firmware small. With a delay there is a set for each of the h = m modes that can be in
    force; otherwise h is 1.
    """

    grid: Grid  # of the true states
    reading_grid: Grid  # it merges whole lines of ``grid``, and has the same cells along ``axis``
    axis: int
    cuts: Cuts  # how the ranges and tolerances were cut into pieces, to bound the next state
    jumps: bool  # whether it claims to hold for conditions that jump within a sample
    invariant: Ints  # (lines, h, 2): the kept set, which the true state never leaves
    start: Ints  # (reading lines, h, 2): the readings that can only come from a kept state
    allowed: Ints  # (reading lines, h, m, 2): the readings at which a mode keeps the state there

    def lines(self, grid: Grid) -> tuple[int, ...]:
        """A grid's numbers of cells along the other axes, over which lines are numbered."""
        return grid.cells[: self.axis] + grid.cells[self.axis + 1 :]

    @property
    def coverage(self) -> float:
        """The share of the box from which a start is SAFE.

        With a delay, a reading counts if it is a start under at least one mode in force.
        """
        # Sort each line's runs by their first cell, and count the cells that each one adds.
        runs = np.take_along_axis(self.start, self.start[..., :1].argsort(axis=1), axis=1)
        first = runs[..., 0]
        last = runs[..., 1]
        reached = np.maximum.accumulate(np.where(first <= last, last, -1), axis=1)
        reached_before = np.pad(reached[:, :-1], [(0, 0), (1, 0)], constant_values=-1)
        added = np.maximum(last - np.maximum(first - 1, reached_before), 0)
        return float(added.sum() / self.reading_grid.size)

    def starts_safely(self, x: Floats) -> Bools:
        """From which of the readings ``x`` (M, n) a start is SAFE, under some mode in force."""
        index = self.reading_grid.index(x)
        line = tuple(np.delete(index, self.axis, axis=1).T)
        start = self.start.reshape(*self.lines(self.reading_grid), -1, 2)[line]
        along = index[:, [self.axis]]
        inside = ((x >= self.grid.lower) & (x <= self.grid.upper)).all(axis=1)
        return inside & ((start[..., 0] <= along) & (along <= start[..., 1])).any(axis=1)


def noise_bound(problem: Problem) -> Floats:
    """The measurement error (n,) that a regulator allows for, before its ADC."""
    return np.maximum(
        problem.hardware.measurement_error, LEAST_NOISE * (problem.upper - problem.lower)
    )


def reading_adc(problem: Problem) -> Adc:
    """The problem's ADC, or else an ideal one whose rails lie one count outside the box."""
    counts_in_box = 2**_IDEAL_BITS - 2
    gain = (problem.upper - problem.lower) / (counts_in_box - 1)
    return problem.hardware.adc or Adc(
        gain=gain, offset=problem.lower - gain, bits=[_IDEAL_BITS] * len(gain)
    )


def _rounding(problem: Problem, grid: Grid) -> Floats:
    """The error (n,) that the step adds to a reading: the nearest count, float32 and the lookup."""
    adc = reading_adc(problem)
    return (
        adc.gain / 2
        + _FLOAT32_ERROR * np.abs(rails(adc)).max(axis=0)
        + _LOOKUP_ERROR * (grid.upper - grid.lower)
    )


def reading_margin(problem: Problem, grid: Grid) -> Ints:
    """How many cells (n,) a true state's cell can be from the one that its reading falls in."""
    error = noise_bound(problem) + reading_adc(problem).gain + _rounding(problem, grid)
    return np.floor(error / grid.width).astype(np.int64) + 1


def readable_cells(problem: Problem, grid: Grid) -> tuple[Ints, Ints]:
    """The first and the last cell (n,) along each axis that no reading on a rail falls in."""
    last = np.array(grid.cells) - 1
    adc = problem.hardware.adc
    if adc is None:
        return np.zeros_like(last), last
    low, high = rails(adc)
    slack = _rounding(problem, grid)
    first, end = np.floor((np.array([low + slack, high - slack]) - grid.lower) / grid.width)
    return np.maximum(first + 1, 0).astype(np.int64), np.minimum(end - 1, last).astype(np.int64)


def lattice(grid: Grid) -> list[Floats]:
    """The values along each axis at which the next state is bounded. Cells interpolate those."""
    count = _LATTICE_NODES.get(len(grid.cells), _FEWEST_LATTICE_NODES)
    return [np.linspace(low, high, count) for low, high in zip(grid.lower, grid.upper, strict=True)]
