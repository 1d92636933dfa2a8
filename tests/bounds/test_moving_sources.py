"""No proof passes on a plant whose moving source was integrated wrongly."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import lcmpc_explicit as lc
from lcmpc_explicit.controllers.block.checker import check_blocks
from lcmpc_explicit.controllers.check import Checked
from lcmpc_explicit.controllers.grid.checker import check_proof
from lcmpc_explicit.controllers.guarded.law import GuardedLaw
from lcmpc_explicit.problem import sources_of
from lcmpc_explicit.problem.file.sources import ALLOWANCE
from lcmpc_explicit.table import catalog_of
from tests.support.kinds import kind_of

TEXT = (Path(__file__).parents[1] / "cases" / "narrow-pulse.toml").read_text()


def with_doubt(design, error, fault=None):
    """The design, as if its b were known only to within ``error``."""
    problem = design.problem.replace()
    vars(problem)["_sources"] = sources_of(problem)._replace(error=np.array(error), fault=fault)
    return replace(design, problem=problem)


def test_certified_states_survive_the_narrow_pulse(table_of):
    table, rng = table_of("narrow-pulse", (64, 256)), np.random.default_rng(0)
    problem, lookup = table.problem, table.controller("certified").lookup
    assert table.check_proof().valid
    x = np.vstack([[5.58, 0.35], rng.uniform(problem.lower, problem.upper, (2000, 2))])
    modes, statuses = lookup(x, 0)
    proven = statuses == lc.Status.CERTIFIED
    assert not proven[0]
    assert proven.sum() > 100

    def slope(t, state):
        (v, i), w = state.reshape(2, -1), np.pi / 8e-6
        load = 0.1 + 100 * np.exp(-((np.sin(w * (t - 1e-6)) / (w * 20e-9)) ** 2))
        return np.append((i - v / 6 - load) / 10e-6, (12 * modes[proven] - v - 0.1 * i) / 22e-6)

    after = solve_ivp(slope, (0, 2e-6), x[proven].T.ravel(), max_step=5e-9).y[:, -1]
    assert (lookup(after.reshape(2, -1).T, 1)[1] == lc.Status.CERTIFIED).all()


def test_a_table_whose_b_lacks_the_pulse_opens_but_proves_nothing(tmp_path):
    (tmp_path / "p.toml").write_text(TEXT.replace("100*exp", "0*exp"))
    data = lc.load_problem(tmp_path / "p.toml").to_dict()
    data["file"]["text"] = TEXT
    false = lc.Problem.from_dict(data)
    vars(false)["_sources"] = sources_of(lc.load_problem(tmp_path / "p.toml"))
    lc.build_table(lc.compute_design(false), tmp_path / "t", cells=32)

    table = lc.open_table(tmp_path / "t")
    assert table.problem.to_dict() == data
    assert any("stored b" in sentence for sentence in table.warnings)
    assert "stored b" in lc.verify_table(table).failures[0]
    for kind in ("certified", "tree", "guarded", "block"):
        with pytest.raises(lc.LcmpcError, match="stored b"):
            table.controller(kind)
        with pytest.raises(lc.LcmpcError, match="stored b"):
            lc.export_table(table, tmp_path / kind, controller=kind)


def test_each_proof_counts_the_error_in_b(table_of, monkeypatch):
    table = table_of("narrow-pulse", (64, 256))
    design, catalog = table.design, catalog_of(table)
    assert not check_proof(with_doubt(design, [1e-3, 0]), catalog.kind("certified").proof()).valid

    sequences = catalog.kind("guarded").law.sequences
    assert GuardedLaw(design, catalog.store.grid, sequences).proven
    allowed = with_doubt(design, ALLOWANCE * design.problem.upper)
    doubtful = GuardedLaw(allowed, catalog.store.grid, sequences)
    assert not doubtful.proven
    monkeypatch.setattr(kind := catalog.kind("guarded"), "law", doubtful)
    claim = kind.claim(Checked(), "c")
    assert "contracts by less than the error" in claim.warnings[-1]


def test_a_block_counts_the_error_in_b_and_needs_a_true_one():
    table = lc.open_table(Path(__file__).parents[2] / "tables/format-2-block.zarr")
    design, proof = table.design, kind_of(table, "block").proof
    span = design.problem.upper - design.problem.lower
    assert check_blocks(design, proof).valid
    assert not check_blocks(with_doubt(design, 1e-4 * span), proof).valid
    assert check_blocks(with_doubt(design, 0 * span, "b is false"), proof).message == "b is false"
