"""From a reading to a share of the box. A float first becomes a count, so all entries agree."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.bounds.family import Family
from lcmpc_explicit.controllers.regulator.regulator import INVALID, ONE, OUTSIDE
from lcmpc_explicit.controllers.regulator.shield import reading_adc
from lcmpc_explicit.kernels import kernel
from lcmpc_explicit.problem import Problem


class Scaling(NamedTuple):
    """Each array has shape (n,).

    A float ``x`` is the count ``int((x - origin) * per_unit + 0.5)``, in float32. The counts from
    ``first`` to ``last`` lie in the box, at ``((count - first << shift) * times >> 32) + plus``.
    """

    origin: Floats
    per_unit: Floats
    top: Ints
    first: Ints
    last: Ints
    times: Ints
    shift: Ints
    plus: Ints


def make_scaling(problem: Problem) -> Scaling:
    """The shares err by under 2**-20, which is what the shield allows for."""
    adc, extent = reading_adc(problem), problem.upper - problem.lower
    top = 2 ** adc.bits.astype(np.int64) - 1
    first = np.maximum(np.ceil((problem.lower - adc.offset) / adc.gain - 1e-9), 0).astype(np.int64)
    last = np.minimum(np.floor((problem.upper - adc.offset) / adc.gain + 1e-9), top).astype(
        np.int64
    )
    low, high = (
        np.clip(
            np.round((adc.offset + adc.gain * end - problem.lower) / extent * ONE), 0, ONE - 1
        ).astype(np.int64)
        for end in (first, last)
    )
    span = np.maximum(last - first, 1)
    shift = np.array([30 - int(count).bit_length() for count in span])
    origin, per_unit = np.array([adc.offset, 1 / adc.gain], np.float32)
    return Scaling(
        origin,
        per_unit,
        top,
        first,
        last,
        (np.maximum(high - low, 0) << 32 - shift) // span,
        shift,
        low,
    )


@kernel
def shares_of_counts(scaling: Scaling, counts: Ints) -> Ints:
    """The shares (M, n) of the box; minus the status for a count that has none."""
    shares = np.empty(counts.shape, np.int64)
    for s, i in np.ndindex(counts.shape):
        if scaling.first[i] <= counts[s, i] <= scaling.last[i]:
            above = counts[s, i] - scaling.first[i] << scaling.shift[i]
            shares[s, i] = (above * scaling.times[i] >> 32) + scaling.plus[i]
        else:
            shares[s, i] = -OUTSIDE if 0 <= counts[s, i] <= scaling.top[i] else -INVALID
    return shares


@kernel
def shares_of_floats(scaling: Scaling, x: Floats) -> Ints:
    """The same for states, through their nearest counts."""
    counts = np.empty(x.shape, np.int64)
    for s, i in np.ndindex(x.shape):
        count = (np.float32(x[s, i]) - scaling.origin[i]) * scaling.per_unit[i] + np.float32(0.5)
        counts[s, i] = int(count) if 0 <= count < 2**25 else -1
    shares = shares_of_counts(scaling, counts)
    for s, i in np.ndindex(x.shape):
        if shares[s, i] < 0:
            shares[s, i] = -OUTSIDE if np.isfinite(np.float32(x[s, i])) else -INVALID
    return shares


def set_point_scale(family: Family, c: int) -> tuple[np.float32, np.float32]:
    """The least value of range ``c``, and the shares of it in one unit."""
    return np.float32(family.lower[c]), np.float32(ONE / (family.upper[c] - family.lower[c]))


def set_point_shares(family: Family, c: int, values: Floats) -> Ints:
    """Values of range ``c`` as the float entry converts them; one beyond the range is its end."""
    least, scale = set_point_scale(family, c)
    return np.clip((values.astype(np.float32) - least) * scale, 0, ONE - 1).astype(np.int64)
