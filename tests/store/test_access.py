"""Errors name their cause, and a table survives the machine that it is built on."""

import errno
import json
import os
import shutil
import socket
import subprocess
import sys
import threading
from pathlib import Path

import pytest

import lcmpc_explicit as lc
from lcmpc_explicit.cli import main

PINNED = Path(__file__).parents[2] / "tables/format-2.zarr"


@pytest.fixture
def copy(tmp_path):
    return shutil.copytree(PINNED, tmp_path / "t.zarr")


def refuse(monkeypatch, owner, name, ending, code=errno.EACCES):
    """Permissions do not bind root, so the refusal is played."""
    real = getattr(owner, name)

    def call(path, *arguments, **options):
        if str(path).replace(os.sep, "/").endswith(ending):
            raise OSError(code, os.strerror(code))
        return real(path, *arguments, **options)

    monkeypatch.setattr(owner, name, call)


def assert_blames_no_table(message):
    assert not any(word in message for word in ("damaged", "remove", "delete", "build it again"))


@pytest.mark.parametrize("code", [errno.EACCES, errno.EIO])
@pytest.mark.parametrize(
    ("owner", "name", "ending"),
    [
        (Path, "stat", "t.zarr"),
        (Path, "read_bytes", "t.zarr/zarr.json"),
        (Path, "read_bytes", "cost/zarr.json"),
        (Path, "read_bytes", "certified/rank/c/1/0/0"),
        (os, "scandir", "cost/c"),
    ],
)
def test_an_unreadable_table_is_not_called_damaged(copy, monkeypatch, owner, name, ending, code):
    refuse(monkeypatch, owner, name, ending, code)
    with pytest.raises(lc.TableError, match=f"cannot be read .{os.strerror(code)}") as caught:
        lc.verify_table(copy)
    assert_blames_no_table(str(caught.value))


def test_an_unreadable_table_is_not_built_over(copy, build, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(lc.TableError, match="cannot be read"):
        refuse(patch, Path, "read_bytes", "t.zarr/zarr.json")
        build(copy, cells=8)
    assert lc.open_table(copy).cells == (24, 24)


@pytest.mark.slow
@pytest.mark.parametrize("command", [["info"], ["build", "two-mode", "--cells", "8", "-o"]])
@pytest.mark.parametrize(
    ("prelude", "cause"), [("", "Could not connect"), ("sys.modules['s3fs'] = None;", "s3fs")]
)
def test_s3_that_cannot_be_reached(command, prelude, cause):
    pytest.importorskip("s3fs")
    code = f"import sys; {prelude} from lcmpc_explicit.cli import main; sys.exit(main())"
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))  # ours, and not listening
        settings = {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{closed.getsockname()[1]}",
            "AWS_ACCESS_KEY_ID": "none",
            "AWS_SECRET_ACCESS_KEY": "none",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_MAX_ATTEMPTS": "1",
        }
        others = {key: value for key, value in os.environ.items() if "proxy" not in key.lower()}
        words = [sys.executable, "-c", code, *command, "s3://bucket/t.zarr"]
        done = subprocess.run(words, env=others | settings, capture_output=True, text=True)
    assert done.returncode == 2 and cause in done.stderr and "Traceback" not in done.stderr
    assert_blames_no_table(done.stderr)


@pytest.mark.parametrize("array", ["certified/rank", "certified/mode", "tree/rank"])
def test_a_missing_chunk_is_not_an_invalid_proof(copy, array, capsys):
    table, chunk = lc.open_table(copy), copy / array / "c/1/0/0"
    chunk.rename(chunk.with_name("._0"))  # clutter does not stand in for it
    with pytest.raises(lc.TableError, match=f"chunk of {array} is missing"):
        table.check_proof(array.partition("/")[0])
    assert main(["verify", str(copy)]) == 2
    assert "is missing" in capsys.readouterr().err


def test_a_file_system_without_hard_links(build, tmp_path, monkeypatch):
    refuse(monkeypatch, os, "link", "", errno.EPERM)
    assert build(tmp_path / "t", cells=20, certify=True).check_proof("tree").valid


def test_everything_is_flushed_before_the_old_table_goes(copy, build, monkeypatch):
    flushed, at_rename, fsync, rename = [], [], os.fsync, Path.rename
    monkeypatch.setattr(os, "fsync", lambda fd: (flushed.append(os.fstat(fd).st_ino), fsync(fd)))
    monkeypatch.setattr(Path, "rename", lambda *a: (at_rename.append(set(flushed)), rename(*a)))
    build(copy, cells=20, certify=True)
    assert {entry.stat().st_ino for entry in (copy, *copy.rglob("*"))} <= at_rename[0]
    assert flushed[-1] == copy.parent.stat().st_ino


@pytest.mark.parametrize("allowed", [0, 1, 2, 4, 6])
def test_a_thread_that_cannot_start(copy, build, monkeypatch, capsys, allowed):
    build(copy, cells=8, certify=True)  # zarr's own threads now run
    start, started = threading.Thread.start, []

    def start_a_few(thread):
        started.append(thread)
        if len(started) > allowed:
            raise RuntimeError("can't start new thread")
        start(thread)

    monkeypatch.setattr(threading.Thread, "start", start_a_few)
    assert (
        main(["build", "two-mode", "--cells", "20", "--jobs", "2", "-o", str(copy), "--json"]) == 2
    )
    assert "refused to start a thread" in json.loads(capsys.readouterr().out)["error"]
    monkeypatch.undo()
    assert lc.open_table(copy).cells == (8, 8)


def test_no_thread_at_all_is_not_damage():
    code = (
        "import sys, threading; from lcmpc_explicit.cli import main\n"
        "def start(_): raise RuntimeError('can\\'t start new thread')\n"
        "threading.Thread.start = start; sys.exit(main())"
    )
    done = subprocess.run(
        [sys.executable, "-c", code, "info", PINNED], capture_output=True, text=True
    )
    assert done.returncode == 2 and "start a thread" in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize("start", ["file://", "file:", "file://localhost", "local://"])
def test_urls_of_folders(build, tmp_path, start):
    url = start + (tmp_path / "my µ tables/t").as_uri().removeprefix("file://")
    assert "%20" in url and build(url, cells=8).cells == (8, 8)
    assert build(url, cells=9).cells == lc.open_table(tmp_path / "my µ tables/t").cells == (9, 9)
