"""The manual's examples, run as they are written."""

import re
import shlex
import subprocess
from pathlib import Path

import pytest

import lcmpc_explicit as lc
from lcmpc_explicit.cli import main

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    found = re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    assert found
    return found


@pytest.mark.parametrize("page", ["README.md", "docs/api.md"])
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for block in blocks(page, "python"):
        exec(block, {})


def test_the_tutorial_and_the_interrupt_handler(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("buck.toml").write_text(blocks("docs/tutorial.md", "toml")[0])
    for line in "".join(blocks("docs/tutorial.md", "sh")).splitlines():
        assert main(shlex.split(line)[1:]) == 0, line
    Path("handler.c").write_text(blocks("docs/deployment.md", "c")[0])
    assert lc.open_table("tables/buck.zarr").warnings == []
    subprocess.run(["cc", "-Wall", "-Werror", "-Ifirmware", "-c", "handler.c"], check=True)


def test_every_public_name_exists_and_is_listed():
    page = (ROOT / "docs/api.md").read_text("utf-8")
    for name in lc.__all__:
        assert getattr(lc, name).__doc__
        assert f"`{name}`" in page
