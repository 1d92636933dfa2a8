import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lcmpc_explicit as lc
from lcmpc_explicit.exact.bounds import compute_bounds
from lcmpc_explicit.exact.sampling import draw_states
from lcmpc_explicit.exact.solver import Solver
from lcmpc_explicit.exact.standard import solve_standard, standard_solver
from tests.support.plants import random_design


def assert_equals_exhaustive(design, count, size):
    solver = Solver(design)
    x, phase = draw_states(solver.model, count, np.random.default_rng(0))
    x[::2] = (x[::2] + 2 * design.cycle.states[phase[::2]]) / 3
    judge = lc.ExactMPC(design, method="exhaustive").solve(x, phase)
    plain = solver.solve(x, phase)
    solver = Solver(design)
    solver.prepare(1, 1)
    np.testing.assert_allclose(plain[0], judge.cost, rtol=1e-9)
    np.testing.assert_array_equal(plain[1], judge.modes)
    for share in (0.0, 1.0):  # whatever the bounds, the warm start and the packets
        solver.bounds = compute_bounds(solver._narrowed, solver.horizon, size, share, 2)
        cost, modes = solver.solve(x[::-1].copy(), phase[::-1].copy())
        np.testing.assert_array_equal(cost[::-1], plain[0])
        np.testing.assert_array_equal(modes[::-1], plain[1])
        own = phase == phase[0]
        cost, modes, _ = solver.solve_grid(x[own], int(phase[0]))
        np.testing.assert_array_equal(cost, plain[0][own])
        np.testing.assert_array_equal(modes, plain[1][own])


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.integers(1, 4))
def test_pruned_equals_exhaustive_on_random_plants(seed, n):
    assert_equals_exhaustive(random_design(seed, n), 30, 20_000)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["two-mode", "buck-boost", "boost", "lab-buck", "flying-capacitor", "cuk", "grid-inverter"],
)
def test_pruned_equals_exhaustive_on_the_examples(design_of, name):
    assert_equals_exhaustive(design_of(name), 8 if name == "buck-boost" else 40, 10_000)


def test_known_costs(design_of):
    costs = lc.ExactMPC(design_of("two-mode")).solve([-10, 7], [0, 1, 2]).cost
    np.testing.assert_allclose(costs, [1149.2122, 1065.9966, 1265.3511], atol=1e-4)
    mpc = lc.ExactMPC(design_of("buck-boost"))
    assert mpc.solve([5, 0], range(6)).feasible.tolist() == [False] * 4 + [True, False]
    assert (mpc.solve([5, 0]).phase, round(mpc.solve([5, 0]).cost, 3)) == (4, 29345.857)


def test_ties_go_to_the_smallest_sequence():
    problem = lc.Problem(
        A=[[[0.5]]] * 3, b=[[0.0], [-1.0], [-1.0]], u=[[0], [1], [-1]], sample_time=1,
        time="discrete", lower=[-8], upper=[8], reference=[0], modes=[0], horizon=3,
        Q=[1], R=[0.01],
    )  # fmt: skip
    for method in ("pruned", "exhaustive"):
        solution = lc.ExactMPC(lc.compute_design(problem), method=method).solve([6], 0)
        assert solution.modes.tolist() == [1, 1, 0]


@pytest.mark.parametrize(
    ("x", "phase", "word"),
    [([1], 0, "shape"), ([1, 2], 3, "phase"), ([1, 2], 0.5, "phase"), ([np.nan, 0], 0, "NaN")],
)
def test_bad_arguments(design_of, x, phase, word):
    with pytest.raises(lc.InputError, match=word):
        lc.ExactMPC(design_of("two-mode")).solve(x, phase)


@pytest.mark.parametrize(("name", "start"), [("two-mode", [-10, 7]), ("buck-boost", [5, 0])])
def test_the_papers_examples_converge_with_a_falling_value(design_of, name, start):
    design = design_of(name)
    run = lc.simulate(design, start)
    value = lc.ExactMPC(design).solve(run.states[:-1], run.phases).cost
    assert (np.diff(value) < 1e-20).all()
    assert value[-1] < 1e-6 * value[0]
    assert run.summary()["locked"]


def test_standard_mpc_equals_brute_force(design_of):
    design = design_of("buck-boost")
    problem, plant = design.problem, design.problem.plant

    def cost(x, modes, last=2):
        total = 0
        for u in modes:
            total += (x[0] - 18.2) ** 2 + 0.01 * ((plant.u[u] - plant.u[last]) ** 2).sum()
            x, last = plant.A[u] @ x + plant.b[0, u], u
            if (x < problem.lower).any() or (x > problem.upper).any():
                return np.inf
        return total + 100 * (x[0] - 18.2) ** 2

    x = np.random.default_rng(0).uniform(problem.lower, problem.upper, (10, 2))
    plan = np.full((10, 4), 2, np.int8)
    found = solve_standard(*standard_solver(design), x, np.zeros(10, int), plan)
    best = [min(cost(s, modes) for modes in itertools.product(range(4), repeat=4)) for s in x]
    np.testing.assert_allclose(found, best)
