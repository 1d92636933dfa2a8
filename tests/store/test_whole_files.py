"""Whatever stops a command that writes, its files are all there or all as they were."""

import errno
import os
import stat
from pathlib import Path

import pytest

import lcmpc_explicit as lc
from lcmpc_explicit.cli import main
from lcmpc_explicit.host import write_file, write_files

NETLIST = Path(__file__).parents[1] / "cases/netlists/leaky-switch.cir"
FULL = OSError(errno.ENOSPC, "No space left on device")


def contents(folder):
    return {str(path): path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def fill_disk(patch, files_that_fit=0):
    """After so many files, each write stores half of its bytes and fails."""
    write, room = Path.write_bytes, iter(range(files_that_fit))

    def write_bytes(path, data):
        if next(room, None) is None:
            write(path, data[: len(data) // 2])
            raise FULL
        return write(path, data)

    patch.setattr(Path, "write_bytes", write_bytes)


@pytest.mark.parametrize("target", ["c", "verilog", "csv"])
@pytest.mark.parametrize("is_new", [False, True])
def test_an_export_to_a_full_disk_changes_nothing(table_of, tmp_path, monkeypatch, target, is_new):
    table, folder = table_of("two-mode", 32), tmp_path / "deep/out"
    if not is_new:
        lc.export_table(table, folder, target=target, controller="certified")
        (folder / "mine.c").write_text("int main;")
    before = contents(tmp_path)
    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"No space.*out.lcmpc"):
        fill_disk(patch, 1)
        lc.export_table(table, folder, target=target, controller="nearest")
    assert contents(tmp_path) == before
    files = lc.export_table(table, folder, target=target, controller="nearest").files
    wanted = {*map(Path, files), folder / f"lcmpc.{target}.json"}
    assert set(filter(Path.is_file, folder.rglob("*"))) - {folder / "mine.c"} == wanted


@pytest.mark.parametrize("error", [KeyboardInterrupt(), FULL])
@pytest.mark.parametrize("is_done", [False, True])
@pytest.mark.parametrize("moves", range(5))
def test_files_are_put_back_whichever_move_fails(tmp_path, monkeypatch, error, is_done, moves):
    write_files({tmp_path / "a": b"old", tmp_path / "c": b"old"})
    before, replace, count = contents(tmp_path), os.replace, iter(range(99))

    def failing(source, target):
        fails = next(count) == moves
        if is_done or not fails:
            replace(source, target)
        # A kill at this instant would leave no old file beside a new one.
        assert len({path.read_bytes() for path in tmp_path.glob("[abc]")}) < 2 or stopped
        if fails:
            stopped.append(True)
            raise error

    stopped = []
    monkeypatch.setattr(os, "replace", failing)
    with pytest.raises(type(error)):
        write_files({tmp_path / name: b"new" for name in "abc"})
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("import NETLIST --timer --output v(out) --reference 5 -o", "p.toml"),
        ("design two-mode --plot", "d.png"),
        ("simulate TABLE --state 1,1 --steps 9 -o", "r.csv"),
        pytest.param("report TABLE -o", "r.html", marks=pytest.mark.slow),
    ],
)
def test_a_full_disk_spares_each_commands_file(table_of, tmp_path, monkeypatch, capsys, line, name):
    places = {"NETLIST": str(NETLIST), "TABLE": table_of("two-mode", 32).path}
    words = [*(places.get(word, word) for word in line.split()), str(tmp_path / "new" / name)]
    assert main(words) == 0
    before = contents(tmp_path)
    fill_disk(monkeypatch)
    assert main(words) == 2 and contents(tmp_path) == before
    assert f"{name}: No space left" in capsys.readouterr().err


def test_links_permissions_and_pipes_stay(tmp_path):
    real, link, pipe = (tmp_path / name for name in ("x" * 250, "link", "pipe"))
    real.write_text("old")
    real.chmod(0o640)
    link.symlink_to(real)
    write_file(link, "new")
    assert link.is_symlink() and real.read_text() == "new"
    assert stat.S_IMODE(real.stat().st_mode) == 0o640
    os.mkfifo(pipe)
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    write_file(pipe, b"rows")
    assert os.read(reader, 9) == b"rows" and pipe.is_fifo()
    os.close(reader)


def test_a_folder_in_a_files_place_changes_nothing(tmp_path):
    (tmp_path / "b").mkdir()
    with pytest.raises(IsADirectoryError):
        write_files({tmp_path / name: b"new" for name in "ab"})
    assert [path.name for path in tmp_path.iterdir()] == ["b"]
