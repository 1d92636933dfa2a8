"""The cell graph: where each mode takes each cell, and where each cell can be reached from."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import njit

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.exact.model import Model
from lcmpc_explicit.geometry.grid import Grid


class Graph(NamedTuple):
    """Images as boxes of cells. ``s`` is the phase if the plant has a periodic source, else 0.

    The box of (s, cell, u) starts at cell ``first`` (-1 if it leaves the grid). Its cells are
    ``first + offsets[k]`` for ``k`` from ``bounds[shape]`` to ``bounds[shape + 1]``. A mode's boxes
    have two possible lengths on each axis, so there are few shapes; ``widest[u]`` holds them all.
    ``sources[s, u, starts[s, u, c] : starts[s, u, c + 1]]`` are the cells whose box starts at c.
    """

    first: Ints  # (S, cells, m)
    shape: Ints  # (S, cells, m)
    offsets: Ints
    bounds: Ints
    widest: Ints  # (m,)
    starts: Ints  # (S, m, cells + 1)
    sources: Ints  # (S, m, cells)


def build_graph(model: Model, grid: Grid, spread: Floats) -> Graph:
    """The graph of images that reach ``spread`` (m, n) to either side of the centre's image."""
    m, n = spread.shape
    sources = len(model.b) if (model.b != model.b[0]).any() else 1
    cells = np.array(grid.cells)
    half = spread / grid.width
    shortest = np.minimum(np.floor(2 * half), cells - 1).astype(np.int64) + 1
    strides = np.append(np.cumprod(cells[:0:-1])[::-1], 1)
    boxes = [
        strides @ np.indices(shortest[u] + (longer >> np.arange(n) & 1)).reshape(n, -1)
        for u in range(m)
        for longer in range(2**n)
    ]
    graph = Graph(
        first=np.empty((sources, grid.size, m), np.int32),
        shape=np.zeros((sources, grid.size, m), np.uint16),
        offsets=np.concatenate(boxes),
        bounds=np.cumsum([0, *map(len, boxes)]),
        widest=(np.arange(m) + 1) * 2**n - 1,
        starts=np.zeros((sources, m, grid.size + 1), np.int32),
        sources=np.empty((sources, m, grid.size), np.int32),
    )
    _link(model, cells, grid.width, half, shortest, graph)
    return graph


@njit(cache=True, nogil=True)
def _link(
    model: Model, cells: Ints, width: Floats, half: Floats, shortest: Ints, graph: Graph
) -> None:
    n = len(model.axes)
    count, size, m = graph.first.shape
    x = np.empty(n)
    for s in range(count):
        for cell in range(size):
            rest = cell
            for i in range(n - 1, -1, -1):
                x[i] = model.lower[i] + (rest % cells[i] + 0.5) * width[i]
                rest //= cells[i]
            for u in range(m):
                first, shape, inside = 0, u << n, True
                for i in range(n):
                    total = model.b[s, u, i] - model.lower[i]
                    for k in range(n):
                        total += model.A[u, i, k] * x[k]
                    low, high = total / width[i] - half[u, i], total / width[i] + half[u, i]
                    if not (low >= 0 and high < cells[i]):
                        inside = False
                        break
                    longer = int(high) - int(low) >= shortest[u, i]
                    inside &= int(low) + shortest[u, i] + longer <= cells[i]
                    first = first * cells[i] + int(low)
                    shape |= longer << i
                graph.first[s, cell, u] = first if inside else -1
                graph.shape[s, cell, u] = shape
                if inside:
                    graph.starts[s, u, first] += 1
        for u in range(m):  # a counting sort of the cells by where their boxes start
            for cell in range(size):
                graph.starts[s, u, cell + 1] += graph.starts[s, u, cell]
            for cell in range(size):
                first = graph.first[s, cell, u]
                if first >= 0:
                    graph.starts[s, u, first] -= 1
                    graph.sources[s, u, graph.starts[s, u, first]] = cell
