"""What Windows does differently, played by stand-ins."""

import collections
import errno
import os
import re
import shutil
import tomllib
from pathlib import Path, PureWindowsPath

import filelock
import pytest
import zarr
from packaging.requirements import Requirement

import lcmpc_explicit as lc
from lcmpc_explicit import host
from lcmpc_explicit.cli import main
from lcmpc_explicit.codegen.compiler import find_compiler
from lcmpc_explicit.problem import example_text
from lcmpc_explicit.store.location import local_path
from tests.support.plants import random_design
from tests.test_manual import ROOT, blocks


@pytest.fixture
def windows(monkeypatch):
    monkeypatch.setattr(host, "sys", type("sys", (), {"platform": "win32"}))


@pytest.mark.parametrize(
    ("platform", "name"), [("win32", "pycddlib"), ("linux", "pycddlib-standalone")]
)
def test_each_system_gets_one_cdd(platform, name):
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    cdd = [Requirement(line) for line in listed if "cdd" in line]
    assert [one.name for one in cdd if one.marker.evaluate({"sys_platform": platform})] == [name]


def test_the_readme_has_the_papers_commands_for_powershell():
    def commands(text):
        return re.findall(r"lcmpc (.*)", text.replace("\\", "/"))

    (windows,) = blocks("README.md", "powershell")
    assert commands(windows) in map(commands, blocks("README.md", "sh"))


@pytest.mark.parametrize(
    ("folder", "form", "options"),
    [
        (r"C:\mingw64\bin", "{}", []),
        (r"C:\mingw64\bin", "{} -m64", ["-m64"]),
        (r"C:\Program Files\gcc", "{}", []),
        (r"C:\Program Files\gcc", r"{} -IC:\inc -g", [r"-IC:\inc", "-g"]),
        (r"C:\Program Files\gcc", '"{}" cc -g', ["cc", "-g"]),
    ],
)
def test_cc_keeps_its_backslashes(folder, form, options, monkeypatch):
    path = rf"{folder}\gcc.exe"
    monkeypatch.setattr(shutil, "which", lambda name: name == path)
    monkeypatch.setenv("CC", form.format(path))
    assert find_compiler() == [path, *options]


@pytest.mark.parametrize(
    ("given", "advice"), [("", "MinGW"), ("'", "no C compiler"), ("cl.exe", "Microsoft")]
)
def test_no_usable_compiler(given, advice, monkeypatch):
    monkeypatch.setattr(shutil, "which", lambda name: name == "cl.exe")
    monkeypatch.setenv("CC", given)
    with pytest.raises(lc.InputError, match=advice):
        find_compiler()


def test_an_export_is_verified_through_such_a_cc(table_of, tmp_path, monkeypatch):
    wrapper = tmp_path / r"Program Files\gcc"
    wrapper.write_text('#!/bin/sh\nexec cc "$@"\n')
    wrapper.chmod(0o755)
    monkeypatch.setenv("CC", f"{wrapper} -g")
    lc.export_table(table_of("two-mode"), tmp_path / "c")
    (tmp_path / "c/._lcmpc.c.json").write_bytes(b"\0\5\x16\7")
    assert lc.verify_export(table_of("two-mode"), tmp_path / "c", samples=50, runs=5).passed


def test_the_lock_is_not_removed_while_it_is_held(build, tmp_path, monkeypatch):
    unlink, tried = Path.unlink, []

    def unlink_unless_open(path, **options):
        if path.name == "lcmpc.lock":
            with filelock.FileLock(path, timeout=0):
                tried.append(path)
        unlink(path, **options)

    monkeypatch.setattr(Path, "unlink", unlink_unless_open)
    build(tmp_path / "t", cells=8)
    assert tried and [entry.name for entry in tmp_path.iterdir()] == ["t"]


def test_a_scanner_that_holds_every_file_for_a_moment(build, tmp_path, monkeypatch):
    build(tmp_path / "t", cells=8)
    calls = collections.Counter()

    def hesitant(call):
        def attempt(*paths, **options):
            calls[key := (call, paths[-1])] += 1
            if calls[key] % 3 and str(tmp_path) in str(paths[-1]):
                raise PermissionError(errno.EACCES, "used by another process")
            return call(*paths, **options)

        return attempt

    for owner, name in [(Path, "rename"), (Path, "replace"), (shutil, "rmtree")]:
        monkeypatch.setattr(owner, name, hesitant(getattr(owner, name)))
    assert build(tmp_path / "t", cells=9).cost.shape == (3, 9, 9)
    assert len(calls) > 10 and [entry.name for entry in tmp_path.iterdir()] == ["t"]


def test_a_scanner_that_never_lets_go_loses_nothing(build, resumed, tmp_path, monkeypatch):
    build(tmp_path / "t", cells=8)
    rename = Path.rename

    def held(path, target):
        if path.name == "new":
            raise PermissionError(errno.EACCES, "used by another process")
        return rename(path, target)

    with monkeypatch.context() as patch, pytest.raises(lc.TableError, match="other program holds"):
        patch.setattr(host, "_RETRY_SECONDS", 0.05)
        patch.setattr(Path, "rename", held)
        build(tmp_path / "t", cells=9)
    assert (tmp_path / "t").is_dir() and lc.open_table(tmp_path / "t").cells == (8, 8)
    assert resumed(build(tmp_path / "t", cells=9)) == 3


@pytest.mark.slow
def test_no_folder_has_the_name_of_a_device(tmp_path):
    design = random_design(3, 3, states=["aux", "CON", "com1"])
    table = lc.build_table(design, tmp_path / "t", cells=4, certify=False)
    assert zarr.open_group(table.path).attrs["axes"] == ["aux_", "CON_", "com1_"]
    assert lc.open_table(table.path).problem.plant.states == ("aux", "CON", "com1")


def test_nor_does_a_table_or_an_export(windows, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("p.toml").write_text(example_text("two-mode").replace('"two-mode"', '"nul"'))
    assert main(["build", "p.toml", "--cells", "8", "--no-certify"]) == 0
    assert os.listdir("tables") == ["_nul.zarr"]  # noqa: PTH208
    with pytest.raises(lc.InputError, match="Windows allows no file"):
        lc.export_table(lc.open_table("tables/_nul.zarr"), "c", prefix="Aux")


@pytest.mark.parametrize("path", [r"C:\t", r"C:\My Tables\t #1.zarr", r"\\server\share\t.zarr"])
def test_file_urls(windows, path):
    assert PureWindowsPath(str(local_path(PureWindowsPath(path).as_uri()))) == PureWindowsPath(path)


def test_replay_commands_are_quoted_for_windows(windows, table_of):
    result = lc.verify_table(table_of("two-mode"), samples=50, runs=5)
    text = str(lc.Verification(**vars(result) | {"path": r"C:\My Tables\t.zarr"}))
    assert re.search(r'simulate "C:\\My Tables\\t.zarr" .* --state "[-.\d]+,[-.\d]+" ', text)
    assert host.quote_argument(r"tables\t.zarr") == r"tables\t.zarr"
    assert host.quote_argument("a b\\") == r'"a b\\"'


@pytest.mark.parametrize("name", ["desktop.ini", "Desktop.ini", "._zarr.json", "Thumbs.db"])
def test_clutter_blocks_no_build(build, tmp_path, name):
    for cells in (8, 9):  # into an empty folder, and then over a table
        for folder in (tmp_path / "t", tmp_path / "t.build"):
            folder.mkdir(exist_ok=True)
            (folder / name).write_bytes(b"\0")
        assert build(tmp_path / "t", cells=cells).cells == (cells, cells)
        assert [entry.name for entry in tmp_path.iterdir()] == ["t"]
