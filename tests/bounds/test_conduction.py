"""A diode must never be asked to conduct backwards, at a sample or between two."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm

import lcmpc_explicit as lc
from lcmpc_explicit.controllers.block.checker import check_blocks
from lcmpc_explicit.controllers.grid.checker import check_proof
from lcmpc_explicit.controllers.law import predict
from lcmpc_explicit.controllers.regulator.shield.checker import check_shield
from lcmpc_explicit.controllers.runs import Runs
from lcmpc_explicit.exact.solver import Solver
from lcmpc_explicit.problem import flow_of
from lcmpc_explicit.table import catalog_of
from tests.support.kinds import kind_of
from tests.support.plants import random_design

CASES = Path(__file__).parents[1] / "cases"
BUCK = lc.load_problem(CASES / "conducting-buck.toml")
DELAYED = lc.Hardware(delay=1, measurement_error=[0.01, 0.01])


def follow(problem, x, mode):
    """The next states, and the least current that the diode carries on the way."""
    flow, least, y = flow_of(problem), np.inf, np.column_stack([x, np.ones(len(x))])
    square = np.concatenate([np.dstack([flow.A, flow.b[0]]), np.zeros((2, 1, 3))], axis=1)
    move = expm(square * problem.plant.sample_time / 8)[mode]
    for _ in range(8):
        before, y = y, np.einsum("kij,kj->ki", move, y)
        least = np.minimum(least, np.where(mode == 0, np.minimum(before, y)[:, 0], np.inf))
    return y[:, :2], least


@pytest.mark.slow
@pytest.mark.parametrize("hardware", [None, DELAYED])
@pytest.mark.parametrize("kind", ["certified", "tree", "block"])
def test_certified_means_continuous_conduction(kind, hardware, tmp_path, monkeypatch):
    monkeypatch.setattr("lcmpc_explicit.controllers.block.search._WORK", 2e6)
    problem, rng = BUCK.replace(hardware=hardware), np.random.default_rng(0)
    table = lc.build_table(lc.compute_design(problem), tmp_path / "t", cells=[96, 192])
    controller, error = kind_of(table, kind).law, problem.hardware.measurement_error
    x, phase = rng.uniform([-1, 0], [1, 8], (4000, 2)), rng.integers(9, size=4000)
    memory, applied = controller.blank_memory(4000), rng.integers(2, size=4000)
    proven = np.zeros(4000, bool)
    for _ in range(40):
        seen = x + error * rng.choice((-1, 1), x.shape)
        if hardware:
            seen = predict(table.design, seen, phase, applied)
        mode, status = controller.decide(seen, (phase + bool(hardware)) % 9, memory)
        assert (status[proven] == 0).all()
        proven, memory[status != 0] = status == 0, -1
        after, least = follow(problem, x, applied if hardware else np.maximum(mode, 0))
        assert (least[proven] >= 0).all()
        x, phase = np.where(proven[:, None], after, x), (phase + 1) % 9
        applied = np.where(proven, mode, applied)
    assert proven.mean() > 0.2


def test_the_switch_may_carry_what_the_diode_may_not(table_of):
    table = table_of("conducting-buck", 128)
    assert table.controller().lookup([-0.5, 0], 0) == (1, lc.Status.CERTIFIED)
    assert lc.verify_table(table, samples=500, runs=20).passed
    assert table.controller("guarded").reset([1, 5]) >= 0
    assert lc.simulate(table, [1, 5], controller="guarded", steps=9).status.min() == 1
    states, phases = np.array([[[0.1, 5], [-0.1, 5]]] * 2), np.zeros((2, 2), int)
    runs = Runs(table.design, states, phases, np.array([[0], [1]]), phases[:, :1])
    assert runs.violated.tolist() == [True, False]


@pytest.mark.slow
def test_the_checkers_reject_a_proof_that_ignores_the_diode(tmp_path, monkeypatch):
    monkeypatch.setattr("lcmpc_explicit.controllers.block.search._WORK", 2e6)
    design = lc.compute_design(BUCK.replace(conduction=None))
    catalog = catalog_of(lc.build_table(design, tmp_path / "t", cells=64))
    design = replace(design, problem=BUCK)
    assert "[conduction]" in check_proof(design, catalog.kind("certified").proof()).message
    assert "[conduction]" in check_blocks(design, catalog.kind("block").proof).message
    table = lc.open_table(Path(__file__).parents[2] / "tables/format-2-regulator.zarr")
    shield = kind_of(table, "regulator").law.regulator.shield
    problem = table.problem.replace(conduction={"D": "(1 - s)*i >= 0"})
    assert "[conduction]" in check_shield(problem, shield).message
    problem = table.problem.replace(unidirectional=["i"])
    assert "[conduction]" in check_shield(problem, shield).message


@pytest.mark.slow
@pytest.mark.parametrize(
    ("hardware", "diode"),
    [(None, {}), (DELAYED, {}), (None, {"conduction": None, "unidirectional": ["iL"]})],
)
def test_safe_means_continuous_conduction(hardware, diode, tmp_path):
    ranges, rng = {"Rload": (2.5, 8), "Vin": (11, 13)}, np.random.default_rng(0)
    problem = BUCK.replace(ranges=ranges, tolerances={"L": 0.1}, hardware=hardware, **diode)
    table = lc.build_table(lc.compute_design(problem), tmp_path / "t", cells=8, max_bytes=12_000)
    stepper = kind_of(table, "regulator").law
    x, applied = rng.uniform([-1, 0], [2, 8], (1000, 2)), rng.integers(2, size=1000)
    memory, safe = stepper.blank_memory(1000), np.ones(1000, bool)
    for k in range(120):
        if k % 10 == 0:
            ends = ranges | {"L": (42.3e-6, 51.7e-6)}
            true = problem.with_parameters({name: rng.choice(ends[name]) for name in ends})
        mode, status = stepper.step(x, 0 * applied, applied, memory)
        safe &= status == lc.Status.SAFE if k == 0 else True
        mode = np.maximum(mode, 0)
        (x, least), applied = follow(true, x, applied if hardware else mode), mode
        assert (status[safe] == lc.Status.SAFE).all() and (least[safe] >= 0).all()
    assert safe.mean() > 0.3 and abs(x[safe, 1].mean() - 5) < 0.5


@pytest.mark.parametrize("seed", range(8))
def test_the_solver_equals_enumeration(seed):
    problem, rng = random_design(seed, 2).problem, np.random.default_rng(seed)
    low, high = problem.lower, problem.upper
    limits = {
        "first": f"u1*x1 >= u1*({0.85 * low[0] + 0.15 * high[0]})",
        "second": f"(u1 - 1)^2*(x2 - ({0.1 * low[1] + 0.9 * high[1]})) <= 0",
    }
    try:
        design = lc.compute_design(problem.replace(conduction=limits))
    except lc.NoSolutionError:
        design = lc.compute_design(problem.replace(conduction={"first": limits["first"]}))
    x = rng.uniform(low, high, (150, 2))
    judge, solver = lc.ExactMPC(design, method="exhaustive").solve(x, 0), Solver(design)
    assert np.array_equal(lc.ExactMPC(design).solve(x, 0).modes, judge.modes)
    solver.prepare(10**6, 1)
    assert np.array_equal(solver.solve_grid(x, 0)[1], judge.modes)
    assert (x[judge.modes[:, 0] > 0, 0] >= 0.85 * low[0] + 0.15 * high[0]).all()


def test_a_light_load_is_refused_with_the_lightest_that_works(tmp_path):
    problem = lc.load_problem(CASES / "light-boost.toml").replace(
        lower=[-0.2, 0], conduction={"diode": "(1 - s)*iL >= 0"}
    )
    with pytest.raises(lc.NoSolutionError, match="too light for continuous conduction") as caught:
        lc.compute_design(problem)
    lightest = float(re.search(r"works is Ro = ([\d.]+),", str(caught.value))[1])
    # The textbook's boundary is 2 L f / (D (1 - D)^2), which is 101 ohms here.
    assert 75 < lightest < 101
    design = lc.compute_design(problem.with_parameters({"Ro": lightest}))
    assert abs(design.cycle.mean_error[0]) < 0.1
    with pytest.raises(lc.NoSolutionError, match=r"Rload = 100 the load is too light.*Rload = "):
        lc.compute_design(BUCK.replace(ranges={"Rload": (3, 100)}))


@pytest.mark.parametrize(
    ("text", "word"),
    [
        ("iL", "exactly one"),
        ("iL*vC >= 0", "not affine"),
        ("s >= 1", "mode 0"),
        ("i > 0", "unknown"),
    ],
)
def test_bad_conditions(text, word):
    with pytest.raises(lc.InputError, match=word):
        BUCK.replace(conduction={"D": text})


def test_conditions_are_stored_and_fingerprinted():
    assert lc.Problem.from_dict(BUCK.to_dict()).fingerprint == BUCK.fingerprint
    assert BUCK.replace(conduction=None).fingerprint != BUCK.fingerprint


def test_a_delayed_start_from_outside_the_box_is_not_taken_on_trust(tmp_path):
    limits = {**BUCK.conduction, "the switch conducts": "s*iL >= 0"}
    problem = BUCK.replace(lower=[0.05, -1], conduction=limits, hardware=lc.Hardware(delay=1))
    controller = lc.build_table(lc.compute_design(problem), tmp_path / "t", cells=128).controller()
    for current, proven in ((-0.2, False), (0.5, True)):
        controller.reset([current, 2], phase=0, mode=1)
        assert (controller.step([current, 2])[1] is lc.Status.CERTIFIED) == proven
