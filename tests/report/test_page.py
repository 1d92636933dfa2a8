import re

import lcmpc_explicit as lc
from tests.support.plants import random_design


def test_the_page_is_whole_and_keeps_text_as_text(tmp_path):
    design = random_design(3, 1, name="<script>x</script>", states=[r"$\oops$"])
    table = lc.build_table(design, tmp_path / "t", cells=60)
    assert lc.write_report(table, tmp_path / "r.html").passed
    page = (tmp_path / "r.html").read_text()
    assert "<script" not in page and "<pre" not in page
    assert re.search(r'<th class="label">proven</th><td>[\d.]+% of the feasible set</td>', page)
    assert page.index("<h1>PASSED") < page.index("<img")
    assert re.findall(r'(?:src|href)="(.{5})', page) == ["data:"] * 6


def test_the_switching_map_shows_the_lookup(table_of):
    table = table_of("two-mode")
    image = lc.plot_switching(table).axes[1].images[0].get_array()
    for row, column in [(5, 150), (150, 5), (80, 30), (30, 100)]:
        x = [-10 + (column + 0.5) / 8, -10 + (row + 0.5) / 8]
        assert image[row, column] == table.controller().lookup(x, 1)[0] + 1


def test_plots_show_the_units_that_the_file_gives(table_of):
    table = table_of("lab-buck")
    figure, run = lc.plot_switching(table), lc.simulate(table, [0, 30], steps=24)
    assert (figure.get_supxlabel(), figure.get_supylabel()) == ("iL (A)", "vC (V)")
    assert [axis.get_ylabel() for axis in lc.plot_run(run).axes] == ["iL (A)", "vC (V)", "mode"]
    assert lc.plot_spectrum(run).axes[0].get_ylabel() == "amplitude of vC (V)"
    assert lc.plot_switching(table_of("two-mode")).get_supxlabel() == "x1"
