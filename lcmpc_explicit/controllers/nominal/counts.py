"""The integer front end: from ADC counts to cells, the basin test, and a delay's prediction."""

from dataclasses import dataclass

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.controllers.nominal.law import NominalLaw
from lcmpc_explicit.controllers.nominal.margins import BASIN_COUNTS, IDEAL_COUNTS, level_factors
from lcmpc_explicit.controllers.nominal.start import HALF, StartTest, start_test
from lcmpc_explicit.errors import InputError

SHIFT = 36  # binary places of the fixed-point constants
LEVEL_SHIFT = 31  # binary places that the basin test drops from its sums
_LEVEL_PLACES = 28  # binary places that those sums keep
_DEVIATION_BITS = 30  # of the basin test's deviation from the cycle, without its sign
_MOST_WHOLE = 2 ** (62 - SHIFT)  # a fixed-point number below this fits in 64 bits, with room
_ON_BOUND = 1e-9  # in counts; a count this near a bound of the table is taken to lie on it


@dataclass(frozen=True)
class CountBasin:
    """The basin test on counts: ``z = ((counts - first) << shift) - ellipsoid[phase, n]``, then
    ``y = |ellipsoid[phase, :n] @ z| >> LEVEL_SHIFT``, and ``y @ y <= level``.

    ``z`` and the rows fit 31 bits and ``y`` has 28 binary places, so for 12 states ``|y|`` errs by
    less than the ``2**-24`` that the proof allows.
    """

    shift: Ints  # (n,)
    ellipsoid: Ints  # (p, n + 1, n)
    level: int

    def holds(self, above_first: Ints, phase: Ints) -> Bools:
        """Which of these counts (M, n), less the first in the table, pass the test."""
        z = (above_first << self.shift) - self.ellipsoid[phase, -1]
        y = np.abs(np.einsum("kij,kj->ki", self.ellipsoid[phase, :-1], z)) >> LEVEL_SHIFT
        return (y * y).sum(axis=1) <= self.level


@dataclass(frozen=True)
class CountStart:
    """The start test on counts. Those from ``first`` to ``last`` lie in its box, at the place
    ``((counts - first) * times + plus >> SHIFT) - HALF``.
    """

    test: StartTest
    first: Ints  # (n,), as are the others
    last: Ints
    times: Ints
    plus: Ints

    def passes(self, counts: Ints, applied: Ints) -> Bools:
        """Which of these counts (M, n) pass the test."""
        inside = (counts >= self.first) & (counts <= self.last)
        place = ((counts - self.first) * inside * self.times + self.plus >> SHIFT) - HALF
        return inside.all(axis=1) & self.test.meets_rows(place, applied)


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
    basin: CountBasin | None
    start: CountStart | None  # with a delay

    def cells(self, counts: Ints) -> Ints:
        """The cell indices of counts that lie in the table."""
        return (counts * self.times + self.plus) >> SHIFT

    def predict(self, counts: Ints, phase: Ints, mode: Ints) -> Ints:
        """The counts (M, n) one sample later."""
        total = np.einsum("kij,kj->ki", self.A[mode], counts) + self.b[phase % len(self.b), mode]
        return total >> SHIFT

    def on_rail(self, counts: Ints) -> Bools:
        """Which readings (M, n) have a count at either end of its range."""
        return ((counts == 0) | (counts == self.top)).any(axis=1)


def make_counts(controller: NominalLaw) -> Counts:
    """The problem's converter or, without one, an ideal one over the problem's box.

    Each cell holds a whole number of the ideal one's counts, unless the grid spans a smaller box.
    """
    grid, problem = controller.grid, controller.design.problem
    cells, adc = np.array(grid.cells), problem.hardware.adc
    gain: Floats
    offset: Floats
    has_basin = controller.basin > 0 and controller.integer_basin
    spans_box = (grid.lower == problem.lower).all() and (grid.upper == problem.upper).all()
    if adc is None:
        most = BASIN_COUNTS if has_basin and not problem.hardware.delay else IDEAL_COUNTS
        steps = cells * 2 ** np.floor(np.log2(most / cells)).astype(np.int64)
        gain = (problem.upper - problem.lower) / steps
        offset, top = problem.lower + gain / 2, steps - 1
    else:
        gain, offset, top = adc.gain, adc.offset, 2 ** adc.bits.astype(np.int64) - 1
    first = np.maximum(np.ceil((grid.lower - offset) / gain - _ON_BOUND), 0).astype(np.int64)
    last = np.minimum(np.floor((grid.upper - offset) / gain + _ON_BOUND), top).astype(np.int64)
    one = 2.0**SHIFT  # the number 1 in fixed point
    plant = problem.plant
    # A and b predict the next counts. The delay is 0 or 1, so without one they are both zero.
    A = plant.A * gain / gain[:, None] * problem.hardware.delay
    b = ((plant.A @ offset + plant.b - offset) / gain + 0.5) * problem.hardware.delay
    if max((np.abs(A) @ top + np.abs(b)).max(), (top * gain / grid.width).max()) >= _MOST_WHOLE:
        raise InputError("[adc]: its counts overflow 64-bit fixed point; use fewer bits")

    # The ends are rounded inwards, so that the upper bound itself falls in the last cell.
    low, high = ((gain * end + offset - grid.lower) / grid.width for end in (first, last))
    start = np.ceil(np.maximum(low, 0) * one).astype(np.int64)
    stop = np.minimum(np.floor(high * one).astype(np.int64), (cells << SHIFT) - 1)
    times = (stop - start) // np.maximum(last - first, 1)
    if adc is None and spans_box:  # exactly, as a whole number of counts makes a cell
        times = (cells << SHIFT) // steps
        start = times // 2
    fixed_A, fixed_b = (np.round(array * one).astype(np.int64) for array in (A, b))
    basin = None
    if has_basin:
        basin = _count_basin(controller, gain, offset + gain * first, last - first)
    plus = start - first * times
    test = _count_start(start_test(problem), gain, offset, top) if problem.hardware.delay else None
    counts = Counts(gain, offset, top, first, last, times, plus, fixed_A, fixed_b, basin, test)
    # The map is linear, so its error is greatest at the ends; the proof's margin must cover it.
    for end, exact in ((first, low), (last, high)):
        error = np.abs((end * times + counts.plus) / one - exact) * grid.width
        if (error > grid.rounding / 2).any():
            raise InputError("[adc]: its counts are too fine for this grid; use fewer bits")
    return counts


def _count_start(test: StartTest, gain: Floats, offset: Floats, top: Ints) -> CountStart:
    """No count on a rail passes, because the state could lie anywhere beyond it."""
    first = np.maximum(np.ceil((test.lower - offset) / gain), 1).astype(np.int64)
    last = np.clip(np.floor((test.upper - offset) / gain), 0, top - 1).astype(np.int64)
    places = np.array([gain, offset + gain * first - test.lower]) * test.scale
    # The clip changes only a number that is never used, as the box then holds one count or none.
    times, plus = np.floor(np.clip(places, 0, 2 * HALF) * 2.0**SHIFT).astype(np.int64)
    return CountStart(test, first, last, times, plus)


def _count_basin(controller: NominalLaw, gain: Floats, origin: Floats, span: Ints) -> CountBasin:
    """``origin`` (n,) is the state at the table's first count, and ``span`` counts follow it."""
    shift = np.array([_DEVIATION_BITS - (int(count) + 2).bit_length() for count in span])
    step = gain / 2.0**shift
    rows = level_factors(controller.design) * step * 2.0 ** (_LEVEL_PLACES + LEVEL_SHIFT)
    centres = (controller.design.cycle.states - origin) / step
    ellipsoid = np.round(np.concatenate([rows, centres[:, None]], axis=1)).astype(np.int64)
    return CountBasin(shift, ellipsoid, int(controller.basin * 2 ** (2 * _LEVEL_PLACES)))
