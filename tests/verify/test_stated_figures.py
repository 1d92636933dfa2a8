"""What is stated as proven comes from the checker, whatever the table stores."""

import html
import re
from dataclasses import replace

import pytest
from scipy.io import loadmat

import lcmpc_explicit as lc
from lcmpc_explicit.controllers.grid import kind as grid_kind
from lcmpc_explicit.controllers.regulator import kind as regulator_kind
from tests.support.sealing import TABLES, resealed

PINNED = {
    "certified": TABLES / "format-2.zarr",
    "tree": TABLES / "format-2.zarr",
    "block": TABLES / "format-2-block.zarr",
    "regulator": TABLES / "format-2-regulator.zarr",
}
QUICK = {"samples": 200, "runs": 3}
DIFFERS = "differs from what has just been worked out"


def falsified(kind, path):
    """The pinned table with flattering figures, and the names of those."""
    stored = lc.open_table(PINNED[kind]).summary()[kind]
    lies = {"excess": dict.fromkeys(stored["excess"], 0.0), "coverage": 0.55}
    if kind != "regulator":
        lies |= {"max_steps": 7, "distance": [0.125, 0.125]}
    return resealed(PINNED[kind], path, **{kind: lies}), set(lies)


def named(warnings):
    (sentence,) = (line for line in warnings if DIFFERS in line)
    return set(re.search(r"in: (.*?)\.", sentence)[1].split(", "))


def prose(path):
    """A header's opening comment, on one line."""
    return " ".join(re.sub(r"(?m)^( \*|//)", "", path.read_text()[:6000]).split())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "target", "file"),
    [
        *((kind, "c", "lcmpc.h") for kind in PINNED),
        *((kind, "verilog", "lcmpc.v") for kind in ("tree", "regulator")),
    ],
)
def test_an_export_states_what_the_checker_found(kind, target, file, tmp_path):
    honest, (table, lies) = lc.open_table(PINNED[kind]), falsified(kind, tmp_path / "t")
    right = lc.export_table(honest, tmp_path / "right", controller=kind, target=target)
    found = lc.export_table(table, tmp_path / "found", controller=kind, target=target)
    assert (found.notes, found.coverage) == (right.notes, right.coverage)
    assert found.coverage == pytest.approx(honest.summary()[kind]["coverage"], abs=1e-3)
    assert named(found.warnings) == lies and DIFFERS not in str(right)
    header = prose(tmp_path / "found" / file)
    assert "a run can pass" in header and DIFFERS in header and "55.0" not in header
    if kind != "regulator":
        assert f"within {honest.summary()[kind]['max_steps']:,} steps" in header


def test_a_mat_file_holds_the_measured_coverage(tmp_path):
    lc.export_table(falsified("tree", tmp_path / "t")[0], tmp_path, target="mat")
    assert loadmat(tmp_path / "lcmpc.mat")["coverage"] == pytest.approx(0.9775, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["certified", "tree", "block"])
def test_verify_states_what_the_checker_found(kind, tmp_path):
    table, lies = falsified(kind, tmp_path / "t")
    stored = lc.open_table(PINNED[kind]).summary()[kind]
    results = [lc.verify_table(table, controller=kind, **QUICK)]
    if kind == "tree":
        lc.export_table(table, tmp_path)
        results.append(lc.verify_export(table, tmp_path, **QUICK))
    for result in results:
        assert result.passed and named(result.warnings) == lies
        assert result.excess == result.proof.excess == pytest.approx(stored["excess"])
        assert (result.proof.max_steps, result.proof.distance) == (stored["max_steps"], (0, 0))


@pytest.mark.slow
def test_the_report_of_an_earlier_regulator_states_its_true_and_weaker_claim(tmp_path):
    table, lies = falsified("regulator", tmp_path / "t")
    stored = lc.open_table(PINNED["regulator"]).summary()["regulator"]
    result = lc.write_report(table, tmp_path / "r.html")
    assert result.coverage == stored["coverage"] and named(result.warnings) == lies
    assert result.excess == result.proof.excess == pytest.approx(stored["excess"])
    assert result.summary()["proof"]["jumps_within_samples"] is False
    page = html.unescape((tmp_path / "r.html").read_text())
    assert "SAFE on 87.6 % of the box" in page and "constraints at the sampling instants" in page
    for text in (page, str(result)):
        assert "must hold still through each sample" in text and DIFFERS in text
        assert "build the table again for a proof that lets them jump" in text


@pytest.mark.parametrize("jumps", [False, True])
@pytest.mark.parametrize(("target", "file"), [("c", "lcmpc.h"), ("verilog", "lcmpc.v")])
def test_a_header_says_when_the_conditions_may_jump(jumps, target, file, tmp_path, monkeypatch):
    check = regulator_kind.check_shield
    if jumps:
        monkeypatch.setattr(
            regulator_kind,
            "check_shield",
            lambda *given: replace(check(*given), jumps_within_samples=True),
        )
    export = lc.export_table(lc.open_table(PINNED["regulator"]), tmp_path, target=target)
    for text in (prose(tmp_path / file), " ".join(export.notes)):
        assert ("The conditions may jump at any instant" in text) == jumps
        assert ("The conditions must hold still through each sample" in text) != jumps
    assert any("hold still" in line for line in export.warnings) != jumps


def test_a_larger_basin_is_rejected_and_not_stated(tmp_path):
    table = resealed(PINNED["regulator"], tmp_path / "t", tree={"basin": 1e5})
    result = lc.verify_table(table, controller="tree", **QUICK)
    assert not result.passed and not result.proof.valid and result.coverage == 0
    with pytest.raises(lc.NoSolutionError, match="the proof is invalid"):
        lc.export_table(table, tmp_path, controller="tree")


def test_each_command_runs_the_checker_once(tmp_path, monkeypatch):
    table, check, calls = lc.open_table(PINNED["tree"]), grid_kind.check_proof, []
    monkeypatch.setattr(grid_kind, "check_proof", lambda *given: calls.append(1) or check(*given))
    lc.verify_table(table, **QUICK)
    assert len(calls) == 1
    lc.export_table(table, tmp_path)
    assert len(calls) == 2
    lc.verify_export(table, tmp_path, **QUICK)
    assert len(calls) == 3


def test_under_a_disturbance_nothing_says_that_a_run_converges(design_of, tmp_path, monkeypatch):
    monkeypatch.setattr("lcmpc_explicit.controllers.grid.trap._MOST_EDGES", 20_000)
    problem = design_of("two-mode").problem.replace(hardware=lc.Hardware(disturbance=0.01))
    table = lc.build_table(lc.compute_design(problem), tmp_path / "t", cells=32)
    export, distance = lc.export_table(table, tmp_path), table.check_proof("tree").distance
    stated = re.search(r"within x1 (\S+), x2 (\S+) of the cycle", prose(tmp_path / "lcmpc.h"))
    for bound, exact in zip(map(float, stated.groups()), distance, strict=True):
        assert 0 < exact <= bound <= 1.01 * exact
    assert "converge" not in (tmp_path / "lcmpc.h").read_text() + str(export)
