"""Design the map from a board's sensors to the state and to the conditions that they measure."""

from __future__ import annotations

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.bounds.family import Family, family_of
from lcmpc_explicit.bounds.pieces import evaluate_on_pieces
from lcmpc_explicit.controllers.regulator.sensing.channels import (
    ONE,
    WORD_BITS,
    Scaling,
    box_corners,
    channel_error,
    channel_ranges,
    harmless_rails,
    reading_adc,
    top_counts,
)
from lcmpc_explicit.controllers.regulator.sensing.reader import count_shifts
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem import Problem, reading_names
from lcmpc_explicit.problem.hardware import rails
from lcmpc_explicit.problem.views import usual_rows

#: A channel is left out of a state's estimate if it moves that by less than this share of the box.
_NEGLIGIBLE = 5e-4
#: A sensor measures a condition only if it is linear in it, to this share of its own swing.
_MOST_CURVATURE = 1e-3
#: With fewer counts, each is made worth a whole number of units, for a quicker step. That
#: errs by under half a count, and the proof covers the map as it is.
_FEW_COUNTS = 2**12
#: The counts that the step accepts may move a state or a condition by at most this many times its
#: range. More would overflow a word.
_WIDEST_ADC = 16
#: Of an ADC that is wider still, the step accepts this share of a channel's range past each end.
_KEPT_BEYOND = 0.5


def design_scaling(problem: Problem) -> Scaling:
    """The scaling of a problem whose state is estimated from its channels."""
    adc = reading_adc(problem)
    is_harmless = harmless_rails(problem)
    first, last = 1 - is_harmless[0], top_counts(problem) - 1 + is_harmless[1]
    maps = np.vstack([_state_maps(problem), _condition_maps(problem)])
    is_wide = _swings(maps, adc.gain * (last - first)).sum(axis=1) > _WIDEST_ADC
    n = len(problem.lower)
    maps[n:][is_wide[n:]] = 0  # such a range is so narrow that estimating it does as well
    if is_wide[:n].any():  # counts far beyond the box are OUTSIDE, as all beyond it are
        low, high = channel_ranges(problem)
        room = _KEPT_BEYOND * (high - low) + channel_error(problem)
        ends = np.round((np.array([low - room, high + room]) - adc.offset) / adc.gain)
        is_used = maps[:n, :-1].any(axis=0)
        first, last = np.where(is_used, np.clip(ends, first, last), [first, last]).astype(np.int64)
    least, most = _windows(problem, first, last)
    swing = _swings(maps, adc.gain * (last - first))
    maps *= ONE
    shift = count_shifts(last - first)
    per_count = maps[:, :-1] * adc.gain
    per_count = np.where(last - first < _FEW_COUNTS, np.round(per_count), per_count)
    times = per_count * 2.0 ** (WORD_BITS - shift)
    if swing.sum(axis=1).max() > _WIDEST_ADC:
        name = reading_names(problem)[swing.max(axis=0).argmax()]
        raise InputError(
            f"[sensors] {name}: the states follow from a small difference between its readings and "
            "others, which the step's integers cannot hold; add a sensor that reads a state itself"
        )
    middle = (first + last) / 2  # the map is exact here, whatever the rounding
    plus = maps @ np.append(adc.offset + adc.gain * middle, 1) - per_count @ (middle - first)
    times, plus = (np.round(part).astype(np.int64) for part in (times, plus))
    return Scaling(first, last, least, most, shift, times, plus)


def _swings(maps: Floats, spans: Floats) -> Floats:
    """How far (rows, c) the ``spans`` of the channels move each row, in its own ranges."""
    return np.abs(maps[:, :-1]) * spans


def _state_maps(problem: Problem) -> Floats:
    """Rows (n, c + 1) that take the readings and a 1 to the states, as shares of the box.

    They are the least-squares fit over the corners of the box and of the family, with the noise.
    """
    family = family_of(problem)
    points = np.concatenate(family.with_parts(family.corners()))
    corners = box_corners(problem)
    readings = usual_rows(problem, family.sensors_at(points)) @ corners.T
    readings = np.concatenate(readings.mT)
    states = np.tile(
        (corners[:, :-1] - problem.lower) / (problem.upper - problem.lower), (len(points), 1)
    )
    error = channel_error(problem)
    whitened = (readings - readings.mean(axis=0)) / error
    covariance = whitened.T @ whitened / len(whitened) + np.eye(len(error))
    gains = np.linalg.solve(covariance, whitened.T @ states / len(whitened)).T / error
    gains = np.where(np.abs(gains) * np.ptp(readings, axis=0) > _NEGLIGIBLE, gains, 0)
    return np.column_stack([gains, states.mean(axis=0) - gains @ readings.mean(axis=0)])


def _condition_maps(problem: Problem) -> Floats:
    """Rows (k, c + 1) that take the same to the conditions, as shares of their ranges.

    A sensor measures a condition if it depends on no state, no switch and no other condition.
    """
    family = family_of(problem)
    k = family.conditions
    ends = family.ends()[: 2 * k].reshape(k, 2, len(family.names))
    points = np.concatenate([ends, ends.mean(axis=1, keepdims=True)], axis=1)
    maps = np.zeros((k, len(reading_names(problem)) + 1))
    rows = np.array([family.sensors_at(own) for own in points])  # (k, 3, P, c, n + 1)
    for channel, name in enumerate(reading_names(problem) if k else ()):
        own = rows[..., channel, :]
        low, high, middle = own[:, :, 0, -1].T
        moved = np.flatnonzero(low != high)
        if own[..., :-1].any() or np.ptp(own, axis=2).any() or len(moved) != 1:
            continue
        (c,) = moved
        swing = high[c] - low[c]
        if abs(low[c] + high[c] - 2 * middle[c]) > _MOST_CURVATURE * abs(swing):
            raise InputError(
                f"[sensors] {name}: it is not linear in {family.names[c]}; give the range to the "
                "quantity that the sensor reads, and write the other in terms of that"
            )
        if family.names[c] in family.set_points:
            raise InputError(
                f"[sensors] {name}: {family.names[c]} is a set point, which your firmware gives "
                "with lcmpc_set_point; drop this sensor"
            )
        if not maps[c].any():
            maps[c, [channel, -1]] = 1 / swing, -low[c] / swing
    return maps


def _windows(problem: Problem, first: Ints, last: Ints) -> tuple[Ints, Ints]:
    """The counts (c,) that can be SAFE.

    A channel that reads no state gets those that the family can give. Any other count shows that
    the plant is not one for which the proof holds.
    """
    adc = reading_adc(problem)
    with np.errstate(all="ignore"):
        rows = evaluate_on_pieces(family_of(problem), {}, Family.sensors)
    reads_state = rows.size[..., :-1].any(axis=(0, 1, 3))
    low = (rows.centre - rows.radius)[..., -1].min(axis=(0, 1)) - channel_error(problem)
    high = (rows.centre + rows.radius)[..., -1].max(axis=(0, 1)) + channel_error(problem)
    least = np.fmax(np.floor((low - adc.offset) / adc.gain) - 1, first)
    most = np.fmin(np.ceil((high - adc.offset) / adc.gain) + 1, last)
    is_clipped = (first > 0) & (least == first) | (last < top_counts(problem)) & (most == last)
    if len(clipped := np.flatnonzero(is_clipped & ~reads_state)):
        c = clipped[0]
        spans = (
            f"{ends[0][c]:g} to {ends[1][c]:g}" for ends in (rails(adc), channel_ranges(problem))
        )
        raise InputError(
            f"[adc] reads {reading_names(problem)[c]} from {next(spans)}, which leaves no room "
            f"around its values, {next(spans)}; change gain or offset, or narrow the range"
        )
    least, most = np.where(reads_state, [first, last], [least, most]).astype(np.int64)
    return least, most
