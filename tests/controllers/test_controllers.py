import copy

import numpy as np
import pytest

import lcmpc_explicit as lc
from lcmpc_explicit.controllers import paged
from lcmpc_explicit.controllers.guarded.law import GuardedLaw
from lcmpc_explicit.store.reader import Store
from tests.support.kinds import kind_of
from tests.support.plants import random_design

S = lc.Status


@pytest.mark.parametrize("kind", ["nearest", "certified", "tree"])
def test_statuses(table_of, kind):
    lookup = table_of("buck-boost").controller(kind).lookup
    cases = [
        ([18, 4], 0, S.UNCERTIFIED if kind == "nearest" else S.CERTIFIED),
        ([0, 0], 0, S.OUTSIDE), ([18, -1e-60], 0, S.OUTSIDE), ([1e300, 4], 0, S.OUTSIDE),
        ([np.nan, 4], 0, S.INVALID), ([99, np.inf], 0, S.INVALID),
        ([18, 4], 6, S.INVALID), ([18, 4], -1, S.INVALID), ([18, 4], 0.5, S.INVALID),
    ]  # fmt: skip
    states, phases, expected = zip(*cases, strict=True)
    modes, statuses = lookup(states, phases)
    assert statuses.tolist() == list(expected)
    assert ((modes < 0) == (statuses > 1)).all()
    assert [lookup(x, j) for x, j, _ in cases] == list(zip(modes, statuses, strict=True))


def test_nearest_is_the_first_mode_of_the_cell(table_of):
    table = table_of("buck-boost")
    index = np.indices((6, 64, 64)).reshape(3, -1)
    x = (index[1:].T + np.random.default_rng(0).uniform(0.01, 0.99, (index.shape[1], 2))) / 64
    modes, _ = table.controller("nearest").lookup(x * [50, 10], index[0])
    np.testing.assert_array_equal(modes, table.modes[..., 0].ravel())


def test_the_papers_start_is_served_in_every_phase(table_of):
    assert (table_of("buck-boost").controller().lookup([5, 0], range(6))[1] == S.CERTIFIED).all()


@pytest.mark.parametrize("seed", range(8))
def test_guarded_keeps_its_promise_on_a_very_coarse_grid(seed, tmp_path):
    design = random_design(seed, 2)
    problem = design.problem
    guarded = lc.build_table(design, tmp_path, cells=5, certify=False).controller("guarded")
    rng, started = np.random.default_rng(seed), 0
    for k in range(10):
        x = design.cycle.states[0] + 0.7**k * (
            rng.uniform(problem.lower, problem.upper) - design.cycle.states[0]
        )
        guarded.reset(x, phase=0)
        for step in range(600):
            phase, (mode, status) = guarded.phase, guarded.step(x)
            if step == 0 and status is S.OUTSIDE:
                break
            assert status is S.CERTIFIED
            x = problem.plant.A[mode] @ x + design.b[phase, mode]
            assert (x >= problem.lower).all() and (x <= problem.upper).all()
            assert (problem.H @ x <= problem.h).all()
        else:
            started += 1
            assert mode == design.cycle.modes[phase]
    assert started


def test_guarded_borrows_a_neighbours_sequence(table_of):
    table, rng = table_of("buck-boost"), np.random.default_rng(0)
    x = rng.uniform([0, 0], [50, 10], (2000, 2))
    orphans = lc.ExactMPC(table.design).solve(x, 0).feasible
    orphans &= table.controller("nearest").lookup(x, 0)[1] == S.OUTSIDE
    guarded = table.controller("guarded")
    served = [guarded.reset(s, phase=0) == 0 and guarded.step(s)[1] == 0 for s in x[orphans]]
    assert np.mean(served) > 0.5
    with pytest.raises(lc.InputError, match="step"):
        guarded.lookup(x[0], 0)


def test_a_large_table_is_read_only_where_it_is_asked(design_of, tmp_path, monkeypatch):
    table = lc.build_table(design_of("two-mode"), tmp_path, cells=400, certify=False)
    expected, reads, read = table.controller("nearest").lookup([3, 3], 1), [], Store.read_chunk
    monkeypatch.setattr(paged, "_SMALL", 0)
    monkeypatch.setattr(Store, "read_chunk", lambda *args: reads.append(args) or read(*args))
    table = lc.open_table(tmp_path)
    assert "400 x 400" in str(table)
    assert table.controller("nearest").lookup([3, 3], 1) == expected
    assert len(reads) == 1


def test_guarded_certifies_only_a_feasible_sequence_after_a_jump(table_of):
    """Jump to the very last state, to the last bit of a float64, that is still CERTIFIED."""
    table, rng = table_of("buck-boost"), np.random.default_rng(0)
    controller, plant = kind_of(table, "guarded").law, table.problem.plant
    controller = GuardedLaw(table.design, controller.grid, copy.copy(controller.sequences))
    controller.sequences.values = np.full_like(
        controller.sequences.values, -1
    )  # nothing but what it holds
    x = rng.uniform([0, 0], [50, 10], (3000, 2))
    held, zero = lc.ExactMPC(table.design).solve(x, 0).modes.astype(np.int8), np.zeros(3000, int)
    inner, outer = x, x + rng.normal(size=x.shape) * [50, 10]
    for _ in range(60):
        middle = (inner + outer) / 2
        good = (controller.decide(middle, zero, held.copy())[1] == S.CERTIFIED)[:, None]
        inner, outer = np.where(good, middle, inner), np.where(good, outer, middle)
    plan = held.copy()
    mode, status = controller.decide(inner, zero, plan)
    x, plan = inner[status == 0], np.column_stack([mode, plan])[status == 0]
    assert len(x) > 1000
    for u in plan.T:
        x = np.einsum("kij,kj->ki", plant.A[u], x) + plant.b[0, u]
        assert (x >= 0).all() and (x <= [50, 10]).all()


def test_guarded_keeps_a_predicted_state_off_the_box(table_of):
    table = table_of("buck-delay", 128)
    controller, memory = kind_of(table, "guarded").law, np.full((2, 8), -1, np.int8)
    status = controller.decide(np.array([[-2.0, 10], [-1.99, 10]]), np.zeros(2, int), memory)[1]
    assert status.tolist() == [S.OUTSIDE, S.CERTIFIED]
