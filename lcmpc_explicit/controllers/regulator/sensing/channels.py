"""The ADC's channels as the proof sees them: their errors, and the state that they stand for.

The step turns the counts into an **estimate** of the state by a fixed linear map, its `Scaling`.
Unless ``[sensors]`` says otherwise, each channel reads one state and the map only changes units.
"""

from __future__ import annotations

import itertools
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.bounds.affine import Affine
from lcmpc_explicit.bounds.enclosure import MARGIN, Enclosure
from lcmpc_explicit.bounds.family import Family, family_of
from lcmpc_explicit.bounds.pieces import Cuts, evaluate_on_pieces, hull_on_pieces
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.problem import Adc, Problem
from lcmpc_explicit.problem.hardware import rails
from lcmpc_explicit.problem.views import may_rest_at_zero

WORD_BITS = 32
#: A per-unit value has this many binary places. That leaves a signed word room for up to 128.
PLACES = 24
ONE = 1 << PLACES
#: No reading is taken to be better than this share of its range, even if no error is given.
LEAST_NOISE = 5e-4
#: Without an [adc], readings are rounded as by an ideal one with this many bits.
_IDEAL_BITS = 16
#: The ideal ADC of a sensor reaches this share of the sensor's range further, on both sides.
_IDEAL_HEADROOM = 0.1
#: Converting a float32 reading to a count errs by less than this share of the largest reading.
_FLOAT32_ERROR = 2.0**-20


class Scaling(NamedTuple):
    """The constants that turn the counts of c channels into n states and k conditions.

    Each of those is per unit, ``(times @ ((count - first) << shift) >> 32) + plus``. The row of a
    condition that no sensor measures is zero.
    """

    first: Ints  # (c,): a lower count is OUTSIDE
    last: Ints  # (c,): so is a higher one
    least: Ints  # (c,): a lower count is never SAFE
    most: Ints  # (c,): nor is a higher one
    shift: Ints  # (c,)
    times: Ints  # (n + k, c)
    plus: Ints  # (n + k,)


def is_sensed(problem: Problem) -> bool:
    """Whether the step estimates the state from its channels, and itself refuses their rails."""
    return bool(problem.sensors or may_rest_at_zero(problem).any())


def box_corners(problem: Problem) -> Floats:
    """The corners (2^n, n + 1) of the states that can occur in the box, each followed by a 1."""
    lower = np.where(may_rest_at_zero(problem), 0, problem.lower)
    return np.array([*itertools.product(*zip(lower, problem.upper, strict=True), [1])])


@lru_cache(maxsize=8)
def channel_ranges(problem: Problem) -> tuple[Floats, Floats]:
    """About the least and the most (c,) that each channel reads. No proof rests on these."""
    if not problem.sensors:
        return problem.lower, problem.upper
    family = family_of(problem)
    rows = family.sensors_at(np.concatenate(family.with_parts(family.corners())))
    readings = rows @ box_corners(problem).T
    return readings.min(axis=(0, 1, 3)), readings.max(axis=(0, 1, 3))


def _spans(problem: Problem) -> Floats:
    """Each channel's range (c,). For one that reads a constant, it is that constant's size."""
    least, most = channel_ranges(problem)
    return np.where(most > least, most - least, np.maximum(np.abs(most), 1))


def noise_bound(problem: Problem) -> Floats:
    """The measurement error (c,) that a regulator allows for, before its ADC."""
    return np.maximum(problem.hardware.measurement_error, LEAST_NOISE * _spans(problem))


def reading_adc(problem: Problem) -> Adc:
    """The problem's ADC, or else an ideal one whose rails lie outside all that can be read."""
    if problem.hardware.adc:
        return problem.hardware.adc
    least, span = channel_ranges(problem)[0], _spans(problem)
    if is_sensed(problem):
        headroom = _IDEAL_HEADROOM * span + noise_bound(problem)
        least, span = least - headroom, span + 2 * headroom
    gain = span / (2**_IDEAL_BITS - 3)  # which leaves one more count on each side
    return Adc(gain=gain, offset=least - gain, bits=[_IDEAL_BITS] * len(gain))


def top_counts(problem: Problem) -> Ints:
    """Each channel's largest count (c,)."""
    return 2 ** reading_adc(problem).bits.astype(np.int64) - 1


def rounding_error(problem: Problem) -> Floats:
    """The error (c,) that the step adds to a reading in floating point, by making it a count."""
    adc = reading_adc(problem)
    return adc.gain / 2 + _FLOAT32_ERROR * np.abs(rails(adc)).max(axis=0)


def channel_error(problem: Problem) -> Floats:
    """The most (c,) by which a count that is not saturated misses the value that was sensed."""
    return noise_bound(problem) + reading_adc(problem).gain + rounding_error(problem)


def estimate_map(problem: Problem, scaling: Scaling) -> tuple[Floats, Floats]:
    """``T`` (n, c) and ``t`` (n,), for which the step's estimate of the state is ``T y + t``."""
    adc, n = reading_adc(problem), len(problem.lower)
    unit = (problem.upper - problem.lower) / ONE
    T = unit[:, None] * scaling.times[:n] * 2.0 ** (scaling.shift - WORD_BITS) / adc.gain
    at_first = adc.offset + adc.gain * scaling.first
    return T, problem.lower + unit * scaling.plus[:n] - T @ at_first


def estimate_error(problem: Problem, cuts: Cuts, scaling: Scaling) -> Floats:
    """The most (n,) by which the estimate misses a state in the box, in any plant and position."""
    T, t = estimate_map(problem, scaling)
    with np.errstate(all="ignore"):
        rows = evaluate_on_pieces(family_of(problem), cuts, Family.sensors)
        centre = T @ rows.centre + np.column_stack([-np.eye(len(t)), t])
        corners = box_corners(problem).T
        missed = Affine(
            centre @ corners,
            T @ rows.slopes @ corners,
            np.abs(T) @ (rows.rest + MARGIN * rows.size) @ np.abs(corners),
        )
    return missed.size.max(axis=(0, 1, 3)) + np.abs(T) @ channel_error(problem)


def harmless_rails(problem: Problem) -> Bools:
    """Which channels (2, c) never sense a value below their lowest count, or above their highest.

    A current that a diode stops is an example. Saturation can then only bring a reading nearer to
    the truth. That must hold for every state, even one outside the box.
    """
    with np.errstate(all="ignore"):
        rows = hull_on_pieces(family_of(problem), {}, Family.sensors)
    least, most = rows.least.min(axis=(0, 1)), rows.most.max(axis=(0, 1))
    is_unused = (least == 0) & (most == 0)
    stops = np.append(may_rest_at_zero(problem), False)
    low, high = rails(reading_adc(problem))
    if not problem.hardware.adc:  # Nothing saturates then, so the noise must stay within the rails.
        low, high = low + channel_error(problem), high - channel_error(problem)
    return np.array(
        [
            (is_unused | (stops & (least >= 0)))[:, :-1].all(axis=1) & (least[:, -1] >= low),
            (is_unused | (stops & (most <= 0)))[:, :-1].all(axis=1) & (most[:, -1] <= high),
        ]
    )


def readable_states(enclosure: Enclosure, scaling: Scaling, grid: Grid) -> tuple[Floats, Floats]:
    """``H`` and ``h``: the states of a cell with ``H x <= h`` give only counts that can be SAFE."""
    problem = enclosure.problem
    adc = reading_adc(problem)
    with np.errstate(all="ignore"):
        rows = evaluate_on_pieces(enclosure.family, enclosure.cuts, Family.sensors)
        outer = np.concatenate([enclosure.outer_rows(-rows), enclosure.outer_rows(rows)], axis=1)
    ends = adc.offset + adc.gain * np.array([scaling.least, scaling.most])
    limits = ends * [[-1], [1]] - channel_error(problem)
    # No count lies beyond a rail, so a window that reaches one holds every count on that side.
    is_open = np.array([scaling.least <= 0, scaling.most >= top_counts(problem)]).ravel()
    H, h = outer[..., :-1], limits.ravel() - outer[..., -1]
    # A cell below zero stands for zero.
    h -= np.abs(H) @ (2 * grid.width * may_rest_at_zero(problem))
    return np.concatenate(H[:, ~is_open]), np.concatenate(h[:, ~is_open])
