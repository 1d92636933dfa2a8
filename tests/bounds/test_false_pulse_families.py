"""The bounds of Theorem 9, each on a family that needs one of its terms, and on random families."""

import numpy as np
import pytest

from tests.support.pulsed_families import TWO_INPUTS, PulsedFamily
from tests.support.toys import at_least

# Step 1: the positions.


def test_dead_time_at_the_start_and_after_each_edge():
    """A dead time of 0.05 ends within one of the 24 even steps, before that step's middle."""
    PulsedFamily(("s",), dead=0.05).bounds_hold(0)


def test_dead_time_that_runs_past_the_end_of_the_sample():
    PulsedFamily(("s",), levels=10, dead=0.2).bounds_hold(0)


def test_a_band_of_two_widths():
    """Its edges at 0.2, 0.3, 0.7 and 0.8 all lie within the even steps."""
    PulsedFamily(("s",), levels=5, band_of=(0, 0, 1, 1, 2, 2)).bounds_hold(0)


def test_an_input_whose_pulse_is_centred_on_the_ends():
    PulsedFamily(("s", "r"), positions=TWO_INPUTS, interleaved=True).bounds_hold(0)


def test_the_edges_of_a_second_input():
    """They lie within the even steps, and the first input has none at those instants."""
    PulsedFamily(("s + r",), levels=5, positions=TWO_INPUTS, interleaved=False).bounds_hold(0)


# Steps 2 and 5: the speed of a face.


def test_a_whole_cell():
    PulsedFamily(("s + y", "-y")).bounds_hold(0, half=1)


def test_a_condition_in_pieces():
    PulsedFamily(("s + p",)).bounds_hold(0, cuts={"p": [0.5]})


def test_a_condition_whose_last_piece_is_lowest():
    PulsedFamily(("s - p",)).bounds_hold(0, cuts={"p": [0.5]})


def test_a_part_in_pieces():
    PulsedFamily(("s + q",)).bounds_hold(0, cuts={"q": [0.5]})


def test_a_square():
    PulsedFamily(("s + p*p",)).bounds_hold(0)


@pytest.mark.parametrize("y", [-2, 2])
@pytest.mark.parametrize("factor", ["(p + 2)", "(p - 2)"])
def test_an_uncertain_factor_of_an_uncertain_state(factor, y):
    PulsedFamily((f"s + {factor}*y", "0")).bounds_hold([0, y], half=1)


def test_a_sum_of_intervals():
    PulsedFamily(("s + p + q",)).bounds_hold(0)


def test_a_difference_of_intervals():
    PulsedFamily(("s + p - p*p/4",)).bounds_hold(0)


def test_a_product_of_intervals():
    PulsedFamily(("s + (2 + p)*(q - 3)",)).bounds_hold(0)


def test_a_divisor_whose_interval_holds_zero():
    PulsedFamily(("s + 1/(1.5 + p - 0.9*p)",)).bounds_hold(0)


def test_a_function_of_an_interval():
    PulsedFamily(("s + exp(p)",)).bounds_hold(0)


# Step 3: a diode.


def test_a_current_that_stops_and_starts_again():
    PulsedFamily(("8*s - 4", "x"), stops=("x",)).bounds_hold(0)


def test_a_second_current_that_stops_and_starts_again():
    PulsedFamily(("y", "8*s - 4"), stops=("x", "y")).bounds_hold(0)


def test_a_stopped_current_that_is_disturbed():
    PulsedFamily(("s - 4",), stops=("x",), disturbance=0.1).bounds_hold(0)


# Step 4: the extra speed.


@pytest.mark.parametrize("rate", ["2*x", "-2*x"])
def test_a_speed_that_changes_with_its_own_face(rate):
    PulsedFamily((f"s + {rate}",)).bounds_hold(1)


@pytest.mark.parametrize("rate", ["y", "-y"])
def test_a_speed_that_grows_with_another_face(rate):
    PulsedFamily((rate, "5*s")).bounds_hold(0)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_speed_that_grows_only_in_the_last_position_and_piece(sign):
    PulsedFamily((f"{sign}*s*(q - 0.5)*y", "5")).bounds_hold(0, cuts={"q": [0.1]})


@pytest.mark.parametrize("rate", [6, 1000])
def test_a_speed_at_the_end_of_a_step(rate):
    """Step 4's own inequality. A path alone cannot show this, as it is slower early in the step.

    The faster plant has too few steps, so it must get no bound.
    """
    bounds = PulsedFamily((f"s + {rate}*p*x",)).enclosure()
    length, faces = 1 / bounds._steps, np.reshape([1.0, -1.0], (1, 1, 2, 1))
    speed = bounds._slopes(faces, np.array([[True, False]]), length)[0, 0, 0, 0]
    at_least(
        np.nan_to_num(speed, nan=np.inf), rate * (1 + length * np.nan_to_num(speed)), "a speed"
    )


# Step 8: the limits within the sample.


def test_a_peak_within_the_sample():
    PulsedFamily(("8*s - 4",), limit=5).bounds_hold(0)


def test_a_stopped_current_near_its_upper_limit():
    PulsedFamily(("4 - 8*s",), stops=("x",)).bounds_hold(9.5)


def test_a_disturbance():
    PulsedFamily(("s",), disturbance=0.1).bounds_hold(0)


def test_conduction_at_the_start_of_a_pulse():
    PulsedFamily(("4 - 8*s",), conduction="s*(x - 2)").bounds_hold(3)


def test_conduction_in_a_position_that_only_dead_time_gives():
    PulsedFamily(("s",), dead=0.1, conduction="s*(x - 2 - p)").bounds_hold(3)


def test_a_second_condition():
    PulsedFamily(("s",), conduction="s*(x - 2)", idle_diode=True).bounds_hold(3)


def test_a_condition_that_a_part_moves():
    PulsedFamily(("s + q/100",), conduction="s*(x - 2 - p - q)").bounds_hold(3)


def test_a_disturbance_during_a_later_band_s_pulse():
    """The pulse of each band ends at another instant, by which the disturbance has grown."""
    PulsedFamily(("8*s - 4",), levels=5, disturbance=1).bounds_hold(0)


def random_family(rng):
    """Two states that ring, with a condition and a part in the rates, and perhaps diodes."""
    inputs = rng.choice([1, 1, 2])

    def factor():
        a, b = rng.uniform(-1, 1, 2).round(2)
        return f"({a} + {b}*{rng.choice(['p', 'p*p', 'p*s', '1/q', *'sr'[:inputs]])})"

    rates = [
        f"({factor()}*x + {factor()}*y + {turn} + 3*{factor()} + 3*{u})/q"
        for turn, u in (("-y", "s"), ("x", "sr"[inputs - 1]))
    ]
    toy = {
        "levels": int(rng.choice([2, 3, 5])) if inputs == 1 else 2,
        "dead": rng.choice([0, 0.05, 0.2]),
        "stops": [(), ("x",), ("x",), ("x", "y")][rng.integers(4)],
        "positions": ((0,), (1,)) if inputs == 1 else TWO_INPUTS,
        "interleaved": None if inputs == 1 else True,
        "disturbance": rng.choice([0, 0.05]),
    }
    modes = len(PulsedFamily(rates, **toy).bands)
    return PulsedFamily(rates, band_of=tuple(rng.permutation(modes) % 3), **toy)


@pytest.mark.parametrize("seed", range(12))
def test_the_bounds_hold_on_a_random_family(seed):
    rng = np.random.default_rng(seed)
    toy = random_family(rng)
    cuts = {name: rng.random(rng.integers(3)).tolist() for name in "pq"}
    toy.bounds_hold(rng.uniform(-0.5, 2, 2), rng.uniform(0, 0.3, 2), cuts)
