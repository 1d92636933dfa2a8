"""What a regulator is made of. docs/regulator.md explains each part.

There are n states, m modes, ny outputs, k ranges and c operating regions. Online, everything is an
integer with `PLACES` binary places: a state is its share of the box, a condition its share of its
range, and an error a share of its output's size.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.controllers.regulator.shield import Shield

UNCERTIFIED, OUTSIDE, INVALID, SAFE = 1, 2, 3, 4  # as in `Status`
PLACES = 24
ONE = 1 << PLACES
POSITIONS, POSITION_PLACES = 256, 6  # an error's coordinate is a position, with binary places


class Gains(NamedTuple):
    """The integers of one step.

    A sum of products is cut to its upper 32 bits, which a processor has at once, and then doubled
    some number of times. So a gain has 32 binary places less that number; a constant has `PLACES`.
    """

    model: Ints  # (m, n + ny, 1 + n + k + k n): the state's change and the outputs' errors
    model_doublings: Ints  # (n + ny,)
    estimator: Ints  # (c, k, n): a condition's change, from the errors of the last prediction
    learning: Ints  # (c, n): the same for each state's inertia, its L or C over the nominal one
    inertia_limits: Ints  # (n, 2)
    regions: Ints  # (k,): the operating regions along each range
    target: Ints  # (c, n, 1 + k + ny): the steady state, from 1, the conditions and the shifts
    to_position: Ints  # (c, n, n): from the state's error, times its inertia
    cell_of: Ints  # (n, POSITIONS): the table's cell at each position
    linear: Ints  # (n,): how large a position can be while the switches still follow
    loop: Ints  # (ny, 6), see the names below
    nominal: Ints  # (k,): the conditions that a start assumes
    substitutes: Ints  # (m, m): each mode, then the others from the most like it to the least
    dues: Ints  # (m, m): what going from one mode to another adds to the debt of switchings


# The doublings of the other gains, and of the products of two variables.
ESTIMATOR_DOUBLINGS, TARGET_DOUBLINGS, POSITION_DOUBLINGS = 8, 6, 4
INERTIA_DOUBLINGS, LEARNING_DOUBLINGS, PRODUCT_DOUBLINGS = 3, 10, 8
NOMINAL_INERTIA = 1 << 32 - INERTIA_DOUBLINGS

# The columns of `Gains.loop`.
MOST_LAG, SLEW, SMOOTHING, MOST_ERROR, DEAD_BAND, INTEGRAL = range(6)
MOST_DEBT = ONE  # from this debt on, the last mode is kept wherever the shield allows
MOST_TRIM = ONE // 4
MOST_MISS = ONE // 8  # a prediction's error counts for no more, so that nothing overflows


class Regions(NamedTuple):
    """Each operating region's MPC problem, in the error ``e`` from its steady state.

    Under mode u, ``e+ = A[u] e + drift[u]``. A sample costs ``e' Q e``, each input that changes
    costs ``price``, and the last error ``e' P e``. A position s is the error ``basis s``.
    """

    A: Floats  # (c, m, n, n)
    drift: Floats  # (c, m, n)
    Q: Floats  # (c, n, n)
    P: Floats  # (c, n, n)
    price: Floats  # (c,)
    basis: Floats  # (c, n, n)


class Timing(NamedTuple):
    """In samples."""

    horizon: int
    settling: int  # enough for a transient to end
    start: int  # of the soft start, from an output of zero


@dataclass(frozen=True, eq=False)
class Regulator:
    """``mode`` (c, *cells, m) is the optimal mode at each cell's centre, after each last mode."""

    shield: Shield
    gains: Gains
    regions: Regions
    timing: Timing
    mode: Ints

    @cached_property
    def rows(self) -> tuple[Ints, Ints]:
        """The distinct rows (R, m) of ``mode``, and the one that each cell has."""
        m = self.mode.shape[-1]
        packed = np.ascontiguousarray(self.mode, np.int8).reshape(-1, m).view(f"V{m}").ravel()
        rows, row_of = np.unique(packed, return_inverse=True)
        return rows.view(np.int8).reshape(-1, m).astype(np.int64), row_of
