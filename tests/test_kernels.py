import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lcmpc_explicit as lc
from lcmpc_explicit import kernels


@given(st.integers(0, 10**6), st.integers(1, 5))
def test_steps_equal_numpy(seed, n):
    rng = np.random.default_rng(seed)
    A, (b, x, centre), out = rng.normal(size=(n, n)), rng.normal(size=(3, n)), np.empty(n)
    z, axes = x - centre, (0,) * n
    assert kernels.abs_dot(b, x, axes) == pytest.approx(np.abs(b) @ x)
    assert kernels.add_quadratic(2.0, A, x, centre, axes) == pytest.approx(2 + z @ A @ z)
    assert kernels.quadratic_and_slope(A, x, centre, out, axes) == pytest.approx(z @ A @ z)
    assert out == pytest.approx(A @ z)
    kernels.affine(A, b, x, out, axes)
    assert out == pytest.approx(A @ x + b)
    assert kernels.in_polytope(A, b + 1, x, axes) == (A @ x <= b + 1).all()
    assert kernels.in_box(b - 2, b + 2, x, axes) == (np.abs(x - b) <= 2).all()

    cells, width = rng.integers(1, 9, n), rng.uniform(0.1, 2, n)
    cell = int(rng.integers(cells.prod()))
    kernels.cell_centre(b, width, cells, cell, out, axes)
    assert out == pytest.approx(b + (np.array(np.unravel_index(cell, cells)) + 0.5) * width)
    assert kernels.cell_number(b, 1 / width, cells, out, axes) == cell


def test_it_runs_where_nothing_can_be_cached(tmp_path):
    """Permissions do not bind root, so a file stands in the place of each cache folder."""
    package = tmp_path / "lcmpc_explicit"
    shutil.copytree(Path(lc.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for file in list(package.rglob("__init__.py")):
        (file.parent / "__pycache__").touch()
    home = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"), str(package / "__pycache__"))
    done = subprocess.run(
        [sys.executable, "-m", "lcmpc_explicit", "solve", "two-mode", "--state", "-10,7"],
        cwd=tmp_path,
        env=os.environ | home | {"NUMBA_CACHE_DIR": ""},
        capture_output=True,
        text=True,
        check=True,
    )
    assert "1065.99" in done.stdout
    assert done.stderr.count("set NUMBA_CACHE_DIR") == 1
