import errno
import os
import signal
import threading
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import zarr

import lcmpc_explicit as lc
from lcmpc_explicit.errors import InputError, TableError
from lcmpc_explicit.store.writer import Writer

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")


def files(folder):
    return {file: file.read_bytes() for file in Path(folder).rglob("*") if file.is_file()}


@pytest.mark.parametrize(("name", "cells"), [("two-mode", (201, 170)), ("buck-boost", (9, 7))])
def test_cells_equal_exhaustive_search(design_of, tmp_path, name, cells):
    design = design_of(name)
    table = lc.build_table(design, tmp_path / "t", cells=cells, certify=False)
    rng, problem = np.random.default_rng(0), design.problem
    count = 2000 if name == "two-mode" else 3
    phase, index = rng.integers(problem.period, size=count), rng.integers(cells, size=(count, 2))
    x = problem.lower + (index + 0.5) * ((problem.upper - problem.lower) / cells)
    exact = lc.ExactMPC(design, method="exhaustive").solve(x, phase)
    assert exact.feasible.any()
    np.testing.assert_allclose(table.cost[phase, *index.T], exact.cost, rtol=1e-9)
    np.testing.assert_array_equal(table.modes[phase, *index.T], exact.modes)


@pytest.mark.slow
def test_jobs_do_not_change_the_arrays(build, reference, assert_same, tmp_path):
    assert_same(build(tmp_path / "t", jobs=2), reference)
    assert_same(*(build(tmp_path / f"{n}", cells=20, certify=True, jobs=n) for n in (1, 2)))


@posix
def test_killed_build_resumes(build, reference, stalled_build, assert_same, resumed, tmp_path):
    path = tmp_path / "t"
    process = stalled_build(path)
    with pytest.raises(TableError, match="another build is writing"):
        build(path)
    process.send_signal(signal.SIGKILL)
    assert process.wait() == -signal.SIGKILL
    for unfinished in (path, tmp_path / "t.build/new"):
        with pytest.raises(TableError, match="incomplete"):
            lc.open_table(unfinished)
    table = build(path)
    assert resumed(table) == 2
    assert_same(table, reference)
    assert list(tmp_path.iterdir()) == [path]


@posix
def test_ctrl_c_keeps_the_old_table_and_resumes(build, stalled_build, resumed, tmp_path):
    before = files(build(tmp_path / "t", cells=8).path)
    process = stalled_build(tmp_path / "t")
    process.send_signal(signal.SIGINT)
    errors = process.communicate()[1]
    assert process.returncode == 130
    assert "interrupted" in errors and "Traceback" not in errors
    assert files(tmp_path / "t") == before
    assert resumed(build(tmp_path / "t")) == 2


@posix
@pytest.mark.parametrize("jobs", [1, 2])
def test_nothing_writes_after_ctrl_c(build, reference, assert_same, tmp_path, jobs):
    write, begun, ended = Writer.write_chunk, [], []

    def slow_write(self, chunk):
        begun.append(chunk.number)
        if chunk.number == 1:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.2)
        write(self, chunk)
        ended.append(chunk.number)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Writer, "write_chunk", slow_write)
        with pytest.raises(KeyboardInterrupt):
            build(tmp_path / "t", jobs=jobs)
        signal.signal(signal.SIGINT, handler)
        at_release = sorted(ended)
        time.sleep(0.3)
    assert sorted(begun) == at_release
    assert_same(build(tmp_path / "t"), reference)


@pytest.mark.parametrize(("torn", "kept"), [("cost/c/0/0/0", 1), ("modes/zarr.json", 0)])
def test_torn_files_are_made_again(
    build, interrupt, reference, assert_same, resumed, tmp_path, torn, kept
):
    interrupt(tmp_path / "t")
    new = tmp_path / "t.build/new"
    (new / torn).write_bytes((new / torn).read_bytes()[:40])
    (new / "zarr.1f.partial").write_text("{")
    table = build(tmp_path / "t")
    assert resumed(table) == kept
    assert_same(table, reference)
    assert not list(tmp_path.rglob("*.partial"))


@pytest.mark.parametrize(
    ("change", "cells", "reason"),
    [
        ({"R": [0.5]}, 170, "another problem"),
        ({"R": [0.01 + 1e-10]}, 170, "another problem"),
        ({}, 171, "other cells"),
    ],
)
def test_another_job_starts_afresh_and_says_why(
    design, interrupt, resumed, tmp_path, capsys, change, cells, reason
):
    interrupt(tmp_path / "t")
    other = lc.compute_design(design.problem.replace(**change))
    table = lc.build_table(other, tmp_path / "t", cells=(201, cells), certify=False, progress=True)
    assert resumed(table) == 0
    assert f"starting afresh: the unfinished build had {reason}" in capsys.readouterr().err


def test_a_processor_that_rounds_differently_resumes(
    design, interrupt, reference, assert_same, resumed, tmp_path, capsys
):
    interrupt(tmp_path / "t")
    data = design.problem.to_dict()
    for key in ("A", "b"):
        data["plant"][key] = np.nextafter(data["plant"][key], 9).tolist()
    other = lc.compute_design(lc.Problem.from_dict(data))
    table = lc.build_table(other, tmp_path / "t", cells=(201, 170), certify=False, progress=True)
    assert resumed(table) == 2 and "rounds differently" in capsys.readouterr().err
    assert table.problem.fingerprint == design.problem.fingerprint != other.problem.fingerprint
    assert_same(table, reference)


def test_stop_between_the_two_moves_loses_nothing(build, interrupt, tmp_path):
    build(tmp_path / "t", cells=8)
    interrupt(tmp_path / "t")
    (tmp_path / "t").rename(tmp_path / "t.build/old")
    assert lc.open_table(tmp_path / "t").cost.shape == (3, 8, 8)
    interrupt(tmp_path / "t")
    assert lc.open_table(tmp_path / "t").cost.shape == (3, 8, 8)


def test_full_disk(build, reference, assert_same, resumed, tmp_path):
    before, put = files(build(tmp_path / "t", cells=8).path), zarr.storage.LocalStore.set

    async def full(self, key, value):
        if key.startswith("cost/c/1"):
            raise OSError(errno.ENOSPC, "No space left on device")
        await put(self, key, value)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(TableError, match="disk is full"):
        patch.setattr(zarr.storage.LocalStore, "set", full)
        build(tmp_path / "t", jobs=1)
    assert files(tmp_path / "t") == before
    table = build(tmp_path / "t")
    assert resumed(table) == 2
    assert_same(table, reference)


@pytest.mark.parametrize("mine", ["t", "t/notes", "t/cost/notes", "t.build", "t.build/new/notes"])
def test_other_files_are_left_alone(build, tmp_path, mine):
    (tmp_path / mine).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / mine).write_text("mine")
    with pytest.raises(TableError, match=r"not a table|other files"):
        build(tmp_path / "t", cells=8)
    assert files(tmp_path) == {tmp_path / mine: b"mine"}


def test_notes_in_a_table_or_beside_a_build_survive(build, interrupt, tmp_path):
    interrupt(tmp_path / "t")
    (tmp_path / "t.build/notes").write_text("mine")
    build(tmp_path / "t", cells=8)
    (tmp_path / "t.build/notes").rename(tmp_path / "t/notes")
    before = files(tmp_path)
    with pytest.raises(TableError, match="holds notes"):
        build(tmp_path / "t", cells=9)
    assert files(tmp_path) == before


@pytest.mark.parametrize("path", ["", ".", "a\0b", "x" * 300, "nosuchscheme://t"])
def test_unusable_paths(build, tmp_path, monkeypatch, path):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(TableError):
        build(path, cells=8)
    with pytest.raises(TableError):
        lc.open_table(path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["a::b", "µ [1]/deep/t.zarr", "~nobody-at-all"])
def test_odd_paths_are_plain_folders(build, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    table = build(name, cells=8)
    monkeypatch.chdir(tmp_path.parent)
    assert table.cost.shape == (3, 8, 8)
    assert (tmp_path / name / "zarr.json").exists()


@pytest.mark.parametrize(
    "options", [{"jobs": 0}, {"jobs": 1.5}, {"cells": 0}, {"cells": (4, 4, 4)}, {"max_bytes": 5000}]
)
def test_bad_options_are_named(build, tmp_path, options):
    with pytest.raises(InputError, match=next(iter(options))):
        build(tmp_path / "t", **options)
    assert not list(tmp_path.iterdir())


def test_search_memory_follows_the_chunk(build, reference, tmp_path, monkeypatch):
    monkeypatch.setattr("lcmpc_explicit.exact.solver.BOUND_BYTES", 2**18)  # they have their own cap

    def peak(cells):
        tracemalloc.start()
        try:
            build(tmp_path / f"{cells}", cells=cells, jobs=1)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    small, large = peak(181), peak(724)  # 3 and 48 chunks of the same size
    assert large - small < 3 * 724**2  # one byte a cell; the results alone are twelve
