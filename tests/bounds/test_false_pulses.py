"""The bounds of Theorem 8, each on a plant that needs one of its terms, and some false proofs.

A toy's sample lasts 1, its timer has 2 levels unless a test says otherwise, and each state lies
within ±4.5. So mode 0 is off, mode 1 is on from 1/4 to 3/4, and mode 2 is on.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytest

import lcmpc_explicit as lc
from lcmpc_explicit.bounds.between import envelopes
from lcmpc_explicit.bounds.dead_time import _grown, disturbance_of, straying
from lcmpc_explicit.bounds.domains import domains
from lcmpc_explicit.bounds.family import family_of
from lcmpc_explicit.bounds.jumps import enclose
from lcmpc_explicit.bounds.stretches import pulse_stretches
from lcmpc_explicit.cycle.cycle import Cycle
from lcmpc_explicit.problem import flow_of, patterns_of
from tests.grid.test_false_cells import Cells, home
from tests.support.counter import BOARDS, MANNERS, Board
from tests.support.pulsed_families import TWO_INPUTS, PulsedFamily
from tests.support.toys import IDLE_DIODE, at_least, extremes, rejects

TICKS = 80
ROUNDING = 1e-11


@dataclass
class Pulsed:
    """``off`` and ``on`` are the rows ``[A b]`` of the two positions."""

    off: list
    on: list
    dead: float = 0.0
    levels: int = 2
    diode: str | None = None
    idle_diode: bool = False  # whether IDLE_DIODE comes before that condition
    unidirectional: tuple = ()
    delay: int = 0
    disturbance: float = 0.0
    period = 1
    cycle = (0,)

    def __post_init__(self):
        self.rows = np.array([np.atleast_2d(self.off), np.atleast_2d(self.on)], float)
        self.n = self.rows.shape[1]
        self.board = Board(self.rows.__getitem__, 1, 1, TICKS, round(self.dead * TICKS))

    @cached_property
    def problem(self):
        idle = IDLE_DIODE if self.idle_diode else {}
        return lc.Problem(
            A=self.rows[..., :-1],
            b=self.rows[..., -1],
            u=[[0], [1]],
            states=["x", "y"][: self.n],
            inputs=["s"],
            sample_time=1,
            lower=[-4.5] * self.n,
            upper=[4.5] * self.n,
            conduction=self.diode and idle | {"diode": self.diode},
            unidirectional=self.unidirectional,
            reference=np.zeros(self.n),
            period=1,
            horizon=1,
            Q=np.ones(self.n),
            R=[1],
            timer=lc.Timer(levels=self.levels, dead_time=self.dead) if self.levels else None,
            hardware=lc.Hardware(delay=self.delay, disturbance=self.disturbance),
        )

    @cached_property
    def design(self):
        zero = np.zeros(self.n)
        cycle = Cycle(np.zeros(1, int), zero[None], 0, 0, zero, zero, zero, 0, 0, False, "given")
        return lc.Design(self.problem, cycle, np.eye(self.n)[None], (), ())


def samples(problem, board, x, mode):
    """The paths and the inputs of a mode from each of ``x``: after any mode, in every manner."""
    patterns = patterns_of(problem)
    compare = patterns.compare * board.ticks // 2 // problem.timer.levels
    runs = itertools.product(range(len(x)), range(len(compare)), MANNERS)
    start, before, manner = np.array(list(runs)).T
    now = compare[np.full(len(start), mode)]
    return board.sample(x[start], compare[before], now, patterns.inverted, manner)


def corners(problem):
    return np.array(list(itertools.product(*zip(problem.lower, problem.upper, strict=True))))


def ends_hold(problem, board, x=None):
    """No sample ends further from ``A x + b`` than is stated. Returns how far one does."""
    plant, furthest = problem.plant, 0
    for mode, (above, below) in enumerate(zip(*straying(problem), strict=True)):
        path, _ = samples(problem, board, corners(problem) if x is None else np.array(x), mode)
        error = path[-1] - path[0] @ plant.A[mode].T - plant.b[0, mode]
        at_least(above + ROUNDING, error.max(axis=0), "a rise by dead time")
        at_least(below + ROUNDING, -error.min(axis=0), "a fall by dead time")
        furthest = np.maximum(furthest, np.abs(error).max(axis=0))
    at_least(disturbance_of(problem) + ROUNDING, furthest, "a disturbance")
    return furthest


def peaks_hold(problem, board):
    """No sample from a corner or the middle of the box passes its envelope."""
    x = np.vstack([corners(problem), (problem.lower + problem.upper) / 2])
    for mode, (G, c, *_) in enumerate(envelopes(problem)):
        path, _ = samples(problem, board, x, mode)
        bound = (G @ path[0].T + c[:, 0, :, None]).max(axis=0).T
        sides = np.dstack([path, -path])
        at_least(np.maximum(bound, sides[0]) + ROUNDING, sides.max(axis=0), "a peak")


def conducts(problem, board, excess, x):
    """From those of ``x`` in a mode's domain, ``excess(states, input)`` stays at or below 0."""
    G, g = domains(problem)
    inside = (g[..., None] >= G @ x.T).all(axis=1)
    assert inside.any()
    for mode in np.flatnonzero(inside.any(axis=1)):
        path, high = samples(problem, board, x[inside[mode]], mode)
        for w in extremes(problem.hardware.disturbance):
            pushed = path + np.linspace(0, 1, len(path))[:, None, None] * w
            worst = max(excess(part, high[..., 0]).max() for part in (pushed[:-1], pushed[1:]))
            at_least(ROUNDING, worst, "a diode's excess")


def keeps_the_diode(toy, excess, y=()):
    x = np.array([[x, *y] for x in np.linspace(-4.5, 4.5, 181)])
    conducts(toy.problem, toy.board, excess, x)


def toy_ends_hold(*rows, x=None, **options):
    toy = Pulsed(*rows, **{"dead": 0.1} | options)
    return ends_hold(toy.problem, toy.board, x)


# What dead time adds to the state.


def test_dead_time_after_each_edge_and_at_the_start():
    """The switch can stay on after the sample before, and again after its own pulse."""
    assert toy_ends_hold([0, 0], [0, 1]) == pytest.approx(0.2)


def test_dead_time_that_lowers_the_state():
    assert toy_ends_hold([0, 0], [0, -1]) == pytest.approx(0.2)


def test_dead_time_that_runs_over_from_the_sample_before():
    toy_ends_hold([0, 0], [0, 1], levels=8, dead=0.2)


def test_an_error_that_grows():
    toy_ends_hold([1, 0], [1, 1])


def test_an_error_that_lowers_another_state():
    toy_ends_hold([[0, 0, 0], [-1, 0, 0]], [[0, 0, 1], [-1, 0, 0]])


def test_dead_time_whose_effect_depends_on_the_state():
    toy_ends_hold([[0, 0, 0], [0, 0, 0]], [[0, 1, 0], [0, 0, 0]])


def test_a_state_that_moves_during_the_dead_time():
    toy_ends_hold([[0, 0, 0], [0, 0, 40]], [[0, 1, 0], [0, 0, 40]])


def test_dead_time_in_a_delayed_start_from_outside_the_box():
    """Every mode takes y = 30 into the box, so its prediction can be CERTIFIED."""
    toy_ends_hold([[0, 0, 0], [0, -2, 0]], [[0, 0.1, 0], [0, -2, 0]], delay=1, x=[[0, 30]])


def test_dead_time_in_a_delayed_start_that_only_the_last_mode_takes_into_the_box():
    """Mode 2 takes y = 30 into the box. If its switch closes late, x rises by 0.3."""
    toy = Pulsed([[0, 0.1, 0], [0, 0, 0]], [[0, 0, 0], [0, -2, 0]], dead=0.1, delay=1)
    path, _ = samples(toy.problem, toy.board, np.array([[0.0, 30]]), 2)
    at_least(straying(toy.problem).above[2, 0], path[-1, :, 0].max(), "a rise by dead time")


@pytest.mark.parametrize("sign", [1, -1])
def test_dead_times_of_two_inputs_that_overlap(sign):
    toy = PulsedFamily((f"s + {sign}*r",), 4, dead=0.2, positions=TWO_INPUTS, interleaved=True)
    ends_hold(toy.problem, Board(lambda s, r: [[0, s + sign * r]], 2, 1, TICKS, 16))


def test_an_error_that_grows_only_in_the_other_position_of_a_dead_time():
    """The ideal path rests at 0, and the true one starts from x = 1 with the switch still on."""
    problem = Pulsed([[0, 0, 0], [0, 0, 0]], [[2, 0, 0], [-2, 0, 0]], dead=0.1).problem
    dead_time = pulse_stretches(problem)[0][0]
    bounds = _grown(problem, flow_of(problem), dead_time, np.zeros(2), np.eye(4)[0])
    at_least(bounds + ROUNDING, [np.exp(0.2), 0, 0, np.exp(0.2) - 1], "an error")


def test_a_cell_that_dead_time_takes_out_of_the_proof():
    """Mode 0 rests at 0, but the switch can stay on for a dead time and take x to cell 1."""
    toy = Pulsed([-0.5, 0], [-0.5, 10], dead=0.1)
    assert samples(toy.problem, toy.board, np.zeros((1, 1)), 0)[0][-1].max() > 0.5
    rejects(Cells(toy, home(0), gain=2), "unproven cell")


# The limits within a pulse.


def test_a_peak_at_the_end_of_a_pulse():
    toy = Pulsed([0, -4], [0, 4])
    peaks_hold(toy.problem, toy.board)


def test_a_peak_that_dead_time_raises():
    toy = Pulsed([0, -4], [0, 4], dead=0.1)
    peaks_hold(toy.problem, toy.board)


def test_a_path_that_bends_after_it_has_grown():
    toy = Pulsed([3, 0], [1, 0])
    peaks_hold(toy.problem, toy.board)


def test_a_cell_whose_pulse_peaks_past_a_limit():
    """Mode 1 ends at home, but x passes 4.5 while the switch is on."""
    toy = Pulsed([-20, 0], [0, 10])
    assert samples(toy.problem, toy.board, np.array([[1.0]]), 1)[0].max() > 4.5
    rejects(Cells(toy, home(0) | {1: (1, 20)}), "between samples")


# Conduction within a pulse.


def while_off(x, s):
    return (1 - s) * x[..., 0]


def test_conduction_at_the_end_of_a_stretch():
    keeps_the_diode(Pulsed([0, 2], [0, -1], diode="(1 - s)*x <= 0"), while_off)


def test_conduction_at_the_start_of_a_stretch():
    keeps_the_diode(Pulsed([0, -2], [0, 3], diode="(1 - s)*x <= 0"), while_off)


def test_conduction_in_a_position_that_only_dead_time_gives():
    """Mode 2 is on throughout, but its switch may close late."""
    keeps_the_diode(Pulsed([0, 0], [0, 0], dead=0.1, diode="(1 - s)*x <= 0"), while_off)


def test_conduction_that_dead_time_ends():
    keeps_the_diode(Pulsed([0, 0], [0, 3], dead=0.1, diode="(1 - s)*x <= 0"), while_off)


def test_conduction_that_a_disturbance_ends_within_a_pulse():
    keeps_the_diode(Pulsed([0, 0], [0, 0], disturbance=0.5, diode="(1 - s)*x <= 0"), while_off)


def test_conduction_that_ends_within_a_stretch():
    """x rises while y is above 0, which is for the first quarter of the sample."""
    rows = [[0, 1, 0], [0, 0, -8]]
    keeps_the_diode(Pulsed(rows, rows, diode="(1 - s)*x <= 0"), while_off, y=[2])


def test_conduction_that_bends_more_and_more():
    rows = [[0, 0.1, -2.4], [0, 3, 0]]
    keeps_the_diode(Pulsed(rows, rows, diode="x >= 0"), lambda x, s: -x[..., 0], y=[4.5])


def test_two_conditions_of_which_neither_implies_the_other():
    toy = Pulsed([0, 0], [0, 0], diode="(1 - 2*s)*x <= 2")
    keeps_the_diode(toy, lambda x, s: (1 - 2 * s) * x[..., 0] - 2)


def while_on(x, s):
    return s * x[..., 0]


def test_a_second_condition_in_the_second_position_of_a_dead_time():
    """Mode 0 is off throughout, but its switch may open late."""
    keeps_the_diode(Pulsed([0, 0], [0, 0], dead=0.1, diode="s*x <= 0", idle_diode=True), while_on)


def test_conduction_that_ends_within_a_stretch_of_the_second_position():
    toy = Pulsed([[0, 0, 0], [0, 0, 0]], [[0, 1, 0], [0, 0, -8]], diode="s*x <= 0")
    keeps_the_diode(toy, while_on, y=[2])


def test_conduction_of_a_later_pulse_in_force_outside_the_box():
    """Mode 2 takes x = 7 into the box, so that prediction must lie in no domain."""
    G, g = domains(Pulsed([0, 0], [-1, 0], diode="s*x <= 6", delay=1).problem)
    at_least((G @ [7 / np.e] - g).max(axis=1, initial=-1), 0, "a margin")


def test_a_cell_whose_pulse_breaks_conduction():
    """Mode 1 begins and ends with x below 3, but x passes that while the switch is on."""
    toy = Pulsed([-20, 0], [0, 8], diode="s*x <= 3")
    path, high = samples(toy.problem, toy.board, np.array([[1.0]]), 1)
    assert (high * path[1:]).max() > 3
    rejects(Cells(toy, home(0) | {1: (1, 20)}), "[conduction]")


# A unidirectional state.


def test_a_current_that_would_stop():
    toy = Pulsed([0, -1], [0, 2], unidirectional=["x"])
    conducts(toy.problem, toy.board, lambda x, s: -x[..., 0], np.linspace(0, 4.5, 91)[:, None])


def test_a_current_that_stops_only_beyond_the_box():
    """The rate of x is 4.5 - y, so it is at least 0 in the box. But y can pass 4.5 in a sample."""
    rows = [[0, -1, 4.5], [0, 0, 2]]
    toy = Pulsed(rows, rows, levels=0, unidirectional=["x"])
    G, g = domains(toy.problem)
    at_least((G[0] @ [0, 4.4] - g[0]).max(initial=-1), 0, "a margin")
    assert (G[0] @ [0, 0] <= g[0]).all()


FAMILY = """
[parameters]
p = 1
[ranges]
p = [-1, 1]
[plant]
states = ["x"]
inputs = ["s"]
outputs = ["x"]
control_set = [[0], [1]]
sample_time = 1
unidirectional = ["x"]
derivatives = { x = "s*p - (1 - s)" }
[constraints]
lower = [-4.5]
upper = [4.5]
[cycle]
period = 1
reference = [1]
[mpc]
horizon = 1
Q = [1]
R = [1]
"""


def family_margin(tmp_path, mode, x):
    """Above 0 if the state lies outside the mode's domain for the family."""
    (path := tmp_path / "family.toml").write_text(FAMILY)
    G, g = enclose(family_of(lc.load_problem(path)), {}).domains()
    return (G[mode] @ [x] - g[mode]).max(initial=-1)


def test_a_family_whose_current_would_stop(tmp_path):
    at_least(family_margin(tmp_path, 0, 0.9), 1e-9, "a margin")
    assert family_margin(tmp_path, 0, 2) < 0


def test_a_family_in_which_only_some_plants_let_the_current_stop(tmp_path):
    at_least(family_margin(tmp_path, 1, 0.1), 1e-9, "a margin")


# Real converters.


@pytest.mark.parametrize("name", BOARDS)
def test_the_bounds_of_a_converter_hold_and_are_not_far_off(design_of, name):
    problem, board = design_of(name).problem, BOARDS[name]
    furthest = ends_hold(problem, board)
    assert disturbance_of(problem)[1] < 2 * furthest[1]
    peaks_hold(problem, board)


def test_the_boost_s_diode_conducts_throughout_each_domain(design_of):
    x = np.array(list(itertools.product([5, 12, 24], np.linspace(-0.1, 1.5, 33))))
    problem, board = design_of("pulsed-boost").problem, BOARDS["pulsed-boost"]
    conducts(problem, board, lambda x, s: -(1 - s) * x[..., 1], x)
