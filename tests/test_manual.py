"""The manual's examples, run as they are written."""

import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest

import lcmpc_explicit as lc
from lcmpc_explicit.cli import main
from lcmpc_explicit.problem import example_text

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    found = re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    assert found
    return found


def commands(page):
    return re.findall(r"(?m)^lcmpc .*", "".join(blocks(page, "sh")))


def test_python_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    board, *others = blocks("docs/api.md", "python")
    exec("".join(blocks("README.md", "python")), {})
    exec("".join(others), {})

    def stored_board(problem, path):
        """A regulator takes long to build, so a stored one with the same names stands in."""
        assert lc.compute_design(problem).warnings == []
        return lc.open_table(ROOT / "tables/format-3-pulses.zarr")

    monkeypatch.setattr(lc, "build_table", stored_board)
    exec(board, {})
    assert Path("step.png").exists()


def test_the_tutorial_shows_the_packaged_example():
    assert blocks("docs/tutorial.md", "toml")[0].strip() == example_text("buck").strip()


def test_the_readme_has_only_commands_of_the_demo_and_the_tutorial():
    known = [*(ROOT / "scripts/demo").read_text().splitlines(), *commands("docs/tutorial.md")]
    assert set(commands("README.md")) <= set(known)


@pytest.mark.slow
def test_the_tutorial_and_the_interrupt_handler(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ranges = blocks("docs/tutorial.md", "toml")[1]
    Path("diode-buck.cir").write_text(blocks("docs/tutorial.md", "spice")[0])
    shutil.copy(ROOT / "tests/cases/diode-boost.cir", ".")
    boost = [line for line in commands("docs/spice.md") if "diode-boost" in line]
    for line in [*commands("docs/tutorial.md"), *boost]:
        command, _, redirected = line.partition(" > ")
        assert main(shlex.split(command)[1:]) == 0, line
        if redirected:
            Path(redirected).write_text(capsys.readouterr().out, "utf-8")
        if "--timer" in line:
            with Path("diode-buck.toml").open("a", encoding="utf-8") as file:
                file.write(f"\n{ranges}")
    printed, shown = capsys.readouterr().out, blocks("docs/tutorial.md", "text")
    assert shown[0] in printed
    for part in "...\n".join(shown).split("...\n"):  # the cells chosen depend on the machine
        assert re.sub(r"\d[\d.,]*", "0", part) in re.sub(r"\d[\d.,]*", "0", printed)
    mean = re.search(r"Mean output</th><td>([\d.]+)", Path("boost.html").read_text(), re.IGNORECASE)
    assert float(mean[1]) == pytest.approx(24, rel=0.02)
    Path("handler.c").write_text(blocks("docs/deployment.md", "c")[0])
    for name in ("buck", "diode-buck"):
        assert lc.open_table(f"tables/{name}.zarr").warnings == []
    subprocess.run(["cc", "-Wall", "-Werror", "-Ifirmware", "-c", "handler.c"], check=True)


def test_every_public_name_exists_and_is_listed():
    page = (ROOT / "docs/api.md").read_text("utf-8")
    for name in lc.__all__:
        assert getattr(lc, name).__doc__
        assert f"`{name}`" in page


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target, anchor in re.findall(
            r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")
        ):
            file = page.parent / target if target else page
            titles = re.findall(r"^#+ (.*)", file.read_text("utf-8", "replace"), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
            assert anchor in ["", *anchors], f"{page.name}: {target}#{anchor}"


@pytest.mark.parametrize("page", ["README.md", "docs/index.md"])
def test_the_contents_are_in_the_order_of_the_site(page):
    navigation = (ROOT / "scripts/manual/mkdocs.yml").read_text().split("nav:")[1]
    pages = {file.name for file in ROOT.glob("docs/*.md")} - {"index.md"}
    wanted = [name for name in re.findall(r"[\w-]+\.md", navigation) if name in pages]
    contents = (ROOT / page).read_text("utf-8").split("Start here")[1]
    assert re.findall(r"([\w-]+\.md)\)", contents) == wanted and set(wanted) == pages
