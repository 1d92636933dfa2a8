"""The bounds that Theorems 4, 5(a) and 7 rest on, each on a plant that needs one of its terms."""

import numpy as np
import pytest

import lcmpc_explicit as lc
from lcmpc_explicit.bounds.between import envelopes, rise_over_chord
from lcmpc_explicit.bounds.domains import domains
from lcmpc_explicit.bounds.family import family_of
from lcmpc_explicit.bounds.jumps import enclose
from lcmpc_explicit.bounds.stretches import start_half_width
from lcmpc_explicit.controllers.block.proof import sample_limits
from lcmpc_explicit.controllers.nominal.excess import excess_under_any_mode
from tests.support.toy_families import RING, ToyFamily
from tests.support.toys import DECAY, HOME, Toy, at_least, extremes

WAVE = """
[plant]
states = ["x"]
inputs = ["s"]
outputs = ["x"]
control_set = [[0], [1]]
sample_time = 1
derivatives = { x = "3*s*sin(2*pi*t)" }
[constraints]
lower = [-4.5]
upper = [4.5]
[cycle]
period = 1
reference = [0]
[mpc]
horizon = 1
Q = [1]
R = [1]
"""


def test_a_path_that_bends_upwards():
    G, c, *_ = envelopes(Toy([(1, 0), HOME], continuous=True).design.problem)[0]
    at_least((4.5 * G[:, 0, 0] + c[:, 0, 0]).max(), 4.5 * np.e, "a peak")


def test_a_source_that_strays_from_its_chord(tmp_path):
    """The chord is 0, and x rises by 3 / π in the first half of the sample."""
    (path := tmp_path / "wave.toml").write_text(WAVE)
    toy = Toy([HOME, HOME]).design
    design = lc.Design(lc.load_problem(path), toy.cycle, toy.P, (), ())
    at_least(excess_under_any_mode(design)["x <= 4.5"], 3 / np.pi, "an excess")


def test_a_disturbance_that_turns_round():
    """It moves x up by 0.2 until just before the sample ends, and the chord down by 0.2."""
    problem = Toy([HOME, HOME], disturbance=0.2, continuous=True).design.problem
    at_least(rise_over_chord(problem, 0, np.eye(1), np.array([4.5]))[0], 0.4, "a rise")


def bounds_hold(mode, cuts=None, **options):
    """No simulated sample from a corner or the middle of the box passes the family's bounds.

    The mode is the second of two, and the first needs none of the terms.
    """
    toy = ToyFamily([DECAY if np.ndim(mode[0]) else HOME, mode], **options)
    bounds = enclose(family_of(toy.problem), cuts or {}, toy.jumps)
    rows = np.vstack([np.eye(toy.n), -np.eye(toy.n)])
    from_middle = np.array(toy.paths(np.zeros(toy.n), 0, 1))[:, -1]
    for x in [np.zeros(toy.n), *extremes(toy.upper)]:
        paths = np.array(toy.paths(x, 0, 1))
        ends = (paths[:, -1] @ rows.T).max(axis=0)
        at_least(bounds.highest(1, rows, x[None])[0], ends - 1e-12, "a next state")
        at_least(bounds.moves(x[None], 0 * x, 0 * x)[1, 0], ends - rows @ x - 1e-12, "a move")
        moved = np.abs(paths[:, -1] - from_middle).max(axis=0)
        at_least(bounds.gain(1) @ np.abs(x), moved - 1e-12, "a gain")
        if toy.continuous:
            chords = np.linspace(paths[:, 0], paths[:, -1], paths.shape[1], axis=1)
            at_least(bounds.bulge()[1], np.abs(paths - chords).max(axis=(0, 1)) - 1e-12, "a bulge")


def test_a_condition_in_pieces():
    bounds_hold(("1 + p", "p"), {"p": [0.5]})


def test_a_square():
    bounds_hold((0, "p*p"))


def test_sums_and_products_of_squares():
    bounds_hold((0, "(3 + p/100)*(p*p) + (p*p)*(3 + p/100)"))


def test_a_function():
    bounds_hold((0, "exp(p*p)"))


def test_a_quotient():
    bounds_hold((0, "1/(2 + p)"))


def test_a_magnitude():
    bounds_hold((0, "abs(p)"))


def test_a_held_plant_that_grows():
    bounds_hold(("1.5 + p", 0), {"p": [0.5]}, continuous=True, jumps=False)


def test_a_source_that_jumps():
    bounds_hold((0, "p"), {"p": [0.5]}, continuous=True)


def test_a_square_that_jumps():
    bounds_hold((0, "p*p"), continuous=True)


def test_a_jump_that_rings():
    bounds_hold(RING, continuous=True)


def test_a_rate_that_jumps():
    bounds_hold(("0.9*p", 0), continuous=True)


def test_a_part_in_pieces_beside_a_jump():
    bounds_hold(("-3*q", "0.001*p"), {"q": [0.5]}, continuous=True)


def test_a_bulge_that_peaks_between_two_knots():
    bounds_hold((-1.5, "0.001*p"), continuous=True)


def test_conduction_at_the_end_of_a_sample_that_jumps():
    """Under dx/dt = p, x rises by 1, and by 0.5 over its chord if p changes its sign half-way."""
    toy = ToyFamily([HOME, (0, "p")], diode="4", continuous=True)
    G, g = enclose(family_of(toy.problem), {}).domains()
    at_least(4 - (g[1] / G[1, :, 0]).min(), 1.5, "a margin")


# Each of these needs a later piece, parameter, mode or phase.


def test_a_part_whose_last_piece_grows_fastest():
    bounds_hold(("q", "0.001*p"), {"q": [0.1]}, continuous=True)


@pytest.mark.parametrize("jumps", [False, True])
def test_a_source_with_a_part_in_pieces(jumps):
    bounds_hold((1, "q + 0.001*p"), {"q": [0.1]}, continuous=True, jumps=jumps)


def test_a_held_rate_whose_last_piece_grows_fastest():
    bounds_hold(("2 + 2*p", 0), {"p": [0.1]}, continuous=True, jumps=False)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_rate_that_jumps_to_its_last_piece(sign):
    bounds_hold((f"{sign}*0.45*(1 + p)", 0), {"p": [0.01]}, continuous=True)


def test_a_disturbance_that_ends_conduction_in_the_last_piece():
    """The condition is (2 + p) x <= 4. From any state, the disturbance can take x to 1.5."""
    toy = ToyFamily([HOME, HOME], diode="4", disturbance=1.5)
    toy.diode_text = "4 - (1 + p)*x"
    G, g = enclose(family_of(toy.problem), {"p": [0.1]}).domains()
    at_least((G[1] @ [-9] - g[1]).max(), 0, "a margin")


def test_a_path_that_bends_only_at_the_second_phase():
    """There y falls from 1 to -1, so x rises by 0.25 and comes back."""
    modes = [(np.zeros((2, 2)), [0, 0]), ([[0, 1], [0, 0]], [[0, 0], [0, -2]])]
    toy = Toy(modes, [-4.5, -1], [4.5, 1], continuous=True, between_samples=True, period=2)
    design = toy.design
    at_least(rise_over_chord(design.problem, 1, np.eye(2), np.array([4.5, 1]))[0], 0.25, "a rise")
    at_least(excess_under_any_mode(design)["x <= 4.5"], 0.25, "an excess")
    at_least(4.5 - sample_limits(design)[0], 0.25, "a margin")


def test_a_path_that_bends_upwards_only_at_the_second_phase():
    """From 0, y rises to 2 and x to 1."""
    toy = Toy([([[0, 1], [0, 0]], [[0, 0], [0, 2]]), DECAY], continuous=True, period=2)
    at_least(envelopes(toy.design.problem)[0].c[:, 1, 0].max(), 1, "a peak")


def test_a_delayed_start_that_is_furthest_out_for_the_second_mode_and_phase():
    """From -11, mode 1 reaches the box at phase 1."""
    problem = Toy([(1, 0), (0.5, [0, 1])], delay=1, period=2).design.problem
    at_least(start_half_width(problem, 1, "a test"), 11, "a half width")


def test_conduction_of_a_later_mode_in_force_outside_the_box():
    """Mode 1 takes x = 6.4 into the box, so that prediction must lie in no domain."""
    G, g = domains(Toy([(1, 0), (0.5, 0)], diode=6, delay=1).design.problem)
    at_least((G @ [3.2] - g).max(axis=1, initial=-1), 0, "a margin")
