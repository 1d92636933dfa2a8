"""Proven bounds on a whole sample of a timer's pulses, for every plant of a family.

Neighbouring patterns are grouped into **bands**. At each instant of the sample, a band allows
every position that one of its patterns, or the dead time after one of its edges, can have then.

The bounds follow a box through the sample. Each of its 2 n **faces** moves outwards at least as
fast as any state on that face can, in any plant and in any position that is allowed. So no state
ever leaves the box, however often the conditions or the position change. The parts hold still
through the sample, so each of Q pieces of the tolerances has a box of its own. A face is stored as
the greatest value of ``x[j]`` or of ``-x[j]``. Theorem 9 in docs/guarantees.md has the argument.
"""

import itertools
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.bounds.domains import Domains
from lcmpc_explicit.bounds.enclosure import MARGIN, Enclosure
from lcmpc_explicit.bounds.family import Family
from lcmpc_explicit.bounds.pieces import (
    Cuts,
    count_pieces,
    evaluate_on_pieces,
    flow_rows,
    hull_on_pieces,
)
from lcmpc_explicit.problem import patterns_of
from lcmpc_explicit.problem.timer import Patterns
from lcmpc_explicit.problem.views import constraints, is_unidirectional

#: A sample is cut into steps. The bounds err by about one step's share of a state's ripple.
_FEWEST_STEPS = 24
#: A fast motion gets this many steps to its time constant, as far as the limit on steps allows.
_STEPS_PER_TIME_CONSTANT = 4
_MOST_STEPS = 800
#: A step must be shorter than this many time constants, or its faces cannot be bounded.
_LONGEST_STEP = 0.9
#: The tolerances are cut into this many pieces. The time for the bounds grows in proportion.
_PART_PIECES = 8


class _Rate(NamedTuple):
    """One state's equation in one position, as K affine forms of ``[x, 1]`` for each of Q pieces.

    Each form is ``centre + sum(slopes * e) +- rest``, as in affine.py.
    """

    centre: Floats  # (Q, K, n + 1)
    slopes: Floats  # (parameters, Q, K, n + 1)
    of_middle: Floats  # (Q, K, n + 1): the rest, with a margin for rounding
    of_radius: Floats  # (Q, K, n + 1): the greatest magnitudes, with the same


def cut_parts(family: Family) -> dict[str, list[float]]:
    """Cuts of the tolerances alone. Each halving goes to the part whose pieces still move most."""
    problem = family.problem
    with np.errstate(all="ignore"):
        rows = evaluate_on_pieces(family, {}, flow_rows)
    size = np.append(np.maximum(-problem.lower, problem.upper), 1)
    by_state = (np.abs(rows.slopes[family.conditions :, 0, :, :-1]) @ size).max(axis=1)
    # The root favours a fast state less than its speed would, as the errors of a slow one add up.
    moves = np.nan_to_num(np.sqrt(by_state / (problem.upper - problem.lower)).sum(axis=1)) ** 2
    pieces = np.ones(len(moves), int)
    while moves.any() and pieces.prod() < _PART_PIECES:
        pieces[np.argmax(moves / pieces**2)] *= 2
    counts = dict.fromkeys(problem.ranges, 1) | dict(zip(problem.tolerances, pieces, strict=True))
    return {name: np.linspace(0, 1, count + 1)[1:-1].tolist() for name, count in counts.items()}


class PulseEnclosure(Enclosure):
    """The bounds of each band. ``band_of`` (m,) gives each mode's band, counting from 0."""

    jumps = True

    def __init__(self, family: Family, cuts: Cuts, band_of: Ints) -> None:
        super().__init__(family, cuts)
        problem = self.problem
        self.band_of = band_of
        self._n = n = len(problem.lower)
        self._stops = is_unidirectional(problem)
        with np.errstate(all="ignore"):
            # Time is counted in samples from here on.
            self._rates = self.equations[:, :, :n] * problem.plant.sample_time
            hull = hull_on_pieces(family, cuts, flow_rows) * problem.plant.sample_time
        # The least and the most (Q, P, n, n + 1) of each coefficient, by both kinds of arithmetic.
        rates = self._rates
        self._parts = count_pieces(cuts, list(problem.tolerances))
        least = np.fmax(rates.centre - rates.radius, hull.least[:, :, :n])
        most = np.fmin(rates.centre + rates.radius, hull.most[:, :, :n])
        self._least = least.reshape(-1, self._parts, *least.shape[1:]).min(axis=0)
        self._most = most.reshape(-1, self._parts, *most.shape[1:]).max(axis=0)
        self._positions = least.shape[1]

    def remainder(self) -> Floats:
        return self._rates.rest @ np.abs(self.corners).max(axis=0)

    def excess(self) -> Floats:
        """None is needed, because `moves` follows the constraints through the sample."""
        return np.zeros(len(constraints(self.problem).h))

    def domains(self) -> Domains:
        """These have no rows, because `moves` follows ``[conduction]`` too."""
        return Domains(np.zeros((self.bands, 0, self._n)), np.zeros((self.bands, 0)))

    def moves(self, x: Floats, half: Floats, slack: Floats) -> Floats:
        # From here on, an array of faces has the shape (bands, Q, 2 n, M).
        start = np.hstack([x + half, half - x]).T
        # A stopped current is at zero, so its upper face is never below that.
        floor = np.where(np.append(self._stops, [False] * self._n)[:, None], -start, -np.inf)
        moved = np.zeros((self.bands, self._parts, *start.shape))
        disturbance = np.tile(self.problem.hardware.disturbance, 2)[:, None]
        slack = np.tile(slack, 2)[:, None]
        instants, allowed = self._schedule
        breach = np.full((self.bands, self._limits.shape[1], len(x)), -np.inf)
        with np.errstate(all="ignore"):
            for (begin, end), positions in zip(itertools.pairwise(instants), allowed, strict=True):
                before = np.maximum(moved, floor)
                length = (end - begin)[:, None, None, None]
                moved = before + length * self._slopes(start + before, positions, length)
                # A face is linear in time within a step, or flat at zero, so its ends are enough.
                furthest = np.maximum(before, moved).max(axis=1)
                faces = start + furthest + disturbance * end[:, None, None] + slack
                breach = np.maximum(breach, self._breach(faces, positions))
            # An upper face that ends below zero says that the current has stopped by then.
            moved = np.where(disturbance > 0, np.maximum(moved, floor) + disturbance, moved).max(
                axis=1
            )
        # An exact zero has met no rounding, and needs no slack.
        return np.concatenate([moved + slack * (moved != 0), breach], axis=1).mT

    def _slopes(self, faces: Floats, positions: Bools, length: Floats) -> Floats:
        """Speeds that outrun every state through a whole step from these faces.

        A speed at the step's start is raised by what the faces' own motion can add to it.
        """
        speed = self._speeds(faces, positions)
        others, own, amplification = self._coupling
        size = np.abs(speed)
        extra = length * (amplification @ size)
        # That bound holds, and so does this better one. A face that moves inwards adds nothing.
        extra = others @ np.maximum(speed + extra, 0) + own * (size + extra)
        return speed + length * (1 + MARGIN) * extra

    def _speeds(self, faces: Floats, positions: Bools) -> Floats:
        """The greatest outward speed of a state on each face."""
        n = self._n
        speeds = np.full(faces.shape, -np.inf)
        for position, bands in enumerate(positions.T):
            if not bands.any():
                continue
            own = faces[bands]
            one = np.ones_like(own[:, :, :1])
            box = (
                np.concatenate([-own[:, :, n:], one], axis=2),
                np.concatenate([own[:, :, :n], one], axis=2),
            )
            found = np.empty_like(own)
            for face in range(2 * n):
                j, sign = face % n, 1 if face < n else -1
                low, high = (side.copy() for side in box)
                low[:, :, j] = high[:, :, j] = sign * own[:, :, face]
                found[:, :, face] = self._greatest(position, j, sign, low, high)
            speeds[bands] = np.maximum(speeds[bands], found)
        return speeds

    def _greatest(self, position: int, j: int, sign: int, low: Floats, high: Floats) -> Floats:
        """The most of ``sign`` times state j's derivative, over boxes (bands, Q, n + 1, M)."""
        centre, slopes, of_middle, of_radius = self._forms[position][j]
        middle, radius = (high + low) / 2, np.abs(high - low) / 2
        by_forms = sign * centre @ middle + of_middle @ np.abs(middle) + of_radius @ radius
        for slope in slopes:
            by_forms += np.abs(slope @ middle)
        # Taking each coefficient on its own is looser as a rule, but it keeps an exact zero.
        least, most = (sign * end[:, position, j, :, None] for end in (self._least, self._most))
        terms = np.maximum(
            np.maximum(least * low, least * high), np.maximum(most * low, most * high)
        )
        return np.minimum(by_forms.max(axis=2), (terms + MARGIN * np.abs(terms)).sum(axis=2))

    def _breach(self, faces: Floats, positions: Bools) -> Floats:
        """By how much (bands, r, M) boxes (bands, 2 n, M) can break `_limits` in such positions."""
        worst = self._limits[..., :-1] @ faces[:, None] + self._limits[..., -1:]
        return np.where(positions[:, :, None, None], worst, -np.inf).max(axis=1)

    @cached_property
    def _limits(self) -> Floats:
        """Rows (P, r, 2 n + 1) of the faces that must stay at most 0, in each position.

        They are the constraints and then ``[conduction]``. The lower limit of a unidirectional
        state is left out, because its diode keeps that.
        """
        problem, n = self.problem, self._n
        allowed = constraints(problem)
        rows = np.column_stack([allowed.H, -allowed.h])
        rows = np.tile(
            np.delete(rows, n + np.flatnonzero(self._stops), axis=0), (self._positions, 1, 1)
        )
        if problem.conduction:
            diodes = evaluate_on_pieces(self.family, self.cuts, Family.conduction)
            outer = self.outer_rows(diodes)
            outer[..., -1] -= ~diodes.size.any(axis=(0, 3))  # it says nothing in this position
            rows = np.concatenate([rows, outer], axis=1)
        return np.dstack(
            [np.maximum(rows[..., :n], 0), np.maximum(-rows[..., :n], 0), rows[..., n]]
        )

    @cached_property
    def _forms(self) -> list[list[_Rate]]:
        """Each position's equations, without the pieces that repeat another's and unused slopes."""

        def distinct(position: int, j: int) -> _Rate:
            rates = self._rates[:, position, j]
            used = [slope for slope in rates.slopes if slope.any()]
            parts = np.stack([rates.centre, rates.rest, *used], axis=1)
            parts = np.unique(parts.reshape(-1, self._parts, *parts.shape[1:]), axis=0)
            centre, rest, *slopes = np.ascontiguousarray(parts.transpose(2, 1, 0, 3))
            size = np.abs(centre) + rest + sum(map(np.abs, slopes))
            return _Rate(centre, np.array(slopes), rest + MARGIN * size, size * (1 + MARGIN))

        return [[distinct(p, j) for j in range(self._n)] for p in range(self._positions)]

    @cached_property
    def _sensitivity(self) -> tuple[Floats, Floats]:
        """How much each face's speed can grow with each other face (2 n, 2 n), and with its own."""
        n = self._n
        least, most = self._least.min(axis=(0, 1))[:, :n], self._most.max(axis=(0, 1))[:, :n]
        same, opposite = (np.maximum(part, 0) * (1 - np.eye(n)) for part in (most, -least))
        own = np.maximum(most, -least).diagonal()
        return np.block([[same, opposite], [opposite, same]]), np.tile(own, 2)

    @cached_property
    def _fastest(self) -> float:
        """The rate of the fastest motion, per sample."""
        others, own = self._sensitivity
        total = others + np.diag(own)
        return np.abs(np.linalg.eigvals(total)).max() if np.isfinite(total).all() else np.inf

    @cached_property
    def _steps(self) -> int:
        return int(np.clip(_STEPS_PER_TIME_CONSTANT * self._fastest, _FEWEST_STEPS, _MOST_STEPS))

    @cached_property
    def _coupling(self) -> tuple[Floats, Floats, Floats]:
        """`_sensitivity`, and ``(I - h L)^-1 L`` for its sum ``L`` and the longest step ``h``."""
        others, own = self._sensitivity
        total = others + np.diag(own)
        amplification = total * np.nan
        if self._fastest / self._steps < _LONGEST_STEP:
            amplification = np.linalg.solve(np.eye(len(own)) - total / self._steps, total)
        return others, own[:, None], np.abs(amplification) * (1 + MARGIN)

    @cached_property
    def _schedule(self) -> tuple[Floats, Bools]:
        patterns = patterns_of(self.problem)
        assert patterns is not None
        return _schedule(patterns, self.band_of, self._steps)


def _schedule(patterns: Patterns, band_of: Ints, steps: int) -> tuple[Floats, Bools]:
    """The instants (K + 1, bands) between steps, and the positions (K, bands, P) allowed in each.

    An input has its inner value in the middle of the sample, and its outer value at both ends.
    """
    dead = patterns.dead_share
    turns = patterns.compare / (2 * patterns.timer.levels)  # when each input takes its inner value
    members = [turns[band_of == band] for band in range(band_of.max() + 1)]
    earliest = np.array([own.min(axis=0) for own in members])
    latest = np.array([own.max(axis=0) for own in members])
    even = np.tile(np.append(np.linspace(0, 1, steps + 1), dead), (len(members), 1))
    edges = np.hstack([earliest, latest + dead, 1 - latest, 1 - earliest + dead])
    instants = np.sort(np.hstack([even, np.minimum(edges, 1)]), axis=1).T
    # The last step decides whether a current has stopped, so steps without length are put first.
    instants = np.sort(np.where(np.diff(instants, axis=0, prepend=-1) > 0, instants, 0), axis=0)

    t = (instants[:-1, :, None] + instants[1:, :, None]) / 2
    after_an_edge = t < dead  # which may be at the sample's start, or just before it
    inner = after_an_edge | ((earliest < 1 / 2) & (t >= earliest) & (t <= 1 - earliest + dead))
    outer = after_an_edge | ((latest > 0) & ((t <= latest + dead) | (t >= 1 - latest)))
    is_inner = patterns.is_high != patterns.inverted
    return instants, np.where(is_inner, inner[:, :, None], outer[:, :, None]).all(axis=-1)
