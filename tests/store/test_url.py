import json
import re
import time
import uuid
from pathlib import Path

import fsspec
import numpy as np
import pytest

import lcmpc_explicit as lc
from lcmpc_explicit.errors import TableError

memory = fsspec.filesystem("memory")


@pytest.fixture
def url():
    return f"memory://{uuid.uuid4().hex}/t.zarr"


def test_build_resumes_and_is_never_replaced(build, interrupt, reference, resumed, url):
    interrupt(url)
    with pytest.raises(TableError, match="incomplete"):
        lc.open_table(url)
    assert resumed(build(url)) == 2
    with pytest.raises(TableError, match="finished table"):
        build(url, cells=8)
    np.testing.assert_array_equal(lc.open_table(url).cost, reference.cost)
    assert not memory.exists(f"{url}.lock")


def test_proofs_and_missing_chunks(build, url):
    assert build(url, cells=20, certify=True).check_proof().valid
    memory.rm_file(f"{url}/cost/c/1/0/0")
    with pytest.raises(TableError, match="chunk 1 of cost is missing"):
        _ = lc.open_table(url).cost
    memory.rm_file(f"{url}/certified/rank/c/1/0/0")
    with pytest.raises(TableError, match="chunk 1 of certified/rank is missing"):
        lc.verify_table(url)


def test_the_least_fsspec_is_one_that_zarr_accepts(build, url, monkeypatch):
    project = (Path(__file__).parents[2] / "pyproject.toml").read_text()
    monkeypatch.setattr(fsspec, "__version__", re.findall(r'"fsspec>=([\d.]+)"', project)[0])
    assert build(url, cells=8).cells == (8, 8)
    monkeypatch.setattr(fsspec, "__version__", "2024.10.0")
    with pytest.raises(TableError, match=r"2024\.12"):
        lc.open_table(url)


def test_lease_bars_a_second_build_until_it_lapses(build, url):
    memory.pipe(f"{url}.lock", json.dumps({"token": "a", "time": time.time()}).encode())
    with pytest.raises(TableError, match="another build"):
        build(url, cells=8)
    memory.pipe(f"{url}.lock", json.dumps({"token": "a", "time": time.time() - 31}).encode())
    assert build(url, cells=8).cells == (8, 8)


@pytest.mark.parametrize(("mine", "begun"), [("/notes", False), ("/notes", True), (".lock", False)])
def test_other_files_are_left_alone(build, interrupt, url, mine, begun):
    if begun:
        interrupt(url)
    memory.pipe(url + mine, b"mine")
    with pytest.raises(TableError, match=r"not a table|holds notes|something else"):
        build(url, cells=8)
    assert memory.cat(url + mine) == b"mine"
