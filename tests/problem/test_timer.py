"""[timer], [sensors] and unidirectional, as far as reading and sampling them goes."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import lcmpc_explicit as lc
from lcmpc_explicit.problem import is_regulated, patterns_of

CASES = Path(__file__).parents[1] / "cases"


def case(name, **changes):
    path = CASES / f"{name}.toml"
    problem = lc.load_problem(path if path.exists() else name)
    return problem.replace(**changes) if changes else problem


def integrate(derivative, is_high, x, period):
    """One period, in 640 slices that each lie between two edges."""
    for middle in (np.arange(640) + 0.5) / 640:
        inputs = is_high(middle)
        step = solve_ivp(lambda _, x, s=inputs: derivative(x, s), (0, period / 640), x, rtol=1e-10)
        x = step.y[:, -1]
    return x


def test_a_mode_is_a_centred_pulse():
    problem = case("twist")
    np.testing.assert_array_equal(problem.plant.u[:, 0], np.arange(65) / 64)
    assert problem.between_samples and problem.hardware.clock == 170e6

    def derivative(x, s):
        return [(x[1] - 3) / 61e-6, (s * 48 - x[0] - 0.04 * x[1]) / 33e-6]

    for mode in (1, 37):
        found = integrate(derivative, lambda t, k=mode: abs(t - 0.5) < k / 128, [20, 1], 5e-6)
        sampled = problem.plant.A[mode] @ [20, 1] + problem.plant.b[0, mode]
        np.testing.assert_allclose(sampled, found, rtol=1e-8)


def test_two_phases_switch_half_a_period_apart():
    problem = case("twophase-range", timer=lc.Timer(levels=64), max_switching_frequency=None)
    duties = problem.plant.u * 64
    assert len(duties) <= 255 and [0, 64] in duties.tolist()
    mode = duties.tolist().index([20, 21])

    def derivative(x, s):
        currents = (np.multiply(s, 12) - x[0] - 0.05 * x[1:]) / 22e-6
        return [(x[1] + x[2] - x[0]) / 100e-6, *currents]

    def is_high(t):
        return abs(t - 0.5) < 20 / 128, min(t, 1 - t) < 21 / 128

    sampled = problem.plant.A[mode] @ [3, 1, 2] + problem.plant.b[0, mode]
    np.testing.assert_allclose(sampled, integrate(derivative, is_high, [3, 1, 2], 1e-6), rtol=1e-8)


def test_a_four_switch_converter_switches_one_leg_at_a_time():
    problem = case("buck-boost", timer=lc.Timer(levels=2))
    assert problem.plant.u.tolist() == [[0, 1], [0.5, 1], [1, 1], [1, 0.5], [1, 0]]
    assert patterns_of(problem).changes[1].tolist() == [0, 2, 1, 4, 2]


def test_a_flying_capacitor_is_interleaved():
    A = [[[0, 1e4 * (a - b)], [1e3 * (b - a), -1e4]] for a in (0, 1) for b in (0, 1)]
    problem = lc.Problem(
        A=A, b=[[0, 0], [0, 0], [0, 6e4], [0, 6e4]], u=[[0, 0], [0, 1], [1, 0], [1, 1]],
        sample_time=1e-5, lower=[0, -5], upper=[60, 5], reference=[30, 2], period=1, horizon=1,
        Q=[1, 1], R=[1, 1], timer=lc.Timer(levels=4),
    )  # fmt: skip
    assert patterns_of(problem).interleaved and [0, 1] in problem.plant.u.tolist()


def test_complementary_inputs_stay_complementary():
    problem = lc.Problem(
        A=[[-1.0]], b=[[1.0], [0.0]], u=[[1, 0], [0, 1]], sample_time=0.1, lower=[0], upper=[1],
        reference=[0.5], period=1, horizon=1, Q=[1], R=[1, 1], timer=lc.Timer(levels=4),
    )  # fmt: skip
    assert problem.plant.u.tolist() == [[k / 4, 1 - k / 4] for k in range(5)]
    assert patterns_of(problem).segments.position[1].tolist() == [1, 1, 0, 0, 1]


def test_short_pulses_and_gaps_are_left_out():
    problem = case("twist", timer=lc.Timer(levels=50, min_pulse=200e-9))
    assert (problem.plant.u[:, 0] * 50).round().tolist() == [0, *range(2, 49), 50]


@pytest.mark.parametrize("name", ["twist", "kit", "diode-buck"])
def test_a_board_is_stored_whole(name):
    problem = case(name)
    for copy in (
        lc.Problem.from_dict(json.loads(json.dumps(problem.to_dict()))),
        pickle.loads(pickle.dumps(problem)),
    ):
        assert copy.fingerprint == problem.fingerprint and copy.timer == problem.timer
        assert list(copy.sensors) == list(problem.sensors)
        np.testing.assert_array_equal(copy.plant.b, problem.plant.b)
    assert is_regulated(problem.replace(ranges=None, tolerances=None))


def test_the_order_of_the_sensors_is_in_the_fingerprint():
    problem = case("kit")
    swapped = problem.replace(sensors=dict(reversed(list(problem.sensors.items()))))
    assert swapped.fingerprint != problem.replace(sensors=problem.sensors).fingerprint


def test_a_stopped_current_has_room_for_its_noise():
    assert case("diode-buck", lower=[-0.3, 0]).lower.tolist() == pytest.approx([-0.3, -0.3])


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("kit", {"sensors": {"vout": "v + ESR*i", "supply": "Vin"}}, "do not fix i"),
        ("kit", {"sensors": {"vout": "v", "shunt": "(1 - s)*i"}}, "do not fix i while s = 1"),
        ("kit", {"sensors": {"vout": "v", "current": "iL"}}, r"\[sensors\] current"),
        ("kit", {"sensors": {"a": "v", "b": "i", "c": "Vin"}}, "one per sensor"),
        ("kit", {"timer": lc.Timer(levels=64, dead_time=50e-6)}, "check its prefix"),
        ("kit", {"timer": lc.Timer(levels=64, min_pulse=3e-6)}, "leaves no pulse"),
        ("kit", {"timer": lc.Timer(levels=64, interleaved=True)}, "exactly two inputs"),
        ("flying-capacitor", {"timer": lc.Timer(levels=4)}, "exactly two inputs"),
        ("kit", {"unidirectional": ["iL"]}, "is no state"),
        ("diode-buck", {"lower": [0, 0.1]}, "let them include 0"),
        ("buck-boost", {"timer": lc.Timer(levels=200)}, "127 levels or fewer"),
        ("grid-inverter", {"timer": lc.Timer(levels=8)}, "sources must be constant"),
    ],
)
def test_refusals_name_the_remedy(name, changes, message):
    with pytest.raises(lc.InputError, match=message):
        case(name, **changes)


def test_patterns_that_cannot_drive_a_state_both_ways_are_refused():
    with pytest.raises(lc.InputError, match=r"none of them drives i_beta .*drop \[timer\]"):
        case("inverter", timer=lc.Timer(levels=8))
    with pytest.raises(lc.InputError, match="none of them drives"):
        case("flying-capacitor", timer=lc.Timer(levels=8, interleaved=False))


def two_phases(min_pulse):
    timer = lc.Timer(levels=32, min_pulse=min_pulse)
    return case("twophase-range", timer=timer, max_switching_frequency=None)


def test_an_interleaved_pulse_is_long_enough_next_to_any_sample():
    problem = two_phases(100e-9)
    patterns, period = patterns_of(problem), problem.plant.sample_time
    edges, position = patterns.segments
    is_high = patterns.is_high[position, 1]
    first_half = (np.diff(np.minimum(edges, 0.5)) * is_high).sum(axis=1) * period
    assert 100e-9 <= first_half[first_half > 0].min() < 100e-9 + period / 64
    # A gap counts as a whole, so that next to a sample that is high throughout it may be halved.
    gaps = (1 - patterns.duty) * period
    assert 100e-9 <= gaps[gaps > 0].min() < 100e-9 + period / 32


def test_stored_patterns_keep_their_meaning_under_other_parameters():
    data = two_phases(100e-9).to_dict()
    data["patterns"] = two_phases(0).to_dict()["patterns"]
    stored = lc.Problem.from_dict(data)
    changed = stored.with_parameters({"Vin": 11})
    assert changed.plant.u.tolist() == stored.plant.u.tolist() == two_phases(0).plant.u.tolist()
