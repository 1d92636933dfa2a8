"""The proven bounds on sources that move within a sample, against mpmath."""

import itertools
from pathlib import Path

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem import Problem, flow_of, load_problem, sources_of
from lcmpc_explicit.problem.discretise import integrate
from lcmpc_explicit.problem.file.expression import FUNCTIONS, Scope
from lcmpc_explicit.problem.file.intervals import sample
from lcmpc_explicit.problem.file.panel import panel
from lcmpc_explicit.problem.file.quadrature import enclose
from lcmpc_explicit.problem.file.signals import Signal
from lcmpc_explicit.problem.file.sources import ALLOWANCE
from lcmpc_explicit.problem.file.tape import record

TEXT = (Path(__file__).parents[1] / "cases" / "narrow-pulse.toml").read_text()
PULSE = "100*exp(-(sin(w*(t - 1u))/(w*20n))^2)"
STEP, W = 2e-6, np.pi / 8e-6
MPMATH = {name: getattr(mp, name) for name in FUNCTIONS if name != "abs"}


@pytest.fixture
def with_load(tmp_path):
    """narrow-pulse with another load current, which may use w, a half turn in each cycle."""

    def load(current, edits=()):
        text = TEXT.replace(PULSE, f"({current})")
        for old, new in dict(edits).items():
            text = text.replace(old, new)
        (tmp_path / "load.toml").write_text(text)
        return load_problem(tmp_path / "load.toml")

    return load


def in_mpmath(expression):
    """Python reads the expression here, so none of the package's evaluators takes part."""
    code = compile(expression.replace("^", "**"), "source", "eval")
    return lambda t: mp.re(eval(code, MPMATH | {"t": t, "w": mp.mpf(W), "pi": mp.pi}))


def integral(A, source, start, step, breaks):
    """What ``source``, which drives the first state, adds in one sample."""
    with mp.workdps(25):
        start, end = mp.mpf(start), mp.mpf(start) + step
        rates, vectors = mp.eig(mp.matrix(A.tolist()))
        edges = [start, *sorted(mp.mpf(t) for t in breaks if start < t < end), end]
        parts = [
            weight * mp.quad(lambda t, rate=rate: mp.exp(rate * (end - t)) * source(t), edges)
            for rate, weight in zip(rates, (vectors**-1)[:, 0], strict=True)
        ]
        return np.array([float(mp.re(value)) for value in vectors * mp.matrix(parts)])


def assert_bounds_hold(problem, current, breaks, phases):
    flow, bounds, current = flow_of(problem), sources_of(problem), in_mpmath(current)
    assert (bounds.error <= ALLOWANCE * problem.upper).all()

    def source(t):
        return (-0.1 - current(t)) / 10e-6

    for j in phases:
        true = integral(flow.A[0], source, j * mp.mpf(STEP), STEP, breaks)
        assert (np.abs(problem.plant.b[j, 0] - true) <= bounds.error).all()
        inside = [t - j * STEP for t in breaks if 0 < t - j * STEP < STEP]
        for t in [*np.linspace(0, STEP, 41), *inside]:
            chord = flow.b[j, 0, 0] + flow.slope[j, 0, 0] * t
            assert abs(source(mp.mpf(j * STEP + t)) - chord) <= flow.remainder[0, 0]


def test_the_narrow_pulse_is_in_b(with_load):
    problem = with_load(PULSE)
    current = "100*exp(-(sin(w*(t - 1e-6))/(w*20e-9))^2)"
    assert_bounds_hold(problem, current, 1e-6 + 20e-9 * np.arange(-9, 10, 3), range(4))
    assert (problem.plant.A[0] @ [5.58, 0.35] + problem.plant.b[0, 0])[0] < 5.5


@settings(max_examples=8)
@given(st.integers(0, 2**32 - 1), st.sampled_from(["exp(-({})^2)", "1/(1 + ({})^2)^3"]))
def test_a_pulse_of_any_width_is_found_at_any_place(tmp_path_factory, seed, shape):
    rng = np.random.default_rng(seed)
    place, width = rng.uniform(0.01, 3.99) * STEP, 10 ** rng.uniform(-5.5, -1.5) * STEP
    pulse = shape.format(f"sin(w*(t - {place!r}))/(w*{width!r})")
    current = f"{1e-8 / width!r}*{pulse} + 0.3*sin(2*w*t)"
    path = tmp_path_factory.mktemp("pulse") / "pulse.toml"
    path.write_text(TEXT.replace(PULSE, f"({current})"))
    breaks = [place, *(place + width * np.outer([-1, 1], [3, 10, 1e2, 1e3, 1e4]).ravel())]
    assert_bounds_hold(load_problem(path), current, breaks, [int(place / STEP)])


@pytest.mark.parametrize(
    ("current", "kinks"),
    [
        ("abs(sin(w*t - 1))", [1]),
        ("sqrt(abs(sin(w*t - 1)))", [1]),
        ("sqrt(1 - cos(w*t - 1)^2)", [1]),
        ("acos(cos(2*w*t - 2))", [1]),
        ("tanh(1e3*sin(2*w*t - 2))", [0.98, 0.998, 1, 1.002, 1.02]),
        ("(sin(2*w*t - 2) + abs(sin(2*w*t - 2)))^1.5 + cos(2*w*t)", [1]),
        ("sqrt(abs(sin(2*w*t - 2)) - sin(2*w*t - 2))", [1]),
        ("sin(2*w*t - 2) - abs(sin(2*w*t - 2))", [1]),
        ("sin(2*w*t) + sin(6*w*t)/3 + sin(50*w*t)/25", [1, 1.2, 1.4]),
        ("(2 + sin(2*w*t))^cos(2*w*t) + log(1.1 + cos(4*w*t))", []),
        ("abs(sin(w*t/3)) + abs(sin(w*t/3 + 2*pi/3)) + abs(sin(w*t/3 - 2*pi/3))", []),
        ("sin(2*w*t) + 0*sin(1e6*t)*0", []),
    ],
)
def test_kinks_edges_and_harmonics_keep_their_estimate_and_are_bounded(with_load, current, kinks):
    problem = with_load(current)
    assert_bounds_hold(problem, current, np.array(kinks) / W, [1])
    entries = {"v": f"(0 - 0.1 - ({current}))/10u", "i": 0}
    source = Signal(entries, Scope({"w": W}))
    estimate = integrate(flow_of(problem).A[0], source, STEP, 4, "")[1]
    np.testing.assert_array_equal(problem.plant.b[:, 0], estimate)


def test_a_source_may_jump(with_load):
    current = "atan(tan(w*t + 0.5))"
    assert_bounds_hold(with_load(current), current, [(np.pi / 2 - 0.5) / W], [1])


@pytest.mark.parametrize(
    "A",
    [
        [[0.0]],
        [[3.0]],
        [[-1e7]],
        [[-0.1, -40], [40, 0]],
        [[-0.1, -1e-6], [1e7, -1]],
        [[-1, 1], [1e5, -2e5]],
        [[-1e5, 1e5], [1, -2]],
    ],
)
def test_the_error_bound_holds_for_stiff_ringing_and_badly_scaled_plants(A):
    A, rate = np.array(A), 2 * np.pi / 3
    entries = dict(zip("xy", [f"sin({rate!r}*t + 1)", 0][: len(A)], strict=False))
    found = enclose(A, Signal(entries, Scope({})), 1.0, 3, "")
    n = len(A)
    with mp.workdps(40):  # The wave is appended to the plant as an oscillator.
        big = mp.zeros(n + 2)
        big[:n, :n], big[0, n], big[n, n + 1], big[n + 1, n] = mp.matrix(A.tolist()), 1, rate, -rate
        for j in range(3):
            angle = mp.mpf(rate) * j + 1
            true = mp.expm(big)[:n, n:] * mp.matrix([mp.sin(angle), mp.cos(angle)])
            assert (np.abs(found.b[0, j] - np.array(list(true), float)) <= found.error).all()
    assert (found.error <= 1e-9 * np.abs(found.b).max(axis=(0, 1))).all()


@settings(max_examples=30)
@given(st.integers(0, 2**32 - 1))
def test_the_gain_bounds_the_integral_of_the_transition(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(3, 3))
    A += 10 * (A - A.T) * rng.random()
    rates, vectors = np.linalg.eig(A)
    times = (np.arange(4000) + 0.5) / 4000
    transitions = vectors * np.exp(rates * times[:, None, None]) @ np.linalg.inv(vectors)
    assert (np.abs(transitions).mean(axis=0) <= panel(A, 1.0).gain * (1 + 1e-6)).all()


@pytest.mark.parametrize(
    "shape",
    [
        *(f"{name}(x)" for name in FUNCTIONS),
        *("x^2", "x^3", "x^-2", "x^0.3", "x^1.5", "x^-0.5", "2^x", "x^x", "1/x"),
        *("x*cos(3*t)", "cos(3*t)/x", "x - cos(3*t)", "x + abs(x)", "abs(x) - x", "tanh(30*x)"),
    ],
)
def test_intervals_and_discs_hold_every_function(shape):
    """A disc is checked through Cauchy's estimate of the derivatives at the panel's middle."""
    positive = any(word in shape for word in ("sqrt", "log", ".", "x^x"))
    inner = "1.01 + sin(t)" if positive else "0.99*sin(t)" if "a" in shape[:1] else "2*sin(t)"
    expression = shape.replace("exp", "EXP").replace("x", f"({inner})").replace("EXP", "exp")
    function, rng = in_mpmath(expression), np.random.default_rng(0)
    middles, halves = rng.uniform(1, 8, 40), 10 ** rng.uniform(-3, -0.3, 40)
    nodes = middles[:, None] + halves[:, None] * np.linspace(-1, 1, 5)
    known = sample(record(Signal({"": expression}, Scope({}))), nodes, 4.0)
    bounded = np.isfinite(known.variation[:, 0] + known.doubt[:, 0])
    assert (bounded & ~known.rough).sum() >= 20
    with mp.workdps(30):
        for k in np.flatnonzero(bounded):
            true = np.array([function(mp.mpf(t)) for t in nodes[k]])
            assert (np.abs(true - known.values[k, :, 0]) <= known.doubt[k, 0]).all()
            if not known.rough[k]:
                terms = np.abs(mp.taylor(function, middles[k], 3)[1:]).astype(float)
                terms *= (4 * halves[k]) ** np.arange(1, 4)
                assert np.linalg.norm(terms) <= known.variation[k, 0] + 1e-20  # by Parseval


@pytest.mark.parametrize(
    ("current", "message"),
    [
        ("1/sin(w*t + 1)^2", "cannot be bounded.*divisor that reaches zero"),
        ("1e-30/sin(w*(t - 1.1u))^2", "cannot be bounded"),
        ("exp(-(sin(w*(t - 1.1u)/2)/(w*0.1n))^2)", "does not repeat.*after 16 samples"),
        ("exp(-(sin(w*(t - 1.1u)/sqrt(2))/(w*0.1n))^2)", "cannot be shown to repeat"),
        ("1e9*sin(2*w*t) - 1e9*cos(2*w*t - pi/2) + sin(2*w*t)", "bounded only to within"),
    ],
)
def test_a_source_that_cannot_be_proven_is_refused(with_load, current, message):
    with pytest.raises(InputError, match=message):
        with_load(current)


def test_a_discrete_source_must_repeat_at_every_sample(with_load):
    edits = {"[plant.derivatives]": 'time = "discrete"\n[plant.next]'}
    with pytest.raises(InputError, match=r"does not repeat.*in cycle 1"):
        with_load("exp(-(sin(w*(t - 2u)/2)/(w*0.1n))^2)", edits)
    assert sources_of(with_load("abs(sin(w*t))", edits)).fault is None


def test_a_stored_problem_opens_whole_and_is_held_against_its_text(with_load):
    problem = with_load(PULSE)
    assert sources_of(Problem.from_dict(problem.to_dict())).fault is None
    for share, fault in ((0.5, False), (2, True)):
        data = problem.to_dict()
        data["plant"]["b"][2][1][0] += share * ALLOWANCE * 6.5
        stored = Problem.from_dict(data)
        assert stored.to_dict() == data
        assert ("stored b" in (sources_of(stored).fault or "")) == fault
        assert sources_of(stored).error[0] >= share * ALLOWANCE * 6.5

    for remainder, fault in ((1.0001e7, False), (0.99e7, True)):  # The pulse is 1e7 V/s high.
        data = problem.to_dict()
        data["flow"]["remainder"][0][0] = remainder
        bounds = sources_of(Problem.from_dict(data))
        assert ("stored remainder" in (bounds.fault or "")) == fault
        assert bounds.remainder[0, 0] > remainder
    assert "missing" in sources_of(Problem.from_dict(problem.to_dict() | {"file": None})).fault
    assert sources_of(Problem.from_dict(problem.to_dict() | {"flow": None})).fault is None


def test_sources_that_hold_still_have_no_error():
    for name, part in itertools.product(["inverter", "two-mode"], ["error", "remainder"]):
        assert not getattr(sources_of(load_problem(name)), part).any()
