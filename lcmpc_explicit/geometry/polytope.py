"""Polytopes given by their rows."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from lcmpc_explicit.arrays import Bools, Floats
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.geometry.hull import (
    cdd_vertices,
    first_of_each,
    hull_normals,
    hull_volume,
    qhull_vertices,
)
from lcmpc_explicit.geometry.support import support
from lcmpc_explicit.geometry.validation import frozen, points


@dataclass(frozen=True, eq=False)
class Polytope:
    """The set of x with ``H x <= h``.

    Attributes
    ----------
    H : (r, n) array
    h : (r,) array
    """

    H: Floats
    h: Floats

    def __post_init__(self) -> None:
        H = frozen(self.H, (None, None), "the polytope's H")
        object.__setattr__(self, "H", H)
        object.__setattr__(self, "h", frozen(self.h, (len(H),), "the polytope's h"))

    def contains(self, x: ArrayLike) -> Bools:
        """Tell whether a point (n,), or each of several (M, n), lies in the set."""
        return np.all(points(x, self.H.shape[1]) @ self.H.T <= self.h, axis=-1)

    def vertices(self) -> Floats:
        """Return the vertices (v, n): anticlockwise for two states, none for an empty set.

        Their number grows quickly with the dimension; beyond five states this can take long.
        """
        unit, middle, half = self._unit_vertices()
        unit = unit[first_of_each(unit)]
        if unit.shape[1] == 2 and len(unit):
            spokes = unit - unit.mean(axis=0)
            unit = unit[np.argsort(np.arctan2(spokes[:, 1], spokes[:, 0]))]
        return middle + unit * half

    def volume(self) -> float:
        """Return the volume: a length for one state, an area for two."""
        unit, _, half = self._unit_vertices()
        return hull_volume(unit) * float(np.prod(half))

    def _unit_vertices(self) -> tuple[Floats, Floats, Floats]:
        """Return the vertices scaled to the bounding box, and that box's middle and half width."""
        n = self.H.shape[1]
        extremes = self._extremes()
        if extremes is None:
            return np.empty((0, n)), np.zeros(n), np.ones(n)
        middle = (extremes.max(axis=0) + extremes.min(axis=0)) / 2
        half = np.ptp(extremes, axis=0) / 2
        half[half == 0] = 1
        if n == 1:
            return (extremes - middle) / half, middle, half
        H, h = _unit_rows(self.H * half, self.h - self.H @ middle)
        # cdd is quick on small sets, and the only one of the two that takes flat ones.
        if n <= 3 and len(h) <= 100 and _spans(found := cdd_vertices(H, h), H, h):
            return found, middle, half
        ball = _minimise(-np.eye(n + 1)[n], np.column_stack([H, np.ones(len(H))]), h)
        flat = ball is None or ball[n] < 1e-10
        found = cdd_vertices(H, h) if ball is None or flat else qhull_vertices(H, h, ball[:n])
        return found, middle, half

    def _extremes(self) -> Floats | None:
        """Return points (2n, n) that touch each wall of the bounding box; None if empty."""
        n = self.H.shape[1]
        if np.any(self.h[~self.H.any(axis=1)] < 0):
            return None
        # The distance along each axis to the nearest row sets that axis's unit.
        offset = np.abs(self.h)
        steepest = np.max(np.abs(self.H[offset > 0]) / offset[offset > 0, None], axis=0, initial=0)
        unit = 1 / np.where(steepest > 0, steepest, 1)
        H, h = _unit_rows(self.H * unit, self.h)
        found = []
        for goal in np.vstack([np.eye(n), -np.eye(n)]):
            if (x := _minimise(goal, H, h)) is None:
                return None
            found.append(x * unit)
        return np.array(found)


def _unit_rows(H: Floats, h: Floats) -> tuple[Floats, Floats]:
    """Scale rows to unit length, dropping those that are zero."""
    length = np.linalg.norm(H, axis=1)
    keep = length > 0
    return H[keep] / length[keep, None], h[keep] / length[keep]


def _minimise(goal: Floats, H: Floats, h: Floats) -> Floats | None:
    """Return a minimiser of ``goal @ x`` over ``H x <= h``, or None if there is no such x."""
    from scipy.optimize import linprog

    result = linprog(goal, H, h, bounds=(None, None), options={"presolve": False})
    if result.status not in (0, 2):
        raise InputError("the polytope is unbounded: add rows that bound every state")
    return result.x if result.status == 0 else None


def _spans(found: Floats, H: Floats, h: Floats) -> bool:
    """Tell whether the hull of the points is the whole polytope, which lies in the unit box."""
    normals = hull_normals(found)
    if not len(normals) or np.any(found @ H.T > h + 1e-9):
        return False
    corner = np.full(H.shape[1], 2.0)
    reach = support(H, h, normals, (-corner, corner))
    return bool(np.all(reach <= (found @ normals.T).max(axis=0) + 1e-9))
