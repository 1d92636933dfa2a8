"""Proven bounds on one sample in which the conditions may jump at any instants.

Such a sample has no single exponential. So each piece of the tolerances gets one fixed
**reference plant** in the middle of its plants, and the rest is treated as an input to it:

    z(1) = Phi(1) z(0) + the integral over s of Phi(1 - s) Delta(s) z(s).

Here time is counted in samples, ``z`` is the state in half widths from the middle of the box
followed by a 1, ``Phi`` is the reference plant's exponential, and ``Delta(s)`` is what the plant in
force at ``s`` differs from the reference by. With the reference's own path in place of ``z(s)``,
the worst ``Delta`` can be chosen at each instant apart, and the trapezoid rule sums that. What is
left is of second order in ``Delta``. docs/guarantees.md has the argument in full.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.bounds.affine import Affine
from lcmpc_explicit.bounds.enclosure import MARGIN, Enclosure, HeldEnclosure, SampledEnclosure
from lcmpc_explicit.bounds.family import Family
from lcmpc_explicit.bounds.pieces import Cuts, count_pieces, refine_cuts
from lcmpc_explicit.bounds.pulses import PulseEnclosure, cut_parts
from lcmpc_explicit.problem.views import half_width

_TURN = 0.25  # radians of the fastest motion between two knots; the trapezoid rule then errs by 2 %
_LONGEST_STEP = 0.25  # of a sample, between two knots
_MOST_KNOTS = 48  # in each half of the sample; a faster plant gets longer steps and looser bounds
_MOST_RATE = 1e12  # of any motion, per sample; no bound is attempted beyond it
# Each squaring in an exponential doubles its rounding, so a slow motion beside a fast one errs in
# proportion to the fast rate. Errors of up to 2^-55 times that rate have been measured.
_STIFF_ROUNDING = 2.0**-50


class _Reference(NamedTuple):
    """The reference plant of each of Q pieces of the tolerances, in each of m modes.

    The last three fields are bounds on magnitudes, as matrices that multiply ``|z(0)|``.
    """

    flow: Floats  # (Q, m, n + 1, n + 1): dz/ds = flow z
    transition: Floats  # (K, Q, m, n + 1, n + 1): Phi at each knot
    integral: Floats  # (Q, m, n + 1, n + 1): of |Phi| over the sample
    error: Floats  # the same shape: how far any plant gets from the reference's path
    rest: Floats  # the same shape: what the trapezoid rule's sum leaves out at the sample's end
    bulge: Floats  # the same shape: how far any plant gets from its own chord


def enclose(
    family: Family, cuts: Cuts | None = None, jumps: bool = True, band_of: Ints | None = None
) -> Enclosure:
    """The family's bounds on these cuts, or on the best that are found.

    Nothing can jump within a sample of a discrete-time plant, or of one without ranges. A timer's
    modes are bounded in bands, and ``band_of`` gives each mode's; by default it has its own.
    """
    kind: Callable[[Family, Cuts], Enclosure] = HeldEnclosure
    if family.problem.timer:
        own = np.arange(len(family.problem.plant.A))
        kind = partial(PulseEnclosure, band_of=own if band_of is None else band_of)
    elif jumps and family.continuous and family.conditions:
        kind = JumpEnclosure
    if cuts is None:
        fixed = cut_parts(family) if family.problem.timer else None
        cuts = refine_cuts(family, lambda trial: kind(family, trial).remainder(), fixed)
    return kind(family, cuts)


class JumpEnclosure(SampledEnclosure):
    """The conditions take any values at any instants; the parts hold still through the sample."""

    jumps = True

    def __init__(self, family: Family, cuts: Cuts) -> None:
        super().__init__(family, cuts)
        problem, n = family.problem, len(family.problem.lower)
        self._half, self._middle = half_width(problem), (problem.upper + problem.lower) / 2
        self._to_state = np.diag(np.append(self._half, 1))  # from z to the state followed by a 1
        self._to_state[:n, n] = self._middle
        with np.errstate(all="ignore"):
            rates = self.equations * (problem.plant.sample_time / np.append(self._half, 1)[:, None])
        # Each plant's dz/ds from its state: (pieces of the ranges, Q, m, n + 1, n + 1).
        shape = (count_pieces(cuts, list(problem.ranges)), -1, *rates.centre.shape[1:])
        self._rates = Affine(
            rates.centre.reshape(shape),
            rates.slopes.reshape(len(rates.slopes), *shape),
            rates.rest.reshape(shape),
        )

    def highest(self, mode: int, rows: Floats, x: Floats) -> Floats:
        reference, weights = self._reference, np.convolve(np.diff(self._knots), [0.5, 0.5])
        z = np.vstack([((x - self._middle) / self._half).T, np.ones(len(x))])
        rows = np.column_stack([rows * self._half, rows @ self._middle])
        highest = np.full((len(rows), len(x)), -np.inf)
        for piece, flow in enumerate(reference.flow[:, mode]):
            rates, transition = self._rates[:, piece, mode], reference.transition[:, piece, mode]
            total = rows @ transition[-1] @ z
            total += np.abs(rows) @ reference.rest[piece, mode] @ np.abs(z)
            for weight, before, after in zip(weights, transition, transition[::-1], strict=True):
                path, effect = before @ z, rows @ after
                worst = _greatest(effect, rates, self._to_state @ path)
                total += weight * (worst - effect @ flow @ path)
            highest = np.maximum(highest, total)
        return highest.T

    def gain(self, mode: int) -> Floats:
        size = np.abs(self._reference.transition[-1, :, mode]) + self._reference.error[:, mode]
        return size.max(axis=0)[:-1, :-1] * self._half[:, None] / self._half

    def bulge(self) -> Floats:
        return self._reference.bulge.sum(axis=-1).max(axis=0)[:, :-1] * self._half

    def remainder(self) -> Floats:
        reference = self._reference
        of_equations = reference.integral @ self._rates.rest @ np.abs(self.corners).max(axis=0)
        found = (of_equations + reference.rest.sum(axis=-1))[..., :-1] * self._half
        return found.reshape(-1, *found.shape[2:])

    def rows_after(self, rows: Affine, outer: Floats) -> Floats:
        """The plant at the sample's end need not be the one that led there, so ``outer`` counts."""
        step = self._reference.transition[-1].mean(axis=0)
        found = outer @ self._to_state @ step @ np.linalg.inv(self._to_state)
        for mode, own in enumerate(outer):
            # The bound is convex in the state, so it passes a linear one by most at a corner.
            bound = self.highest(mode, own[:, :-1], self.corners[:, :-1]) + own[:, -1]
            found[mode, :, -1] += (bound - self.corners @ found[mode].T).max(axis=0)
        return found

    @cached_property
    def _flows(self) -> tuple[Floats, Floats]:
        """The reference plants, and the most by which any plant's entries differ from theirs."""
        rates, to_state = self._rates, self._to_state
        with np.errstate(all="ignore"):
            centre = rates.centre @ to_state
            radius = np.abs(rates.slopes @ to_state).sum(axis=0) + rates.rest @ np.abs(to_state)
            least, most = (centre - radius).min(axis=0), (centre + radius).max(axis=0)
            if not np.abs([least, most]).max() < _MOST_RATE:
                return np.zeros_like(most), np.full_like(most, np.nan)
        return (most + least) / 2, (most - least) / 2 + MARGIN * np.abs(most + least)

    @cached_property
    def _knots(self) -> Floats:
        return _choose_knots(self._flows[0])

    @cached_property
    def _reference(self) -> _Reference:
        with np.errstate(all="ignore"):
            return _bound_reference(*self._flows, self._knots)


def _greatest(rows: Floats, rates: Affine, points: Floats) -> Floats:
    """The most (r, M) of ``rows @ rates @ points`` over the pieces, along the first axis."""
    values = rows @ rates.centre @ points + np.abs(rows) @ rates.rest @ np.abs(points)
    for slopes in rows @ rates.slopes:
        if slopes.any():
            values += np.abs(slopes @ points)
    return values.max(axis=0)


def _choose_knots(flows: Floats) -> Floats:
    """Instants from 0 to 1, symmetric about the middle, that follow every motion of the plant.

    A motion that has died away needs no knots, so a stiff plant has many only near both ends.
    Any knots give true bounds.
    """
    eigenvalues = np.linalg.eigvals(flows)
    rates, decays, turn = np.abs(eigenvalues), np.maximum(-eigenvalues.real, 0), _TURN
    while True:
        knots = [0.0]
        while knots[-1] < 0.5 and len(knots) <= _MOST_KNOTS:
            fastest = (rates * np.exp(-decays * knots[-1] / 2)).max()
            knots.append(min(knots[-1] + turn / max(fastest, turn / _LONGEST_STEP), 0.5))
        if knots[-1] == 0.5:
            return np.append(knots, 1 - np.array(knots[-2::-1]))
        turn *= 2


def _bound_reference(flow: Floats, spread: Floats, knots: Floats) -> _Reference:
    """The bounds for reference plants ``flow``, from which no plant differs by over ``spread``."""
    from scipy.linalg import expm

    instants, steps = knots.reshape(-1, 1, 1, 1, 1), np.diff(knots).reshape(-1, 1, 1, 1, 1)
    transition, eye = expm(flow * instants), np.eye(flow.shape[-1])
    # The most that Phi, its derivative and its second derivative can be between two knots.
    growth = _greatest_transition(flow * steps)
    size, slope, bend = (np.abs(transition[:-1] @ M) @ growth for M in (eye, flow, flow @ flow))
    size = np.minimum(size, _between_knots(transition, bend, steps))

    # Let e be the distance from the reference's path. Up to the end of each step,
    # |e| <= integral spread (|path| + |e|), where integral is that of |Phi|.
    integrals, paths = np.cumsum(steps * size, axis=0), np.maximum.accumulate(size)
    errors = _sum_of_powers(integrals @ spread) @ integrals @ spread @ paths
    path, error = paths[-1], errors[-1]

    # The trapezoid rule errs by step^3 / 12 times its integrand's second derivative. The knots are
    # symmetric, so reversing a bound on Phi(s) gives the one on Phi(1 - s).
    curvature = bend[::-1] @ spread @ size + 2 * slope[::-1] @ spread @ slope
    curvature += size[::-1] @ spread @ bend
    second_order = size[::-1] @ spread @ errors
    rest = (steps**3 / 12 * curvature + steps * second_order).sum(axis=0) + MARGIN * path

    # A jump puts a corner in the path. A function whose slope is at most g in magnitude stays
    # within g / 2 of its chord, and e also stays within twice its own bound of that.
    off_chord = transition - eye - instants * (transition[-1] - eye)
    smooth = _between_knots(off_chord, bend, steps).max(axis=0)
    corners = np.minimum((np.abs(flow) @ error + spread @ (path + error)) / 2, 2 * error)
    bulge = smooth + corners

    fastest = np.abs(flow[..., :-1]).sum(axis=-1).max(axis=-1)[..., None, None]
    lost = _STIFF_ROUNDING * fastest * path
    return _Reference(flow, transition, integrals[-1], error + lost, rest + lost, bulge + 2 * lost)


def _between_knots(values: Floats, bend: Floats, steps: Floats) -> Floats:
    """The greatest magnitude in each step, from the values at its ends and a bound on the bend."""
    at_ends = np.maximum(np.abs(values[:-1]), np.abs(values[1:]))
    return (at_ends + steps**2 / 8 * bend) * (1 + MARGIN)


def _greatest_transition(flow: Floats) -> Floats:
    """A bound on each entry's magnitude in ``exp(flow s)``, for all s from 0 to 1.

    Over a short time ``exp(|flow| s)`` is such a bound. The time is then doubled again and again,
    so that the decay of a fast motion is not taken for growth.
    """
    from scipy.linalg import expm

    fastest = np.abs(flow[..., :-1]).sum(axis=-1).max()
    doublings = int(np.ceil(np.log2(max(fastest / (3.7 * _TURN), 1))))
    short = flow * 0.5**doublings
    bound, transition = np.abs(expm(np.abs(short))), expm(short) if doublings else short
    for _ in range(doublings):
        bound, transition = np.maximum(bound, np.abs(transition) @ bound), transition @ transition
    return bound * (1 + MARGIN)


def _sum_of_powers(M: Floats) -> Floats:
    """``I + M + M^2 + ...`` for matrices without a negative entry; NaN where that diverges."""
    eye = np.eye(M.shape[-1])
    finite = np.isfinite(M).all(axis=(-2, -1), keepdims=True)
    radius = np.abs(np.linalg.eigvals(np.where(finite, M, eye))).max(axis=-1)
    converges = (radius < 0.999)[..., None, None]  # any nearer to 1, and rounding would count
    return np.where(converges, np.abs(np.linalg.inv(eye - np.where(converges, M, 0))), np.nan)
