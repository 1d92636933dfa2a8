"""What a shield is, and the errors that it covers. Its builder and its checker share only this."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.bounds.pieces import Cuts
from lcmpc_explicit.controllers.regulator.sensing.channels import (
    Scaling,
    channel_error,
    estimate_error,
    rounding_error,
)
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.problem import Problem
from lcmpc_explicit.problem.hardware import rails
from lcmpc_explicit.problem.views import may_rest_at_zero

#: Finding a count's cell in 16-bit arithmetic errs by less than this share of the state's range.
_LOOKUP_ERROR = 2.0**-15
#: The nodes of `lattice` along each axis, by the number of states. They total about a thousand.
_LATTICE_NODES = {1: 65, 2: 33, 3: 11, 4: 6}
#: Bounds on pulses take longer to work out, and are nearly linear, so they get fewer.
_PULSE_LATTICE_NODES = {1: 17, 2: 7, 3: 4}
_FEWEST_LATTICE_NODES = 3
_NODES_NEAR_ZERO = (-0.5, 0.5, 6)  # in cells
#: A cell counts as below zero only if it is by this share of its width, which outweighs rounding.
_BELOW_ZERO = 1e-6
#: Any run whose first cell lies above its last is empty. This is the form that is stored.
EMPTY_RUN = (1, 0)


@dataclass(frozen=True, eq=False)
class Shield:
    """A set of states that is controlled invariant for every plant, and the modes that keep it so.

    A line is a row of cells along ``axis``, and a run is an unbroken stretch of a line. Each set is
    stored as one run on every line: a first and a last index, with the first above the last if the
    run is empty. Readings are looked up on a grid with fewer lines, so that the proof can be fine
    and the firmware small.

    The modes are grouped into B bands, which are allowed or not as a whole. Without a timer, each
    mode is a band of its own. With a delay there is a set for each of the h = B bands that can be
    in force; otherwise h is 1.
    """

    grid: Grid  # of the true states
    reading_grid: Grid  # it merges whole lines of ``grid``, and has the same cells along ``axis``
    axis: int
    cuts: Cuts  # how the ranges and tolerances were cut into pieces, to bound the next state
    jumps: bool  # whether it claims to hold for conditions that jump within a sample
    invariant: Ints  # (lines, h, 2): the kept set, which the true state never leaves
    start: Ints  # (reading lines, h, 2): the readings that can only come from a kept state
    allowed: Ints  # (reading lines, h, B, 2): the readings at which a band keeps the state there
    _: KW_ONLY
    band_of: Ints | None = None  # (m,): each mode's band, with a timer
    stride: int = 1  # each run of ``allowed`` is made of whole blocks of this many cells
    scaling: Scaling | None = None  # from the counts to the state, if they are not of the states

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

    def starts_safely(self, x: Floats, mode: Ints | None = None) -> Bools:
        """From which of the states ``x`` (M, n), if read exactly, a start is SAFE.

        Some mode in force will do, unless each state is given its ``mode`` (M,). That one must then
        be in force, and be allowed again.
        """
        index = self.reading_grid.index(x)
        line = np.ravel_multi_index(
            tuple(np.delete(index, self.axis, axis=1).T), self.lines(self.reading_grid)
        )
        line = np.broadcast_to(line, len(x))
        along = index[:, [self.axis]]
        inside = ((x >= self.grid.lower) & (x <= self.grid.upper)).all(axis=1)

        def holds(runs: Ints) -> Bools:
            return (runs[..., 0] <= along) & (along <= runs[..., 1])

        if mode is None or self.band_of is None:
            return np.logical_and(inside, holds(self.start[line]).any(axis=1))
        band = self.band_of[mode]
        held = band % self.start.shape[1]
        runs = np.stack([self.start[line, held], self.allowed[line, held, band]], axis=1)
        return np.logical_and(inside, holds(runs).all(axis=1))


def empty_shield(problem: Problem, band_of: Ints, scaling: Scaling | None) -> Shield:
    """A shield of one cell, which allows nothing."""
    grid = Grid(problem.lower, problem.upper, (1,) * len(problem.lower))
    bands = band_of.max() + 1
    allowed = np.tile(EMPTY_RUN, (1, bands if problem.hardware.delay else 1, bands, 1))
    none = allowed[:, :, 0]
    return Shield(grid, grid, 0, {}, True, none, none, allowed, band_of=band_of, scaling=scaling)


def reading_margin(problem: Problem, grid: Grid, cuts: Cuts, scaling: Scaling | None) -> Ints:
    """How many cells (n,) a true state's cell can be from the one that its reading falls in.

    A current that has stopped is counted in a cell below zero, which is one cell further.
    """
    error = estimate_error(problem, cuts, scaling) if scaling else channel_error(problem)
    error = np.nan_to_num(error + _LOOKUP_ERROR * (grid.upper - grid.lower), nan=np.inf)
    cells = np.minimum(np.floor(error / grid.width), grid.cells).astype(np.int64) + 1
    return cells + (stopped_cells(problem, grid) >= 0)


def readable_cells(problem: Problem, grid: Grid, scaling: Scaling | None) -> tuple[Ints, Ints]:
    """The first and the last cell (n,) along each axis that no reading on a rail falls in.

    With a ``scaling``, the step itself refuses such a reading.
    """
    last = np.array(grid.cells) - 1
    adc = problem.hardware.adc
    if adc is None or scaling:
        return np.zeros_like(last), last
    low, high = rails(adc)
    slack = rounding_error(problem) + _LOOKUP_ERROR * (grid.upper - grid.lower)
    first, end = np.floor((np.array([low + slack, high - slack]) - grid.lower) / grid.width)
    return np.maximum(first + 1, 0).astype(np.int64), np.minimum(end - 1, last).astype(np.int64)


def stopped_cells(problem: Problem, grid: Grid) -> Ints:
    """For each state (n,) that a diode stops, the highest cell below zero; otherwise negative.

    That cell, and each one below it, stands for a current of exactly zero. A cell that reaches
    above zero would not do, because its current could charge an unloaded output for ever.
    """
    stops = may_rest_at_zero(problem)
    return np.where(stops, np.floor(-grid.lower / grid.width - _BELOW_ZERO) - 1, -(2**24)).astype(
        int
    )


def lattice(problem: Problem, grid: Grid, axis: int) -> list[Floats]:
    """The values along each axis at which the next state is bounded. Cells interpolate those.

    They are evenly spaced along ``axis``. Across it, a current that stops gets more of them: the
    cell that ends at zero is one, and a few lie just above it.
    """
    counts = _PULSE_LATTICE_NODES if problem.timer else _LATTICE_NODES
    count = counts.get(len(grid.cells), _FEWEST_LATTICE_NODES)
    nodes = list(np.linspace(grid.lower, grid.upper, count).T)
    for i in set(np.flatnonzero(stopped_cells(problem, grid) >= 0)) - {axis}:
        nodes[i] = np.union1d(nodes[i], grid.width[i] * np.array(_NODES_NEAR_ZERO))
    return nodes
