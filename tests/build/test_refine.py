import itertools
import re
import sys
import time
from dataclasses import replace
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import zarr

import lcmpc_explicit as lc
from lcmpc_explicit.controllers.grid import refine
from lcmpc_explicit.controllers.grid.prover import Prover
from lcmpc_explicit.controllers.tree import compress
from tests.support.converters import examine


@pytest.fixture
def advice(monkeypatch):
    monkeypatch.setattr("lcmpc_explicit.controllers.grid.diagnose._ADVICE_WORK", 1e9)
    monkeypatch.setattr("lcmpc_explicit.controllers.grid.diagnose._ADVICE_PAIRS", 0)


@pytest.mark.slow
def test_a_larger_core_keeps_the_proof_and_the_advised_cells_help(design_of, tmp_path, advice):
    design = design_of("boost-150v")
    table = lc.build_table(design, tmp_path / "t")
    about = table.summary()["certified"]
    assert about["rejected"] is None and about["coverage"] >= 0.89
    (warning,) = table.warnings
    (cells,) = re.findall(r"--cells ([\d,]+\d)", warning)
    better = lc.build_table(design, tmp_path / "t", cells=list(map(int, cells.split(","))))
    assert better.summary()["certified"]["coverage"] > 0.98
    assert better.warnings == []


@pytest.mark.slow
def test_a_high_cost_is_said_once_by_build_verify_and_export(table_of, tmp_path):
    table = table_of("pol-buck", (32, 256))
    result = lc.verify_table(table, samples=1000, runs=20)
    for warnings in (table.warnings, result.warnings, lc.export_table(table, tmp_path).warnings):
        (sentence,) = warnings
        assert "times as much as exact MPC" in sentence and "guarded" in sentence
    assert "WARNING: The tree controller" in (tmp_path / "lcmpc.h").read_text()
    remedy = lc.verify_table(table, controller="guarded", samples=1000, runs=20)
    assert remedy.coverage > result.coverage and remedy.cost_ratio < result.cost_ratio


@pytest.mark.slow
def test_build_and_verify_agree_on_a_very_slow_cycle(table_of):
    table = table_of("boost-150v", (32, 256))
    built, found = table.summary()["certified"], lc.verify_table(table, samples=2000, runs=20)
    assert (
        abs(built["cost_ratio"] - found.cost_ratio)
        <= built["cost_ratio_error"] + found.cost_ratio_error
    )
    assert table.warnings and found.warnings


def test_hardware_is_blamed_only_after_a_trial_with_less_of_it(design_of, tmp_path):
    problem = design_of("buck-delay").problem.replace(hardware=lc.Hardware(disturbance=[0.3, 0.3]))
    table = lc.build_table(lc.compute_design(problem), tmp_path / "t", cells=96)
    (warning,) = table.warnings
    assert "NOTHING IS PROVEN" in warning and "the disturbance is too large; set" in warning
    assert warning.partition(":")[2] in str(lc.export_table(table, tmp_path / "c"))
    assert "proven       0.00% of the feasible set: NOTHING" in (tmp_path / "c/lcmpc.h").read_text()


@pytest.mark.slow
def test_the_tree_keeps_the_proof_of_a_long_period(tmp_path, monkeypatch):
    monkeypatch.setattr(compress, "_MOST_CELLS", 2**12)  # as 2**20 is to the 1,000 phases of ups
    text = (Path(__file__).parents[1] / "cases/ups.toml").read_text()
    text = text.replace("period = 1000", "period = 100").replace(
        "325*sin(2*pi*50*", "60*sin(2*pi*500*"
    )
    (tmp_path / "ups.toml").write_text(text)
    problem = lc.load_problem(tmp_path / "ups.toml")
    summary = lc.build_table(lc.compute_design(problem), tmp_path / "t", cells=[32, 48]).summary()
    grid, tree = summary["certified"], summary["tree"]
    assert tree["coverage"] >= grid["coverage"] - 0.01 > 0.9
    assert tree["cost_ratio"] <= 1.05 * grid["cost_ratio"]


def test_a_rejected_proof_gives_way_to_a_valid_one(design_of, tmp_path, monkeypatch):
    prove = Prover.prove
    monkeypatch.setattr(Prover, "prove", lambda *given: replace(prove(*given), core=1e9))
    table = lc.build_table(design_of("two-mode"), tmp_path / "t", cells=48)
    assert table.check_proof().valid and table.check_proof("tree").valid
    assert table.summary()["tree"]["coverage"] > 0.95
    assert "checker rejected the first proof of certified" in table.warnings[0]
    monkeypatch.setattr(Prover, "prove_plainly", Prover.prove)
    table = lc.build_table(design_of("two-mode"), tmp_path / "t", cells=48)
    assert table.check_proof().valid and table.check_proof("tree").valid
    assert table.summary()["certified"]["coverage"] == 0 and np.isfinite(table.cost).any()


def test_chosen_cells_are_estimated_budgeted_and_resumed(design_of, tmp_path, monkeypatch):
    design = design_of("buck-delay")
    design = replace(design, problem=design.problem.replace(cells=None))
    monkeypatch.setattr("lcmpc_explicit.controllers.grid.refine.MOST_PAIRS", 2**17)
    cells = lc.estimate_build(design).cells
    assert 2**16 < 4 * np.prod(cells) <= 2**17
    with pytest.raises(lc.NoSolutionError, match="no proven tree fits"):
        lc.build_table(design, tmp_path / "t", max_bytes=10)
    monkeypatch.delattr(refine.Refiner, "refine")
    table = lc.build_table(design, tmp_path / "t")
    assert table.cells == cells and table.summary()["build"]["solves"] == 0
    assert table.summary()["certified"]["coverage"] > 0.96


def stored_arrays(table):
    members = zarr.open_group(table.path, mode="r").members(max_depth=None)
    return {name: one[...].tobytes() for name, one in members if isinstance(one, zarr.Array)}


@pytest.mark.slow
@pytest.mark.parametrize("cells", [None, 12])
def test_neither_the_clock_nor_the_jobs_change_a_table(design_of, tmp_path, monkeypatch, cells):
    """Without cells, trials choose them. With too few, a block and a diagnosis are added."""
    monkeypatch.setattr("lcmpc_explicit.controllers.grid.refine.MOST_PAIRS", 2**17)
    monkeypatch.setattr("lcmpc_explicit.controllers.grid.diagnose._ADVICE_WORK", 1e5)
    monkeypatch.setattr("lcmpc_explicit.controllers.block.kind._ADDS_BLOCKS", True)
    design = design_of("buck-delay")
    design = replace(design, problem=design.problem.replace(cells=cells))
    calm = lc.build_table(design, tmp_path / "calm", jobs=2)

    # The package's modules get a clock that gains an hour whenever it is read.
    racing = Mock(wraps=time)
    racing.monotonic = racing.perf_counter = racing.time = itertools.count(0, 3600).__next__
    for name, module in list(sys.modules.items()):
        if name.startswith("lcmpc_explicit.") and vars(module).get("time") is time:
            monkeypatch.setattr(module, "time", racing)
    rushed = lc.build_table(design, tmp_path / "rushed", jobs=1)

    assert rushed.summary()["build"]["seconds"]["search"] >= 3600
    assert stored_arrays(rushed) == stored_arrays(calm) and rushed.warnings == calm.warnings
    if cells:
        assert "block/sequences" in stored_arrays(calm) and calm.warnings
    else:
        assert 4 * np.prod(calm.cells) > 2**16


def test_a_machine_that_is_too_small_for_a_trial_says_so(design_of, tmp_path, monkeypatch):
    monkeypatch.setattr("lcmpc_explicit.build.plan.room_for_trials", lambda *_: 2**16)
    design = design_of("buck-delay")
    design = replace(design, problem=design.problem.replace(cells=None))
    table = lc.build_table(design, tmp_path / "t")
    assert 4 * np.prod(table.cells) <= 2**16
    assert "too little memory or free disk to try" in table.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [8, 19, 23, 34])
def test_generated_converters_need_no_cells(seed):
    found = examine(seed)
    assert found["near"] and found["coverage"] >= 0.95 and found["runs"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1000, 1010))
def test_generated_converters_on_any_grid(seed):
    found = examine(seed, cells=17 + seed % 31)
    assert found["runs"] or found["coverage"] == 0
