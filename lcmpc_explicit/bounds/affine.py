"""Affine arithmetic: values that depend on uncertain parameters, with a proven remainder.

A value stands for ``centre + sum(slopes[k] * e[k]) +- rest``, where each ``e[k]`` is anywhere from
-1 to 1 and is the same in every value. Unlike intervals, this keeps the cancellation in a quotient
such as ``(Vin - v) / L``.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from lcmpc_explicit.arrays import Floats

_ROUNDING = 2.0**-44  # of a result's size; hundreds of times what one float64 operation can lose
_TERMS = 10  # of the exponential's series
_SERIES_RADIUS = 1 / 4  # a matrix is halved until its size is this, where that many terms suffice
_HUGE = 1e30  # the exponential of a matrix with a larger entry is given no bound
_MOST_FACTORS = 64  # a higher whole power is taken through the logarithm, not by multiplying

# Each function, its derivative, and a bound on its second derivative that is greatest at an end of
# any interval on which the function is smooth.
_Curve = Callable[[Floats], Any]
_CURVES: dict[str, tuple[_Curve, _Curve, _Curve]] = {
    "sqrt": (np.sqrt, lambda x: 0.5 * x**-0.5, lambda x: 0.25 * x**-1.5),
    "exp": (np.exp, np.exp, np.exp),
    "log": (np.log, lambda x: 1 / x, lambda x: np.sqrt(x) ** -4),  # NaN below 0
    "log10": (np.log10, lambda x: 1 / (x * np.log(10)), lambda x: np.sqrt(x) ** -4 / 2),
    "sin": (np.sin, np.cos, np.ones_like),
    "cos": (np.cos, lambda x: -np.sin(x), np.ones_like),
    "atan": (np.arctan, lambda x: 1 / (1 + x * x), np.ones_like),
    "tanh": (np.tanh, lambda x: 1 - np.tanh(x) ** 2, np.ones_like),
    "asin": (np.arcsin, lambda x: (1 - x * x) ** -0.5, lambda x: (1 - x * x) ** -1.5),
    "acos": (np.arccos, lambda x: -((1 - x * x) ** -0.5), lambda x: (1 - x * x) ** -1.5),
}


@dataclass(frozen=True)
class Affine:
    """An array of such values. Where one cannot be bounded, it holds NaN or infinity."""

    centre: Floats
    slopes: Floats  # (k, *centre.shape)
    rest: Floats

    __array_ufunc__ = None  # so that NumPy's numbers leave the operators to this class

    @property
    def radius(self) -> Floats:
        """The most by which a value can differ from its centre."""
        return np.abs(self.slopes).sum(axis=0) + self.rest

    @property
    def size(self) -> Floats:
        """The greatest magnitude of each value."""
        return np.abs(self.centre) + self.radius

    def __getitem__(self, index: tuple[Any, ...]) -> Affine:
        return Affine(self.centre[index], self.slopes[(slice(None), *index)], self.rest[index])

    def __neg__(self) -> Affine:
        return Affine(-self.centre, -self.slopes, self.rest)

    def __add__(self, other: Any) -> Affine:
        other = self.lift(other)
        rest = self.rest + other.rest + _ROUNDING * (self.size + other.size)
        return Affine(self.centre + other.centre, self.slopes + other.slopes, rest)

    __radd__ = __add__

    def __mul__(self, other: Any) -> Affine:
        return _product(np.multiply, self, self.lift(other))

    __rmul__ = __mul__

    def __matmul__(self, other: Affine) -> Affine:
        return _product(np.matmul, self, other)

    def __truediv__(self, other: Any) -> Affine:
        return self * self.lift(other).reciprocal()

    def __rtruediv__(self, other: Any) -> Affine:
        return self.reciprocal() * other

    def __pow__(self, other: Any) -> Affine:
        if isinstance(other, Affine) or other != round(other) or abs(other) > _MOST_FACTORS:
            return (self.apply("log") * other).apply("exp")
        base = self if other > 0 else self.reciprocal()
        power = self.lift(1.0)
        for _ in range(abs(round(other))):
            power = power * base
        return power

    def __rpow__(self, other: Any) -> Affine:
        return self.lift(other) ** self

    def lift(self, value: Any) -> Affine:
        """``value`` as an Affine of this shape; a plain number or array is exact."""
        if isinstance(value, Affine):
            return value
        return Affine(
            np.zeros_like(self.centre) + value, np.zeros_like(self.slopes), np.zeros_like(self.rest)
        )

    def reciprocal(self) -> Affine:
        """``1 / x``, as the line midway between its chord and the tangent parallel to that."""
        radius = self.radius * (1 + _ROUNDING)
        near, far = np.abs(self.centre) - radius, np.abs(self.centre) + radius
        half_gap = (near**-0.5 - far**-0.5) ** 2 / 2
        centre = np.sign(self.centre) * ((1 / near + 1 / far) / 2 - half_gap)
        error = half_gap + _ROUNDING * self.size / near**2
        return self._along(centre, -1 / (near * far), error)

    def apply(self, name: str) -> Affine:
        """One of the functions of a problem file, by Taylor's theorem."""
        if name == "tan":
            return self.apply("sin") / self.apply("cos")
        radius = self.radius * (1 + _ROUNDING)
        if name == "abs":
            one_sided = np.abs(self.centre) >= radius
            middle = self.size / 2
            centre = np.where(one_sided, np.abs(self.centre), middle)
            return self._along(centre, np.sign(self.centre) * one_sided, middle * ~one_sided)
        function, derivative, bend = _CURVES[name]
        most = np.maximum(bend(self.centre - radius), bend(self.centre + radius))
        return self._along(function(self.centre), derivative(self.centre), most * radius**2 / 2)

    def _along(self, centre: Floats, slope: Floats, error: Floats) -> Affine:
        """A function of this value that lies within ``error`` of a line through ``centre``."""
        rest = np.abs(slope) * (self.rest + _ROUNDING * self.size) + error
        return Affine(centre, slope * self.slopes, rest + _ROUNDING * (np.abs(centre) + rest))


def _product(times: Any, a: Affine, b: Affine) -> Affine:
    rest = (
        times(a.radius, b.radius)
        + times(np.abs(a.centre), b.rest)
        + times(a.rest, np.abs(b.centre))
    )
    slopes = times(a.slopes, b.centre) + times(a.centre, b.slopes)
    return Affine(times(a.centre, b.centre), slopes, rest + _ROUNDING * times(a.size, b.size))


def exponential(M: Affine) -> Affine:
    """The exponentials of matrices (..., n, n), by a series with a bounded tail, and squaring."""
    from scipy.linalg import expm
    from scipy.special import factorial

    n = M.centre.shape[-1]
    size = M.size.reshape(-1, n, n).max(axis=0)
    if not (size < _HUGE).all():
        return M * np.nan
    spectral_radius = np.abs(np.linalg.eigvals(size)).max()
    halvings = int(np.ceil(np.log2(max(spectral_radius / _SERIES_RADIUS, 1))))
    M = M * 0.5**halvings
    size = size * 0.5**halvings
    eye = np.eye(n)
    total = M.lift(eye)
    for power in range(_TERMS, 0, -1):
        total = M @ total * (1 / power) + eye
    # Entry by entry, the tail is at most size^(T+1) exp(size) / (T+1)!; doubled for its rounding.
    tail = 2 * np.linalg.matrix_power(size, _TERMS + 1) @ np.abs(expm(size)) / factorial(_TERMS + 1)
    total = Affine(total.centre, total.slopes, total.rest + tail)
    for _ in range(halvings):
        total = total @ total
    return total
