import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from lcmpc_explicit.geometry.support import essential_rows, support


@settings(max_examples=60)
@given(st.integers(1, 8), st.integers(1, 30), st.booleans(), st.integers(0, 10**6))
def test_support_equals_highs(n, r, degenerate, seed):
    rng = np.random.default_rng(seed)
    H, h, goals = rng.normal(size=(2, r, n)), rng.normal(1, 0.7, (2, r)), rng.normal(size=(3, n))
    if degenerate:  # Repeated rows, rows of zeros, and many rows through one vertex.
        H, h = H.round(), h.round()
        goals[0] = H[0, 0]
    unit, corner = 10 ** rng.uniform(-5, 5, n), np.full(n, 3.0)
    found = support(H / unit, h, goals / unit, (-corner * unit, 2 * corner * unit))
    for k, j in np.ndindex(found.shape):
        judge = linprog(-goals[j], H[k], h[k], bounds=(-3, 6))
        assert found[k, j] == pytest.approx(-judge.fun if judge.success else -np.inf, abs=1e-8)


def test_support_is_never_below_a_vertex_of_a_fine_polygon():
    angles = np.linspace(0, 2 * np.pi, 1500, endpoint=False)
    H = np.column_stack([np.cos(angles), np.sin(angles)])
    between = np.column_stack([np.cos(angles + np.pi / 1500), np.sin(angles + np.pi / 1500)])
    box = np.full(2, -2.0), np.full(2, 2.0)
    excess = support(H, np.ones(1500), between, box) - 1 / np.cos(np.pi / 1500)
    assert excess.min() >= 0
    assert excess.max() < 1e-12
    assert essential_rows(H, np.ones(1500), box, 1e-10).all()


def test_one_of_several_equal_rows_is_kept():
    H = np.array([[1.0, 0], [1, 0], [1, 1e-13], [-1, 0], [0, 1], [0, -1], [0.4, 0.4], [0, 0]])
    keep = essential_rows(H, np.ones(8), (np.full(2, -5.0), np.full(2, 5.0)), 1e-10)
    assert keep[:3].sum() == 1
    assert keep[3:].tolist() == [True, True, True, False, False]
