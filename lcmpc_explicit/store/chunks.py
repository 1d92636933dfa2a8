"""The unit of work and of storage: one tile of the grid at one phase."""

import math
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints

_TILE = 2**15  # cells


def tile_shape(cells: tuple[int, ...]) -> tuple[int, ...]:
    """Halve the longest side until a tile is small enough."""
    shape = list(cells)
    while math.prod(shape) > _TILE:
        longest = shape.index(max(shape))
        shape[longest] = -(-shape[longest] // 2)
    return tuple(shape)


def chunk_counts(shape: tuple[int, ...], chunks: tuple[int, ...]) -> tuple[int, ...]:
    """How many chunks an array has along each axis."""
    return tuple(-(-size // step) for size, step in zip(shape, chunks, strict=True))


def chunk_region(shape: tuple[int, ...], chunks: tuple[int, ...], number: int) -> tuple[slice, ...]:
    """The part of an array that a chunk holds; chunks are numbered in C order."""
    position = np.unravel_index(number, chunk_counts(shape, chunks))
    sides = zip(map(int, position), chunks, shape, strict=True)
    return tuple(slice(k * step, min((k + 1) * step, size)) for k, step, size in sides)


class Chunk(NamedTuple):
    """The results of one chunk, shaped as its region of the stored arrays."""

    number: int
    cost: Floats
    modes: Ints
    solved: Bools  # the sequence is known to be optimal
    solves: int  # searches run
