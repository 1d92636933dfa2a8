import numpy as np
import pytest
import zarr

import lcmpc_explicit as lc


def replay(design, x, phase, modes):
    """The cost of sequences by the paper's formula, and whether they are feasible."""
    problem, cycle, plant = design.problem, design.cycle, design.problem.plant
    cost, feasible = 0.0, True
    for mode in modes.T:
        feasible &= ((problem.lower <= x) & (x <= problem.upper)).all(axis=1)
        z, v = x - cycle.states[phase], plant.u[mode] - plant.u[cycle.modes[phase]]
        cost += (z @ problem.Q * z).sum(axis=1) + (v @ problem.R * v).sum(axis=1)
        x = np.einsum("cik,ck->ci", plant.A[mode], x) + design.b[phase, mode]
        phase = (phase + 1) % problem.period
    for j, tube in enumerate(design.tube):
        feasible[phase == j] &= (x[phase == j] @ tube.H.T <= tube.h + 1e-9).all(axis=1)
    z = x - cycle.states[phase]
    return cost + np.einsum("ci,cik,ck->c", z, design.P[phase], z), feasible


@pytest.mark.parametrize(
    "cells", [(201, 170), (37, 1001), (1, 50), (2, 2), (1, 1), (777,), (35, 33, 34)], ids=str
)
def test_adaptive_against_full_build(design, lags, tmp_path, cells):
    design = design if len(cells) == 2 else lags(len(cells))
    full, table = (
        lc.build_table(design, tmp_path / f"{flag}", cells=cells, adaptive=flag, certify=False)
        for flag in (False, True)
    )
    solved = zarr.open_group(table.path, mode="r")["solved"][...] == 1
    np.testing.assert_array_equal(table.cost[solved], full.cost[solved])
    np.testing.assert_array_equal(table.modes[solved], full.modes[solved])

    borrowed, problem = ~solved & np.isfinite(table.cost), design.problem
    if full.cost.size > 1000:
        assert borrowed.any()
        assert np.isfinite(table.cost).sum() >= 0.99 * np.isfinite(full.cost).sum()
    phase, *index = np.nonzero(borrowed)
    x = problem.lower + (np.transpose(index) + 0.5) * (problem.upper - problem.lower) / cells
    cost, feasible = replay(design, x, phase, table.modes[borrowed])
    assert feasible.all()
    np.testing.assert_allclose(table.cost[borrowed], cost, rtol=1e-9)
    assert (table.cost >= full.cost * (1 - 1e-12)).all()
    assert (table.modes[np.isinf(table.cost)] == -1).all()


def test_resume(build, interrupt, assert_same, resumed, tmp_path):
    interrupt(tmp_path / "a", adaptive=True)
    table = build(tmp_path / "a", adaptive=True)
    assert resumed(table) == 2
    assert_same(table, build(tmp_path / "b", adaptive=True, jobs=2))


def test_borrowed_cells_never_enter_a_full_build(
    build, interrupt, reference, assert_same, tmp_path
):
    interrupt(tmp_path / "t", adaptive=True)
    assert_same(build(tmp_path / "t"), reference)
