"""What a notebook displays."""

import dataclasses
from pathlib import Path
from xml.etree import ElementTree

import lcmpc_explicit as lc
from lcmpc_explicit.controllers.verdict import failed_early

PINNED = Path(__file__).parents[2] / "tables/format-3-pulses.zarr"
MARKUP = "<b>R&D</b>"


def test_a_result_displays_all_that_it_prints(design_of):
    table, design = lc.open_table(PINNED), design_of("two-mode")
    for result in (
        table,
        dataclasses.replace(design, problem=design.problem.replace(name=MARKUP)),
        lc.simulate(table, [0, 0], steps=20),
        failed_early(MARKUP, "tree", 0, [MARKUP], ["build it again"]),
    ):
        page = ElementTree.fromstring(result._repr_html_())
        assert " ".join(page.itertext()).split() == str(result).split()
        assert page.find("table") is not None


def test_a_plot_displays_without_pyplot():
    run = lc.simulate(lc.open_table(PINNED), [0, 0], steps=20)
    assert lc.plot_run(run)._repr_png_().startswith(b"\x89PNG")
