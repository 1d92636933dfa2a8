"""Tables that hold only a regulator, and designs without a cycle."""

import json
import pickle
from pathlib import Path

import pytest
import zarr

import lcmpc_explicit as lc
from lcmpc_explicit.cli import main
from lcmpc_explicit.controllers.regulator.kind import RegulatorKind
from lcmpc_explicit.controllers.regulator.stored import CheckedRegulator, regulator_part
from lcmpc_explicit.store.writer import Writer
from lcmpc_explicit.table import catalog_of

ROOT = Path(__file__).parents[2]
REASON = "it looks up the states themselves"


@pytest.fixture(scope="module")
def design():
    """The pinned regulator's design, taken to have sensors. A build reuses that regulator."""
    pinned = catalog_of(lc.open_table(ROOT / "tables/format-3-regulator.zarr")).kind("regulator")
    part = regulator_part(CheckedRegulator(pinned.law.regulator, pinned.figures))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("lcmpc_explicit.design.design.nominal_refusal", lambda problem: REASON)
        patch.setattr(RegulatorKind, "build", lambda site: part)
        yield pinned.design


@pytest.fixture(scope="module")
def table(design, tmp_path_factory):
    return lc.build_table(design, tmp_path_factory.mktemp("alone") / "t.zarr", cells=8)


def test_only_the_regulator_is_stored(table):
    assert list(zarr.open_group(table.path, mode="r")) == ["regulator"]
    summary = json.loads(json.dumps(table.summary()))
    assert (table.cells, summary["cells"], summary["recommended"]) == ((), [], "regulator")
    assert summary["certified"] is summary["tree"] is summary["block"] is None
    assert summary["build"]["solves"] == 0
    assert "only a regulator" in str(table)
    assert table.check_proof().valid


@pytest.mark.parametrize("kind", ["certified", "tree", "block", "guarded", "nearest"])
def test_every_other_kind_is_refused_with_the_reason(table, kind, tmp_path):
    for ask in (
        lambda: table.controller(kind),
        lambda: table.check_proof(kind),
        lambda: lc.verify_table(table, controller=kind),
        lambda: lc.export_table(table, tmp_path, controller=kind),
        lambda: lc.simulate(table, [0, 0], controller=kind),
        lambda: lc.plot_differences(table, controller=kind),
    ):
        with pytest.raises(lc.InputError, match=f"only a regulator, so use that.*{kind}.*{REASON}"):
            ask()


def test_the_search_and_the_comparison_are_refused(table, capsys):
    for ask in (lambda: table.modes, lambda: table.cost, lambda: lc.compare_controllers(table)):
        with pytest.raises(lc.InputError, match=REASON):
            ask()
    assert main(["simulate", table.path, "--state", "0,0", "--steps", "20", "--compare"]) == 2
    assert REASON in capsys.readouterr().err


def test_other_plants_are_run_with_the_regulator_alone(table):
    cases = lc.compare_controllers(table, vary={"L": 0.05}, samples=0, steps=40).cases
    assert [[run["controller"] for run in case["runs"]] for case in cases] == [["regulator"]] * 3


def test_cells_are_ignored_with_a_word(design, tmp_path, capsys):
    lc.build_table(design, tmp_path / "t.zarr", cells=2**20, progress=True)
    assert "cells and --adaptive are ignored" in capsys.readouterr().err
    estimate = lc.estimate_build(design, cells=2**20)
    assert (estimate.cells, estimate.search_seconds) == ((), 0)
    assert "only a regulator" in str(estimate)


def test_an_interrupted_build_is_finished_by_the_next(design, table, tmp_path, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Writer, "finish", interrupt)
        lc.build_table(design, tmp_path / "t.zarr")
    with pytest.raises(lc.TableError, match="incomplete"):
        lc.open_table(tmp_path / "t.zarr")
    again = lc.build_table(design, tmp_path / "t.zarr")
    checksums = [catalog_of(one).store.attributes["checksums"] for one in (table, again)]
    assert checksums[0] == checksums[1]


def test_a_build_that_would_store_nothing_is_refused(design, design_of, tmp_path):
    with pytest.raises(lc.InputError, match=f"--no-certify leaves out the regulator.*{REASON}"):
        lc.build_table(design, tmp_path / "t.zarr", certify=False)
    with pytest.raises(lc.InputError, match=f"needs a problem file.*{REASON}"):
        lc.build_table(design_of("two-mode"), tmp_path / "t.zarr")
    assert not list(tmp_path.iterdir())


def test_a_light_load_with_a_timer_has_a_design_without_a_cycle(monkeypatch):
    monkeypatch.setattr("lcmpc_explicit.design.design.require_servable", lambda problem: None)
    monkeypatch.setattr("lcmpc_explicit.design.design.find_demands", lambda problem: [])
    monkeypatch.setattr("lcmpc_explicit.design.design.idle_warnings", lambda problem: [])
    problem = lc.load_problem("diode-buck").replace(period=2, horizon=3, Q=[1, 2 / 3], R=[0.01])
    design = lc.compute_design(problem.with_parameters({"Rload": 100}))
    stored = lc.Design.from_dict(json.loads(json.dumps(design.to_dict())))
    for one in (design, stored, pickle.loads(pickle.dumps(design))):
        assert "too light for continuous conduction" in one.why_no_cycle
        assert one.why_no_cycle in str(one) and "no cycle" in repr(one)
        assert json.loads(json.dumps(one.summary()))["cycle"] is None
    for name in ("cycle", "P", "tube", "outer"):
        with pytest.raises(lc.NoSolutionError, match=r"needs a limit cycle.*too light"):
            getattr(design, name)
    for use in (lc.ExactMPC, lc.plot_design, lambda design: lc.simulate(design, [5, 0.1])):
        with pytest.raises(lc.NoSolutionError, match="needs a limit cycle"):
            use(design)
