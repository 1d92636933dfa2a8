"""The integer front end of the exports: from ADC counts to cells, and its NumPy twin."""

from __future__ import annotations

import bisect
from dataclasses import dataclass

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.control.cells import CellPolicy
from lcmpc_explicit.control.policy import Status
from lcmpc_explicit.design import Design
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.table.tree import decode

_IDEAL_BITS = 16


@dataclass(frozen=True)
class CountAxis:
    """One state's converter, for which ``state = gain * count + offset``.

    A count above ``top`` is INVALID, and one not within ``first..last`` is OUTSIDE. The rest lie
    in cell ``((count - first) * multiplier + addend) >> shift``; that sum is unsigned.
    """

    gain: float
    offset: float
    bits: int
    first: int
    last: int
    multiplier: int
    addend: int
    shift: int
    exact: bool = True  # every count gets the float lookup's cell; otherwise up to its rounding

    @property
    def top(self) -> int:
        """The largest count."""
        return 2**self.bits - 1

    @property
    def sum_bits(self) -> int:
        """The width that holds the sum before it is shifted; at most 63."""
        largest = max(self.last - self.first, 1) * self.multiplier + self.addend
        return max(largest.bit_length(), self.shift + 1)

    def cell(self, count: Ints) -> Ints:
        """The cell index of counts within ``first..last``."""
        return ((count.astype(np.int64) - self.first) * self.multiplier + self.addend) >> self.shift


@dataclass(frozen=True, eq=False)
class Predictor:
    """The next counts are ``(A[mode] @ counts + b[phase % len(b), mode]) >> shift``, all signed.

    They are within 9/16 of a count of the model's; `state_error` allows a whole one.
    """

    A: Ints  # (m, n, n)
    b: Ints  # (1 or p, m, n)
    shift: int

    def predict(self, counts: Ints, phase: Ints, mode: Ints) -> Ints:
        """The next counts (M, n). One below 0 or above ``top`` is OUTSIDE, not INVALID."""
        total = np.einsum("sik,sk->si", self.A[mode], counts.astype(np.int64))
        return (total + self.b[phase % len(self.b), mode]) >> self.shift


def count_axes(design: Design, grid: Grid) -> tuple[CountAxis, ...]:
    """The problem's converters or, without ``[adc]``, ideal ones aligned to ``grid``."""
    adc = design.problem.hardware.adc
    if adc is None:
        return tuple(_ideal_axis(grid, i) for i in range(len(grid.cells)))
    return tuple(
        _fitted_axis(grid, i, float(adc.gain[i]), float(adc.offset[i]), int(adc.bits[i]))
        for i in range(len(grid.cells))
    )


def count_states(axes: tuple[CountAxis, ...], counts: Ints) -> Floats:
    """The states (M, n) that these counts stand for."""
    return counts * np.array([axis.gain for axis in axes]) + [axis.offset for axis in axes]


def lookup_counts(
    policy: CellPolicy, axes: tuple[CountAxis, ...], counts: Ints, phase: Ints
) -> tuple[Ints, Ints]:
    """The modes and statuses that an integer entry gives for counts (M, n) and phases (M,).

    It has no basin test, so it never answers CERTIFIED for a proof that leans on one.
    """
    answers = policy.answers()
    valid = ((counts >= 0) & (counts <= [axis.top for axis in axes])).all(axis=1)
    valid &= (phase >= 0) & (phase < len(answers))
    inside = (counts >= [axis.first for axis in axes]) & (counts <= [axis.last for axis in axes])
    asked = valid & inside.all(axis=1)
    index = np.column_stack([axis.cell(counts[asked, i]) for i, axis in enumerate(axes)])
    code = np.zeros(len(counts), np.uint8)
    code[asked] = answers[phase[asked], policy.grid.flatten(index)]
    mode, proven = decode(code)
    cases = [~valid, mode < 0, proven & (not policy.basin)]
    status = np.select(
        cases, [Status.INVALID, Status.OUTSIDE, Status.CERTIFIED], Status.UNCERTIFIED
    )
    return mode.astype(np.int64), status.astype(np.int8)


def make_predictor(design: Design, axes: tuple[CountAxis, ...]) -> Predictor:
    """The model in counts and in fixed point, to compensate a computation delay."""
    plant = design.problem.plant
    gain, offset, top = np.array([(axis.gain, axis.offset, axis.top) for axis in axes]).T
    shift = int(top.sum() + 1).bit_length() + 3  # the coefficients' rounding adds under 1/16
    A = np.rint(plant.A * gain / gain[:, None] * 2.0**shift)
    b = np.rint(((plant.A @ offset + plant.b - offset) / gain + 0.5) * 2.0**shift)
    if not (np.abs(A) @ top + np.abs(b)).max() < 2.0**62:
        raise InputError(
            "one sample moves the state too many counts for a 64-bit prediction; "
            "give [adc] fewer bits, or shorten sample_time"
        )
    return Predictor(A.astype(np.int64), b.astype(np.int64), shift)


def _ideal_axis(grid: Grid, i: int) -> CountAxis:
    """A count is a cell's index followed by a fraction, and stands for the middle of its step."""
    bits = (grid.cells[i] - 1).bit_length()
    shift = max(_IDEAL_BITS - bits, 0)
    gain = float(grid.width[i]) / 2**shift
    last = (grid.cells[i] << shift) - 1
    return CountAxis(gain, float(grid.lower[i]) + gain / 2, bits + shift, 0, last, 1, 0, shift)


def _fitted_axis(grid: Grid, i: int, gain: float, offset: float, bits: int) -> CountAxis:
    """The narrowest multiplier that gives every count the cell that the float lookup gives it."""

    def state(count: int) -> float:
        return gain * count + offset

    first = bisect.bisect_left(range(2**bits), grid.lower[i], key=state)
    last = bisect.bisect_right(range(2**bits), grid.upper[i], key=state) - 1
    if first > last:
        return CountAxis(gain, offset, bits, 1, 0, 0, 0, 0)
    x = gain * np.arange(first, last + 1) + offset
    position = (x.astype(np.float32) - grid.locator.lower[i]) * grid.locator.scale[i]
    wanted = np.clip(position.astype(np.int64), 0, grid.cells[i] - 1)
    # Both maps rise with the count, so they agree everywhere if they agree where a cell changes.
    edges = np.flatnonzero(np.diff(wanted))
    steps = np.unique(np.concatenate([[0, last - first], edges, edges + 1]))
    slope = gain / grid.width[i] if last > first else 0.0
    most = 61 - grid.cells[i].bit_length()
    for shift in range(most + 1):
        if line := _line_through(steps, wanted[steps], slope, shift):
            return CountAxis(gain, offset, bits, first, last, *line, shift)

    # Rounding has bent the float lookup's edges off any line: take the true cells instead.
    shift = min(most, bits + 28)
    addend = min(int((x[0] - grid.lower[i]) / grid.width[i] * 2**shift), grid.cells[i] << shift)
    room = ((grid.cells[i] << shift) - 1 - addend) // (last - first)
    axis = CountAxis(
        gain, offset, bits, first, last, min(int(slope * 2**shift), room), addend, shift, False
    )
    centre = grid.lower[i] + (axis.cell(np.arange(first, last + 1)) + 0.5) * grid.width[i]
    if not (np.abs(x - centre) <= grid.width[i] / 2 + grid.rounding[i]).all():
        raise InputError(f"[adc] counts of state {i} cannot be mapped to cells; use fewer bits")
    return axis


def _line_through(steps: Ints, cells: Ints, slope: float, shift: int) -> tuple[int, int] | None:
    """A multiplier and an addend with ``(steps * multiplier + addend) >> shift == cells``."""

    def residual(multiplier: int) -> Ints:
        return (cells << shift) - steps * multiplier

    def spread(multiplier: int) -> int:
        return int(np.ptp(residual(multiplier)))

    # The spread is convex in the multiplier, so bisection finds its least value.
    multipliers = range(int((slope + 1 / max(steps[-1], 1)) * 2**shift) + 1)
    best = bisect.bisect_left(multipliers, True, key=lambda k: spread(k + 1) >= spread(k))
    return (best, int(residual(best).max())) if spread(best) < 2**shift else None
