"""What a regulator is made of. docs/regulator.md explains each part.

There are n states, m modes, ny outputs, k ranges and c operating regions. A condition is the
present value of a range, such as the supply or the load.

Online, every value is a per-unit integer with `PLACES` binary places. A state is a share of the
box, a condition is a share of its range, and an output's error is a share of that output's scale.
A sum of products keeps only its upper 32 bits, which a processor gives at no cost, and is then
shifted left. A gain whose shift is s therefore has 32 - s binary places.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.controllers.regulator.shield import Shield

WORD_BITS = 32
#: This leaves a signed word room for values up to 128 per unit.
PLACES = 24
ONE = 1 << PLACES

#: A position is the state's error along one axis of the table. Its whole part fits in a byte, and
#: it has some binary places besides.
POSITIONS = 256
POSITION_PLACES = 6
#: The value of `Gains.saturation` for an axis that switching does not drive.
NEVER_SATURATED = 2**30

#: The shift of each kind of gain. With a shift of s, a gain can be as large as 2**(s - 1).
ESTIMATOR_SHIFT = 8
TARGET_SHIFT = 6
POSITION_SHIFT = 4
LC_RATIO_SHIFT = 3
LC_GAIN_SHIFT = 10
#: This shift gives the product of two per-unit values `PLACES` binary places again.
PRODUCT_SHIFT = WORD_BITS - PLACES
NOMINAL_LC_RATIO = 1 << (WORD_BITS - LC_RATIO_SHIFT)

#: A leaky bucket limits the switching frequency: each switching fills it, and time drains it.
#: From this level on, the last mode is kept wherever the shield allows.
BUCKET_FULL = ONE
#: The trim corrects only errors of the model, so it is limited to a quarter of the output's scale.
MAX_TRIM = ONE // 4
#: An innovation is clipped to this, so that its products with the gains cannot overflow.
MAX_INNOVATION = ONE // 8


class OuterLoop(NamedTuple):
    """The settings (ny,) of each output's soft-start ramp and integral trim."""

    max_ramp_lead: np.ndarray  # how far the ramp's target may be from the output
    slew_rate: np.ndarray  # how far the ramp moves in one sample
    filter_gain: np.ndarray  # of the first-order filter that gives the mean error
    max_mean_error: np.ndarray  # the mean error is clipped to this
    dead_band: np.ndarray  # the trim rests while the mean error is within this
    integral_gain: np.ndarray  # from the mean error to the trim's change in one sample


#: The columns of `Gains.outer_loop`, which are the fields of `OuterLoop`.
MAX_RAMP_LEAD, SLEW_RATE, FILTER_GAIN, MAX_MEAN_ERROR, DEAD_BAND, INTEGRAL_GAIN = range(6)


class Gains(NamedTuple):
    """The integer constants of the step. Their order is part of the exported controller's hash.

    An innovation is a state's measured change less its predicted change. A state's LC ratio is its
    inductance or capacitance over the nominal one.
    """

    model: Ints  # (m, n + ny, 1 + n + k + k n): predicts the change of state and the output errors
    model_shifts: Ints  # (n + ny,): the shift of each row of the model
    estimator: Ints  # (c, k, n): from the innovations to the correction of each condition
    lc_gain: Ints  # (c, n): from a state's innovation to the correction of its LC ratio
    lc_limits: Ints  # (n, 2): the smallest and the largest LC ratio
    regions: Ints  # (k,): the number of operating regions along each range
    target: Ints  # (c, n, 1 + k + ny): from 1, the conditions and ramp + trim to the target state
    to_position: Ints  # (c, n, n): from the state's error, times its LC ratio, to the positions
    cell_of: Ints  # (n, POSITIONS): the table's cell at each position
    saturation: Ints  # (n,): beyond this position the switches are saturated, and the trim rests
    outer_loop: Ints  # (ny, 6): see `OuterLoop`
    nominal: Ints  # (k,): the estimates of the conditions at a start
    substitutes: Ints  # (m, m): for each mode, all modes in order of their likeness to it
    bucket_increments: Ints  # (m, m): what a step from one mode to another adds to the bucket

    @property
    def driven(self) -> Bools:
        """Which axes (n,) of the table switching drives directly."""
        return self.saturation < POSITIONS << POSITION_PLACES


class Regions(NamedTuple):
    """Each operating region's MPC problem, in the error ``e`` from its steady state.

    Under mode u, ``e+ = A[u] e + drift[u]``. Each sample costs ``e' Q e``, each input that changes
    costs ``switching_weight``, and the final error costs ``e' P e``. The positions s stand for the
    error ``e = basis s``.
    """

    A: Floats  # (c, m, n, n)
    drift: Floats  # (c, m, n)
    Q: Floats  # (c, n, n)
    P: Floats  # (c, n, n)
    switching_weight: Floats  # (c,)
    basis: Floats  # (c, n, n)


class Timing(NamedTuple):
    """The regulator's time scales, in samples."""

    horizon: int  # of the MPC problem
    settling: int  # the time after which a transient is taken to be over
    start: int  # the length of the soft start, from an output of zero


@dataclass(frozen=True, eq=False)
class Regulator:
    """A whole regulator.

    Its table is ``mode`` (c, *cells, m). For each region, cell and last mode, that holds the mode
    which is optimal at the cell's centre.
    """

    shield: Shield
    gains: Gains
    regions: Regions
    timing: Timing
    mode: Ints

    @cached_property
    def rows(self) -> tuple[Ints, Ints]:
        """The distinct rows (R, m) of ``mode``, and for each cell the index of its row."""
        m = self.mode.shape[-1]
        packed = np.ascontiguousarray(self.mode, np.int8).reshape(-1, m).view(f"V{m}").ravel()
        rows, row_of = np.unique(packed, return_inverse=True)
        return rows.view(np.int8).reshape(-1, m).astype(np.int64), row_of.ravel()
