import errno
import json
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray

import lcmpc_explicit as lc
from lcmpc_explicit.table.site import building_at
from lcmpc_explicit.table.writer import Writer

SLOW = ["build", "buck-boost", "--cells", "300,300", "--no-certify", "--json"]


@pytest.fixture(scope="module")
def undisturbed(design_of, tmp_path_factory):
    return lc.build_table(
        design_of("buck-boost"), tmp_path_factory.mktemp("t"), cells=300, certify=False, jobs=1
    )


def start(module, *words):
    command = [sys.executable, "-m", module, *map(str, words)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)


def await_chunks(path, process):
    while len(list(Path(f"{path}.build").glob("new/cost/c/*/*/[0-9]"))) < 2:
        assert process.poll() is None
        time.sleep(0.01)


def assert_same(a, b):
    np.testing.assert_array_equal(a.modes, b.modes)
    np.testing.assert_array_equal(a.cost, b.cost)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def test_plain_xarray_reads_the_optimum(table_of):
    table = table_of("two-mode")
    data = xarray.open_zarr(table.path, consolidated=False)
    assert data.modes.dims == ("phase", "x1", "x2", "step")
    judge = lc.ExactMPC(table.design, method="exhaustive")
    for j, a, b in np.random.default_rng(0).integers([3, 64, 64], size=(30, 3)):
        cell = data.isel(phase=j, x1=a, x2=b)
        solution = judge.solve([cell.x1, cell.x2], j)
        assert cell.modes.values.tolist() == solution.modes.tolist()
        assert float(cell.cost) == pytest.approx(solution.cost)


def test_a_killed_build_resumes_and_spares_the_old_table(undisturbed, table_of, tmp_path):
    path = shutil.copytree(table_of("two-mode").path, tmp_path / "t.zarr")
    with start("lcmpc_explicit", *SLOW, "-o", path) as process:
        await_chunks(path, process)
        process.kill()
    assert_same(lc.open_table(path), table_of("two-mode"))
    with pytest.raises(lc.TableError, match="incomplete"):
        lc.open_table(f"{path}.build/new")
    with start("lcmpc_explicit", *SLOW, "-o", path) as process:
        assert json.loads(process.communicate()[0])["build"]["resumed_chunks"] >= 2
    assert_same(lc.open_table(path), undisturbed)
    assert [entry.name for entry in tmp_path.iterdir()] == ["t.zarr"]


def test_a_cluster_survives_the_death_of_a_worker(undisturbed, tmp_path):
    port = free_port()
    address, local = f"tcp://127.0.0.1:{port}", ["--host", "127.0.0.1", "--no-dashboard"]
    local += ["--dashboard-address", "127.0.0.1:0"]
    cluster = [start("dask", "scheduler", "--port", port, *local)]
    cluster += [
        start("dask", "worker", address, "--nthreads", 1, "--no-nanny", *local) for _ in "ab"
    ]
    try:
        from distributed import Client

        with Client(address, timeout=90) as client:
            client.wait_for_workers(2, timeout=90)
        with start("lcmpc_explicit", *SLOW, "-o", tmp_path / "t", "--scheduler", address) as build:
            await_chunks(tmp_path / "t", build)
            cluster[1].kill()
            assert "error" not in json.loads(build.communicate(timeout=200)[0])
    finally:
        for process in cluster:
            process.kill()
            process.communicate()
    assert_same(lc.open_table(tmp_path / "t"), undisturbed)


def test_refusals(design_of, tmp_path):
    design = design_of("two-mode")
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(lc.TableError, match="not a table"):
        lc.build_table(design, tmp_path)
    with building_at(str(tmp_path / "t")) as site:
        Path(site).mkdir()
        with pytest.raises(lc.TableError, match="another build"):
            lc.build_table(design, tmp_path / "t")
    with pytest.raises(lc.InputError, match="too large"):
        lc.build_table(design, tmp_path / "t", cells=40_000)
    with pytest.raises(lc.InputError, match="cannot reach"):
        lc.build_table(design, tmp_path / "t", scheduler=f"tcp://127.0.0.1:{free_port()}")
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_a_full_disk_keeps_what_is_finished(design_of, table_of, tmp_path, monkeypatch):
    write = Writer.write_chunk

    def fill_up(self, chunk):
        if chunk.number == 2:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(self, chunk)

    with monkeypatch.context() as patch:
        patch.setattr(Writer, "write_chunk", fill_up)
        with pytest.raises(lc.TableError, match="disk is full"):
            lc.build_table(design_of("two-mode"), tmp_path / "t", cells=64, jobs=1)
    table = lc.build_table(design_of("two-mode"), tmp_path / "t", cells=64)
    assert table.summary()["build"]["resumed_chunks"] == 2
    assert_same(table, table_of("two-mode"))


def test_a_table_behind_a_url(design_of, table_of):
    url = "memory://tables/t.zarr"
    assert_same(lc.build_table(design_of("two-mode"), url, cells=64), table_of("two-mode"))
    with pytest.raises(lc.TableError, match="finished table"):
        lc.build_table(design_of("two-mode"), url, cells=64)


@pytest.mark.parametrize("harm", ["missing", "truncated", "swapped", "newer", "root"])
def test_damage_is_refused_by_name(table_of, tmp_path, harm):
    path = shutil.copytree(table_of("two-mode").path, tmp_path / "t.zarr")
    chunk, root = path / "certified/mode/c/0/0/0", path / "zarr.json"
    {
        "missing": chunk.unlink,
        "truncated": lambda: chunk.write_bytes(chunk.read_bytes()[:20]),
        "swapped": lambda: shutil.copy(path / "certified/mode/c/1/0/0", chunk),
        "newer": lambda: root.write_text(root.read_text().replace('version": 1', 'version": 2')),
        "root": lambda: root.write_text(root.read_text()[:100]),
    }[harm]()
    with pytest.raises(lc.TableError, match=r"t\.zarr.*(damaged|newer)"):
        lc.open_table(path).controller()


def test_the_adaptive_partition_saves_solves(undisturbed, tmp_path):
    table = lc.build_table(undisturbed.design, tmp_path, cells=300, adaptive=True, certify=False)
    solved = xarray.open_zarr(tmp_path, consolidated=False).solved.values == 1
    assert table.summary()["build"]["solves"] < 0.3 * undisturbed.summary()["build"]["solves"]
    np.testing.assert_array_equal(table.modes[solved], undisturbed.modes[solved])
    assert (table.cost >= undisturbed.cost * (1 - 1e-9)).all()
    assert (table.modes[..., 0] == undisturbed.modes[..., 0]).mean() > 0.99


def test_the_estimate_is_near_the_disk_used(undisturbed):
    estimate = lc.estimate_build(undisturbed.design, cells=300, certify=False)
    used = sum(file.stat().st_size for file in Path(undisturbed.path).rglob("*") if file.is_file())
    assert estimate.disk_bytes == pytest.approx(used, rel=0.25)


def test_a_tree_keeps_its_budget_or_names_the_least(table_of):
    table = table_of("two-mode")
    with pytest.raises(lc.NoSolutionError, match="the least is") as refusal:
        table.controller("tree", max_bytes=100)
    least = int(str(refusal.value).split("the least is ")[1].split()[0])
    assert table.controller("tree", max_bytes=least).lookup([0, 0], 0)[1] == 0


def test_format_1_still_opens_whole():
    table = lc.open_table(Path(__file__).parents[2] / "tables/format-1.zarr")
    assert table.design.cycle.modes.tolist() == [0, 0, 1]
    assert table.cost[1, 8, 8] == pytest.approx(
        lc.ExactMPC(table.design).solve([0.625] * 2, 1).cost
    )
    for kind in ("certified", "tree", "guarded"):
        assert lc.verify_table(table, controller=kind, samples=200, runs=20).passed
