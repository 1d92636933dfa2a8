"""The bounds that Theorems 4, 5(a) and 7 rest on, each on a plant that needs one of its terms."""

import numpy as np

import lcmpc_explicit as lc
from lcmpc_explicit.bounds.between import envelopes, rise_over_chord
from lcmpc_explicit.bounds.family import family_of
from lcmpc_explicit.bounds.jumps import enclose
from lcmpc_explicit.controllers.nominal.excess import excess_under_any_mode
from tests.toy_families import RING, ToyFamily
from tests.toys import DECAY, HOME, Toy, at_least, extremes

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
    """No simulated sample from a corner or the middle of the box passes the family's bounds."""
    toy = ToyFamily([mode, DECAY if np.ndim(mode[0]) else HOME], **options)
    bounds = enclose(family_of(toy.problem), cuts or {}, toy.jumps)
    rows = np.vstack([np.eye(toy.n), -np.eye(toy.n)])
    from_middle = np.array(toy.paths(np.zeros(toy.n), 0, 0))[:, -1]
    for x in [np.zeros(toy.n), *extremes(toy.upper)]:
        paths = np.array(toy.paths(x, 0, 0))
        ends = (paths[:, -1] @ rows.T).max(axis=0)
        at_least(bounds.highest(0, rows, x[None])[0], ends - 1e-12, "a next state")
        moved = np.abs(paths[:, -1] - from_middle).max(axis=0)
        at_least(bounds.gain(0) @ np.abs(x), moved - 1e-12, "a gain")
        if toy.continuous:
            chords = np.linspace(paths[:, 0], paths[:, -1], paths.shape[1], axis=1)
            at_least(bounds.bulge()[0], np.abs(paths - chords).max(axis=(0, 1)) - 1e-12, "a bulge")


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
