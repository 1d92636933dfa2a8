import shutil
import subprocess
from dataclasses import replace
from functools import cache
from pathlib import Path

import joblib
import numpy as np
import pytest
import zarr
from scipy.linalg import expm

import lcmpc_explicit as lc
from lcmpc_explicit.controllers.block.checker import check_blocks
from lcmpc_explicit.controllers.block.proof import BlockProof, BlockTree, Schedule
from lcmpc_explicit.controllers.block.search import build_blocks
from lcmpc_explicit.controllers.grid.evaluator import Evaluator
from lcmpc_explicit.controllers.nominal.counts import make_counts
from lcmpc_explicit.exact.solver import Solver
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.problem import flow_of
from lcmpc_explicit.progress import Progress
from tests.export.cortex import Cortex
from tests.export.shapes import most_cycles
from tests.support.kinds import kind_of
from tests.support.plants import random_design
from tests.support.stress import block_starts, stress_blocks

PINNED = Path(__file__).parents[2] / "tables/format-2-block.zarr"
ADC = lc.Adc(gain=[440 / 4095, 840 / 4095], offset=[-220, -420], bits=12)
CASES = {
    "motor": ("dc-motor", {}),
    "noisy motor": (
        "dc-motor",
        {"hardware": lc.Hardware(delay=1, measurement_error=[1, 0.3], adc=ADC)},
    ),
    "disturbed": (
        "buck-boost",
        {"hardware": lc.Hardware(delay=1, disturbance=0.002), "H": [[0.2, 1]], "h": [12]},
    ),
    "at all times": ("buck-boost", {"between_samples": True}),
    "periodic source": ("grid-inverter", {}),
}


@pytest.fixture(scope="module")
def built(design_of, tmp_path_factory):
    """A table whose grid is far too coarse, so that the build adds a block controller."""

    @cache
    def build(case):
        name, changes = CASES[case]
        design = lc.compute_design(design_of(name).problem.replace(**changes))
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("lcmpc_explicit.controllers.block.kind._ADDS_BLOCKS", True)
            patch.setattr("lcmpc_explicit.controllers.block.search._WORK", 2e7)
            return lc.build_table(design, tmp_path_factory.mktemp("block") / "t", cells=8)

    return build


@pytest.fixture
def checked_once(monkeypatch):
    """Each export checks the proof again. The very same proof gets its first verdict back."""
    verdicts = {}

    def check(design, proof):
        key = design.problem.fingerprint, joblib.hash(proof)
        if key not in verdicts:
            verdicts[key] = check_blocks(design, proof)
        return verdicts[key]

    monkeypatch.setattr("lcmpc_explicit.controllers.block.kind.check_blocks", check)


@pytest.mark.slow
@pytest.mark.usefixtures("checked_once")
@pytest.mark.parametrize("case", CASES)
def test_no_run_and_no_export_breaks_the_claim(built, case, tmp_path):
    table = built(case)
    claims, extent = table.summary()["block"], table.problem.upper - table.problem.lower
    assert claims["coverage"] > 0.9 and not claims["rejected"]
    assert "use --controller block" in " ".join(table.warnings)
    for target in ("verilog", "c"):
        export = lc.export_table(table, tmp_path, controller="block", target=target)
    assert len(stress_blocks(table, 3000, 150, export=tmp_path)) > 2000
    ends = np.abs(stress_blocks(table, 100, 6000, feasible=case == "noisy motor"))
    if case == "noisy motor":
        # It is also proven far beyond the feasible set, from where the motor needs some 4,000
        # samples just to come up to speed.
        ends = np.vstack([ends, np.abs(stress_blocks(table, 100, 9000))])
    assert (ends <= np.maximum(claims["distance"], 0.005 * extent)).all()
    assert (np.array(claims["distance"]) < 0.4 * extent).all()
    assert lc.verify_export(table, tmp_path, samples=300, runs=20).passed
    subprocess.run(
        ["iverilog", "-g2005", "-o", "tb", "lcmpc.v", "testbench/lcmpc_tb.v"],
        cwd=tmp_path,
        check=True,
    )
    assert subprocess.check_output(["vvp", "tb"], cwd=tmp_path).startswith(b"PASS")
    strict = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-O2", "-c"]
    subprocess.run(
        ["cc", *strict, "lcmpc.c", "selftest/lcmpc_selftest.c"], cwd=tmp_path, check=True
    )
    cortex = Cortex(tmp_path)
    assert cortex.flash <= export.bytes and cortex.ram == 0
    generator, rng = kind_of(table, "block").generator(), np.random.default_rng(0)
    assert most_cycles(generator, cortex, rng, 200) <= export.cycles

    if case == "motor":
        assert claims["cost_ratio"] < 1.1
        counts, x = make_counts(kind_of(table, "block").law), np.array([50, 170])
        cortex.init()
        mode, status, _ = cortex.control(
            "lcmpc_control", np.round((x - counts.offset) / counts.gain).astype("i4"), 0
        )
        controller = table.controller("block")
        controller.reset(x, phase=0)
        assert (mode, status) == controller.step(x) and status == lc.Status.CERTIFIED
    if case == "at all times":
        assert set(claims["excess"].values()) == {0} and worst_excess(table) <= 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "cause"),
    [("motor", "can lead to an unproven cell"), ("periodic source", "can pass the ceiling")],
)
def test_the_checker_rejects_a_claim_that_a_run_may_start_anywhere(built, case, cause):
    """These two trees have leaves that keep a run's status but may not start one at every phase."""
    table = built(case)
    proof = kind_of(table, "block").proof
    tree, schedule = proof.tree, proof.tree.schedule
    every_offset = 2 ** (int(schedule.offset.max()) + 2) - 2
    claim = np.where(tree.sequence < 0, 0, tree.claim | every_offset)
    check = check_blocks(table.design, replace(proof, tree=replace(tree, claim=claim)))
    assert not check.valid and "cell (" in check.message and cause in check.message


@pytest.mark.slow
def test_a_large_tree_gets_a_smaller_block_beside_it(design_of, tmp_path, monkeypatch):
    monkeypatch.setattr("lcmpc_explicit.controllers.block.kind._ADDS_BLOCKS", True)
    design = design_of("flying-capacitor")
    table = lc.build_table(design, tmp_path / "t")
    tree, block = table.summary()["tree"], table.summary()["block"]
    assert tree["bytes"] > 2**16 > block["bytes"] and block["coverage"] > 0.95
    assert table.check_proof("block").valid and table.warnings == []


@pytest.mark.slow
def test_a_block_that_cannot_improve_on_the_tree_is_left_out(
    design_of, tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr("lcmpc_explicit.controllers.block.kind._ADDS_BLOCKS", True)
    monkeypatch.setattr("lcmpc_explicit.controllers.block.search.LARGE_BYTES", 100)
    table = lc.build_table(design_of("two-mode"), tmp_path / "t", cells=64, progress=True)
    said = capsys.readouterr().err
    assert "the tree takes" in said and "does not improve on the tree" in said
    assert not table.summary().get("block") and table.warnings == []


def test_a_hopeless_search_beside_a_good_tree_stops_early(table_of):
    """Between its samples this plant can swing across its box, and a block must allow for that."""
    table = table_of("two-mode")
    design = replace(table.design, problem=table.problem.replace(between_samples=True))
    evaluator, tree = Evaluator(design, Solver(design)), kind_of(table, "tree").figures
    with pytest.raises(lc.NoSolutionError, match="a short search proved well under 95%"):
        build_blocks(design, evaluator, None, 1, Progress(False), rival=tree)


def worst_excess(table):
    problem, flow, controller = table.problem, flow_of(table.problem), table.controller("block")
    moves = [
        expm(np.vstack([np.column_stack([A, b]), np.zeros(3)]) * problem.plant.sample_time / 20)
        for A, b in zip(flow.A, flow.b[0], strict=True)
    ]
    worst = -np.inf
    for x, phase in zip(*block_starts(table, 400, np.random.default_rng(0)), strict=True):
        controller.reset(x, phase=int(phase))
        for _ in range(6):
            move = moves[controller.step(x)[0]]
            for _ in range(20):
                x = (move @ [*x, 1])[:2]
                worst = max(worst, *(x - problem.upper), *(problem.lower - x))
    return worst


@pytest.mark.parametrize("seed", range(4))
def test_random_plants_get_a_block_controller_on_demand(seed, tmp_path, monkeypatch):
    monkeypatch.setattr("lcmpc_explicit.controllers.block.search._WORK", 3e6)
    table = lc.build_table(random_design(seed, 2), tmp_path / "t", cells=4, certify=False)
    assert table.check_proof("block").valid and kind_of(table, "block").figures.coverage > 0.5
    assert len(stress_blocks(table, 2000, 100)) == 2000


def test_a_users_loop_locks_on_in_the_phase_that_it_gave():
    table = lc.open_table(PINNED)
    controller, plant = table.controller("block"), table.problem.plant
    for phase in range(table.problem.period):
        x = np.array([-40.0, 165.0])
        assert controller.reset(x, phase=phase) == phase
        for _ in range(8000):
            mode, status = controller.step(x)
            assert status is lc.Status.CERTIFIED
            x = plant.A[mode] @ x + plant.b[0, mode]
        assert x == pytest.approx(table.design.cycle.states[controller.phase], abs=0.1)
    assert controller.step([500, 177]) == (-1, lc.Status.OUTSIDE)
    assert controller.step([np.nan, 177]) == (-1, lc.Status.INVALID)
    with pytest.raises(lc.InputError, match="no lookup"):
        controller.lookup(x, 0)


@pytest.mark.slow
def test_a_flash_budget(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "lcmpc_explicit.controllers.block.search._FINEST_CELLS", (2**12, 2**14, 2**16)
    )
    table = lc.open_table(PINNED)
    assert lc.export_table(table, tmp_path, controller="block", max_bytes=3000).bytes <= 3000
    assert (
        Cortex(tmp_path).flash <= 3000
        and lc.verify_export(table, tmp_path, samples=300, runs=5).passed
    )
    with pytest.raises(lc.NoSolutionError, match="the least is"):
        table.controller("block", max_bytes=500)
    with pytest.raises(lc.InputError, match="no plain lookup"):
        lc.export_table(table, tmp_path, controller="block", target="csv")


def test_the_checker_rejects_a_changed_block_in_a_stored_table(tmp_path):
    assert lc.verify_table(PINNED, controller="block", samples=300, runs=5).passed
    assert lc.plot_proven(lc.open_table(PINNED), controller="block").axes[0].images
    sequences = zarr.open_group(shutil.copytree(PINNED, tmp_path / "t"), mode="r+")[
        "block/sequences"
    ]
    sequences[0] = 2 - sequences[0]
    assert (
        "the proof is invalid at phase 0"
        in lc.verify_table(tmp_path / "t", controller="block").failures[0]
    )


def test_the_checker_rejects_every_wider_claim():
    table = lc.open_table(PINNED)
    design, proof = table.design, kind_of(table, "block").proof
    tree = proof.tree

    def verdict(problem=None, tree=None, **changes):
        changed = replace(proof, tree=replace(proof.tree, **tree or {}), **changes)
        return check_blocks(
            replace(design, problem=design.problem.replace(**problem or {})), changed
        ).message

    assert verdict() == "every condition holds"
    assert "holds no sequence" in verdict(tree={"claim": np.full_like(tree.claim, 31)})
    assert "does not keep" in verdict(tree={"claim": tree.claim & ~1})
    assert "unproven cell" in verdict(rank=np.where(np.arange(len(proof.rank)) % 9, proof.rank, -1))
    assert "rank is too low" in verdict(gain=proof.gain / 100)
    assert "ceiling" in verdict(ceiling=proof.ceiling / 100)
    assert "touches the core" in verdict(core=proof.ceiling / 1e3)
    assert "no tree" in verdict(splits=proof.splits[:-2])
    assert "tree splits it" in verdict(splits=np.array([-1]), rank=np.array([-1]))
    for hardware, cause in [
        (lc.Hardware(measurement_error=[1, 0]), "break the constraints"),
        (lc.Hardware(measurement_error=[9, 0]), "rank is too low"),
        (lc.Hardware(disturbance=[0, 0.01]), "rank is too low"),
    ]:
        assert cause in verdict({"hardware": hardware})
    assert "break the constraints" in verdict({"H": [[1, 0]], "h": [190]})
    assert "tree's box" in verdict({"hardware": lc.Hardware(delay=1)})
    assert "tree's box" in verdict({"between_samples": True})


def test_the_checker_sees_an_unproven_cell_after_a_deadbeat_block():
    problem = lc.Problem(
        A=[[0.0]], b=[[0.0], [10.0]], u=[0, 1], sample_time=1, time="discrete", lower=[-1],
        upper=[3], reference=[0], period=1, horizon=2, Q=[1], R=[0.01],
    )  # fmt: skip
    arrays = map(np.array, ([[0], [1]], [1, 0], [1, 3], [2], [0], [[0, 1]]))
    tree = BlockTree(Grid(problem.lower, problem.upper, (2,)), Schedule(1, 1), *arrays)
    proof = BlockProof(tree, np.array([0, -1, -1]), np.array([-1, 0]), 1.0, 0.01, 100.0)
    assert "unproven cell" in check_blocks(lc.compute_design(problem), proof).message
