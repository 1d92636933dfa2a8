"""What a shield is, and the errors that it covers. Its builder and its checker share only this."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.problem import Adc, Problem
from lcmpc_explicit.problem.enclosure import Cuts
from lcmpc_explicit.problem.hardware import rails

LEAST_NOISE = 5e-4  # of each state's range: no reading is taken to be better than this


@dataclass(frozen=True, eq=False)
class Shield:
    """A set of states that can be kept for every plant, and the modes that keep it.

    Each set of cells is held as a first and a last index on every line of cells along ``axis``; an
    empty one has its first above its last. With a delay there is a set for each mode in force (the
    axis of length h below); otherwise h is 1.
    """

    grid: Grid
    axis: int
    cuts: Cuts
    invariant: Ints  # (lines, h, 2): the true states that are kept
    start: Ints  # (lines, h, 2): the readings that are surely of such a state
    allowed: Ints  # (lines, h, m, 2): the readings at which each mode keeps such a state in the set

    @property
    def line_cells(self) -> tuple[int, ...]:
        """The cells along the other axes, over which lines are numbered in C order."""
        return self.grid.cells[: self.axis] + self.grid.cells[self.axis + 1 :]

    @property
    def coverage(self) -> float:
        """The share of the box at which a start is SAFE, with a delay under some mode in force."""
        cells = np.arange(self.grid.cells[self.axis])
        return float(
            sum(
                ((line[:, :1] <= cells) & (cells <= line[:, 1:])).any(axis=0).sum()
                for line in self.start
            )
            / self.grid.size
        )

    def starts_safely(self, x: Floats) -> Bools:
        """Which of these states (M, n) of the box are such starts."""
        index = self.grid.index(x)
        start = self.start.reshape(*self.line_cells, -1, 2)[
            tuple(np.delete(index, self.axis, axis=1).T)
        ]
        along = index[:, [self.axis]]
        return np.asarray(((start[..., 0] <= along) & (along <= start[..., 1])).any(axis=1))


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
    """What float32, the nearest count, and then 24 binary places can add (n,) to a reading."""
    adc = reading_adc(problem)
    return adc.gain / 2 + 2.0**-20 * (np.abs(rails(adc)).max(axis=0) + grid.upper - grid.lower)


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
