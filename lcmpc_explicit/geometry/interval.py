"""Plain interval arithmetic, rounded outwards, which keeps an exact zero.

A load current from 0 to 1 A, divided by a capacitance, is never negative. Affine arithmetic loses
that to its remainder, and could then not prove that an unloaded output stays where it is. The
bounds on a source that moves rest on these intervals too.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from lcmpc_explicit.arrays import Floats

#: Each end is moved outwards by this share of its own size, so a zero stays a zero.
#: That is four units in the last place, which NumPy's functions keep within.
ROUNDING = 2.0**-50
_LARGEST = np.finfo(float).max


@dataclass(frozen=True)
class Interval:
    """An array of intervals. An end that is not known is NaN, as after any function or power."""

    least: Floats
    most: Floats

    __array_ufunc__ = None  # so that NumPy's numbers leave the operators to this class

    def __neg__(self) -> Interval:
        return Interval(-self.most, -self.least)

    def __add__(self, other: Any) -> Interval:
        other = self.lift(other)
        return outward(self.least + other.least, self.most + other.most)

    __radd__ = __add__

    def __mul__(self, other: Any) -> Interval:
        other = self.lift(other)
        ends = [a * b for a in (self.least, self.most) for b in (other.least, other.most)]
        return outward(np.min(ends, axis=0), np.max(ends, axis=0))

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Interval:
        other = self.lift(other)
        one = np.where(other.least * other.most > 0, 1, np.nan)
        return self * outward(one / other.most, one / other.least)

    def __rtruediv__(self, other: Any) -> Interval:
        return self.lift(other) / self

    def apply(self, _: Any) -> Interval:
        """A function or a power of these values."""
        return self.lift(np.nan)

    __pow__ = __rpow__ = apply

    def lift(self, value: Any) -> Interval:
        """``value`` as an Interval of this shape; a plain number is exact."""
        if isinstance(value, Interval):
            return value
        return Interval(*np.full((2, *self.least.shape), value, float))


def outward(one: Floats, other: Floats) -> Interval:
    """The interval between two computed values, with room for their rounding."""
    # A value that has overflowed is known only to lie beyond the largest number.
    least = np.minimum(np.minimum(one, other), _LARGEST)
    most = np.maximum(np.maximum(one, other), -_LARGEST)
    return Interval(least * (1 - ROUNDING * np.sign(least)), most * (1 + ROUNDING * np.sign(most)))
