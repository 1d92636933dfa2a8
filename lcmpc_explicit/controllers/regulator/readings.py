"""Convert readings to per-unit states, which are shares of the box.

A float is first rounded to a count of the ADC, so the float entry and the integer entry of an
export give the same answers.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.bounds.family import Family
from lcmpc_explicit.controllers.law import Status
from lcmpc_explicit.controllers.regulator.regulator import ONE, WORD_BITS
from lcmpc_explicit.controllers.regulator.shield import reading_adc
from lcmpc_explicit.kernels import kernel
from lcmpc_explicit.problem import Problem

#: A count that misses an edge of the box by only this much, through rounding, is inside it.
_COUNT_TOLERANCE = 1e-9
#: A count is shifted up to this many bits, which keeps it precise and within a signed word.
_SHIFTED_BITS = 30
#: No ADC has this many counts, so a larger float is outside the box and is not converted.
_COUNT_LIMIT = 2**25


class Scaling(NamedTuple):
    """The constants (n,) that convert each state's reading.

    A float ``x`` becomes the count ``int((x - origin) * per_unit + 0.5)``, in float32. A count in
    the box becomes the share ``((((count - first) << shift) * times) >> 32) + plus``.
    """

    origin: Floats
    per_unit: Floats
    top: Ints  # the ADC's largest count
    first: Ints  # the first count in the box
    last: Ints  # the last count in the box
    times: Ints
    shift: Ints
    plus: Ints


def make_scaling(problem: Problem) -> Scaling:
    """The scaling for the problem's ADC. Its error is below 2**-20, which the shield allows for."""
    adc = reading_adc(problem)
    extent = problem.upper - problem.lower
    top = 2 ** adc.bits.astype(np.int64) - 1
    first = np.ceil((problem.lower - adc.offset) / adc.gain - _COUNT_TOLERANCE)
    first = np.maximum(first, 0).astype(np.int64)
    last = np.floor((problem.upper - adc.offset) / adc.gain + _COUNT_TOLERANCE)
    last = np.minimum(last, top).astype(np.int64)

    def share_of(count: Ints) -> Ints:
        share = (adc.offset + adc.gain * count - problem.lower) / extent
        return np.clip(np.round(share * ONE), 0, ONE - 1).astype(np.int64)

    count_span = np.maximum(last - first, 1)
    share_span = np.maximum(share_of(last) - share_of(first), 0)
    shift = np.array([_SHIFTED_BITS - int(span).bit_length() for span in count_span])
    origin, per_unit = np.array([adc.offset, 1 / adc.gain], np.float32)
    times = (share_span << (WORD_BITS - shift)) // count_span
    return Scaling(origin, per_unit, top, first, last, times, shift, plus=share_of(first))


def nearest_counts(problem: Problem, x: Floats) -> Ints:
    """What the problem's ADC, or the ideal one, reads for the states ``x`` (M, n)."""
    adc = reading_adc(problem)
    return np.clip(np.round((x - adc.offset) / adc.gain), 0, 2.0**adc.bits - 1).astype(np.int64)


@kernel
def shares_of_counts(scaling: Scaling, counts: Ints) -> Ints:
    """The shares (M, n) of the box. A count outside the box gives the negative of its status."""
    shares = np.empty(counts.shape, np.int64)
    for s, i in np.ndindex(counts.shape):
        if scaling.first[i] <= counts[s, i] <= scaling.last[i]:
            above = (counts[s, i] - scaling.first[i]) << scaling.shift[i]
            shares[s, i] = ((above * scaling.times[i]) >> WORD_BITS) + scaling.plus[i]
        elif 0 <= counts[s, i] <= scaling.top[i]:
            shares[s, i] = -Status.OUTSIDE.value
        else:
            shares[s, i] = -Status.INVALID.value
    return shares


@kernel
def shares_of_floats(scaling: Scaling, x: Floats) -> Ints:
    """`shares_of_counts` for readings in the problem's own units, rounded to the nearest count."""
    counts = np.empty(x.shape, np.int64)
    for s, i in np.ndindex(x.shape):
        count = (np.float32(x[s, i]) - scaling.origin[i]) * scaling.per_unit[i] + np.float32(0.5)
        counts[s, i] = int(count) if 0 <= count < _COUNT_LIMIT else -1
    shares = shares_of_counts(scaling, counts)
    for s, i in np.ndindex(x.shape):
        if shares[s, i] < 0:
            is_finite = np.isfinite(np.float32(x[s, i]))
            shares[s, i] = -Status.OUTSIDE.value if is_finite else -Status.INVALID.value
    return shares


def set_point_scale(family: Family, c: int) -> tuple[np.float32, np.float32]:
    """The offset and the factor that convert a value of range ``c`` to a share of that range."""
    return np.float32(family.lower[c]), np.float32(ONE / (family.upper[c] - family.lower[c]))


def set_point_shares(family: Family, c: int, values: Floats) -> Ints:
    """Convert values of range ``c`` to shares as the C does, clipping them to the range."""
    least, scale = set_point_scale(family, c)
    return np.clip((values.astype(np.float32) - least) * scale, 0, ONE - 1).astype(np.int64)
