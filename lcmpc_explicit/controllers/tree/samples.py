"""Replace the cells of a grid by fewer, weighted samples, from which a tree grows more quickly.

A boundary cell is one that has a neighbour with another label. Each of those stays a sample of its
own, and the other cells are merged into cubes. No boundary is lost that way. If a box holds cells
of two labels, a path between them within the box passes a boundary cell of each label. So a leaf
whose samples all have one label holds no cell of another.
"""

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.geometry.grid import Grid

# The sides of the cubes, in cells. Each divides the next, so a cube is a union of smaller ones.
# Larger cubes would save little, as most of the samples that are left lie near a boundary.
_CUBE_SIDES = (2, 4, 8)


class CellMerger:
    """Merges the cells of one grid, for any number of labellings."""

    def __init__(self, grid: Grid) -> None:
        self._shape = grid.cells
        self._centres = [_cube_centres(grid.cells, side) for side in _CUBE_SIDES]

    def sample_weights(self, label: Ints) -> Floats:
        """How many cells each cell stands for as a sample, shape (cells,).

        A cube without a boundary cell is represented by its centre, and its other cells get 0.
        """
        boundary = _is_boundary(label.reshape(self._shape)).ravel()
        sample_of = np.arange(len(label))
        for centre in self._centres:
            has_boundary = np.zeros(len(label), bool)
            has_boundary[centre[boundary]] = True
            sample_of = np.where(has_boundary[centre], sample_of, centre)
        return np.bincount(sample_of, minlength=len(label)).astype(np.float64)


def _cube_centres(shape: tuple[int, ...], side: int) -> Ints:
    """For each cell, the number of the cell at the centre of its cube."""
    along = [np.minimum(np.arange(count) // side * side + side // 2, count - 1) for count in shape]
    return np.ravel_multi_index(np.ix_(*along), shape).ravel()


def _is_boundary(label: Ints) -> Bools:
    """Whether each cell shares a face with a cell of another label."""
    boundary = np.zeros(label.shape, bool)
    for axis in range(label.ndim):
        labels, marks = label.swapaxes(0, axis), boundary.swapaxes(0, axis)
        differs = labels[1:] != labels[:-1]
        marks[1:] |= differs
        marks[:-1] |= differs
    return boundary
