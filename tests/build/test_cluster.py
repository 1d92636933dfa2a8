import json
import os
import socket

import pytest

import lcmpc_explicit as lc
from lcmpc_explicit.build import cluster
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.store.writer import Writer

distributed = pytest.importorskip("distributed")
LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


@pytest.fixture
def start_cluster(spawn, wait_for, tmp_path):
    """Start `dask scheduler` and some `dask worker`s; gives the address and the processes."""

    def start(workers, *more):
        file = tmp_path / "scheduler.json"
        options = {"cwd": tmp_path, "env": os.environ | {"DASK_TEMPORARY_DIRECTORY": str(tmp_path)}}
        words = ("--port", 0, "--scheduler-file", file)
        processes = [spawn("-m", "dask", "scheduler", *LOOPBACK, *words, **options)]
        wait_for(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        address = json.loads(file.read_text())["address"]
        words = ("-m", "dask", "worker", address, *LOOPBACK, "--no-nanny", "--nthreads", 1)
        processes += [spawn(*words, *more, **options) for _ in range(workers)]
        with distributed.Client(address, set_as_default=False) as client:
            wait_for(lambda: len(client.nthreads()) == workers)
        return address, processes

    return start


def kill_at_chunk(patch, process, count):
    write, written = Writer.write_chunk, []

    def write_and_kill(self, chunk):
        write(self, chunk)
        written.append(chunk.number)
        if len(written) == count:
            process.kill()
            process.wait()

    patch.setattr(Writer, "write_chunk", write_and_kill)


def test_killed_worker_then_killed_scheduler(
    build, start_cluster, assert_same, resumed, tmp_path, monkeypatch
):
    local = build(tmp_path / "local", cells=400)  # 24 chunks, of which 8 are out at a time
    address, (scheduler, worker, _) = start_cluster(2)
    with monkeypatch.context() as patch:
        kill_at_chunk(patch, worker, 3)
        assert_same(build(tmp_path / "a", cells=400, scheduler=address), local)
    assert worker.returncode

    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 2)
    with monkeypatch.context() as patch, pytest.raises(InputError, match=r"scheduler.*resume"):
        kill_at_chunk(patch, scheduler, 3)
        build(tmp_path / "b", cells=400, scheduler=address)
    table = build(tmp_path / "b", cells=400)
    assert resumed(table) >= 3
    assert_same(table, local)


def test_no_workers(build, start_cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_WORKER_SECONDS", 0.2)
    with pytest.raises(InputError, match="no workers"):
        build(tmp_path / "t", scheduler=start_cluster(0)[0])


def test_unreachable_scheduler(build, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.3)
    build(tmp_path / "t", cells=8)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))  # ours, and not listening
        with pytest.raises(InputError, match="cannot reach"):
            build(tmp_path / "t", scheduler=f"tcp://127.0.0.1:{closed.getsockname()[1]}")
    assert lc.open_table(tmp_path / "t").cells == (8, 8)


def test_a_worker_of_another_release_is_refused(build, start_cluster, tmp_path):
    (tmp_path / "other.py").write_text("import lcmpc_explicit\nlcmpc_explicit.__version__ = '9.9'")
    address, _ = start_cluster(1, "--preload", tmp_path / "other.py")
    refusal = r"the worker tcp://127\.0\.0\.1:\d+ has 9\.9"
    with pytest.raises(InputError, match=refusal):
        build(tmp_path / "t", scheduler=address)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(InputError, match=refusal):
        patch.setattr(cluster, "_await_workers", lambda _: 1)  # as if it had joined later
        build(tmp_path / "t", scheduler=address)
    assert not list(tmp_path.glob("t.build/new/cost/c"))
