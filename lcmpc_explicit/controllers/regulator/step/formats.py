"""The fixed-point formats of a regulator's step, and the settings that both of its forms have.

There are n states, m modes, ny outputs, k ranges and c operating regions. A condition is the
present value of a range, such as the supply or the load.

Online, every value is a per-unit integer with `PLACES` binary places. A state is a share of the
box, a condition is a share of its range, and an output's error is a share of that output's scale.
A sum of products keeps only its upper 32 bits, which a processor gives at no cost, and is then
shifted left. A gain whose shift is s therefore has 32 - s binary places.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.controllers.regulator.sensing.channels import ONE, PLACES, WORD_BITS

#: With a shift of s, a gain can be as large as 2**(s - 1).
ESTIMATOR_SHIFT = 8
#: This shift gives the product of two per-unit values `PLACES` binary places again.
PRODUCT_SHIFT = WORD_BITS - PLACES
#: A state is cut to this many binary places, so that its product with a count of cells fits a word.
LOOKUP_PLACES = 16
#: The trim corrects only errors of the model, so it is limited to a quarter of the output's scale.
MAX_TRIM = ONE // 4
#: An innovation is clipped to this, so that its products with the gains cannot overflow.
MAX_INNOVATION = ONE // 8
MAX_WORD = 2 ** (WORD_BITS - 1) - 1
#: A row of the model gets the shift that holds this multiple of its largest coefficient.
_MODEL_HEADROOM = 4
#: The outer loop's limits are at least this many units, so that rounding never turns one off.
_MIN_LIMIT = 2


class OuterLoop(NamedTuple):
    """The settings (ny,) of each output's soft-start ramp and integral trim."""

    max_ramp_lead: np.ndarray  # how far the ramp's target may be from the output
    slew_rate: np.ndarray  # how far the ramp moves in one sample
    filter_gain: (
        np.ndarray
    )  # of the first-order filter that gives the mean error; see pulses/gains.py
    max_mean_error: np.ndarray  # the mean error is clipped to this
    dead_band: np.ndarray  # the trim rests while the mean error is within this
    integral_gain: np.ndarray  # from the mean error to the trim's change in one sample


#: The columns of the gains' ``outer_loop``, which are the fields of `OuterLoop`.
MAX_RAMP_LEAD, SLEW_RATE, FILTER_GAIN, MAX_MEAN_ERROR, DEAD_BAND, INTEGRAL_GAIN = range(6)


class Timing(NamedTuple):
    """The regulator's time scales, in samples."""

    horizon: int  # of the MPC problem
    settling: int  # the time after which a transient is taken to be over
    start: int  # the length of the soft start, from an output of zero


def has_valid_regions(regions: Ints, nominal: Ints) -> bool:
    """Whether the step always finds one of these ``regions`` (k,), from the first conditions on.

    The C reads even the gains of the state's estimate from that region's row of a table.
    """
    return bool(
        ((regions > 0) & (regions <= MAX_WORD // ONE) & (nominal >= 0) & (nominal < ONE)).all()
    )


def model_shifts(model: Floats) -> Ints:
    """The shift of each row of a model (m, rows, 1 + columns)."""
    largest = np.abs(model[..., 1:]).max(axis=(0, 2), initial=0)
    return np.log2(_MODEL_HEADROOM * largest + 1).astype(np.int64)


def fixed(values: Floats, shift: Ints | int = PRODUCT_SHIFT) -> Ints:
    """Convert gains with this ``shift`` to integers. By default they get `PLACES` binary places."""
    scaled = values * 2.0 ** (WORD_BITS - shift)
    return np.round(np.clip(scaled, -MAX_WORD, MAX_WORD)).astype(np.int64)


def fixed_affine(rows: Floats, shift: Ints | int) -> Ints:
    """Convert rows that hold a constant and then gains with this ``shift``."""
    return np.concatenate([fixed(rows[..., :1]), fixed(rows[..., 1:], shift)], axis=-1)


def fixed_outer_loop(loop: OuterLoop) -> Ints:
    """The same for the outer loop. Inexact limits become powers of two, which clamp faster."""

    def limit(values: Floats) -> Ints:
        return np.maximum(fixed(values), _MIN_LIMIT)

    def power_of_two(values: Floats) -> Ints:
        return (2 ** np.ceil(np.log2(limit(values)))).astype(np.int64)

    whole = OuterLoop(
        max_ramp_lead=power_of_two(loop.max_ramp_lead),
        slew_rate=limit(loop.slew_rate),
        filter_gain=fixed(loop.filter_gain, shift=0),
        max_mean_error=power_of_two(loop.max_mean_error),
        dead_band=limit(loop.dead_band),
        integral_gain=fixed(loop.integral_gain, shift=0),
    )
    return np.column_stack(whole)
