"""The cell graph: where each mode takes each cell, and where each cell can be reached from."""

from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.exact.model import Model
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.kernels import cell_centre, dot, kernel, step


class Graph(NamedTuple):
    """The box of cells that each cell's image touches, under each mode u.

    The index ``s`` is the phase if the plant has a periodic source, and is otherwise 0.

    The box of (s, cell, u) starts at the cell ``first``, which is -1 if the box leaves the grid.
    Its cells are ``first + offsets[k]``, for ``k`` from ``bounds[shape]`` to ``bounds[shape + 1]``.
    One mode's boxes have only two possible lengths on each axis, so there are few shapes. The
    shape ``widest[u]`` has the greater length on every axis.

    The graph is also stored backwards: the cells whose box starts at the cell c are
    ``sources[s, u, starts[s, u, c] : starts[s, u, c + 1]]``.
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
    # Bit i of a shape's number says that it is one cell longer along axis i.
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
    _link(model, cells, grid.width, half, shortest, graph, np.empty(n))
    return graph


@kernel
def _link(
    model: Model, cells: Ints, width: Floats, half: Floats, shortest: Ints, graph: Graph, x: Floats
) -> None:
    count, size, m = graph.first.shape
    for s in range(count):
        for cell in range(size):
            cell_centre(model.lower, width, cells, cell, x, model.axes)
            for u in range(m):
                box = _image_box(model, s, u, x, cells, width, half, shortest)
                graph.first[s, cell, u], graph.shape[s, cell, u] = box
        for u in range(m):
            _sort_by_first(graph.first[s, :, u], graph.starts[s, u], graph.sources[s, u])


@step
def _image_box(
    model: Model,
    s: int,
    u: int,
    x: Floats,
    cells: Ints,
    width: Floats,
    half: Floats,
    shortest: Ints,
) -> tuple[int, int]:
    """The first cell and the shape of the box that holds the image of the cell around ``x``."""
    n = len(model.axes)
    first = 0
    shape = u << len(model.axes)
    for i in range(n):
        middle = (dot(model.A[u, i], x, model.axes) + model.b[s, u, i] - model.lower[i]) / width[i]
        low, high = middle - half[u, i], middle + half[u, i]
        if not (low >= 0 and high < cells[i]):
            return -1, shape
        longer = int(high) - int(low) >= shortest[u, i]
        if int(low) + shortest[u, i] + longer > cells[i]:
            return -1, shape
        first = first * cells[i] + int(low)
        shape |= longer << i
    return first, shape


@step
def _sort_by_first(first: Ints, starts: Ints, sources: Ints) -> None:
    """A counting sort of the cells by where their boxes start."""
    for cell in range(len(first)):
        if first[cell] >= 0:
            starts[first[cell]] += 1
    for cell in range(len(first)):
        starts[cell + 1] += starts[cell]
    for cell in range(len(first)):
        if first[cell] >= 0:
            starts[first[cell]] -= 1
            sources[starts[first[cell]]] = cell
