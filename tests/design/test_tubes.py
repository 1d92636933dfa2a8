import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from lcmpc_explicit.cycle.cycle import find_cycle
from lcmpc_explicit.design import ellipsoidal_tube, polytopic_tube, tubes
from lcmpc_explicit.errors import NoSolutionError
from lcmpc_explicit.geometry import Ellipsoid, Polytope
from lcmpc_explicit.problem import Problem

EXAMPLES = ["two-mode", "buck-boost", "boost", "lab-buck", "flying-capacitor", "cuk"]


def admissible(problem, x):
    inside = np.all((x >= problem.lower) & (x <= problem.upper), axis=1)
    return inside & np.all(x @ problem.H.T <= problem.h, axis=1)


def step(problem, cycle, k, x):
    mode, b = cycle.modes[k % problem.period], problem.plant.b
    return x @ problem.plant.A[mode].T + b[k % len(b), mode]


def boundary(problem, one, centre):
    """Return points on the boundary of a set, along random rays from the cycle."""
    rays = np.random.default_rng(0).normal(size=(400, len(centre))) * (
        problem.upper - problem.lower
    )
    if isinstance(one, Ellipsoid):
        return centre + rays / np.sqrt(np.sum(rays @ one.shape * rays, axis=1))[:, None]
    return centre + rays / (rays @ one.H.T / (one.h - one.H @ centre)).max(axis=1)[:, None]


def assert_invariant(problem, cycle, tube):
    for j, one in enumerate(tube):
        x = boundary(problem, one, cycle.states[j])
        assert admissible(problem, x).all()
        assert tube[(j + 1) % len(tube)].contains(step(problem, cycle, j, x)).all()


def assert_maximal(problem, cycle, tube, steps):
    """Check that states just outside the tube leave the constraints under the cycle's modes."""
    j = problem.period - 1
    x = cycle.states[j] + 1.0001 * (boundary(problem, tube[j], cycle.states[j]) - cycle.states[j])
    for k in range(j, j + steps):
        x = step(problem, cycle, k, x[admissible(problem, x)])
    assert len(x) == 0


@pytest.mark.parametrize("name", [*EXAMPLES, "grid-inverter"])
def test_polytopic_tubes_are_invariant_and_maximal(example_design, name):
    design = example_design(name)
    assert_invariant(design.problem, design.cycle, design.tube)
    assert_maximal(design.problem, design.cycle, design.tube, 2000)


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_ellipsoidal_tubes_are_invariant_and_lie_in_the_maximal_tube(example_design, name):
    design, maximal = example_design(name, "ellipsoidal"), example_design(name).tube
    assert_invariant(design.problem, design.cycle, design.tube)
    for one, polytope in zip(design.tube, maximal, strict=True):
        assert np.all(one.support(polytope.H) <= polytope.h + 1e-6)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 6), st.booleans())
def test_tubes_of_random_plants(random_problem, seed, n, periodic):
    problem = random_problem(seed, n, periodic=periodic)
    try:
        cycle = find_cycle(problem)
    except NoSolutionError:
        assume(False)
    tube = polytopic_tube(problem, cycle)
    assert_invariant(problem, cycle, tube)
    assert_maximal(problem, cycle, tube, 300)
    assert_invariant(problem, cycle, ellipsoidal_tube(problem, cycle))


def resting(A, lower, upper):
    problem = Problem(
        A=[A, A],
        b=[[0, 0], [0.1, 0]],
        u=[[0], [1]],
        sample_time=1,
        time="discrete",
        lower=lower,
        upper=upper,
        reference=[0, 0],
        modes=[0],
        horizon=1,
        Q=[1, 1],
        R=[1],
    )
    return problem, find_cycle(problem)


def test_the_largest_ellipse_in_a_box_is_found():
    (ellipse,) = ellipsoidal_tube(*resting([[0.5, 0], [0, 0.9]], [-2, -1e3], [3, 1e3]))
    assert ellipse.volume() == pytest.approx(np.pi * 2e3, rel=1e-5)


@pytest.mark.parametrize(("lower", "upper"), [([-1, -1], [1, 1]), ([-1, -1e-3], [1e5, 1])])
def test_a_barely_damped_oscillator(lower, upper):
    c, s = 0.9999 * np.cos(0.05), 0.9999 * np.sin(0.05)
    problem, cycle = resting([[c, s], [-s, c]], lower, upper)
    tube = polytopic_tube(problem, cycle)
    assert_invariant(problem, cycle, tube)
    assert tube[0].volume() == pytest.approx(np.pi * lower[1] ** 2, rel=0.02)


@pytest.mark.parametrize("limit", ["MAX_ROUNDS", "MAX_FACETS"])
def test_an_unconverged_tube_is_refused(example_design, monkeypatch, limit):
    design = example_design("buck-boost")
    monkeypatch.setattr(tubes, limit, 5)
    with pytest.raises(NoSolutionError, match=r"does not converge.*ellipsoidal"):
        polytopic_tube(design.problem, design.cycle)


def test_the_check_notices_a_wrong_tube(example_design):
    design = example_design("buck-boost")
    first, *rest = design.tube
    assert tubes.tube_excess(design.problem, design.cycle, design.tube) <= 0
    for k in range(len(first.h)):
        holed = Polytope(np.delete(first.H, k, axis=0), np.delete(first.h, k))
        assert tubes.tube_excess(design.problem, design.cycle, (holed, *rest)) > 0
    first, *rest = example_design("buck-boost", "ellipsoidal").tube
    for factor in (0.9, 1.1):
        resized = Ellipsoid(first.center, factor * first.shape)
        assert tubes.tube_excess(design.problem, design.cycle, (resized, *rest)) > 0
