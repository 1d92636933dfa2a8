"""The work that is counted for a trial, where errors spread each image over many cells."""

from unittest.mock import Mock

import numpy as np
import pytest

import lcmpc_explicit as lc
from lcmpc_explicit.build import plan
from lcmpc_explicit.controllers.grid import refine
from lcmpc_explicit.controllers.grid.prover import Prover
from lcmpc_explicit.controllers.grid.sizing import choose_grid, first_grid, touched_cells
from lcmpc_explicit.controllers.nominal.figures import Performance


def test_the_touched_cells_are_those_of_the_provers_graph(design_of):
    design = design_of("late-start")
    grid = choose_grid(design, (64, 64))
    graph = Prover(design, grid, np.ones((1, grid.size), bool), 1, False)._graph
    sizes = np.diff(graph.bounds).reshape(len(graph.widest), -1)
    assert 0.8 * sizes.min(axis=1).sum() < touched_cells(design, grid) < sizes.max(axis=1).sum()


@pytest.mark.parametrize("name", ["two-mode", "buck-boost"])
def test_an_exact_plants_work_is_proportional_to_its_cells(design_of, name):
    design = design_of(name)
    work = refine.proof_work(design, choose_grid(design, (512, 512)))
    assert work == 0.25 * len(design.problem.plant.A) * 2


@pytest.mark.parametrize("finest", [refine._FINEST_SPAN, np.inf])
def test_trials_that_gain_nothing_end_within_the_budget(design_of, monkeypatch, finest):
    design, said = design_of("late-start"), []
    monkeypatch.setattr(refine, "_FINEST_SPAN", finest)
    monkeypatch.setattr(
        refine.Refiner, "_evaluate", lambda _, batch, __: [Performance(0.89, 1.0)] * len(batch)
    )
    budget = refine.Budget(refine.MOST_PAIRS, plan._TRIAL_WORK, 2**40)
    refiner = refine.Refiner(design, Mock(grid=first_grid(design)), Mock(), budget, 1, said.append)
    refiner.refine()
    assert 2**16 < max(map(np.prod, refiner.tried)) <= 2**18
    assert any("take the budget to" in line for line in said)


def test_a_long_proof_is_announced_before_it_starts(design_of, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("lcmpc_explicit.build.steps.building_at", Mock(side_effect=EOFError))
    with pytest.raises(EOFError):
        lc.build_table(design_of("late-start"), tmp_path / "t", cells=1024, progress=True)
    assert "minutes; fewer cells" in capsys.readouterr().err
