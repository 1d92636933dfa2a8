"""The gains of the on-or-off regulator, and the MPC problems behind its table.

step/formats.py explains the sizes and the number formats.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.controllers.regulator.sensing.channels import ONE, WORD_BITS

#: A position is the state's error along one axis of the table. Its whole part fits in a byte, and
#: it has some binary places besides.
POSITIONS = 256
POSITION_PLACES = 6
#: The value of `Gains.saturation` for an axis that switching does not drive.
NEVER_SATURATED = 2**30

#: The shift of each kind of gain. With a shift of s, a gain can be as large as 2**(s - 1).
TARGET_SHIFT = 6
POSITION_SHIFT = 4
LC_RATIO_SHIFT = 3
LC_GAIN_SHIFT = 10
NOMINAL_LC_RATIO = 1 << (WORD_BITS - LC_RATIO_SHIFT)

#: A leaky bucket limits the switching frequency: each switching fills it, and time drains it.
#: From this level on, the last mode is kept wherever the shield allows.
BUCKET_FULL = ONE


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


def distinct_rows(mode: Ints) -> tuple[Ints, Ints]:
    """The distinct rows (R, m) of a table (..., m), and for each cell the index of its row."""
    m = mode.shape[-1]
    packed = np.ascontiguousarray(mode, np.int8).reshape(-1, m).view(f"V{m}").ravel()
    rows, row_of = np.unique(packed, return_inverse=True)
    return rows.view(np.int8).reshape(-1, m).astype(np.int64), row_of.ravel()
