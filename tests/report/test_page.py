import re

import lcmpc_explicit as lc
from tests.plants import random_design


def test_the_page_is_whole_and_keeps_text_as_text(tmp_path):
    design = random_design(3, 1, name="<script>x</script>", states=[r"$\oops$"])
    table = lc.build_table(design, tmp_path / "t", cells=60)
    assert lc.write_report(table, tmp_path / "r.html").passed
    page = (tmp_path / "r.html").read_text()
    assert "<script" not in page
    assert page.index("<h1>PASSED") < page.index("<img")
    assert re.findall(r'(?:src|href)="(.{5})', page) == ["data:"] * 6


def test_the_switching_map_shows_the_lookup(table_of):
    table = table_of("two-mode")
    image = lc.plot_switching(table).axes[1].images[0].get_array()
    for row, column in [(5, 150), (150, 5), (80, 30), (30, 100)]:
        x = [-10 + (column + 0.5) / 8, -10 + (row + 0.5) / 8]
        assert image[row, column] == table.controller().lookup(x, 1)[0] + 1
