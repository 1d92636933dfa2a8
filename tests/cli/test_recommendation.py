"""One controller is named as the one to deploy, and `export` says when its default is not it."""

import json
import shlex

import numpy as np
import pytest

import lcmpc_explicit as lc
from lcmpc_explicit.cli import main
from tests.support.sealing import TABLES, resealed

MOTOR = TABLES / "format-2-block.zarr"  # its tree proves nothing, and its block nearly all


def figures(coverage, cost_ratio, kilobytes):
    size = {"bytes": 1000 * kilobytes, "max_bytes": None}
    return {"coverage": coverage, "cost_ratio": cost_ratio} | size


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("format-1", "tree"),
        ("format-2", "tree"),
        ("format-2-block", "block"),
        ("format-2-regulator", "regulator"),
        ("format-1-rails", None),
    ],
)
def test_tables_of_earlier_releases_get_one(name, kind, capsys):
    assert main(["info", str(TABLES / f"{name}.zarr"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["recommended"] == kind


@pytest.mark.parametrize(
    ("tree", "block", "kind"),
    [
        (figures(0.97, 1.10, 773), figures(0.99, 1.05, 39), "block"),
        (figures(0.99, 1.44, 6), figures(0.99, 1.07, 200), "block"),
        (figures(0.68, 1.02, 6), figures(0.98, 1.00, 19), "block"),
        (figures(0.99, 1.02, 175), figures(0.99, 1.06, 30), "block"),
        (figures(0.99, 1.02, 175), figures(0.60, 1.06, 30), "tree"),
        (figures(0.99, 1.03, 20), figures(0.99, 1.01, 10), "tree"),
        (figures(0.01, 9.00, 900), figures(0.00, None, 2), "tree"),
        (figures(0.00, None, 2), figures(0.00, None, 2), None),
    ],
)
def test_coverage_cost_and_flash_decide(tree, block, kind, tmp_path):
    assert resealed(MOTOR, tmp_path / "t", tree=tree, block=block).summary()["recommended"] == kind


def test_build_ends_with_a_command_that_works(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["build", "two-mode", "--cells", "32", "-o", "my table"]) == 0
    *_, named, command = capsys.readouterr().out.splitlines()
    assert named.startswith("recommended: tree, proven on 9")
    assert main(shlex.split(command.partition("lcmpc")[2])) == 0
    assert "controller   tree" in (tmp_path / "firmware/lcmpc.h").read_text()


@pytest.mark.slow
def test_every_function_that_takes_a_kind_takes_it(tmp_path):
    table, choice, x = (
        lc.open_table(TABLES / "format-2.zarr"),
        {"controller": "recommended"},
        [1, 1],
    )
    assert table.controller("recommended").kind == "tree" != table.controller().kind
    assert table.check_proof("recommended") == table.check_proof("tree")
    assert lc.verify_table(table, samples=100, runs=2, **choice).controller == "tree"
    compared = lc.compare_controllers(table, x, steps=5, **choice)
    assert compared.cases[0]["runs"][0]["controller"] == "tree"
    table, x = lc.open_table(MOTOR), [50, 179]
    assert lc.simulate(table, x, steps=5, **choice).controller == "block"
    system = lc.io_system(table, **choice)
    assert system.output(0, np.zeros(system.nstates), x)[-1] == lc.Status.CERTIFIED
    assert main(["export", str(MOTOR), "--controller", "recommended", "-o", str(tmp_path)]) == 0
    assert json.loads((tmp_path / "lcmpc.c.json").read_text())["controller"] == "block"
    with pytest.raises(lc.InputError, match="a regulator solves another problem"):
        lc.plot_differences(lc.open_table(TABLES / "format-2-regulator.zarr"), **choice)


def test_what_proves_nothing_is_never_recommended(build, tmp_path):
    shield = resealed(TABLES / "format-2-regulator.zarr", tmp_path / "r", regulator={"coverage": 0})
    for table, cause in (
        (build(tmp_path / "t", cells=4), "without --no-certify"),
        (shield, "proves nothing"),
    ):
        assert table.summary()["recommended"] is None
        assert str(table).splitlines()[-1].startswith("recommended: NONE. Do not deploy")
        with pytest.raises(lc.NoSolutionError, match=cause):
            table.controller("recommended")


def test_a_poor_or_large_recommendation_says_so(tmp_path):
    assert "caution" not in str(lc.open_table(MOTOR))
    text = str(resealed(MOTOR, tmp_path / "t", block=figures(0.6, 1.0, 100)))
    assert "read the warnings above first" in text and "over 64 KiB" in text


@pytest.mark.slow
def test_the_default_stays_and_export_names_the_better_kind(tmp_path):
    table, better = lc.open_table(MOTOR), "export that with --controller block"
    export = lc.export_table(table, tmp_path)
    assert export.controller == "tree" and better in str(export)
    assert better not in str(lc.export_table(table, tmp_path, controller="tree"))
    assert better not in str(lc.export_table(table, tmp_path, target="csv"))
    assert better not in str(lc.export_table(table, tmp_path, max_bytes=3000))
    assert lc.export_table(lc.open_table(TABLES / "format-2.zarr"), tmp_path).warnings == []


def test_a_large_default_gets_a_warning_whose_remedy_works(table_of, tmp_path, monkeypatch):
    table = table_of("two-mode")
    limit = table.summary()["tree"]["bytes"] - 1
    monkeypatch.setattr("lcmpc_explicit.controllers.recommendation.LARGE_BYTES", limit)
    export = lc.export_table(table, tmp_path)
    assert f"takes {export.bytes:,} bytes of flash, which is over 64 KiB" in export.warnings[0]
    smaller = lc.export_table(table, tmp_path, max_bytes=limit)
    assert smaller.bytes <= limit and smaller.coverage > 0.9 and "64 KiB" not in str(smaller)


def test_the_export_keeps_to_the_budget_of_the_build(design_of, tmp_path):
    table = lc.build_table(design_of("two-mode"), tmp_path / "t", cells=32, max_bytes=1600)
    assert lc.export_table(table, tmp_path).bytes == table.summary()["tree"]["bytes"] <= 1600
