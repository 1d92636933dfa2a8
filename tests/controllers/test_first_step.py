"""With a delay, `reset` chooses a first mode. The first answer must not rest on that state."""

import numpy as np
import pytest
from scipy.linalg import expm

import lcmpc_explicit as lc
from lcmpc_explicit.controllers.law import predict
from tests.controllers.test_late_start import passes_its_own_tests
from tests.support.kinds import compile_export, kind_of

GOOD, BAD = [3, 16.8], [8.5, 22]  # the second is within the box, and past H x <= h


@pytest.fixture(scope="module")
def table(design_of, tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("lcmpc_explicit.controllers.block.search._FINEST_CELLS", (2**12,) * 3)
        path = tmp_path_factory.mktemp("delay") / "t"
        table = lc.build_table(design_of("block-delay"), path, cells=16, certify=False)
        table.controller("block")
    return table


def test_block_judges_the_state_that_step_is_given(table):
    controller, problem = table.controller("block"), table.problem
    controller.reset(GOOD)
    assert controller.step(GOOD)[1] is lc.Status.CERTIFIED
    phase = controller.reset(GOOD)
    ahead = predict(table.design, np.array([BAD]), np.array([phase]), np.array([controller.mode]))
    grid = kind_of(table, "block").law.grid  # a running block tests a state only against this
    assert ((grid.lower < ahead) & (ahead < grid.upper)).all() and problem.h < problem.H @ BAD
    assert lc.Status.CERTIFIED not in (controller.step(BAD)[1], controller.step(BAD)[1])
    system = lc.io_system(table, controller="block")
    assert system.output(0, np.zeros(system.nstates), BAD)[-1] != lc.Status.CERTIFIED


@pytest.mark.parametrize("kind", ["block", "guarded", "nearest"])
def test_the_first_answer_depends_on_reset_only_through_its_phase_and_mode(table, kind):
    used, fresh, problem = table.controller(kind), table.controller(kind), table.problem
    for x in np.random.default_rng(0).uniform(problem.lower, problem.upper, (200, 2)):
        phase = used.reset(GOOD)
        fresh.reset(x, phase=phase, mode=used.mode)
        found, expected = used.step(x), fresh.step(x)
        assert (found[1] is lc.Status.CERTIFIED) == (expected[1] is lc.Status.CERTIFIED)


@pytest.mark.parametrize("kind", ["block", "guarded"])
def test_a_refused_start_leaves_no_plan_behind(table, kind):
    """These starts lie just below the box, and one sample of mode 0 would lead into it."""
    system = lc.io_system(table, controller=kind)
    blank = np.zeros(system.nstates)
    for current in np.linspace(1, 6, 11):
        start = [current, 9.98]
        assert system.output(0, blank, start)[-2:].tolist() == [-1, lc.Status.OUTSIDE]
        after = system.dynamics(0, blank, start)
        assert system.output(0, after, BAD)[-1] != lc.Status.CERTIFIED
        assert not after[1:].any()


@pytest.mark.slow
def test_a_block_covers_the_sample_in_force_through_its_c(table, tmp_path):
    """The boost is simulated from its own equations, with the readings' errors at their bounds."""
    lc.export_table(table, tmp_path, controller="block")
    c, rng, runs = compile_export(table, "block", tmp_path)[0], np.random.default_rng(0), 20_000
    rates = [[[-0.15, s - 1, 11.5 + s / 2], [1 - s, -1 / 8, 0], [0, 0, 0]] for s in (0, 1)]
    rates = np.array(rates) / [[100e-6], [150e-6], [1]]
    flows = expm(rates * np.linspace(0, 5e-6, 9)[:, None, None, None])
    x, applied = rng.uniform([-1, 9.5], [9.5, 24.5], (runs, 2)), rng.integers(2, size=runs)
    state, phase, proven = np.zeros((runs, 4), "i4"), np.zeros(runs, int), np.zeros(runs, bool)
    c.call("init", phase[:, None].repeat(2, axis=1), phase, None, state)
    for step in range(20):
        seen = x + rng.choice([-0.01, 0.01], x.shape)
        q = np.clip((seen - [-1, 0]) / [10, 30] * 4095, 0, 4095).astype(int)
        mode, status, _ = c.call("control", q, phase, applied, state)
        path = np.einsum("tkij,kj->tki", flows[:, applied, :2], np.c_[x, np.ones(runs)])
        keeps = ((path >= [-1, 10]) & (path <= [9, 24])).all(axis=2) & (path @ [1, 0.5] <= 18.5)
        if step == 0:  # Some of the starts that break a limit have a proven prediction.
            assert (c.step(seen, phase, applied, c.blank_memory(runs))[1][~keeps[0]] == 0).any()
        assert (status[proven] == 0).all() and keeps[:, status == 0].all()
        x, proven, applied = path[-1], status == 0, np.where(mode < 0, applied, mode)
    assert proven.mean() > 0.05
    passes_its_own_tests(table, "block", tmp_path)
