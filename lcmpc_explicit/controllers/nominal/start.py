"""The start test, which a first CERTIFIED answer must pass if there is a delay.

The proofs begin at the predicted state. This test covers what comes before it: the present state,
and the sample of the mode in force. "The start" in docs/guarantees.md derives it.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.bounds.between import envelope_of
from lcmpc_explicit.bounds.dead_time import straying
from lcmpc_explicit.controllers.nominal.margins import IDEAL_COUNTS
from lcmpc_explicit.problem import Problem
from lcmpc_explicit.problem.views import box_grid, constraints, half_width

HALF = 2**14  # a place lies from -HALF to HALF, so that the test's sums fit in 32 bits
_MOST = 2**15 - 1  # of a row's entries, which have 16 bits
_MOST_KNOTS = 128  # that are tried for one mode


@dataclass(frozen=True)
class StartTest:
    """A reading passes if it lies from ``lower`` to ``upper``, and meets its mode's ``rows``.

    Its **place** is its position in that box, as whole numbers from ``-HALF`` to ``HALF``. A row is
    met if ``row @ [place, HALF] <= 0``. All modes share their rows, unless the claim is for every
    instant.
    """

    lower: Floats  # (n,)
    upper: Floats  # (n,)
    rows: Ints  # (1 or m, R, n + 1)

    @property
    def scale(self) -> Floats:
        """The places (n,) in a unit of each state."""
        return 2 * HALF / (self.upper - self.lower)

    def passes(self, x: Floats, applied: Ints) -> Bools:
        """The test of readings (M, n), in float32 and in the exported C's order of operations."""
        with np.errstate(over="ignore", invalid="ignore"):
            above = (x.astype(np.float32) - self.lower.astype("f4")) * self.scale.astype("f4")
        inside = (above >= 0) & (above < 2 * HALF)
        place = np.where(inside, above, 0).astype(np.int64) - HALF
        return inside.all(axis=1) & self.meets_rows(place, applied)

    def meets_rows(self, place: Ints, applied: Ints) -> Bools:
        """Which places (M, n) meet all the rows of the mode in force."""
        rows = self.rows[applied % len(self.rows)]
        total = np.einsum("krn,kn->kr", rows[..., :-1], place) + rows[..., -1] * HALF
        return np.asarray((total <= 0).all(axis=1))

    def inequalities(self) -> Floats:
        """The whole test as ``F`` (1 or m, 2 n + R, n + 1), for ``F[u] @ [reading, 1] <= 0``."""
        eye, slopes = np.eye(len(self.lower)), self.rows[..., :-1] * self.scale
        box = np.block([[eye, -self.upper[:, None]], [-eye, self.lower[:, None]]])
        offsets = self.rows[..., -1] * HALF - slopes @ (self.upper + self.lower) / 2
        rows = np.dstack([slopes, offsets])
        return np.hstack([np.tile(box, (len(rows), 1, 1)), rows])


@lru_cache(maxsize=8)
def start_test(problem: Problem) -> StartTest:
    """The test of a problem. It depends on no table, so it serves every stored proof."""
    error = _reading_error(problem)
    lower = problem.lower + error
    # An error that leaves no box leaves no proof either, so any thin box will do then.
    upper = np.maximum(problem.upper - error, lower + half_width(problem) / HALF)
    if problem.between_samples:
        rows = np.array([_sample_rows(problem, u) for u in range(len(problem.plant.A))])
    else:
        rows = np.column_stack([problem.H, -problem.h])[None]
    slopes = rows[..., :-1]
    offsets = rows[..., -1] + slopes @ (upper + lower) / 2 + np.abs(slopes) @ error
    return StartTest(lower, upper, _whole_rows(slopes * (upper - lower) / 2, offsets))


def _reading_error(problem: Problem) -> Floats:
    """How far (n,) the present state can be from its reading."""
    adc, box = problem.hardware.adc, box_grid(problem)
    count = adc.gain if adc else 2 * (problem.upper - problem.lower) / IDEAL_COUNTS
    return problem.hardware.measurement_error + count + box.rounding


def _sample_rows(problem: Problem, u: int) -> Floats:
    """Rows (3 r, n + 1): from ``x`` in the box with ``rows @ [x, 1] <= 0``, no instant of mode
    ``u``'s sample breaks a constraint.

    A constraint's envelope can have thousands of pieces. Three bounds stand for them all: those of
    the sample's start, of its end, and of one knot in between, such as a pulse's edge. They are
    raised by the most that any piece lies above the nearer of the two chords that join them.
    """
    allowed, (G, c, share, _) = constraints(problem), envelope_of(problem, u)
    first = np.column_stack([allowed.H, straying(problem).along(u, allowed.H)])
    bounds = np.concatenate([first[None], np.dstack([G, c.max(axis=1)])])  # (K + 1, r, n + 1)
    share, middle = np.append(0, share), np.append((problem.upper + problem.lower) / 2, 1)

    # Each bound as its slopes for a half width of the box, and its value at the box's middle.
    scaled = np.dstack([bounds[..., :-1] * half_width(problem), bounds @ middle])
    last, each = len(share) - 1, np.arange(len(allowed.h))
    knots = np.arange(1, last + 1, last // _MOST_KNOTS + 1)
    with np.errstate(all="ignore"):  # The envelope of a stiff plant can be infinite.
        chords = [((0, knot), (knot, last)) for knot in knots]
        rises = np.array(
            [np.fmin(*(_rise(scaled, share, *ends) for ends in two)).max(axis=0) for two in chords]
        )
    best = rises.argmin(axis=0)
    rows = np.array([bounds[0], bounds[knots[best], each], bounds[last]])  # (3, r, n + 1)
    rows[..., -1] += rises[best, each] - allowed.h
    return np.concatenate(rows)


def _rise(bounds: Floats, share: Floats, first: int, last: int) -> Floats:
    """The most (K, r) by which each bound lies above a weighted mean of two of them, in the box.

    Any weights from 0 to 1 are sound. Those of the piece's time suit a pulse, and those that best
    match its slopes suit a state that settles within the sample.
    """
    above, chord = bounds - bounds[first], bounds[last] - bounds[first]
    by_time = (share[:, None] - share[first]) / (share[last] - share[first])
    by_slopes = (above * chord)[..., :-1].sum(axis=2) / (chord[:, :-1] ** 2).sum(axis=1)
    weights = np.clip(np.nan_to_num(np.broadcast_arrays(by_time, by_slopes)), 0, 1)
    rest = above - weights[..., None] * chord
    return np.asarray((rest[..., -1] + np.abs(rest[..., :-1]).sum(axis=3)).min(axis=0))


def _whole_rows(slopes: Floats, offsets: Floats) -> Ints:
    """Integer rows that a place meets only if ``slopes @ z + offsets <= 0``.

    ``z`` is the reading in half widths of the test's box, from its middle. Its place is within 2 of
    ``HALF * z``. A row that is not finite is never met.
    """
    size = np.abs(slopes).sum(axis=-1)
    scale = HALF / np.where(size > 0, size, 1)
    exact = slopes * scale[..., None]
    whole = np.nan_to_num(np.round(exact))
    rounding = np.abs(whole - exact).sum(axis=-1) + 2 * (size > 0)
    limit = np.nan_to_num(np.ceil(offsets * scale + rounding), nan=_MOST)
    return np.dstack([whole, np.clip(limit, -_MOST, _MOST)]).astype(np.int64)
