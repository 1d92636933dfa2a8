import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import ConvexHull

from lcmpc_explicit.errors import InputError
from lcmpc_explicit.geometry import Ellipsoid, Polytope, polytope


def box(lower, upper):
    eye = np.eye(len(lower))
    return Polytope(np.vstack([eye, -eye]), np.concatenate([upper, np.negative(lower)]))


@settings(max_examples=24)
@given(st.integers(2, 4), st.integers(0, 10**6))
def test_a_hull_gives_its_points_back_in_any_units(n, seed):
    rng = np.random.default_rng(seed)
    hull = ConvexHull(rng.normal(size=(12, n)))
    unit, shift = 10 ** rng.uniform(-6, 6, n), rng.uniform(-50, 50, n)
    H = hull.equations[:, :-1]
    shape = Polytope(H / unit, H @ shift - hull.equations[:, -1])
    found = shape.vertices() / unit - shift
    gaps = np.linalg.norm(found[:, None] - hull.points[hull.vertices], axis=2)
    assert max(gaps.min(axis=0).max(), gaps.min(axis=1).max()) < 1e-7
    assert shape.volume() == pytest.approx(hull.volume * unit.prod(), rel=1e-7)


@pytest.mark.parametrize("n", [1, 2, 3, 5])
def test_box(n):
    shape = box([-1] * n, [2] * n)
    assert shape.volume() == pytest.approx(3**n)
    assert set(map(tuple, shape.vertices().round(9))) == set(itertools.product([-1, 2], repeat=n))
    assert shape.contains([[2] * n, [2.1] * n, [np.nan] * n]).tolist() == [True, False, False]
    assert shape.contains([0] * n)


def test_vertices_go_anticlockwise():
    x, y = box([0, 0], [2, 3]).vertices().T
    assert (x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2 == pytest.approx(6)


def test_empty_and_flat_sets():
    assert box([1, 0], [0, 1]).vertices().shape == (0, 2)
    assert box([1, 0], [0, 1]).volume() == 0
    flat = box([0, 1], [2, 1])
    assert sorted(flat.vertices().tolist()) == [[0, 1], [2, 1]]
    assert flat.volume() == 0


def test_a_vertex_that_cdd_drops_is_noticed(monkeypatch):
    real = polytope.cdd_vertices
    monkeypatch.setattr(polytope, "cdd_vertices", lambda H, h: real(H, h)[1:])
    assert box([0, 0], [2, 3]).volume() == pytest.approx(6)


def test_ellipsoid():
    shape = Ellipsoid([1, 0, 0], np.diag([1 / 4, 1 / 9, 1]))
    assert shape.volume() == pytest.approx(4 / 3 * math.pi * 6)
    assert shape.contains([[3, 0, 0], [1, 3.01, 0]]).tolist() == [True, False]
    assert shape.support(np.array([[1.0, 0, 0], [0, -2, 0]])) == pytest.approx([3, 6])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Polytope([[1, 0]], [1, 2]), "h must be an array of 1"),
        (lambda: Polytope([[np.nan]], [1]), "finite"),
        (lambda: Polytope([[1, 0]], [1]).vertices(), "unbounded"),
        (lambda: box([0, 0], [1, 1]).contains([1, 2, 3]), r"shape \(2,\)"),
        (lambda: Ellipsoid([0, 0], [[1, 0], [0, -1]]), "positive definite"),
        (lambda: Ellipsoid([0, 0], [[1, 5], [0, 1]]), "symmetric"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(InputError, match=message):
        make()
