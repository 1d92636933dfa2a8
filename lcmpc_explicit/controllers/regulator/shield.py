"""What a shield is, and the errors that it covers. Its builder and its checker share only this."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.bounds.pieces import Cuts
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.problem import Adc, Problem
from lcmpc_explicit.problem.hardware import rails

LEAST_NOISE = 5e-4  # of each state's range: no reading is taken to be better than this


@dataclass(frozen=True, eq=False)
class Shield:
    """A set of states that can be kept for every plant, and the modes that keep it.

    Each set of cells is held as a run on every line of cells along ``axis``: a first and a last
    index, with the first above the last if it is empty. Readings are looked up on a grid with fewer
    lines, so that the proof can be fine and the firmware small. With a delay there is a set for
    each mode in force (the axis of length h below); otherwise h is 1.
    """

    grid: Grid
    reading_grid: Grid  # each of its cells is a whole number of those, and as long along ``axis``
    axis: int
    cuts: Cuts
    jumps: bool  # whether it claims to hold for conditions that jump within a sample
    invariant: Ints  # (lines, h, 2): the true states that are kept
    start: Ints  # (reading lines, h, 2): the readings that are surely of such a state
    allowed: Ints  # (reading lines, h, m, 2): those at which each mode keeps such a state

    def lines(self, grid: Grid) -> tuple[int, ...]:
        """A grid's cells along the other axes, over which lines are numbered in C order."""
        return grid.cells[: self.axis] + grid.cells[self.axis + 1 :]

    @property
    def coverage(self) -> float:
        """The share of the box at which a start is SAFE, with a delay under some mode in force."""
        runs = np.take_along_axis(self.start, self.start[..., :1].argsort(axis=1), axis=1)
        reached = np.maximum.accumulate(
            np.where(runs[..., 0] <= runs[..., 1], runs[..., 1], -1), axis=1
        )
        before = np.pad(reached[:, :-1], [(0, 0), (1, 0)], constant_values=-1)
        return float(
            np.maximum(runs[..., 1] - np.maximum(runs[..., 0] - 1, before), 0).sum()
            / self.reading_grid.size
        )

    def starts_safely(self, x: Floats) -> Bools:
        """Which of these states (M, n) are such starts."""
        index = self.reading_grid.index(x)
        start = self.start.reshape(*self.lines(self.reading_grid), -1, 2)[
            tuple(np.delete(index, self.axis, axis=1).T)
        ]
        along = index[:, [self.axis]]
        inside = ((x >= self.grid.lower) & (x <= self.grid.upper)).all(axis=1)
        return inside & ((start[..., 0] <= along) & (along <= start[..., 1])).any(axis=1)


def noise_bound(problem: Problem) -> Floats:
    """The measurement error (n,) that a regulator allows for, before its ADC."""
    return np.maximum(
        problem.hardware.measurement_error, LEAST_NOISE * (problem.upper - problem.lower)
    )


def reading_adc(problem: Problem) -> Adc:
    """The problem's ADC; or an ideal one of 16 bits, whose rails lie one count outside the box."""
    gain = (problem.upper - problem.lower) / (2**16 - 3)
    return problem.hardware.adc or Adc(
        gain=gain, offset=problem.lower - gain, bits=[16] * len(gain)
    )


def _rounding(problem: Problem, grid: Grid) -> Floats:
    """What float32, the nearest count, and a lookup in 16 bits can add (n,) to a reading."""
    adc = reading_adc(problem)
    return (
        adc.gain / 2
        + 2.0**-20 * np.abs(rails(adc)).max(axis=0)
        + 2.0**-15 * (grid.upper - grid.lower)
    )


def reading_margin(problem: Problem, grid: Grid) -> Ints:
    """How many cells (n,) a true state's cell can be from the one that its reading falls in."""
    error = noise_bound(problem) + reading_adc(problem).gain + _rounding(problem, grid)
    return np.floor(error / grid.width).astype(np.int64) + 1


def readable_cells(problem: Problem, grid: Grid) -> tuple[Ints, Ints]:
    """The first and the last cell (n,) along each axis that no reading on a rail falls in."""
    last, adc = np.array(grid.cells) - 1, problem.hardware.adc
    if adc is None:
        return np.zeros_like(last), last
    (low, high), slack = rails(adc), _rounding(problem, grid)
    first, end = np.floor((np.array([low + slack, high - slack]) - grid.lower) / grid.width)
    return np.maximum(first + 1, 0).astype(np.int64), np.minimum(end - 1, last).astype(np.int64)


def lattice(grid: Grid) -> list[Floats]:
    """For each axis, the values at which the next state is bounded, to interpolate between."""
    count = {1: 65, 2: 33, 3: 11, 4: 6}.get(len(grid.cells), 3)
    return [np.linspace(low, high, count) for low, high in zip(grid.lower, grid.upper, strict=True)]
