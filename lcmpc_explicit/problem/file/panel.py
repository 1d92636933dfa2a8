"""How ``dx/dt = A x + source`` responds over one panel of time to a polynomial source.

One exponential of a larger matrix would give the same responses, as in `discretise`, but loses
three digits at this degree. Here they are summed as a series on a short piece, which is then
doubled; both steps are well conditioned.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from lcmpc_explicit.arrays import Floats

NODES = 16
POINTS = chebyshev.chebpts2(NODES)  # A panel's nodes, from -1 to 1.
FIT = np.linalg.inv(chebyshev.chebvander(POINTS, NODES - 1))  # From values to Chebyshev terms.

_SHORT = 0.25  # The most that the spectral radius of |A| times the short piece's length may be.
_TERMS = 28  # Of the series: enough to cross a chain of 12 states, and then fall below rounding.
# Each Chebyshev polynomial of a panel, in those of its first and of its second half.
_FIRST, _SECOND = (FIT @ chebyshev.chebvander((POINTS + side) / 2, NODES - 1) for side in (-1, 1))
# The means over a panel of each polynomial times each power of the share that is still to go.
_GAUSS, _WEIGHTS = legendre.leggauss((NODES + _TERMS) // 2)
_MOMENTS = (
    chebyshev.chebvander(_GAUSS, NODES - 1).T
    * (_WEIGHTS / 2)
    @ np.vander((1 - _GAUSS) / 2, _TERMS, increasing=True)
)


class Panel(NamedTuple):
    """The plant over a panel of time."""

    transition: Floats  # (n, n)
    responses: Floats  # (NODES, n, n), to each Chebyshev polynomial
    gain: Floats  # (n, n), a bound on the integral of |e^(A s)|, entry by entry


def panel(A: Floats, time: float) -> Panel:
    """The panel of this length."""
    radius = np.abs(np.linalg.eigvals(np.abs(A))).max()
    doublings = math.ceil(math.log2(max(radius * time / _SHORT, 1)))
    piece, eye = time / 2**doublings, np.eye(len(A))
    series = _series(A * piece)
    responses = piece * np.tensordot(_MOMENTS, series, 1)
    gain = piece * np.tensordot(_MOMENTS[0], _series(np.abs(A) * piece), 1)
    change = series[1:].sum(axis=0)  # Kept apart from I, it loses no slow state of a stiff plant.
    for _ in range(doublings):
        first, second = np.tensordot(_FIRST.T, responses, 1), np.tensordot(_SECOND.T, responses, 1)
        responses = (eye + change) @ first + second
        gain = gain + np.abs(eye + change) @ gain
        change = 2 * change + change @ change
    return Panel(eye + change, responses, gain * (1 + 1e-9))  # The factor outweighs rounding.


def _series(M: Floats) -> Floats:
    """The first terms (_TERMS, n, n) of the exponential's series."""
    terms = [np.eye(len(M))]
    for power in range(1, _TERMS):
        terms.append(terms[-1] @ M / power)
    return np.array(terms)
