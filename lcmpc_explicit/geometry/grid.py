"""A uniform grid of cells over a box."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints


class Locator(NamedTuple):
    """The float32 constants that turn a state into a cell, in Python and in C alike.

    A state with ``lower <= x <= upper`` lies in cell ``min(int((x - lower) * scale), cells - 1)``.
    The bounds are rounded inwards, so the comparison is exact for every float32 state.
    """

    lower: Floats
    upper: Floats
    scale: Floats


@dataclass(frozen=True, eq=False)
class Grid:
    """``cells[i]`` equal cells from ``lower[i]`` to ``upper[i]``, numbered in C order."""

    lower: Floats
    upper: Floats
    cells: tuple[int, ...]

    @property
    def size(self) -> int:
        """The number of cells."""
        return math.prod(self.cells)

    @cached_property
    def width(self) -> Floats:
        """The side lengths of one cell, shape (n,)."""
        return (self.upper - self.lower) / np.array(self.cells)

    @cached_property
    def rounding(self) -> Floats:
        """How far from its cell a float32 lookup can place a state, shape (n,).

        With ``M`` the larger bound in magnitude and ``u = 2**-24``: storing the state errs by
        ``u M``, the inward bound by ``2 u M``, and the difference, the scale and the product by
        ``2 u M`` each. That is ``9 u M``; the rest of 16 covers the proof's float64 arithmetic.
        """
        return 16 * 2.0**-24 * np.maximum(np.abs(self.lower), np.abs(self.upper))

    @cached_property
    def locator(self) -> Locator:
        """The constants of the float32 lookup."""
        lower, upper = self.lower.astype(np.float32), self.upper.astype(np.float32)
        return Locator(
            np.where(lower < self.lower, np.nextafter(lower, np.float32(np.inf)), lower),
            np.where(upper > self.upper, np.nextafter(upper, np.float32(-np.inf)), upper),
            (1 / self.width).astype(np.float32),
        )

    def centers(self, index: Ints) -> Floats:
        """The centres of the cells with these indices, shape (..., n)."""
        return self.lower + (index + 0.5) * self.width

    def all_centers(self) -> Floats:
        """The centre of every cell, shape (size, n)."""
        return self.centers(self.unflatten(np.arange(self.size)))

    def index(self, x: Floats) -> Ints:
        """The indices of the cells nearest to the finite states ``x``, shape (..., n)."""
        position = np.floor((x - self.lower) / self.width)
        return np.clip(position, 0, np.array(self.cells) - 1).astype(np.int64)

    def flatten(self, index: Ints) -> Ints:
        """The numbers of the cells with these indices, shape (...)."""
        return np.ravel_multi_index(tuple(np.moveaxis(index, -1, 0)), self.cells)

    def unflatten(self, number: Ints) -> Ints:
        """The indices of the cells with these numbers, shape (..., n)."""
        return np.stack(np.unravel_index(number, self.cells), axis=-1)

    def cells_in(self, other: Grid) -> Ints:
        """The number of the cell of ``other``, over the same box, that holds each centre here."""
        sides = zip(self.cells, other.cells, strict=True)
        index = np.ix_(*[(2 * np.arange(own) + 1) * theirs // (2 * own) for own, theirs in sides])
        return np.ravel_multi_index(index, other.cells).ravel()

    def __str__(self) -> str:
        return " x ".join(map(str, self.cells))


def spread_cells(count: float, weights: Floats) -> tuple[int, ...]:
    """At most ``count`` cells, shared among the axes in proportion to ``weights``."""
    cells = np.ones(len(weights), dtype=np.int64)
    for done, axis in enumerate(order := np.argsort(weights)):
        rest = weights[order[done:]]
        share = (count / cells.prod() / np.prod(rest / weights[axis])) ** (1 / len(rest))
        cells[axis] = max(1, int(share + 1e-9))
    return tuple(cells.tolist())
