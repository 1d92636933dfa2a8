"""Ellipsoids given by a centre and a quadratic form."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from lcmpc_explicit.arrays import Bools, Floats
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.geometry.validation import frozen, points


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """The set of x with ``(x - center)' shape (x - center) <= 1``.

    Attributes
    ----------
    center : (n,) array
    shape : (n, n) array
        Symmetric and positive definite.
    """

    center: Floats
    shape: Floats

    def __post_init__(self) -> None:
        center = frozen(self.center, (None,), "the ellipsoid's center")
        shape = frozen(self.shape, (len(center), len(center)), "the ellipsoid's shape")
        scale = np.sqrt(np.abs(np.outer(shape.diagonal(), shape.diagonal())))
        if np.any(np.abs(shape - shape.T) > 1e-9 * scale):
            raise InputError("the ellipsoid's shape must be symmetric")
        try:
            np.linalg.cholesky(shape)
        except np.linalg.LinAlgError:
            raise InputError("the ellipsoid's shape must be positive definite") from None
        object.__setattr__(self, "center", center)
        object.__setattr__(self, "shape", shape)

    def contains(self, x: ArrayLike) -> Bools:
        """Tell whether a point (n,), or each of several (M, n), lies in the set."""
        z = points(x, len(self.center)) - self.center
        return np.sum((z @ self.shape) * z, axis=-1) <= 1

    def support(self, directions: Floats) -> Floats:
        """Return the largest value of ``d @ x`` over the set for each row d of (K, n)."""
        stretched = np.linalg.solve(np.linalg.cholesky(self.shape), directions.T)
        return directions @ self.center + np.linalg.norm(stretched, axis=0)

    def volume(self) -> float:
        """Return the volume: a length for one state, an area for two."""
        half = len(self.center) / 2
        ball = math.pi**half / math.gamma(half + 1)
        return ball * math.exp(-np.linalg.slogdet(self.shape)[1] / 2)
