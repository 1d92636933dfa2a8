"""Between rows and vertices, by cdd and Qhull. Inputs should be scaled to about unit size."""

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints


def cdd_vertices(H: Floats, h: Floats) -> Floats:
    """Return the vertices (v, n) that cdd finds for ``H x <= h``, unchecked.

    In floating point cdd can miss vertices, or give up, in which case none are returned.
    """
    import cdd

    rows = np.column_stack([h, -H]).tolist()
    try:
        matrix = cdd.matrix_from_array(rows, rep_type=cdd.RepType.INEQUALITY)
        found = cdd.copy_generators(cdd.polyhedron_from_matrix(matrix)).array
    except RuntimeError:
        found = []
    generators = np.array(found, dtype=np.float64).reshape(-1, H.shape[1] + 1)
    return generators[(generators[:, 0] == 1) & np.isfinite(generators).all(axis=1), 1:]


def qhull_vertices(H: Floats, h: Floats, inside: Floats) -> Floats:
    """Return the vertices (v, n), n >= 2, of ``H x <= h`` from a point strictly inside it."""
    from scipy.spatial import HalfspaceIntersection, QhullError

    halfspaces = np.column_stack([H, -h])
    try:
        return HalfspaceIntersection(halfspaces, inside).intersections
    except QhullError:
        return HalfspaceIntersection(halfspaces, inside, qhull_options="QJ").intersections


def hull_normals(points: Floats) -> Floats:
    """Return the outward unit normals (f, n) of the points' hull; none if it is flat."""
    from scipy.spatial import ConvexHull, QhullError

    n = points.shape[1]
    if n == 1:
        return np.array([[1.0], [-1.0]])
    try:
        return ConvexHull(points).equations[:, :-1] if len(points) > n else np.empty((0, n))
    except QhullError:
        return np.empty((0, n))


def hull_volume(points: Floats) -> float:
    """Return the volume of the hull of points (v, n)."""
    from scipy.spatial import ConvexHull, QhullError

    if len(points) <= points.shape[1] or np.linalg.matrix_rank(points - points[0]) < len(points.T):
        return 0.0
    if points.shape[1] == 1:
        return float(np.ptp(points))
    try:
        return float(ConvexHull(points).volume)
    except QhullError:
        return float(ConvexHull(points, qhull_options="QJ").volume)


def first_of_each(points: Floats) -> Ints:
    """Return the indices of the rows of (v, n) that repeat no earlier one to nine decimals."""
    return np.sort(np.unique(np.round(points, 9) + 0.0, axis=0, return_index=True)[1])
