"""Convert readings to per-unit values: a state as a share of the box, a condition of its range.

A float is first rounded to a count of the ADC, so the float entry and the integer entry of an
export give the same answers.
"""

from __future__ import annotations

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.bounds.family import Family
from lcmpc_explicit.controllers.law import Status
from lcmpc_explicit.controllers.regulator.sensing.channels import (
    ONE,
    WORD_BITS,
    Scaling,
    reading_adc,
    top_counts,
)
from lcmpc_explicit.kernels import kernel
from lcmpc_explicit.problem import Problem

#: A count that misses an edge of the box by only this much, through rounding, is inside it.
_COUNT_TOLERANCE = 1e-9
#: A count is shifted up to this many bits, which keeps it precise and within a signed word.
_SHIFTED_BITS = 30
#: No ADC has this many counts, so a larger float is outside the box and is not converted.
_COUNT_LIMIT = 2**25


class Reader:
    """Turns the readings (M, c) of many runs into their shares (M, n + k + 1).

    A row of shares holds the states, then the conditions, and then 1 if the counts can be SAFE. A
    condition that is not measured is -1. For a reading that is refused, the row's first entry is
    the negative of its status.
    """

    def __init__(self, problem: Problem, scaling: Scaling) -> None:
        adc = reading_adc(problem)
        self._n = len(problem.lower)
        self.scaling = scaling
        self.top = top_counts(problem)
        self._no_top = np.full_like(self.top, _COUNT_LIMIT)
        self._saturates = problem.hardware.adc is not None
        #: A float ``y`` becomes the count ``int((y - origin) * per_unit + 0.5)``, in float32.
        self.origin, self.per_unit = np.array([adc.offset, 1 / adc.gain], np.float32)

    def of_counts(self, counts: Ints) -> Ints:
        return _shares(self.scaling, self._n, self.top, np.ascontiguousarray(counts, np.int64))

    def of_floats(self, readings: Floats) -> Ints:
        """A finite float saturates as the problem's ADC does. Beyond an ideal one it is OUTSIDE."""
        y = np.ascontiguousarray(readings, np.float64)
        counts = _counts(self.origin, self.per_unit, self.top, self._saturates, y)
        return _shares(self.scaling, self._n, self._no_top, counts)


def state_scaling(problem: Problem) -> Scaling:
    """For channels that read the states. It errs by under 2**-20, which the shield allows for."""
    adc = reading_adc(problem)
    extent = problem.upper - problem.lower
    first = np.ceil((problem.lower - adc.offset) / adc.gain - _COUNT_TOLERANCE)
    first = np.maximum(first, 0).astype(np.int64)
    last = np.floor((problem.upper - adc.offset) / adc.gain + _COUNT_TOLERANCE)
    last = np.minimum(last, top_counts(problem)).astype(np.int64)

    def share_of(count: Ints) -> Ints:
        share = (adc.offset + adc.gain * count - problem.lower) / extent
        return np.clip(np.round(share * ONE), 0, ONE - 1).astype(np.int64)

    count_span = np.maximum(last - first, 1)
    share_span = np.maximum(share_of(last) - share_of(first), 0)
    shift = count_shifts(count_span)
    times = np.diag((share_span << (WORD_BITS - shift)) // count_span)
    k = len(problem.ranges)
    times, plus = np.pad(times, [(0, k), (0, 0)]), np.pad(share_of(first), (0, k))
    return Scaling(first, last, first, last, shift, times, plus)


def count_shifts(spans: Ints) -> Ints:
    """`Scaling.shift` for channels whose accepted counts span this much."""
    return np.array([_SHIFTED_BITS - int(span).bit_length() for span in spans])


def nearest_counts(problem: Problem, readings: Floats) -> Ints:
    """What the problem's ADC, or the ideal one, makes of these ``readings`` (M, c)."""
    adc = reading_adc(problem)
    counts = np.round((readings - adc.offset) / adc.gain)
    return np.clip(counts, 0, top_counts(problem)).astype(np.int64)


@kernel
def _shares(scaling: Scaling, n: int, top: Ints, counts: Ints) -> Ints:
    shares = np.empty((len(counts), len(scaling.plus) + 1), np.int64)
    for s in range(len(counts)):
        refusal = 0
        shares[s, -1] = 1
        for c, count in enumerate(counts[s]):
            if not scaling.first[c] <= count <= scaling.last[c]:
                is_count = 0 <= count <= top[c]
                refusal = max(refusal, Status.OUTSIDE.value if is_count else Status.INVALID.value)
            if not scaling.least[c] <= count <= scaling.most[c]:
                shares[s, -1] = 0
        for j, times in enumerate(scaling.times):
            total, is_measured = 0, False
            for c, count in enumerate(counts[s]):
                total += ((count - scaling.first[c]) << scaling.shift[c]) * times[c]
                is_measured |= times[c] != 0
            share = (total >> WORD_BITS) + scaling.plus[j]
            if j < n and not 0 <= share < ONE:
                refusal = max(refusal, Status.OUTSIDE.value)
            shares[s, j] = min(max(share, 0), ONE - 1) if j < n or is_measured else -1
        if refusal:
            shares[s, 0] = -refusal
    return shares


@kernel
def _counts(origin: Floats, per_unit: Floats, top: Ints, saturates: bool, y: Floats) -> Ints:
    """The nearest counts. A float that has none gives the limit, and NaN or infinity -1."""
    counts = np.empty(y.shape, np.int64)
    for s, c in np.ndindex(y.shape):
        count = (np.float32(y[s, c]) - origin[c]) * per_unit[c] + np.float32(0.5)
        counts[s, c] = int(count) if 0 <= count < _COUNT_LIMIT else _COUNT_LIMIT
        if saturates:
            counts[s, c] = 0 if count < 0 else min(counts[s, c], top[c])
        if not np.isfinite(np.float32(y[s, c])):
            counts[s, c] = -1
    return counts


def set_point_scale(family: Family, c: int) -> tuple[np.float32, np.float32]:
    """The offset and the factor that convert a value of range ``c`` to a share of that range."""
    return np.float32(family.lower[c]), np.float32(ONE / (family.upper[c] - family.lower[c]))


def set_point_shares(family: Family, c: int, values: Floats) -> Ints:
    """Convert values of range ``c`` to shares as the C does, clipping them to the range."""
    least, scale = set_point_scale(family, c)
    return np.clip((values.astype(np.float32) - least) * scale, 0, ONE - 1).astype(np.int64)
