"""Periodic references and sources, and the sampling of continuous time."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem import load_problem
from lcmpc_explicit.problem.discretise import hold, integrate

W, STEP = 100 * np.pi, 100e-6
TIMES = STEP * np.arange(200)


@pytest.mark.parametrize(("name", "peak"), [("inverter", 15), ("grid-inverter", 30)])
def test_inverters(name, peak):
    problem = load_problem(name)
    np.testing.assert_allclose(problem.reference @ [1, 1j], peak * np.exp(1j * W * TIMES))
    assert problem.plant.A[0].tobytes() == problem.plant.A[7].tobytes()
    assert problem.plant.b[:, 0].tobytes() == problem.plant.b[:, 7].tobytes()
    assert len(problem.plant.b) == (1 if name == "inverter" else 200)


@pytest.mark.parametrize("resistance", [0.17, 1e3, 1e9])
def test_the_grid_source_equals_the_phasor_solution_however_stiff(resistance):
    plant = load_problem("grid-inverter").with_parameters({"RL": resistance}).plant
    decay = np.exp(-resistance * STEP / 8e-3)
    steady = -400 * np.sqrt(2 / 3) * np.exp(1j * W * TIMES) / (resistance + 8e-3j * W)
    volts = 500 * plant.u @ np.exp(2j * np.pi / 3 * np.arange(3))
    expected = (np.roll(steady, -1) - decay * steady)[:, None] + (1 - decay) * volts / resistance
    np.testing.assert_allclose(plant.b @ [1, 1j], expected, rtol=1e-11)


@pytest.mark.parametrize("shift", [0, 0.001, 0.3])
def test_a_rectified_source_needs_half_the_period_and_its_kink_is_integrated(edited, shift):
    edits = {"(s*Vs": f"(s*Vs*abs(sin(pi*t/(13*25u) + {shift}))"}
    plant = edited("lab-buck", edits).plant

    def slope(t, x):
        source = 65 * abs(np.sin(np.pi * t / (13 * 25e-6) + shift))
        return [(source - x[1] - 0.49 * x[0]) / 1.981e-3, (x[0] - x[1] / 96.8) / 2250e-6]

    for phase in range(13):
        span = 25e-6 * phase, 25e-6 * (phase + 1)
        kink, x = np.clip(13 * 25e-6 * (1 - shift / np.pi), *span), [0, 0]
        for piece in (span[0], kink), (kink, span[1]):
            x = solve_ivp(slope, piece, x, rtol=1e-12, atol=1e-15).y[:, -1]
        np.testing.assert_allclose(plant.b[phase, 0], x, rtol=1e-9)
    assert not plant.b[:, 1].any()


def test_time_in_a_modes_b_in_discrete_time(edited):
    edits = {"b = [0, -2]": 'b = ["cos(2*pi*t/1.5)", -2]', "= 0.5": '= 0.5\ntime = "discrete"'}
    b = edited("two-mode", edits).plant.b
    np.testing.assert_allclose(b[:, :, 0], [[1, -2], [-0.5, -2], [-0.5, -2]])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("period = 200", "period = 150", "150 samples .* period = 200 fits"),
        ("f = 50", "f = 60", "period = 500 fits"),
        ("f = 50", "f = 50.0001", "no period up to 2000 .* 50.0001 Hz"),
        ("f = 50", "f = 1e-12", "no period up to 2000"),
        ("Iref*sin(w*t)", "sin(w*t/2)", r"reference\[1\] .* period = 400 fits"),
        ("RL*i_beta", "sin(w*t)*i_beta", "coefficient of i_beta varies with time"),
        ("E*sin(w*t)", "1e-30*t", "must be periodic"),
        ("E*sin(w*t)", "exp(-t)", "must be periodic"),
        ("E*sin(w*t)", "sin(t*t)", "must be periodic"),
        ("E*sin(w*t)", "t*sin(w*t)", "must be periodic"),
        ("E*sin(w*t)", "tan(w*t + 1)", "jumps"),
        ("E*sin(w*t)", "tan(w*t)", "jumps"),
        ("upper = [50, 50]", 'upper = [50, "sin(t)"]', "only in the reference"),
    ],
)
def test_time_is_refused_where_it_does_not_fit(edited, old, new, message):
    with pytest.raises(InputError, match=message):
        edited("grid-inverter", {old: new})


def test_waves_that_cancel_are_no_error(edited):
    balanced = "E*(cos(w*t) + cos(w*t + 2*pi/3) + cos(w*t - 2*pi/3))"
    b = edited("grid-inverter", {"E*sin(w*t)": balanced}).plant.b
    np.testing.assert_allclose(b[:, 0, 1], 0, atol=1e-12)


def test_a_state_named_t_is_never_time(edited):
    with pytest.raises(InputError, match="'t' is a state"):
        edited("inverter", {"i_beta": "t"})


def test_a_new_period_evaluates_time_again():
    problem = load_problem("grid-inverter")
    twice = problem.replace(horizon=2).replace(period=400)
    np.testing.assert_allclose(twice.plant.b, np.tile(problem.plant.b, (2, 1, 1)), atol=1e-12)
    assert (twice.reference.shape, twice.horizon) == ((400, 2), 2)
    with pytest.raises(InputError, match="period = 200 fits"):
        problem.replace(modes=[0, 1])


@given(st.integers(1, 5), st.integers(0, 2**32 - 1), st.booleans())
def test_sampling_in_bad_units_equals_an_oscillator_appended_to_the_plant(n, seed, singular):
    rng = np.random.default_rng(seed)
    A, b, c = rng.normal(size=(n, n)), rng.normal(size=n), rng.normal(size=n)
    A[0] *= not singular
    units = 10.0 ** rng.integers(-6, 7, n)
    scaled = A * units[:, None] / units
    w = 2 * np.pi / 3
    big = np.zeros((n + 3, n + 3))
    big[:n, :n], big[:n, n], big[:n, n + 1] = A, b, c
    big[n + 1, n + 2], big[n + 2, n + 1] = w, -w
    exact = expm(big)[:n]

    Ad, bd = hold(scaled, (b * units)[None], 1.0)
    np.testing.assert_allclose(Ad / units[:, None] * units, exact[:, :n], atol=1e-10)
    np.testing.assert_allclose(bd[0] / units, exact[:, n], atol=1e-10)
    _, bd = integrate(scaled, lambda t: (b + c * np.sin(w * t)[..., None]) * units, 1.0, 3, "")
    starts = [[1, np.sin(w * j), np.cos(w * j)] for j in range(3)]
    np.testing.assert_allclose(bd / units, starts @ exact[:, n:].T, atol=1e-9)
