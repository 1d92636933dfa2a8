import json
import subprocess
import sys

import pytest

from lcmpc_explicit.cli import main
from lcmpc_explicit.problem import example_text


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        assert main(line.split()) == status
        text = capsys.readouterr()
        assert text.err if status == 2 else text.out + text.err
        assert main([*line.split(), "--json"]) == status
        return json.loads(capsys.readouterr().out)

    return run


def test_from_example_to_verified_table(run, tmp_path):
    names = [one["name"] for one in run("examples")["examples"]]
    assert len(names) == 13 and names[:3] == ["buck", "diode-buck", "twist"]
    (tmp_path / "mine.toml").write_text(run("examples two-mode")["text"])
    assert run("design mine.toml --plot d.png")["cycle"]["modes"] == [0, 0, 1]
    assert run("design mine.toml --periods 2..4")
    assert run("build mine.toml --dry-run")["cells"] == [256, 256]
    assert run("build mine.toml --cells 32,32")["certified"]["coverage"] > 0.95
    assert run("info tables/two-mode.zarr")["cells"] == [32, 32]
    assert run("solve tables/two-mode.zarr --state -10,7")["phase"] == 1
    assert run("solve mine.toml --state 11,0", 1)["cost"] is None
    assert run("simulate tables/two-mode.zarr --state -10,7 -o r.csv --plot r.png")["locked"]
    assert (tmp_path / "r.csv").read_text().startswith("time,phase,mode,status,x1,x2,u,")
    assert run("verify tables/two-mode.zarr --runs 20 --noise 1m")["comparison"]["passed"]


@pytest.mark.parametrize(
    ("line", "word"),
    [
        ("solve two-mode --state 1", "x1, x2"),
        ("solve two-mode --state a,b", "--state"),
        ("solve two-mode --state 1,1 --phase 7", "phase"),
        ("build two-mode --cells 0,4", "cells"),
        ("build two-mode --cells 60000,60000", "too large"),
        ("build two-mode --jobs 0", "jobs"),
        ("info nowhere.zarr", "no such table"),
        ("design nowhere.toml", "nowhere.toml"),
        ("simulate two-mode --state 1,1 --controller tree", "needs a table"),
        ("simulate buck-boost --state 18,4 --set Iz=3", "Iz"),
        ("build two-mode --cell 4", "--cell"),
    ],
)
def test_bad_input_is_explained(run, line, word):
    assert word in run(line, 2)["error"]


def test_a_problem_without_a_cycle_exits_with_1(run, tmp_path):
    (tmp_path / "p.toml").write_text(example_text("buck-boost").replace("[50, 10]", "[1, 0.1]"))
    assert "cycle" in run("build p.toml", 1)["error"]


def test_help_imports_nothing_heavy():
    code = "import sys, lcmpc_explicit.cli; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
