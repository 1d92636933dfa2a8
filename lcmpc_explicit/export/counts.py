"""The integer front end: from ADC counts to cells, and the prediction over a delay."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.control.cells import CellPolicy
from lcmpc_explicit.errors import InputError

SHIFT = 36  # binary places of the fixed-point constants


@dataclass(frozen=True)
class Counts:
    """``state = gain * count + offset`` for counts up to ``top``; each array has shape (n,).

    Counts from ``first`` to ``last`` lie in the table, in cell ``(count * times + plus) >> SHIFT``.
    The next sample's counts are ``(A @ counts + b) >> SHIFT``, rounded to the nearest.
    """

    gain: Floats
    offset: Floats
    top: Ints
    first: Ints
    last: Ints
    times: Ints
    plus: Ints
    A: Ints  # (m, n, n)
    b: Ints  # (1 or p, m, n)

    def cells(self, counts: Ints) -> Ints:
        """The cell indices of counts that lie in the table."""
        return (counts * self.times + self.plus) >> SHIFT

    def predict(self, counts: Ints, phase: Ints, mode: Ints) -> Ints:
        """The counts (M, n) one sample later."""
        total = np.einsum("kij,kj->ki", self.A[mode], counts) + self.b[phase % len(self.b), mode]
        return total >> SHIFT


def make_counts(policy: CellPolicy) -> Counts:
    """The problem's converter or, without one, an ideal one whose steps nest in the cells."""
    grid, problem = policy.grid, policy.design.problem
    cells, adc = np.array(grid.cells), problem.hardware.adc
    gain: Floats
    offset: Floats
    if adc is None:
        steps = cells * 2 ** np.floor(np.log2(65536 / cells)).astype(np.int64)
        gain = (grid.upper - grid.lower) / steps
        offset, top = grid.lower + gain / 2, steps - 1
    else:
        gain, offset, top = adc.gain, adc.offset, 2 ** adc.bits.astype(np.int64) - 1
    first = np.maximum(np.ceil((grid.lower - offset) / gain - 1e-9), 0).astype(np.int64)
    last = np.minimum(np.floor((grid.upper - offset) / gain + 1e-9), top).astype(np.int64)
    one, plant = 2.0**SHIFT, problem.plant
    A = plant.A * gain / gain[:, None] * problem.hardware.delay
    b = ((plant.A @ offset + plant.b - offset) / gain + 0.5) * problem.hardware.delay
    if max((np.abs(A) @ top + np.abs(b)).max(), (top * gain / grid.width).max()) >= 2**26:
        raise InputError("[adc]: its counts overflow 64-bit fixed point; use fewer bits")

    # Ends are pulled in by a hair, so that the upper bound itself falls in the last cell.
    low, high = ((gain * end + offset - grid.lower) / grid.width for end in (first, last))
    start = np.ceil(np.maximum(low, 0) * one).astype(np.int64)
    stop = np.minimum(np.floor(high * one).astype(np.int64), (cells << SHIFT) - 1)
    times = (stop - start) // np.maximum(last - first, 1)
    fixed = (np.round(array * one).astype(np.int64) for array in (A, b))
    counts = Counts(gain, offset, top, first, last, times, start - first * times, *fixed)
    # The map is linear, so its error is greatest at the ends; the proof's margin must cover it.
    for end, exact in ((first, low), (last, high)):
        if (
            np.abs((end * times + counts.plus) / one - exact) * grid.width > grid.rounding / 2
        ).any():
            raise InputError("[adc]: its counts are too fine for this grid; use fewer bits")
    return counts


def look_up_counts(policy: CellPolicy, counts: Counts, q: Ints, phase: Ints) -> tuple[Ints, Ints]:
    """What the integer entries answer for counts (M, n): the twin of the C and the Verilog."""
    answers = integer_answers(policy)
    valid = ((q >= 0) & (q <= counts.top)).all(axis=1) & (phase >= 0) & (phase < len(answers))
    inside = valid & ((q >= counts.first) & (q <= counts.last)).all(axis=1)
    code = np.zeros(len(q), np.int64)
    code[inside] = answers[phase[inside], policy.grid.flatten(counts.cells(q[inside]))]
    return (code >> 1) - 1, np.where(valid, np.where(code < 2, 2, 1 - (code & 1)), 3)


def integer_answers(policy: CellPolicy) -> Ints:
    """The answers for a target without the basin test: if the proof leans on it, none is proven."""
    return policy.answers() & (0xFE if policy.basin else 0xFF)
