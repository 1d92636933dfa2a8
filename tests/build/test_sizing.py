import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lcmpc_explicit as lc
from lcmpc_explicit.controllers.grid import sizing
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.store.chunks import chunk_counts, chunk_region, tile_shape


@given(st.lists(st.integers(1, 70), min_size=1, max_size=3).map(tuple))
def test_chunks_cover_each_cell_once(cells):
    tile, seen = tile_shape(cells), np.zeros(cells, int)
    for number in range(np.prod(chunk_counts(cells, tile))):
        seen[chunk_region(cells, tile, number)] += 1
    assert (seen == 1).all() and np.prod(tile) <= 2**15


@pytest.mark.parametrize("n", [1, 2, 3, 4])
def test_default_resolution_is_bounded_and_resolves_a_step(lags, n):
    grid = sizing.choose_grid(lags(n), None)
    assert 2 * grid.size <= 2**21
    assert grid.width[0] < 0.3


def test_default_resolution_ignores_units(lags):
    scaled = lags(2, b=[[-3e-4, 0], [3e-4, 0]], lower=[-2e-3] * 2, upper=[2e-3] * 2)
    cells = [sizing.choose_grid(one, None).cells for one in (scaled, lags(2))]
    np.testing.assert_allclose(*cells, atol=1)


def test_resolution_stays_within_float32(lags):
    design = lags(1, offset=1e4)
    (most,) = sizing.choose_grid(design, None).cells
    with pytest.raises(InputError, match=f"float32.*at most {most}"):
        sizing.choose_grid(design, (most + 1,))
    with pytest.raises(InputError, match="shift the state"):
        sizing.choose_grid(lags(1, offset=1e6), None)


@pytest.mark.parametrize("cells", [60_000, 10**6, 10**30])
def test_huge_grid_is_refused_at_once(build, design, tmp_path, cells):
    with pytest.raises(InputError, match="cells"):
        build(tmp_path / "t", cells=cells)
    with pytest.raises(InputError, match="cells"):
        lc.estimate_build(design, cells=cells)
    assert not list(tmp_path.iterdir())


def test_grid_too_large_for_the_machine(build, tmp_path, monkeypatch):
    monkeypatch.setattr(sizing, "_machine_memory", lambda: 10**9)
    with pytest.raises(InputError, match=r"has 1 GB.*--no-certify"):
        build(tmp_path / "t", cells=2000, certify=True)
    monkeypatch.setattr("lcmpc_explicit.build.steps.free_bytes", lambda _: 999_999)
    with pytest.raises(InputError, match="of disk and 1 MB is free"):
        build(tmp_path / "t", cells=2000)
    assert not list(tmp_path.iterdir())


def test_estimate(design, reference, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plain = lc.estimate_build(design, cells=reference.cells, certify=False)
    size = sum(file.stat().st_size for file in Path(reference.path).rglob("*") if file.is_file())
    assert plain.disk_bytes == pytest.approx(size, rel=0.2)
    proven = lc.estimate_build(design, cells=reference.cells, adaptive=True)
    assert proven.memory_bytes > plain.memory_bytes
    assert proven.proof_seconds > plain.proof_seconds == 0
    assert json.loads(json.dumps(proven.summary()))["cells"] == [201, 170]
    assert "201 x 170 cells x 3 phases" in str(plain)
    assert not list(tmp_path.iterdir())
