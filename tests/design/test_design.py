import json
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from lcmpc_explicit.cycle.cycle import find_cycle
from lcmpc_explicit.design import Design, compute_design
from lcmpc_explicit.design.terminal import lmi_cost, lyapunov_cost
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem import load_problem

# Modes, cost, spectral radius, first point, facets at phase 0.
ANSWERS = {
    "two-mode": ("001", 0.98462, 0.61793, [0.0763, 0.2475], 6),
    "buck-boost": ("001132", 0.08735, 0.98511, [18.3900, 4.6343], 34),
    "boost": ("011111", 0.06668, 0.95276, [1.2642, 5.6093], 22),
    "lab-buck": ("0001111100101", 0.15109, 0.95989, [-0.001048065, 29.83805867], 29),
    "flying-capacitor": ("402010", 0.14069, 0.98249, [19.5989, 39.4582, 0.4031], 35),
    "cuk": ("0001", 0.01001, 0.99602, [1.4645, 31.8999, 2.0004, 7.9502], 122),
}
# From Xu and Lazar's two examples: each phase's state, then P11, P12 and P22.
PAPER = {
    "two-mode": [
        [0.0763, 0.2475, 8.3687, -6.1328, 16.2102],
        [0.3674, -0.5657, 8.8767, -2.9657, 12.1265],
        [0.9950, -1.1970, 14.2377, 0.3486, 5.6049],
    ],
    "buck-boost": [
        [18.3900, 4.6343, 429.0, 93.5, 1843.2],
        [18.1627, 4.6112, 426.6, 94.7, 1853.9],
        [17.9355, 4.5882, 424.3, 95.9, 1864.8],
        [18.2027, 4.1146, 426.7, 95.1, 1854.0],
        [18.4159, 3.6374, 429.1, 93.9, 1843.3],
        [18.6173, 3.9056, 431.4, 92.2, 1832.6],
    ],
}


@pytest.mark.parametrize("name", ANSWERS)
def test_known_answers(example_design, name):
    modes, cost, radius, first, facets = ANSWERS[name]
    design = example_design(name)
    assert "".join(map(str, design.cycle.modes)) == modes
    assert_allclose([design.cycle.cost, design.cycle.radius], [cost, radius], atol=5e-6, rtol=0)
    assert_allclose(design.cycle.states[0], first, atol=1e-8 if "lab" in name else 5e-5, rtol=0)
    assert len(design.tube[0].h) == facets
    assert design.cycle.optimal == (design.problem.modes is None)


@pytest.mark.parametrize(
    ("name", "area", "P"),
    [
        ("two-mode", 380.27, [[2.7184, -2.4712], [-2.4712, 4.5541]]),
        ("buck-boost", 150.38, [[204.5087, 39.7279], [39.7279, 909.0663]]),
    ],
)
def test_the_papers_examples(example_design, name, area, P):
    design, printed = example_design(name), np.array(PAPER[name])
    assert_allclose(design.cycle.states, printed[:, :2], atol=5e-5, rtol=0)
    assert_allclose(design.P[0], P, atol=5e-5, rtol=0)
    assert design.tube[0].volume() == pytest.approx(area, abs=5e-3)
    theirs = printed[:, [[2, 3], [3, 4]]]
    assert np.array_equal(compute_design(design.problem.replace(P=theirs)).P, theirs)
    assert np.linalg.eigvalsh(theirs - design.P).min() > 0


def test_a_P_that_fails_the_lmi_is_refused(example_design):
    design = example_design("buck-boost")
    assert np.array_equal(compute_design(design.problem.replace(P=design.P)).P, design.P)
    with pytest.raises(InputError, match=r"\[mpc\] P does not satisfy.*multiply it by 1.001"):
        compute_design(design.problem.replace(P=0.999 * design.P))
    with pytest.raises(InputError, match="Leave P out"):
        compute_design(design.problem.replace(P=design.P[::-1]))


@pytest.mark.parametrize("name", ANSWERS)
def test_the_lmi_solution_is_the_lyapunov_solution(example_design, name):
    design = example_design(name)
    A, Q = design.problem.plant.A[design.cycle.modes], design.problem.Q
    P = lmi_cost(A, Q)
    assert_allclose(P, design.P, atol=1e-4 * design.P.max())
    for j, step in enumerate(A):
        assert np.linalg.eigvalsh(step.T @ P[(j + 1) % len(A)] @ step - P[j] + Q).max() < 1e-9


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 8))
def test_the_terminal_cost_is_the_cost_of_following_the_cycle(random_problem, seed, n):
    problem = random_problem(seed, n)
    A = problem.plant.A[np.random.default_rng(seed).integers(2, size=problem.period)]
    z, total = problem.upper, 0
    for k in range(1, 600):
        total += z @ problem.Q @ z
        z = A[k % len(A)] @ z
    P = lyapunov_cost(A, problem.Q)[1 % len(A)]
    assert problem.upper @ P @ problem.upper == pytest.approx(total, rel=1e-10)


@pytest.mark.parametrize("kind", ["polytopic", "ellipsoidal"])
def test_a_stored_design_is_restored_exactly(example_design, kind):
    design = example_design("buck-boost", kind)
    restored = Design.from_dict(json.loads(json.dumps(design.to_dict(), allow_nan=False)))
    assert restored.to_dict() == design.to_dict()
    assert str(restored) == str(design)
    assert restored.b.shape == (6, 4, 2)
    assert not restored.P.flags.writeable
    summary = json.loads(json.dumps(restored.summary(), allow_nan=False))
    assert summary["terminal"]["P"] == design.P.tolist()
    assert summary["cycle"]["states"] == design.cycle.states.tolist()


@pytest.mark.parametrize(
    "damage",
    [
        lambda d: d.pop("tube"),
        lambda d: d["outer"].pop(),
        lambda d: d["P"][0].pop(),
        lambda d: d["tube"][0]["h"].pop(),
        lambda d: d["tube"].__setitem__(0, {"H": [[1]], "h": [1]}),
        lambda d: d["cycle"].update(modes=[0, 0, 2]),
        lambda d: d["cycle"].update(cost="much"),
        lambda d: d.update(cycle=None),
    ],
)
def test_a_damaged_design_is_refused(example_design, damage):
    data = example_design("two-mode").to_dict()
    damage(data)
    with pytest.raises(InputError, match="stored design is damaged"):
        Design.from_dict(data)


def test_heavy_libraries_stay_unloaded(example_design):
    script = """
import json, sys
from lcmpc_explicit.design import Design, compute_design
design = Design.from_dict(json.load(sys.stdin))
print("scipy" in sys.modules)
compute_design(design.problem)
print("cvxpy" in sys.modules)
"""
    stored = json.dumps(example_design("two-mode").to_dict())
    run = subprocess.run(
        [sys.executable, "-c", script], input=stored, capture_output=True, text=True
    )
    assert run.stdout.split() == ["False", "False"], run.stderr


def test_options():
    problem = load_problem("two-mode")
    design = compute_design(problem, terminal_cost="lmi", cycle_method="search")
    assert_allclose(design.P[0, 0], [2.7184, -2.4712], atol=1e-4)
    assert design.cycle.modes.tolist() == find_cycle(problem).modes.tolist()
    with pytest.raises(InputError, match="terminal_cost"):
        compute_design(problem, terminal_cost="riccati")
    with pytest.raises(InputError, match="load_problem"):
        compute_design("two-mode")
