"""The verdict and the build do not depend on who reads the output."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import zarr

import lcmpc_explicit as lc
from lcmpc_explicit.cli import main

PINNED = Path(__file__).parents[2] / "tables/format-2.zarr"


def unread(*words):
    """The exit status of a command whose output goes to a pipe that nobody reads."""
    reading, writing = os.pipe()
    os.close(reading)
    with os.fdopen(writing, "wb") as pipe:
        command = [sys.executable, "-m", "lcmpc_explicit", *map(str, words)]
        return subprocess.run(command, stdout=pipe, stderr=pipe).returncode


def test_a_failed_verification_stays_failed(tmp_path):
    path = shutil.copytree(PINNED, tmp_path / "t.zarr")
    group = zarr.open_group(path, mode="r+")
    group.attrs["certified"] = group.attrs["certified"] | {"core": 1e5}
    assert unread("verify", path) == 1
    assert unread("verify", tmp_path / "nowhere", "--json") == 2


def test_a_build_goes_on(tmp_path):
    assert unread("build", "two-mode", "--cells", 24, "-o", tmp_path / "t") == 0
    assert lc.open_table(tmp_path / "t").check_proof().valid


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_output_that_is_lost_is_an_error():
    with Path("/dev/full").open("w") as full:
        words = [sys.executable, "-m", "lcmpc_explicit", "examples"]
        done = subprocess.run(words, stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 2 and "standard output: No space" in done.stderr


@pytest.mark.parametrize("terminal", [False, True])
def test_only_a_terminal_gets_a_bar(tmp_path, capsys, monkeypatch, terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    assert main(["build", "two-mode", "--cells", "8", "--no-certify", "-o", f"{tmp_path}/t"]) == 0
    log = capsys.readouterr().err
    assert ("\r" in log) == terminal
    assert ("3/3" if terminal else "searched 3 of 3 chunks\n") in log
