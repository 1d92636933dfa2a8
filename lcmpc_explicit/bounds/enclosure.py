"""Proven bounds on one sample of every plant within the ranges and tolerances.

The sampled matrices are not affine in the parameters, so their corners bound nothing. The box of
parameters is cut into pieces, and on each the equations are evaluated in affine arithmetic.
`HeldEnclosure` is for parameters that hold still through the sample, and `jumps.JumpEnclosure`
lets the conditions jump within it. `pulses.PulseEnclosure` is for a timer's pulses.
docs/guarantees.md has the arguments.
"""

import itertools
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.bounds.affine import Affine, exponential
from lcmpc_explicit.bounds.domains import Domains, domains, stack_domains
from lcmpc_explicit.bounds.family import Family
from lcmpc_explicit.bounds.pieces import Cuts, evaluate_on_pieces, flow_rows
from lcmpc_explicit.problem.views import constraints, has_diodes

MARGIN = 1e-9  # of a bound's size; outweighs float64 rounding


class Enclosure(ABC):
    """What a shield needs to know of a family. A bound that cannot be found is NaN or infinite.

    The modes are grouped into bands, and each band's bounds hold for all of its modes. Without a
    timer, each mode is a band of its own.
    """

    jumps: bool  # whether the bounds hold for conditions that jump within the sample

    def __init__(self, family: Family, cuts: Cuts) -> None:
        self.family, self.problem, self.cuts = family, family.problem, cuts
        self.band_of: Ints = np.arange(len(self.problem.plant.A))
        with np.errstate(all="ignore"):
            self.equations = evaluate_on_pieces(family, cuts, flow_rows)
        # The corners (2^n, n + 1) of the box, each followed by a 1.
        ends = zip(self.problem.lower, self.problem.upper, strict=True)
        self.corners = np.array([*itertools.product(*ends, [1])])

    @property
    def bands(self) -> int:
        return int(self.band_of.max()) + 1

    @abstractmethod
    def moves(self, x: Floats, half: Floats, slack: Floats) -> Floats:
        """Bounds (bands, M, 2 n + r) on a sample from the boxes ``x +- half``, convex in ``x``.

        The first n say how far the next state can lie above the box, and the next n how far below
        it. They include the disturbance, and ``slack`` (n,) for the caller's rounding. The other r
        must be at most 0 for the band to act from that box.
        """

    @abstractmethod
    def remainder(self) -> Floats:
        """How much (pieces, P, n) of the bound on each state finer cuts might take away."""

    @abstractmethod
    def excess(self) -> Floats | None:
        """For each constraint, the most by which a sample from the box rises over its chord."""

    @abstractmethod
    def domains(self) -> Domains:
        """Within the box, where each band keeps ``[conduction]`` for every plant."""

    def outer_rows(self, rows: Affine) -> Floats:
        """One row (m, k, n + 1) that is above those of all the pieces, all over the box."""
        mean, corners = rows.centre.mean(axis=0), self.corners.T
        # What a piece can exceed the mean by is convex in the state, so it is greatest at a corner.
        above = (rows.centre - mean) @ corners + np.abs(rows.slopes @ corners).sum(axis=0)
        above += (rows.rest + MARGIN * rows.size) @ np.abs(corners)
        mean[..., -1] += above.max(axis=(0, 3))
        return mean


class SampledEnclosure(Enclosure):
    """For modes that hold one position through the sample, from bounds on the sampled plant."""

    @abstractmethod
    def highest(self, mode: int, rows: Floats, x: Floats) -> Floats:
        """Upper bounds (M, r) on ``rows @ next state`` from ``x`` (M, n), convex in ``x``."""

    @abstractmethod
    def gain(self, mode: int) -> Floats:
        """An upper bound (n, n) on the magnitude of each entry of the sampled ``A``."""

    @abstractmethod
    def bulge(self) -> Floats:
        """The most (m, n) by which each state strays from its chord, in a sample from the box."""

    @abstractmethod
    def rows_after(self, rows: Affine, outer: Floats) -> Floats:
        """Rows (m, k, n + 1) that bound ``rows`` of the next state, from a state in the box.

        ``outer`` are rows of that shape which bound ``rows`` themselves all over the box.
        """

    def moves(self, x: Floats, half: Floats, slack: Floats) -> Floats:
        rows = np.vstack([np.eye(len(half)), -np.eye(len(half))])
        beyond = self.problem.hardware.disturbance + slack - half
        found = []
        for mode in range(self.bands):
            of_centre = self.highest(mode, rows, x) - x @ rows.T
            found.append(of_centre + np.tile(self.gain(mode) @ half + beyond, 2))
        return np.array(found)

    def excess(self) -> Floats | None:
        if not self.family.continuous:
            return None
        H = constraints(self.problem).H
        return np.nan_to_num(np.abs(H) @ self.bulge().max(axis=0), nan=1e300)

    def domains(self) -> Domains:
        problem, n = self.problem, len(self.problem.lower)
        if not has_diodes(problem):
            return domains(problem)
        with np.errstate(all="ignore"):
            rows = evaluate_on_pieces(self.family, self.cuts, Family.conduction)
            size = rows.size.max(axis=0)[..., :n]
            rise = (size @ self.bulge()[..., None])[..., 0] if self.family.continuous else 0.0
            outer = self.outer_rows(rows)
            at_start = _raised(outer, rise)
            at_end = _raised(
                self.rows_after(rows, outer), rise + size @ problem.hardware.disturbance
            )
        # Both ends of a sample lie in the box, so a condition that holds all over it needs no row.
        needed = ((at_start @ self.corners.T).max(axis=2) > 0) & rows.size.any(axis=(0, 3))
        return stack_domains(
            [np.vstack([at_start[u, k], at_end[u, k]]) for u, k in enumerate(needed)]
        )


def _raised(rows: Floats, rise: Floats | float) -> Floats:
    """The rows with ``rise`` added. One that is not finite becomes a row that no state keeps."""
    rows = rows.copy()
    rows[..., -1] += rise
    return np.where(np.isfinite(rows).all(axis=2, keepdims=True), rows, np.eye(rows.shape[2])[-1])


class HeldEnclosure(SampledEnclosure):
    """Every parameter holds still through the sample, so each plant has one exponential."""

    jumps = False

    @cached_property
    def _step(self) -> Affine:
        """``[A b]`` (pieces, m, n, n + 1) of every sampled plant."""
        step = self.equations
        if self.family.continuous:
            with np.errstate(all="ignore"):
                step = exponential(step * self.problem.plant.sample_time)
        return step[:, :, :-1]

    def highest(self, mode: int, rows: Floats, x: Floats) -> Floats:
        points, highest = np.vstack([x.T, np.ones(len(x))]), np.full((len(rows), len(x)), -np.inf)
        for piece in range(len(self._step.centre)):
            step = self._step[piece, mode]
            spread = np.abs(rows @ step.slopes @ points).sum(axis=0)
            spread += np.abs(rows) @ step.rest @ np.abs(points)
            highest = np.maximum(highest, rows @ step.centre @ points + spread)
        return highest.T

    def gain(self, mode: int) -> Floats:
        return self._step[:, mode].size.max(axis=0)[:, :-1]

    def remainder(self) -> Floats:
        return self._step.rest @ np.abs(self.corners).max(axis=0)

    def rows_after(self, rows: Affine, outer: Floats) -> Floats:
        n = len(self.problem.lower)
        return self.outer_rows(rows[..., :n] @ self._step + rows[..., n:] * np.eye(n + 1)[n])

    def bulge(self) -> Floats:
        from scipy.linalg import expm

        problem, n = self.problem, len(self.problem.lower)
        flow, time = self.equations[:, :, :n], problem.plant.sample_time
        half = (problem.upper - problem.lower) / 2
        middle = np.append(problem.upper + problem.lower, 2) / 2
        A = flow.size[..., :n]
        rate = np.abs(flow.centre @ middle) + flow.radius @ np.abs(middle) + A @ half
        # The second derivative starts at A x', and obeys d/dt x'' = A x''.
        majorant = np.where(
            np.eye(n, dtype=bool), np.maximum(flow.centre + flow.radius, 0)[..., :n], A
        )
        with np.errstate(all="ignore"):
            growth = expm(majorant.max(axis=0) * time * half / half[:, None]) * half[:, None] / half
        bend = (np.abs(growth) @ A @ rate[..., None])[..., 0].max(axis=0)
        return bend * time**2 / 8 * (1 + MARGIN)
