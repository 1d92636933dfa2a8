"""Proven bounds on one sample of every plant within the ranges and tolerances.

The sampled matrices are not affine in the parameters, so their corners bound nothing. The box of
parameters is cut into pieces, and on each the equations and their exponential are evaluated in
affine arithmetic. docs/guarantees.md has the argument.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from lcmpc_explicit.arrays import Floats
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem.affine import Affine, exponential
from lcmpc_explicit.problem.domains import Domains, domains, stack_domains
from lcmpc_explicit.problem.family import Family
from lcmpc_explicit.problem.views import constraints

# For each range or tolerance, the shares of it at which it is cut, in rising order.
Cuts = Mapping[str, Sequence[float]]
_MOST_PIECES = 256
_UNBOUNDED = 1e6  # of a step
_FINE = 0.01  # of a step: a remainder that is not worth more pieces


class Enclosure:
    """``step`` (pieces, m, n, n + 1) holds ``[A b]`` of every sampled plant of a family."""

    def __init__(self, family: Family, cuts: Cuts) -> None:
        self._family, self._cuts, n = family, cuts, len(family.problem.lower)
        with np.errstate(all="ignore"):
            self._given = self.step = _matrices(family, cuts, _flow_rows)
            if family.continuous:
                self.step = exponential(self._given * family.problem.plant.sample_time)
        self.step = self.step[:, :, :n]

    def highest(self, mode: int, rows: Floats, x: Floats) -> Floats:
        """Upper bounds (M, r) on ``rows @ next state`` from ``x`` (M, n), convex in ``x``."""
        points, highest = np.vstack([x.T, np.ones(len(x))]), np.full((len(rows), len(x)), -np.inf)
        for piece in range(len(self.step.centre)):
            step = self.step[piece, mode]
            spread = np.abs(rows @ step.slopes @ points).sum(axis=0) + np.abs(
                rows
            ) @ step.rest @ np.abs(points)
            highest = np.maximum(highest, rows @ step.centre @ points + spread)
        return highest.T

    def gain(self, mode: int) -> Floats:
        """An upper bound (n, n) on the magnitude of each entry of ``A``."""
        return self.step[:, mode].size.max(axis=0)[:, :-1]

    def excess(self) -> Floats | None:
        """For each constraint, the most by which a sample from the box rises over its chord."""
        if not self._family.continuous:
            return None
        return np.nan_to_num(
            np.abs(constraints(self._family.problem).H) @ self._bulge().max(axis=0), nan=1e300
        )

    def domains(self) -> Domains:
        """Within the box, where each mode keeps ``[conduction]`` for every plant."""
        problem, n = self._family.problem, len(self._family.problem.lower)
        if not problem.conduction:
            return domains(problem)
        corners = np.array(
            [*itertools.product(*zip(problem.lower, problem.upper, strict=True), [1])]
        )
        with np.errstate(all="ignore"):
            start = _matrices(self._family, self._cuts, Family.conduction)
            last = start[..., n:] * np.eye(n + 1)[n]
            size = start.size.max(axis=0)[..., :n]
            bulge = (size @ self._bulge()[..., None])[..., 0] if self._family.continuous else 0.0
            first, most = _outer_rows(start, corners, bulge)
            moved = bulge + size @ problem.hardware.disturbance
            second = _outer_rows(start[..., :n] @ self.step + last, corners, moved)[0]
        # Both ends of a sample lie in the box, so a condition that holds all over it needs no row.
        needed = ~(most <= 0) & start.size.any(axis=(0, 3))
        return stack_domains([np.vstack([first[u, k], second[u, k]]) for u, k in enumerate(needed)])

    def _bulge(self) -> Floats:
        """The most (m, n) by which each state strays from its chord, in a sample from the box."""
        from scipy.linalg import expm

        problem, n = self._family.problem, len(self._family.problem.lower)
        flow, time = self._given[:, :, :n], problem.plant.sample_time
        half, middle = (
            (problem.upper - problem.lower) / 2,
            np.append(problem.upper + problem.lower, 2) / 2,
        )
        A = flow.size[..., :n]
        rate = np.abs(flow.centre @ middle) + flow.radius @ np.abs(middle) + A @ half
        # The second derivative starts at A x', and obeys d/dt x'' = A x''.
        majorant = np.where(
            np.eye(n, dtype=bool), np.maximum(flow.centre + flow.radius, 0)[..., :n], A
        )
        with np.errstate(all="ignore"):
            growth = expm(majorant.max(axis=0) * time * half / half[:, None]) * half[:, None] / half
        bend = (np.abs(growth) @ A @ rate[..., None])[..., 0].max(axis=0)
        return bend * time**2 / 8 * (1 + 1e-9)


def _outer_rows(rows: Affine, corners: Floats, extra: Floats | float) -> tuple[Floats, Floats]:
    """One row (m, k, n + 1) above all pieces' ``rows`` plus ``extra`` in the box, and its most."""
    mean = rows.centre.mean(axis=0)
    # What a piece can exceed the mean by is convex in the state, so it is greatest at a corner.
    above = (rows.centre - mean) @ corners.T + np.abs(rows.slopes @ corners.T).sum(axis=0)
    above += (rows.rest + 1e-9 * rows.size) @ np.abs(corners.T)
    mean[..., -1] += above.max(axis=(0, 3)) + extra
    mean = np.where(np.isfinite(mean).all(axis=2, keepdims=True), mean, np.eye(mean.shape[2])[-1])
    return mean, (mean @ corners.T).max(axis=2)


def _sides(family: Family, cuts: Cuts) -> list[Floats]:
    """Each parameter's pieces (pieces, 2). With the cuts in any order, they cover its range."""
    sides = []
    for name, least, most in zip(family.names, family.lower, family.upper, strict=True):
        edges = [least, *(least + share * (most - least) for share in cuts.get(name, ())), most]
        sides.append(np.array(list(itertools.pairwise(edges))))
    return sides


def _widest(family: Family, cuts: Cuts) -> float:
    """The sum over the parameters of the widest piece, relative to the values in it."""
    return sum(
        (np.ptp(side, axis=1) / abs(side).max(axis=1)).max() for side in _sides(family, cuts)
    )


def _flow_rows(family: Family, point: Sequence[Any]) -> list[list[list[Any]]]:
    """For each mode, the file's ``[A b]`` over a row of zeros."""
    n = len(family.problem.lower)
    return [[*rows[:n], [0.0] * (n + 1)] for rows in family.rows(point)]


def _matrices(family: Family, cuts: Cuts, rows_at: Callable[..., list[list[list[Any]]]]) -> Affine:
    """Each mode's rows on each piece: shape (pieces, m, rows, n + 1)."""
    k, n = len(family.names), len(family.problem.lower)
    low, high = np.array(list(itertools.product(*_sides(family, cuts)))).T
    slack = 2.0**-50 * (np.abs(low) + np.abs(high))
    point = [
        Affine((low[i] + high[i]) / 2, np.outer(np.eye(k)[i], high[i] - low[i]) / 2, slack[i])
        for i in range(k)
    ]
    modes = rows_at(family, point)
    entries = [point[0].lift(entry) for rows in modes for row in rows for entry in row]

    def gather(part: str) -> Floats:
        values = np.stack([getattr(entry, part) for entry in entries], axis=-1)
        return values.reshape(*values.shape[:-1], len(modes), -1, n + 1)

    return Affine(gather("centre"), gather("slopes"), gather("rest"))


def choose_cuts(family: Family) -> dict[str, list[float]]:
    """Double the pieces of one parameter after another, each time where it helps most."""
    problem, cuts = family.problem, {name: list[float]() for name in family.names}
    size = np.append(np.maximum(np.abs(problem.lower), np.abs(problem.upper)), 1)
    change = np.abs(problem.plant.A - np.eye(len(size) - 1)) @ size[:-1] + np.abs(
        problem.plant.b[0]
    )
    unit = np.maximum(change.max(axis=0), 1e-9 * size[:-1])

    def looseness(trial: Cuts) -> float:
        with np.errstate(all="ignore"):
            rest = np.nan_to_num(Enclosure(family, trial).step.rest @ size / unit, nan=np.inf)
        if not rest.max() < _UNBOUNDED:  # then no one cut may help, so narrow the widest piece
            return _UNBOUNDED * (1e3 + _widest(family, trial))
        return float(rest.max(axis=1).mean(axis=0).sum() + rest.max())

    found = looseness(cuts)
    while found > _FINE and 2 * math.prod(len(one) + 1 for one in cuts.values()) <= _MOST_PIECES:
        trials = []
        for name, least, most in zip(family.names, family.lower, family.upper, strict=True):
            even = np.linspace(0, 1, 2 * len(cuts[name]) + 3)[1:-1]
            trials.append(cuts | {name: even.tolist()})
            if least * most > 0 and not 0.5 < most / least < 2:  # a load often spans decades
                trials.append(
                    cuts | {name: (((most / least) ** even - 1) / (most / least - 1)).tolist()}
                )
        found, cuts = min(((looseness(one), one) for one in trials), key=lambda pair: pair[0])
    if not np.isfinite(Enclosure(family, cuts).step.size).all():
        raise InputError(
            "[ranges]: the equations cannot be bounded over the ranges and tolerances; narrow the "
            "range of any parameter that a divisor, a root or a logarithm depends on"
        )
    return cuts
