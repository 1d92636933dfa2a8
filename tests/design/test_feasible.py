import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.spatial import ConvexHull

from lcmpc_explicit.design import compute_design, exact_feasible_set, feasible, phase_free_outer_set
from lcmpc_explicit.errors import InputError, NoSolutionError
from lcmpc_explicit.problem import load_problem


def draw(design, count=1500):
    """Draw states within the constraints, more densely near the cycle."""
    problem, rng, centre = design.problem, np.random.default_rng(0), design.cycle.states[0]
    x = rng.uniform(problem.lower, problem.upper, (count, len(centre)))
    x = centre + (x - centre) * np.minimum(rng.uniform(0.2, 2, (count, 1)), 1)
    return x[np.all(x @ problem.H.T <= problem.h, axis=1)]


def brute_force(design, x, phase):
    """Tell which states have some mode sequence that stays admissible and ends in the tube."""
    problem, p = design.problem, design.problem.period
    start, result = np.arange(len(x)), np.zeros(len(x), dtype=bool)
    for k in range(phase, phase + problem.horizon):
        x = np.einsum("mab,kb->kma", problem.plant.A, x) + design.b[k % p]
        keep = np.all((x >= problem.lower) & (x <= problem.upper), axis=2)
        keep &= np.all(x @ problem.H.T <= problem.h, axis=2)
        x, start = x[keep], start[np.nonzero(keep)[0]]
    result[start[design.tube[(phase + problem.horizon) % p].contains(x)]] = True
    return result


def assert_sound(design):
    x, anywhere = draw(design), phase_free_outer_set(design.problem, design.tube)
    for phase in {0, design.problem.period - 1}:
        reachable = x[brute_force(design, x, phase)]
        assert len(reachable)
        assert design.outer[phase].contains(reachable).all()
        assert anywhere.contains(reachable).all()
        assert len(design.outer[phase].h) <= 200


@pytest.mark.parametrize("kind", ["polytopic", "ellipsoidal"])
@pytest.mark.parametrize("name", ["buck-boost", "boost", "flying-capacitor", "cuk"])
def test_outer_sets_hold_every_feasible_state(name, kind):
    assert_sound(compute_design(load_problem(name).replace(horizon=2, terminal_set=kind)))


def test_outer_sets_follow_a_periodic_source(example_design):
    assert_sound(example_design("grid-inverter"))


@pytest.mark.slow
@settings(max_examples=20)
@given(st.integers(0, 10**6), st.integers(1, 8), st.booleans(), st.booleans())
def test_outer_sets_of_random_plants(random_problem, seed, n, periodic, polytopic):
    kind = "polytopic" if polytopic else "ellipsoidal"
    try:
        design = compute_design(random_problem(seed, n, periodic=periodic, terminal_set=kind))
    except NoSolutionError as error:
        assume("no admissible cycle" not in str(error))
        raise
    assert_sound(design)


@pytest.mark.parametrize("kept", [slice(0), slice(0, None, 2)])
def test_outer_sets_stay_sound_when_cdd_loses_vertices(monkeypatch, kept):
    real = feasible.cdd_vertices
    monkeypatch.setattr(feasible, "cdd_vertices", lambda H, h: real(H, h)[kept])
    assert_sound(compute_design(load_problem("buck-boost").replace(horizon=3)))


def test_one_step_back_the_outer_set_is_the_hull_of_the_exact_set():
    design = compute_design(load_problem("buck-boost").replace(horizon=1))
    pieces = exact_feasible_set(design.problem, design.tube, 2)
    corners = np.vstack([piece.vertices() for piece in pieces])
    assert design.outer[2].contains(corners).all()
    assert design.outer[2].volume() == pytest.approx(ConvexHull(corners).volume, rel=1e-5)


def test_a_bound_per_phase_is_tighter(example_design):
    design = example_design("buck-boost")
    anywhere = phase_free_outer_set(design.problem, design.tube)
    assert max(one.volume() for one in design.outer) < anywhere.volume() < 0.6 * 500
    assert design.outer[4].contains([5, 0])


@pytest.mark.parametrize("name", ["two-mode", "boost"])
def test_the_exact_set_equals_brute_force(name):
    design = compute_design(load_problem(name).replace(horizon=4))
    x = draw(design)
    truth = [brute_force(design, x, phase) for phase in range(design.problem.period)]
    for phase, expected in [(1, truth[1]), (None, np.any(truth, axis=0))]:
        pieces = exact_feasible_set(design.problem, design.tube, phase)
        assert np.array_equal(np.any([piece.contains(x) for piece in pieces], axis=0), expected)


def test_exact_sets_that_cannot_be_given(example_design):
    for design, phase, message in [
        (example_design("buck-boost"), 0, "more than 2000 polytopes"),
        (example_design("two-mode", "ellipsoidal"), 0, "ellipsoidal"),
        (example_design("two-mode"), 3, "from 0 to 2"),
    ]:
        with pytest.raises(InputError, match=message):
            exact_feasible_set(design.problem, design.tube, phase)
